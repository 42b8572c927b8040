//! The one writer of the chain, which puts every commit in order.
//!
//! This file routes messages and completions to the parts, and decides when a commit may enter.

pub(crate) mod appender;
mod appraiser;
mod checkpointer;
mod cleaner;
mod commits;
mod compactor;
mod flusher;
mod inquiries;
pub(crate) mod journal;
mod keeper;
mod labeller;
mod mender;
mod pacer;
mod placement;
mod reclaimer;
mod registrar;
mod report;
mod scribe;
pub(crate) mod space;
mod sweeper;
pub(crate) mod tasks;
mod victims;
mod views;
mod watches;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use appender::Appender;
use appraiser::Appraiser;
use checkpointer::{Checkpointer, Promise};
use cleaner::Cleaner;
use commits::Commits;
use compactor::Compactor;
use flusher::Flusher;
use inquiries::Inquiries;
use journal::Journal;
use keeper::Keeper;
use labeller::Labeller;
use mender::Mender;
use reclaimer::Reclaimer;
use registrar::Registrar;
use scribe::Scribe;
use skink_drivers::Operation;
use space::Space;
use sweeper::Sweeper;
use tasks::Task;
use watches::Watches;

use crate::catalog::{Catalog, CatalogError, Change};
use crate::chain::{Done, Owner};
use crate::context::Context;
use crate::error::IoError;
use crate::format::journal::{Delta, Manifest};
use crate::format::record::{Cursor, ENTRIES_MAX};
use crate::format::root::Root;
use crate::handle::Reply;
use crate::mail::{Seeker, Stream, ToLog};
use crate::numbers::{BLOCK_BYTES, Held, Sequence, Tick, Version, VolumeId};
use crate::request::Request;
use crate::shard::map::Report;
use crate::tx::table::{self, Table};
use crate::versions::timelines::Timelines;

/// The pages that the log may hold for its own work.
pub(crate) const PAGES_MAX: usize = (appender::RECORDS_MAX + 4) * (ENTRIES_MAX + 1)
    + cleaner::PAGES_MAX
    + compactor::PAGES_MAX
    + mender::PAGES_MAX
    + labeller::PAGES_MAX
    + journal::BATCH_PAGES
    + table::PAGES_MAX
    + 64;
/// Markers take no place, but this many can take a block of the journal.
const MARKERS_PER_BLOCK: u64 = 24;
/// How long after the last write a flush is announced by an empty record, if no other has come.
const ANNOUNCE_AFTER: Duration = Duration::from_millis(2);

/// What recovery hands over.
pub(crate) struct Recovered {
    pub root: Root,
    pub manifest: Manifest<Arc<Catalog>, Timelines>,
    pub last: Sequence,
    pub tail: Cursor,
    pub space: Space,
    pub journal: Journal,
    /// Whether a page of the journal is down to one good copy.
    pub journal_degraded: bool,
    pub catalog_blocks: u64,
}

/// The parts that a checkpoint draws on.
struct Parts {
    appender: Appender,
    commits: Commits,
    compactor: Compactor,
    flusher: Flusher,
    /// For the body, the journal and the roots.
    rest_flusher: Flusher,
    journal: Journal,
    space: Space,
    sweeper: Sweeper,
    transactions: Table,
}

enum Admission {
    Now,
    Later,
    Never,
}

pub(crate) struct Log {
    parts: Parts,
    appraiser: Appraiser,
    checkpointer: Checkpointer,
    cleaner: Cleaner,
    inquiries: Inquiries,
    keeper: Keeper,
    labeller: Labeller,
    mender: Mender,
    reclaimer: Reclaimer,
    registrar: Registrar,
    scribe: Scribe,
    task: Option<Box<Task>>,
    /// Beginnings of transactions that wait for the first checkpoint.
    early: VecDeque<Box<Request>>,
    last_write: Tick,
    closing: Option<Option<Promise>>,
}

