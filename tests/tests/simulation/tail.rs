//! What reaches the tail drive, the body and the cache device.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use skink_dataplane::{Array, Cleaning, Health, Settings, Topology, VolumeId};
use skink_drivers::sim::SimDevice;
use skink_drivers::{Device, DeviceBlock, Operation};

use crate::machine::{Machine, Media};

const MIB: u64 = 1 << 20;
const BLOCKS: u64 = 128 * 256;

/// Two links, a metadata device, and 16 MiB of cache. The first link is full and half dead.
fn store(sides: usize, change: impl FnOnce(&mut Settings)) -> (Media, Machine, VolumeId) {
    let links = vec![Array(vec![vec![BLOCKS; sides]]); 2];
    let blocks = Topology { links, meta: Some(Array::single(BLOCKS)), cache: Some(256 + 4096) };
    let media = Media::format_as(&mut Rng::with_seed(1), &blocks, Some(256));
    let mut settings = Settings::default();
    (settings.cores, settings.ram_cache_bytes, settings.clean_ahead) = (2, MIB, Some(true));
    change(&mut settings);
    let mut machine = Machine::open(&media, settings, 1).unwrap();
    let volume = machine.create("v", 1 << 30, false);
    machine.write(volume, 0, &vec![1; 128 * MIB as usize]).unwrap();
    (0..2000)
        .step_by(2)
        .for_each(|at| machine.discard(volume, at * MIB / 16..(at + 1) * MIB / 16).unwrap());
    machine.idle(Duration::from_secs(2));
    assert!(machine.status().links[1].tail);
    media.devices.iter().for_each(|device| drop(device.take_history()));
    (media, machine, volume)
}

fn transfers(device: &SimDevice) -> Vec<(Operation, Range<u64>)> {
    device
        .take_history()
        .into_iter()
        .filter(|(operation, _)| *operation != Operation::Flush)
        .collect()
}

fn write_at_random(machine: &mut Machine, volume: VolumeId, mebibytes: u64) {
    let mut rng = Rng::with_seed(2);
    for _ in 0..mebibytes * 16 {
        machine.write(volume, 200 * MIB + rng.u64(..12_000) * 65536, &[2; 65536]).unwrap();
    }
}

#[test]
fn the_tail_sees_only_sequential_writes_under_either_cleaner() {
    for cleaner in [Cleaning::MoveToTail, Cleaning::CompactInBody] {
        let (media, mut machine, volume) = store(1, |settings| settings.cleaner = cleaner);
        let before = machine.status().lifetime.blocks_moved;
        write_at_random(&mut machine, volume, 70);
        let (tail, moved) =
            (transfers(&media.devices[1]), machine.status().lifetime.blocks_moved - before);
        assert!(moved > 1000 && tail.iter().all(|(operation, _)| *operation == Operation::Write));
        assert!(tail.windows(2).all(|pair| pair[1].1.start == pair[0].1.end));
        let extra =
            tail.iter().map(|(_, blocks)| blocks.end - blocks.start - 1).sum::<u64>() - 70 * 256;
        let copies = if cleaner == Cleaning::MoveToTail { moved } else { 0 };
        // Besides, a segment may end in a block of padding.
        assert!((copies..copies + 128).contains(&extra), "{extra} {copies}");
    }
}

#[test]
fn power_saving_leaves_the_second_side_of_the_body_alone() {
    for saving in [true, false] {
        let (media, mut machine, volume) = store(2, |settings| settings.power_saving = saving);
        write_at_random(&mut machine, volume, 70);
        (0..100).for_each(|at| drop(machine.read(volume, at * MIB..(at + 1) * MIB).unwrap()));
        machine.create("w", MIB, false);
        assert!(machine.status().lifetime.blocks_moved > 0);
        assert!(!media.devices[0].take_history().is_empty());
        assert_eq!(media.devices[1].take_history().is_empty(), saving);
    }
}

#[test]
fn reading_the_body_never_evicts_the_tail_from_the_cache() {
    for tail_affine in [true, false] {
        let (media, mut machine, volume) = store(1, |settings| settings.tail_affine = tail_affine);
        machine.write(volume, 200 * MIB, &vec![3; 6 * MIB as usize]).unwrap();
        // The last one again, in case the cache device was too far behind to take it.
        for at in (0..120).chain([119]) {
            machine.read(volume, at * MIB..(at + 1) * MIB).unwrap();
            machine.idle(Duration::ZERO);
        }
        media.devices.iter().for_each(|device| drop(device.take_history()));
        for at in (200..206).chain([119]) {
            assert_eq!(
                machine.read(volume, at * MIB..(at + 1) * MIB).unwrap().last(),
                Some(&if at == 119 { 1 } else { 3 })
            );
        }
        assert_eq!(transfers(&media.devices[0]), []);
        assert_eq!(transfers(&media.devices[1]).is_empty(), tail_affine);
    }
}

