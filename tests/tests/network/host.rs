//! A host: it connects, works, loses its connections, and connects again to repeat what was unanswered.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use skink_dataplane::Tick;
use skink_drivers::nvme::{Command, ConnectData, Status, admin, fabrics, padded, register};
use skink_tests::served::NQN;

use crate::cable::Cable;
use crate::model::WriteId;
use crate::queue::{Answer, CONNECT, DEPTH, Delivery, Queue};
use crate::work::{COMMANDS_MAX, Job, Kind, Work};
use crate::world::{FREE, LIMITED, Scene};

/// How long a host with a sound network may wait for a volume that has no limit, or to connect.
/// It may lie behind the start of a flood, which the drives must absorb. Waiting for the limit would take 45 s.
const PATIENCE: Duration = Duration::from_secs(1);
const KEEP_ALIVE: Duration = Duration::from_millis(400);
/// By when the target has ended a silent controller: half as long again, and a few looks at its clock.
const KEEP_ALIVE_EXPIRY: Duration = Duration::from_millis(1000);
/// The jobs that a flood leaves room for on its queue.
const BYSTANDERS: usize = 6;
const ENABLE: u64 = CONNECT - 1;
const STILL_HERE: u64 = CONNECT - 2;

/// Keeps every queue busy with such work.
#[derive(Clone, Copy, Debug)]
pub struct Flood {
    pub kind: Kind,
    pub volume: usize,
    pub bytes: usize,
    /// The most commands on a queue.
    pub depth: usize,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Habits {
    pub queues: u32,
    pub flood: Option<Flood>,
    /// About how often it has other work.
    pub works_every: Option<Duration>,
    pub dies_every: Option<Duration>,
    /// Its network freezes, loses closes and delivers late. It is owed no speed.
    pub has_bad_network: bool,
    /// What it may wait beyond the usual, or be dropped in, for a crowd that it is among.
    pub extra_patience: Duration,
    /// Its network freezes for good as soon as it has sent its first work.
    pub hangs: bool,
    /// It names the controller to end, as Skink's client does. If not it sets a timer, as Linux does.
    pub has_line: bool,
}

pub struct Host {
    number: u8,
    habits: Habits,
    /// The admin queue first. There is none while it is away.
    queues: Vec<Queue>,
    away_until: Tick,
    frozen_until: Tick,
    connecting_since: Tick,
    last_keep_alive: Tick,
    /// Each with its queue.
    jobs: BTreeMap<u64, (usize, Job)>,
    last_token: u64,
    /// That of each queue.
    load: Vec<Load>,
    retries: VecDeque<Work>,
    /// Writes on dead connections, which may take effect until it has connected again.
    in_doubt: Vec<WriteId>,
    /// Dead connections whose last bytes have yet to arrive, and when they will.
    stragglers: Vec<(Tick, Cable)>,
    /// The jobs that it has had answered on volumes with limits.
    pub limited_answers: u64,
}

#[derive(Clone, Copy, Default)]
struct Load {
    /// Those that its jobs may need.
    slots: usize,
    /// Its jobs that no limit can hold up.
    bystanders: usize,
}

fn slots(work: &Work) -> usize {
    if matches!(work.kind, Kind::CompareAndWrite | Kind::Transaction) { COMMANDS_MAX } else { 1 }
}

/// Whether no limit can hold it up.
fn is_free(work: &Work) -> bool {
    FREE.contains(&work.extent.volume) || work.kind == Kind::Flush
}

impl Host {
    pub fn new(number: u8, habits: Habits) -> Self {
        let (queues, jobs, load, retries, in_doubt, stragglers) = Default::default();
        Self {
            number,
            habits,
            queues,
            away_until: Tick::ZERO,
            frozen_until: Tick::ZERO,
            connecting_since: Tick::ZERO,
            last_keep_alive: Tick::ZERO,
            jobs,
            last_token: 0,
            load,
            retries,
            in_doubt,
            stragglers,
            limited_answers: 0,
        }
    }

