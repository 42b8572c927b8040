//! An appliance over NVMe/TCP.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use skink_dataplane::Op;
use skink_nvmf::host::{HostError, Options, Queue, Session};
use skink_nvmf::vendor;

use super::lanes::{Lanes, Seat};
use super::{Answer, Transport, answer_of, is_repeatable};
use crate::error::Error;

const DEPTH: usize = 1023;
/// Intents that need more are too long for the store.
const PARTS_MAX: usize = 511;
const RECONNECT_EVERY: Duration = Duration::from_millis(50);
/// How long a connection that is dropped may take to send what it has left.
const LINGER: Duration = Duration::from_secs(2);

type Finder = dyn Fn() -> Option<SocketAddr> + Send + Sync;

struct Job {
    op: Op,
    seat: Seat,
    /// Its commands that are in flight.
    parts: usize,
    /// A commit's version, or else the first error of its commands.
    answer: Option<Answer>,
}

/// An appliance over NVMe/TCP.
pub struct Tcp {
    options: Options,
    patience: Duration,
    finder: Option<Arc<Finder>>,
    /// The store's, so that a reconnection cannot end up at another.
    serial: [u8; 20],
    connection: Option<(Queue, Session)>,
    /// When the connection was lost, and when it was last tried.
    lost: Option<(Instant, Instant)>,
    jobs: BTreeMap<u64, Job>,
    unsent: Lanes<u64>,
}

fn dial(options: &Options) -> Result<(Queue, Session), HostError> {
    let mut session = Session::connect(options)?;
    Ok((session.io_queue(DEPTH)?, session))
}

impl Tcp {
    /// Connects. When the connection is lost, it tries for `patience` to make another.
    pub fn connect(mut options: Options, patience: Duration) -> Result<Self, Error> {
        options.line = uuid::Uuid::new_v4();
        let Options { address, host, .. } = &options;
        let failed =
            |error| Error::Connection(format!("cannot connect to {address} as {host}: {error}"));
        let connection = dial(&options).map_err(failed)?;
        let (serial, jobs, unsent) = (connection.1.identity.sn, BTreeMap::new(), Lanes::new(DEPTH));
        Ok(Self {
            options,
            patience,
            finder: None,
            serial,
            connection: Some(connection),
            lost: None,
            jobs,
            unsent,
        })
    }

    /// Has it ask, before each attempt to connect again, whether the appliance has moved.
    pub fn following(
        mut self,
        finder: impl Fn() -> Option<SocketAddr> + Send + Sync + 'static,
    ) -> Self {
        self.finder = Some(Arc::new(finder));
        self
    }

    fn exchange(&mut self, block: bool, answers: &mut Vec<(u64, Answer)>) -> Result<(), HostError> {
        let Some((queue, _)) = &mut self.connection else { return Ok(()) };
        while let Some((_, token)) = self.unsent.pop() {
            let job = self.jobs.get_mut(&token).expect("it is unsent");
            let parts = vendor::parts(&job.op);
            parts
                .iter()
                .take(PARTS_MAX)
                .for_each(|part| queue.submit(token, part.command, part.data, part.read_bytes));
            (job.parts, job.answer) = (parts.len().min(PARTS_MAX), None);
        }
        let before = answers.len();
        queue.poll(|done| {
            let job = self.jobs.get_mut(&done.token).expect("it is in flight");
            let answer = answer_of(&job.op, done.status, done.result, done.data);
            let weight = |answer: &Answer| match answer {
                Ok(bytes) if bytes.iter().any(|&byte| byte != 0) => 2,
                Err(_) => 1,
                Ok(_) => 0,
            };
            if job.answer.as_ref().is_none_or(|old| weight(&answer) > weight(old)) {
                job.answer = Some(answer);
            }
            job.parts -= 1;
            if job.parts == 0 {
                self.unsent.vacate(job.seat);
                answers.extend(
                    self.jobs.remove(&done.token).and_then(|job| Some((done.token, job.answer?))),
                );
            }
        })?;
        if answers.len() > before {
            self.lost = None;
        } else if block && queue.in_flight() > 0 {
            queue.wait();
        }
        Ok(())
    }

    fn reconnect(&mut self, block: bool) -> Result<(), HostError> {
        let (_, tried) =
            self.lost.get_or_insert((Instant::now(), Instant::now() - RECONNECT_EVERY));
        match RECONNECT_EVERY.checked_sub(tried.elapsed()) {
            Some(rest) if block => std::thread::sleep(rest),
            Some(_) => return Ok(()),
            None => {}
        }
        *tried = Instant::now();
        self.options.address =
            self.finder.as_ref().and_then(|find| find()).unwrap_or(self.options.address);
        let connection = dial(&self.options)?;
        if connection.1.identity.sn != self.serial {
            return Err(std::io::Error::other("another store answers there now").into());
        }
        self.connection = Some(connection);
        Ok(())
    }

    /// Fails what cannot be sent again, or everything if patience has run out.
    fn lose(&mut self, error: &HostError, answers: &mut Vec<(u64, Answer)>) {
        if self.connection.take().is_some() {
            let (address, seconds) = (self.options.address, self.patience.as_secs());
            tracing::warn!(
                "lost the connection to {address}: {error}; trying again for {seconds} s"
            );
        }
        let (since, _) =
            *self.lost.get_or_insert((Instant::now(), Instant::now() - RECONNECT_EVERY));
        let gives_up = since.elapsed() >= self.patience;
        let error =
            Error::Connection(format!("lost the connection to {}: {error}", self.options.address));
        let failed =
            self.jobs.extract_if(.., |_, job| gives_up || job.parts > 0 && !is_repeatable(&job.op));
        answers.extend(failed.map(|(token, _)| (token, Err(error.clone()))));
        self.unsent = Lanes::new(DEPTH);
        self.jobs.iter().for_each(|(&token, job)| self.unsent.push(job.seat, token));
        self.lost = self.lost.filter(|_| !self.jobs.is_empty());
    }
}

impl Transport for Tcp {
    fn submit(&mut self, token: u64, op: Op) {
        let seat = Seat::of(&op, vendor::part_count(&op).min(PARTS_MAX));
        self.jobs.insert(token, Job { op, seat, parts: 0, answer: None });
        self.unsent.push(seat, token);
    }

    fn poll(&mut self, block: bool, answers: &mut Vec<(u64, Answer)>) {
        let result = match self.connection {
            _ if self.jobs.is_empty() => return,
            Some(_) => self.exchange(block, answers),
            None => self.reconnect(block),
        };
        if let Err(error) = result {
            self.lose(&error, answers);
        }
    }

    fn another(&self) -> Result<Box<dyn Transport>, Error> {
        let mut other = Self::connect(self.options.clone(), self.patience)?;
        if other.serial != self.serial {
            return Err(Error::Connection("another store answers there now".to_owned()));
        }
        other.finder = self.finder.clone();
        Ok(Box::new(other))
    }
}

impl Drop for Tcp {
    /// The target drops what is unread when a connection closes, and that may be an abort.
    fn drop(&mut self) {
        let started = Instant::now();
        while self.connection.is_some()
            && !self.jobs.is_empty()
            && started.elapsed() < LINGER
            && self.exchange(true, &mut Vec::new()).is_ok()
        {}
    }
}
