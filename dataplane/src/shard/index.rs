//! One volume's map from address to slot, within one shard.
//!
//! Sorted leaves of 17-byte entries under a B-tree. A leaf covers as wide a range as its entries
//! span, so memory follows the blocks written however they are scattered.

use std::cell::Cell;
use std::collections::BTreeMap;

use skink_drivers::hints::prefetch;
use slab::Slab;

use crate::format::U40;
use crate::format::checksum::Checksum;
use crate::numbers::{Lba, Place, Slot};

const LEAF_ENTRIES_MAX: usize = 256;
/// A leaf grows by this many entries, where doubling would waste a quarter of the index.
const LEAF_GROWTH: usize = 16;
/// A shortcut serves 64 addresses, so a full leaf of consecutive ones needs four.
const SHORTCUT_SHIFT: u32 = 6;
const SHORTCUTS_PER_LEAF: usize = LEAF_ENTRIES_MAX >> SHORTCUT_SHIFT;

/// Holds the low half of an address: a leaf never crosses a multiple of 2^32.
#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Entry {
    low: u32,
    checksum: u64,
    place: U40,
}

const _: () = assert!(size_of::<Entry>() == 17);

impl Entry {
    fn new(lba: Lba, slot: Slot) -> Self {
        Self { low: lba.0 as u32, checksum: slot.checksum.0, place: U40::new(slot.place.0) }
    }

    fn slot(self) -> Slot {
        Slot { place: Place(self.place.get()), checksum: Checksum(self.checksum) }
    }

    fn lba(self, leaf: Lba) -> Lba {
        Lba(leaf.0 >> 32 << 32 | u64::from(self.low))
    }
}

fn same_window(a: Lba, b: Lba) -> bool {
    a.0 >> 32 == b.0 >> 32
}

/// The position of `lba` in the leaf that starts at `start`, or where it would go.
#[inline]
fn search(start: Lba, leaf: &[Entry], lba: Lba) -> Result<usize, usize> {
    if !same_window(start, lba) {
        return Err(leaf.len());
    }
    let low = lba.0 as u32;
    let holds = |at: usize| leaf.get(at).is_some_and(|entry| { entry.low } == low);
    // In a written region the address gives the position, counted from one end or the other.
    let from_start = (lba.0 - start.0) as usize;
    if holds(from_start) {
        return Ok(from_start);
    }
    let behind_last = leaf.last().map_or(0, |last| { last.low }.wrapping_sub(low)) as usize;
    let from_end = leaf.len().wrapping_sub(behind_last + 1);
    if holds(from_end) {
        return Ok(from_end);
    }
    leaf.binary_search_by_key(&low, |entry| entry.low)
}

/// Never empty.
struct Leaf {
    start: Lba,
    entries: Vec<Entry>,
}

impl Leaf {
    #[inline]
    fn search(&self, lba: Lba) -> Result<usize, usize> {
        search(self.start, &self.entries, lba)
    }

    fn position(&self, lba: Lba) -> usize {
        self.search(lba).unwrap_or_else(|at| at)
    }

    /// Whether `lba` is the address of no other leaf.
    #[inline]
    fn spans(&self, lba: Lba) -> bool {
        let holds =
            |at: usize| self.entries.get(at).is_some_and(|entry| entry.lba(self.start) == lba);
        lba >= self.start
            && (holds((lba.0 - self.start.0) as usize)
                || self.entries.last().is_some_and(|last| lba <= last.lba(self.start)))
    }
}

#[derive(Default)]
pub(crate) struct Index {
    leaves: Slab<Leaf>,
    /// Each leaf, under its first address.
    order: BTreeMap<Lba, u32>,
    /// The leaf last found near an address, which saves a walk down the tree. It may be any leaf.
    shortcuts: Vec<Cell<u32>>,
}

impl Index {
    #[inline]
    fn shortcut(&self, lba: Lba) -> Option<&Cell<u32>> {
        self.shortcuts
            .get((lba.0 >> SHORTCUT_SHIFT) as usize & self.shortcuts.len().wrapping_sub(1))
    }

