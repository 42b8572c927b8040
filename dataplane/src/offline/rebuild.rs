//! Rebuilds a store's state in memory, from its checkpoint and its log. It writes nothing.

use std::sync::Arc;

use skink_drivers::Crc;

use super::disks::Disks;
use super::load::{Loaded, load};
use super::replay::replay;
use super::survey::survey;
use crate::catalog::Catalog;
use crate::error::OpenError;
use crate::format::journal::{Delta, Manifest};
use crate::format::record::{self, Entry};
use crate::format::root::Root;
use crate::log::Recovered;
use crate::log::journal::Journal;
use crate::members::Members;
use crate::numbers::{Extent, Key, Lba, Place, SegmentId, Slot, VolumeId};
use crate::settings::Settings;
use crate::shard::map::Map;
use crate::store::Stripes;

/// More commits than a crash can undo. Versions go on this far ahead after one, so that salvage
/// never takes an undone write for newer than a real one.
pub(super) const VERSIONS_SKIPPED: u64 = 1 << 32;

pub(super) struct Rebuilt {
    pub maps: Vec<Map>,
    pub recovered: Recovered,
    pub replayed_blocks: u64,
    pub lost_records: u64,
    pub degraded_pages: u64,
    /// The replayed blocks that one side of a mirror lacks, with their checksums.
    pub lopsided: Vec<(Place, Crc)>,
}

/// Every shard's map, before the shards exist.
pub(super) struct Maps {
    stripes: Stripes,
    pub maps: Vec<Map>,
}

impl Maps {
    fn of(&mut self, key: Key) -> &mut Map {
        &mut self.maps[self.stripes.owner(key.lba).0]
    }

    pub fn clear(&mut self, extent: Extent, mut cleared: impl FnMut(Extent)) {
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
            Entry::Move { key, from, crc, rotten, .. } => {
                if let Some(slot) =
                    self.of(key).relocate(key, from, place, (!rotten).then_some(crc))
                {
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
        let volumes = self.maps.iter().flat_map(Map::volumes);
        for volume in volumes.filter(|&volume| volume != VolumeId::CATALOG).collect::<Vec<_>>() {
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
    if !root.closed {
        manifest.last_version = manifest.last_version + VERSIONS_SKIPPED;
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
        lopsided: replay.records.into_iter().flat_map(|record| record.lopsided).collect(),
    })
}
