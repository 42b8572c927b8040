//! What happened between two looks at the appliance.

use std::collections::BTreeMap;
use std::time::Duration;

use skink_dataplane::{Flow, Lifetime, Traffic, VolumeName};

use crate::calls::Overview;

#[derive(Clone)]
pub struct Sample {
    pub overview: Overview,
    pub traffic: BTreeMap<VolumeName, Traffic>,
}

/// A volume's reads or writes.
#[derive(Debug, Default, PartialEq)]
pub struct Pace {
    pub per_second: f64,
    pub bytes_per_second: f64,
    pub mean: Option<Duration>,
    /// Within which 99 of 100 ended, rounded up to a power of two.
    pub tail: Option<Duration>,
}

impl Pace {
    fn between(before: &Flow, now: &Flow, seconds: f64) -> Self {
        let count = now.count.saturating_sub(before.count);
        if count == 0 {
            return Self::default();
        }
        let mut seen = 0;
        let bucket = now.buckets.iter().zip(&before.buckets).position(|(now, before)| {
            seen += now.saturating_sub(*before);
            seen * 100 >= count * 99
        });
        Self {
            per_second: count as f64 / seconds,
            bytes_per_second: now.bytes.saturating_sub(before.bytes) as f64 / seconds,
            mean: Some(Duration::from_nanos(
                now.nanoseconds.saturating_sub(before.nanoseconds) / count,
            )),
            tail: Some(bucket.and_then(Flow::bound).unwrap_or(Duration::MAX)),
        }
    }
}

/// The earlier, and the later.
#[derive(Clone, Copy)]
pub struct Span<'a>(pub [&'a Sample; 2]);

impl Span<'_> {
    fn seconds(self) -> f64 {
        let [before, now] = self.0.map(|it| it.overview.status.seconds);
        (now - before).max(1e-3)
    }

    /// A second.
    pub fn rate(self, counter: fn(&Lifetime) -> u64) -> f64 {
        let [before, now] = self.0.map(|it| counter(&it.overview.status.lifetime));
        now.saturating_sub(before) as f64 / self.seconds()
    }

    /// Each core's, from 0 to 1.
    pub fn loads(self) -> Vec<f64> {
        let [before, now] = self.0.map(|it| &it.overview.status.busy_seconds);
        now.iter()
            .zip(before)
            .map(|(now, before)| ((now - before) / self.seconds()).clamp(0.0, 1.0))
            .collect()
    }

    /// Its reads and its writes.
    pub fn paces(self, volume: &VolumeName) -> [Pace; 2] {
        let [Some(before), Some(now)] = self.0.map(|it| it.traffic.get(volume)) else {
            return Default::default();
        };
        [(&before.reads, &now.reads), (&before.writes, &now.writes)]
            .map(|it| Pace::between(it.0, it.1, self.seconds()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pace_counts_only_what_is_new() {
        let flow = |buckets: [u64; 3], bytes, nanoseconds| {
            let mut flow = Flow::default();
            (flow.count, flow.buckets) = (buckets.iter().sum(), buckets.into());
            (flow.bytes, flow.nanoseconds) = (bytes, nanoseconds);
            flow
        };
        let (before, now) = (flow([0, 0, 500], 7, 9), flow([98, 1, 501], 407, 300_009));
        let (mean, tail) = (Some(Duration::from_micros(3)), Some(Duration::from_nanos(8192)));
        assert_eq!(
            Pace::between(&before, &now, 2.0),
            Pace { per_second: 50.0, bytes_per_second: 200.0, mean, tail }
        );
        assert_eq!(Pace::between(&now, &before, 2.0), Pace::default());
    }
}
