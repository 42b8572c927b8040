//! Every shard's map, before the shards exist.

use std::sync::Arc;

use crate::catalog::Catalog;
use crate::format::journal::Delta;
use crate::format::record::Entry;
use crate::numbers::{Extent, Held, Key, Lba, Place, Slot, Version};
use crate::settings::Settings;
use crate::shard::history::Sighting;
use crate::shard::map::{Map, Report};
use crate::store::Stripes;
use crate::versions::timelines::Timelines;

pub(super) struct Maps {
    stripes: Stripes,
    pub maps: Vec<Map>,
}

/// Passes on the reports that belong in the journal.
fn deltas(mut journal: impl FnMut(Delta)) -> impl FnMut(Report) {
    move |report| match report {
        Report::Set { key, slot, .. } => {
            journal(Delta::Set(Held { key, until: Version::NEWEST, slot }))
        }
        Report::Delta(delta) => journal(delta),
        Report::Removed { .. } | Report::Dead(_) => {}
    }
}

impl Maps {
    pub fn new(settings: &Settings) -> Self {
        Self {
            stripes: Stripes::of(settings),
            maps: (0..settings.cores).map(|_| Map::default()).collect(),
        }
    }

    fn of(&mut self, key: Key) -> &mut Map {
        &mut self.maps[self.stripes.owner(key.lba).0]
    }

    pub fn sighting(&self, held: Held) -> Option<Sighting> {
        self.maps[self.stripes.owner(held.key.lba).0].sighting(held)
    }

    pub fn iter(&self) -> impl Iterator<Item = Held> {
        self.maps.iter().flat_map(Map::iter)
    }

    /// Call it before replaying, so that the versions that snapshots and volumes want are kept.
    pub fn adopt(&mut self, catalog: &Catalog, timelines: &Timelines) {
        let horizons = Arc::new(timelines.horizons().clone());
        for map in &mut self.maps {
            map.lineage = catalog.lineage().clone();
            map.set_horizons(horizons.clone());
        }
    }

    pub fn load(&mut self, delta: Delta) {
        match delta {
            Delta::Set(held) => drop(self.of(held.key).restore(held)),
            Delta::Clear(extent) => self.clear(extent, None, drop),
            Delta::Forget(key, until) => self.of(key).forget(key, until),
        }
    }

    fn clear(&mut self, extent: Extent, version: Option<Version>, journal: impl FnMut(Delta)) {
        let mut report = deltas(journal);
        for map in &mut self.maps {
            let mut rest = extent;
            while let Some(end) = map.clear_stripe(self.stripes, rest, version, &mut report) {
                rest.start = end;
            }
        }
    }

    pub fn replay(&mut self, entry: Entry, place: Place, journal: impl FnMut(Delta)) {
        match entry {
            Entry::Write { key, checksum, version } => {
                self.of(key).put(key, Slot { place, checksum }, version, &mut deltas(journal))
            }
            Entry::Move(moved) => self.of(moved.key).relocate(moved, place, &mut deltas(journal)),
            Entry::Discard { extent, version } => self.clear(extent, Some(version), journal),
            Entry::Outcome { .. } | Entry::Stamp { .. } => {}
        }
    }

    /// Finishes the deletions and shrinkings that the catalog records, and drops unseen versions.
    pub fn trim(&mut self, catalog: &Catalog, mut journal: impl FnMut(Delta)) {
        for volume in self.maps.iter().flat_map(Map::volumes).collect::<Vec<_>>() {
            let end = catalog.end_of(volume);
            let extent = Extent { volume, start: end.unwrap_or_default(), end: Lba::END };
            self.clear(extent, None, |delta| {
                if end.is_some() {
                    journal(delta)
                }
            });
        }
        for map in &mut self.maps {
            let mut from = Key::default();
            while let Some(key) = map.next_in_history(from) {
                map.prune(key, &mut drop);
                from = Key { lba: key.lba + 1, ..key };
            }
        }
    }

    /// Makes the reads of a version fail, since its place holds something else.
    pub fn forget(&mut self, held: Held, mut journal: impl FnMut(Delta)) {
        let held = Held { slot: Slot::LOST, ..held };
        self.of(held.key).restore(held);
        journal(Delta::Set(held));
    }
}
