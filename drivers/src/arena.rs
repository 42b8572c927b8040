//! One mapping, cut into reference-counted pages that any core may hold or drop.
//!
//! A bitmap marks the free pages. Each core's [`Allocator`] claims a word of it at a time, in
//! address order, so pages taken together tend to be adjacent and make few DMA segments.

use std::io;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering, fence};

use memmap2::Advice;

use crate::hints::prefetch;
use crate::mapping::{AlignedMemory, HUGE_PAGE_BYTES};
use crate::pci::Region;

/// The size of a page, and of a block on every device.
pub const PAGE_BYTES: usize = 4096;
const WORD_PAGES: usize = 64;
/// How many of the words that it last used an allocator tries first.
const RECENT_WORDS: usize = 16;

struct Shared {
    mapping: AlignedMemory,
    huge: bool,
    populated: AtomicBool,
    holders: Box<[AtomicU32]>,
    free: Box<[AtomicU64]>,
}

/// Owns `Shared` without a count per page: it frees the mapping only if every page is back.
struct Owner(NonNull<Shared>);

// SAFETY: `Shared` holds atomics and a mapping whose pages are reached only through `Page`.
unsafe impl Send for Owner {}
// SAFETY: as for `Send`.
unsafe impl Sync for Owner {}

impl Drop for Owner {
    fn drop(&mut self) {
        // SAFETY: only this function frees the allocation.
        let shared = unsafe { self.0.as_ref() };
        if shared.free.iter().all(|word| word.load(Ordering::Acquire) == u64::MAX) {
            // SAFETY: it came from `Box::leak`, and no page or allocator is left to reach it.
            drop(unsafe { Box::from_raw(self.0.as_ptr()) });
        }
    }
}

/// The memory that sockets, caches and devices share. Pages that outlive it keep it mapped for good.
#[derive(Clone)]
pub struct Arena(Arc<Owner>);

impl Arena {
    /// Maps at least `pages` pages: on reserved huge pages if there are enough, else ordinary ones.
    pub fn new(pages: usize) -> io::Result<Self> {
        let pages = pages.max(1).next_multiple_of(HUGE_PAGE_BYTES / PAGE_BYTES);
        u32::try_from(pages).map_err(|_| io::ErrorKind::OutOfMemory)?;
        let (mapping, huge) = match AlignedMemory::on_huge_pages(pages * PAGE_BYTES) {
            Ok(mapping) => (mapping, true),
            Err(_) => (AlignedMemory::new(pages * PAGE_BYTES, HUGE_PAGE_BYTES)?, false),
        };
        mapping.advise(Advice::HugePage);
        let shared = Shared {
            mapping,
            huge,
            populated: AtomicBool::new(false),
            holders: (0..pages).map(|_| AtomicU32::new(0)).collect(),
            free: (0..pages / WORD_PAGES).map(|_| AtomicU64::new(u64::MAX)).collect(),
        };
        Ok(Self(Arc::new(Owner(NonNull::from(Box::leak(Box::new(shared)))))))
    }

    fn shared(&self) -> &Shared {
        // SAFETY: `Owner` frees it only when the last `Arena` is gone.
        unsafe { self.0.0.as_ref() }
    }

    /// Whether the arena lies on reserved huge pages.
    pub fn on_huge_pages(&self) -> bool {
        self.shared().huge
    }

    /// The size of the mapping.
    pub fn bytes(&self) -> usize {
        self.shared().mapping.bytes()
    }

    /// Faults the memory in now, so that no I/O waits for it later.
    pub fn populate(&self) {
        // An older kernel refuses, and then faults on first use.
        self.shared().mapping.advise(Advice::PopulateWrite);
        self.shared().populated.store(true, Ordering::Relaxed);
    }

    /// The memory, for a device to reach.
    pub(crate) fn region(&self) -> Region {
        Region::of(&self.shared().mapping, Box::new(self.clone()))
    }

    /// Where `page` lies, if it is one of this arena's.
    #[inline]
    pub(crate) fn offset_of(&self, page: &Page) -> Option<u64> {
        (page.shared == self.0.0).then(|| u64::from(page.index) * PAGE_BYTES as u64)
    }

    /// The addresses of the mapping, if it has been populated and so costs nothing more to pin.
    pub(crate) fn resident(&self) -> Option<std::ops::Range<usize>> {
        self.shared().populated.load(Ordering::Relaxed).then(|| self.shared().mapping.addresses())
    }

    /// An allocator for one thread.
    pub fn allocator(&self) -> Allocator {
        Allocator {
            arena: self.clone(),
            hand: 0,
            word: 0,
            claimed: 0,
            recent: [0; RECENT_WORDS],
            turn: 0,
        }
    }
}

/// Hands out free pages. It may keep up to 64 to itself.
pub struct Allocator {
    arena: Arena,
    hand: usize,
    /// The word that `claimed` came from.
    word: usize,
    claimed: u64,
    recent: [usize; RECENT_WORDS],
    turn: usize,
}

impl Allocator {
    /// A page with unspecified contents.
    ///
    /// # Panics
    /// If the arena is empty. Its users have fixed budgets that add up to less than its size.
    #[inline]
    pub fn take(&mut self) -> Page {
        if self.claimed == 0 {
            self.claim_word();
        }
        let index = self.word * WORD_PAGES + self.claimed.trailing_zeros() as usize;
        self.claimed &= self.claimed - 1;
        self.arena.shared().holders[index].store(1, Ordering::Relaxed);
        Page { shared: self.arena.0.0, index: index as u32 }
    }

