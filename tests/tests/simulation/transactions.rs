//! Runs random transactions through the client library, from every core, and records what they saw.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use skink_client::transport::{Answer, Transport};
use skink_client::{Client, Error, Pending, Transaction};
use skink_dataplane::{
    Ending, Grant, IoError, Isolation, Op, Request, TxCall, TxHandle, Version, Volume,
};

use crate::history::{Record, Step};
use crate::machine::Machine;
use crate::model::{Run, bytes_of, tags_of};
use crate::workload::{self, Workload};

const ACTORS_MAX: usize = 8;
const BLOCKS_MAX: usize = 12;
pub const PAGES_MAX: usize = ACTORS_MAX * (BLOCKS_MAX + 1);
/// Marks the tokens of these requests.
const OURS: u64 = 1 << 63;

#[derive(Default)]
struct Queues {
    ops: VecDeque<(u64, Op)>,
    answers: Vec<(u64, Answer)>,
    listing: Vec<u8>,
}

#[derive(Clone, Default)]
struct Wire(Arc<Mutex<Queues>>);

impl Transport for Wire {
    fn submit(&mut self, token: u64, op: Op) {
        let queues = &mut *self.0.lock().unwrap();
        match op {
            Op::List { .. } => queues.answers.push((token, Ok(queues.listing.clone()))),
            op => queues.ops.push_back((token, op)),
        }
    }

    fn poll(&mut self, _: bool, answers: &mut Vec<(u64, Answer)>) {
        answers.append(&mut self.0.lock().unwrap().answers);
    }

    fn another(&self) -> Result<Box<dyn Transport>, Error> {
        unreachable!("one is enough")
    }
}

enum Doing {
    Beginning(Pending<Transaction>),
    /// For this many more steps.
    Thinking(Transaction, u32),
    Reading(Transaction, Run, Pending<Vec<u8>>),
    Committing(Pending<Option<Version>>),
}

struct Actor {
    doing: Doing,
    steps_left: u32,
    record: Record,
}

pub struct Transactions {
    rng: Rng,
    wire: Wire,
    client: Client,
    volumes: Vec<skink_client::Volume>,
    width: usize,
    actors: Vec<Actor>,
    /// By token, with a commit's transaction.
    in_flight: HashMap<u64, Option<TxHandle>>,
    /// Even of commits that were left in doubt, whose owners are told none.
    versions: HashMap<TxHandle, Option<u64>>,
    records: Vec<Record>,
}

fn cause(error: Error) -> IoError {
    match error {
        Error::Conflict => IoError::Conflict,
        Error::Aborted => IoError::Aborted,
        Error::InDoubt(_) => IoError::OutcomeUnknown,
        Error::Store(error) => error,
        error => panic!("{error}"),
    }
}

