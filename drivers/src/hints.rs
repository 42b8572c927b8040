//! Hints to the processor and the kernel about memory. None changes what a program computes.

use std::ptr::NonNull;

use nix::sys::mman::{MmapAdvise, madvise};

/// Advice must start on a page, and those of processors are this large at most.
const PAGE_BYTES: usize = 64 << 10;

/// Starts to bring `value` into the cache. Misses that overlap cost little more than one.
#[inline]
pub fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it cannot fault.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}

/// An empty vector for a large table that is used at random, on huge pages if the kernel has any.
pub fn table<T>(capacity: usize) -> Vec<T> {
    let mut table: Vec<T> = Vec::with_capacity(capacity);
    let start = table.as_mut_ptr().cast::<u8>();
    let skip = start.align_offset(PAGE_BYTES);
    let bytes = (capacity * size_of::<T>()).saturating_sub(skip) / PAGE_BYTES * PAGE_BYTES;
    if let Some(first) = NonNull::new(start.wrapping_add(skip)).filter(|_| bytes > 0) {
        // SAFETY: the pages lie within the vector's allocation, and the advice keeps their contents.
        let _ = unsafe { madvise(first.cast(), bytes, MmapAdvise::MADV_HUGEPAGE) };
    }
    table
}
