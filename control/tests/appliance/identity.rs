//! What tells one namespace, and one store, from another.

use serde_json::json;
use skink_drivers::nvme::{Status, nvm};

use crate::harness::Site;
use crate::rpc::Socket;

#[test]
fn no_namespace_identifier_is_used_twice() {
    let site = Site::empty();
    site.ok("format --link mem:128M --ram-cache 1M");
    let appliance = site.serve("");
    let (mut socket, mut host) = (Socket::new(&site), appliance.host());
    for number in 1..=4200 {
        socket.call("volume.create", json!({ "name": "v", "size": 4096 })).unwrap();
        if number == 1 || number > 4090 {
            let expected = if number == 1 { Status::SUCCESS } else { Status::INVALID_NAMESPACE };
            assert_eq!(host.send(nvm::WRITE, 0, &[1; 4096]).code(), expected.code(), "{number}");
        }
        socket.call("volume.delete", json!({ "name": "v" })).unwrap();
    }
    site.ok("volume create v --size 1M");
    host.nsid = site.json("volume list")[0]["nsid"].as_u64().unwrap() as u32;
    assert!(host.nsid > 4200);
    host.write(0, &[2; 4096]);
    assert_eq!(site.ok(&format!("read v --length 1 --target {}", appliance.address)), [2]);
}

#[test]
fn a_copy_of_a_store_can_be_given_its_own_identity() {
    let (site, copy) = (Site::empty(), Site::empty());
    site.ok("format --link a.img:128M,b.img:128M --ram-cache 1M");
    site.ok("volume create v --size 64M");
    site.feed("write v", b"kept");
    site.ok("snapshot create v@s --export");
    for name in ["a.img", "b.img"] {
        std::fs::copy(site.path(name), copy.path(name)).unwrap();
    }
    let identifiers = |site: &Site| {
        let appliance = site.serve("");
        let mut session = appliance.host().session;
        let namespaces = [1, 2].map(|nsid| session.identify(0, nsid).unwrap()[104..120].to_vec());
        let serial = session.identify(1, 0).unwrap()[4..24].to_vec();
        let nqn = appliance.connect_line.split(" -n ").last().unwrap().into();
        [[nqn, serial], namespaces].concat()
    };
    assert!(copy.notes("import a.img b.img").contains("--new-identity"));
    assert_eq!(identifiers(&copy), identifiers(&site));
    copy.ok("import --new-identity a.img b.img");
    assert!(identifiers(&copy).iter().zip(identifiers(&site)).all(|(new, old)| *new != old));
    assert_eq!(copy.text("read v@s --length 4"), "kept");
    let mixed = format!("import a.img {}", site.path("b.img").display());
    copy.fails(&mixed, 1, "different stores");
}

#[test]
fn a_copy_imported_in_the_wrong_directory_does_not_cost_the_original_its_witness() {
    let site = Site::empty();
    site.ok("format --link a.img:128M,b.img:128M --ram-cache 1M");
    for (from, to) in [("a.img", "c.img"), ("b.img", "d.img")] {
        std::fs::copy(site.path(from), site.path(to)).unwrap();
    }
    std::fs::rename(site.path("b.img"), site.path("away")).unwrap();
    site.ok("volume create v --size 1M");
    std::fs::rename(site.path("away"), site.path("b.img")).unwrap();
    assert!(site.notes("import --new-identity c.img d.img").contains("named other devices"));
    site.fails("import b.img", 1, "--force");
}
