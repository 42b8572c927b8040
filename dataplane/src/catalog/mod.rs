//! The volumes, their snapshots and the hosts that may reach them.

mod amendment;
mod family;
mod hosts;
mod lineage;
mod names;
mod programs;
mod replica;
mod reservations;
mod salvaged;
mod section;
mod snapshots;
mod volume;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

pub(crate) use amendment::Amendment;
use family::Family;
pub use hosts::{Access, Allowance, Caller, Grant, Host, HostsEdition};
pub(crate) use lineage::{Base, Lineage};
pub use names::{Nqn, SnapshotName, VolumeName};
pub use programs::{Module, Program, ProgramChange, ProgramName, Promotion, Revision, Workspace};
pub use replica::{Replica, Round, Step};
pub use reservations::{
    Registrant, ReservationKey, ReservationKind, ReservationNotice, Reservations, Reserve,
};
pub(crate) use salvaged::Reach;
use section::Section;
use siphasher::sip128::SipHasher24;
pub use snapshots::Succession;
use uuid::Uuid;
pub(crate) use volume::Inherited;
pub use volume::{BlockSize, Origin, Retention, Share, Tuning, Volume};

use crate::error::IoError;
use crate::numbers::{BLOCK_BYTES, Extent, Lba, NamespaceId, Version, VolumeId};
use crate::versions::Point;

/// Why the catalog was not changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum CatalogError {
    #[error("volume {0} already exists; choose another name")]
    Exists(VolumeName),
    #[error("there is no volume {0}; see `skink volume list`")]
    NoVolume(VolumeName),
    #[error("host {0} is not on the list, nor connected; see `skink host list`")]
    NoHost(Nqn),
    #[error("a controller secret needs a secret for the host too, and must differ from that")]
    ControllerSecret,
    #[error("the store has its limit of {0} {1}; remove one first")]
    TooMany(usize, &'static str),
    #[error(
        "the list of volumes, snapshots and hosts is as long as a store of this size allows; remove some"
    )]
    TooLarge,
    #[error("a volume's size must be between 1 byte and 4 PiB")]
    BadSize,
    #[error("shrinking volume {0} erases the data past its new end; give --force to do so")]
    WouldShrink(VolumeName),
    #[error("snapshot {0} already exists; choose another name")]
    SnapshotExists(SnapshotName),
    #[error("there is no snapshot {0}; see `skink snapshot list`")]
    NoSnapshot(SnapshotName),
    #[error(
        "a deleted volume {0} still has snapshots; choose another name, or clone what you need and delete them"
    )]
    Orphans(VolumeName),
    #[error("volume {0} has snapshots or clones, so it cannot shrink; delete those first")]
    Pinned(VolumeName),
    #[error(
        "volume {0} keeps older versions, so it cannot shrink; set --keep-versions 0 --keep-age 0 first"
    )]
    Retaining(VolumeName),
    #[error(
        "volume {0} is a replica, and follows its source; run `skink volume promote {0}` to change it"
    )]
    Replica(VolumeName),
    #[error("volume {0} is not a replica; see `skink status`")]
    NotReplica(VolumeName),
    #[error("replica {0} has not been filled yet; let `skink replicate` finish")]
    Unfilled(VolumeName),
    #[error("there is no program {0}; see `skink program list`")]
    NoProgram(ProgramName),
    #[error("workspace {1} uses program {0}; promote or delete that first")]
    ProgramInUse(ProgramName, VolumeName),
    #[error(
        "{0} is the current version; choose another with `skink program use`, or unload the whole program"
    )]
    ProgramCurrent(ProgramName),
    #[error("there is no workspace {0}; see `skink workspace list`")]
    NoWorkspace(VolumeName),
    #[error(
        "volume {1} has changed since workspace {0} was made; give --program-only to keep the volume's data, or --force to lose those changes"
    )]
    Overtaken(VolumeName, VolumeName),
    #[error(
        "the volume of workspace {0} has been deleted; give --program-only, or use the workspace as a volume"
    )]
    Outlived(VolumeName),
    #[error(
        "the store could not be opened again after this change, so it was not made; report this"
    )]
    Unsound,
    #[error(transparent)]
    Store(#[from] crate::IoError),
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
    /// Removes a volume, and frees what its snapshots and clones do not need.
    Delete { name: VolumeName },
    /// Takes snapshots, all at one instant. `time` is in seconds since 1970.
    Snapshot { snapshots: Vec<(SnapshotName, Uuid)>, time: u64, export: bool },
    /// Gives a snapshot a read-only namespace, or takes it away.
    Export { snapshot: SnapshotName, export: bool },
    /// Removes a snapshot, and frees what nothing else needs.
    DeleteSnapshot { snapshot: SnapshotName },
    /// Makes a volume that starts with a snapshot's contents.
    Clone { snapshot: SnapshotName, name: VolumeName, uuid: Uuid },
    /// Gives a volume the size and contents of one of its snapshots. All its snapshots stay.
    Rollback { snapshot: SnapshotName },
    /// Takes a step with a replica.
    Steer(Step),
    /// Makes a replica an ordinary volume, with the version that it shows.
    Promote { name: VolumeName },
    /// Puts a host on the list. Replaces its earlier grant.
    Allow { host: Nqn, allowance: Allowance },
    /// Takes a host off the list, and keeps it out.
    Deny { host: Nqn },
    /// Does what a host asks of a volume's reservations.
    Reserve { volume: VolumeId, caller: Arc<Caller>, action: Reserve },
    /// Removes a volume's reservation and its registrants.
    Unreserve { name: VolumeName },
    /// Changes the programs or the workspaces.
    Programs(ProgramChange),
    /// Gives every volume and snapshot another UUID, for a store that is a copy of another.
    NewIdentities { seed: Uuid },
    /// The log's own: takes out a retired volume that is no longer needed.
    Fold(Succession),
}

