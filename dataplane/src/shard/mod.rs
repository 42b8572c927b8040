//! One core's stripes of every volume: their index and their cached blocks.
//!
//! The index changes only on the log's orders, and the shard reports each change back, in order.
//! The log keeps the journal and the count of live blocks from those reports.

mod blocks;
mod cache;
mod chores;
mod discards;
pub(crate) mod flash;
pub(crate) mod history;
pub(crate) mod index;
pub(crate) mod inheritance;
pub(crate) mod map;
mod reads;
mod references;
mod retention;
pub(crate) mod survey;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use blocks::Blocks;
use chores::{Chore, clear_slice};
use discards::Discards;
use map::Map;
use reads::Reads;
pub(crate) use reads::{Source, refuse};
use skink_drivers::Page;
use survey::Subject;

use crate::catalog::{Catalog, Volume};
use crate::chain::{Done, Owner};
use crate::context::Context;
use crate::error::IoError;
use crate::format::record::Move;
use crate::mail::{LOG_CORE, Message, Order, Read, ToLog};
use crate::numbers::{Extent, Key, Lba};

/// The older versions that transactions may make one shard keep.
const TRANSIENT_VERSIONS_MAX: usize = 1 << 20;

pub(crate) struct Shard {
    catalog: Arc<Catalog>,
    blocks: Blocks,
    reads: Reads,
    discards: Discards,
    chores: VecDeque<Chore>,
}

impl Shard {
    pub fn new(cx: &mut Context, catalog: Arc<Catalog>, mut map: Map) -> Self {
        map.references.follow(&catalog, &catalog.whole());
        let blocks = Blocks::new(cx, map);
        blocks.publish_sizes(cx);
        Self {
            catalog,
            blocks,
            reads: Reads::new(cx),
            discards: Discards::default(),
            chores: VecDeque::new(),
        }
    }

