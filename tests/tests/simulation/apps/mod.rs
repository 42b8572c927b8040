//! The applications against plain maps, with several transactions open at once, and power cuts.
//!
//! Each operation must answer as the map did when its transaction began. A transaction that commits a
//! change must answer the same when it is run again on the map as it is then.

mod files;
mod keys;
mod log;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use skink_apps::Error;
use skink_client::transport::{Answer, Op, Transport};
use skink_client::{Client, IoError, Isolation, Transaction, Volume};
use skink_dataplane::Pending;

use crate::machine::{Machine, Media};
use crate::tally::Tally;

/// `None` for a refusal.
type Outcome = Option<Vec<Vec<u8>>>;

trait Subject: Sized {
    type Op: Debug;
    type Model: Clone + Default + PartialEq;

    fn format(client: &Client, volume: &Volume, rng: &mut Rng) -> Self;
    /// With `grows`, more is added than removed.
    fn choose(&self, rng: &mut Rng, model: &Self::Model, grows: bool) -> Self::Op;
    fn expect(model: &mut Self::Model, op: &Self::Op) -> Outcome;
    fn apply(&self, tx: &mut Transaction, op: &Self::Op) -> Result<Outcome, Error>;
    /// Compares all of it, and checks its consistency.
    fn verify(&self, model: &Self::Model) -> Result<(), Error>;
    /// Removes everything, and returns the blocks that are still used.
    fn empty(&self, model: &Self::Model) -> u64;
}

struct Host {
    rng: Rng,
    media: Media,
    machine: Machine,
    crashes: bool,
    cuts: u64,
    calls: BTreeMap<u64, (Op, Pending<Vec<u8>, IoError>)>,
}

impl Host {
    fn cut_power(&mut self) {
        let Self { rng, media, machine, cuts, calls, .. } = self;
        (*media, *cuts) = (media.after_power_cut(), *cuts + 1);
        *machine = Machine::open(media, crate::world::settings(rng, None), rng.u64(..)).unwrap();
        calls.values_mut().for_each(|(op, pending)| *pending = machine.handle.start(op.clone()));
    }
}

/// It repeats what a power cut has left unanswered.
struct Wire(Arc<Mutex<Host>>);

impl Transport for Wire {
    fn submit(&mut self, token: u64, op: Op) {
        let host = &mut *self.0.lock().unwrap();
        host.calls.insert(token, (op.clone(), host.machine.handle.start(op)));
    }

    fn poll(&mut self, block: bool, answers: &mut Vec<(u64, Answer)>) {
        let host = &mut *self.0.lock().unwrap();
        while block && answers.is_empty() {
            host.machine.step();
            let is_committing = host.calls.values().any(|call| matches!(call.0, Op::Commit { .. }));
            if host.crashes && is_committing && host.rng.u32(..6000) == 0 {
                host.cut_power();
            }
            host.calls.retain(|&token, (_, pending)| {
                pending
                    .poll()
                    .map(|answer| answers.push((token, answer.map_err(Into::into))))
                    .is_none()
            });
        }
    }

    fn another(&self) -> Result<Box<dyn Transport>, skink_client::Error> {
        unreachable!("one is enough")
    }
}

struct Open<S: Subject> {
    tx: Transaction,
    start: S::Model,
    own: S::Model,
    steps: Vec<(S::Op, Outcome)>,
}

fn count_failure(error: Error, tally: &mut Tally) {
    use skink_client::Error::{Aborted, Conflict, Store};
    match error {
        Error::Client(Conflict) => tally.add("conflicts", 1),
        Error::Client(Aborted) => tally.add("aborted by a power cut", 1),
        Error::Client(Store(IoError::TooLarge)) => tally.add("too large", 1),
        Error::Full => tally.add("full", 1),
        Error::Truncating => tally.add("still truncating", 1),
        error => panic!("an operation failed without cause: {error}"),
    }
}

