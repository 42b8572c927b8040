//! Values as people type them.

use serde_json::json;

use crate::harness::Site;

#[test]
fn what_may_have_been_meant_otherwise_is_said() {
    let site = Site::new();
    for (words, understood) in [
        ("volume create w --size 100", "100 bytes"),
        ("volume resize w --size +100", "100 bytes"),
        ("volume set w --max-bandwidth 200", "200 bytes a second"),
        ("volume set w --max-bandwidth 8Mbps", "1000000 bytes a second"),
        ("volume set w --keep-age 30", "30 seconds"),
        ("volume set w --keep-age 30m", "30 minutes"),
        ("volume set w --keep-age 30M", "30 months"),
        ("--dir other format --link b.img:128M --ram-cache 16", "16 bytes"),
    ] {
        let notes = site.notes(words);
        assert_eq!(notes.matches(&format!("understood as {understood}")).count(), 1, "{notes}");
    }
    let kept = site.text("volume list");
    assert!(kept.contains("8 KiB") && kept.contains("2years 6months"), "{kept}");
    for words in [
        "volume create x --size 1073741824 --block-size 512",
        "read v --offset 5 --length 6",
        "volume set x --keep-age 0 --max-bandwidth 0",
    ] {
        assert_eq!(site.notes(words), "");
    }
    let settings = site.file("skink-data/skink.toml").replace("\"1MiB\"", "16");
    std::fs::write(site.path("skink-data/skink.toml"), settings + "cores = [0]\n").unwrap();
    let _appliance = site.serve_with_log("");
    assert!(site.file("log").contains("`ram-cache = 16` is understood as 16 bytes"));
}

#[test]
fn sizes_may_be_relative_and_limits_may_have_units() {
    let site = Site::new();
    let volume = |key: &str| site.json("volume list")[0][key].clone();
    site.ok("volume resize v --size +1G");
    assert_eq!(volume("size"), 1088 << 20);
    site.fails("volume resize v --size -1G", 1, "--force");
    site.fails("volume resize v --size -2G --force", 1, "between 1 byte");
    site.fails("volume resize v --size +15E", 1, "between 1 byte");
    site.ok("volume resize v --size -1G --force");
    assert_eq!(volume("size"), 64 << 20);
    site.ok("volume set v --max-bandwidth 200MB/s --max-iops 5k --share 1k --keep-versions 2k");
    assert_eq!(["max_bandwidth", "max_iops", "share"].map(volume), [200_000_000, 5000, 1000]);
    site.ok("volume set v --max-bandwidth none --max-iops Unlimited");
    assert_eq!(["max_bandwidth", "max_iops"].map(volume), [json!(null), json!(null)]);
    site.fails("volume set v --keep-versions 17M", 2, "from 0 to 16777216");
    site.fails("host allow nqn.h --volume v:r0", 2, "NAME:ro");
}

#[test]
fn a_list_of_devices_may_have_spaces() {
    let site = Site::empty();
    let mut format = site.command("format --cleaner Move_To_Tail --link");
    assert!(format.arg("a.img:128M, b.img:128M").output().unwrap().status.success());
    site.ok("link add c.img:128M, d.img:128M");
    site.ok("--dir other import a.img, b.img c.img,d.img");
    let status = site.json("--dir other status");
    assert_eq!((status["links"].as_array().unwrap().len(), &status["warnings"]), (2, &json!([])));
    assert!(site.path("b.img").exists() && !site.path(" b.img").exists());
}

#[test]
fn a_time_names_a_snapshot_everywhere() {
    const NAME: &str = "v@2026-12-25T10:30:00+01:00";
    let site = Site::new();
    site.feed("write v", b"old");
    site.ok(&format!("snapshot create {NAME} v@2026-12-25T09:30:00,5Z --export"));
    site.feed("write v", b"new");
    assert_eq!(site.json("snapshot list v")[0]["name"], NAME);
    let appliance = site.serve("");
    for route in [String::new(), format!("--target {}", appliance.address)] {
        assert_eq!(site.ok(&format!("read {NAME} --length 3 {route}")), b"old");
    }
    let namespaces = appliance.host().session.namespaces().unwrap();
    assert_eq!(namespaces[1].name.as_deref(), Some(NAME));
    site.ok(&format!("volume clone {NAME} at-10:30"));
    site.ok("host allow nqn.h --volume at-10:30:ro");
    site.ok("host allow nqn.i --volume at-10:30");
    let hosts = site.json("host list");
    assert_eq!([0, 1].map(|at| hosts[at]["volumes"][0].clone()), ["at-10:30:ro", "at-10:30"]);
    site.fails(&format!("host allow nqn.h --volume {NAME}:ro"), 2, "goes with its volume");
    site.fails("volume create v:ro --size 1M", 2, "a name has");
    site.ok(&format!("snapshot rollback {NAME}"));
    assert_eq!(site.ok("read v --length 3"), b"old");
    site.ok(&format!("snapshot delete {NAME}"));
    drop(appliance);
    site.ok("check");
}
