//! What the cores' targets share.

use std::collections::BTreeMap;
use std::net::{IpAddr, TcpStream};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use crossbeam_queue::ArrayQueue;
use skink_dataplane::{Catalog, CoreId, Grant, Nqn, Store};

use super::CONNECTIONS_MAX;
use super::controller::Controller;

/// IDs from FFF0h up are reserved.
const CONTROLLER_ID_MAX: u16 = 0xffef;

/// A connected host.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HostStatus {
    /// Its controller's ID.
    pub controller: u16,
    /// Its name.
    pub nqn: Nqn,
    /// Where it connects from.
    pub address: IpAddr,
    /// Its I/O queues.
    pub queues: usize,
}

pub(super) struct CoreShare {
    /// Accepted connections on their way to this core.
    pub arrivals: ArrayQueue<TcpStream>,
    /// The latest roll call that this core has answered.
    pub answered: AtomicU64,
}

#[derive(Default)]
struct Registry {
    last_id: u16,
    /// A controller stays for as long as any of its queues does.
    controllers: BTreeMap<u16, Weak<Controller>>,
}

/// The NVM subsystem that exports one store.
pub struct Subsystem {
    pub(super) nqn: Nqn,
    pub(super) store: Arc<Store>,
    pub(super) cores: Box<[CoreShare]>,
    pub(super) connections: AtomicUsize,
    /// Raised to make every core look over its connections, and then answer.
    pub(super) roll_call: AtomicU64,
    allow_any_host: bool,
    registry: Mutex<Registry>,
}

impl Subsystem {
    /// Unless `allow_any_host`, a host off loopback must be on the store's list.
    pub fn new(store: Arc<Store>, nqn: Nqn, allow_any_host: bool) -> Arc<Self> {
        let share = |_| CoreShare {
            arrivals: ArrayQueue::new(CONNECTIONS_MAX),
            answered: AtomicU64::new(0),
        };
        Arc::new(Self {
            nqn,
            cores: (0..store.settings().cores).map(share).collect(),
            store,
            connections: AtomicUsize::new(0),
            roll_call: AtomicU64::new(0),
            allow_any_host,
            registry: Mutex::default(),
        })
    }

    /// The hosts that are connected to the volumes.
    pub fn hosts(&self) -> Vec<HostStatus> {
        let controllers =
            self.controllers().into_iter().filter(|c| !c.is_discovery && c.is_alive());
        let status = |controller: Arc<Controller>| HostStatus {
            controller: controller.id,
            nqn: controller.host.clone(),
            address: controller.address,
            queues: controller.state().io_queues.len(),
        };
        controllers.map(status).collect()
    }

    /// What `host` may reach from `address`; `None` if it may not connect.
    pub(super) fn grant(&self, catalog: &Catalog, host: &Nqn, address: IpAddr) -> Option<Grant> {
        let open = self.allow_any_host || address.to_canonical().is_loopback();
        catalog.hosts().get(host).cloned().or_else(|| open.then(Grant::default))
    }

    fn registry(&self) -> MutexGuard<'_, Registry> {
        self.registry.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn controllers(&self) -> Vec<Arc<Controller>> {
        self.registry().controllers.values().filter_map(Weak::upgrade).collect()
    }

    pub(super) fn controller(&self, id: u16) -> Option<Arc<Controller>> {
        self.registry().controllers.get(&id)?.upgrade()
    }

    pub(super) fn register(&self, make: impl FnOnce(u16) -> Controller) -> Arc<Controller> {
        let mut registry = self.registry();
        registry.controllers.retain(|_, controller| controller.strong_count() > 0);
        // There are far more IDs than connections, so one is free.
        let id = loop {
            registry.last_id = registry.last_id % CONTROLLER_ID_MAX + 1;
            if !registry.controllers.contains_key(&registry.last_id) {
                break registry.last_id;
            }
        };
        let controller = Arc::new(make(id));
        registry.controllers.insert(id, Arc::downgrade(&controller));
        controller
    }

    /// Returns the number of this call.
    pub(super) fn call_roll(&self) -> u64 {
        let call = self.roll_call.fetch_add(1, Ordering::AcqRel) + 1;
        (0..self.cores.len()).for_each(|core| self.store.wake(CoreId(core)));
        call
    }

    pub(super) fn all_answered(&self, call: u64) -> bool {
        self.cores.iter().all(|core| core.answered.load(Ordering::Acquire) >= call)
    }
}
