//! A store with the empty volumes `a`, which keeps three older versions, and `b`; and a client of it.

use std::net::TcpListener;
use std::sync::Arc;

use skink_client::{Client, Error, Isolation, Options, Transaction, Volume};
use skink_dataplane::{Change, Core, FormatOptions, NoFrontend, Reactors, Settings, Topology};
use skink_drivers::Device;
use skink_drivers::memory::MemoryDevice;
use skink_nvmf::target::{Strangers, Subsystem, Target};

pub struct Rig {
    pub client: Client,
    pub level: Isolation,
    pub a: Volume,
    pub b: Volume,
    reactors: Option<Reactors>,
}

/// A number in a block of its own.
#[derive(Clone, Copy)]
pub struct Cell<'a>(&'a Volume, u64);

fn cores() -> Vec<Core> {
    let device: Arc<dyn Device> = Arc::new(MemoryDevice::new("memory", 1 << 15));
    skink_dataplane::format(&Topology::chain([device.clone()]), &FormatOptions::random()).unwrap();
    let mut settings = Settings::default();
    (settings.cores, settings.ram_cache_bytes) = (2, 1 << 20);
    skink_dataplane::open(&vec![device], settings).unwrap()
}

impl Rig {
    fn new(client: Client, level: Isolation, reactors: Option<Reactors>) -> Self {
        for (reactors, name) in reactors.iter().flat_map(|it| [(it, "a"), (it, "b")]) {
            let (name, uuid, block_size) =
                (name.parse().unwrap(), uuid::Uuid::new_v4(), Default::default());
            let change = Change::Create { name, uuid, size: 16 << 20, block_size, sync: false };
            reactors.handle().change(change).wait().unwrap();
            let mut tuning = skink_dataplane::Tuning::default();
            tuning.keep_versions = Some(3.try_into().ok());
            reactors
                .handle()
                .change(Change::Set { name: "a".parse().unwrap(), tuning })
                .wait()
                .unwrap();
        }
        let [a, b] = ["a", "b"].map(|name| client.volume(name).unwrap());
        [&a, &b].into_iter().for_each(|volume| client.discard(volume, 0..volume.size).unwrap());
        Self { client, level, a, b, reactors }
    }

    pub fn local(level: Isolation) -> Self {
        let reactors =
            Reactors::start(cores().into_iter().map(|core| (core, NoFrontend, None))).unwrap();
        Self::new(Client::local(reactors.handle().clone()), level, Some(reactors))
    }

    pub fn tcp(level: Isolation) -> Self {
        let (cores, listener) = (cores(), TcpListener::bind("127.0.0.1:0").unwrap());
        let options = Options::new(listener.local_addr().unwrap());
        let subsystem = Subsystem::new(
            cores[0].store().clone(),
            "nqn.test".parse().unwrap(),
            Strangers::Loopback,
        )
        .unwrap();
        let targets = Target::for_cores(&subsystem, vec![listener]).unwrap();
        let reactors =
            Reactors::start(cores.into_iter().zip(targets).map(|(core, it)| (core, it, None)))
                .unwrap();
        Self::new(Client::connect(options).unwrap(), level, Some(reactors))
    }

    /// These share their volumes, and so must run one at a time.
    pub fn kernel(level: Isolation) -> Self {
        let device = std::env::var_os("SKINK_DEVICE").expect("SKINK_DEVICE names no /dev/ngXnY");
        Self::new(Client::kernel(device.as_ref()).unwrap(), level, None)
    }

    pub fn begin(&self) -> Transaction {
        self.client.begin(self.level).unwrap()
    }

    /// Two, on different volumes and shards, that hold 10 and 20.
    pub fn cells(&self) -> [Cell<'_>; 2] {
        let (cells, mut tx) = ([Cell(&self.a, 0), Cell(&self.b, 1 << 20)], self.begin());
        cells[0].set(&mut tx, 10);
        cells[1].set(&mut tx, 20);
        tx.commit().unwrap();
        cells
    }

    /// What they hold now, read outside any transaction.
    pub fn values(&self, cells: [Cell<'_>; 2]) -> [u8; 2] {
        cells.map(|Cell(volume, at)| self.client.read(volume, at..at + 1).unwrap()[0])
    }

    /// Commits one that must lose if it is serializable, and win if not. Returns whether it won.
    #[track_caller]
    pub fn loses_if_serializable(&self, tx: Transaction) -> bool {
        let wins = self.level == Isolation::Snapshot;
        assert_eq!(tx.commit().err(), (!wins).then_some(Error::Conflict));
        wins
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.reactors.take().map(Reactors::stop).transpose().unwrap();
    }
}

impl Cell<'_> {
    pub fn get(self, tx: &mut Transaction) -> u8 {
        tx.read(self.0, self.1..self.1 + 4096).unwrap()[0]
    }

    pub fn set(self, tx: &mut Transaction, value: u8) {
        tx.write(self.0, self.1, &[value; 4096]).unwrap();
    }
}