impl Log {
    pub fn new(cx: &mut Context, recovered: Recovered) -> Self {
        let Recovered {
            root,
            manifest,
            last,
            tail,
            space,
            journal,
            journal_degraded,
            catalog_blocks,
        } = recovered;
        let mut sweeper = Sweeper::new(cx, manifest.sweep_start, manifest.sweep_next);
        // What replay has put in the journal is paid for like any other change.
        sweeper.charge(((journal.end().0 - root.journal_end.0) * BLOCK_BYTES) as usize);
        if journal_degraded {
            sweeper.hurry_past(root.journal_end);
        }
        cx.store.live_blocks.set(space.live_blocks());
        cx.store.catalog_blocks.set(catalog_blocks);
        let parts = Parts {
            transactions: Table::new(manifest.outcomes, cx.geometry().outcomes_remembered()),
            appender: Appender::new(cx, root.opened, last, tail),
            commits: Commits::new(
                Watches::new(cx.pages.take_zeroed()),
                manifest.timelines,
                manifest.last_version,
            ),
            compactor: Compactor::default(),
            flusher: Flusher::new(Owner::LogFlusher, last),
            rest_flusher: Flusher::new(Owner::RestFlusher, last),
            journal,
            space,
            sweeper,
        };
        let (mut cleaner, mut scribe) = (Cleaner::default(), Scribe::default());
        cleaner.reshape(cx);
        // The crash may have come between a change and its copy.
        if !root.closed {
            scribe.start(&manifest.catalog);
        }
        Self {
            parts,
            appraiser: Appraiser::default(),
            checkpointer: Checkpointer::new(cx, root),
            cleaner,
            inquiries: Inquiries::default(),
            keeper: Keeper::default(),
            labeller: Labeller::default(),
            mender: Mender::default(),
            scribe,
            task: None,
            early: VecDeque::new(),
            reclaimer: Reclaimer::default(),
            registrar: Registrar::new(manifest.catalog),
            last_write: cx.now,
            closing: None,
        }
    }

    pub fn change(&mut self, change: Change, answer: Reply<Result<(), CatalogError>>) {
        self.registrar.receive(change, registrar::Answer::Reply(answer));
    }

    pub fn appraise(&mut self, answer: appraiser::Answer) {
        self.appraiser.waiting.push(answer);
    }

    /// Finishes what has been asked, then makes a last checkpoint.
    pub fn close(&mut self) {
        self.closing.get_or_insert(None);
    }

    /// Whether what recovery found is in a checkpoint, or never will be.
    pub fn has_started(&self, cx: &Context) -> bool {
        self.checkpointer.has_kept(Promise::FIRST) || cx.store.read_only().is_some()
    }

    pub fn is_closed(&self, cx: &Context) -> bool {
        self.closing.is_some_and(|last| {
            cx.store.read_only().is_some()
                || last.is_some_and(|last| self.checkpointer.has_kept(last))
                    && self.labeller.is_current(cx)
        })
    }

    /// How soon it must be polled again, if sooner than usual.
    pub fn deadline(&self) -> Option<Duration> {
        self.parts.appender.owes_announcement().then_some(ANNOUNCE_AFTER)
    }

