//! The real data plane on modelled devices, stepped by one thread in virtual time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;
use skink_dataplane::{
    BLOCK_BYTES, Change, Core, FormatOptions, Handle, Lifetime, Pending, Settings, Status,
    TRANSFER_BYTES_MAX, Tick, Topology, VolumeId, pages_for,
};
use skink_drivers::model::{Clock, ModelDevice};
use skink_drivers::{Device, Page};

use crate::bench::trace::Access;

/// How far time moves when the core has nothing to do: in a measurement, and in setting one up.
pub const STEP: Duration = Duration::from_micros(50);
const LEAP: Duration = Duration::from_millis(20);
const SECOND: Duration = Duration::from_secs(1);

/// A device and its size in bytes.
#[derive(Clone, Copy)]
pub enum Model {
    Disk(u64),
    Ssd(u64),
}

impl Model {
    pub fn make(self, time: &Arc<AtomicU64>) -> Arc<dyn Device> {
        let clock = Clock::Virtual(time.clone());
        Arc::new(match self {
            Self::Disk(bytes) => ModelDevice::disk("model-hdd", bytes / BLOCK_BYTES, clock),
            Self::Ssd(bytes) => ModelDevice::ssd("model-ssd", bytes / BLOCK_BYTES, clock),
        })
    }
}

pub struct Tenant {
    volume: VolumeId,
    depth: usize,
    accesses: Box<dyn Iterator<Item = Access> + Send>,
    in_flight: usize,
}

impl Tenant {
    pub fn new(
        volume: VolumeId,
        depth: usize,
        accesses: impl Iterator<Item = Access> + Send + 'static,
    ) -> Self {
        Self { volume, depth, accesses: Box::new(accesses), in_flight: 0 }
    }
}

/// What happened in one second.
#[derive(Clone)]
pub struct Second {
    /// The bytes that each tenant moved.
    pub bytes: Vec<u64>,
    pub before: Lifetime,
    pub after: Lifetime,
}

impl Second {
    pub fn megabytes(&self) -> f64 {
        self.bytes.iter().sum::<u64>() as f64 / 1e6
    }

    pub fn cleaned(&self) -> bool {
        self.after.blocks_moved > self.before.blocks_moved
    }
}

pub struct Rig {
    core: Core,
    pub handle: Handle,
    time: Arc<AtomicU64>,
    /// What is written. The models keep zeros without memory, and time them like any data.
    zeros: Page,
}

