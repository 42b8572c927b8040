//! Snapshots in situations that random work seldom reaches, on a tiny store.

use std::time::Duration;

use fastrand::Rng;
use skink_dataplane::{
    Begun, CatalogError, Change, IoError, Isolation, Op, Settings, TxCall, VolumeId, VolumeName,
};
use skink_drivers::DeviceBlock;
use skink_tests::name;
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
                0 => machine.change(Change::Allow {
                    host: "nqn.x".parse().unwrap(),
                    allowance: Default::default(),
                }),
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

#[test]
fn a_deletion_leaves_nothing_for_recovery_to_free() {
    let ((mut media, mut machine, _), mut rng) = (tiny_store(200), Rng::with_seed(5));
    for step in 0..400 {
        let all = machine.volumes();
        let (volumes, snapshots): (Vec<_>, _) = all.iter().partition(|it| it.origin.is_none());
        let (volume, lba) = (rng.choice(&volumes).unwrap(), rng.u64(..40));
        machine.write(volume.id, lba * 4096, &[1; 8192]).unwrap();
        machine.discard(volume.id, (lba + 3) * 4096..(lba + 4) * 4096).unwrap();
        let (old, uuid) = (rng.choice(&snapshots).map(|it| name(&it.full_name())), Uuid::nil());
        let change = match (rng.u8(..12), old) {
            (0, Some(snapshot)) => {
                Change::Clone { snapshot, name: name(&format!("c{step}")), uuid }
            }
            (1, Some(snapshot)) => Change::Rollback { snapshot },
            (2, _) if volumes.len() > 2 => Change::Delete { name: volume.name.clone() },
            (2..7, Some(snapshot)) => Change::DeleteSnapshot { snapshot },
            _ => {
                let snapshots = vec![(name(&format!("{}@{step}", volume.name)), uuid)];
                Change::Snapshot { snapshots, time: 0, export: false }
            }
        };
        // A snapshot may have outlived its volume.
        let result = machine.wait(machine.handle.change(change));
        assert!(matches!(result, Ok(_) | Err(CatalogError::NoVolume(_))), "{step}");
        if step % 40 == 39 {
            machine.flush_and_announce().unwrap();
            machine.idle(Duration::from_secs(1));
            let usage = machine.status().usage;
            media = media.after_kill();
            machine = open(&media);
            machine.idle(Duration::from_millis(10));
            assert_eq!(machine.status().usage, usage, "{step}");
        }
    }
}

#[test]
fn discards_in_many_clones_cannot_wedge_the_store() {
    let (media, mut machine, volume) = tiny_store(600);
    let size = 10_000 * 4096;
    machine.change(Change::Resize { name: "v".parse().unwrap(), size, shrink: false });
    machine.write(volume, 0, &vec![1; size as usize]).unwrap();
    snapshot(&mut machine, "image");
    let mut names = (0..200).map(|number| format!("c{number}").parse::<VolumeName>().unwrap());
    let failure = names.find_map(|name| {
        machine.change(Change::Clone {
            snapshot: "v@image".parse().unwrap(),
            name,
            uuid: Uuid::nil(),
        });
        let clone = machine.handle.store().catalog().volumes().next_back().unwrap().id;
        machine.discard(clone, 0..size).err()
    });
    assert_eq!(failure, Some(IoError::Full));
    let mut machine = open(&media.after_kill());
    (0..8).for_each(|number| {
        machine.change(Change::Delete { name: format!("c{number}").parse().unwrap() })
    });
    machine.idle(std::time::Duration::from_secs(2));
    machine.write(volume, 0, &[2; 4096]).unwrap();
}

#[test]
fn no_handle_is_issued_twice_however_early_the_crash() {
    let (mut media, mut issued) = (tiny_store(72).0, Vec::new());
    for _ in 0..20 {
        media = media.after_kill();
        let mut machine = open(&media);
        let mut port = machine.cores[0].port();
        let request = port.request(0);
        port.call(request, TxCall::Begin(Isolation::Serializable));
        let answer = std::iter::repeat_with(|| {
            machine.step();
            machine.cores[0].port().completion()
        });
        let handle = Begun::decode(&answer.flatten().next().unwrap().payload).unwrap().handle;
        assert!(!issued.contains(&handle));
        issued.push(handle);
    }
}

#[test]
fn rollbacks_leave_only_a_short_chain_of_bases() {
    let (media, mut machine, volume) = tiny_store(600);
    machine.change(Change::Resize { name: name("v"), size: 1 << 30, shrink: false });
    machine.write(volume, 0, &[0xee; 8192]).unwrap();
    let (mut longest, cycles) = (0, 400);
    for cycle in 1..=cycles {
        let volume = machine.volumes()[0].id;
        machine.write(volume, cycle << 16, &[cycle as u8; 16 << 10]).unwrap();
        machine.discard(volume, 0..4096).unwrap();
        snapshot(&mut machine, "s");
        machine.write(volume, 4096, &[0xff; 4096]).unwrap();
        machine.change(Change::Rollback { snapshot: name("v@s") });
        machine.change(Change::DeleteSnapshot { snapshot: name("v@s") });
        machine.idle(Duration::ZERO);
        longest =
            longest.max(machine.handle.store().catalog().ancestry(machine.volumes()[0].id).len());
    }
    assert!(longest <= 7, "{longest}");
    machine.flush_and_announce().unwrap();
    let (cut, salvaged) = (media.after_power_cut(), media.after_power_cut());
    skink_dataplane::salvage(&salvaged.all(), &Default::default(), |_, _| {}).unwrap();
    for mut machine in [machine, open(&cut), open(&salvaged)] {
        let volume = machine.volumes()[0].id;
        assert_eq!(machine.read(volume, 4096..4097).unwrap(), [0xee]);
        for cycle in 1..=cycles {
            assert_eq!(
                machine.read(volume, cycle << 16..(cycle << 16) + 1).unwrap(),
                [cycle as u8]
            );
        }
    }
    assert_eq!(open(&cut).read(open(&cut.after_kill()).volumes()[0].id, 0..1).unwrap(), [0]);
}

#[test]
fn a_long_discard_under_a_snapshot_lets_other_volumes_write() {
    let (_, mut machine, volume) = tiny_store(600);
    let (other, size) = (machine.create("other", 1 << 20, false), 8000 * 4096);
    machine.change(Change::Resize { name: name("v"), size, shrink: false });
    machine.write(volume, 0, &vec![1; size as usize]).unwrap();
    let old = snapshot(&mut machine, "s");
    let discard = machine.handle.start(Op::Discard { volume, bytes: 0..size });
    let mut writes = 0;
    while discard.poll().map(Result::unwrap).is_none() {
        machine.write(other, 0, &[2; 4096]).unwrap();
        // Whatever comes after it sees all of it.
        assert_eq!(machine.read(volume, size - 1..size).unwrap(), [0]);
        writes += 1;
    }
    assert!(writes > 10, "{writes}");
    assert_eq!(machine.read(old, size - 1..size).unwrap(), [1]);
}
