//! The engine over Linux AIO, for where io_uring is forbidden.
//!
//! `io_submit` may sleep: for a lock, for the file system's journal, or for room in the device's
//! queue. So the reactor asks the kernel not to, and a worker submits what is then refused.
//!
//! One eventfd counts the outcomes, and `reap` takes exactly as many as it has counted. So it is
//! never left readable with nothing in flight, which would keep a reactor from sleeping.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use nix::libc::{self, c_long, c_ulong};
use nix::poll::{PollFd, PollFlags, PollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::queue::{Engine, Outcome, Request, outcome};
use super::worker::Worker;
use crate::Errno;

const FDSYNC: u16 = 3;
const POLL: u16 = 5;
const PREADV: u16 = 7;
const PWRITEV: u16 = 8;
const FLAG_RESFD: u32 = 1;

/// `struct iocb` of `linux/aio_abi.h`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Iocb {
    slot: u64,
    #[cfg(target_endian = "little")]
    key: u32,
    rw_flags: i32,
    #[cfg(target_endian = "big")]
    key: u32,
    opcode: u16,
    priority: i16,
    fd: i32,
    buffer: u64,
    count: u64,
    offset: u64,
    reserved: u64,
    flags: u32,
    eventfd: i32,
}

/// `struct io_event`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Event {
    slot: u64,
    iocb: u64,
    result: i64,
    second_result: i64,
}

const _: () = assert!(size_of::<Iocb>() == 64 && size_of::<Event>() == 32);

struct Context {
    id: c_ulong,
    outcomes: EventFd,
    /// What the kernel would not take from the worker either.
    refused: ArrayQueue<(usize, Errno)>,
}

impl Context {
    /// Fails with the cause and the remedy.
    fn new() -> io::Result<Self> {
        let outcomes = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        let mut id: c_ulong = 0;
        // SAFETY: the call fills `id`.
        let result = unsafe { libc::syscall(libc::SYS_io_setup, Aio::DEPTH, &raw mut id) };
        Errno::result(result).map_err(|errno| {
            let remedy = match errno {
                Errno::EAGAIN => "raise the sysctl fs.aio-max-nr",
                _ => "allow it in the seccomp profile",
            };
            io::Error::other(format!("Linux AIO is unavailable: {}; {remedy}", errno.desc()))
        })?;
        Ok(Self { id, outcomes, refused: ArrayQueue::new(Aio::DEPTH) })
    }

    /// Returns how many the kernel has taken, or why it has refused the first.
    ///
    /// # Safety
    /// `iocbs` are the addresses of `Iocb`s, whose files and memory stay until they are reaped.
    unsafe fn submit(&self, iocbs: &[usize]) -> Result<usize, Errno> {
        // SAFETY: the caller's.
        let taken =
            unsafe { libc::syscall(libc::SYS_io_submit, self.id, iocbs.len(), iocbs.as_ptr()) };
        Errno::result(taken).map(|taken| taken as usize)
    }

    fn events<'a>(&self, room: &'a mut [Event]) -> &'a [Event] {
        let (least, most, events) = (0 as c_long, room.len(), room.as_mut_ptr());
        let no_wait = [0i64; 2];
        // SAFETY: the call fills no more than `room`, and reads the time-out.
        let count = unsafe {
            libc::syscall(libc::SYS_io_getevents, self.id, least, most, events, no_wait.as_ptr())
        };
        &room[..count.max(0) as usize]
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: the call takes a number.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.id) };
    }
}

pub(super) struct Aio {
    /// Before the worker, so that the last holder is that thread: `io_destroy` sleeps.
    context: Arc<Context>,
    worker: Worker<Iocb>,
    fd: i32,
    /// By slot.
    iocbs: Vec<Iocb>,
    pushed: Vec<usize>,
    addresses: Vec<usize>,
    events: Vec<Event>,
    /// The outcomes that have been counted, and not yet taken.
    owed: usize,
}

/// Fails, with the cause and the remedy, if this process cannot use Linux AIO.
pub(super) fn probe() -> io::Result<()> {
    Context::new().map(drop)
}

