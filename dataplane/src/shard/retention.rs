//! The older versions that a shard keeps because their volumes ask for it.

use std::sync::Arc;

use super::map::Map;
use crate::numbers::{Key, Lba, Version, VolumeId};
use crate::versions::timelines::Horizons;

impl Map {
    /// All the versions that commits after this one have replaced are kept.
    #[inline]
    pub(super) fn horizon(&self, volume: VolumeId) -> Version {
        let horizon = self.horizons.get(&volume).filter(|_| self.lineage.is_active(volume));
        horizon.copied().unwrap_or(Version::NEWEST)
    }

    /// What they have passed is dropped by and by.
    pub fn set_horizons(&mut self, horizons: Arc<Horizons>) {
        self.retained.retain(|volume, versions| {
            let horizon = horizons.get(volume).copied().unwrap_or(Version::NEWEST);
            let passed = versions.partition_point(|&(until, _)| until <= horizon);
            self.passed.extend((passed > 0).then(|| (*volume, versions.drain(..passed).collect())));
            !versions.is_empty()
        });
        self.horizons = horizons;
    }

    pub(super) fn next_passed(&mut self) -> Option<Key> {
        let (volume, versions) = self.passed.front_mut()?;
        let key = Key { volume: *volume, lba: versions.pop_front()?.1 };
        self.passed.pop_front_if(|(_, versions)| versions.is_empty());
        Some(key)
    }

    /// After recovery, lists what a volume keeps. Returns the commits that replaced those.
    pub fn list_retained(&mut self, volume: VolumeId) -> Vec<Version> {
        let horizon = self.horizon(volume);
        let older = self
            .all_older_from(Key { volume, lba: Lba(0) })
            .take_while(|it| it.key.volume == volume);
        let mut kept: Vec<_> =
            older.filter(|it| it.until > horizon).map(|it| (it.until, it.key.lba)).collect();
        kept.sort_unstable();
        let commits = kept.iter().map(|&(until, _)| until).collect();
        self.retained.insert(volume, kept.into());
        commits
    }
}
