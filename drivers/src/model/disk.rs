//! A disk: one arm, a spinning platter, a queue that it reorders, and a write cache.

use std::collections::VecDeque;
use std::time::Duration;

use rustc_hash::FxHashSet;

use super::{Job, SATA_DEPTH, Timing};
use crate::Operation;

/// 4096 bytes at 120 MB/s.
const BLOCK_TIME: Duration = Duration::from_nanos(34_133);
/// 10,000 rpm.
const ROTATION: Duration = Duration::from_millis(6);
/// To the next track, and the further time to cross the platter: 4.1 ms on average.
const SETTLE: Duration = Duration::from_micros(400);
const STROKE: Duration = Duration::from_millis(7);
const CACHE_BLOCKS: u32 = 4096;
/// A job that has been the oldest for this long goes next, wherever it is.
const PATIENCE: Duration = Duration::from_millis(100);

pub(super) struct Disk {
    blocks: u64,
    /// The block under the head when the work begun is done, and when that is.
    head: u64,
    free_at: Duration,
    current: Option<Job>,
    /// Reads, and writes that are in the cache; oldest first.
    queue: VecDeque<Job>,
    oldest_since: Duration,
    cached_blocks: u32,
    /// Writes that wait for room in the cache, and flushes that wait for it to drain.
    overflow: VecDeque<Job>,
    flushes: Vec<Job>,
}

impl Disk {
    pub fn new(blocks: u64) -> Self {
        Self {
            blocks,
            head: 0,
            free_at: Duration::ZERO,
            current: None,
            queue: VecDeque::new(),
            oldest_since: Duration::ZERO,
            cached_blocks: 0,
            overflow: VecDeque::new(),
            flushes: Vec::new(),
        }
    }

    /// The time to get the head over the job's first block.
    fn positioning(&self, job: &Job) -> Duration {
        // The track buffer lets a stream go on without waiting for the platter to come round.
        if job.first == self.head {
            return Duration::ZERO;
        }
        let seek = SETTLE
            + STROKE.mul_f64((job.first.abs_diff(self.head) as f64 / self.blocks as f64).sqrt());
        let turn = ROTATION.as_nanos();
        let wanted = u128::from(job.first) * BLOCK_TIME.as_nanos() % turn;
        seek + Duration::from_nanos(
            ((wanted + turn - (self.free_at + seek).as_nanos() % turn) % turn) as u64,
        )
    }

    /// Shortest positioning time first, among the jobs that the drive can see.
    fn start_next(&mut self) {
        let visible = if self.free_at > self.oldest_since + PATIENCE { 1 } else { SATA_DEPTH };
        let times = self.queue.iter().take(visible).map(|job| self.positioning(job));
        let Some((positioning, at)) = times.zip(0..).min() else { return };
        let job = self.queue.remove(at).expect("just found");
        self.free_at += positioning + BLOCK_TIME * job.blocks;
        (self.head, self.current) = (job.first + u64::from(job.blocks), Some(job));
        if at == 0 {
            self.oldest_since = self.free_at;
        }
    }

    fn fill_cache(&mut self, done: &mut FxHashSet<u64>) {
        while let Some(job) =
            self.overflow.pop_front_if(|job| self.cached_blocks + job.blocks <= CACHE_BLOCKS)
        {
            self.cached_blocks += job.blocks;
            self.queue.push_back(job);
            done.insert(job.number);
        }
    }
}

impl Timing for Disk {
    fn submit(&mut self, job: Job) {
        if self.current.is_none() && self.queue.is_empty() {
            (self.free_at, self.oldest_since) = (job.arrived, job.arrived);
        }
        match job.operation {
            Operation::Read => self.queue.push_back(job),
            Operation::Write => self.overflow.push_back(job),
            Operation::Flush | Operation::Deallocate(_) => self.flushes.push(job),
        }
    }

    fn advance(&mut self, now: Duration, done: &mut FxHashSet<u64>) {
        loop {
            self.fill_cache(done);
            if self.current.is_none() {
                self.start_next();
            }
            match self.current.take_if(|_| self.free_at <= now) {
                Some(job) if job.operation == Operation::Write => self.cached_blocks -= job.blocks,
                Some(job) => _ = done.insert(job.number),
                None => break,
            }
        }
        if !self.flushes.is_empty() {
            let cached = self
                .current
                .iter()
                .chain(&self.queue)
                .filter(|job| job.operation == Operation::Write);
            let oldest = cached.map(|job| job.number).min().unwrap_or(u64::MAX);
            done.extend(
                self.flushes
                    .extract_if(.., |flush| flush.number < oldest)
                    .map(|flush| flush.number),
            );
        }
    }
}
