//! Rebuilds a store's state in memory, from its checkpoint and its log. It writes nothing.

use std::collections::HashMap;
use std::sync::Arc;

use super::disks::Disks;
use super::load::{Loaded, load};
use super::members::Members;
use super::replay::{Replay, replay};
use crate::catalog::Catalog;
use crate::error::OpenError;
use crate::format::journal::{Delta, Manifest};
use crate::format::record::{self, Entry};
use crate::format::root::Root;
use crate::log::Recovered;
use crate::log::journal::Journal;
use crate::log::space::{Space, Use};
use crate::numbers::{Extent, Key, Lba, Place, SegmentId, Slot};
use crate::settings::Settings;
use crate::shard::map::Map;
use crate::store::Stripes;

pub(super) struct Rebuilt {
    pub maps: Vec<Map>,
    pub recovered: Recovered,
    pub replayed_blocks: u64,
    pub lost_records: u64,
    pub degraded_pages: u64,
}

/// Every shard's map, before the shards exist.
struct Maps {
    stripes: Stripes,
    maps: Vec<Map>,
}

impl Maps {
    fn of(&mut self, key: Key) -> &mut Map {
        &mut self.maps[self.stripes.owner(key.lba).0]
    }

    fn clear(&mut self, extent: Extent, mut cleared: impl FnMut(Extent)) {
        for map in &mut self.maps {
            let mut rest = extent;
            while let Some(part) = map.clear_stripe(self.stripes, rest, |_, _| {}) {
                cleared(part);
                rest.start = part.end;
            }
        }
    }

    fn replay(&mut self, entry: Entry, place: Place, journal: &mut Journal) {
        match entry {
            Entry::Write { key, crc, .. } => {
                self.of(key).set(key, Slot { place, crc });
                journal.add(Delta::Set(key, Slot { place, crc }));
            }
            Entry::Move { key, from, .. } => {
                if let Some(slot) = self.of(key).relocate(key, from, place) {
                    journal.add(Delta::Set(key, slot));
                }
            }
            Entry::Discard { extent, .. } => {
                self.clear(extent, |part| _ = journal.add(Delta::Clear(part)))
            }
        }
    }

    /// Finishes the deletions and shrinkings that the catalog records.
    fn trim(&mut self, catalog: &Catalog, journal: &mut Journal) {
        for volume in self.maps.iter().flat_map(Map::volumes).collect::<Vec<_>>() {
            let end = catalog.volume(volume).map(crate::Volume::end);
            self.clear(Extent { volume, start: end.unwrap_or_default(), end: Lba::END }, |part| {
                if end.is_some() {
                    journal.add(Delta::Clear(part));
                }
            });
        }
    }
}

/// `root.opened` must already be the epoch of this opening.
pub(super) fn rebuild(
    members: &Members,
    disks: &mut Disks,
    root: Root,
    settings: &Settings,
) -> Result<Rebuilt, OpenError> {
    let mut maps = Maps {
        stripes: Stripes::of(settings),
        maps: (0..settings.cores).map(|_| Map::default()).collect(),
    };
    let Loaded { mut manifest, pairs, degraded } =
        load(members, disks, &root, |delta| match delta {
            Delta::Set(key, slot) => _ = maps.of(key).set(key, slot),
            Delta::Clear(extent) => maps.clear(extent, drop),
        })?;
    let replay = replay(members, disks, &root, settings.accept_loss)?;
    let journal_segments: Vec<SegmentId> = pairs.iter().flatten().copied().collect();
    let stored = root.journal_start..root.journal_end;
    let mut journal =
        Journal::new(root.opened, members.geometry.segment_blocks, pairs, stored, root.journal_crc);
    let mut replayed_blocks = 0;
    for record in &replay.records {
        for (entry, place) in record::with_places(record.header.place, &record.entries) {
            manifest.last_version = manifest.last_version.max(entry.version());
            maps.replay(entry, place, &mut journal);
        }
        replayed_blocks += 1 + record::data_blocks(&record.entries);
    }
    maps.trim(&manifest.catalog, &mut journal);
    let space =
        survey(members, &mut maps, &manifest.catalog, &mut journal, &journal_segments, &replay)?;
    let Manifest { catalog, last_version, sweep_start, sweep_next, lifetime } = manifest;
    let recovered = Recovered {
        root,
        manifest: Manifest {
            catalog: Arc::new(catalog),
            last_version,
            sweep_start,
            sweep_next,
            lifetime,
        },
        last: replay.last,
        tail: replay.tail,
        space,
        journal,
        journal_degraded: degraded > 0,
    };
    Ok(Rebuilt {
        maps: maps.maps,
        recovered,
        replayed_blocks,
        lost_records: replay.lost,
        degraded_pages: degraded,
    })
}

/// Works out what each segment holds.
fn survey(
    members: &Members,
    maps: &mut Maps,
    catalog: &Catalog,
    journal: &mut Journal,
    journal_segments: &[SegmentId],
    replay: &Replay,
) -> Result<Space, OpenError> {
    let geometry = &members.geometry;
    let mut space = Space::new(geometry);
    let claims = journal_segments.iter().map(|&id| (id, Use::Journal));
    for (id, used_as) in
        claims.chain([replay.tail.segment, replay.tail.next].map(|id| (id, Use::Open)))
    {
        if space.segment(id).used_as != Use::Free {
            return Err(OpenError::Damaged(format!("segment {id} has two uses")));
        }
        space.set_use(id, used_as);
    }
    let unwritten = |place| {
        let id = geometry.segment_of(place);
        id == replay.tail.next
            || id == replay.tail.segment && place >= geometry.place(id, replay.tail.offset)
    };
    // Only after a loss can the index still point at a place that a replayed record has taken.
    let records = replay.records.iter().filter(|_| replay.lost > 0);
    let entries =
        records.flat_map(|record| record::with_places(record.header.place, &record.entries));
    let owners: HashMap<Place, Key> =
        entries.filter_map(|(entry, place)| Some((place, entry.key()?))).collect();
    let mut misplaced = Vec::new();
    for (key, slot) in maps.maps.iter().flat_map(|map| map.iter_from(Key::default())) {
        let in_journal = space.segment(geometry.segment_of(slot.place)).used_as == Use::Journal;
        let taken = owners.get(&slot.place).is_some_and(|&owner| owner != key);
        if in_journal || taken || unwritten(slot.place) || space.is_live(slot.place) {
            misplaced.push(key);
            continue;
        }
        space.mark_live(slot.place);
        catalog.volume(key.volume).inspect(|volume| volume.used_blocks.add(1));
    }
    if !misplaced.is_empty() && replay.lost == 0 {
        return Err(OpenError::Damaged(format!(
            "{} blocks are indexed in places that hold other things",
            misplaced.len()
        )));
    }
    // A lost record replaced these, and their old places have since been reused.
    for key in misplaced {
        maps.clear(Extent::of(key), |part| _ = journal.add(Delta::Clear(part)));
    }
    for &id in &replay.segments {
        if space.segment(id).used_as != Use::Free {
            return Err(OpenError::Damaged(format!("segment {id} has two uses")));
        }
        space.seal(id, replay.last);
    }
    for id in (0..geometry.segments()).map(SegmentId) {
        if space.segment(id).used_as == Use::Free && space.segment(id).live > 0 {
            space.set_use(id, Use::Sealed);
        }
    }
    Ok(space)
}
