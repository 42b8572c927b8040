//! Mirrors, stripes, the metadata and cache devices, and changing them, through the binary.

use std::fs;
use std::time::Duration;

use crate::harness::{MIB, Site, eventually, random_bytes};

fn site_with(devices: &str) -> (Site, Vec<u8>) {
    let (site, data) = (Site::empty(), random_bytes(8 * MIB));
    site.ok(&format!("format {devices} --ram-cache 1M"));
    site.ok("volume create v --size 64M");
    site.feed("write v", &data);
    (site, data)
}

#[track_caller]
fn assert_holds(site: &Site, data: &[u8]) {
    assert!(site.ok(&format!("read v --length {}", data.len())) == data);
}

fn text(site: &Site, words: &str) -> String {
    String::from_utf8(site.ok(words)).unwrap()
}

fn rename(site: &Site, from: &str, to: &str) {
    fs::rename(site.path(from), site.path(to)).unwrap();
}

#[test]
fn every_role_is_found_again_by_import() {
    let (site, data) = site_with(
        "--link a:128M,b:128M+c:128M,d:128M --link e:128M --meta m:128M,n:128M --cache k:128M",
    );
    let config = fs::read_to_string(site.path("skink-data/skink.toml")).unwrap();
    fs::remove_dir_all(site.path("skink-data")).unwrap();
    site.ok("import k n e d c b a m");
    let devices = |config: &str| {
        config.lines().filter(|line| line.contains('/')).map(str::to_owned).collect::<Vec<_>>()
    };
    assert_eq!(
        devices(&fs::read_to_string(site.path("skink-data/skink.toml")).unwrap()),
        devices(&config)
    );
    assert_holds(&site, &data);
    let status = text(&site, "status");
    for word in ["tail", "body", "meta", "cache", "tail hit rate", "write amplification 1."] {
        assert!(status.contains(word), "{status}");
    }
}

#[test]
fn format_warns_of_weak_metadata_and_refuses_what_cannot_work() {
    let site = Site::empty();
    site.fails("format --link a:128M,b:128M --meta m:128M", 0, "less redundant");
    let quiet = site.run("format --force --link a,b --meta m,n:128M", &[]);
    assert!(quiet.status.success() && !String::from_utf8_lossy(&quiet.stderr).contains("warning"));
    site.fails("format --force --link a --power-saving", 2, "--meta");
    site.fails(
        "format --force --link a --meta m --power-saving --cleaner compact-in-body",
        1,
        "choose one",
    );
    site.fails("format --force --link a --cache m,n", 2, "one device");
    site.fails("format --force --link a --cache mem:1G", 1, "volatile");
    site.ok("format --force --link a,b --meta m --cleaner compact-in-body");
    assert_eq!(site.json("status")["cleaner"], "compact-in-body");
}

#[test]
fn a_side_that_comes_back_is_not_believed_until_it_is_rebuilt() {
    let (site, _) = site_with("--link a:128M,b:128M");
    rename(&site, "b", "away");
    let data = random_bytes(8 * MIB);
    site.feed("write v", &data);
    assert!(text(&site, "status").contains("b of link 0 is missing"));

    rename(&site, "away", "b");
    rename(&site, "a", "away");
    site.fails("read v", 1, "out of date");
    site.fails("import b", 1, "out of date");
    rename(&site, "away", "a");
    assert!(text(&site, "status").contains("b of link 0 is stale"));
    assert_holds(&site, &data);

    site.fails("device replace a", 1, "in use in this store");
    site.ok("device replace b");
    assert!(text(&site, "status").contains("health     good"));
    fs::remove_file(site.path("a")).unwrap();
    assert_holds(&site, &data);
    site.ok("device replace a c:128M");
    fs::remove_file(site.path("b")).unwrap();
    assert_holds(&site, &data);
}

#[test]
fn scrub_repairs_a_mirror_while_it_serves() {
    let (site, _) = site_with("--link a:128M,b:128M");
    site.feed("write v", &[[0x51; 4096], [0x52; 4096]].concat());
    site.rot("a", 0x51);
    assert!(text(&site, "check").contains("`skink scrub` mends: 1"));
    let _appliance = site.serve("");
    assert_eq!(site.json("scrub")["repaired"], 1);
    ["a", "b"].iter().for_each(|side| site.rot(side, 0x52));
    site.fails("scrub", 1, "4 KiB cannot be read");
    assert_eq!(site.ok("read v --length 1"), [0x51]);
}