    #[inline]
    pub fn receive(&mut self, cx: &mut Context, message: ToLog) {
        let parts = &mut self.parts;
        match message {
            ToLog::Commit(request) => {
                parts.commits.receive(cx, &parts.appender, self.registrar.newest(), request)
            }
            ToLog::Read(read) => views::split_read(cx, read),
            ToLog::ReadWithin(serial, extent, reader) => {
                self.read_within(cx, serial, extent, reader)
            }
            ToLog::ReadCheapest(asked) => self.read_cheapest(cx, asked.0, asked.1),
            ToLog::Query(request) => self.query(cx, request),
            ToLog::Surveyed(survey) => self.surveyed(cx, *survey),
            ToLog::Call(request) => self.call(cx, request),
            ToLog::Base(key, page) => {
                parts.commits.watches.fetched(key, page);
                parts.commits.fetched = true;
            }
            ToLog::Report(report) => self.take_report(cx, report),
            ToLog::Crowded(version) => parts.transactions.abort_through(version),
            ToLog::Expired => parts.transactions.expiring -= 1,
            ToLog::Appraised(blocks) => self.appraiser.answered(blocks),
            ToLog::Marked(Stream::Tail, sequence) => {
                parts.appender.answered(cx, &mut parts.space, sequence)
            }
            ToLog::Marked(Stream::Body, sequence) => parts.compactor.answered(sequence),
            ToLog::Fenced => self.reclaimer.answered(),
            ToLog::Swept(sweep) => parts.sweeper.receive(&mut parts.journal, sweep),
            ToLog::FoundToMove(found) => self.cleaner.found(*found),
            ToLog::FoundToMend(held, sighting) => self.mender.found(&parts.space, held, sighting),
            ToLog::Searched(Seeker::Cleaner) => self.cleaner.searched(),
            ToLog::Searched(Seeker::Mender) => self.mender.searched(),
            ToLog::Suspect(key, slot) => self.mender.suspect(&parts.space, key, slot),
            ToLog::Adopted => self.registrar.adopted(),
        }
    }

    #[inline]
    fn take_report(&mut self, cx: &Context, report: Report) {
        match report {
            Report::Set { key, slot, dead, growth } => {
                self.journal(cx, Delta::Set(Held { key, until: Version::NEWEST, slot }));
                dead.into_iter().for_each(|place| self.parts.space.mark_dead(place));
                self.count_used(cx, key.volume, growth.into());
            }
            Report::Removed { key, was_data } => {
                self.count_used(cx, key.volume, -i64::from(was_data))
            }
            Report::Dead(place) => self.parts.space.mark_dead(place),
            // Recovery drops a deleted volume's blocks by itself.
            Report::Delta(Delta::Clear(extent))
                if self.registrar.newest().end_of(extent.volume).is_none() => {}
            Report::Delta(delta) => self.journal(cx, delta),
        }
    }

    #[inline]
    fn journal(&mut self, cx: &Context, delta: Delta) {
        if cx.store.read_only().is_none() {
            let bytes = self.parts.journal.add(delta);
            self.parts.sweeper.charge(bytes);
        }
    }

    #[inline]
    fn count_used(&self, cx: &Context, id: VolumeId, blocks: i64) {
        let volume = || self.registrar.in_force().find_map(|catalog| catalog.volume(id));
        match (blocks, id) {
            (0, _) => {}
            (_, VolumeId::CATALOG) => cx.store.catalog_blocks.add(blocks as u64),
            _ => volume().into_iter().for_each(|volume| volume.used_blocks.add(blocks as u64)),
        }
    }

    pub fn complete(&mut self, cx: &mut Context, done: Done) {
        match (done.owner, done.operation, done.result) {
            (Owner::Cleaner, ..) => self.cleaner.complete(done),
            (Owner::Reclaimer, ..) => self.reclaimer.deallocated(&mut self.parts.space, done.tag),
            (_, Operation::Read, _) => self.mender.complete(cx, done),
            // Whatever waited for it now waits for ever, and so is never acknowledged.
            (.., Err(failure)) => cx.store.fail(failure.describe(&cx.members)),
            (Owner::Labeller, ..) => self.labeller.complete(),
            _ => {
                if let Some(done) = self.labeller.hold(cx, done) {
                    self.stored(cx, done);
                }
            }
        }
    }

    /// A write or a flush has succeeded, on every device that the labels trust.
    fn stored(&mut self, cx: &mut Context, done: Done) {
        let parts = &mut self.parts;
        match done.owner {
            Owner::LogFlusher => return parts.flusher.complete(),
            Owner::RestFlusher => return parts.rest_flusher.complete(),
            Owner::Appender => parts.flusher.wrote(done.link),
            _ => parts.rest_flusher.wrote(done.link),
        }
        match done.owner {
            Owner::Mender => return self.mender.complete(cx, done),
            Owner::Appender => parts.appender.complete(Sequence(done.tag)),
            Owner::Compactor => parts.compactor.complete(Sequence(done.tag)),
            Owner::Journal => parts.journal.complete(),
            _ => self.checkpointer.root_written(),
        }
        cx.counters().device_blocks_written.add(done.pages.len() as u64);
        cx.chain.recycle(done.pages);
    }

