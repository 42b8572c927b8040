//! Collects changes to the index into pages, and writes each page to both copies of the journal.

use std::collections::VecDeque;

use skink_drivers::Operation;

use super::space::{Space, Use};
use crate::chain::{Owner, Sides};
use crate::context::Context;
use crate::format::checksum::Checksum;
use crate::format::journal::{Delta, PageHeader, PageKind, Pair, Payload};
use crate::numbers::{Epoch, JournalPosition};

/// Pages go out in runs of this many, so that they seldom interrupt the tail.
pub(crate) const BATCH_PAGES: usize = 64;

pub(crate) struct Journal {
    epoch: Epoch,
    segment_blocks: u64,
    /// The segments from the one that holds `start` to the one that holds `submitted`.
    pairs: VecDeque<Pair>,
    start: JournalPosition,
    submitted: JournalPosition,
    last_checksum: Checksum,
    writes_in_flight: usize,
    /// Whether one copy of the pages in flight has met a dead sector.
    has_lost_copy: bool,
    queued: VecDeque<Payload>,
    open: Payload,
    /// While a checkpoint is being made, the end of its pages: hurry to there, and stop.
    pub cut: Option<JournalPosition>,
}

impl Journal {
    pub fn new(
        epoch: Epoch,
        segment_blocks: u32,
        pairs: VecDeque<Pair>,
        stored: std::ops::Range<JournalPosition>,
        last_checksum: Checksum,
    ) -> Self {
        Self {
            epoch,
            segment_blocks: segment_blocks.into(),
            pairs,
            start: stored.start,
            submitted: stored.end,
            last_checksum,
            writes_in_flight: 0,
            has_lost_copy: false,
            queued: VecDeque::new(),
            open: Payload::new(PageKind::Runs),
            cut: None,
        }
    }

    /// Returns the bytes that it took.
    #[inline]
    pub fn add(&mut self, delta: Delta) -> usize {
        if !self.open.has_room() {
            self.close_page();
        }
        let before = self.open.len();
        match delta {
            Delta::Set(held) => self.open.set(held),
            Delta::Clear(extent) => self.open.clear(extent),
            Delta::Forget(key, until) => self.open.forget(key, until),
        }
        self.open.len() - before
    }

    fn close_page(&mut self) {
        if self.open.len() > 0 {
            self.queued.push_back(std::mem::replace(&mut self.open, Payload::new(PageKind::Runs)));
        }
    }

    /// Ends the changes so far, and returns the position of whatever comes next.
    pub fn end_changes(&mut self) -> JournalPosition {
        self.close_page();
        self.end()
    }

    pub fn add_manifest(&mut self, json: &[u8], is_whole: bool) {
        self.close_page();
        self.queued.extend(Payload::of_manifest(json, is_whole));
    }

    pub fn end(&self) -> JournalPosition {
        self.submitted + self.queued.len() as u64
    }

    pub fn start(&self) -> JournalPosition {
        self.start
    }

    /// The segments that it occupies, oldest first.
    pub fn pairs(&self) -> impl DoubleEndedIterator<Item = &Pair> {
        self.pairs.iter()
    }

    /// Adds a batch of empty pages, to get out of its segments. Returns whether it did.
    pub fn pad(&mut self) -> bool {
        let missing = BATCH_PAGES.saturating_sub(self.queued.len());
        self.queued.extend(std::iter::repeat_n(Payload::new(PageKind::Runs), missing));
        missing > 0
    }

    pub fn is_congested(&self) -> bool {
        self.queued.len() > 16 * BATCH_PAGES
    }

    pub fn is_busy(&self) -> bool {
        self.queued.len() > 4 * BATCH_PAGES
    }

    /// Goes on without one copy of the pages in flight, unless that is the last.
    pub fn lose_copy(&mut self) -> bool {
        !std::mem::replace(&mut self.has_lost_copy, true)
    }

    pub fn pair_at(&self, position: JournalPosition) -> Pair {
        self.pairs[(position.0 / self.segment_blocks - self.start.0 / self.segment_blocks) as usize]
    }

    /// The checksum of the last page before the cut, once all of them have been written.
    pub fn written_to_cut(&self) -> Option<Checksum> {
        (self.cut == Some(self.submitted) && self.writes_in_flight == 0)
            .then_some(self.last_checksum)
    }

    /// A durable root now starts at `start`.
    pub fn trim(&mut self, space: &mut Space, start: JournalPosition) {
        let passed = start.0 / self.segment_blocks - self.start.0 / self.segment_blocks;
        self.pairs.drain(..passed as usize).flatten().for_each(|id| space.set_use(id, Use::Free));
        self.start = start;
    }

    pub fn complete(&mut self) {
        self.writes_in_flight -= 1;
    }

    /// Returns whether it started a write.
    pub fn poll(&mut self, cx: &mut Context, space: &mut Space) -> bool {
        let due = match self.cut {
            Some(cut) => cut.0 - self.submitted.0,
            None if self.queued.len() >= BATCH_PAGES => u64::MAX,
            None => 0,
        };
        if due == 0 || self.writes_in_flight > 0 {
            return false;
        }
        let (pair, offset) = (self.pair_at(self.submitted), self.submitted.0 % self.segment_blocks);
        let count = due.min(BATCH_PAGES as u64).min(self.segment_blocks - offset);
        if offset + count == self.segment_blocks {
            let Some(next) = space.open_journal_pair() else {
                cx.store.fail("no segment is free for the index journal".to_owned());
                return true;
            };
            self.pairs.push_back(next);
        }
        let mut pages = cx.chain.list();
        for _ in 0..count {
            let next = self.pair_at(self.submitted + 1);
            let header = PageHeader {
                epoch: self.epoch,
                position: self.submitted,
                previous: self.last_checksum,
                next,
            };
            let (payload, mut page) = (self.queued.pop_front().expect("counted"), cx.pages.take());
            self.last_checksum = payload.encode(header, cx.key(), page.bytes_mut());
            self.submitted = self.submitted + 1;
            pages.push(page);
        }
        self.has_lost_copy = false;
        let mut copy = cx.chain.list();
        copy.extend(pages.iter().cloned());
        for (segment, pages) in pair.into_iter().zip([pages, copy]) {
            let place = cx.members.geometry.place(segment, offset as u32);
            cx.chain.submit((Owner::Journal, 0), (Operation::Write, Sides::All), place, pages);
            self.writes_in_flight += 1;
        }
        true
    }
}
