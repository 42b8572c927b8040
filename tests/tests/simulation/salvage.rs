//! Salvage in particular situations.

use fastrand::Rng;
use skink_dataplane::{Array, Settings, Topology};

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
