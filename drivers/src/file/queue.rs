//! One core's transfers to a file, whichever of the kernel's interfaces carries them.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use nix::libc::iovec;
use slab::Slab;

use super::discard::Discards;
use crate::{Errno, Io, Operation, PAGE_BYTES, Queue};

/// One thing for the kernel to do.
pub(super) enum Request<'a> {
    Read {
        offset: u64,
        runs: &'a [iovec],
    },
    Write {
        offset: u64,
        runs: &'a [iovec],
    },
    Flush,
    /// Ends when the descriptor is readable.
    Await(BorrowedFd<'a>),
}

/// The bytes that a request has moved.
pub(super) type Outcome = Result<usize, Errno>;

/// From the kernel's count, or negated error number.
#[inline]
pub(super) fn outcome(result: i64) -> Outcome {
    usize::try_from(result).map_err(|_| Errno::from_raw(result.unsigned_abs() as i32))
}

/// An asynchronous interface of the kernel's, to one file. Only `wait` blocks.
pub(super) trait Engine: Send {
    /// Slots are numbered below this, and each has one request at a time.
    const DEPTH: usize;
    /// # Safety
    /// The file, the runs and their memory must stay until `reap` has reported `slot`.
    unsafe fn push(&mut self, slot: usize, request: Request<'_>);
    /// Starts what has been pushed.
    fn enter(&mut self);
    fn reap(&mut self, ended: impl FnMut(usize, Outcome));
    /// Until there may be something to reap.
    fn wait(&mut self) -> io::Result<()>;
    /// Readable while there is something to reap.
    fn wake_fd(&self) -> BorrowedFd<'_>;
}

/// The memory runs of one transfer, kept still while the kernel may read them.
#[derive(Default)]
struct Runs(Vec<iovec>);

// SAFETY: the pointers are into pages that the same queue owns, and only the kernel follows them.
unsafe impl Send for Runs {}

impl Runs {
    #[inline]
    fn describe(&mut self, Transfer { io, moved }: &mut Transfer) -> &[iovec] {
        self.0.clear();
        let mut skip = *moved % PAGE_BYTES;
        for page in &mut io.pages[*moved / PAGE_BYTES..] {
            let address = match io.operation {
                Operation::Read => page.bytes_mut().as_mut_ptr(),
                _ => page.address(),
            };
            match self.0.last_mut() {
                Some(run) if run.iov_base.wrapping_byte_add(run.iov_len) == address.cast() => {
                    run.iov_len += PAGE_BYTES;
                }
                _ => self.0.push(iovec {
                    iov_base: address.wrapping_add(skip).cast(),
                    iov_len: PAGE_BYTES - skip,
                }),
            }
            skip = 0;
        }
        &self.0
    }
}

struct Transfer {
    io: Io,
    /// The bytes that earlier, short requests have moved.
    moved: usize,
}

impl Transfer {
    /// The result, or `None` if it needs another request.
    #[inline]
    fn advance(&mut self, outcome: Outcome) -> Option<Result<(), Errno>> {
        match outcome {
            Ok(bytes) if self.moved + bytes == self.io.pages.len() * PAGE_BYTES => Some(Ok(())),
            // The file has been cut short.
            Ok(0) => Some(Err(Errno::EIO)),
            Ok(bytes) => {
                self.moved += bytes;
                None
            }
            Err(Errno::EAGAIN | Errno::EINTR) => None,
            // The file could be opened only for reading.
            Err(Errno::EBADF) => Some(Err(Errno::EROFS)),
            Err(errno) => Some(Err(errno)),
        }
    }
}

pub(super) struct FileQueue<E: Engine> {
    engine: E,
    file: Arc<File>,
    blocks: u64,
    discards: Option<Discards>,
    waiting: VecDeque<Io>,
    in_flight: Slab<Transfer>,
    /// The slots whose transfers need another request.
    unfinished: Vec<usize>,
    flushes: usize,
    runs: Vec<Runs>,
}

impl<E: Engine> FileQueue<E> {
    /// `engine` is for `file`.
    pub fn new(engine: E, file: Arc<File>, blocks: u64, discards: Option<Discards>) -> Self {
        Self {
            engine,
            file,
            blocks,
            discards,
            waiting: VecDeque::with_capacity(E::DEPTH),
            in_flight: Slab::with_capacity(E::DEPTH),
            unfinished: Vec::with_capacity(E::DEPTH),
            flushes: 0,
            runs: (0..E::DEPTH).map(|_| Runs::default()).collect(),
        }
    }

    #[inline]
    fn push(&mut self, slot: usize) {
        let (transfer, runs) = (&mut self.in_flight[slot], &mut self.runs[slot]);
        let offset = transfer.io.block.0 * PAGE_BYTES as u64 + transfer.moved as u64;
        let request = match transfer.io.operation {
            Operation::Read => Request::Read { offset, runs: runs.describe(transfer) },
            Operation::Write => Request::Write { offset, runs: runs.describe(transfer) },
            Operation::Flush => Request::Flush,
            Operation::Deallocate(_) => {
                Request::Await(self.discards.as_ref().expect("it has begun").answer_fd())
            }
        };
        // SAFETY: the pages and runs stay in `slot` until it is reaped, and `drop` waits for that.
        unsafe { self.engine.push(slot, request) };
    }

