//! A picture of the store at one moment.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::counters::Lifetime;

/// The state of a store. Sizes are in bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The store's identity.
    pub store: Uuid,
    /// Why the store refuses writes, if it does.
    pub read_only: Option<String>,
    /// What volumes may hold between them.
    pub capacity: u64,
    /// What they hold.
    pub used: u64,
    /// The unit of cleaning.
    pub segment_size: u64,
    /// The chain, in order.
    pub links: Vec<LinkStatus>,
    /// How many cores run the store.
    pub cores: usize,
    /// The size of the RAM cache.
    pub ram_cache: u64,
    /// How much of it is filled.
    pub ram_cache_used: u64,
    /// All buffer memory, the cache included.
    pub arena: u64,
    /// Whether that lies on reserved huge pages.
    pub huge_pages: bool,
    /// The log that a restart would replay now.
    pub replay: u64,
    /// The log that this opening replayed.
    pub replayed: u64,
    /// Totals since the store was made.
    pub lifetime: Lifetime,
}

/// The state of one link. Sizes are in bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LinkStatus {
    /// Its device.
    pub device: String,
    /// Whether the log is being written here.
    pub tail: bool,
    /// All its segments.
    pub size: u64,
    /// The live data in them.
    pub live: u64,
    /// Those that are ready to be written.
    pub free: u64,
}
