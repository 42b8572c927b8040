//! Transfers between accounts, from several processes, while they and the appliance are killed.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::thread::JoinHandle;

use skink_client::{Client, Error, Isolation, Options, Transaction, Volume};

use crate::harness::{Site, eventually};

const ACCOUNTS: u64 = 48;
const TELLERS: u64 = 4;
/// Set for the copies of this test that act as tellers: the address, and a number.
const TELLER: &str = "SKINK_TELLER";
const TEST: &str = "bank::transfers_keep_their_total_through_kills_of_clients_and_appliance";

/// The accounts, and then each teller's count of its transfers: four to a block, over two volumes
/// and every shard.
struct Books([Volume; 2]);

impl Books {
    fn open(client: &Client) -> Self {
        Self(["v", "w"].map(|name| client.volume(name).unwrap()))
    }

    fn add(&self, tx: &mut Transaction, entry: u64, amount: i64) -> Result<i64, Error> {
        let (volume, at) = (&self.0[entry as usize % 2], ((entry / 8) << 20) + entry % 8 * 16);
        let value =
            i64::from_le_bytes(tx.read_marked(volume, at..at + 8)?.try_into().unwrap()) + amount;
        if amount != 0 {
            tx.write_marked(volume, at, &value.to_le_bytes())?;
        }
        Ok(value)
    }

    /// Checks the total, and returns the tellers' counts.
    fn audit(&self, client: &Client) -> Vec<i64> {
        let read =
            |tx: &mut Transaction| (0..ACCOUNTS + TELLERS).map(|at| self.add(tx, at, 0)).collect();
        let mut balances: Vec<i64> =
            client.transact::<_, Error>(Isolation::Serializable, read).unwrap();
        let counts = balances.split_off(ACCOUNTS as usize);
        assert_eq!(balances.iter().sum::<i64>(), 0, "{balances:?}");
        counts
    }
}

/// Each transfer must find the count that the last one left: none is lost, and none applies twice.
fn work_as_teller(address: &str, number: u64) -> ! {
    let client = Client::connect(Options::new(address.parse().unwrap())).unwrap();
    let (books, mut last) = (Books::open(&client), None);
    loop {
        let (amount, level) = (
            fastrand::i64(1..1000),
            [Isolation::Serializable, Isolation::Snapshot][fastrand::usize(..2)],
        );
        let transfer = |tx: &mut Transaction| {
            books.add(tx, fastrand::u64(..ACCOUNTS), -amount)?;
            books.add(tx, fastrand::u64(..ACCOUNTS), amount)?;
            books.add(tx, ACCOUNTS + number, 1)
        };
        let count = client.transact(level, transfer).unwrap();
        assert!(last.replace(count).is_none_or(|last| count == last + 1));
        println!("committed {count}");
    }
}

struct Teller {
    process: Child,
    /// The last count that it has reported.
    committed: Arc<AtomicI64>,
    reader: Option<JoinHandle<()>>,
}

impl Teller {
    fn start(address: &str, number: u64) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([TEST, "--exact", "--nocapture"]).env(TELLER, format!("{address} {number}"));
        let mut process = command.stdout(Stdio::piped()).spawn().unwrap();
        let (lines, committed) =
            (BufReader::new(process.stdout.take().unwrap()).lines(), Arc::<AtomicI64>::default());
        let counts = lines.filter_map(|line| line.ok()?.strip_prefix("committed ")?.parse().ok());
        let latest = committed.clone();
        let reader =
            std::thread::spawn(move || counts.for_each(|it| latest.store(it, Ordering::SeqCst)));
        Self { process, committed, reader: Some(reader) }
    }

    fn committed(&mut self) -> i64 {
        assert!(self.process.try_wait().unwrap().is_none(), "a teller failed");
        self.committed.load(Ordering::SeqCst)
    }
}

impl Drop for Teller {
    fn drop(&mut self) {
        let _ =
            (self.process.kill(), self.process.wait(), self.reader.take().map(JoinHandle::join));
    }
}

#[test]
fn transfers_keep_their_total_through_kills_of_clients_and_appliance() {
    if let Ok(text) = std::env::var(TELLER) {
        let (address, number) = text.split_once(' ').unwrap();
        work_as_teller(address, number.parse().unwrap());
    }
    let site = Site::new();
    site.ok("volume create w --size 64M");
    // An address of its own, so that no other test takes the port while the appliance is down.
    let mut appliance = site.serve("--listen 127.0.0.77:0");
    let (address, client) = (appliance.address.to_string(), appliance.client());
    let books = Books::open(&client);
    let mut tellers: Vec<_> = (0..TELLERS).map(|number| Teller::start(&address, number)).collect();
    for round in 0..crate::cells::kills(30) {
        for (teller, count) in tellers.iter_mut().zip(books.audit(&client)) {
            eventually(|| teller.committed() > count + 5);
        }
        let promised: Vec<_> = tellers.iter_mut().map(Teller::committed).collect();
        if round % 2 == 0 {
            drop(appliance);
            appliance = site.serve(&format!("--listen {address}"));
        } else {
            let number = fastrand::u64(..TELLERS);
            drop(tellers.remove(number as usize));
            tellers.insert(number as usize, Teller::start(&address, number));
        }
        assert!(
            books.audit(&client).iter().zip(&promised).all(|(count, promised)| count >= promised)
        );
    }
    drop((tellers, appliance));
    site.ok("check");
}
