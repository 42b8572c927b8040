//! What a cost query takes, and what replication sends. Both are real, on stores in memory.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use anyhow::Result;
use serde::Serialize;
use skink_client::{Bounds, Client, Error, Options, Replicator, Snapshots, Volume};
use skink_dataplane::{
    BLOCK_BYTES, Change, Core, FormatOptions, Handle, Reactors, Settings, TRANSFER_BYTES_MAX,
    Topology, Tuning,
};
use skink_drivers::Device;
use skink_drivers::memory::MemoryDevice;
use skink_nvmf::target::{Strangers, Subsystem, Target};
use uuid::Uuid;

use crate::appliance::run_quietly;

const VOLUME_BYTES: u64 = 256 << 20;

fn memory_store() -> Result<Vec<Core>> {
    let device: Arc<dyn Device> =
        Arc::new(MemoryDevice::new("mem", 2 * VOLUME_BYTES / BLOCK_BYTES));
    skink_dataplane::format(&Topology::chain([device.clone()]), &FormatOptions::random())?;
    let mut settings = Settings::default();
    (settings.cores, settings.ram_cache_bytes) = (1, 16 << 20);
    Ok(skink_dataplane::open(&vec![device], settings)?)
}

struct Primary(Handle);

impl Primary {
    fn change(&self, change: Change) -> Result<(), Error> {
        self.0.change(change).wait().map_err(|error| Error::Setup(error.to_string()))
    }

    fn with_volume<T>(work: impl FnOnce(&mut Self, &Client, &Volume) -> Result<T>) -> Result<T> {
        let reactors = run_quietly(memory_store()?)?;
        let (mut primary, client) =
            (Self(reactors.handle().clone()), Client::local(reactors.handle().clone()));
        let (name, uuid) = ("v".parse().expect("well formed"), Uuid::new_v4());
        primary.change(Change::Create {
            name,
            uuid,
            size: VOLUME_BYTES,
            block_size: Default::default(),
            sync: false,
        })?;
        let outcome = work(&mut primary, &client, &client.volume("v")?);
        reactors.stop()?;
        outcome
    }
}

impl Snapshots for Primary {
    fn create(&mut self, name: &str) -> Result<(), Error> {
        let snapshots = vec![(name.parse().expect("well formed"), Uuid::new_v4())];
        self.change(Change::Snapshot { snapshots, time: 0, export: false })
    }

    fn delete(&mut self, name: &str) -> Result<(), Error> {
        self.change(Change::DeleteSnapshot { snapshot: name.parse().expect("well formed") })
    }
}

/// Median microseconds a call, in local mode.
#[derive(Serialize)]
pub struct QueryCost {
    pub versions: usize,
    pub query: f64,
    pub cached_read: f64,
}

pub fn cost_queries() -> Result<Vec<QueryCost>> {
    Primary::with_volume(|primary, client, volume| {
        let mut tuning = Tuning::default();
        tuning.keep_versions = Some(NonZeroU32::new(1000));
        primary.change(Change::Set { name: "v".parse().expect("well formed"), tuning })?;
        let measure = |(versions, block): (usize, u64)| {
            let bytes = block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES;
            (0..versions)
                .try_for_each(|_| client.write(volume, bytes.start, &[1; BLOCK_BYTES as usize]))?;
            let low = client.version_behind(volume, versions as u64 - 1)?;
            let (mut queries, mut reads) = (Vec::new(), Vec::new());
            for _ in 0..5000 {
                let started = Instant::now();
                let costs = client.costs(volume, bytes.start, Bounds { low, ..Bounds::ANY })?;
                let asked = Instant::now();
                client.read(volume, bytes.clone())?;
                reads.push(asked.elapsed());
                queries.push(asked - started);
                anyhow::ensure!(
                    costs.len() == versions,
                    "the store has not kept {versions} versions"
                );
            }
            let [query, cached_read] =
                [queries, reads].map(|mut all| all.select_nth_unstable(2500).1.as_secs_f64() * 1e6);
            Ok(QueryCost { versions, query, cached_read })
        };
        [1, 8, 128].into_iter().zip(0..).map(measure).collect()
    })
}

/// Passes connections on to `target`, and counts the bytes to it and from it.
fn counting_proxy(target: SocketAddr) -> Result<(SocketAddr, Arc<[AtomicU64; 2]>)> {
    let (listener, counts) = (TcpListener::bind("127.0.0.1:0")?, Arc::<[AtomicU64; 2]>::default());
    let (address, shared) = (listener.local_addr()?, counts.clone());
    let pump = move |mut from: TcpStream, mut to: TcpStream, way: usize| {
        let counts = shared.clone();
        std::thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(length @ 1..) = io::Read::read(&mut from, &mut buffer) {
                counts[way].fetch_add(length as u64, Ordering::Relaxed);
                let _ = io::Write::write_all(&mut to, &buffer[..length]);
            }
            to.shutdown(Shutdown::Both)
        })
    };
    std::thread::spawn(move || -> io::Result<()> {
        loop {
            let (near, far) = (listener.accept()?.0, TcpStream::connect(target)?);
            [&near, &far].iter().try_for_each(|it| it.set_nodelay(true))?;
            pump(near.try_clone()?, far.try_clone()?, 0);
            pump(far, near, 1);
        }
    });
    Ok((address, counts))
}

/// Bytes of NVMe/TCP, headers included, for a change of one block in a hundred at random.
#[derive(Serialize)]
pub struct Traffic {
    pub changed: u64,
    pub sent: u64,
    pub answered: u64,
}

pub fn replication() -> Result<Traffic> {
    let (cores, listener) = (memory_store()?, TcpListener::bind("127.0.0.1:0")?);
    let (address, counts) = counting_proxy(listener.local_addr()?)?;
    let subsystem = Subsystem::new(
        cores[0].store().clone(),
        "nqn.bench".parse().expect("well formed"),
        Strangers::Loopback,
    )?;
    let targets = Target::for_cores(&subsystem, vec![listener])?;
    let reactors =
        Reactors::start(cores.into_iter().zip(targets).map(|(core, it)| (core, it, None)))?;
    let traffic = Primary::with_volume(|primary, client, volume| {
        let (mut rng, mut data) = (fastrand::Rng::with_seed(1), vec![0; TRANSFER_BYTES_MAX]);
        let mut write = |offset, length| {
            rng.fill(&mut data[..length]);
            client.write(volume, offset, &data[..length])
        };
        let mut update = || {
            let replica = Client::connect(Options::new(address))?;
            Replicator::new(client, &replica, "v", "bench")?.update(primary, |_, _| {})
        };
        (0..VOLUME_BYTES)
            .step_by(TRANSFER_BYTES_MAX)
            .try_for_each(|at| write(at, TRANSFER_BYTES_MAX))?;
        update()?;
        let blocks = VOLUME_BYTES / BLOCK_BYTES;
        let chosen = fastrand::Rng::with_seed(2).choose_multiple(0..blocks, blocks as usize / 100);
        chosen.iter().try_for_each(|block| write(block * BLOCK_BYTES, BLOCK_BYTES as usize))?;
        counts.iter().for_each(|count| count.store(0, Ordering::Relaxed));
        update()?;
        let [sent, answered] = counts.each_ref().map(|count| count.load(Ordering::Relaxed));
        Ok(Traffic { changed: chosen.len() as u64 * BLOCK_BYTES, sent, answered })
    });
    reactors.stop()?;
    traffic
}
