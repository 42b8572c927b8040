//! The timing models against the drives that they stand for, in virtual time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use skink_drivers::model::{Clock, ModelDevice};
use skink_drivers::{Arena, Device, DeviceBlock, Io, Operation};

const BLOCKS: u64 = 1 << 16;

type Make = fn(&str, u64, Clock) -> ModelDevice;

/// Transfers a second, counting a final flush. `place` gives each transfer's block.
fn rate(
    make: Make,
    operation: Operation,
    (blocks, depth, count): (u64, u64, u64),
    mut place: impl FnMut(u64) -> u64,
) -> f64 {
    let (time, arena) = (Arc::new(AtomicU64::new(0)), Arena::new(4096).unwrap());
    let mut queue = make("model", BLOCKS, Clock::Virtual(time.clone())).queue(&arena).unwrap();
    let (mut pages, mut done) = (arena.allocator(), Vec::new());
    let (mut submitted, mut completed) = (0, 0);
    while completed <= count {
        while submitted < count.min(completed + depth) {
            queue.submit(Io::new(
                operation,
                DeviceBlock(place(submitted)),
                (0..blocks).map(|_| pages.take()).collect(),
                0,
            ));
            submitted += 1;
        }
        if (submitted, completed) == (count, count) {
            queue.submit(Io::new(Operation::Flush, DeviceBlock(0), Vec::new(), 0));
            submitted += 1;
        }
        time.fetch_add(2000, Ordering::Relaxed);
        queue.poll(&mut done);
        completed += done.drain(..).count() as u64;
    }
    count as f64 * 1e9 / time.load(Ordering::Relaxed) as f64
}

fn megabytes_in_sequence(make: Make, operation: Operation) -> f64 {
    rate(make, operation, (64, 4, 400), |n| n * 64) * 64.0 * 4096.0 / 1e6
}

fn at_random(make: Make, operation: Operation, depth: u64, count: u64) -> f64 {
    let mut rng = fastrand::Rng::with_seed(1);
    rate(make, operation, (1, depth, count), |_| rng.u64(..BLOCKS))
}

#[track_caller]
fn assert_within(value: f64, range: std::ops::Range<f64>) {
    assert!(range.contains(&value), "{value} is not in {range:?}");
}

#[test]
fn the_disk_streams_120_megabytes_a_second() {
    for operation in [Operation::Read, Operation::Write] {
        assert_within(megabytes_in_sequence(ModelDevice::disk, operation), 119.0..120.1);
    }
}

#[test]
fn a_random_access_costs_the_disk_a_seek_and_half_a_turn() {
    // 4.1 ms and 3 ms.
    assert_within(at_random(ModelDevice::disk, Operation::Read, 1, 600), 134.0..146.0);
}

#[test]
fn reordering_helps_the_disk_and_its_cache_hides_no_work() {
    assert_within(at_random(ModelDevice::disk, Operation::Read, 32, 1000), 300.0..450.0);
    assert_within(at_random(ModelDevice::disk, Operation::Write, 1, 600), 300.0..450.0);
}

#[test]
fn the_ssd_is_limited_by_its_latency_its_channels_and_its_bus() {
    assert_within(at_random(ModelDevice::ssd, Operation::Read, 1, 2000), 8800.0..9300.0);
    assert_within(at_random(ModelDevice::ssd, Operation::Read, 32, 20_000), 78_000.0..80_000.0);
    assert_within(megabytes_in_sequence(ModelDevice::ssd, Operation::Write), 490.0..500.1);
}
