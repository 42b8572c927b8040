//! `kill -9` while every feature is in use at once.
//!
//! The clients connect again by themselves. Each counts, and must find its count as it left it: no
//! step may be lost, and none may apply twice.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use skink_apps::Error;
use skink_apps::fs::FileSystem;
use skink_apps::kv::Kv;
use skink_apps::log::Log;
use skink_client::{Client, Isolation, Program, Transaction};

use crate::cells::{Cells, kills};
use crate::harness::{Site, eventually};

const VOLUMES: [&str; 3] = ["hash", "tree", "files"];
const PLACES: u64 = 50;

fn value(count: u64) -> Vec<u8> {
    count.to_le_bytes().repeat(1 + count as usize * 37 % 1500)
}

fn count_in(value: &[u8]) -> u64 {
    u64::from_le_bytes(value[..8].try_into().unwrap())
}

/// Each step writes the same to both key-value stores and the file system, in one transaction.
struct Books([Kv; 2], FileSystem);

impl Books {
    fn open(client: &Client, suffix: &str) -> Self {
        let [hash, tree, files] =
            VOLUMES.map(|name| client.volume(&format!("{name}{suffix}")).unwrap());
        Self(
            [hash, tree].map(|it| Kv::open(client, &it).unwrap()),
            FileSystem::open(client, &files).unwrap(),
        )
    }

    fn put(&self, tx: &mut Transaction, key: &str, value: &[u8]) -> Result<(), Error> {
        self.0.iter().try_for_each(|kv| kv.within(tx).put(key.as_bytes(), value))?;
        self.1.within(tx).put(format!("/{key}"), value).map(drop)
    }

    fn get(&self, tx: &mut Transaction, key: &str) -> Result<Vec<u8>, Error> {
        let mut files = self.1.within(tx);
        let value =
            files.resolve(format!("/{key}")).and_then(|file| files.read(file.ino, 0, 1 << 20))?;
        drop(files);
        for kv in &self.0 {
            assert!(
                kv.within(tx).get(key.as_bytes())?.as_ref() == Some(&value),
                "they differ at {key}"
            );
        }
        Ok(value)
    }

    fn step(&self, client: &Client, count: u64) {
        let step = |tx: &mut Transaction| {
            assert!(count == 0 || count_in(&self.get(tx, "count")?) == count - 1);
            self.put(tx, &(count % PLACES).to_string(), &value(count))?;
            self.put(tx, "count", &value(count))
        };
        client.transact(Isolation::Serializable, step).unwrap();
    }

    /// Returns the count.
    fn audit(&self, client: &Client) -> u64 {
        let audit = |tx: &mut Transaction| {
            let last = count_in(&self.get(tx, "count")?);
            for count in last.saturating_sub(PLACES - 1)..=last {
                assert!(self.get(tx, &(count % PLACES).to_string())? == value(count));
            }
            Ok::<_, Error>(last)
        };
        client.transact(Isolation::Snapshot, audit).unwrap()
    }
}

/// Like the next two, it returns whether its step is known to have been taken.
fn keep_books(client: &Client) -> impl FnMut(u64) -> bool {
    let books = Books::open(client, "");
    move |count| {
        books.step(client, count);
        true
    }
}

fn append(client: &Client) -> impl FnMut(u64) -> bool {
    let (log, mut kept) = (Log::open(client, &client.volume("log").unwrap()).unwrap(), Vec::new());
    move |count| {
        match log.append(&value(count)) {
            Err(Error::Client(skink_client::Error::Connection(_))) => return false,
            position => kept.push((position.unwrap(), count)),
        }
        if kept.len() == 100 {
            assert!(
                kept.iter().all(|&(position, count)| log.read(position).unwrap() == value(count))
            );
            kept.drain(..50);
            log.trim_before(kept[0].0).unwrap();
        }
        true
    }
}

fn call(client: &Client) -> impl FnMut(u64) -> bool {
    let (program, mut possible) = (Program::new("counter").unwrap(), 1..=1);
    move |_| {
        // It fails if the kill comes during the call.
        let Ok(output) = client.call(&program, b"counted") else {
            possible = *possible.start()..=possible.end() + 1;
            return false;
        };
        let count: u64 = String::from_utf8(output).unwrap().trim().parse().unwrap();
        assert!(possible.contains(&count), "{count} is not in {possible:?}");
        possible = count + 1..=count + 1;
        true
    }
}

