//! One connection to a target, with many commands in flight.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags};
use skink_drivers::Crc;
use skink_drivers::nvme::{Command, Completion, Sgl, Status, fabrics};
use skink_security::chap::{Carrier, MESSAGE_BYTES_MAX};
use skink_security::tls::{Names, Stream};

use super::{HostError, Options};
use crate::inbound::Inbound;
use crate::wire::{self, Body, DIGEST_BYTES, Fatal, Framing, Head, Initialize, Transfer};

const GREETING_WAIT: Duration = Duration::from_secs(10);
/// What every target takes in the capsule of an admin command.
const ADMIN_IN_CAPSULE_BYTES: usize = 8192;

/// A finished command.
#[derive(Debug)]
pub struct Answer<'a> {
    /// What it was submitted with.
    pub token: u64,
    /// How it ended.
    pub status: Status,
    /// Dwords 0 and 1 of its completion.
    pub result: u64,
    /// What it read.
    pub data: &'a [u8],
}

#[derive(Default)]
struct Slot {
    /// `None` while the slot is free.
    token: Option<u64>,
    /// What it reads, or what it writes when an R2T asks.
    data: Vec<u8>,
    /// How much it may read.
    expected: usize,
    may_be_short: bool,
    corrupt: bool,
}

/// The C2HData in progress.
struct Incoming {
    slot: usize,
    start: usize,
    end: usize,
    completes: bool,
}

/// See the [module](super).
pub struct Queue {
    stream: Stream,
    framing: Framing,
    /// The target's limits on data in a capsule, and in one H2CData.
    pub(super) in_capsule_bytes: usize,
    piece_bytes: usize,
    inbound: Inbound,
    incoming: Option<Incoming>,
    outbound: Vec<u8>,
    sent: usize,
    slots: Vec<Slot>,
    free: Vec<usize>,
    silent_since: Option<Instant>,
    timeout: Duration,
}

impl Queue {
    /// Connects and exchanges greetings, for up to `depth` commands at once. Its first command must
    /// be a Connect to `subsystem`.
    pub fn open(options: &Options, subsystem: &str, depth: usize) -> Result<Self, HostError> {
        let (framing, wait) = (options.framing, options.timeout.min(GREETING_WAIT));
        let socket = TcpStream::connect_timeout(&options.address, wait)?;
        socket.set_nodelay(true)?;
        let names = Names { host: options.host.to_string(), subsystem: subsystem.to_owned() };
        let mut stream = match &options.keys.tls {
            Some(key) => Stream::connect(socket, key, names).map_err(HostError::Tls)?,
            None => socket.into(),
        };
        stream.socket().set_read_timeout(Some(wait))?;
        let (mut greeting, request) =
            (Vec::new(), Initialize { dgst: framing.dgst(), ..Initialize::default() });
        Framing::default().encode(&mut greeting, wire::IC_REQ, 0, &request, 0);
        stream.write_all(&greeting)?;
        stream.read_exact(&mut greeting)?;
        let Some(Head { body: Body::IcResp(response), .. }) =
            Framing::default().decode(&greeting)?
        else {
            return Err(Fatal::Sequence.into());
        };
        if response.pda > 31 || response.limit.get() < 4096 || response.dgst != framing.dgst() {
            return Err(Fatal::Unsupported(10).into());
        }
        stream.socket().set_nonblocking(true)?;
        Ok(Self {
            stream,
            framing: Framing::new(response.dgst, response.pda),
            in_capsule_bytes: ADMIN_IN_CAPSULE_BYTES,
            piece_bytes: response.limit.get() as usize,
            inbound: Inbound::new(256 << 10),
            incoming: None,
            outbound: Vec::new(),
            sent: 0,
            slots: (0..depth).map(|_| Slot::default()).collect(),
            free: (0..depth).rev().collect(),
            silent_since: None,
            timeout: options.timeout,
        })
    }

