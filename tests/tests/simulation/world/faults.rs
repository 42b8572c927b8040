//! Bad media and lost checkpoints, and the ways out of them.

use std::time::Duration;

use skink_dataplane::{
    Array, BadRange, Change, CheckReport, IoError, OpenError, SalvageOptions, Tuning, Volume,
};
use skink_drivers::sim::Fault;
use skink_drivers::{Device, DeviceBlock, Operation};

use super::changes::deletion;
use super::recovery::read_all;
use super::{Damage, World, settings, shape};
use crate::machine::{Machine, Media};
use crate::model::{Model, Run, SECTOR};
use crate::tally::Tally;

impl World {
    /// Without its checkpoint, the store must have all that it had, and at most old discards more.
    pub(super) fn salvage(&mut self, tally: &mut Tally) {
        self.machine.idle(Duration::from_secs(2));
        self.machine.flush_and_announce().unwrap();
        let mut media = self.media.after_power_cut();
        let meta = self.machine.topology().meta;
        let lost: Vec<_> =
            meta.iter().flat_map(|meta| meta.iter()).filter(|it| it.name.is_some()).collect();
        lost.iter().for_each(|member| media.device(member).set_dead(true));
        let (devices, mut options) = (media.all(), SalvageOptions::default());
        options.meta = meta.as_ref().map(|_| Array::single(media.attach(1000, 0)));
        let report = match skink_dataplane::salvage(&devices, &options, |_, _| {}) {
            Err(OpenError::Unsupported(_)) => return tally.add("too full to salvage", 1),
            result => result.unwrap(),
        };
        let mut machine = self.open(&media).unwrap();
        assert!(report.catalog_found && report.unnamed.is_empty());
        assert_eq!(shape(&machine.volumes()), shape(&self.machine.volumes()));
        self.damage = if report.bad.is_empty() { Damage::None } else { Damage::Lasting };
        let (found, mut model) =
            (read_all(&mut machine, self.has_lasting_damage()), Model::default());
        model.apply(&found);
        for volume in machine.volumes() {
            for first in (0..(volume.size / SECTOR) as usize).step_by(8) {
                let block =
                    |model: &Model| model.get(volume.id, first..first + 8).collect::<Vec<_>>();
                assert!(
                    block(&model) == block(&self.model)
                        || block(&self.model) == [0; 8]
                        || self.scarred,
                    "salvage lost sector {first} of {}: {:?} for {:?}",
                    volume.full_name(),
                    block(&model),
                    block(&self.model)
                );
            }
        }
        media.devices.iter().for_each(|device| device.set_dead(false));
        self.carry_on(media, machine, model);
        self.mend(tally);
        tally.add("salvages", 1);
    }

    pub(super) fn inject(&mut self) {
        let members = self.machine.columns().concat().into_iter().chain(self.machine.dispensable());
        let member = self.rng.choice(members.collect::<Vec<_>>()).unwrap();
        let device = self.media.device(&member);
        let block = DeviceBlock(self.rng.u64(..device.blocks()));
        let (fault, damage) = match self.rng.u8(..9) {
            0 => (Some(Fault::LostWrite), Damage::Lasting),
            1 => (Some(Fault::MisdirectedWrite), Damage::Double),
            2 => (Some(Fault::Misread), Damage::Passing),
            3 => (Some(Fault::Error(Operation::Read)), Damage::Passing),
            4 => (Some(Fault::Error(Operation::Write)), Damage::Passing),
            5 => (Some(Fault::Error(Operation::Flush)), Damage::Passing),
            6 => {
                device.make_unreadable(block);
                (None, Damage::Lasting)
            }
            _ => {
                device.rot(block);
                (None, Damage::Lasting)
            }
        };
        device.arm(fault);
        self.damage =
            if self.machine.dispensable().contains(&member) { Damage::Masked } else { damage };
        self.scarred |= self.has_lasting_damage();
    }

