//! The operator's ways out of damage. Each must leave every block with contents that it once had,
//! and must have said so wherever those are not the newest.

use std::sync::Arc;
use std::time::Duration;

use skink_dataplane::{
    Array, BadRange, Change, CheckReport, Health, IoError, Member, OpenError, SalvageOptions,
    Tuning, Volume,
};
use skink_drivers::sim::Fault;
use skink_drivers::{Device, DeviceBlock, Operation};

use super::changes::deletion;
use super::faults::Damage;
use super::recovery::read_all;
use super::{World, shape};
use crate::machine::{Machine, Media};
use crate::model::{Model, Run, SECTOR};
use crate::tally::Tally;

/// What the store has said of the blocks that do not have their newest contents.
#[derive(Clone, Copy, PartialEq)]
enum Admitted {
    /// Only that discarded blocks may have come back.
    OldDiscards,
    Loss,
}

impl World {
    /// Returns what the store holds, with zeros for the blocks that cannot be read.
    fn compare(&mut self, machine: &mut Machine, admitted: Admitted, tally: &mut Tally) -> Model {
        let (runs, mut found) = (read_all(machine, self.damage.lasting), Model::default());
        found.apply(&runs);
        for Run { volume, first, tags } in runs {
            for block in first / 8..(first + tags.len()) / 8 {
                let (tags, newest) = (found.block(volume, block), self.model.block(volume, block));
                let address = self.past.address(volume, block);
                assert!(
                    self.past.has(volume, block, tags),
                    "block {block} of {volume} never held {tags:?}"
                );
                if tags != newest && admitted == Admitted::Loss {
                    self.past.doubtful.insert(address);
                    tally.add("older contents reported", 1);
                }
                assert!(
                    tags == newest || newest == [0; 8] || self.past.doubtful.contains(&address),
                    "an unreported loss: block {block} of {volume} has {tags:?} for {newest:?}"
                );
            }
        }
        found
    }

    /// Without its checkpoint, a sound store must have all that it had, and at most old discards more.
    pub(super) fn lose_checkpoint(&mut self, tally: &mut Tally) -> bool {
        self.machine.idle(Duration::from_secs(2));
        self.machine.flush_and_announce().unwrap();
        self.salvage(self.media.after_power_cut(), tally)
    }

    /// Returns whether anything was left to go on with.
    fn salvage(&mut self, mut media: Media, tally: &mut Tally) -> bool {
        let meta = self.machine.topology().meta;
        let lost: Vec<_> =
            meta.iter().flat_map(|meta| meta.iter()).filter(|it| it.name.is_some()).collect();
        lost.iter().for_each(|member| media.device(member).set_dead(true));
        let (devices, mut options) = (media.all(), SalvageOptions::default());
        let blocks = 1000.max(256 + 8 * self.segment_blocks);
        options.meta = meta.as_ref().map(|_| Array::single(media.attach(blocks, 0)));
        let report = match skink_dataplane::salvage(&devices, &options, |_, _| {}) {
            Err(error) if self.has_lost_a_device(&error) => return false,
            result => result.unwrap(),
        };
        let mut machine = self.open(&media).unwrap();
        let is_damaged = self.damage.lasting || self.has_stuck_segments;
        let lost_records = report.gaps + report.torn_records + report.unreadable_blocks > 0;
        let lost_changes =
            !report.catalog_found || report.catalog_damaged || !report.unnamed.is_empty();
        let is_alike = shape(&machine.volumes()) == shape(&self.machine.volumes());
        assert!(is_damaged || !lost_changes, "{report:?}");
        assert!(
            is_alike || is_damaged && (lost_changes || lost_records),
            "an unreported loss of volumes"
        );
        // A discarded block may come back with the damage that it was discarded for.
        self.damage.lasting |= !report.bad.is_empty();
        let is_admitted = is_damaged && (lost_records || lost_changes);
        let model = self.compare(
            &mut machine,
            if is_admitted { Admitted::Loss } else { Admitted::OldDiscards },
            tally,
        );
        assert_eq!(Self::check(&media).bad, report.bad);
        tally.add(if is_damaged { "salvages after damage" } else { "salvages" }, 1);
        media.devices.iter().for_each(|device| device.set_dead(false));
        self.carry_on(media, machine, model);
        self.mend(tally);
        true
    }

    /// Whether damage can have left a link without labels, or with old roots alone.
    fn has_lost_a_device(&self, error: &OpenError) -> bool {
        use OpenError::{MissingLink, NotAStore, Outdated, Stale};
        self.damage.severe
            && matches!(
                error,
                MissingLink { .. } | NotAStore { .. } | Outdated { .. } | Stale { .. }
            )
    }

