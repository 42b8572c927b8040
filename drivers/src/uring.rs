//! A queue over io_uring.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use io_uring::{IoUring, opcode, squeue, types};
use nix::libc::iovec;
use slab::Slab;

use crate::{Arena, Errno, Io, Operation, PAGE_BYTES, Queue};

const DEPTH: usize = 256;
/// The most that the kernel takes as one registered buffer.
const BUFFER_BYTES: usize = 1 << 30;

/// The memory runs of one transfer, kept still while the kernel may read them.
#[derive(Default)]
struct Runs(Vec<iovec>);

// SAFETY: the pointers are into pages that the same queue owns, and only the kernel follows them.
unsafe impl Send for Runs {}

impl Runs {
    fn describe(&mut self, io: &mut Io) {
        self.0.clear();
        for page in &mut io.pages {
            let address = match io.operation {
                Operation::Read => page.bytes_mut().as_mut_ptr(),
                _ => page.address(),
            };
            match self.0.last_mut() {
                Some(run) if run.iov_base.wrapping_byte_add(run.iov_len) == address.cast() => {
                    run.iov_len += PAGE_BYTES;
                }
                _ => self.0.push(iovec { iov_base: address.cast(), iov_len: PAGE_BYTES }),
            }
        }
    }
}

pub(crate) struct UringQueue {
    ring: IoUring,
    /// The arena that the kernel has pinned, and its addresses.
    registered: Option<(Arena, Range<usize>)>,
    file: Arc<File>,
    blocks: u64,
    waiting: VecDeque<Io>,
    in_flight: Slab<Io>,
    flushes: usize,
    runs: Vec<Runs>,
}

/// Pins the arena once, where the memlock limit allows, to spare each read from pinning its pages.
fn register(ring: &IoUring, arena: &Arena) -> Option<(Arena, Range<usize>)> {
    let addresses = arena.resident()?;
    let buffer = |start: usize| iovec {
        iov_base: std::ptr::with_exposed_provenance_mut(start),
        iov_len: BUFFER_BYTES.min(addresses.end - start),
    };
    let buffers: Vec<iovec> = addresses.clone().step_by(BUFFER_BYTES).map(buffer).collect();
    // SAFETY: the queue keeps the arena, so the memory outlives the ring.
    unsafe { ring.submitter().register_buffers(&buffers) }.ok()?;
    Some((arena.clone(), addresses))
}

/// The registered buffer that holds all of `run`.
fn buffer_of(addresses: &Range<usize>, run: &iovec) -> Option<u16> {
    let first = run.iov_base.addr();
    let start = addresses.contains(&first).then(|| first - addresses.start)?;
    (start % BUFFER_BYTES + run.iov_len <= BUFFER_BYTES).then_some((start / BUFFER_BYTES) as u16)
}

pub(crate) fn ring() -> io::Result<IoUring> {
    // Without interrupts for completions where the kernel can (5.19): we poll anyway.
    let ring = IoUring::builder().setup_coop_taskrun().setup_taskrun_flag().build(DEPTH as u32);
    ring.or_else(|_| IoUring::new(DEPTH as u32)).map_err(|error| {
        let remedy =
            "run `sudo sysctl kernel.io_uring_disabled=0`, or allow it in the seccomp profile";
        io::Error::new(error.kind(), format!("io_uring is unavailable: {error}; {remedy}"))
    })
}

impl UringQueue {
    pub(crate) fn new(file: Arc<File>, blocks: u64, arena: &Arena) -> io::Result<Self> {
        let ring = ring()?;
        let registered = register(&ring, arena);
        Ok(Self {
            ring,
            registered,
            file,
            blocks,
            waiting: VecDeque::with_capacity(DEPTH),
            in_flight: Slab::with_capacity(DEPTH),
            flushes: 0,
            runs: (0..DEPTH).map(|_| Runs::default()).collect(),
        })
    }

