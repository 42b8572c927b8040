//! One volume's versions, and the commits of the store that they stand for.
//!
//! A commit that is given no number gets the last one plus the store's commits since, so only a
//! break in that step needs a *mark*. Between two marks there may be a *hole*: numbers that a crash
//! may have undone, or that a replica was never sent.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Bounds, Point};
use crate::catalog::Retention;
use crate::error::IoError;
use crate::numbers::{Stamp, Version};

/// An age is kept to within this part of it.
pub(crate) const SAMPLES: u64 = 32;
const COMMITS_MAX: u64 = 1 << 24;

/// A commit, and the last number before it that is not in a hole.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Mark(Point, Stamp);

fn is_false(flag: &bool) -> bool {
    !flag
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Timeline {
    /// As far as the shards have been told.
    pub latest: Point,
    /// If older versions are kept: the shards have all from this one on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub oldest: Option<Point>,
    #[serde(default, skip_serializing_if = "VecDeque::is_empty")]
    marks: VecDeque<Mark>,
    /// Milliseconds since 1970, and the latest commit then.
    #[serde(default, skip_serializing_if = "VecDeque::is_empty")]
    samples: VecDeque<(u64, Version)>,
    /// A crash has come after the latest.
    #[serde(default, skip_serializing_if = "is_false")]
    pub broken: bool,
    /// Counting the commits on their way to the device.
    #[serde(skip)]
    pub ahead: Point,
    /// Those after the oldest.
    #[serde(skip)]
    commits: VecDeque<Version>,
    /// Its versions are those that it is told of, and not its commits.
    #[serde(skip)]
    pub is_replica: bool,
}

impl Timeline {
    pub fn new(latest: Point) -> Self {
        Self { latest, ahead: latest, ..Self::default() }
    }

    pub fn is_sound(&self) -> bool {
        let marks = self.marks.iter().map(|mark| mark.0);
        marks.chain(self.oldest).chain([self.latest]).all(Point::is_sound)
    }

    /// After recovery. `commits` are those that the shards have versions for, in order.
    pub fn resume(&mut self, commits: impl Iterator<Item = Version>) {
        self.ahead = self.latest;
        let Some(Point(oldest, _)) = self.oldest else { return };
        let known =
            commits.filter(|_| !self.is_replica).chain(self.marks.iter().map(|mark| mark.0.0));
        let mut all: Vec<_> = known.chain([self.latest.0]).filter(|&it| it > oldest).collect();
        all.sort_unstable();
        all.dedup();
        self.commits = all.into();
    }

    #[inline]
    pub fn commit(&mut self, point: Point) {
        let has_hole = std::mem::take(&mut self.broken) || self.is_replica;
        let before = std::mem::replace(&mut self.latest, point);
        if self.oldest.is_some() {
            self.commits.push_back(point.0);
            if has_hole || before.then(point.0) != point {
                self.marks
                    .push_back(Mark(point, if has_hole { before.1 } else { point.1.previous() }));
            }
        }
    }

    pub fn stop_keeping(&mut self) {
        (self.oldest, self.marks, self.samples, self.commits) = Default::default();
    }

    pub fn first(&self) -> Point {
        self.oldest.unwrap_or(self.latest)
    }

    /// How many older versions it has, and how many marks.
    pub fn size(&self) -> (usize, usize) {
        (self.commits.len(), self.marks.len())
    }

    /// The last mark up to `commit`.
    fn mark_at(&self, commit: Version) -> Option<Mark> {
        self.marks
            .get(self.marks.partition_point(|mark| mark.0.0 <= commit).checked_sub(1)?)
            .copied()
    }

    fn point(&self, commit: Version) -> Point {
        self.mark_at(commit).map_or(self.first(), |mark| mark.0).then(commit)
    }

    /// The version so many commits before the latest, or else the oldest.
    pub fn behind(&self, commits: u64) -> Point {
        let at = self
            .commits
            .len()
            .checked_sub(usize::try_from(commits).unwrap_or(usize::MAX).saturating_add(1));
        at.map_or(self.first(), |at| self.point(self.commits[at]))
    }

    /// Gives up the versions before the one that `version` of the store has.
    pub fn advance(&mut self, version: Version) {
        let passed = self.commits.partition_point(|&commit| commit <= version);
        let Some(last) = passed.checked_sub(1).map(|at| self.commits[at]) else { return };
        self.oldest = Some(self.point(last));
        self.commits.drain(..passed);
        self.marks.drain(..self.marks.partition_point(|mark| mark.0.0 <= last));
    }

    /// Gives up what the limits no longer ask for, but nothing from `held` on. Returns whether a
    /// checkpoint would now store it otherwise.
    pub fn settle(&mut self, retention: Retention, now: u64, held: Version) -> bool {
        let stored = |it: &Self| (it.oldest, it.samples.len(), it.samples.back().copied());
        let before = stored(self);
        if self.oldest.is_some() {
            let wanted = self.wanted(retention, now).min(held);
            self.advance(wanted.max(self.behind(COMMITS_MAX).0));
        }
        stored(self) != before
    }

    /// Notes the time, and returns the oldest version that either limit asks for.
    fn wanted(&mut self, retention: Retention, now: u64) -> Version {
        let by_count = self.behind(retention.versions.map_or(0, |it| it.get().into())).0;
        let Some(age) = retention.seconds.map(|it| u64::from(it.get()) * 1000) else {
            self.samples.clear();
            return by_count;
        };
        // A clock that has gone back must not keep everything until it has caught up.
        self.samples.retain(|&(time, _)| time <= now);
        if self
            .samples
            .back()
            .is_none_or(|&(time, version)| version < self.latest.0 && now - time > age / SAMPLES)
        {
            self.samples.push_back((now, self.latest.0));
        }
        let expired = self.samples.partition_point(|&(time, _)| time.saturating_add(age) <= now);
        self.samples.drain(..expired.saturating_sub(1));
        by_count.min(if expired > 0 { self.samples[0].1 } else { Version(0) })
    }

    /// The state that a number stands for, or the mark that ends the hole that it is in.
    fn state(&self, stamp: Stamp) -> Result<Point, Mark> {
        let at = self.marks.partition_point(|mark| mark.0.1 <= stamp);
        let Point(version, from) = at.checked_sub(1).map_or(self.first(), |at| self.marks[at].0);
        let version = Version(version.0.saturating_add(stamp.0.saturating_sub(from.0)));
        match self.marks.get(at) {
            Some(&next) if stamp > next.1 => Err(next),
            next => {
                let last = next.map_or(self.latest.0, |it| Version(it.0.0.0.saturating_sub(1)));
                // Even a timeline out of order must not answer with what is gone, or readers would ask for ever.
                Ok(Point(version.min(last).max(self.first().0), stamp))
            }
        }
    }

    /// The oldest and the newest version within the bounds that can be read.
    pub fn resolve(&self, Bounds { low, high }: Bounds) -> Result<(Point, Point), IoError> {
        let low = if low == Stamp::ANY { self.latest.1 } else { low.max(self.first().1) };
        if low > self.latest.1 {
            return Err(IoError::NotYet);
        }
        let (low, high) = (self.state(low).unwrap_or_else(|mark| mark.0), high.min(self.latest.1));
        if high < low.1 {
            return Err(IoError::Gone);
        }
        Ok((low, self.state(high).or_else(|mark| self.state(mark.1)).map_err(|_| IoError::Gone)?))
    }

    /// The versions that have a block that the commit `since` wrote and the commit `until` replaced.
    pub fn stamps(&self, since: Version, until: Version) -> Option<(Stamp, Stamp)> {
        let from =
            |version| self.commits.get(self.commits.partition_point(|&it| it < version)).copied();
        let first =
            if since <= self.first().0 { self.first().1 } else { self.point(from(since)?).1 };
        let last = match from(until) {
            _ if until <= self.first().0 => return None,
            None => self.latest.1,
            Some(commit) => match self.mark_at(commit).filter(|mark| mark.0.0 == commit) {
                Some(Mark(_, before)) => before,
                None => self.point(commit).1.previous(),
            },
        };
        (first <= last).then_some((first, last))
    }
}
