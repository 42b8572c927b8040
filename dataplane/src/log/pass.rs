//! A walk over the live blocks of some segments, in the order of their places.
//!
//! It asks the index for a range of places at a time, and cuts the answer into transfers.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use skink_drivers::Io;

use super::space::Space;
use crate::context::Context;
use crate::format::record::ENTRIES_MAX;
use crate::mail::{Order, Seeker};
use crate::numbers::{Key, MemberId, Place, SegmentId, Slot};
use crate::offline::check::Damage;
use crate::shard::history::Sighting;

const UNIT_BLOCKS: u64 = Io::PAGES_MAX as u64;
/// Each search walks the whole index, so a pass makes this many at most.
const SEARCHES: u32 = 64;

#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub key: Key,
    pub sighting: Option<Sighting>,
    pub slot: Slot,
    /// Its segment's, when the index had it.
    life: u32,
    /// Whether a good header that names it has been seen.
    pub has_header: bool,
    /// Whether the donor has that header too, and so was still in the store when it was written.
    pub is_on_donor: bool,
}

impl Wanted {
    pub fn new(space: &Space, key: Key, slot: Slot, sighting: Option<Sighting>) -> Self {
        let life = space.life_at(slot.place);
        Self { key, sighting, slot, life, has_header: false, is_on_donor: false }
    }

    /// Where a donor has missed a write it has some older block, which may well have the same CRC.
    pub fn trusts_donor(&self) -> bool {
        self.is_on_donor || !self.slot.checksum.is_crc()
    }

    pub fn is_live(&self, space: &Space) -> bool {
        space.still_holds(self.slot.place, self.life)
    }
}

/// Why blocks are read.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// A host's read has found a bad copy.
    Suspect,
    FirstReading,
    /// Before a block is given up.
    SecondReading,
    /// Before its header is.
    Header,
}

/// What a pass has found.
#[derive(Default)]
pub(super) struct Findings {
    pub blocks: u64,
    pub repaired: u64,
    pub damage: Damage,
    /// The segments that have to be emptied, each with the bad copies that only this can repair.
    pub condemned: BTreeMap<SegmentId, u64>,
}

/// A device outside the store that may have good copies: a stale side, or the one being filled.
#[derive(Clone, Copy)]
pub(super) struct Donor {
    pub member: MemberId,
    pub column: usize,
    /// Whether it is about to be overwritten or given up. Then every block with a CRC must be compared
    /// with it, and one that it alone has counts as lost.
    pub is_leaving: bool,
}

pub(super) struct Pass {
    /// The segments not yet searched for, and how many each search takes.
    unsought: Range<SegmentId>,
    step: u32,
    pub searching: usize,
    found: BTreeMap<SegmentId, Vec<Wanted>>,
    /// What is left of one segment, by place, and where its next unit may begin.
    pub current: VecDeque<Wanted>,
    floor: Place,
    /// Blocks to read again, one at a time.
    pub doubtful: Vec<(Wanted, Purpose)>,
    pub donor: Option<Donor>,
    pub findings: Findings,
}

/// Consecutive blocks of one segment, and the live ones among them.
pub(super) type Stretch = (Place, Vec<Wanted>, Purpose);

impl Pass {
    pub fn new(segments: Range<SegmentId>, donor: Option<Donor>) -> Self {
        Self {
            step: (segments.end.0 - segments.start.0).div_ceil(SEARCHES),
            unsought: segments,
            searching: 0,
            found: BTreeMap::new(),
            current: VecDeque::new(),
            floor: Place(0),
            doubtful: Vec::new(),
            donor,
            findings: Findings::default(),
        }
    }

    pub fn is_finished(&self) -> bool {
        self.unsought.is_empty()
            && self.found.is_empty()
            && self.current.is_empty()
            && self.doubtful.is_empty()
    }

    /// Also looks for the blocks that have no place any more.
    pub fn seek_lost(&mut self, cx: &mut Context) {
        self.search(cx, Slot::LOST.place..Slot::LOST.place + 1);
    }

    fn search(&mut self, cx: &mut Context, places: Range<Place>) {
        self.searching = cx.mail.order_all(|| Order::Search(Seeker::Mender, places.clone()));
    }

    pub fn found(&mut self, space: &Space, key: Key, slot: Slot, sighting: Option<Sighting>) {
        let Some(place) = slot.data() else { return self.findings.damage.lost.extend(sighting) };
        let wanted = Wanted::new(space, key, slot, sighting);
        self.found.entry(space.geometry.segment_of(place)).or_default().push(wanted);
    }

    /// Takes the next segment, or asks the index for more. Returns whether anything was left.
    pub fn refill(&mut self, cx: &mut Context) -> bool {
        let geometry = &cx.members.geometry;
        if let Some((segment, mut wanted)) = self.found.pop_first() {
            wanted.sort_unstable_by_key(|wanted| wanted.slot.place);
            (self.current, self.floor) = (wanted.into(), geometry.place(segment, 0));
        } else if !self.unsought.is_empty() {
            let end = self.unsought.end.min(self.unsought.start + self.step);
            let start = std::mem::replace(&mut self.unsought.start, end);
            self.search(cx, geometry.place(start, 0)..geometry.place(end, 0));
        } else {
            return false;
        }
        true
    }

    /// What to read next of the current segment. It begins early enough to hold the header of its
    /// first block, unless the one before did.
    pub fn next(&mut self, space: &Space) -> Option<Stretch> {
        let lead = |place: Place| Place(place.0.saturating_sub(ENTRIES_MAX as u64));
        while let Some((wanted, purpose)) = self.doubtful.pop() {
            let (place, segment) =
                (wanted.slot.place, space.geometry.segment_of(wanted.slot.place));
            match purpose {
                Purpose::Header if self.findings.condemned.contains_key(&segment) => {}
                Purpose::Header => {
                    return Some((
                        lead(place).max(space.geometry.place(segment, 0)),
                        vec![wanted],
                        purpose,
                    ));
                }
                _ => return Some((place, vec![wanted], purpose)),
            }
        }
        let first = self.floor.max(lead(self.current.front()?.slot.place));
        let count = self.current.partition_point(|wanted| wanted.slot.place < first + UNIT_BLOCKS);
        self.floor = self.current[count - 1].slot.place;
        Some((first, self.current.drain(..count).collect(), Purpose::FirstReading))
    }
}
