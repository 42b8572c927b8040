//! Salvage in particular situations.

use fastrand::Rng;
use skink_dataplane::{Array, Settings, Topology};

use skink_drivers::DeviceBlock;

use crate::machine::{Machine, Media};

fn open(media: &Media) -> Machine {
    let mut settings = Settings::default();
    settings.ram_cache_bytes = 0;
    Machine::open(media, settings, 1).unwrap()
}

#[test]
fn scattered_discards_leave_salvage_room_whenever_the_power_fails() {
    let (mut rng, links) = (Rng::with_seed(1), vec![Array::single(256 + 100 * 64)]);
    let blocks = Topology { links, meta: Some(Array::single(256 + 20 * 64)), cache: None };
    let media = Media::format_as(&mut rng, &blocks, Some(64));
    let mut machine = open(&media);
    let (volume, count) =
        (machine.create("v", 1 << 30, false), machine.handle.store().capacity() / 4096 * 63 / 100);
    // Ever new blocks are written, and others discarded, so every segment has some that could come back.
    let mut kept = Vec::new();
    for block in 0..8 * count as u32 {
        machine.write(volume, u64::from(block) * 4096, &block.to_le_bytes().repeat(1024)).unwrap();
        kept.push(block);
        if kept.len() as u64 > count {
            let at = u64::from(kept.swap_remove(rng.usize(..kept.len()))) * 4096;
            machine.discard(volume, at..at + 4096).unwrap();
        }
    }
    machine.close().unwrap();
    media.devices[1].set_dead(true);
    let salvage =
        |media: &Media| skink_dataplane::salvage(&media.all(), &Default::default(), |_, _| {});
    let (whole, transfers) = (media.after_kill(), 1 << 40);
    whole.fuse.set(transfers);
    assert_eq!(salvage(&whole).unwrap().gaps, 0);
    for _ in 0..30 {
        let cut = media.after_kill();
        cut.fuse.set(rng.u64(..transfers - whole.fuse.left()));
        let _ = salvage(&cut);
        let cut = cut.after_power_cut();
        salvage(&cut).unwrap();
        let mut machine = open(&cut);
        for block in kept.iter().map(|&block| (block, u64::from(block) * 4096)) {
            assert_eq!(machine.read(volume, block.1..block.1 + 4).unwrap(), block.0.to_le_bytes());
        }
        machine.discard(volume, 0..1 << 30).unwrap();
        (0..3).for_each(|_| machine.write(volume, 0, &vec![1; count as usize * 4096]).unwrap());
    }
}

#[test]
fn a_record_that_went_round_a_dead_sector_is_salvaged() {
    let contents = |block: u32| (block + 1).to_le_bytes().repeat(1024);
    let mut retired = 0;
    for seed in 0..120 {
        let mut rng = Rng::with_seed(seed);
        let links = vec![Array(vec![vec![256 + 40 * 64; 1 + seed as usize % 2]])];
        let blocks = Topology { links, meta: Some(Array::single(256 + 20 * 64)), cache: None };
        let media = Media::format_as(&mut rng, &blocks, Some(64));
        let mut machine = open(&media);
        let volume = machine.create("v", 1 << 30, false);
        // So that the log wraps at any point, and the record's second place may lie before its first.
        for _ in 0..rng.u32(30..45) {
            machine.write(volume, 1 << 29, &[0; 60 * 4096]).unwrap();
        }
        machine.write(volume, 0, &contents(0)).unwrap();
        let tail = media.devices[0].find(|block| block[..] == contents(0))[0];
        media.devices[0].kill_sector(DeviceBlock(tail.0 + rng.u64(2..40)));
        let data: Vec<u8> = (1..300).flat_map(contents).collect();
        for (part, at) in data.chunks(150 * 4096).zip([1, 151]) {
            machine.write(volume, at * 4096, part).unwrap();
        }
        machine.idle(std::time::Duration::from_secs(2));
        retired += machine.status().retired_segments;
        machine.close().unwrap();
        media.devices.last().unwrap().set_dead(true);
        skink_dataplane::salvage(&media.all(), &Default::default(), |_, _| {}).unwrap();
        let mut machine = open(&media);
        for block in 0..300 {
            let at = u64::from(block) * 4096;
            let found = machine.read(volume, at..at + 4096).unwrap();
            assert!(found == contents(block), "seed {seed} has lost block {block}");
        }
    }
    assert!(retired > 60, "only {retired} dead sectors were met");
}
