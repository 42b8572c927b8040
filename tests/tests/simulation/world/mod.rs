//! One seed's life: rounds of random work, each of which may end in a crash or a fault.
//!
//! A crash is a copy of the devices taken at one step. The original runs on until its requests have
//! finished, which tells the order of every commit that the copy might hold.

mod changes;
mod faults;
mod past;
mod recovery;
mod remedies;
mod space;

use std::num::NonZeroU64;

use changes::Changing;
use fastrand::Rng;
use faults::{Damage, Wound};
use past::Past;
use skink_dataplane::{
    Change, Cleaning, IoError, Member, Placement, Safeguard, Settings, Tuning, TxHandle, Volume,
};

use crate::chores::{self, Chore};
use crate::history;
use crate::machine::{Machine, Media};
use crate::model::{Commit, Model};
use crate::tally::Tally;
use crate::transactions::{self, Transactions};
use crate::workload::{DEPTH_MAX, Promised, REQUEST_PAGES_MAX, Workload, verify};

const ROUNDS: usize = 14;

struct Crash {
    media: Media,
    power_cut: bool,
    promised: Promised,
    /// Whether the round's change to the catalog had been acknowledged.
    changed: bool,
    /// The columns, if no task may have been changing them.
    columns: Vec<Vec<Member>>,
}

pub struct World {
    rng: Rng,
    faults: bool,
    sabotage: Option<Safeguard>,
    media: Media,
    /// As they were some rounds ago.
    earlier: Media,
    segment_blocks: u64,
    /// Whether some openings give blocks CRCs, as format 1 did.
    has_crcs: bool,
    machine: Machine,
    workload: Workload,
    /// Whether this life has transactions, and whether it has snapshots.
    transacts: bool,
    branches: bool,
    /// The round's transactions that wrote, each with its version if it entered the log.
    outcomes: Vec<(TxHandle, Option<u64>)>,
    /// The state at the last recovery or flush, the commits since, and the state after them.
    base: Model,
    commits: Vec<Commit>,
    model: Model,
    /// The volumes' sizes may add up to this.
    size_limit: u64,
    names: u32,
    damage: Damage,
    wounds: Vec<Wound>,
    /// Whether a scrub has said that it had no room to finish.
    has_stuck_segments: bool,
    past: Past,
    /// The least capacity that the store has had in this round.
    capacity: u64,
    /// The device that dies in this round.
    doomed: Option<Member>,
}

pub fn settings(rng: &mut Rng, sabotage: Option<Safeguard>) -> Settings {
    let mut settings = Settings::default();
    settings.cores = rng.usize(1..=4);
    settings.ram_cache_bytes = [0, 0, 64, 1000][rng.usize(..4)] * 4096;
    settings.port_pages = DEPTH_MAX * REQUEST_PAGES_MAX + transactions::PAGES_MAX;
    settings.checkpoint_bytes = [40, 300, 10_000][rng.usize(..3)] * 4096;
    settings.stripe_shift = rng.u32(0..6);
    settings.slice_entries = [4, 32, 1024][rng.usize(..3)];
    settings.ring_messages = [2, 16, 256][rng.usize(..3)];
    settings.cleaner = [Cleaning::MoveToTail, Cleaning::CompactInBody][rng.usize(..2)];
    settings.clean_ahead = [None, Some(true), Some(false)][rng.usize(..3)];
    settings.placement = if rng.u8(..4) == 0 { Placement::Rotate } else { Placement::Chain };
    (settings.sabotage, settings.opened_at) = (sabotage, std::time::Duration::from_secs(1 << 30));
    settings
}

fn shape(volumes: &[Volume]) -> Vec<(u32, u64)> {
    volumes.iter().map(|volume| (volume.id.0, volume.size)).collect()
}

impl World {
    pub fn new(seed: u64, faults: bool, sabotage: Option<Safeguard>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (segment_blocks, segments) = match seed % 40 {
            19 => (16_384, 16),
            3 | 27 => (2048, 18),
            7 | 15 | 23 | 31 => (256, 24),
            _ => [(32, 72), (64, 40)][rng.usize(..2)],
        };
        let blocks = chores::random_topology(&mut rng, segment_blocks, segments);
        let mut media = Media::format_as(&mut rng, &blocks, Some(segment_blocks as u32));
        let deallocating =
            media.devices.iter_mut().zip(0..).filter(|(_, at)| (seed + at).is_multiple_of(3));
        deallocating.for_each(|(device, _)| device.deallocates = true);
        let mut machine = Machine::open(&media, settings(&mut rng, sabotage), rng.u64(..)).unwrap();
        let capacity = machine.handle.store().capacity();
        let size_limit =
            [capacity / 2, capacity - 92 * 4096, capacity * 2][rng.usize(..3)].min(16 << 20);
        machine.create("first", size_limit / 2, false);
        machine.create("second", size_limit / 2 - 8192, rng.u8(..6) == 0);
        if rng.u8(..4) == 0 {
            let mut tuning = Tuning::default();
            tuning.max_iops = Some(NonZeroU64::new(rng.u64(5000..50_000)));
            tuning.share = rng.u16(1..1000).try_into().ok();
            machine.change(Change::Set { name: "first".parse().unwrap(), tuning });
        }
        if rng.u8(..3) == 0 {
            machine.keep("first", [3, 100, u32::MAX][rng.usize(..3)], rng.u32(..2));
        }
        Self {
            workload: Workload::new(rng.fork()),
            transacts: rng.u8(..3) != 0,
            branches: rng.bool(),
            outcomes: Vec::new(),
            wounds: Vec::new(),
            has_stuck_segments: false,
            past: Past::default(),
            earlier: media.after_kill(),
            segment_blocks,
            has_crcs: sabotage.is_none() && rng.u8(..5) == 0,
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
            damage: Damage::default(),
            capacity,
            doomed: None,
        }
    }

