//! Reads single blocks that the index has named, from as many sides as it takes to be sure of them.

use std::collections::VecDeque;

use skink_drivers::{Operation, Page};
use slab::Slab;

use super::space::Space;
use crate::chain::{Done, Owner, Sides};
use crate::context::Context;
use crate::numbers::Slot;
use crate::topology::Array;

const READS_MAX: usize = 4;
pub(crate) const PAGES_MAX: usize = 2 * READS_MAX;
/// Twice on each side, even if the mirror changes meanwhile.
const TRIES: usize = 2 * Array::<()>::SIDES_MAX;

pub(super) enum Fetched {
    Good(Page),
    /// No side has a good copy. This is a bad one.
    Rotten(Page),
    Unreadable,
    /// Two sides differ, and both match a CRC.
    Ambiguous,
    /// It has died or moved meanwhile.
    Gone,
}

struct Attempt<T> {
    about: T,
    slot: Slot,
    /// Its segment's, when the index had it.
    life: u32,
    tries: usize,
    best: Fetched,
}

/// `T` is what its owner knows of each block.
pub(super) struct Fetcher<T> {
    owner: Owner,
    waiting: Vec<Attempt<T>>,
    reading: Slab<Attempt<T>>,
    done: VecDeque<Done>,
}

impl<T> Fetcher<T> {
    pub fn new(owner: Owner) -> Self {
        Self { owner, waiting: Vec::new(), reading: Slab::new(), done: VecDeque::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.reading.is_empty()
    }

    pub fn push(&mut self, space: &Space, slot: Slot, about: T) {
        let (life, best) = (space.life_at(slot.place), Fetched::Unreadable);
        self.waiting.push(Attempt { about, slot, life, tries: 0, best });
    }

    pub fn complete(&mut self, done: Done) {
        self.done.push_back(done);
    }

    /// The next block that it has finished with.
    pub fn poll(&mut self, cx: &mut Context, space: &Space) -> Option<(T, Fetched)> {
        while let Some(mut done) = self.done.pop_front() {
            let mut attempt = self.reading.remove(done.tag as usize);
            let page = done.pages.pop().filter(|_| done.result.is_ok());
            cx.chain.recycle(done.pages);
            if !space.still_holds(attempt.slot.place, attempt.life) {
                return Some((attempt.about, Fetched::Gone));
            }
            if attempt.take(cx, page) {
                return Some((attempt.about, attempt.best));
            }
            self.waiting.push(attempt);
        }
        while self.reading.len() < READS_MAX
            && let Some(attempt) = self.waiting.pop()
        {
            if !space.still_holds(attempt.slot.place, attempt.life) {
                return Some((attempt.about, Fetched::Gone));
            }
            let (place, sides, pages) =
                (attempt.slot.place, Sides::Nth(attempt.tries), cx.blank_pages(1));
            let tag = self.reading.insert(attempt) as u64;
            cx.chain.submit((self.owner, tag), (Operation::Read, sides), place, pages);
        }
        None
    }
}

impl<T> Attempt<T> {
    /// Takes what one try has read. Returns whether that settles it.
    fn take(&mut self, cx: &Context, page: Option<Page>) -> bool {
        let Slot { place, checksum } = self.slot;
        self.tries += 1;
        match (page.map(|page| (cx.key().matches(&page, checksum), page)), &self.best) {
            (Some((true, page)), Fetched::Good(other)) if *page != **other => {
                self.best = Fetched::Ambiguous
            }
            (Some((true, page)), _) => self.best = Fetched::Good(page),
            (Some((false, page)), Fetched::Unreadable) => self.best = Fetched::Rotten(page),
            _ => {}
        }
        self.tries == TRIES
            || match self.best {
                Fetched::Good(_) => !checksum.is_crc() || cx.geometry().link_at(place).sides() == 1,
                Fetched::Ambiguous => true,
                _ => false,
            }
    }
}
