//! The addresses that the appliance listens on and reports, each test in a network of its own.

use serde_json::json;
use skink_drivers::nvme::{DiscoveryEntry, fabrics, log, terminated};
use skink_nvmf::host::{Options, Session};
use zerocopy::FromBytes;

use crate::harness::{Site, eventually, isolated, system};

/// The addresses that discovery at `address` gives for the subsystem.
fn discovered(address: &str) -> Vec<String> {
    let options = Options::new(address.parse().unwrap());
    let mut session = Session::enable(&options, fabrics::DISCOVERY_NQN).unwrap();
    let page = session.log_page(log::DISCOVERY, 1024, 8192).unwrap();
    let entries = page.chunks(1024).map(|it| DiscoveryEntry::read_from_bytes(it).unwrap());
    let spell = |it: DiscoveryEntry| {
        format!("{} {}", terminated(&it.traddr).unwrap(), terminated(&it.trsvcid).unwrap())
    };
    entries.filter(|it| it.subtype == 2).map(spell).collect()
}

fn configure(site: &Site, lines: &str) {
    let text = site.file("skink-data/skink.toml") + lines;
    std::fs::write(site.path("skink-data/skink.toml"), text).unwrap();
}

#[test]
fn addresses_that_come_late_are_taken() {
    isolated(|| {
        let site = Site::new();
        configure(&site, "listen = ['192.0.2.1', '127.0.0.1', '[fe80::1%late0]:4421']\n");
        configure(&site, "metrics = '192.0.2.1'\n");
        let _appliance = site.spawn("serve --allow-any-host", "log");
        site.await_text("log", "[fe80::1%late0]:4421 is not up yet");
        site.feed("write v --target 127.0.0.1", b"x");
        assert_eq!(site.json("status")["serving"]["listen"], json!(["127.0.0.1:4420"]));
        assert!(site.text("status").contains("not listening on 192.0.2.1:4420 yet"));

        system("ip address add 192.0.2.1/32 dev lo");
        site.await_text("log", "listening on 192.0.2.1:4420");
        assert_eq!(site.ok("read v --length 1 --target 192.0.2.1"), b"x");
        assert_eq!(discovered("127.0.0.1:4420"), ["127.0.0.1 4420", "192.0.2.1 4420"]);
        eventually(|| minreq::get("http://192.0.2.1:9420/health").send().is_ok());

        system("ip link add late0 up type veth peer name late1");
        system("ip link set late1 up");
        system("ip address add fe80::1/64 dev late0 nodad");
        site.await_text("log", "nvme connect -t tcp -a fe80::1%late0 -s 4421");
        assert_eq!(site.ok("read v --length 1 --target [fe80::1%late0]:4421"), b"x");
        let source = Site::new();
        source.ok("volume create r --size 1M");
        source.ok("replicate r --to [fe80::1%late0]:4421");
        assert_eq!(site.json("status")["warnings"], json!([]));
        site.fails("read v --target [fe80::1]:4421", 2, "needs its interface");
        site.fails("read v --target fe80::1%never0", 2, "no such interface");
    });
}

#[test]
fn it_needs_one_address_and_every_port() {
    isolated(|| {
        let (site, other) = (Site::new(), Site::new());
        site.fails("serve --listen 192.0.2.1", 1, "no such address");
        let _appliance = site.spawn("serve --listen 192.0.2.1", "log");
        site.await_text("log", "to come up");
        system("ip address add 192.0.2.1/32 dev lo");
        site.await_text("log", "listening on 192.0.2.1:4420");
        other.fails("serve --listen 127.0.0.1 --listen 192.0.2.1", 1, "in use");
    });
}

#[test]
fn both_families_are_served_on_one_port() {
    isolated(|| {
        let site = Site::new();
        for listen in [
            "0.0.0.0:4420 --listen [::]:4420",
            "[::]:4420 --listen 0.0.0.0:4420",
            "[::]:4420",
            "::, 127.0.0.1",
            "127.0.0.1,0.0.0.0,::1,[::1]",
        ] {
            let appliance = site.serve(&format!("--listen {listen}"));
            for target in ["127.0.0.1", "::1", "[::1]", "[::1]:4420"] {
                assert_eq!(site.notes(&format!("read v --length 1 --target {target}")), "");
            }
            assert!(site.notes("read v --length 1 --target ::1:4420").contains("port 4420 of ::1"));
            assert_eq!(discovered("127.0.0.1:4420")[0], "127.0.0.1 4420", "{listen}");
            assert_eq!(discovered("[::1]:4420")[0], "::1 4420", "{listen}");
            assert_eq!(appliance.terminate(), Some(0));
        }
    });
}

#[test]
fn discovery_reports_what_is_advertised() {
    isolated(|| {
        let site = Site::new();
        configure(&site, "advertise = '192.0.2.7:14420'\n");
        for (options, reported) in [
            ("", &["192.0.2.7 14420"][..]),
            (
                "--advertise 192.0.2.8 --advertise [2001:db8::1]:9",
                &["192.0.2.8 4421", "2001:db8::1 9"],
            ),
        ] {
            let _appliance = site.serve(&format!("--listen 127.0.0.1:4421 {options}"));
            assert_eq!(discovered("127.0.0.1:4421"), reported);
            site.ok("read v --length 1 --target 127.0.0.1:4421");
        }
    });
}
