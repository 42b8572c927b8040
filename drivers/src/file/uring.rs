//! The engine over io_uring.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use io_uring::{IoUring, opcode, types};
use nix::libc;

use super::queue::{Engine, Outcome, Request, outcome};
use super::registration::Registration;
use crate::Arena;

pub(super) struct Uring {
    ring: IoUring,
    registration: Option<Registration>,
    fd: types::Fd,
}

/// Fails with the cause and the remedy.
pub(super) fn ring() -> io::Result<IoUring> {
    let entries = Uring::DEPTH as u32;
    // Without interrupts for completions where the kernel can (5.19): we poll anyway.
    let ring = IoUring::builder().setup_coop_taskrun().setup_taskrun_flag().build(entries);
    ring.or_else(|_| IoUring::new(entries)).map_err(|error| {
        let remedy = match error.raw_os_error() {
            Some(libc::ENOMEM) => "raise the memlock limit",
            Some(libc::EMFILE) => "raise the limit on open files",
            _ => "run `sudo sysctl kernel.io_uring_disabled=0`, or allow it in the seccomp profile",
        };
        io::Error::new(error.kind(), format!("io_uring is unavailable: {error}; {remedy}"))
    })
}

impl Uring {
    pub fn new(file: BorrowedFd<'_>, arena: &Arena) -> io::Result<Self> {
        let ring = ring()?;
        let registration = Registration::new(&ring, arena);
        Ok(Self { ring, registration, fd: types::Fd(file.as_raw_fd()) })
    }
}

impl Engine for Uring {
    const DEPTH: usize = 256;

    #[inline]
    unsafe fn push(&mut self, slot: usize, request: Request<'_>) {
        let fd = self.fd;
        let entry = match request {
            Request::Read { offset, runs: [run] } => {
                let (address, bytes) = (run.iov_base.cast(), run.iov_len as u32);
                match self.registration.as_ref().and_then(|it| it.buffer_of(run)) {
                    Some(buffer) => {
                        opcode::ReadFixed::new(fd, address, bytes, buffer).offset(offset).build()
                    }
                    None => opcode::Read::new(fd, address, bytes).offset(offset).build(),
                }
            }
            Request::Read { offset, runs } => {
                opcode::Readv::new(fd, runs.as_ptr(), runs.len() as u32).offset(offset).build()
            }
            Request::Write { offset, runs } => {
                opcode::Writev::new(fd, runs.as_ptr(), runs.len() as u32).offset(offset).build()
            }
            Request::Flush => opcode::Fsync::new(fd).flags(types::FsyncFlags::DATASYNC).build(),
            Request::Await(other) => {
                opcode::PollAdd::new(types::Fd(other.as_raw_fd()), libc::POLLIN as u32).build()
            }
        };
        // SAFETY: the caller's.
        unsafe { self.ring.submission().push(&entry.user_data(slot as u64)) }
            .expect("the ring has an entry per slot");
    }

    #[inline]
    fn enter(&mut self) {
        let submission = self.ring.submission();
        let enter = !submission.is_empty() || submission.taskrun();
        drop(submission);
        if enter {
            // The kernel is short of memory, or was interrupted: the entries stay for the next poll.
            let _ = self.ring.submit();
        }
    }

    #[inline]
    fn reap(&mut self, mut ended: impl FnMut(usize, Outcome)) {
        for completion in self.ring.completion() {
            ended(completion.user_data() as usize, outcome(completion.result().into()));
        }
    }

    fn wait(&mut self) -> io::Result<()> {
        self.ring.submit_and_wait(1).map(drop)
    }

    fn wake_fd(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }
}
