//! One seed's life: rounds of random work, each of which may end in a crash or a fault.
//!
//! A crash is a copy of the devices taken at one step. The original runs on until its requests have
//! finished, which tells the order of every commit that the copy might hold.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::time::Duration;

use fastrand::Rng;
use skink_dataplane::{
    Array, Change, Cleaning, IoError, Member, OpenError, Safeguard, SalvageOptions, Settings,
    Tuning, Volume,
};
use skink_drivers::sim::Fault;
use skink_drivers::{Device, DeviceBlock, Operation};

use crate::chores::{self, Chore};
use crate::machine::{Machine, Media};
use crate::model::{Model, Run, SECTOR, stamps_of};
use crate::workload::{DEPTH_MAX, Promised, REQUEST_PAGES_MAX, Workload, verify};

const ROUNDS: usize = 14;

/// How often each kind of event happened, to show that the runs reach them.
#[derive(Debug, Default, PartialEq)]
pub struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    pub fn add(&mut self, event: &'static str, count: u64) {
        *self.0.entry(event).or_default() += count;
    }

    pub fn assert_covers(&self, events: &[&str]) {
        for event in events {
            assert!(self.0.get(event).is_some_and(|&count| count > 0), "no run reached: {event}");
        }
    }
}

struct Crash {
    media: Media,
    power_cut: bool,
    promised: Promised,
    /// Whether the round's change to the catalog had been acknowledged.
    changed: bool,
    /// The columns, if no task may have been changing them.
    columns: Vec<Vec<Member>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Damage {
    None,
    /// To a side of a mirror, or to the cache: nothing may show.
    Masked,
    /// One transfer fails or lies, and the medium stays sound.
    Passing,
    Lasting,
    /// Two places at once, which may be both copies of something.
    Double,
}

pub struct World {
    rng: Rng,
    faults: bool,
    sabotage: Option<Safeguard>,
    media: Media,
    machine: Machine,
    workload: Workload,
    /// The state at the last recovery or flush, the commits since, and the state after them.
    base: Model,
    commits: Vec<(u64, Vec<Run>)>,
    model: Model,
    /// The volumes' sizes may add up to this.
    size_limit: u64,
    names: u32,
    damage: Damage,
    /// The least capacity that the store has had in this round.
    capacity: u64,
    /// The device that dies in this round.
    doomed: Option<Member>,
}

fn settings(rng: &mut Rng, sabotage: Option<Safeguard>) -> Settings {
    let mut settings = Settings::default();
    settings.cores = rng.usize(1..=4);
    settings.ram_cache_bytes = [0, 0, 64, 1000][rng.usize(..4)] * 4096;
    settings.port_pages = DEPTH_MAX * REQUEST_PAGES_MAX;
    settings.checkpoint_bytes = [40, 300, 10_000][rng.usize(..3)] * 4096;
    settings.stripe_shift = rng.u32(0..6);
    settings.slice_entries = [4, 32, 1024][rng.usize(..3)];
    settings.ring_messages = [2, 16, 256][rng.usize(..3)];
    settings.cleaner = [Cleaning::MoveToTail, Cleaning::CompactInBody][rng.usize(..2)];
    settings.clean_ahead = [None, Some(true), Some(false)][rng.usize(..3)];
    settings.sabotage = sabotage;
    settings
}

fn shape(volumes: &[Volume]) -> Vec<(u32, u64)> {
    volumes.iter().map(|volume| (volume.id.0, volume.size)).collect()
}

impl World {
    pub fn new(seed: u64, faults: bool, sabotage: Option<Safeguard>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (segment_blocks, segments) = [(32, 72), (64, 40)][rng.usize(..2)];
        let blocks = chores::random_topology(&mut rng, segment_blocks, segments);
        let media = Media::format_as(&mut rng, &blocks, Some(segment_blocks as u32));
        let mut machine = Machine::open(&media, settings(&mut rng, sabotage), rng.u64(..)).unwrap();
        let capacity = machine.handle.store().capacity();
        let size_limit = [capacity / 2, capacity - 92 * 4096, capacity * 2][rng.usize(..3)];
        machine.create("first", size_limit / 2, false);
        machine.create("second", size_limit / 2 - 8192, rng.u8(..6) == 0);
        if rng.u8(..4) == 0 {
            let mut tuning = Tuning::default();
            tuning.max_iops = Some(NonZeroU64::new(rng.u64(5000..50_000)));
            tuning.share = rng.u16(1..1000).try_into().ok();
            machine.change(Change::Set { name: "first".parse().unwrap(), tuning });
        }
        Self {
            workload: Workload::new(rng.fork()),
            rng,
            faults,
            sabotage,
            media,
            machine,
            base: Model::default(),
            commits: Vec::new(),
            model: Model::default(),
            size_limit,
            names: 0,
            damage: Damage::None,
            capacity,
            doomed: None,
        }
    }

