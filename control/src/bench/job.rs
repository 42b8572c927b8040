//! What to issue next, and what came of it. It knows nothing of transports.

use std::fmt;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::Serialize;

use super::trace::{Access, Script};
use super::verify::{Pass, Verifier};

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

#[derive(Clone)]
pub enum Work {
    /// Transfers of `bytes` within `span` of the first volume.
    Pattern { pattern: Pattern, bytes: u64, span: u64 },
    /// One for each volume, once through.
    Scripts(Vec<Script>),
}

#[derive(Clone)]
pub struct Load {
    pub work: Work,
    /// For each queue of a pattern, and each tenant of a trace.
    pub depth: usize,
    pub duration: Duration,
    pub amount: u64,
    pub flush_every: Option<u64>,
    pub verify: Option<Pass>,
}

impl Load {
    pub fn longest(&self) -> u64 {
        match &self.work {
            Work::Pattern { bytes, .. } => *bytes,
            Work::Scripts(scripts) => scripts.iter().map(Script::longest).max().unwrap_or(0),
        }
    }
}

pub struct Op {
    pub token: u64,
    /// Its position among the volumes in use.
    pub volume: usize,
    /// `None` for a Flush.
    pub access: Option<Access>,
}

/// Ends every job.
pub static INTERRUPTED: AtomicBool = AtomicBool::new(false);

