//! The NVMe/TCP target: one subsystem that exports a store's volumes, and its discovery service.
//!
//! Each connection is one queue, and lives on one core. I/O takes no lock; the few things that a
//! controller's queues share are in [`controller`], which only admin work and errors touch.

mod admin;
mod authenticate;
mod budget;
mod capacity;
mod connect;
mod connection;
mod controller;
mod controller_ids;
mod decode;
mod execute;
mod features;
mod gatekeeper;
mod identify;
mod invocations;
mod logs;
mod outbound;
mod poller;
mod ports;
mod receive;
mod reservations;
mod sockets;
mod subsystem;
mod temperature;
mod transport;
mod turns;

use std::time::Duration;

pub use poller::Target;
pub use subsystem::{HostStatus, Strangers, Subsystem};
pub use transport::{Events, SimulatedSocket};

/// The most connections at once, if the limit on open files allows. Further ones are closed as they arrive.
pub const CONNECTIONS_MAX: usize = 8192;
/// The most I/O queues on one controller. Fewer are granted as the connections run short.
pub const IO_QUEUES_MAX: u16 = 128;
/// The most entries in one queue.
pub const QUEUE_ENTRIES_MAX: u16 = 1024;
/// The most data that a command may carry in its capsule.
pub const IN_CAPSULE_BYTES: usize = 128 << 10;
/// How long a host may take to connect and authenticate, to send what it owes, or to take what it asked for.
pub const STALL_LIMIT: Duration = Duration::from_secs(15);
/// The same, for a host that holds buffers while others wait for them.
pub const STALL_LIMIT_UNDER_PRESSURE: Duration = Duration::from_secs(1);
