//! What a store must hold after a crash.

use std::ops::Range;

use skink_dataplane::{IoError, Member, Op, OpenError, Volume};

use super::{Crash, World, shape};
use crate::chores;
use crate::machine::{Machine, Media};
use crate::model::{Model, Run, SECTOR, tags_of};
use crate::tally::Tally;
use crate::workload::Promised;

/// Every readable block of every volume.
pub(super) fn read_all(machine: &mut Machine, damaged: bool) -> Vec<Run> {
    let mut runs = Vec::new();
    for volume in machine.volumes() {
        let mut ranges = Vec::new();
        ranges.extend(
            (0..volume.size).step_by(1 << 20).map(|at| at..volume.size.min(at + (1 << 20))),
        );
        while let Some(range) = ranges.pop() {
            match machine.read(volume.id, range.clone()) {
                Ok(bytes) => {
                    let (first, tags) =
                        ((range.start / SECTOR) as usize, tags_of(&bytes).collect());
                    runs.push(Run { volume: volume.id, first, tags });
                }
                Err(error) if !damaged => panic!("after recovery: {error:?}"),
                Err(_) if range.end - range.start == 4096 => {}
                Err(_) => {
                    let middle = range.start.midpoint(range.end).next_multiple_of(4096);
                    ranges.extend([range.start..middle, middle..range.end]);
                }
            }
        }
    }
    runs
}

impl World {
    /// Recovers from each crash. Then carries on from one of them, or from the original.
    pub(super) fn try_crashes(
        &mut self,
        crashes: Vec<Crash>,
        before: &[Volume],
        tally: &mut Tally,
    ) {
        let after = self.machine.volumes();
        let mut survivor = None;
        for Crash { mut media, mut power_cut, promised, changed, columns } in crashes {
            self.lose_the_survivor(
                &media,
                &columns,
                if power_cut { promised.durable } else { promised.acknowledged },
                tally,
            );
            if self.doomed.is_none() && self.rng.u8(..6) == 0 {
                tally.add(
                    "sides lost in a crash",
                    chores::kill_sides(&mut self.rng, &media, &columns),
                );
            } else if self.rng.bool() {
                media.devices.iter().for_each(|device| device.set_dead(false));
            }
            tally.add(if power_cut { "power cuts" } else { "kills" }, 1);
            while self.rng.u8(..4) == 0 {
                (media, power_cut) = (self.cut_during_recovery(media), true);
                tally.add("cuts during recovery", 1);
            }
            let mut machine =
                self.open(&media).unwrap_or_else(|error| panic!("after recovery: {error}"));
            let found = shape(&machine.volumes());
            assert!(
                found == shape(&after) || !changed && found == shape(before),
                "after recovery: {found:?}"
            );
            let least = if power_cut { promised.durable } else { promised.acknowledged };
            let (model, version) = self.explain(&mut machine, least, tally);
            let lost = self
                .commits
                .iter()
                .filter(|(it, _)| (version + 1..=promised.acknowledged).contains(it));
            tally.add("unflushed commits lost", lost.count() as u64);
            self.compare_sides(&media, &mut machine, &model, tally);
            media.devices.iter().for_each(|device| device.set_dead(false));
            survivor = Some((media, machine, model));
        }
        match survivor.filter(|_| self.rng.bool()) {
            Some((media, machine, model)) => self.carry_on(media, machine, model),
            None if shape(before) != shape(&after) => {
                self.machine.flush().unwrap();
                self.rebase();
            }
            None => {}
        }
    }

    /// The side that died is back, and its mirror is gone. Another device must tell, if it matters.
    fn lose_the_survivor(
        &mut self,
        media: &Media,
        columns: &[Vec<Member>],
        least: u64,
        tally: &mut Tally,
    ) {
        let Some(doomed) = self.doomed.clone().filter(|_| columns.len() > 1) else { return };
        let Some(sides) = columns.iter().find(|sides| sides.contains(&doomed)) else { return };
        let media = media.after_kill();
        sides.iter().for_each(|side| media.device(side).set_dead(*side != doomed));
        match self.open(&media) {
            Ok(mut machine) => drop(self.explain(&mut machine, least, tally)),
            Err(OpenError::Stale { .. }) => tally.add("stale sides refused", 1),
            Err(error) => panic!("after recovery: {error}"),
        }
    }

