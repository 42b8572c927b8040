//! The store of each released format, which every later version must open.

use std::process::Command;

use serde_json::json;
use sha2::{Digest, Sha256};

use crate::harness::Site;

pub fn verify(site: &Site) {
    let expected = site.file("expected");
    assert!(expected.lines().count() > 30);
    for (digest, words) in expected.lines().map(|line| line.split_once(' ').unwrap()) {
        let found: String =
            Sha256::digest(site.ok(words)).iter().map(|it| format!("{it:02x}")).collect();
        assert_eq!(found, digest, "{words}");
    }
    let (volumes, hosts) = (site.json("volume list"), site.json("host list"));
    let [plain, sectors] = [0, 4].map(|at| &volumes[at]);
    assert_eq!(
        json!([
            plain["max_iops"],
            plain["share"],
            plain["retention"],
            sectors["block_size"],
            sectors["sync"],
            hosts[0]["volumes"]
        ]),
        json!([100_000, 50, {"versions": 8}, 512, true, ["plain:ro"]])
    );
    for words in
        ["kv check hash", "kv check tree", "kv check trial", "fs check files", "log check log"]
    {
        site.ok(words);
    }
    for words in
        ["kv get tree key-7", "fs cat files /folder-2/file-50", "log read log 9", "log read log 20"]
    {
        site.fails(words, 4, "");
    }
    site.fails("read spare-1", 1, "no volume");
}

pub fn unpack(name: &str) -> Site {
    let (site, archive) =
        (Site::empty(), format!("{}/../tests/fixtures/{name}.tar.xz", env!("CARGO_MANIFEST_DIR")));
    assert!(
        Command::new("tar")
            .args(["-xf", &archive, "-C"])
            .arg(site.path(""))
            .status()
            .unwrap()
            .success()
    );
    site
}

#[test]
fn format_1_can_be_salvaged() {
    let (site, names) = (unpack("format-1"), |site: &Site| {
        let all = ["volume list", "snapshot list"].map(|words| site.json(words));
        all.iter()
            .flat_map(|it| it.as_array().unwrap())
            .map(|it| it["name"].clone())
            .collect::<Vec<_>>()
    });
    std::fs::remove_file(site.path("skink-data/meta.img")).unwrap();
    site.ok("salvage");
    assert_eq!(names(&site), names(&unpack("format-1")));
    assert_eq!(site.text("read plain --length 5"), "newer");
}

#[test]
fn format_1_opens_whole_and_goes_on() {
    let site = unpack("format-1");
    site.ok("check");
    let appliance = site.serve("");
    let status = site.json("status");
    assert!(
        status["replayed"].as_u64() > Some(0) && status["replicas"].as_array().unwrap().len() == 1
    );
    verify(&site);
    let read =
        format!("read plain --length 5 --target {} --host-nqn nqn.fixture", appliance.address);
    assert_eq!(site.text(&format!("{read} --secret-file host.key")), "newer");
    site.fails(&read, 1, "secret");
    for words in [
        "kv put hash new value",
        "fs put files /new",
        "volume promote replica",
        "link remove 0",
        "scrub",
    ] {
        site.ok(words);
    }
    drop(appliance);
    let _appliance = site.serve("");
    verify(&site);
    assert_eq!(site.text("kv get hash new"), "value");
}