#[test]
fn overwrites_are_merged_in_ram_and_spare_the_flash() {
    let (_, mut machine, volume) = store(1, |_| {});
    let before = machine.status().lifetime.flash_blocks_spilled;
    (0..200).for_each(|_| machine.write(volume, 200 * MIB, &[4; 65536]).unwrap());
    assert!(machine.status().lifetime.flash_blocks_spilled - before <= 256);
}

#[test]
fn a_damaged_or_lost_cache_costs_only_misses() {
    let (media, mut machine, volume) = store(1, |_| {});
    let cache = &media.devices[3];
    let data: Vec<u8> = (0..4 * MIB).map(|at| (at / 4096) as u8).collect();
    let round = |machine: &mut Machine, harm: &dyn Fn()| {
        machine.write(volume, 200 * MIB, &data).unwrap();
        machine.idle(Duration::from_millis(1));
        harm();
        let before = machine.status().lifetime;
        for (part, at) in data.chunks(MIB as usize).zip(200..) {
            assert!(machine.read(volume, at * MIB..(at + 1) * MIB).unwrap() == part);
        }
        let after = machine.status().lifetime;
        assert_eq!(after.media_errors, 0);
        (after.flash_hits > before.flash_hits, after.tail_misses > before.tail_misses)
    };
    assert_eq!(round(&mut machine, &|| {}), (true, false));
    let rot = || (0..cache.blocks()).for_each(|block| cache.rot(DeviceBlock(block)));
    assert_eq!(round(&mut machine, &rot), (false, true));
    assert_eq!(round(&mut machine, &|| cache.set_dead(true)), (false, true));
    assert_eq!(machine.status().cache.unwrap().member.health, Health::Stale);
}

#[test]
fn every_side_and_column_is_told_of_the_segments_that_are_freed() {
    let blocks = Topology { links: vec![Array(vec![vec![4352; 2]; 3])], meta: None, cache: None };
    let mut media = Media::format_as(&mut Rng::with_seed(1), &blocks, Some(128));
    media.devices.iter_mut().for_each(|device| device.deallocates = true);
    let mut machine = Machine::open(&media, Settings::default(), 1).unwrap();
    let volume = machine.create("v", 1 << 30, false);
    machine.write(volume, 0, &vec![0xaa; 4 * MIB as usize]).unwrap();
    machine.write(volume, 4 * MIB, &vec![0xbb; 24 * MIB as usize]).unwrap();
    let held = |byte| {
        media.devices.iter().map(|it| it.find(|block| *block == [byte; 4096]).len()).sum::<usize>()
    };
    assert_eq!(held(0xbb), 2 * 24 * 256);
    machine.discard(volume, 4 * MIB..28 * MIB).unwrap();
    machine.idle(Duration::from_secs(5));
    // The segments at either end also have other things.
    assert!(held(0xbb) <= 2 * 2 * 128, "{}", held(0xbb));
    assert_eq!(held(0xaa), 2 * 4 * 256);
}

#[test]
fn deallocation_leaves_salvage_no_gap_that_looks_like_a_torn_tail() {
    let blocks =
        Topology { links: vec![Array::single(8448)], meta: Some(Array::single(2304)), cache: None };
    let mut media = Media::format_as(&mut Rng::with_seed(1), &blocks, Some(64));
    media.devices[0].deallocates = true;
    let mut machine = Machine::open(&media, Settings::default(), 1).unwrap();
    let volume = machine.create("v", 1 << 30, false);
    machine.flush_and_announce().unwrap();
    machine.write(volume, MIB, &[1; 1 << 19]).unwrap();
    (2..5).for_each(|byte| machine.write(volume, 0, &[byte; 1 << 19]).unwrap());
    machine.create("checkpoint", MIB, false);
    for _ in 0..60 {
        (0..10).for_each(|_| machine.step());
        let mut links = media.after_power_cut();
        links.devices.truncate(1);
        skink_dataplane::salvage(&links.all(), &Default::default(), |_, _| {}).unwrap();
        let mut salvaged = Machine::open(&links, Settings::default(), 1).unwrap();
        assert!(salvaged.read(volume, 0..1 << 19).unwrap() == [4; 1 << 19]);
    }
}