    /// The last leaf that starts at or before `lba`.
    #[inline]
    fn leaf_for(&self, lba: Lba) -> Option<usize> {
        let shortcut = self.shortcut(lba)?;
        if !self.leaves.get(shortcut.get() as usize).is_some_and(|leaf| leaf.spans(lba)) {
            shortcut.set(*self.order.range(..=lba).next_back()?.1);
        }
        Some(shortcut.get() as usize)
    }

    #[inline]
    pub fn prefetch(&self, lba: Lba) {
        let leaf = self.shortcut(lba).and_then(|shortcut| self.leaves.get(shortcut.get() as usize));
        leaf.and_then(|leaf| leaf.entries.get(lba.0.wrapping_sub(leaf.start.0) as usize))
            .map(prefetch);
    }

    #[inline]
    pub fn get(&self, lba: Lba) -> Option<Slot> {
        let leaf = &self.leaves[self.leaf_for(lba)?];
        leaf.search(lba).ok().map(|at| leaf.entries[at].slot())
    }

    /// Returns the slot that `lba` had.
    #[inline]
    pub fn set(&mut self, lba: Lba, slot: Slot) -> Option<Slot> {
        let entry = Entry::new(lba, slot);
        let has_room =
            |leaf: &Leaf| same_window(leaf.start, lba) && leaf.entries.len() < LEAF_ENTRIES_MAX;
        if let Some(leaf) = self.leaf_for(lba).map(|id| &mut self.leaves[id]) {
            match leaf.search(lba) {
                Ok(at) => return Some(std::mem::replace(&mut leaf.entries[at], entry).slot()),
                Err(at) if has_room(leaf) => {
                    insert(&mut leaf.entries, at, entry);
                    return None;
                }
                Err(at) if at < leaf.entries.len() => {
                    // Unevenly: leaves that grew in step would free sizes that none could reuse.
                    let mut upper = leaf
                        .entries
                        .split_off(at.clamp(LEAF_ENTRIES_MAX / 4, LEAF_ENTRIES_MAX * 3 / 4));
                    leaf.entries.shrink_to(leaf.entries.len().next_multiple_of(LEAF_GROWTH));
                    upper.reserve_exact(upper.len().next_multiple_of(LEAF_GROWTH) - upper.len());
                    match at.checked_sub(leaf.entries.len() + 1) {
                        Some(past) => insert(&mut upper, past + 1, entry),
                        None => insert(&mut leaf.entries, at, entry),
                    }
                    self.file(lba, upper);
                    return None;
                }
                Err(_) => {}
            }
        }
        // It falls between leaves. Joining the next keeps descending writes from making one each.
        let mut entries = self.take_next(lba, has_room);
        insert(&mut entries, 0, entry);
        self.file(lba, entries);
        None
    }

    /// Makes a leaf of `entries`, which lie in the same window as `near`.
    fn file(&mut self, near: Lba, entries: Vec<Entry>) {
        let start = entries[0].lba(near);
        self.order.insert(start, self.leaves.insert(Leaf { start, entries }) as u32);
        if self.shortcuts.len() < SHORTCUTS_PER_LEAF * self.leaves.len() {
            self.shortcuts =
                vec![Cell::new(0); (SHORTCUTS_PER_LEAF * self.leaves.len()).next_power_of_two()];
        }
    }

    /// Removes the first leaf at or after `lba`, if it is `wanted`, and returns its entries.
    fn take_next(&mut self, lba: Lba, wanted: impl Fn(&Leaf) -> bool) -> Vec<Entry> {
        let next = self.order.range(lba..).next().map(|(_, &id)| id as usize);
        next.filter(|&id| wanted(&self.leaves[id])).map_or_else(Vec::new, |id| {
            let leaf = self.leaves.remove(id);
            self.order.remove(&leaf.start);
            leaf.entries
        })
    }

    /// Every entry at or after `from`, in order.
    pub fn iter_from(&self, from: Lba) -> impl Iterator<Item = (Lba, Slot)> {
        let first = self.leaf_for(from).map_or(from, |id| self.leaves[id].start);
        self.order.range(first..).flat_map(move |(&start, &id)| {
            let leaf = &self.leaves[id as usize];
            let skip = if start < from { leaf.position(from) } else { 0 };
            leaf.entries[skip..].iter().map(move |entry| (entry.lba(start), entry.slot()))
        })
    }

