//! Sends the target PDUs and commands, on queues in every state.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use skink_dataplane::VolumeId;
use skink_drivers::Crc;
use skink_drivers::nvme::{
    Command, Completion, ConnectData, Sgl, Status, fabrics, nvm, padded, register,
};
use skink_nvmf::wire::{self, Body, Framing, Initialize, Transfer};
use skink_tests::served::{NQN, Served};
use zerocopy::{Immutable, IntoBytes};

use crate::input::Input;
use crate::sample::{self, KNOWN_HOST, SAMPLE};

const OPCODES: &[u8] = &[
    0x00, 0x01, 0x02, 0x05, 0x06, 0x08, 0x09, 0x0a, 0x0c, 0x0d, 0x0e, 0x11, 0x15, 0x18, 0x7f, 0x80,
    0x81, 0x82, 0x84, 0x85, 0x86, 0x88, 0x89, 0x8a, 0x8c, 0x8e, 0x90, 0x91, 0x92, 0x96, 0x9a, 0x9e,
    0xa0, 0xa1, 0xa2, 0xa6,
];
const LENGTHS: &[usize] =
    &[0, 0, 0, 16, 16, 24, 24, 512, 1024, 3080, 4096, 4096, 4096, 8192, 65536, 131072, 1 << 20];
const STEER: &[u8] = br#"{"step":"finish","name":"p","round":7,"snapshot":"00000000-0000-0000-0000-000000000005","version":1,"age":0}"#;

/// One connection, and what it has last been told.
struct Line {
    socket: TcpStream,
    framing: Framing,
    received: Vec<u8>,
    is_terminated: bool,
    completion: Option<Completion>,
    asked: Transfer,
    /// From the last data of a Begin's length.
    handle: [u8; 16],
}

impl Line {
    fn open(served: &Served) -> Self {
        let socket = TcpStream::connect(served.address).unwrap();
        socket.set_nonblocking(true).and(socket.set_nodelay(true)).unwrap();
        // Or the fuzzer would run out of ports.
        socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
        let (framing, received, is_terminated, completion, asked, handle) = Default::default();
        Self { socket, framing, received, is_terminated, completion, asked, handle }
    }

    /// Whatever the target is sent, it must answer with sound PDUs.
    fn listen(&mut self) {
        let _ = self.socket.read_to_end(&mut self.received);
        let mut rest = &self.received[..];
        while !self.is_terminated
            && let Some(head) = self.framing.decode(rest).unwrap()
        {
            let digest = if head.data_bytes > 0 && self.framing.data_digest { 4 } else { 0 };
            let Some(pdu) = rest.split_off(..head.head_bytes + head.data_bytes + digest) else {
                break;
            };
            match head.body {
                Body::IcResp(it) => self.framing = Framing::new(it.dgst, 0),
                Body::Response(it) => self.completion = Some(it),
                Body::R2t(it) => self.asked = it,
                Body::C2hData(_) if head.data_bytes == 24 => {
                    self.handle.copy_from_slice(&pdu[head.head_bytes..][..16])
                }
                Body::Terminate(_) => self.is_terminated = true,
                _ => {}
            }
        }
        self.received.drain(..self.received.len() - rest.len());
    }

