//! Simulated devices, and the cores that run on them, stepped by one thread under a seed.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use skink_dataplane::{
    Change, Core, Devices, FormatOptions, Frontend, Handle, Health, IoError, Member, OpenError,
    Pending, Settings, TRANSFER_BYTES_MAX, Tick, Topology, Tuning, Volume, VolumeId,
};
use skink_drivers::Device;
use skink_drivers::nvme::padded;
use skink_drivers::sim::{Fuse, SimDevice};

const STEPS_MAX: u32 = 3_000_000;

#[derive(Default)]
pub struct Media {
    pub devices: Vec<SimDevice>,
    pub fuse: Fuse,
    attached: usize,
}

impl Media {
    pub fn format(rng: &mut Rng, link_blocks: &[u64], segment_blocks: Option<u32>) -> Self {
        Self::format_as(rng, &Topology::chain(link_blocks.iter().copied()), segment_blocks)
    }

    /// The devices are numbered in the order of `blocks`.
    pub fn format_as(rng: &mut Rng, blocks: &Topology<u64>, segment_blocks: Option<u32>) -> Self {
        let mut media = Self::default();
        let devices = blocks.map(|&blocks| media.attach(blocks, rng.u64(..)));
        let mut options = FormatOptions::random();
        (options.store, options.salt) = (uuid::Uuid::from_u128(rng.u128(..)), rng.u64(..));
        (options.secret, options.segment_blocks) =
            (uuid::Uuid::from_u128(rng.u128(..)), segment_blocks);
        skink_dataplane::format(&devices, &options).unwrap();
        media
    }

    pub fn attach(&mut self, blocks: u64, seed: u64) -> Arc<dyn Device> {
        let name = format!("drive{}", self.attached);
        self.attached += 1;
        self.devices.push(SimDevice::new(&name, blocks, seed, self.fuse.clone()));
        Arc::new(self.devices.last().unwrap().clone())
    }

    pub fn device(&self, member: &Member) -> &SimDevice {
        self.devices.iter().find(|device| Some(device.name()) == member.name.as_deref()).unwrap()
    }

    pub fn all(&self) -> Devices {
        self.devices.iter().map(|device| Arc::new(device.clone()) as Arc<dyn Device>).collect()
    }

    /// The devices as they would be if the process were killed now.
    pub fn after_kill(&self) -> Self {
        let fuse = Fuse::default();
        Self {
            devices: self.devices.iter().map(|device| device.fork(fuse.clone())).collect(),
            fuse,
            attached: self.attached,
        }
    }

    /// The devices as they would be if the power failed now.
    pub fn after_power_cut(&self) -> Self {
        let media = self.after_kill();
        media.devices.iter().for_each(SimDevice::cut_power);
        media
    }
}

pub struct Machine {
    pub cores: Vec<Core>,
    pub handle: Handle,
    rng: Rng,
    now: Tick,
    /// A core that is not being run, and for how many more steps.
    stalled: (usize, u32),
}

impl Machine {
    pub fn open(media: &Media, settings: Settings, seed: u64) -> Result<Self, OpenError> {
        Self::on(media.all(), settings, seed)
    }

    pub fn on(mut devices: Devices, settings: Settings, seed: u64) -> Result<Self, OpenError> {
        let mut rng = Rng::with_seed(seed);
        rng.shuffle(&mut devices);
        let cores = skink_dataplane::open(&devices, settings)?;
        let handle = Handle::new(cores[0].store().clone());
        Ok(Self { cores, handle, rng, now: Tick::default(), stalled: (0, 0) })
    }

    /// Polls one core. Now and then one falls far behind the others.
    pub fn step(&mut self) {
        self.now = self.now + Duration::from_micros(10);
        if self.stalled.1 == 0 && self.rng.u16(..500) == 0 {
            self.stalled = (self.rng.usize(..self.cores.len()), self.rng.u32(..300));
        }
        self.stalled.1 = self.stalled.1.saturating_sub(1);
        let core = self.rng.usize(..self.cores.len());
        if core != self.stalled.0 || self.stalled.1 == 0 {
            self.cores[core].poll(self.now);
        }
    }

