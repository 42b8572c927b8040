//! Older versions of volumes: which are kept, what they are called, and what can be asked of them.

pub(crate) mod choice;
pub(crate) mod timeline;
pub(crate) mod timelines;
mod tracked;

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::catalog::{BlockSize, Replica};
use crate::numbers::{Stamp, Version, VolumeId};
use crate::tx::TxHandle;

/// One version of a volume, and the commit that made it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Point(pub Version, pub Stamp);

impl Point {
    /// Whether a device may claim it. A replica's source may give it stamps of up to 3 × 2⁶².
    pub fn is_sound(self) -> bool {
        self.0 < Version::STORED_END && self.1 < Stamp(7 << 61)
    }

    /// A later commit that is given no number. These go on in step with the store's.
    #[inline]
    pub fn then(self, version: Version) -> Self {
        Self(version, Stamp(self.1.0.saturating_add(version.0.saturating_sub(self.0.0))))
    }
}

/// The versions that a read will take.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bounds {
    /// The oldest. [`Stamp::ANY`] stands for the latest.
    pub low: Stamp,
    /// The newest.
    pub high: Stamp,
}

impl Bounds {
    /// What they take before the data of a read.
    pub const BYTES: usize = 16;
    /// Any that is kept.
    pub const ANY: Self = Self { low: Stamp(0), high: Stamp::ANY };
    /// Only the one that is the latest at the time.
    pub const LATEST: Self = Self { low: Stamp::ANY, high: Stamp::ANY };

    /// Only this one.
    pub fn exactly(stamp: Stamp) -> Self {
        Self { low: stamp, high: stamp }
    }

    /// What is left of them after a read that these versions have.
    pub fn narrowed(self, versions: &RangeInclusive<Stamp>) -> Self {
        let high = self.high.min(*versions.end());
        Self { low: self.low.max(*versions.start()).min(high), high }
    }
}

/// A question about a volume. Its answer is the request's payload. More kinds may come.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(tag = "query", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the variants document the fields")]
pub enum Query {
    /// Three numbers: the oldest version, the one so many commits `behind` or else the oldest, and
    /// the latest.
    Versions { volume: VolumeId, behind: u64 },
    /// A count, and a [`Span`] for each content that the block at `offset` has within the bounds,
    /// newest first.
    Costs { volume: VolumeId, offset: u64, bounds: Bounds },
    /// Makes a transaction read the volume at this version, and keeps that while it is open.
    Pin { volume: VolumeId, handle: TxHandle, stamp: Stamp },
    /// The offset to go on from, a count, and a [`Changed`] for each range at or after `offset` in
    /// which this snapshot differs from the snapshot `since`, or from zeros if that is 0.
    Changes { volume: VolumeId, since: VolumeId, offset: u64 },
    /// A [`Description`], as JSON.
    Describe { volume: VolumeId },
    /// Takes the step with a replica that the payload has, as JSON.
    Steer,
}

impl Query {
    /// The most spans in one answer.
    pub const SPANS_MAX: usize = 128;
    /// The most that a read within bounds returns at once.
    pub const READ_BYTES_MAX: usize = 128 << 10;
    /// In the answer to `Changes`, that there are no more.
    pub const END: u64 = u64::MAX;

    /// The room that its answer needs.
    pub fn answer_bytes(&self) -> usize {
        match self {
            Self::Versions { .. } => 24,
            Self::Costs { .. } => 8 + Self::SPANS_MAX * size_of::<Span>(),
            Self::Changes { .. } => 64 << 10,
            Self::Describe { .. } => 1024,
            Self::Pin { .. } | Self::Steer => 0,
        }
    }
}

/// The versions over which a block stays the same, and what reading it then would cost now.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Span {
    /// The first, or the oldest that is kept.
    pub first: U64,
    /// The last, or the latest.
    pub last: U64,
    /// A rough guess in microseconds; 0 for RAM.
    pub cost: U64,
}

impl Span {
    /// From the first to the last.
    pub fn stamps(&self) -> RangeInclusive<Stamp> {
        Stamp(self.first.get())..=Stamp(self.last.get())
    }
}

/// Bytes that differ between two snapshots.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Changed {
    /// Where they start.
    pub offset: U64,
    /// How many.
    pub length: U64,
    /// 1 if they are now data, and 0 if they were discarded.
    pub has_data: U64,
}

/// What replication needs to know of a volume or a snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Description {
    /// Its identity among all volumes anywhere.
    pub uuid: Uuid,
    /// The unit in which hosts address it.
    pub block_size: BlockSize,
    /// Its latest version.
    pub version: Stamp,
    /// Whether it holds no block, not even one of zeros.
    pub blank: bool,
    /// If it is one.
    pub replica: Option<Replica>,
}
