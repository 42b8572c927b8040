//! A queue that serves volumes in proportion to their shares, however much each has waiting.
//!
//! This is start-time fair queueing: each volume's clock runs on by what it has been served, and
//! the one that is furthest behind goes next. Idleness earns no credit.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use rustc_hash::FxHashMap;

use crate::catalog::{Catalog, Share};
use crate::numbers::VolumeId;

struct Lane<T> {
    clock: u128,
    /// Each with how far serving it moves the clock.
    items: VecDeque<(u64, T)>,
}

pub(crate) struct Fair<T> {
    lanes: FxHashMap<VolumeId, Lane<T>>,
    /// The lanes that have items.
    turns: BinaryHeap<Reverse<(u128, VolumeId)>>,
    now: u128,
}

impl<T> Default for Fair<T> {
    fn default() -> Self {
        Self { lanes: FxHashMap::default(), turns: BinaryHeap::new(), now: 0 }
    }
}

impl<T> Fair<T> {
    pub fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    #[inline]
    pub fn push(&mut self, volume: VolumeId, share: Share, blocks: u64, item: T) {
        // Deleted volumes leave their lanes behind.
        if self.lanes.len() > 2 * Catalog::VOLUMES_MAX {
            self.lanes.retain(|_, lane| !lane.items.is_empty());
        }
        let lane =
            self.lanes.entry(volume).or_insert_with(|| Lane { clock: 0, items: VecDeque::new() });
        if lane.items.is_empty() {
            lane.clock = lane.clock.max(self.now);
            self.turns.push(Reverse((lane.clock, volume)));
        }
        lane.items.push_back((blocks.max(1) * ((1 << 24) / u64::from(u16::from(share))), item));
    }

    #[inline]
    pub fn front(&mut self) -> Option<&mut T> {
        let Reverse((_, volume)) = self.turns.peek()?;
        self.lanes.get_mut(volume)?.items.front_mut().map(|(_, item)| item)
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        let Reverse((clock, volume)) = self.turns.pop()?;
        let lane = self.lanes.get_mut(&volume)?;
        let (cost, item) = lane.items.pop_front()?;
        (self.now, lane.clock) = (clock, clock + u128::from(cost));
        if !lane.items.is_empty() {
            self.turns.push(Reverse((lane.clock, volume)));
        }
        Some(item)
    }
}
