//! What a catalog from a device must satisfy before anything rests on it. No other is ever stored.

use super::{Catalog, Volume, whole_blocks};
use crate::numbers::{Lba, Version, VolumeId};
use crate::versions::Point;

impl Volume {
    fn points(&self) -> impl Iterator<Item = Point> {
        [self.start].into_iter().chain(self.replica.as_ref().map(|replica| replica.point))
    }

    fn is_sound(&self, is_snapshot: bool, is_shelf: bool) -> bool {
        [self.size, self.writable_size()].into_iter().all(|size| whole_blocks(size) == Ok(size))
            && self.size <= self.writable_size()
            && self.nsid.0 as usize <= Catalog::VOLUMES_MAX
            && (self.origin.is_some(), self.is_shelf) == (is_snapshot, is_shelf)
            && (self.base.is_some() || !is_snapshot)
            && !(self.keeps_versions() && (is_snapshot || is_shelf))
            && self.points().all(Point::is_sound)
    }
}

fn are_distinct<T: Ord>(items: impl Iterator<Item = T>) -> bool {
    let mut items: Vec<_> = items.collect();
    items.sort_unstable();
    items.is_sorted_by(|a, b| a < b)
}

impl Catalog {
    pub(crate) fn is_sound(&self) -> bool {
        let mut ids: Vec<_> = self.family().map(|(id, ..)| id).collect();
        ids.sort_unstable();
        let is_sound = |list: &[Volume], is_snapshot, is_shelf| {
            list.is_sorted_by(|a, b| a.id < b.id)
                && list.iter().all(|volume| volume.is_sound(is_snapshot, is_shelf))
        };
        let has_its_base = self.family().all(|(id, base, _)| {
            base.is_none_or(|it| {
                it.volume < id && ids.binary_search(&it.volume).is_ok() && it.end <= Lba::END
            })
        });
        is_sound(&self.volumes, false, false)
            && is_sound(&self.snapshots, true, false)
            && is_sound(&self.shelf, false, true)
            && self.last_id < VolumeId::PLACES
            && ids.iter().all(|&id| id != VolumeId::CATALOG && id <= self.last_id)
            && are_distinct(ids.iter())
            && are_distinct(self.exported().map(|volume| volume.nsid))
            && are_distinct(self.volumes.iter().map(|volume| &volume.name))
            && has_its_base
            && self.last_version() < Version::STORED_END
    }

    /// The latest commit that it names.
    pub(crate) fn last_version(&self) -> Version {
        let points = self.volumes.iter().chain(&self.snapshots).flat_map(Volume::points);
        let bases = self.family().filter_map(|(_, base, _)| Some(base?.version));
        points.map(|point| point.0).chain(bases).max().unwrap_or_default()
    }
}