    pub fn step(&mut self, scene: &mut Scene) {
        let now = scene.now;
        for (_, cable) in self.stragglers.extract_if(.., |(due, _)| *due <= now) {
            cable.deliver_last(&mut scene.rng);
            scene.count("late deliveries");
        }
        if scene.now < self.away_until {
            return;
        }
        if self.queues.is_empty() {
            self.connecting_since = scene.now;
            self.open(scene, fabrics::ANY_CONTROLLER);
        }
        // One that is frozen mostly stays until the target drops it.
        let rarity = if scene.now < self.frozen_until { 8 } else { 1 };
        if self.habits.dies_every.is_some_and(|span| scene.happens_every(span * rarity)) {
            scene.count("deaths");
            return self.abandon(scene);
        }
        if scene.now < self.frozen_until {
            return;
        }
        if !self.exchange(scene) {
            let may_be_dropped =
                self.habits.has_bad_network || !self.habits.extra_patience.is_zero();
            assert!(may_be_dropped, "host {} was dropped for no reason", self.number);
            scene.count("hosts dropped");
            return self.abandon(scene);
        }
        let has_sent = self.work(scene);
        if self.habits.hangs && has_sent {
            self.queues.iter().for_each(|queue| queue.cable.deliver_last(&mut scene.rng));
            return self.frozen_until = scene.now + Duration::from_secs(3600);
        }
        if !self.habits.has_bad_network {
            return self.check_patience(scene);
        }
        // Trouble is most telling while commands are on their way.
        if scene.happens_every(Duration::from_millis(300)) || has_sent && scene.rng.u8(..10) == 0 {
            let longest = [5, 5, 50, 50, 50, 300, 300, 2000, 30_000][scene.rng.usize(..9)];
            self.frozen_until = scene.now + Duration::from_millis(scene.rng.u64(..longest));
            scene.count("stalls");
        }
    }

    fn open(&mut self, scene: &mut Scene, controller: u16) {
        let data = ConnectData {
            hostid: [self.number + 1; 16],
            line: [if self.habits.has_line { self.number + 1 } else { 0 }; 16],
            cntlid: controller.into(),
            subnqn: padded(NQN, 0),
            hostnqn: padded(&format!("nqn.host{}", self.number), 0),
            ..ConnectData::default()
        };
        let least = if self.habits.has_bad_network { 9 } else { 17 };
        let window = 1 << scene.rng.u32(least..=20);
        let (cable, id) = (scene.plug(window), self.queues.len() as u32);
        let timer = if self.habits.has_line || id > 0 { 0 } else { KEEP_ALIVE.as_millis() as u32 };
        self.queues.push(Queue::open(&mut scene.rng, cable, id, timer, data));
        self.load.push(Load::default());
    }

    /// Returns whether its connections still stand.
    fn exchange(&mut self, scene: &mut Scene) -> bool {
        let mut answers = Vec::new();
        for index in 0..self.queues.len() {
            let is_closed = self.queues[index].poll(&mut scene.rng, &mut answers);
            for answer in answers.drain(..) {
                if answer.token < STILL_HERE {
                    self.take(scene, index, &answer);
                } else if answer.status == Status::SUCCESS {
                    self.go_on_connecting(scene, index, &answer);
                } else {
                    // Its controller has ended meanwhile.
                    assert!(answer.token == CONNECT && index > 0, "{}", answer.status);
                    return false;
                }
            }
            if is_closed {
                return false;
            }
        }
        true
    }

    fn go_on_connecting(&mut self, scene: &mut Scene, index: usize, answer: &Answer) {
        match (index, answer.token) {
            (0, CONNECT) => {
                self.in_doubt.drain(..).for_each(|write| scene.model.fence(write));
                let value = register::CC_ENABLE | register::CC_ENTRY_SIZES;
                let command = Command::fabrics(fabrics::PROPERTY_SET, [0, register::CC, value]);
                self.queues[0].submit(ENABLE, command, &[], 0, Delivery::default());
            }
            (_, ENABLE) => {
                (0..self.habits.queues).for_each(|_| self.open(scene, self.queues[0].controller))
            }
            _ => {}
        }
    }

    fn take(&mut self, scene: &mut Scene, index: usize, answer: &Answer) {
        let (_, job) = self.jobs.get_mut(&answer.token).unwrap();
        if job.take(scene, &mut self.queues[index], answer) {
            let (_, job) = self.jobs.remove(&answer.token).unwrap();
            self.load[index].slots -= slots(&job.work);
            self.load[index].bystanders -= usize::from(is_free(&job.work));
            self.limited_answers += u64::from(!is_free(&job.work));
            if self.habits.flood.is_some() && is_free(&job.work) && !self.habits.has_bad_network {
                scene.count("answers past a flood");
            }
        }
    }

