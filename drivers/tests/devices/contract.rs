//! The one suite that every device passes.

use skink_drivers::memory::MemoryDevice;
use skink_drivers::model::{Clock, ModelDevice};
use skink_drivers::sim::{Fuse, SimDevice};
use skink_drivers::{Arena, Device, DeviceBlock, Errno, Io, Operation, PAGE_BYTES, ahci, ssd};

use crate::rig::{BLOCKS, Rig, contents, io, run};

/// For a device of at least `BLOCKS` zeros.
pub fn contract(device: &dyn Device) {
    let arena = Arena::new(4096).unwrap();
    arena.populate();
    let (mut writer, mut reader) = (device.queue(&arena).unwrap(), device.queue(&arena).unwrap());

    // More transfers than any queue's depth, then some short ones and the largest.
    let mut writes: Vec<Io> = (0..995).map(|at| io(&arena, Operation::Write, at, 1)).collect();
    let longer = [(995, 2), (997, 3), (1000, Io::PAGES_MAX as u64)];
    writes.extend(longer.map(|(at, count)| io(&arena, Operation::Write, at, count)));
    writes.insert(500, Io::new(Operation::Flush, DeviceBlock(0), Vec::new(), 0));
    for done in run(&mut *writer, writes) {
        assert_eq!((done.result, done.tag), (Ok(()), done.block.0));
    }
    for (operation, block) in [(Operation::Flush, 0), (Operation::Deallocate(100), 300)] {
        assert_eq!(run(&mut *reader, vec![io(&arena, operation, block, 0)])[0].result, Ok(()));
    }

    let reads = (0..BLOCKS).step_by(128).map(|at| io(&arena, Operation::Read, at, 128)).collect();
    for done in run(&mut *reader, reads) {
        assert_eq!(done.result, Ok(()));
        for (page, block) in
            done.pages.iter().zip(done.block.0..).filter(|it| !(300..400).contains(&it.1))
        {
            assert!(
                **page == if block < 1256 { contents(block) } else { [0; PAGE_BYTES] },
                "{block}"
            );
        }
    }
    let last = device.blocks() - 1;
    for (operation, count) in
        [(Operation::Read, 2), (Operation::Write, 2), (Operation::Deallocate(2), 0)]
    {
        let past_the_end = vec![io(&arena, operation, last, count)];
        assert_eq!(run(&mut *writer, past_the_end)[0].result, Err(Errno::EINVAL));
    }

    // Threads at once, each with an arena of its own, at the end of the device.
    std::thread::scope(|scope| {
        for blocks in [last - 199..last - 99, last - 99..last + 1] {
            scope.spawn(move || {
                let mut rig = Rig::new(device);
                for operation in [Operation::Write, Operation::Flush, Operation::Read] {
                    let blocks = if operation == Operation::Flush { 0..2 } else { blocks.clone() };
                    assert!(rig.each(operation, blocks).iter().all(Result::is_ok));
                }
            });
        }
    });

    // A queue that is dropped finishes with its pages first, and queues do not run out.
    for _ in 0..70 {
        let mut queue = device.queue(&arena).unwrap();
        queue.submit(io(&arena, Operation::Read, 0, 4));
        queue.poll(&mut Vec::new());
    }
}

/// Runs the suite on the drives that a variable lists, as `ADDRESS/NUMBER`.
fn on_drives(variable: &str, open: impl Fn(&str, u32) -> Box<dyn Device>) {
    let names = std::env::var(variable).unwrap();
    let open = |name: &str| {
        name.split_once('/').map(|(address, unit)| open(address, unit.parse().unwrap()))
    };
    let devices: Vec<_> = names.split(' ').map(|name| open(name).unwrap()).collect();
    devices.iter().for_each(|device| contract(&**device));
    drop(devices);
    skink_drivers::pci::await_closing();
}

#[test]
#[ignore = "runs in the guest"]
fn nvme_drives_keep_the_contract() {
    on_drives("SKINK_NVME", |address, nsid| {
        Box::new(
            ssd::Controller::at(address.parse().unwrap())
                .unwrap()
                .namespace(address, nsid)
                .unwrap(),
        )
    });
}

#[test]
#[ignore = "runs in the guest"]
fn sata_drives_keep_the_contract() {
    on_drives("SKINK_AHCI", |address, port| {
        Box::new(
            ahci::Controller::at(address.parse().unwrap())
                .unwrap()
                .disk(address, port as u8)
                .unwrap(),
        )
    });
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
        assert_eq!(
            device
                .find(|bytes| (1..=50).contains(&bytes[0]) && *bytes == contents(bytes[0].into()))
                .len(),
            50
        );
        torn += device.find(|bytes| bytes[0] >= 100 && *bytes != contents(bytes[0].into())).len();
    }
    assert!(torn > 0);
}
