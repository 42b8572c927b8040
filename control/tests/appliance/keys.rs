//! The key-value stores, through the commands and from many threads.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;
use skink_apps::Error;
use skink_apps::kv::{Batch, Index, Kv};
use skink_client::{Consistency, Isolation, Session};

use crate::harness::{MIB, Site, random_bytes};

#[test]
fn the_commands_work_on_both_indexes_by_every_route() {
    for index in ["hash", "btree"] {
        let (site, large) = (Site::new(), random_bytes(MIB + MIB / 2));
        site.fails("kv get v a", 1, "holds nothing, not a key-value store");
        site.ok(&format!("kv format v --index {index}"));
        site.feed("kv put v large", &large);
        site.feed("kv put v empty", b"");
        let appliance = site.serve("");
        let target = format!("--target {}", appliance.address);
        site.ok(&format!("kv put v {} -1 {target}", "k".repeat(1024)));
        site.fails(&format!("kv put v {} x", "k".repeat(1025)), 1, "1 KiB");
        assert!(
            String::from_utf8_lossy(
                &site.run("kv put v large", &[&large[..], b"!"].concat()).stderr
            )
            .contains("1.5 MiB")
        );
        assert!(site.ok(&format!("kv get v large {target}")) == large);
        assert_eq!(site.ok("kv get v empty --consistency age=1s"), b"");
        site.ok("snapshot create v@then");
        site.ok("kv delete v large");
        site.fails("kv delete v large", 4, "no key large");
        site.fails("kv get v large", 4, "no key large");
        drop(appliance);
        assert!(site.ok("kv get v@then large") == large);
        site.fails("kv put v@then a b", 1, "snapshot");
        assert_eq!(site.json("kv check v")["keys"], 2);
        assert_eq!(site.text("kv scan v@then --keys").lines().count(), 3);
        site.fails("kv format v --index hash", 1, "holds a key-value store; give --force");
        site.fails("fs ls v /", 1, "holds a key-value store, not a Skink file system");
        assert_eq!(site.run("kv scan v --reverse", b"").status.success(), index == "btree");
    }
}

#[test]
fn a_scan_is_ordered_both_ways_and_its_text_stays_text() {
    let site = Site::new();
    site.ok("kv format v --index btree");
    assert_eq!(site.json("kv scan v"), json!([]));
    ["c", "a", "d"].iter().for_each(|key| drop(site.ok(&format!("kv put v {key} {key}é"))));
    site.feed("kv put v b", b"\x1b[0m\t\\\n\xff");
    assert_eq!(site.text("kv scan v --to c"), "a\taé\nb\t\\x1b[0m\\t\\\\\\n\\xff");
    let wanted =
        json!([{ "key": "c", "value": "cé" }, { "key": "b", "value_base64": "G1swbQlcCv8=" }]);
    assert_eq!(site.json("kv scan v --from a --to d --reverse --limit 2"), wanted);
}

#[test]
fn a_used_full_newer_or_damaged_volume_is_refused_and_loses_nothing() {
    let site = Site::new();
    site.feed("write v --offset 30M", b"precious");
    site.fails("kv format v --index btree", 1, "holds other data");
    site.fails("fs format v", 1, "holds other data");
    site.fails("kv put v a b", 1, "holds other data");
    assert_eq!(site.text("read v --offset 30M --length 8"), "precious");
    site.ok("volume create s --size 2M");
    site.ok("kv format s --index hash");
    let appliance = site.serve("");
    let (client, value) = (appliance.client(), random_bytes(MIB));
    let kv = Kv::open(&client, &client.volume("s").unwrap()).unwrap();
    kv.put(b"first", &value).unwrap();
    assert_eq!(
        kv.write(Batch::default().put(b"small", b"").put(b"second", &value)),
        Err(Error::Full)
    );
    assert_eq!((kv.get(b"small"), kv.check().unwrap().items), (Ok(None), 1));
    site.ok("volume resize s --size 300M");
    kv.put(b"second", &value).unwrap();
    assert!(site.ok("kv get s first") == value && site.ok("kv get s second") == value);
    site.feed("write s --offset 4100", &[1]);
    site.fails("kv check s", 1, "bitmap 0");
    site.ok("kv format s --index hash --force");
    assert!(matches!(kv.put(b"stale", b"handle"), Err(Error::Damaged(_))));
    site.feed("write s --offset 8", &[2]);
    site.fails("kv get s first", 1, "has format 2");
}

#[test]
fn random_damage_gives_errors_and_never_a_panic() {
    let site = Site::new();
    site.ok("volume resize v --size 2M --force");
    let appliance = site.serve("");
    let (client, mut rng) = (appliance.client(), fastrand::Rng::with_seed(1));
    let volume = client.volume("v").unwrap();
    for index in [Index::Hash, Index::BTree] {
        let kv = Kv::format(&client, &volume, index, true).unwrap();
        let key = |number: u32| number.to_string().repeat(40).into_bytes();
        (0..200).for_each(|number| kv.put(&key(number), &vec![0; number as usize * 9]).unwrap());
        let image = client.read(&volume, 0..volume.size).unwrap();
        let used: Vec<_> = (4096..image.len() as u64)
            .filter(|&at| image[at as usize] > 0 && !image[at as usize].is_ascii_digit())
            .collect();
        let mut noticed = 0;
        for _ in 0..60 {
            let mut tx = client.begin(Isolation::Snapshot).unwrap();
            (0..20).for_each(|_| {
                tx.write(&volume, used[rng.usize(..used.len())], &[rng.u8(..)]).unwrap()
            });
            let mut view = kv.within(&mut tx);
            noticed += view.all().filter(Result::is_err).count();
            for number in 0..100 {
                let _ = (
                    view.get(&key(number)),
                    view.delete(&key(number)),
                    view.put(&key(number + 200), &[1; 700]),
                );
            }
        }
        assert!(noticed > 0);
    }
}

