//! A picture of the store at one moment.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::counters::Lifetime;
use crate::numbers::MemberId;
use crate::settings::Cleaning;
use crate::topology::Array;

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
    /// What they hold, as writes are admitted by it.
    pub used: u64,
    /// The parts that this is the sum of.
    #[serde(default)]
    pub usage: Usage,
    /// Whether a write of 1 MiB to new blocks would be refused.
    #[serde(default)]
    pub full: bool,
    /// The version of the format on the devices.
    #[serde(default)]
    pub format: u32,
    /// The live data in the segments that `upgrade` has yet to rewrite.
    #[serde(default)]
    pub old_format: u64,
    /// How many segments are not used any more, because they have dead sectors.
    #[serde(default)]
    pub retired_segments: u32,
    /// The unit of cleaning.
    pub segment_size: u64,
    /// The chain, in order.
    pub links: Vec<LinkStatus>,
    /// Where checkpoints go, if not on the links.
    pub meta: Option<LinkStatus>,
    /// The cache device.
    pub cache: Option<CacheStatus>,
    /// Where the cleaner puts what it copies.
    pub cleaner: Cleaning,
    /// Whether the second sides of body mirrors are left alone.
    pub power_saving: bool,
    /// The long job in progress.
    pub task: Option<TaskStatus>,
    /// The part of the reads of the tail link's blocks that a cache served, if there were any.
    pub tail_hit_rate: Option<f64>,
    /// The bytes written to the chain and the metadata device for each that hosts wrote.
    pub write_amplification: Option<f64>,
    /// How many cores run the store.
    pub cores: usize,
    /// For each, the seconds that it has worked since the opening, not counting polls that found nothing.
    pub busy_seconds: Vec<f64>,
    /// The seconds since the opening.
    pub seconds: f64,
    /// The transactions that are open.
    pub transactions: usize,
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

/// Where a store's space has gone, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Usage {
    /// The volumes' own blocks.
    pub volumes: u64,
    /// Blocks that have been replaced, and that snapshots, clones, retention or transactions keep.
    pub older_versions: u64,
    /// What snapshots and clones still see of volumes that were deleted or rolled back.
    pub deleted_volumes: u64,
    /// The index entries that hide a base's discarded blocks, or say that a snapshot lacks a block.
    pub markers: u64,
    /// The modules of stored programs.
    pub programs: u64,
}

/// What an opening found in the log.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Replayed {
    /// The blocks that it replayed.
    pub blocks: u64,
    /// The flushed records that were missing, and that it was told to give up.
    pub lost_records: u64,
    /// Whether it had to stop at a block that cannot be read, past all that is known to be flushed.
    pub cut_short: bool,
}

impl Replayed {
    pub(crate) fn warn(self) {
        if self.lost_records > 0 {
            tracing::warn!(
                "{} flushed records are lost; the blocks that they wrote have older contents, or none",
                self.lost_records
            );
        }
        if self.cut_short {
            tracing::warn!(
                "the log ends at a sector that cannot be read. If writes lay there, they are lost, as \
                 after a power cut: none is known to have been flushed"
            );
        }
    }
}

/// The state of one link. Sizes are in bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LinkStatus {
    /// Its devices, as the command line spells them.
    pub device: String,
    /// Each of them.
    pub members: Array<Member>,
    /// Whether a mirror lacks a side.
    pub degraded: bool,
    /// Whether the log is being written here.
    pub tail: bool,
    /// All its segments.
    pub size: u64,
    /// The live data in them.
    pub live: u64,
    /// Those that are ready to be written.
    pub free: u64,
}

/// The state of the cache device. Sizes are in bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheStatus {
    /// The device.
    pub member: Member,
    /// What it can hold.
    pub size: u64,
    /// What it holds.
    pub used: u64,
}

/// One device of a store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Its identity.
    pub id: MemberId,
    /// Its name, unless it is missing.
    pub name: Option<String>,
    /// Whether it is in use.
    pub health: Health,
}

/// Whether a device is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Health {
    /// It is.
    Good,
    /// It has failed or missed writes, and is not used until it is rebuilt.
    Stale,
    /// It was not there when the store was opened.
    Missing,
}

/// A long job.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TaskStatus {
    /// The command that started it.
    pub name: String,
    /// The bytes that it has dealt with.
    pub done: u64,
    /// Those that it expects to.
    pub total: u64,
}
