//! Rebuilds a store's state in memory, from its checkpoint and its log. It writes nothing.

use std::sync::Arc;

use skink_drivers::Crc;

use super::disks::Disks;
use super::load::{Loaded, load};
use super::maps::Maps;
use super::replay::replay;
use super::survey::survey;
use crate::error::OpenError;
use crate::format::record::{self, Entry};
use crate::format::root::Root;
use crate::log::Recovered;
use crate::log::journal::Journal;
use crate::members::Members;
use crate::numbers::{Place, SegmentId, Version, VolumeId};
use crate::settings::Settings;
use crate::shard::map::Map;
use crate::tx::outcomes::Outcomes;
use crate::versions::timelines::Timelines;

/// More commits than a crash can undo. Versions go on this far ahead after one, so that salvage
/// never takes an undone write for newer than a real one.
pub(super) const VERSIONS_SKIPPED: u64 = 1 << 32;

/// Refuses counts that could grow past what a device may claim. No real history gets near.
pub(super) fn ensure_headroom(counts: &[u64]) -> Result<(), OpenError> {
    let fit = counts.iter().all(|&count| count < 3 << 61);
    fit.then_some(()).ok_or_else(|| OpenError::Damaged("a count is impossibly high".to_owned()))
}

pub(super) struct Rebuilt {
    pub maps: Vec<Map>,
    pub recovered: Recovered,
    pub replayed_blocks: u64,
    pub lost_records: u64,
    pub degraded_pages: u64,
    /// The replayed blocks that one side of a mirror lacks, with their checksums.
    pub lopsided: Vec<(Place, Crc)>,
}

/// `root.opened` must already be the epoch of this opening.
pub(super) fn rebuild(
    members: &Members,
    disks: &mut Disks,
    root: Root,
    settings: &Settings,
) -> Result<Rebuilt, OpenError> {
    let mut maps = Maps::new(settings);
    let Loaded { mut manifest, pairs, degraded } =
        load(members, disks, &root, |delta| maps.load(delta))?;
    let latest = manifest.timelines.values().map(|timeline| timeline.latest.0);
    manifest.last_version =
        latest.fold(manifest.last_version, Version::max).max(manifest.catalog.last_version());
    let mut timelines = Timelines::load(std::mem::take(&mut manifest.timelines), &manifest.catalog);
    maps.adopt(&manifest.catalog, &timelines);
    let replay = replay(members, disks, &root, settings.accept_loss)?;
    let journal_segments: Vec<SegmentId> = pairs.iter().flatten().copied().collect();
    let stored = root.journal_start..root.journal_end;
    let mut journal =
        Journal::new(root.opened, members.geometry.segment_blocks, pairs, stored, root.journal_crc);
    let mut replayed_blocks = 0;
    for record in &replay.records {
        for (entry, place) in record::with_places(record.header.place, &record.entries) {
            manifest.last_version = manifest.last_version.max(entry.version());
            maps.replay(entry, place, |delta| _ = journal.add(delta));
            timelines.apply(entry);
            if let Entry::Outcome { serial, .. } = entry {
                manifest.outcomes.record(serial, members.geometry.outcomes_remembered());
            }
        }
        replayed_blocks += 1 + record::data_blocks(&record.entries);
    }
    if !root.closed {
        manifest.last_version = manifest.last_version + VERSIONS_SKIPPED;
        manifest.outcomes.skip();
    }
    if replay.lost > 0 {
        manifest.outcomes = Outcomes::unknown_through(manifest.outcomes.next());
        timelines.forget();
        maps.adopt(&manifest.catalog, &timelines);
    }
    let (version, serial) = (manifest.last_version, manifest.outcomes.next());
    ensure_headroom(&[
        root.generation,
        root.opened.0,
        root.journal_end.0,
        replay.last.0,
        version.0,
        serial.0,
    ])?;
    maps.trim(&manifest.catalog, |delta| _ = journal.add(delta));
    let space =
        survey(members, &mut maps, &manifest.catalog, &mut journal, &journal_segments, &replay)?;
    timelines.resume(!root.closed, |id| {
        // Before its start it was a replica, whose commits were no versions.
        let start = manifest.catalog.volume(id).map(|volume| volume.start.0).unwrap_or_default();
        maps.maps
            .iter_mut()
            .flat_map(|map| map.list_retained(id))
            .filter(|&it| it > start)
            .collect()
    });
    timelines.prepare(&manifest.catalog.whole());
    let catalog = Arc::new(manifest.catalog.clone());
    let recovered = Recovered {
        root,
        manifest: manifest.with(catalog, timelines),
        catalog_blocks: maps.maps.iter().map(|map| map.blocks_of(VolumeId::CATALOG)).sum(),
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
