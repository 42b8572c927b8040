//! A store in this process.

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use rustc_hash::FxHashSet;
use skink_dataplane::{Handle, IoError, Op};

use super::{Answer, Transport};
use crate::error::Error;

/// Waking a thread would cost the reactor more than most answers do.
const SPIN: Duration = Duration::from_micros(300);

type Tagged = (u64, Result<Vec<u8>, IoError>);

/// A store in this process.
pub struct Local {
    store: Handle,
    sender: Sender<Tagged>,
    receiver: Receiver<Tagged>,
    in_flight: FxHashSet<u64>,
}

impl Local {
    /// A way to `store`.
    pub fn new(store: Handle) -> Self {
        let (sender, receiver) = mpsc::channel();
        Self { store, sender, receiver, in_flight: FxHashSet::default() }
    }

    fn receive(&self) -> Option<Tagged> {
        let started = Instant::now();
        while started.elapsed() < SPIN {
            match self.receiver.try_recv() {
                Ok(answer) => return Some(answer),
                Err(_) => std::thread::yield_now(),
            }
        }
        self.receiver.recv_timeout(Duration::from_millis(100)).ok()
    }
}

impl Transport for Local {
    fn submit(&mut self, token: u64, op: Op) {
        self.in_flight.insert(token);
        self.store.submit(op, token, &self.sender);
    }

    fn poll(&mut self, block: bool, answers: &mut Vec<(u64, Answer)>) {
        let stopped = self.store.store().is_stopped();
        let first = (block && !stopped).then(|| self.receive());
        for (token, result) in first.flatten().into_iter().chain(self.receiver.try_iter()) {
            answers.extend(
                self.in_flight.remove(&token).then(|| (token, result.map_err(Error::from))),
            );
        }
        if stopped {
            answers
                .extend(self.in_flight.drain().map(|token| (token, Err(IoError::Stopped.into()))));
        }
    }

    fn local(&self) -> Option<&Handle> {
        Some(&self.store)
    }

    fn another(&self) -> Result<Box<dyn Transport>, Error> {
        Ok(Box::new(Self::new(self.store.clone())))
    }
}
