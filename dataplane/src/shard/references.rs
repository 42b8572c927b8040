//! Counts the blocks that show through from each volume's base, for listings and for hosts.
//!
//! A count takes a walk in the background, when the store opens or the volume appears, and is kept
//! up from then on. A clone starts from its snapshot's count, so it walks only its own blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::map::Map;
use crate::catalog::{Amendment, Catalog, Inherited, Volume};
use crate::numbers::{Key, Lba, Version, VolumeId};

struct Count {
    total: Arc<Inherited>,
    /// This shard's part of that.
    blocks: i64,
    /// Where the base ends.
    end: Lba,
    /// The first block that the walk has yet to reach.
    next: Lba,
    /// The snapshot to start from.
    snapshot: Option<VolumeId>,
}

impl Count {
    fn add(&mut self, blocks: i64) {
        self.blocks += blocks;
        self.total.blocks.fetch_add(blocks, Ordering::Relaxed);
    }
}

#[derive(Default)]
pub(super) struct References {
    counts: BTreeMap<VolumeId, Count>,
    /// A snapshot is older than its clones, and so comes first.
    unfinished: BTreeSet<VolumeId>,
}

impl References {
    #[inline]
    pub fn is_counting(&self) -> bool {
        !self.unfinished.is_empty()
    }

    pub fn follow(&mut self, catalog: &Catalog, amendment: &Amendment) {
        amendment.gone().for_each(|id| self.forget(id));
        let has_lost_snapshot = |id: &&VolumeId| {
            self.counts[id].snapshot.is_some_and(|it| catalog.volume(it).is_none())
        };
        for id in self.unfinished.iter().filter(has_lost_snapshot).copied().collect::<Vec<_>>() {
            self.start(catalog, catalog.volume(id).expect("it has not gone"));
        }
        for volume in amendment.volumes.iter().filter(|volume| volume.nsid.0 != 0) {
            self.ensure(catalog, volume);
        }
    }

    fn ensure(&mut self, catalog: &Catalog, volume: &Volume) {
        if self.counts.get(&volume.id).map(|count| count.end) != volume.base.map(|base| base.end) {
            self.start(catalog, volume);
        }
    }

    fn forget(&mut self, id: VolumeId) {
        let Some(mut count) = self.counts.remove(&id) else { return };
        count.add(-count.blocks);
        if self.unfinished.remove(&id) {
            count.total.counting.fetch_sub(1, Ordering::Release);
        }
    }

    fn start(&mut self, catalog: &Catalog, volume: &Volume) {
        volume.inherited.counting.fetch_add(1, Ordering::Release);
        self.forget(volume.id);
        let snapshot = catalog.snapshot_under(volume).filter(|snapshot| snapshot.id < volume.id);
        snapshot.into_iter().for_each(|snapshot| self.ensure(catalog, snapshot));
        let (total, end) =
            (volume.inherited.clone(), volume.base.map(|base| base.end).unwrap_or_default());
        let snapshot = snapshot.map(|snapshot| snapshot.id);
        self.counts.insert(volume.id, Count { total, blocks: 0, end, next: Lba(0), snapshot });
        self.unfinished.insert(volume.id);
    }
}

impl Map {
    fn base_has_data(&self, key: Key) -> bool {
        self.lineage.below(key).and_then(|(below, at)| self.locate(below, at)).is_some()
    }

    /// Call it when `key` gets an entry of its own, before its base's can be dropped.
    #[inline]
    pub(super) fn note_first_entry(&mut self, key: Key) {
        if self.references.counts.get(&key.volume).is_some_and(|count| key.lba < count.next)
            && self.base_has_data(key)
        {
            self.references.counts.entry(key.volume).and_modify(|count| count.add(-1));
        }
    }

    /// Takes the first walk about `entries` blocks further.
    pub(super) fn count_references(&mut self, entries: usize) {
        let Some(&volume) = self.references.unfinished.first() else { return };
        let Count { next, end, snapshot, .. } = self.references.counts[&volume];
        let (from, mut blocks) = (Key { volume, lba: next }, 0);
        let next = if let Some(snapshot) = snapshot {
            blocks += if next == Lba(0) { self.references.counts[&snapshot].blocks } else { 0 };
            let mut own = self
                .newest_from(from)
                .map(|held| held.key)
                .take_while(|key| key.volume == volume && key.lba < end);
            blocks -=
                own.by_ref().take(entries).filter(|&key| self.base_has_data(key)).count() as i64;
            own.next()
        } else {
            let mut keys = std::iter::successors(self.next_in_bases(from), |key| {
                self.next_in_bases(Key { lba: key.lba + 1, volume })
            });
            let shows =
                |&key: &Key| self.get(key).is_none() && self.locate(key, Version::NEWEST).is_some();
            blocks += keys.by_ref().take(entries).filter(shows).count() as i64;
            keys.next()
        };
        let count = self.references.counts.get_mut(&volume).expect("it is being counted");
        count.add(blocks);
        count.next = next.map_or(Lba::END, |key| key.lba);
        if next.is_none() {
            self.references.unfinished.remove(&volume);
            count.total.counting.fetch_sub(1, Ordering::Release);
        }
    }
}
