//! Works out from the rebuilt index what each segment holds.

use std::collections::HashMap;

use super::maps::Maps;
use super::replay::Replay;
use crate::catalog::Catalog;
use crate::error::OpenError;

use crate::format::record;
use crate::log::journal::Journal;
use crate::log::space::{Space, Use};
use crate::members::Members;
use crate::numbers::{Held, Key, Place, SegmentId, Version, VolumeId};

/// It also counts each volume's blocks, and returns those of the retired ones.
pub(super) fn survey(
    members: &Members,
    maps: &mut Maps,
    catalog: &Catalog,
    journal: &mut Journal,
    journal_segments: &[SegmentId],
    replay: &Replay,
) -> Result<(Space, u64), OpenError> {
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
    let (mut misplaced, mut retired) = (Vec::new(), 0);
    for held @ Held { key, until, slot } in maps.iter().filter(|held| held.slot.data().is_some()) {
        let used_as = space.segment(geometry.segment_of(slot.place)).used_as;
        let taken = owners.get(&slot.place).is_some_and(|&owner| owner != key);
        if matches!(used_as, Use::Journal | Use::Absent)
            || taken
            || unwritten(slot.place)
            || space.is_live(slot.place)
        {
            misplaced.push(held);
            continue;
        }
        space.mark_live(slot.place);
        if slot.checksum.is_crc() {
            space.note_crc(geometry.segment_of(slot.place));
        }
        match catalog.volume(key.volume) {
            _ if until != Version::NEWEST || key.volume == VolumeId::CATALOG => {}
            Some(volume) => volume.used_blocks.add(1),
            None => retired += 1,
        }
    }
    if !misplaced.is_empty() && replay.lost == 0 {
        return Err(OpenError::Damaged(format!(
            "{} blocks are indexed in places that hold other things",
            misplaced.len()
        )));
    }
    // A lost record replaced these, and their old places have since been reused.
    for held in misplaced {
        maps.forget(held, |delta| _ = journal.add(delta));
    }
    for &id in &replay.segments {
        if space.segment(id).used_as != Use::Free {
            return Err(OpenError::Damaged(format!("segment {id} has two uses")));
        }
        space.seal(id, replay.last);
    }
    for id in (0..geometry.end.0).map(SegmentId) {
        if space.segment(id).used_as == Use::Free && space.segment(id).live > 0 {
            space.set_use(id, Use::Sealed);
        }
    }
    for Held { key, until, .. } in maps.iter().filter(|held| held.slot.data().is_none()) {
        let volume = catalog.volume(key.volume).filter(|_| until == Version::NEWEST);
        volume.inspect(|volume| volume.markers.add(1));
    }
    Ok((space, retired))
}
