//! Memory that a controller reads and writes.

use std::any::Any;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Function;
use crate::mapping::AlignedMemory;
use crate::{Arena, Io, Operation, PAGE_BYTES, Page};

/// An address as a controller sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BusAddress(pub u64);

/// Memory of this process, which stays mapped as long as this exists.
pub struct Region {
    addresses: Range<usize>,
    _owner: Box<dyn Any + Send + Sync>,
}

impl Region {
    /// `owner` keeps `mapping`.
    pub(crate) fn of(mapping: &AlignedMemory, owner: Box<dyn Any + Send + Sync>) -> Self {
        Self { addresses: mapping.addresses(), _owner: owner }
    }

    pub(crate) fn addresses(&self) -> Range<usize> {
        self.addresses.clone()
    }
}

/// A region that a controller can reach, until the last clone is dropped.
#[derive(Clone)]
pub struct Mapping {
    pub(crate) start: BusAddress,
    pub(crate) _lease: Arc<dyn Any + Send + Sync>,
}

/// Orders accesses to memory and to registers, as a controller sees them.
#[inline]
pub(crate) fn fence() {
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a barrier changes no state. The language's own cover only other processors.
    unsafe {
        std::arch::asm!("dmb osh", options(nostack, preserves_flags));
    }
    // x86 keeps stores in order, and loads too.
    #[cfg(target_arch = "x86_64")]
    std::sync::atomic::compiler_fence(Ordering::AcqRel);
    #[cfg(not(any(target_arch = "aarch64", target_arch = "x86_64")))]
    std::sync::atomic::fence(Ordering::SeqCst);
}

/// Zeroed, adjacent pages for rings and tables. The controller may change them at any moment, so
/// they are only ever copied to and from, eight bytes at a time.
#[derive(Clone)]
pub(crate) struct DmaMemory {
    memory: Arc<AlignedMemory>,
    mapping: Mapping,
}

impl DmaMemory {
    pub fn new(function: &dyn Function, pages: usize) -> io::Result<Self> {
        let memory = Arc::new(AlignedMemory::new(pages * PAGE_BYTES, function.page_bytes())?);
        let mapping = function.map(Region::of(&memory, Box::new(memory.clone())))?;
        Ok(Self { memory, mapping })
    }

    #[inline]
    fn words(&self, offset: usize, bytes: usize) -> &[AtomicU64] {
        debug_assert!(offset.is_multiple_of(8) && bytes.is_multiple_of(8));
        let (start, words) = (self.memory.start().cast(), self.memory.bytes() / 8);
        // SAFETY: the mapping is aligned, outlives `self`, and is reached only through atomics.
        let all = unsafe { std::slice::from_raw_parts(start, words) };
        &all[offset / 8..][..bytes / 8]
    }

    #[inline]
    pub fn bus(&self, offset: usize) -> BusAddress {
        BusAddress(self.mapping.start.0 + offset as u64)
    }

    #[inline]
    pub fn put<T: IntoBytes + Immutable + ?Sized>(&self, offset: usize, value: &T) {
        let bytes = value.as_bytes();
        for (word, bytes) in self.words(offset, bytes.len()).iter().zip(bytes.as_chunks().0) {
            word.store(u64::from_ne_bytes(*bytes), Ordering::Relaxed);
        }
    }

    #[inline]
    pub fn get<T: FromBytes + IntoBytes>(&self, offset: usize) -> T {
        let mut value = T::new_zeroed();
        let words = self.words(offset, size_of::<T>());
        for (word, bytes) in words.iter().zip(value.as_mut_bytes().as_chunks_mut().0) {
            *bytes = word.load(Ordering::Relaxed).to_ne_bytes();
        }
        value
    }

    pub fn zero(&self, bytes: Range<usize>) {
        let words = self.words(bytes.start, bytes.len());
        words.iter().for_each(|word| word.store(0, Ordering::Relaxed));
    }
}

/// An arena that a controller can reach.
pub(crate) struct DmaPages {
    arena: Arena,
    mapping: Mapping,
}

impl DmaPages {
    pub fn new(function: &dyn Function, arena: &Arena) -> io::Result<Self> {
        Ok(Self { arena: arena.clone(), mapping: function.map(arena.region())? })
    }

    pub fn end(&self) -> BusAddress {
        BusAddress(self.mapping.start.0 + self.arena.bytes() as u64)
    }

    /// Whether `io` lies within a device of `blocks`, and its pages in this arena.
    ///
    /// # Panics
    /// If it would read into a page that has another holder.
    #[inline]
    pub fn admits(&self, io: &mut Io, blocks: u64) -> bool {
        if io.operation == Operation::Read {
            io.pages.iter_mut().for_each(|page| _ = page.bytes_mut());
        }
        io.fits(blocks) && io.pages.iter().all(|page| self.arena.offset_of(page).is_some())
    }

    #[inline]
    pub fn bus(&self, page: &Page) -> BusAddress {
        BusAddress(self.mapping.start.0 + self.arena.offset_of(page).expect("it was admitted"))
    }
}
