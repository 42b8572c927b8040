//! Puts reads, and calls on transactions, in the log's order.

use super::checkpointer::Promise;
use super::{Log, Parts};
use crate::context::Context;
use crate::error::IoError;
use crate::mail::{Order, Read, Reader};
use crate::numbers::{Extent, Sequence, Serial, Version, VolumeId};
use crate::request::Request;
use crate::tx::outcomes::SERIALS_PER_CHECKPOINT;
use crate::tx::table::{self, Position};
use crate::tx::{TxCall, TxStatus};

/// Sends each shard its part, all at one point in their orders.
pub(super) fn split_read(cx: &mut Context, read: Read) {
    let (stripes, mut start) = (cx.store.stripes(), read.extent.start);
    while start < read.extent.end {
        let extent = Extent { start, end: stripes.end(start).min(read.extent.end), ..read.extent };
        cx.mail.order(stripes.owner(start), Order::Read(Read { extent, ..read }));
        start = extent.end;
    }
}

impl Parts {
    /// Where a transaction would begin. It need not wait for the commits on their way to the device
    /// if its own commit will be checked against them.
    fn position(&self, last_volume: VolumeId) -> Position {
        let (sequence, newest) = (self.appender.dispatched, self.transactions.newest());
        let version = self.commits.version_through(sequence);
        match newest {
            Some(newest)
                if newest <= version && self.commits.conflicts.knows_all_after(version) =>
            {
                Position { version, sequence, last_volume }
            }
            _ => Position {
                version: self.commits.last_version,
                sequence: self.appender.last(),
                last_volume,
            },
        }
    }
}

impl Log {
    pub fn transactions(&self, cx: &Context) -> Vec<TxStatus> {
        self.parts.transactions.list(cx)
    }

    pub(super) fn read_within(
        &mut self,
        cx: &mut Context,
        serial: Serial,
        extent: Extent,
        reader: Reader,
    ) {
        let (pin, timeline) = (
            self.keeper.pins.get(&(extent.volume, serial)),
            self.parts.commits.timelines.get(extent.volume),
        );
        let replica =
            self.registrar.newest().volume(extent.volume).and_then(|it| it.replica.as_ref());
        let newest = replica
            .filter(|_| pin.is_none())
            .map_or(extent.volume, |it| it.changed.max(extent.volume));
        let is_kept =
            |&at: &Version| timeline.and_then(|it| it.oldest).is_some_and(|oldest| oldest.0 <= at);
        let pinned = |own| pin.map_or(Ok(own), |&at| Some(at).filter(is_kept).ok_or(IoError::Gone));
        match self.parts.transactions.version_of(serial, newest).and_then(pinned) {
            Ok(at) => split_read(cx, Read { extent, reader, at }),
            Err(error) => {
                crate::shard::refuse(cx, Read { extent, reader, at: Version::NEWEST }, error)
            }
        }
    }

    pub(super) fn call(&mut self, cx: &mut Context, request: Box<Request>) {
        let Some(TxCall::Begin(isolation)) = request.call else {
            return self.parts.transactions.receive(cx, self.registrar.newest(), request);
        };
        // Until then, the next opening would issue the same handles. Those of a store that is only
        // read do not leave the process.
        if !self.checkpointer.has_kept(Promise::FIRST) && self.deferred.is_none() {
            return match cx.store.read_only() {
                Some(_) => table::answer(cx, request, Err(IoError::ReadOnly)),
                None => self.early.push_back(request),
            };
        }
        let now = self.parts.position(self.registrar.current().last_id());
        let parts = &mut self.parts;
        let before = parts.transactions.outcomes.next();
        parts.transactions.begin(cx, isolation, now, request);
        // At once, so that no commit after its beginning goes unnoticed.
        if !parts.commits.conflicts.is_watching() {
            parts.commits.conflicts.watch_since(parts.transactions.oldest());
        }
        if before.0 / SERIALS_PER_CHECKPOINT
            != parts.transactions.outcomes.next().0 / SERIALS_PER_CHECKPOINT
        {
            self.checkpointer.request();
        }
    }

    /// Call it before any commit goes to the shards. Returns whether it got anywhere.
    pub(super) fn poll_transactions(&mut self, cx: &mut Context) -> bool {
        while !self.early.is_empty() && self.has_started(cx) {
            let request = self.early.pop_front().expect("there is one");
            self.call(cx, request);
        }
        let (catalog, mut progress) = (self.registrar.newest(), false);
        let Parts { transactions, commits, appender, .. } = &mut self.parts;
        transactions.latest = commits.last_version;
        while let Some(request) = commits.finished.pop_front() {
            transactions.finish(cx, catalog, request);
            progress = true;
        }
        while let Some(request) = transactions.next_commit(cx) {
            commits.receive(cx, appender, catalog, request);
            progress = true;
        }
        let dispatched = cx.store.read_only().map_or(appender.dispatched, |_| Sequence(u64::MAX));
        if transactions.poll(cx, dispatched) | progress {
            commits.conflicts.watch_since(transactions.oldest());
            return true;
        }
        false
    }
}
