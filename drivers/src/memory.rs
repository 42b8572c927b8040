//! A volatile device in RAM, for trials and benchmarks.
//!
//! The processors do the copying that a drive would. Only one core writes a store, so it leaves long
//! writes for whichever polls next.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, PoisonError, RwLock};

use crossbeam_queue::ArrayQueue;
use memmap2::{Advice, MmapMut, MmapRaw};

use crate::{Arena, Device, Errno, Io, Operation, PAGE_BYTES, Page, Queue};

const CHUNK_BLOCKS: usize = 512;
/// So many blocks in a row have the same lock.
const RUN_BLOCKS: usize = 8;
const LOCKS: usize = 1024;
/// A shorter write costs less than passing it on.
const LONG_PAGES: usize = 16;
const LEFT_MAX: usize = 16;

/// They stand in for a drive's own arbitration.
#[derive(Default)]
#[repr(align(64))]
struct Lock(RwLock<()>);

struct Medium {
    blocks: u64,
    /// Each is empty until it is written.
    chunks: Box<[OnceLock<MmapRaw>]>,
    locks: Box<[Lock]>,
    /// Writes for any queue to do, each with the way back to its own.
    left: ArrayQueue<(Io, Arc<Returns>)>,
}

struct Returns {
    done: ArrayQueue<Io>,
    /// Whether another queue has come for a write since this was cleared.
    helped: AtomicBool,
}

fn allocate(cell: &OnceLock<MmapRaw>) -> Option<&MmapRaw> {
    cell.get().or_else(|| {
        let chunk = MmapMut::map_anon(CHUNK_BLOCKS * PAGE_BYTES).ok()?;
        Some(cell.get_or_init(|| {
            // Only hints.
            let _ = (chunk.advise(Advice::HugePage), chunk.advise(Advice::PopulateWrite));
            chunk.into()
        }))
    })
}

impl Medium {
    fn lock(&self, block: usize) -> &RwLock<()> {
        &self.locks[block / RUN_BLOCKS % LOCKS].0
    }

    fn address(chunk: &MmapRaw, block: usize) -> *mut [u8; PAGE_BYTES] {
        chunk.as_mut_ptr().wrapping_add(block % CHUNK_BLOCKS * PAGE_BYTES).cast()
    }

    fn write(&self, block: usize, page: &Page) -> Result<(), Errno> {
        let chunk = allocate(&self.chunks[block / CHUNK_BLOCKS]).ok_or(Errno::ENOMEM)?;
        let to = Self::address(chunk, block);
        let _held = self.lock(block).write().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the block lies within its chunk, and is reached only under its lock.
        unsafe { to.copy_from_nonoverlapping(&**page, 1) };
        Ok(())
    }

    fn read(&self, block: usize, page: &mut Page) {
        let Some(chunk) = self.chunks[block / CHUNK_BLOCKS].get() else {
            return page.bytes_mut().fill(0);
        };
        let _held = self.lock(block).read().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: as for `write`.
        unsafe { Self::address(chunk, block).copy_to_nonoverlapping(page.bytes_mut(), 1) };
    }

    fn transfer(&self, mut io: Io) -> Io {
        let (fits, operation) = (io.fits(self.blocks), io.operation);
        let mut pages = io.pages.iter_mut().zip(io.block.0 as usize..);
        io.result = match operation {
            _ if !fits => Err(Errno::EINVAL),
            Operation::Write => pages.try_for_each(|(page, block)| self.write(block, page)),
            _ => {
                pages.for_each(|(page, block)| self.read(block, page));
                Ok(())
            }
        };
        io
    }

    /// Returns whether there was one.
    fn do_a_left_write(&self, own: &Arc<Returns>) -> bool {
        let Some((io, returns)) = self.left.pop() else { return false };
        if !Arc::ptr_eq(&returns, own) {
            returns.helped.store(true, Ordering::Relaxed);
        }
        let (first, count) = (io.block.0 as usize, io.pages.len());
        assert!(returns.done.push(self.transfer(io)).is_ok(), "a queue leaves only so many");
        // Clearing the next chunk now keeps two cores from waiting for it together.
        if first.next_multiple_of(CHUNK_BLOCKS) < first + count {
            let next = self.chunks.get(first.div_ceil(CHUNK_BLOCKS) + 1);
            next.and_then(allocate);
        }
        true
    }
}