/// A store with the volume `v`.
fn start(seed: u64) -> (Rng, Arc<Mutex<Host>>, Client) {
    fastrand::seed(seed);
    let mut rng = Rng::with_seed(seed);
    let media = Media::format(&mut rng, &[256 + 40 * 128; 2], Some(128));
    let mut machine = Machine::open(&media, crate::world::settings(&mut rng, None), seed).unwrap();
    machine.create("v", [1 << 20, 3 << 20, 12 << 20, 12 << 20][seed as usize % 4], false);
    let host =
        Host { rng: rng.fork(), media, machine, crashes: false, cuts: 0, calls: BTreeMap::new() };
    let host = Arc::new(Mutex::new(host));
    (rng, host.clone(), Client::over(Wire(host)))
}

fn live<S: Subject>(seed: u64, tally: &mut Tally) {
    let (mut rng, host, client) = start(seed);
    let subject = S::format(&client, &client.volume("v").unwrap(), &mut rng);
    let (mut model, mut open) = (S::Model::default(), Vec::<Open<S>>::new());
    let (width, length) = (rng.usize(1..=5), [2, 8, 30][rng.usize(..3)]);
    for step in 0..4000 {
        host.lock().unwrap().crashes = step % 1000 != 999;
        if step % 1000 == 999 {
            subject.verify(&model).unwrap();
        }
        if open.len() < width {
            let tx = client
                .begin([Isolation::Serializable, Isolation::Snapshot][rng.usize(..2)])
                .unwrap();
            open.push(Open { tx, start: model.clone(), own: model.clone(), steps: Vec::new() });
        }
        let Open { mut tx, start, mut own, mut steps } = open.swap_remove(rng.usize(..open.len()));
        let op = subject.choose(&mut rng, &own, step < 2500);
        match subject.apply(&mut tx, &op) {
            Ok(outcome) => {
                assert!(
                    outcome == S::expect(&mut own, &op),
                    "step {step}: a wrong answer to {op:?}"
                );
                steps.push((op, outcome));
            }
            Err(error) => {
                // If it can still commit, that must write no part of what failed.
                assert!(
                    !steps.is_empty() || !matches!(tx.commit(), Ok(Some(_))),
                    "{op:?} failed half-way"
                );
                count_failure(error, tally);
                continue;
            }
        }
        if rng.usize(..length) > 0 {
            open.push(Open { tx, start, own, steps });
            continue;
        }
        let committed = tx.commit().map_err(|error| count_failure(error.into(), tally));
        if committed.is_ok_and(|version| version.is_some() || own != start) {
            tally.add("commits beside others", (model != start).into());
            for (op, outcome) in &steps {
                assert!(
                    S::expect(&mut model, op) == *outcome,
                    "step {step}: not serializable at {op:?}"
                );
            }
        }
    }
    host.lock().unwrap().crashes = false;
    subject.verify(&model).unwrap();
    assert!(subject.empty(&model) <= 1, "space is not given back");
    tally.add("power cuts", host.lock().unwrap().cuts);
}

const RACES: [&str; 2] = ["conflicts", "commits beside others"];

fn run(live: fn(u64, &mut Tally), seeds: u64, events: &[&str]) {
    let mut tally = Tally::default();
    for seed in crate::seeds(seeds) {
        assert!(
            catch_unwind(AssertUnwindSafe(|| live(seed, &mut tally))).is_ok(),
            "failed; replay with SKINK_SEEDS={seed}"
        );
    }
    println!("{tally:#?}");
    if std::env::var("SKINK_SEEDS").is_err() {
        tally.assert_covers(&["power cuts", "full"]);
        tally.assert_covers(events);
    }
}

#[test]
fn the_key_value_stores_agree_with_a_map() {
    run(live::<keys::Keys>, 12, &RACES);
}

#[test]
fn the_file_system_agrees_with_a_map() {
    run(live::<files::Tree>, 8, &[RACES[0], RACES[1], "still truncating"]);
}

#[test]
fn the_log_agrees_with_a_map() {
    run(log::live, 8, &["refused"]);
}
