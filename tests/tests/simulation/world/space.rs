//! What the store says of its space, and what it must allow when that has run out.

use std::time::Duration;

use skink_dataplane::{Status, Usage, Volume};

use super::World;
use crate::machine::Machine;
use crate::model::{Run, bytes_of};
use crate::tally::Tally;

fn referenced(machine: &mut Machine) -> Vec<Option<u64>> {
    while machine.volumes().iter().any(|it| it.nsid.0 != 0 && it.referenced().is_none()) {
        machine.idle(Duration::ZERO);
    }
    machine.volumes().iter().map(Volume::referenced).collect()
}

impl World {
    /// `before` has the volumes as they were before the round.
    pub(super) fn check_space(&mut self, before: &[Volume], tally: &mut Tally) {
        let volumes = self.machine.volumes();
        let is_rebased = |now: &&Volume| {
            before.iter().any(|it| it.id == now.id && it.base_version() != now.base_version())
        };
        tally.add("bases folded", volumes.iter().filter(is_rebased).count() as u64);
        let Status { used, usage, full, retired_segments, .. } = self.machine.status();
        let Usage { volumes: own, older_versions, deleted_volumes, markers, .. } = usage;
        assert_eq!(own + older_versions + deleted_volumes + markers, used);
        if self.branches && self.rng.u8(..3) == 0 {
            self.machine.idle(Duration::ZERO);
            let kept_up = referenced(&mut self.machine);
            for (volume, bytes) in volumes.iter().zip(&kept_up) {
                assert!(bytes.is_none_or(|bytes| bytes >= self.model.used_at_least(volume.id)));
            }
            assert_eq!(referenced(&mut self.open(&self.media.after_kill()).unwrap()), kept_up);
            tally.add("references recounted", 1);
        }
        // Retired segments come out of the few that a tiny store has for cleaning.
        if full && retired_segments == 0 && volumes.iter().all(|it| it.base_version().is_none()) {
            volumes.iter().for_each(|volume| self.overwrite(volume, tally));
        }
    }

    /// Writes again what some blocks hold, which a full store must allow.
    fn overwrite(&mut self, volume: &Volume, tally: &mut Tally) {
        let blocks = (0..volume.size as usize / 4096)
            .map(|block| (block, self.model.block(volume.id, block)));
        let runs = blocks.filter(|(_, tags)| *tags != [0; 8]).map(|(block, tags)| Run {
            volume: volume.id,
            first: block * 8,
            tags: tags.to_vec(),
        });
        for run in runs.step_by(50).collect::<Vec<_>>() {
            self.machine.write(volume.id, run.bytes().start, &bytes_of(&run.tags)).unwrap();
            tally.add("overwrites when full", 1);
        }
    }
}
