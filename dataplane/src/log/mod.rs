//! The one writer of the chain, which puts every commit in order.
//!
//! This file routes messages and completions to the parts, and polls them.

mod admission;
pub(crate) mod appender;
mod appraiser;
mod checkpointer;
mod cleaner;
mod commits;
mod compactor;
mod defects;
mod discards;
mod fetcher;
mod flusher;
mod folding;
mod inquiries;
pub(crate) mod journal;
mod keeper;
mod labeller;
mod marks;
mod mender;
mod pacer;
mod pass;
mod placement;
mod reclaimer;
mod registrar;
mod repair;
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
use std::sync::atomic::Ordering;
use std::time::Duration;

use appender::Appender;
use appraiser::Appraiser;
use checkpointer::{Checkpointer, Promise};
use cleaner::Cleaner;
use commits::Commits;
use compactor::Compactor;
use flusher::Flusher;
use folding::Folding;
use inquiries::Inquiries;
use journal::Journal;
use keeper::Keeper;
use labeller::Labeller;
use marks::Marks;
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
use crate::chain::{Done, Failure, Owner};
use crate::context::Context;
use crate::format::journal::{Delta, Manifest};
use crate::format::record::{Cursor, ENTRIES_MAX};
use crate::format::root::Root;
use crate::handle::Reply;
use crate::mail::{Seeker, Stream, ToLog};
use crate::members::Members;
use crate::numbers::{BLOCK_BYTES, Held, MemberId, Sequence, Tick, Version, VolumeId};
use crate::offline::claim::Claim;
use crate::request::Request;
use crate::shard::map::Report;
use crate::tx::table::{self, Table};
use crate::versions::timelines::Timelines;

/// The pages that the log may hold for its own work.
pub(crate) const PAGES_MAX: usize = (appender::RECORDS_MAX + 4) * (ENTRIES_MAX + 1)
    + cleaner::PAGES_MAX
    + compactor::PAGES_MAX
    + folding::PAGES_MAX
    + repair::PAGES_MAX
    + labeller::PAGES_MAX
    + journal::BATCH_PAGES
    + table::PAGES_MAX
    + 64;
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
    pub retired_blocks: u64,
    /// The first writes of the opening, if they wait for a reason to write.
    pub deferred: Option<Box<Claim>>,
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