/// When a change is made.
#[derive(Clone, Copy)]
pub(crate) struct Moment<'a> {
    /// The latest commit. A change that makes a version of a volume gets a number of its own.
    pub version: Version,
    /// Milliseconds since 1970.
    pub time: u64,
    /// Each volume's latest version.
    pub latest_of: &'a dyn Fn(VolumeId) -> Point,
}

/// What a change leaves for the shards to do.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Effect {
    /// Blocks that nothing can reach any more.
    pub cut_off: Vec<Extent>,
    /// Versions that perhaps nothing can see any more: their volume, and the commits that replaced them.
    pub unpinned: Vec<(VolumeId, RangeInclusive<Version>)>,
    /// Whether open transactions could see the blocks go.
    pub shrinks: bool,
}

/// The volumes, and the hosts that may reach them.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    family: Family,
    hosts_edition: HostsEdition,
    programs: Section<BTreeMap<VolumeName, Program>>,
    hosts: Section<BTreeMap<Nqn, Host>>,
    /// Oldest first.
    denied: Section<Vec<Nqn>>,
    last_id: VolumeId,
    last_nsid: NamespaceId,
}

impl Catalog {
    /// The most volumes and exported snapshots in a store.
    pub const VOLUMES_MAX: usize = 4096;
    /// NVMe keeps the next for all namespaces at once.
    pub(crate) const NSID_MAX: NamespaceId = NamespaceId(0xffff_fffe);

    /// Every volume, oldest first.
    pub fn volumes(&self) -> impl DoubleEndedIterator<Item = &Volume> {
        self.volumes_and_snapshots().filter(|volume| volume.is_ordinary())
    }

    /// Oldest first.
    pub(crate) fn volumes_and_snapshots(&self) -> impl DoubleEndedIterator<Item = &Volume> {
        self.family.active().map(|volume| &**volume).filter(|volume| !volume.is_shelf)
    }