impl Aio {
    pub fn new(file: BorrowedFd<'_>) -> io::Result<Self> {
        let context = Arc::new(Context::new()?);
        let shared = context.clone();
        let worker = Worker::start("aio", Self::DEPTH, move |mut iocb: Iocb| {
            // SAFETY: it came from `push`, and its slot has not been reported.
            if let Err(errno) = unsafe { shared.submit(&[(&raw mut iocb).expose_provenance()]) } {
                shared
                    .refused
                    .push((iocb.slot as usize, errno))
                    .expect("it has room for each slot");
                let _ = shared.outcomes.write(1);
            }
        })?;
        Ok(Self {
            context,
            worker,
            fd: file.as_raw_fd(),
            iocbs: vec![Iocb::default(); Self::DEPTH],
            pushed: Vec::with_capacity(Self::DEPTH),
            addresses: Vec::with_capacity(Self::DEPTH),
            events: vec![Event::default(); Self::DEPTH],
            owed: 0,
        })
    }
}

fn submit_patiently(worker: &Worker<Iocb>, iocb: &mut Iocb) {
    iocb.rw_flags = 0;
    assert!(worker.give(*iocb).is_ok(), "it has room for each slot");
}

impl Engine for Aio {
    /// The whole machine has 65,536 by default.
    const DEPTH: usize = 128;

    unsafe fn push(&mut self, slot: usize, request: Request<'_>) {
        let (fd, eventfd) = (self.fd, self.context.outcomes.as_raw_fd());
        let plain = Iocb { slot: slot as u64, fd, flags: FLAG_RESFD, eventfd, ..Iocb::default() };
        let transfer = |opcode, offset, runs: &[libc::iovec]| {
            let (buffer, count) = (runs.as_ptr().expose_provenance() as u64, runs.len() as u64);
            Iocb { opcode, rw_flags: libc::RWF_NOWAIT, buffer, count, offset, ..plain }
        };
        self.iocbs[slot] = match request {
            Request::Read { offset, runs } => transfer(PREADV, offset, runs),
            Request::Write { offset, runs } => transfer(PWRITEV, offset, runs),
            Request::Flush => Iocb { opcode: FDSYNC, ..plain },
            Request::Await(other) => {
                Iocb { opcode: POLL, fd: other.as_raw_fd(), buffer: libc::POLLIN as u64, ..plain }
            }
        };
        self.pushed.push(slot);
    }

    fn enter(&mut self) {
        let mut next = 0;
        while next < self.pushed.len() {
            let iocbs = self.iocbs.as_mut_ptr();
            let address = |&slot: &usize| iocbs.wrapping_add(slot).expose_provenance();
            self.addresses.clear();
            self.addresses.extend(self.pushed[next..].iter().map(address));
            // SAFETY: they came from `push`.
            next += unsafe { self.context.submit(&self.addresses) }.unwrap_or(0);
            if let Some(&refused) = self.pushed.get(next) {
                submit_patiently(&self.worker, &mut self.iocbs[refused]);
                next += 1;
            }
        }
        self.pushed.clear();
    }

    fn reap(&mut self, mut ended: impl FnMut(usize, Outcome)) {
        self.owed += self.context.outcomes.read().unwrap_or(0) as usize;
        while self.owed > 0
            && let Some((slot, errno)) = self.context.refused.pop()
        {
            self.owed -= 1;
            ended(slot, Err(errno));
        }
        if self.owed == 0 {
            return;
        }
        for event in self.context.events(&mut self.events[..self.owed]) {
            self.owed -= 1;
            let slot = event.slot as usize;
            match outcome(event.result) {
                Err(Errno::EAGAIN | Errno::EOPNOTSUPP) if self.iocbs[slot].rw_flags != 0 => {
                    submit_patiently(&self.worker, &mut self.iocbs[slot]);
                }
                outcome => ended(slot, outcome),
            }
        }
    }

    fn wait(&mut self) -> io::Result<()> {
        let limit = if self.owed > 0 { PollTimeout::ZERO } else { PollTimeout::NONE };
        nix::poll::poll(&mut [PollFd::new(self.wake_fd(), PollFlags::POLLIN)], limit)?;
        Ok(())
    }

    fn wake_fd(&self) -> BorrowedFd<'_> {
        self.context.outcomes.as_fd()
    }
}
