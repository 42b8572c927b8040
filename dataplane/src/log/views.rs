//! Puts reads, and calls on transactions, in the log's order.

use super::{Log, Parts};
use crate::context::Context;
use crate::error::IoError;
use crate::mail::{Order, Read, Reader};
use crate::numbers::{Extent, Sequence, Serial, Version};
use crate::request::Request;
use crate::tx::outcomes::SERIALS_PER_CHECKPOINT;
use crate::tx::table::Position;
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
    fn position(&self) -> Position {
        let (sequence, newest) = (self.appender.dispatched, self.transactions.newest());
        let version = self.commits.version_through(sequence);
        match newest {
            Some(newest)
                if newest <= version && self.commits.conflicts.knows_all_after(version) =>
            {
                Position { version, sequence }
            }
            _ => Position { version: self.commits.last_version, sequence: self.appender.last() },
        }
    }
}

impl Log {
    pub fn transactions(&self, cx: &Context) -> Vec<TxStatus> {
        self.parts.transactions.list(cx)
    }

    pub(super) fn read_within(
        &self,
        cx: &mut Context,
        serial: Serial,
        extent: Extent,
        reader: Reader,
    ) {
        let base =
            self.registrar.newest().volume(extent.volume).and_then(|volume| volume.base_version());
        // A snapshot or clone from after its beginning would show it the future.
        let in_time = |at| if base > Some(at) { Err(IoError::Conflict) } else { Ok(at) };
        match self.parts.transactions.version_of(serial).and_then(in_time) {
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
        let (now, parts) = (self.parts.position(), &mut self.parts);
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
