//! Holds a port's requests to their volumes' limits.
//!
//! The limits are the whole store's: each volume has one meter, which every core's port draws on.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::catalog::{Amendment, Volume};
use crate::numbers::{Tick, VolumeId};
use crate::request::Request;

/// How much of its allowance an idle volume can save up.
const BURST: Duration = Duration::from_millis(20);

/// For commands and for bytes: the time, in nanoseconds, up to which the allowance is spent.
#[derive(Debug, Default)]
pub(crate) struct Meter([AtomicU64; 2]);

struct Limited {
    volume: Volume,
    waiting: VecDeque<Box<Request>>,
}

/// Charges the request if the volume has any allowance left. One request may overdraw it.
fn admits(volume: &Volume, request: &Request, now: Tick) -> bool {
    let now = now.since(Tick::ZERO).as_nanos() as u64;
    let costs = [(volume.max_iops, 1), (volume.max_bandwidth, request.bytes())];
    let gauges = || {
        volume
            .meter
            .0
            .iter()
            .zip(costs)
            .filter_map(|(spent, (limit, cost))| Some((spent, cost * 1_000_000_000 / limit?)))
    };
    if gauges().any(|(spent, _)| spent.load(Ordering::Relaxed) > now) {
        return false;
    }
    for (spent, nanoseconds) in gauges() {
        spent.fetch_max(now.saturating_sub(BURST.as_nanos() as u64), Ordering::Relaxed);
        spent.fetch_add(nanoseconds, Ordering::Relaxed);
    }
    true
}

#[derive(Default)]
pub(crate) struct Throttle {
    limited: BTreeMap<VolumeId, Limited>,
    /// The volumes that have requests waiting.
    backlogged: Vec<VolumeId>,
    /// Requests whose limit has been lifted.
    freed: VecDeque<Box<Request>>,
}

impl Throttle {
    pub fn adopt(&mut self, amendment: &Amendment) {
        amendment.gone().for_each(|id| self.lift(id));
        for volume in &amendment.volumes {
            if volume.max_iops.or(volume.max_bandwidth).is_none() {
                self.lift(volume.id);
                continue;
            }
            let waiting = self.limited.remove(&volume.id).map(|it| it.waiting).unwrap_or_default();
            self.limited.insert(volume.id, Limited { volume: Volume::clone(volume), waiting });
        }
    }

    fn lift(&mut self, id: VolumeId) {
        if let Some(limited) = self.limited.remove(&id) {
            self.backlogged.retain(|&volume| volume != id);
            self.freed.extend(limited.waiting);
        }
    }

    pub fn lift_all(&mut self) {
        while let Some(&id) = self.limited.keys().next() {
            self.lift(id);
        }
    }

    #[inline]
    pub fn limits(&self, volume: VolumeId) -> bool {
        self.limited.contains_key(&volume)
    }

    pub fn is_holding(&self) -> bool {
        !self.backlogged.is_empty() || !self.freed.is_empty()
    }

    /// Gives the request back if it may go now.
    #[inline]
    pub fn pass(&mut self, request: Box<Request>, now: Tick) -> Option<Box<Request>> {
        if self.limited.is_empty() {
            return Some(request);
        }
        let Some(limited) = request.volume().and_then(|volume| self.limited.get_mut(&volume))
        else {
            return Some(request);
        };
        if limited.waiting.is_empty() {
            if admits(&limited.volume, &request, now) {
                return Some(request);
            }
            self.backlogged.push(limited.volume.id);
        }
        limited.waiting.push_back(request);
        None
    }

    /// Calls `start` with each waiting request that may go now.
    pub fn release(&mut self, now: Tick, mut start: impl FnMut(Box<Request>)) {
        self.freed.drain(..).for_each(&mut start);
        self.backlogged.retain(|id| {
            let Limited { volume, waiting } = self.limited.get_mut(id).expect("it has a backlog");
            // The log refuses those that are abandoned, and their host's next Connect waits for that.
            while let Some(request) =
                waiting.pop_front_if(|it| it.is_abandoned() || admits(volume, it, now))
            {
                start(request);
            }
            !waiting.is_empty()
        });
    }
}
