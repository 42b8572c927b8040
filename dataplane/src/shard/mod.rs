//! One core's stripes of every volume: their index and their cached blocks.
//!
//! The index changes only on the log's orders, and the shard reports each change back, in order.
//! The log keeps the journal and the count of live blocks from those reports.

mod blocks;
mod cache;
pub(crate) mod flash;
pub(crate) mod index;
pub(crate) mod map;
mod reads;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use blocks::Blocks;
use map::Map;
use reads::Reads;
use skink_drivers::Page;

use crate::catalog::Catalog;
use crate::chain::{Done, Owner};
use crate::context::Context;
use crate::mail::{Message, Order, Read, Seeker, Sweep, ToLog};
use crate::numbers::{Extent, Key, Place, Slot};

pub(crate) struct Shard {
    catalog: Arc<Catalog>,
    blocks: Blocks,
    reads: Reads,
    /// A long discard in progress. Later orders wait behind it; direct reads do not.
    clearing: Option<Extent>,
    waiting: VecDeque<Order>,
    /// Blocks that the catalog has cut off. Nothing can reach them, so nothing waits.
    trimming: Option<Extent>,
    searching: VecDeque<(Seeker, Key, Range<Place>)>,
}

impl Shard {
    pub fn new(cx: &mut Context, catalog: Arc<Catalog>, map: Map) -> Self {
        Self {
            catalog,
            blocks: Blocks::new(cx, map),
            reads: Reads::new(cx),
            clearing: None,
            waiting: VecDeque::new(),
            trimming: None,
            searching: VecDeque::new(),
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
                Message::Order(Order::Move { key, .. }) => self.blocks.map.prefetch(*key),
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
        match self.catalog.check(read.extent) {
            Ok(volume) => self.reads.start(cx, &self.blocks, read, volume.share),
            Err(error) => reads::refuse(cx, read, error),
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
        if self.clearing.is_some() {
            self.waiting.push_back(order);
        } else {
            self.obey(cx, order);
        }
    }

    fn obey(&mut self, cx: &mut Context, order: Order) {
        match order {
            Order::Put { key, slot, page } => {
                let old = self.blocks.put(cx, key, slot, page).map(|old| old.place);
                cx.mail.tell_log(ToLog::Changed { key, slot, old });
            }
            Order::Move { key, from, to, crc } => {
                match self.blocks.relocate(cx, key, (from, to), crc) {
                    Some(slot) => cx.mail.tell_log(ToLog::Changed { key, slot, old: Some(from) }),
                    None => cx.mail.tell_log(ToLog::Released(to, None)),
                }
            }
            Order::Clear(extent) => self.clearing = self.clear_slice(cx, extent),
            Order::Read(read) => self.read(cx, read),
            Order::Mark(stream, sequence) => {
                self.blocks.publish_sizes(cx);
                cx.mail.tell_log(ToLog::Marked(stream, sequence));
            }
            Order::Fence => self.reads.fence(cx),
            Order::Sweep(sweep) => self.sweep(cx, sweep),
            Order::Search(seeker, places) => {
                self.searching.push_back((seeker, Key::default(), places))
            }
            Order::Adopt(catalog, cut_off) => {
                self.catalog = catalog;
                self.trim(cx, cut_off);
            }
        }
    }

    /// Takes each long job one slice further. Returns whether any is unfinished.
    pub fn poll(&mut self, cx: &mut Context) -> bool {
        self.blocks.follow_cache_device(cx);
        let busy = self.clearing.is_some() || self.trimming.is_some() || !self.searching.is_empty();
        if !busy || cx.mail.log_backlog() > cx.store.settings.slice_entries {
            return busy;
        }
        self.clearing = self.clearing.and_then(|extent| self.clear_slice(cx, extent));
        while self.clearing.is_none()
            && let Some(order) = self.waiting.pop_front()
        {
            self.obey(cx, order);
        }
        if self.trimming.is_some() {
            self.trim(cx, self.trimming);
        } else if let Some((seeker, from, places)) = self.searching.pop_front() {
            self.search_slice(cx, seeker, from, places);
        }
        true
    }

    /// Returns what is left to clear.
    fn clear_slice(&mut self, cx: &mut Context, mut extent: Extent) -> Option<Extent> {
        let mut removed = 0;
        while removed < cx.store.settings.slice_entries {
            let cleared = self.blocks.clear_stripe(cx, extent, |cx, slot| {
                cx.mail.tell_log(ToLog::Released(slot.place, Some(extent.volume)));
                removed += 1;
            })?;
            cx.mail.tell_log(ToLog::Cleared(cleared));
            extent.start = cleared.end;
        }
        Some(extent)
    }

    fn trim(&mut self, cx: &mut Context, cut_off: Option<Extent>) {
        self.trimming = cut_off.and_then(|extent| self.clear_slice(cx, extent));
        if self.trimming.is_none() {
            self.blocks.publish_sizes(cx);
            cx.mail.tell_log(ToLog::Adopted);
        }
    }

    /// Calls `visit` with a slice of entries, and returns the key after them.
    fn slice(&self, entries: usize, from: Key, visit: impl FnMut((Key, Slot))) -> Option<Key> {
        let mut rest = self.blocks.map.iter_from(from);
        rest.by_ref().take(entries).for_each(visit);
        rest.next().map(|(key, _)| key)
    }

    fn sweep(&self, cx: &mut Context, mut sweep: Box<Sweep>) {
        let entries = cx.store.settings.slice_entries;
        sweep.next = sweep
            .next
            .and_then(|from| self.slice(entries, from, |entry| sweep.entries.push(entry)));
        cx.mail.tell_log(ToLog::Swept(sweep));
    }

    fn search_slice(&mut self, cx: &mut Context, seeker: Seeker, from: Key, places: Range<Place>) {
        let next = self.slice(cx.store.settings.slice_entries, from, |(key, slot)| {
            if places.contains(&slot.place) {
                cx.mail.tell_log(ToLog::Found(seeker, key, slot));
            }
        });
        match next {
            Some(next) => self.searching.push_back((seeker, next, places)),
            None => cx.mail.tell_log(ToLog::Searched(seeker)),
        }
    }
}
