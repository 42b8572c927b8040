//! The volumes and snapshots, by identity, name and namespace.
//!
//! A clone shares what it does not change, so a change costs about the same however many there are.

use std::collections::BTreeSet;
use std::sync::Arc;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use super::section::encoded_bytes;
use super::{Base, Lineage, Volume, VolumeName};
use crate::numbers::{NamespaceId, VolumeId};
use crate::versions::timelines::reserved_bytes;

/// A volume that is gone, and is still a base.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Retired {
    pub id: VolumeId,
    pub base: Option<Base>,
}

/// The most that one takes in a manifest.
const RETIRED_BYTES: u64 = 104;

/// A volume's name, and that of one of its snapshots.
type FullName = (VolumeName, Option<VolumeName>);

#[derive(Clone, Debug, Default)]
pub(super) struct Family {
    active: OrdMap<VolumeId, Arc<Volume>>,
    /// The shelf has no name here.
    names: OrdMap<FullName, VolumeId>,
    namespaces: OrdMap<NamespaceId, Arc<Volume>>,
    shelf: Option<VolumeId>,
    snapshots: usize,
    lineage: Lineage,
    bytes: u64,
    touched: BTreeSet<VolumeId>,
}

fn full_name(volume: &Volume) -> FullName {
    match &volume.origin {
        Some(origin) => (origin.name.clone(), Some(volume.name.clone())),
        None => (volume.name.clone(), None),
    }
}

fn weight(volume: &Volume) -> u64 {
    encoded_bytes(volume) + 1 + reserved_bytes(volume)
}

impl Family {
    #[inline]
    pub fn get(&self, id: VolumeId) -> Option<&Arc<Volume>> {
        self.active.get(&id)
    }

    /// Oldest first.
    pub fn active(&self) -> impl DoubleEndedIterator<Item = &Arc<Volume>> {
        self.active.values()
    }

    pub fn named(&self, volume: &VolumeName, snapshot: Option<&VolumeName>) -> Option<&Volume> {
        Some(self.get(*self.names.get(&(volume.clone(), snapshot.cloned()))?)?)
    }

    /// Those of the volume that has this name, or had it when it was deleted.
    pub fn snapshots_of(&self, volume: &VolumeName) -> impl Iterator<Item = &Volume> {
        let later = self.names.range((volume.clone(), None)..);
        let own = later.take_while(move |(name, _)| name.0 == *volume);
        own.filter(|(name, _)| name.1.is_some()).map(|(_, id)| &*self.active[id])
    }

    #[inline]
    pub fn namespaces(&self) -> &OrdMap<NamespaceId, Arc<Volume>> {
        &self.namespaces
    }

    pub fn shelf(&self) -> Option<VolumeId> {
        self.shelf
    }

    pub fn snapshot_count(&self) -> usize {
        self.snapshots
    }

    pub fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    /// The room that it takes in a manifest, with its volumes' timelines.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Those that have come, changed or gone since the last call.
    pub fn take_touched(&mut self) -> BTreeSet<VolumeId> {
        std::mem::take(&mut self.touched)
    }

    /// Whether one that it has already bears the volume's name or namespace.
    pub fn has_rival(&self, volume: &Volume) -> bool {
        let name_is_taken = match volume.is_shelf {
            true => self.shelf.is_some(),
            false => self.names.contains_key(&full_name(volume)),
        };
        name_is_taken || self.namespaces.contains_key(&volume.nsid)
    }

    /// Adds a volume, or replaces the one with its identity. Returns whether its name and its
    /// namespace were free; if not, the family is of no use.
    pub fn put(&mut self, volume: impl Into<Arc<Volume>>) -> bool {
        let volume = volume.into();
        self.remove(volume.id);
        let rival = match volume.is_shelf {
            true => self.shelf.replace(volume.id),
            false => self.names.insert(full_name(&volume), volume.id),
        };
        let is_alone =
            volume.nsid.0 == 0 || self.namespaces.insert(volume.nsid, volume.clone()).is_none();
        self.snapshots += usize::from(volume.origin.is_some());
        self.bytes += weight(&volume);
        self.lineage.insert(volume.id, volume.base, true);
        self.active.insert(volume.id, volume);
        rival.is_none() && is_alone
    }

    pub fn put_retired(&mut self, Retired { id, base }: Retired) {
        self.remove(id);
        self.bytes += RETIRED_BYTES;
        self.lineage.insert(id, base, false);
    }

    pub fn remove(&mut self, id: VolumeId) {
        self.touched.insert(id);
        if let Some(volume) = self.active.remove(&id) {
            match volume.is_shelf {
                true => self.shelf = None,
                false => _ = self.names.remove(&full_name(&volume)),
            }
            self.namespaces.remove(&volume.nsid);
            self.snapshots -= usize::from(volume.origin.is_some());
            self.bytes -= weight(&volume);
        } else if self.lineage.has(id) {
            self.bytes -= RETIRED_BYTES;
        }
        self.lineage.remove(id);
    }
}
