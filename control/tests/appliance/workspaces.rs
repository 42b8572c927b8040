//! Trying a version of a program on a clone.

use crate::harness::Site;
use crate::programs::{PRINT, module};

/// The current version of `p` has written `old.` to `v`, and the one in workspace `w` has written `new.`.
fn tried() -> Site {
    let site = Site::new();
    site.feed("program load p -", module("old.", PRINT).as_bytes());
    site.feed("program load p - --trial", module("new.", PRINT).as_bytes());
    site.feed("write v", b"contents");
    site.ok("program run p v");
    site.ok("workspace create w --volume v --program p");
    assert_eq!(site.text("program run p v --workspace w"), "new.");
    assert_eq!([start(&site, "v"), start(&site, "w")], ["contentsold.", "contentsnew."]);
    site
}

fn start(site: &Site, volume: &str) -> String {
    site.text(&format!("read {volume} --length 12"))
}

/// What `v` starts with, and what `p` prints.
fn outcome(site: &Site) -> String {
    assert_eq!(site.json("workspace list"), serde_json::json!([]));
    site.ok("check");
    start(site, "v") + &site.text("program run p v")
}

#[test]
fn promoting_one_changes_the_data_and_the_version_together() {
    let site = tried();
    site.ok("host allow nqn.h --volume v");
    let appliance = site.serve("");
    let (mut host, client) = (appliance.host(), appliance.client_as("nqn.h"));
    client.write(&client.volume("v").unwrap(), 0, b"").unwrap();
    let other = appliance.client();
    other.write(&other.volume("w").unwrap(), 0, b"unflushd").unwrap();
    site.ok("workspace promote w");
    assert_eq!(host.read(0, 4096)[..12], *b"unflushdnew.");
    assert_eq!(client.read(&client.volume("v").unwrap(), 8..12).unwrap(), b"new.");
    drop(appliance);
    assert_eq!(outcome(&site), "unflushdnew.new.");
}

#[test]
fn one_that_is_thrown_away_leaves_nothing() {
    let site = tried();
    site.ok("volume create other --size 1M");
    site.fails("program run p other --workspace w", 1, "only its own volume");
    site.fails("program unload p@2", 1, "workspace w uses");
    site.fails("workspace delete v", 1, "no workspace v");
    assert_eq!(site.json("workspace list")[0]["program"], "p@2");
    site.ok("workspace delete w");
    assert_eq!(outcome(&site), "contentsold.old.");
}

#[test]
fn changes_to_the_volume_meanwhile_are_lost_only_by_force() {
    for (option, expected) in
        [("--force", "contentsnew.new."), ("--program-only", "Contentsold.new.")]
    {
        let site = tried();
        let appliance = site.serve("");
        site.feed("write v", b"C");
        drop(appliance);
        site.fails("workspace promote w", 1, "has changed since");
        assert_eq!(site.json("program list")[0]["current"], true);
        site.ok(&format!("workspace promote w {option}"));
        assert_eq!(outcome(&site), expected);
    }
    let site = tried();
    site.ok("snapshot create w@s");
    site.ok("volume delete v");
    site.ok("volume clone w@s v");
    site.fails("workspace promote w --force", 1, "has been deleted");
}

#[test]
fn a_call_that_a_promotion_overtakes_runs_the_new_version() {
    let site = tried();
    site.ok("volume create slow --size 4M");
    site.ok("volume set slow --max-bandwidth 1");
    // It reads `slow` until that has no limit, and only then opens its volume.
    let wait = "(call $read (call $open (i32.const 4) (i32.const 4)) (i64.const 0) (i32.const 4096) (i32.const 4096))";
    let late =
        module("old.slow", PRINT).replace("(local.set $v", &format!("{wait} {wait} (local.set $v"));
    site.feed("program load p -", late.as_bytes());
    let appliance = site.serve("");
    let client = appliance.client();
    let call = client.start_call(&skink_client::Program::new("p").unwrap(), b"v");
    client.poll();
    crate::harness::eventually(|| site.json("tx list")[0].is_object());
    site.ok("workspace promote w");
    site.ok("volume set slow --max-bandwidth 0");
    assert_eq!(call.wait().unwrap(), b"new.");
    assert_eq!(start(&site, "v"), "contentsnew.");
}