    /// A page of zeros.
    pub fn take_zeroed(&mut self) -> Page {
        let mut page = self.take();
        page.bytes_mut().fill(0);
        page
    }

    fn claim_word(&mut self) {
        let free = &self.arena.shared().free;
        let claim = |word: usize, least: u32| {
            let enough = free[word].load(Ordering::Relaxed).count_ones() >= least;
            enough
                .then(|| (word, free[word].swap(0, Ordering::Acquire)))
                .filter(|(_, pages)| *pages != 0)
        };
        // Pages that come back soon, as those of reads do, are still in the TLB and the cache.
        if let Some(found) = self.recent.iter().find_map(|&word| claim(word, WORD_PAGES as u32 / 2))
        {
            return (self.word, self.claimed) = found;
        }
        // Several laps, since other cores free pages behind the hand and take them ahead of it.
        for _ in 0..free.len() * 64 {
            self.hand = if self.hand + 1 == free.len() { 0 } else { self.hand + 1 };
            if let Some(found) = claim(self.hand, 1) {
                self.turn = (self.turn + 1) % RECENT_WORDS;
                self.recent[self.turn] = self.hand;
                return (self.word, self.claimed) = found;
            }
        }
        panic!("the arena is empty: a page budget was exceeded");
    }
}

impl Drop for Allocator {
    fn drop(&mut self) {
        self.arena.shared().free[self.word].fetch_or(self.claimed, Ordering::Release);
    }
}

/// A counted reference to 4 KiB of aligned memory. Clones share the bytes.
pub struct Page {
    shared: NonNull<Shared>,
    index: u32,
}

// SAFETY: like `Arc<[u8]>`: the count is atomic, and the bytes change only through a sole holder.
unsafe impl Send for Page {}
// SAFETY: as for `Send`.
unsafe impl Sync for Page {}

impl Page {
    #[inline]
    fn shared(&self) -> &Shared {
        // SAFETY: `Owner` never frees it while a page is out.
        unsafe { self.shared.as_ref() }
    }

    #[inline]
    fn holders(&self) -> &AtomicU32 {
        &self.shared().holders[self.index as usize]
    }

    #[inline]
    pub(crate) fn address(&self) -> *mut u8 {
        self.shared().mapping.start().wrapping_add(self.index as usize * PAGE_BYTES)
    }

    /// Prepares for the page to be cloned and read.
    #[inline]
    pub fn prefetch(&self) {
        prefetch(self.holders());
        self.iter().step_by(64).for_each(prefetch);
    }

    /// Prepares for the page to be cloned or dropped.
    #[inline]
    pub fn prefetch_count(&self) {
        prefetch(self.holders());
    }

    /// The bytes, to change.
    ///
    /// # Panics
    /// If a clone of this page exists.
    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8; PAGE_BYTES] {
        assert_eq!(self.holders().load(Ordering::Acquire), 1, "a shared page cannot change");
        // SAFETY: the page lies within the mapping, and this is its only holder.
        unsafe { &mut *self.address().cast() }
    }
}

impl Deref for Page {
    type Target = [u8; PAGE_BYTES];

    #[inline]
    fn deref(&self) -> &Self::Target {
        // SAFETY: the page lies within the mapping, and cannot change while `self` is borrowed.
        unsafe { &*self.address().cast() }
    }
}

impl Clone for Page {
    #[inline]
    fn clone(&self) -> Self {
        let holders = self.holders().fetch_add(1, Ordering::Relaxed);
        assert!(holders < u32::MAX / 2, "a page's count would overflow");
        Self { shared: self.shared, index: self.index }
    }
}

impl Drop for Page {
    #[inline]
    fn drop(&mut self) {
        if self.holders().fetch_sub(1, Ordering::Release) == 1 {
            fence(Ordering::Acquire);
            let index = self.index as usize;
            let word = &self.shared().free[index / WORD_PAGES];
            word.fetch_or(1 << (index % WORD_PAGES), Ordering::Release);
        }
    }
}

impl std::fmt::Debug for Page {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Page({})", self.index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_reused_only_after_its_last_holder_drops_it() {
        let mut allocator = Arena::new(512).unwrap().allocator();
        let mut page = allocator.take();
        page.bytes_mut().fill(7);
        let kept = page.clone();
        drop(page);
        for _ in 0..2000 {
            allocator.take().bytes_mut().fill(1);
        }
        drop(allocator);
        assert_eq!(*kept, [7; PAGE_BYTES]);
    }

    #[test]
    #[should_panic(expected = "a shared page cannot change")]
    fn a_shared_page_cannot_change() {
        let page = Arena::new(1).unwrap().allocator().take();
        page.clone().bytes_mut();
    }

    #[test]
    fn threads_never_get_the_same_page() {
        let arena = Arena::new(1024).unwrap();
        std::thread::scope(|scope| {
            for mark in 1..=3 {
                let mut allocator = arena.allocator();
                scope.spawn(move || {
                    for _ in 0..2000 {
                        let mut pages: Vec<Page> = (0..50).map(|_| allocator.take()).collect();
                        pages.iter_mut().for_each(|page| page.bytes_mut()[0] = mark);
                        assert!(pages.iter().all(|page| page[0] == mark));
                    }
                });
            }
        });
    }
}
