//! The structures on disk. `docs/format.md` describes them, with the argument for crash safety.
//!
//! Each is one 4 KiB block that starts with a magic number and a checksum of the rest.

pub(crate) mod catalog;
#[cfg(test)]
mod frozen;
pub(crate) mod geometry;
pub(crate) mod journal;
pub(crate) mod label;
pub(crate) mod link;
pub(crate) mod record;
pub(crate) mod root;

use skink_drivers::{Crc, PAGE_BYTES};

pub(crate) type Block = [u8; PAGE_BYTES];

/// The magic number and the checksum.
const SEAL_BYTES: usize = 8;

/// Mixed into every checksum of metadata. No host ever sees it, so no user's block, and no block of
/// an earlier store on the same device, can pass for ours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Salt(pub u64);

impl Salt {
    fn magic(self, kind: &[u8; 4]) -> [u8; 4] {
        (u32::from_le_bytes(*kind) ^ (self.0 >> 32) as u32).to_le_bytes()
    }

    fn checksum(self, block: &Block) -> Crc {
        Crc(Crc::of(&block[SEAL_BYTES..]).0 ^ self.0 as u32)
    }

    /// Clears `block`, lets `fill` write what follows the seal, and seals it.
    fn seal(self, kind: &[u8; 4], block: &mut Block, fill: impl FnOnce(&mut [u8])) -> Crc {
        block.fill(0);
        fill(&mut block[SEAL_BYTES..]);
        let crc = self.checksum(block);
        block[..4].copy_from_slice(&self.magic(kind));
        block[4..SEAL_BYTES].copy_from_slice(&crc.0.to_le_bytes());
        crc
    }

    /// What follows the seal, and its checksum, if `block` is an intact one of this kind.
    fn unseal<'a>(self, kind: &[u8; 4], block: &'a Block) -> Option<(&'a [u8], Crc)> {
        let crc = (block[..4] == self.magic(kind)).then(|| self.checksum(block))?;
        (block[4..SEAL_BYTES] == crc.0.to_le_bytes()).then_some((&block[SEAL_BYTES..], crc))
    }
}

/// A little-endian number of 40 bits.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    zerocopy::FromBytes,
    zerocopy::IntoBytes,
    zerocopy::Immutable,
    zerocopy::KnownLayout,
)]
#[repr(C)]
pub(crate) struct U40([u8; 5]);

impl U40 {
    #[inline]
    pub fn new(value: u64) -> Self {
        debug_assert!(value < 1 << 40);
        let [a, b, c, d, e, ..] = value.to_le_bytes();
        Self([a, b, c, d, e])
    }

    #[inline]
    pub fn get(self) -> u64 {
        let [a, b, c, d, e] = self.0;
        u64::from_le_bytes([a, b, c, d, e, 0, 0, 0])
    }
}
