//! Who may connect, how they prove it, and what they may then do.

use skink_client::{Bounds, ChapKey, Client, Error, IoError, Isolation};
use skink_dataplane::Op;
use skink_drivers::nvme::{Command, Status, admin, cns, fabrics, nvm, register};
use skink_nvmf::host::{HostError, Options, Queue, Session};
use skink_nvmf::vendor;
use skink_security::chap::{self, Carrier, Parties};

use crate::harness::{Host, MIB, Site, connect_only, eventually, status};

#[test]
fn a_grant_for_reading_holds_on_every_path() {
    let (site, source) = (Site::new(), Site::new());
    ["w", "hidden"]
        .into_iter()
        .for_each(|name| drop(site.ok(&format!("volume create {name} --size 1M"))));
    site.feed("write v", &[7; 4096]);
    site.ok("snapshot create v@s hidden@s --export");
    site.ok("host allow nqn.h --volume v:ro --volume w");
    site.ok("snapshot rollback v@s");
    assert_eq!(site.json("host list")[0]["volumes"], serde_json::json!(["w", "v:ro"]));
    let appliance = site.serve("");
    let (mut host, client, owner) = (
        Host::connect(&appliance.options_as("nqn.h")),
        appliance.client_as("nqn.h"),
        appliance.client(),
    );
    let names: Vec<_> =
        host.session.namespaces().unwrap().into_iter().filter_map(|it| it.name).collect();
    assert_eq!(names, ["v", "w", "v@s"]);
    const ATTRIBUTES: usize = 99;
    assert_eq!(
        [1, 2].map(|nsid| host.session.identify(cns::NAMESPACE, nsid).unwrap()[ATTRIBUTES]),
        [1, 0]
    );

    assert_eq!(host.read(0, 4096), [7; 4096]);
    let zeroes = host.command(nvm::WRITE_ZEROES, 0, 4096);
    let reserve = Command::new(nvm::RESERVATION_REGISTER, 1, [0; 3]);
    let refusals = [
        host.send(nvm::WRITE, 0, &[1; 4096]),
        host.discard(&[(0, 1)]),
        host.compare_and_write(0, &[7; 4096], &[1; 4096])[1],
        status(host.queue.run(zeroes, &[], 0)),
        status(host.queue.run(reserve, &[1; 16], 0)),
    ];
    assert_eq!(refusals, [Status::WRITE_PROTECTED; 5]);

    // With the owner's idea of the volumes, so that the library refuses nothing by itself.
    let [v, hidden, hidden_then] =
        ["v", "hidden", "hidden@s"].map(|name| owner.volume(name).unwrap());
    assert!(client.volume("v").unwrap().read_only && !v.read_only);
    for op in [
        Op::Write { volume: v.id, offset: 0, data: vec![1] },
        Op::Discard { volume: v.id, bytes: 0..4096 },
    ] {
        let part = &vendor::parts(&op)[0];
        assert_eq!(status(host.queue.run(part.command, part.data, 0)), Status::WRITE_PROTECTED);
    }
    let (protected, unknown) =
        (Some(Error::Store(IoError::WriteProtected)), Some(Error::Store(IoError::NoVolume)));
    let writing = |client: &Client| {
        let mut tx = client.begin(Isolation::Snapshot).unwrap();
        tx.write(&v, 0, &[1; 4096]).map(|()| tx).unwrap()
    };
    assert_eq!(writing(&client).commit().err(), protected);
    assert_eq!(writing(&client).release().err(), protected);
    assert_eq!(client.take_over(writing(&owner).release().unwrap()).err(), protected);
    for volume in [&hidden, &hidden_then] {
        assert_eq!(client.read(volume, 0..1).err(), unknown);
        assert_eq!(client.read_cheapest(volume, 0..1, Bounds::ANY).err(), unknown);
        assert_eq!(client.costs(volume, 0, Bounds::ANY).err(), unknown);
        assert_eq!(client.versions(volume).err(), unknown);
    }
    assert_eq!(site.ok("read v --length 4096"), [7; 4096]);
    client.write(&client.volume("w").unwrap(), 0, b"own").unwrap();

    source.ok("volume create r --size 1M");
    let replicate = format!("replicate r --to {} --host-nqn nqn.h", appliance.address);
    site.ok("host allow nqn.h --read-only");
    source.fails(&replicate, 1, "may only read");
    source.ok(&format!("replicate r --to {}", appliance.address));
    source.feed("write r", b"later");
    source.fails(&replicate, 1, "may only read");
    host.nsid = 2;
    assert_eq!(host.send(nvm::WRITE, 0, &[1; 4096]), Status::WRITE_PROTECTED);
}

