//! A type for each kind of number.

use std::fmt;
use std::ops::Add;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::format::checksum::Checksum;

/// The size of a block: what the index maps, the log stores and a checksum covers.
pub const BLOCK_BYTES: u64 = skink_drivers::PAGE_BYTES as u64;

macro_rules! number {
    ($(#[$doc:meta])* $vis:vis $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        $vis struct $name(pub $inner);

        impl Add<$inner> for $name {
            type Output = Self;

            fn add(self, count: $inner) -> Self {
                Self(self.0 + count)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number! {
    /// A volume, for as long as the store exists: never reused.
    pub VolumeId(u32)
}
number! {
    /// The NVMe namespace that exports a volume.
    pub NamespaceId(u32)
}
number! {
    /// A commit's position in the order of all commits.
    pub Version(u64)
}
number! {
    /// The number of one version of a volume. Each commit to the volume has a higher one, but not by 1.
    pub Stamp(u64)
}
number! {
    /// A reactor's position in the list of cores. Nothing on disk depends on it.
    pub CoreId(usize)
}
number! {
    /// A block's address within a volume.
    pub(crate) Lba(u64)
}
number! {
    /// A block's address within the chain.
    pub(crate) Place(u64)
}
number! {
    /// A segment's position in the chain.
    pub(crate) SegmentId(u32)
}
number! {
    /// A record's position in the log.
    pub(crate) Sequence(u64)
}
number! {
    /// Counts the openings of a store, so that each can tell its own writes from earlier ones.
    pub(crate) Epoch(u64)
}
number! {
    /// A page's position in the index journal.
    pub(crate) JournalPosition(u64)
}

number! {
    /// One device of a store, until it is replaced or rebuilt: never reused.
    pub MemberId(u64)
}
number! {
    /// A link, by its first segment: never reused.
    pub(crate) LinkId(u32)
}

impl Lba {
    /// Addresses take 40 bits on disk.
    pub(crate) const END: Self = Self(1 << 40);
}

number! {
    /// A transaction's position in the order of their beginnings.
    pub(crate) Serial(u64)
}

impl Version {
    /// After every commit.
    pub(crate) const NEWEST: Self = Self(u64::MAX);
    /// No device may claim one so high.
    pub(crate) const STORED_END: Self = Self(1 << 63);
}

impl Stamp {
    /// The highest that a caller may choose.
    pub const CHOSEN_MAX: Self = Self((1 << 63) - 1);
    /// As an upper bound, none.
    pub const ANY: Self = Self(u64::MAX);

    pub(crate) fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }
}

impl VolumeId {
    /// No volume: under it the caches keep older versions, by their places.
    pub(crate) const PLACES: Self = Self(u32::MAX);
    /// No user's volume: its blocks hold the log's copy of the catalog.
    pub(crate) const CATALOG: Self = Self(0);
}

/// Monotonic time, which the data plane is told and never reads for itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(u64);

impl Tick {
    /// When the store was opened.
    pub const ZERO: Self = Self(0);

    /// The time from `earlier` to this.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Tick {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_nanos() as u64))
    }
}

/// One block of one volume.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct Key {
    pub volume: VolumeId,
    pub lba: Lba,
}

impl Key {
    /// Spreads keys evenly over `0..end`.
    #[inline]
    pub fn hash_below(self, end: usize) -> usize {
        let hash = (self.lba.0 ^ u64::from(self.volume.0).rotate_right(24))
            .wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((u128::from(hash) * end as u128) >> 64) as usize
    }
}

/// Consecutive blocks of one volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub volume: VolumeId,
    pub start: Lba,
    pub end: Lba,
}

impl Extent {
    pub fn of(key: Key) -> Self {
        Self { volume: key.volume, start: key.lba, end: key.lba + 1 }
    }

    pub fn first(self) -> Key {
        Key { volume: self.volume, lba: self.start }
    }

    pub fn blocks(self) -> u64 {
        self.end.0 - self.start.0
    }

    pub fn contains(self, key: Key) -> bool {
        key.volume == self.volume && (self.start..self.end).contains(&key.lba)
    }
}

/// Where a block's data lies, and the checksum it must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot {
    pub place: Place,
    pub checksum: Checksum,
}

impl Slot {
    /// In a clone, a block that was discarded: it hides its base's.
    pub const ZEROS: Self = Self::marker(1);
    /// As an older version, a block that had not been written: its base's shows through.
    pub const ABSENT: Self = Self::marker(2);
    /// A block whose data went with a part of the log. Its reads fail.
    pub const LOST: Self = Self::marker(3);
    pub const MARKERS: [Self; 3] = [Self::ZEROS, Self::ABSENT, Self::LOST];
    /// Markers take no place, but this many can take a block of the journal.
    pub const MARKERS_PER_BLOCK: u64 = 24;

    const fn marker(number: u64) -> Self {
        Self { place: Place((1 << 40) - number), checksum: Checksum(0) }
    }

    /// Its place, unless it is a marker.
    #[inline]
    pub fn data(self) -> Option<Place> {
        Some(self.place).filter(|&place| place < Self::LOST.place)
    }
}

/// One version of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Held {
    pub key: Key,
    /// The commit that replaced it, or `Version::NEWEST`.
    pub until: Version,
    pub slot: Slot,
}
