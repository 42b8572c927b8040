//! What a well-behaved host sees.

use std::time::Duration;

use skink_drivers::nvme::{
    Command, DiscoveryEntry, ErrorEntry, Health, IdentifyNamespace, Status, admin, cns, fabrics,
    feature, log, nvm, register, terminated,
};
use skink_nvmf::host::{HostError, Options, Session, discover};
use skink_nvmf::wire::Framing;
use zerocopy::FromBytes;

use crate::harness::{Appliance, Host, MIB, Site, eventually, random_bytes, status};

#[test]
fn data_survives_every_framing_and_size() {
    let site = Site::new();
    site.ok("volume create sectors --size 8M --block-size 512");
    let appliance = site.serve("--listen [::1]:0");
    for variant in 0..8 {
        let mut options = appliance.options();
        (options.framing, options.flow_control) = (Framing::new(variant & 3, 0), variant < 4);
        let mut host = Host::connect(&options);
        for (nsid, shift) in [(1, 12), (2, 9)] {
            (host.nsid, host.shift) = (nsid, shift);
            let block = 1 << shift;
            for bytes in [block, 16384, 16384 + block, 131072, 131072 + block, MIB - block, MIB] {
                let (data, before) = (random_bytes(bytes), host.read(2, block));
                host.write(3, &data);
                assert!(host.read(3, bytes) == data && host.read(2, block) == before);
                assert_eq!(host.send(nvm::COMPARE, 3, &data), Status::SUCCESS);
                assert_eq!(host.send(nvm::COMPARE, 4, &data), Status::COMPARE_FAILURE);
            }
        }
    }
}

#[test]
fn zeroes_and_discards_read_back_as_zeros_and_free_space() {
    let site = Site::new();
    site.ok("volume create sectors --size 8M --block-size 512");
    let appliance = site.serve("");
    let mut host = appliance.host();
    (host.nsid, host.shift) = (2, 9);
    let mut expected = vec![1; MIB];
    host.write(0, &expected);
    let ranges: Vec<_> = (0..255).map(|n| (4 * n + 3, 2)).chain([(1024, 512)]).collect();
    assert_eq!(host.discard(&ranges), Status::SUCCESS);
    assert_eq!(
        status(host.queue.run(Command::on_blocks(nvm::WRITE_ZEROES, 2, 1599, 18), &[], 0)),
        Status::SUCCESS
    );
    for (first, count) in ranges.into_iter().chain([(1599, 18)]) {
        expected[first as usize * 512..][..count as usize * 512].fill(0);
    }
    assert_eq!(host.discard(&[(0, 1), (16384, 1)]), Status::LBA_OUT_OF_RANGE);
    assert!(host.read(0, MIB) == expected);
    let namespace =
        IdentifyNamespace::read_from_bytes(&host.session.identify(cns::NAMESPACE, 2).unwrap())
            .unwrap();
    assert_eq!((namespace.nuse.get(), namespace.nawupf.get()), (2048 - 512 - 16, 2047));
}

#[test]
fn compare_and_write_is_atomic_between_hosts() {
    let site = Site::new();
    let appliance = site.serve("");
    // Across two shards' stripes, and too long for the capsule.
    let increment = |host: &mut Host| loop {
        let old = host.read(252, 163840);
        assert!(old[4..] == old[..163836], "a read saw part of a write");
        let new =
            (u32::from_le_bytes(old[..4].try_into().unwrap()) + 1).to_le_bytes().repeat(40960);
        match host.compare_and_write(252, &old, &new) {
            [Status::SUCCESS, Status::SUCCESS] => return,
            statuses => assert_eq!(statuses, [Status::COMPARE_FAILURE, Status::FUSED_FAILED]),
        }
    };
    std::thread::scope(|scope| {
        for mut host in [(); 3].map(|()| appliance.host()) {
            scope.spawn(move || (0..100).for_each(|_| increment(&mut host)));
        }
    });
    assert_eq!(appliance.host().read(259, 4096)[..4], 300u32.to_le_bytes());
}