    /// The volume or snapshot with this identity.
    #[inline]
    pub fn volume(&self, id: VolumeId) -> Option<&Volume> {
        Some(self.family.get(id)?)
    }

    /// The volumes and snapshots that have namespaces, in the order of those.
    pub fn exported(&self) -> impl Iterator<Item = &Volume> {
        self.family.namespaces().values().map(|volume| &**volume)
    }

    /// The volume or snapshot that this namespace exports.
    #[inline]
    pub fn namespace(&self, nsid: NamespaceId) -> Option<&Volume> {
        Some(self.family.namespaces().get(&nsid)?)
    }

    /// The volume with this name.
    pub fn named(&self, name: &VolumeName) -> Result<&Volume, CatalogError> {
        self.family.named(name, None).ok_or_else(|| CatalogError::NoVolume(name.clone()))
    }

    pub(crate) fn lineage(&self) -> &Lineage {
        self.family.lineage()
    }

    fn changeable(&self, name: &VolumeName) -> Result<&Volume, CatalogError> {
        let volume = self.named(name)?;
        volume.replica.as_ref().map_or(Ok(volume), |_| Err(CatalogError::Replica(name.clone())))
    }

    fn unused(&self, name: VolumeName) -> Result<VolumeName, CatalogError> {
        match () {
            () if self.named(&name).is_ok() => Err(CatalogError::Exists(name)),
            () if self.family.snapshots_of(&name).next().is_some() => {
                Err(CatalogError::Orphans(name))
            }
            () => Ok(name),
        }
    }

    /// The volume that holds all of `extent`.
    #[inline]
    pub(crate) fn check(&self, extent: Extent) -> Result<&Volume, IoError> {
        let volume = self.volume(extent.volume).ok_or(IoError::NoVolume)?;
        if extent.end <= volume.end() { Ok(volume) } else { Err(IoError::OutOfRange) }
    }

    /// The volume that a commit may write `extent` of. `round` is 0, or that of a replica's sender.
    #[inline]
    pub(crate) fn check_write(&self, extent: Extent, round: u32) -> Result<&Volume, IoError> {
        let volume = self.volume(extent.volume).ok_or(IoError::NoVolume)?;
        let its_round = || volume.replica.as_ref()?.round.map(|round| round.id);
        match round {
            0 if volume.is_read_only() => Err(IoError::WriteProtected),
            1.. if its_round() != Some(round) => Err(IoError::Diverged),
            _ if extent.end.0 > volume.writable_size() / BLOCK_BYTES => Err(IoError::OutOfRange),
            _ => Ok(volume),
        }
    }

    fn next_id(&mut self) -> Result<VolumeId, CatalogError> {
        let next = self.last_id.0.checked_add(1).filter(|&next| next != VolumeId::PLACES.0);
        self.last_id =
            VolumeId(next.ok_or(CatalogError::TooMany(u32::MAX as usize, "identities"))?);
        Ok(self.last_id)
    }

    /// None is given out twice, so that a host that missed a deletion cannot write to another volume.
    fn next_nsid(&mut self) -> Result<NamespaceId, CatalogError> {
        if self.family.namespaces().len() >= Self::VOLUMES_MAX {
            return Err(CatalogError::TooMany(Self::VOLUMES_MAX, "volumes and exported snapshots"));
        }
        let highest = self.family.namespaces().get_max().map_or(0, |(nsid, _)| nsid.0);
        // Format 1 went round after these, and so may have used them all.
        let round = Self::VOLUMES_MAX as u32;
        let used = if highest > self.last_nsid.0 || self.last_id.0 >= round {
            highest.max(round)
        } else {
            0
        };
        let last =
            Some(self.last_nsid.max(NamespaceId(used))).filter(|&last| last < Self::NSID_MAX);
        self.last_nsid = last
            .ok_or(CatalogError::TooMany(Self::NSID_MAX.0 as usize, "namespace identifiers"))?
            + 1;
        Ok(self.last_nsid)
    }

