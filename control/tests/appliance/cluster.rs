//! A shared log over three appliances, with its views in etcd.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use skink_apps::log::{Cluster, Log, Position};
use skink_service::calls::Base64;

use crate::harness::{Appliance, Site, eventually, tool};
use crate::log::{entries, settle};

pub struct Etcd {
    process: Child,
    pub url: String,
    _site: Site,
}

impl Etcd {
    /// On an address of its own, so that no other test takes its ports.
    pub fn start() -> Self {
        let ip = format!("127.{}.{}.9", fastrand::u8(1..), fastrand::u8(..));
        let ports = [(); 2].map(|()| TcpListener::bind((&ip[..], 0)).unwrap());
        let ([url, peer], site) =
            (ports.map(|it| format!("http://{}", it.local_addr().unwrap())), Site::empty());
        let process = tool("etcd")
            .args(["--listen-client-urls", &url, "--advertise-client-urls", &url])
            .args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer])
            .args(["--initial-cluster", &format!("default={peer}"), "--data-dir"])
            .arg(site.path("etcd"))
            .stderr(Stdio::null())
            .spawn()
            .expect("scripts/setup fetches etcd");
        let is_up = || {
            Log::open_in(&Cluster::new([&url]), "-")
                .is_err_and(|it| it.to_string().contains("no such log"))
        };
        eventually(is_up);
        Self { process, url, _site: site }
    }

    fn ask(&self, method: &str, request: &serde_json::Value) -> serde_json::Value {
        let answer = minreq::post(format!("{}/v3/kv/{method}", self.url))
            .with_body(request.to_string())
            .send()
            .unwrap();
        assert_eq!(answer.status_code, 200);
        serde_json::from_slice(answer.as_bytes()).unwrap()
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

struct Trio {
    etcd: Etcd,
    sites: [Site; 3],
    addresses: [SocketAddr; 3],
    appliances: [Option<Appliance>; 3],
}

impl Trio {
    fn new(copies: usize) -> Self {
        let sites = [(); 3].map(|()| Site::new());
        let ip = format!("127.{}.{}.8", fastrand::u8(1..), fastrand::u8(..));
        let appliances = sites.each_ref().map(|site| {
            site.ok("log create l");
            site.serve(&format!("--listen {ip}:0 --cores 0"))
        });
        let addresses = appliances.each_ref().map(|it| it.address);
        let trio = Self { etcd: Etcd::start(), sites, addresses, appliances: appliances.map(Some) };
        let nodes = addresses.map(|it| format!("--node {it}")).join(" ");
        trio.sites[0].ok(&trio.words(&format!("create l {nodes} --copies {copies}")));
        trio
    }

    fn words(&self, command: &str) -> String {
        format!("log {command} --etcd {}", self.etcd.url)
    }

    fn open(&self) -> Log {
        Log::open_in(&Cluster::new([&self.etcd.url]), "l").unwrap()
    }

    fn restart(&mut self, node: usize) {
        self.appliances[node] = None;
        self.appliances[node] =
            Some(self.sites[node].serve(&format!("--listen {} --cores 0", self.addresses[node])));
    }

    fn nodes(&self) -> serde_json::Value {
        self.sites[0].json(&self.words("status l"))["nodes"].take()
    }
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// Runs `disturb` beside four appenders and two readers. It gets a function that waits for more appends.
fn under_load(trio: &mut Trio, disturb: impl FnOnce(&mut Trio, &dyn Fn())) {
    let (stop, count) = (&AtomicBool::new(false), &AtomicUsize::new(0));
    let (appenders, readers) =
        ([0, 1, 2, 3].map(|it| (it, trio.open())), [(); 2].map(|()| trio.open()));
    let append = move |(thread, log): (usize, Log)| {
        let append = |number: usize| {
            let entry = format!("{thread} {number} ").repeat(1 + number % 300).into_bytes();
            (log.append(&entry).inspect(|_| _ = count.fetch_add(1, SeqCst)).unwrap(), entry)
        };
        let appended: Vec<_> = (0..).take_while(|_| !stop.load(SeqCst)).map(append).collect();
        assert!(appended.is_sorted_by(|a, b| a.0 < b.0));
        appended
    };
    let read = move |log: Log| {
        let mut seen = Vec::new();
        while !stop.load(SeqCst) {
            match Position(seen.len() as u64) {
                next if next < log.tail().unwrap() => seen.push(settle(&log, next)),
                _ => std::thread::sleep(std::time::Duration::from_millis(20)),
            }
        }
        seen
    };
    let go_on = || {
        let wanted = count.load(SeqCst) + 60;
        eventually(|| count.load(SeqCst) > wanted);
    };
    let (appended, seen) = std::thread::scope(|scope| {
        let stopper = SetOnDrop(stop);
        let appenders = appenders.map(|it| scope.spawn(move || append(it)));
        let readers = readers.map(|it| scope.spawn(move || read(it)));
        go_on();
        disturb(trio, &go_on);
        drop(stopper);
        (appenders.map(|it| it.join().unwrap()).concat(), readers.map(|it| it.join().unwrap()))
    });
    let all = entries(&trio.open());
    assert_eq!(all.len(), appended.len(), "each is there once, at a position of its own");
    assert!(all == BTreeMap::from_iter(appended));
    for seen in seen {
        assert!(seen.iter().flatten().count() > 0);
        assert!(seen.iter().zip(0..).all(|(entry, at)| entry.as_ref() == all.get(&Position(at))));
    }
}

#[test]
fn it_outlives_the_sequencers_node_and_then_a_replicas() {
    let mut trio = Trio::new(3);
    under_load(&mut trio, |trio, go_on| {
        for node in [0, 2] {
            trio.appliances[node] = None;
            go_on();
        }
    });
    assert_eq!(trio.nodes(), serde_json::json!([trio.addresses[1]]));
    assert!(trio.sites[0].text(&trio.words("status l")).contains("1 of 3 copies"));
    trio.sites[0].fails(&trio.words("repair l"), 1, "add an appliance");
}

#[test]
fn repairs_under_load_let_each_node_be_lost_in_turn() {
    let mut trio = Trio::new(2);
    under_load(&mut trio, |trio, go_on| {
        trio.restart(0);
        go_on();
        for node in 0..3 {
            trio.sites[0].ok(&trio.words(&format!("repair l --node {}", trio.addresses[0])));
            trio.appliances[node] = None;
            go_on();
            trio.restart(node);
            trio.sites[0].ok(&trio.words(&format!("repair l --node {}", trio.addresses[node])));
        }
    });
    assert_eq!(trio.nodes().as_array().unwrap().len(), 3);
    trio.sites.iter().for_each(|site| _ = site.ok("log check l"));
}

#[test]
fn it_waits_for_an_entrys_last_copy_and_trusts_no_node_that_was_rolled_back() {
    let mut trio = Trio::new(2);
    let (log, site) = (trio.open(), Site::empty());
    trio.sites[1].ok("snapshot create l@empty");
    log.append_all(&["a", "b", "c", "d", "e", "f"]).into_iter().for_each(|it| _ = it.unwrap());
    assert_eq!(trio.sites.each_ref().map(|it| it.json("log check l")["entries"].take()), [4; 3]);
    trio.sites[0].fails("log append l", 1, "--etcd");
    site.fails(
        &trio.words(&format!("create l --node {}", trio.addresses[0])),
        1,
        "a log of that name",
    );
    site.ok(&trio.words("trim l 1 --before"));
    trio.sites[1].ok("snapshot rollback l@empty");
    trio.appliances[2] = None;
    site.fails(&trio.words("read l 1 --patience 0"), 1, "bring that back");
    trio.restart(2);
    assert_eq!(site.text(&trio.words("read l 1")), "b");
    site.ok(&trio.words(&format!("repair l --node {}", trio.addresses[1])));
    trio.appliances[0] = None;
    site.fails(&trio.words("read l 0 --patience 0"), 4, "trimmed");
    assert_eq!([1, 2, 3, 4, 5].map(|it| log.read(Position(it)).unwrap()).concat(), b"bcdef");
    let words = trio.words("tail l");
    drop(trio.etcd);
    assert_eq!(log.append(b"g"), Ok(Position(6)));
    site.fails(&words, 1, "cannot reach etcd");
}

#[test]
fn it_goes_on_without_a_node_that_hangs_and_ignores_it_when_it_wakes() {
    use nix::sys::signal::{Signal, kill};
    let trio = Trio::new(2);
    let mut cluster = Cluster::new([&trio.etcd.url]);
    cluster.timeout = std::time::Duration::from_secs(2);
    let (log, late) = (Log::open_in(&cluster, "l").unwrap(), trio.open());
    assert_eq!([late.append(b"a"), log.append(b"b")], [0, 1].map(|it| Ok(Position(it))));
    let reader = trio.open();
    let sequencer =
        nix::unistd::Pid::from_raw(trio.appliances[0].as_ref().unwrap().process.id() as i32);
    kill(sequencer, Signal::SIGSTOP).unwrap();
    assert_eq!(log.append(b"c"), Ok(Position(2)));
    log.write(Position(20), b"d").unwrap();
    kill(sequencer, Signal::SIGCONT).unwrap();
    assert_eq!(reader.read(Position(2)).unwrap(), b"c");
    assert_eq!(late.append_all(&["e", "f"]), [21, 22].map(|it| Ok(Position(it))));
}

#[test]
fn a_command_waits_for_a_node_that_restarts_and_an_old_view_is_refused() {
    let mut trio = Trio::new(2);
    let (site, key) = (Site::empty(), serde_json::json!({ "key": Base64(b"skink/logs/l".into()) }));
    let mut backup = trio.etcd.ask("range", &key)["kvs"][0].take();
    trio.appliances[1] = None;
    let append = trio.words("append l --patience 60s");
    std::thread::scope(|scope| {
        scope.spawn(|| site.ok(&append));
        std::thread::sleep(std::time::Duration::from_millis(300));
        trio.restart(1);
    });
    assert_eq!(trio.nodes().as_array().unwrap().len(), 3);
    backup.as_object_mut().unwrap().retain(|name, _| name == "key" || name == "value");
    trio.etcd.ask("put", &backup);
    site.ok(&trio.words("seal l"));
    trio.appliances[1] = None;
    site.ok(&trio.words("seal l --patience 0"));
    let at = String::from_utf8(site.feed(&trio.words("append l --at 3"), b"late")).unwrap();
    trio.restart(1);
    trio.etcd.ask("put", &backup);
    site.fails(&trio.words(&format!("read l {at}")), 1, "restore the latest");
}

#[test]
fn a_slow_repair_does_not_erase_what_a_faster_one_has_copied() {
    let mut trio = Trio::new(3);
    let (log, gate) = (trio.open(), TcpListener::bind("127.0.0.1:0").unwrap());
    log.append(b"a").unwrap();
    trio.appliances[2] = None;
    log.seal(None).unwrap();
    trio.restart(2);
    // The slow one reaches the node through this, once the other has finished.
    let (slow, node) = (trio.open(), trio.addresses[2]);
    let detour = gate.local_addr().unwrap();
    let slow = std::thread::spawn(move || slow.repair(&[detour], false, drop));
    let first = gate.accept().unwrap().0;
    log.repair(&[node], false, drop).unwrap();
    std::thread::spawn(move || {
        for near in [first].into_iter().chain(gate.incoming().map_while(Result::ok)) {
            let far = TcpStream::connect(node).unwrap();
            for (mut from, mut to) in
                [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)]
            {
                std::thread::spawn(move || std::io::copy(&mut from, &mut to));
            }
        }
    });
    assert!(slow.join().unwrap().is_err());
    assert_eq!(trio.sites[2].json("log check l")["entries"], 1);
}