    /// Polls each core with its front end. Returns whether any had work.
    pub fn step_with(&mut self, frontends: &mut [impl Frontend]) -> bool {
        self.now = self.now + Duration::from_micros(1);
        self.cores.iter_mut().zip(frontends).fold(false, |busy, (core, frontend)| {
            busy | frontend.receive(&mut core.port())
                | core.poll(self.now)
                | frontend.respond(&mut core.port())
        })
    }

    pub fn skip(&mut self, span: Duration) {
        self.now = self.now + span;
    }

    pub fn keep(&mut self, name: &str, versions: u32, seconds: u32) {
        let mut tuning = Tuning::default();
        (tuning.keep_versions, tuning.keep_seconds) =
            (Some(versions.try_into().ok()), Some(seconds.try_into().ok()));
        self.change(Change::Set { name: name.parse().unwrap(), tuning });
    }

    /// Lets `span` pass, and gives the store long enough to act on it.
    pub fn idle(&mut self, span: Duration) {
        for _ in 0..4 {
            self.now = self.now + span / 4;
            (0..1500 * self.cores.len()).for_each(|_| self.step());
        }
    }

    pub fn wait<T, E: From<IoError>>(&mut self, pending: Pending<T, E>) -> Result<T, E> {
        for _ in 0..STEPS_MAX {
            if let Some(answer) = pending.poll() {
                return answer;
            }
            self.step();
        }
        panic!("a call never finished");
    }

    pub fn change(&mut self, change: Change) {
        self.wait(self.handle.change(change)).unwrap();
    }

    pub fn create(&mut self, name: &str, size: u64, sync: bool) -> VolumeId {
        let uuid = uuid::Uuid::from_bytes(padded(name, 0));
        let name = name.parse().unwrap();
        self.change(Change::Create { name, uuid, size, block_size: Default::default(), sync });
        self.handle.store().catalog().volumes().next_back().unwrap().id
    }

    pub fn topology(&self) -> Topology<Member> {
        self.handle.store().topology()
    }

    /// The sides in use of each column.
    pub fn columns(&self) -> Vec<Vec<Member>> {
        let Topology { links, meta, .. } = self.topology();
        let mut columns: Vec<_> = links.into_iter().chain(meta).flat_map(|array| array.0).collect();
        columns.iter_mut().for_each(|sides| sides.retain(|side| side.health == Health::Good));
        columns
    }

    /// The devices in use that the store can do without.
    pub fn dispensable(&self) -> Vec<Member> {
        let cache = self.topology().cache.filter(|cache| cache.health == Health::Good);
        self.columns().into_iter().filter(|sides| sides.len() > 1).flatten().chain(cache).collect()
    }

    pub fn status(&mut self) -> skink_dataplane::Status {
        self.wait(self.handle.status()).unwrap()
    }

    /// And then the snapshots.
    pub fn volumes(&self) -> Vec<Volume> {
        let catalog = self.handle.store().catalog();
        catalog.volumes().chain(catalog.snapshots()).cloned().collect()
    }

    pub fn read(&mut self, volume: VolumeId, bytes: Range<u64>) -> Result<Vec<u8>, IoError> {
        self.wait(self.handle.read(volume, bytes))
    }

    pub fn write(&mut self, volume: VolumeId, offset: u64, data: &[u8]) -> Result<(), IoError> {
        let mut parts = data.chunks(TRANSFER_BYTES_MAX).zip((offset..).step_by(TRANSFER_BYTES_MAX));
        parts.try_for_each(|(part, at)| {
            self.wait(self.handle.write(volume, at, part.to_vec())).map(drop)
        })
    }

    pub fn discard(&mut self, volume: VolumeId, bytes: Range<u64>) -> Result<(), IoError> {
        let mut port = self.cores[0].port();
        let mut request = port.request(0);
        port.zero(&mut request, volume, bytes);
        port.commit(request);
        let done = (0..STEPS_MAX).find_map(|_| {
            self.step();
            self.cores[0].port().completion()
        });
        done.expect("a discard never finished").result()
    }

    pub fn flush(&mut self) -> Result<(), IoError> {
        self.wait(self.handle.flush()).map(drop)
    }

    /// Damage counts as such only once a later record, or a mark, says that the flush happened.
    pub fn flush_and_announce(&mut self) -> Result<(), IoError> {
        self.flush()?;
        self.idle(Duration::from_millis(20));
        self.flush()
    }

    pub fn close(mut self) -> Result<(), IoError> {
        self.wait(self.handle.close())
    }
}
