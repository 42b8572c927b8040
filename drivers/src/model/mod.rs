//! Volatile devices that take as long as a disk or an SSD would. Figures from them are *modelled*.

mod disk;
mod flash;

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustc_hash::{FxHashMap, FxHashSet};
use slab::Slab;

use crate::device::SATA_DEPTH;
use crate::{Arena, Device, Errno, Io, Operation, PAGE_BYTES, Queue};

/// The time that a model lives by.
#[derive(Clone)]
pub enum Clock {
    /// The machine's, from this instant on.
    Real(Instant),
    /// Nanoseconds, which the owner advances.
    Virtual(Arc<AtomicU64>),
}

impl Clock {
    fn now(&self) -> Duration {
        match self {
            Self::Real(start) => start.elapsed(),
            Self::Virtual(nanoseconds) => Duration::from_nanos(nanoseconds.load(Ordering::Relaxed)),
        }
    }
}

/// A transfer, as far as its timing goes.
#[derive(Clone, Copy)]
struct Job {
    number: u64,
    operation: Operation,
    first: u64,
    blocks: u32,
    arrived: Duration,
}

trait Timing: Send {
    fn submit(&mut self, job: Job);
    /// Runs up to `now`, and adds the numbers of the jobs that have completed to `done`.
    fn advance(&mut self, now: Duration, done: &mut FxHashSet<u64>);
}

/// One mechanism, however many queues lead to it.
struct Mechanism {
    timing: Box<dyn Timing>,
    done: FxHashSet<u64>,
    submitted: u64,
    /// Zeros take no memory, so that an experiment can fill drives larger than it.
    medium: FxHashMap<u64, Box<[u8; PAGE_BYTES]>>,
}

impl Mechanism {
    fn transfer(&mut self, io: &mut Io) {
        for (page, block) in io.pages.iter_mut().zip(io.block.0..) {
            match io.operation {
                Operation::Write if **page == [0; PAGE_BYTES] => drop(self.medium.remove(&block)),
                Operation::Write => drop(self.medium.insert(block, Box::new(**page))),
                _ => match self.medium.get(&block) {
                    Some(bytes) => *page.bytes_mut() = **bytes,
                    None => page.bytes_mut().fill(0),
                },
            }
        }
    }
}

/// See the [module](self).
pub struct ModelDevice {
    name: String,
    blocks: u64,
    seeks: bool,
    mechanism: Arc<Mutex<Mechanism>>,
    clock: Clock,
}

impl ModelDevice {
    /// A 10,000 rpm disk that transfers 120 MB/s. Seeks span a whole platter, whatever `blocks` is.
    pub fn disk(name: &str, blocks: u64, clock: Clock) -> Self {
        Self { seeks: true, ..Self::new(name, blocks, clock, Box::new(disk::Disk::new(blocks))) }
    }

    /// A SATA SSD: 500 MB/s, and 80,000 small reads a second.
    pub fn ssd(name: &str, blocks: u64, clock: Clock) -> Self {
        Self::new(name, blocks, clock, Box::new(flash::Flash::default()))
    }

    fn new(name: &str, blocks: u64, clock: Clock, timing: Box<dyn Timing>) -> Self {
        let mechanism = Mechanism {
            timing,
            done: FxHashSet::default(),
            submitted: 0,
            medium: FxHashMap::default(),
        };
        Self {
            name: name.to_owned(),
            blocks,
            seeks: false,
            mechanism: Arc::new(Mutex::new(mechanism)),
            clock,
        }
    }
}

impl Device for ModelDevice {
    fn name(&self) -> &str {
        &self.name
    }

    fn blocks(&self) -> u64 {
        self.blocks
    }

    fn seeks(&self) -> bool {
        self.seeks
    }

    fn depth(&self) -> usize {
        SATA_DEPTH
    }

    fn queue(&self, _: &Arena) -> io::Result<Box<dyn Queue>> {
        Ok(Box::new(ModelQueue {
            refused: Vec::new(),
            blocks: self.blocks(),
            mechanism: self.mechanism.clone(),
            clock: self.clock.clone(),
            pending: Slab::new(),
        }))
    }
}

struct ModelQueue {
    refused: Vec<Io>,
    blocks: u64,
    mechanism: Arc<Mutex<Mechanism>>,
    clock: Clock,
    pending: Slab<(u64, Option<Io>)>,
}

/// The mechanism, brought up to the present.
fn present<'a>(
    mechanism: &'a Mutex<Mechanism>,
    clock: &Clock,
) -> (MutexGuard<'a, Mechanism>, Duration) {
    let mut guard = mechanism.lock().unwrap_or_else(PoisonError::into_inner);
    let (Mechanism { timing, done, .. }, now) = (&mut *guard, clock.now());
    timing.advance(now, done);
    (guard, now)
}

impl Queue for ModelQueue {
    fn submit(&mut self, io: Io) {
        if !io.fits(self.blocks) {
            return self.refused.push(Io { result: Err(Errno::EINVAL), ..io });
        }
        let (mut mechanism, arrived) = present(&self.mechanism, &self.clock);
        mechanism.submitted += 1;
        let (number, blocks) = (mechanism.submitted, io.pages.len() as u32);
        mechanism.timing.submit(Job {
            number,
            operation: io.operation,
            first: io.block.0,
            blocks,
            arrived,
        });
        self.pending.insert((number, Some(io)));
    }

    fn poll(&mut self, done: &mut Vec<Io>) {
        let (mut mechanism, _) = present(&self.mechanism, &self.clock);
        if !mechanism.done.is_empty() {
            self.pending.retain(|_, (number, io)| {
                let finished = io.take_if(|_| mechanism.done.remove(number));
                let Some(mut io) = finished else { return true };
                mechanism.transfer(&mut io);
                done.push(io);
                false
            });
        }
        done.append(&mut self.refused);
    }
}
