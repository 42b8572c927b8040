//! Changes to the volumes and their snapshots, and what they mean for the model.

use skink_dataplane::{CatalogError, Change, Pending, Status, Volume};
use uuid::Uuid;

use super::World;
use super::recovery::read_all;
use crate::history::check_real_time;
use crate::model::{Commit, Model};
use crate::tally::Tally;
use crate::workload::Op;

pub(super) struct Changing {
    change: Change,
    pending: Pending<(), CatalogError>,
    /// As for an [`Op`]. The second is known once it is done.
    after: u64,
    before: Option<usize>,
}

impl Changing {
    pub fn is_done(&self) -> bool {
        self.before.is_some()
    }

    /// Returns whether it has just finished.
    pub fn poll(&mut self, begun: usize, tally: &mut Tally) -> bool {
        let event = match (self.pending.poll(), &self.change) {
            (None, _) => return false,
            (
                Some(Err(CatalogError::Pinned(_) | CatalogError::Retaining(_))),
                Change::Resize { shrink: true, .. },
            ) => "shrinkings refused",
            (Some(Err(CatalogError::NoVolume(_))), Change::Rollback { .. }) => {
                "orphans not rolled back"
            }
            (Some(Err(error)), change) => panic!("{change:?}: {error}"),
            (_, Change::Snapshot { .. }) => "snapshots",
            (_, Change::Clone { .. }) => "clones",
            (_, Change::Rollback { .. }) => "rollbacks",
            (_, Change::DeleteSnapshot { .. }) => "snapshots deleted",
            _ => "volumes changed",
        };
        tally.add(event, 1);
        self.before = Some(begun);
        true
    }
}

pub(super) fn deletion(volume: &Volume) -> Change {
    match volume.origin {
        Some(_) => Change::DeleteSnapshot { snapshot: volume.full_name().parse().unwrap() },
        None => Change::Delete { name: volume.name.clone() },
    }
}

impl World {
    pub(super) fn start_change(&mut self, all: &[Volume]) -> Changing {
        let (volumes, snapshots) = all.split_at(all.partition_point(|it| it.origin.is_none()));
        self.names += 1;
        let change = match self.branches && self.rng.u8(..4) != 0 {
            true => self.random_branching(volumes, snapshots),
            false => self.random_change(volumes),
        };
        let pending = self.machine.handle.change(change.clone());
        Changing { change, pending, after: self.workload.promised.acknowledged, before: None }
    }

    fn random_change(&mut self, volumes: &[Volume]) -> Change {
        let room = self.size_limit.saturating_sub(volumes.iter().map(|volume| volume.size).sum());
        let Volume { name, size, .. } = self.rng.choice(volumes).unwrap().clone();
        match self.rng.u8(..3) {
            0 if volumes.len() > 1 => Change::Delete { name },
            0 | 1 if room >= 4096 && volumes.len() < 4 => Change::Create {
                name: format!("v{}", self.names).parse().unwrap(),
                uuid: Uuid::nil(),
                size: room / 4096 * 4096,
                block_size: Default::default(),
                sync: self.rng.u8(..6) == 0,
            },
            _ if room >= 8192 => {
                Change::Resize { name, size: size + room / 4096 * 4096, shrink: false }
            }
            _ => Change::Resize { name, size: self.rng.u64(1..=size), shrink: true },
        }
    }

    fn random_branching(&mut self, volumes: &[Volume], snapshots: &[Volume]) -> Change {
        let chosen = self.rng.choice(snapshots).map(|it| it.full_name().parse().unwrap());
        match (chosen, self.rng.u8(..6)) {
            (Some(snapshot), 0 | 1) if volumes.len() < 4 => Change::Clone {
                snapshot,
                name: format!("v{}", self.names).parse().unwrap(),
                uuid: Uuid::nil(),
            },
            (Some(snapshot), 2) => Change::Rollback { snapshot },
            (Some(snapshot), choice) if choice == 3 || snapshots.len() > 3 => {
                Change::DeleteSnapshot { snapshot }
            }
            _ => {
                let (first, count) = (self.rng.usize(..volumes.len()), self.rng.usize(1..=2));
                let name = |it: &Volume| {
                    (format!("{}@s{}", it.name, self.names).parse().unwrap(), Uuid::nil())
                };
                let snapshots = volumes[first..].iter().take(count).map(name).collect();
                Change::Snapshot { snapshots, time: 0, export: self.rng.bool() }
            }
        }
    }

