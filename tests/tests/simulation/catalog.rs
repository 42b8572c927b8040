//! A long list of volumes, which is stored as amendments to a whole copy.

use fastrand::Rng;
use skink_dataplane::{Change, Op, Query, SalvageOptions, Settings, Volume};
use uuid::Uuid;

use crate::machine::{Machine, Media};

fn open(media: &Media) -> Machine {
    let mut settings = Settings::default();
    (settings.ram_cache_bytes, settings.port_pages) = (0, 64);
    Machine::open(media, settings, 1).unwrap()
}

fn new_store() -> (Media, Machine) {
    let media = Media::format(&mut Rng::with_seed(1), &[1 << 15], Some(64));
    let machine = open(&media);
    (media, machine)
}

#[test]
fn a_change_writes_as_much_in_a_long_list_as_in_a_short_one() {
    let written = |count| {
        let (_, mut machine) = new_store();
        (0..count).for_each(|number| _ = machine.create(&format!("v{number}"), 4096, false));
        machine.handle.store().lifetime().device_blocks_written
    };
    let (short, long) = (written(60), written(600));
    assert!(long <= 10 * short, "{long} blocks for {short}");
}

fn contents(machine: &mut Machine) -> Vec<(String, Vec<u8>)> {
    let volumes = machine.volumes();
    let first_bytes = |it: Volume| (it.full_name(), machine.read(it.id, 0..4).unwrap());
    volumes.into_iter().map(first_bytes).collect()
}

fn versions(machine: &mut Machine) -> Vec<Vec<u8>> {
    let volumes = machine.volumes();
    let ask = |volume: Volume| {
        let query = Query::Versions { volume: volume.id, behind: 0 };
        machine.wait(machine.handle.start(Op::Ask { query, payload: Vec::new() })).unwrap()
    };
    volumes.into_iter().map(ask).collect()
}

#[test]
fn recovery_and_salvage_find_every_change_to_a_long_list() {
    let ((mut media, mut machine), mut rng) = (new_store(), Rng::with_seed(2));
    for step in 1..=300u32 {
        machine.create(&format!("v{step}"), 4096, false);
        let volumes: Vec<_> = machine.handle.store().catalog().volumes().cloned().collect();
        let volume = rng.choice(&volumes).unwrap();
        machine.write(volume.id, 0, &step.to_le_bytes()).unwrap();
        let snapshots = vec![(format!("{}@{step}", volume.name).parse().unwrap(), Uuid::nil())];
        match rng.u8(..4) {
            0 => machine.change(Change::Delete { name: volume.name.clone() }),
            _ => machine.change(Change::Snapshot { snapshots, time: 0, export: false }),
        }
        if step % 50 == 0 {
            machine.flush_and_announce().unwrap();
            let before = (contents(&mut machine), versions(&mut machine));
            let salvaged = media.after_power_cut();
            skink_dataplane::salvage(&salvaged.all(), &SalvageOptions::default(), |_, _| {})
                .unwrap();
            assert_eq!(contents(&mut open(&salvaged)), before.0);
            media = media.after_power_cut();
            machine = open(&media);
            assert_eq!((contents(&mut machine), versions(&mut machine)), before);
        }
    }
}

#[test]
fn salvage_goes_on_past_a_rotten_amendment_and_says_so() {
    let (media, mut machine) = new_store();
    (0..60).for_each(|number| _ = machine.create(&format!("v{number}"), 4096, false));
    machine.close().unwrap();
    // The first change of an opening is stored whole.
    let mut machine = open(&media);
    for name in ["first", "lost", "later"] {
        let volume = machine.create(name, 4096, false);
        machine.write(volume, 0, &name.as_bytes()[..4]).unwrap();
    }
    machine.flush_and_announce().unwrap();
    let media = media.after_power_cut();
    let names_it = |block: &[u8; 4096]| block.windows(6).any(|text| text == br#""lost""#);
    media.devices[0].find(names_it).into_iter().for_each(|block| media.devices[0].rot(block));
    let report = skink_dataplane::salvage(&media.all(), &SalvageOptions::default(), |_, _| {});
    assert!(report.unwrap().catalog_damaged);
    let found = contents(&mut open(&media));
    for (name, data) in [("first", "firs"), ("salvaged-62", "lost"), ("later", "late")] {
        assert!(found.contains(&(name.to_owned(), data.into())), "{name}");
    }
}
