//! The volumes and the hosts that may reach them. Every checkpoint stores it whole.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU64;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::counters::Counter;
use crate::numbers::{BLOCK_BYTES, Extent, Lba, NamespaceId, VolumeId};
use crate::throttle::Meter;

/// Why the catalog was not changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum CatalogError {
    #[error("volume {0} already exists; choose another name")]
    Exists(VolumeName),
    #[error("there is no volume {0}; see `skink volume list`")]
    NoVolume(VolumeName),
    #[error("host {0} is not on the list; see `skink host list`")]
    NoHost(Nqn),
    #[error("the store has its limit of {0} {1}; remove one first")]
    TooMany(usize, &'static str),
    #[error("the list of volumes and hosts is as long as a store of this size allows; remove some")]
    TooLarge,
    #[error("a volume's size must be between 1 byte and 4 PiB")]
    BadSize,
    #[error("shrinking volume {0} erases the data past its new end; give --force to do so")]
    WouldShrink(VolumeName),
    #[error(transparent)]
    Store(#[from] crate::IoError),
}

macro_rules! checked_text {
    ($(#[$doc:meta])* $name:ident, $rule:literal, $valid:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            /// The text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl TryFrom<String> for $name {
            type Error = &'static str;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                let valid: fn(&str) -> bool = $valid;
                if valid(&text) { Ok(Self(text)) } else { Err($rule) }
            }
        }

        impl FromStr for $name {
            type Err = &'static str;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.to_owned().try_into()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

checked_text! {
    /// The name of a volume.
    VolumeName,
    "a name has 1 to 64 bytes of letters, digits, '.', '_' and '-', and does not start with '-' or '.'",
    |text| {
        (1..=64).contains(&text.len())
            && !text.starts_with(['-', '.'])
            && text.chars().all(|c| c.is_alphanumeric() || "._-".contains(c))
    }
}

checked_text! {
    /// An NVMe Qualified Name, of a host or a subsystem.
    Nqn,
    "an NQN starts with \"nqn.\" and has at most 223 bytes, without spaces or control characters",
    |text| {
        (5..=223).contains(&text.len())
            && text.starts_with("nqn.")
            && !text.chars().any(|c| c.is_control() || c.is_whitespace())
    }
}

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

/// A thin volume.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Volume {
    /// Its identity within the store.
    pub id: VolumeId,
    /// Its name.
    pub name: VolumeName,
    /// The namespace that exports it.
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
    #[serde(skip)]
    pub(crate) meter: Arc<Meter>,
    /// Shared by every edition of the catalog, and kept by the log.
    #[serde(skip)]
    pub(crate) used_blocks: Arc<Counter>,
}

impl Volume {
    /// The bytes that it holds now.
    pub fn used(&self) -> u64 {
        self.used_blocks.get() * BLOCK_BYTES
    }

    pub(crate) fn end(&self) -> Lba {
        Lba(self.size / BLOCK_BYTES)
    }
}

/// What one host may reach.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// In rising order; `None` means every volume, present and future.
    pub volumes: Option<Vec<VolumeId>>,
}

impl Grant {
    /// Whether the grant includes `volume`.
    pub fn covers(&self, volume: VolumeId) -> bool {
        self.volumes.as_ref().is_none_or(|volumes| volumes.binary_search(&volume).is_ok())
    }
}

/// One change to the catalog.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "the fields are those of `Volume` and `Grant`")]
pub enum Change {
    /// Makes an empty volume. Its size is rounded up to whole 4 KiB blocks.
    Create { name: VolumeName, uuid: Uuid, size: u64, block_size: BlockSize, sync: bool },
    /// Changes a volume's size. `shrink` allows a smaller one.
    Resize { name: VolumeName, size: u64, shrink: bool },
    /// Changes the settings that are given.
    Set { name: VolumeName, tuning: Tuning },
    /// Removes a volume and frees its space.
    Delete { name: VolumeName },
    /// Lets a host reach `volumes`, or all if there are none. Replaces its earlier grant.
    Allow { host: Nqn, volumes: Vec<VolumeName> },
    /// Takes a host off the list.
    Deny { host: Nqn },
}

/// The volumes, and the hosts that may reach them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Catalog {
    /// In order of identity.
    volumes: Vec<Volume>,
    hosts: BTreeMap<Nqn, Grant>,
    last_id: VolumeId,
    last_nsid: NamespaceId,
}

