//! Transactions from the command line, beside plain hosts, at their limits and across failures.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use skink_client::{Client, Error, IoError, Isolation, Options, Outcome, Transaction};
use skink_drivers::nvme::{Command, Status, nvm};
use skink_nvmf::vendor::opcode;

use crate::harness::{Host, MIB, Site, eventually, random_bytes, status};

fn begin(client: &Client) -> Transaction {
    client.begin(Isolation::Serializable).unwrap()
}

#[test]
fn commands_share_a_transaction_over_the_socket_and_the_network() {
    let site = Site::new();
    site.ok("volume create w --size 1M --block-size 512");
    site.fails("tx begin", 1, "skink serve");
    let appliance = site.serve("");
    let target = format!("--target {}", appliance.address);
    let [first, second, third] =
        ["", &target, "--isolation snapshot"].map(|it| site.text(&format!("tx begin {it}")));
    site.feed(&format!("write v --offset 16 --tx {first} {target}"), b"one");
    site.feed(&format!("write w --offset 5 --tx {first}"), b"two");
    assert_eq!(site.text(&format!("read v --offset 16 --length 3 --tx {first}")), "one");
    assert_eq!(site.ok("read v --offset 16 --length 3"), [0; 3]);
    for handle in [&second, &third] {
        site.ok(&format!("read v --offset 16 --length 1 --tx {handle}"));
        site.feed(&format!("write v --offset 32 --tx {handle}"), b"end");
    }
    assert_eq!(site.json("tx list")[2]["isolation"], "snapshot");
    site.ok(&format!("tx commit {first}"));
    site.fails(&format!("tx commit {second} {target}"), 3, "conflict");
    site.ok(&format!("tx commit {third}"));
    let (aborted, open) = (site.text("tx begin"), site.text("tx begin"));
    site.feed(&format!("write v --offset 16 --tx {aborted}"), b"bad");
    site.feed(&format!("write v --offset 16 --tx {open}"), b"bad");
    site.ok(&format!("tx abort {aborted}"));
    assert_eq!(site.json("tx list").as_array().unwrap().len(), 1);

    drop(appliance);
    site.ok(&format!("tx commit {first}"));
    site.fails(&format!("tx abort {first}"), 1, "has committed");
    [aborted, open].iter().for_each(|it| site.fails(&format!("tx commit {it}"), 1, "aborted"));
    site.fails(&format!("tx commit {}", "0".repeat(32)), 1, "handle");
    site.fails("tx commit 12", 2, "32 hexadecimal digits");
    assert_eq!(site.ok("read v --offset 16 --length 19"), [&b"one"[..], &[0; 13], b"end"].concat());
    assert_eq!(site.text("read w --offset 5 --length 3"), "two");
}

#[test]
fn standard_commands_take_part_in_conflicts() {
    let site = Site::new();
    let appliance = site.serve("");
    let (client, mut host) = (appliance.client(), appliance.host());
    let volume = client.volume("v").unwrap();
    let mut wins_against = |command: &dyn Fn(&mut Host) -> Status, expected| {
        let mut tx = begin(&client);
        tx.read_marked(&volume, 100..101).unwrap();
        tx.write(&volume, MIB as u64, &[1]).unwrap();
        assert_eq!(command(&mut host), expected);
        tx.commit().inspect_err(|error| assert_eq!(*error, Error::Conflict)).is_ok()
    };
    let (old, new, ok) = ([1; 4096], [2; 4096], Status::SUCCESS);
    assert!(wins_against(&|host| host.send(nvm::WRITE, 1, &old), ok));
    assert!(!wins_against(&|host| host.send(nvm::WRITE, 0, &old), ok));
    assert!(wins_against(&|host| host.send(nvm::COMPARE, 0, &old), ok));
    assert!(!wins_against(&|host| host.compare_and_write(0, &old, &new)[0], ok));
    assert!(wins_against(
        &|host| host.compare_and_write(0, &old, &new)[0],
        Status::COMPARE_FAILURE
    ));
    assert!(!wins_against(&|host| host.discard(&[(0, 4)]), ok));
    assert!(!wins_against(
        &|host| host.together([(host.command(nvm::WRITE_ZEROES, 0, 4096), &[])])[0],
        ok
    ));
}

#[test]
fn a_handle_widens_no_grant() {
    let site = Site::new();
    site.ok("volume create secret --size 1M");
    site.ok("snapshot create v@old secret@old");
    site.ok("host allow nqn.guest --volume v");
    let appliance = site.serve("");
    let owner = appliance.client();
    let guest = appliance.client_as("nqn.guest");
    let names: Vec<_> = guest.volumes().unwrap().into_iter().map(|volume| volume.name).collect();
    assert_eq!(names, ["v", "v@old"]);
    let (secret, refused) = (owner.volume("secret").unwrap(), Some(IoError::NoVolume.into()));
    let mut tx = begin(&owner);
    tx.write(&secret, 0, b"hidden").unwrap();
    let handle = tx.release().unwrap();
    assert_eq!(guest.take_over(handle).err(), refused);
    owner.take_over(handle).unwrap().commit().unwrap();

    let mut tx = guest.take_over(begin(&owner).release().unwrap()).unwrap();
    assert_eq!(tx.read(&secret, 0..6).err(), refused);
    assert_eq!(tx.read(&owner.volume("secret@old").unwrap(), 0..6).err(), refused);
    tx.write(&secret, 0, b"forged").unwrap();
    assert_eq!(tx.commit().err(), refused);
    assert_eq!(guest.write(&secret, 0, b"forged").err(), refused);
    assert_eq!(site.text("read secret --length 6"), "hidden");
}

