//! A small store that has one of everything, and was killed.

use std::sync::{Arc, LazyLock};

use skink_dataplane::{
    Access, Allowance, Array, Begun, BlockSize, Caller, Change, Intent, IntentKind, Intents,
    IoError, Isolation, Module, Op, ProgramChange, ReservationKey, Reserve, Stamp, Step, Topology,
    VolumeId,
};
use skink_security::ChapKey;
use skink_tests::machine::Machine;
use skink_tests::name;
use uuid::Uuid;

use crate::image::Image;

pub const VOLUME_BYTES: u64 = 2 << 20;
/// It has a secret.
pub const KNOWN_HOST: &str = "nqn.known";

pub static SAMPLE: LazyLock<Image> = LazyLock::new(make);
pub static SECRET: LazyLock<ChapKey> = LazyLock::new(|| {
    "DHHC-1:00:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAACtVQoZ:".parse().unwrap()
});

pub fn snapshot(of: &str) -> Change {
    Change::Snapshot { snapshots: vec![(name(of), Uuid::nil())], time: 1, export: true }
}

/// Intents that write a few bytes.
pub fn intents(volume: VolumeId, stamp: Option<Stamp>) -> Vec<u8> {
    let list = vec![Intent { kind: IntentKind::Write, volume, bytes: 4090..4100 }];
    let intents =
        Intents { list, data: &[7; 10], stamp: stamp.map(|it| (volume, it)), ..Intents::default() };
    intents.encode()
}

pub fn transact(
    machine: &mut Machine,
    volume: VolumeId,
    stamp: Option<Stamp>,
) -> Result<(), IoError> {
    let begun =
        machine.wait(machine.handle.start(Op::Begin { isolation: Isolation::Serializable }))?;
    let (handle, intents) = (Begun::decode(&begun).unwrap().handle, intents(volume, stamp));
    machine.wait(machine.handle.start(Op::Commit { handle, intents })).map(drop)
}

fn scribble(machine: &mut Machine, volume: VolumeId, round: u8) {
    machine.write(volume, u64::from(round % 4) * 4096, &[round; 3 * 4096]).unwrap();
    machine.discard(volume, 8192..12288).unwrap();
    transact(machine, volume, Some(Stamp(1000 * u64::from(round)))).unwrap();
}

fn add_volumes(machine: &mut Machine) -> [VolumeId; 2] {
    let first = machine.create("v", VOLUME_BYTES, false);
    machine.keep("v", 5, 60);
    scribble(machine, first, 1);
    machine.change(snapshot("v@s"));
    machine.change(Change::Clone {
        snapshot: name("v@s"),
        name: name("c"),
        uuid: Uuid::from_u128(3),
    });
    machine.change(Change::Rollback { snapshot: name("v@s") });
    let (uuid, block_size) = (Uuid::from_u128(4), BlockSize::Sector);
    machine.change(Change::Create {
        name: name("r"),
        uuid,
        size: VOLUME_BYTES,
        block_size,
        sync: true,
    });
    ["v", "c"].map(|it| machine.handle.store().catalog().named(&name(it)).unwrap().id)
}

fn add_the_rest(machine: &mut Machine) {
    let (uuid, size, block_size) = (Uuid::from_u128(5), VOLUME_BYTES, BlockSize::Page);
    let step =
        Step::Begin { name: name("p"), uuid, source: uuid, block_size, size, from: None, to: uuid };
    machine.change(Change::Steer(step));
    let mut allowance = Allowance::default();
    (allowance.volumes, allowance.keys.secret) =
        (vec![(name("c"), Access::Read)], Some(SECRET.clone()));
    machine.change(Change::Allow { host: name(KNOWN_HOST), allowance });
    let volume = machine.handle.store().catalog().named(&name("r")).unwrap().id;
    let caller = Arc::new(Caller {
        host: Some(name("nqn.other")),
        host_id: Uuid::max(),
        ..Caller::default()
    });
    machine.change(Change::Reserve {
        volume,
        caller,
        action: Reserve::Register { new: ReservationKey(1) },
    });
    let module = Module { offset: 0, size: 1, sha256: "00".to_owned() };
    let uuid = Uuid::from_u128(6);
    for change in [
        ProgramChange::Shelf,
        ProgramChange::Load { name: name("m"), module, trial: false },
        ProgramChange::Branch { name: name("w"), uuid, volume: name("c"), program: name("m") },
    ] {
        machine.change(Change::Programs(change));
    }
}

fn make() -> Image {
    let links = vec![Array(vec![vec![256 + 20 * 32; 2]]), Array(vec![vec![256 + 10 * 32]; 2])];
    let image =
        Image::format(&Topology { links, meta: Some(Array::single(384)), cache: Some(300) });
    let mut machine = image.open(1, false).unwrap();
    let volumes = add_volumes(&mut machine);
    for round in 2..6 {
        if round == 4 {
            add_the_rest(&mut machine);
        }
        volumes.iter().for_each(|&volume| scribble(&mut machine, volume, round));
    }
    machine.flush_and_announce().unwrap();
    image.copy()
}
