//! Runs transfers to their end.

use std::time::{Duration, Instant};

use skink_drivers::pci::Patience;
use skink_drivers::{Arena, Device, DeviceBlock, Errno, Io, Operation, PAGE_BYTES, Queue};

pub const BLOCKS: u64 = 2048;
pub const HASTY: Patience = Patience { tick: Duration::from_millis(5) };

#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(120), "it never happened");
        std::thread::yield_now();
    }
}

/// In the order of their tags.
pub fn run(queue: &mut dyn Queue, ios: Vec<Io>) -> Vec<Io> {
    let (count, mut done) = (ios.len(), Vec::new());
    ios.into_iter().for_each(|io| queue.submit(io));
    eventually(|| {
        queue.poll(&mut done);
        done.len() >= count
    });
    done.sort_by_key(|io| io.tag);
    done
}

/// What is written to `block`: every sector differs, and the first byte is the block's lowest.
pub fn contents(block: u64) -> [u8; PAGE_BYTES] {
    std::array::from_fn(|at| (block >> (at % 8 * 8)) as u8 ^ (at / 512) as u8)
}

/// Its pages are now adjacent and now not. Those of a read start as 0xff.
pub fn io(arena: &Arena, operation: Operation, block: u64, count: u64) -> Io {
    let mut allocator = arena.allocator();
    let mut pages: Vec<_> = (0..count).map(|_| allocator.take()).collect();
    pages[count as usize / 8..].reverse();
    for (page, block) in pages.iter_mut().zip(block..) {
        *page.bytes_mut() =
            if operation == Operation::Write { contents(block) } else { [0xff; PAGE_BYTES] };
    }
    Io::new(operation, DeviceBlock(block), pages, block)
}

/// One queue to a device.
pub struct Rig {
    pub arena: Arena,
    pub queue: Box<dyn Queue>,
}

impl Rig {
    pub fn new(device: &dyn Device) -> Self {
        let arena = Arena::new(512).unwrap();
        Self { queue: device.queue(&arena).unwrap(), arena }
    }

    /// One block each, all at once. What is read must be what `contents` has.
    pub fn each(
        &mut self,
        operation: Operation,
        blocks: std::ops::Range<u64>,
    ) -> Vec<Result<(), Errno>> {
        let count = u64::from(matches!(operation, Operation::Read | Operation::Write));
        let ios = blocks.map(|block| io(&self.arena, operation, block, count)).collect();
        let done = run(&mut *self.queue, ios);
        for io in done.iter().filter(|io| io.result.is_ok()) {
            assert!(io.pages.iter().all(|page| **page == contents(io.block.0)));
        }
        done.iter().map(|io| io.result).collect()
    }

    pub fn write(&mut self, block: u64) -> Result<(), Errno> {
        self.each(Operation::Write, block..block + 1)[0]
    }

    pub fn read(&mut self, block: u64) -> Result<(), Errno> {
        self.each(Operation::Read, block..block + 1)[0]
    }

    pub fn flush(&mut self) -> Result<(), Errno> {
        self.each(Operation::Flush, 0..1)[0]
    }
}
