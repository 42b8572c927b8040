//! When to clean, and which segment.
//!
//! Cleaning is *urgent* when free segments run low. On drives that seek it also runs *ahead* of
//! need, to empty the next link before the tail gets there, and it keeps off the tail link.

use super::space::{Segment, Space};
use crate::context::Context;
use crate::format::record::Cursor;
use crate::numbers::{LinkId, SegmentId, Tick};
use crate::settings::{Cleaning, Placement};

/// The headroom below which cleaning is urgent.
pub(super) fn wanted_headroom(space: &Space) -> i64 {
    // Free space hoarded in a nearly full store would make every victim fuller.
    (unused_segments(space) / 16).clamp(2, 32)
}

fn unused_segments(space: &Space) -> i64 {
    let blocks = space.planned.places().saturating_sub(space.live_blocks());
    (blocks / u64::from(space.planned.segment_blocks)) as i64
}

/// The link being written, and the one that holds the segment after the tail.
pub(super) fn tail_links(cx: &Context, tail: Cursor) -> [LinkId; 2] {
    [tail.segment, tail.next].map(|id| cx.geometry().link_of(id).expect("it is open").id())
}

pub(super) fn cleans_ahead(cx: &Context) -> bool {
    let (settings, links) = (&cx.store.settings, &cx.geometry().links);
    let usual = settings.cleaner == Cleaning::CompactInBody
        || links.iter().any(|link| cx.members.seeks(link));
    settings
        .clean_ahead
        .unwrap_or(usual && links.len() > 1 && settings.placement == Placement::Chain)
}

/// What is known of the need to clean.
pub(super) struct Need {
    /// The headroom, counting the victims that are being finished.
    pub headroom: i64,
    pub ahead: bool,
    /// Let a segment that has failed before come after all others.
    pub sound_first: bool,
    /// Whether the last victim was emptied for another reason than its garbage.
    pub evacuated_last: bool,
}

impl Need {
    fn is_urgent(&self, space: &Space) -> bool {
        self.headroom < wanted_headroom(space)
    }

    /// Whether a victim is wanted. A link's worth of free segments lets the tail stay on one link,
    /// but not at the price of more than half the garbage.
    pub fn exists(&self, space: &Space, now: Tick) -> bool {
        let link = || space.planned.links.iter().map(|link| i64::from(link.segments)).max();
        self.is_urgent(space)
            || space.left_to_empty() > 0
            || space.evacuees().iter().any(|&id| space.segment(id).may_be_cleaned(now))
            || self.ahead && self.headroom < link().unwrap_or(0).min(unused_segments(space) / 2)
    }

    pub fn choose(&self, cx: &Context, space: &Space, tail: Cursor) -> Option<SegmentId> {
        let (urgent, packed) = (self.is_urgent(space), space.geometry.packed_blocks());
        let candidates = |ids: std::ops::Range<SegmentId>| {
            let segments = space.segments(ids.clone()).iter().zip((ids.start.0..).map(SegmentId));
            segments.filter(|(segment, _)| segment.may_be_cleaned(cx.now))
        };
        let sound = |segment: &Segment| !self.sound_first || segment.failures == 0;
        let evacuee = || {
            // Without room on the other links, only one that frees something helps.
            let helps = |segment: &Segment| self.headroom >= 0 || segment.live < packed;
            let helpful = candidates(space.leaving()).filter(|(segment, _)| helps(segment));
            helpful
                .min_by_key(|(segment, _)| (!sound(segment), segment.live))
                .map(|(_, id)| id)
                .or_else(|| {
                    let is_due =
                        |segment: &Segment| segment.may_be_cleaned(cx.now) && helps(segment);
                    space.evacuees().iter().copied().find(|&id| is_due(space.segment(id)))
                })
        };
        // Under load cleaning is always a little urgent, and that must not leave data at risk.
        let has_room =
            !urgent || self.headroom > 0 && space.left_to_empty() == 0 && !self.evacuated_last;
        match has_room.then(evacuee).flatten() {
            None if urgent || self.ahead && space.left_to_empty() == 0 => {}
            evacuee => return evacuee,
        }
        let (tail, links) = (tail_links(cx, tail), &space.planned.links);
        let next = links.iter().find(|link| link.id() > tail[1]).unwrap_or(&links[0]).id();
        let weight = |link: LinkId| match () {
            () if !self.ahead || links.len() == 1 => 1,
            () if tail.contains(&link) => u32::from(urgent),
            () => {
                if link == next {
                    8
                } else {
                    5
                }
            }
        };
        let least_gain = if urgent { 1 } else { packed / 8 };
        let scored = links.iter().filter(|link| weight(link.id()) > 0).flat_map(|link| {
            let worthwhile =
                candidates(link.range()).filter(|(s, _)| s.live + least_gain <= packed);
            worthwhile.map(|(segment, id)| {
                (!sound(segment), -i64::from((packed - segment.live) * weight(link.id())), id)
            })
        });
        scored.min().map(|(_, _, id)| id).or_else(evacuee)
    }
}
