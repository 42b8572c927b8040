//! Carries out long discards in the background.
//!
//! Whatever is about to write or read a block *settles* it first, so each discard still takes effect
//! at its own point in the order of commits. The cleaner's moves need not: they change no contents.

use std::collections::VecDeque;
use std::ops::Range;

use rangemap::RangeMap;

use super::blocks::Blocks;
use super::chores::clear_slice;
use crate::context::Context;
use crate::mail::ToLog;
use crate::numbers::{Extent, Key, Version};
use crate::settings::Safeguard;

#[derive(Default)]
pub(super) struct Discards {
    /// They take turns, so that a short one does not wait for a long one.
    unfinished: VecDeque<(Extent, Version)>,
    /// The blocks still to be cleared, each with the first commit that discarded it.
    owed: RangeMap<Key, Version>,
}

fn keys(extent: Extent) -> Range<Key> {
    extent.first()..Key { volume: extent.volume, lba: extent.end }
}

impl Discards {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.unfinished.is_empty()
    }

    pub fn newest(&self) -> Option<Version> {
        self.unfinished.iter().map(|&(_, version)| version).max()
    }

    pub fn has_any_through(&self, last: Version) -> bool {
        self.unfinished.iter().any(|&(_, version)| version <= last)
    }

    pub fn begin(&mut self, extent: Extent, version: Version) {
        for gap in self.owed.gaps(&keys(extent)).collect::<Vec<_>>() {
            self.owed.insert(gap, version);
        }
        self.unfinished.push_back((extent, version));
    }

    /// Clears a slice of what is owed within `extent`. Returns false if nothing is.
    fn clear_within(&mut self, cx: &mut Context, blocks: &mut Blocks, extent: Extent) -> bool {
        let Some((owed, &version)) = self.owed.overlapping(keys(extent)).next() else {
            return false;
        };
        let part = Extent {
            start: extent.start.max(owed.start.lba),
            end: extent.end.min(owed.end.lba),
            ..extent
        };
        let end = clear_slice(cx, blocks, part, Some(version)).map_or(part.end, |rest| rest.start);
        self.owed.remove(keys(Extent { end, ..part }));
        true
    }

    #[inline]
    pub fn settle(&mut self, cx: &mut Context, blocks: &mut Blocks, extent: Extent) {
        if !self.is_empty() && !cx.store.settings.omits(Safeguard::SettleDiscards) {
            while self.clear_within(cx, blocks, extent) {}
        }
    }

    /// Takes the next one a slice further.
    pub fn poll(&mut self, cx: &mut Context, blocks: &mut Blocks) {
        let Some((extent, version)) = self.unfinished.pop_front() else { return };
        self.clear_within(cx, blocks, extent);
        if self.owed.overlaps(&keys(extent)) {
            return self.unfinished.push_back((extent, version));
        }
        blocks.publish_sizes(cx);
        cx.mail.tell_log(ToLog::Cleared(version));
    }
}
