//! What all cores and outside threads share: constants, counters and the published catalog.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use crossbeam_queue::ArrayQueue;
use skink_drivers::{Arena, DriveReport};
use uuid::Uuid;

use crate::annex::Errands;
use crate::catalog::Catalog;
use crate::counters::{Busy, Counter, Counters, Lifetime};
use crate::error::IoError;
use crate::format::root::Root;
use crate::mail::Doorbell;
use crate::members::Members;
use crate::numbers::{BLOCK_BYTES, CoreId, Epoch, Lba, LinkId, MemberId, Serial, Slot};
use crate::outside::Call;
use crate::settings::{Settings, Witness};
use crate::status::{Health, Member, Replayed};
use crate::topology::Topology;
use crate::tx::TxHandle;

/// An open store, as any thread may see it.
pub struct Store {
    id: Uuid,
    secret: Uuid,
    pub(crate) markers: Box<[Counter]>,
    /// The older versions that each shard keeps for open transactions.
    pub(crate) transient: Box<[Counter]>,
    /// Those of the live blocks that are the log's copy of the catalog.
    pub(crate) catalog_blocks: Counter,
    /// Those that are the newest of retired volumes.
    pub(crate) retired_blocks: Counter,
    /// This opening.
    pub(crate) epoch: Epoch,
    pub(crate) servings: u64,
    /// As the labels record them.
    members: Mutex<Arc<Members>>,
    /// The members that this opening has named.
    pub(crate) enlisted: AtomicU64,
    /// Held by the one scrub or change of devices that may run.
    pub(crate) task_running: AtomicBool,
    pub(crate) tail_link: AtomicU32,
    /// The cache device, if it has failed a write.
    pub(crate) failed_cache: AtomicU64,
    pub(crate) flash_blocks: Box<[Counter]>,
    pub(crate) settings: Settings,
    pub(crate) arena: Arena,
    pub(crate) doorbells: Box<[Doorbell]>,
    pub(crate) inbox: ArrayQueue<Call>,
    pub(crate) errands: Errands,
    pub(crate) counters: Box<[Counters]>,
    pub(crate) busy: Box<[Busy]>,
    pub(crate) cached_blocks: Box<[Counter]>,
    pub(crate) live_blocks: Counter,
    replayed: Replayed,
    /// Whether it is a store of format 1 to which nothing has been written.
    pub(crate) is_untouched: AtomicBool,
    /// Set by the log, so that long discards let the journal catch up.
    pub(crate) journal_is_behind: AtomicBool,
    pub(crate) failure: OnceLock<String>,
    /// Set once no core will take another call.
    pub(crate) stopped: AtomicBool,
    pub(crate) capacity: Counter,
    earlier: Lifetime,
    catalog: Mutex<Arc<Catalog>>,
    edition: AtomicU64,
}

impl Store {
    pub(crate) fn new(
        (members, root): (Arc<Members>, &Root),
        settings: Settings,
        arena: Arena,
        catalog: Arc<Catalog>,
        earlier: Lifetime,
        replayed: Replayed,
    ) -> std::io::Result<Self> {
        let cores = 0..settings.cores;
        let capacity = Counter::default();
        capacity.set(members.geometry.usable_blocks() * BLOCK_BYTES);
        Ok(Self {
            capacity,
            id: members.store,
            secret: members.secret,
            markers: cores.clone().map(|_| Counter::default()).collect(),
            transient: cores.clone().map(|_| Counter::default()).collect(),
            catalog_blocks: Counter::default(),
            epoch: root.opened,
            servings: root.servings,
            members: Mutex::new(members),
            enlisted: AtomicU64::new(0),
            task_running: AtomicBool::new(false),
            tail_link: AtomicU32::new(0),
            failed_cache: AtomicU64::new(u64::MAX),
            flash_blocks: cores.clone().map(|_| Counter::default()).collect(),
            settings,
            arena,
            doorbells: cores.clone().map(|_| Doorbell::new()).collect::<Result<_, _>>()?,
            inbox: ArrayQueue::new(1024),
            errands: Errands::default(),
            counters: cores.clone().map(|_| Counters::default()).collect(),
            busy: cores.clone().map(|_| Busy::default()).collect(),
            cached_blocks: cores.map(|_| Counter::default()).collect(),
            live_blocks: Counter::default(),
            replayed,
            is_untouched: AtomicBool::new(false),
            journal_is_behind: AtomicBool::new(false),
            retired_blocks: Counter::default(),
            failure: OnceLock::new(),
            stopped: AtomicBool::new(false),
            earlier,
            catalog: Mutex::new(catalog),
            edition: AtomicU64::new(0),
        })
    }

    /// The store's identity.
    pub fn id(&self) -> Uuid {
        self.id
    }

    /// Its devices now.
    pub fn topology(&self) -> Topology<Member> {
        self.describe(&self.members())
    }

    /// What its drives say of themselves, by name.
    pub fn drives(&self) -> BTreeMap<String, DriveReport> {
        let members = self.members();
        members
            .devices
            .values()
            .filter_map(|it| Some((it.name().to_owned(), it.report()?)))
            .collect()
    }

