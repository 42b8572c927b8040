//! What each segment is used for, and which places hold live blocks.
//!
//! A place is marked live when its record goes to the shards, and dead when a shard says so. The
//! marks therefore err only towards live.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

use super::checkpointer::Promise;
use crate::format::geometry::{CLEANER_SEGMENTS, COMMIT_BLOCKS_MAX, Geometry};
use crate::format::link::Link;
use crate::format::record::Census;
use crate::numbers::{MemberId, Place, SegmentId, Sequence, Tick};

/// How long a segment with an unreadable block is first left alone.
pub(crate) const RETRY_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Use {
    /// Its link has been removed.
    Absent,
    Free,
    /// The tail, the segment after it, the compactor's, or one whose last records are on their way.
    Open,
    Journal,
    Sealed,
    /// The cleaner has it.
    Cleaning,
    /// Empty, but not yet safe to overwrite.
    Retiring,
    /// Empty, and not to be used again while its device with a dead sector is in the store.
    Defective,
}

#[derive(Clone, Copy)]
pub(crate) struct Segment {
    pub used_as: Use,
    pub live: u32,
    /// Replay reads this segment until a checkpoint includes this record.
    pub pinned_through: Sequence,
    /// Recovery looks here for blocks that were copied within the body, until this checkpoint.
    pub pinned_until: Promise,
    /// Counts the times that it has been freed.
    pub life: u32,
    /// How often cleaning has left blocks behind, and when it may try again.
    pub failures: u8,
    retry_at: Tick,
    /// Whether it had blocks with the checksums of format 1 when the store was opened.
    pub has_crc: bool,
}

const FREE: Segment = Segment {
    used_as: Use::Free,
    live: 0,
    pinned_through: Sequence(0),
    pinned_until: Promise::NONE,
    life: 0,
    failures: 0,
    retry_at: Tick::ZERO,
    has_crc: false,
};

impl Segment {
    pub fn is_unused(&self) -> bool {
        matches!(self.used_as, Use::Free | Use::Retiring)
    }

    pub fn may_be_cleaned(&self, now: Tick) -> bool {
        self.used_as == Use::Sealed && self.retry_at <= now
    }
}

/// Counts of the chain's segments; the metadata device's are in none.
#[derive(Default)]
struct Tally {
    free: i64,
    retiring: i64,
    /// The journal's, on links that stay.
    journal: i64,
    /// The free and retiring ones of a link that is leaving, and its others.
    leaving_unused: i64,
    leaving_used: i64,
}

pub(crate) struct Space {
    pub geometry: Geometry,
    /// The same without the link that is leaving. Reserves and limits follow this one.
    pub planned: Geometry,
    leaving: Range<SegmentId>,
    segments: Vec<Segment>,
    /// One bit for each place.
    live: Vec<u64>,
    live_blocks: u64,
    tally: Tally,
    journal_allowance: i64,
    /// Segments that have become empty since the reclaimer last looked.
    pub emptied: Vec<SegmentId>,
    /// The mender is writing to this one, so it must not be reused.
    pub mending: Option<SegmentId>,
    /// The segments that have dead sectors, each with the device that has them.
    defects: BTreeMap<SegmentId, MemberId>,
    /// Segments to empty, however full they are.
    evacuees: BTreeSet<SegmentId>,
    /// The first segments of the censuses that are out of date.
    recounts: VecDeque<SegmentId>,
}

impl Space {
    pub fn new(geometry: &Geometry) -> Self {
        let mut space = Self {
            geometry: geometry.clone(),
            planned: geometry.clone(),
            leaving: Range::default(),
            segments: Vec::new(),
            live: Vec::new(),
            live_blocks: 0,
            tally: Tally::default(),
            journal_allowance: 0,
            emptied: Vec::new(),
            mending: None,
            defects: BTreeMap::new(),
            evacuees: BTreeSet::new(),
            recounts: VecDeque::new(),
        };
        space.reshape(geometry, None);
        space
    }

    /// Takes in new links, and drops those that are gone. `leaving` gets no more data.
    pub fn reshape(&mut self, geometry: &Geometry, leaving: Option<&Link>) {
        (self.geometry, self.planned) = (geometry.clone(), geometry.clone());
        self.planned.links.retain(|link| leaving.is_none_or(|leaving| leaving.id() != link.id()));
        self.leaving = leaving.map(Link::range).unwrap_or_default();
        self.journal_allowance = self.planned.journal_segments_in_chain().into();
        self.segments.resize(geometry.end.0 as usize, FREE);
        self.live.resize(geometry.places_end().div_ceil(64) as usize, 0);
        self.tally = Tally::default();
        self.defects.retain(|&id, &mut member| is_side_of(geometry, id, member));
        self.recounts.reserve(geometry.end.0.div_ceil(Census::SEGMENTS) as usize);
        for id in (0..geometry.end.0).map(SegmentId) {
            let segment = &mut self.segments[id.0 as usize];
            if segment.used_as == Use::Defective && !self.defects.contains_key(&id) {
                segment.used_as = Use::Free;
            }
            if geometry.link_of(id).is_none() {
                assert!(matches!(segment.used_as, Use::Free | Use::Absent), "a link left in use");
                segment.used_as = Use::Absent;
            } else if self.leaving.contains(&id) {
                (segment.failures, segment.retry_at) = (0, Tick::ZERO);
            }
            self.count(id, 1);
        }
    }