#[test]
fn one_host_cannot_open_too_many_and_an_abandoned_one_is_aborted() {
    let site = Site::new();
    let appliance = site.serve("");
    let [greedy, other] = ["nqn.a", "nqn.b"].map(|host| appliance.client_as(host));
    let open: Vec<_> = (0..1024).map(|_| begin(&greedy)).collect();
    assert_eq!(greedy.begin(Isolation::Snapshot).err(), Some(IoError::TooMany.into()));
    begin(&other);
    drop((open, greedy, other, appliance));

    let path = site.path("skink-data/skink.toml");
    std::fs::write(&path, format!("tx-seconds = 1\n{}", std::fs::read_to_string(&path).unwrap()))
        .unwrap();
    let appliance = site.serve("");
    let client = appliance.client();
    let (volume, mut tx) = (client.volume("v").unwrap(), begin(&client));
    tx.write(&volume, 0, &[1]).unwrap();
    eventually(|| site.json("tx list").as_array().unwrap().is_empty());
    assert_eq!(tx.read(&volume, 0..1), Err(Error::Aborted));
    assert_eq!(tx.commit(), Err(Error::Aborted));
}

#[test]
fn old_versions_outlive_cleaning_and_give_way_when_the_store_fills() {
    let site = Site::new();
    let appliance = site.serve("");
    let (client, old) = (appliance.client(), random_bytes(MIB));
    let volume = client.volume("v").unwrap();
    let fill = |mebibytes: u64, byte| {
        (0..mebibytes).for_each(|at| client.write(&volume, at << 20, &[byte; MIB]).unwrap())
    };
    fill(64, 1);
    client.write(&volume, 0, &old).unwrap();
    let mut tx = begin(&client);
    (2..30).for_each(|byte| fill(8, byte));
    assert!(tx.read(&volume, 0..MIB as u64).unwrap() == old);
    // Both versions of the whole volume would not fit.
    fill(64, 0xff);
    assert_eq!(tx.read(&volume, 0..MIB as u64), Err(Error::Aborted));
    eventually(|| site.json("status")["used"] == 64 * MIB);
}

#[test]
fn please_cache_brings_blocks_into_ram() {
    let site = Site::new();
    site.feed("write v", &random_bytes(8 * MIB));
    let appliance = site.serve("");
    let client = appliance.client();
    let (volume, misses) = (client.volume("v").unwrap(), || {
        site.json("status")["lifetime"]["cache_misses"].as_u64().unwrap()
    });
    let cost = || {
        let before = misses();
        begin(&client).read(&volume, 0..8 * 4096).unwrap();
        misses() - before
    };
    assert_eq!([cost(), cost()], [8, 8]);
    client.please_cache(&volume, 0..8 * 4096).unwrap();
    assert_eq!(cost(), 0);
}

/// Passes everything on, but cuts the connection in place of the next answer once `cut` is set.
pub fn proxy(target: SocketAddr, cut: Arc<AtomicBool>) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let pump = |mut from: TcpStream, mut to: TcpStream, cut: Arc<AtomicBool>| {
        std::thread::spawn(move || {
            let mut buffer = [0; 16384];
            while let Ok(count @ 1..) = from.read(&mut buffer)
                && !cut.swap(false, Ordering::SeqCst)
                && to.write_all(&buffer[..count]).is_ok()
            {}
            let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
        })
    };
    std::thread::spawn(move || {
        for near in listener.incoming().map(Result::unwrap) {
            let Ok(far) = TcpStream::connect(target) else { continue };
            [&near, &far].into_iter().for_each(|stream| stream.set_nodelay(true).unwrap());
            pump(near.try_clone().unwrap(), far.try_clone().unwrap(), Arc::default());
            pump(far, near, cut.clone());
        }
    });
    address
}

#[test]
fn a_commit_whose_answer_is_lost_applies_once() {
    let (site, cut) = (Site::new(), Arc::new(AtomicBool::new(false)));
    let appliance = site.serve("");
    let (client, direct) = (
        Client::connect(Options::new(proxy(appliance.address, cut.clone()))).unwrap(),
        appliance.client(),
    );
    let (volume, mut tx) = (client.volume("v").unwrap(), begin(&client));
    tx.write(&volume, 0, &[1]).unwrap();
    cut.store(true, Ordering::SeqCst);
    let (handle, commit) = (tx.handle(), tx.start_commit());
    client.poll();
    eventually(|| direct.read(&volume, 0..1).unwrap() == [1]);
    // Repeating the commit would undo this.
    direct.write(&volume, 0, &[2]).unwrap();
    assert_eq!(commit.wait(), Ok(None));
    assert_eq!(direct.read(&volume, 0..1).unwrap(), [2]);
    assert_eq!(direct.resolve(handle), Ok(Outcome::Committed));
}