    /// Starts the memory accesses that `messages` will need, so that their misses overlap.
    #[inline]
    pub fn anticipate<'a>(&self, messages: impl Iterator<Item = &'a Message> + Clone) {
        for message in messages.clone() {
            match message {
                Message::Read(read) => self.blocks.ram.prefetch(read.extent.first()),
                Message::Order(Order::Put { key, .. }) => {
                    self.blocks.ram.prefetch(*key);
                    self.blocks.map.prefetch(*key);
                }
                Message::Order(Order::Move(Move { key, .. }, _)) => self.blocks.map.prefetch(*key),
                _ => {}
            }
        }
        for message in messages {
            match message {
                Message::Read(read) => match self.blocks.ram.get(read.extent.first()) {
                    Some(page) => page.prefetch(),
                    None => self.blocks.map.prefetch(read.extent.first()),
                },
                Message::Order(Order::Put { key, .. }) => {
                    _ = self.blocks.ram.get(*key).map(Page::prefetch_count)
                }
                _ => {}
            }
        }
    }

    #[inline]
    pub fn read(&mut self, cx: &mut Context, read: Read) {
        self.discards.settle(cx, &mut self.blocks, read.extent);
        match self.catalog.check(read.extent) {
            Ok(Volume { replica: Some(replica), .. }) if replica.snapshot.is_none() => {
                refuse(cx, read, IoError::NotYet)
            }
            Ok(Volume { replica: Some(replica), share, .. }) => self.reads.start(
                cx,
                &mut self.blocks,
                Read { at: read.at.min(replica.point.0), ..read },
                *share,
            ),
            Ok(volume) => self.reads.start(cx, &mut self.blocks, read, volume.share),
            Err(error) => refuse(cx, read, error),
        }
    }

    #[inline]
    pub fn complete(&mut self, cx: &mut Context, done: Done) {
        match done.owner {
            Owner::Flash => self.blocks.finish_flash_write(cx, done),
            _ => self.reads.finish(cx, &mut self.blocks, done),
        }
    }

    #[inline]
    pub fn receive(&mut self, cx: &mut Context, order: Order) {
        let blocks = &mut self.blocks;
        match order {
            Order::Put { key, slot, version, page } => {
                self.discards.settle(cx, blocks, Extent::of(key));
                blocks.put(cx, key, slot, version, page)
            }
            Order::Move(moved, to) => {
                blocks.change(cx, |map, mut report| map.relocate(moved, to, &mut report))
            }
            Order::Clear(mut extent, version) => {
                self.discards.settle(cx, blocks, extent);
                while let Some(rest) = clear_slice(cx, blocks, extent, Some(version)) {
                    extent = rest;
                }
            }
            Order::ClearLater(extent, version) => self.discards.begin(extent, version),
            Order::Probe(slot, key) => {
                self.discards.settle(cx, blocks, Extent::of(key));
                cx.mail.tell_log(ToLog::Probed(slot, blocks.map.would_grow(key)));
            }
            Order::Fold(mut fold) => {
                let entries = cx.store.settings.slice_entries;
                blocks.change(cx, |map, mut report| map.fold(&mut fold, entries, &mut report));
                cx.mail.tell_log(ToLog::Folded(fold));
            }
            Order::Read(read) => self.read(cx, read),
            Order::Mark(stream, sequence) => {
                blocks.publish_sizes(cx);
                if let Some(pins) = blocks.map.pins
                    && blocks.map.transient_versions() > TRANSIENT_VERSIONS_MAX
                    && !blocks.map.has_expired()
                {
                    cx.mail.tell_log(ToLog::Crowded(pins.oldest));
                }
                cx.mail.tell_log(ToLog::Marked(stream, sequence));
            }
            Order::Fence => self.reads.fence(cx),
            Order::Sweep(mut sweep) => {
                let entries = cx.store.settings.slice_entries;
                sweep.next = sweep.next.and_then(|from| {
                    blocks.map.slice(entries, from, |held| sweep.entries.push(held))
                });
                cx.mail.tell_log(ToLog::Swept(sweep));
            }
            Order::Search(seeker, places) => {
                // What it finds must be live as of the commits that the log has seen applied.
                self.chores.extend(self.discards.newest().map(Chore::Await));
                self.chores.push_back(Chore::Search(seeker, Key::default(), places))
            }
            Order::Pins(pins) => blocks.map.pins = pins,
            Order::Retain(horizons) => blocks.map.set_horizons(horizons),
            Order::Survey(mut survey) => {
                if let Subject::Contents { extent, .. } = survey.subject {
                    self.discards.settle(cx, blocks, extent);
                }
                blocks.survey(cx, &mut survey);
                survey.reads.extend(self.reads.queued());
                cx.mail.tell_log(ToLog::Surveyed(survey));
            }
            Order::Expire => self.chores.push_back(Chore::Expire),
            Order::Appraise => {
                self.chores.push_back(Chore::Appraise(Key::default(), Default::default()))
            }
            Order::Branch(catalog) => blocks.map.lineage = catalog.lineage().clone(),
            Order::Adopt(adoption) => {
                (self.catalog, blocks.map.lineage) =
                    (adoption.catalog.clone(), adoption.catalog.lineage().clone());
                blocks.map.references.follow(&adoption.catalog, &adoption.amendment);
                let prunes = adoption.effect.unpinned.iter().map(|(volume, replaced)| {
                    Chore::Prune(Key { volume: *volume, lba: Lba(0) }, replaced.clone())
                });
                self.chores.extend(adoption.effect.cut_off.iter().copied().map(Chore::Trim));
                self.chores.extend(prunes.chain([Chore::Count(64), Chore::Adopted]));
            }
        }
    }

    /// Takes each long job one slice further. Returns whether any is unfinished.
    pub fn poll(&mut self, cx: &mut Context) -> bool {
        self.blocks.follow_cache_device(cx);
        // Writers would be held back if the journal fell much further behind.
        let holds_discards = cx.store.journal_is_behind.load(Ordering::Relaxed);
        // The log's core is woken by the journal's writes. Nothing would wake another.
        let may_rest = holds_discards && cx.core == LOG_CORE;
        let busy = !self.discards.is_empty() && !may_rest
            || !self.chores.is_empty()
            || self.blocks.map.has_expired()
            || self.blocks.map.references.is_counting();
        let entries = cx.store.settings.slice_entries;
        if !busy || cx.mail.log_backlog() > entries {
            return busy;
        }
        if !holds_discards {
            self.discards.poll(cx, &mut self.blocks);
        }
        self.blocks.map.count_references(entries);
        self.blocks.change(cx, |map, mut report| map.expire(entries, &mut report));
        if let Some(rest) = self
            .chores
            .pop_front()
            .and_then(|chore| chore.slice(cx, &mut self.blocks, &self.discards))
        {
            self.chores.push_front(rest);
        }
        self.blocks.publish_sizes(cx);
        true
    }
}
