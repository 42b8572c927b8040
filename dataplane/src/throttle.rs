//! Holds a port's commands to their volumes' limits.
//!
//! The limits are the whole store's: each volume has one meter, which every core's port draws on.
//! A command waits for its *turn* as a mere token, so it keeps no buffer from other volumes.
//!
//! A command whose data is already here cannot always wait. It may then *run ahead*, and wait for its
//! turn before it is answered. That holds a host to the limit too, since its queues are finite.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::catalog::{Amendment, Volume};
use crate::numbers::{Tick, VolumeId};
use crate::request::Request;

/// How much of its allowance an idle volume can save up.
const BURST: Duration = Duration::from_millis(20);
/// How much allowance hosts may take by running ahead and leaving before their turns. It is more than
/// a host that times out leaves behind, and comes back as time passes.
const UNPAID_MAX: Duration = Duration::from_secs(60);

/// What one command takes of its volume's allowance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Charge {
    /// The volume.
    pub volume: VolumeId,
    /// The data that it moves.
    pub bytes: u64,
}

/// Times in nanoseconds.
#[derive(Debug, Default)]
pub(crate) struct Meter {
    /// For commands and for bytes: up to when the allowance is booked.
    booked: [AtomicU64; 2],
    /// When the commands that ran ahead and never had their turns are forgotten.
    unpaid: AtomicU64,
}

/// Who is told of a turn, and by which token.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Claimant {
    FrontEnd(u64),
    Outside(usize),
}

enum Waiter {
    Token(Claimant),
    /// Of a front end that leaves the limits to the port.
    Request(Box<Request>),
}

struct Limited {
    volume: Volume,
    /// Each with its bytes.
    waiting: VecDeque<(Waiter, u64)>,
    /// When the first of them may go. Each core books one turn, so that none can starve another.
    due: Option<u64>,
}

fn nanoseconds(now: Tick) -> u64 {
    now.since(Tick::ZERO).as_nanos() as u64
}

/// Each limit's gauge, and how far a command of `bytes` moves it.
fn gauges(volume: &Volume, bytes: u64) -> impl Iterator<Item = (&AtomicU64, u64)> {
    let costs = [(volume.max_iops, 1), (volume.max_bandwidth, bytes)];
    let gauges = volume.meter.booked.iter().zip(costs);
    gauges.filter_map(|(booked, (limit, cost))| Some((booked, cost * 1_000_000_000 / limit?)))
}

/// Charges a command, and returns when it may go: once those before it have been paid for.
fn book(volume: &Volume, bytes: u64, now: u64) -> u64 {
    gauges(volume, bytes).fold(0, |due, (booked, cost)| {
        booked.fetch_max(now.saturating_sub(BURST.as_nanos() as u64), Ordering::Relaxed);
        due.max(booked.fetch_add(cost, Ordering::Relaxed))
    })
}

impl Limited {
    /// Gives back the turn of the first that waits.
    fn unbook(&mut self) {
        if let (Some(_), Some(&(_, bytes))) = (self.due.take(), self.waiting.front()) {
            for (booked, cost) in gauges(&self.volume, bytes) {
                booked.fetch_sub(cost, Ordering::Relaxed);
            }
        }
    }

    fn next(&mut self, now: u64) -> Option<Waiter> {
        match self.waiting.front()? {
            // The log refuses it, and its host may be waiting for that.
            (Waiter::Request(request), _) if request.is_abandoned() => self.unbook(),
            &(_, bytes) => {
                let due = *self.due.get_or_insert_with(|| book(&self.volume, bytes, now));
                self.due.take_if(|_| due <= now)?;
            }
        }
        self.waiting.pop_front().map(|(waiter, _)| waiter)
    }
}

#[derive(Default)]
pub(crate) struct Throttle {
    limited: BTreeMap<VolumeId, Limited>,
    /// The volumes that have commands waiting.
    backlogged: Vec<VolumeId>,
    /// Those whose limit has been lifted.
    freed: VecDeque<Waiter>,
    /// The tokens whose turns have come.
    pub front_end_turns: VecDeque<u64>,
    pub outside_turns: VecDeque<usize>,
}

impl Throttle {
    pub fn adopt(&mut self, amendment: &Amendment) {
        amendment.gone().for_each(|id| self.lift(id));
        for volume in &amendment.volumes {
            if volume.max_iops.or(volume.max_bandwidth).is_none() {
                self.lift(volume.id);
                continue;
            }
            let mut new =
                Limited { volume: Volume::clone(volume), waiting: VecDeque::new(), due: None };
            if let Some(old) = self.limited.remove(&volume.id) {
                new.due = old.due.filter(|_| Arc::ptr_eq(&old.volume.meter, &volume.meter));
                new.waiting = old.waiting;
            }
            self.limited.insert(volume.id, new);
        }
    }

