//! Mirrors, and the changing of devices, in particular situations.

use std::time::Duration;

use fastrand::Rng;
use skink_dataplane::{
    Array, Health, IoError, OpenError, Safeguard, Settings, TaskError, Topology, VolumeId,
};
use skink_drivers::sim::SimDevice;
use skink_drivers::{DeviceBlock, Operation};

use crate::machine::{Machine, Media};

const MIB: u64 = 1 << 20;
const BLOCKS: u64 = 128 * 256;

fn settings() -> Settings {
    let mut settings = Settings::default();
    (settings.cores, settings.ram_cache_bytes) = (2, 0);
    settings
}

fn open(media: &Media) -> Result<Machine, OpenError> {
    Machine::open(media, settings(), 1)
}

fn mirrors(links: usize, sides: usize) -> Topology<u64> {
    Topology { links: vec![Array(vec![vec![BLOCKS; sides]]); links], meta: None, cache: None }
}

/// The volume's first three blocks hold ones, twos and threes.
fn store(blocks: &Topology<u64>) -> (Media, Machine, VolumeId) {
    let media = Media::format_as(&mut Rng::with_seed(1), blocks, None);
    let mut machine = open(&media).unwrap();
    let volume = machine.create("v", 1 << 30, false);
    machine.write(volume, 0, &first_blocks()).unwrap();
    (media, machine, volume)
}

fn first_blocks() -> Vec<u8> {
    [[1; 4096], [2; 4096], [3; 4096]].concat()
}

fn block_of(device: &SimDevice, byte: u8) -> DeviceBlock {
    device.find(|block| *block == [byte; 4096])[0]
}

fn blocks_of(device: &SimDevice, wanted: Operation) -> u64 {
    let history = device.take_history().into_iter();
    history
        .filter(|(operation, _)| *operation == wanted)
        .map(|(_, blocks)| blocks.count() as u64)
        .sum()
}

#[test]
fn reads_use_both_sides_and_repair_a_bad_copy() {
    let (media, mut machine, volume) = store(&mirrors(1, 2));
    media.devices[0].rot(block_of(&media.devices[0], 1));
    media.devices[1].make_unreadable(block_of(&media.devices[1], 2));
    media.devices.iter().for_each(|device| drop(device.take_history()));
    for _ in 0..50 {
        for pending in [(); 4].map(|()| machine.handle.read(volume, 0..12288)) {
            assert_eq!(machine.wait(pending).unwrap(), first_blocks());
        }
    }
    assert!(media.devices.iter().all(|device| blocks_of(device, Operation::Read) > 150));
    let lifetime = machine.status().lifetime;
    assert_eq!((lifetime.blocks_repaired, lifetime.media_errors), (2, 0));
    assert_eq!(skink_dataplane::check(&media.all(), None, |_, _| {}).unwrap().repairable, 0);
}

#[test]
fn a_scrub_repairs_what_it_can_and_lists_the_rest() {
    let (media, mut machine, volume) = store(&mirrors(1, 2));
    let header = DeviceBlock(block_of(&media.devices[0], 1).0 - 1);
    media.devices[0].rot(header);
    media.devices[1].rot(block_of(&media.devices[1], 1));
    media.devices.iter().for_each(|device| device.rot(block_of(device, 3)));
    let report = machine.wait(machine.handle.scrub()).unwrap();
    let bad: Vec<_> = report.bad.iter().map(|range| (range.offset, range.length)).collect();
    assert_eq!((report.repaired, bad), (2, vec![(8192, 4096)]));
    assert_eq!(machine.read(volume, 8192..8193), Err(IoError::Corrupt { offset: 8192 }));
    assert_eq!(machine.wait(machine.handle.scrub()).unwrap().repaired, 0);
}

/// Whether, after a side has died, the power has failed and the other side has gone, the store
/// ever opens without a write that was flushed.
fn believes_a_stale_side(sabotage: Option<Safeguard>) -> bool {
    (0..300).any(|seed| {
        let (mut blocks, mut settings) = (mirrors(2, 2), settings());
        blocks.links = vec![Array(vec![vec![2000; 2]]), Array::single(2000)];
        settings.sabotage = sabotage;
        let media = Media::format_as(&mut Rng::with_seed(seed), &blocks, Some(32));
        let mut machine = Machine::open(&media, settings, seed).unwrap();
        let volume = machine.create("v", MIB, true);
        machine.write(volume, 0, &[6]).unwrap();
        media.devices[1].set_dead(true);
        machine.write(volume, 0, &[7]).unwrap();
        let media = media.after_power_cut();
        media.devices[0].set_dead(true);
        media.devices[1].set_dead(false);
        open(&media).is_ok_and(|mut machine| machine.read(volume, 0..1) != Ok(vec![7]))
    })
}