    /// No namespace has a higher identifier. It grows in steps, well ahead of them, and only as far as
    /// it must, since some hosts keep a table of that size.
    pub fn nsid_limit(&self) -> NamespaceId {
        let highest = self
            .family
            .namespaces()
            .get_max()
            .map_or(self.last_nsid, |it| it.0.max(self.last_nsid));
        let step = Self::VOLUMES_MAX as u32;
        NamespaceId((highest.0.saturating_add(step / 2) / step + 1).saturating_mul(step))
            .min(Self::NSID_MAX)
    }

    pub(crate) fn last_id(&self) -> VolumeId {
        self.last_id
    }

    /// Makes the change. After an error the catalog is of no use.
    fn apply(&mut self, change: Change, now: Moment<'_>) -> Result<Effect, CatalogError> {
        match change {
            Change::Create { name, uuid, size, block_size, sync } => {
                let (name, size, nsid) =
                    (self.unused(name)?, whole_blocks(size)?, self.next_nsid()?);
                let volume = Volume::new(self.next_id()?, name, uuid, size, block_size);
                self.family.put(Volume { nsid, sync, ..volume });
            }
            Change::Resize { name, size, shrink } => {
                return self.resize(name, whole_blocks(size)?, shrink, now);
            }
            Change::Snapshot { snapshots, time, export } => {
                for (name, uuid) in snapshots {
                    self.snapshot(name.clone(), uuid, time, now)?;
                    self.export(&name, export)?;
                }
            }
            Change::Export { snapshot, export } => self.export(&snapshot, export)?,
            Change::DeleteSnapshot { snapshot } => return self.delete_snapshot(&snapshot),
            Change::Clone { snapshot, name, uuid } => self.clone_snapshot(&snapshot, name, uuid)?,
            Change::Rollback { snapshot } => return self.roll_back(&snapshot, now),
            Change::Steer(step) => return self.steer(step, now.version, now.time),
            Change::Promote { name } => return self.promote(name),
            Change::Set { name, tuning } => {
                let mut volume = self.named(&name)?.clone();
                if let Some(rename) = tuning.name.filter(|rename| *rename != name) {
                    volume.name = self.unused(rename)?;
                    self.pass_snapshots(&name, &volume);
                }
                volume.sync = tuning.sync.unwrap_or(volume.sync);
                volume.share = tuning.share.unwrap_or(volume.share);
                volume.max_iops = tuning.max_iops.unwrap_or(volume.max_iops);
                volume.max_bandwidth = tuning.max_bandwidth.unwrap_or(volume.max_bandwidth);
                volume.retention.versions =
                    tuning.keep_versions.unwrap_or(volume.retention.versions);
                volume.retention.seconds = tuning.keep_seconds.unwrap_or(volume.retention.seconds);
                // What was overdrawn under an old limit is not owed under a new one.
                volume.meter = Arc::default();
                self.family.put(volume);
            }
            Change::Delete { name } => return Ok(self.delete(self.named(&name)?.id)),
            Change::Programs(change) => return self.change_programs(change, now),
            Change::Fold(succession) => return self.fold(succession),
            Change::NewIdentities { seed } => self.renew_identities(seed),
            Change::Allow { host, allowance } => self.allow(host, allowance)?,
            Change::Deny { host } => self.deny(host),
            Change::Reserve { volume, caller, action } => self.reserve(volume, &caller, action)?,
            Change::Unreserve { name } => {
                let mut volume = self.named(&name)?.clone();
                volume.reservations.clear();
                self.family.put(volume);
            }
        }
        Ok(Effect::default())
    }

