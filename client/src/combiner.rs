//! Lets many threads' small changes share transactions.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::{Client, Error, Isolation, Transaction};

const JOBS_MAX: usize = 64;
/// What the jobs of a group may write, which leaves half a transaction for their indexes.
const BYTES_MAX: usize = 1 << 20;

/// How many groups go one at a time after a conflict.
const CAUTIOUS: u32 = 32;

enum Turn<J, R> {
    Lead(J),
    Alone(J),
    Done(Result<R, Error>),
}

struct Waiting<J, R> {
    job: J,
    bytes: usize,
    turn: SyncSender<Turn<J, R>>,
}

struct Queue<J, R> {
    is_led: bool,
    /// How many groups are yet to wait for the commit before them.
    cautious: u32,
    waiting: VecDeque<Waiting<J, R>>,
}

/// Runs the jobs that threads bring at the same time in one serializable transaction, on one of those
/// threads. That spares them round trips and conflicts. A job that finds no other waits for none.
pub struct Combiner<J, R>(Mutex<Queue<J, R>>);

impl<J, R> Default for Combiner<J, R> {
    fn default() -> Self {
        Self(Mutex::new(Queue { is_led: false, cautious: 0, waiting: VecDeque::new() }))
    }
}

/// The right to make a group ready. It passes on when dropped, even in a panic.
struct Lead<'a, J, R>(&'a Combiner<J, R>);

impl<J, R> Drop for Lead<'_, J, R> {
    fn drop(&mut self) {
        let mut queue = self.0.queue();
        let next = queue.waiting.pop_front();
        queue.is_led = next.is_some();
        drop(queue);
        if let Some(next) = next {
            drop(next.turn.send(Turn::Lead(next.job)));
        }
    }
}

impl<J, R> Combiner<J, R> {
    fn queue(&self) -> MutexGuard<'_, Queue<J, R>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn await_turn(&self, job: J, bytes: usize) -> Turn<J, R> {
        let mut queue = self.queue();
        if bytes > BYTES_MAX / 4 {
            return Turn::Alone(job);
        } else if !std::mem::replace(&mut queue.is_led, true) {
            return Turn::Lead(job);
        }
        let (turn, receiver) = mpsc::sync_channel(1);
        queue.waiting.push_back(Waiting { job, bytes, turn });
        drop(queue);
        receiver.recv().expect("the thread that had this job has panicked")
    }

    /// Like [`Client::transact`], for a `job` that writes about so many `bytes`. All threads must bring
    /// the same `work`, and clients of one store with the same rights.
    ///
    /// `work` does some jobs, of any threads, and returns a result for each. If it fails, each of them
    /// is run again alone, so that one's fault fails no other.
    ///
    /// # Panics
    /// If `work` panics or returns too few results, on any thread that had this job.
    pub fn run<E: From<Error>>(
        &self,
        client: &Client,
        job: J,
        bytes: usize,
        work: impl Fn(&mut Transaction, &[J]) -> Result<Vec<R>, E>,
    ) -> Result<R, E> {
        let mut turn = self.await_turn(job, bytes);
        loop {
            turn = match turn {
                Turn::Done(result) => return Ok(result?),
                Turn::Lead(job) => self.lead(client, job, bytes, &work)?,
                Turn::Alone(job) => {
                    let results = client.transact(Isolation::Serializable, |tx| {
                        work(tx, std::slice::from_ref(&job))
                    });
                    Turn::Done(Ok(results?.remove(0)))
                }
            }
        }
    }

    fn lead<E: From<Error>>(
        &self,
        client: &Client,
        job: J,
        bytes: usize,
        work: impl Fn(&mut Transaction, &[J]) -> Result<Vec<R>, E>,
    ) -> Result<Turn<J, R>, E> {
        let lead = Cell::new(Some(Lead(self)));
        let (mut jobs, mut turns, mut room) = (vec![job], Vec::new(), BYTES_MAX - bytes);
        let mut queue = self.queue();
        while let Some(next) =
            queue.waiting.pop_front_if(|next| next.bytes <= room && jobs.len() < JOBS_MAX)
        {
            room -= next.bytes;
            jobs.push(next.job);
            turns.push(next.turn);
        }
        let overlaps = queue.cautious == 0;
        queue.cautious = queue.cautious.saturating_sub(1);
        drop(queue);
        let unsure = Cell::new(None);
        let commit = |tx: Transaction| {
            let pending = tx.start_commit();
            if overlaps {
                // The next group is made ready while this one is made durable.
                client.poll();
                drop(lead.take());
            }
            let receipt = pending.wait();
            if receipt == Err(Error::Conflict) {
                self.queue().cautious = CAUTIOUS;
            }
            unsure.set(receipt.clone().err().filter(|error| {
                !matches!(error, Error::Store(_) | Error::Conflict | Error::Doomed)
            }));
            receipt
        };
        let outcome = client.retry(Isolation::Serializable, |tx| work(tx, &jobs), commit);
        drop(lead);
        let all: Vec<_> = match (outcome, unsure.take()) {
            (Ok((results, _)), _) => results.into_iter().map(|it| Turn::Done(Ok(it))).collect(),
            (Err(error), _) if turns.is_empty() => return Err(error),
            // It may have taken effect, so none may run again.
            (Err(_), Some(error)) => jobs.iter().map(|_| Turn::Done(Err(error.clone()))).collect(),
            (Err(_), None) => jobs.into_iter().map(Turn::Alone).collect(),
        };
        let mut all = all.into_iter();
        let own = all.next().expect("each job has a result");
        turns.into_iter().zip(all).for_each(|(turn, next)| drop(turn.send(next)));
        Ok(own)
    }
}
