//! Makes a point in the journal durable, so that replay can start there.
//!
//! Dispatch pauses until the shards have answered, which makes the journal exact as of one record.
//! Then, while writes go on: finish the journal, flush, write the root, flush.

use std::time::Duration;

use skink_drivers::{Io, Operation};

use super::Parts;
use super::flusher::Ticket;
use super::registrar::Registrar;
use crate::chain::Owner;
use crate::context::Context;
use crate::format::geometry::Geometry;
use crate::format::journal::Manifest;
use crate::format::root::Root;
use crate::numbers::{BLOCK_BYTES, Sequence, Tick};
use crate::settings::Safeguard;

/// A store left alone this long makes a checkpoint; so does a busy one, this often.
const AFTER_IDLE: Duration = Duration::from_secs(1);
const AT_LEAST_EVERY: Duration = Duration::from_secs(60);

enum Phase {
    Idle,
    Pausing,
    WritingJournal,
    /// The log's flush, and that of the rest.
    FlushingJournal(Ticket, Ticket),
    WritingRoot(usize),
    FlushingRoot(Ticket),
}

/// A checkpoint that will include everything applied when it was asked for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Promise(u64);

impl Promise {
    pub const NONE: Self = Self(0);
    pub const FIRST: Self = Self(1);
}

pub(super) struct Checkpointer {
    phase: Phase,
    wanted: bool,
    /// Whether the next checkpoint is the store's last word.
    pub closing: bool,
    cuts: u64,
    finished: u64,
    durable: Root,
    /// The root being made, or else the last one.
    root: Root,
    /// The blocks applied at the latest cut, and at the durable one.
    cut_blocks: u64,
    durable_blocks: u64,
    cut_at: Tick,
    cut_compacted: Sequence,
    interval_blocks: u64,
    interval_pages: u64,
    /// What the last whole manifest took.
    whole_pages: u64,
    json: Vec<u8>,
}

impl Checkpointer {
    /// `root` is the durable root, with this opening's epoch in `opened`.
    pub fn new(cx: &Context, root: Root) -> Self {
        let mut checkpointer = Self {
            phase: Phase::Idle,
            wanted: true,
            closing: false,
            cuts: 0,
            finished: 0,
            durable: root,
            root,
            cut_blocks: 0,
            durable_blocks: 0,
            cut_at: cx.now,
            cut_compacted: Sequence(0),
            interval_blocks: 0,
            interval_pages: 0,
            whole_pages: 0,
            json: Vec::new(),
        };
        checkpointer.resize(cx, cx.geometry());
        checkpointer
    }

    /// Sets its intervals for a store of this size.
    pub fn resize(&mut self, cx: &Context, geometry: &Geometry) {
        let most = cx.store.settings.checkpoint_bytes / BLOCK_BYTES;
        self.interval_blocks = most.min(geometry.places() / 4);
        self.interval_pages = (geometry.sweep_pages_max() / 4).max(8);
    }

    pub fn request(&mut self) -> Promise {
        self.wanted = true;
        self.upcoming()
    }

    /// The next checkpoint, whenever it comes.
    pub fn upcoming(&self) -> Promise {
        Promise(self.cuts + 1)
    }

    pub fn kept(&self) -> Promise {
        Promise(self.finished)
    }

