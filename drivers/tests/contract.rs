//! What every block device must do, and what the particular ones add.

use skink_drivers::file::{Cause, FileDevice};
use skink_drivers::memory::MemoryDevice;
use skink_drivers::model::{Clock, ModelDevice};
use skink_drivers::sim::{Fuse, SimDevice};
use skink_drivers::{Arena, Device, DeviceBlock, Errno, Io, Operation, PAGE_BYTES, Queue};

const BLOCKS: u64 = 2048;

fn run(queue: &mut dyn Queue, ios: Vec<Io>) -> Vec<Io> {
    let (count, mut done) = (ios.len(), Vec::new());
    ios.into_iter().for_each(|io| queue.submit(io));
    while done.len() < count {
        queue.poll(&mut done);
    }
    done
}

/// Page `i` is filled with the low byte of its block number, or with 0xff for a read.
fn io(arena: &Arena, operation: Operation, block: u64, count: u64) -> Io {
    let mut allocator = arena.allocator();
    let pages = (block..block + count).map(|block| {
        let mut page = allocator.take();
        page.bytes_mut().fill(if operation == Operation::Write { block as u8 } else { 0xff });
        page
    });
    Io::new(operation, DeviceBlock(block), pages.collect(), block)
}

fn contract(device: &dyn Device) {
    let arena = Arena::new(4096).unwrap();
    arena.populate();
    let (mut writer, mut reader) = (device.queue(&arena).unwrap(), device.queue(&arena).unwrap());
    assert_eq!(device.blocks(), BLOCKS);

    // More transfers than any queue's depth, then the largest one.
    let mut writes: Vec<Io> = (0..1000).map(|at| io(&arena, Operation::Write, at, 1)).collect();
    writes.push(io(&arena, Operation::Write, 1000, Io::PAGES_MAX as u64));
    for done in run(&mut *writer, writes) {
        assert_eq!((done.result, done.tag), (Ok(()), done.block.0));
    }
    assert_eq!(run(&mut *reader, vec![io(&arena, Operation::Flush, 0, 0)])[0].result, Ok(()));

    let reads = (0..BLOCKS).step_by(128).map(|at| io(&arena, Operation::Read, at, 128)).collect();
    for done in run(&mut *reader, reads) {
        assert_eq!(done.result, Ok(()));
        for (page, block) in done.pages.iter().zip(done.block.0..) {
            assert_eq!(**page, [if block < 1256 { block as u8 } else { 0 }; PAGE_BYTES]);
        }
    }
    for operation in [Operation::Read, Operation::Write] {
        let past_the_end = vec![io(&arena, operation, BLOCKS - 1, 2)];
        assert_eq!(run(&mut *writer, past_the_end)[0].result, Err(Errno::EINVAL));
    }
}

#[test]
fn memory_keeps_the_contract() {
    contract(&MemoryDevice::new("memory", BLOCKS));
}

#[test]
fn the_models_keep_the_contract() {
    let clock = Clock::Real(std::time::Instant::now());
    contract(&ModelDevice::disk("disk", BLOCKS, clock.clone()));
    contract(&ModelDevice::ssd("ssd", BLOCKS, clock));
}

#[test]
fn the_simulated_device_keeps_the_contract() {
    contract(&SimDevice::new("sim", BLOCKS, 1, Fuse::default()));
}

#[test]
fn a_file_keeps_the_contract_and_has_one_holder() {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = dir.path().join("device");
    let device = FileDevice::create(&path, BLOCKS * PAGE_BYTES as u64).unwrap();
    contract(&device);
    assert!(matches!(FileDevice::open(&path).err().unwrap().cause, Cause::InUse));
    drop(device);
    assert_eq!(FileDevice::open(&path).unwrap().blocks(), BLOCKS);
    assert!(matches!(FileDevice::open(dir.path()).err().unwrap().cause, Cause::WrongKind));
}

#[test]
fn a_power_cut_keeps_what_was_flushed_and_tears_the_rest() {
    let arena = Arena::new(512).unwrap();
    let mut torn = 0;
    for seed in 0..20 {
        let device = SimDevice::new("sim", 256, seed, Fuse::default());
        let mut queue = device.queue(&arena).unwrap();
        run(&mut *queue, vec![io(&arena, Operation::Write, 1, 50)]);
        run(&mut *queue, vec![io(&arena, Operation::Flush, 0, 0)]);
        run(&mut *queue, vec![io(&arena, Operation::Write, 100, 50)]);
        let device = device.fork(Fuse::default());
        device.cut_power();
        assert_eq!(device.find(|bytes| bytes.iter().all(|b| (1..=50).contains(b))).len(), 50);
        torn += device.find(|bytes| bytes.contains(&0) && bytes.iter().any(|&b| b != 0)).len();
    }
    assert!(torn > 0);
}
