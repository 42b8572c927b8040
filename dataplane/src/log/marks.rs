//! Writes the flushed mark, so that recovery can tell a log that ends from one whose end is lost.
//!
//! Nothing waits for it. It goes to the metadata device, or else to the tail's link.

use std::time::Duration;

use skink_drivers::{Io, Operation};

use super::appender::Appender;
use crate::chain::Owner;
use crate::context::Context;
use crate::format::mark::Mark;
use crate::numbers::{SegmentId, Tick};

/// How far it may lag while the log is busy. Writing it costs a disk two seeks.
const LAG_MAX: Duration = Duration::from_millis(100);
const DISK_LAG_MAX: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Marks {
    /// What the slot to be written next has, and the other. Once the log rests, both have the same.
    older: Mark,
    last: Mark,
    /// The time of the last, and where the tail was.
    at: Tick,
    segment: SegmentId,
    count: usize,
    in_flight: bool,
}

impl Marks {
    pub fn is_behind(&self, appender: &Appender) -> bool {
        self.older.flushed < appender.flushed.min(appender.last_with_entries)
    }

    pub fn complete(&mut self) {
        self.in_flight = false;
    }

    /// `generation` is the durable root's. Returns whether it started a write.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        appender: &Appender,
        generation: u64,
        is_quiet: bool,
    ) -> bool {
        let has_new_root = generation > self.older.generation;
        if self.in_flight || !has_new_root && !self.is_behind(appender) {
            return false;
        }
        let (geometry, segment) = (&cx.members.geometry, appender.tail().segment);
        let link =
            geometry.meta.as_ref().or_else(|| geometry.link_of(segment)).expect("it is open");
        let is_due = match cx.members.seeks(link) {
            true => cx.now.since(self.at) >= DISK_LAG_MAX,
            false => cx.now.since(self.at) >= LAG_MAX || is_quiet || has_new_root,
        };
        if !is_due && segment == self.segment {
            return false;
        }
        let last = Mark { generation, epoch: cx.store.epoch, flushed: appender.flushed };
        *self = Self {
            older: self.last,
            last,
            at: cx.now,
            segment,
            count: self.count + 1,
            in_flight: true,
        };
        let (mut page, mut pages) = (cx.pages.take(), cx.chain.list());
        last.encode(&cx.members.key, page.bytes_mut());
        pages.push(page);
        let block = Mark::slots(geometry.device_blocks(link))[self.count % 2];
        cx.chain.submit_across(Owner::Mark, link.id(), Io::new(Operation::Write, block, pages, 0));
        true
    }
}