    fn count(&mut self, id: SegmentId, change: i64) {
        let (segment, leaving) = (self.segments[id.0 as usize], self.leaving.contains(&id));
        if self.geometry.meta.as_ref().is_some_and(|meta| meta.range().contains(&id)) {
            return;
        }
        let tally = &mut self.tally;
        match segment.used_as {
            Use::Free => tally.free += change,
            Use::Retiring => tally.retiring += change,
            Use::Defective => return,
            Use::Journal if !leaving => tally.journal += change,
            _ => {}
        }
        match (leaving, segment.is_unused()) {
            (true, true) => tally.leaving_unused += change,
            (true, false) => tally.leaving_used += change,
            (false, _) => {}
        }
    }

    pub fn segment(&self, id: SegmentId) -> &Segment {
        &self.segments[id.0 as usize]
    }

    pub fn segments(&self, ids: Range<SegmentId>) -> &[Segment] {
        &self.segments[ids.start.0 as usize..ids.end.0 as usize]
    }

    pub fn live_blocks(&self) -> u64 {
        self.live_blocks
    }

    pub fn free(&self) -> i64 {
        self.tally.free
    }

    pub fn retiring(&self) -> i64 {
        self.tally.retiring
    }

    /// The free segments that writes may use, after the journal's and the cleaner's reserves.
    #[inline]
    pub fn spare(&self) -> i64 {
        let journal_reserve = (self.journal_allowance - self.tally.journal).max(2);
        self.tally.free - journal_reserve - i64::from(CLEANER_SEGMENTS)
    }

    /// How far the spare and retiring segments of the links that stay are above the least that
    /// writers need.
    pub fn headroom(&self) -> i64 {
        let least = i64::from(self.geometry.segments_for(COMMIT_BLOCKS_MAX));
        self.spare() + self.tally.retiring - self.tally.leaving_unused - least
    }

    pub fn leaving(&self) -> Range<SegmentId> {
        self.leaving.clone()
    }

    #[inline]
    pub fn is_leaving(&self, id: SegmentId) -> bool {
        self.leaving.contains(&id)
    }

    /// The segments of the link that is leaving that still hold anything.
    pub fn left_to_empty(&self) -> i64 {
        self.tally.leaving_used
    }

    pub fn set_use(&mut self, id: SegmentId, new: Use) {
        self.count(id, -1);
        let segment = &mut self.segments[id.0 as usize];
        segment.used_as = new;
        if new == Use::Free {
            assert_eq!(segment.live, 0, "a segment with live blocks cannot be freed");
            *segment = Segment { life: segment.life.wrapping_add(1), ..FREE };
            if self.defects.contains_key(&id) {
                segment.used_as = Use::Defective;
            }
        }
        if matches!(new, Use::Free | Use::Retiring) {
            self.evacuees.remove(&id);
        }
        let first = SegmentId(id.0 / Census::SEGMENTS * Census::SEGMENTS);
        if new != Use::Cleaning && !self.recounts.contains(&first) {
            self.recounts.push_back(first);
        }
        self.count(id, 1);
        self.retire_if_empty(id);
    }

    /// The blocks that volumes may hold between them.
    pub fn capacity_blocks(&self) -> u64 {
        let in_chain =
            |id: &&SegmentId| self.planned.links.iter().any(|link| link.range().contains(id));
        self.planned.usable_blocks_without(self.defects.keys().filter(in_chain).count() as u32)
    }

    /// Sees to it that a segment with a dead sector on `member` is emptied, and not used again.
    /// Returns false, and does nothing, if its link has so many that the device must be failing.
    pub fn retire(&mut self, id: SegmentId, member: MemberId) -> bool {
        let Some(link) =
            self.geometry.link_of(id).filter(|_| is_side_of(&self.geometry, id, member))
        else {
            return false;
        };
        let others = self.defects.range(link.range()).filter(|(other, _)| **other != id).count();
        if others as u32 >= (link.segments / 8).max(4) {
            return false;
        }
        self.defects.entry(id).or_insert(member);
        match self.segment(id).used_as {
            Use::Free => self.set_use(id, Use::Free),
            _ => self.evacuate(id),
        }
        true
    }

    pub fn is_defective(&self, id: SegmentId) -> bool {
        self.defects.contains_key(&id)
    }

    pub fn defects(&self) -> Vec<(SegmentId, MemberId)> {
        self.defects.iter().map(|(&id, &member)| (id, member)).collect()
    }

