//! One volume's map from address to slot, within one shard.
//!
//! Sorted leaves of 13-byte entries under a B-tree. A leaf covers as wide a range as its entries
//! span, so memory follows the blocks written however they are scattered.

use std::collections::BTreeMap;

use skink_drivers::Crc;

use crate::format::U40;
use crate::numbers::{Lba, Place, Slot};

const LEAF_ENTRIES_MAX: usize = 256;
/// A leaf grows by this many entries, where doubling would waste a quarter of the index.
const LEAF_GROWTH: usize = 16;

/// Holds the low half of an address: a leaf never crosses a multiple of 2^32.
#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Entry {
    low: u32,
    crc: u32,
    place: U40,
}

const _: () = assert!(size_of::<Entry>() == 13);

impl Entry {
    fn new(lba: Lba, slot: Slot) -> Self {
        Self { low: lba.0 as u32, crc: slot.crc.0, place: U40::new(slot.place.0) }
    }

    fn slot(self) -> Slot {
        Slot { place: Place(self.place.get()), crc: Crc(self.crc) }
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

/// Each leaf is non-empty, and is filed under its first address.
#[derive(Default)]
pub(crate) struct Index {
    leaves: BTreeMap<Lba, Vec<Entry>>,
}

impl Index {
    #[inline]
    pub fn get(&self, lba: Lba) -> Option<Slot> {
        let (&start, leaf) = self.leaves.range(..=lba).next_back()?;
        search(start, leaf, lba).ok().map(|at| leaf[at].slot())
    }

    /// Returns the slot that `lba` had.
    pub fn set(&mut self, lba: Lba, slot: Slot) -> Option<Slot> {
        let entry = Entry::new(lba, slot);
        if let Some((&start, leaf)) = self.leaves.range_mut(..=lba).next_back() {
            match search(start, leaf, lba) {
                Ok(at) => return Some(std::mem::replace(&mut leaf[at], entry).slot()),
                Err(at) if same_window(start, lba) && leaf.len() < LEAF_ENTRIES_MAX => {
                    insert(leaf, at, entry);
                    return None;
                }
                Err(at) if at < leaf.len() => {
                    let mut upper = leaf.split_off(LEAF_ENTRIES_MAX / 2);
                    leaf.shrink_to_fit();
                    match at.checked_sub(leaf.len() + 1) {
                        Some(past) => insert(&mut upper, past + 1, entry),
                        None => insert(leaf, at, entry),
                    }
                    self.leaves.insert(upper[0].lba(start), upper);
                    return None;
                }
                Err(_) => {}
            }
        }
        // It falls between leaves. Joining the next keeps descending writes from making one each.
        let next = self.leaves.range(lba..).next();
        let next =
            next.filter(|(start, leaf)| same_window(**start, lba) && leaf.len() < LEAF_ENTRIES_MAX);
        let next = next.map(|(&start, _)| start);
        let mut leaf = next.and_then(|start| self.leaves.remove(&start)).unwrap_or_default();
        insert(&mut leaf, 0, entry);
        self.leaves.insert(lba, leaf);
        None
    }

    /// Every entry at or after `from`, in order.
    pub fn iter_from(&self, from: Lba) -> impl Iterator<Item = (Lba, Slot)> {
        let first = self.leaves.range(..=from).next_back().map_or(from, |(&start, _)| start);
        self.leaves.range(first..).flat_map(move |(&start, leaf)| {
            let skip =
                if start < from { search(start, leaf, from).unwrap_or_else(|at| at) } else { 0 };
            leaf[skip..].iter().map(move |entry| (entry.lba(start), entry.slot()))
        })
    }

    /// Removes the entries from `from` up to `end`, and calls `removed` with each.
    pub fn remove(&mut self, mut from: Lba, end: Lba, mut removed: impl FnMut(Slot)) {
        loop {
            let Some((first, _)) = self.iter_from(from).next().filter(|(lba, _)| *lba < end) else {
                return;
            };
            let (&start, leaf) = self.leaves.range_mut(..=first).next_back().expect("holds first");
            let position = |lba| search(start, leaf, lba).unwrap_or_else(|at| at);
            let doomed = position(first)..position(end);
            leaf.drain(doomed).for_each(|entry| removed(entry.slot()));
            self.refile(start);
            from = first;
        }
    }

    /// Restores the rules for a leaf that has shrunk, and merges it if it has become small.
    fn refile(&mut self, start: Lba) {
        let mut leaf = self.leaves.remove(&start).expect("just changed");
        let Some(first) = leaf.first().map(|entry| entry.lba(start)) else { return };
        let joins = |other: Lba, length: usize| {
            same_window(other, start) && length <= LEAF_ENTRIES_MAX * 3 / 4
        };
        if let Some((&next, other)) = self.leaves.range(first..).next()
            && joins(next, other.len() + leaf.len())
        {
            leaf.extend(self.leaves.remove(&next).expect("just found"));
        }
        match self.leaves.range_mut(..first).next_back() {
            Some((&previous, other)) if joins(previous, other.len() + leaf.len()) => {
                other.reserve_exact(leaf.len());
                other.extend(leaf);
            }
            _ => {
                leaf.shrink_to(leaf.len().next_multiple_of(LEAF_GROWTH));
                self.leaves.insert(first, leaf);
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
                    index.remove(lba, end, |slot| removed.push(slot));
                    let expected = plain.extract_if(lba..end, |_, _| true).map(|(_, slot)| slot);
                    assert_eq!(removed, expected.collect::<Vec<_>>());
                    assert!(index.iter_from(lba).eq(plain.range(lba..).map(|(&a, &b)| (a, b))));
                } else {
                    assert_eq!(index.get(lba), plain.get(&lba).copied());
                    let slot = Slot { place: Place(rng.u64(..1 << 40)), crc: Crc(step) };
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
                index.set(Lba(order(n)), Slot { place: Place(n), crc: Crc(0) });
            }
            // A leaf costs its entries, the allocator's header and a half-empty B-tree slot.
            let bytes: usize = index.leaves.values().map(|leaf| leaf.capacity() * 13 + 80).sum();
            assert!(bytes <= 15 * BLOCKS as usize, "{bytes}");
        }
    }
}