fn prepare() -> Site {
    let site = Site::empty();
    site.ok("format --link a.img:128M,b.img:128M --link c.img:128M,d.img:128M --meta m.img:128M,n.img:128M --cache f.img:128M --ram-cache 2M");
    for name in ["v", "hash", "tree", "files", "counted"] {
        site.ok(&format!("volume create {name} --size 128M"));
    }
    for words in [
        "kv format hash --index hash",
        "kv format tree --index btree",
        "fs format files",
        "log create log --size 64M",
        "volume set tree --keep-versions 20",
        "volume set v --keep-age 1s --max-iops 50000",
    ] {
        site.ok(words);
    }
    site.load_examples();
    site
}

/// Sets its flag even if the test fails.
struct Finish<'a>(&'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn kills_under_every_load_at_once_lose_nothing() {
    let (site, far_site) = (prepare(), Site::new());
    // An address of its own, so that no other test takes the port while the appliance is down.
    let (mut appliance, far) = (site.serve("--listen 127.0.0.78:0"), far_site.serve(""));
    let (address, clients) = (appliance.address, [(); 4].map(|()| appliance.client()));
    let (finished, counts) = (AtomicBool::new(false), [0; 3].map(AtomicU64::new));
    let mut cells = Cells::new();
    let work = |number: usize, step: &mut dyn FnMut(u64) -> bool| {
        while !finished.load(Ordering::Relaxed) {
            let taken = step(counts[number].load(Ordering::SeqCst));
            counts[number].fetch_add(taken.into(), Ordering::SeqCst);
        }
    };
    let now = || counts.each_ref().map(|count| count.load(Ordering::SeqCst));
    std::thread::scope(|scope| {
        let _finish = Finish(&finished);
        let workers = [
            scope.spawn(|| work(0, &mut keep_books(&clients[0]))),
            scope.spawn(|| work(1, &mut append(&clients[1]))),
            scope.spawn(|| work(2, &mut call(&clients[2]))),
        ];
        let (client, books) = (&clients[3], Books::open(&clients[3], ""));
        let mut before = (now(), None);
        for round in 0..kills(12) {
            let mut host = appliance.host();
            cells.verify(&mut host);
            eventually(|| {
                assert!(!workers.iter().any(|it| it.is_finished()), "a client has failed");
                now().iter().zip(before.0).all(|(now, before)| *now > before + 1)
            });
            books.audit(client);
            if let Some(taken) = before.1 {
                assert_eq!(Books::open(client, "@s").audit(client), taken);
                VOLUMES.iter().for_each(|name| drop(site.ok(&format!("snapshot delete {name}@s"))));
            }
            site.ok("snapshot create hash@s tree@s files@s");
            let taken = Books::open(client, "@s").audit(client);
            let replicate = format!("replicate tree --to {}", far.address);
            let chore = if round % 2 == 0 { &replicate } else { "scrub" };
            let mut chore = site
                .command(chore)
                .stdout(std::process::Stdio::null())
                .stderr(std::process::Stdio::null())
                .spawn()
                .unwrap();
            cells.churn(&mut host, &mut fastrand::Rng::new(), fastrand::usize(1..1500));
            std::thread::sleep(Duration::from_micros(fastrand::u64(..2000)));
            before = (now(), Some(taken));
            let _ =
                (appliance.process.kill(), appliance.process.wait(), chore.kill(), chore.wait());
            appliance = site.serve(&format!("--listen {address}"));
        }
    });
    cells.verify(&mut appliance.host());
    site.ok(&format!("replicate tree --to {}", far.address));
    assert!(site.ok("kv scan tree") == far_site.ok("kv scan tree"));
    drop((clients, appliance));
    for words in ["kv check hash", "kv check tree", "fs check files", "log check log", "check"] {
        site.ok(words);
    }
    println!("steps {:?}; {}", now(), site.json("status")["lifetime"]);
}