    /// Has the cleaner empty a segment, and try at once even if it has failed before.
    pub fn evacuate(&mut self, id: SegmentId) {
        let segment = &mut self.segments[id.0 as usize];
        if matches!(segment.used_as, Use::Open | Use::Sealed | Use::Cleaning) {
            (segment.failures, segment.retry_at) = (0, Tick::ZERO);
            self.evacuees.insert(id);
        }
    }

    #[inline]
    pub fn evacuees(&self) -> &BTreeSet<SegmentId> {
        &self.evacuees
    }

    /// Whether nothing more should be written to it.
    #[inline]
    pub fn is_being_emptied(&self, id: SegmentId) -> bool {
        self.is_leaving(id) || self.evacuees.contains(&id)
    }

    pub fn note_crc(&mut self, id: SegmentId) {
        self.segments[id.0 as usize].has_crc = true;
    }

    /// Those that may have blocks with the checksums of format 1.
    pub fn with_crcs(&self) -> impl Iterator<Item = SegmentId> {
        self.geometry.chain().filter(|&id| self.segment(id).has_crc && self.segment(id).live > 0)
    }

    pub fn blocks_with_crcs(&self) -> u64 {
        self.with_crcs().map(|id| u64::from(self.segment(id).live)).sum()
    }

    /// For the header of a record: of segments that have changed, or else of each in turn.
    pub fn census(&mut self, turn: Sequence) -> Census {
        let first = self.recounts.pop_front().unwrap_or_else(|| {
            let turns = u64::from(self.geometry.end.0.div_ceil(Census::SEGMENTS));
            SegmentId((turn.0 % turns) as u32 * Census::SEGMENTS)
        });
        let mut census = Census { first, free: 0, live: 0 };
        for (segment, bit) in self.segments[first.0 as usize..].iter().zip(0..Census::SEGMENTS) {
            census.free |=
                u32::from(matches!(segment.used_as, Use::Free | Use::Journal | Use::Defective))
                    << bit;
            census.live |= u32::from(segment.live > 0 || segment.used_as == Use::Open) << bit;
        }
        census
    }

    /// Takes a segment that the log has left, where `last` is the first record after it.
    pub fn seal(&mut self, id: SegmentId, last: Sequence) {
        self.segments[id.0 as usize].pinned_through = last;
        self.set_use(id, Use::Sealed);
    }

    /// Takes a segment back from the cleaner. If blocks are left, the second try comes at once, and
    /// later ones ever more seldom.
    pub fn cleaned(&mut self, id: SegmentId, now: Tick, pinned_until: Promise) {
        let segment = &mut self.segments[id.0 as usize];
        segment.pinned_until = segment.pinned_until.max(pinned_until);
        segment.retry_at = now + RETRY_AFTER * ((1 << segment.failures.min(12)) - 1);
        segment.failures = segment.failures.saturating_add(1);
        self.set_use(id, Use::Sealed);
    }

    fn retire_if_empty(&mut self, id: SegmentId) {
        if self.segment(id).live == 0 && self.segment(id).used_as == Use::Sealed {
            self.set_use(id, Use::Retiring);
            self.emptied.push(id);
        }
    }

    #[inline]
    pub fn is_live(&self, place: Place) -> bool {
        self.live[(place.0 / 64) as usize] >> (place.0 % 64) & 1 == 1
    }

    pub fn life_at(&self, place: Place) -> u32 {
        self.segment(self.geometry.segment_of(place)).life
    }

    /// Whether the block that was at `place`, in that `life` of its segment, is still live.
    pub fn still_holds(&self, place: Place, life: u32) -> bool {
        self.life_at(place) == life && self.is_live(place)
    }

    /// The offset after the last live block of a segment.
    pub fn live_end(&self, id: SegmentId) -> u32 {
        let last = (0..self.geometry.segment_blocks)
            .rfind(|&at| self.is_live(self.geometry.place(id, at)));
        last.map_or(0, |offset| offset + 1)
    }

    #[inline]
    pub fn mark_live(&mut self, place: Place) {
        assert!(!self.is_live(place), "a live block was overwritten");
        self.live[(place.0 / 64) as usize] |= 1 << (place.0 % 64);
        self.segments[self.geometry.segment_of(place).0 as usize].live += 1;
        self.live_blocks += 1;
    }

    #[inline]
    pub fn mark_dead(&mut self, place: Place) {
        assert!(self.is_live(place), "a block died twice");
        self.live[(place.0 / 64) as usize] &= !(1 << (place.0 % 64));
        let id = self.geometry.segment_of(place);
        self.segments[id.0 as usize].live -= 1;
        self.live_blocks -= 1;
        self.retire_if_empty(id);
    }
}

fn is_side_of(geometry: &Geometry, id: SegmentId, member: MemberId) -> bool {
    geometry.link_of(id).is_some_and(|link| link.all_trusted().any(|side| side == member))
}