#[test]
fn a_denied_host_is_cut_off_and_stays_out_even_on_loopback() {
    let site = Site::new();
    site.ok("host allow nqn.listed --volume v");
    let appliance = site.serve("");
    let mut bystander = appliance.host();
    for name in ["nqn.listed", "nqn.stranger"] {
        let mut host = Host::connect(&appliance.options_as(name));
        site.ok(&format!("host deny {name}"));
        assert!(matches!(host.try_read(0, 4096), Err(HostError::Connection(_))));
        assert!(matches!(
            Session::connect(&appliance.options_as(name)),
            Err(HostError::NothingOffered)
        ));
    }
    bystander.read(0, 4096);
    site.fails("host deny nqn.slip", 1, "not on the list");
    site.ok("host allow nqn.listed");
    assert_eq!(site.text("host list --denied"), "nqn.stranger");
    drop(appliance);
    let appliance = site.serve("--no-trust-loopback");
    assert!(Session::connect(&appliance.options()).is_err());
    Host::connect(&appliance.options_as("nqn.listed"));
}

#[test]
fn a_write_that_is_held_up_never_lands_once_its_connection_or_its_right_has_gone() {
    let site = Site::new();
    let appliance = site.serve("");
    let (mut reader, options) = (appliance.host(), appliance.options_as("nqn.h"));
    for (loss, block) in [("", 100), ("allow nqn.h --read-only", 101), ("deny nqn.h", 102)] {
        site.ok("host allow nqn.h");
        site.ok("volume set v --max-iops 1");
        let mut host = Host::connect(&options);
        for at in (0..60).chain([block]) {
            host.queue.submit(at, host.command(nvm::WRITE, at, 4096), &[1; 4096], 0);
        }
        while host.queue.in_flight() > 59 {
            host.queue.poll(|_| ()).map(|()| host.queue.wait()).unwrap();
        }
        let mut host = Some(host).filter(|_| !loss.is_empty());
        host.iter().for_each(|_| _ = site.ok(&format!("host {loss}")));
        site.ok("volume set v --max-iops 0");
        while host
            .as_mut()
            .is_some_and(|it| it.queue.poll(|_| ()).is_ok() && it.queue.in_flight() > 0)
        {}
        // This is answered only when those have left the store.
        site.ok("host allow nqn.h");
        Host::connect(&options);
        assert_eq!(reader.read(block, 4096), [0; 4096], "{loss}");
    }
}

#[test]
fn reads_that_wait_for_buffers_are_refused_once_the_grant_has_gone() {
    let site = Site::new();
    site.ok("volume create other --size 1M");
    site.ok("host allow nqn.h");
    site.ok("volume set v --max-iops 1");
    let appliance = site.serve("");
    let mut host = Host::connect(&appliance.options_as("nqn.h"));
    (0..100).for_each(|token| host.queue.submit(token, host.command(nvm::READ, 0, MIB), &[], MIB));
    while host.queue.in_flight() > 99 {
        host.queue.poll(|_| ()).map(|()| host.queue.wait()).unwrap();
    }
    site.ok("host allow nqn.h --volume other");
    site.ok("volume set v --max-iops 0");
    let mut last = None;
    while host.queue.in_flight() > 0 {
        host.queue.wait();
        host.queue
            .poll(|answer| last = last.or((answer.token == 99).then_some(answer.status)))
            .unwrap();
    }
    assert_eq!(last, Some(status(host.try_read(0, 4096))));
    assert_ne!(last, Some(Status::SUCCESS));
}

#[test]
fn changing_only_keys_keeps_the_grant() {
    let site = Site::new();
    site.ok("volume create w --size 1M");
    site.key::<ChapKey>("secret", "key");
    site.key::<skink_client::TlsKey>("tls", "tls");
    let appliance = site.serve("");
    let grant = || {
        let host = &site.json("host list")[0];
        (host["volumes"].clone(), host["read_only"].clone())
    };
    for options in ["--read-only", "--volume v:RO --volume w:rw", "--volume v"] {
        site.ok(&format!("host allow nqn.h {options}"));
        let granted = grant();
        for keys in [
            "--secret-file key",
            "--tls-key-file tls",
            "--clear-keys --secret-file key",
            "--clear-keys",
        ] {
            assert!(site.notes(&format!("host allow nqn.h {keys}")).contains("keeps its grant"));
            assert_eq!(grant(), granted, "{options}, then {keys}");
            assert_eq!(site.json("host list")[0]["has_secret"], keys != "--clear-keys");
        }
    }
    assert!(matches!(appliance.client_as("nqn.h").volume("w"), Err(Error::NoVolume(_))));
    site.ok("volume delete v");
    assert!(site.notes("host allow nqn.h --secret-file key").contains("(none)"));
    assert!(site.notes("host allow nqn.h").contains("may now reach every volume"));
    site.ok("host allow nqn.h --volume w --secret-file key");
    assert_eq!(grant().0[0], "w");
    site.ok("host deny nqn.h");
    assert!(site.notes("host allow nqn.h --secret-file key").contains("new to the list"));
    assert!(grant().0.is_null());
}

