//! Snapshots, clones and rollback.
//!
//! All three are a volume with a *base*. A snapshot is one that is never written. A rollback puts a
//! clone in a volume's place. A volume that is gone, and is still a base, is *retired*.

use std::ops::RangeInclusive;

use uuid::Uuid;

use super::family::Retired;
use super::{
    Base, Catalog, CatalogError, Effect, Moment, Origin, SnapshotName, Volume, VolumeName,
};
use crate::error::IoError;
use crate::numbers::{BLOCK_BYTES, Extent, Key, Lba, NamespaceId, Version, VolumeId};
use crate::versions::Point;

/// A retired volume that can be folded into the only one that rests on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Succession {
    pub(crate) base: VolumeId,
    pub(crate) heir: VolumeId,
    /// The last commit that the heir has from the base.
    pub(crate) version: Version,
    /// Whether the heir may still grow.
    is_active: bool,
}

impl Catalog {
    /// The most snapshots in a store.
    pub const SNAPSHOTS_MAX: usize = 8192;

    /// Every snapshot, oldest first.
    pub fn snapshots(&self) -> impl DoubleEndedIterator<Item = &Volume> {
        self.volumes_and_snapshots().filter(|volume| volume.origin.is_some())
    }

    pub(crate) fn snapshot_named(&self, name: &SnapshotName) -> Result<&Volume, CatalogError> {
        let found = self.family.named(&name.volume, Some(&name.name));
        found.ok_or_else(|| CatalogError::NoSnapshot(name.clone()))
    }

    /// For a volume that has a new name or identity.
    pub(super) fn pass_snapshots(&mut self, from: &VolumeName, to: &Volume) {
        for mut snapshot in self.family.snapshots_of(from).cloned().collect::<Vec<_>>() {
            snapshot.origin =
                snapshot.origin.map(|it| Origin { id: to.id, name: to.name.clone(), ..it });
            self.family.put(snapshot);
        }
    }

    /// The volume, its base, and so on.
    pub fn ancestry(&self, id: VolumeId) -> Vec<VolumeId> {
        std::iter::successors(Some(id), |&id| Some(self.lineage().base(id)?.volume)).collect()
    }

    /// The versions that a volume may be the only one to see, in itself and in its ancestors.
    pub(super) fn seen_by(&self, id: VolumeId) -> Vec<(VolumeId, RangeInclusive<Version>)> {
        let lineage = self.lineage();
        let bases = self.ancestry(id).into_iter().filter_map(|id| lineage.base(id)).map(|base| {
            let last_block = Key { volume: base.volume, lba: Lba(base.end.0.saturating_sub(1)) };
            // It sees all that lasted beyond it. So does a volume its newest.
            let next_snapshot = lineage
                .children(last_block, base.version..Version::NEWEST)
                .find(|(_, key)| self.volume(key.volume).is_some_and(|it| it.origin.is_some()));
            let last = match next_snapshot {
                Some((next, _)) => next.version,
                None if lineage.is_active(base.volume) => Version::STORED_END,
                None => Version::NEWEST,
            };
            (base.volume, base.version + 1..=last)
        });
        let all = [(id, Version(0)..=Version::NEWEST)].into_iter().chain(bases);
        all.filter(|(_, replaced)| !replaced.is_empty()).collect()
    }

    /// Where the index may have blocks of a volume up to; `None` if nowhere.
    pub(crate) fn end_of(&self, id: VolumeId) -> Option<Lba> {
        let kept = || (id == VolumeId::CATALOG || self.lineage().has(id)).then_some(Lba::END);
        self.volume(id).map(|it| Lba(it.writable_size() / BLOCK_BYTES)).or_else(kept)
    }

    /// A snapshot is no heir: its clones rest on its base, so it must have no blocks of its own.
    pub(crate) fn succession(&self, base: VolumeId) -> Option<Succession> {
        let lineage = self.lineage();
        let (Base { version, .. }, heir) = lineage.only_child(base)?;
        let is_possible = !lineage.is_active(base)
            && lineage.base(base).is_some()
            && self.volume(heir).is_none_or(Volume::is_ordinary);
        is_possible.then_some(Succession {
            base,
            heir,
            version,
            is_active: lineage.is_active(heir),
        })
    }

    pub(crate) fn successions(&self) -> impl Iterator<Item = Succession> {
        self.lineage().retired_from(VolumeId(0)).filter_map(|id| self.succession(id))
    }