    fn is_connected(&self) -> bool {
        self.queues.len() > 1 && self.queues.iter().all(|queue| queue.is_connected)
    }

    /// Returns whether it has sent anything.
    fn work(&mut self, scene: &mut Scene) -> bool {
        if !self.is_connected() {
            return false;
        }
        if scene.now.since(self.last_keep_alive) > KEEP_ALIVE / 4 && self.queues[0].room() > 0 {
            let command = Command::new(admin::KEEP_ALIVE, 0, [0; 3]);
            self.queues[0].submit(STILL_HERE, command, &[], 0, Delivery::default());
            self.last_keep_alive = scene.now;
        }
        let before = self.last_token;
        while let Some(work) = self.retries.pop_front() {
            let index = scene.rng.usize(1..self.queues.len());
            if self.try_start(scene, index, work) {
                scene.count("retries");
            }
        }
        for index in 1..self.queues.len() {
            while let Some(Flood { kind, volume, bytes, depth }) = self.habits.flood
                && self.load[index].slots < depth
                && let work = Work::new(&mut scene.rng, kind, volume, bytes)
                && self.try_start(scene, index, work)
            {}
        }
        if self.habits.works_every.is_some_and(|span| scene.happens_every(span)) {
            for _ in 0..scene.rng.usize(1..8) {
                let volumes = if scene.rng.u8(..5) == 0 { LIMITED } else { FREE };
                let (volume, index) =
                    (volumes[scene.rng.usize(..2)], scene.rng.usize(1..self.queues.len()));
                let work = Work::any(&mut scene.rng, volume);
                self.try_start(scene, index, work);
            }
        }
        self.last_token > before
    }

    fn try_start(&mut self, scene: &mut Scene, index: usize, work: Work) -> bool {
        let load = &mut self.load[index];
        let kept = if is_free(&work) { 0 } else { BYSTANDERS * COMMANDS_MAX };
        // Only a host with a bad network asks for so much at once that it would keep itself waiting.
        let is_modest =
            !is_free(&work) || self.habits.has_bad_network || load.bystanders < 4 * BYSTANDERS;
        if load.slots + slots(&work) + kept > DEPTH || !is_modest {
            return false;
        }
        (load.slots, load.bystanders) =
            (load.slots + slots(&work), load.bystanders + usize::from(is_free(&work)));
        self.last_token += 1;
        let job = Job::start(scene, &mut self.queues[index], self.last_token, work);
        self.jobs.insert(self.last_token, (index, job));
        true
    }

    fn check_patience(&self, scene: &mut Scene) {
        if !scene.happens_every(Duration::from_millis(10)) {
            return;
        }
        let is_late = |since| scene.now.since(since) > PATIENCE + self.habits.extra_patience;
        let Self { number, habits, .. } = self;
        assert!(
            self.is_connected() || !is_late(self.connecting_since),
            "host {number} is kept waiting to connect"
        );
        if let Some((_, job)) = self.jobs.values().find(|(_, job)| is_free(&job.work)) {
            assert!(
                !is_late(job.sent_at),
                "host {number} with {habits:?} is kept waiting for {:?}",
                job.work
            );
        }
    }

    /// Gives up its connections, at whatever byte they have reached.
    fn abandon(&mut self, scene: &mut Scene) {
        for (_, job) in std::mem::take(&mut self.jobs).into_values() {
            self.in_doubt.extend(job.write);
            let read_back = Work { kind: Kind::Read, extent: job.work.extent.clone() };
            let is_telling = job.write.is_some() && self.habits.flood.is_none();
            self.retries.extend([job.work].into_iter().chain(is_telling.then_some(read_back)));
        }
        self.load.clear();
        let loses_closes = self.habits.has_bad_network && scene.rng.bool();
        let waits = loses_closes && !self.habits.has_line;
        self.away_until = scene.now + if waits { KEEP_ALIVE_EXPIRY } else { Duration::ZERO };
        self.frozen_until = scene.now;
        for Queue { cable, .. } in self.queues.drain(..) {
            if loses_closes && scene.rng.u8(..4) > 0 {
                let delay = Duration::from_micros(scene.rng.u64(..100_000));
                self.stragglers.push((self.away_until + delay, cable));
            } else {
                cable.deliver_last(&mut scene.rng);
                cable.hang_up();
            }
        }
    }
}
