//! One store that a session reads from: the primary, or a replica.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use skink_dataplane::{Bounds, Description, IoError, Stamp};
use uuid::Uuid;

use crate::client::{Client, Volume};
use crate::error::Error;
use crate::versions::{Versioned, read_narrowing};

/// How long a replica may take to answer, and how long one that has failed is left alone.
const PATIENCE: Duration = Duration::from_secs(2);
const REST: Duration = Duration::from_secs(10);
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A version that the site had replaced this long ago is no longer read, however cheap it is.
const CONVERGE_AFTER: Duration = Duration::from_secs(60);

pub(super) struct Site {
    pub client: Client,
    pub volume: Volume,
    /// The shortest round trip at first, and then a running mean.
    pub distance: Duration,
    /// For a replica, the volume that it must follow.
    source: Option<Uuid>,
    /// Its latest version at each look, oldest first; each with a time before that.
    looks: VecDeque<(Instant, Stamp)>,
    /// How long looks are remembered.
    memory: Duration,
    failed: Option<Instant>,
}

impl Site {
    pub fn new(
        client: &Client,
        volume: Volume,
        source: Option<Uuid>,
        memory: Duration,
    ) -> Result<(Self, Uuid), Error> {
        let (client, memory) = (client.clone(), memory.max(CONVERGE_AFTER));
        let mut site = Self {
            client,
            volume,
            distance: Duration::ZERO,
            source,
            looks: VecDeque::new(),
            memory,
            failed: None,
        };
        let (uuid, mut shortest) = (site.describe()?.uuid, Duration::MAX);
        for _ in 0..3 {
            let started = site.now();
            site.look()?;
            shortest = shortest.min(site.now() - started);
        }
        site.distance = shortest;
        Ok((site, uuid))
    }

    pub fn is_replica(&self) -> bool {
        self.source.is_some()
    }

    fn now(&self) -> Instant {
        self.client.line.calls().transport.now()
    }

    fn deadline(&self) -> Option<Instant> {
        self.source.map(|_| self.now() + PATIENCE)
    }

    fn describe(&mut self) -> Result<Description, Error> {
        let description = match self.client.start_describe(&self.volume).wait_until(self.deadline())
        {
            // It has a new identity after each round that it gives up.
            Err(Error::Store(IoError::NoVolume)) if self.is_replica() => {
                self.volume = self.client.volume(&self.volume.name)?;
                self.client.start_describe(&self.volume).wait_until(self.deadline())?
            }
            described => described?,
        };
        if self.is_replica() && description.replica.as_ref().map(|it| it.source) != self.source {
            return Err(Error::Unrelated(format!(
                "volume {} there is not a replica of the primary's; see `skink status`",
                self.volume.name
            )));
        }
        Ok(description)
    }

    /// Learns its latest version.
    pub fn look(&mut self) -> Result<Stamp, Error> {
        let started = self.now();
        let latest = self.describe()?.version;
        self.distance = (self.distance * 7 + (self.now() - started)) / 8;
        // Looks that come close together count as one.
        let grain = (self.memory / 1024).min(LOOK_EVERY);
        if self.looks.iter().nth_back(1).is_some_and(|&(before, _)| started - before < grain) {
            self.looks.pop_back();
        }
        self.looks.push_back((started, latest));
        while self.looks.get(1).is_some_and(|&(time, _)| started - time > self.memory) {
            self.looks.pop_front();
        }
        Ok(latest)
    }

    /// A version that was its latest at some time in the last `age`.
    pub fn latest_within(&mut self, age: Duration) -> Result<Stamp, Error> {
        let now = self.now();
        if self.looks.back().is_none_or(|&(time, _)| now - time >= age / 4) {
            self.look()?;
        }
        let recent =
            self.looks.partition_point(|&(time, _)| now.saturating_duration_since(time) > age);
        Ok(self.looks[recent].1)
    }

    /// What it can offer from `low` on. With `afresh`, it does not rely on an earlier look.
    pub fn bounds(&mut self, low: Stamp, afresh: bool) -> Result<Option<Bounds>, Error> {
        if self.failed.is_some_and(|time| self.now() - time < REST) {
            return Ok(None);
        }
        let is_enough = |&&(time, latest): &&(Instant, Stamp)| {
            self.now() - time < LOOK_EVERY && !(self.is_replica() && (afresh || latest < low))
        };
        let latest = match self.looks.back().filter(is_enough) {
            Some(&(_, latest)) => latest,
            None => self.look()?,
        };
        let settled =
            self.looks.iter().take_while(|&&(time, _)| self.now() - time > CONVERGE_AFTER);
        // A power cut may have undone what an old look saw.
        let low = settled.last().map_or(low, |&(_, then)| low.max(then.min(latest)));
        // Once promoted, a replica gives later numbers to contents that the primary never had.
        let high = if self.is_replica() { latest } else { Stamp::ANY };
        Ok((low <= high).then_some(Bounds { low, high }))
    }

    pub fn read(&self, bytes: Range<u64>, bounds: Bounds) -> Result<Versioned, Error> {
        read_narrowing(bytes, bounds, |bytes, bounds| {
            self.client.start_read_cheapest(&self.volume, bytes, bounds).wait_until(self.deadline())
        })
    }

    pub fn rest(&mut self) {
        self.failed = Some(self.now());
    }
}