#[test]
fn bad_commands_get_their_status_and_are_logged() {
    let site = Site::new();
    let appliance = site.serve("");
    let mut host = appliance.host();
    let block = &[9; 4096][..];
    let (write, compare) = (host.command(nvm::WRITE, 0, 4096), host.command(nvm::COMPARE, 0, 4096));
    let first = Command { flags: Command::FUSE_FIRST, ..compare };
    let second = Command { flags: Command::FUSE_SECOND, ..write };
    let flush = Command::new(nvm::FLUSH, 1, [0; 3]);
    assert_eq!(
        host.together([(first, block), (flush, &[])]),
        [Status::FUSED_MISSING, Status::SUCCESS]
    );
    assert_eq!(host.together([(second, block)]), [Status::FUSED_MISSING]);
    assert_eq!(host.together([(first, block)]), [Status::FUSED_MISSING]);
    assert_eq!(
        host.together([(first, block), (Command { cdw10: 1.into(), ..second }, block)]),
        [Status::INVALID_FIELD; 2]
    );
    assert_eq!(host.compare_and_write(1 << 40, block, block), [Status::LBA_OUT_OF_RANGE; 2]);
    let cases = [
        (Command::new(0x55, 1, [0; 3]), block, Status::INVALID_OPCODE),
        (Command::new(0x7f, 1, [0; 3]), &[], Status::INVALID_OPCODE),
        (Command { nsid: 2.into(), ..write }, block, Status::INVALID_NAMESPACE),
        (Command { nsid: u32::MAX.into(), ..write }, block, Status::INVALID_NAMESPACE),
        (write, &block[..512], Status::SGL_LENGTH_INVALID),
        (write, &[], Status::SGL_LENGTH_INVALID),
        (host.command(nvm::WRITE, u64::MAX, 8192), block, Status::LBA_OUT_OF_RANGE),
        (host.command(nvm::WRITE, 0, 2 * MIB), &vec![9; 2 * MIB], Status::INVALID_FIELD),
        (
            Command::fabrics(fabrics::CONNECT, [0; 3]),
            &block[..1024],
            Status::COMMAND_SEQUENCE_ERROR,
        ),
        (host.command(nvm::WRITE, 16384, 4096), block, Status::LBA_OUT_OF_RANGE),
    ];
    for (command, data, expected) in cases {
        assert_eq!(host.together([(command, data)]), [expected], "{command:?}");
    }
    assert_eq!(host.read(0, 8192), [0; 8192]);
    let newest =
        ErrorEntry::read_from_bytes(&host.session.log_page(log::ERRORS, 0, 64).unwrap()).unwrap();
    assert_eq!((newest.count.get(), newest.lba.get(), newest.sq_id.get()), (17, 16384, 1));
    assert_eq!(status(host.session.identify(0x77, 0)), Status::INVALID_FIELD);
    assert_eq!(status(host.session.log_page(0x60, 0, 4)), Status::INVALID_LOG_PAGE);
    assert_eq!(status(host.session.log_page(log::HEALTH, 516, 4)), Status::INVALID_FIELD);
}

#[test]
fn smart_counts_what_happened_across_restarts() {
    let site = Site::new();
    site.feed("write v --offset 1M", &[0x5a; 4096]);
    site.rot("a.img", 0x5a);
    drop(site.serve(""));
    let appliance = site.serve("");
    let mut host = appliance.host();
    (0..3).for_each(|_| host.write(0, &vec![1; MIB]));
    (0..2).for_each(|_| drop(host.read(0, 4096)));
    assert_eq!(status(host.try_read(256, 4096)), Status::UNRECOVERED_READ_ERROR);
    assert_eq!(appliance.terminate(), Some(0));
    let appliance = site.serve("");
    let health =
        Health::read_from_bytes(&appliance.host().session.log_page(log::HEALTH, 0, 512).unwrap())
            .unwrap();
    let counts = [
        health.host_writes,
        health.data_units_written,
        health.host_reads,
        health.media_errors,
        health.error_entries,
        health.unsafe_shutdowns,
    ];
    assert_eq!(counts.map(|count| count.get()), [4, 7, 2, 1, 1, 1]);
}