    fn entry(&mut self, slot: usize) -> squeue::Entry {
        let (io, runs) = (&mut self.in_flight[slot], &mut self.runs[slot]);
        runs.describe(io);
        let fd = types::Fd(self.file.as_raw_fd());
        let offset = io.block.0 * PAGE_BYTES as u64;
        match (io.operation, runs.0.as_slice()) {
            (Operation::Read, [run]) => {
                let (address, bytes) = (run.iov_base.cast(), run.iov_len as u32);
                match self.registered.as_ref().and_then(|(_, addresses)| buffer_of(addresses, run))
                {
                    Some(buffer) => {
                        opcode::ReadFixed::new(fd, address, bytes, buffer).offset(offset).build()
                    }
                    None => opcode::Read::new(fd, address, bytes).offset(offset).build(),
                }
            }
            (Operation::Read, runs) => {
                opcode::Readv::new(fd, runs.as_ptr(), runs.len() as u32).offset(offset).build()
            }
            (Operation::Write, runs) => {
                opcode::Writev::new(fd, runs.as_ptr(), runs.len() as u32).offset(offset).build()
            }
            // A hole in a file would have to be allocated again, and might not be.
            (Operation::Deallocate(_), _) => opcode::Nop::new().build(),
            (Operation::Flush, _) => {
                opcode::Fsync::new(fd).flags(types::FsyncFlags::DATASYNC).build()
            }
        }
        .user_data(slot as u64)
    }

    fn start_waiting(&mut self, done: &mut Vec<Io>) {
        while self.in_flight.len() < DEPTH
            && let Some(mut io) = self.waiting.pop_front()
        {
            if !io.fits(self.blocks) {
                io.result = Err(Errno::EINVAL);
                done.push(io);
                continue;
            }
            self.flushes += usize::from(io.operation == Operation::Flush);
            let slot = self.in_flight.insert(io);
            let entry = self.entry(slot);
            // SAFETY: the pages and runs stay in `slot` until its completion, and `drop` waits.
            unsafe { self.ring.submission().push(&entry) }.expect("the ring has an entry per slot");
        }
    }

    fn reap(&mut self, done: &mut Vec<Io>) {
        for completion in self.ring.completion() {
            let mut io = self.in_flight.remove(completion.user_data() as usize);
            self.flushes -= usize::from(io.operation == Operation::Flush);
            io.result = match usize::try_from(completion.result()) {
                Ok(bytes) if bytes == io.pages.len() * PAGE_BYTES => Ok(()),
                Ok(_) => Err(Errno::EIO),
                // The file could be opened only for reading.
                Err(_) if -completion.result() == Errno::EBADF as i32 => Err(Errno::EROFS),
                Err(_) => Err(Errno::from_raw(-completion.result())),
            };
            match io.result {
                Err(Errno::EAGAIN | Errno::EINTR) => self.waiting.push_back(io),
                _ => done.push(io),
            }
        }
    }
}

impl Queue for UringQueue {
    fn submit(&mut self, io: Io) {
        self.waiting.push_back(io);
    }

    fn poll(&mut self, done: &mut Vec<Io>) {
        self.start_waiting(done);
        if self.in_flight.is_empty() {
            return;
        }
        let submission = self.ring.submission();
        let enter = !submission.is_empty() || submission.taskrun();
        drop(submission);
        if enter {
            // The kernel is short of memory, or was interrupted: the entries stay for the next poll.
            let _ = self.ring.submit();
        }
        // The kernel flushes on a thread of its own, which shares this CPU and would wait for it.
        if self.flushes > 0 {
            std::thread::yield_now();
        }
        self.reap(done);
    }

    fn wake_fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.ring.as_fd())
    }
}

impl Drop for UringQueue {
    fn drop(&mut self) {
        while !self.in_flight.is_empty() {
            match self.ring.submit_and_wait(1) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                    // The kernel may still use the pages, so they must never be reused.
                    std::mem::forget(std::mem::take(&mut self.in_flight));
                    std::mem::forget(std::mem::take(&mut self.runs));
                }
                _ => self.reap(&mut Vec::new()),
            }
        }
    }
}
