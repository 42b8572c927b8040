//! Older versions, through the commands.

use crate::harness::{MIB, Site, eventually, random_bytes};

#[test]
fn they_outlive_kills_and_a_gone_one_is_an_error() {
    let site = Site::new();
    site.ok("volume set v --keep-versions 2");
    let appliance = site.serve("");
    let target = format!("--target {}", appliance.address);
    for (version, way) in [(10, ""), (20, &target[..]), (30, ""), (40, &target)] {
        site.feed(&format!("write v --at {version} {way}"), version.to_string().as_bytes());
    }
    let refusal = site.run("write v --at 40", b"no");
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("above the volume's latest"));
    let check = |way: &str| {
        assert_eq!(
            site.json(&format!("volume versions v {way}")),
            serde_json::json!({ "oldest": 20, "latest": 40 })
        );
        assert_eq!(site.text(&format!("read v --length 2 --at 39 {way}")), "30");
        assert_eq!(site.text(&format!("read v --length 2 --at ..25 {way}")), "20");
        let contents = site.json(&format!("volume versions v --offset 0 --at 25..35 {way}"));
        assert_eq!(
            [&contents[0]["first"], &contents[0]["last"], &contents[1]["first"]],
            [30, 39, 20]
        );
        site.fails(&format!("read v --at 19 {way}"), 1, "gone");
        site.fails(&format!("read v --at 41 {way}"), 1, "not reached");
    };
    check(&target);
    drop(appliance);
    check("");
    site.fails("read v --at 5..4", 2, "LOW");
    site.fails("volume resize v --size 1M --force", 1, "--keep-versions 0");
    site.ok("volume set v --keep-versions 0");
    site.fails("read v --at 30", 1, "gone");
    site.ok("check");
}

#[test]
fn they_give_way_before_the_store_fills_and_expire_by_age() {
    let site = Site::new();
    site.ok("volume set v --keep-age 1day");
    let appliance = site.serve("");
    let (client, data) = (appliance.client(), random_bytes(MIB));
    let volume = client.volume("v").unwrap();
    (0..400).for_each(|at| client.write(&volume, (at % 40) << 20, &data).unwrap());
    let (oldest, latest) = client.versions(&volume).unwrap().into_inner();
    assert!(oldest.0 > 200 && oldest < latest, "{oldest}..{latest}");
    assert!(client.read_at(&volume, oldest, 0..MIB as u64).unwrap() == data);
    site.ok("volume set v --keep-age 1s");
    eventually(|| site.json("status")["used"] == 40 * MIB);
    assert_eq!(client.versions(&volume).unwrap(), latest..=latest);
}

#[test]
fn rotation_spreads_the_log_over_the_links() {
    let site = Site::empty();
    site.ok("format --link a.img:128M --link b.img:128M --link c.img:128M --placement rotate");
    site.ok("volume create v --size 30M");
    site.feed("write v", &random_bytes(30 * MIB));
    let status = site.json("status");
    let live =
        status["links"].as_array().unwrap().iter().map(|link| link["live"].as_u64().unwrap());
    assert!(live.min().unwrap() > 8 << 20, "{status}");
}

#[test]
fn a_shrinking_and_a_rollback_each_take_a_number_that_was_never_used() {
    let site = Site::new();
    let appliance = site.serve("");
    let latest = || site.json("volume versions v")["latest"].as_u64().unwrap();
    site.feed("write v --offset 8192 --at 50", b"hi");
    site.ok("volume resize v --size 4k --force");
    site.ok("volume resize v --size 1M");
    site.fails("read v --at 50", 1, "gone");
    site.ok("snapshot create v@small");
    let shrunk = latest();
    drop(appliance);
    assert_eq!(latest(), shrunk);
    site.ok("snapshot rollback v@small");
    assert!(latest() > 1 << 32);
}

#[test]
fn damage_to_an_older_version_is_not_blamed_on_what_is_sound() {
    let site = Site::new();
    site.ok("volume set v --keep-versions 10");
    site.feed("write v", &[1; 4096]);
    site.ok("snapshot create v@first");
    site.feed("write v", &[2; 4096]);
    site.feed("write v", &[3; 4096]);
    site.ok("snapshot create v@second");
    site.ok("volume clone v@first c");
    site.feed("write c", &[4; 4096]);
    for byte in [1, 2] {
        site.rot("a.img", byte);
    }
    for command in ["check", "scrub"] {
        let printed = String::from_utf8(site.run(command, &[]).stdout).unwrap();
        let damage = "damaged: volume v@first, offset 0, length 4096\n\
            only an older version is lost: volume v, offset 0, length 4096\n";
        assert!(printed.starts_with(damage), "{printed}");
    }
}
