//! The label: which store a device belongs to, as what, and with which others.
//!
//! It has four copies, rewritten two at a time with a flush between, so that a torn write leaves one.

use serde::{Deserialize, Serialize};
use skink_drivers::DeviceBlock;
use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::geometry::{Geometry, MARGIN_BLOCKS};
use super::{Block, Salt, v1};
use crate::numbers::MemberId;

/// The format that this code writes, and the newest that it reads.
pub const FORMAT_VERSION: u32 = 2;
/// Counts the changes to a format that has not been released. No other revision is read.
pub(crate) const REVISION: u32 = 1;
const KIND: &[u8; 4] = b"SKNK";

/// What a store uses that not every reader of its format need know. A flag is set only while its
/// feature is in use, so that the rest of the stores stay open to older readers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Features(u64);

impl Features {
    pub const NONE: Self = Self(0);
    /// Structures of format 1, and blocks with its checksums.
    pub const FORMAT_1: Self = Self(1);
    const KNOWN: Self = Self::FORMAT_1;

    pub fn remove(&mut self, feature: Self) {
        self.0 &= !feature.0;
    }
}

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
    /// Zero in a released format.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub revision: u32,
    pub store: Uuid,
    /// While a copy of a store is being given an identity of its own, the one that it had.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub former: Option<Uuid>,
    pub salt: Salt,
    pub secret: Uuid,
    pub geometry: Geometry,
    /// It need not be in the geometry: a device is labelled before it joins.
    pub member: MemberId,
}

fn is_zero(number: &u32) -> bool {
    *number == 0
}

/// Why a block is not a label that we can use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unusable {
    Damaged { version: Option<u32> },
    Newer { version: u32 },
    Revision { found: u32 },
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
            features: self.geometry.features.0.into(),
        };
        let whole = [preamble.as_bytes(), &body].concat();
        block.fill(0);
        block[v1::SEAL_BYTES..][..whole.len()].copy_from_slice(&whole);
        v1::seal(Salt::default(), KIND, block);
    }

    pub fn is_format_1(&self) -> bool {
        self.revision == 0
    }

    /// Whether both are of one store.
    pub fn goes_with(&self, other: &Self) -> bool {
        let follows =
            |new: &Self, old: &Self| new.store == old.store || new.former == Some(old.store);
        self.salt == other.salt && (follows(self, other) || follows(other, self))
    }

    pub fn decode(block: &Block) -> Result<Self, Unusable> {
        let Ok((preamble, rest)) = Preamble::ref_from_prefix(&block[v1::SEAL_BYTES..]) else {
            unreachable!("a block is longer than a preamble")
        };
        let version = preamble.version.get();
        let damaged = Unusable::Damaged { version: block.starts_with(KIND).then_some(version) };
        v1::unseal(Salt::default(), KIND, block).ok_or(damaged)?;
        if version > FORMAT_VERSION {
            return Err(Unusable::Newer { version });
        }
        match preamble.features.get() & !Features::KNOWN.0 {
            0 => {}
            unknown => return Err(Unusable::Features { unknown }),
        }
        let body = rest.get(..preamble.body_bytes.get() as usize).ok_or(damaged)?;
        let json: serde_json::Value = serde_json::from_slice(body).map_err(|_| damaged)?;
        // First, since another revision may have other fields.
        let found = json["revision"].as_u64().and_then(|it| it.try_into().ok()).unwrap_or(0);
        if found != if version == FORMAT_VERSION { REVISION } else { 0 } {
            return Err(if version == FORMAT_VERSION {
                Unusable::Revision { found }
            } else {
                damaged
            });
        }
        let mut label: Self = serde_json::from_value(json).map_err(|_| damaged)?;
        label.geometry.features = if label.is_format_1() {
            Features::FORMAT_1
        } else {
            Features(preamble.features.get())
        };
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
        let (label, mut block) = (
            Label {
                revision: REVISION,
                store: Uuid::max(),
                former: Some(Uuid::max()),
                salt,
                secret: Uuid::max(),
                geometry,
                member,
            },
            [0; 4096],
        );
        label.encode(&mut block);
        assert_eq!(Label::decode(&block), Ok(label));
    }
}
