//! Hosts that break the protocol, stall, or come in crowds.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use skink_drivers::Crc;
use skink_drivers::nvme::{Command, ConnectData, Sgl, Status, fabrics, nvm, padded, terminated};
use skink_nvmf::host::{Options, Session};
use skink_nvmf::wire::{self, Body, Framing, Initialize, Transfer};
use zerocopy::{Immutable, IntoBytes};

use crate::harness::{Appliance, MIB, Site, eventually};

/// An I/O queue that sends exactly what it is told to.
struct Raw {
    stream: TcpStream,
    framing: Framing,
    _session: Session,
}

impl Raw {
    fn connect(appliance: &Appliance, dgst: u8, pda: u8) -> Self {
        let options = Options::new(appliance.address);
        let session = Session::connect(&options).unwrap();
        let stream = TcpStream::connect(appliance.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.set_nodelay(true).unwrap();
        let data = ConnectData {
            hostid: options.host_id.into_bytes(),
            cntlid: session.identity.cntlid,
            subnqn: padded(terminated(&session.identity.subnqn).unwrap(), 0),
            hostnqn: padded(options.host.as_str(), 0),
            ..ConnectData::default()
        };
        let mut raw = Self { stream, framing: Framing::default(), _session: session };
        raw.send(&raw.pdu(wire::IC_REQ, &Initialize { dgst, pda, ..Initialize::default() }, &[]));
        assert!(matches!(raw.next(), Some((Body::IcResp(_), ..))));
        raw.framing = Framing::new(dgst, 0);
        raw.send(&raw.capsule(
            Command::fabrics(fabrics::CONNECT, [1 << 16, 127, 0]),
            data.as_bytes(),
            0,
        ));
        assert_eq!(raw.status(), Status::SUCCESS);
        raw
    }

    fn pdu<B: IntoBytes + Immutable>(&self, kind: u8, body: &B, data: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.framing.encode(&mut bytes, kind, 0, body, data.len());
        bytes.extend(data);
        bytes.extend(
            Crc::of(data)
                .0
                .to_le_bytes()
                .iter()
                .filter(|_| self.framing.data_digest && !data.is_empty()),
        );
        bytes
    }

    fn capsule(&self, command: Command, data: &[u8], transported: usize) -> Vec<u8> {
        let kind = if data.is_empty() { Sgl::TRANSPORT } else { Sgl::IN_CAPSULE };
        let sgl =
            Sgl { kind, length: ((data.len() + transported) as u32).into(), ..Sgl::default() };
        self.pdu(wire::COMMAND, &Command { sgl, cid: 0xbeef.into(), ..command }, data)
    }

    fn send(&self, bytes: &[u8]) {
        let _ = (&self.stream).write_all(bytes);
    }

    /// The next PDU, where its data began, and the data; `None` once the target has closed.
    fn next(&mut self) -> Option<(Body, usize, Vec<u8>)> {
        let mut bytes = vec![0; 8];
        self.stream
            .read_exact(&mut bytes)
            .inspect_err(|error| assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock))
            .ok()?;
        bytes.resize(u32::from_le_bytes(bytes[4..].try_into().unwrap()) as usize, 0);
        self.stream.read_exact(&mut bytes[8..]).ok()?;
        let head = self.framing.decode(&bytes).unwrap().unwrap();
        Some((head.body, head.head_bytes, bytes[head.head_bytes..][..head.data_bytes].to_vec()))
    }

    fn status(&mut self) -> Status {
        let Some((Body::Response(completion), ..)) = self.next() else { panic!("no response") };
        assert_eq!(completion.cid, 0xbeef);
        completion.status()
    }

    /// Starts a write, and returns the R2T.
    fn solicit(&mut self, blocks: u32) -> Transfer {
        self.send(&self.capsule(
            Command::on_blocks(nvm::WRITE, 1, 0, blocks),
            &[],
            blocks as usize * 4096,
        ));
        let Some((Body::R2t(transfer), ..)) = self.next() else { panic!("no R2T") };
        transfer
    }

