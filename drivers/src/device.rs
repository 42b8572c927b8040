//! The one interface to every block device.

use std::io;
use std::os::fd::BorrowedFd;

pub use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use crate::{Arena, Page};

/// The small transfers that keep a fast device busy.
pub(crate) const DEPTH: usize = 128;
/// The commands that a SATA drive holds, and so can reorder.
pub(crate) const SATA_DEPTH: usize = 32;

/// The address of a 4 KiB block on one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceBlock(pub u64);

/// What an [`Io`] asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Fills the pages, which must have no other holder.
    Read,
    /// Stores the pages. Once complete they survive the process, but not yet a power cut.
    Write,
    /// Makes durable every write that completed, on any queue, before this was submitted.
    Flush,
    /// Says that this many blocks are no longer needed, so that they may hold anything afterwards.
    /// A device that has no use for that does nothing. Once complete it cannot undo a later write.
    Deallocate(u32),
}

/// One transfer. The queue owns it, pages included, from submission to completion.
#[derive(Debug)]
pub struct Io {
    /// What to do.
    pub operation: Operation,
    /// Where the first page goes.
    pub block: DeviceBlock,
    /// Consecutive blocks; at most [`Io::PAGES_MAX`].
    pub pages: Vec<Page>,
    /// The submitter's own; comes back unchanged.
    pub tag: u64,
    /// Set on completion.
    pub result: Result<(), Errno>,
}

impl Io {
    /// The most pages in one transfer.
    pub const PAGES_MAX: usize = 256;

    /// A transfer to submit.
    pub fn new(operation: Operation, block: DeviceBlock, pages: Vec<Page>, tag: u64) -> Self {
        Self { operation, block, pages, tag, result: Ok(()) }
    }

    pub(crate) fn blocks(&self) -> u64 {
        match self.operation {
            Operation::Deallocate(blocks) => blocks.into(),
            _ => self.pages.len() as u64,
        }
    }

    pub(crate) fn fits(&self, device_blocks: u64) -> bool {
        let end = self.block.0.checked_add(self.blocks());
        self.pages.len() <= Self::PAGES_MAX && end.is_some_and(|end| end <= device_blocks)
    }
}

/// What a drive says of itself, and what its driver has seen.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DriveReport {
    /// Its maker's name for it.
    pub model: String,
    /// Its serial number.
    pub serial: String,
    /// Its temperature.
    pub celsius: Option<i32>,
    /// How much of its rated life it has used.
    pub percent_worn: Option<u8>,
    /// The unrecovered errors in its life.
    pub media_errors: Option<u64>,
    /// How often the driver has had to recover it.
    pub recoveries: u64,
    /// Whether the driver has spun it down.
    pub standby: bool,
    /// What is wrong with it.
    pub warnings: Vec<String>,
}

/// A block device that each core reaches through a queue of its own.
pub trait Device: Send + Sync {
    /// The name to show in messages.
    fn name(&self) -> &str;
    /// The size in 4 KiB blocks.
    fn blocks(&self) -> u64;
    /// How many small transfers from one queue keep it busy. More only wait their turn.
    fn depth(&self) -> usize {
        DEPTH
    }
    /// Whether it has to seek, so that a read amid sequential writes costs milliseconds.
    fn seeks(&self) -> bool {
        false
    }
    /// Whether it gains from [`Operation::Deallocate`].
    fn deallocates(&self) -> bool {
        false
    }
    /// Says whether it may spin down when it is idle. Any transfer wakes it. It does not block.
    fn allow_standby(&self, _allowed: bool) {}
    /// The latest that is known of the drive, if Skink's own driver runs it.
    fn report(&self) -> Option<DriveReport> {
        None
    }
    /// Its latest temperature, if it has a sensor. It does not wait for the drive.
    fn celsius(&self) -> Option<i32> {
        self.report()?.celsius
    }
    /// A new queue, for transfers whose pages come from `arena`.
    fn queue(&self, arena: &Arena) -> io::Result<Box<dyn Queue>>;
}

/// One core's way to a device. Transfers complete in any order, and no call blocks.
pub trait Queue: Send {
    /// Accepts a transfer. What the device has no room for waits here, so the submitter's page
    /// budget is the bound.
    fn submit(&mut self, io: Io);
    /// Starts what was submitted, and appends what has completed to `done`.
    fn poll(&mut self, done: &mut Vec<Io>);
    /// Whether it should be polled even with nothing in flight, to do the work of other queues.
    fn helps_others(&self) -> bool {
        false
    }
    /// Becomes readable when a transfer completes. A queue without one must be polled while busy.
    fn wake_fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}