    fn renew_identities(&mut self, seed: Uuid) {
        let renewed = |old: Uuid| {
            let bytes = SipHasher24::new_with_key(seed.as_bytes()).hash(old.as_bytes()).as_bytes();
            uuid::Builder::from_random_bytes(bytes).into_uuid()
        };
        for mut volume in self.volumes_and_snapshots().cloned().collect::<Vec<_>>() {
            volume.uuid = renewed(volume.uuid);
            volume.workspace.iter_mut().for_each(|workspace| workspace.of = renewed(workspace.of));
            self.family.put(volume);
        }
    }

    fn delete(&mut self, id: VolumeId) -> Effect {
        self.pass_grants(id, None);
        self.retire(id)
    }

    fn resize(
        &mut self,
        name: VolumeName,
        size: u64,
        shrink: bool,
        now: Moment<'_>,
    ) -> Result<Effect, CatalogError> {
        let mut volume = self.changeable(&name)?.clone();
        let (id, shrinks) = (volume.id, size < volume.size);
        if shrinks && self.lineage().has_children(id) {
            return Err(CatalogError::Pinned(name));
        }
        if shrinks && volume.keeps_versions() {
            return Err(CatalogError::Retaining(name));
        }
        if shrinks && !shrink {
            return Err(CatalogError::WouldShrink(name));
        }
        if shrinks {
            volume.start = (now.latest_of)(id).then(now.version);
        }
        volume.size = size;
        let end = volume.end();
        volume.base.iter_mut().for_each(|base| base.end = base.end.min(end));
        self.family.put(volume);
        let cut_off = vec![Extent { volume: id, start: end, end: Lba::END }];
        Ok(if shrinks {
            Effect { cut_off, unpinned: self.seen_by(id), shrinks }
        } else {
            Effect::default()
        })
    }
}

fn whole_blocks(size: u64) -> Result<u64, CatalogError> {
    let valid = (1..=Lba::END.0 * BLOCK_BYTES).contains(&size);
    valid.then(|| size.next_multiple_of(BLOCK_BYTES)).ok_or(CatalogError::BadSize)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numbers::Stamp;

    impl Moment<'static> {
        pub(super) const NONE: Self =
            Self { version: Version(0), time: 0, latest_of: &|_| Point(Version(0), Stamp(0)) };
    }

    impl Catalog {
        fn change(&mut self, change: Change) -> Result<Effect, CatalogError> {
            let effect;
            (*self, _, effect) = self.changed(change, Moment::NONE)?;
            Ok(effect)
        }
    }

    fn create(name: &str, size: u64) -> Change {
        let name = name.parse().unwrap();
        Change::Create { name, uuid: Uuid::nil(), size, block_size: BlockSize::Page, sync: false }
    }

    #[test]
    fn a_deleted_volume_passes_on_neither_its_namespace_nor_its_grants() {
        let mut catalog = Catalog::default();
        let (name, host): (VolumeName, Nqn) = ("a".parse().unwrap(), "nqn.x".parse().unwrap());
        catalog.change(create("a", 1)).unwrap();
        let allowance =
            Allowance { volumes: vec![(name.clone(), Access::Write)], ..Allowance::default() };
        catalog.change(Change::Allow { host: host.clone(), allowance }).unwrap();
        catalog.change(Change::Delete { name: name.clone() }).unwrap();
        catalog.change(create("a", 4097)).unwrap();
        let volume = catalog.named(&name).unwrap();
        assert_eq!((volume.nsid, volume.size), (NamespaceId(2), 8192));
        assert!(!catalog.hosts()[&host].grant.covers(volume));
    }

    #[test]
    fn bad_names_and_sizes_are_refused() {
        for name in ["", "-a", "..", "a@b", "a/b", "a b", "a\n", "\u{1b}[0m", &"x".repeat(65)] {
            assert!(name.parse::<VolumeName>().is_err(), "{name:?}");
        }
        for size in [0, (4 << 50) + 1, u64::MAX] {
            assert_eq!(Catalog::default().change(create("a", size)), Err(CatalogError::BadSize));
        }
    }
}
