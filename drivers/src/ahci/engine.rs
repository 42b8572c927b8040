//! Feeds one drive from every core.
//!
//! A port has one set of slots, and a flush must wait for all of them. So cores leave their transfers
//! in one inbox, and whichever finds the engine free runs it for all. None ever waits for another.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use crossbeam_queue::ArrayQueue;

use super::ata::{self, Fis, Identity};
use super::port::Port;
use super::register;
use crate::pci::{DmaPages, DriveError, Function, Supervisor};
use crate::{DriveReport, Errno, Io, Operation, PAGE_BYTES};

const INBOX_JOBS: usize = 256;

/// Where a queue's pages are, and where its transfers come back to.
pub(super) struct Home {
    pub pages: DmaPages,
    pub done: ArrayQueue<Io>,
}

pub(super) struct Job {
    pub io: Io,
    pub home: Arc<Home>,
    pub failures: u8,
    /// It was in flight when another may have failed, and runs alone to tell which.
    pub suspect: bool,
    /// When it was started.
    pub tick: u32,
}

impl Job {
    pub fn finish(self, result: Result<(), Errno>) {
        self.home
            .done
            .push(Io { result, ..self.io })
            .expect("a queue sends no more than it has room for");
    }
}

pub(super) struct Engine {
    /// `None` once the drive has been given up.
    pub port: Option<Port>,
    /// How many slots to use, if both the drive and the controller can queue.
    depth: Option<usize>,
    pub slots: [Option<Job>; 32],
    pub active: u32,
    /// Whether the active commands are queued ones, and whether the one must stay alone.
    pub queued: bool,
    alone: bool,
    /// They go before those in the inbox.
    pub first: VecDeque<Job>,
    pub needs_recovery: bool,
    /// The time-outs of writes and flushes since a command last succeeded.
    pub silences: u8,
    pub last_busy: u32,
    /// Whether it has writes that no flush has covered, and whether it may have lost such.
    pub dirty: bool,
    pub lost_writes: bool,
}

pub(super) struct Disk {
    pub name: String,
    pub identity: Identity,
    pub function: Arc<dyn Function>,
    pub capabilities: u32,
    pub supervisor: Arc<Supervisor>,
    pub inbox: ArrayQueue<Job>,
    pub engine: Mutex<Engine>,
    /// The supervisor waits for the engine, or has it.
    pub supervised: AtomicBool,
    pub may_stand_by: AtomicBool,
    pub standby: AtomicBool,
    pub report: Mutex<DriveReport>,
}

impl Disk {
    pub fn start(name: &str, port: Port) -> Result<Arc<Self>, DriveError> {
        let (identity, controller) = (port.reset(false)?, port.controller.clone());
        let (capabilities, function) = (controller.capabilities, controller.function.clone());
        let slots = (capabilities >> 8 & 31) as usize + 1;
        let engine = Engine {
            port: Some(port),
            depth: identity
                .depth
                .filter(|_| capabilities & register::CAP_NCQ != 0)
                .map(|it| it.min(slots)),
            slots: Default::default(),
            active: 0,
            queued: false,
            alone: false,
            first: VecDeque::with_capacity(33),
            needs_recovery: false,
            silences: 0,
            last_busy: 0,
            // An earlier process may have left some.
            dirty: true,
            lost_writes: false,
        };
        let (model, serial) = (identity.model.clone(), identity.serial.clone());
        let disk = Arc::new(Self {
            name: name.to_owned(),
            identity,
            function: function.clone(),
            capabilities,
            supervisor: Supervisor::new()?,
            inbox: ArrayQueue::new(INBOX_JOBS),
            engine: Mutex::new(engine),
            supervised: false.into(),
            may_stand_by: false.into(),
            standby: false.into(),
            report: Mutex::new(DriveReport { model, serial, ..DriveReport::default() }),
        });
        disk.supervisor.start(function, controller.patience, disk.clone())?;
        Ok(disk)
    }

    /// Runs the engine, unless another thread is.
    pub fn poll(&self) {
        if !self.supervised.load(Ordering::Relaxed)
            && let Ok(mut engine) = self.engine.try_lock()
        {
            if engine.active != 0 {
                engine.reap(self);
            }
            engine.start_waiting(self);
        }
    }
}

impl Engine {
    pub fn reap(&mut self, disk: &Disk) {
        let Some(port) = self.port.as_ref().filter(|_| !self.needs_recovery) else { return };
        let Some(mut finished) = port.progress(self.active, self.queued) else {
            self.needs_recovery = true;
            return disk.supervisor.ring();
        };
        self.active &= !finished;
        while finished != 0 {
            let job = self.slots[finished.trailing_zeros() as usize].take().expect("it was active");
            let is_flush = job.io.operation == Operation::Flush;
            self.dirty = !is_flush && (self.dirty || job.io.operation == Operation::Write);
            (finished, self.silences, self.last_busy) =
                (finished & (finished - 1), 0, disk.supervisor.ticks());
            job.finish(if is_flush && self.lost_writes { Err(Errno::EIO) } else { Ok(()) });
        }
    }

    pub fn start_waiting(&mut self, disk: &Disk) {
        let Some(port) = &self.port else {
            let all = self.first.drain(..).chain(std::iter::from_fn(|| disk.inbox.pop()));
            return all.for_each(|job| job.finish(Err(Errno::ENODEV)));
        };
        let (before, depth) = (self.active, self.depth.unwrap_or(1));
        while !self.needs_recovery
            && (self.active == 0 || !self.alone && (self.active.trailing_ones() as usize) < depth)
            && let Some(job) = self.first.pop_front().or_else(|| disk.inbox.pop())
        {
            let Io { operation, block, ref pages, .. } = job.io;
            let queued = self.depth.is_some() && operation != Operation::Flush;
            let alone = job.suspect || !queued;
            if alone && self.active != 0 {
                self.first.push_front(job);
                break;
            }
            let (slot, shift) = (self.active.trailing_ones() as usize, disk.identity.shift);
            let (lba, count) = (block.0 << shift, (pages.len() << shift) as u16);
            let fis = match operation {
                Operation::Read if queued => Fis::queued(ata::READ_QUEUED, lba, count, slot),
                Operation::Write if queued => Fis::queued(ata::WRITE_QUEUED, lba, count, slot),
                Operation::Read => Fis::new(ata::READ_DMA, lba, count),
                Operation::Write => Fis::new(ata::WRITE_DMA, lba, count),
                _ => Fis::new(ata::FLUSH, 0, 0),
            };
            let pages = if operation == Operation::Flush { &[][..] } else { pages };
            port.prepare(
                slot,
                &fis,
                PAGE_BYTES as u64,
                pages.iter().map(|page| job.home.pages.bus(page)),
            );
            self.slots[slot] = Some(Job { tick: disk.supervisor.ticks(), ..job });
            (self.active, self.queued, self.alone) = (self.active | 1 << slot, queued, alone);
        }
        if self.active != before {
            disk.standby.store(false, Ordering::Relaxed);
            port.issue(self.active & !before, self.queued);
        }
    }
}
