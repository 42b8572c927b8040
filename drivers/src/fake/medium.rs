//! A fake drive's sectors, behind a volatile cache.

use rustc_hash::FxHashMap;

use super::Bus;

const UNIT: usize = 512;

/// See the [module](self).
#[derive(Clone)]
pub struct Medium {
    /// Its size, in its own sectors.
    pub sectors: u64,
    /// The size of one.
    pub sector_bytes: usize,
    /// By their offsets in bytes.
    stored: FxHashMap<u64, [u8; UNIT]>,
    cached: FxHashMap<u64, [u8; UNIT]>,
}

impl Medium {
    /// Of zeros, with so many 4 KiB `blocks`.
    pub fn new(blocks: u64, sector_bytes: usize) -> Self {
        let (stored, cached) = Default::default();
        Self { sectors: blocks * (4096 / sector_bytes) as u64, sector_bytes, stored, cached }
    }

    /// The first byte of the 512 at `offset`.
    pub fn peek(&self, offset: u64) -> u8 {
        self.unit(offset)[0]
    }

    /// Whether a power cut would lose anything.
    pub fn is_dirty(&self) -> bool {
        !self.cached.is_empty()
    }

    fn unit(&self, offset: u64) -> &[u8; UNIT] {
        self.cached.get(&offset).or(self.stored.get(&offset)).unwrap_or(&[0; UNIT])
    }

    /// `runs` are the addresses and lengths of the memory.
    pub(super) fn transfer(
        &mut self,
        bus: &mut Bus,
        writes: bool,
        first: u64,
        count: u64,
        runs: &[(u64, usize)],
    ) {
        let bytes: usize = runs.iter().map(|(_, bytes)| bytes).sum();
        bus.expect(first + count <= self.sectors, "a transfer lies within the drive");
        bus.expect(
            bytes as u64 == count * self.sector_bytes as u64,
            "a transfer's memory is as long as its sectors",
        );
        let addresses =
            runs.iter().flat_map(|&(start, bytes)| (start..start + bytes as u64).step_by(UNIT));
        for (address, offset) in addresses.zip((first * self.sector_bytes as u64..).step_by(UNIT)) {
            if writes {
                self.cached.insert(offset, bus.get(address));
            } else {
                bus.store(address, self.unit(offset));
            }
        }
    }

    pub(super) fn deallocate(&mut self, first: u64, count: u64) {
        let bytes = first * self.sector_bytes as u64..(first + count) * self.sector_bytes as u64;
        for units in [&mut self.stored, &mut self.cached] {
            units.retain(|offset, _| !bytes.contains(offset));
        }
    }

    pub(super) fn flush(&mut self) {
        self.stored.extend(self.cached.drain());
    }

    pub(super) fn lose_cache(&mut self) {
        self.cached.clear();
    }
}
