//! What each segment is used for, and which places hold live blocks.
//!
//! A place is marked live when its record goes to the shards, and dead when a shard says so. The
//! marks therefore err only towards live.

use std::ops::Range;
use std::time::Duration;

use crate::format::geometry::{CLEANER_SEGMENTS, Geometry};
use crate::format::journal::Pair;
use crate::numbers::{Place, SegmentId, Sequence, Tick};

/// How long a segment with an unreadable block is first left alone.
pub(crate) const RETRY_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Use {
    Free,
    /// The tail, the segment after it, or one whose last records are still on their way.
    Open,
    Journal,
    Sealed,
    /// The cleaner has it.
    Cleaning,
    /// Empty, but not yet safe to overwrite.
    Retiring,
}

#[derive(Clone, Copy)]
pub(crate) struct Segment {
    pub used_as: Use,
    pub live: u32,
    /// Replay reads this segment until a checkpoint includes this record.
    pub pinned_through: Sequence,
    /// How often cleaning has left blocks behind, and when it may try again.
    pub failures: u8,
    retry_at: Tick,
}

const FREE: Segment = Segment {
    used_as: Use::Free,
    live: 0,
    pinned_through: Sequence(0),
    failures: 0,
    retry_at: Tick::ZERO,
};

pub(crate) struct Space {
    geometry: Geometry,
    segments: Vec<Segment>,
    /// One bit for each place.
    live: Vec<u64>,
    live_blocks: u64,
    free: u32,
    retiring: u32,
    /// What the journal may still take of its allowance.
    journal_reserve: i64,
    /// Segments that have become empty since the reclaimer last looked.
    pub emptied: Vec<SegmentId>,
}

impl Space {
    pub fn new(geometry: &Geometry) -> Self {
        Self {
            geometry: geometry.clone(),
            segments: vec![FREE; geometry.segments() as usize],
            live: vec![0; geometry.places().div_ceil(64) as usize],
            live_blocks: 0,
            free: geometry.segments(),
            retiring: 0,
            journal_reserve: geometry.journal_segments().into(),
            emptied: Vec::new(),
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

    pub fn free(&self) -> u32 {
        self.free
    }

    pub fn retiring(&self) -> u32 {
        self.retiring
    }

    /// The free segments that writes may use, after the journal's and the cleaner's reserves.
    pub fn spare(&self) -> i64 {
        i64::from(self.free) - self.journal_reserve.max(2) - i64::from(CLEANER_SEGMENTS)
    }

    pub fn set_use(&mut self, id: SegmentId, new: Use) {
        let old = std::mem::replace(&mut self.segments[id.0 as usize].used_as, new);
        let change = |of: Use| i32::from(new == of) - i32::from(old == of);
        self.free = self.free.strict_add_signed(change(Use::Free));
        self.retiring = self.retiring.strict_add_signed(change(Use::Retiring));
        self.journal_reserve -= i64::from(change(Use::Journal));
        match new {
            Use::Free => {
                assert_eq!(self.segment(id).live, 0, "a segment with live blocks cannot be freed");
                self.segments[id.0 as usize] = FREE;
            }
            Use::Sealed => self.retire_if_empty(id),
            _ => {}
        }
    }

    /// Takes a segment that the log has left, where `last` is the first record after it.
    pub fn seal(&mut self, id: SegmentId, last: Sequence) {
        self.segments[id.0 as usize].pinned_through = last;
        self.set_use(id, Use::Sealed);
    }

    /// Takes a segment back from the cleaner. If blocks are left, the second try comes at once, and
    /// later ones ever more seldom.
    pub fn cleaned(&mut self, id: SegmentId, now: Tick) {
        let segment = &mut self.segments[id.0 as usize];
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

    fn take(
        &mut self,
        mut candidates: impl Iterator<Item = u32>,
        used_as: Use,
    ) -> Option<SegmentId> {
        let id = candidates.find(|&id| self.segments[id as usize].used_as == Use::Free)?;
        self.set_use(SegmentId(id), used_as);
        Some(SegmentId(id))
    }

    /// The next free segment along the chain, so that the tail sweeps one link at a time.
    pub fn open_after(&mut self, previous: SegmentId) -> Option<SegmentId> {
        self.take((previous.0 + 1..self.geometry.segments()).chain(0..previous.0), Use::Open)
    }

    /// One from each end of the chain, so that the copies are on different links where they can be.
    pub fn open_journal_pair(&mut self) -> Option<Pair> {
        let all = 0..self.geometry.segments();
        if self.free < 2 {
            return None;
        }
        Some([self.take(all.clone(), Use::Journal)?, self.take(all.rev(), Use::Journal)?])
    }

    /// The sealed segment with the least to copy, if cleaning it would gain anything.
    /// With `sound_first`, one that has failed before comes after all others.
    pub fn best_victim(&self, now: Tick, sound_first: bool) -> Option<SegmentId> {
        let packed = self.geometry.packed_blocks();
        let candidates = self.segments.iter().zip(0..).filter(|(segment, _)| {
            segment.used_as == Use::Sealed && segment.live < packed && segment.retry_at <= now
        });
        candidates
            .min_by_key(|(segment, _)| (sound_first && segment.failures > 0, segment.live))
            .map(|(_, id)| SegmentId(id))
    }

    #[inline]
    pub fn is_live(&self, place: Place) -> bool {
        self.live[(place.0 / 64) as usize] >> (place.0 % 64) & 1 == 1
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
