//! Uses every part of a store that has opened. Calls may fail, but what succeeds must be true.

use std::time::Duration;

use skink_dataplane::{
    Bounds, CatalogError, Change, IoError, Op, ProgramChange, Promotion, Query, Tuning, Volume,
    VolumeId,
};
use skink_tests::machine::Machine;

use crate::image::Image;
use crate::sample::{snapshot, transact};

fn inquire(machine: &mut Machine, volume: VolumeId) {
    let bounds = Bounds::ANY;
    let queries = [
        Query::Versions { volume, behind: 1 },
        Query::Costs { volume, offset: 4096, bounds },
        Query::Changes { volume, since: VolumeId(0), offset: 0 },
        Query::Describe { volume },
    ];
    let ops = [
        Op::Read { volume, bytes: 0..32768, within: None, keep: false },
        Op::ReadCheapest { volume, bytes: 4096..12288, bounds },
        Op::List { after: volume },
    ];
    for op in queries.map(|query| Op::Ask { query, payload: Vec::new() }).into_iter().chain(ops) {
        let _ = machine.wait(machine.handle.start(op));
    }
}

/// Returns whether it has written the marker.
fn mark(machine: &mut Machine, volume: &Volume) -> bool {
    let _ = (transact(machine, volume.id, None), machine.discard(volume.id, 12288..16384));
    machine.write(volume.id, 0, &[0x5a; 4096]).is_ok()
}

fn rearrange(machine: &mut Machine) {
    let name = |text: &str| text.parse().unwrap();
    for change in [
        snapshot("c@new"),
        Change::Resize { name: name("r"), size: 4096, shrink: true },
        Change::Programs(ProgramChange::Promote { name: name("w"), data: Promotion::Forced }),
        Change::Rollback { snapshot: "v@s".parse().unwrap() },
        Change::DeleteSnapshot { snapshot: "v@s".parse().unwrap() },
        Change::Promote { name: name("p") },
        Change::Delete { name: name("p") },
    ] {
        assert_ne!(machine.wait(machine.handle.change(change)), Err(CatalogError::Unsound));
    }
}

/// A low limit would look like a hang.
fn lift_limits(machine: &mut Machine) {
    for volume in machine.handle.store().catalog().volumes() {
        let mut tuning = Tuning::default();
        (tuning.max_iops, tuning.max_bandwidth) = (Some(None), Some(None));
        if volume.max_iops.or(volume.max_bandwidth).is_some() {
            machine.change(Change::Set { name: volume.name.clone(), tuning });
        }
    }
}

pub fn exercise(mut machine: Machine, image: &Image) {
    lift_limits(&mut machine);
    for volume in machine.volumes() {
        inquire(&mut machine, volume.id);
        mark(&mut machine, &volume);
        inquire(&mut machine, volume.id);
    }
    let _ = machine.wait(machine.handle.appraise());
    rearrange(&mut machine);
    machine.skip(Duration::from_secs(100));
    let _ = (machine.wait(machine.handle.scrub()), machine.status());
    let marked: Vec<_> =
        machine.volumes().into_iter().filter(|it| mark(&mut machine, it)).collect();
    let closed: Result<(), IoError> = machine.close();
    let mut machine = image.open(1, false).expect("a store that has opened must open again");
    for volume in marked.iter().filter(|_| closed.is_ok()) {
        assert!(machine.read(volume.id, 0..4096) == Ok(vec![0x5a; 4096]), "a write was lost");
    }
}