    /// After recovery, either side of a mirror has everything.
    fn compare_sides(
        &mut self,
        media: &Media,
        machine: &mut Machine,
        model: &Model,
        tally: &mut Tally,
    ) {
        // A dead sector keeps a copy from one side until its segment has been emptied.
        if media.devices.iter().any(|device| device.dead_sectors() > 0) {
            machine.wait(machine.handle.scrub()).unwrap();
        }
        let media = media.after_power_cut();
        if self.rng.bool() && chores::kill_sides(&mut self.rng, &media, &machine.columns()) > 0 {
            let mut machine =
                self.open(&media).unwrap_or_else(|error| panic!("after recovery: {error}"));
            assert!(
                read_all(&mut machine, self.damage.lasting).iter().all(|run| model.holds(run)),
                "after recovery: sides differ"
            );
            tally.add("sides compared", 1);
        }
    }

    pub(super) fn open(&mut self, media: &Media) -> Result<Machine, OpenError> {
        Machine::open(media, self.settings(), self.rng.u64(..))
    }

    fn cut_during_recovery(&mut self, media: Media) -> Media {
        media.fuse.set(self.rng.u64(..40 * media.devices.len() as u64 + 30));
        if let Ok(mut machine) = self.open(&media) {
            (0..self.rng.u32(..400)).for_each(|_| machine.step());
        }
        media.after_power_cut()
    }

    pub(super) fn carry_on(&mut self, media: Media, machine: Machine, model: Model) {
        (self.media, self.machine, self.model) = (media, machine, model);
        self.workload.promised = Promised::default();
        self.media.devices.iter().for_each(|device| drop(device.take_history()));
        self.rebase();
    }

    /// Everything so far is durable.
    pub(super) fn rebase(&mut self) {
        self.machine
            .volumes()
            .iter()
            .for_each(|volume| self.model.truncate(volume.id, volume.size));
        (self.base, self.workload.guess) = (self.model.clone(), self.model.clone());
        self.commits.clear();
    }

    /// The versions that the log must end within, going by what it says of the transactions.
    fn ask_outcomes(&self, machine: &mut Machine, tally: &mut Tally) -> Range<u64> {
        let mut bounds = 0..u64::MAX;
        for &(handle, version) in &self.outcomes {
            match (machine.wait(machine.handle.start(Op::Abort { handle })), version) {
                (Err(IoError::Committed), Some(version)) => {
                    bounds.start = bounds.start.max(version)
                }
                (Ok(_), _) => bounds.end = bounds.end.min(version.unwrap_or(u64::MAX)),
                (answer, _) => panic!("after recovery: {answer:?} for commit {version:?}"),
            }
            tally.add("outcomes asked", 1);
        }
        bounds
    }

    /// The recovered volumes must be the state after some prefix of the commits, `least` included.
    pub(super) fn explain(
        &self,
        machine: &mut Machine,
        least: u64,
        tally: &mut Tally,
    ) -> (Model, u64) {
        let bounds = self.ask_outcomes(machine, tally);
        let found = read_all(machine, self.damage.lasting);
        let (mut model, version) =
            self.base.prefix(&self.commits, &found, least.max(bounds.start)..bounds.end);
        for volume in machine.volumes().iter().filter(|_| !self.damage.lasting) {
            model.truncate(volume.id, volume.size);
            let own =
                if volume.base_version().is_none() { model.used_at_least(volume.id) } else { 0 };
            assert!((own..=volume.size).contains(&volume.used()));
        }
        (model, version)
    }
}