#[test]
fn smart_gives_a_temperature_that_agrees_with_its_thresholds() {
    const UNDER: u32 = 1 << 20;
    let site = Site::new();
    let appliance = site.serve("");
    let mut session = appliance.host().session;
    let identity = session.identify(cns::CONTROLLER, 0).unwrap();
    let [warning, critical] =
        [266, 268].map(|at| u16::from_le_bytes([identity[at], identity[at + 1]]));
    let health = |session: &mut Session| {
        let health =
            Health::read_from_bytes(&session.log_page(log::HEALTH, 0, 512).unwrap()).unwrap();
        (health.temperature.get(), health.critical_warning)
    };
    let threshold = |session: &mut Session, opcode, dword| {
        let dwords = [feature::TEMPERATURE_THRESHOLD.into(), dword, 0];
        session.admin.run(Command::new(opcode, 0, dwords), &[], 0).unwrap().0
    };
    assert_eq!((health(&mut session), warning, critical), ((303, 0), 343, 358));
    assert_eq!([0, UNDER].map(|it| threshold(&mut session, admin::GET_FEATURES, it)), [343, 0]);
    for (dword, warning) in [(303, 2), (304, 0), (UNDER | 303, 2), (UNDER | 302, 0)] {
        threshold(&mut session, admin::SET_FEATURES, dword);
        assert_eq!(health(&mut session), (303, warning));
    }
    assert_eq!([0, UNDER].map(|it| threshold(&mut session, admin::GET_FEATURES, it)), [304, 302]);
}

/// Holds an event request open while `change` runs, and returns the event.
fn next_event(session: &mut Session, change: impl FnOnce()) -> u64 {
    session.admin.submit(1, Command::new(admin::ASYNC_EVENT, 0, [0; 3]), &[], 0);
    session.admin.poll(|answer| panic!("an event came early: {answer:?}")).unwrap();
    change();
    let mut event = None;
    eventually(|| {
        session.admin.poll(|answer| event = Some(answer.result)).map(|()| event.is_some()).unwrap()
    });
    event.unwrap()
}

fn enable_events(session: &mut Session, events: u32) {
    let command = Command::new(admin::SET_FEATURES, 0, [feature::ASYNC_EVENTS.into(), events, 0]);
    session.admin.run(command, &[], 0).unwrap();
}

#[test]
fn hosts_hear_of_volumes_at_once() {
    let site = Site::new();
    let appliance = site.serve("");
    let mut host = appliance.host();
    enable_events(&mut host.session, 1 << 8);
    host.nsid = 2;
    for (change, last_block) in [("create w --size 4k", 0), ("resize w --size 8k", 1)] {
        assert_eq!(
            next_event(&mut host.session, || drop(site.ok(&format!("volume {change}")))),
            0x0004_0002
        );
        assert_eq!(
            host.session.log_page(log::CHANGED_NAMESPACES, 0, 8).unwrap(),
            [2, 0, 0, 0, 0, 0, 0, 0]
        );
        host.write(last_block, &[1; 4096]);
    }
    assert_eq!(next_event(&mut host.session, || drop(site.ok("volume delete w"))), 0x0004_0002);
    assert_eq!(status(host.try_read(0, 4096)), Status::INVALID_NAMESPACE);
    assert_eq!(host.session.namespaces().unwrap().len(), 1);
}

#[test]
fn a_reset_ends_the_io_queues_and_a_shutdown_completes() {
    let site = Site::new();
    let appliance = site.serve("");
    let mut host = appliance.host();
    host.write(0, &[1; 4096]);
    host.session.configure(0).unwrap();
    host.session.await_status(register::CSTS_READY, 0).unwrap();
    assert!(matches!(host.try_read(0, 4096), Err(HostError::Connection(_))));
    assert_eq!(status(host.session.identify(cns::CONTROLLER, 0)), Status::COMMAND_SEQUENCE_ERROR);
    host.session.configure(register::CC_ENABLE).unwrap();
    host.queue = host.session.io_queue(8).unwrap();
    assert_eq!(host.read(0, 4096), [1; 4096]);
    host.session.configure(register::CC_ENABLE | 1 << 14).unwrap();
    host.session.await_status(0xf, register::CSTS_READY | register::CSTS_SHUT_DOWN).unwrap();
}

