//! Anonymous memory that an IOMMU can map, whatever the size of its pages and of the processor's.

use std::io;
use std::ops::Range;

use memmap2::{Advice, MmapOptions, MmapRaw};

pub(crate) const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Zeroed at first. Its start and its length are multiples of its alignment.
pub(crate) struct AlignedMemory {
    mapping: MmapRaw,
    skip: usize,
    bytes: usize,
}

impl AlignedMemory {
    pub fn new(bytes: usize, alignment: usize) -> io::Result<Self> {
        let bytes = bytes.next_multiple_of(alignment);
        // What is never touched takes no memory.
        let mapping = MmapRaw::from(MmapOptions::new().len(bytes + alignment).map_anon()?);
        let start = mapping.as_ptr().addr();
        Ok(Self { mapping, skip: start.next_multiple_of(alignment) - start, bytes })
    }

    /// Fails unless enough huge pages are reserved.
    pub fn on_huge_pages(bytes: usize) -> io::Result<Self> {
        let bytes = bytes.next_multiple_of(HUGE_PAGE_BYTES);
        let bits = HUGE_PAGE_BYTES.ilog2() as u8;
        let mapping = MmapOptions::new().len(bytes).huge(Some(bits)).map_anon()?.into();
        Ok(Self { mapping, skip: 0, bytes })
    }

    #[inline]
    pub fn start(&self) -> *mut u8 {
        self.mapping.as_mut_ptr().wrapping_add(self.skip)
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn addresses(&self) -> Range<usize> {
        let start = self.start().expose_provenance();
        start..start + self.bytes
    }

    /// Only a hint, which a kernel may not know.
    pub fn advise(&self, advice: Advice) {
        let _ = self.mapping.advise_range(advice, self.skip, self.bytes);
    }
}