#[test]
fn random_vendor_commands_get_a_status_and_change_nothing() {
    let site = Site::new();
    let appliance = site.serve("");
    let (client, mut host, mut rng) =
        (appliance.client(), appliance.host(), fastrand::Rng::with_seed(1));
    use opcode::*;
    for _ in 0..3000 {
        let tx = begin(&client);
        let mut number = || [0, 1, 2, 16, 40, 4096, u32::MAX, rng.u32(..)][rng.usize(..8)];
        let dwords = [number(), number(), 0];
        let mut data: Vec<u8> = (0..10).flat_map(|_| number().to_le_bytes()).collect();
        let (volume, length) = (number(), number() as usize % 41);
        let opcode = rng.choice([LIST, KEEP, COMMIT, READ, ABORT, RELEASE, BEGIN, TAKE]).unwrap();
        let [cdw12, cdw13, cdw14, cdw15] =
            [0, 32, 64, 96].map(|shift| ((tx.handle().0 >> shift) as u32).into());
        let command = Command {
            cdw2: volume.into(),
            cdw12,
            cdw13,
            cdw14,
            cdw15,
            ..Command::new(opcode, 1, dwords)
        };
        data.truncate(if opcode & 1 == 1 { length } else { 0 });
        status(host.queue.run(command, &data, if opcode & 2 == 2 { length } else { 0 }));
    }
    assert_eq!(site.json("status")["used"], 0);
}

#[test]
fn reading_a_volume_from_after_its_beginning_ends_a_transaction() {
    let site = Site::new();
    site.ok("volume create w --size 1M");
    site.ok("snapshot create w@old");
    let _appliance = site.serve("");
    for (change, name) in [
        ("snapshot rollback w@old", "w"),
        ("snapshot create w@new", "w@new"),
        ("volume clone w@old copy", "copy"),
        ("volume create fresh --size 1M", "fresh"),
    ] {
        site.feed("write w", b"new");
        let handle = site.text("tx begin --isolation snapshot");
        site.feed(&format!("write v --tx {handle}"), b"bad");
        site.ok(change);
        site.fails(&format!("read {name} --length 3 --tx {handle}"), 3, "wrote nothing");
        site.fails(&format!("tx commit {handle}"), 1, "aborted");
    }
    assert_eq!(site.ok("read v --length 3"), [0; 3]);
    site.fails("snapshot list nothing", 1, "no volume");
}

#[test]
fn a_write_that_was_held_up_does_not_land_after_its_repeat() {
    let site = Site::new();
    let appliance = site.serve("");
    let (listener, target) = (TcpListener::bind("127.0.0.1:0").unwrap(), appliance.address);
    let (address, (hold, held)) = (listener.local_addr().unwrap(), std::sync::mpsc::channel());
    // It keeps the first write back, and never tells the appliance that a connection has ended.
    std::thread::spawn(move || {
        let armed = Arc::new(AtomicBool::new(true));
        for mut near in listener.incoming().map(Result::unwrap) {
            let (mut far, hold, armed) =
                (TcpStream::connect(target).unwrap(), hold.clone(), armed.clone());
            let (mut from, mut to) = (far.try_clone().unwrap(), near.try_clone().unwrap());
            std::thread::spawn(move || std::io::copy(&mut from, &mut to));
            std::thread::spawn(move || {
                let mut buffer = [0; 4096];
                while let Ok(count @ 1..) = near.read(&mut buffer) {
                    if buffer[..count].ends_with(b"late") && armed.swap(false, Ordering::SeqCst) {
                        near.shutdown(Shutdown::Both).unwrap();
                        return hold.send((far, buffer[..count].to_vec())).unwrap();
                    }
                    let _ = far.write_all(&buffer[..count]);
                }
            });
        }
    });
    let client = Client::connect(Options::new(address)).unwrap();
    let volume = client.volume("v").unwrap();
    client.write(&volume, 0, b"late").unwrap();
    client.write(&volume, 0, b"next").unwrap();
    assert_eq!(site.json("status")["connected"].as_array().unwrap().len(), 1);
    let (mut far, command) = held.recv().unwrap();
    let _ = far.write_all(&command);
    assert_eq!(client.read(&volume, 0..4).unwrap(), b"next");
}

#[test]
fn a_flush_does_not_vouch_for_writes_from_before_a_crash() {
    let site = Site::new();
    let appliance = site.serve("");
    let (address, [careful, careless]) = (appliance.address, [(); 2].map(|()| appliance.client()));
    let volume = careful.volume("v").unwrap();
    [&careful, &careless].iter().for_each(|client| client.write(&volume, 0, b"data").unwrap());
    careful.flush().unwrap();
    drop(appliance);
    let _appliance =
        crate::harness::Appliance::start(site.command(&format!("serve --listen {address}")));
    [&careful, &careless].iter().for_each(|client| client.write(&volume, 9, b"more").unwrap());
    assert_eq!([careful.flush(), careless.flush()], [Ok(()), Err(Error::Unflushed)]);
}
