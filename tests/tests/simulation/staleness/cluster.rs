//! A primary with a busy writer, and a replica with a busy reader. They run, and now and then crash,
//! while a client waits for them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};
use std::time::{Duration, Instant};

use fastrand::Rng;
use skink_client::transport::{Answer, Op, Transport};
use skink_client::{Client, Error, Snapshots};
use skink_dataplane::{Change, IoError, Pending, Query, Safeguard, VolumeId};
use uuid::Uuid;

use super::ledger::{BLOCKS, Blocks, Ledger};
use crate::machine::{Machine, Media};
use crate::tally::Tally;

pub const PRIMARY: usize = 0;
pub const REPLICA: usize = 1;
const STEP: Duration = Duration::from_micros(10);
const NOISE_BLOCKS: u64 = 200;
const VOLUME: VolumeId = VolumeId(1);

type Call = Pending<Vec<u8>, IoError>;

pub struct Node {
    media: Media,
    pub machine: Machine,
    /// By line and token. Each is sent when its time comes.
    calls: BTreeMap<(u64, u64), (Op, Duration, Option<Call>)>,
    /// Writes to another volume on the primary, and reads of the whole replica.
    background: Option<Call>,
}

/// The one commit to the volume that may be in flight, so that its version can be asked for.
struct Writing {
    began: Duration,
    edits: Vec<Blocks>,
    /// `None` if it is the client's.
    call: Option<Call>,
}

pub struct Cluster {
    pub rng: Rng,
    sabotage: Option<Safeguard>,
    pub nodes: Vec<Node>,
    pub now: Duration,
    epoch: Instant,
    pub ledger: Ledger,
    /// The ledger as it was before each crash in the client's present call.
    pub undone: Vec<Ledger>,
    writing: Option<Writing>,
    /// One step in so many begins a write; none if 0.
    pub write_one_in: u32,
    pub crash_one_in: u32,
    /// What a power cut must keep.
    durable: u64,
    last_content: u32,
    lines: u64,
    answers: BTreeMap<u64, Vec<(u64, Answer)>>,
    pub tally: Tally,
}

fn latest(machine: &mut Machine) -> u64 {
    let query = Query::Versions { volume: VOLUME, behind: 0 };
    let answer =
        machine.wait(machine.handle.start(Op::Ask { query, payload: Vec::new() })).unwrap();
    u64::from_le_bytes(answer[16..].try_into().unwrap())
}

impl Cluster {
    pub fn new(mut rng: Rng, sabotage: Option<Safeguard>) -> Self {
        let mut cluster = Self {
            rng: rng.fork(),
            sabotage,
            nodes: Vec::new(),
            now: Duration::ZERO,
            epoch: Instant::now(),
            ledger: Ledger::new(),
            undone: Vec::new(),
            writing: None,
            write_one_in: 0,
            crash_one_in: 0,
            durable: 0,
            last_content: 0,
            lines: 0,
            answers: BTreeMap::new(),
            tally: Tally::default(),
        };
        for _ in [PRIMARY, REPLICA] {
            let media = Media::format(&mut rng, &[256 + 40 * 32; 3], Some(32));
            let machine = cluster.open(&media);
            cluster.nodes.push(Node { media, machine, calls: BTreeMap::new(), background: None });
        }
        assert_eq!(cluster.primary().create("v", BLOCKS as u64 * 4096, false), VOLUME);
        cluster.primary().create("noise", NOISE_BLOCKS * 4096, false);
        cluster
    }

    fn open(&mut self, media: &Media) -> Machine {
        let mut settings = crate::world::settings(&mut self.rng, self.sabotage);
        settings.opened_at += self.now;
        Machine::open(media, settings, self.rng.u64(..))
            .unwrap_or_else(|error| panic!("after recovery: {error}"))
    }

    pub fn primary(&mut self) -> &mut Machine {
        &mut self.nodes[PRIMARY].machine
    }

    pub fn choose_blocks(&mut self, most: usize) -> Blocks {
        let count = self.rng.usize(1..=most);
        let reach = if self.rng.bool() { (BLOCKS - count).min(6) } else { BLOCKS - count };
        let contents = (self.last_content + 1..).take(count).collect();
        self.last_content += count as u32;
        Blocks { first: self.rng.usize(..=reach), contents }
    }

