//! An appliance and its hosts, stepped by one thread.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use skink_dataplane::{BlockSize, Change, CoreId, Frontend, Settings, Tick, VolumeId};
use skink_nvmf::target::{Strangers, Subsystem, Target};
use skink_tests::machine::{Machine, Media};
use skink_tests::name;
use skink_tests::served::NQN;

use crate::cable::Cable;
use crate::host::{Habits, Host};
use crate::ledger::{Ledger, Limit};
use crate::model::{Model, VOLUMES};

/// The volumes that never have a limit, and those that may.
pub const FREE: [usize; 2] = [0, 1];
pub const LIMITED: [usize; 2] = [2, 3];
const STEP: Duration = Duration::from_micros(50);
const STORE_BLOCKS: u64 = 32 << 10;

/// How often each kind of event happened, to show that the runs reach them.
pub type Tally = BTreeMap<&'static str, u64>;

/// What the hosts have in common.
pub struct Scene {
    pub rng: Rng,
    pub now: Tick,
    pub model: Model,
    pub volumes: Vec<VolumeId>,
    pub ledgers: Vec<Ledger>,
    pub tally: Tally,
    /// Every connection of this opening, and how many of them the target has been given.
    cables: Vec<Cable>,
    attached: usize,
}

impl Scene {
    pub fn count(&mut self, event: &'static str) {
        *self.tally.entry(event).or_default() += 1;
    }

    /// Whether something that happens about once in `span` does in this step.
    pub fn happens_every(&mut self, span: Duration) -> bool {
        self.rng.u128(..span.as_micros() / STEP.as_micros()) == 0
    }

    /// A new connection to the target.
    pub fn plug(&mut self, window: usize) -> Cable {
        self.cables.push(Cable::new(window));
        self.cables.last().unwrap().clone()
    }
}

pub struct World {
    pub scene: Scene,
    pub hosts: Vec<Host>,
    pub machine: Machine,
    media: Media,
    subsystem: Arc<Subsystem>,
    targets: Vec<Target>,
    /// A core that is not being run, and for how many more steps.
    stalled: (usize, u32),
}

fn open(media: &Media, rng: &mut Rng, cores: usize) -> Machine {
    let mut settings = Settings::default();
    (settings.cores, settings.opened_at) = (cores, Duration::from_secs(1 << 30));
    settings.ram_cache_bytes = rng.choice([0, 1 << 20, 8 << 20]).unwrap();
    settings.stripe_shift = rng.u32(1..=8);
    Machine::open(media, settings, rng.u64(..)).unwrap()
}

fn set(volume: usize, limit: Limit) -> Change {
    Change::Set { name: name(&format!("v{volume}")), tuning: limit.tuning() }
}

fn serve(machine: &mut Machine) -> (Arc<Subsystem>, Vec<Target>, Tick) {
    let store = machine.handle.store().clone();
    let subsystem = Subsystem::new(store, name(NQN), Strangers::Loopback).unwrap();
    let now = machine.cores.iter_mut().map(|core| core.port().now()).max().unwrap();
    (subsystem.clone(), Target::simulated(&subsystem), now)
}

fn ledgers() -> Vec<Ledger> {
    VOLUMES.map(|_| Ledger::new(Limit::None, Tick::ZERO)).into()
}

impl World {
    pub fn new(seed: u64, cores: usize) -> Self {
        let mut rng = Rng::with_seed(seed);
        let media = Media::format(&mut rng, &[STORE_BLOCKS], None);
        let mut machine = open(&media, &mut rng, cores);
        for (volume, (size, blocks)) in VOLUMES.into_iter().enumerate() {
            machine.change(Change::Create {
                name: name(&format!("v{volume}")),
                uuid: uuid::Uuid::from_u128(rng.u128(..)),
                size: size as u64 * blocks,
                block_size: BlockSize::try_from(size as u32).unwrap(),
                sync: false,
            });
        }
        let volumes = machine.volumes().iter().map(|volume| volume.id).collect();
        let (subsystem, targets, now) = serve(&mut machine);
        let (model, ledgers, tally, cables) = (Model::new(), ledgers(), Tally::new(), Vec::new());
        let scene = Scene { rng, now, model, volumes, ledgers, tally, cables, attached: 0 };
        Self { scene, hosts: Vec::new(), machine, media, subsystem, targets, stalled: (0, 0) }
    }