    /// Removes the entries from `from` up to `end`, and calls `removed` with each.
    pub fn remove(&mut self, mut from: Lba, end: Lba, mut removed: impl FnMut(Lba, Slot)) {
        loop {
            let Some((first, _)) = self.iter_from(from).next().filter(|(lba, _)| *lba < end) else {
                return;
            };
            let leaf = &self.leaves[self.leaf_for(first).expect("one holds it")];
            let (start, doomed) = (leaf.start, leaf.position(first)..leaf.position(end));
            let mut entries = self.take_next(start, |_| true);
            entries.drain(doomed).for_each(|entry| removed(entry.lba(start), entry.slot()));
            if !entries.is_empty() {
                self.refile(start, entries);
            }
            from = first;
        }
    }

    /// Puts back a leaf that has shrunk, merged with its neighbours if they are small together.
    fn refile(&mut self, start: Lba, mut entries: Vec<Entry>) {
        let joins = |other: &Leaf, length: usize| {
            same_window(other.start, start)
                && other.entries.len() + length <= LEAF_ENTRIES_MAX * 3 / 4
        };
        entries.extend(self.take_next(start, |next| joins(next, entries.len())));
        match self.leaf_for(start).map(|id| &mut self.leaves[id]) {
            Some(previous) if joins(previous, entries.len()) => {
                previous.entries.reserve_exact(entries.len());
                previous.entries.extend(entries);
            }
            _ => {
                entries.shrink_to(entries.len().next_multiple_of(LEAF_GROWTH));
                self.file(start, entries);
            }
        }
    }
}

fn insert(leaf: &mut Vec<Entry>, at: usize, entry: Entry) {
    if leaf.len() == leaf.capacity() {
        leaf.reserve_exact(LEAF_GROWTH);
    }
    leaf.insert(at, entry);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_plain_map() {
        for seed in 0..40 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut index, mut plain) = (Index::default(), BTreeMap::new());
            // Around a boundary that no leaf may cross.
            let span = [600, 5000, 1 << 33][seed as usize % 3];
            for step in 0..6000 {
                let lba = Lba((1 << 33) - span / 2 + rng.u64(..span));
                if rng.u8(..200) == 0 {
                    let end = lba + rng.u64(..span / 8);
                    let mut removed = Vec::new();
                    index.remove(lba, end, |lba, slot| removed.push((lba, slot)));
                    let expected = plain.extract_if(lba..end, |_, _| true);
                    assert_eq!(removed, expected.collect::<Vec<_>>());
                    assert!(index.iter_from(lba).eq(plain.range(lba..).map(|(&a, &b)| (a, b))));
                } else {
                    assert_eq!(index.get(lba), plain.get(&lba).copied());
                    let slot = Slot { place: Place(rng.u64(..1 << 40)), checksum: Checksum(step) };
                    assert_eq!(index.set(lba, slot), plain.insert(lba, slot));
                }
            }
            assert!(index.iter_from(Lba(0)).eq(plain), "seed {seed}");
        }
    }

    #[test]
    fn leaves_stay_large_in_any_order_of_writing() {
        const BLOCKS: u64 = 100_000;
        let orders: [fn(u64) -> u64; 4] =
            [|n| n, |n| BLOCKS - n, |n| n * 7919 % BLOCKS, |n| n * 2_654_435_761 % (1 << 34)];
        for order in orders {
            let mut index = Index::default();
            for n in 0..BLOCKS {
                index.set(Lba(order(n)), Slot { place: Place(n), checksum: Checksum(0) });
            }
            // A leaf costs its entries, the allocator's header, its slots and its shortcuts.
            let bytes: usize =
                index.leaves.iter().map(|(_, leaf)| leaf.entries.capacity() * 17 + 120).sum();
            assert!(bytes <= 19 * BLOCKS as usize, "{bytes}");
        }
    }
}
