//! Restates the whole index in the journal, a slice at a time, so that older pages can go.
//!
//! Every other byte in the journal is paid for with three of sweep. The journal therefore never
//! holds more than two sweeps and a third as much again, however the store is used.

use super::journal::Journal;
use crate::context::Context;
use crate::format::journal::{Delta, SPARSE_ENTRY_BYTES};
use crate::mail::{Order, Sweep};
use crate::numbers::{CoreId, JournalPosition, Key};

const PRICE: i64 = 3;

pub(crate) struct Sweeper {
    /// Where in the journal this sweep began.
    pub start: JournalPosition,
    /// Each shard's first key not yet restated; `None` once it has finished.
    next: Vec<Option<Key>>,
    /// Here unless a shard is filling it.
    buffer: Option<Box<Sweep>>,
    debt_bytes: i64,
    slice_bytes: i64,
    hurry_past: Option<JournalPosition>,
}

impl Sweeper {
    pub fn new(cx: &Context, start: JournalPosition, next: Option<Key>) -> Self {
        let settings = &cx.store.settings;
        let slice_bytes = settings.slice_entries as i64 * SPARSE_ENTRY_BYTES as i64;
        Self {
            start,
            next: vec![next; settings.cores],
            buffer: Some(Box::default()),
            // Shards that were ahead repeat a slice, and the last manifest was never paid for.
            debt_bytes: (PRICE + 1) * slice_bytes * settings.cores as i64,
            slice_bytes,
            hurry_past: None,
        }
    }

    #[inline]
    pub fn charge(&mut self, bytes: usize) {
        self.debt_bytes = self.debt_bytes.saturating_add(PRICE * bytes as i64);
    }

    /// Sweeps as fast as it can, until the journal no longer needs the pages before `position`.
    pub fn hurry_past(&mut self, position: JournalPosition) {
        self.hurry_past = Some(position);
    }

    pub fn is_hurrying(&self) -> bool {
        self.hurry_past.is_some()
    }

    /// The first key that some shard has not restated; `None` if the sweep is complete.
    pub fn next(&self) -> Option<Key> {
        self.next.iter().flatten().min().copied()
    }

    /// Whether the sweep is more than `slices` behind.
    pub fn owes(&self, slices: i64) -> bool {
        (self.is_hurrying() || self.debt_bytes > slices * self.slice_bytes)
            && self.next.iter().any(Option::is_some)
    }

    pub fn restart(&mut self, start: JournalPosition) {
        self.hurry_past.take_if(|position| *position <= self.start);
        (self.start, self.debt_bytes) = (start, 0);
        self.next.fill(Some(Key::default()));
    }

    /// Returns whether it asked for a slice.
    pub fn poll(&mut self, cx: &mut Context, journal: &Journal) -> bool {
        if !self.owes(0) || journal.is_congested() {
            return false;
        }
        let Some(mut sweep) = self.buffer.take() else { return false };
        // The shard furthest behind, since only their common progress survives a restart.
        sweep.next = self.next();
        sweep.shard = CoreId(self.next.iter().position(|&next| next == sweep.next).expect("found"));
        cx.mail.order(sweep.shard, Order::Sweep(sweep));
        true
    }

    pub fn receive(&mut self, journal: &mut Journal, mut sweep: Box<Sweep>) {
        for held in sweep.entries.drain(..) {
            self.debt_bytes -= journal.add(Delta::Set(held)) as i64;
        }
        self.next[sweep.shard.0] = sweep.next;
        self.buffer = Some(sweep);
    }
}
