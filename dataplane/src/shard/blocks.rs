//! Where a shard's blocks are: the index, and the two tiers of cache that follow it.

use skink_drivers::Page;

use super::cache::TailCache;
use super::flash::{Flash, Part};
use super::map::{Map, Report};
use crate::chain::Done;
use crate::context::Context;
use crate::mail::ToLog;
use crate::numbers::{Key, MemberId, Slot, Version};

pub(super) struct Blocks {
    pub map: Map,
    pub ram: TailCache,
    pub flash: Option<Flash>,
    /// The cache device that `flash` was made for.
    cache_member: Option<MemberId>,
}

impl Blocks {
    pub fn new(cx: &Context, map: Map) -> Self {
        let ram = TailCache::new(cx.store.settings.cache_pages_per_core());
        Self { map, ram, flash: Flash::new(cx), cache_member: cx.geometry().cache }
    }

    /// Starts afresh if the cache device has been replaced.
    pub fn follow_cache_device(&mut self, cx: &Context) {
        if self.cache_member != cx.geometry().cache {
            (self.flash, self.cache_member) = (Flash::new(cx), cx.geometry().cache);
        }
    }

    /// Changes the map, and tells the caches and the log.
    #[inline]
    pub fn change<T>(
        &mut self,
        cx: &mut Context,
        work: impl FnOnce(&mut Map, &mut dyn FnMut(Report)) -> T,
    ) -> T {
        work(&mut self.map, &mut |report| {
            match report {
                Report::Removed { key, .. } | Report::Set { key, slot: Slot::ZEROS, .. } => {
                    self.ram.remove(key);
                    self.flash.iter_mut().for_each(|flash| flash.remove(key));
                }
                Report::Set { key, slot, .. } => {
                    self.ram.moved(key, cx.geometry().link_at(slot.place).id())
                }
                _ => {}
            }
            cx.mail.tell_log(ToLog::Report(report));
        })
    }

    #[inline]
    pub fn put(&mut self, cx: &mut Context, key: Key, slot: Slot, version: Version, page: Page) {
        self.cache(cx, key, slot, page);
        self.map.put(key, slot, version, &mut |report| cx.mail.tell_log(ToLog::Report(report)));
    }

    /// Makes `page` the last to leave RAM. It must be the newest version.
    #[inline]
    pub fn cache(&mut self, cx: &mut Context, key: Key, slot: Slot, page: Page) {
        if let Some(flash) = &mut self.flash {
            flash.remove(key);
        }
        self.ram.insert(key, cx.geometry().link_at(slot.place).id(), page, |key, page| {
            if self.flash.as_mut().is_some_and(|flash| flash.insert(cx, Part::Tail, key, page)) {
                cx.counters().flash_blocks_spilled.add(1);
            }
        });
    }

    /// Keeps a block that was read from the chain, unless it has been replaced meanwhile.
    #[inline]
    pub fn keep(&mut self, cx: &mut Context, key: Key, slot: Slot, page: &Page) {
        if let Some(flash) = &mut self.flash
            && self.map.get(key) == Some(slot)
        {
            let on_tail = cx.geometry().link_at(slot.place).id() == cx.store.tail_link();
            flash.insert(cx, if on_tail { Part::Tail } else { Part::Body }, key, page.clone());
        }
    }

    pub fn finish_flash_write(&mut self, cx: &mut Context, done: Done) {
        self.flash.take_if(|flash| !flash.complete(cx, &done));
        cx.chain.recycle(done.pages);
        self.publish_sizes(cx);
    }

    pub fn publish_sizes(&self, cx: &Context) {
        cx.store.cached_blocks[cx.core.0].set(self.ram.len() as u64);
        cx.store.flash_blocks[cx.core.0].set(self.flash.as_ref().map_or(0, Flash::len));
        let markers = &cx.store.markers[cx.core.0];
        // The log reads it often, so its cache line is best left clean.
        if markers.get() != self.map.markers {
            markers.set(self.map.markers);
        }
    }
}
