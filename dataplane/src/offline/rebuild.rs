//! Rebuilds a store's state in memory, from its checkpoint and its log. It writes nothing.

use std::sync::Arc;

use super::disks::Disks;
use super::load::{Loaded, load};
use super::maps::Maps;
use super::replay::replay;
use super::survey::survey;
use crate::error::OpenError;
use crate::format::checksum::Checksum;
use crate::format::record::{self, Entry};
use crate::format::root::Root;
use crate::log::Recovered;
use crate::log::journal::Journal;
use crate::members::Members;
use crate::numbers::{Place, SegmentId, Version, VolumeId};
use crate::settings::{Safeguard, Settings};
use crate::shard::map::Map;
use crate::status::Replayed;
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
    pub replayed: Replayed,
    pub degraded_pages: u64,
    /// The replayed blocks that one side of a mirror lacks, with their checksums.
    pub lopsided: Vec<(Place, Checksum)>,
}

/// It takes the newest root, and the same with the generation and the epoch of this opening.
pub(super) fn rebuild(
    members: &Members,
    disks: &mut Disks,
    (found, root): (Root, Root),
    settings: &Settings,
) -> Result<Rebuilt, OpenError> {
    let mark = members.newest_mark(disks).filter(|_| !settings.omits(Safeguard::LookPastGaps));
    if mark.is_some_and(|mark| mark.generation > found.generation) {
        return Err(OpenError::Damaged("every copy of the newest root is bad".to_owned()));
    }
    let mut maps = Maps::new(settings);
    let Loaded { mut manifest, pairs, degraded } =
        load(members, disks, &root, |delta| maps.load(delta))?;
    let latest = manifest.timelines.values().map(|timeline| timeline.latest.0);
    manifest.last_version =
        latest.fold(manifest.last_version, Version::max).max(manifest.catalog.last_version());
    let mut timelines = Timelines::load(std::mem::take(&mut manifest.timelines), &manifest.catalog);
    maps.adopt(&manifest.catalog, &timelines);
    let replay = replay(members, disks, &root, mark, settings)?;
    let journal_segments: Vec<SegmentId> = pairs.iter().flatten().copied().collect();
    let stored = root.journal_start..root.journal_end;
    let mut journal = Journal::new(
        root.opened,
        members.geometry.segment_blocks,
        pairs,
        stored,
        root.journal_checksum,
    );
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
    let (space, retired_blocks) =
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
        deferred: None,
        retired_blocks,
    };
    Ok(Rebuilt {
        maps: maps.maps,
        recovered,
        replayed: Replayed {
            blocks: replayed_blocks,
            lost_records: replay.lost,
            cut_short: replay.cut_short,
        },
        degraded_pages: degraded,
        lopsided: replay.records.into_iter().flat_map(|record| record.lopsided).collect(),
    })
}