    fn begin_write(&mut self) {
        let mut edit = self.choose_blocks(8);
        let op = if self.rng.u8(..6) == 0 {
            edit.contents.fill(0);
            Op::Discard { volume: VOLUME, bytes: edit.bytes() }
        } else {
            Op::Write { volume: VOLUME, offset: edit.bytes().start, data: edit.data() }
        };
        let call = Some(self.primary().handle.start(op));
        self.writing = Some(Writing { began: self.now, edits: vec![edit], call });
    }

    /// Holds the writer back, until [`Self::finish_write`].
    pub fn announce(&mut self, edits: Vec<Blocks>) {
        self.finish_write();
        self.writing = Some(Writing { began: self.now, edits, call: None });
    }

    /// Notes the commit in flight, if it has happened. Returns whether.
    pub fn finish_write(&mut self) -> bool {
        let Some(Writing { began, edits, call }) = self.writing.take() else { return false };
        call.map(|call| self.primary().wait(call)).transpose().expect("versions did not give way");
        let version = latest(self.primary());
        let happened = version != self.ledger.latest();
        if happened {
            self.ledger.push(version, began..=self.now, &edits);
        }
        happened
    }

    /// Everything so far has been promised to survive.
    pub fn promise(&mut self) {
        self.durable = self.ledger.latest();
    }

    pub fn leap(&mut self, span: Duration) {
        self.now += span;
        self.nodes.iter_mut().for_each(|node| node.machine.skip(span));
    }

    fn crash(&mut self, at: usize) {
        let (node, power_cut) = (&mut self.nodes[at], self.rng.u8(..4) != 0);
        let media = if power_cut { node.media.after_power_cut() } else { node.media.after_kill() };
        self.tally.add("blocks cleaned", node.machine.handle.store().lifetime().blocks_moved);
        self.tally.add(["crashes of the primary", "crashes of the replica"][at], 1);
        let mut machine = self.open(&media);
        if at == PRIMARY {
            let least = if power_cut { self.durable } else { self.ledger.latest() };
            self.recover_ledger(latest(&mut machine), least);
        }
        let node = &mut self.nodes[at];
        (node.media, node.machine, node.background) = (media, machine, None);
        node.calls.values_mut().for_each(|call| call.2 = None);
        if self.rng.bool() {
            for (line, token) in std::mem::take(&mut node.calls).into_keys() {
                self.answers
                    .entry(line)
                    .or_default()
                    .push((token, Err(Error::Connection("cut".to_owned()))));
            }
        }
    }

    /// The original runs on, which tells the version of a commit that the copy may hold.
    fn recover_ledger(&mut self, recovered: u64, least: u64) {
        let node = &mut self.nodes[PRIMARY];
        node.calls
            .values_mut()
            .filter_map(|call| call.2.take())
            .for_each(|call| drop(node.machine.wait(call)));
        let clients = self
            .writing
            .as_ref()
            .filter(|it| it.call.is_none())
            .map(|it| (it.began, it.edits.clone()));
        self.finish_write();
        self.undone.push(self.ledger.clone());
        self.tally.add("versions undone", (recovered < self.ledger.latest()).into());
        self.ledger.0.retain(|state| state.version <= recovered);
        assert!(
            recovered >= least && recovered == self.ledger.latest(),
            "after recovery: version {recovered}"
        );
        self.writing = clients.map(|(began, edits)| Writing { began, edits, call: None });
        self.promise();
    }

    fn keep_busy(&mut self) {
        match &self.writing {
            None if self.write_one_in > 0 && self.rng.u32(..self.write_one_in) == 0 => {
                self.begin_write()
            }
            Some(Writing { call: Some(call), .. }) => {
                if let Some(answer) = call.poll() {
                    answer.expect("versions did not give way");
                    self.writing.as_mut().unwrap().call = None;
                    assert!(self.finish_write(), "a write made no version");
                }
            }
            _ => {}
        }
        let [primary, replica] = &mut self.nodes[..] else { unreachable!() };
        if primary.background.as_ref().is_none_or(|call| call.poll().map(Result::unwrap).is_some())
        {
            let offset = self.rng.u64(..NOISE_BLOCKS - 4) * 4096;
            primary.background =
                Some(primary.machine.handle.write(VolumeId(2), offset, vec![0; 16384]));
        }
        match replica.background.as_ref().map(Call::poll) {
            Some(None) => return,
            Some(Some(Ok(data))) => {
                let seen = [Blocks::parse(0, &data)];
                assert!(
                    self.ledger.explain(&seen, 0).is_some(),
                    "the replica shows what the primary never had"
                );
                let catalog = replica.machine.handle.store().catalog();
                self.tally.add(
                    "reads during a round",
                    catalog
                        .volumes()
                        .next()
                        .unwrap()
                        .replica
                        .as_ref()
                        .unwrap()
                        .round
                        .is_some()
                        .into(),
                );
            }
            Some(Some(Err(IoError::NotYet | IoError::NoVolume))) | None => {}
            Some(Some(Err(error))) => panic!("the replica cannot be read: {error:?}"),
        }
        let volume = replica.machine.handle.store().catalog().volumes().next().map(|it| it.id);
        let volume = volume.filter(|_| self.rng.u8(..100) == 0);
        replica.background =
            volume.map(|id| replica.machine.handle.read(id, 0..BLOCKS as u64 * 4096));
    }

