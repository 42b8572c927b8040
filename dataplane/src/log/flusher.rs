//! Flushes the links that have been written, one round at a time, for everyone who is waiting.

use crate::context::Context;
use crate::numbers::Sequence;

/// Stands for everything that had completed when it was issued.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(u64);

pub(super) struct Flusher {
    dirty: Vec<bool>,
    wanted: bool,
    started: u64,
    finished: u64,
    outstanding: usize,
    /// The last record that the round in progress covers, and that the finished ones did.
    covering: Sequence,
    pub flushed: Sequence,
}

impl Flusher {
    pub fn new(links: usize, flushed: Sequence) -> Self {
        let dirty = vec![false; links];
        Self {
            dirty,
            wanted: false,
            started: 0,
            finished: 0,
            outstanding: 0,
            covering: flushed,
            flushed,
        }
    }

    pub fn wrote(&mut self, link: usize) {
        self.dirty[link] = true;
    }

    pub fn request(&mut self) -> Ticket {
        self.wanted = true;
        Ticket(self.started + 1)
    }

    /// Sees to it that a written record is flushed.
    pub fn request_through(&mut self, sequence: Sequence) {
        self.wanted |= sequence > self.covering;
    }

    pub fn has_served(&self, ticket: Ticket) -> bool {
        self.finished >= ticket.0
    }

    /// Returns whether it started a round.
    pub fn poll(&mut self, cx: &mut Context, written: Sequence) -> bool {
        if !self.wanted || self.started > self.finished {
            return false;
        }
        (self.wanted, self.covering) = (false, written);
        self.started += 1;
        for (link, dirty) in self.dirty.iter_mut().enumerate() {
            if std::mem::take(dirty) {
                cx.chain.flush(link);
                self.outstanding += 1;
            }
        }
        self.finish_if_done();
        true
    }

    pub fn complete(&mut self) {
        self.outstanding -= 1;
        self.finish_if_done();
    }

    fn finish_if_done(&mut self) {
        if self.outstanding == 0 {
            (self.finished, self.flushed) = (self.started, self.covering);
        }
    }
}
