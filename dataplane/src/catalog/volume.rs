//! A volume and its settings.

use std::num::{NonZeroU32, NonZeroU64};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Base, Replica, Reservations, VolumeName, Workspace};
use crate::counters::Counter;
use crate::numbers::{BLOCK_BYTES, Lba, NamespaceId, Slot, Stamp, Version, VolumeId};
use crate::sequencer::Sequencer;
use crate::throttle::Meter;
use crate::traffic::{Gauges, Traffic};
use crate::versions::Point;

/// The unit in which hosts address a volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub enum BlockSize {
    /// 512 bytes. A write of part of a 4 KiB block is merged onto the rest.
    Sector,
    /// 4096 bytes.
    #[default]
    Page,
}

impl BlockSize {
    /// The size's base-two logarithm.
    pub fn shift(self) -> u32 {
        u32::from(self).ilog2()
    }
}

impl From<BlockSize> for u32 {
    fn from(size: BlockSize) -> Self {
        match size {
            BlockSize::Sector => 512,
            BlockSize::Page => 4096,
        }
    }
}

impl TryFrom<u32> for BlockSize {
    type Error = &'static str;

    fn try_from(bytes: u32) -> Result<Self, Self::Error> {
        match bytes {
            512 => Ok(Self::Sector),
            4096 => Ok(Self::Page),
            _ => Err("the block size is 512 or 4096"),
        }
    }
}

/// A volume's weight when volumes compete for a device: 1 to 10,000, and 100 unless set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u16", into = "u16")]
pub struct Share(u16);

impl Default for Share {
    fn default() -> Self {
        Self(100)
    }
}

impl From<Share> for u16 {
    fn from(share: Share) -> Self {
        share.0
    }
}

impl TryFrom<u16> for Share {
    type Error = &'static str;

    fn try_from(weight: u16) -> Result<Self, Self::Error> {
        (1..=10_000).contains(&weight).then_some(Self(weight)).ok_or("a share is from 1 to 10000")
    }
}

/// Which older versions a volume keeps: those that either limit asks for, while the store has room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Retention {
    /// So many before the latest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub versions: Option<NonZeroU32>,
    /// Those that were the latest within so many seconds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seconds: Option<NonZeroU32>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// New values for some of a volume's settings; `None` leaves one as it is.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are those of `Volume`")]
pub struct Tuning {
    pub name: Option<VolumeName>,
    pub sync: Option<bool>,
    pub max_iops: Option<Option<NonZeroU64>>,
    pub max_bandwidth: Option<Option<NonZeroU64>>,
    pub share: Option<Share>,
    pub keep_versions: Option<Option<NonZeroU32>>,
    pub keep_seconds: Option<Option<NonZeroU32>>,
}

/// A thin volume, or a snapshot of one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Volume {
    /// Its identity within the store. A rollback gives it a new one.
    pub id: VolumeId,
    /// Its name.
    pub name: VolumeName,
    /// The namespace that exports it; 0 for a snapshot that is not exported.
    pub nsid: NamespaceId,
    /// Its identity among all volumes anywhere.
    pub uuid: Uuid,
    /// In bytes; a multiple of 4096.
    pub size: u64,
    /// The unit in which hosts address it.
    pub block_size: BlockSize,
    /// Whether every write is flushed before it is acknowledged.
    pub sync: bool,
    /// The most reads, writes and discards a second.
    #[serde(default)]
    pub max_iops: Option<NonZeroU64>,
    /// The most bytes read and written a second.
    #[serde(default)]
    pub max_bandwidth: Option<NonZeroU64>,
    /// Its weight against other volumes.
    #[serde(default)]
    pub share: Share,
    /// Which older versions it keeps.
    #[serde(default, skip_serializing_if = "is_default")]
    pub retention: Retention,
    /// If it follows a volume elsewhere.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replica: Option<Replica>,
    /// Which hosts it is kept for.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reservations: Reservations,
    /// If it is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workspace: Option<Workspace>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) is_shelf: bool,
    /// Its first version, which for a snapshot is the only one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) start: Point,
    /// For a snapshot, its volume.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) base: Option<Base>,
    #[serde(skip)]
    pub(crate) meter: Arc<Meter>,
    #[serde(skip)]
    pub(crate) sequencer: Arc<Sequencer>,
    #[serde(skip)]
    pub(crate) gauges: Arc<Gauges>,
    /// Shared by every edition of the catalog, and kept by the log.
    #[serde(skip)]
    pub(crate) used_blocks: Arc<Counter>,
    /// The same for the markers among its newest entries.
    #[serde(skip)]
    pub(crate) markers: Arc<Counter>,
    #[serde(skip)]
    pub(crate) inherited: Arc<Inherited>,
}

