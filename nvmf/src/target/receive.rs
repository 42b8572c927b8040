//! Parses a connection's stream into commands and their data.

use std::io::{self, IoSliceMut, Read};
use std::ops::Range;

use skink_dataplane::TRANSFER_BYTES_MAX;
use skink_drivers::nvme::{Command, Status};
use skink_drivers::{CrcStream, PAGE_BYTES, Page};

use super::IN_CAPSULE_BYTES;
use super::budget::Need;
use super::connection::{Connection, Env, Role, Slot, Stage};
use super::decode::{self, Plan};
use super::transport::Transport;
use super::turns;
use crate::inbound::Inbound;
use crate::wire::{self, Body, DIGEST_BYTES, Fatal, Framing, Head, Initialize, Transfer};

/// Small PDUs come many to a read and are copied out, which costs less than a read each.
const BUFFER_BYTES: usize = 128 << 10;
/// From this size on, data is read straight into its pages.
const DIRECT_BYTES: usize = 16 << 10;
/// Among large PDUs, how far to read past the current one.
const PEEK_BYTES: usize = 1024;
const DIRECT_PAGES_MAX: usize = 64;
/// Large writes that arrive together should share a record, since each record costs a trip to the device.
const LARGE_READS_MAX: usize = 4;
/// A host that lets this much pile up unread is not listened to until it catches up.
const BACKLOG_BYTES_MAX: usize = 128 << 10;

enum Expecting {
    Head,
    /// The rest of a PDU's data, by position within its command's pages, and where the PDU began.
    Data {
        slot: usize,
        rest: Range<usize>,
        start: usize,
    },
    Digest {
        slot: usize,
        data: Range<usize>,
    },
}

pub(super) struct Receiver {
    inbound: Inbound,
    expecting: Expecting,
    large: bool,
    /// Parsing has stopped for our own reasons, with more to read.
    paused: bool,
}

/// The parts of `pages` that `range` covers.
fn pieces(range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    (range.start / PAGE_BYTES..range.end.div_ceil(PAGE_BYTES)).map(move |page| {
        let within = |at: usize| at.saturating_sub(page * PAGE_BYTES).min(PAGE_BYTES);
        (page, within(range.start)..within(range.end))
    })
}

impl Receiver {
    pub fn new() -> Self {
        Self {
            inbound: Inbound::new(BUFFER_BYTES),
            expecting: Expecting::Head,
            large: false,
            paused: false,
        }
    }

    pub fn is_paused(&self) -> bool {
        self.paused
    }

    pub fn is_between_pdus(&self) -> bool {
        matches!(self.expecting, Expecting::Head) && self.inbound.bytes().is_empty()
    }

    /// The header at which parsing failed.
    pub fn culprit(&self) -> &[u8] {
        let bytes = self.inbound.bytes();
        let length = bytes.get(2).map_or(0, |&hlen| usize::from(hlen).clamp(8, 128));
        &bytes[..length.min(bytes.len())]
    }

    pub fn discard_pending(&mut self, stream: &mut Transport) {
        self.inbound.take(usize::MAX / 2);
        let _ = stream.read(self.inbound.room(usize::MAX));
    }

    /// Makes one read. Returns the bytes read, and whether the socket may have more.
    fn fill(&mut self, stream: &mut Transport, slots: &mut [Slot]) -> io::Result<(usize, bool)> {
        let room = self.inbound.room(if self.large { PEEK_BYTES } else { usize::MAX });
        let (direct, offered, read) = match &mut self.expecting {
            Expecting::Data { slot, rest, .. } if self.large && !slots[*slot].pages.is_empty() => {
                let room_bytes = room.len();
                let (read, direct) =
                    read_direct(stream, &mut slots[*slot].pages, rest.clone(), room)?;
                let offered = direct + if direct == rest.len() { room_bytes } else { 0 };
                rest.start += direct.min(read);
                (direct, offered, read)
            }
            _ => (0, room.len(), stream.read(room)?),
        };
        self.inbound.filled(read.saturating_sub(direct));
        Ok((read, read == offered))
    }
}

