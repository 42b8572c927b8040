//! Takes commits from their arrival, through the log, to their answer.

use std::collections::VecDeque;

use slab::Slab;

use super::appender::Appender;
use super::discards::LongDiscards;
use super::flusher::Flusher;
use super::space::Space;
use super::watches::Watches;
use crate::catalog::{Access, Catalog};
use crate::context::Context;
use crate::error::IoError;
use crate::fair::Fair;
use crate::format::checksum::Checksum;
use crate::format::record::Entry;
use crate::mail::{Message, Order, ToPort};
use crate::numbers::{Sequence, Stamp, Version};
use crate::request::{Edit, Growth, Request};
use crate::settings::Safeguard;
use crate::tx::conflicts::{Conflicts, Fragments};
use crate::versions::timelines::Timelines;

/// Discards longer than this take turns, so that other commits pass between them.
const BULK_BLOCKS: u64 = 1 << 14;

type Queue = VecDeque<Box<Request>>;
/// Each request with the record that it waits for.
type Waiting = VecDeque<(Sequence, Box<Request>)>;

pub(super) struct Commits {
    pub watches: Watches,
    pub conflicts: Conflicts,
    pub timelines: Timelines,
    /// Transactions' commits that have their results.
    pub finished: Queue,
    pub last_version: Version,
    /// No commit up to this one has yet to reach the shards.
    pub applied_version: Version,
    /// The most markers that the commits on their way to the shards can add.
    pub unapplied_markers: u64,
    pub discards: LongDiscards,
    /// Whether new long discards must wait, so that a checkpoint can begin.
    holds_discards: bool,
    held: Queue,
    bulk: Queue,
    bulk_in_progress: bool,
    /// Waiting for the blocks that they patch or compare.
    fetching: Queue,
    pub fetched: bool,
    ready: Fair<Box<Request>>,
    /// In a full store, those that the shards are asked about, with the answers still to come.
    probing: Slab<(Box<Request>, usize)>,
    unapplied: Waiting,
    /// Long discards that are applied, and that the shards are still working on.
    discarding: Waiting,
    unflushed: Waiting,
}

impl Commits {
    pub fn new(watches: Watches, timelines: Timelines, last_version: Version) -> Self {
        Self {
            watches,
            timelines,
            conflicts: Conflicts::default(),
            finished: Queue::new(),
            last_version,
            applied_version: last_version,
            unapplied_markers: 0,
            discards: LongDiscards::default(),
            holds_discards: false,
            held: Queue::new(),
            bulk: Queue::new(),
            bulk_in_progress: false,
            fetching: Queue::new(),
            fetched: false,
            ready: Fair::default(),
            probing: Slab::new(),
            unapplied: Waiting::new(),
            discarding: Waiting::new(),
            unflushed: Waiting::new(),
        }
    }

    /// Whether any has yet to be appended.
    pub fn has_edits(&self) -> bool {
        !(self.bulk.is_empty()
            && self.held.is_empty()
            && self.fetching.is_empty()
            && self.probing.is_empty()
            && self.ready.is_empty())
    }

    pub fn is_empty(&self) -> bool {
        !self.has_edits()
            && self.unapplied.is_empty()
            && self.discarding.is_empty()
            && self.unflushed.is_empty()
    }

    pub fn hold_discards(
        &mut self,
        cx: &mut Context,
        appender: &Appender,
        catalog: &Catalog,
        holds: bool,
    ) {
        self.holds_discards = holds;
        while let Some(request) = self.held.pop_front_if(|_| !holds) {
            self.receive(cx, appender, catalog, request);
        }
    }

    #[inline]
    fn enqueue(&mut self, catalog: &Catalog, request: Box<Request>) {
        let volume = request.volume().expect("it has edits");
        let share = catalog.volume(volume).map(|volume| volume.share).unwrap_or_default();
        self.ready.push(volume, share, request.data_blocks(), request);
    }