    pub fn add_host(&mut self, habits: Habits) {
        self.hosts.push(Host::new(self.hosts.len() as u8, habits));
    }

    /// Returns when it holds. The hosts go on meanwhile.
    pub fn limit(&mut self, volume: usize, limit: Limit) {
        self.scene.ledgers[volume] = Ledger::new(Limit::None, self.scene.now);
        let change = self.machine.handle.change(set(volume, limit));
        self.await_that("a change of a limit", |_| change.poll().map(Result::unwrap).is_some());
        // Until a core that has fallen behind has heard of it.
        self.run(STEP * 400);
        self.scene.ledgers[volume] = Ledger::new(limit, self.scene.now);
    }

    fn step(&mut self) {
        let Self { scene, machine, stalled, .. } = self;
        scene.now = scene.now + STEP;
        self.hosts.iter_mut().for_each(|host| host.step(scene));
        for cable in &scene.cables[std::mem::replace(&mut scene.attached, scene.cables.len())..] {
            self.subsystem
                .attach(Box::new(cable.clone()), CoreId(scene.rng.usize(..machine.cores.len())));
        }
        if stalled.1 == 0 && scene.rng.u16(..500) == 0 {
            *stalled = (scene.rng.usize(..machine.cores.len()), scene.rng.u32(..300));
        }
        stalled.1 = stalled.1.saturating_sub(1);
        for (index, (core, target)) in machine.cores.iter_mut().zip(&mut self.targets).enumerate() {
            if (index != stalled.0 || stalled.1 == 0) && scene.rng.u8(..4) > 0 {
                target.receive(&mut core.port());
                core.poll(scene.now);
                target.respond(&mut core.port());
            }
        }
    }

    pub fn run(&mut self, span: Duration) {
        let end = self.scene.now + span;
        while self.scene.now < end {
            self.step();
        }
    }

    fn await_that(&mut self, what: &str, is_done: impl Fn(&Self) -> bool) {
        let end = self.scene.now + Duration::from_secs(1);
        while !is_done(self) {
            assert!(self.scene.now < end, "{what} has not finished");
            self.step();
        }
    }

    /// How many connections the target has not closed.
    pub fn connections(&self) -> usize {
        self.scene.cables.iter().filter(|cable| !cable.is_shut_down()).count()
    }

    /// All hosts hang up. The target must then let go of all that they had, whatever their limits.
    pub fn dismiss_hosts(&mut self) {
        self.hosts.clear();
        self.scene.cables.iter().for_each(Cable::hang_up);
        self.run(STEP * 400);
        self.await_that("giving back the pages", |world| {
            world.targets.iter().all(Target::is_vacant)
        });
        self.scene.count("dismissals");
    }

    /// Kills the appliance or cuts its power, checks what it recovers, and serves that with no limits.
    pub fn crash(&mut self, cuts_power: bool, cores: usize) {
        let scene = &mut self.scene;
        self.media =
            if cuts_power { self.media.after_power_cut() } else { self.media.after_kill() };
        self.machine = open(&self.media, &mut scene.rng, cores);
        LIMITED.into_iter().for_each(|volume| self.machine.change(set(volume, Limit::None)));
        let mut read = |(&id, (size, blocks)): (&VolumeId, (usize, u64))| {
            let end = size as u64 * blocks;
            let parts = (0..end).step_by(1 << 20).map(|at| at..end.min(at + (1 << 20)));
            parts.flat_map(|bytes| self.machine.read(id, bytes).unwrap()).collect()
        };
        let volumes: Vec<Vec<u8>> = scene.volumes.iter().zip(VOLUMES).map(&mut read).collect();
        let lost = scene.model.recover(cuts_power, &volumes);
        scene.count(if cuts_power { "power cuts" } else { "kills" });
        if cuts_power && lost > 0 {
            scene.count("cuts that lost unflushed writes");
        }
        (self.subsystem, self.targets, scene.now) = serve(&mut self.machine);
        (scene.cables, scene.attached, scene.ledgers) = (Vec::new(), 0, ledgers());
        (self.hosts, self.stalled) = (Vec::new(), (0, 0));
    }
}
