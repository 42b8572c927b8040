//! How a front end does I/O on its own core.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use skink_drivers::Page;
use slab::Slab;

use crate::catalog::{Access, Amendment, Catalog, Change, Reserve};
use crate::context::Context;
use crate::error::IoError;
use crate::format::geometry::COMMIT_BLOCKS_MAX;
use crate::mail::{Message, Read, Reader, ToLog, ToPort};
use crate::numbers::{BLOCK_BYTES, CoreId, Extent, Key, Lba, Tick, Version, VolumeId};
use crate::request::{Edit, Request, TRANSFER_BYTES_MAX, pages_for, parts};
use crate::store::Store;
use crate::throttle::{Charge, Claimant, Throttle};
use crate::traffic::{Finished, Recorder};
use crate::tx::{TxCall, TxHandle};
use crate::versions::{Bounds, Query};

#[derive(Default)]
#[allow(clippy::vec_box, reason = "requests travel between cores in their boxes")]
pub(crate) struct Requests {
    spare: Vec<Box<Request>>,
    reading: Slab<Box<Request>>,
    completed: VecDeque<Box<Request>>,
    pub completed_outside: VecDeque<Box<Request>>,
    pub throttle: Throttle,
    /// See [`Port::take_over_limits`].
    front_end_claims_turns: bool,
    pub recorder: Recorder,
}

/// Sends a request on its way: a commit to the log, and a read towards its shards.
#[inline]
fn start(cx: &mut Context, reading: &mut Slab<Box<Request>>, mut request: Box<Request>) {
    let Some(volume) = request.read_from else {
        return cx.mail.tell_log(if request.call.is_some() {
            ToLog::Call(request)
        } else if request.query.is_some() || request.change.is_some() {
            ToLog::Query(request)
        } else {
            request.checksum(&cx.members.key);
            ToLog::Commit(request)
        });
    };
    let (start, blocks) = (Lba(request.read.start / BLOCK_BYTES), pages_for(&request.read));
    request.blocks.resize_with(blocks, || None);
    request.missing = blocks + usize::from(request.bounds.is_some());
    let (within, keep, bounds) = (request.within, request.keep, request.bounds);
    let reader =
        Reader::Port { core: cx.core.0 as u16, slot: reading.insert(request) as u32, keep };
    let extent = Extent { volume, start, end: start + blocks as u64 };
    let read = Read { extent, reader, at: Version::NEWEST };
    if let Some(bounds) = bounds {
        return cx.mail.tell_log(ToLog::ReadCheapest(Box::new((read, bounds))));
    }
    match within {
        Some(serial) => cx.mail.tell_log(ToLog::ReadWithin(serial, extent, reader)),
        None if blocks == 1 => cx.mail.send(cx.store.stripes().owner(start), Message::Read(read)),
        None => cx.mail.tell_log(ToLog::Read(read)),
    }
}

impl Requests {
    pub fn adopt(&mut self, cx: &Context, catalog: &Catalog, amendment: &Amendment) {
        self.throttle.adopt(amendment);
        self.recorder.adopt(catalog, amendment, cx.store.settings.cores);
    }

    /// Whether its submitter sees to the limits.
    #[inline]
    fn claims_turns(&self, request: &Request) -> bool {
        self.front_end_claims_turns || request.outside
    }

    #[inline]
    fn submit(&mut self, cx: &mut Context, request: Box<Request>) {
        if self.claims_turns(&request) {
            start(cx, &mut self.reading, request);
        } else {
            self.submit_in_turn(cx, request);
        }
    }

    /// A transaction's volume is known only once the log has its intents. If it waited then, it would
    /// fill the table of transactions and hold old versions, so it runs ahead where it can.
    fn submit_commit(&mut self, cx: &mut Context, request: Box<Request>) {
        let may_run_ahead = |volume| self.throttle.may_run_ahead(volume, cx.now);
        if self.claims_turns(&request) && request.volume().is_none_or(may_run_ahead) {
            start(cx, &mut self.reading, request);
        } else {
            self.submit_in_turn(cx, request);
        }
    }

    #[inline]
    fn submit_in_turn(&mut self, cx: &mut Context, request: Box<Request>) {
        if let Some(request) = self.throttle.pass(request, cx.now) {
            start(cx, &mut self.reading, request);
        }
    }

    /// Starts the requests that have waited long enough for their volumes' limits.
    #[inline]
    pub fn release(&mut self, cx: &mut Context) {
        if self.throttle.is_holding() {
            self.throttle.release(cx.now, |request| start(cx, &mut self.reading, request));
        }
    }

    #[inline]
    pub fn receive(&mut self, cx: &mut Context, message: ToPort) {
        match message {
            ToPort::Throttle(request) => self.submit_commit(cx, request),
            ToPort::Done(request) => self.complete(cx, request),
            ToPort::Block { slot, lba, page } => {
                let request = &mut self.reading[slot as usize];
                match page {
                    Ok(page) => {
                        request.blocks[(lba.0 - request.read.start / BLOCK_BYTES) as usize] =
                            Some(page);
                    }
                    Err(error) => request.result = request.result.and(Err(error)),
                }
                self.arrived(cx, slot);
            }
            ToPort::Range { slot, stamps: [low, high] } => {
                self.reading[slot as usize].bounds = Some(Bounds { low, high });
                self.arrived(cx, slot);
            }
        }
    }