    #[track_caller]
    fn expect_termination(mut self, fes: u16) {
        let Some((Body::Terminate(terminate), ..)) = self.next() else { panic!("no termination") };
        assert_eq!(terminate.fes, fes);
        assert!(self.next().is_none());
    }
}

fn write_one() -> Command {
    Command::on_blocks(nvm::WRITE, 1, 0, 1)
}

#[test]
fn a_host_without_a_name_may_connect() {
    let site = Site::new();
    let appliance = site.serve("--nqn nqn.s");
    let mut queue = skink_nvmf::host::Queue::open(&appliance.options(), "", 8).unwrap();
    let data =
        ConnectData { cntlid: 0xffff.into(), subnqn: padded("nqn.s", 0), ..ConnectData::default() };
    queue.run(Command::fabrics(fabrics::CONNECT, [0, 8, 0]), data.as_bytes(), 0).unwrap();
}

#[test]
fn a_malformed_pdu_ends_that_connection_alone() {
    let site = Site::new();
    let appliance = site.serve("");
    let mut bystander = appliance.host();
    // The byte of a write's PDU to change, what to flip in it, the digests, and the fatal status.
    for (at, flip, dgst, fes) in [
        (0, 0x40, 0, 1),
        (1, 1, 0, 1),
        (2, 8, 0, 1),
        (3, 0x40, 0, 1),
        (7, 0x7f, 0, 5),
        (20, 1, 1, 3),
        (1, 2, 2, 1),
    ] {
        let raw = Raw::connect(&appliance, dgst, 0);
        let mut pdu = raw.capsule(write_one(), &[1; 4096], 0);
        pdu[at] ^= flip;
        raw.send(&pdu);
        raw.expect_termination(fes);
    }
    for (tag, offset, length, fes) in [(9, 0, 4096, 1), (0, 512, 512, 4), (0, 0, 8192, 4)] {
        let mut raw = Raw::connect(&appliance, 0, 0);
        let request = raw.solicit(1);
        let transfer = Transfer::new(request.cid, request.ttag.get() + tag, offset, length);
        raw.send(&raw.pdu(wire::H2C_DATA, &transfer, &vec![1; length]));
        raw.expect_termination(fes);
    }
    let raw = Raw::connect(&appliance, 0, 0);
    raw.send(&raw.pdu(wire::IC_REQ, &Initialize::default(), &[]));
    raw.expect_termination(2);
    assert_eq!(bystander.read(0, 8192), [0; 8192]);
}

#[test]
fn a_bad_data_digest_fails_that_command_alone() {
    let site = Site::new();
    let appliance = site.serve("");
    let mut raw = Raw::connect(&appliance, 3, 31);
    let mut pdu = raw.capsule(write_one(), &[1; 4096], 0);
    pdu[200] ^= 1;
    raw.send(&pdu);
    assert_eq!(raw.status(), Status::TRANSIENT_TRANSPORT_ERROR);
    for flip in [0, 1] {
        let request = raw.solicit(2);
        let piece = |offset, length| {
            raw.pdu(
                wire::H2C_DATA,
                &Transfer::new(request.cid, request.ttag.get(), offset, length),
                &vec![2 + flip; length],
            )
        };
        let mut pdus = [piece(0, 5000), piece(5000, 3192)].concat();
        pdus[200] ^= flip;
        pdus.chunks(61).for_each(|chunk| raw.send(chunk));
        assert_eq!(
            raw.status(),
            [Status::SUCCESS, Status::TRANSIENT_TRANSPORT_ERROR][usize::from(flip)]
        );
    }
    raw.send(&raw.capsule(Command::on_blocks(nvm::READ, 1, 0, 2), &[], 8192));
    let (_, data_offset, data) = raw.next().unwrap();
    assert_eq!((data_offset, data), (128, vec![2; 8192]));
}