impl Rig {
    pub fn new(models: &Topology<Model>, mut settings: Settings) -> Result<Self> {
        let (time, opened) = (Arc::new(AtomicU64::new(0)), AtomicBool::new(false));
        let devices = models.map(|model| model.make(&time));
        settings.port_pages = 256 * TRANSFER_BYTES_MAX / BLOCK_BYTES as usize;
        let mut options = FormatOptions::random();
        options.force = true;
        // Making and opening a store block, so time has to pass by itself meanwhile.
        let cores = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !opened.load(Ordering::Relaxed) {
                    time.fetch_add(LEAP.as_nanos() as u64, Ordering::Relaxed);
                    std::thread::sleep(STEP);
                }
            });
            let all = devices.iter().cloned().collect();
            let cores = skink_dataplane::format(&devices, &options)
                .and_then(|()| skink_dataplane::open(&all, settings));
            opened.store(true, Ordering::Relaxed);
            cores
        });
        // However long that took, every run starts at the same time.
        time.fetch_max(Duration::from_secs(1 << 24).as_nanos() as u64, Ordering::Relaxed);
        let mut core = cores?.remove(0);
        let mut zeros = core.port().page();
        zeros.bytes_mut().fill(0);
        Ok(Self { handle: Handle::new(core.store().clone()), core, time, zeros })
    }

    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.time.load(Ordering::Relaxed))
    }

    /// The processor is taken to be infinitely fast.
    fn step(&mut self, idle: Duration) {
        if !self.core.poll(Tick::ZERO + self.now()) {
            self.time.fetch_add(idle.as_nanos() as u64, Ordering::Relaxed);
        }
    }

    pub fn wait<T, E: From<skink_dataplane::IoError>>(
        &mut self,
        pending: Pending<T, E>,
    ) -> Result<T, E> {
        loop {
            if let Some(answer) = pending.poll() {
                return answer;
            }
            self.step(STEP);
        }
    }

    pub fn status(&mut self) -> Result<Status> {
        Ok(self.wait(self.handle.status())?)
    }

    pub fn volume(&mut self, size: u64) -> Result<VolumeId> {
        let store = self.handle.store().clone();
        let name = format!("v{}", store.catalog().volumes().count()).parse().expect("well formed");
        let (uuid, block_size) = (uuid::Uuid::nil(), Default::default());
        self.wait(self.handle.change(Change::Create {
            name,
            uuid,
            size,
            block_size,
            sync: false,
        }))?;
        Ok(store.catalog().volumes().next_back().expect("just made").id)
    }

    /// Fills the tenants' queues and takes one step. Returns whether they have anything in flight.
    pub fn serve(
        &mut self,
        tenants: &mut [Tenant],
        bytes: &mut [u64],
        idle: Duration,
    ) -> Result<bool> {
        let mut port = self.core.port();
        while let Some(request) = port.completion() {
            request.result()?;
            let (tenant, length) = (request.token as u8 as usize, request.token >> u8::BITS);
            tenants[tenant].in_flight -= 1;
            bytes[tenant] += length;
            port.recycle(request);
        }

        for (tenant, at) in tenants.iter_mut().zip(0..) {
            for access in tenant.accesses.by_ref().take(tenant.depth - tenant.in_flight) {
                let mut request = port.request(access.length() << u8::BITS | at);
                tenant.in_flight += 1;
                if access.write {
                    let pages = std::iter::repeat_n(self.zeros.clone(), pages_for(&access.bytes));
                    request.write(tenant.volume, access.bytes, pages);
                    port.commit(request);
                } else {
                    port.read(request, tenant.volume, access.bytes);
                }
            }
        }
        self.step(idle);
        Ok(tenants.iter().any(|tenant| tenant.in_flight > 0))
    }

    /// Runs the tenants to their ends, without regard to timing.
    pub fn prepare(&mut self, tenants: &mut [Tenant]) -> Result<()> {
        let mut bytes = vec![0; tenants.len()];
        while self.serve(tenants, &mut bytes, LEAP)? {}
        self.wait(self.handle.flush())?;
        Ok(())
    }

    /// Discards each of `blocks`, without regard to timing.
    pub fn discard(&mut self, volume: VolumeId, blocks: &[u64]) -> Result<()> {
        for batch in blocks.chunks(4096) {
            let mut port = self.core.port();
            let mut request = port.request(0);
            batch.iter().for_each(|block| {
                port.zero(&mut request, volume, block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES)
            });
            port.commit(request);
            loop {
                self.step(LEAP);
                if let Some(request) = self.core.port().completion() {
                    request.result()?;
                    break;
                }
            }
        }
        Ok(())
    }

    /// Runs the tenants for a second. Those from an earlier second must keep their positions.
    pub fn second(&mut self, tenants: &mut [Tenant]) -> Result<Second> {
        self.second_in_steps_of(STEP, tenants)
    }

    pub fn second_in_steps_of(&mut self, step: Duration, tenants: &mut [Tenant]) -> Result<Second> {
        let (end, before) = (self.now() + SECOND, self.handle.store().lifetime());
        let mut bytes = vec![0; tenants.len()];
        while self.now() < end {
            self.serve(tenants, &mut bytes, step)?;
        }
        Ok(Second { bytes, before, after: self.handle.store().lifetime() })
    }
}
