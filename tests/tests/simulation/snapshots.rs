//! Snapshots in situations that random work seldom reaches, on a tiny store.

use fastrand::Rng;
use skink_dataplane::{Change, IoError, Settings, VolumeId};
use skink_drivers::DeviceBlock;
use uuid::Uuid;

use crate::machine::{Machine, Media};

const BLOCKS: u64 = 600;

fn open(media: &Media) -> Machine {
    let mut settings = Settings::default();
    (settings.ram_cache_bytes, settings.slice_entries, settings.port_pages) = (0, 4, 64);
    Machine::open(media, settings, 1).unwrap()
}

fn tiny_store(segments: u64) -> (Media, Machine, VolumeId) {
    let media = Media::format(&mut Rng::with_seed(1), &[256 + segments * 32], Some(32));
    let mut machine = open(&media);
    let volume = machine.create("v", BLOCKS * 4096, false);
    (media, machine, volume)
}

fn snapshot(machine: &mut Machine, name: &str) -> VolumeId {
    let snapshots = vec![(format!("v@{name}").parse().unwrap(), Uuid::nil())];
    machine.change(Change::Snapshot { snapshots, time: 0, export: false });
    machine.volumes().last().unwrap().id
}

#[test]
fn blocks_that_come_and_go_never_show_in_an_earlier_snapshot() {
    let ((mut media, mut machine, volume), mut rng) = (tiny_store(300), Rng::with_seed(2));
    let empty = snapshot(&mut machine, "empty");
    // So that a sweep of the index spans several lives.
    machine.change(Change::Resize { name: "v".parse().unwrap(), size: 1 << 30, shrink: false });
    machine.write(volume, 1 << 20, &vec![1; 16 << 20]).unwrap();
    for _ in 0..150 {
        for _ in 0..rng.u8(..80) {
            let at = rng.u64(..200) * 4096;
            match rng.u8(..40) {
                0 => machine
                    .change(Change::Allow { host: "nqn.x".parse().unwrap(), volumes: Vec::new() }),
                1..20 => machine.discard(volume, at..at + 4096).unwrap(),
                _ => machine.write(volume, at, &[1; 4096]).unwrap(),
            }
        }
        media = media.after_kill();
        machine = open(&media);
        assert!(machine.read(empty, 0..200 * 4096).unwrap().iter().all(|&byte| byte == 0));
    }
}

#[test]
fn salvage_after_cleaning_keeps_a_snapshot_whose_header_rotted_and_keeps_rotten_data_bad() {
    let ((media, mut machine, volume), mut rng) = (tiny_store(72), Rng::with_seed(3));
    machine.write(volume, 0, &[[0xa1; 4096], [0xa2; 4096]].concat()).unwrap();
    let old = snapshot(&mut machine, "old");
    let first = media.devices[0].find(|block| *block == [0xa1; 4096])[0];
    media.devices[0].rot(DeviceBlock(first.0 - 1));
    media.devices[0].rot(DeviceBlock(first.0 + 1));
    for _ in 0..20 {
        (0..200).for_each(|_| {
            machine.write(volume, rng.u64(2..BLOCKS - 4) * 4096, &[2; 16384]).unwrap()
        });
        machine.flush_and_announce().unwrap();
        let media = media.after_power_cut();
        if media.devices[0].find(|block| *block == [0xa1; 4096]).contains(&first) {
            continue;
        }
        skink_dataplane::salvage(&media.all(), &Default::default(), |_, _| {}).unwrap();
        let mut salvaged = open(&media);
        assert!(salvaged.read(old, 0..4096).unwrap() == [0xa1; 4096]);
        assert_eq!(salvaged.read(old, 4096..4097), Err(IoError::Corrupt { offset: 4096 }));
    }
    assert!(
        !media.devices[0].find(|block| *block == [0xa1; 4096]).contains(&first),
        "it was never moved"
    );
}

#[test]
fn a_store_that_snapshots_have_filled_frees_space_when_they_go() {
    let (media, mut machine, volume) = tiny_store(72);
    let data = |byte| vec![byte; BLOCKS as usize * 4096];
    machine.write(volume, 0, &data(1)).unwrap();
    let old = snapshot(&mut machine, "old");
    let _ = machine.write(volume, 0, &data(2));
    snapshot(&mut machine, "new");
    assert_eq!(machine.write(volume, 0, &data(2)), Err(IoError::Full));
    let mut machine = open(&media.after_kill());
    assert!(machine.read(old, 0..1 << 20).unwrap() == data(1)[..1 << 20]);
    for name in ["v@old", "v@new"] {
        machine.change(Change::DeleteSnapshot { snapshot: name.parse().unwrap() });
    }
    machine.write(volume, 0, &data(3)).unwrap();
}
