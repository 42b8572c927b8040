//! Particular situations that random work is unlikely to reach, on the smallest real geometry.

use std::time::Duration;

use fastrand::Rng;
use skink_dataplane::{Change, IoError, OpenError, Settings};
use skink_drivers::{Crc, Device, DeviceBlock};

use crate::machine::{Machine, Media};

const MIB: u64 = 1 << 20;

fn open(media: &Media) -> Result<Machine, OpenError> {
    let mut settings = Settings::default();
    (settings.cores, settings.ram_cache_bytes) = (2, 0);
    Machine::open(media, settings, 1)
}

fn smallest_store() -> (Media, Machine) {
    let media = Media::format(&mut Rng::with_seed(1), &[128 * 256], None);
    let machine = open(&media).unwrap();
    (media, machine)
}

fn block_holding(media: &Media, byte: u8) -> DeviceBlock {
    media.devices[0].find(|block| *block == [byte; 4096])[0]
}

#[test]
fn the_smallest_store_stays_writable_at_four_fifths_of_its_device() {
    let (_, mut machine) = smallest_store();
    let blocks = 128 * 256 * 4 / 5 + 1;
    let volume = machine.create("v", blocks * 4096, false);
    machine.write(volume, 0, &vec![1; blocks as usize * 4096]).unwrap();
    let mut rng = Rng::with_seed(2);
    for _ in 0..blocks * 2 / 4 / 4 {
        let mut write =
            || machine.handle.write(volume, rng.u64(..blocks - 4) * 4096, vec![2; 4 * 4096]);
        for pending in [write(), write(), write(), write()] {
            machine.wait(pending).unwrap();
        }
    }
    assert!(machine.handle.store().lifetime().blocks_moved > blocks);
}

#[test]
fn a_full_store_still_reads_discards_deletes_and_restarts() {
    let (media, mut machine) = smallest_store();
    let (big, small) =
        (machine.create("big", 1 << 40, false), machine.create("small", 8 * MIB, false));
    machine.write(small, 0, &vec![5; 8 * MIB as usize]).unwrap();
    assert_eq!(machine.write(big, 0, &vec![7; 128 * MIB as usize]), Err(IoError::Full));
    assert!(machine.handle.store().used() > machine.handle.store().capacity() - MIB);

    let mut machine = open(&media.after_kill()).unwrap();
    let mebibyte = vec![9; MIB as usize];
    assert_eq!(machine.write(big, 1 << 30, &mebibyte), Err(IoError::Full));
    assert_eq!(machine.read(big, 0..2).unwrap(), [7, 7]);
    machine.discard(big, 0..MIB).unwrap();
    machine.write(big, 1 << 30, &mebibyte).unwrap();
    machine.change(Change::Delete { name: "small".parse().unwrap() });
    machine.write(big, 2 << 30, &mebibyte.repeat(8)).unwrap();
    assert_eq!(machine.read(big, MIB - 1..MIB + 1).unwrap(), [0, 7]);
}

#[test]
fn rot_in_a_flushed_record_fails_that_block_alone() {
    let (media, mut machine) = smallest_store();
    let volume = machine.create("v", MIB, false);
    (1..=3).for_each(|n| machine.write(volume, u64::from(n) * 4096, &[n; 4096]).unwrap());
    machine.flush_and_announce().unwrap();
    let media = media.after_power_cut();
    media.devices[0].rot(block_holding(&media, 2));
    let mut machine = open(&media).unwrap();
    assert_eq!(machine.read(volume, 8192..8193), Err(IoError::Corrupt { offset: 8192 }));
    assert_eq!(machine.read(volume, 12288..12289).unwrap(), [3]);
}

#[test]
fn a_lost_header_in_the_flushed_log_is_reported_and_not_cut_off() {
    let (media, mut machine) = smallest_store();
    let volume = machine.create("v", MIB, false);
    (1..=3).for_each(|n| machine.write(volume, u64::from(n) * 4096, &[n; 4096]).unwrap());
    machine.flush_and_announce().unwrap();
    let media = media.after_power_cut();
    media.devices[0].rot(DeviceBlock(block_holding(&media, 2).0 - 1));
    assert!(matches!(open(&media).err().unwrap(), OpenError::DamagedLog { .. }));
    let mut settings = Settings::default();
    settings.accept_loss = true;
    let mut machine = Machine::open(&media, settings, 1).unwrap();
    assert_eq!(
        machine.read(volume, 8191..12289).unwrap(),
        [vec![1], vec![0; 4096], vec![3]].concat()
    );
}

#[test]
fn cleaning_gets_past_a_rotten_header_and_keeps_rotten_data_bad() {
    let (media, mut machine) = smallest_store();
    let volume = machine.create("v", 100 * MIB, false);
    machine.write(volume, 0, &[[0xa1; 4096], [0xa2; 4096]].concat()).unwrap();
    let first = block_holding(&media, 0xa1);
    media.devices[0].rot(DeviceBlock(first.0 - 1));
    media.devices[0].rot(DeviceBlock(first.0 + 1));
    machine.write(volume, MIB, &vec![1; 99 * MIB as usize]).unwrap();
    let mut rng = Rng::with_seed(3);
    while media.devices[0].find(|block| *block == [0xa1; 4096]).contains(&first) {
        assert!(
            machine.handle.store().lifetime().bytes_written < 600 * MIB,
            "the segment was never reused"
        );
        (0..200)
            .for_each(|_| machine.write(volume, rng.u64(256..25000) * 4096, &[2; 32768]).unwrap());
    }
    let mut machine = open(&media.after_kill()).unwrap();
    assert_eq!(machine.read(volume, 0..4096).unwrap(), [0xa1; 4096]);
    assert_eq!(machine.read(volume, 4096..4097), Err(IoError::Corrupt { offset: 4096 }));
}

