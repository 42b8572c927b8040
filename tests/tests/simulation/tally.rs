//! Counts events.

use std::collections::BTreeMap;

/// How often each kind of event happened, to show that the runs reach them.
#[derive(Debug, Default, PartialEq)]
pub struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    pub fn add(&mut self, event: &'static str, count: u64) {
        *self.0.entry(event).or_default() += count;
    }

    pub fn count(&self, event: &str) -> u64 {
        self.0.get(event).copied().unwrap_or(0)
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(event, &count)| self.add(event, count));
    }

    pub fn assert_covers(&self, events: &[&str]) {
        for event in events {
            assert!(self.count(event) > 0, "no run reached: {event}");
        }
    }
}
