//! Counts events.

use std::collections::BTreeMap;

/// How often each kind of event happened, to show that the runs reach them.
#[derive(Debug, Default, PartialEq)]
pub struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    pub fn add(&mut self, event: &'static str, count: u64) {
        *self.0.entry(event).or_default() += count;
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(event, &count)| self.add(event, count));
    }

    pub fn assert_covers(&self, events: &[&str]) {
        for event in events {
            assert!(self.0.get(event).is_some_and(|&count| count > 0), "no run reached: {event}");
        }
    }
}
