//! The store: thin volumes on a chained log, driven by one polling [`Core`] per CPU.
//!
//! [`format`] makes a store and [`open`] recovers it into cores. [`Reactors`] runs those on pinned
//! threads; a simulator may instead step them on one. A front end does I/O through its core's
//! [`Port`], and any other thread through a [`Handle`].
//!
//! Only what `skink_client` exports again is an interface for others.

#![forbid(unsafe_code)]

mod annex;
mod bytes;
mod catalog;
mod chain;
mod context;
mod core;
mod counters;
mod error;
mod fair;
mod format;
mod handle;
mod log;
mod mail;
mod members;
mod numbers;
mod offline;
mod op;
mod outside;
mod port;
mod reactor;
mod request;
mod sequencer;
mod settings;
mod shard;
mod status;
mod store;
mod throttle;
mod topology;
mod traffic;
mod tx;
mod versions;

pub use annex::{Annex, Awaited, Errand};
pub use catalog::{
    Access, Allowance, BlockSize, Caller, Catalog, CatalogError, Change, Grant, Host, HostsEdition,
    Module, Nqn, Origin, Program, ProgramChange, ProgramName, Promotion, Registrant, Replica,
    ReservationKey, ReservationKind, ReservationNotice, Reservations, Reserve, Retention, Revision,
    Round, Share, SnapshotName, Step, Succession, Tuning, Volume, VolumeName, Workspace,
};
pub use counters::Lifetime;
pub use error::{IoError, OpenError, TaskError};
pub use format::label::FORMAT_VERSION;
pub use handle::{Handle, Pending};
pub use numbers::{BLOCK_BYTES, CoreId, MemberId, NamespaceId, Stamp, Tick, Version, VolumeId};
pub use offline::attendance::has_all_trusted;
pub use offline::check::{BadRange, CheckReport, ScrubReport, check};
pub use offline::create::{DEVICE_BYTES_MIN, FormatOptions, ensure_vacant, format};
pub use offline::open::open;
pub use offline::recognise::{Devices, Identity, identify, store_of};
pub use offline::relabel::{rename_store, trust_stale_sides};
pub use offline::salvage::{SalvageOptions, SalvageReport, ensure_salvageable, salvage};
pub use op::{Listed, Op};
pub use port::Port;
pub use reactor::{Frontend, NoFrontend, Reactors, available_cpus};
pub use request::{Request, TRANSFER_BYTES_MAX, pages_for};
pub use sequencer::{Count, Term};
pub use settings::{Cleaning, Placement, Safeguard, Settings, Witness};
pub use status::{CacheStatus, Health, LinkStatus, Member, Replayed, Status, TaskStatus, Usage};
pub use store::Store;
pub use throttle::Charge;
pub use topology::{Array, Topology};
pub use traffic::{Flow, Traffic};
pub use tx::intents::{INTENTS_BYTES_MAX, Intent, IntentKind, Intents};
pub use tx::{
    Begun, Ending, FRAGMENT_BYTES, Isolation, TX_BLOCKS_MAX, TX_DISCARDS_MAX, TxCall, TxHandle,
    TxStatus,
};
pub use versions::{Bounds, Changed, Description, Query, Span};

pub use crate::core::Core;