#[test]
fn links_come_and_go_under_a_host_and_comments_stay() {
    let (site, data) = site_with("--link a:128M");
    let path = site.path("skink-data/skink.toml");
    fs::write(&path, fs::read_to_string(&path).unwrap() + "# mine\n").unwrap();
    let appliance = site.serve("");
    let mut host = appliance.host();
    fs::write(site.path("taken"), random_bytes(MIB)).unwrap();
    site.fails("link add taken:128M", 1, "--force");
    site.fails("link remove 0", 1, "needs a link");
    site.fails("link remove 7", 1, "no link 7");
    for change in [
        "link add b:128M,c:128M",
        "link remove a",
        "link add a",
        "device replace c d:200M",
        "link remove 0",
    ] {
        let mut child = site.command(change).spawn().unwrap();
        while child.try_wait().unwrap().is_none() {
            let block = random_bytes(4096);
            host.write(4000, &block);
            assert_eq!(host.read(4000, 4096), block);
        }
        assert!(child.wait().unwrap().success(), "{change}");
    }
    drop(appliance);
    ["b", "c", "d"].iter().for_each(|name| fs::remove_file(site.path(name)).unwrap());
    assert_holds(&site, &data);
    assert!(fs::read_to_string(&path).unwrap().contains("# mine"));
}

#[test]
fn a_kill_during_a_change_of_devices_loses_nothing() {
    let (site, data) = site_with("--link a:128M --link b:128M");
    for round in 0..24 {
        let appliance = site.serve("");
        let links = site.json("status")["links"].as_array().unwrap().clone();
        let change = match (links.len(), round % 2) {
            (1, _) => format!("link add new{round}:128M"),
            (_, 0) => "link remove 0".to_owned(),
            _ => format!("device replace {} new{round}:128M", links[0]["device"].as_str().unwrap()),
        };
        let mut child = site.command(&change).stderr(std::process::Stdio::null()).spawn().unwrap();
        std::thread::sleep(Duration::from_micros(fastrand::u64(..2000 << (round % 7))));
        drop(appliance);
        child.wait().unwrap();
        assert_holds(&site, &data);
    }
    site.ok("check");
}

#[test]
fn salvage_rebuilds_the_volumes_when_the_metadata_is_lost() {
    let (site, mut data) = site_with("--link a:128M --link b:128M --meta m:128M");
    site.ok("volume create gone --size 1M");
    site.feed("write gone", b"deleted");
    site.ok("volume delete gone");
    site.ok("volume create empty --size 5M --block-size 512");
    site.feed("write v --offset 5", b"newer");
    data[5..10].copy_from_slice(b"newer");
    let volumes = site.json("volume list");
    site.fails("salvage", 1, "is sound");
    site.fails("salvage a", 1, "leave them out");
    rename(&site, "a", "away");
    site.fails("salvage --meta m:200M --force", 1, "a is missing");
    rename(&site, "away", "a");
    assert_eq!(fs::metadata(site.path("m")).unwrap().len(), 128 << 20);
    for salvage in ["salvage --meta m:128M", "salvage"] {
        fs::remove_file(site.path("m")).unwrap();
        site.fails("status", 1, "skink salvage");
        assert!(text(&site, salvage).contains("old discard"));
        assert_eq!(site.json("volume list"), volumes);
        assert_holds(&site, &data);
        site.ok("check");
    }
    assert!(site.json("status")["meta"].is_null());
}

#[test]
fn the_cache_device_serves_reads_and_can_be_lost_and_replaced() {
    let (site, data) = site_with("--link a:128M --cache k:128M");
    fs::write(site.path("k"), []).unwrap();
    let _appliance = site.serve("");
    assert_holds(&site, &data);
    assert_eq!(site.json("status")["cache"]["member"]["health"], "missing");
    site.ok("device replace k k:128M");
    eventually(|| {
        assert_holds(&site, &data);
        site.json("status")["lifetime"]["flash_hits"].as_u64() > Some(1000)
    });
}

#[test]
fn a_cache_device_can_be_taken_by_another_store_and_given_up() {
    let (site, data) = site_with("--link a:128M --cache k:128M");
    site.ok("--dir other format --link k --force");
    assert_holds(&site, &data);
    let path = site.path("skink-data/skink.toml");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace("\ncache", "\n# cache")).unwrap();
    assert!(text(&site, "status").contains("health     good"));
}
