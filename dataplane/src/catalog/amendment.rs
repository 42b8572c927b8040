//! The stored form of the catalog: what sets one edition apart from the one before, or from none.
//!
//! A running store gets each edition from its amendment, as recovery will. So the two cannot differ,
//! and an amendment that recovery would refuse is never stored.

use std::collections::BTreeSet;
use std::mem::take;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::family::Retired;
use super::section::Differences;
use super::{
    Catalog, CatalogError, Change, Effect, Host, Moment, Nqn, Program, Volume, VolumeName,
    whole_blocks,
};
use crate::numbers::{Lba, NamespaceId, Version, VolumeId};
use crate::versions::Point;

/// The most that an amendment takes besides its entries.
const FRAME_BYTES: u64 = 112;

/// Each entry is whole, so it does no harm to apply one twice in a row.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Amendment {
    /// With the snapshots and the shelf.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub volumes: Vec<Arc<Volume>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    retired: Vec<Retired>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    removed: Vec<VolumeId>,
    #[serde(default, skip_serializing_if = "Differences::is_empty")]
    programs: Differences<VolumeName, Program>,
    #[serde(default, skip_serializing_if = "Differences::is_empty")]
    hosts: Differences<Nqn, Host>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    denied: Option<Vec<Nqn>>,
    last_id: VolumeId,
    last_nsid: NamespaceId,
}

impl Amendment {
    /// The volumes and snapshots that are no longer active after it.
    pub fn gone(&self) -> impl Iterator<Item = VolumeId> {
        self.retired.iter().map(|it| it.id).chain(self.removed.iter().copied())
    }

    /// One that does the work of both, with its volumes in the order in which they last changed.
    pub(super) fn then(mut self, later: Self) -> Self {
        let ids: BTreeSet<_> = later.ids().collect();
        self.volumes.retain(|volume| !ids.contains(&volume.id));
        self.retired.retain(|retired| !ids.contains(&retired.id));
        self.volumes.extend(later.volumes);
        self.retired.extend(later.retired);
        self.removed.extend(later.removed);
        self.programs.extend(later.programs);
        // The amendment that moved a host from one list to the other may be lost.
        self.hosts.extend(later.denied.iter().flatten().map(|host| (host.clone(), None)));
        let mut denied = later.denied.or(self.denied);
        let is_allowed = |host: &Nqn| later.hosts.get(host).is_some_and(Option::is_some);
        denied.iter_mut().for_each(|denied| denied.retain(|host| !is_allowed(host)));
        self.hosts.extend(later.hosts);
        Self { denied, last_id: later.last_id, last_nsid: later.last_nsid, ..self }
    }

    /// Its volumes, its retired ones and its removed ones.
    pub(super) fn take_family(&mut self) -> (Vec<Arc<Volume>>, Vec<Retired>, Vec<VolumeId>) {
        (take(&mut self.volumes), take(&mut self.retired), take(&mut self.removed))
    }

    fn ids(&self) -> impl Iterator<Item = VolumeId> {
        self.volumes.iter().map(|volume| volume.id).chain(self.gone())
    }
}

impl Volume {
    fn points(&self) -> impl Iterator<Item = Point> {
        [self.start].into_iter().chain(self.replica.as_ref().map(|replica| replica.point))
    }

    pub(super) fn is_sound(&self) -> bool {
        let is_snapshot = self.origin.is_some();
        [self.size, self.writable_size()].into_iter().all(|size| whole_blocks(size) == Ok(size))
            && self.size <= self.writable_size()
            && self.nsid <= Catalog::NSID_MAX
            && !(self.is_shelf && (is_snapshot || self.nsid.0 != 0))
            && (self.base.is_some() || !is_snapshot)
            && (self.is_ordinary() || !self.keeps_versions())
            // Nobody could lift it.
            && (self.is_ordinary() || self.max_iops.or(self.max_bandwidth).is_none())
            && self.points().all(|point| point.is_sound() && point.0 < Version::STORED_END)
    }
}

impl Catalog {
    /// The next edition, and the amendment that makes it of this one.
    pub(crate) fn changed(
        &self,
        change: Change,
        now: Moment<'_>,
    ) -> Result<(Self, Amendment, Effect), CatalogError> {
        let mut draft = self.clone();
        let effect = draft.apply(change, now)?;
        let touched = draft.family.take_touched();
        let amendment = draft.state(touched.into_iter(), self);
        let Some(next) = self.clone().amended(&amendment) else {
            tracing::error!("{}", CatalogError::Unsound);
            return Err(CatalogError::Unsound);
        };
        Ok((Self { hosts_edition: draft.hosts_edition, ..next }, amendment, effect))
    }

    /// The amendment that makes it of an empty catalog.
    pub(crate) fn whole(&self) -> Amendment {
        let active = self.family.active().map(|volume| volume.id);
        self.state(active.chain(self.lineage().retired_from(VolumeId(0))), &Self::default())
    }

    /// The room that it takes in a manifest, with its volumes' timelines.
    pub(crate) fn encoded_bytes(&self) -> u64 {
        let sections = self.programs.bytes() + self.hosts.bytes() + self.denied.bytes();
        FRAME_BYTES + self.family.bytes() + sections
    }

