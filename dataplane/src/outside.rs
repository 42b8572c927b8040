//! Carries out, on the first core, the calls that other threads make through a handle.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use slab::Slab;

use crate::catalog::{Caller, CatalogError, Change, Grant};
use crate::error::IoError;
use crate::handle::Reply;
use crate::log::Log;
use crate::log::tasks::Task;
use crate::numbers::{BLOCK_BYTES, VolumeId};
use crate::op::Op;
use crate::port::Port;
use crate::request::{Request, TRANSFER_BYTES_MAX, pages_for};
use crate::status::Status;
use crate::throttle::{Charge, Claimant};
use crate::tx::{Ending, TxCall, TxStatus};

/// A transfer may touch one more block than it fills, and fetch the two at its ends.
const TRANSFER_PAGES_MAX: usize = TRANSFER_BYTES_MAX / BLOCK_BYTES as usize + 3;
pub(crate) const PAGES_MAX: usize = 8 * TRANSFER_PAGES_MAX;
const OPS_MAX: usize = 4096;

type Answer = Reply<Result<Vec<u8>, IoError>>;

pub(crate) enum Call {
    Op(Op, Option<Arc<Caller>>, Answer),
    Transactions(Reply<Result<Vec<TxStatus>, IoError>>),
    Appraise(Reply<Result<BTreeMap<VolumeId, u64>, IoError>>),
    Change(Change, Reply<Result<(), CatalogError>>),
    Task(Box<Task>),
    Status(Reply<Result<Status, IoError>>),
    Close(Reply<Result<(), IoError>>),
}

struct Started {
    reply: Answer,
    /// Those that it may hold.
    pages: usize,
    /// Whether it answers with nothing.
    is_mute: bool,
}

/// What waits for its turn at a volume's limit. It has only the memory that its caller gave it.
enum Queued {
    Op(Op, Option<Arc<Caller>>, Answer),
    /// That of a transaction's commit, which has run ahead.
    Outcome(Result<Vec<u8>, IoError>, Answer),
}

#[derive(Default)]
pub(crate) struct Outside {
    ops: Slab<Started>,
    pages: usize,
    queued: Slab<Queued>,
    closing: Option<Reply<Result<(), IoError>>>,
}

impl Outside {
    fn has_room(&self) -> bool {
        self.ops.len() < OPS_MAX && self.pages + TRANSFER_PAGES_MAX <= PAGES_MAX
    }

    /// Goes on with `work` when `charge` allows.
    fn in_turn(&mut self, port: &mut Port<'_>, charge: Option<Charge>, work: Queued) {
        let (claimant, now) = (Claimant::Outside(self.queued.vacant_key()), port.now());
        if charge.is_none_or(|charge| port.requests.throttle.claim(claimant, charge, now)) {
            self.go_on(port, work);
        } else {
            self.queued.insert(work);
        }
    }

    fn go_on(&mut self, port: &mut Port<'_>, work: Queued) {
        match work {
            Queued::Op(op, caller, reply) => self.start(port, op, caller, reply),
            Queued::Outcome(outcome, reply) => reply.send(outcome),
        }
    }

    /// Returns whether it got anywhere.
    pub fn poll(&mut self, port: &mut Port<'_>, log: &mut Log) -> bool {
        let mut progress = false;
        while let Some(mut request) = port.requests.completed_outside.pop_front() {
            let Started { reply, pages, is_mute } = self.ops.remove(request.token as usize);
            self.pages -= pages;
            let outcome = request
                .result()
                .map(|()| if is_mute { Vec::new() } else { answer_of(&mut request) });
            self.in_turn(port, port.owed_by_commit(&request), Queued::Outcome(outcome, reply));
            port.recycle(request);
            progress = true;
        }
        while self.has_room()
            && let Some(token) = port.requests.throttle.outside_turns.pop_front()
        {
            let work = self.queued.remove(token);
            self.go_on(port, work);
            progress = true;
        }
        if self.closing.is_some() {
            return self.finish_closing(port, log) || progress;
        }
        while self.has_room()
            && log.has_started(port.cx)
            && self.closing.is_none()
            && !port.store().inbox.is_empty()
            && let Some(call) = port.store().inbox.pop()
        {
            match call {
                Call::Op(op, caller, reply) => {
                    self.in_turn(port, charge_of(&op), Queued::Op(op, caller, reply))
                }
                Call::Transactions(reply) => reply.send(Ok(log.transactions(port.cx))),
                Call::Appraise(reply) => log.appraise(reply),
                Call::Change(change, reply) => log.change(change, reply),
                Call::Task(task) => log.start_task(task),
                Call::Status(reply) => reply.send(Ok(log.status(port.cx))),
                Call::Close(reply) => {
                    // With no volumes there are no limits, so nothing keeps the store waiting.
                    port.requests.throttle.lift_all();
                    self.closing = Some(reply);
                }
            }
            progress = true;
        }
        progress
    }

