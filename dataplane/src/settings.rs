//! What may differ from one opening of a store to the next.

use crate::numbers::BLOCK_BYTES;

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
    /// Fault the arena in at once, so that no I/O waits for it later.
    pub populate: bool,
    /// Replay around damage in the flushed log, though some blocks may then be out of date.
    pub accept_loss: bool,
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
            populate: false,
            accept_loss: false,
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
