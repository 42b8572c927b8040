//! Full stores, and where the listings say that the space has gone.

use serde_json::{Value, json};

use crate::harness::{MIB, Site, eventually};
use crate::insight::http;
use crate::rpc::Socket;

/// The status, whose parts must add up with the list of volumes.
fn accounts(site: &Site) -> Value {
    let (status, volumes) = (site.json("status"), site.json("volume list"));
    let parts = status["usage"].as_object().unwrap().values();
    assert_eq!(status["used"], parts.map(|it| it.as_u64().unwrap()).sum::<u64>());
    let listed = volumes.as_array().unwrap().iter().map(|it| it["used"].as_u64().unwrap());
    assert_eq!(status["usage"]["volumes"], listed.sum::<u64>());
    status
}

#[test]
fn a_full_store_takes_overwrites_of_unshared_blocks_and_says_that_it_is_full() {
    let site = Site::new();
    site.ok("volume create hog --size 1G");
    site.ok("volume create shared --size 1M");
    site.feed("write v", &vec![1; 8 * MIB]);
    site.feed("write shared", &vec![1; MIB]);
    // So that its first overwrite is of blocks that a retired base holds for it alone.
    for verb in ["create", "rollback", "delete"] {
        site.ok(&format!("snapshot {verb} v@s"));
    }
    site.ok("snapshot create shared@s");
    let _appliance = site.serve("");
    assert_eq!(http(&site, "GET /health").0, 200);
    assert!(!site.run("write hog", &vec![2; 128 * MIB]).status.success());
    let mut offset = 512 * MIB;
    while site.run(&format!("write hog --offset {offset}"), &[2; 16384]).status.success() {
        offset += 16384;
    }
    assert_eq!(http(&site, "GET /health").0, 503);
    for byte in 3..8 {
        site.feed("write v", &vec![byte; 8 * MIB]);
        site.feed("write v --offset 100", b"part of a block");
    }
    assert_eq!(site.ok("read v --offset 7M --length 1"), [7]);
    for words in ["write shared", "write v --offset 8M"] {
        assert!(String::from_utf8_lossy(&site.run(words, &[9; 16384]).stderr).contains("full"));
    }
    // A write that cannot fit is no reason to abort a transaction.
    let tx = site.text("tx begin");
    site.feed("write v", &[8; 4096]);
    assert!(!site.run("write hog --offset 900M", &[2; 65536]).status.success());
    assert_eq!(site.ok(&format!("read v --length 1 --tx {}", tx.trim())), [7]);
    site.ok(&format!("tx abort {}", tx.trim()));
    site.ok("volume delete hog");
    assert_eq!(http(&site, "GET /health").0, 200);
}

#[test]
fn discards_in_clones_and_deleted_bases_are_in_the_listings() {
    let site = Site::new();
    site.feed("write v", &vec![1; 48 * MIB]);
    site.ok("snapshot create v@image");
    let appliance = site.serve("");
    let mut host = appliance.host();
    for number in 0..32 {
        site.ok(&format!("volume clone v@image c{number}"));
        host.nsid = 2 + number;
        host.discard(&[(0, 48 * 256)]);
    }
    let status = accounts(&site);
    assert!(status["used"].as_f64().unwrap() > 0.95 * status["capacity"].as_f64().unwrap());
    (0..32).for_each(|number| _ = site.ok(&format!("volume delete c{number}")));

    site.ok("volume clone v@image clone");
    site.feed("write clone --offset 47M", &vec![2; 2 * MIB]);
    site.ok("snapshot delete v@image");
    site.ok("volume delete v");
    for appliance in [Some(appliance), None] {
        assert_eq!(accounts(&site)["usage"]["deleted_volumes"], 47 * MIB);
        assert_eq!(site.json("volume list")[0]["referenced"], 49 * MIB);
        assert!(site.notes("volume list").contains("deleted or rolled-back bases 47"));
        drop(appliance);
    }
}

#[test]
fn a_volume_that_was_rolled_back_says_what_it_refers_to() {
    let site = Site::new();
    site.feed("write v", &vec![1; 3 * MIB]);
    site.ok("snapshot create v@s --export");
    site.feed("write v --offset 2M", &vec![2; 5 * MIB]);
    let appliance = site.serve("");
    site.ok("snapshot rollback v@s");
    let mut host = appliance.host();
    let nuse = |host: &mut crate::harness::Host, nsid| {
        u64::from_le_bytes(host.session.identify(0, nsid).unwrap()[16..24].try_into().unwrap())
    };
    assert_eq!([nuse(&mut host, 1), nuse(&mut host, 2)], [768; 2]);
    host.write(767, &[3; 8192]);
    host.discard(&[(0, 10)]);
    assert_eq!(nuse(&mut host, 1), 759);
    assert_eq!(site.json("volume list")[0]["referenced"], 759 * 4096);
}

#[test]
fn cycles_of_snapshot_rollback_and_delete_can_go_on_for_ever() {
    let site = Site::empty();
    // Its list of volumes has room for about 2,400 retired ones.
    site.ok("format --link mem:128M --ram-cache 1M");
    let appliance = site.serve("");
    site.ok("volume create v --size 64M");
    let (mut socket, mut host) = (Socket::new(&site), appliance.host());
    for cycle in 0..3000u32 {
        host.write(cycle.into(), &cycle.to_le_bytes().repeat(1024));
        socket.call("snapshot.create", json!({ "snapshots": ["v@s"] })).unwrap();
        host.write(0, &[0xff; 4096]);
        for method in ["snapshot.rollback", "snapshot.delete"] {
            socket.call(method, json!({ "snapshot": "v@s" })).unwrap();
        }
    }
    assert!(
        (0..3000u32).all(|cycle| host.read(cycle.into(), 4096) == cycle.to_le_bytes().repeat(1024))
    );
    eventually(|| site.json("status")["used"] == 3000 * 4096);
}