    pub fn receive(
        &mut self,
        cx: &mut Context,
        appender: &Appender,
        catalog: &Catalog,
        mut request: Box<Request>,
    ) {
        if request.edits.is_empty() {
            // A flush covers all that a read can have seen, even if that is not yet acknowledged.
            let at = self.unapplied.partition_point(|(at, _)| *at <= appender.dispatched);
            return self.unapplied.insert(at, (appender.dispatched, request));
        }
        if self.holds_discards && LongDiscards::ranges_of(cx, &request) > 0 {
            return self.held.push_back(request);
        }
        let (mut blocks, mut needs_bases) = (0u64, false);
        for edit in &request.edits {
            blocks = blocks.saturating_add(edit.extent().blocks());
            needs_bases |= edit.base().is_some();
        }
        if blocks > BULK_BLOCKS {
            if self.bulk_in_progress {
                return self.bulk.push_back(request);
            }
            (self.bulk_in_progress, request.bulk) = (true, true);
        }
        if needs_bases {
            self.watches.start(cx, appender, &request);
            self.fetching.push_back(request);
            self.fetched = true;
        } else {
            self.enqueue(catalog, request);
        }
    }

    /// The data blocks of the commit whose turn it is.
    pub fn next_blocks(
        &mut self,
        cx: &mut Context,
        appender: &Appender,
        catalog: &Catalog,
    ) -> Option<u64> {
        if !self.bulk_in_progress
            && let Some(request) = self.bulk.pop_front()
        {
            self.receive(cx, appender, catalog, request);
        }
        if std::mem::take(&mut self.fetched) {
            for _ in 0..self.fetching.len() {
                let request = self.fetching.pop_front().expect("counted");
                if self.watches.is_ready(&request) {
                    self.enqueue(catalog, request);
                } else {
                    self.fetching.push_back(request);
                }
            }
        }
        self.ready.front().map(|request| request.data_blocks())
    }

    /// The most markers that it can add, by hiding some of the `live` blocks in a base.
    #[inline]
    pub fn next_markers(&mut self, catalog: &Catalog, live: u64) -> u64 {
        let has_base = |id| catalog.volume(id).is_some_and(|it| it.base_version().is_some());
        let hidden = |edit: &Edit| match edit {
            Edit::Clear(extent) if has_base(extent.volume) => extent.blocks().min(live),
            _ => 0,
        };
        self.ready.front().map_or(0, |request| request.edits.iter().map(hidden).sum())
    }

    /// The blocks by which it makes the store fuller, if that is known. `changes` counts those begun
    /// in the catalog. A replica goes on showing what an update replaces.
    pub fn next_growth(&mut self, changes: u64) -> Option<u64> {
        let request = self.ready.front().expect("a commit is ready");
        let known = request.growth.filter(|growth| growth.changes == changes);
        known.map(|growth| growth.blocks).or((request.round != 0).then(|| request.data_blocks()))
    }

    /// Sets it aside until the shards have said which of its blocks free others.
    pub fn probe_next(&mut self, cx: &mut Context, changes: u64) {
        let (mut request, slot) =
            (self.ready.pop().expect("a commit is ready"), self.probing.vacant_key());
        for edit in
            request.edits.iter().filter(|it| matches!(it, Edit::Put { .. } | Edit::Patch { .. }))
        {
            let key = edit.extent().first();
            cx.mail.order(cx.store.stripes().owner(key.lba), Order::Probe(slot, key));
        }
        request.growth = Some(Growth { blocks: 0, changes });
        let answers = request.data_blocks() as usize;
        self.probing.insert((request, answers));
    }

    pub fn probed(&mut self, catalog: &Catalog, slot: usize, grows: bool) {
        let (request, answers) = &mut self.probing[slot];
        request.growth.iter_mut().for_each(|growth| growth.blocks += u64::from(grows));
        *answers -= 1;
        if *answers == 0 {
            let (request, _) = self.probing.remove(slot);
            self.enqueue(catalog, request);
        }
    }