/// The blocks that show through from a volume's base, as the shards count them.
#[derive(Debug, Default)]
pub(crate) struct Inherited {
    pub blocks: AtomicI64,
    /// The shards that have yet to finish their counts.
    pub counting: AtomicUsize,
}

impl Volume {
    pub(super) fn new(
        id: VolumeId,
        name: VolumeName,
        uuid: Uuid,
        size: u64,
        block_size: BlockSize,
    ) -> Self {
        Self {
            id,
            name,
            nsid: NamespaceId(0),
            uuid,
            size,
            block_size,
            sync: false,
            max_iops: None,
            max_bandwidth: None,
            share: Share::default(),
            retention: Retention::default(),
            replica: None,
            reservations: Reservations::default(),
            gauges: Arc::default(),
            start: Point::default(),
            origin: None,
            base: None,
            meter: Arc::default(),
            workspace: None,
            is_shelf: false,
            sequencer: Arc::default(),
            used_blocks: Arc::default(),
            markers: Arc::default(),
            inherited: Arc::default(),
        }
    }

    /// Its name, which for a snapshot is `VOLUME@NAME`.
    pub fn full_name(&self) -> String {
        self.origin
            .as_ref()
            .map_or(self.name.to_string(), |origin| format!("{}@{}", origin.name, self.name))
    }

    /// For a snapshot or a clone, the last commit that it has from the volume that it was made of.
    pub fn base_version(&self) -> Option<Version> {
        self.base.map(|base| base.version)
    }

    /// The bytes that it holds now, less those that it has from a snapshot.
    pub fn used(&self) -> u64 {
        self.used_blocks.get() * BLOCK_BYTES
    }

    /// The same, with what its discards of those take in the index.
    pub fn held(&self) -> u64 {
        self.used() + self.markers.get() / Slot::MARKERS_PER_BLOCK * BLOCK_BYTES
    }

    /// The bytes that have data when it is read, wherever they lie. `None` while they are being
    /// counted, and for a snapshot that is not exported.
    pub fn referenced(&self) -> Option<u64> {
        let is_known = self.nsid.0 != 0 && self.inherited.counting.load(Ordering::Acquire) == 0;
        let inherited = self.inherited.blocks.load(Ordering::Relaxed).max(0) as u64;
        is_known.then(|| (self.used() + inherited * BLOCK_BYTES).min(self.size))
    }

    /// What has been asked of it and its snapshots since the store was opened.
    pub fn traffic(&self) -> Traffic {
        self.gauges.total()
    }

    /// Whether hosts cannot write it.
    pub fn is_read_only(&self) -> bool {
        self.origin.is_some() || self.replica.is_some()
    }

    /// For a snapshot, its volume's version when it was taken.
    pub fn snapshot_version(&self) -> Option<Stamp> {
        self.origin.as_ref().map(|_| self.start.1)
    }

    /// Whether it is neither a snapshot nor the shelf.
    pub(crate) fn is_ordinary(&self) -> bool {
        self.origin.is_none() && !self.is_shelf
    }

    pub(crate) fn keeps_versions(&self) -> bool {
        self.retention != Retention::default() || self.replica.is_some()
    }

    /// Its size, or that of the snapshot that it is being sent.
    pub fn writable_size(&self) -> u64 {
        self.replica
            .as_ref()
            .and_then(|replica| replica.round)
            .map_or(self.size, |round| round.size)
    }

    pub(crate) fn end(&self) -> Lba {
        Lba(self.size / BLOCK_BYTES)
    }
}

/// What a snapshot was taken of, and when.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Origin {
    /// The volume, which may since have been deleted.
    pub id: VolumeId,
    /// Its name.
    pub name: VolumeName,
    /// Seconds since 1970.
    pub time: u64,
}