    fn send(&mut self, served: &mut Served, mut bytes: &[u8]) {
        for _ in 0..100 {
            match self.socket.write(bytes) {
                Ok(sent) if sent == bytes.len() => return,
                Ok(sent) => bytes = &bytes[sent..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.settle(served),
                Err(_) => return,
            }
        }
    }

    fn settle(&mut self, served: &mut Served) {
        let _ = (0..10_000).find(|_| !served.step() && !served.step());
        self.listen();
    }

    fn pdu(&self, kind: u8, body: &(impl IntoBytes + Immutable), data: &[u8]) -> Vec<u8> {
        let mut pdu = Vec::new();
        self.framing.encode(&mut pdu, kind, 0, body, data.len());
        pdu.extend(data);
        if self.framing.data_digest && !data.is_empty() {
            pdu.extend(Crc::of(data).0.to_le_bytes());
        }
        pdu
    }

    fn run(
        &mut self,
        served: &mut Served,
        mut command: Command,
        data: &[u8],
        length: usize,
    ) -> Completion {
        let kind = if data.is_empty() { Sgl::TRANSPORT } else { Sgl::IN_CAPSULE };
        command.sgl = Sgl { length: (length as u32).into(), kind, ..Sgl::default() };
        (command.flags, self.completion) = (Command::USES_SGL, None);
        self.send(served, &self.pdu(wire::COMMAND, &command, data));
        let answer = (0..1_000_000).find_map(|_| {
            self.settle(served);
            self.completion
        });
        answer.expect("the target answers a sound host")
    }

    fn greeted(served: &mut Served, digests: u8) -> Self {
        let (mut line, request) =
            (Self::open(served), Initialize { dgst: digests, ..Initialize::default() });
        line.send(served, &line.pdu(wire::IC_REQ, &request, &[]));
        while line.framing.dgst() != digests {
            line.settle(served);
        }
        line
    }

    /// With its controller.
    fn connected(served: &mut Served, digests: u8, data: &ConnectData, queue: u32) -> (Self, u16) {
        let mut line = Self::greeted(served, digests);
        let connect = Command::fabrics(fabrics::CONNECT, [queue << 16, 31, 0]);
        let answer = line.run(served, connect, data.as_bytes(), size_of_val(data));
        assert_eq!(answer.status(), Status::SUCCESS);
        if queue == 0 {
            let enable = [0, register::CC, register::CC_ENABLE | register::CC_ENTRY_SIZES];
            line.run(served, Command::fabrics(fabrics::PROPERTY_SET, enable), &[], 0);
        }
        (line, answer.result.get() as u16)
    }

    fn data(input: &mut Input<'_>, opcode: u8, length: usize) -> Vec<u8> {
        let mut data = match (opcode, input.one_in(4)) {
            (0x85 | 0x89, false) => sample::intents(VolumeId(input.below(8) as u32), None),
            (0x91, false) => crate::json::changed(STEER, input).unwrap_or_default(),
            (0x7f, false) if length == 1024 => introduction(NQN, "nqn.new").as_bytes().to_vec(),
            _ => vec![0; length],
        };
        let head = data.len().min(if opcode == 0x7f { 1024 } else { 64 });
        (0..input.below(4)).for_each(|_| input.change(&mut data[..head], 4));
        data
    }

    fn command(&self, input: &mut Input<'_>) -> Vec<u8> {
        let opcode = if input.one_in(32) { input.byte() } else { input.pick(OPCODES) };
        let mut command = Command::new(opcode, input.below(8) as u32, [0; 3]);
        let mut length =
            if input.one_in(8) { input.number(0) as u32 as usize } else { input.pick(LENGTHS) };
        let fuse = if input.one_in(8) { input.byte() % 4 } else { 0 };
        (command.flags, command.cid) = (Command::USES_SGL | fuse, u16::from(input.byte()).into());
        let sends = command.sends_data() && length <= 1 << 17 && !input.one_in(4);
        let data = if sends { Self::data(input, opcode, length) } else { Vec::new() };
        length = if sends { data.len() } else { length };
        let kind = if data.is_empty() { Sgl::TRANSPORT } else { Sgl::IN_CAPSULE };
        command.sgl = Sgl { length: (length as u32).into(), kind, ..Sgl::default() };
        match opcode {
            nvm::WRITE | nvm::READ | nvm::COMPARE => {
                command.cdw12 = ((length / 4096).max(1) as u32 - 1).into()
            }
            0x7f if command.nsid.get() > 4 => {
                (command.cdw10, command.cdw11) = (fabrics::DH_HMAC_CHAP.into(), command.sgl.length)
            }
            0x80.. => {
                command.cdw2 = command.nsid;
                command.cdw11 =
                    if matches!(opcode, 0x85 | 0x89) { length as u32 } else { 0 }.into();
                command.as_mut_bytes()[48..].copy_from_slice(&input.pick(&[self.handle, [0; 16]]));
            }
            _ => {}
        }
        for _ in 0..input.below(4) {
            let from = input.pick(&[0, 40, 40, 40]);
            input.change(&mut command.as_mut_bytes()[from..], 4);
        }
        self.pdu(wire::COMMAND, &command, &data)
    }

    fn next_pdu(&self, input: &mut Input<'_>) -> Vec<u8> {
        let mut pdu = match input.below(32) {
            0 => input.run().to_vec(),
            1..5 => {
                let mut transfer = self.asked;
                let data = vec![input.byte(); transfer.length.get() as usize];
                (0..input.below(4) / 3).for_each(|_| input.change(transfer.as_mut_bytes(), 2));
                self.pdu(wire::H2C_DATA, &transfer, &data)
            }
            _ => self.command(input),
        };
        if input.one_in(64) {
            let head = pdu.len().min(input.pick(&[8, 80]));
            input.change(&mut pdu[..head], 1);
        }
        pdu
    }
}

fn introduction(subsystem: &str, host: &str) -> ConnectData {
    let (subnqn, hostnqn, cntlid) =
        (padded(subsystem, 0), padded(host, 0), fabrics::ANY_CONTROLLER.into());
    ConnectData { hostid: [1; 16], subnqn, hostnqn, cntlid, ..ConnectData::default() }
}

/// An admin queue, and an I/O queue.
fn session(served: &mut Served, digests: u8, host: &str) -> [Line; 2] {
    let data = introduction(NQN, host);
    let (admin, id) = Line::connected(served, digests, &data, 0);
    [admin, Line::connected(served, digests, &ConnectData { cntlid: id.into(), ..data }, 1).0]
}

pub fn commands(bytes: &[u8]) {
    let input = &mut Input(bytes);
    let image = SAMPLE.copy();
    let served = &mut Served::new(image.open(1 + input.below(2), false).unwrap());
    let digests = input.byte() % 4;
    let mut lines = Vec::from(session(served, digests, "nqn.fuzzer"));
    lines.push(match input.below(4) {
        0 => Line::open(served),
        1 => Line::greeted(served, digests),
        2 => {
            Line::connected(served, digests, &introduction(fabrics::DISCOVERY_NQN, KNOWN_HOST), 0).0
        }
        _ => Line::connected(served, digests, &introduction(NQN, KNOWN_HOST), 0).0,
    });
    while !input.is_empty() {
        let line = &mut lines[input.pick(&[0, 0, 1, 1, 1, 1, 1, 2])];
        line.send(served, &line.next_pdu(input));
        match input.byte() {
            255 => served.machine.skip(Duration::from_secs(3)),
            0..192 => line.settle(served),
            _ => {}
        }
    }
    drop(lines);
    let [_admin, mut line] = session(served, 0, "nqn.bystander");
    let answer = line.run(served, Command::on_blocks(nvm::READ, 2, 0, 1), &[], 4096);
    assert_eq!(answer.status(), Status::SUCCESS, "the snapshot must still be served");
    assert!(image.copy().open(1, false).is_ok(), "the store must open after a kill");
}