#[test]
fn mangled_streams_never_bring_the_appliance_down() {
    let site = Site::new();
    site.ok("volume create sectors --size 1M --block-size 512");
    let appliance = site.serve("");
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let raw = Raw::connect(&appliance, rng.u8(..2) * 2, 0);
        let mut stream = Vec::new();
        for _ in 0..60 {
            let opcode = [
                nvm::FLUSH,
                nvm::WRITE,
                nvm::READ,
                nvm::COMPARE,
                nvm::WRITE_ZEROES,
                nvm::DATASET_MANAGEMENT,
                0x7f,
            ][rng.usize(..7)];
            let (nsid, blocks) = (rng.u32(1..=2), rng.u32(1..=4));
            let mut command = Command::on_blocks(opcode, nsid, rng.u64(..4), blocks);
            command.flags = [0, 0, 0, 1, 2, 3][rng.usize(..6)];
            command.cdw11 =
                if opcode == nvm::DATASET_MANAGEMENT { nvm::DEALLOCATE } else { 0 }.into();
            let bytes = blocks as usize * if nsid == 1 { 4096 } else { 512 };
            let mut pdu = match rng.u8(..60) {
                0 => raw.pdu(
                    wire::H2C_DATA,
                    &Transfer::new(0xbeef.into(), rng.u16(..8), 0, bytes),
                    &vec![0; bytes],
                ),
                1..30 => raw.capsule(command, &vec![rng.u8(..2); bytes], 0),
                _ => raw.capsule(command, &[], bytes),
            };
            if rng.u8(..4) == 0 {
                let first = if rng.u8(..20) == 0 { 0 } else { 8 };
                pdu[rng.usize(first..72)] = rng.u8(..);
            }
            stream.extend(pdu);
        }
        raw.send(&stream);
        raw.stream.set_read_timeout(Some(Duration::from_millis(3))).unwrap();
        let _ = (&raw.stream).read_to_end(&mut Vec::new());
    }
    appliance.host().write(0, &[1; 4096]);
    assert_eq!(appliance.terminate(), Some(0));
}

#[test]
fn stalled_hosts_are_dropped_and_block_nobody() {
    let site = Site::new();
    let appliance = site.serve(&format!("--cores {}", skink_dataplane::available_cpus()[0]));
    let mut mute = TcpStream::connect(appliance.address).unwrap();
    let mut stalled: Vec<Raw> = (0..60).map(|_| Raw::connect(&appliance, 0, 0)).collect();
    for (index, raw) in stalled.iter().enumerate() {
        let opcode = [nvm::READ, nvm::WRITE, nvm::WRITE][index % 3];
        let pdus = raw.capsule(Command::on_blocks(opcode, 1, 0, 256), &[], MIB).repeat(100);
        raw.send(if index % 3 == 2 { &pdus[..30] } else { &pdus });
    }
    let mut host = appliance.host();
    for bytes in [4096, 131072, MIB] {
        host.write(0, &vec![1; bytes]);
        assert_eq!(host.read(0, bytes), vec![1; bytes]);
    }
    eventually(|| {
        site.json("status")["connected"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|host| host["queues"] == 1)
            .count()
            == 1
    });
    assert!(stalled[2].next().is_none());
    assert_eq!(mute.read(&mut [0]).unwrap(), 0);
}

#[test]
fn connections_past_the_limit_are_refused_until_others_leave() {
    let site = Site::new();
    let appliance = crate::controllers::serve_with_files(&site, 1024);
    let mut host = appliance.host();
    let crowd: Vec<_> = (0..800).map(|_| TcpStream::connect(appliance.address).unwrap()).collect();
    assert!(Session::connect(&appliance.options()).is_err());
    host.write(0, &[1; 4096]);
    drop(crowd);
    eventually(|| Session::connect(&appliance.options()).is_ok());
}
