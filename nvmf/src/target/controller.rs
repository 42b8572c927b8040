//! One host's association with the subsystem, as its admin and I/O queues share it.

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use skink_dataplane::{Nqn, Tick};
use skink_drivers::nvme::ErrorEntry;

use super::IO_QUEUES_MAX;

pub(super) const ERROR_ENTRIES: usize = 64;
/// How long queues that are granted count as taken. Linux connects all at once, and SPDK only those it uses.
const PROMISE: Duration = Duration::from_secs(10);

pub(super) struct State {
    /// Each stays until its commands have left the store, even if its socket has closed.
    pub io_queues: BTreeSet<u16>,
    /// How many of them have closed.
    pub draining: usize,
    pub io_queues_granted: u16,
    /// When, if the host may be one that needs them all.
    pub granted_at: Option<Tick>,
    /// Newest first.
    pub errors: VecDeque<ErrorEntry>,
}

impl State {
    /// The queues that it has just been granted, and has yet to connect.
    pub fn promised(&self, now: Tick) -> usize {
        let is_recent = self.granted_at.is_some_and(|at| now.since(at) < PROMISE);
        let granted = if is_recent { self.io_queues_granted.into() } else { 0usize };
        granted.saturating_sub(self.io_queues.len())
    }
}

pub(super) struct Controller {
    pub id: u16,
    pub host: Nqn,
    pub host_id: [u8; 16],
    /// What a host that reconnects names, to end this first.
    pub line: [u8; 16],
    pub address: IpAddr,
    pub is_discovery: bool,
    pub is_encrypted: bool,
    alive: AtomicBool,
    /// Whether I/O queues may exist: it is alive and enabled.
    io_open: AtomicBool,
    /// The host has turned the volatile write cache off.
    pub write_through: AtomicBool,
    /// An I/O queue has heard from the host since the admin queue last looked.
    pub heard: AtomicBool,
    state: Mutex<State>,
}

impl Controller {
    pub fn new(
        id: u16,
        host: Nqn,
        [host_id, line]: [[u8; 16]; 2],
        address: IpAddr,
        is_discovery: bool,
        is_encrypted: bool,
    ) -> Self {
        let state = State {
            io_queues: BTreeSet::new(),
            draining: 0,
            io_queues_granted: IO_QUEUES_MAX,
            granted_at: None,
            errors: VecDeque::new(),
        };
        Self {
            id,
            host,
            host_id,
            line,
            address,
            is_discovery,
            is_encrypted,
            alive: AtomicBool::new(true),
            io_open: AtomicBool::new(false),
            write_through: AtomicBool::new(false),
            heard: AtomicBool::new(false),
            state: Mutex::new(state),
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_alive(&self) -> bool {
        self.alive.load(Ordering::Acquire)
    }

    #[inline]
    pub fn is_io_open(&self) -> bool {
        self.io_open.load(Ordering::Acquire)
    }

    /// Whether it is a working path of this host to the volumes.
    pub fn serves(&self, host: &Nqn, host_id: [u8; 16]) -> bool {
        self.is_io_open() && !self.is_discovery && self.host_id == host_id && self.host == *host
    }

    pub fn set_io_open(&self, open: bool) {
        // Under the lock, so that no queue joins after a reset has seen that none is left.
        let _state = self.state();
        self.io_open.store(open, Ordering::Release);
    }

    pub fn die(&self) {
        self.alive.store(false, Ordering::Release);
        self.set_io_open(false);
        self.state().granted_at = None;
    }

    /// Whether commands that the host has given up on may still take effect.
    pub fn has_stragglers(&self) -> bool {
        let state = self.state();
        state.draining > 0 || !self.is_io_open() && !state.io_queues.is_empty()
    }

    pub fn log_error(&self, entry: ErrorEntry) {
        let errors = &mut self.state().errors;
        errors.truncate(ERROR_ENTRIES - 1);
        errors.push_front(entry);
    }
}