    /// Takes out a base whose heir has been given all that it saw there.
    pub(super) fn fold(
        &mut self,
        succession @ Succession { base, heir, .. }: Succession,
    ) -> Result<Effect, CatalogError> {
        if self.succession(base) != Some(succession) {
            return Err(IoError::NoVolume.into());
        }
        let [below, own] = [base, heir].map(|id| self.lineage().base(id).expect("each has one"));
        let below = Some(Base { end: below.end.min(own.end), ..below });
        match self.volume(heir).cloned() {
            Some(volume) => _ = self.family.put(Volume { base: below, ..volume }),
            None => self.family.put_retired(Retired { id: heir, base: below }),
        }
        self.family.remove(base);
        let cut_off = vec![Extent { volume: base, start: Lba(0), end: Lba::END }];
        Ok(Effect { cut_off, unpinned: vec![(base, Version(0)..=Version::NEWEST)], shrinks: false })
    }

    /// A snapshot that shows just what `volume` has from its base.
    pub(crate) fn snapshot_under(&self, volume: &Volume) -> Option<&Volume> {
        let base = volume.base?;
        let siblings = self
            .lineage()
            .children(Key { volume: base.volume, lba: Lba(0) }, base.version..base.version + 1);
        siblings
            .filter_map(|(_, key)| self.volume(key.volume))
            .find(|it| it.origin.is_some() && it.base == volume.base)
    }

    /// Takes a volume or snapshot out of use, and forgets what nothing rests on.
    pub(super) fn retire(&mut self, id: VolumeId) -> Effect {
        self.family.put_retired(Retired { id, base: self.lineage().base(id) });
        let mut effect = Effect { unpinned: self.seen_by(id), ..Effect::default() };
        for id in self.ancestry(id) {
            if !self.lineage().is_active(id) && !self.lineage().has_children(id) {
                self.family.remove(id);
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
        if self.snapshot_named(&name).is_ok() {
            return Err(CatalogError::SnapshotExists(name));
        }
        if self.family.snapshot_count() >= Self::SNAPSHOTS_MAX {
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
        let snapshot = Volume {
            start,
            origin: Some(Origin { id: of.id, name: name.volume, time }),
            base: Some(Base { volume: of.id, version: start.0, end: of.end() }),
            ..Volume::new(id, name.name, uuid, of.size, of.block_size)
        };
        self.family.put(snapshot);
        Ok(())
    }

    pub(super) fn export(&mut self, name: &SnapshotName, export: bool) -> Result<(), CatalogError> {
        let snapshot = self.snapshot_named(name)?.clone();
        let nsid = match (snapshot.nsid, export) {
            (NamespaceId(0), true) => self.next_nsid()?,
            (nsid, true) => nsid,
            (_, false) => NamespaceId(0),
        };
        self.family.put(Volume { nsid, ..snapshot });
        Ok(())
    }

    pub(super) fn delete_snapshot(&mut self, name: &SnapshotName) -> Result<Effect, CatalogError> {
        Ok(self.retire(self.snapshot_named(name)?.id))
    }

    pub(super) fn clone_snapshot(
        &mut self,
        from: &SnapshotName,
        name: VolumeName,
        uuid: Uuid,
    ) -> Result<(), CatalogError> {
        let Volume { size, block_size, base, .. } = *self.snapshot_named(from)?;
        let (name, nsid) = (self.unused(name)?, self.next_nsid()?);
        let volume = Volume::new(self.next_id()?, name, uuid, size, block_size);
        self.family.put(Volume { nsid, base, ..volume });
        Ok(())
    }

    pub(super) fn roll_back(
        &mut self,
        to: &SnapshotName,
        now: Moment<'_>,
    ) -> Result<Effect, CatalogError> {
        let Volume { size, base, .. } = *self.snapshot_named(to)?;
        let old = self.changeable(&to.volume)?.clone();
        let start = (now.latest_of)(old.id).then(now.version);
        self.replace_volume(old, size, base, start)
    }

    /// Puts a clone in a volume's place.
    pub(super) fn replace_volume(
        &mut self,
        old: Volume,
        size: u64,
        base: Option<Base>,
        start: Point,
    ) -> Result<Effect, CatalogError> {
        let (id, retired) = (self.next_id()?, Retired { id: old.id, base: old.base });
        let (used_blocks, markers, inherited, sequencer) = Default::default();
        let new =
            Volume { id, size, base, start, used_blocks, markers, inherited, sequencer, ..old };
        self.pass_snapshots(&new.name, &new);
        self.pass_grants(retired.id, Some(id));
        // It gives up its name first, and is forgotten only if the clone does not rest on it.
        self.family.put_retired(retired);
        self.family.put(new);
        Ok(self.retire(retired.id))
    }
}