    /// Crashes after a faulty round, and mends the store. Returns whether anything was left of it.
    pub(super) fn survive_fault(&mut self, tally: &mut Tally) -> bool {
        self.media.devices.iter().for_each(|device| _ = device.arm(None));
        let mut least = self.workload.promised.acknowledged;
        let is_flushed = self.machine.flush_and_announce().is_ok();
        if !is_flushed {
            assert!(
                self.damage.passing,
                "it turned read-only: {:?}",
                self.machine.handle.store().read_only()
            );
            assert!(self.machine.handle.store().read_only().unwrap().contains("drive"));
            let volume = self.machine.volumes()[0].id;
            assert_eq!(self.machine.write(volume, 0, &[1]), Err(IoError::ReadOnly));
            assert!(self.machine.read(volume, 0..4096).is_ok() || self.damage.lasting);
        }
        let mut media = self.media.after_kill();
        if self.rng.bool() {
            media = media.after_power_cut();
            least = if is_flushed { least } else { self.workload.promised.durable };
        }
        if is_flushed && self.rng.u8(..3) == 0 {
            self.inject_at_rest(&media, tally);
        }
        if self.damage.passing {
            let fault = [Fault::Misread, Fault::Error(Operation::Read)][self.rng.usize(..2)];
            media.devices[0].arm(Some(fault));
        }
        if is_flushed && self.damage.lasting && !self.damage.passing && self.rng.u8(..5) == 0 {
            return self.salvage(media, tally);
        }
        let mut machine = match self.open(&media) {
            Ok(machine) => machine,
            Err(error) if self.damage.lasting => return self.get_past(error, media, tally),
            Err(error) => panic!("after recovery: {error}"),
        };
        // Damage past the last mark looks like a power cut. Only a store that has failed leaves any.
        let (model, _) = self.explain(
            &mut machine,
            if is_flushed || !self.damage.lasting { least } else { 0 },
            tally,
        );
        self.carry_on(media, machine, model);
        self.mend(tally);
        true
    }

    /// Does what the refusal advises.
    fn get_past(&mut self, error: OpenError, media: Media, tally: &mut Tally) -> bool {
        use OpenError::{
            Damaged, DamagedLog, Device, MissingMeta, OutdatedMeta, Stale, UnreadableLog,
        };
        media.devices.iter().for_each(|device| _ = device.arm(None));
        match error {
            DamagedLog { .. } | UnreadableLog { .. } => tally.add("damaged logs refused", 1),
            Damaged(_) | Device { .. } | MissingMeta | OutdatedMeta { .. } | Stale { .. }
                if self.damage.severe =>
            {
                return self.salvage(media, tally);
            }
            error if self.has_lost_a_device(&error) => return false,
            error => panic!("after recovery: {error}"),
        }
        let mut machine = self.accept_loss(&media).unwrap();
        assert!(machine.handle.store().replayed().lost_records > 0 || self.damage.passing);
        assert_eq!(shape(&machine.volumes()), shape(&self.machine.volumes()));
        let model = self.compare(&mut machine, Admitted::Loss, tally);
        self.carry_on(media, machine, model);
        self.mend(tally);
        true
    }

    fn accept_loss(&mut self, media: &Media) -> Result<Machine, OpenError> {
        let mut settings = self.settings();
        settings.accept_loss = true;
        Machine::open(media, settings, 0)
    }

