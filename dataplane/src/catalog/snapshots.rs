//! Snapshots, clones and rollback.
//!
//! All three are a volume with a *base*. A snapshot is one that is never written. A rollback puts a
//! clone in a volume's place. A volume that is gone, and is still a base, is *retired*.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    Base, Catalog, CatalogError, Effect, Moment, Origin, SnapshotName, Volume, VolumeName,
};
use crate::numbers::{BLOCK_BYTES, Extent, Lba, NamespaceId, VolumeId};
use crate::versions::Point;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Retired {
    pub id: VolumeId,
    pub base: Option<Base>,
}

impl Catalog {
    /// The most snapshots in a store.
    pub const SNAPSHOTS_MAX: usize = 8192;

    /// Every snapshot, oldest first.
    pub fn snapshots(&self) -> &[Volume] {
        &self.snapshots
    }

    pub(crate) fn snapshot_named(&self, name: &SnapshotName) -> Result<&Volume, CatalogError> {
        self.snapshot_position(name).map(|at| &self.snapshots[at])
    }

    fn snapshot_position(&self, wanted: &SnapshotName) -> Result<usize, CatalogError> {
        let is_of = |origin: &Origin| origin.name == wanted.volume;
        let is_wanted =
            |it: &Volume| it.name == wanted.name && it.origin.as_ref().is_some_and(is_of);
        self.snapshots
            .iter()
            .position(is_wanted)
            .ok_or_else(|| CatalogError::NoSnapshot(wanted.clone()))
    }

    pub(super) fn origins(&mut self, volume: &VolumeName) -> impl Iterator<Item = &mut Origin> {
        self.snapshots.iter_mut().flat_map(|it| &mut it.origin).filter(move |it| it.name == *volume)
    }

    /// Every volume, snapshot and retired volume: its identity, its base, and whether it is in use.
    pub(super) fn family(&self) -> impl Iterator<Item = (VolumeId, Option<Base>, bool)> {
        let active = self
            .volumes
            .iter()
            .chain(&self.snapshots)
            .chain(&self.shelf)
            .map(|it| (it.id, it.base, true));
        active.chain(self.retired.iter().map(|it| (it.id, it.base, false)))
    }

    pub(super) fn has_children(&self, id: VolumeId) -> bool {
        self.family().any(|(_, base, _)| base.is_some_and(|base| base.volume == id))
    }

    /// The volume, its base, and so on.
    pub(crate) fn ancestry(&self, id: VolumeId) -> Vec<VolumeId> {
        let base = |&id: &VolumeId| {
            Some(self.family().find(|it| it.0 == id)?.1?.volume).filter(|&it| it < id)
        };
        std::iter::successors(Some(id), base).collect()
    }

    /// Where the index may have blocks of a volume up to; `None` if nowhere.
    pub(crate) fn end_of(&self, id: VolumeId) -> Option<Lba> {
        let is_kept = id == VolumeId::CATALOG || self.retired.iter().any(|it| it.id == id);
        self.volume(id)
            .map(|it| Lba(it.writable_size() / BLOCK_BYTES))
            .or(is_kept.then_some(Lba::END))
    }

    /// Takes a volume or snapshot that has been removed, and forgets what nothing rests on.
    pub(super) fn retire(&mut self, volume: &Volume) -> Effect {
        self.retired.push(Retired { id: volume.id, base: volume.base });
        let mut effect = Effect { unpinned: self.ancestry(volume.id), ..Effect::default() };
        for &id in &effect.unpinned {
            if let Some(at) = self.retired.iter().position(|it| it.id == id)
                && !self.has_children(id)
            {
                self.retired.remove(at);
                effect.cut_off.push(Extent { volume: id, start: Lba(0), end: Lba::END });
            }
        }
        effect
    }

    pub(super) fn snapshot(
        &mut self,
        name: SnapshotName,
        uuid: Uuid,
        time: u64,
        now: Moment<'_>,
    ) -> Result<(), CatalogError> {
        if self.snapshot_position(&name).is_ok() {
            return Err(CatalogError::SnapshotExists(name));
        }
        if self.snapshots.len() >= Self::SNAPSHOTS_MAX {
            return Err(CatalogError::TooMany(Self::SNAPSHOTS_MAX, "snapshots"));
        }
        let (id, of) = (self.next_id()?, self.named(&name.volume)?);
        let start = match &of.replica {
            Some(replica) if replica.snapshot.is_none() => {
                return Err(CatalogError::Unfilled(name.volume));
            }
            Some(replica) => replica.point,
            None => Point(now.version, (now.latest_of)(of.id).1),
        };
        self.snapshots.push(Volume {
            start,
            origin: Some(Origin { id: of.id, name: name.volume, time }),
            base: Some(Base { volume: of.id, version: start.0, end: of.end() }),
            ..Volume::new(id, name.name, uuid, of.size, of.block_size)
        });
        Ok(())
    }

    pub(super) fn export(&mut self, name: &SnapshotName, export: bool) -> Result<(), CatalogError> {
        let at = self.snapshot_position(name)?;
        match (self.snapshots[at].nsid, export) {
            (NamespaceId(0), true) => self.snapshots[at].nsid = self.next_nsid()?,
            (_, true) => {}
            (_, false) => self.snapshots[at].nsid = NamespaceId(0),
        }
        Ok(())
    }

    pub(super) fn delete_snapshot(&mut self, name: &SnapshotName) -> Result<Effect, CatalogError> {
        let snapshot = self.snapshots.remove(self.snapshot_position(name)?);
        Ok(self.retire(&snapshot))
    }

    pub(super) fn clone_snapshot(
        &mut self,
        from: &SnapshotName,
        name: VolumeName,
        uuid: Uuid,
    ) -> Result<(), CatalogError> {
        let Volume { size, block_size, base, .. } = self.snapshots[self.snapshot_position(from)?];
        let (name, nsid) = (self.unused(name)?, self.next_nsid()?);
        let volume = Volume::new(self.next_id()?, name, uuid, size, block_size);
        self.volumes.push(Volume { nsid, base, ..volume });
        Ok(())
    }

    pub(super) fn roll_back(
        &mut self,
        to: &SnapshotName,
        now: Moment<'_>,
    ) -> Result<Effect, CatalogError> {
        let Volume { size, base, .. } = self.snapshots[self.snapshot_position(to)?];
        let at = self.changeable(&to.volume)?;
        self.replace_volume(at, size, base, (now.latest_of)(self.volumes[at].id).then(now.version))
    }

    /// Puts a clone in a volume's place, at the end of the list.
    pub(super) fn replace_volume(
        &mut self,
        at: usize,
        size: u64,
        base: Option<Base>,
        start: Point,
    ) -> Result<Effect, CatalogError> {
        let (old, id) = (self.volumes.remove(at), self.next_id()?);
        self.volumes.push(Volume {
            id,
            size,
            base,
            start,
            used_blocks: Default::default(),
            sequencer: Default::default(),
            ..old.clone()
        });
        self.origins(&old.name).for_each(|origin| origin.id = id);
        for granted in self.granted() {
            if let Ok(at) = granted.binary_search(&old.id) {
                granted.remove(at);
                granted.push(id);
            }
        }
        Ok(self.retire(&old))
    }
}