impl Catalog {
    /// The most volumes in a store, and the highest namespace ID.
    pub const VOLUMES_MAX: usize = 4096;
    /// The most hosts on the list.
    pub const HOSTS_MAX: usize = 1024;

    /// Every volume, oldest first.
    pub fn volumes(&self) -> &[Volume] {
        &self.volumes
    }

    /// The hosts that may connect.
    pub fn hosts(&self) -> &BTreeMap<Nqn, Grant> {
        &self.hosts
    }

    /// The volume with this identity.
    pub fn volume(&self, id: VolumeId) -> Option<&Volume> {
        let found = self.volumes.binary_search_by_key(&id, |volume| volume.id);
        found.ok().map(|at| &self.volumes[at])
    }

    /// The volume with this name.
    pub fn named(&self, name: &VolumeName) -> Result<&Volume, CatalogError> {
        self.position(name).map(|at| &self.volumes[at])
    }

    fn position(&self, name: &VolumeName) -> Result<usize, CatalogError> {
        let found = self.volumes.iter().position(|volume| volume.name == *name);
        found.ok_or_else(|| CatalogError::NoVolume(name.clone()))
    }

    fn unused(&self, name: VolumeName) -> Result<VolumeName, CatalogError> {
        if self.position(&name).is_ok() { Err(CatalogError::Exists(name)) } else { Ok(name) }
    }

    /// The volume that holds all of `extent`.
    pub(crate) fn check(&self, extent: Extent) -> Result<&Volume, crate::IoError> {
        let volume = self.volume(extent.volume).ok_or(crate::IoError::NoVolume)?;
        if extent.end <= volume.end() { Ok(volume) } else { Err(crate::IoError::OutOfRange) }
    }

    /// Goes round, so that a host that missed a deletion does not find another volume in its place.
    fn next_nsid(&mut self) -> NamespaceId {
        loop {
            self.last_nsid = NamespaceId(self.last_nsid.0 % Self::VOLUMES_MAX as u32 + 1);
            if self.volumes.iter().all(|volume| volume.nsid != self.last_nsid) {
                return self.last_nsid;
            }
        }
    }

    /// Whether it has, or once had, this volume.
    pub(crate) fn has_known(&self, id: VolumeId) -> bool {
        id <= self.last_id
    }

    /// Adds a volume of which only the blocks before `end` are known, if there is room.
    pub(crate) fn add_nameless(
        &mut self,
        store: Uuid,
        id: VolumeId,
        end: Lba,
    ) -> Option<VolumeName> {
        let name: VolumeName = format!("salvaged-{id}").parse().expect("well formed");
        let uuid = Uuid::from_u128(store.as_u128() ^ u128::from(id.0));
        let (size, block_size) = (end.0 * BLOCK_BYTES, BlockSize::default());
        self.last_id = VolumeId(id.0 - 1);
        self.apply(Change::Create { name: name.clone(), uuid, size, block_size, sync: false })
            .ok()?;
        Some(name)
    }

