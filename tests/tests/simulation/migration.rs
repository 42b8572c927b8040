//! The stored fixture of format 1, migrated and upgraded while the power fails at every step.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use fastrand::Rng;
use skink_dataplane::{Settings, VolumeId};
use skink_drivers::DeviceBlock;
use skink_drivers::sim::SimDevice;

use crate::machine::{Machine, Media};

fn fixture() -> Media {
    let folder =
        Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("format-1-{}", std::process::id()));
    std::fs::create_dir_all(&folder).unwrap();
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/format-1.tar.xz");
    assert!(
        Command::new("tar").args(["-xf", archive, "-C"]).arg(&folder).status().unwrap().success()
    );
    let mut media = Media::default();
    for (name, seed) in ["a", "b", "c", "d", "meta", "cache"].into_iter().zip(0..) {
        let bytes = std::fs::read(folder.join(format!("skink-data/{name}.img"))).unwrap();
        media.attach(bytes.len() as u64 / 4096, seed);
        for (block, at) in
            bytes.as_chunks::<4096>().0.iter().zip(0..).filter(|(it, _)| **it != [0; 4096])
        {
            media.devices[seed as usize].overwrite(DeviceBlock(at), Arc::new(*block));
        }
    }
    std::fs::remove_dir_all(folder).unwrap();
    media
}

fn settings(defer_migration: bool) -> Settings {
    let mut settings = Settings::default();
    (settings.cores, settings.ram_cache_bytes, settings.port_pages) = (2, 0, 0);
    (settings.defer_migration, settings.slice_entries) = (defer_migration, 256);
    settings
}

/// The start of each volume and snapshot that has data, which is where the fixture has it.
fn contents(media: &Media) -> Vec<(VolumeId, Vec<u8>)> {
    let mut machine = Machine::open(media, settings(true), 1).unwrap();
    let mut volumes = machine.volumes();
    volumes.retain(|it| it.used() > 0 || it.base_version().is_some());
    volumes.iter().map(|it| (it.id, machine.read(it.id, 0..1 << 19).unwrap())).collect()
}

/// The writes and flushes that have taken effect.
fn stored(media: &Media) -> u64 {
    media.devices.iter().map(SimDevice::changes).sum()
}

#[test]
fn a_migration_and_an_upgrade_survive_a_power_cut_at_every_step() {
    for is_degraded in [false, true] {
        let (mut original, mut rng) = (fixture(), Rng::with_seed(1));
        if is_degraded {
            original.devices.remove(1);
        }
        let expected = contents(&original.after_kill());
        let (mut states, mut mixed) = (0, 0);
        let mut verify = |cut: Media| {
            let versions = cut.devices.iter().map(|device| device.contents(DeviceBlock(0))[8]);
            mixed += usize::from(versions.clone().min() != versions.max());
            assert_eq!(skink_dataplane::check(&cut.all(), None, |_, _| {}).unwrap().bad, []);
            assert!(contents(&cut) == expected);
            states += 1;
        };
        // The opening, which is the migration, runs to its end by itself, so the machine is stopped.
        let mut last = 0;
        for transfers in 0.. {
            let media = original.after_kill();
            media.fuse.set(transfers);
            let opened = Machine::open(&media, settings(false), rng.u64(..));
            if !media.fuse.blown() {
                assert!(opened.is_ok());
                break;
            }
            if std::mem::replace(&mut last, stored(&media)) != last {
                verify(media.after_power_cut());
            }
        }
        let media = original.after_kill();
        let mut machine = Machine::open(&media, settings(false), 1).unwrap();
        let upgrade = machine.handle.upgrade();
        while upgrade.poll().map(Result::unwrap).is_none() {
            machine.step();
            if std::mem::replace(&mut last, stored(&media)) != last {
                verify(media.after_power_cut());
            }
        }
        assert_eq!(machine.status().old_format, 0);
        assert!(states > 100 && mixed > 0, "{states} {mixed}");
    }
}