#[test]
fn a_slip_neither_shows_a_key_nor_changes_the_wrong_store() {
    let site = Site::new();
    let key = site.text("host key secret");
    for words in ["host allow", "host allow nqn.h", "import"] {
        let message = String::from_utf8(site.run(&format!("{words} {key}"), &[]).stderr).unwrap();
        assert!(!message.is_empty() && !message.contains(&key[12..20]), "{message}");
    }
    for words in ["write v", "kv format v --index hash", "log create v", "fs mount v ."] {
        site.fails(&format!("{words} --host-nqn nqn.h"), 2, "--target");
    }
    let _appliance = site.serve("");
    std::fs::write(site.path("skink-data/skink.toml"), "slip = 1").unwrap();
    assert!(site.text("status").contains("the next start will fail"));
}

fn open(options: &Options) -> Queue {
    Queue::open(options, "", 31).unwrap()
}

#[test]
fn nothing_passes_on_any_queue_before_authentication_ends() {
    let site = Site::new();
    let [secret, controller_secret] =
        ["host", "controller"].map(|name| site.key::<ChapKey>("secret", name));
    site.ok("host allow nqn.h --secret-file host --controller-secret-file controller");
    let appliance = site.serve("--nqn nqn.s");
    let mut options = appliance.options_as("nqn.h");
    (options.subsystem, options.keys.secret) = ("nqn.s".parse().ok(), Some(secret.clone()));
    let session = Session::connect(&options).unwrap();
    let (host, subsystem) = ("nqn.h".to_owned(), "nqn.s".to_owned());
    let parties = Parties { host, subsystem, secret, controller_secret: Some(controller_secret) };

    /// Tries every opcode before each message.
    struct Impatient(Queue);
    impl Impatient {
        fn pester(&mut self) -> &mut Queue {
            let properties = [fabrics::PROPERTY_GET, fabrics::PROPERTY_SET]
                .map(|it| Command::fabrics(it, [0, register::CC, 1]));
            for command in (0..=255).map(|opcode| Command::new(opcode, 1, [0; 3])).chain(properties)
            {
                assert_eq!(status(self.0.run(command, &[], 0)), Status::AUTHENTICATION_REQUIRED);
            }
            &mut self.0
        }
    }
    impl Carrier for Impatient {
        type Error = HostError;
        fn send(&mut self, message: &[u8]) -> Result<(), HostError> {
            self.pester().send(message)
        }
        fn receive(&mut self) -> Result<Vec<u8>, HostError> {
            self.pester().receive()
        }
    }
    let (keep_alive, flush) =
        (Command::new(admin::KEEP_ALIVE, 0, [0; 3]), Command::new(nvm::FLUSH, 1, [0; 3]));
    let get = Command::fabrics(fabrics::PROPERTY_GET, [0, register::CC, 0]);
    for (controller, queue_id, command) in
        [(fabrics::ANY_CONTROLLER, 0, get), (session.identity.cntlid.get(), 1, flush)]
    {
        let (queue, result) = connect_only(open(&options), &options, controller, queue_id);
        assert_ne!(result.unwrap() & fabrics::MUST_AUTHENTICATE, 0);
        let mut queue = Impatient(queue);
        chap::authenticate(&parties, &mut queue).unwrap();
        queue.0.run(command, &[], 0).unwrap();
        chap::authenticate(&parties, &mut queue.0).unwrap();

        let wrong = Parties { secret: ChapKey::generate(), ..parties.clone() };
        assert!(chap::authenticate(&wrong, &mut queue.0).is_err());
        assert!(queue.0.run(command, &[], 0).is_err());
        eventually(|| matches!(queue.0.run(keep_alive, &[], 0), Err(HostError::Connection(_))));
    }
}

