//! What all cores and outside threads share: constants, counters and the published catalog.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use crossbeam_queue::ArrayQueue;
use skink_drivers::Arena;
use uuid::Uuid;

use crate::catalog::Catalog;
use crate::counters::{Counter, Counters, Lifetime};
use crate::format::Salt;
use crate::format::geometry::Geometry;
use crate::mail::Doorbell;
use crate::numbers::{BLOCK_BYTES, CoreId, Lba};
use crate::offline::members::Members;
use crate::outside::Call;
use crate::settings::Settings;

/// An open store, as any thread may see it.
pub struct Store {
    pub(crate) members: Members,
    pub(crate) settings: Settings,
    pub(crate) arena: Arena,
    pub(crate) doorbells: Box<[Doorbell]>,
    pub(crate) inbox: ArrayQueue<Call>,
    pub(crate) counters: Box<[Counters]>,
    pub(crate) cached_blocks: Box<[Counter]>,
    pub(crate) live_blocks: Counter,
    pub(crate) replayed_blocks: u64,
    pub(crate) failure: OnceLock<String>,
    /// Set once no core will take another call.
    pub(crate) stopped: AtomicBool,
    capacity: u64,
    earlier: Lifetime,
    catalog: Mutex<Arc<Catalog>>,
    edition: AtomicU64,
}

impl Store {
    pub(crate) fn new(
        members: Members,
        settings: Settings,
        arena: Arena,
        catalog: Arc<Catalog>,
        earlier: Lifetime,
        replayed_blocks: u64,
    ) -> std::io::Result<Self> {
        let cores = 0..settings.cores;
        Ok(Self {
            capacity: members.geometry.usable_blocks() * BLOCK_BYTES,
            members,
            settings,
            arena,
            doorbells: cores.clone().map(|_| Doorbell::new()).collect::<Result<_, _>>()?,
            inbox: ArrayQueue::new(64),
            counters: cores.clone().map(|_| Counters::default()).collect(),
            cached_blocks: cores.map(|_| Counter::default()).collect(),
            live_blocks: Counter::default(),
            replayed_blocks,
            failure: OnceLock::new(),
            stopped: AtomicBool::new(false),
            earlier,
            catalog: Mutex::new(catalog),
            edition: AtomicU64::new(0),
        })
    }

    /// The store's identity.
    pub fn id(&self) -> Uuid {
        self.members.store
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

    /// The bytes that volumes may hold between them.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The bytes that they hold.
    pub fn used(&self) -> u64 {
        self.live_blocks.get() * BLOCK_BYTES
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
    pub(crate) fn geometry(&self) -> &Geometry {
        &self.members.geometry
    }

    pub(crate) fn salt(&self) -> Salt {
        self.members.salt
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
