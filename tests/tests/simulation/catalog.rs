//! A long list of volumes, which is stored as amendments to a whole copy.

use fastrand::Rng;
use skink_dataplane::{Change, Op, Query, SalvageOptions, Settings, Volume, VolumeId};
use skink_tests::name;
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
fn a_change_writes_about_as_much_in_a_long_list_as_in_a_short_one() {
    let written = |count| {
        let (_, mut machine) = new_store();
        (0..count).for_each(|number| _ = machine.create(&format!("v{number}"), 4096, false));
        machine.handle.store().lifetime().device_blocks_written
    };
    let (short, long) = (written(200), written(600));
    // The cost of a change levels off from below. A whole list each time would double it.
    assert!(long * 2 <= short * 7, "{long} blocks for {short}");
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

/// Makes the changes, lets the amendment with `text` in it rot, and salvages the store.
fn salvaged_without(text: &str, changes: impl FnOnce(&mut Machine)) -> Machine {
    let (media, mut machine) = new_store();
    (0..200).for_each(|number| _ = machine.create(&format!("v{number}"), 4096, false));
    machine.close().unwrap();
    let mut machine = open(&media);
    // The first change of an opening is stored whole.
    filled(&mut machine, "first");
    changes(&mut machine);
    machine.flush_and_announce().unwrap();
    let media = media.after_power_cut();
    let has_it = |block: &[u8; 4096]| block.windows(text.len()).any(|it| it == text.as_bytes());
    media.devices[0].find(has_it).into_iter().for_each(|block| media.devices[0].rot(block));
    let report = skink_dataplane::salvage(&media.all(), &SalvageOptions::default(), |_, _| {});
    assert!(report.unwrap().catalog_damaged);
    open(&media)
}

fn filled(machine: &mut Machine, name: &str) -> VolumeId {
    let volume = machine.create(name, 4096, false);
    machine.write(volume, 0, &name.as_bytes()[..4]).unwrap();
    volume
}

#[test]
fn salvage_keeps_what_rests_on_a_volume_whose_amendment_has_rotted() {
    let mut machine = salvaged_without(r#""name":"lost","nsid""#, |machine| {
        filled(machine, "lost");
        let (snapshot, uuid) = ("lost@then".parse().unwrap(), Uuid::nil());
        let snapshots = vec![(Clone::clone(&snapshot), uuid)];
        machine.change(Change::Snapshot { snapshots, time: 0, export: false });
        machine.change(Change::Clone { snapshot, name: name("clone"), uuid });
        let later = filled(machine, "later");
        machine.change(Change::Resize { name: name("later"), size: 8192, shrink: false });
        machine.write(later, 4096, b"more").unwrap();
        machine.change(Change::Resize { name: name("later"), size: 4096, shrink: true });
    });
    assert_eq!(machine.handle.store().catalog().named(&name("later")).unwrap().size, 4096);
    let found = contents(&mut machine);
    let lost = ["salvaged-202", "salvaged-202@then", "clone"].map(|name| (name, "lost"));
    for (name, data) in [("first", "firs"), ("later", "late")].into_iter().chain(lost) {
        assert!(found.contains(&(name.to_owned(), data.into())), "{name}");
    }
}

#[test]
fn salvage_keeps_the_data_past_a_rotten_resize_that_no_change_follows() {
    let mut volume = VolumeId(0);
    let mut machine = salvaged_without(r#""size":81920"#, |machine| {
        volume = filled(machine, "grown");
        machine.change(Change::Resize { name: name("grown"), size: 81920, shrink: false });
        machine.write(volume, 40960, b"more").unwrap();
    });
    assert_eq!(machine.read(volume, 40960..40964).unwrap(), b"more");
}
