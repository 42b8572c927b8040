//! A shared log on one appliance.

use std::collections::BTreeMap;

use skink_apps::Error;
use skink_apps::log::{ENTRY_BYTES_MAX, Epoch, Log, Position};

use crate::harness::{Appliance, Site, random_bytes};

fn open(appliance: &Appliance) -> Log {
    let client = appliance.client();
    Log::open(&client, &client.volume("l").unwrap()).unwrap()
}

#[test]
fn each_state_of_a_position_has_its_own_error() {
    let site = Site::new();
    site.ok("log create l");
    assert_eq!(site.feed("log append l", b"first"), b"0\n");
    let appliance = site.serve("");
    assert_eq!(site.text(&format!("log append l --target {}", appliance.address)), "1");
    assert_eq!(site.feed("log append l --at 4", b"far"), b"4\n");
    site.ok("log fill l 2");
    site.ok("log trim l 0");
    assert_eq!([site.ok("log read l 1"), site.ok("log read l 4")], [&b""[..], b"far"]);
    for (command, code, why) in [
        ("read l 0", 4, "position 0 is trimmed"),
        ("read l 2", 4, "position 2 is filled"),
        ("read l 3", 4, "position 3 is unwritten"),
        ("append l --at 0", 4, "trimmed"),
        ("append l --at 2", 4, "filled"),
        ("append l --at 1", 3, "position 1 is already written"),
        ("fill l 4", 3, "already written"),
        ("append l --epoch 0", 3, "stale epoch"),
        ("seal l --epoch 1", 3, "stale epoch"),
        ("append l --at 18446744073709551615", 1, "positions end"),
        ("create l", 1, "shared log"),
        ("tail v", 1, "holds nothing"),
    ] {
        site.fails(&format!("log {command}"), code, why);
    }
    assert_eq!(site.text("log tail l"), "5");
    assert_eq!(site.text("log seal l --epoch 70"), "70");
    assert_eq!(site.text("log append l --epoch 70"), "5");
    site.ok("snapshot create l@s");
    assert_eq!(
        site.feed("log append l --at 18446744073709551614", b"last"),
        b"18446744073709551614\n"
    );
    site.fails("log append l", 1, "positions end");
    site.ok("log trim l 18446744073709551614 --before");
    assert_eq!(
        site.text("log read l 18446744073709551614") + &site.text("log read l@s 4"),
        "lastfar"
    );
    assert_eq!(
        (site.text("log tail l@s"), &site.json("log check l")["entries"]),
        ("6".to_owned(), &1.into())
    );
    site.fails("log append l@s", 1, "cannot be written");
    assert!(!site.run("log append l", &[0; ENTRY_BYTES_MAX + 1]).status.success());
}

#[test]
fn trimming_gives_the_space_back_to_the_store() {
    let site = Site::new();
    site.ok("log create l --size 24M");
    let appliance = site.serve("");
    let (log, used) = (open(&appliance), || site.json("status")["used"].as_u64().unwrap());
    for round in 0..6 {
        let entries =
            [ENTRY_BYTES_MAX, 700_001, 1000, 3, 0].repeat(5).into_iter().chain([500; 600]);
        let entries: Vec<_> = entries.map(random_bytes).collect();
        let positions: Vec<_> = log.append_all(&entries).into_iter().map(Result::unwrap).collect();
        assert!(used() > 8 << 20);
        for (&position, entry) in positions.iter().zip(&entries).take(40) {
            assert!(log.read(position).unwrap() == *entry);
            if round % 2 == 0 {
                log.trim(position).unwrap();
            }
        }
        assert_eq!(used() < 1 << 20, round % 2 == 0);
        log.trim_before(log.tail().unwrap()).unwrap();
        assert!(used() < 64 << 10);
    }
    assert_eq!(site.json("log check l")["entries"], 0);
}

#[test]
fn a_seal_shuts_out_an_earlier_epoch_and_others_follow_it() {
    let site = Site::new();
    let appliance = site.serve("");
    site.ok("log create l");
    let (log, other) = (open(&appliance), open(&appliance));
    let pinned = log.in_epoch(log.epoch().unwrap());
    assert_eq!(pinned.append(b"a"), Ok(Position(0)));
    assert_eq!(other.seal(None), Ok((Epoch(2), Position(1))));
    assert_eq!(pinned.write(Position(1), b"late"), Err(Error::StaleEpoch(Epoch(2))));
    assert_eq!(log.append(b"b"), Ok(Position(1)));
    site.ok("log create l --force");
    assert_eq!(log.append(b"c"), Err(Error::Replaced));
}

#[test]
fn no_position_gets_two_values_through_kills_seals_and_fills() {
    let site = Site::new();
    site.ok("log create l");
    let mut appliance = site.serve("");
    let (address, logs, filler) =
        (appliance.address, [(); 2].map(|()| open(&appliance)), open(&appliance));
    let append = |thread: usize| {
        let entry = |number| format!("{thread} {number} ").repeat(number).into_bytes();
        let appended: Vec<_> =
            (1..250).map(|it| (logs[thread % 2].append(&entry(it)).unwrap(), entry(it))).collect();
        assert!(appended.is_sorted_by(|a, b| a.0 < b.0));
        appended
    };
    let appended = std::thread::scope(|scope| {
        let threads = [0, 1, 2, 3, 4, 5].map(|thread| scope.spawn(move || append(thread)));
        for round in (0..).take_while(|_| !threads.iter().all(|it| it.is_finished())) {
            let before = Position(filler.tail().unwrap().0.saturating_sub(1));
            assert!(matches!(filler.fill(before), Ok(()) | Err(Error::AlreadyWritten(_))));
            if round % 20 == 3 {
                filler.seal(None).unwrap();
            } else if round % 20 == 10 && round < 100 {
                appliance.process.kill().and_then(|()| appliance.process.wait()).unwrap();
                appliance = site.serve(&format!("--listen {address}"));
            }
        }
        threads.map(|it| it.join().unwrap()).concat()
    });
    assert_eq!(entries(&filler), BTreeMap::from_iter(appended));
    assert_eq!(site.json("log check l")["entries"], 6 * 249);
    assert!(
        site.json("bench log --clients 3 --seconds 0.05 --size 4M")[0]["positions"].as_f64()
            > Some(0.0)
    );
}

/// All that it has, read as CORFU's readers do: they fill what they find unwritten.
pub fn entries(log: &Log) -> BTreeMap<Position, Vec<u8>> {
    (0..log.tail().unwrap().0).map(Position).filter_map(|it| Some((it, settle(log, it)?))).collect()
}

pub fn settle(log: &Log, position: Position) -> Option<Vec<u8>> {
    let mut found = log.read(position);
    if found == Err(Error::Unwritten(position)) {
        assert!(matches!(log.fill(position), Ok(()) | Err(Error::AlreadyWritten(_))));
        found = log.read(position);
    }
    (found != Err(Error::Filled(position))).then(|| found.unwrap())
}