    /// The commands that have not been answered.
    pub fn in_flight(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// Whether another command may be submitted.
    pub fn has_room(&self) -> bool {
        !self.free.is_empty()
    }

    /// Queues a command that writes `data`, or reads `read_bytes`. The next poll sends it.
    ///
    /// # Panics
    /// If the queue has no room.
    pub fn submit(&mut self, token: u64, mut command: Command, data: &[u8], read_bytes: usize) {
        let index = self.free.pop().expect("the queue has room");
        let in_capsule = !data.is_empty() && data.len() <= self.in_capsule_bytes;
        command.cid = (index as u16).into();
        command.flags |= Command::USES_SGL;
        let kind = if in_capsule { Sgl::IN_CAPSULE } else { Sgl::TRANSPORT };
        command.sgl =
            Sgl { length: (data.len().max(read_bytes) as u32).into(), kind, ..Sgl::default() };
        let slot = &mut self.slots[index];
        (slot.token, slot.expected, slot.corrupt) = (Some(token), read_bytes, false);
        slot.may_be_short = crate::vendor::may_be_short(&command);
        slot.data.clear();
        let (now, later) = if in_capsule { (data, &[][..]) } else { (&[][..], data) };
        slot.data.extend_from_slice(later);
        self.framing.encode(&mut self.outbound, wire::COMMAND, 0, &command, now.len());
        append_data(self.framing, &mut self.outbound, now);
    }

    /// Sends and receives what it can without waiting, and calls `done` with each answer.
    pub fn poll(&mut self, mut done: impl FnMut(Answer<'_>)) -> Result<(), HostError> {
        if self.sent < self.outbound.len() {
            self.sent += nonblocking(self.stream.write(&self.outbound[self.sent..]))?;
            if self.sent >= self.outbound.len() - self.sent {
                self.outbound.drain(..std::mem::take(&mut self.sent));
            }
        }
        let read = nonblocking(self.stream.read(self.inbound.room(usize::MAX)))?;
        if read == 0 && self.in_flight() > 0 {
            if self.silent_since.get_or_insert_with(Instant::now).elapsed() > self.timeout {
                return Err(io::Error::new(
                    io::ErrorKind::TimedOut,
                    "the target stopped answering",
                )
                .into());
            }
            return Ok(());
        }
        self.silent_since = None;
        self.inbound.filled(read);
        while self.step(&mut done)? {}
        Ok(())
    }

    /// Sleeps until polling is worthwhile, or for a second at most.
    pub fn wait(&self) {
        if self.stream.may_have_more() {
            return;
        }
        let sending =
            if self.sent < self.outbound.len() { PollFlags::POLLOUT } else { PollFlags::empty() };
        let _ = nix::poll::poll(
            &mut [PollFd::new(self.stream.socket().as_fd(), PollFlags::POLLIN | sending)],
            1000u16,
        );
    }

    /// Runs one command, and returns its result and its data. Other answers meanwhile are dropped.
    pub fn run(
        &mut self,
        command: Command,
        data: &[u8],
        read_bytes: usize,
    ) -> Result<(u64, Vec<u8>), HostError> {
        const OWN: u64 = u64::MAX;
        self.submit(OWN, command, data, read_bytes);
        loop {
            let mut outcome = None;
            self.poll(|answer| {
                if answer.token == OWN {
                    outcome =
                        Some(answer.status.ok().map(|()| (answer.result, answer.data.to_vec())));
                }
            })?;
            match outcome {
                Some(outcome) => return Ok(outcome?),
                None => self.wait(),
            }
        }
    }

    /// Returns whether to go on.
    fn step(&mut self, done: &mut impl FnMut(Answer<'_>)) -> Result<bool, HostError> {
        if let Some(Incoming { slot: index, start, end, completes }) = self.incoming {
            let slot = &mut self.slots[index];
            slot.data.extend_from_slice(self.inbound.take(end - slot.data.len()));
            let digest_bytes = usize::from(self.framing.data_digest) * DIGEST_BYTES;
            if slot.data.len() < end || self.inbound.bytes().len() < digest_bytes {
                return Ok(false);
            }
            slot.corrupt |= digest_bytes > 0
                && self.inbound.take(digest_bytes) != Crc::of(&slot.data[start..]).0.to_le_bytes();
            self.incoming = None;
            if completes {
                self.finish(index, &Completion::default(), done)?;
            }
        }
        let Some(head) = self.framing.decode(self.inbound.bytes())? else { return Ok(false) };
        self.inbound.take(head.head_bytes);
        match head.body {
            Body::Response(completion) => {
                self.finish(self.busy_slot(completion.cid.get())?, &completion, done)?
            }
            Body::R2t(transfer) => self.send_data(&transfer)?,
            Body::C2hData(transfer) => {
                let slot = self.busy_slot(transfer.cid.get())?;
                let start = self.slots[slot].data.len();
                let end = start + head.data_bytes;
                if transfer.offset.get() as usize != start
                    || end > self.slots[slot].expected
                    || start == end
                {
                    return Err(Fatal::OutOfRange.into());
                }
                self.incoming =
                    Some(Incoming { slot, start, end, completes: head.flags & wire::SUCCESS != 0 });
            }
            Body::Terminate(terminate) => return Err(HostError::Terminated(terminate.fes.get())),
            _ => return Err(Fatal::Sequence.into()),
        }
        Ok(true)
    }

    fn busy_slot(&self, cid: u16) -> Result<usize, Fatal> {
        self.slots
            .get(usize::from(cid))
            .and_then(|slot| slot.token)
            .map(|_| cid.into())
            .ok_or(Fatal::Field(8))
    }

    fn send_data(&mut self, request: &Transfer) -> Result<(), Fatal> {
        let (slot, start) = (self.busy_slot(request.cid.get())?, request.offset.get() as usize);
        let end = start + request.length.get() as usize;
        let data = self.slots[slot].data.get(start..end).ok_or(Fatal::OutOfRange)?;
        for (piece, offset) in
            data.chunks(self.piece_bytes).zip((start..).step_by(self.piece_bytes))
        {
            let transfer = Transfer::new(request.cid, request.ttag.get(), offset, piece.len());
            let flags = if offset + piece.len() == end { wire::LAST } else { 0 };
            self.framing.encode(&mut self.outbound, wire::H2C_DATA, flags, &transfer, piece.len());
            append_data(self.framing, &mut self.outbound, piece);
        }
        Ok(())
    }

    fn finish(
        &mut self,
        index: usize,
        completion: &Completion,
        done: &mut impl FnMut(Answer<'_>),
    ) -> Result<(), Fatal> {
        let slot = &mut self.slots[index];
        let status =
            if slot.corrupt { Status::TRANSIENT_TRANSPORT_ERROR } else { completion.status() };
        let read = match status.ok() {
            Ok(()) if slot.may_be_short => slot.data.len(),
            Ok(()) => slot.expected,
            Err(_) => 0,
        };
        let data = slot.data.get(..read).ok_or(Fatal::OutOfRange)?;
        let token = slot.token.take().expect("the slot was busy");
        done(Answer { token, status, result: completion.result.get(), data });
        self.free.push(index);
        Ok(())
    }
}

impl Carrier for Queue {
    type Error = HostError;

    fn send(&mut self, message: &[u8]) -> Result<(), HostError> {
        let dwords = [fabrics::DH_HMAC_CHAP, message.len() as u32, 0];
        self.run(Command::fabrics(fabrics::AUTHENTICATION_SEND, dwords), message, 0).map(drop)
    }

    fn receive(&mut self) -> Result<Vec<u8>, HostError> {
        let dwords = [fabrics::DH_HMAC_CHAP, MESSAGE_BYTES_MAX as u32, 0];
        Ok(self
            .run(Command::fabrics(fabrics::AUTHENTICATION_RECEIVE, dwords), &[], MESSAGE_BYTES_MAX)?
            .1)
    }
}

fn append_data(framing: Framing, out: &mut Vec<u8>, data: &[u8]) {
    out.extend_from_slice(data);
    if framing.data_digest && !data.is_empty() {
        out.extend(Crc::of(data).0.to_le_bytes());
    }
}

/// Zero if the call would have waited.
fn nonblocking(result: io::Result<usize>) -> io::Result<usize> {
    match result {
        Ok(0) => {
            Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the target closed the connection"))
        }
        Err(error)
            if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) =>
        {
            Ok(0)
        }
        other => other,
    }
}
