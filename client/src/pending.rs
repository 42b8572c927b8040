//! Calls in flight.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use rustc_hash::FxHashMap;
use skink_dataplane::Op;

use crate::error::Error;
use crate::transport::{Answer, Transport};
use crate::unflushed::Unflushed;

pub(crate) struct Calls {
    pub transport: Box<dyn Transport>,
    /// Its identity, once a listing has given it.
    pub store: Option<[u8; 16]>,
    last_token: u64,
    /// Those that someone still waits for, and their answers.
    wanted: FxHashMap<u64, Option<Answer>>,
    unanswered: usize,
    arrived: Vec<(u64, Answer)>,
    /// Whether an answer has come since the last `wait`.
    fresh: bool,
    unflushed: Unflushed,
}

impl Calls {
    /// With `block`, it may sleep until an answer comes.
    fn poll(&mut self, block: bool) {
        self.transport.poll(block && self.unanswered > 0, &mut self.arrived);
        for (token, answer) in self.arrived.drain(..) {
            (self.unanswered, self.fresh) = (self.unanswered - 1, true);
            let answer = self.unflushed.answered(token, answer);
            self.wanted.entry(token).and_modify(|slot| *slot = Some(answer));
        }
    }

    fn submit(&mut self, op: Op) -> u64 {
        (self.last_token, self.unanswered) = (self.last_token + 1, self.unanswered + 1);
        self.unflushed.submitted(self.last_token, &op);
        self.transport.submit(self.last_token, op);
        self.last_token
    }
}

/// One connection, as a client and its transactions share it.
#[derive(Clone)]
pub(crate) struct Line(Arc<Mutex<Calls>>);

impl Line {
    pub fn new(transport: Box<dyn Transport>) -> Self {
        let (wanted, arrived) = Default::default();
        Self(Arc::new(Mutex::new(Calls {
            transport,
            store: None,
            last_token: 0,
            wanted,
            unanswered: 0,
            arrived,
            fresh: false,
            unflushed: Unflushed::default(),
        })))
    }

    pub fn calls(&self) -> MutexGuard<'_, Calls> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn poll(&self) {
        self.calls().poll(false);
    }

    pub fn wait(&self) {
        let mut calls = self.calls();
        calls.poll(false);
        while !std::mem::take(&mut calls.fresh) && calls.unanswered > 0 {
            calls.poll(true);
        }
    }

    /// Sends an op whose answer does not matter.
    pub fn tell(&self, op: Op) {
        let mut calls = self.calls();
        calls.submit(op);
        calls.poll(false);
    }

    pub fn start<T>(
        &self,
        op: Op,
        finish: impl FnOnce(Answer) -> Result<T, Error> + Send + 'static,
    ) -> Pending<T> {
        let mut calls = self.calls();
        let token = calls.submit(op);
        calls.wanted.insert(token, None);
        Pending(State::InFlight(Ticket { line: self.clone(), token }, Box::new(finish)))
    }
}

struct Ticket {
    line: Line,
    token: u64,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.line.calls().wanted.remove(&self.token);
    }
}

enum State<T> {
    InFlight(Ticket, Box<dyn FnOnce(Answer) -> Result<T, Error> + Send>),
    Settled(Result<T, Error>),
}

/// A call that has been started. Dropping this does not cancel it.
#[must_use]
pub struct Pending<T>(State<T>);

impl<T> Pending<T> {
    pub(crate) fn settled(result: Result<T, Error>) -> Self {
        Self(State::Settled(result))
    }

    /// Whether [`Self::wait`] would return at once. It looks only at the answers that
    /// [`Client::poll`](crate::Client::poll) or a blocking call has taken in.
    pub fn is_ready(&self) -> bool {
        match &self.0 {
            State::InFlight(Ticket { line, token }, _) => line.calls().wanted[token].is_some(),
            State::Settled(_) => true,
        }
    }

    /// Like [`Self::wait`], but gives up soon after `deadline`.
    pub(crate) fn wait_until(self, deadline: Option<Instant>) -> Result<T, Error> {
        while let (State::InFlight(ticket, _), Some(deadline)) = (&self.0, deadline)
            && !self.is_ready()
        {
            let mut calls = ticket.line.calls();
            if calls.transport.now() > deadline {
                return Err(Error::Connection("the store did not answer in time".to_owned()));
            }
            let block = calls.wanted[&ticket.token].is_none();
            calls.poll(block);
        }
        self.wait()
    }

    /// Blocks until the answer comes.
    pub fn wait(self) -> Result<T, Error> {
        let (ticket, finish) = match self.0 {
            State::InFlight(ticket, finish) => (ticket, finish),
            State::Settled(result) => return result,
        };
        loop {
            let mut calls = ticket.line.calls();
            match calls.wanted.get_mut(&ticket.token).and_then(Option::take) {
                None => calls.poll(true),
                Some(answer) => {
                    drop(calls);
                    return finish(answer);
                }
            }
        }
    }
}