    /// Fails the commit whose turn it is.
    pub fn refuse_next(&mut self, cx: &mut Context, error: IoError) {
        let request = self.ready.front().expect("a commit is ready");
        self.watches.abandon(request);
        if error == IoError::Full && std::mem::take(&mut request.advisory) {
            return request.edits.retain(|edit| matches!(edit, Edit::Clear(_)));
        }
        let request = self.ready.pop().expect("a commit is ready");
        self.answer(cx, request, Err(error));
    }

    /// Appends the commit whose turn it is, if it lies within each of `catalogs` and finds what it
    /// expects.
    pub fn append_next<'a>(
        &mut self,
        cx: &mut Context,
        appender: &mut Appender,
        space: &mut Space,
        markers: u64,
        catalogs: impl Iterator<Item = &'a Catalog>,
    ) {
        let request = self.ready.front().expect("a commit is ready");
        let mut verdict = if request.is_abandoned() { Err(IoError::Aborted) } else { Ok(()) };
        for catalog in catalogs {
            let grant = request.caller.as_deref().map(|caller| catalog.grant_of(caller));
            let granted =
                |it| grant.map_or(Ok(()), |grant| grant.check(it, Access::Write)).map(|()| it);
            for edit in &request.edits {
                match catalog.check_write(edit.extent(), request.round).and_then(granted) {
                    Ok(volume)
                        if volume.reservations.bar(request.caller.as_deref(), Access::Write) =>
                    {
                        verdict = Err(IoError::Reserved)
                    }
                    Ok(volume) => request.durable |= volume.sync,
                    Err(error) => verdict = Err(error),
                }
            }
            // What it read has been deleted or rolled back.
            if request
                .plan
                .iter()
                .flat_map(|plan| &plan.guards)
                .any(|it| catalog.volume(it.volume).is_none())
            {
                verdict = Err(IoError::NoVolume);
            }
        }
        if let Some(plan) = request
            .plan
            .as_ref()
            .filter(|_| !cx.store.settings.omits(Safeguard::ValidateBeforeCommit))
        {
            verdict = verdict.and_then(|()| self.conflicts.check(plan.began, &plan.guards));
        }
        let named = request.plan.as_ref().and_then(|plan| plan.stamp);
        let chosen = named.filter(|(_, stamp)| stamp.0 != 0);
        if chosen.is_some_and(|(volume, stamp)| {
            stamp <= self.timelines.ahead(volume).1 || stamp > Stamp::CHOSEN_MAX
        }) {
            verdict = verdict.and(Err(IoError::Superseded));
        }
        if let Err(error) = verdict.and_then(|()| self.watches.check(request)) {
            return self.refuse_next(cx, error);
        }
        let mut request = self.ready.pop().expect("a commit is ready");
        self.last_version = self.last_version + 1;
        let version = self.last_version;
        (request.version, request.markers) = (Some(version), markers);
        self.unapplied_markers += markers;
        self.discards
            .expect(version, LongDiscards::ranges_of(cx, &request) * cx.store.settings.cores);
        request.stamp = named
            .map(|(volume, _)| self.timelines.appended(volume, version, chosen.map(|it| it.1)));
        for edits in request.edits.chunk_by(|a, b| a.extent().volume == b.extent().volume) {
            self.timelines.appended(edits[0].extent().volume, version, None);
        }
        let stamp = chosen.map(|(volume, stamp)| (Entry::Stamp { volume, version, stamp }, None));
        let logged =
            request.edits.iter().filter(|edit| !matches!(edit, Edit::Expect { .. })).count();
        if self.conflicts.is_watching() {
            for edit in &request.edits {
                edit.for_each_change(|bytes| {
                    self.conflicts.record(version, Fragments::covering(edit.extent().volume, bytes))
                });
            }
        }
        let outcome = request
            .plan
            .as_ref()
            .map(|plan| (Entry::Outcome { serial: plan.serial, version }, None));
        let size = (
            logged + usize::from(outcome.is_some()) + usize::from(stamp.is_some()),
            request.data_blocks() as usize,
        );
        let edits = request.edits.drain(..).filter_map(|edit| self.watches.resolve(edit));
        let entries = edits.map(|edit| match edit {
            Edit::Put { key, page, checksum } => {
                debug_assert_ne!(checksum, Checksum::LOST, "its port gives it one");
                (Entry::Write { key, version, checksum }, Some(page))
            }
            discard => (Entry::Discard { extent: discard.extent(), version }, None),
        });
        let sequence =
            appender.append(cx, space, size, stamp.into_iter().chain(entries).chain(outcome));
        self.unapplied.push_back((sequence, request));
    }

    /// The last commit in the records up to `sequence`, which the shards may not all have applied.
    pub fn version_through(&self, sequence: Sequence) -> Version {
        let later =
            self.unapplied.range(self.unapplied.partition_point(|(at, _)| *at <= sequence)..);
        later
            .into_iter()
            .find_map(|(_, request)| request.version)
            .map_or(self.last_version, |next| Version(next.0 - 1))
    }

    /// Answers the commits that have got far enough.
    pub fn acknowledge(&mut self, cx: &mut Context, applied: Sequence, flusher: &mut Flusher) {
        while let Some((sequence, request)) = self.unapplied.pop_front_if(|(at, _)| *at <= applied)
        {
            self.applied_version = request.version.unwrap_or(self.applied_version);
            match request.version.filter(|&version| self.discards.has(version)) {
                Some(_) => self.discarding.push_back((sequence, request)),
                None => self.conclude(cx, flusher, (sequence, request)),
            }
        }
        while let Some((_, request)) = self.unflushed.pop_front_if(|(at, _)| *at <= flusher.flushed)
        {
            self.answer(cx, request, Ok(()));
        }
    }

    /// One shard has finished one range of a long discard.
    pub fn cleared(&mut self, cx: &mut Context, flusher: &mut Flusher, version: Version) {
        let is_it = |(_, request): &(_, Box<Request>)| request.version == Some(version);
        if self.discards.answered(version)
            && let Some(waiting) =
                self.discarding.iter().position(is_it).and_then(|at| self.discarding.remove(at))
        {
            self.conclude(cx, flusher, waiting);
        }
    }

    /// Answers a commit that the shards have carried out, or has it wait for a flush.
    #[inline]
    fn conclude(
        &mut self,
        cx: &mut Context,
        flusher: &mut Flusher,
        (sequence, request): (Sequence, Box<Request>),
    ) {
        self.unapplied_markers -= request.markers;
        if request.durable && !cx.store.settings.omits(Safeguard::FlushBeforeAcknowledging) {
            flusher.request_through(sequence);
            let at = self.unflushed.partition_point(|(at, _)| *at <= sequence);
            self.unflushed.insert(at, (sequence, request));
        } else {
            self.answer(cx, request, Ok(()));
        }
    }

    /// After a device has failed: nothing more will be written or flushed.
    pub fn refuse_all(&mut self, cx: &mut Context, appender: &Appender, catalog: &Catalog) {
        self.hold_discards(cx, appender, catalog, false);
        while self.next_blocks(cx, appender, catalog).is_some() {
            self.refuse_next(cx, IoError::ReadOnly);
        }
        while let Some((_, request)) = self
            .unapplied
            .pop_front()
            .or_else(|| self.discarding.pop_front())
            .or_else(|| self.unflushed.pop_front())
        {
            self.answer(cx, request, Err(IoError::ReadOnly));
        }
    }

    fn answer(&mut self, cx: &mut Context, mut request: Box<Request>, result: Result<(), IoError>) {
        self.bulk_in_progress &= !request.bulk;
        request.result = result;
        if request.plan.is_some() {
            return self.finished.push_back(request);
        }
        cx.mail.send(request.origin, Message::Port(ToPort::Done(request)));
    }
}
