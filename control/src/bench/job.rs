//! What to issue next, and what came of it. It knows nothing of transports.

use std::fmt;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[value(rename_all = "lower")]
pub enum Pattern {
    /// Reads at random
    RandRead,
    /// Writes at random
    RandWrite,
    /// Reads and writes at random, half and half
    RandRw,
    /// Reads in sequence
    Read,
    /// Writes in sequence
    Write,
}

impl Pattern {
    pub fn reads(self) -> bool {
        !matches!(self, Self::RandWrite | Self::Write)
    }

    pub fn writes(self) -> bool {
        !matches!(self, Self::RandRead | Self::Read)
    }
}

#[derive(Clone, Copy)]
pub struct Load {
    pub pattern: Pattern,
    pub bytes: u64,
    pub span: u64,
    pub depth: usize,
    pub duration: Duration,
    pub amount: u64,
    pub flush_every: Option<u64>,
}

pub enum Op {
    Read(Range<u64>),
    Write(Range<u64>),
    Flush,
}

/// Ends every job.
pub static INTERRUPTED: AtomicBool = AtomicBool::new(false);

const READ: u64 = 0;
const WRITE: u64 = 1;
const FLUSH: u64 = 2;

/// One queue's share of a load.
pub struct Job {
    load: Load,
    rng: fastrand::Rng,
    /// What to write: random, so that no device can compress it.
    pub data: Vec<u8>,
    started: Instant,
    next_transfer: u64,
    transfers_left: u64,
    in_flight: usize,
    unflushed: u64,
    tally: Tally,
}

impl Job {
    pub fn new(load: Load, queue: usize, queues: usize) -> Self {
        let share =
            |total: u64, queue: usize| (u128::from(total) * queue as u128 / queues as u128) as u64;
        let (mut rng, transfers) = (fastrand::Rng::new(), load.amount / load.bytes);
        Self {
            load,
            data: std::iter::repeat_with(|| rng.u8(..)).take(load.bytes as usize).collect(),
            rng,
            started: Instant::now(),
            next_transfer: share(load.span / load.bytes, queue),
            transfers_left: share(transfers, queue + 1) - share(transfers, queue),
            in_flight: 0,
            unflushed: 0,
            tally: Tally::default(),
        }
    }

    /// The next command and its token, if the queue has room. A Flush counts towards the depth.
    pub fn next(&mut self) -> Option<(u64, Op)> {
        if self.in_flight == self.load.depth || self.transfers_left == 0 {
            return None;
        }
        let now = self.started.elapsed();
        if now >= self.load.duration || INTERRUPTED.load(Ordering::Relaxed) {
            self.transfers_left = 0;
            return None;
        }
        self.in_flight += 1;
        let token = |kind| (now.as_nanos() as u64) << 2 | kind;
        if let Some(every) = self.load.flush_every.filter(|&every| self.unflushed >= every) {
            self.unflushed -= every;
            return Some((token(FLUSH), Op::Flush));
        }
        let (pattern, places) = (self.load.pattern, self.load.span / self.load.bytes);
        let place = match pattern {
            Pattern::Read | Pattern::Write => self.next_transfer % places,
            _ => self.rng.u64(..places),
        };
        (self.next_transfer, self.transfers_left) = (place + 1, self.transfers_left - 1);
        let bytes = place * self.load.bytes..(place + 1) * self.load.bytes;
        let write = pattern.writes() && (!pattern.reads() || self.rng.bool());
        Some(if write { (token(WRITE), Op::Write(bytes)) } else { (token(READ), Op::Read(bytes)) })
    }

    pub fn complete(&mut self, token: u64) {
        self.in_flight -= 1;
        self.tally.elapsed = self.started.elapsed();
        self.unflushed += u64::from(token & 3 == WRITE);
        if token & 3 == FLUSH {
            self.tally.flushes += 1;
        } else {
            self.tally
                .nanoseconds
                .saturating_record(self.tally.elapsed.as_nanos() as u64 - (token >> 2));
        }
    }

    /// After an error: issue nothing more.
    pub fn abandon(&mut self) {
        self.transfers_left = 0;
    }

    pub fn is_done(&self) -> bool {
        self.transfers_left == 0 && self.in_flight == 0
    }

    pub fn finish(self) -> Tally {
        self.tally
    }
}

pub struct Tally {
    nanoseconds: Histogram<u64>,
    flushes: u64,
    elapsed: Duration,
}

impl Default for Tally {
    fn default() -> Self {
        let nanoseconds = Histogram::new_with_bounds(1, 1 << 40, 3).expect("the bounds are valid");
        Self { nanoseconds, flushes: 0, elapsed: Duration::ZERO }
    }
}

impl Tally {
    pub fn merge(self, other: Self) -> Self {
        let (flushes, elapsed) = (self.flushes + other.flushes, self.elapsed.max(other.elapsed));
        Self { nanoseconds: self.nanoseconds + other.nanoseconds, flushes, elapsed }
    }

    pub fn report(&self, load: &Load) -> Report {
        let (seconds, commands) = (self.elapsed.as_secs_f64(), self.nanoseconds.len());
        let iops = commands as f64 / seconds.max(1e-9);
        let at = |quantile| self.nanoseconds.value_at_quantile(quantile) as f64 / 1e3;
        Report {
            pattern: load.pattern,
            block_size: load.bytes,
            depth: load.depth,
            seconds,
            commands,
            flushes: self.flushes,
            iops,
            bytes_per_second: iops * load.bytes as f64,
            latency_us: Latency {
                mean: self.nanoseconds.mean() / 1e3,
                p50: at(0.5),
                p99: at(0.99),
                p999: at(0.999),
                max: at(1.0),
            },
        }
    }
}

#[derive(Serialize)]
pub struct Latency {
    mean: f64,
    p50: f64,
    p99: f64,
    p999: f64,
    max: f64,
}

/// Flushes count towards neither the rate nor the latency.
#[derive(Serialize)]
pub struct Report {
    pattern: Pattern,
    block_size: u64,
    depth: usize,
    seconds: f64,
    commands: u64,
    flushes: u64,
    iops: f64,
    bytes_per_second: f64,
    latency_us: Latency,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rate, Latency { mean, p50, p99, p999, max }) =
            (crate::units::Size(self.bytes_per_second as u64), &self.latency_us);
        writeln!(f, "{:.0} IOPS, {rate}/s, over {:.1} s", self.iops, self.seconds)?;
        write!(
            f,
            "latency in µs: mean {mean:.1}, p50 {p50:.1}, p99 {p99:.1}, p99.9 {p999:.1}, max {max:.1}"
        )
    }
}
