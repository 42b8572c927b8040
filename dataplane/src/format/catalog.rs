//! The log's copy of the catalog, which lets salvage name the volumes without a checkpoint.
//!
//! Each edition is an amendment's JSON, cut into the data blocks of a volume that no host can reach.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Block;
use super::checksum::{ChecksumKey, Kind, SEAL_BYTES};
use crate::numbers::Version;

const KIND: Kind = Kind { magic: b"CTL2", in_format_1: Some(b"CTLG") };
const PART_BYTES: usize = size_of::<Block>() - SEAL_BYTES - size_of::<Raw>();

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Raw {
    edition: U64,
    index: U32,
    total_bytes: U32,
    follows: U64,
}

/// One block of one edition.
pub(crate) struct Part<'a> {
    pub edition: Version,
    /// The edition that it amends, unless it is whole.
    pub follows: Option<Version>,
    pub index: u32,
    pub total_bytes: u32,
    pub bytes: &'a [u8],
}

impl<'a> Part<'a> {
    pub fn count(json: &[u8]) -> u64 {
        json.len().div_ceil(PART_BYTES) as u64
    }

    /// `None` past the last.
    pub fn of(
        edition: Version,
        follows: Option<Version>,
        json: &'a [u8],
        index: u32,
    ) -> Option<Self> {
        let bytes = json.chunks(PART_BYTES).nth(index as usize)?;
        Some(Self { edition, follows, index, total_bytes: json.len() as u32, bytes })
    }

    pub fn encode(&self, key: &ChecksumKey, block: &mut Block) {
        let (edition, index) = (self.edition.0.into(), self.index.into());
        let follows = self.follows.unwrap_or_default().0.into();
        let raw = Raw { edition, follows, index, total_bytes: self.total_bytes.into() };
        key.seal(KIND, block, |bytes| {
            let (front, rest) = bytes.split_at_mut(size_of::<Raw>());
            front.copy_from_slice(raw.as_bytes());
            rest[..self.bytes.len()].copy_from_slice(self.bytes);
        });
    }

    pub fn decode(key: &ChecksumKey, block: &'a Block) -> Option<Self> {
        let (raw, rest) = Raw::ref_from_prefix(key.unseal(KIND, block)?.bytes).ok()?;
        let (index, total_bytes) = (raw.index.get(), raw.total_bytes.get());
        let left = (total_bytes as usize).checked_sub(index as usize * rest.len())?;
        let bytes = &rest[..left.min(rest.len())];
        let follows = (raw.follows.get() > 0).then(|| Version(raw.follows.get()));
        Some(Self { edition: Version(raw.edition.get()), follows, index, total_bytes, bytes })
    }
}