    pub fn run(mut self, tally: &mut Tally) {
        for _ in 0..ROUNDS {
            let moved = self.machine.handle.store().lifetime().blocks_moved;
            let faulty = self.faults && self.rng.u8(..3) == 0;
            if faulty {
                self.inject();
            }
            let before = self.machine.volumes();
            let crashes = self.work(!faulty, tally);
            tally
                .add("blocks cleaned", self.machine.handle.store().lifetime().blocks_moved - moved);
            if !faulty {
                self.try_crashes(crashes, &before, tally);
            } else if !self.survive_fault(tally) {
                return;
            }
            if self.rng.u8(..12) == 0 {
                self.salvage(tally);
            }
        }
    }

    fn random_change(&mut self, volumes: &[Volume]) -> Change {
        let room = self.size_limit - volumes.iter().map(|volume| volume.size).sum::<u64>();
        let Volume { name, size, .. } = volumes[self.rng.usize(..volumes.len())].clone();
        match self.rng.u8(..3) {
            0 if volumes.len() > 1 => Change::Delete { name },
            0 | 1 if room >= 4096 && volumes.len() < 4 => {
                self.names += 1;
                let (name, size) =
                    (format!("v{}", self.names).parse().unwrap(), room / 4096 * 4096);
                Change::Create {
                    name,
                    uuid: uuid::Uuid::nil(),
                    size,
                    block_size: Default::default(),
                    sync: self.rng.u8(..6) == 0,
                }
            }
            _ if room >= 8192 => {
                Change::Resize { name, size: size + room / 4096 * 4096, shrink: false }
            }
            _ => Change::Resize { name, size: self.rng.u64(1..=size), shrink: true },
        }
    }

    /// Runs a round of requests to its end, and checks their answers.
    fn work(&mut self, may_crash: bool, tally: &mut Tally) -> Vec<Crash> {
        let volumes = self.machine.volumes();
        let (count, depth) = (self.rng.usize(1..900), self.rng.usize(1..=DEPTH_MAX));
        let mut change_at = (may_crash && self.rng.u8(..4) == 0).then(|| self.rng.usize(..count));
        let (mut change, mut changed, mut crashes) = (None, false, Vec::new());
        let mut crash_at: Vec<usize> =
            (0..3).filter(|_| may_crash).map(|_| self.rng.usize(..count)).collect();
        let mut chore_at = (may_crash && self.rng.u8(..3) == 0).then(|| self.rng.usize(..count));
        let (mut chore, columns) =
            (None::<Chore>, chore_at.map_or(self.machine.columns(), |_| Vec::new()));
        self.doomed = self
            .rng
            .choice(self.machine.dispensable())
            .filter(|_| may_crash && self.rng.u8(..5) == 0);
        let mut death_at = self.doomed.as_ref().map(|_| self.rng.usize(..count));
        self.capacity = self.machine.handle.store().capacity();
        for step in 0.. {
            assert!(step < 5_000_000, "requests never finished");
            let submitted = self.workload.ops.len();
            if submitted < count && self.workload.in_flight < depth && self.rng.u8(..4) != 0 {
                self.workload.submit(&mut self.machine, &volumes);
                continue;
            }
            if change_at.take_if(|at| *at <= submitted).is_some() {
                let random = self.random_change(&volumes);
                change = Some(self.machine.handle.change(random));
                crash_at.push(submitted);
                tally.add("catalog changes", 1);
            }
            if chore_at.take_if(|at| *at <= submitted).is_some() {
                chore = Some(Chore::start(
                    &mut self.rng,
                    &mut self.media,
                    &self.machine,
                    self.doomed.as_ref(),
                ));
            }
            if death_at.take_if(|at| *at <= submitted).is_some() {
                self.media.device(self.doomed.as_ref().unwrap()).set_dead(true);
                crash_at.extend([submitted; 2]);
                tally.add("devices lost", 1);
            }
            if let Some(running) = &mut chore {
                let finished = running.poll(tally);
                if finished || running.wants_crash(&mut self.rng, &self.media) {
                    crash_at.push(if finished || self.rng.bool() { 0 } else { submitted });
                    tally.add("crashes in tasks", 1);
                }
                chore.take_if(|_| finished);
            }
            self.capacity = self.capacity.min(self.machine.handle.store().capacity());
            self.machine.step();
            self.workload.collect(&mut self.machine);
            if let Some(result) = change.as_ref().and_then(|change| change.poll()) {
                result.unwrap();
                (change, changed) = (None, true);
                crash_at.push(0);
            }
            let due = crash_at
                .iter()
                .position(|&at| at == 0 || at <= submitted && self.rng.u8(..40) == 0);
            if let Some(due) = due {
                crash_at.swap_remove(due);
                let power_cut = self.rng.u8(..4) != 0;
                let media =
                    if power_cut { self.media.after_power_cut() } else { self.media.after_kill() };
                let (promised, columns) = (self.workload.promised, columns.clone());
                crashes.push(Crash { media, power_cut, promised, changed, columns });
            }
            if submitted == count
                && self.workload.in_flight == 0
                && change.is_none()
                && chore.is_none()
            {
                break;
            }
        }
        if let Some(doomed) = &self.doomed {
            // Writing the labels makes the store notice.
            assert_eq!(self.machine.wait(self.machine.handle.scrub()).unwrap().bad, []);
            assert!(!self.machine.dispensable().contains(doomed));
            self.media.device(doomed).set_dead(false);
        }
        let ops = std::mem::take(&mut self.workload.ops);
        for op in &ops {
            self.account_for(op.result.unwrap(), changed, tally);
        }
        tally.add("requests", ops.len() as u64);
        self.commits.extend(verify(&mut self.model, &ops));
        crashes
    }

