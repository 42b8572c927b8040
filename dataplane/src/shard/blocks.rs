//! Where a shard's blocks are: the index, and the two tiers of cache that follow it.

use skink_drivers::{Crc, Page};

use super::cache::TailCache;
use super::flash::{Flash, Part};
use super::map::Map;
use crate::chain::Done;
use crate::context::Context;
use crate::numbers::{Extent, Key, MemberId, Place, Slot};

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

    /// Returns the slot that `key` had.
    #[inline]
    pub fn put(&mut self, cx: &mut Context, key: Key, slot: Slot, page: Page) -> Option<Slot> {
        if let Some(flash) = &mut self.flash {
            flash.remove(key);
        }
        self.ram.insert(key, cx.geometry().link_at(slot.place).id(), page, |key, page| {
            if self.flash.as_mut().is_some_and(|flash| flash.insert(cx, Part::Tail, key, page)) {
                cx.counters().flash_blocks_spilled.add(1);
            }
        });
        self.map.set(key, slot)
    }

    pub fn relocate(
        &mut self,
        cx: &Context,
        key: Key,
        (from, to): (Place, Place),
        crc: Option<Crc>,
    ) -> Option<Slot> {
        let slot = self.map.relocate(key, from, to, crc)?;
        self.ram.moved(key, cx.geometry().link_at(to).id());
        Some(slot)
    }

    /// Like [`Map::clear_stripe`].
    pub fn clear_stripe(
        &mut self,
        cx: &mut Context,
        extent: Extent,
        mut removed: impl FnMut(&mut Context, Slot),
    ) -> Option<Extent> {
        self.map.clear_stripe(cx.store.stripes(), extent, |lba, slot| {
            let key = Key { volume: extent.volume, lba };
            self.ram.remove(key);
            if let Some(flash) = &mut self.flash {
                flash.remove(key);
            }
            removed(cx, slot);
        })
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
    }
}