impl Transactions {
    pub fn new(mut rng: Rng, any: bool) -> Self {
        let wire = Wire::default();
        Self {
            width: if any { rng.usize(..=ACTORS_MAX) } else { 0 },
            rng,
            client: Client::over(wire.clone()),
            wire,
            volumes: Vec::new(),
            actors: Vec::new(),
            in_flight: HashMap::new(),
            versions: HashMap::new(),
            records: Vec::new(),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.actors.is_empty() && self.in_flight.is_empty()
    }

    pub fn finish(self) -> Vec<Record> {
        self.records
    }

    /// Returns whether the request was one of these.
    pub fn complete(&mut self, request: &Request) -> bool {
        let Some(commit) = self.in_flight.remove(&request.token) else { return false };
        let version = request.version().map(|version| version.0);
        let mut answer = request.payload.clone();
        request.data().for_each(|(page, part)| answer.extend(&page[part]));
        if let Some(handle) = commit {
            self.versions.insert(handle, version);
            answer = version.unwrap_or(0).to_le_bytes().to_vec();
        }
        let answer = request.result().map(|()| answer).map_err(Error::from);
        self.wire.0.lock().unwrap().answers.push((request.token ^ OURS, answer));
        true
    }

    pub fn step(
        &mut self,
        machine: &mut Machine,
        workload: &mut Workload,
        volumes: &[Volume],
        may_begin: bool,
    ) {
        if self.volumes.is_empty() {
            let listing = machine.handle.store().catalog().listing(
                machine.handle.store().id(),
                Default::default(),
                &Grant::default(),
                1 << 20,
            );
            self.wire.0.lock().unwrap().listing = listing;
            self.volumes = self.client.volumes().unwrap();
        }
        if may_begin && self.actors.len() < self.width {
            let isolation = [Isolation::Serializable, Isolation::Snapshot][self.rng.usize(..2)];
            let record = Record::new(isolation, self.rng.bool(), workload.promised.acknowledged);
            let doing = Doing::Beginning(self.client.start_begin(isolation));
            self.actors.push(Actor { doing, steps_left: self.rng.u32(..7), record });
        }
        self.client.poll();
        for Actor { doing, mut steps_left, mut record } in std::mem::take(&mut self.actors) {
            match self.advance(doing, &mut steps_left, &mut record, workload, volumes) {
                Ok(Some(doing)) => self.actors.push(Actor { doing, steps_left, record }),
                result => {
                    self.records.push(Record { result: result.map(drop).map_err(cause), ..record })
                }
            }
        }
        let ops = std::mem::take(&mut self.wire.0.lock().unwrap().ops);
        ops.into_iter().for_each(|(token, op)| self.send(machine, token | OURS, op));
    }

    fn send(&mut self, machine: &mut Machine, token: u64, op: Op) {
        let core = self.rng.usize(..machine.cores.len());
        let mut port = machine.cores[core].port();
        let mut request = port.request(token);
        self.in_flight
            .insert(token, if let Op::Commit { handle, .. } = op { Some(handle) } else { None });
        match op {
            Op::Begin { isolation } => port.call(request, TxCall::Begin(isolation)),
            Op::Abort { handle } => port.call(request, TxCall::Abort(handle)),
            Op::Read { volume, bytes, within, .. } => {
                request.keep = token.is_multiple_of(3);
                port.read_within(request, within.unwrap(), volume, bytes)
            }
            Op::Commit { handle, intents } => {
                let total = intents.len() as u32;
                request.payload = intents;
                port.call(
                    request,
                    TxCall::Send { handle, ending: Ending::Commit, offset: 0, total },
                );
            }
            op => panic!("{op:?}"),
        }
    }

    /// Now and then for long enough that the cleaner moves what it sees.
    fn think(&mut self, tx: Transaction) -> Option<Doing> {
        let most = if self.rng.u8(..60) == 0 { 3000 } else { 40 };
        Some(Doing::Thinking(tx, self.rng.u32(..most)))
    }

    /// `None` once it has ended.
    fn advance(
        &mut self,
        doing: Doing,
        steps_left: &mut u32,
        record: &mut Record,
        workload: &mut Workload,
        volumes: &[Volume],
    ) -> Result<Option<Doing>, Error> {
        Ok(match doing {
            Doing::Beginning(pending) if pending.is_ready() => {
                let tx = pending.wait()?;
                (record.handle, record.version, record.before) =
                    (Some(tx.handle()), tx.version().0, workload.ops.len());
                self.think(tx)
            }
            Doing::Reading(tx, run, pending) if pending.is_ready() => {
                let tags = tags_of(&pending.wait()?).collect();
                record.steps.push(Step::Read(Run { tags, ..run }));
                self.think(tx)
            }
            Doing::Committing(pending) if pending.is_ready() => {
                let result = pending.wait().map(drop);
                if let Some(index) = record.commit {
                    workload.finish(
                        index,
                        result.clone().map_err(cause),
                        self.versions[&record.handle.unwrap()],
                    );
                }
                result.map(|()| None)?
            }
            Doing::Thinking(tx, left @ 1..) => Some(Doing::Thinking(tx, left - 1)),
            Doing::Thinking(tx, _) if *steps_left > 0 => {
                *steps_left -= 1;
                self.act(tx, record, workload, volumes)?
            }
            Doing::Thinking(..) if self.rng.u8(..10) == 0 => None,
            Doing::Thinking(tx, _) => {
                let (edits, after): (Vec<_>, _) =
                    (record.writes().cloned().collect(), workload.promised.acknowledged);
                if !edits.is_empty() {
                    record.commit = Some(workload.ops.len());
                    workload.ops.push(workload::Op {
                        edits,
                        after,
                        durable: true,
                        transactional: true,
                        ..Default::default()
                    });
                }
                Some(Doing::Committing(tx.start_commit()))
            }
            waiting => Some(waiting),
        })
    }

    fn act(
        &mut self,
        mut tx: Transaction,
        record: &mut Record,
        workload: &mut Workload,
        volumes: &[Volume],
    ) -> Result<Option<Doing>, Error> {
        let blocks = if self.rng.u8(..4) == 0 { BLOCKS_MAX } else { 1 };
        let mut run = workload.range(self.rng.choice(volumes).unwrap(), blocks);
        if let Some(earlier) = self.rng.choice(&record.steps).filter(|_| self.rng.u8(..3) == 0) {
            let Run { volume, first, tags } = earlier.run();
            let skipped = self.rng.usize(..tags.len());
            run = Run {
                volume: *volume,
                first: first + skipped,
                tags: vec![0; self.rng.usize(1..=tags.len() - skipped)],
            };
        }
        let volume = self.volumes.iter().find(|volume| volume.id == run.volume).unwrap();
        if record.marks {
            tx.mark_accessed(volume, run.bytes())?;
        }
        match self.rng.u8(..10) {
            choice if choice < 5 || volume.read_only => {
                let pending = tx.start_read(volume, run.bytes());
                return Ok(Some(Doing::Reading(tx, run, pending)));
            }
            5 => tx.discard(volume, run.bytes())?,
            _ => {
                run = workload.tag(run);
                tx.write(volume, run.bytes().start, &bytes_of(&run.tags))?;
            }
        }
        record.steps.push(Step::Write(run));
        Ok(self.think(tx))
    }
}