    fn start_waiting(&mut self, done: &mut Vec<Io>) {
        while self.in_flight.len() < E::DEPTH
            && let Some(mut io) = self.waiting.pop_front()
        {
            if !io.fits(self.blocks) {
                done.push(Io { result: Err(Errno::EINVAL), ..io });
                continue;
            }
            if let Operation::Deallocate(blocks) = io.operation {
                let Some(discards) = self.discards.as_mut().filter(|_| blocks > 0) else {
                    done.push(Io { result: Ok(()), ..io });
                    continue;
                };
                let Some(begun) = discards.begin(&self.file, io) else { continue };
                io = begun;
            }
            self.flushes += usize::from(io.operation == Operation::Flush);
            let slot = self.in_flight.insert(Transfer { io, moved: 0 });
            self.push(slot);
        }
    }

    fn reap(&mut self, done: &mut Vec<Io>) {
        self.engine.reap(|slot, outcome| {
            let transfer = &mut self.in_flight[slot];
            let result = match (transfer.io.operation, &mut self.discards) {
                // However the wait has ended, only the answer says that the discard has.
                (Operation::Deallocate(_), Some(discards)) => discards.end(&mut self.waiting),
                _ => transfer.advance(outcome),
            };
            let Some(result) = result else { return self.unfinished.push(slot) };
            let io = self.in_flight.remove(slot).io;
            self.flushes -= usize::from(io.operation == Operation::Flush);
            done.push(Io { result, ..io });
        });
    }

    /// At once, since the caller may sleep until something completes.
    #[cold]
    fn resume(&mut self, done: &mut Vec<Io>) {
        while let Some(slot) = self.unfinished.pop() {
            self.push(slot);
        }
        self.start_waiting(done);
        self.engine.enter();
    }
}

impl<E: Engine> Queue for FileQueue<E> {
    fn submit(&mut self, io: Io) {
        self.waiting.push_back(io);
    }

    fn poll(&mut self, done: &mut Vec<Io>) {
        self.start_waiting(done);
        if self.in_flight.is_empty() {
            return;
        }
        self.engine.enter();
        // The kernel flushes on a thread of its own, which shares this CPU and would wait for it.
        if self.flushes > 0 {
            std::thread::yield_now();
        }
        self.reap(done);
        if !self.unfinished.is_empty() || !self.waiting.is_empty() {
            self.resume(done);
        }
    }

    fn wake_fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.engine.wake_fd())
    }
}

impl<E: Engine> Drop for FileQueue<E> {
    fn drop(&mut self) {
        while !self.in_flight.is_empty() {
            match self.engine.wait() {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                    // The kernel may still use the pages, so they must never be reused.
                    std::mem::forget(std::mem::take(&mut self.in_flight));
                    std::mem::forget((std::mem::take(&mut self.runs), self.file.clone()));
                }
                _ => {
                    self.reap(&mut Vec::new());
                    self.waiting.clear();
                    self.resume(&mut Vec::new());
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;
    use std::os::unix::fs::FileExt;

    use super::super::aio::Aio;
    use super::*;
    use crate::{Arena, DeviceBlock};

    /// Moves no more than so many bytes with one request.
    struct Stingy(Aio, usize, Vec<Runs>);

    impl Engine for Stingy {
        const DEPTH: usize = 4;

        unsafe fn push(&mut self, slot: usize, mut request: Request<'_>) {
            if let Request::Read { runs, .. } | Request::Write { runs, .. } = &mut request {
                let mut left = self.1;
                let cut = runs.iter().map(|run| {
                    let iov_len = run.iov_len.min(left);
                    left -= iov_len;
                    iovec { iov_len, ..*run }
                });
                self.2[slot].0 = cut.collect();
                // SAFETY: they stay until the slot's next request.
                *runs = unsafe { &*std::ptr::from_ref(&self.2[slot].0[..]) };
            }
            // SAFETY: the caller's.
            unsafe { self.0.push(slot, request) }
        }

        fn enter(&mut self) {
            self.0.enter();
        }

        fn reap(&mut self, ended: impl FnMut(usize, Outcome)) {
            self.0.reap(ended);
        }

        fn wait(&mut self) -> io::Result<()> {
            self.0.wait()
        }

        fn wake_fd(&self) -> BorrowedFd<'_> {
            self.0.wake_fd()
        }
    }

    #[test]
    fn a_short_transfer_goes_on_with_the_rest() {
        let arena = Arena::new(512).unwrap();
        let mut allocator = arena.allocator();
        for most in [512, 1536, PAGE_BYTES, 5120, 3 * PAGE_BYTES] {
            let file = Arc::new(tempfile::tempfile().unwrap());
            let runs = (0..Stingy::DEPTH).map(|_| Runs::default()).collect();
            let engine = Stingy(Aio::new(file.as_fd()).unwrap(), most, runs);
            let mut queue = FileQueue::new(engine, file.clone(), 16, None);
            let mut data = vec![0; 7 * PAGE_BYTES];
            fastrand::Rng::with_seed(1).fill(&mut data);
            for operation in [Operation::Write, Operation::Read] {
                let mut pages: Vec<_> = (0..7).map(|_| allocator.take_zeroed()).collect();
                pages[3..].reverse();
                if operation == Operation::Write {
                    let chunks = data.as_chunks().0;
                    pages.iter_mut().zip(chunks).for_each(|(page, it)| *page.bytes_mut() = *it);
                }
                let mut done = Vec::new();
                queue.submit(Io::new(operation, DeviceBlock(2), pages, 0));
                while done.is_empty() {
                    queue.poll(&mut done);
                }
                let mut stored = vec![0; data.len()];
                file.read_exact_at(&mut stored, 2 * PAGE_BYTES as u64).unwrap();
                let held: Vec<u8> = done[0].pages.iter().flat_map(|page| **page).collect();
                assert!(done[0].result.is_ok() && held == data && stored == data, "{most}");
            }
        }
    }
}
