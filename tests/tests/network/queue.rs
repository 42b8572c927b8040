//! A host's end of one connection: it greets and connects, and then carries commands.

use std::collections::BTreeMap;

use fastrand::Rng;
use skink_drivers::Crc;
use skink_drivers::nvme::{Command, ConnectData, Sgl, Status, fabrics};
use skink_nvmf::wire::{self, Body, Framing, Initialize, Transfer};
use zerocopy::{Immutable, IntoBytes};

use crate::cable::Cable;

pub const DEPTH: usize = 127;
/// The token of the Connect.
pub const CONNECT: u64 = u64::MAX;

/// How a command's data goes to the target.
#[derive(Clone, Copy, Debug, Default)]
pub struct Delivery {
    pub in_capsule: bool,
    /// A bit of it flips after its digest has been taken.
    pub is_damaged: bool,
}

pub struct Answer {
    pub token: u64,
    pub opcode: u8,
    pub status: Status,
    pub data: Vec<u8>,
}

struct Sent {
    token: u64,
    opcode: u8,
    /// What an R2T will ask for.
    unsent: Vec<u8>,
    is_damaged: bool,
    received: Vec<u8>,
}

pub struct Queue {
    pub cable: Cable,
    pub framing: Framing,
    pub is_connected: bool,
    /// What its Connect was answered with.
    pub controller: u16,
    /// Until the greeting has been answered.
    connect: Option<(Command, ConnectData)>,
    received: Vec<u8>,
    sent: BTreeMap<u16, Sent>,
}

impl Queue {
    pub fn open(
        rng: &mut Rng,
        cable: Cable,
        id: u32,
        keep_alive_ms: u32,
        data: ConnectData,
    ) -> Self {
        let attributes = if rng.bool() { fabrics::DISABLE_SQ_FLOW_CONTROL } else { 0 };
        let dwords = [id << 16, DEPTH as u32 | u32::from(attributes) << 16, keep_alive_ms];
        let queue = Self {
            cable,
            framing: Framing::default(),
            is_connected: false,
            controller: 0,
            connect: Some((Command::fabrics(fabrics::CONNECT, dwords), data)),
            received: Vec::new(),
            sent: BTreeMap::new(),
        };
        let request = Initialize { dgst: rng.u8(..4), pda: rng.u8(..32), ..Initialize::default() };
        queue.send(wire::IC_REQ, 0, &request, &[], false);
        queue
    }

    pub fn room(&self) -> usize {
        if self.is_connected { DEPTH - self.sent.len() } else { 0 }
    }

    fn send(
        &self,
        kind: u8,
        flags: u8,
        body: &(impl IntoBytes + Immutable),
        data: &[u8],
        damage: bool,
    ) {
        let mut pdu = Vec::with_capacity(data.len() + 256);
        self.framing.encode(&mut pdu, kind, flags, body, data.len());
        pdu.extend(data);
        *pdu.last_mut().unwrap() ^= u8::from(damage);
        if self.framing.data_digest && !data.is_empty() {
            pdu.extend(Crc::of(data).0.to_le_bytes());
        }
        self.cable.send(&pdu);
    }

    pub fn submit(
        &mut self,
        token: u64,
        mut command: Command,
        data: &[u8],
        read: usize,
        how: Delivery,
    ) {
        let cid = (0..).find(|cid| !self.sent.contains_key(cid)).unwrap();
        let (now, later) = data.split_at(if how.in_capsule { data.len() } else { 0 });
        let kind = if now.is_empty() { Sgl::TRANSPORT } else { Sgl::IN_CAPSULE };
        command.sgl = Sgl { length: (data.len().max(read) as u32).into(), kind, ..Sgl::default() };
        (command.cid, command.flags) = (cid.into(), command.flags | Command::USES_SGL);
        self.send(wire::COMMAND, 0, &command, now, how.is_damaged && !now.is_empty());
        let (opcode, is_damaged) = (command.opcode, how.is_damaged);
        self.sent.insert(
            cid,
            Sent { token, opcode, unsent: later.to_vec(), is_damaged, received: Vec::new() },
        );
    }

    /// Lets some bytes pass, and appends the answers. Returns whether the target has closed.
    pub fn poll(&mut self, rng: &mut Rng, answers: &mut Vec<Answer>) -> bool {
        let mut received = std::mem::take(&mut self.received);
        let is_closed = self.cable.carry(rng, &mut received);
        let mut rest = &received[..];
        while let Some(head) = self.framing.decode(rest).expect("the target sends sound PDUs") {
            let digest_bytes = if head.data_bytes > 0 && self.framing.data_digest { 4 } else { 0 };
            let Some(pdu) = rest.split_off(..head.head_bytes + head.data_bytes + digest_bytes)
            else {
                break;
            };
            let (data, digest) = pdu[head.head_bytes..].split_at(head.data_bytes);
            assert!(digest.is_empty() || digest == Crc::of(data).0.to_le_bytes());
            match head.body {
                Body::IcResp(response) => {
                    self.framing = Framing::new(response.dgst, response.pda);
                    let (command, data) = self.connect.take().unwrap();
                    let how = Delivery { in_capsule: true, is_damaged: false };
                    self.submit(CONNECT, command, data.as_bytes(), 0, how);
                }
                Body::R2t(request) => self.send_data(rng, request),
                Body::C2hData(transfer) => {
                    let sent = self.sent.get_mut(&transfer.cid.get()).unwrap();
                    assert_eq!(transfer.offset.get() as usize, sent.received.len());
                    sent.received.extend(data);
                    if head.flags & wire::SUCCESS != 0 {
                        answers.push(self.finish(transfer.cid.get(), Status::SUCCESS, 0));
                    }
                }
                Body::Response(it) => {
                    answers.push(self.finish(it.cid.get(), it.status(), it.result.get()))
                }
                other => panic!("the target sent {other:?}"),
            }
        }
        received.drain(..received.len() - rest.len());
        self.received = received;
        is_closed
    }

    fn send_data(&mut self, rng: &mut Rng, request: Transfer) {
        let sent = self.sent.get_mut(&request.cid.get()).unwrap();
        let (data, is_damaged, mut start) = (std::mem::take(&mut sent.unsent), sent.is_damaged, 0);
        assert_eq!((request.offset.get(), request.length.get() as usize), (0, data.len()));
        while start < data.len() {
            let end = if rng.bool() { data.len() } else { rng.usize(start + 1..=data.len()) };
            let transfer = Transfer::new(request.cid, request.ttag.get(), start, end - start);
            let flags = if end == data.len() { wire::LAST } else { 0 };
            self.send(
                wire::H2C_DATA,
                flags,
                &transfer,
                &data[start..end],
                is_damaged && start == 0,
            );
            start = end;
        }
    }

    fn finish(&mut self, cid: u16, status: Status, result: u64) -> Answer {
        let Sent { token, opcode, received, .. } = self.sent.remove(&cid).expect("it is in flight");
        if token == CONNECT && status == Status::SUCCESS {
            (self.is_connected, self.controller) = (true, result as u16);
        }
        Answer { token, opcode, status, data: received }
    }
}