#[test]
fn a_silent_host_is_dropped_and_a_living_one_is_not() {
    let site = Site::new();
    let appliance = site.serve("");
    let mut options = appliance.options();
    options.keep_alive = Duration::from_secs(2);
    let (mut living, mut silent) = (Host::connect(&options), Host::connect(&options));
    eventually(|| {
        living.session.admin.run(Command::new(admin::KEEP_ALIVE, 0, [0; 3]), &[], 0).unwrap();
        site.json("status")["connected"].as_array().unwrap().len() == 1
    });
    eventually(|| silent.try_read(0, 4096).is_err());
    living.write(0, &[1; 4096]);
}

#[test]
fn discovery_gives_the_address_that_was_used() {
    let site = Site::new();
    let appliance = site.serve("--listen [::1]:0 --nqn nqn.2026-01.example:one");
    let mut session = Session::enable(&appliance.options(), fabrics::DISCOVERY_NQN).unwrap();
    assert_eq!(session.log_page(log::DISCOVERY, 0, 20).unwrap()[8], 2);
    let entries = session.log_page(log::DISCOVERY, 1024, 4096).unwrap();
    let (entry, rest) = DiscoveryEntry::read_from_prefix(&entries).unwrap();
    let texts =
        [&entry.traddr[..], &entry.trsvcid, &entry.subnqn].map(|field| terminated(field).unwrap());
    assert_eq!(
        (entry.adrfam, texts),
        (2, ["::1", &appliance.address.port().to_string(), "nqn.2026-01.example:one"])
    );
    assert_eq!(rest[1024..], [0; 2048]);
    assert_eq!(
        status(Session::enable(&appliance.options(), "nqn.other")),
        Status::CONNECT_INVALID_PARAMETERS
    );
}

/// Runs itself again in a network namespace whose loopback device also has an ordinary address.
#[test]
fn off_loopback_only_listed_hosts_get_in() {
    if std::env::var("SKINK_TEST_IN_NAMESPACE").is_err() {
        let script = r#"PATH=$PATH:/sbin; ip link set lo up && ip address add 198.51.100.1/32 dev lo && exec "$0" off_loopback"#;
        let mut again = std::process::Command::new("unshare");
        again
            .args(["--user", "--map-root-user", "--net", "sh", "-c", script])
            .arg(std::env::current_exe().unwrap());
        return assert!(again.env("SKINK_TEST_IN_NAMESPACE", "1").status().unwrap().success());
    }
    let site = Site::new();
    site.ok("volume create w --size 1M");
    let stranger = |appliance: &Appliance| {
        let mut options = Options::new(([198, 51, 100, 1], appliance.address.port()).into());
        (options.host, options.subsystem) = ("nqn.guest".parse().unwrap(), "nqn.s".parse().ok());
        options
    };
    let appliance = site.serve("--listen [::]:0 --nqn nqn.s");
    let options = stranger(&appliance);
    assert_eq!(status(Session::connect(&options)), Status::CONNECT_INVALID_HOST);
    assert!(discover(&options).unwrap().is_empty());
    Session::connect(&Options::new(([127, 0, 0, 1], appliance.address.port()).into())).unwrap();

    let mut discovery = Session::enable(&options, fabrics::DISCOVERY_NQN).unwrap();
    enable_events(&mut discovery, 1 << 31);
    assert_eq!(
        next_event(&mut discovery, || drop(site.ok("host allow nqn.guest --volume w"))),
        0x0070_f002
    );
    let mut host = Host::connect(&options);
    assert_eq!(
        host.session
            .namespaces()
            .unwrap()
            .iter()
            .map(|namespace| namespace.nsid)
            .collect::<Vec<_>>(),
        [2]
    );
    assert_eq!(status(host.try_read(0, 4096)), Status::INVALID_NAMESPACE);
    host.nsid = 2;
    host.write(0, &[1; 4096]);
    site.ok("host deny nqn.guest");
    assert!(matches!(host.try_read(0, 4096), Err(HostError::Connection(_))));

    drop(appliance);
    let appliance = site.serve("--listen 0.0.0.0:0 --nqn nqn.s --allow-any-host");
    let mut options = stranger(&appliance);
    assert_eq!(status(Session::connect(&options)), Status::CONNECT_INVALID_HOST);
    options.host = "nqn.anyone".parse().unwrap();
    Host::connect(&options).write(0, &[1; 4096]);
}
