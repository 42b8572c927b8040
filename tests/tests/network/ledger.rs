//! Checks that hosts get no more from a volume than its limit allows.

use std::num::NonZeroU64;
use std::time::Duration;

use skink_dataplane::{Tick, Tuning};

/// What an idle volume saves up.
const BURST: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug)]
pub enum Limit {
    None,
    Iops(u64),
    Bandwidth(u64),
}

impl Limit {
    pub fn tuning(self) -> Tuning {
        let (iops, bandwidth) = match self {
            Self::None => (0, 0),
            Self::Iops(iops) => (iops, 0),
            Self::Bandwidth(bandwidth) => (0, bandwidth),
        };
        let mut tuning = Tuning::default();
        (tuning.max_iops, tuning.max_bandwidth) =
            (Some(NonZeroU64::new(iops)), Some(NonZeroU64::new(bandwidth)));
        tuning
    }

    fn cost(self, bytes: usize) -> Duration {
        Duration::from_nanos(match self {
            Self::None => 0,
            Self::Iops(iops) => 1_000_000_000 / iops,
            Self::Bandwidth(bandwidth) => bytes as u64 * 1_000_000_000 / bandwidth,
        })
    }
}

/// One volume's, since its limit was set.
pub struct Ledger {
    limit: Limit,
    since: Tick,
    /// The allowance that the answered commands have taken, and the most that one has.
    pub spent: Duration,
    dearest: Duration,
}

impl Ledger {
    pub fn new(limit: Limit, since: Tick) -> Self {
        Self { limit, since, spent: Duration::ZERO, dearest: Duration::ZERO }
    }

    pub fn answer(&mut self, bytes: usize, sent: Tick, now: Tick) {
        if sent > self.since {
            let cost = self.limit.cost(bytes);
            (self.spent, self.dearest) = (self.spent + cost, self.dearest.max(cost));
            let allowed = now.since(self.since) + BURST + 2 * self.dearest;
            assert!(
                self.spent <= allowed,
                "{:?} was exceeded: {:?} in {allowed:?}",
                self.limit,
                self.spent
            );
        }
    }
}