#[test]
fn one_transaction_spans_both_stores_and_a_file_system() {
    let site = Site::new();
    ["h", "f"].iter().for_each(|name| drop(site.ok(&format!("volume create {name} --size 8M"))));
    ["kv format v --index btree", "kv format h --index hash", "fs format f"]
        .iter()
        .for_each(|it| drop(site.ok(it)));
    let _appliance = site.serve("");
    let fill = |value: &str| {
        let tx = site.text("tx begin");
        site.fails(&format!("kv get h key --tx {tx}"), 4, "no key");
        site.fails(&format!("fs cat f a/file --tx {tx}"), 4, "No such file");
        ["v", "h"]
            .iter()
            .for_each(|name| drop(site.ok(&format!("kv put {name} key {value} --tx {tx}"))));
        site.feed(&format!("fs put f a/file --tx {tx}"), value.as_bytes());
        assert_eq!(site.text(&format!("kv scan v --tx {tx}")), format!("key\t{value}"));
        assert_eq!(site.text(&format!("fs ls f /a --tx {tx}")), "file");
        tx
    };
    let [aborted, winner, loser] = ["aborted", "winner", "loser"].map(fill);
    site.ok(&format!("tx abort {aborted}"));
    site.fails("kv get v key", 4, "no key");
    site.ok(&format!("tx commit {winner}"));
    site.fails(&format!("tx commit {loser}"), 3, "conflict");
    assert_eq!(
        ["kv get v key", "kv get h key", "fs cat f /a/file"].map(|it| site.text(it)),
        ["winner"; 3]
    );
}

#[test]
fn unrelated_writers_rarely_conflict() {
    let site = Site::new();
    site.ok("volume resize v --size 4G");
    let appliance = site.serve("");
    let client = appliance.client();
    for index in [Index::Hash, Index::BTree] {
        let kv = Kv::format(&client, &client.volume("v").unwrap(), index, true).unwrap();
        let round = |_| {
            let mut open: Vec<_> =
                (0..8).map(|_| client.begin(Isolation::Serializable).unwrap()).collect();
            open.iter_mut()
                .for_each(|tx| kv.within(tx).put(&random_bytes(16), &[1; 5000]).unwrap());
            open.into_iter().map(|tx| tx.commit()).filter(Result::is_err).count()
        };
        let conflicts: usize = (0..400).map(round).skip(200).sum();
        assert!(conflicts < 1600 / 20, "{conflicts}");
    }
}

#[test]
fn values_stay_whole_at_every_level_while_writers_move_them_and_the_appliance_is_killed() {
    let site = Site::new();
    site.ok("volume set v --keep-versions 200");
    site.ok("kv format v --index btree");
    let mut appliance = site.serve("");
    let (listen, options, stop) =
        (format!("--listen {}", appliance.address), appliance.options(), AtomicBool::new(false));
    let value = |count: u32| count.to_le_bytes().repeat(1 + count as usize % 7 * 900);
    let work = |own: u8, level: Consistency| {
        let client = skink_client::Client::connect(options.clone()).unwrap();
        let volume = client.volume("v").unwrap();
        let mut kv = Kv::open(&client, &volume)
            .unwrap()
            .session(Session::new(&client, &volume, level).unwrap());
        let (mut count, mut seen) = (0, [0; 4]);
        while !stop.load(Ordering::Relaxed) {
            count += 1;
            kv.write(Batch::default().put(&[own], &value(count)).put(&random_bytes(300), b""))
                .unwrap();
            for other in 0..4 {
                let found = match kv.get(&[other]) {
                    Ok(found) => found.unwrap_or(value(0)),
                    Err(error) => panic!("{level:?}: {error}"),
                };
                let found_count = u32::from_le_bytes(found[..4].try_into().unwrap());
                assert!(found == value(found_count), "{level:?}: a torn value");
                let before = std::mem::replace(&mut seen[usize::from(other)], found_count);
                assert!(
                    found_count >= before
                        || !matches!(level, Consistency::MonotonicReads | Consistency::Strong)
                );
                assert!(
                    other != own
                        || found_count == count
                        || !matches!(level, Consistency::ReadMyWrites | Consistency::Strong)
                );
            }
        }
        count
    };
    let levels = [
        Consistency::Strong,
        Consistency::ReadMyWrites,
        Consistency::MonotonicReads,
        Consistency::Eventual,
    ];
    let (_appliance, counts) = std::thread::scope(|scope| {
        let threads: Vec<_> = levels
            .into_iter()
            .zip(0..)
            .map(|(level, own)| scope.spawn(move || work(own, level)))
            .collect();
        for round in 1..4 {
            crate::harness::eventually(|| {
                site.text("kv scan v --keys").lines().count() > round * 200
                    || threads.iter().any(|it| it.is_finished())
            });
            drop(appliance);
            appliance = site.serve(&listen);
        }
        stop.store(true, Ordering::Relaxed);
        (appliance, threads.into_iter().map(|thread| thread.join().unwrap()).sum::<u32>())
    });
    assert_eq!(site.json("kv check v")["keys"], counts + 4);
}

#[test]
fn a_version_from_before_the_format_is_not_taken_for_damage() {
    let site = Site::new();
    site.ok("volume set v --keep-versions 1000");
    for index in ["hash", "btree"] {
        site.ok(&format!("kv format v --force --index {index}"));
        site.ok("kv put v key value");
        let output = site.run("kv get v key --consistency eventual", &[]);
        assert!(output.stdout == b"value" || output.status.code() == Some(4), "{output:?}");
    }
}
