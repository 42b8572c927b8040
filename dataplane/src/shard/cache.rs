//! The most recently written blocks, in the very pages that the device wrote from.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;
use skink_drivers::Page;

use crate::numbers::Place;

/// Keyed by place, and a block leaves when the index stops pointing at it, so it is never stale.
pub(crate) struct TailCache {
    pages: FxHashMap<Place, Page>,
    /// Oldest first. A removed block's place stays here until its turn comes.
    order: VecDeque<Place>,
    capacity: usize,
}

impl TailCache {
    pub fn new(capacity: usize) -> Self {
        Self { pages: FxHashMap::default(), order: VecDeque::new(), capacity }
    }

    pub fn len(&self) -> usize {
        self.pages.len()
    }

    #[inline]
    pub fn get(&self, place: Place) -> Option<&Page> {
        self.pages.get(&place)
    }

    #[inline]
    pub fn remove(&mut self, place: Place) -> Option<Page> {
        self.pages.remove(&place)
    }

    pub fn insert(&mut self, place: Place, page: Page) {
        self.pages.insert(place, page);
        self.order.push_back(place);
        while (self.pages.len() > self.capacity || self.order.len() > 4 * self.capacity)
            && let Some(oldest) = self.order.pop_front()
        {
            self.pages.remove(&oldest);
        }
    }
}