    pub fn has_kept(&self, promise: Promise) -> bool {
        self.finished >= promise.0
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.phase, Phase::Idle)
    }

    /// Whether one is wanted, and has yet to begin.
    pub fn is_waiting(&self) -> bool {
        self.wanted && self.is_idle()
    }

    pub fn durable_generation(&self) -> u64 {
        self.durable.generation
    }

    pub fn pauses_dispatch(&self) -> bool {
        matches!(self.phase, Phase::Pausing)
    }

    /// The last record that the durable checkpoint includes.
    pub fn covered(&self) -> Sequence {
        Sequence(self.durable.replay_sequence.0 - 1)
    }

    pub fn replay_blocks(&self, parts: &Parts) -> u64 {
        parts.appender.appended_blocks - self.durable_blocks
    }

    /// Nothing may be appended before this opening's first root, since only that makes its records
    /// count; nor while replay would be far longer than promised.
    pub fn holds_back_writers(&self, parts: &Parts) -> bool {
        !self.has_kept(Promise::FIRST)
            || parts.sweeper.owes(self.sweep_tolerance())
            || parts.journal.is_congested()
            || (self.wanted || !self.is_idle())
                && self.replay_blocks(parts) > 3 * self.interval_blocks
    }

    /// The slices by which the sweep may lag. A restart forgets them, so the first cut allows none.
    fn sweep_tolerance(&self) -> i64 {
        if self.cuts == 0 { 0 } else { 16 }
    }

    pub fn root_written(&mut self) {
        if let Phase::WritingRoot(writes) = &mut self.phase {
            *writes -= 1;
        }
    }

    fn is_due(&self, cx: &Context, parts: &Parts, last_write: Tick) -> bool {
        let blocks = parts.appender.applied_blocks - self.cut_blocks;
        let stale =
            cx.now.since(last_write) > AFTER_IDLE || cx.now.since(self.cut_at) > AT_LEAST_EVERY;
        let grown = parts.journal.end().0 - self.root.journal_end.0 >= self.interval_pages;
        let changed = blocks > 0 || parts.compactor.applied > self.cut_compacted;
        blocks >= self.interval_blocks || changed && (stale || grown)
    }

    /// Returns whether it got anywhere.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        parts: &mut Parts,
        registrar: &Registrar,
        last_write: Tick,
    ) -> bool {
        let omits = |safeguard| cx.store.settings.omits(safeguard);
        self.phase = match self.phase {
            Phase::Idle => {
                self.wanted |= self.is_due(cx, parts, last_write) || parts.sweeper.is_hurrying();
                // The journal is exact only when they are done, and a pause would stop every volume.
                let is_discarding = !parts.commits.discards.is_empty();
                if !self.wanted || is_discarding || parts.sweeper.owes(self.sweep_tolerance()) {
                    return false;
                }
                Phase::Pausing
            }
            Phase::Pausing if parts.appender.applied == parts.appender.dispatched => {
                self.cut(cx, parts, registrar);
                Phase::WritingJournal
            }
            Phase::WritingJournal => {
                let Some(checksum) = parts.journal.written_to_cut() else { return false };
                self.root.journal_checksum = checksum;
                self.root.journal_pair = parts.journal.pair_at(self.root.journal_start);
                Phase::FlushingJournal(parts.flusher.request(), parts.rest_flusher.request())
            }
            Phase::FlushingJournal(log, rest)
                if parts.flusher.has_served(log) && parts.rest_flusher.has_served(rest)
                    || omits(Safeguard::FlushBeforeRoot) =>
            {
                Phase::WritingRoot(self.write_root(cx))
            }
            Phase::WritingRoot(0) if omits(Safeguard::FlushAfterRoot) => self.finish(parts),
            Phase::WritingRoot(0) => Phase::FlushingRoot(parts.rest_flusher.request()),
            Phase::FlushingRoot(ticket) if parts.rest_flusher.has_served(ticket) => {
                self.finish(parts)
            }
            _ => return false,
        };
        true
    }

    fn cut(&mut self, cx: &mut Context, parts: &mut Parts, registrar: &Registrar) {
        let Parts { appender, journal, sweeper, commits, compactor, transactions, space, .. } =
            parts;
        let (mut journal_start, end_of_changes) = (journal.start(), journal.end_changes());
        // A sweep begins with a whole manifest, so a short one waits until that is worth its pages.
        let is_worth_it = end_of_changes.0 - sweeper.start.0 >= 2 * self.whole_pages;
        let restarts = sweeper.next().is_none() && (is_worth_it || sweeper.is_hurrying());
        if restarts {
            journal_start = sweeper.start;
            sweeper.restart(end_of_changes);
        }
        cx.counters().checkpoints.add(1);
        // Recovery may have dropped timelines, which no amendment can say.
        let (catalog, is_whole) = (registrar.newest(), restarts || self.cuts == 0);
        let room = cx.geometry().catalog_bytes_max().saturating_sub(catalog.encoded_bytes());
        commits.timelines.cut(room);
        let whole = is_whole.then(|| catalog.whole());
        let manifest = Manifest {
            timelines: commits.timelines.store(is_whole),
            catalog: whole.as_ref().or(registrar.unstored()),
            last_version: commits.last_version,
            sweep_start: sweeper.start,
            sweep_next: sweeper.next(),
            lifetime: cx.store.lifetime(),
            outcomes: transactions.outcomes.clone(),
            defects: space.defects(),
        };
        self.json.clear();
        serde_json::to_writer(&mut self.json, &manifest).expect("a manifest is plain data");
        journal.add_manifest(&self.json, is_whole);
        journal.cut = Some(journal.end());
        let pages = journal.end().0 - end_of_changes.0;
        self.whole_pages = if is_whole { pages } else { self.whole_pages };
        sweeper.charge(((pages + 1) * BLOCK_BYTES) as usize);
        self.root = Root {
            generation: self.root.generation + 1,
            epoch: self.root.opened,
            replay_sequence: appender.applied + 1,
            replay: appender.applied_cursor,
            closed: self.closing,
            journal_start,
            journal_end: journal.end(),
            previous_end: self.durable.journal_end,
            ..self.root
        };
        (self.wanted, self.cut_blocks, self.cut_at) = (false, appender.applied_blocks, cx.now);
        (self.cuts, self.cut_compacted) = (self.cuts + 1, compactor.applied);
    }

    /// Returns how many writes it started.
    fn write_root(&self, cx: &mut Context) -> usize {
        let mut page = cx.pages.take();
        self.root.encode(cx.key(), page.bytes_mut());
        let (geometry, generation) = (&cx.members.geometry, self.root.generation);
        for link in geometry.root_holders() {
            for block in Root::copies(generation, geometry.device_blocks(link)) {
                let mut pages = cx.chain.list();
                pages.push(page.clone());
                cx.chain.submit_across(
                    Owner::Root,
                    link.id(),
                    Io::new(Operation::Write, block, pages, generation),
                );
            }
        }
        2 * geometry.root_holders().len()
    }

    fn finish(&mut self, parts: &mut Parts) -> Phase {
        (self.durable, self.durable_blocks, self.finished) =
            (self.root, self.cut_blocks, self.cuts);
        parts.journal.cut = None;
        parts.commits.timelines.stored();
        parts.journal.trim(&mut parts.space, self.root.journal_start);
        Phase::Idle
    }
}
