//! What the cores' targets share.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use crossbeam_queue::{ArrayQueue, SegQueue};
use skink_dataplane::{Catalog, CoreId, Host, Nqn, Store, Tick};

use super::CONNECTIONS_MAX;
use super::capacity::Capacity;
use super::controller::Controller;
use super::controller_ids::{ControllerIds, Path};
use super::gatekeeper::{self, Errand};
use super::invocations::Unclaimed;
use super::ports::{Listening, Ports};
use super::transport::{SimulatedSocket, Transport};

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
    /// Whether it uses TLS.
    pub encrypted: bool,
}

/// From where hosts may connect that are neither on the list nor denied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Strangers {
    Nowhere,
    Loopback,
    Anywhere,
}

pub(super) struct CoreShare {
    /// Accepted connections on their way to this core.
    pub arrivals: ArrayQueue<Transport>,
    /// The latest roll call that this core has answered.
    pub answered: AtomicU64,
}

/// What a new controller's ID depends on.
pub(super) enum Registration {
    Discovery,
    Io { opening: u64, path: Path, is_lasting: bool },
}

#[derive(Default)]
struct Registry {
    ids: ControllerIds,
    /// A controller stays for as long as any of its queues does.
    controllers: BTreeMap<u16, Weak<Controller>>,
}

/// The NVM subsystem that exports one store.
pub struct Subsystem {
    pub(super) nqn: Nqn,
    pub(super) store: Arc<Store>,
    pub(super) cores: Box<[CoreShare]>,
    pub(super) connections: AtomicUsize,
    capacity: Capacity,
    /// Raised to make every core look over its connections, and then answer.
    pub(super) roll_call: AtomicU64,
    /// On their way to the first core, which takes them at a roll call.
    pub(super) new_listeners: SegQueue<TcpListener>,
    ports: Mutex<Ports>,
    pub(super) unclaimed: Unclaimed,
    strangers: Strangers,
    errands: Sender<Errand>,
    registry: Mutex<Registry>,
}

impl Subsystem {
    /// Starts a thread for handshakes, which may run on any CPU that the caller may.
    pub fn new(store: Arc<Store>, nqn: Nqn, strangers: Strangers) -> io::Result<Arc<Self>> {
        let (errands, received) = mpsc::channel();
        let share = |_| CoreShare {
            arrivals: ArrayQueue::new(CONNECTIONS_MAX),
            answered: AtomicU64::new(0),
        };
        let subsystem = Arc::new(Self {
            nqn,
            cores: (0..store.settings().cores).map(share).collect(),
            store,
            connections: AtomicUsize::new(0),
            capacity: Capacity::of_process(),
            roll_call: AtomicU64::new(0),
            new_listeners: SegQueue::new(),
            ports: Mutex::default(),
            unclaimed: Unclaimed::default(),
            strangers,
            errands,
            registry: Mutex::default(),
        });
        let (weak, thread) =
            (Arc::downgrade(&subsystem), std::thread::Builder::new().name("gatekeeper".into()));
        thread.spawn(move || gatekeeper::run(&weak, &received))?;
        Ok(subsystem)
    }

    /// Serves on `listener` too, before or after the targets have started. Discovery then reports it.
    pub fn listen(&self, listener: TcpListener) -> io::Result<()> {
        listener.set_nonblocking(true)?;
        self.ports().add(Listening::of(&listener)?);
        self.new_listeners.push(listener);
        self.call_roll();
        Ok(())
    }

    /// Makes discovery report `addresses` in place of the listeners', or with none those again. An
    /// unspecified address stands for the one that the host has reached.
    pub fn advertise(&self, addresses: Vec<SocketAddr>) {
        self.ports().advertise(addresses);
        self.call_roll();
    }

    pub(super) fn ports(&self) -> MutexGuard<'_, Ports> {
        self.ports.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn dispatch(&self, errand: Errand) {
        self.errands.send(errand).expect("the gatekeeper lasts as long as this");
    }

    /// Gives a simulated connection to one of the [simulated targets](super::Target::simulated).
    pub fn attach(&self, socket: Box<dyn SimulatedSocket>, core: CoreId) {
        let peer = socket.peer_addr();
        self.admit(Transport::Simulated(socket), peer, core);
    }

    /// Gives a core a new connection, if there is room. Only one thread may call it.
    pub(super) fn admit(&self, stream: Transport, peer: SocketAddr, core: CoreId) {
        let most = self.capacity.connections;
        if self.connections.load(Ordering::Relaxed) >= most {
            return tracing::warn!("{peer}: refused, as there are {most} connections already");
        }
        self.connections.fetch_add(1, Ordering::Relaxed);
        self.deliver(stream, core);
    }

    /// The I/O queues that a controller may be granted now.
    pub(super) fn queues_to_grant(&self, now: Tick) -> u16 {
        let promised: usize = self.controllers().iter().map(|it| it.state().promised(now)).sum();
        self.capacity.grant(self.connections.load(Ordering::Relaxed) + promised)
    }

    /// Whether a connection may become an I/O queue of a controller that has one.
    pub(super) fn has_room_for_further_queue(&self) -> bool {
        self.connections.load(Ordering::Relaxed) <= self.capacity.for_further_queues()
    }

    /// Gives a core a connection that has been counted.
    pub(super) fn deliver(&self, stream: Transport, core: CoreId) {
        assert!(self.cores[core.0].arrivals.push(stream).is_ok(), "it holds the limit");
        self.store.wake(core);
    }

    /// The hosts that are connected to the volumes.
    pub fn hosts(&self) -> Vec<HostStatus> {
        let controllers =
            self.controllers().into_iter().filter(|c| !c.is_discovery && c.is_io_open());
        let status = |controller: Arc<Controller>| HostStatus {
            controller: controller.id,
            nqn: controller.host.clone(),
            address: controller.address,
            queues: controller.state().io_queues.len(),
            encrypted: controller.is_encrypted,
        };
        controllers.map(status).collect()
    }

    /// What `host` may reach from `address`, and must prove; `None` if it may not connect.
    pub(super) fn terms(&self, catalog: &Catalog, host: &Nqn, address: IpAddr) -> Option<Host> {
        let is_open = match self.strangers {
            Strangers::Nowhere => false,
            Strangers::Loopback => address.to_canonical().is_loopback(),
            Strangers::Anywhere => true,
        };
        let stranger = || (is_open && !catalog.denied().contains(host)).then(Host::default);
        catalog.hosts().get(host).cloned().or_else(stranger)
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

    /// Makes a controller with a new ID, unless none is left.
    pub(super) fn register(
        &self,
        kind: Registration,
        make: impl FnOnce(u16) -> Controller,
    ) -> Option<Arc<Controller>> {
        let Registry { ids, controllers } = &mut *self.registry();
        controllers.retain(|_, controller| controller.strong_count() > 0);
        let is_used = |id| controllers.contains_key(&id);
        let id = match kind {
            Registration::Discovery => ControllerIds::for_discovery(is_used),
            Registration::Io { opening, path, is_lasting } => {
                ids.for_io(opening, path, is_lasting, is_used)
            }
        }?;
        let controller = Arc::new(make(id));
        controllers.insert(id, Arc::downgrade(&controller));
        Some(controller)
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