/// Reads into `range` of `pages`, and past it into `beyond`. Returns the bytes read, and how many
/// of the first that the pages had room for.
fn read_direct(
    stream: &mut Transport,
    pages: &mut [Page],
    range: Range<usize>,
    beyond: &mut [u8],
) -> io::Result<(usize, usize)> {
    let mut slices: [IoSliceMut<'_>; DIRECT_PAGES_MAX + 1] =
        std::array::from_fn(|_| IoSliceMut::new(&mut []));
    let (mut count, mut direct) = (0, 0);
    for (page, (_, part)) in pages[range.start / PAGE_BYTES..]
        .iter_mut()
        .zip(pieces(range.clone()))
        .take(DIRECT_PAGES_MAX)
    {
        direct += part.len();
        slices[count] = IoSliceMut::new(&mut page.bytes_mut()[part]);
        count += 1;
    }
    if direct == range.len() {
        slices[count] = IoSliceMut::new(beyond);
    }
    Ok((stream.read_vectored(&mut slices[..=count])?, direct))
}

impl Connection {
    /// Reads once, or a few times among large PDUs, and parses what it can. Returns whether it got anywhere.
    #[inline]
    pub fn receive(&mut self, env: &mut Env<'_, '_>) -> bool {
        let was_paused = self.receiver.paused;
        if was_paused {
            let before = self.receiver.inbound.bytes().len();
            self.parse(env);
            if self.receiver.paused {
                return self.receiver.inbound.bytes().len() != before;
            }
            self.owing_since = env.port.now();
        }
        if !self.readable {
            return was_paused;
        }
        for _ in 0..LARGE_READS_MAX {
            self.read(env);
            if !self.readable || !self.receiver.large || self.receiver.paused || self.closed {
                break;
            }
        }
        true
    }

    fn read(&mut self, env: &mut Env<'_, '_>) {
        match self.receiver.fill(&mut self.stream, &mut self.slots) {
            Ok((1.., more)) => {
                self.readable = more;
                self.last_received = env.port.now();
                // Commands alone do not excuse a host that owes the data for an R2T.
                if self.receiving == 0 || !matches!(self.receiver.expecting, Expecting::Head) {
                    self.owing_since = self.last_received;
                }
                self.parse(env);
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.readable = false,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            _ => self.close(env),
        }
    }

    fn parse(&mut self, env: &mut Env<'_, '_>) {
        self.receiver.paused = false;
        while !self.closed {
            match self.step(env) {
                Ok(true) => {}
                Ok(false) => return,
                Err(fatal) => return self.terminate(env, fatal),
            }
        }
    }

    /// Returns whether to go on.
    #[inline]
    fn step(&mut self, env: &mut Env<'_, '_>) -> Result<bool, Fatal> {
        let receiver = &mut self.receiver;
        match &mut receiver.expecting {
            Expecting::Head => {
                let Some(head) = self.framing.decode(receiver.inbound.bytes())? else {
                    return Ok(false);
                };
                let accepted =
                    self.outbound.backlog() < BACKLOG_BYTES_MAX && self.accept(env, &head)?;
                self.receiver.inbound.take(if accepted { head.head_bytes } else { 0 });
                self.receiver.paused = !accepted;
                return Ok(accepted);
            }
            Expecting::Data { slot, rest, start } => {
                let mut bytes = receiver.inbound.take(rest.len());
                let landing = rest.start..rest.start + bytes.len();
                rest.start = landing.end;
                // A refused command has no pages, and its data is dropped.
                let pages = &mut self.slots[*slot].pages;
                for (page, part) in
                    pieces(if pages.is_empty() || bytes.is_empty() { 0..0 } else { landing })
                {
                    let piece =
                        bytes.split_off(..part.len()).expect("the pieces add up to the bytes");
                    pages[page].bytes_mut()[part].copy_from_slice(piece);
                }
                if rest.start < rest.end {
                    return Ok(false);
                }
                receiver.expecting = Expecting::Digest { slot: *slot, data: *start..rest.end };
            }
            Expecting::Digest { slot, data } => {
                let (index, data) = (*slot, data.clone());
                let slot = &mut self.slots[index];
                if self.framing.data_digest {
                    if receiver.inbound.bytes().len() < DIGEST_BYTES {
                        return Ok(false);
                    }
                    let (digest, mut crc) =
                        (receiver.inbound.take(DIGEST_BYTES), CrcStream::default());
                    if slot.plan.is_ok() {
                        pieces(data.clone())
                            .for_each(|(page, part)| _ = crc.add(&slot.pages[page][part]));
                        slot.corrupt |= digest != crc.finish().0.to_le_bytes();
                    }
                }
                receiver.expecting = Expecting::Head;
                slot.received += data.len();
                self.owing_since = env.port.now();
                if slot.plan.as_ref().map_or(true, |plan| slot.received == plan.incoming) {
                    self.receiving -= 1;
                    self.ready(env, index);
                }
            }
        }
        Ok(true)
    }

    /// Returns whether it could take the PDU now.
    #[inline]
    fn accept(&mut self, env: &mut Env<'_, '_>, head: &Head) -> Result<bool, Fatal> {
        match (&head.body, &self.role) {
            (Body::Terminate(_), _) => self.close(env),
            (Body::IcReq(request), Role::Greeting) => self.greet(request)?,
            (Body::IcReq(_), _) | (Body::Command(_) | Body::H2cData(_), Role::Greeting) => {
                return Err(Fatal::Sequence);
            }
            (Body::Command(_), Role::Joining(_)) => return Ok(false),
            (Body::Command(command), _) => {
                return self.accept_command(env, command, head.data_bytes);
            }
            (Body::H2cData(transfer), _) => self.accept_data(transfer, head.data_bytes)?,
            _ => return Err(Fatal::Field(0)),
        }
        Ok(true)
    }

    fn greet(&mut self, request: &Initialize) -> Result<(), Fatal> {
        if request.pfv != 0 {
            return Err(Fatal::Unsupported(8));
        }
        if request.pda > 31 {
            return Err(Fatal::Field(10));
        }
        self.framing = Framing::new(request.dgst, request.pda);
        let limit = (TRANSFER_BYTES_MAX as u32).into();
        let response = Initialize { dgst: self.framing.dgst(), limit, ..Initialize::default() };
        Framing::default().encode(&mut self.outbound.bytes, wire::IC_RESP, 0, &response, 0);
        self.role = Role::Unassigned;
        Ok(())
    }

    #[inline]
    fn accept_command(
        &mut self,
        env: &mut Env<'_, '_>,
        command: &Command,
        in_capsule: usize,
    ) -> Result<bool, Fatal> {
        if in_capsule > IN_CAPSULE_BYTES {
            return Err(Fatal::OverLimit);
        }
        // The host has overrun its queue.
        if self.free_slots.is_empty() && self.slots.len() >= self.entries.into() {
            return Err(Fatal::Sequence);
        }
        let plan = match self.role {
            _ if self.is_barred && !command.is_authentication() => {
                Err(Status::AUTHENTICATION_REQUIRED)
            }
            Role::Io(_) => decode::io(command, in_capsule, &env.shared.namespaces, &self.caller),
            _ => decode::control(command, in_capsule),
        };
        let credit = plan.as_ref().ok().filter(|_| in_capsule > 0).map_or(0, Plan::cost);
        if let (Ok(plan), 1..) = (&plan, credit)
            && !self.grant_in_capsule(env, command, plan, credit)
        {
            return Ok(false);
        }
        self.head = self.head.map(|head| if head + 1 >= self.entries { 0 } else { head + 1 });
        let index = self.occupy(command, plan, credit);
        if in_capsule > 0 {
            self.prepare_to_receive(env, index);
            self.expect_data(index, in_capsule);
        }
        self.arrived(env, index);
        Ok(true)
    }

    #[inline]
    fn grant_in_capsule(
        &mut self,
        env: &mut Env<'_, '_>,
        command: &Command,
        plan: &Plan,
        pages: usize,
    ) -> bool {
        if env.port.has_limits() && !turns::may_accept(env, plan) {
            return false;
        }
        let need = match self.fuse_first {
            Some(first) if self.slots[first].credit > 0 => Need::Urgent,
            _ => {
                Need::in_capsule(pages, command.flags & Command::FUSE_MASK != 0, self.receiving > 0)
            }
        };
        env.shared.budget.grant_in_capsule(need, pages, &mut self.held, self.in_store > 0)
    }

    #[inline]
    fn occupy(&mut self, command: &Command, plan: Result<Plan, Status>, credit: usize) -> usize {
        let index = self.free_slots.pop().unwrap_or(self.slots.len());
        let pages = self
            .slots
            .get_mut(index)
            .map(|slot| std::mem::take(&mut slot.pages))
            .unwrap_or_default();
        let slot = Slot {
            command: *command,
            plan,
            stage: Stage::Waiting,
            pages,
            credit,
            received: 0,
            solicited: false,
            corrupt: false,
            partner: None,
            queued_at: None,
            owes: None,
            outcome: (Status::SUCCESS, 0),
        };
        match self.slots.get_mut(index) {
            Some(old) => *old = slot,
            None => self.slots.push(slot),
        }
        index
    }

    pub fn prepare_to_receive(&mut self, env: &mut Env<'_, '_>, index: usize) {
        let slot = &mut self.slots[index];
        let pages = slot.plan.as_ref().map_or(0, Plan::incoming_pages);
        slot.pages.extend((0..pages).map(|_| env.port.page()));
        slot.stage = Stage::Receiving;
        if self.receiving == 0 {
            self.owing_since = env.port.now();
        }
        self.receiving += 1;
    }

    fn expect_data(&mut self, slot: usize, bytes: usize) {
        let start =
            self.slots[slot].plan.as_ref().map_or(0, Plan::skew) + self.slots[slot].received;
        self.receiver.expecting = Expecting::Data { slot, rest: start..start + bytes, start };
        self.receiver.large = bytes > DIRECT_BYTES;
    }

    fn accept_data(&mut self, transfer: &Transfer, bytes: usize) -> Result<(), Fatal> {
        let index = usize::from(transfer.ttag.get());
        let slot =
            self.slots.get(index).filter(|slot| slot.stage == Stage::Receiving && slot.solicited);
        let Some(Slot { command, plan: Ok(plan), received, .. }) = slot else {
            return Err(Fatal::Field(10));
        };
        if transfer.cid != command.cid {
            return Err(Fatal::Field(8));
        }
        if bytes == 0 || bytes != transfer.length.get() as usize {
            return Err(Fatal::Field(16));
        }
        if transfer.offset.get() as usize != *received || received + bytes > plan.incoming {
            return Err(Fatal::OutOfRange);
        }
        self.expect_data(index, bytes);
        Ok(())
    }
}
