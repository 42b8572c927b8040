//! Carries out, on the first core, the calls that other threads make through a handle.

use std::collections::{BTreeMap, VecDeque};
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
use crate::tx::{Ending, TxCall, TxStatus};

/// A transfer may touch one more block than it fills, and fetch the two at its ends.
const TRANSFER_PAGES_MAX: usize = TRANSFER_BYTES_MAX / BLOCK_BYTES as usize + 3;
pub(crate) const PAGES_MAX: usize = 8 * TRANSFER_PAGES_MAX;
const LANES_PAGES_MAX: usize = 6 * TRANSFER_PAGES_MAX;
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
    lane: Option<VolumeId>,
}

/// The ops of a volume with a limit. They wait here, or they would hold all the pages while it holds them.
#[derive(Default)]
struct Lane {
    waiting: VecDeque<(Op, Option<Arc<Caller>>, Answer)>,
    pages: usize,
}

#[derive(Default)]
pub(crate) struct Outside {
    ops: Slab<Started>,
    pages: usize,
    lanes: BTreeMap<VolumeId, Lane>,
    closing: Option<Reply<Result<(), IoError>>>,
}

impl Outside {
    fn has_room(&self) -> bool {
        self.ops.len() < OPS_MAX && self.pages + TRANSFER_PAGES_MAX <= PAGES_MAX
    }

    fn poll_lanes(&mut self, port: &mut Port<'_>) -> bool {
        let mut progress = false;
        while self.has_room()
            && self.lanes.values().map(|lane| lane.pages).sum::<usize>() < LANES_PAGES_MAX
            && let Some((&volume, lane)) = self
                .lanes
                .iter_mut()
                .filter(|(_, lane)| !lane.waiting.is_empty())
                .min_by_key(|(_, lane)| lane.pages)
            && lane.pages < TRANSFER_PAGES_MAX
            && let Some((op, caller, reply)) = lane.waiting.pop_front()
        {
            self.start(port, op, caller, reply, Some(volume));
            progress = true;
        }
        self.lanes.retain(|_, lane| lane.pages > 0 || !lane.waiting.is_empty());
        progress
    }

    /// Returns whether it got anywhere.
    pub fn poll(&mut self, port: &mut Port<'_>, log: &mut Log) -> bool {
        let mut progress = false;
        while let Some(mut request) = port.requests.completed_outside.pop_front() {
            let Started { reply, pages, is_mute, lane } = self.ops.remove(request.token as usize);
            self.pages -= pages;
            if let Some(lane) = lane.and_then(|it| self.lanes.get_mut(&it)) {
                lane.pages -= pages;
            }
            reply.send(
                request
                    .result()
                    .map(|()| if is_mute { Vec::new() } else { answer_of(&mut request) }),
            );
            port.recycle(request);
            progress = true;
        }
        progress |= !self.lanes.is_empty() && self.poll_lanes(port);
        if self.closing.is_some() {
            return self.finish_closing(port, log) || progress;
        }
        while self.has_room()
            && self.lanes.values().all(|lane| lane.waiting.len() < OPS_MAX)
            && log.has_started(port.cx)
            && self.closing.is_none()
            && !port.store().inbox.is_empty()
            && let Some(call) = port.store().inbox.pop()
        {
            match call {
                Call::Op(op, caller, reply) => match op.touches() {
                    Some((volume, _)) if port.requests.throttle.limits(volume) => {
                        self.lanes.entry(volume).or_default().waiting.push_back((op, caller, reply))
                    }
                    _ => self.start(port, op, caller, reply, None),
                },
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
    fn start(
        &mut self,
        port: &mut Port<'_>,
        op: Op,
        caller: Option<Arc<Caller>>,
        reply: Answer,
        lane: Option<VolumeId>,
    ) {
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
        if let Some(lane) = lane.and_then(|it| self.lanes.get_mut(&it)) {
            lane.pages += pages;
        }
        let started = Started { reply, pages, is_mute: matches!(op, Op::Keep { .. }), lane };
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
        if self.ops.is_empty() && self.lanes.is_empty() {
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