#[test]
fn a_lost_side_is_recorded_before_anything_is_acknowledged() {
    assert!(!believes_a_stale_side(None));
    assert!(believes_a_stale_side(Some(Safeguard::LabelBeforeAcknowledging)));
}

#[test]
fn a_side_that_is_alone_and_behind_is_refused() {
    let (media, mut machine, volume) = store(&mirrors(1, 2));
    media.devices[1].set_dead(true);
    machine.write(volume, 0, &[9]).unwrap();
    let mut with_witness = settings();
    with_witness.witness = machine.handle.store().witness();
    machine.close().unwrap();
    media.devices[1].set_dead(false);

    let alone = media.after_kill();
    alone.devices[0].set_dead(true);
    assert!(matches!(Machine::open(&alone, with_witness, 1).err().unwrap(), OpenError::Behind));
    // Without the witness it runs, and then the two cannot be put together again.
    open(&alone).unwrap().close().unwrap();
    alone.devices[0].set_dead(false);
    assert!(matches!(open(&alone).err().unwrap(), OpenError::Diverged { .. }));

    // Once it has been told, it needs no witness.
    assert_eq!(open(&media).unwrap().read(volume, 0..1).unwrap(), [9]);
    media.devices[0].set_dead(true);
    assert!(matches!(open(&media).err().unwrap(), OpenError::Stale { .. }));
}

#[test]
fn an_old_copy_of_a_device_turns_stale_or_is_refused() {
    for (blocks, copied) in [(mirrors(1, 2), 1), (with_meta(1, 2), 1), (with_meta(1, 2), 2)] {
        let (mut media, machine, volume) = store(&blocks);
        machine.close().unwrap();
        let old = media.after_kill().devices.remove(copied);
        let mut machine = open(&media).unwrap();
        machine.write(volume, 0, &[9]).unwrap();
        machine.close().unwrap();
        media.devices[copied] = old;
        if copied == 2 {
            assert!(matches!(open(&media).err().unwrap(), OpenError::OutdatedMeta { .. }));
            continue;
        }
        let mut machine = open(&media).unwrap();
        assert_eq!(machine.topology().links[0].0[0][1].health, Health::Stale);
        assert_eq!(machine.read(volume, 0..1).unwrap(), [9]);
    }
}

#[test]
fn a_replacement_is_given_live_data_only() {
    let (mut media, mut machine, volume) = store(&mirrors(1, 2));
    machine.write(volume, MIB, &vec![5; 80 * MIB as usize]).unwrap();
    machine.discard(volume, 9 * MIB..81 * MIB).unwrap();
    let (old, new) = (machine.columns()[0][1].id, media.attach(BLOCKS, 1));
    let pending = machine.handle.replace(old, new, false);
    media.devices[2].take_history();
    assert!(matches!(machine.wait(machine.handle.scrub()), Err(TaskError::Busy)));
    machine.wait(pending).unwrap();
    let written = blocks_of(&media.devices[2], Operation::Write);
    assert!((2048..2300).contains(&written), "{written}");
    media.devices[..2].iter().for_each(|device| device.set_dead(true));
    let mut machine = open(&media.after_power_cut()).unwrap();
    assert_eq!(machine.read(volume, 9 * MIB - 1..9 * MIB + 1).unwrap(), [5, 0]);
}

#[test]
fn a_device_with_unreadable_blocks_is_not_given_up_unless_forced() {
    let (mut media, mut machine, volume) = store(&mirrors(2, 1));
    media.devices[0].make_unreadable(block_of(&media.devices[0], 2));
    let (old, capacity) = (machine.columns()[0][0].id, machine.handle.store().capacity());
    assert!(matches!(machine.wait(machine.handle.remove_link(old)), Err(TaskError::StuckLink)));
    assert_eq!(machine.handle.store().capacity(), capacity);
    let new = media.attach(BLOCKS, 1);
    let refused = machine.wait(machine.handle.replace(old, new.clone(), false));
    assert!(matches!(refused, Err(TaskError::BadBlocks { blocks: 1 })));
    assert_eq!(machine.wait(machine.handle.replace(old, new, true)).unwrap().bad.len(), 1);
    assert_eq!(machine.read(volume, 4096..4097), Err(IoError::Corrupt { offset: 4096 }));
    assert_eq!(machine.read(volume, 8192..8193).unwrap(), [3]);
}