    pub fn step(&mut self) {
        self.now += STEP;
        self.keep_busy();
        if self.crash_one_in > 0 && self.rng.u32(..self.crash_one_in) == 0 {
            let at = self.rng.usize(..2);
            self.crash(at);
        }
        for Node { machine, calls, .. } in &mut self.nodes {
            machine.step();
            calls.retain(|&(line, token), (op, due, call)| {
                let answer = (*due <= self.now)
                    .then(|| call.get_or_insert_with(|| machine.handle.start(op.clone())).poll());
                let Some(answer) = answer.flatten() else { return true };
                let answer = match op {
                    Op::Write { .. } | Op::Fill { .. } | Op::Flush => {
                        answer.map(|_| machine.handle.store().crashes().to_le_bytes().to_vec())
                    }
                    _ => answer,
                };
                self.answers.entry(line).or_default().push((token, answer.map_err(Error::from)));
                false
            });
        }
    }
}

#[derive(Clone)]
pub struct Shared(Arc<Mutex<Cluster>>);

impl Shared {
    pub fn new(cluster: Cluster) -> Self {
        Self(Arc::new(Mutex::new(cluster)))
    }

    #[track_caller]
    pub fn get(&self) -> MutexGuard<'_, Cluster> {
        match self.0.try_lock() {
            Ok(cluster) => cluster,
            Err(TryLockError::Poisoned(error)) => error.into_inner(),
            Err(TryLockError::WouldBlock) => panic!("this thread has it already"),
        }
    }

    /// The primary is the farther.
    pub fn client(&self, node: usize) -> Client {
        let mut cluster = self.get();
        cluster.lines += 1;
        let delay = STEP * if node == PRIMARY { 30 } else { 0 };
        Client::over(Wire { cluster: self.clone(), node, line: cluster.lines, delay })
    }

    fn change(&self, change: Change) -> Result<(), Error> {
        let pending = self.get().primary().handle.change(change);
        let crashes = self.get().undone.len();
        while self.get().undone.len() == crashes {
            match pending.poll() {
                Some(answer) => return answer.map_err(|error| panic!("{error}")),
                None => self.get().step(),
            }
        }
        Err(Error::Connection("cut".to_owned()))
    }
}

impl Snapshots for Shared {
    fn create(&mut self, name: &str) -> Result<(), Error> {
        let uuid = Uuid::from_u128(self.get().rng.u128(..));
        self.change(Change::Snapshot {
            snapshots: vec![(name.parse().unwrap(), uuid)],
            time: 0,
            export: false,
        })
    }

    fn delete(&mut self, name: &str) -> Result<(), Error> {
        self.change(Change::DeleteSnapshot { snapshot: name.parse().unwrap() })
    }
}

struct Wire {
    cluster: Shared,
    node: usize,
    line: u64,
    delay: Duration,
}

impl Transport for Wire {
    fn submit(&mut self, token: u64, op: Op) {
        let cluster = &mut *self.cluster.get();
        let is_stale_read = matches!(op, Op::ReadCheapest { .. });
        cluster.tally.add("reads from the replica", (is_stale_read && self.node == REPLICA).into());
        cluster.nodes[self.node]
            .calls
            .insert((self.line, token), (op, cluster.now + self.delay, None));
    }

    fn poll(&mut self, block: bool, answers: &mut Vec<(u64, Answer)>) {
        let mut cluster = self.cluster.get();
        let started = cluster.now;
        while block && !cluster.answers.contains_key(&self.line) {
            cluster.step();
            assert!(cluster.now - started < Duration::from_secs(10), "a call never finished");
        }
        answers.extend(cluster.answers.remove(&self.line).into_iter().flatten());
    }

    fn another(&self) -> Result<Box<dyn Transport>, Error> {
        unreachable!("one is enough")
    }

    fn now(&self) -> Instant {
        let cluster = self.cluster.get();
        cluster.epoch + cluster.now
    }
}