    /// The temperature of each device that has a sensor.
    pub fn temperatures(&self) -> Vec<i32> {
        self.members().devices.values().filter_map(|device| device.celsius()).collect()
    }

    pub(crate) fn describe(&self, members: &Members) -> Topology<Member> {
        let mut topology = members.describe();
        let failed = MemberId(self.failed_cache.load(Ordering::Relaxed));
        if let Some(cache) = topology.cache.as_mut().filter(|cache| cache.id == failed) {
            cache.health = Health::Stale;
        }
        topology
    }

    /// What to keep for [`Settings::witness`]. It changes when a device fails. There is none while
    /// [`Settings::defer_migration`] keeps this opening off the devices.
    pub fn witness(&self) -> Option<Witness> {
        let has_written = !self.is_untouched.load(Ordering::Acquire);
        let generation = self.members().geometry.generation;
        has_written.then_some(Witness { store: self.id, generation, opened: self.epoch })
    }

    /// What this opening found in the log.
    pub fn replayed(&self) -> Replayed {
        self.replayed
    }

    /// Whether it has been closed.
    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Acquire)
    }

    pub(crate) fn handle_of(&self, serial: Serial) -> TxHandle {
        TxHandle::new(self.secret, serial)
    }

    /// Its transaction, if this store has issued it.
    pub(crate) fn serial_of(&self, handle: TxHandle) -> Result<Serial, IoError> {
        Some(handle.serial())
            .filter(|&serial| self.handle_of(serial) == handle)
            .ok_or(IoError::BadHandle)
    }

    pub(crate) fn members(&self) -> Arc<Members> {
        self.members.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Once it has stopped, so that a handle that is still about does not keep them from others.
    pub(crate) fn let_go_of_devices(&self) {
        self.publish_members(Arc::new(Members {
            devices: BTreeMap::new(),
            ..Members::clone(&self.members())
        }));
    }

    pub(crate) fn publish_members(&self, members: Arc<Members>) {
        *self.members.lock().unwrap_or_else(PoisonError::into_inner) = members;
    }

    #[inline]
    pub(crate) fn tail_link(&self) -> LinkId {
        LinkId(self.tail_link.load(Ordering::Relaxed))
    }

    /// How it is being run.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Changes whenever the catalog does. Poll this, which takes no lock.
    #[inline]
    pub fn catalog_edition(&self) -> u64 {
        self.edition.load(Ordering::Acquire)
    }

    /// The volumes and hosts now.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Totals since the store was made.
    pub fn lifetime(&self) -> Lifetime {
        self.counters.iter().fold(self.earlier, Lifetime::plus)
    }

    /// How often it has stopped without being closed.
    #[inline]
    pub fn crashes(&self) -> u64 {
        self.earlier.unsafe_shutdowns
    }

    /// The bytes that volumes may hold between them.
    pub fn capacity(&self) -> u64 {
        self.capacity.get()
    }

    /// The bytes that they hold, as writes are admitted by them.
    pub fn used(&self) -> u64 {
        self.charged(self.live_blocks.get(), 0) * BLOCK_BYTES
    }

    /// What counts against the capacity, with `live` blocks and `more_markers`.
    #[inline]
    pub(crate) fn charged(&self, live: u64, more_markers: u64) -> u64 {
        let markers: u64 = self.markers.iter().map(Counter::get).sum();
        live.saturating_sub(self.catalog_blocks.get())
            + (markers + more_markers) / Slot::MARKERS_PER_BLOCK
    }

    /// Why the store refuses writes, if it does.
    pub fn read_only(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// Makes a core poll, if it is asleep. Call it after leaving the work where the core will look.
    pub fn wake(&self, core: CoreId) {
        self.doorbells[core.0].ring();
    }

    pub(crate) fn wake_all(&self) {
        self.doorbells.iter().for_each(Doorbell::ring);
    }

    pub(crate) fn publish(&self, catalog: Arc<Catalog>) {
        *self.catalog.lock().unwrap_or_else(PoisonError::into_inner) = catalog;
        self.edition.fetch_add(1, Ordering::Release);
        self.wake_all();
    }

    /// Turns the store read-only. The first reason stands.
    pub(crate) fn fail(&self, reason: String) {
        if self.failure.set(reason.clone()).is_ok() {
            tracing::error!("the store is now read-only: {reason}; mend the device and restart");
        }
    }

    #[inline]
    pub(crate) fn stripes(&self) -> Stripes {
        Stripes::of(&self.settings)
    }
}

/// How addresses are dealt to shards.
#[derive(Clone, Copy)]
pub(crate) struct Stripes {
    shift: u32,
    shards: u32,
}

impl Stripes {
    pub fn of(settings: &Settings) -> Self {
        Self { shift: settings.stripe_shift, shards: settings.cores as u32 }
    }

    #[inline]
    pub fn owner(self, lba: Lba) -> CoreId {
        CoreId(((lba.0 >> self.shift) as u32 % self.shards) as usize)
    }

    /// The end of the stripe that holds `lba`.
    #[inline]
    pub fn end(self, lba: Lba) -> Lba {
        Lba(((lba.0 >> self.shift) + 1) << self.shift)
    }
}
