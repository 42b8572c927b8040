//! What a SATA drive's supervisor does: recovery from errors and time-outs, standby, and the end.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::ata::{self, Fis};
use super::engine::{Disk, Engine, Job};
use super::port::{IS, IS_RECONNECTED, LINK_UP, SSTS};
use crate::pci::{Charge, DriveError, Patience, lock, wait_for};
use crate::{Errno, Operation};

const FAILURES_MAX: u8 = 3;
/// How long a drive that may spin down must have been idle.
const STANDBY_TICKS: u32 = 10;

impl Engine {
    fn take_active(&mut self) -> Vec<(usize, Job)> {
        self.active = 0;
        self.slots
            .iter_mut()
            .enumerate()
            .filter_map(|(slot, job)| Some((slot, job.take()?)))
            .collect()
    }

    /// Gets the port going again. Returns the slot that the drive has failed, if it says, and why.
    fn restart(&mut self, disk: &Disk, timed_out: bool) -> Result<Option<(usize, u8)>, DriveError> {
        let port = self.port.as_ref().expect("it is supervised");
        // It may have been without power. Starting or resetting the port wipes the signs of that.
        let has_dropped = || port.read(IS) & IS_RECONNECTED != 0 || port.read(SSTS) & 15 != LINK_UP;
        let is_at_risk = self.dirty && disk.identity.has_cache;
        let refusal = port.refusal().filter(|_| !timed_out && self.active != 0);
        if let Some(error) = refusal.filter(|_| port.stop()) {
            self.lost_writes |= is_at_risk && has_dropped();
            port.start();
            let log = || port.fetch(&Fis::new(ata::READ_LOG, ata::QUEUE_ERROR_LOG, 1));
            // Reading the log also makes the drive drop its other commands.
            let failed = if self.queued {
                log().and_then(|log| ata::failed_command(&log))
            } else {
                Some((0, error))
            };
            if failed.is_some_and(|(slot, _)| self.slots[slot].is_some()) {
                return Ok(failed);
            }
        }
        self.lost_writes |= is_at_risk && has_dropped();
        if port.reset(true)? != disk.identity {
            return Err(DriveError::Broken("it came back as another drive".to_owned()));
        }
        Ok(refusal
            .filter(|_| self.active.count_ones() == 1)
            .map(|error| (self.active.trailing_zeros() as usize, error)))
    }

    fn recover(&mut self, disk: &Disk, timed_out: bool) -> Result<(), DriveError> {
        let why = if timed_out {
            "a command was not answered"
        } else {
            "a command or its link has failed"
        };
        tracing::warn!("{}: {why}; recovering", disk.name);
        lock(&disk.report).recoveries += 1;
        // A read may be slow for its sector alone.
        let is_writing = self.slots.iter().flatten().any(|job| job.io.operation != Operation::Read);
        self.silences += u8::from(timed_out && is_writing);
        if self.silences == FAILURES_MAX {
            return Err(DriveError::Broken("it has stopped answering".to_owned()));
        }
        // A flush that has failed may have dropped data, and yet succeed the next time.
        let flushing =
            self.slots[0].as_ref().is_some_and(|job| job.io.operation == Operation::Flush);
        let port = self.port.as_ref().expect("it is supervised");
        self.lost_writes |= flushing && port.read(IS) & super::port::IS_DRIVE_ERROR != 0;
        let failed = self.restart(disk, timed_out)?;
        let jobs = self.take_active();
        let was_alone = jobs.len() == 1;
        for (slot, mut job) in jobs.into_iter().rev() {
            let error = failed.filter(|&(culprit, _)| culprit == slot).map(|(_, error)| error);
            let is_lasting = |error| {
                error & ata::BAD_CRC == 0 && error & (ata::UNCORRECTABLE | ata::NOT_FOUND) != 0
            };
            job.failures += u8::from(error.is_some() || was_alone);
            job.suspect |= failed.is_none();
            match error {
                _ if flushing && self.lost_writes => job.finish(Err(Errno::EIO)),
                _ if error.is_some_and(is_lasting) || job.failures == FAILURES_MAX => {
                    job.finish(Err(Errno::EIO))
                }
                _ => self.first.push_front(job),
            }
        }
        if timed_out {
            // Every tenant waits for the writes, so they do not wait for slow reads.
            self.first.extend(std::iter::from_fn(|| disk.inbox.pop()).take(disk.inbox.capacity()));
            self.first.make_contiguous().sort_by_key(|job| job.io.operation == Operation::Read);
        }
        self.needs_recovery = false;
        Ok(())
    }

    /// On an idle port. Returns whether all is stored.
    fn flush(&mut self) -> bool {
        self.dirty = self.dirty && !self.port.as_ref().is_some_and(|port| port.run(ata::FLUSH));
        self.lost_writes |= self.dirty;
        !self.dirty
    }

    fn attend(&mut self, disk: &Disk) -> Result<(), DriveError> {
        // Its pollers may only have been slow to look.
        self.reap(disk);
        let now = disk.supervisor.ticks();
        let is_overdue = |job: &Job| {
            let limit = match job.io.operation {
                Operation::Flush => Patience::LONG_COMMAND_TICKS,
                _ => Patience::COMMAND_TICKS,
            };
            now.wrapping_sub(job.tick) > limit
        };
        if self.needs_recovery || self.slots.iter().flatten().any(is_overdue) {
            return self.recover(disk, !self.needs_recovery);
        }
        let is_idle = self.active == 0 && self.first.is_empty() && disk.inbox.is_empty();
        let may_stand_by = disk.identity.rotates && disk.may_stand_by.load(Ordering::Relaxed);
        if is_idle
            && may_stand_by
            && now.wrapping_sub(self.last_busy) > STANDBY_TICKS
            && !disk.standby.load(Ordering::Relaxed)
        {
            if !(self.flush() && self.port.as_ref().is_some_and(|port| port.run(ata::STANDBY_NOW)))
            {
                // One that cannot is not asked again and again.
                disk.may_stand_by.store(false, Ordering::Relaxed);
                return self.recover(disk, false);
            }
            disk.standby.store(true, Ordering::Relaxed);
        }
        Ok(())
    }
}

impl Disk {
    fn supervise<T>(&self, work: impl FnOnce(&mut Engine) -> T) -> T {
        self.supervised.store(true, Ordering::Relaxed);
        let result = work(&mut lock(&self.engine));
        self.supervised.store(false, Ordering::Relaxed);
        result
    }
}

impl Charge for Arc<Disk> {
    fn attend(&mut self, _: bool) -> Result<(), DriveError> {
        self.supervise(|engine| engine.attend(self))
    }

    /// It does not spin the drive down, since the next command would only spin it up.
    fn finish(self, lost: bool, why: Option<String>) {
        if let Some(why) = why {
            tracing::warn!("{}: {why}; going on without it", self.name);
            lock(&self.report).warnings.push(why);
        }
        self.supervise(|engine| {
            let limit =
                engine.port.as_ref().expect("it is supervised").controller.patience.long_command();
            let mut has_drained = || {
                engine.reap(&self);
                (engine.active == 0 || engine.needs_recovery).then_some(!engine.needs_recovery)
            };
            if !lost && wait_for(limit, &mut has_drained) == Some(true) && !engine.flush() {
                tracing::warn!("{}: its last flush has failed", self.name);
            }
            engine.port = None;
            engine.take_active().into_iter().for_each(|(_, job)| job.finish(Err(Errno::ENODEV)));
        });
    }
}
