//! One shard's indexes, of all volumes. Serving and recovery change them by the same rules.

use std::collections::BTreeMap;

use skink_drivers::Crc;

use super::index::Index;
use crate::numbers::{Extent, Key, Lba, Place, Slot, VolumeId};
use crate::store::Stripes;

#[derive(Default)]
pub(crate) struct Map {
    volumes: BTreeMap<VolumeId, Index>,
}

impl Map {
    #[inline]
    pub fn get(&self, key: Key) -> Option<Slot> {
        self.volumes.get(&key.volume)?.get(key.lba)
    }

    #[inline]
    pub fn prefetch(&self, key: Key) {
        self.volumes.get(&key.volume).inspect(|index| index.prefetch(key.lba));
    }

    /// Returns the slot that `key` had.
    #[inline]
    pub fn set(&mut self, key: Key, slot: Slot) -> Option<Slot> {
        self.volumes.entry(key.volume).or_default().set(key.lba, slot)
    }

    /// Follows the cleaner's copy, unless a write or a discard got there first.
    /// With `crc`, the copy must have the right contents too.
    pub fn relocate(&mut self, key: Key, from: Place, to: Place, crc: Option<Crc>) -> Option<Slot> {
        let copied = |slot: &Slot| slot.place == from && crc.is_none_or(|crc| crc == slot.crc);
        let slot = Slot { place: to, ..self.get(key).filter(copied)? };
        self.set(key, slot);
        Some(slot)
    }

    /// Clears the first stripe of `extent` that has entries, and returns the part cleared. That is
    /// this shard's alone, so the journal may hold it in any order with other shards' changes.
    pub fn clear_stripe(
        &mut self,
        stripes: Stripes,
        extent: Extent,
        removed: impl FnMut(Lba, Slot),
    ) -> Option<Extent> {
        let index = self.volumes.get_mut(&extent.volume)?;
        let (start, _) =
            index.iter_from(extent.start).next().filter(|(lba, _)| *lba < extent.end)?;
        let end = stripes.end(start).min(extent.end);
        index.remove(start, end, removed);
        if index.iter_from(Lba(0)).next().is_none() {
            self.volumes.remove(&extent.volume);
        }
        Some(Extent { start, end, ..extent })
    }

    /// Every entry at or after `from`, in order.
    pub fn iter_from(&self, from: Key) -> impl Iterator<Item = (Key, Slot)> {
        self.volumes.range(from.volume..).flat_map(move |(&volume, index)| {
            let start = if volume == from.volume { from.lba } else { Lba(0) };
            index.iter_from(start).map(move |(lba, slot)| (Key { volume, lba }, slot))
        })
    }

    pub fn volumes(&self) -> impl Iterator<Item = VolumeId> {
        self.volumes.keys().copied()
    }
}
