//! The one writer of the chain, which puts every commit in order.
//!
//! This file routes messages and completions to the parts, and decides when a commit may enter.

pub(crate) mod appender;
mod checkpointer;
mod cleaner;
mod commits;
mod flusher;
pub(crate) mod journal;
mod reclaimer;
mod registrar;
pub(crate) mod space;
mod sweeper;
mod watches;

use std::sync::Arc;
use std::time::Duration;

use appender::Appender;
use checkpointer::{Checkpointer, Promise};
use cleaner::Cleaner;
use commits::Commits;
use flusher::Flusher;
use journal::Journal;
use reclaimer::Reclaimer;
use registrar::Registrar;
use skink_drivers::Operation;
use space::{Space, Use};
use sweeper::Sweeper;
use watches::Watches;

use crate::catalog::{Catalog, CatalogError, Change};
use crate::chain::{Done, Owner};
use crate::context::Context;
use crate::error::IoError;
use crate::format::journal::{Delta, Manifest};
use crate::format::record::{Cursor, ENTRIES_MAX};
use crate::format::root::Root;
use crate::handle::Reply;
use crate::mail::{Order, Read, ToLog};
use crate::numbers::{BLOCK_BYTES, Extent, Sequence, Tick, VolumeId};
use crate::status::{LinkStatus, Status};

/// The pages that the log may hold for its own work.
pub(crate) const PAGES_MAX: usize = (appender::RECORDS_MAX + 2) * (ENTRIES_MAX + 1)
    + cleaner::PAGES_MAX
    + journal::BATCH_PAGES
    + 64;
/// How long after the last write a flush is announced by an empty record, if no other has come.
const ANNOUNCE_AFTER: Duration = Duration::from_millis(2);

/// What recovery hands over.
pub(crate) struct Recovered {
    pub root: Root,
    pub manifest: Manifest<Arc<Catalog>>,
    pub last: Sequence,
    pub tail: Cursor,
    pub space: Space,
    pub journal: Journal,
    /// Whether a page of the journal is down to one good copy.
    pub journal_degraded: bool,
}

/// The parts that a checkpoint draws on.
struct Parts {
    appender: Appender,
    commits: Commits,
    flusher: Flusher,
    journal: Journal,
    space: Space,
    sweeper: Sweeper,
}

enum Admission {
    Now,
    Later,
    Never,
}

pub(crate) struct Log {
    parts: Parts,
    checkpointer: Checkpointer,
    cleaner: Cleaner,
    reclaimer: Reclaimer,
    registrar: Registrar,
    last_write: Tick,
    closing: Option<Option<Promise>>,
}

impl Log {
    pub fn new(cx: &mut Context, recovered: Recovered) -> Self {
        let Recovered { root, manifest, last, tail, space, journal, journal_degraded } = recovered;
        let mut sweeper = Sweeper::new(cx, manifest.sweep_start, manifest.sweep_next);
        // What replay has put in the journal is paid for like any other change.
        sweeper.charge(((journal.end().0 - root.journal_end.0) * BLOCK_BYTES) as usize);
        if journal_degraded {
            sweeper.hurry_past(root.journal_end);
        }
        cx.store.live_blocks.set(space.live_blocks());
        let parts = Parts {
            appender: Appender::new(cx, root.opened, last, tail),
            commits: Commits::new(Watches::new(cx.pages.take_zeroed()), manifest.last_version),
            flusher: Flusher::new(cx.store.geometry().links.len(), last),
            journal,
            space,
            sweeper,
        };
        Self {
            parts,
            checkpointer: Checkpointer::new(cx, root),
            cleaner: Cleaner::default(),
            reclaimer: Reclaimer::default(),
            registrar: Registrar::new(manifest.catalog),
            last_write: cx.now,
            closing: None,
        }
    }

