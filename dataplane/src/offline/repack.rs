//! Frees segments for salvage, when old discards that it cannot know have left data in all of them.
//!
//! It is the cleaner's compaction in the body, one step at a time: the copies are flushed before
//! their originals are given up, so a salvage that is interrupted can be run again.

use skink_drivers::PAGE_BYTES;

use super::disks::Disks;
use super::gather::{Edit, Last};
use super::maps::Maps;
use crate::error::OpenError;
use crate::format::Block;
use crate::format::checksum::Choice;
use crate::format::record::{self, Census, Entry, Header, Move};
use crate::log::space::{Space, Use};
use crate::members::Members;
use crate::numbers::{Held, Place, SegmentId, Version};

pub(super) struct Repacker<'a> {
    pub members: &'a mut Members,
    pub disks: &'a mut Disks,
    pub maps: &'a mut Maps,
    pub space: &'a mut Space,
    pub last: &'a Last,
}

impl Repacker<'_> {
    /// Goes on until a store could run on the segments that are free, or nothing more can be gained.
    pub fn run(mut self, edits: &[Edit]) -> Result<(), OpenError> {
        // The tail and the segment after it are still to be taken.
        let has_room = |space: &Space| space.headroom() >= 2;
        if has_room(self.space) {
            return Ok(());
        }
        let geometry = self.members.geometry.clone();
        let with_data = edits.iter().filter(|edit| edit.entry.checksum().is_some());
        let mut versions: Vec<_> =
            with_data.map(|edit| (edit.place, edit.entry.version())).collect();
        let mut all: Vec<Held> =
            self.maps.iter().filter(|held| held.slot.data().is_some()).collect();
        versions.sort_unstable();
        all.sort_unstable_by_key(|held| held.slot.place);
        let segment_of = |held: &Held| geometry.segment_of(held.slot.place);
        let mut victims: Vec<&[Held]> =
            all.chunk_by(|a, b| segment_of(a) == segment_of(b)).collect();
        victims.retain(|blocks| blocks.len() < geometry.packed_blocks() as usize);
        victims.sort_by_key(|blocks| blocks.len());
        let mut open = None;
        for blocks in victims {
            if has_room(self.space) || self.space.free() == 0 {
                break;
            }
            if let Some(copies) = self.read(blocks, &versions) {
                self.write(&mut open, &copies)?;
                self.members.flush_all(self.disks)?;
                blocks.iter().for_each(|held| self.space.mark_dead(held.slot.place));
                self.space.set_use(segment_of(&blocks[0]), Use::Free);
            }
        }
        Ok(())
    }

    /// `None` if a block has to stay where it is.
    fn read(
        &mut self,
        blocks: &[Held],
        versions: &[(Place, Version)],
    ) -> Option<Vec<(Move, Box<Block>)>> {
        let Members { key: checksums, geometry, .. } = &*self.members;
        let copy = |&Held { key, slot, .. }: &Held| {
            let copies = self.disks.read_at(geometry, slot.place, 1).remove(0);
            let version = versions[versions.binary_search_by_key(&slot.place, |it| it.0).ok()?].1;
            let (block, moving): (_, fn(_, _, _, &_, &_) -> _) =
                match checksums.choose(copies.blocks(), slot.checksum) {
                    Choice::Good(block) => (block, Move::of_good),
                    Choice::None => (copies.blocks().next()?, Move::of_rotten),
                    Choice::Ambiguous(_) => return None,
                };
            Some((moving(key, version, slot, block, checksums), Box::new(*block)))
        };
        blocks.iter().map(copy).collect()
    }

    /// `open` is the segment being filled, and the offset in it. One more is free.
    fn write(
        &mut self,
        open: &mut Option<(SegmentId, u32)>,
        mut copies: &[(Move, Box<Block>)],
    ) -> Result<(), OpenError> {
        let Members { key, geometry, .. } = &*self.members;
        while !copies.is_empty() {
            let (segment, offset) =
                open.filter(|it| it.1 + 2 <= geometry.segment_blocks).unwrap_or_else(|| {
                    (
                        self.space
                            .open_after(SegmentId(0), &Default::default())
                            .expect("one is free"),
                        0,
                    )
                });
            let room =
                geometry.record_blocks_max().min(geometry.segment_blocks - offset) as usize - 1;
            let record = copies.split_off(..room.min(copies.len())).expect("it has so many");
            let entries: Vec<_> = record.iter().map(|(moved, _)| Entry::Move(*moved)).collect();
            let (place, mut bytes) = (geometry.place(segment, offset), [0; PAGE_BYTES]);
            let (Last { epoch, sequence, .. }, census) = (*self.last, Census::default());
            let header = Header {
                epoch,
                sequence,
                flushed: sequence,
                place,
                next: segment,
                continues: false,
                in_body: true,
                delay: 0,
                census,
            };
            header.encode(&entries, key, &mut bytes);
            self.disks.write_at(geometry, place, &bytes)?;
            for ((entry, place), (_, block)) in record::with_places(place, &entries).zip(record) {
                self.disks.write_at(geometry, place, block)?;
                self.maps.replay(entry, place, drop);
                self.space.mark_live(place);
            }
            *open = Some((segment, offset + 1 + record.len() as u32));
        }
        Ok(())
    }
}