    /// Returns whether it got anywhere.
    pub fn poll(&mut self, cx: &mut Context) -> bool {
        cx.counters().seconds_open.set(cx.now.since(Tick::default()).as_secs());
        cx.store.live_blocks.set(self.parts.space.live_blocks());
        let mut progress =
            self.registrar.poll(cx, &mut self.parts, &mut self.scribe, &mut self.checkpointer);
        progress |= self.labeller.poll(cx) | self.appraiser.poll(cx) | self.poll_transactions(cx);
        if cx.store.read_only().is_some() {
            self.parts.commits.refuse_all(cx, &self.parts.appender, self.registrar.newest());
            return progress | self.poll_task(cx) | !self.parts.commits.finished.is_empty();
        }
        while let Some(done) = self.labeller.release(cx) {
            self.stored(cx, done);
        }
        self.keep(cx);
        let parts = &mut self.parts;
        if !self.checkpointer.pauses_dispatch() {
            parts.appender.dispatch(
                cx,
                &mut parts.space,
                &mut parts.transactions,
                &mut parts.commits.timelines,
            );
        }
        parts.commits.acknowledge(cx, parts.appender.applied, &mut parts.flusher);
        parts.appender.flushed = parts.flusher.flushed;
        progress |= parts.compactor.poll(cx, &mut parts.space, parts.appender.tail());
        progress |= self.mend(cx) | self.poll_task(cx) | self.reclaim(cx) | self.append(cx);
        progress |= self.poll_transactions(cx);
        let parts = &mut self.parts;
        progress |= parts.sweeper.poll(cx, &parts.journal);
        progress |= self.checkpointer.poll(cx, parts, &self.registrar, self.last_write);
        progress |= parts.journal.poll(cx, &mut parts.space);
        progress |= parts.rest_flusher.poll(cx, parts.appender.written);
        progress | parts.flusher.poll(cx, parts.appender.written)
    }

    fn mend(&mut self, cx: &mut Context) -> bool {
        // The cleaner may carry a bad block past a scrub.
        match self.mender.findings() {
            Some(findings) => findings.bad.append(&mut self.cleaner.rotten),
            None => self.cleaner.rotten.clear(),
        }
        self.mender.poll(cx, &mut self.parts.space)
    }

    fn reclaim(&mut self, cx: &mut Context) -> bool {
        let Parts { appender, space, flusher, .. } = &mut self.parts;
        let hurry =
            self.cleaner.wants_segment || !space.leaving().is_empty() && !self.cleaner.is_working();
        let reached = (appender.dispatched, flusher.flushed, appender.durable_mark());
        let Some(wants) = self.reclaimer.poll(cx, space, reached, &self.checkpointer, hurry) else {
            return false;
        };
        wants.flush_through.inspect(|&sequence| flusher.request_through(sequence));
        if wants.checkpoint && self.checkpointer.is_idle() {
            self.checkpointer.request();
        }
        true
    }

    /// Fills records with the cleaner's copies and with commits.
    fn append(&mut self, cx: &mut Context) -> bool {
        let before = self.parts.appender.appended_blocks;
        let mut progress = false;
        let drained = self.closing.is_some()
            && self.parts.commits.is_empty()
            && self.registrar.is_idle()
            && self.mender.is_idle()
            && self.task.is_none()
            && self.parts.transactions.is_idle()
            && !self.scribe.is_working(&self.parts);
        let done = drained
            && self.closing == Some(None)
            && self.parts.appender.is_settled()
            && self.sign_off(cx);
        match self.closing {
            Some(None) if done => {
                self.checkpointer.closing = true;
                self.closing = Some(Some(self.checkpointer.request()));
                return true;
            }
            // Nothing may follow a root that says the store was closed.
            Some(Some(_)) => return false,
            Some(None) if drained => {}
            _ if self.checkpointer.holds_back_writers(&self.parts) => {}
            _ => {
                progress |= self.scribe.poll(cx, &mut self.parts);
                progress |= self.cleaner.poll(cx, &mut self.parts, self.checkpointer.upcoming());
                progress |= self.admit(cx);
                self.announce(cx);
            }
        }
        self.parts.appender.kick(cx);
        if self.parts.appender.appended_blocks != before {
            self.last_write = cx.now;
        }
        progress
    }

