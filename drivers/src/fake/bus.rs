//! A fake's way to memory, through an IOMMU.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use zerocopy::{FromBytes, IntoBytes};

use crate::pci::{BusAddress, Mapping, Region};

/// See the [module](self).
pub struct Bus {
    regions: BTreeMap<u64, Weak<Region>>,
    /// Where the next region goes: at first beyond 32 bits.
    pub next: u64,
    /// The smallest that its IOMMU maps.
    pub page_bytes: usize,
    /// Whether the driver has allowed it.
    pub allows_dma: bool,
    /// Whether it has been pulled out, without warning.
    pub removed: bool,
    /// Whether the driver has given it up.
    pub released: bool,
    /// What the driver has done wrong.
    pub breaches: Vec<String>,
}

impl Default for Bus {
    fn default() -> Self {
        let (regions, breaches) = Default::default();
        Self {
            regions,
            next: 5 << 32,
            page_bytes: 4096,
            allows_dma: false,
            removed: false,
            released: false,
            breaches,
        }
    }
}

impl Bus {
    pub(super) fn map(&mut self, region: Region) -> Mapping {
        let (start, region) = (self.next, Arc::new(region));
        let is_whole = (region.addresses().start | region.addresses().end) % self.page_bytes == 0;
        self.expect(is_whole, "a mapping is whole pages of the IOMMU's");
        // With a gap, so that an overrun is noticed.
        self.next += (region.addresses().len() + self.page_bytes) as u64;
        self.regions.insert(start, Arc::downgrade(&region));
        Mapping { start: BusAddress(start), _lease: region }
    }

    /// Notes a breach of `rule` unless it `holds`, and returns that.
    pub(super) fn expect(&mut self, holds: bool, rule: &str) -> bool {
        self.breaches.extend((!holds).then(|| rule.to_owned()));
        holds
    }

    fn with_words(&mut self, address: u64, bytes: usize, work: impl FnOnce(&[AtomicU64])) {
        let found = self.regions.range(..=address).next_back().and_then(|(start, region)| {
            let region = region.upgrade()?;
            let at = region.addresses().start.checked_add((address - start) as usize)?;
            (at.checked_add(bytes)? <= region.addresses().end).then_some((region, at))
        });
        let is_aligned = address.is_multiple_of(8) && bytes.is_multiple_of(8);
        if self
            .expect(found.is_some() && is_aligned && self.allows_dma, "DMA goes only where it may")
            && let Some((_region, at)) = found
        {
            // SAFETY: the words are aligned, and `_region` keeps them. The driver has given them to
            // the controller, so nothing else touches them but through atomics.
            work(unsafe {
                std::slice::from_raw_parts(std::ptr::with_exposed_provenance(at), bytes / 8)
            });
        }
    }

    pub(super) fn fetch(&mut self, address: u64, bytes: &mut [u8]) {
        self.with_words(address, bytes.len(), |words| {
            for (word, bytes) in words.iter().zip(bytes.as_chunks_mut().0) {
                *bytes = word.load(Ordering::Acquire).to_ne_bytes();
            }
        });
    }

    pub(super) fn get<T: FromBytes + IntoBytes>(&mut self, address: u64) -> T {
        let mut value = T::new_zeroed();
        self.fetch(address, value.as_mut_bytes());
        value
    }

    pub(super) fn store(&mut self, address: u64, bytes: &[u8]) {
        self.with_words(address, bytes.len(), |words| {
            for (word, bytes) in words.iter().zip(bytes.as_chunks().0) {
                word.store(u64::from_ne_bytes(*bytes), Ordering::Release);
            }
        });
    }
}
