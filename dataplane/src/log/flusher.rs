//! Flushes the links that have been written, one round at a time, for everyone who is waiting.
//!
//! The log has one flusher and everything else another, so that a host's flush never waits for the
//! body or the metadata device.

use skink_drivers::{DeviceBlock, Io, Operation};

use crate::chain::Owner;
use crate::context::Context;
use crate::numbers::{LinkId, Sequence};

/// Stands for everything that had completed when it was issued.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(u64);

pub(super) struct Flusher {
    owner: Owner,
    dirty: Vec<LinkId>,
    wanted: bool,
    started: u64,
    finished: u64,
    outstanding: usize,
    /// The last record that the round in progress covers, and that the finished ones did.
    covering: Sequence,
    pub flushed: Sequence,
}

impl Flusher {
    pub fn new(owner: Owner, flushed: Sequence) -> Self {
        Self {
            owner,
            dirty: Vec::new(),
            wanted: false,
            started: 0,
            finished: 0,
            outstanding: 0,
            covering: flushed,
            flushed,
        }
    }

    pub fn wrote(&mut self, link: Option<LinkId>) {
        self.dirty.extend(link.filter(|link| !self.dirty.contains(link)));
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
        for link in self.dirty.drain(..) {
            let io = Io::new(Operation::Flush, DeviceBlock(0), Vec::new(), 0);
            cx.chain.submit_across(self.owner, link, io);
            self.outstanding += 1;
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
