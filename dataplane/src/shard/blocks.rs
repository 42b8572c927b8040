//! Where a shard's blocks are: the index, and the two tiers of cache that follow it.

use skink_drivers::Page;

use super::cache::TailCache;
use super::flash::{Flash, Part};
use super::map::{Map, Report};
use crate::chain::Done;
use crate::context::Context;
use crate::mail::ToLog;
use crate::numbers::{Held, Key, Lba, MemberId, Place, Slot, Version, VolumeId};

/// What the caches know a version by: the newest by its address, and an older one by its place.
#[inline]
pub(super) fn cache_key(held: Held) -> Key {
    if held.until == Version::NEWEST { held.key } else { place_key(held.slot.place) }
}

fn place_key(place: Place) -> Key {
    Key { volume: VolumeId::PLACES, lba: Lba(place.0) }
}

pub(super) struct Blocks {
    pub map: Map,
    pub ram: TailCache,
    pub flash: Option<Flash>,
    /// The cache device that `flash` was made for.
    cache_member: Option<MemberId>,
    /// Whether the caches have ever had an older version, so that each death must be looked up.
    has_older: bool,
}

impl Blocks {
    pub fn new(cx: &Context, map: Map) -> Self {
        let ram = TailCache::new(cx.store.settings.cache_pages_per_core());
        Self {
            map,
            ram,
            flash: Flash::new(cx),
            cache_member: cx.geometry().cache,
            has_older: false,
        }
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
                Report::Removed { key, .. }
                | Report::Set { key, slot: Slot::ZEROS | Slot::LOST, .. } => {
                    self.ram.remove(key);
                    self.flash.iter_mut().for_each(|flash| flash.remove(key));
                }
                Report::Set { key, slot, .. } => {
                    self.ram.moved(key, cx.geometry().link_at(slot.place).id())
                }
                Report::Dead(place) if self.has_older => {
                    self.ram.remove(place_key(place));
                    self.flash.iter_mut().for_each(|flash| flash.remove(place_key(place)));
                }
                _ => {}
            }
            cx.mail.tell_log(ToLog::Report(report));
        })
    }

    #[inline]
    pub fn put(&mut self, cx: &mut Context, key: Key, slot: Slot, version: Version, page: Page) {
        if self.has_older || !self.map.horizons.is_empty() {
            return self.put_among_older(cx, key, slot, version, page);
        }
        self.cache(cx, key, slot, page);
        self.map.put(key, slot, version, &mut |report| cx.mail.tell_log(ToLog::Report(report)));
    }

    /// The version that it replaces stays in RAM, if it is there and its volume keeps it.
    fn put_among_older(
        &mut self,
        cx: &mut Context,
        key: Key,
        slot: Slot,
        version: Version,
        page: Page,
    ) {
        let replaced = self.ram.get(key).filter(|_| version > self.map.horizon(key.volume));
        let replaced = replaced.cloned().zip(self.map.get(key));
        self.cache(cx, key, slot, page);
        self.change(cx, |map, mut report| map.put(key, slot, version, &mut report));
        if let Some((page, old)) =
            replaced.filter(|(_, old)| self.map.older.get(&(key, version)) == Some(old))
        {
            self.cache(cx, place_key(old.place), old, page);
        }
    }

    /// Makes `page` the last to leave RAM. `key` is its [`cache_key`].
    #[inline]
    pub fn cache(&mut self, cx: &mut Context, key: Key, slot: Slot, page: Page) {
        self.has_older |= key.volume == VolumeId::PLACES;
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
            && !slot.checksum.is_crc()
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
        cx.store.transient[cx.core.0].set(self.map.transient_versions() as u64);
        let markers = &cx.store.markers[cx.core.0];
        // The log reads it often, so its cache line is best left clean.
        if markers.get() != self.map.markers {
            markers.set(self.map.markers);
        }
    }
}
