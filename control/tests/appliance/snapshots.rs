//! Snapshots, clones and rollback, through the commands.

use skink_client::{Error, IoError, Isolation};
use skink_drivers::nvme::{Status, nvm};

use crate::harness::{MIB, Site, random_bytes};

fn frees(site: &Site) -> Vec<u64> {
    let list = site.json("snapshot list");
    list.as_array().unwrap().iter().map(|it| it["frees"].as_u64().unwrap() / MIB as u64).collect()
}

#[test]
fn snapshots_outlive_cleaning_and_kills_and_give_their_space_back() {
    let site = Site::new();
    let appliance = site.serve("");
    let (first, second) = (random_bytes(8 * MIB), random_bytes(2 * MIB));
    site.feed("write v", &first);
    site.ok("snapshot create v@one");
    site.feed("write v", &second);
    site.ok("snapshot create v@two");
    site.ok("volume clone v@two copy");
    site.feed("write copy --offset 100", b"own");
    let (client, mut rng) = (appliance.client(), fastrand::Rng::new());
    let volume = client.volume("v").unwrap();
    (0..64).for_each(|at| client.write(&volume, at << 20, &[7; MIB]).unwrap());
    (0..2000).for_each(|_| client.write(&volume, rng.u64(..1024) << 16, &[7; 1 << 16]).unwrap());
    drop((client, appliance));

    assert_ne!(site.json("status")["lifetime"]["blocks_moved"], 0);
    let mut merged = [&second[..], &first[2 * MIB..]].concat();
    assert!(
        site.ok("read v@one --length 8M") == first && site.ok("read v@two --length 8M") == merged
    );
    assert_eq!(site.ok("read v@two --offset 8M --length 4"), [0; 4]);
    assert_eq!(frees(&site), [2, 0]);
    site.fails("volume resize v --size 1M --force", 1, "has snapshots");
    site.ok("snapshot delete v@two");
    merged[100..103].copy_from_slice(b"own");
    assert!(site.ok("read copy --length 8M") == merged);
    site.ok("volume delete copy");
    assert_eq!(frees(&site), [8]);
    site.ok("check");
    site.ok("snapshot delete v@one");
    assert_eq!(site.json("status")["used"], 64 * MIB);
    site.fails("read v@one", 1, "snapshot list");
}

#[test]
fn several_volumes_are_taken_at_one_instant() {
    let site = Site::new();
    site.ok("volume create w --size 4M");
    let appliance = site.serve("");
    let client = appliance.client();
    let (v, w) = (client.volume("v").unwrap(), client.volume("w").unwrap());
    std::thread::scope(|scope| {
        let taker = scope.spawn(|| {
            (0..10).for_each(|at| drop(site.ok(&format!("snapshot create v@{at} w@{at}"))))
        });
        for count in (1u32..).take_while(|_| !taker.is_finished()) {
            let mut tx = client.begin(Isolation::Snapshot).unwrap();
            tx.write(&v, 0, &count.to_le_bytes()).unwrap();
            tx.write(&w, MIB as u64, &count.to_le_bytes()).unwrap();
            tx.commit().unwrap();
        }
    });
    for at in 0..10 {
        assert_eq!(
            site.ok(&format!("read v@{at} --length 4")),
            site.ok(&format!("read w@{at} --offset 1M --length 4"))
        );
    }
    site.fails("snapshot create w@new v@0", 1, "already exists");
    site.fails("read w@new", 1, "no volume or snapshot");
}

#[test]
fn an_exported_snapshot_is_a_read_only_namespace() {
    let site = Site::new();
    let appliance = site.serve("");
    let mut host = appliance.host();
    host.write(0, &[1; 4096]);
    site.ok("snapshot create v@old");
    host.write(0, &[2; 4096]);
    assert_eq!(host.session.namespaces().unwrap().len(), 1);
    site.ok("snapshot export v@old");
    host.nsid = site.json("snapshot list")[0]["nsid"].as_u64().unwrap() as u32;
    assert_eq!(host.send(nvm::WRITE, 0, &[3; 4096]), Status::WRITE_PROTECTED);
    assert_eq!(host.discard(&[(0, 1)]), Status::WRITE_PROTECTED);
    assert_eq!(host.read(0, 4096), [1; 4096]);
    site.fails("write v@old", 1, "snapshot");
    site.ok("snapshot unexport v@old");
    assert_eq!(host.send(nvm::COMPARE, 0, &[1; 4096]), Status::INVALID_NAMESPACE);
}

#[test]
fn a_rollback_keeps_the_namespace_and_later_snapshots_and_ends_transactions() {
    let site = Site::new();
    let appliance = site.serve("");
    let (mut host, client) = (appliance.host(), appliance.client());
    host.write(0, &[1; 4096]);
    site.ok("snapshot create v@early");
    host.write(0, &[2; 8192]);
    site.ok("snapshot create v@late");
    let (volume, mut tx) =
        (client.volume("v").unwrap(), client.begin(Isolation::Snapshot).unwrap());
    tx.write(&volume, 0, &[3]).unwrap();
    site.ok("snapshot rollback v@early");
    assert_eq!(tx.commit(), Err(Error::Store(IoError::NoVolume)));
    assert_eq!(host.read(0, 8192), [[1; 4096], [0; 4096]].concat());
    site.ok("snapshot rollback v@late");
    drop(appliance);
    assert_eq!(site.ok("read v --length 8k"), [2; 8192]);
}
