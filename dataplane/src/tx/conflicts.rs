//! What has been written since the oldest open transaction began, and whether a commit meets it.

use std::collections::VecDeque;
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::FRAGMENT_BYTES;
use crate::error::IoError;
use crate::numbers::{Version, VolumeId};

const TOUCHES_MAX: usize = 1 << 20;

/// Consecutive fragments of one volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Fragments {
    pub volume: VolumeId,
    start: u64,
    end: u64,
}

impl Fragments {
    pub fn covering(volume: VolumeId, bytes: Range<u64>) -> Self {
        Self {
            volume,
            start: bytes.start / FRAGMENT_BYTES,
            end: bytes.end.div_ceil(FRAGMENT_BYTES),
        }
    }

    /// Takes in `next` if it starts within these, or at their end.
    fn absorb(&mut self, next: Self) -> bool {
        let joins = next.volume == self.volume && (self.start..=self.end).contains(&next.start);
        self.end = if joins { self.end.max(next.end) } else { self.end };
        joins
    }

    /// Sorts and merges.
    pub fn normalise(all: &mut Vec<Self>) {
        all.sort_unstable();
        all.dedup_by(|next, kept| kept.absorb(*next));
    }
}

#[derive(Default)]
pub(crate) struct Conflicts {
    /// The version that the oldest transaction reads at, if any is open.
    since: Option<Version>,
    touches: VecDeque<(Version, Fragments)>,
    /// For each volume, the latest commit to it that there was no room to remember.
    forgotten: FxHashMap<VolumeId, Version>,
}

impl Conflicts {
    #[inline]
    pub fn is_watching(&self) -> bool {
        self.since.is_some()
    }

    pub fn knows_all_after(&self, version: Version) -> bool {
        self.since.is_some_and(|since| since <= version)
    }

    pub fn watch_since(&mut self, since: Option<Version>) {
        self.since = since;
        let through = since.unwrap_or(Version::NEWEST);
        self.touches.drain(..self.touches.partition_point(|&(version, _)| version <= through));
        if !self.forgotten.is_empty() {
            self.forgotten.retain(|_, version| *version > through);
        }
    }

    pub fn record(&mut self, version: Version, fragments: Fragments) {
        if self
            .touches
            .back_mut()
            .is_some_and(|(last, kept)| *last == version && kept.absorb(fragments))
        {
            return;
        }
        if self.touches.len() == TOUCHES_MAX
            && let Some((version, oldest)) = self.touches.pop_front()
        {
            self.forgotten.insert(oldest.volume, version);
        }
        self.touches.push_back((version, fragments));
    }

    /// Fails if a commit after `began` has written any of `guards`, which are normalised.
    pub fn check(&self, began: Version, guards: &[Fragments]) -> Result<(), IoError> {
        let later = self.touches.iter().rev().take_while(|(version, _)| *version > began);
        for (_, touch) in later {
            let at =
                guards.partition_point(|it| (it.volume, it.end) <= (touch.volume, touch.start));
            if guards.get(at).is_some_and(|it| it.volume == touch.volume && it.start < touch.end) {
                return Err(IoError::Conflict);
            }
        }
        let is_unknown =
            |it: &Fragments| self.forgotten.get(&it.volume).is_some_and(|&last| last > began);
        if guards.iter().any(is_unknown) { Err(IoError::Aborted) } else { Ok(()) }
    }
}