    pub fn change(&mut self, change: Change, answer: Reply<Result<(), CatalogError>>) {
        self.registrar.receive(change, answer);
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
            ToLog::Read(read) => split_read(cx, read),
            ToLog::Base(key, page) => {
                parts.commits.watches.fetched(key, page);
                parts.commits.fetched = true;
            }
            ToLog::Changed { key, slot, old } => {
                self.journal(cx, Delta::Set(key, slot));
                match old {
                    Some(old) => self.parts.space.mark_dead(old),
                    None => self.count_used(key.volume, 1),
                }
            }
            // Recovery drops a deleted volume's blocks by itself.
            ToLog::Cleared(extent) if self.registrar.newest().volume(extent.volume).is_none() => {}
            ToLog::Cleared(extent) => self.journal(cx, Delta::Clear(extent)),
            ToLog::Released(place, volume) => {
                parts.space.mark_dead(place);
                volume.inspect(|&volume| self.count_used(volume, -1));
            }
            ToLog::Marked(sequence) => parts.appender.answered(cx, &mut parts.space, sequence),
            ToLog::Fenced => self.reclaimer.answered(),
            ToLog::Swept(sweep) => parts.sweeper.receive(&mut parts.journal, sweep),
            ToLog::Found(key, slot) => self.cleaner.found(key, slot),
            ToLog::Searched => self.cleaner.searched(),
            ToLog::Adopted => self.registrar.adopted(),
        }
    }

    #[inline]
    fn journal(&mut self, cx: &Context, delta: Delta) {
        if cx.store.read_only().is_none() {
            let bytes = self.parts.journal.add(delta);
            self.parts.sweeper.charge(bytes);
        }
    }

    fn count_used(&self, volume: VolumeId, blocks: i64) {
        if let Some(volume) = self.registrar.in_force().find_map(|catalog| catalog.volume(volume)) {
            volume.used_blocks.add(blocks as u64);
        }
    }

    pub fn complete(&mut self, cx: &mut Context, done: Done) {
        if done.owner == Owner::Cleaner {
            return self.cleaner.complete(done);
        }
        match done.result {
            // Whatever waited for it now waits for ever, and so is never acknowledged.
            Err(errno) => {
                let device = cx.store.members.devices[done.link].name();
                let action = if done.operation == Operation::Flush { "a flush" } else { "a write" };
                cx.store.fail(format!("{device} failed {action}: {}", errno.desc()));
            }
            Ok(()) if done.owner == Owner::Flusher => self.parts.flusher.complete(),
            Ok(()) => {
                cx.counters().device_blocks_written.add(done.pages.len() as u64);
                self.parts.flusher.wrote(done.link);
                match done.owner {
                    Owner::Appender => self.parts.appender.complete(Sequence(done.tag)),
                    Owner::Journal => self.parts.journal.complete(),
                    _ => self.checkpointer.root_written(),
                }
            }
        }
        cx.chain.recycle(done.pages);
    }

    /// Returns whether it got anywhere.
    pub fn poll(&mut self, cx: &mut Context) -> bool {
        cx.counters().seconds_open.set(cx.now.since(Tick::default()).as_secs());
        cx.store.live_blocks.set(self.parts.space.live_blocks());
        let mut progress = self.registrar.poll(cx, &mut self.parts, &mut self.checkpointer);
        let parts = &mut self.parts;
        if cx.store.read_only().is_some() {
            parts.commits.refuse_all(cx, &parts.appender, self.registrar.newest());
            return progress;
        }
        if !self.checkpointer.pauses_dispatch() {
            parts.appender.dispatch(cx, &mut parts.space);
        }
        parts.commits.acknowledge(cx, parts.appender.applied, &mut parts.flusher);
        parts.appender.flushed = parts.flusher.flushed;
        progress |= self.reclaim(cx);
        progress |= self.append(cx);
        let parts = &mut self.parts;
        progress |= parts.sweeper.poll(cx, &parts.journal);
        progress |= self.checkpointer.poll(cx, parts, self.registrar.newest(), self.last_write);
        progress |= parts.journal.poll(cx, &mut parts.space);
        progress | parts.flusher.poll(cx, parts.appender.written)
    }

    fn reclaim(&mut self, cx: &mut Context) -> bool {
        let Parts { appender, space, flusher, .. } = &mut self.parts;
        let covered = self.checkpointer.covered();
        let Some(wants) =
            self.reclaimer.poll(cx, space, appender.dispatched, flusher.flushed, covered)
        else {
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
        let drained = self.parts.commits.is_empty() && self.registrar.is_idle();
        match self.closing {
            Some(None) if drained && self.parts.appender.applied == self.parts.appender.last() => {
                self.checkpointer.closing = true;
                self.closing = Some(Some(self.checkpointer.request()));
                return true;
            }
            // Nothing may follow a root that says the store was closed.
            Some(Some(_)) => return false,
            Some(None) if drained => {}
            _ if self.checkpointer.holds_back_writers(&self.parts) => {}
            _ => {
                progress |= self.cleaner.poll(cx, &mut self.parts.space, &mut self.parts.appender);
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
            let admission = self.admission(cx, blocks);
            let Parts { appender, commits, space, .. } = &mut self.parts;
            match admission {
                Admission::Later => break,
                Admission::Never => commits.refuse_next(cx, IoError::Full),
                Admission::Now => {
                    let before = appender.appended_blocks;
                    commits.append_next(cx, appender, space, self.registrar.in_force());
                    self.cleaner.charge(appender.appended_blocks - before);
                }
            }
            progress = true;
        }
        progress
    }

    fn admission(&self, cx: &Context, blocks: u64) -> Admission {
        let Parts { appender, space, .. } = &self.parts;
        // Until the shards have answered, every block in flight counts as a new one.
        let settled = appender.applied == appender.last() && self.registrar.is_idle();
        let total = space.live_blocks() + appender.undispatched_writes + blocks;
        if blocks > 0 && total * BLOCK_BYTES > cx.store.capacity() {
            return if settled { Admission::Never } else { Admission::Later };
        }
        if space.spare() >= cx.store.geometry().segments_for(blocks).into() {
            return if self.cleaner.holds_back_writers() {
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

    fn announce(&mut self, cx: &mut Context) {
        let Parts { appender, space, .. } = &mut self.parts;
        if appender.owes_announcement()
            && cx.now.since(self.last_write) >= ANNOUNCE_AFTER
            && appender.applied == appender.last()
            && space.spare() > 0
        {
            appender.append(cx, space, (0, 0), std::iter::empty());
        }
    }

    pub fn status(&self, cx: &Context) -> Status {
        let (store, geometry) = (&cx.store, cx.store.geometry());
        let segment_size = u64::from(geometry.segment_blocks) * BLOCK_BYTES;
        let link = |(link, device): (usize, &Arc<dyn skink_drivers::Device>)| {
            let segments = self.parts.space.segments(geometry.link_segments(link));
            LinkStatus {
                device: device.name().to_owned(),
                tail: geometry.link_segments(link).contains(&self.parts.appender.tail().segment),
                size: segments.len() as u64 * segment_size,
                live: segments.iter().map(|segment| u64::from(segment.live) * BLOCK_BYTES).sum(),
                free: segments
                    .iter()
                    .filter(|s| matches!(s.used_as, Use::Free | Use::Retiring))
                    .count() as u64
                    * segment_size,
            }
        };
        Status {
            store: store.id(),
            read_only: store.read_only().map(str::to_owned),
            capacity: store.capacity(),
            used: self.parts.space.live_blocks() * BLOCK_BYTES,
            segment_size,
            links: store.members.devices.iter().enumerate().map(link).collect(),
            cores: store.settings.cores,
            ram_cache: store.settings.ram_cache_bytes,
            ram_cache_used: store
                .cached_blocks
                .iter()
                .map(|blocks| blocks.get() * BLOCK_BYTES)
                .sum(),
            arena: store.arena.bytes() as u64,
            huge_pages: store.arena.on_huge_pages(),
            replay: self.checkpointer.replay_blocks(&self.parts) * BLOCK_BYTES,
            replayed: store.replayed_blocks * BLOCK_BYTES,
            lifetime: store.lifetime(),
        }
    }
}

/// Sends each shard its part, all at one point in their orders.
fn split_read(cx: &mut Context, read: Read) {
    let (stripes, mut start) = (cx.store.stripes(), read.extent.start);
    while start < read.extent.end {
        let extent = Extent { start, end: stripes.end(start).min(read.extent.end), ..read.extent };
        cx.mail.order(stripes.owner(start), Order::Read(Read { extent, ..read }));
        start = extent.end;
    }
}