    fn account_for(&self, result: Result<(), IoError>, changed: bool, tally: &mut Tally) {
        match result {
            Ok(()) => {}
            Err(IoError::Mismatch) => tally.add("mismatches", 1),
            Err(IoError::NoVolume | IoError::OutOfRange) if changed => {}
            Err(IoError::Full) if self.size_limit + 92 * 4096 > self.capacity => {
                tally.add("full", 1)
            }
            Err(IoError::ReadOnly) if self.damage == Damage::Passing => tally.add("read-only", 1),
            Err(IoError::Corrupt { .. } | IoError::Unreadable { .. })
                if self.has_lasting_damage() =>
            {
                tally.add("bad blocks reported", 1);
            }
            Err(error) => panic!("a request failed without cause: {error:?}"),
        }
    }

    fn has_lasting_damage(&self) -> bool {
        matches!(self.damage, Damage::Lasting | Damage::Double)
    }

    /// Recovers from each crash. Then carries on from one of them, or from the original.
    fn try_crashes(&mut self, crashes: Vec<Crash>, before: &[Volume], tally: &mut Tally) {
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
            let (model, version) = self.explain(&mut machine, least);
            let lost = self
                .commits
                .iter()
                .filter(|(it, _)| (version + 1..=promised.acknowledged).contains(it));
            tally.add("unflushed commits lost", lost.count() as u64);
            self.compare_sides(&media, &machine, &model, tally);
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
            Ok(mut machine) => drop(self.explain(&mut machine, least)),
            Err(OpenError::Stale { .. }) => tally.add("stale sides refused", 1),
            Err(error) => panic!("after recovery: {error}"),
        }
    }

    /// After recovery, either side of a mirror has everything.
    fn compare_sides(
        &mut self,
        media: &Media,
        machine: &Machine,
        model: &Model,
        tally: &mut Tally,
    ) {
        let media = media.after_power_cut();
        if self.rng.bool() && chores::kill_sides(&mut self.rng, &media, &machine.columns()) > 0 {
            let mut machine =
                self.open(&media).unwrap_or_else(|error| panic!("after recovery: {error}"));
            assert!(
                self.read_all(&mut machine).iter().all(|run| model.holds(run)),
                "after recovery: sides differ"
            );
            tally.add("sides compared", 1);
        }
    }

    /// Without its checkpoint, the store must have all that it had, and at most old discards more.
    fn salvage(&mut self, tally: &mut Tally) {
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
        let (found, mut model) = (self.read_all(&mut machine), Model::default());
        model.apply(&found);
        for volume in machine.volumes() {
            for first in (0..(volume.size / SECTOR) as usize).step_by(8) {
                let block =
                    |model: &Model| model.get(volume.id, first..first + 8).collect::<Vec<_>>();
                assert!(
                    block(&model) == block(&self.model) || block(&self.model) == [0; 8],
                    "salvage lost a block"
                );
            }
        }
        media.devices.iter().for_each(|device| device.set_dead(false));
        self.carry_on(media, machine, model);
        self.mend(tally);
        tally.add("salvages", 1);
    }

    fn open(&mut self, media: &Media) -> Result<Machine, OpenError> {
        Machine::open(media, settings(&mut self.rng, self.sabotage), self.rng.u64(..))
    }