    fn settings(&mut self) -> Settings {
        let crcs = (self.has_crcs && self.rng.bool()).then_some(Safeguard::KeyedChecksums);
        settings(&mut self.rng, self.sabotage.or(crcs))
    }

    pub fn run(mut self, tally: &mut Tally) {
        if self.has_crcs {
            self.workload.oddities[2] = 0;
        }
        for _ in 0..ROUNDS {
            if self.rng.u8(..3) == 0 {
                self.earlier = self.media.after_kill();
            }
            let moved = self.machine.handle.store().lifetime().blocks_moved;
            let faulty = self.faults && self.rng.u8(..3) == 0;
            if faulty {
                self.inject(tally);
            }
            let before = self.machine.volumes();
            let crashes = self.work(!faulty, tally);
            tally
                .add("blocks cleaned", self.machine.handle.store().lifetime().blocks_moved - moved);
            if !faulty {
                self.try_crashes(crashes, &before, tally);
            } else if !self.survive_fault(tally) {
                return tally.add("links destroyed", 1);
            }
            self.check_space(&before, tally);
            if self.rng.u8(..12) == 0 {
                assert!(self.lose_checkpoint(tally));
            }
            if self.rng.u8(..3) == 0 {
                self.bring_back_stale_side(tally);
            }
            if self.branches && self.rng.u8(..6) == 0 {
                self.delete_as_appraised(tally);
            }
        }
        self.delete_all(tally);
    }

    /// Runs a round of requests to its end, and checks their answers.
    fn work(&mut self, may_crash: bool, tally: &mut Tally) -> Vec<Crash> {
        let volumes = self.machine.volumes();
        let (count, depth) = (self.rng.usize(1..900), self.rng.usize(1..=DEPTH_MAX));
        let mut change_at = (may_crash && self.rng.u8(..4) < if self.branches { 3 } else { 1 })
            .then(|| self.rng.usize(..count));
        let (mut change, mut crashes) = (None::<Changing>, Vec::new());
        let mut transactions = Transactions::new(self.rng.fork(), self.transacts);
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
                change = Some(self.start_change(&volumes));
                crash_at.push(submitted);
                tally.add("catalog changes", 1);
            }
            if chore_at.take_if(|at| *at <= submitted).is_some() {
                chore = Some(Chore::start(
                    &mut self.rng,
                    &mut self.media,
                    &self.machine,
                    self.doomed.as_ref(),
                    self.segment_blocks,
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
            self.workload.collect(&mut self.machine, |request| transactions.complete(request));
            transactions.step(&mut self.machine, &mut self.workload, &volumes, submitted < count);
            if change.as_mut().is_some_and(|change| change.poll(self.workload.ops.len(), tally)) {
                crash_at.push(0);
            }
            let changed = change.as_ref().is_some_and(Changing::is_done);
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
            if submitted >= count
                && change_at.is_none()
                && self.workload.in_flight == 0
                && transactions.is_idle()
                && changed == change.is_some()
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
        let records = transactions.finish();
        let results = ops.iter().filter(|op| !op.transactional).map(|op| op.result.unwrap());
        for result in results.chain(records.iter().map(|record| record.result)) {
            self.account_for(result, change.is_some(), &volumes, tally);
        }
        tally.add("requests", ops.len() as u64);
        let start = self.model.clone();
        let mut commits = verify(&mut self.model, &ops);
        self.past.record(start.clone(), &commits);
        history::check(&start, &commits, &ops, &records, tally);
        self.outcomes = records
            .iter()
            .filter_map(|record| Some((record.handle?, ops[record.commit?].version)))
            .collect();
        if let Some(change) = change {
            self.branch(&change, &start, &volumes, &ops, &mut commits);
        }
        self.commits.extend(commits);
        crashes
    }

    fn account_for(
        &self,
        result: Result<(), IoError>,
        changed: bool,
        before: &[Volume],
        tally: &mut Tally,
    ) {
        let sizes = |volumes: &[Volume]| volumes.iter().map(|volume| volume.size).sum::<u64>();
        let most = self.size_limit.max(sizes(before)).max(sizes(&self.machine.volumes()));
        match result {
            Ok(()) => {}
            Err(IoError::Mismatch) => tally.add("mismatches", 1),
            Err(IoError::NoVolume | IoError::OutOfRange) if changed => {}
            Err(IoError::Conflict) => tally.add("conflicts", 1),
            // To make room, or for a shrinking.
            Err(IoError::Aborted) => tally.add("transactions aborted by the store", 1),
            Err(IoError::OutcomeUnknown) if self.damage.passing => tally.add("commits in doubt", 1),
            Err(IoError::Full)
                if most + 92 * 4096 + most / 24 * u64::from(self.branches) > self.capacity =>
            {
                tally.add("full", 1)
            }
            Err(IoError::ReadOnly) if self.damage.passing => tally.add("read-only", 1),
            Err(IoError::Corrupt { .. } | IoError::Unreadable { .. }) if self.damage.lasting => {
                tally.add("bad blocks reported", 1);
            }
            Err(error) => panic!("a request failed without cause: {error:?}"),
        }
    }
}