    fn state(&self, ids: impl Iterator<Item = VolumeId>, older: &Self) -> Amendment {
        let mut amendment = Amendment {
            programs: self.programs.differences(&older.programs),
            hosts: self.hosts.differences(&older.hosts),
            denied: self.denied.since(&older.denied).filter(|it| **it != *older.denied).cloned(),
            last_id: self.last_id,
            last_nsid: self.last_nsid,
            ..Amendment::default()
        };
        for id in ids {
            match self.family.get(id) {
                Some(volume) => amendment.volumes.push(volume.clone()),
                None if self.lineage().has(id) => {
                    amendment.retired.push(Retired { id, base: self.lineage().base(id) })
                }
                None => amendment.removed.push(id),
            }
        }
        amendment
    }

    /// `None` if the result would contradict itself.
    pub(crate) fn amended(mut self, amendment: &Amendment) -> Option<Self> {
        // First, since one may pass its name or namespace on to another.
        amendment.ids().for_each(|id| self.family.remove(id));
        let ids = self.family.take_touched();
        let is_sound = ids.len() == amendment.ids().count()
            && ids.iter().all(|&id| id != VolumeId::CATALOG && id <= amendment.last_id)
            && (self.last_id..VolumeId::PLACES).contains(&amendment.last_id)
            && amendment.volumes.iter().all(|it| it.is_sound() && self.family.put(it.clone()));
        amendment.retired.iter().for_each(|&retired| self.family.put_retired(retired));
        self.family.take_touched();
        self.programs.amend(&amendment.programs);
        self.hosts.amend(&amendment.hosts);
        amendment.denied.iter().for_each(|denied| self.denied.edit().clone_from(denied));
        (self.last_id, self.last_nsid) = (amendment.last_id, amendment.last_nsid);
        (is_sound && ids.iter().all(|&id| self.is_well_founded(id))).then_some(self)
    }

    /// Whether it has its base, or if it is gone, is nobody's.
    fn is_well_founded(&self, id: VolumeId) -> bool {
        let lineage = self.lineage();
        (lineage.has(id) || !lineage.has_children(id))
            && lineage.base(id).is_none_or(|base| {
                base.volume < id
                    && lineage.has(base.volume)
                    && base.end <= Lba::END
                    && base.version < Version::STORED_END
            })
    }

    /// The latest commit that it names.
    pub(crate) fn last_version(&self) -> Version {
        let points = self.family.active().flat_map(|volume| volume.points()).map(|point| point.0);
        points.chain(self.lineage().bases().map(|base| base.version)).max().unwrap_or_default()
    }
}

#[cfg(test)]
pub(super) mod tests {
    use fastrand::Rng;
    use serde_json::json;
    use uuid::Uuid;

    use super::*;
    use crate::catalog::{Access, Allowance, SnapshotName, Tuning};

    pub fn any_change(rng: &mut Rng, names: u8) -> Change {
        let mut any_name = |choices| format!("n{}", rng.u8(..choices)).parse().unwrap();
        let (name, other): (VolumeName, VolumeName) = (any_name(names), any_name(names));
        let snapshot = SnapshotName { volume: other.clone(), name: any_name(2) };
        let (uuid, size, host) =
            (Uuid::from_u128(rng.u128(..)), rng.u64(1..1 << 20), format!("nqn.{}", rng.u8(..9)));
        let (host, export) = (host.parse().unwrap(), rng.bool());
        match rng.u8(..14) {
            0..2 => {
                Change::Create { name, uuid, size, block_size: Default::default(), sync: false }
            }
            2..5 => Change::Snapshot { snapshots: vec![(snapshot, uuid)], time: 0, export },
            5 => Change::Clone { snapshot, name, uuid },
            6 => Change::Rollback { snapshot },
            7 => Change::Set { name, tuning: Tuning { name: Some(other), ..Tuning::default() } },
            8 => Change::Resize { name, size, shrink: true },
            9 => Change::Export { snapshot, export },
            10 => Change::DeleteSnapshot { snapshot },
            11 => Change::Delete { name },
            12 => Change::Deny { host },
            _ => {
                let volumes = vec![(name, Access::Write)];
                Change::Allow { host, allowance: Allowance { volumes, ..Allowance::default() } }
            }
        }
    }

    #[test]
    fn stored_amendments_add_up_to_what_the_changes_made() {
        let (mut rng, [mut direct, mut live, mut stored]) =
            (Rng::with_seed(1), std::array::from_fn(|_| Catalog::default()));
        for step in 1..=6000 {
            let change = any_change(&mut rng, 120);
            let now = Moment { version: Version(step), ..Moment::NONE };
            match live.changed(change.clone(), now) {
                Ok((next, amendment, _)) => {
                    direct.apply(change, now).unwrap();
                    let read = serde_json::from_value(json!(amendment)).unwrap();
                    stored = stored.amended(&read).unwrap().amended(&read).unwrap();
                    live = next;
                }
                Err(error) => assert_ne!(error, CatalogError::Unsound),
            }
            if step % 200 == 0 {
                let whole = json!(direct.whole());
                let restated = Catalog::default().amended(&direct.whole()).unwrap();
                for catalog in [&live, &stored, &restated] {
                    assert_eq!(json!(catalog.whole()), whole);
                    assert_eq!(
                        format!("{:?}", catalog.lineage()),
                        format!("{:?}", direct.lineage())
                    );
                    assert_eq!(catalog.encoded_bytes(), direct.encoded_bytes());
                }
                assert!(whole.to_string().len() as u64 <= live.encoded_bytes());
            }
        }
        assert!(live.volumes().count() > 30 && live.snapshots().count() > 30);
    }
}