    /// The handle has checked its range, and the caller's grant.
    fn start(&mut self, port: &mut Port<'_>, op: Op, caller: Option<Arc<Caller>>, reply: Answer) {
        let pages = match &op {
            Op::List { after } => {
                return reply.send(Ok(port.store().catalog().listing(
                    port.store().id(),
                    *after,
                    caller.as_ref().map_or(&Grant::default(), |caller| &caller.grant),
                    Op::LIST_BYTES,
                )));
            }
            &Op::Count { volume, term, count } => {
                let before = port.store().catalog().count(volume, term, count);
                return reply.send(before.map(|number| number.to_le_bytes().to_vec()));
            }
            Op::Read { bytes, .. } | Op::Keep { bytes, .. } | Op::ReadCheapest { bytes, .. } => {
                pages_for(bytes)
            }
            Op::Write { data, .. } | Op::Fill { data, .. } => {
                (data.len() / BLOCK_BYTES as usize + 3).max(4)
            }
            Op::Discard { .. } => 4,
            _ => 0,
        };
        self.pages += pages;
        let started = Started { reply, pages, is_mute: matches!(op, Op::Keep { .. }) };
        let mut request = port.request(self.ops.insert(started) as u64);
        (request.outside, request.caller) = (true, caller);
        let send = |request: &mut Request, handle, ending, intents: Vec<u8>| {
            let total = intents.len().try_into().unwrap_or(u32::MAX);
            request.payload = intents;
            TxCall::Send { handle, ending, offset: 0, total }
        };
        let call = match op {
            Op::Read { volume, bytes, within, keep } => {
                request.keep = keep;
                return match within {
                    Some(handle) => port.read_within(request, handle, volume, bytes),
                    None => port.read(request, volume, bytes),
                };
            }
            Op::Keep { volume, bytes } => {
                request.keep = true;
                return port.read(request, volume, bytes);
            }
            Op::Write { volume, offset, data } => {
                port.copy_in(&mut request, volume, offset, &data);
                return port.commit(request);
            }
            Op::Discard { volume, bytes } => {
                port.zero(&mut request, volume, bytes);
                return port.commit(request);
            }
            Op::Fill { volume, round, bytes, data } => {
                request.round = round;
                match data.len() {
                    0 => port.zero(&mut request, volume, bytes),
                    _ => port.copy_in(&mut request, volume, bytes.start, &data),
                }
                return port.commit(request);
            }
            Op::ReadCheapest { volume, bytes, bounds } => {
                return port.read_cheapest(request, volume, bytes, bounds);
            }
            Op::Ask { query, payload } => {
                request.payload = payload;
                return port.ask(request, query);
            }
            Op::List { .. } | Op::Count { .. } | Op::Invoke { .. } => {
                unreachable!("they need no request")
            }
            Op::Flush => {
                request.durable = true;
                return port.commit(request);
            }
            Op::Begin { isolation } => TxCall::Begin(isolation),
            Op::Commit { handle, intents } => send(&mut request, handle, Ending::Commit, intents),
            Op::Release { handle, intents } => send(&mut request, handle, Ending::Release, intents),
            Op::Take { handle, offset } => {
                TxCall::Take { handle, offset, length: Op::PART_BYTES as u32 - 8 }
            }
            Op::Abort { handle } => TxCall::Abort(handle),
        };
        port.call(request, call);
    }

    fn finish_closing(&mut self, port: &mut Port<'_>, log: &mut Log) -> bool {
        if self.ops.is_empty() && self.queued.is_empty() {
            log.close();
        }
        if !log.is_closed(port.cx) {
            return false;
        }
        let store = port.store();
        store.stopped.store(true, Ordering::Release);
        store.wake_all();
        let result = store.read_only().map_or(Ok(()), |_| Err(IoError::ReadOnly));
        self.closing.take().expect("closing").send(result);
        true
    }
}

fn charge_of(op: &Op) -> Option<Charge> {
    let bytes = match op {
        Op::Read { bytes, .. } | Op::Keep { bytes, .. } | Op::ReadCheapest { bytes, .. } => {
            bytes.end - bytes.start
        }
        Op::Write { data, .. } | Op::Fill { data, .. } => data.len() as u64,
        _ => 0,
    };
    op.touches().map(|(volume, _)| Charge { volume, bytes })
}

fn answer_of(request: &mut Request) -> Vec<u8> {
    match request.call {
        Some(TxCall::Send { ending: Ending::Commit, .. }) => {
            request.receipt().to_le_bytes().to_vec()
        }
        Some(TxCall::Begin(_) | TxCall::Take { .. }) => std::mem::take(&mut request.payload),
        _ if request.query.is_some() => std::mem::take(&mut request.payload),
        _ if request.bounds.is_some() => request.with_range(),

        _ => {
            let mut data = Vec::with_capacity((request.read.end - request.read.start) as usize);
            request.data().for_each(|(page, part)| data.extend_from_slice(&page[part]));
            data
        }
    }
}