    /// A side that has been away is back, and has the only good copies of some blocks. It is either
    /// rebuilt, or all that is left of its mirror.
    pub(super) fn bring_back_stale_side(&mut self, tally: &mut Tally) {
        let topology = self.machine.topology();
        let columns = topology.links.iter().flat_map(|link| &link.0);
        let is_back = |side: &&Member| side.health == Health::Stale;
        let Some((sides, stale)) =
            columns.filter_map(|it| Some((it, it.iter().find(is_back)?))).next()
        else {
            return;
        };
        self.machine.idle(Duration::from_secs(2));
        self.machine.flush_and_announce().unwrap();
        let others: Vec<_> = sides.iter().filter(|side| *side != stale).collect();
        if self.rng.u8(..3) == 0 && others.iter().all(|side| side.name.is_some()) {
            let mut media = self.media.after_power_cut();
            let is_left = |side: &&Member| !others.contains(side);
            media.devices.retain(|it| {
                topology.iter().filter(is_left).any(|side| side.name.as_deref() == Some(it.name()))
            });
            return self.run_on_stale_side(&media, tally);
        }
        let device = self.media.device(stale).clone();
        let trusted: Vec<_> = others
            .iter()
            .filter(|it| it.health == Health::Good)
            .map(|it| self.media.device(it).clone())
            .collect();
        if device.dead_sectors() > 0 {
            return;
        }
        let is_data = |block: &[u8; 4096]| block[..4] == block[4..8] && block[..4] != [0; 4];
        let mut shared = device.find(is_data);
        shared.retain(|&at| trusted.iter().all(|side| side.contents(at) == device.contents(at)));
        self.rng.shuffle(&mut shared);
        let rotten: Vec<DeviceBlock> = shared.into_iter().take(30).collect();
        trusted.iter().for_each(|side| rotten.iter().for_each(|&at| side.rot(at)));
        let copies = trusted.iter().flat_map(|side| rotten.iter().map(move |&at| (side, at)));
        let copies: Vec<_> = copies.map(|(side, at)| (side, at, side.contents(at))).collect();
        let (donor, device): (_, Arc<dyn Device>) = (device.clone(), Arc::new(device));
        let rescued = self.machine.wait(self.machine.handle.rescue(stale.id, &device)).unwrap();
        // A CRC needs its header on the stale side too, and a stripe may have dealt that elsewhere.
        assert!(rescued.bad.is_empty() || self.has_crcs, "the stale side has those blocks");
        if !rescued.bad.is_empty() {
            tally.add("rescues refused", 1);
            for (side, at, _) in copies.into_iter().filter(|it| it.0.contents(it.1) == it.2) {
                side.overwrite(at, donor.contents(at));
            }
        }
        self.machine.wait(self.machine.handle.replace(stale.id, device, false)).unwrap();
        assert!(read_all(&mut self.machine, false).iter().all(|run| self.model.holds(run)));
        tally.add("blocks rescued", rescued.repaired);
    }

    /// On a copy of the store, since all that came later is lost.
    fn run_on_stale_side(&mut self, media: &Media, tally: &mut Tally) {
        if skink_dataplane::trust_stale_sides(&media.all()).unwrap().is_empty() {
            // Nothing here knows that it is stale. Only the witness would.
            assert_eq!(self.machine.columns().len(), 1);
        }
        let mut machine = self.accept_loss(media).unwrap_or_else(|error| {
            assert!(matches!(error, OpenError::Damaged(_)), "{error}");
            skink_dataplane::salvage(&media.all(), &Default::default(), |_, _| {}).unwrap();
            self.open(media).unwrap()
        });
        for Run { volume, first, tags } in read_all(&mut machine, true) {
            let mut blocks = tags.chunks(8).zip(first / 8..);
            assert!(blocks.all(|(tags, block)| self.past.has(
                volume,
                block,
                tags.try_into().unwrap()
            )));
        }
        tally.add("stale sides trusted", 1);
    }

    fn check(media: &Media) -> CheckReport {
        skink_dataplane::check(&media.after_kill().all(), None, |_, _| {}).unwrap()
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
        let mut report = Self::check(&self.media);
        assert_eq!(scrubbed.bad, report.bad);
        assert!(report.repairable == 0 || scrubbed.segments_stuck > 0);
        tally.add("copies repaired", self.machine.handle.store().lifetime().blocks_repaired);
        assert!(report.bad.is_empty() || self.damage.lasting);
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
            report = Self::check(&self.media);
        }
        if scrubbed.segments_stuck > 0 {
            self.has_stuck_segments =
                self.machine.wait(self.machine.handle.scrub()).unwrap().segments_stuck > 0;
            let status = self.machine.status();
            assert!(!self.has_stuck_segments || status.full, "{scrubbed:?} {status:?}");
        }
        assert!(Self::check(&self.media).headerless == 0 || self.has_stuck_segments);
        tally.add("segments moved", scrubbed.segments_moved);
        tally.add("segments retired", self.machine.status().retired_segments.into());
        if self.machine.volumes().iter().all(|volume| volume.origin.is_some()) {
            self.names += 1;
            self.machine.create(&format!("v{}", self.names), self.size_limit / 2, false);
        }
        // Ending with a checkpoint leaves the damage out of every later replay.
        self.machine.change(Change::Allow {
            host: "nqn.x".parse().unwrap(),
            allowance: Default::default(),
        });
        self.rebase();
        (self.damage, self.wounds) = (Damage::default(), Vec::new());
    }
}
