//! Two appliances, one of which follows the other.

use std::process::{Child, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use skink_client::transport::{Answer, Op, Tcp, Transport};
use skink_client::{Client, Consistency, Error, IoError, Isolation, Session};
use skink_drivers::nvme::{Status, nvm};

use crate::harness::{MIB, Site, eventually, random_bytes};
use crate::transactions::proxy;

fn vacant() -> Site {
    let site = Site::empty();
    site.ok("format --link a.img:128M --ram-cache 1M");
    site
}

#[track_caller]
fn says(site: &Site, words: &str, saying: &str) {
    site.fails(words, 0, saying);
}

#[test]
fn only_changes_are_sent_and_a_promoted_replica_is_left_alone() {
    let (primary, second) = (Site::new(), vacant());
    let far = second.serve("");
    let replicate = format!("replicate v --to {}", far.address);
    primary.feed("write v --offset 1M", &random_bytes(4 * MIB));
    says(&primary, &replicate, "sent 4 MiB, discarded 0 B");
    let near = primary.serve("");
    primary.ok("volume resize v --size 80M");
    primary.feed("write v --offset 70M --at 5000", b"grown");
    near.host().discard(&[(256, 256)]);
    says(&primary, &replicate, "sent 4 KiB, discarded 1 MiB");
    says(&primary, &replicate, "sent 0 B, discarded 0 B");
    assert!(second.ok("read v") == primary.ok("read v"));
    assert_eq!(second.json("volume versions v"), primary.json("volume versions v"));
    assert_eq!(second.json("volume list")[0]["used"], 3 * MIB + 4096);
    assert_eq!(primary.json("snapshot list").as_array().unwrap().len(), 1);
    for site in [&primary, &second] {
        let replica = &site.json("status")["replicas"][0];
        assert_eq!(replica["version"], primary.json("volume versions v")["latest"]);
        assert!(replica["lag_seconds"].is_f64() && site.text("status").contains("LAG"));
    }
    assert_eq!(far.host().send(nvm::WRITE, 0, &[1; 4096]), Status::WRITE_PROTECTED);
    second.fails("write v", 1, "promote");
    second.fails("volume resize v --size 1G", 1, "promote");

    second.ok("volume promote v");
    second.feed("write v", b"own");
    primary.fails(&replicate, 1, "promoted");
    primary.fails(&format!("{replicate} --follow"), 1, "left alone");
    assert_eq!(second.text("read v --length 3"), "own");
    second.ok("volume delete v");
    primary.ok(&replicate);
    Site::new().fails(&replicate, 1, "a replica of another volume");
    primary.fails(&format!("replicate v --to {}", near.address), 1, "the primary itself");
    primary.ok("volume set v --name w");
    primary.fails(&format!("replicate w --to {}", far.address), 1, "is named v");
    primary.ok("volume set w --name v");
    let base = primary.json("snapshot list")[0]["name"].as_str().unwrap().to_owned();
    primary.ok(&format!("snapshot delete {base}"));
    primary.fails(&replicate, 1, "no longer has");
}

#[test]
fn a_host_fills_only_what_it_may_reach_and_a_rollback_is_followed() {
    let (primary, second) = (Site::new(), vacant());
    second.ok("volume create other --size 1M");
    second.ok("host allow nqn.narrow --volume other");
    let far = second.serve("");
    let replicate = format!("replicate v --to {}", far.address);
    primary.feed("write v", b"first");
    primary.ok("snapshot create v@early");
    primary.feed("write v --offset 2", &[7; 8192]);
    let narrow = || primary.fails(&format!("{replicate} --host-nqn nqn.narrow"), 1, "host allow");
    narrow();
    primary.ok(&replicate);
    narrow();
    primary.ok("snapshot rollback v@early");
    primary.ok(&replicate);
    assert!(second.ok("read v --length 1M") == primary.ok("read v@early --length 1M"));
}

#[test]
fn a_promoted_replica_has_only_the_versions_that_it_was_sent() {
    let (primary, second) = (Site::new(), vacant());
    let far = second.serve("");
    let replicate = format!("replicate v --to {}", far.address);
    primary.feed("write v --at 10", b"one");
    primary.ok(&replicate);
    second.ok("volume set v --keep-versions 100");
    primary.feed("write v --at 1000", b"two");
    primary.feed("write v --offset 8192 --at 2000", b"new");
    primary.ok(&replicate);
    second.ok("volume promote v");
    let firsts = || -> Vec<_> {
        second
            .json("volume versions v --offset 8192")
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["first"].clone())
            .collect()
    };
    assert_eq!(firsts(), [2000, 10]);
    drop(far);
    assert_eq!(firsts(), [2000, 10]);
    second.ok("read v --offset 8192 --length 3 --at 0..");
    second.fails("read v --at 1000", 1, "gone");
}