    #[inline]
    fn arrived(&mut self, cx: &Context, slot: u32) {
        let request = &mut self.reading[slot as usize];
        request.missing -= 1;
        if request.missing == 0 {
            let request = self.reading.remove(slot as usize);
            self.complete(cx, request);
        }
    }

    fn complete(&mut self, cx: &Context, mut request: Box<Request>) {
        let (counters, began, bytes) = (cx.counters(), request.began, request.bytes());
        let finished = |access| move |volume| Finished { volume, access, bytes, began };
        if request.result.is_err() {
            request.blocks.clear();
        } else if !request.read.is_empty() {
            counters.reads.add(1);
            counters.bytes_read.add(bytes);
            self.recorder.finished.extend(request.read_from.map(finished(Access::Read)));
        } else if request.bytes_written > 0 {
            counters.writes.add(1);
            counters.bytes_written.add(bytes);
            self.recorder.finished.extend(request.written.map(finished(Access::Write)));
        }
        if request.outside { &mut self.completed_outside } else { &mut self.completed }
            .push_back(request);
    }
}

/// One core's way into the store. Nothing here blocks.
///
/// The front end must hold no more than [`Settings::port_pages`](crate::Settings::port_pages)
/// pages at once, counting those in requests that it has not yet recycled.
pub struct Port<'a> {
    pub(crate) cx: &'a mut Context,
    pub(crate) requests: &'a mut Requests,
}

impl Port<'_> {
    /// The store.
    #[inline]
    pub fn store(&self) -> &Arc<Store> {
        &self.cx.store
    }

    /// This port's core.
    pub fn core(&self) -> CoreId {
        self.cx.core
    }

    /// The time of the latest poll.
    #[inline]
    pub fn now(&self) -> Tick {
        self.cx.now
    }

    /// Counts the openings of the store that have served hosts. It was durable before any core ran.
    pub fn opening(&self) -> u64 {
        self.cx.store.servings
    }

    /// Counts a command that the front end failed, and returns the store's total.
    pub fn count_error(&self) -> u64 {
        self.cx.counters().errors_logged.add(1);
        self.cx.store.lifetime().errors_logged
    }

    /// A page to fill, with unspecified contents.
    #[inline]
    pub fn page(&mut self) -> Page {
        self.cx.pages.take()
    }

    /// A blank request.
    #[inline]
    pub fn request(&mut self, token: u64) -> Box<Request> {
        self.request_since(token, self.cx.now)
    }

    /// A blank request for a command whose latency counts from `began`.
    #[inline]
    pub fn request_since(&mut self, token: u64, began: Tick) -> Box<Request> {
        let spare = self.requests.spare.pop();
        let mut request = spare.unwrap_or_else(|| Box::new(Request::new(self.cx.core)));
        (request.token, request.began) = (token, began);
        request
    }

    /// Takes a request back for reuse, and drops its pages.
    #[inline]
    pub fn recycle(&mut self, mut request: Box<Request>) {
        request.reset();
        self.requests.spare.push(request);
    }

    /// Adds a write of `data` at `offset` to `request`, by copying.
    pub fn copy_in(
        &mut self,
        request: &mut Request,
        volume: VolumeId,
        offset: u64,
        mut data: &[u8],
    ) {
        let bytes = offset..offset + data.len() as u64;
        let pages = parts(bytes.clone()).map(|(_, part)| {
            let mut page = self.cx.pages.take();
            let chunk = data.split_off(..part.len()).expect("the parts add up to the data");
            page.bytes_mut()[part].copy_from_slice(chunk);
            page
        });
        request.write(volume, bytes, pages);
    }

    /// Adds the zeroing of `bytes` to `request`. Whole blocks give their space back; each end that
    /// falls inside a block costs two pages of the budget.
    pub fn zero(&mut self, request: &mut Request, volume: VolumeId, bytes: Range<u64>) {
        let (start, end) = (Lba(bytes.start.div_ceil(BLOCK_BYTES)), Lba(bytes.end / BLOCK_BYTES));
        let mut ends = [bytes.clone(), 0..0];
        if start < end {
            request.edits.push(Edit::Clear(Extent { volume, start, end }));
            ends = [bytes.start..start.0 * BLOCK_BYTES, end.0 * BLOCK_BYTES..bytes.end];
        }
        for (lba, part) in ends.into_iter().flat_map(parts) {
            let page = self.cx.pages.take_zeroed();
            request.edits.push(Edit::Patch { key: Key { volume, lba }, page, part, earlier: None });
        }
    }

    /// Starts a read. It sees all of a commit or none of it.
    ///
    /// # Panics
    /// If it is longer than [`TRANSFER_BYTES_MAX`].
    #[inline]
    pub fn read(&mut self, mut request: Box<Request>, volume: VolumeId, bytes: Range<u64>) {
        assert!(bytes.end - bytes.start <= TRANSFER_BYTES_MAX as u64);
        if bytes.end > Lba::END.0 * BLOCK_BYTES {
            request.result = Err(IoError::OutOfRange);
        }
        if bytes.is_empty() || request.result.is_err() {
            return self.requests.complete(self.cx, request);
        }
        (request.read_from, request.read) = (Some(volume), bytes);
        self.requests.submit(self.cx, request);
    }

    /// Like [`Self::read`], as of the beginning of a transaction.
    pub fn read_within(
        &mut self,
        mut request: Box<Request>,
        handle: TxHandle,
        volume: VolumeId,
        bytes: Range<u64>,
    ) {
        match self.cx.store.serial_of(handle) {
            Ok(serial) => request.within = Some(serial),
            Err(error) => request.result = Err(error),
        }
        self.read(request, volume, bytes);
    }

    /// Like [`Self::read`], of the cheapest version within `bounds`, which it leaves in the RAM cache.
    /// [`Request::with_range`] has the answer.
    pub fn read_cheapest(
        &mut self,
        mut request: Box<Request>,
        volume: VolumeId,
        bytes: Range<u64>,
        bounds: Bounds,
    ) {
        (request.bounds, request.keep) = (Some(bounds), true);
        if !(1..=Query::READ_BYTES_MAX as u64).contains(&(bytes.end - bytes.start)) {
            request.result = Err(IoError::TooLarge);
        }
        self.read(request, volume, bytes);
    }

    /// Starts a query. It takes nothing of the port's budget.
    pub fn ask(&mut self, mut request: Box<Request>, query: Query) {
        request.query = Some(query);
        self.requests.submit(self.cx, request);
    }

    /// Starts a change to a volume's reservations, for the request's caller. When it completes, it is
    /// durable, and no write that it bars can take effect any more.
    pub fn reserve(&mut self, mut request: Box<Request>, volume: VolumeId, action: Reserve) {
        let caller = request.caller.clone().unwrap_or_default();
        request.change = Some(Box::new(Change::Reserve { volume, caller, action }));
        self.requests.submit(self.cx, request);
    }

    /// Starts a call on a transaction. It takes nothing of the port's budget.
    pub fn call(&mut self, mut request: Box<Request>, call: TxCall) {
        request.call = Some(call);
        self.requests.submit(self.cx, request);
    }

    /// Starts a commit: all of the request's edits, in order, or none. It completes once it would
    /// survive the death of this process, and every later read sees it.
    ///
    /// # Panics
    /// If it writes more than 512 blocks.
    #[inline]
    pub fn commit(&mut self, request: Box<Request>) {
        assert!(request.data_blocks() <= COMMIT_BLOCKS_MAX);
        self.requests.submit(self.cx, request);
    }

    /// The next request that has completed.
    #[inline]
    pub fn completion(&mut self) -> Option<Box<Request>> {
        self.requests.completed.pop_front()
    }
}