/// See the [module](self).
pub struct MemoryDevice {
    name: String,
    medium: Arc<Medium>,
}

impl MemoryDevice {
    /// A device of zeros that takes memory as it is written.
    pub fn new(name: &str, blocks: u64) -> Self {
        let chunks = (0..blocks.div_ceil(CHUNK_BLOCKS as u64)).map(|_| OnceLock::new()).collect();
        let (locks, left) =
            ((0..LOCKS).map(|_| Lock::default()).collect(), ArrayQueue::new(LEFT_MAX));
        Self { name: name.to_owned(), medium: Arc::new(Medium { blocks, chunks, locks, left }) }
    }
}

impl Device for MemoryDevice {
    fn name(&self) -> &str {
        &self.name
    }

    fn blocks(&self) -> u64 {
        self.medium.blocks
    }

    fn queue(&self, _: &Arena) -> io::Result<Box<dyn Queue>> {
        let returns = Arc::new(Returns { done: ArrayQueue::new(LEFT_MAX), helped: false.into() });
        let (medium, done) = (self.medium.clone(), Vec::new());
        Ok(Box::new(MemoryQueue { medium, returns, done, left: 0, patience: 0 }))
    }
}

struct MemoryQueue {
    medium: Arc<Medium>,
    returns: Arc<Returns>,
    done: Vec<Io>,
    /// Its writes that have yet to come back.
    left: usize,
    /// For how many more polls it waits for help.
    patience: u8,
}

impl Queue for MemoryQueue {
    fn submit(&mut self, mut io: Io) {
        if io.operation == Operation::Write
            && io.pages.len() >= LONG_PAGES
            && io.fits(self.medium.blocks)
            && self.left < LEFT_MAX
        {
            let Err((refused, _)) = self.medium.left.push((io, self.returns.clone())) else {
                return self.left += 1;
            };
            io = refused;
        }
        self.done.push(self.medium.transfer(io));
    }

    fn poll(&mut self, done: &mut Vec<Io>) {
        let was_helped = self.left > 0 && self.returns.helped.swap(false, Ordering::Relaxed);
        self.patience = if was_helped { 2 } else { self.patience.saturating_sub(1) };
        if self.left == 0 || self.patience == 0 {
            self.medium.do_a_left_write(&self.returns);
        }
        while self.left > 0
            && let Some(io) = self.returns.done.pop()
        {
            done.push(io);
            self.left -= 1;
        }
        done.append(&mut self.done);
    }

    fn helps_others(&self) -> bool {
        true
    }
}

impl Drop for MemoryQueue {
    fn drop(&mut self) {
        while self.left > 0 {
            self.poll(&mut Vec::new());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::DeviceBlock;

    #[test]
    fn a_long_write_that_another_thread_does_comes_back_to_its_own_queue() {
        let (device, arena) = (MemoryDevice::new("m", 1024), Arena::new(512).unwrap());
        let [mut own, mut other] = [(); 2].map(|()| device.queue(&arena).unwrap());
        let (mut allocator, mut done) = (arena.allocator(), Vec::new());
        let mut io = |operation| {
            let mut pages: Vec<_> = (0..LONG_PAGES).map(|_| allocator.take_zeroed()).collect();
            pages
                .iter_mut()
                .for_each(|page| page.bytes_mut()[0] = (operation == Operation::Write).into());
            Io::new(operation, DeviceBlock(500), pages, 0)
        };
        own.submit(io(Operation::Write));
        std::thread::scope(|scope| _ = scope.spawn(|| other.poll(&mut done)));
        other.submit(io(Operation::Read));
        other.poll(&mut done);
        assert!(done.len() == 1 && done[0].pages.iter().all(|page| page[0] == 1));
        own.poll(&mut done);
        assert_eq!((done[1].operation, done[1].result), (Operation::Write, Ok(())));
    }
}
