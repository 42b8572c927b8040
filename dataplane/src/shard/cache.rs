//! The most recently written blocks, in the very pages that the device wrote from.
//!
//! It holds newest versions by address: a write replaces its block, and a discard removes it.
//! The table is open-addressed so that a lookup is one memory access, which can be prefetched.

use std::collections::VecDeque;

use skink_drivers::Page;
use skink_drivers::hints::{self, prefetch};

use crate::numbers::{Key, Lba, LinkId, VolumeId};

/// Tells one write of a block from the next.
#[derive(Clone, Copy)]
struct Tag {
    /// Above the address, the low bits of the link that holds the block.
    lba_and_link: u64,
    volume: VolumeId,
    stamp: u32,
}

const LBA_BITS: u32 = Lba::END.0.ilog2();

fn link_bits(link: LinkId) -> u64 {
    u64::from(link.0) << LBA_BITS
}

impl Tag {
    #[inline]
    fn key(self) -> Key {
        Key { volume: self.volume, lba: Lba(self.lba_and_link % Lba::END.0) }
    }
}

#[repr(align(32))]
struct Bucket(Option<(Tag, Page)>);

const _: () = assert!(size_of::<Bucket>() == 32);

pub(crate) struct TailCache {
    buckets: Vec<Bucket>,
    /// Oldest first. A replaced block's tag stays here until its turn comes.
    order: VecDeque<Tag>,
    len: usize,
    capacity: usize,
    stamp: u32,
}

impl TailCache {
    pub fn new(capacity: usize) -> Self {
        let count = 2 * capacity + 2;
        let mut buckets = hints::table(count);
        buckets.resize_with(count, || Bucket(None));
        Self {
            buckets,
            order: VecDeque::with_capacity(4 * capacity + 1),
            len: 0,
            capacity,
            stamp: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn home(&self, key: Key) -> usize {
        key.hash_below(self.buckets.len())
    }

    #[inline]
    fn after(&self, at: usize) -> usize {
        if at + 1 == self.buckets.len() { 0 } else { at + 1 }
    }

    /// The bucket that holds `key`, or the empty one where it would go.
    #[inline]
    fn find(&self, key: Key) -> usize {
        let mut at = self.home(key);
        while self.buckets[at].0.as_ref().is_some_and(|(tag, _)| tag.key() != key) {
            at = self.after(at);
        }
        at
    }

    #[inline]
    pub fn prefetch(&self, key: Key) {
        prefetch(&self.buckets[self.home(key)]);
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<&Page> {
        self.buckets[self.find(key)].0.as_ref().map(|(_, page)| page)
    }

    /// The block, and whether it lies on `link`.
    #[inline]
    pub fn get_on(&self, key: Key, link: LinkId) -> Option<(&Page, bool)> {
        let (tag, page) = self.buckets[self.find(key)].0.as_ref()?;
        Some((page, tag.lba_and_link == key.lba.0 | link_bits(link)))
    }

    pub fn moved(&mut self, key: Key, link: LinkId) {
        let at = self.find(key);
        if let Some((tag, _)) = &mut self.buckets[at].0 {
            tag.lba_and_link = key.lba.0 | link_bits(link);
        }
    }

    pub fn remove(&mut self, key: Key) {
        self.vacate(self.find(key));
    }

    /// Empties a bucket, and closes the gap so that no later entry is cut off from its home.
    fn vacate(&mut self, mut gap: usize) -> Option<Page> {
        let (_, page) = self.buckets[gap].0.take()?;
        self.len -= 1;
        let mut at = self.after(gap);
        while let Some((tag, _)) = &self.buckets[at].0 {
            let home = self.home(tag.key());
            let stays = if gap < at { gap < home && home <= at } else { gap < home || home <= at };
            if !stays {
                self.buckets.swap(gap, at);
                gap = at;
            }
            at = self.after(at);
        }
        Some(page)
    }

    /// Calls `evicted` with each block that has to make room.
    #[inline]
    pub fn insert(
        &mut self,
        key: Key,
        link: LinkId,
        page: Page,
        mut evicted: impl FnMut(Key, Page),
    ) {
        self.stamp = self.stamp.wrapping_add(1);
        let (tag, at) = (
            Tag {
                lba_and_link: key.lba.0 | link_bits(link),
                volume: key.volume,
                stamp: self.stamp,
            },
            self.find(key),
        );
        self.len += usize::from(self.buckets[at].0.replace((tag, page)).is_none());
        self.order.push_back(tag);
        while (self.len > self.capacity || self.order.len() > 4 * self.capacity)
            && let Some(oldest) = self.order.pop_front()
        {
            self.order.get(8).inspect(|soon| self.prefetch(soon.key()));
            let at = self.find(oldest.key());
            if self.buckets[at].0.as_ref().is_some_and(|(tag, _)| tag.stamp == oldest.stamp)
                && let Some(page) = self.vacate(at)
            {
                evicted(oldest.key(), page);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn holds_the_newest_version_of_the_latest_writes_and_nothing_stale() {
        let mut pages = skink_drivers::Arena::new(512).unwrap().allocator();
        for capacity in [0, 1, 7, 100] {
            let (mut cache, mut rng) = (TailCache::new(capacity), fastrand::Rng::with_seed(1));
            let mut newest: HashMap<Key, usize> = HashMap::new();
            for step in 0..5000 {
                let key = Key { volume: VolumeId(rng.u32(..2)), lba: Lba(rng.u64(..120)) };
                if rng.u8(..5) == 0 {
                    cache.remove(key);
                    newest.remove(&key);
                    assert!(cache.get(key).is_none());
                } else {
                    let mut page = pages.take();
                    page.bytes_mut()[..8].copy_from_slice(&usize::to_le_bytes(step));
                    cache.insert(key, LinkId(step as u32), page, |_, _| {});
                    newest.insert(key, step);
                }
                assert!(cache.len() <= capacity);
                for (&key, &written) in &newest {
                    let found = cache
                        .get(key)
                        .map(|page| usize::from_le_bytes(page[..8].try_into().unwrap()));
                    assert!(
                        found == Some(written) || found.is_none() && step - written >= capacity
                    );
                }
            }
        }
    }
}