pub(crate) struct Log {
    parts: Parts,
    appraiser: Appraiser,
    checkpointer: Checkpointer,
    cleaner: Cleaner,
    deferred: Option<Box<Claim>>,
    folding: Folding,
    inquiries: Inquiries,
    keeper: Keeper,
    labeller: Labeller,
    /// The last root and the last label that met a dead sector on each device, by their tags.
    lost_copies: Vec<(Owner, MemberId, u64)>,
    marks: Marks,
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
            mut space,
            journal,
            journal_degraded,
            catalog_blocks,
            retired_blocks,
            deferred,
        } = recovered;
        let mut sweeper = Sweeper::new(cx, manifest.sweep_start, manifest.sweep_next);
        // What replay has put in the journal is paid for like any other change.
        sweeper.charge(((journal.end().0 - root.journal_end.0) * BLOCK_BYTES) as usize);
        if journal_degraded {
            sweeper.hurry_past(root.journal_end);
        }
        cx.store.live_blocks.set(space.live_blocks());
        cx.store.catalog_blocks.set(catalog_blocks);
        cx.store.retired_blocks.set(retired_blocks);
        cx.store.is_untouched.store(deferred.is_some(), Ordering::Release);
        manifest.defects.iter().for_each(|&(segment, member)| _ = space.retire(segment, member));
        cx.store.capacity.set(space.capacity_blocks() * BLOCK_BYTES);
        let parts = Parts {
            transactions: Table::new(manifest.outcomes, cx.geometry().outcomes_remembered()),
            appender: Appender::new(cx, root.opened, last, tail),
            commits: Commits::new(Watches::new(cx), manifest.timelines, manifest.last_version),
            compactor: Compactor::default(),
            flusher: Flusher::new(Owner::LogFlusher, last),
            rest_flusher: Flusher::new(Owner::RestFlusher, last),
            journal,
            space,
            sweeper,
        };
        let mut scribe = Scribe::default();
        // The crash may have come between a change and its copy.
        if !root.closed {
            scribe.start(&manifest.catalog);
        }
        Self {
            parts,
            appraiser: Appraiser::default(),
            checkpointer: Checkpointer::new(cx, root),
            cleaner: Cleaner::new(cx),
            deferred,
            folding: Folding::default(),
            inquiries: Inquiries::default(),
            keeper: Keeper::default(),
            labeller: Labeller::default(),
            lost_copies: Vec::new(),
            marks: Marks::default(),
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
        self.checkpointer.has_kept(Promise::FIRST)
            || cx.store.read_only().is_some()
            || self.deferred.is_some()
    }

    pub fn is_closed(&self, cx: &Context) -> bool {
        self.closing.is_some_and(|last| {
            cx.store.read_only().is_some()
                || self.deferred.is_some()
                || last.is_some_and(|last| self.checkpointer.has_kept(last))
                    && self.labeller.is_current(cx)
        })
    }

    /// How soon it must be polled again, if sooner than usual.
    pub fn deadline(&self) -> Option<Duration> {
        let appender = &self.parts.appender;
        let owes = appender.owes_announcement() || self.marks.is_behind(appender);
        (owes && self.checkpointer.has_kept(Promise::FIRST)).then_some(ANNOUNCE_AFTER)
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
            ToLog::Cleared(version) => parts.commits.cleared(cx, &mut parts.flusher, version),
            ToLog::Probed(slot, grows) => {
                parts.commits.probed(self.registrar.newest(), slot, grows)
            }
            ToLog::Folded(fold) => self.folding.receive(&parts.space, fold),
            ToLog::Swept(sweep) => parts.sweeper.receive(&mut parts.journal, sweep),
            ToLog::FoundToMove(found) => {
                self.cleaner.fetcher.push(&parts.space, found.0.slot, *found)
            }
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
            Report::Set { key, slot, dead, growth, markers } => {
                self.journal(cx, Delta::Set(Held { key, until: Version::NEWEST, slot }));
                dead.into_iter().for_each(|place| self.parts.space.mark_dead(place));
                self.count_used(cx, key.volume, growth, markers);
            }
            Report::Removed { key, was_data } => {
                self.count_used(cx, key.volume, -i8::from(was_data), -i8::from(!was_data))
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
    fn count_used(&self, cx: &Context, id: VolumeId, blocks: i8, markers: i8) {
        if (blocks, markers) == (0, 0) {
            return;
        }
        match self.registrar.in_force().find_map(|catalog| catalog.volume(id)) {
            Some(volume) => {
                volume.used_blocks.add(blocks as u64);
                volume.markers.add(markers as u64);
            }
            None if id == VolumeId::CATALOG => cx.store.catalog_blocks.add(blocks as u64),
            None => cx.store.retired_blocks.add(blocks as u64),
        }
    }

    pub fn complete(&mut self, cx: &mut Context, mut done: Done) {
        if let Err(failure @ Failure { is_defect: true, .. }) = done.result {
            let Some(rest) = self.take_defect(cx, done, failure) else { return };
            done = Done { result: Ok(()), ..rest };
        }
        match (done.owner, done.operation, done.result) {
            (Owner::Cleaner, ..) => self.cleaner.complete(done),
            (Owner::CleanerSearch, ..) => self.cleaner.fetcher.complete(done),
            (Owner::Folding, ..) => self.folding.fetcher.complete(done),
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
            Owner::Mark => {
                self.marks.complete();
                // On the tail's link, a flush of its own would hold up the hosts' next.
                match cx.geometry().meta {
                    Some(_) => drop(parts.rest_flusher.request()),
                    None => parts.flusher.wrote(done.link),
                }
            }
            _ => self.checkpointer.root_written(),
        }
        cx.counters().device_blocks_written.add(done.pages.len() as u64);
        cx.chain.recycle(done.pages);
    }

    /// Returns whether it got anywhere.
    pub fn poll(&mut self, cx: &mut Context) -> bool {
        cx.counters().seconds_open.set(cx.now.since(Tick::default()).as_secs());
        cx.store.live_blocks.set(self.parts.space.live_blocks());
        if self.deferred.is_some() && !self.claim_if_needed(cx) {
            let Parts { appender, commits, flusher, .. } = &mut self.parts;
            commits.acknowledge(cx, appender.applied, flusher);
            return self.appraiser.poll(cx) | self.poll_transactions(cx);
        }
        let mut progress =
            self.registrar.poll(cx, &mut self.parts, &mut self.scribe, &mut self.checkpointer);
        progress |= self.labeller.poll(cx) | self.appraiser.poll(cx) | self.poll_transactions(cx);
        let is_behind = (self.parts.sweeper.owes(2) || self.parts.journal.is_busy())
            && cx.store.read_only().is_none();
        if cx.store.journal_is_behind.load(Ordering::Relaxed) != is_behind {
            cx.store.journal_is_behind.store(is_behind, Ordering::Relaxed);
            progress = true;
        }
        if cx.store.read_only().is_some() {
            self.parts.commits.refuse_all(cx, &self.parts.appender, self.registrar.newest());
            return progress | self.poll_task(cx) | !self.parts.commits.finished.is_empty();
        }
        while let Some(done) = self.labeller.release(cx) {
            self.stored(cx, done);
        }
        self.keep(cx);
        self.avoid_defects(cx);
        let parts = &mut self.parts;
        parts.commits.hold_discards(
            cx,
            &parts.appender,
            self.registrar.newest(),
            self.checkpointer.is_waiting(),
        );
        if !self.checkpointer.pauses_dispatch() {
            parts.appender.dispatch(
                cx,
                &mut parts.space,
                &mut parts.transactions,
                &mut parts.commits.timelines,
                &parts.commits.discards,
            );
        }
        parts.commits.acknowledge(
            cx,
            parts.appender.replayable(parts.appender.applied),
            &mut parts.flusher,
        );
        parts.appender.flushed = parts.flusher.flushed;
        progress |= parts.compactor.poll(cx, &mut parts.space, parts.appender.tail());
        progress |= self.mend(cx) | self.poll_task(cx) | self.reclaim(cx) | self.append(cx);
        progress |= self.poll_transactions(cx);
        let parts = &mut self.parts;
        progress |= parts.sweeper.poll(cx, &parts.journal);
        progress |= self.checkpointer.poll(cx, parts, &self.registrar, self.last_write);
        progress |= parts.journal.poll(cx, &mut parts.space);
        progress |= parts.rest_flusher.poll(cx, parts.appender.written);
        progress |= parts.flusher.poll(cx, parts.appender.replayable(parts.appender.written));
        let (generation, is_quiet) = (
            self.checkpointer.durable_generation(),
            cx.now.since(self.last_write) >= ANNOUNCE_AFTER,
        );
        let may_mark = self.checkpointer.has_kept(Promise::FIRST) && self.closing.is_none();
        progress | (may_mark && self.marks.poll(cx, &parts.appender, generation, is_quiet))
    }

    /// Finishes the opening of a store of format 1, and so migrates it, once something is to be
    /// written. That blocks, but only a command's own brief opening defers it. Returns whether it did.
    #[cold]
    fn claim_if_needed(&mut self, cx: &mut Context) -> bool {
        let is_needed =
            self.parts.commits.has_edits() || !self.registrar.is_idle() || self.task.is_some();
        let Some(claim) = self.deferred.take_if(|_| is_needed) else { return false };
        let mut members = Members::clone(&cx.members);
        match claim.make(&mut members) {
            Ok(defects) => {
                self.labeller.reshape(cx, Vec::new(), |it| *it = members);
                defects
                    .into_iter()
                    .for_each(|(segment, member)| _ = self.retire(cx, segment, member));
                cx.store.is_untouched.store(false, Ordering::Release);
            }
            Err(error) => cx.store.fail(error.to_string()),
        }
        true
    }

    fn mend(&mut self, cx: &mut Context) -> bool {
        // The cleaner may carry a bad block past a scrub.
        match self.mender.findings() {
            Some(findings) => findings.damage.lost.append(&mut self.cleaner.rotten),
            None => self.cleaner.rotten.clear(),
        }
        let progress = self.mender.poll(cx, &mut self.parts.space);
        while let Some((segment, member)) = self.mender.condemned.pop() {
            member.into_iter().for_each(|member| _ = self.retire(cx, segment, member));
            self.parts.space.evacuate(segment);
            self.cleaner.reshape(cx);
        }
        progress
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
            && !self.folding.delays_closing(cx)
            && !self.scribe.is_working(&self.parts);
        let done = drained
            && self.closing == Some(None)
            && self.parts.appender.is_settled()
            && self.parts.appender.detour.is_none()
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
                progress |= self.fold(cx) | self.admit(cx);
                self.announce(cx);
            }
        }
        self.parts.appender.kick(cx);
        if self.parts.appender.appended_blocks != before {
            self.last_write = cx.now;
        }
        progress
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
