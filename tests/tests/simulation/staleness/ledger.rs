//! Every state that the primary's volume has had, and what readers were shown.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use crate::model::{self, bytes_of, tags_of};

pub const BLOCKS: usize = 96;

/// What each of some consecutive blocks holds.
#[derive(Clone, Debug)]
pub struct Blocks {
    pub first: usize,
    pub contents: Vec<model::Tag>,
}

impl Blocks {
    pub fn parse(first: usize, data: &[u8]) -> Self {
        Self { first, contents: tags_of(data).step_by(8).collect() }
    }

    pub fn range(&self) -> Range<usize> {
        self.first..self.first + self.contents.len()
    }

    pub fn bytes(&self) -> Range<u64> {
        self.first as u64 * 4096..self.range().end as u64 * 4096
    }

    pub fn data(&self) -> Vec<u8> {
        self.contents.iter().flat_map(|&it| bytes_of(&[it; 8])).collect()
    }
}

#[derive(Clone)]
pub struct State {
    pub version: u64,
    /// When its commit was begun, and when it was known to have completed.
    pub times: RangeInclusive<Duration>,
    contents: Vec<model::Tag>,
}

impl State {
    pub fn holds(&self, blocks: &Blocks) -> bool {
        self.contents[blocks.range()] == blocks.contents
    }
}

#[derive(Clone)]
pub struct Ledger(pub Vec<State>);

impl Ledger {
    pub fn new() -> Self {
        Self(vec![State {
            version: 0,
            times: Duration::ZERO..=Duration::ZERO,
            contents: vec![0; BLOCKS],
        }])
    }

    pub fn latest(&self) -> u64 {
        self.0.last().unwrap().version
    }

    pub fn push(&mut self, version: u64, times: RangeInclusive<Duration>, edits: &[Blocks]) {
        assert!(version > self.latest(), "version {version} is not above {}", self.latest());
        let mut contents = self.0.last().unwrap().contents.clone();
        edits.iter().for_each(|edit| contents[edit.range()].copy_from_slice(&edit.contents));
        self.0.push(State { version, times, contents });
    }

    /// The states that these numbers stand for.
    pub fn within(&self, versions: RangeInclusive<u64>) -> &[State] {
        let after = |version| self.0.partition_point(|state| state.version <= version);
        &self.0[after(*versions.start()) - 1..after(*versions.end())]
    }

    /// The first version from `low` on that has all of `seen`.
    pub fn explain(&self, seen: &[Blocks], low: u64) -> Option<u64> {
        let mut states = self.within(low..=u64::MAX).iter().filter(|_| low <= self.latest());
        states.find(|state| seen.iter().all(|it| state.holds(it))).map(|state| state.version)
    }

    /// So many changes before the latest.
    pub fn behind(&self, count: usize, only_changes: bool) -> u64 {
        let commits = self
            .0
            .windows(2)
            .rev()
            .filter(|pair| !only_changes || pair[0].contents != pair[1].contents);
        commits.map(|pair| pair[1].version).nth(count).unwrap_or(0)
    }

    /// The last that had completed by then, and the last that had begun.
    pub fn at(&self, time: Duration) -> [u64; 2] {
        let last = |by: fn(&RangeInclusive<Duration>) -> &Duration| {
            self.0.iter().rfind(|state| *by(&state.times) <= time).unwrap().version
        };
        [last(RangeInclusive::end), last(RangeInclusive::start)]
    }
}