#[test]
fn the_journal_stays_bounded_over_many_short_lives() {
    let (mut media, mut machine) = smallest_store();
    let volume = machine.create("v", 1 << 40, false);
    for block in 0..3000 {
        machine.write(volume, block << 24, &[1]).unwrap();
    }
    for life in 0..700 {
        media = media.after_kill();
        machine = open(&media).unwrap();
        machine.write(volume, life << 12, &[2]).unwrap();
    }
    let link = &machine.status().links[0];
    // The records take 35 MiB; without trimming, the journal would take more than that.
    assert!(link.size - link.free < 40 * MIB, "{link:?}");
}

#[test]
fn replay_does_not_grow_with_unchanged_data() {
    let replayed = |mebibytes: usize| {
        let (media, mut machine) = smallest_store();
        let volume = machine.create("v", 128 * MIB, false);
        machine.write(volume, 0, &vec![1; mebibytes << 20]).unwrap();
        machine.idle(Duration::from_secs(3));
        machine.write(volume, 0, &[2; 40960]).unwrap();
        let mut machine = open(&media.after_kill()).unwrap();
        machine.status().replayed
    };
    assert!([replayed(9), replayed(90)].iter().all(|bytes| (45056..65536).contains(bytes)));
}

#[test]
fn either_end_of_a_device_is_enough_to_open_it() {
    for front in [true, false] {
        let (media, mut machine) = smallest_store();
        let volume = machine.create("v", MIB, false);
        machine.write(volume, 0, b"kept").unwrap();
        machine.close().unwrap();
        let device = &media.devices[0];
        let first = if front { 0 } else { device.blocks() - 128 };
        (first..first + 128).for_each(|block| device.rot(DeviceBlock(block)));
        assert_eq!(skink_dataplane::check(&media.all(), None, |_, _| {}).unwrap().bad_copies, 2);
        assert_eq!(open(&media).unwrap().read(volume, 0..4).unwrap(), b"kept");
        assert_eq!(skink_dataplane::check(&media.all(), None, |_, _| {}).unwrap().bad_copies, 0);
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let (media, machine) = smallest_store();
    machine.close().unwrap();
    let arena = skink_drivers::Arena::new(1).unwrap();
    let mut queue = media.devices[0].queue(&arena).unwrap();
    let mut page = arena.allocator().take_zeroed();
    let label = page.bytes_mut();
    label[..4].copy_from_slice(b"SKNK");
    label[8] = 9;
    let crc = Crc::of(&label[8..]);
    label[4..8].copy_from_slice(&crc.0.to_le_bytes());
    queue.submit(skink_drivers::Io::new(
        skink_drivers::Operation::Write,
        DeviceBlock(0),
        vec![page],
        0,
    ));
    (0..1000).for_each(|_| queue.poll(&mut Vec::new()));
    let message = open(&media).err().unwrap().to_string();
    assert!(message.contains("drive0 has format version 9"), "{message}");
}

#[test]
fn a_read_error_is_never_taken_for_the_end_of_the_log() {
    let (media, mut machine) = smallest_store();
    let volume = machine.create("v", MIB, false);
    machine.write(volume, 0, &[1; 4096]).unwrap();
    machine.flush_and_announce().unwrap();
    let (cut, header) = (media.after_power_cut(), block_holding(&media, 1).0 - 1);
    (header..header + 500).for_each(|block| cut.devices[0].make_unreadable(DeviceBlock(block)));
    assert!(matches!(open(&cut).err().unwrap(), OpenError::DamagedLog { .. }));
    // Without the marks, too.
    [48, 128 * 256 - 80].into_iter().for_each(|block| cut.devices[0].rot(DeviceBlock(block)));
    assert!(matches!(open(&cut).err().unwrap(), OpenError::UnreadableLog { .. }));
    for slot in [32, 96] {
        let cut = media.after_power_cut();
        let device = &cut.devices[0];
        device.make_unreadable(DeviceBlock(slot));
        device.make_unreadable(DeviceBlock(device.blocks() - 128 + slot));
        assert!(matches!(open(&cut).err().unwrap(), OpenError::Device { .. }));
    }
}

#[test]
fn labels_and_roots_keep_apart_at_every_device_size() {
    for extra in (0..128).step_by(16) {
        let media = Media::format(&mut Rng::with_seed(1), &[128 * 256 + extra], None);
        let mut machine = open(&media).unwrap();
        machine.create("v", MIB, false);
        machine.close().unwrap();
        assert_eq!(skink_dataplane::check(&media.all(), None, |_, _| {}).unwrap().bad_copies, 0);
    }
}

#[test]
fn unreadable_blocks_do_not_stop_the_cleaner() {
    let (media, mut machine) = smallest_store();
    let volume = machine.create("v", 100 * MIB, false);
    for n in 0..8 {
        machine.write(volume, u64::from(n) * 4096, &[0xb0 + n; 4096]).unwrap();
        media.devices[0].make_unreadable(block_holding(&media, 0xb0 + n));
        machine.write(volume, MIB, &vec![1; MIB as usize]).unwrap();
    }
    machine.write(volume, MIB, &vec![1; 90 * MIB as usize]).unwrap();
    let mut rng = Rng::with_seed(3);
    for _ in 0..6 {
        (0..300)
            .for_each(|_| machine.write(volume, rng.u64(256..23000) * 4096, &[2; 32768]).unwrap());
        machine.idle(Duration::from_secs(11));
    }
    assert_eq!(machine.read(volume, 0..1), Err(IoError::Unreadable { offset: 0 }));
    assert!(machine.handle.store().lifetime().blocks_moved > 0);
}