    /// Gives the model the volumes that the change has made. To it, a snapshot is one more commit.
    pub(super) fn branch(
        &mut self,
        changing: &Changing,
        start: &Model,
        old: &[Volume],
        ops: &[Op],
        commits: &mut Vec<Commit>,
    ) {
        let mut new = self.machine.volumes();
        new.retain(|volume| old.iter().all(|it| it.id != volume.id));
        for volume in &new {
            let source = match &changing.change {
                Change::Clone { snapshot, .. } | Change::Rollback { snapshot } => {
                    old.iter().find(|it| it.full_name() == snapshot.to_string()).map(|it| it.id)
                }
                _ => volume.origin.as_ref().map(|origin| origin.id),
            };
            self.past.relate(volume.id, source);
            match &changing.change {
                Change::Clone { snapshot, .. } | Change::Rollback { snapshot } => {
                    let from =
                        old.iter().find(|it| it.full_name() == snapshot.to_string()).unwrap();
                    let copy = [self.model.copy(from.id, volume.id)];
                    [&mut self.base, &mut self.model]
                        .into_iter()
                        .for_each(|model| model.apply(&copy));
                }
                Change::Snapshot { .. } => {
                    let version = new[0].base_version().unwrap().0;
                    check_real_time(version, changing.after, &ops[changing.before.unwrap()..]);
                    let (at, mut then) =
                        (commits.partition_point(|(it, _)| *it <= version), start.clone());
                    commits[..at].iter().for_each(|(_, edits)| then.apply(edits));
                    let copy = vec![then.copy(volume.origin.as_ref().unwrap().id, volume.id)];
                    self.model.apply(&copy);
                    commits.insert(at, (version, copy));
                }
                _ => {}
            }
        }
    }

    /// The data that the volumes and snapshots hold, once nothing is kept for transactions or stale reads.
    fn used(&mut self) -> u64 {
        for volume in self.machine.volumes().iter().filter(|it| it.retention != Default::default())
        {
            self.machine.keep(volume.name.as_str(), 0, 0);
            self.machine.idle(std::time::Duration::from_secs(60));
        }
        self.machine.idle(std::time::Duration::from_millis(10));
        // A base that is being folded has some blocks twice.
        let mut last = None;
        loop {
            let own_data = self.machine.volumes().iter().map(Volume::used).sum::<u64>();
            let Status { usage, lifetime, .. } = self.machine.status();
            let used = own_data + usage.older_versions + usage.deleted_volumes;
            let now = Some((used, lifetime.device_blocks_written));
            if std::mem::replace(&mut last, now) == now {
                return used;
            }
            self.machine.idle(std::time::Duration::ZERO);
        }
    }

    /// Deleting a snapshot must free what the store said that it would.
    pub(super) fn delete_as_appraised(&mut self, tally: &mut Tally) {
        let catalog = self.machine.handle.store().catalog();
        let Some(snapshot) = self.rng.choice(catalog.snapshots().collect::<Vec<_>>()) else {
            return;
        };
        let (before, frees) =
            (self.used(), self.machine.wait(self.machine.handle.appraise()).unwrap());
        let frees = frees.get(&snapshot.id).copied().unwrap_or(0);
        self.machine.change(deletion(snapshot));
        assert_eq!(before - self.used(), frees);
        tally.add("blocks appraised", frees / 4096);
    }

    /// In any order, that must leave the others as they were, and in the end free everything.
    pub(super) fn delete_all(&mut self, tally: &mut Tally) {
        let mut volumes = self.machine.volumes();
        self.rng.shuffle(&mut volumes);
        for volume in volumes {
            self.machine.change(deletion(&volume));
            let runs = read_all(&mut self.machine, false);
            assert!(
                runs.iter().all(|run| self.model.holds(run)),
                "a deletion changed another volume"
            );
            let left = self.machine.volumes();
            if left.iter().all(|volume| volume.base_version().is_none()) {
                assert_eq!(self.used(), left.iter().map(Volume::used).sum::<u64>());
                assert_eq!(self.machine.status().used, self.used());
            }
            tally.add("final deletions", 1);
        }
    }
}