    /// Crashes after a faulty round, and mends the store. Returns whether it could be opened.
    pub(super) fn survive_fault(&mut self, tally: &mut Tally) -> bool {
        self.media.devices.iter().for_each(|device| _ = device.arm(None));
        let mut least = self.workload.promised.acknowledged;
        if self.machine.flush_and_announce().is_err() {
            assert!(self.damage == Damage::Passing);
            assert!(self.machine.handle.store().read_only().unwrap().contains("drive"));
            assert_eq!(
                self.machine.write(self.machine.volumes()[0].id, 0, &[1]),
                Err(IoError::ReadOnly)
            );
            self.machine.read(self.machine.volumes()[0].id, 0..4096).unwrap();
        }
        let mut media = self.media.after_kill();
        if self.rng.bool() {
            media = media.after_power_cut();
            least = self
                .machine
                .handle
                .store()
                .read_only()
                .map_or(least, |_| self.workload.promised.durable);
        }
        if self.damage == Damage::Passing {
            let fault = [Fault::Misread, Fault::Error(Operation::Read)][self.rng.usize(..2)];
            media.devices[0].arm(Some(fault));
        }
        let mut machine = match self.open(&media) {
            Ok(machine) => machine,
            Err(OpenError::DamagedLog { .. } | OpenError::UnreadableLog { .. })
                if self.has_lasting_damage() =>
            {
                tally.add("damaged logs refused", 1);
                self.accept_loss(&media);
                return false;
            }
            Err(OpenError::Damaged(_)) if self.damage == Damage::Double => return false,
            Err(error) => panic!("after recovery: {error}"),
        };
        let (model, _) = self.explain(&mut machine, least, tally);
        self.carry_on(media, machine, model);
        self.mend(tally);
        true
    }

    /// The user's way out of a damaged log must leave a store that works.
    fn accept_loss(&mut self, media: &Media) {
        let mut settings = settings(&mut self.rng, None);
        settings.accept_loss = true;
        let mut machine = Machine::open(media, settings, 0).unwrap();
        read_all(&mut machine, self.has_lasting_damage());
        machine.close().unwrap();
        self.open(&media.after_power_cut()).unwrap();
    }

    fn check(&self) -> CheckReport {
        skink_dataplane::check(&self.media.after_kill().all(), None, |_, _| {}).unwrap()
    }

    fn remove(&mut self, bad: &BadRange, tally: &mut Tally) {
        let named = |volume: &Volume| volume.full_name() == bad.volume;
        let Some(found) = self.machine.volumes().into_iter().find(named) else { return };
        let volume = found.id;
        if bad.older {
            let mut tuning = Tuning::default();
            (tuning.keep_versions, tuning.keep_seconds) = (Some(None), Some(None));
            tally.add("bad older versions reported", 1);
            self.machine.change(Change::Set { name: found.name, tuning });
            return self.machine.idle(Duration::from_secs(2));
        }
        assert!(
            self.machine.read(volume, bad.offset..bad.offset + 4096).is_err(),
            "{bad:?} is sound"
        );
        tally.add("bad blocks reported", bad.length / 4096);
        if found.origin.is_some() {
            return self.machine.change(deletion(&found));
        }
        match self.machine.discard(volume, bad.offset..bad.offset + bad.length) {
            // Hiding a base's blocks takes room.
            Err(IoError::Full) if found.base_version().is_some() => {
                return self.machine.change(deletion(&found));
            }
            result => result.unwrap(),
        }
        let (first, tags) =
            ((bad.offset / SECTOR) as usize, vec![0; (bad.length / SECTOR) as usize]);
        self.model.apply(&[Run { volume, first, tags }]);
    }

    /// Removes the blocks that `check` lists; then the store must be sound again.
    fn mend(&mut self, tally: &mut Tally) {
        self.machine.idle(Duration::from_secs(2));
        let scrubbed = self.machine.wait(self.machine.handle.scrub()).unwrap();
        let mut report = self.check();
        assert_eq!((&scrubbed.bad, 0), (&report.bad, report.repairable));
        tally.add("copies repaired", self.machine.handle.store().lifetime().blocks_repaired);
        assert!(report.bad.is_empty() || self.has_lasting_damage());
        // A block that several share is listed under one of them at a time.
        while !report.bad.is_empty() {
            let names: Vec<_> = self.machine.volumes().iter().map(Volume::full_name).collect();
            assert!(
                report
                    .bad
                    .iter()
                    .all(|bad| bad.volume.contains('@') || names.contains(&bad.volume))
            );
            report.bad.iter().for_each(|bad| self.remove(bad, tally));
            self.machine.flush().unwrap();
            report = self.check();
        }
        // Ending with a checkpoint leaves the damage out of every later replay.
        self.machine.change(Change::Allow {
            host: "nqn.x".parse().unwrap(),
            allowance: Default::default(),
        });
        self.rebase();
        self.damage = Damage::None;
    }
}
