//! What may differ from one opening of a store to the next.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::numbers::{BLOCK_BYTES, Epoch};

/// Where the cleaner puts the live blocks of the segments that it empties.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Cleaning {
    /// In the log, with the hosts' writes.
    #[default]
    MoveToTail,
    /// In free segments of other links than the tail, while there are any.
    CompactInBody,
}

/// Which link the log goes on to when it has filled a segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Placement {
    /// The same, until it is full.
    #[default]
    Chain,
    /// The next, so that the versions of a block lie on different drives.
    Rotate,
}

/// How far a store had got, kept apart from its devices. One side of a mirror cannot tell by itself
/// that the other went on without it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Witness {
    /// The store's identity.
    pub store: Uuid,
    pub(crate) generation: u64,
    pub(crate) opened: Epoch,
}

/// How to run a store. Nothing on disk depends on any of it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// How many cores to make.
    pub cores: usize,
    /// The size of the RAM cache, over all cores.
    pub ram_cache_bytes: u64,
    /// The pages that each core's front end may hold, in its own hands or in requests.
    pub port_pages: usize,
    /// How much log may pass between checkpoints, which bounds replay.
    pub checkpoint_bytes: u64,
    /// A shard owns stripes of `1 << stripe_shift` blocks; at most 15.
    pub stripe_shift: u32,
    /// The index entries that one step of a long job handles.
    pub slice_entries: usize,
    /// The messages that each ring between two cores holds.
    pub ring_messages: usize,
    /// Where the cleaner puts what it copies.
    pub cleaner: Cleaning,
    /// Which link takes the next segment.
    pub placement: Placement,
    /// The time since 1970 at which it is opened. The ages of versions and replicas count from it.
    pub opened_at: Duration,
    /// Empty the next link before the tail gets there, which spares the tail drive and costs more
    /// copying. If `None`, only when a link has to seek or the cleaner compacts in the body.
    pub clean_ahead: Option<bool>,
    /// Leave all but the first side of body mirrors alone. It needs a metadata device, and a
    /// cleaner that moves to the tail.
    pub power_saving: bool,
    /// Keep half of the cache device for the tail. Without this it is one ordinary cache.
    pub tail_affine: bool,
    /// What the store's last opening reached, if that is known.
    pub witness: Option<Witness>,
    /// A transaction that is older is aborted.
    pub transaction_age_max: Duration,
    /// Fault the arena in at once, so that no I/O waits for it later.
    pub populate: bool,
    /// Replay around damage in the flushed log, though some blocks may then be out of date.
    pub accept_loss: bool,
    /// Write nothing to a store of an older format, and so leave it in that, until something changes.
    pub defer_migration: bool,
    /// Whether hosts may connect, so that it counts for [`Port::opening`](crate::Port::opening).
    pub serves_hosts: bool,
    /// The safeguard to leave out.
    #[cfg(feature = "sabotage")]
    pub sabotage: Option<Safeguard>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            cores: 1,
            ram_cache_bytes: 256 << 20,
            port_pages: 16384,
            checkpoint_bytes: 1 << 30,
            stripe_shift: 8,
            slice_entries: 1024,
            ring_messages: 1024,
            cleaner: Cleaning::default(),
            placement: Placement::default(),
            opened_at: std::time::UNIX_EPOCH.elapsed().unwrap_or_default(),
            clean_ahead: None,
            power_saving: false,
            tail_affine: true,
            witness: None,
            transaction_age_max: Duration::from_secs(60),
            populate: false,
            accept_loss: false,
            defer_migration: false,
            serves_hosts: true,
            #[cfg(feature = "sabotage")]
            sabotage: None,
        }
    }
}

/// A step that crash safety needs. The simulator removes each in turn, and must then fail.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safeguard {
    FlushBeforeAcknowledging,
    FlushBeforeRoot,
    FlushAfterRoot,
    FlushBeforeReuse,
    FenceBeforeReuse,
    CheckpointBeforeReuse,
    LabelBeforeAcknowledging,
    MendAfterCrash,
    ValidateBeforeCommit,
    PinForTransactions,
    CheckpointBeforeExpiry,
    KeyedChecksums,
    LookPastGaps,
    RescueFromStaleSides,
    RetireSegments,
    VerifyHeaders,
    CheckpointAfterDetour,
    SettleDiscards,
}

impl Settings {
    /// The most cores.
    pub const CORES_MAX: usize = 256;

    pub(crate) fn cache_pages_per_core(&self) -> usize {
        (self.ram_cache_bytes / BLOCK_BYTES) as usize / self.cores
    }

    #[cfg(feature = "sabotage")]
    pub(crate) fn omits(&self, safeguard: Safeguard) -> bool {
        self.sabotage == Some(safeguard)
    }

    #[cfg(not(feature = "sabotage"))]
    pub(crate) fn omits(&self, _: Safeguard) -> bool {
        false
    }
}