pub fn go_on() -> anyhow::Result<()> {
    anyhow::ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

/// A token is a time, a lane, and whether the command is a read, a write or a Flush.
const KIND_BITS: u32 = 2;
const TIME_SHIFT: u32 = KIND_BITS + super::trace::TENANTS_MAX.ilog2();
const WRITE: u64 = 1;
const FLUSH: u64 = 2;

/// One volume's commands on one queue.
struct Lane {
    volume: usize,
    step: u64,
    left: u64,
    in_flight: usize,
    unflushed: u64,
    verifier: Option<Verifier>,
}

/// One queue's share of a load.
pub struct Job {
    load: Load,
    rng: fastrand::Rng,
    /// What to write: random, so that no device can compress it.
    pub data: Vec<u8>,
    started: Instant,
    /// When the last command was, in nanoseconds.
    issued: u64,
    lanes: Vec<Lane>,
    tally: Tally,
}

impl Job {
    pub fn new(load: Load, queue: usize, queues: usize) -> Self {
        let share =
            |total: u64, queue: usize| (u128::from(total) * queue as u128 / queues as u128) as u64;
        let lane = |volume, step, left| Lane {
            volume,
            step,
            left,
            in_flight: 0,
            unflushed: 0,
            verifier: load.verify.map(Verifier::new),
        };
        let lanes = match &load.work {
            Work::Pattern { bytes, span, .. } => {
                let transfers = load.amount / bytes;
                vec![lane(
                    0,
                    share(span / bytes, queue),
                    share(transfers, queue + 1) - share(transfers, queue),
                )]
            }
            Work::Scripts(scripts) => {
                let ours = scripts.iter().enumerate().skip(queue).step_by(queues);
                ours.map(|(volume, script)| lane(volume, 0, script.len() as u64)).collect()
            }
        };
        let mut rng = fastrand::Rng::new();
        let data = std::iter::repeat_with(|| rng.u8(..)).take(load.longest() as usize).collect();
        Self { load, data, rng, started: Instant::now(), issued: 0, lanes, tally: Tally::default() }
    }

    /// The next command, if the queue has room. A Flush counts towards the depth.
    pub fn next(&mut self) -> Option<Op> {
        let may_go_on = |lane: &Lane| match (&lane.verifier, &self.load.work) {
            (Some(verifier), Work::Scripts(scripts)) => {
                verifier.admits(scripts[lane.volume].get(lane.step as usize))
            }
            _ => true,
        };
        let has_room =
            |lane: &Lane| lane.in_flight < self.load.depth && lane.left > 0 && may_go_on(lane);
        let (at, now) = (self.lanes.iter().position(has_room)?, self.started.elapsed());
        if now >= self.load.duration || INTERRUPTED.load(Ordering::Relaxed) {
            self.abandon();
            return None;
        }
        let lane = &mut self.lanes[at];
        // Never the same twice, so that tokens differ.
        self.issued = (now.as_nanos() as u64).max(self.issued + 1);
        let (volume, token) = (lane.volume, self.issued << TIME_SHIFT | (at as u64) << KIND_BITS);
        lane.in_flight += 1;
        if let Some(every) = self.load.flush_every.filter(|&every| lane.unflushed >= every) {
            lane.unflushed -= every;
            return Some(Op { token: token | FLUSH, volume, access: None });
        }
        let access = match self.load.work {
            Work::Scripts(ref scripts) => scripts[volume].get(lane.step as usize).clone(),
            Work::Pattern { pattern, bytes, span } => {
                let place = match pattern {
                    Pattern::Read | Pattern::Write => lane.step % (span / bytes),
                    _ => self.rng.u64(..span / bytes),
                };
                let write = pattern.writes() && (!pattern.reads() || self.rng.bool());
                Access { write, bytes: place * bytes..(place + 1) * bytes }
            }
        };
        (lane.step, lane.left) = (lane.step + 1, lane.left - 1);
        self.tally.bytes += access.length();
        let token = token | u64::from(access.write);
        lane.verifier
            .iter_mut()
            .for_each(|verifier| verifier.start(token, &access, &mut self.data));
        Some(Op { token, volume, access: Some(access) })
    }

    /// `data` starts with a read's; if `None`, that is in this job's own.
    pub fn complete(&mut self, token: u64, data: Option<&[u8]>) -> anyhow::Result<()> {
        let lane = &mut self.lanes[(token % (1 << TIME_SHIFT)) as usize >> KIND_BITS];
        lane.in_flight -= 1;
        lane.unflushed += token & WRITE;
        self.tally.elapsed = self.started.elapsed();
        if token & FLUSH != 0 {
            self.tally.flushes += 1;
        } else {
            let nanoseconds =
                (self.tally.elapsed.as_nanos() as u64).saturating_sub(token >> TIME_SHIFT);
            self.tally.nanoseconds.saturating_record(nanoseconds);
        }
        if let Some(verifier) = &mut lane.verifier {
            self.tally.verified += u64::from(verifier.finish(token, data.unwrap_or(&self.data))?);
        }
        Ok(())
    }

    /// Issues nothing more.
    pub fn abandon(&mut self) {
        self.lanes.iter_mut().for_each(|lane| lane.left = 0);
    }

    pub fn is_done(&self) -> bool {
        self.lanes.iter().all(|lane| lane.left == 0 && lane.in_flight == 0)
    }

    pub fn finish(self) -> Tally {
        self.tally
    }
}

pub struct Tally {
    nanoseconds: Histogram<u64>,
    bytes: u64,
    flushes: u64,
    verified: u64,
    elapsed: Duration,
}

impl Default for Tally {
    fn default() -> Self {
        let nanoseconds = Histogram::new_with_bounds(1, 1 << 40, 3).expect("the bounds are valid");
        Self { nanoseconds, bytes: 0, flushes: 0, verified: 0, elapsed: Duration::ZERO }
    }
}

impl Tally {
    pub fn merge(self, other: Self) -> Self {
        let (flushes, elapsed) = (self.flushes + other.flushes, self.elapsed.max(other.elapsed));
        Self {
            nanoseconds: self.nanoseconds + other.nanoseconds,
            bytes: self.bytes + other.bytes,
            verified: self.verified + other.verified,
            flushes,
            elapsed,
        }
    }

    pub fn report(&self, load: &Load) -> Report {
        let (seconds, commands) = (self.elapsed.as_secs_f64(), self.nanoseconds.len());
        let iops = commands as f64 / seconds.max(1e-9);
        let at = |quantile| self.nanoseconds.value_at_quantile(quantile) as f64 / 1e3;
        let (pattern, tenants) = match &load.work {
            Work::Pattern { pattern, .. } => (Some(*pattern), 1),
            Work::Scripts(scripts) => (None, scripts.len()),
        };
        Report {
            pattern,
            tenants,
            block_size: self.bytes / commands.max(1),
            depth: load.depth,
            seconds,
            commands,
            flushes: self.flushes,
            reads_verified: load.verify.map(|_| self.verified),
            iops,
            bytes_per_second: self.bytes as f64 / seconds.max(1e-9),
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
    /// `None` for a trace, whose `block_size` is a mean.
    pattern: Option<Pattern>,
    tenants: usize,
    block_size: u64,
    depth: usize,
    seconds: f64,
    commands: u64,
    flushes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    reads_verified: Option<u64>,
    iops: f64,
    bytes_per_second: f64,
    latency_us: Latency,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rate, Latency { mean, p50, p99, p999, max }) =
            (crate::units::Size(self.bytes_per_second as u64), &self.latency_us);
        writeln!(f, "{:.0} IOPS, {rate}/s, over {:.1} s", self.iops, self.seconds)?;
        self.reads_verified.map_or(Ok(()), |reads| writeln!(f, "{reads} reads verified"))?;
        write!(
            f,
            "latency in µs: mean {mean:.1}, p50 {p50:.1}, p99 {p99:.1}, p99.9 {p999:.1}, max {max:.1}"
        )
    }
}
