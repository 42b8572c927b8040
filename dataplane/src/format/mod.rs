//! The structures on disk. `docs/format.md` describes them, with the argument for crash safety.
//!
//! Each is one 4 KiB block that starts with a magic number and a checksum of the rest.

pub(crate) mod catalog;
pub(crate) mod checksum;
#[cfg(test)]
mod frozen;
pub(crate) mod geometry;
pub(crate) mod journal;
pub(crate) mod label;
pub(crate) mod link;
pub(crate) mod mark;
pub(crate) mod record;
pub(crate) mod root;
mod v1;

use skink_drivers::PAGE_BYTES;

pub(crate) type Block = [u8; PAGE_BYTES];

/// A random number of each store, mixed into its magic numbers and its checksums.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Salt(pub u64);

impl Salt {
    fn magic(self, kind: &[u8; 4]) -> [u8; 4] {
        (u32::from_le_bytes(*kind) ^ (self.0 >> 32) as u32).to_le_bytes()
    }
}

/// Reads a field from the front of `rest`.
fn take<T: zerocopy::FromBytes>(rest: &mut &[u8]) -> Option<T> {
    let field;
    (field, *rest) = T::read_from_prefix(rest).ok()?;
    Some(field)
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
