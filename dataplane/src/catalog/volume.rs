//! A volume and its settings.

use std::num::NonZeroU64;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Base, VolumeName};
use crate::counters::Counter;
use crate::numbers::{BLOCK_BYTES, Lba, NamespaceId, Version, VolumeId};
use crate::throttle::Meter;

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
    /// For a snapshot, its volume.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) base: Option<Base>,
    #[serde(skip)]
    pub(crate) meter: Arc<Meter>,
    /// Shared by every edition of the catalog, and kept by the log.
    #[serde(skip)]
    pub(crate) used_blocks: Arc<Counter>,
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
            origin: None,
            base: None,
            meter: Arc::default(),
            used_blocks: Arc::default(),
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