#[test]
fn salvage_of_either_side_ends_replication_and_keeps_numbers_rising() {
    for salvages_replica in [false, true] {
        let [primary, second] = [(); 2].map(|()| Site::empty());
        [&primary, &second]
            .iter()
            .for_each(|it| drop(it.ok("format --link a.img:128M --meta m.img:128M")));
        primary.ok("volume create v --size 1M");
        let replicate = || {
            let far = second.serve("");
            let output = primary.run(&format!("replicate v --to {}", far.address), &[]);
            assert_eq!(far.terminate(), Some(0));
            String::from_utf8(output.stderr).unwrap()
        };
        primary.feed("write v --at 1700000000000", b"one");
        assert!(replicate().contains("has version"));
        let salvaged = if salvages_replica { &second } else { &primary };
        std::fs::remove_file(salvaged.path("m.img")).unwrap();
        salvaged.ok("salvage");
        assert!(replicate().contains("salvaged"));
        assert!(salvaged.json("volume versions v")["latest"].as_u64() >= Some(1_700_000_000_000));
    }
}

#[test]
fn a_replica_of_a_replica_is_as_fresh_as_that() {
    let (primary, second, third) = (Site::new(), vacant(), vacant());
    let (near, far) = (second.serve(""), third.serve(""));
    let update = || {
        let started = std::time::Instant::now();
        primary.ok(&format!("replicate v --to {}", near.address));
        second.ok(&format!("replicate v --to {}", far.address));
        let lag = third.json("status")["replicas"][0]["lag_seconds"].as_f64().unwrap();
        assert!(lag <= started.elapsed().as_secs_f64() + 0.01);
    };
    update();
    std::thread::sleep(Duration::from_millis(200));
    update();
}

struct Follower(Child);

