//! Reads and writes over NVMe/TCP take nothing from the heap, once every list has grown to its size.
//!
//! It is a program of its own, since it replaces the allocator.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use fastrand::Rng;
use skink_dataplane::{FormatOptions, Settings, Topology};
use skink_drivers::Device;
use skink_drivers::file::FileDevice;
use skink_drivers::nvme::{Command, Status, nvm};
use skink_nvmf::host::{Options, Session};
use skink_tests::machine::Machine;
use skink_tests::served::Served;

const VOLUME_BLOCKS: u64 = 16 << 10;
const ROUND_COMMANDS: u64 = 2000;

/// Fills the volume, and then reads, writes and flushes at random until it is stopped.
fn load(options: &Options, answered: &AtomicU64, stop: &AtomicBool) {
    let mut session = Session::connect(options).unwrap();
    let (mut queue, mut rng) = (session.io_queue(32).unwrap(), Rng::with_seed(1));
    let data = vec![1; 256 << 10];
    for first in (0..VOLUME_BLOCKS).step_by(64) {
        queue.run(Command::on_blocks(nvm::WRITE, 1, first, 64), &data, 0).unwrap();
    }
    while !stop.load(Ordering::Relaxed) {
        while queue.has_room() {
            let blocks = [1, 1, 1, 1, 1, 1, 2, 8][rng.usize(..8)];
            let (first, bytes) = (rng.u64(..VOLUME_BLOCKS - 8), blocks as usize * 4096);
            let on = |opcode| Command::on_blocks(opcode, 1, first, blocks);
            match rng.u8(..200) {
                0 => queue.submit(0, Command::new(nvm::FLUSH, 1, [0; 3]), &[], 0),
                1..100 => queue.submit(0, on(nvm::WRITE), &data[..bytes], 0),
                _ => queue.submit(0, on(nvm::READ), &[], bytes),
            }
        }
        queue.wait();
        let count = |answer: skink_nvmf::host::Answer<'_>| {
            assert_eq!(answer.status, Status::SUCCESS);
            answered.fetch_add(1, Ordering::Relaxed);
        };
        queue.poll(count).unwrap();
    }
}

fn serve(directory: &std::path::Path, cores: usize) -> Served {
    let path = directory.join("link.img");
    std::fs::File::create(&path).unwrap().set_len(128 << 20).unwrap();
    let device: Arc<dyn Device> = Arc::new(FileDevice::open(&path).unwrap());
    skink_dataplane::format(&Topology::chain([device.clone()]), &FormatOptions::random()).unwrap();
    let mut settings = Settings::default();
    (settings.cores, settings.ram_cache_bytes) = (cores, 16 << 20);
    let mut machine = Machine::on(vec![device], settings, 0).unwrap();
    machine.create("v", VOLUME_BLOCKS * 4096, false);
    Served::new(machine)
}

#[test]
fn steady_reads_and_writes_allocate_nothing() {
    for cores in [1, 2] {
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let mut served = serve(directory.path(), cores);
        let (options, store) =
            (Options::new(served.address), served.machine.handle.store().clone());
        let (answered, stop) = (AtomicU64::new(0), AtomicBool::new(false));
        let mut counts = Vec::new();
        std::thread::scope(|scope| {
            let host = scope.spawn(|| load(&options, &answered, &stop));
            // A list may reach a new greatest length at any time, so the test waits for a quiet stretch.
            while counts.len() < 400 && !counts.ends_with(&[0; 8]) && !host.is_finished() {
                let (before, end) =
                    (store.lifetime(), answered.load(Ordering::Relaxed) + ROUND_COMMANDS);
                let allocations = allocation_counter::measure(|| {
                    while answered.load(Ordering::Relaxed) < end && !host.is_finished() {
                        served.step();
                    }
                });
                let after = store.lifetime();
                let is_steady = after.blocks_moved > before.blocks_moved
                    && after.cache_hits > before.cache_hits
                    && after.cache_misses > before.cache_misses;
                // A checkpoint writes the list of volumes as JSON.
                if is_steady && after.checkpoints == before.checkpoints {
                    counts.push(allocations.count_total);
                }
                assert!(end < 4000 * ROUND_COMMANDS, "the store never became steady");
            }
            stop.store(true, Ordering::Relaxed);
            while !host.is_finished() {
                served.step();
            }
        });
        assert!(counts.ends_with(&[0; 8]), "on {cores} cores, the rounds allocated {counts:?}");
    }
}