#[test]
fn secrets_are_demanded_kept_and_never_shown() {
    let (site, source) = (Site::new(), Site::new());
    let appliance = site.serve_with_log("");
    let mut unproved = Host::connect(&appliance.options_as("nqn.h"));
    let [secret, ..] =
        ["host", "controller", "other"].map(|name| site.key::<ChapKey>("secret", name));
    site.fails("host allow nqn.h --controller-secret-file host", 1, "needs a secret for the host");
    let marked = format!("\u{feff}{}", site.file("host").replace('\n', "\r\n"));
    std::fs::write(
        site.path("wide"),
        Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes)),
    )
    .unwrap();
    site.ok("host allow nqn.h --secret-file wide --controller-secret-file controller");
    assert!(unproved.try_read(0, 4096).is_err());
    site.ok("host allow nqn.h --read-only");
    site.ok("host allow nqn.h");

    let read = format!("read v --length 1 --target {}", appliance.address);
    site.fails(&format!("{read} --host-nqn nqn.h"), 1, "--secret-file");
    for wrong in ["other", "host --controller-secret-file other"] {
        site.fails(&format!("{read} --host-nqn nqn.h --secret-file {wrong}"), 1, "secrets differ");
    }
    let mutual = "--secret-file host --controller-secret-file controller";
    site.fails(&format!("{read} --host-nqn nqn.open {mutual}"), 1, "does not authenticate");
    site.ok(&format!("{read} --host-nqn nqn.h {mutual}"));
    site.key::<skink_client::TlsKey>("tls", "tls");
    site.ok("host allow nqn.sender --secret-file other --tls-key-file tls");
    source.ok("volume create r --size 1M");
    source.feed("write r", b"sent");
    let [other, tls] = ["other", "tls"].map(|name| site.path(name).display().to_string());
    source.ok(&format!(
        "replicate r --to {} --host-nqn nqn.sender --secret-file {other} --tls-key-file {tls}",
        appliance.address
    ));
    assert_eq!(site.ok("read r --length 4"), b"sent");

    let mut options = appliance.options_as("nqn.h");
    options.keys.secret = Some(secret);
    let mut proved = Host::connect(&options);
    site.ok("host allow nqn.h --secret-file other");
    proved.write(0, &[1; 4096]);
    assert!(matches!(Session::connect(&options), Err(HostError::Authentication(_))));

    let slip =
        site.run(&format!("host allow nqn.h --secret-file {}", site.file("host")), &[]).stderr;
    let mut shown = ["status", "status --json", "host list", "host list --json"]
        .map(|it| site.text(it))
        .concat();
    shown +=
        &(site.file("log") + &site.file("skink-data/skink.toml") + str::from_utf8(&slip).unwrap());
    assert!(shown.contains("nqn.h failed to authenticate") && shown.contains("that is a key"));
    for name in ["host", "controller", "other", "tls"] {
        assert!(!shown.contains(&site.file(name)[20..40]));
    }
    drop(appliance);
    let appliance = site.serve("");
    assert!(matches!(Session::connect(&appliance.options_as("nqn.h")), Err(HostError::NoSecret)));
    site.ok("host allow nqn.h --clear-keys");
    Host::connect(&appliance.options_as("nqn.h"));
}

#[test]
fn discovery_offers_every_listener_and_a_silent_path_ends_before_the_host_leaves_it() {
    let site = Site::new();
    let appliance = site.serve("--listen 127.0.0.1:0 --listen 0.0.0.0:0");
    let second: std::net::SocketAddr =
        site.json("status")["serving"]["listen"][1].as_str().unwrap().parse().unwrap();
    let mut options = appliance.options();
    let mut first = Host::connect(&options);
    options.address.set_port(second.port());
    let log = Session::enable(&options, fabrics::DISCOVERY_NQN)
        .unwrap()
        .log_page(0x70, 1024, 3072)
        .unwrap();
    let ports = log
        .chunks(1024)
        .map(|entry| skink_drivers::nvme::terminated(&entry[32..64]).unwrap().parse().unwrap());
    assert_eq!(
        ports.collect::<Vec<u16>>(),
        [second.port(), appliance.address.port(), second.port()]
    );

    // Traffic on an I/O queue keeps a lone controller alive, but not one of several.
    options.keep_alive = std::time::Duration::from_secs(2);
    let mut busy = Host::connect(&options);
    eventually(|| busy.try_read(0, 4096).is_err());
    first.write(0, &[1; 4096]);
}