#[test]
fn a_link_can_go_whenever_the_rest_have_room() {
    let (media, mut machine, volume) = store(&mirrors(2, 1));
    let (first, second) = (machine.columns()[0][0].id, machine.columns()[1][0].id);
    machine.write(volume, MIB, &vec![5; 200 * MIB as usize]).unwrap();
    assert!(matches!(machine.wait(machine.handle.remove_link(first)), Err(TaskError::NoRoom)));
    // Every segment stays half full, so the other link has to be cleaned too.
    (4..804)
        .step_by(2)
        .for_each(|at| machine.discard(volume, at * MIB / 4..(at + 1) * MIB / 4).unwrap());
    machine.wait(machine.handle.remove_link(first)).unwrap();
    assert!(matches!(machine.wait(machine.handle.remove_link(second)), Err(TaskError::LastLink)));
    machine.idle(Duration::from_secs(1));
    media.devices[0].set_dead(true);
    let report = skink_dataplane::check(&media.after_power_cut().all(), None, |_, _| {}).unwrap();
    assert!(report.bad.is_empty() && report.blocks > 100 * 256);
}

#[test]
fn a_side_that_ran_alone_brings_none_of_that_back_when_it_is_rebuilt() {
    let (media, machine, volume) = store(&mirrors(1, 2));
    machine.close().unwrap();
    media.devices[0].set_dead(true);
    let mut machine = open(&media).unwrap();
    machine.write(volume, 0, &[9; 4096]).unwrap();
    machine.close().unwrap();
    media.devices[0].set_dead(false);
    media.devices[1].set_dead(true);
    let mut machine = open(&media).unwrap();
    media.devices[1].set_dead(false);
    let stale = machine.topology().links[0].0[0][1].id;
    machine.wait(machine.handle.replace(stale, media.all().remove(1), false)).unwrap();
    assert_eq!(media.devices[1].find(|block| *block == [9; 4096]), []);
}

fn with_meta(links: usize, sides: usize) -> Topology<u64> {
    Topology { meta: Some(Array::single(BLOCKS)), ..mirrors(links, sides) }
}

#[test]
fn salvage_takes_no_dead_record_for_a_tear() {
    for replace in [false, true] {
        let (mut media, mut machine, volume) = store(&with_meta(1, 1));
        (10..20).for_each(|byte| machine.write(volume, MIB, &vec![byte; MIB as usize]).unwrap());
        if replace {
            let (old, new) = (machine.columns()[0][0].id, media.attach(BLOCKS, 1));
            machine.wait(machine.handle.replace(old, new, false)).unwrap();
            media = media.after_kill();
        } else {
            machine.close().unwrap();
        }
        media.devices[0].rot(block_of(&media.devices[0], 12));
        media.devices[1].set_dead(true);
        let report =
            skink_dataplane::salvage(&media.all(), &Default::default(), |_, _| {}).unwrap();
        assert_eq!((report.torn_records, report.bad), (0, vec![]));
        assert_eq!(open(&media).unwrap().read(volume, MIB..MIB + 1).unwrap(), [19]);
    }
}

#[test]
fn salvage_does_not_believe_an_old_copy_of_a_link() {
    for sides in [1, 2] {
        let (mut media, machine, volume) = store(&with_meta(2, sides));
        machine.close().unwrap();
        let old = media.after_kill().devices.remove(0);
        for _ in 0..2 {
            let mut machine = open(&media).unwrap();
            machine.write(volume, 0, &[9]).unwrap();
            machine.close().unwrap();
        }
        media.devices[0] = old;
        media.devices.pop();
        match skink_dataplane::salvage(&media.all(), &Default::default(), |_, _| {}) {
            Ok(_) => {
                assert_eq!(open(&media).unwrap().topology().links[0].0[0][0].health, Health::Stale)
            }
            Err(error) => assert!(sides == 1 && matches!(error, OpenError::Outdated { .. })),
        }
    }
}
