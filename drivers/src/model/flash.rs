//! An SSD: a few channels that work at once, behind one bus.

use std::time::Duration;

use rustc_hash::FxHashSet;

use super::{Job, Timing};
use crate::Operation;

const CHANNELS: usize = 8;
/// 4096 bytes at 500 MB/s.
const BUS_TIME: Duration = Duration::from_nanos(8192);
const READ_TIME: Duration = Duration::from_micros(100);
/// Into the drive's buffer; a flush then pays for programming the cells.
const WRITE_TIME: Duration = Duration::from_micros(30);
const FLUSH_TIME: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Flash {
    /// When each is next free.
    channels: [Duration; CHANNELS],
    bus: Duration,
    pending: Vec<(Duration, u64)>,
}

impl Timing for Flash {
    fn submit(&mut self, job: Job) {
        let channel = self.channels.iter_mut().min().expect("there are channels");
        *channel = job.arrived.max(*channel)
            + match job.operation {
                Operation::Read => READ_TIME,
                Operation::Write => WRITE_TIME,
                Operation::Flush | Operation::Deallocate(_) => FLUSH_TIME,
            };
        let mut finished = *channel;
        if job.blocks > 0 {
            self.bus = self.bus.max(finished) + BUS_TIME * job.blocks;
            finished = self.bus;
        }
        self.pending.push((finished, job.number));
    }

    fn advance(&mut self, now: Duration, done: &mut FxHashSet<u64>) {
        done.extend(self.pending.extract_if(.., |(at, _)| *at <= now).map(|(_, number)| number));
    }
}
