//! Block I/O and ACID transactions on a Skink store: in this process, over NVMe/TCP, or through a
//! namespace that Linux has connected.
//!
//! ```no_run
//! use skink_client::{Client, Isolation, Options};
//!
//! let client = Client::connect(Options::new("127.0.0.1:4420".parse().unwrap()))?;
//! let volume = client.volume("default")?;
//! client.transact(Isolation::Serializable, |tx| {
//!     let count = tx.read_marked(&volume, 0..1)?[0];
//!     tx.write_marked(&volume, 0, &[count.wrapping_add(1)])
//! })?;
//! # Ok::<(), skink_client::Error>(())
//! ```
//!
//! [`Store`] runs the whole store in this process instead. A [`Session`] trades freshness for speed.
//!
//! Calls block. Those named `start_…` do not: they return a [`Pending`], so that one thread can keep
//! many in flight. `examples/` shows both.

#![forbid(unsafe_code)]

mod client;
mod combiner;
mod error;
mod footprint;
mod keys;
mod pending;
mod programs;
mod replication;
mod session;
mod store;
mod transaction;
#[doc(hidden)]
pub mod transport;
mod unflushed;
mod versions;

pub use client::{Client, Outcome, Volume};
#[doc(hidden)]
pub use combiner::Combiner;
pub use error::Error;
pub use keys::read_key;
pub use pending::Pending;
#[doc(hidden)]
pub use programs::Invocation;
pub use programs::{CALL_BYTES_MAX, Fault, Program};
pub use replication::{Replicator, Sent, Snapshots};
pub use session::{Consistency, Reader, Session};
pub use skink_dataplane::{
    Bounds, Count, IoError, Isolation, Stamp, TRANSFER_BYTES_MAX, TX_BLOCKS_MAX, Term, TxHandle,
    Version, VolumeId,
};
pub use skink_nvmf::host::Options;
pub use skink_security::{ChapKey, KeyError, Keys, TlsKey};
pub use store::{Store, StoreOptions};
pub use transaction::{Nested, Transaction};
pub use versions::{Cost, Snapshot, Versioned};
