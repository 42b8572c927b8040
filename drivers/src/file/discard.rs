//! Discards on a block device.
//!
//! Before Linux 6.12 the only way is an ioctl that blocks, so each device has a worker for it. The
//! worker answers through an eventfd, which the queue's engine waits for like any transfer.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use nix::libc;
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::worker::Worker;
use crate::{Errno, Io, PAGE_BYTES};

const BLKDISCARD: libc::Ioctl = libc::_IO(0x12, 119);
/// Each queue has one at a time.
const JOBS_MAX: usize = 64;

struct Job {
    file: Arc<File>,
    /// The start and the length, in bytes.
    range: [u64; 2],
    answer: Arc<EventFd>,
}

impl Job {
    /// The answer is the error number plus one.
    fn end(self, result: Result<(), Errno>) {
        // Whoever has the answer may close the device, and expect it to be free.
        drop(self.file);
        let _ = self.answer.write(1 + result.map_or_else(|errno| errno as u64, |()| 0));
    }

    fn run(self) {
        // SAFETY: the request reads two numbers.
        let result = unsafe { libc::ioctl(self.file.as_raw_fd(), BLKDISCARD, self.range.as_ptr()) };
        match Errno::result(result) {
            // Linux stops sending them to a drive that has refused one.
            Ok(_) | Err(Errno::EOPNOTSUPP) => self.end(Ok(())),
            Err(errno) => self.end(Err(errno)),
        }
    }
}

/// One device's worker.
pub(super) struct Discarder(Arc<Worker<Job>>);

impl Discarder {
    pub fn start() -> io::Result<Self> {
        Ok(Self(Arc::new(Worker::start("discard", JOBS_MAX, Job::run)?)))
    }

    pub fn for_queue(&self) -> io::Result<Discards> {
        let answer = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
        Ok(Discards { worker: self.0.clone(), answer, is_busy: false, later: VecDeque::new() })
    }
}

/// One queue's discards.
pub(super) struct Discards {
    worker: Arc<Worker<Job>>,
    answer: Arc<EventFd>,
    is_busy: bool,
    later: VecDeque<Io>,
}

impl Discards {
    /// Returns `io` if it has begun, and otherwise keeps it until the one before has ended.
    pub fn begin(&mut self, file: &Arc<File>, io: Io) -> Option<Io> {
        if std::mem::replace(&mut self.is_busy, true) {
            self.later.push_back(io);
            return None;
        }
        let range = [io.block.0, io.blocks()].map(|blocks| blocks * PAGE_BYTES as u64);
        let job = Job { file: file.clone(), range, answer: self.answer.clone() };
        // It is only advice, so it can be left out.
        self.worker.give(job).unwrap_or_else(|job| job.end(Ok(())));
        Some(io)
    }

    /// Readable when `end` has a result.
    pub fn answer_fd(&self) -> BorrowedFd<'_> {
        self.answer.as_fd()
    }

    /// The result, once the device has finished. The next discard then goes back to `waiting`.
    pub fn end(&mut self, waiting: &mut VecDeque<Io>) -> Option<Result<(), Errno>> {
        let errno = self.answer.read().ok()? - 1;
        self.is_busy = false;
        waiting.extend(self.later.pop_front());
        Some(if errno == 0 { Ok(()) } else { Err(Errno::from_raw(errno as i32)) })
    }
}
