//! An application whose operations can join transactions, with several of those open at once.
//!
//! Each operation must answer as the map did when its transaction began. A transaction that commits a
//! change must answer the same when it is run again on the map as it is then.

use std::fmt::Debug;

use fastrand::Rng;
use skink_apps::Error;
use skink_client::{Client, IoError, Isolation, Transaction, Volume};

use super::App;
use crate::tally::Tally;

/// `None` for a refusal.
pub type Outcome = Option<Vec<Vec<u8>>>;

pub trait Subject: Sized + 'static {
    type Op: Debug;
    type Model: Clone + Default + PartialEq;

    fn format(client: &Client, volume: &Volume, rng: &mut Rng) -> Self;
    fn on(&self, client: &Client, volume: &Volume) -> Self;
    /// With `grows`, more is added than removed.
    fn choose(&self, rng: &mut Rng, model: &Self::Model, grows: bool) -> Self::Op;
    fn expect(model: &mut Self::Model, op: &Self::Op) -> Outcome;
    fn apply(&self, tx: &mut Transaction, op: &Self::Op) -> Result<Outcome, Error>;
    /// Compares all of it, and checks its consistency.
    fn verify(&self, model: &Self::Model) -> Result<(), Error>;
    /// Removes everything, and returns the blocks that are still used.
    fn empty(&self, model: &Self::Model) -> u64;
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
        Error::Client(Store(IoError::Full)) => tally.add("store full", 1),
        Error::Full => tally.add("full", 1),
        Error::Truncating => tally.add("still truncating", 1),
        error => panic!("an operation failed without cause: {error}"),
    }
}

pub struct Life<S: Subject> {
    client: Client,
    subject: S,
    model: S::Model,
    open: Vec<Open<S>>,
    /// How many transactions are open at once, and about how long each is.
    width: usize,
    length: usize,
}

impl<S: Subject> Life<S> {
    pub fn new(client: &Client, volume: &Volume, rng: &mut Rng) -> Self {
        let (subject, model, open) =
            (S::format(client, volume, rng), S::Model::default(), Vec::new());
        let (width, length) = (rng.usize(1..=5), [2, 8, 30][rng.usize(..3)]);
        Self { client: client.clone(), subject, model, open, width, length }
    }
}

impl<S: Subject> App for Life<S> {
    fn step(&mut self, rng: &mut Rng, grows: bool, tally: &mut Tally) {
        let Self { client, subject, model, open, width, length } = self;
        if open.len() < *width {
            let tx = client
                .begin([Isolation::Serializable, Isolation::Snapshot][rng.usize(..2)])
                .unwrap();
            open.push(Open { tx, start: model.clone(), own: model.clone(), steps: Vec::new() });
        }
        let Open { mut tx, start, mut own, mut steps } = open.swap_remove(rng.usize(..open.len()));
        let op = subject.choose(rng, &own, grows);
        match subject.apply(&mut tx, &op) {
            Ok(outcome) => {
                assert!(outcome == S::expect(&mut own, &op), "a wrong answer to {op:?}");
                steps.push((op, outcome));
            }
            Err(error) => {
                // If it can still commit, that must write no part of what failed.
                assert!(
                    !steps.is_empty() || !matches!(tx.commit(), Ok(Some(_))),
                    "{op:?} failed half-way"
                );
                count_failure(error, tally);
                return;
            }
        }
        if rng.usize(..*length) > 0 {
            open.push(Open { tx, start, own, steps });
            return;
        }
        let committed = tx.commit().map_err(|error| count_failure(error.into(), tally));
        if committed.is_ok_and(|version| version.is_some() || own != start) {
            tally.add("commits beside others", (*model != start).into());
            for (op, outcome) in &steps {
                assert!(S::expect(model, op) == *outcome, "not serializable at {op:?}");
            }
        }
    }

    fn on(&self, client: &Client, volume: &Volume) -> Box<dyn App> {
        let (subject, model) = (self.subject.on(client, volume), self.model.clone());
        Box::new(Self { client: client.clone(), subject, model, open: Vec::new(), ..*self })
    }

    fn verify(&self) {
        self.subject.verify(&self.model).unwrap();
    }

    fn empty(&mut self) -> u64 {
        self.subject.empty(&self.model)
    }
}