    fn admit(&mut self, cx: &mut Context) -> bool {
        let mut progress = false;
        while self.parts.appender.has_room()
            && let Some(blocks) =
                self.parts.commits.next_blocks(cx, &self.parts.appender, self.registrar.newest())
        {
            let live = self.parts.space.live_blocks();
            let markers = self.parts.commits.next_markers(self.registrar.newest(), live);
            let admission = self.admission(cx, blocks, markers);
            if matches!(admission, Admission::Never) && self.make_room(cx) {
                break;
            }
            let Parts { appender, commits, space, .. } = &mut self.parts;
            match admission {
                Admission::Later => break,
                Admission::Never => commits.refuse_next(cx, IoError::Full),
                Admission::Now => {
                    let before = appender.appended_blocks;
                    commits.append_next(cx, appender, space, markers, self.registrar.in_force());
                    self.cleaner.pacer.wrote(appender.appended_blocks - before, cx.now);
                }
            }
            progress = true;
        }
        progress
    }

    fn admission(&self, cx: &Context, blocks: u64, new_markers: u64) -> Admission {
        let Parts { appender, commits, compactor, space, .. } = &self.parts;
        // Until the shards have answered, every block in flight counts as a new one.
        let settled = appender.is_settled() && compactor.is_idle() && self.registrar.is_idle();
        let markers: u64 = cx.store.markers.iter().map(|markers| markers.get()).sum();
        let total = (markers + commits.unapplied_markers + new_markers) / MARKERS_PER_BLOCK
            + space.live_blocks()
            + appender.undispatched_writes
            + blocks;
        // A discard may go a little further, since it may be what frees space.
        let limit = cx.store.capacity() + if blocks == 0 { cx.store.capacity() / 32 } else { 0 };
        if blocks + new_markers > 0 && total * BLOCK_BYTES > limit {
            return if settled { Admission::Never } else { Admission::Later };
        }
        if space.spare() >= cx.members.geometry.segments_for(blocks).into() {
            return if self.cleaner.pacer.holds_back_writers() {
                Admission::Later
            } else {
                Admission::Now
            };
        }
        match () {
            () if !settled || self.cleaner.is_working() || space.retiring() > 0 => Admission::Later,
            // Only a discard can help now, so it may use the reserve.
            () if blocks == 0 && (space.free() > 2 || appender.fits_in_tail(0)) => Admission::Now,
            () => Admission::Never,
        }
    }

    /// Leaves a record that says all is flushed, so that salvage will take none of it for torn.
    /// Returns whether that is done.
    fn sign_off(&mut self, cx: &mut Context) -> bool {
        let Parts { appender, space, flusher, .. } = &mut self.parts;
        if appender.flushed < appender.last_with_entries {
            flusher.request_through(appender.last_with_entries);
        } else if appender.owes_announcement() && space.spare() > 0 {
            appender.append(cx, space, (0, 0), std::iter::empty());
        } else {
            return true;
        }
        false
    }

    fn announce(&mut self, cx: &mut Context) {
        let Parts { appender, space, .. } = &mut self.parts;
        if appender.owes_announcement()
            && cx.now.since(self.last_write) >= ANNOUNCE_AFTER
            && appender.is_settled()
            && space.spare() > 0
        {
            appender.append(cx, space, (0, 0), std::iter::empty());
        }
    }
}
