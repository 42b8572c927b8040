//! The label: which store a device belongs to, as what, and with which others.
//!
//! It has four copies, rewritten two at a time with a flush between, so that a torn write leaves one.

use serde::{Deserialize, Serialize};
use skink_drivers::DeviceBlock;
use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::geometry::{Geometry, MARGIN_BLOCKS};
use super::{Block, Salt};
use crate::numbers::MemberId;

/// The format that this code writes, and the newest that it reads.
pub const FORMAT_VERSION: u32 = 1;
const KIND: &[u8; 4] = b"SKNK";
const KNOWN_FEATURES: u64 = 0;

/// The same in every version, so that any Skink can name a format that it cannot read.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Preamble {
    version: U32,
    body_bytes: U32,
    features: U64,
}

const _: () = assert!(size_of::<Preamble>() == 16);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub store: Uuid,
    pub salt: Salt,
    pub secret: Uuid,
    pub geometry: Geometry,
    /// It need not be in the geometry: a device is labelled before it joins.
    pub member: MemberId,
}

/// Why a block is not a label that we can use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unusable {
    Damaged { version: Option<u32> },
    Newer { version: u32 },
    Features { unknown: u64 },
}

impl Label {
    /// Where the copies lie on a device of `blocks`, in the pairs that are written together.
    pub fn copies(blocks: u64) -> [[DeviceBlock; 2]; 2] {
        // Past the roots, however much of the device lies beyond the last segment.
        [[0, blocks - MARGIN_BLOCKS / 8], [MARGIN_BLOCKS / 2, blocks - 1]]
            .map(|pair| pair.map(DeviceBlock))
    }

    /// Whether its device may hold records that the rest of its mirror never had.
    pub fn ran_alone(&self) -> bool {
        let columns = self.geometry.all_links().flat_map(|link| &link.columns.0);
        let mut own =
            columns.filter(|sides| sides.iter().any(|it| it.member == self.member && !it.stale));
        own.any(|sides| sides.iter().any(|side| side.stale))
    }

    pub fn encode(&self, block: &mut Block) {
        let body = serde_json::to_vec(self).expect("a label is plain data");
        let preamble = Preamble {
            version: FORMAT_VERSION.into(),
            body_bytes: (body.len() as u32).into(),
            features: KNOWN_FEATURES.into(),
        };
        Salt::default().seal(KIND, block, |bytes| {
            let whole = [preamble.as_bytes(), &body].concat();
            bytes[..whole.len()].copy_from_slice(&whole);
        });
    }

    pub fn decode(block: &Block) -> Result<Self, Unusable> {
        let Ok((preamble, rest)) = Preamble::ref_from_prefix(&block[super::SEAL_BYTES..]) else {
            unreachable!("a block is longer than a preamble")
        };
        let version = preamble.version.get();
        let damaged = Unusable::Damaged { version: block.starts_with(KIND).then_some(version) };
        Salt::default().unseal(KIND, block).ok_or(damaged)?;
        if version > FORMAT_VERSION {
            return Err(Unusable::Newer { version });
        }
        match preamble.features.get() & !KNOWN_FEATURES {
            0 => {}
            unknown => return Err(Unusable::Features { unknown }),
        }
        let body = rest.get(..preamble.body_bytes.get() as usize).ok_or(damaged)?;
        let label: Self = serde_json::from_slice(body).map_err(|_| damaged)?;
        if label.geometry.is_sound() { Ok(label) } else { Err(damaged) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numbers::SegmentId;
    use crate::topology::Array;

    #[test]
    fn the_most_devices_with_the_longest_numbers_fit() {
        let mut geometry = Geometry::empty(512);
        (geometry.generation, geometry.end) = (1 << 62, SegmentId(1_000_000_000));
        for n in 0..Geometry::DEVICES_MAX as u64 {
            let link = geometry.new_link(&Array::single((MemberId(u64::MAX - n), 1 << 33)));
            geometry.links.push(link);
        }
        let (salt, member) = (Salt(u64::MAX), MemberId(u64::MAX));
        let (label, mut block) =
            (Label { store: Uuid::max(), salt, secret: Uuid::max(), geometry, member }, [0; 4096]);
        label.encode(&mut block);
        assert_eq!(Label::decode(&block), Ok(label));
    }
}