    fn cut_during_recovery(&mut self, media: Media) -> Media {
        media.fuse.set(self.rng.u64(..40 * media.devices.len() as u64 + 30));
        if let Ok(mut machine) = self.open(&media) {
            (0..self.rng.u32(..400)).for_each(|_| machine.step());
        }
        media.after_power_cut()
    }

    fn carry_on(&mut self, media: Media, machine: Machine, model: Model) {
        (self.media, self.machine, self.model) = (media, machine, model);
        self.workload.promised = Promised::default();
        self.rebase();
    }

    /// Everything so far is durable.
    fn rebase(&mut self) {
        self.machine
            .volumes()
            .iter()
            .for_each(|volume| self.model.truncate(volume.id, volume.size));
        (self.base, self.workload.guess) = (self.model.clone(), self.model.clone());
        self.commits.clear();
    }

    /// Every readable block of every volume.
    fn read_all(&self, machine: &mut Machine) -> Vec<Run> {
        let mut runs = Vec::new();
        for volume in machine.volumes() {
            let mut ranges = Vec::new();
            ranges.extend(
                (0..volume.size).step_by(1 << 20).map(|at| at..volume.size.min(at + (1 << 20))),
            );
            while let Some(range) = ranges.pop() {
                match machine.read(volume.id, range.clone()) {
                    Ok(bytes) => {
                        let (first, stamps) =
                            ((range.start / SECTOR) as usize, stamps_of(&bytes).collect());
                        runs.push(Run { volume: volume.id, first, stamps });
                    }
                    Err(error) if !self.has_lasting_damage() => panic!("after recovery: {error:?}"),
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

    /// The recovered volumes must be the state after some prefix of the commits, `least` included.
    fn explain(&self, machine: &mut Machine, least: u64) -> (Model, u64) {
        let found = self.read_all(machine);
        let (mut model, mut version) = (self.base.clone(), 0);
        for next in self.commits.iter().map(Some).chain([None]) {
            let promises_kept = next.is_none_or(|(next, _)| *next > least);
            if promises_kept && found.iter().all(|run| model.holds(run)) {
                for volume in machine.volumes().iter().filter(|_| !self.has_lasting_damage()) {
                    model.truncate(volume.id, volume.size);
                    assert!(
                        (model.used_at_least(volume.id)..=volume.size).contains(&volume.used())
                    );
                }
                return (model, version.max(least));
            }
            if let Some((next, edits)) = next {
                model.apply(edits);
                version = *next;
            }
        }
        panic!("after recovery: no prefix that includes commit {least} matches");
    }

    fn inject(&mut self) {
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
    }

    /// Crashes after a faulty round, and mends the store. Returns whether it could be opened.
    fn survive_fault(&mut self, tally: &mut Tally) -> bool {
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
        let (model, _) = self.explain(&mut machine, least);
        self.carry_on(media, machine, model);
        self.mend(tally);
        true
    }

    /// The user's way out of a damaged log must leave a store that works.
    fn accept_loss(&mut self, media: &Media) {
        let mut settings = settings(&mut self.rng, None);
        settings.accept_loss = true;
        let mut machine = Machine::open(media, settings, 0).unwrap();
        self.read_all(&mut machine);
        machine.close().unwrap();
        self.open(&media.after_power_cut()).unwrap();
    }

    /// Discards the blocks that `check` lists; then the store must be sound again.
    fn mend(&mut self, tally: &mut Tally) {
        self.machine.idle(Duration::from_secs(2));
        let scrubbed = self.machine.wait(self.machine.handle.scrub()).unwrap();
        let report =
            skink_dataplane::check(&self.media.after_kill().all(), None, |_, _| {}).unwrap();
        assert_eq!((&scrubbed.bad, 0), (&report.bad, report.repairable));
        tally.add("copies repaired", self.machine.handle.store().lifetime().blocks_repaired);
        assert!(report.bad.is_empty() || self.has_lasting_damage());
        for bad in report.bad {
            let volume = self.machine.handle.store().catalog().named(&bad.volume).unwrap().id;
            assert!(self.machine.read(volume, bad.offset..bad.offset + 4096).is_err());
            self.machine.discard(volume, bad.offset..bad.offset + bad.length).unwrap();
            let (first, stamps) =
                ((bad.offset / SECTOR) as usize, vec![0; (bad.length / SECTOR) as usize]);
            self.model.apply(&[Run { volume, first, stamps }]);
            tally.add("bad blocks reported", bad.length / 4096);
        }
        // Ending with a checkpoint leaves the damage out of every later replay.
        self.machine.change(Change::Allow { host: "nqn.x".parse().unwrap(), volumes: Vec::new() });
        self.rebase();
        self.damage = Damage::None;
    }
}
