//! Counts that each core keeps for itself, and that anyone may add up.

use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

/// A count with one writer, so that adding needs no locked instruction.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, count: u64) {
        self.set(self.get().wrapping_add(count));
    }

    #[inline]
    pub fn set(&self, count: u64) {
        self.0.store(count, Ordering::Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// The nanoseconds that a core has spent on polls that found work, on cache lines of their own.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct Busy(pub Counter);

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// Totals since the store was made. A crash loses what came after the last checkpoint.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default)]
        #[non_exhaustive]
        pub struct Lifetime {
            $($(#[$doc])* pub $name: u64,)*
        }

        /// One core's share, on cache lines of its own.
        #[derive(Debug, Default)]
        #[repr(align(128))]
        pub(crate) struct Counters {
            $(pub $name: Counter,)*
        }

        impl Lifetime {
            pub(crate) fn plus(self, counters: &Counters) -> Self {
                Self { $($name: self.$name.saturating_add(counters.$name.get()),)* }
            }
        }
    };
}

counters! {
    /// Reads that succeeded.
    reads,
    /// The bytes that they returned.
    bytes_read,
    /// Commits with data that succeeded.
    writes,
    /// The bytes that they carried.
    bytes_written,
    /// Blocks read from either cache.
    cache_hits,
    /// Those of them that the cache device served.
    flash_hits,
    /// Blocks read from the chain.
    cache_misses,
    /// The hits on blocks that lay on the tail link.
    tail_hits,
    /// The misses on them, each of which interrupted it.
    tail_misses,
    /// Blocks of recent writes that left RAM for the cache device.
    flash_blocks_spilled,
    /// All blocks written to the cache device.
    flash_blocks_written,
    /// Blocks written to the chain and the metadata device: data, headers, the cleaner's copies and
    /// the journal. A mirror's count once.
    device_blocks_written,
    /// Blocks that the cleaner copied.
    blocks_moved,
    /// Blocks that failed their checksum or could not be read.
    media_errors,
    /// Bad copies on mirrors that were rewritten from good ones.
    blocks_repaired,
    /// Transactions begun.
    transactions_begun,
    /// Those that committed writes.
    transactions_committed,
    /// Those whose commits lost a conflict.
    transaction_conflicts,
    /// Commands that a front end failed and logged.
    errors_logged,
    /// Checkpoints made.
    checkpoints,
    /// Times the store was opened.
    opens,
    /// Times it was opened without having been closed.
    unsafe_shutdowns,
    /// Seconds spent open.
    seconds_open,
}