impl Drop for Follower {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

const STRIPES: u64 = 16;

/// Commit `count` fills stripe `count % STRIPES`, so a state shows which commit it follows.
fn commit(client: &Client, count: u64) -> Result<(), Error> {
    let volume = client.volume("v")?;
    client.transact(Isolation::Snapshot, |tx| {
        tx.write(&volume, count % STRIPES * 65536, &count.to_le_bytes().repeat(8192))
    })
}

fn state_of(data: &[u8]) -> u64 {
    let counts: Vec<_> = data.as_chunks().0.iter().map(|&it| u64::from_le_bytes(it)).collect();
    let last = *counts.iter().max().unwrap();
    let expected = |at: u64| last - (last + STRIPES - at / 8192) % STRIPES;
    assert!(
        counts.iter().zip(0..).all(|(&count, at)| count == expected(at)),
        "the primary never had this"
    );
    last
}

#[test]
fn a_follower_outlives_kills_and_cuts_and_the_replica_is_always_whole() {
    let (primary, second, cut) = (Site::new(), vacant(), Arc::new(AtomicBool::new(false)));
    let (mut near, mut far) = (primary.serve(""), second.serve(""));
    let listen = [&near, &far].map(|it| format!("--listen {}", it.address));
    let mut count = STRIPES * 2;
    (STRIPES..=count).for_each(|count| commit(&near.client(), count).unwrap());
    let words =
        format!("replicate v --to {} --follow --interval 0", proxy(far.address, cut.clone()));
    let follow = || Follower(primary.command(&words).stderr(Stdio::null()).spawn().unwrap());
    let shown =
        |client: &Client| match client.volume("v").and_then(|it| client.read(&it, 0..MIB as u64)) {
            Err(Error::NoVolume(_) | Error::Store(IoError::NotYet | IoError::NoVolume)) => 0,
            data => state_of(&data.unwrap()),
        };
    let (mut follower, mut before) = (follow(), 0);
    for round in 0..24 {
        let (writer, reader) = (near.client(), far.client());
        for _ in 0..fastrand::u32(5..30) {
            count += 1;
            commit(&writer, count).unwrap();
            let now = shown(&reader);
            assert!(now >= std::mem::replace(&mut before, now), "the replica went back");
        }
        match round % 4 {
            0 => cut.store(true, Ordering::SeqCst),
            1 => {
                drop(far);
                far = second.serve(&listen[1]);
            }
            2 => {
                drop(near);
                near = primary.serve(&listen[0]);
            }
            _ => {
                drop(follower);
                follower = follow();
            }
        }
        if round % 5 == 0 {
            let reader = far.client();
            eventually(|| shown(&reader) == count);
        }
    }
    let reader = far.client();
    eventually(|| shown(&reader) == count);
    primary.fails(&words, 1, "another `skink replicate`");
    eventually(|| primary.json("snapshot list").as_array().unwrap().len() == 1);
    drop((follower, far));
    second.ok("check");
}

#[test]
fn a_session_reads_from_the_nearest_store_that_keeps_its_guarantee() {
    let (primary, second) = (Site::new(), vacant());
    let (near, far) = (second.serve(""), primary.serve(""));
    primary.feed("write v", b"old");
    primary.ok(&format!("replicate v --to {}", near.address));
    let client = Client::over(Distant(
        Box::new(Tcp::connect(far.options(), Duration::ZERO).unwrap()),
        Default::default(),
    ));
    let volume = client.volume("v").unwrap();
    let levels = [
        Consistency::Eventual,
        Consistency::BoundedAge(Duration::from_secs(3600)),
        Consistency::ReadMyWrites,
        Consistency::BoundedVersions(0),
        Consistency::Strong,
    ];
    let mut sessions = levels.map(|level| Session::new(&client, &volume, level).unwrap());
    sessions.iter_mut().for_each(|session| session.add_replica(&near.client()).unwrap());
    sessions[2].write(0, b"new").unwrap();
    let read = |session: &mut Session| String::from_utf8(session.read(0..3).unwrap()).unwrap();
    assert_eq!(sessions.each_mut().map(read), ["old", "old", "new", "new", "new"]);
    second.ok("volume promote v");
    second.feed("write v", b"own");
    assert_eq!(read(&mut sessions[0]), "new");
    assert!(matches!(sessions[0].add_replica(&near.client()), Err(Error::Unrelated(_))));
    drop(near);
    assert_eq!(read(&mut sessions[1]), "new");
}

/// By its clock, each call takes five more seconds.
struct Distant(Box<dyn Transport>, Duration);

impl Transport for Distant {
    fn submit(&mut self, token: u64, op: Op) {
        self.1 += Duration::from_secs(5);
        self.0.submit(token, op);
    }

    fn poll(&mut self, block: bool, answers: &mut Vec<(u64, Answer)>) {
        self.0.poll(block, answers);
    }

    fn another(&self) -> Result<Box<dyn Transport>, Error> {
        self.0.another()
    }

    fn now(&self) -> std::time::Instant {
        self.0.now() + self.1
    }
}