    /// Makes the change. Returns the blocks that it cuts off, which the index must then drop.
    pub(crate) fn apply(&mut self, change: Change) -> Result<Option<Extent>, CatalogError> {
        match change {
            Change::Create { name, uuid, size, block_size, sync } => {
                let (name, size) = (self.unused(name)?, whole_blocks(size)?);
                if self.volumes.len() >= Self::VOLUMES_MAX || self.last_id.0 == u32::MAX {
                    return Err(CatalogError::TooMany(Self::VOLUMES_MAX, "volumes"));
                }
                self.last_id = self.last_id + 1;
                let (id, nsid) = (self.last_id, self.next_nsid());
                let used_blocks = Arc::default();
                self.volumes.push(Volume {
                    id,
                    name,
                    nsid,
                    uuid,
                    size,
                    block_size,
                    sync,
                    max_iops: None,
                    max_bandwidth: None,
                    share: Share::default(),
                    meter: Arc::default(),
                    used_blocks,
                });
            }
            Change::Resize { name, size, shrink } => {
                let (at, size) = (self.position(&name)?, whole_blocks(size)?);
                let volume = &mut self.volumes[at];
                if size < volume.size && !shrink {
                    return Err(CatalogError::WouldShrink(name));
                }
                volume.size = size;
                return Ok(Some(Extent { volume: volume.id, start: volume.end(), end: Lba::END }));
            }
            Change::Set { name, tuning } => {
                let at = self.position(&name)?;
                if let Some(rename) = tuning.name.filter(|rename| *rename != name) {
                    self.volumes[at].name = self.unused(rename)?;
                }
                let volume = &mut self.volumes[at];
                volume.sync = tuning.sync.unwrap_or(volume.sync);
                volume.share = tuning.share.unwrap_or(volume.share);
                volume.max_iops = tuning.max_iops.unwrap_or(volume.max_iops);
                volume.max_bandwidth = tuning.max_bandwidth.unwrap_or(volume.max_bandwidth);
                // What was overdrawn under an old limit is not owed under a new one.
                volume.meter = Arc::default();
            }
            Change::Delete { name } => {
                let volume = self.volumes.remove(self.position(&name)?).id;
                for granted in self.hosts.values_mut().filter_map(|grant| grant.volumes.as_mut()) {
                    granted.retain(|&id| id != volume);
                }
                return Ok(Some(Extent { volume, start: Lba(0), end: Lba::END }));
            }
            Change::Allow { host, volumes } => {
                if self.hosts.len() >= Self::HOSTS_MAX && !self.hosts.contains_key(&host) {
                    return Err(CatalogError::TooMany(Self::HOSTS_MAX, "hosts"));
                }
                let ids = volumes.iter().map(|name| self.named(name).map(|volume| volume.id));
                let mut ids = ids.collect::<Result<Vec<_>, _>>()?;
                ids.sort_unstable();
                ids.dedup();
                self.hosts.insert(host, Grant { volumes: (!ids.is_empty()).then_some(ids) });
            }
            Change::Deny { host } => {
                self.hosts.remove(&host).ok_or(CatalogError::NoHost(host))?;
            }
        }
        Ok(None)
    }
}

fn whole_blocks(size: u64) -> Result<u64, CatalogError> {
    let valid = (1..=Lba::END.0 * BLOCK_BYTES).contains(&size);
    valid.then(|| size.next_multiple_of(BLOCK_BYTES)).ok_or(CatalogError::BadSize)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn create(name: &str, size: u64) -> Change {
        let name = name.parse().unwrap();
        Change::Create { name, uuid: Uuid::nil(), size, block_size: BlockSize::Page, sync: false }
    }

    #[test]
    fn a_deleted_volume_passes_on_neither_its_namespace_nor_its_grants() {
        let mut catalog = Catalog::default();
        let (name, host): (VolumeName, Nqn) = ("a".parse().unwrap(), "nqn.x".parse().unwrap());
        catalog.apply(create("a", 1)).unwrap();
        catalog.apply(Change::Allow { host: host.clone(), volumes: vec![name.clone()] }).unwrap();
        catalog.apply(Change::Delete { name: name.clone() }).unwrap();
        catalog.apply(create("a", 4097)).unwrap();
        let volume = catalog.named(&name).unwrap();
        assert_eq!((volume.nsid, volume.size), (NamespaceId(2), 8192));
        assert!(!catalog.hosts()[&host].covers(volume.id));
    }

    #[test]
    fn bad_names_and_sizes_are_refused() {
        for name in ["", "-a", "..", "a@b", "a/b", "a b", "a\n", "\u{1b}[0m", &"x".repeat(65)] {
            assert!(name.parse::<VolumeName>().is_err(), "{name:?}");
        }
        for size in [0, (4 << 50) + 1, u64::MAX] {
            assert_eq!(Catalog::default().apply(create("a", size)), Err(CatalogError::BadSize));
        }
    }
}