    fn lift(&mut self, id: VolumeId) {
        if let Some(limited) = self.limited.remove(&id) {
            self.backlogged.retain(|&volume| volume != id);
            self.freed.extend(limited.waiting.into_iter().map(|(waiter, _)| waiter));
        }
    }

    pub fn lift_all(&mut self) {
        while let Some(&id) = self.limited.keys().next() {
            self.lift(id);
        }
    }

    #[inline]
    pub fn has_limits(&self) -> bool {
        !self.limited.is_empty()
    }

    #[inline]
    pub fn limits(&self, volume: VolumeId) -> bool {
        self.limited.contains_key(&volume)
    }

    pub fn is_holding(&self) -> bool {
        !self.backlogged.is_empty() || !self.freed.is_empty()
    }

    /// The line that a command must join, unless it may go now. It is then charged.
    fn line(&mut self, charge: Charge, now: Tick) -> Option<&mut VecDeque<(Waiter, u64)>> {
        let (limited, now) = (self.limited.get_mut(&charge.volume)?, nanoseconds(now));
        if limited.waiting.is_empty() {
            let due = book(&limited.volume, charge.bytes, now);
            if due <= now {
                return None;
            }
            limited.due = Some(due);
            self.backlogged.push(charge.volume);
        }
        Some(&mut limited.waiting)
    }

    /// Returns whether the command may go now. If not, `claimant` is told when it may.
    pub fn claim(&mut self, claimant: Claimant, charge: Charge, now: Tick) -> bool {
        let Some(line) = self.line(charge, now) else { return true };
        line.push_back((Waiter::Token(claimant), charge.bytes));
        false
    }

    /// Gives the request back if it may go now.
    #[inline]
    pub fn pass(&mut self, request: Box<Request>, now: Tick) -> Option<Box<Request>> {
        if !self.has_limits() {
            return Some(request);
        }
        let bytes = request.bytes();
        match request.volume().and_then(|volume| self.line(Charge { volume, bytes }, now)) {
            Some(line) => line.push_back((Waiter::Request(request), bytes)),
            None => return Some(request),
        }
        None
    }

    /// Drops those of the front end's tokens that `is_gone` picks.
    pub fn cancel(&mut self, is_gone: impl Fn(u64) -> bool) {
        let stays = |it: &Waiter| !matches!(*it, Waiter::Token(Claimant::FrontEnd(token)) if is_gone(token));
        self.front_end_turns.retain(|&token| !is_gone(token));
        self.freed.retain(stays);
        self.backlogged.retain(|id| {
            let limited = self.limited.get_mut(id).expect("it has a backlog");
            if limited.waiting.front().is_some_and(|(first, _)| !stays(first)) {
                limited.unbook();
            }
            limited.waiting.retain(|(waiter, _)| stays(waiter));
            !limited.waiting.is_empty()
        });
    }

    pub fn may_run_ahead(&self, volume: VolumeId, now: Tick) -> bool {
        self.limited.get(&volume).is_none_or(|it| {
            it.volume.meter.unpaid.load(Ordering::Relaxed) <= nanoseconds(now + UNPAID_MAX)
        })
    }

    /// Notes a command that has run ahead, and will never claim its turn.
    pub fn leave_unpaid(&self, charge: Charge, now: Tick) {
        let Some(Limited { volume, .. }) = self.limited.get(&charge.volume) else { return };
        let cost = gauges(volume, charge.bytes).map(|(_, cost)| cost).max().unwrap_or(0);
        let add = |unpaid: u64| Some(unpaid.max(nanoseconds(now)).saturating_add(cost));
        let _ = volume.meter.unpaid.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add);
    }

    /// Hands out the turns that have come, and calls `start` with each request that may go now.
    pub fn release(&mut self, now: Tick, mut start: impl FnMut(Box<Request>)) {
        let mut release = |waiter| match waiter {
            Waiter::Request(request) => start(request),
            Waiter::Token(Claimant::FrontEnd(token)) => self.front_end_turns.push_back(token),
            Waiter::Token(Claimant::Outside(token)) => self.outside_turns.push_back(token),
        };
        self.freed.drain(..).for_each(&mut release);
        self.backlogged.retain(|id| {
            let limited = self.limited.get_mut(id).expect("it has a backlog");
            std::iter::from_fn(|| limited.next(nanoseconds(now))).for_each(&mut release);
            !limited.waiting.is_empty()
        });
    }
}