/// Volumes' limits. A request that is over one waits in the port, with its pages. A front end whose
/// volumes share its pages must not let that happen: it claims turns, and takes pages afterwards.
impl Port<'_> {
    /// From now on requests start at once, and the front end claims a turn for each. It must do this
    /// on every core.
    pub fn take_over_limits(&mut self) {
        self.requests.front_end_claims_turns = true;
    }

    /// Whether any volume has a limit.
    #[inline]
    pub fn has_limits(&self) -> bool {
        self.requests.throttle.has_limits()
    }

    /// Whether this one has.
    #[inline]
    pub fn is_limited(&self, volume: VolumeId) -> bool {
        self.requests.throttle.limits(volume)
    }

    /// Returns whether a command may go now. If not, [`Self::next_turn`] gives `token` when it may.
    pub fn claim_turn(&mut self, token: u64, charge: Charge) -> bool {
        self.requests.throttle.claim(Claimant::FrontEnd(token), charge, self.cx.now)
    }

    /// The next token whose turn has come.
    #[inline]
    pub fn next_turn(&mut self) -> Option<u64> {
        self.requests.throttle.front_end_turns.pop_front()
    }

    /// Withdraws the claims of the tokens that `is_gone` picks.
    pub fn cancel_turns(&mut self, is_gone: impl Fn(u64) -> bool) {
        self.requests.throttle.cancel(is_gone);
    }

    /// Whether a command on `volume` may run first, and claim its turn before it is answered. That ends
    /// for a while when too many have been left unpaid, or hanging up would defeat the limit.
    pub fn may_run_ahead(&self, volume: VolumeId) -> bool {
        self.requests.throttle.may_run_ahead(volume, self.cx.now)
    }

    /// Notes a command that has run ahead, and whose host has gone before its turn.
    pub fn leave_unpaid(&mut self, charge: Charge) {
        self.requests.throttle.leave_unpaid(charge, self.cx.now);
    }

    /// What a completed request owes if it is a transaction's commit, which runs ahead.
    #[inline]
    pub fn owed_by_commit(&self, request: &Request) -> Option<Charge> {
        let volume = request.call.and(request.version).and(request.written)?;
        self.is_limited(volume).then(|| Charge { volume, bytes: request.bytes() })
    }
}
