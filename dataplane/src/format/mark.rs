//! The flushed mark: how far the log had been flushed, noted outside the log.
//!
//! Headers say the same, but damage that takes the end of the log takes those with it.

use skink_drivers::DeviceBlock;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Block;
use super::checksum::{ChecksumKey, Kind};
use super::geometry::MARGIN_BLOCKS;
use crate::numbers::{Epoch, Sequence};

const KIND: Kind = Kind { magic: b"MARK", in_format_1: None };

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Raw {
    generation: U64,
    epoch: U64,
    flushed: U64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mark {
    /// That of a root that was durable.
    pub generation: u64,
    pub epoch: Epoch,
    /// Every record up to this one was durable.
    pub flushed: Sequence,
}

impl Mark {
    /// Where marks go in turn on a device of `blocks`, so that a torn one leaves the one before.
    pub fn slots(blocks: u64) -> [DeviceBlock; 2] {
        let offset = MARGIN_BLOCKS * 3 / 8;
        [offset, blocks - MARGIN_BLOCKS + offset].map(DeviceBlock)
    }

    pub fn encode(&self, key: &ChecksumKey, block: &mut Block) {
        let (epoch, flushed) = (self.epoch.0.into(), self.flushed.0.into());
        let raw = Raw { generation: self.generation.into(), epoch, flushed };
        key.seal(KIND, block, |bytes| bytes[..size_of::<Raw>()].copy_from_slice(raw.as_bytes()));
    }

    pub fn decode(key: &ChecksumKey, block: &Block) -> Option<Self> {
        let (raw, _) = Raw::ref_from_prefix(key.unseal(KIND, block)?.bytes).ok()?;
        let (epoch, flushed) = (Epoch(raw.epoch.get()), Sequence(raw.flushed.get()));
        (flushed.0 < 1 << 63).then_some(Self { generation: raw.generation.get(), epoch, flushed })
    }
}
