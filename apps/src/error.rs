//! What can go wrong.

use nix::errno::Errno;

use crate::log::{Epoch, Position};

/// Why an operation failed. It has then changed nothing. If it had begun to, within its caller's
/// transaction, that is aborted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The store's own.
    #[error(transparent)]
    Client(#[from] skink_client::Error),
    /// The volume holds the first, and not the second.
    #[error(
        "it holds {0}, not {1}; name another volume, or run `skink kv format`, `skink fs format` or `skink log create` on an empty one"
    )]
    WrongKind(&'static str, &'static str),
    /// A later Skink has formatted it, with this version.
    #[error("it has format {0}, and this Skink knows only up to {known}; upgrade it", known = crate::FORMAT_VERSION)]
    Newer(u32),
    /// Formatting it would erase this.
    #[error("it holds {0}; give --force to erase that")]
    InUse(&'static str),
    /// The volume has no free block.
    #[error("the volume is full; delete something, or run `skink volume resize`")]
    Full,
    /// The volume is too small to format.
    #[error("it needs at least 1 MiB; run `skink volume resize`")]
    TooSmall,
    /// The key has more than [`KEY_BYTES_MAX`](crate::kv::KEY_BYTES_MAX).
    #[error("a key has 1 KiB at most")]
    KeyTooLong,
    /// The value has more than [`VALUE_BYTES_MAX`](crate::kv::VALUE_BYTES_MAX).
    #[error("a value has 1.5 MiB at most")]
    ValueTooLong,
    /// A range was asked of a hash table.
    #[error("a hash table has no order; for ranges, format a volume with --index btree")]
    Unordered,
    /// The volume does not hold what it should, in this way.
    #[error("it is damaged, or something else has written it: {0}; restore a snapshot or a backup")]
    Damaged(String),
    /// What a system call would answer: an `errno`.
    #[error("{}", Errno::from_raw(*.0).desc())]
    Posix(i32),
    /// The file is still being cut to its size, which has to finish before it can grow.
    #[error("the file is still being truncated; grow it in a later transaction")]
    Truncating,
    /// Nothing is at this position of the log, so far.
    #[error("position {0} is unwritten; wait for it, or run `skink log fill`")]
    Unwritten(Position),
    /// The position will never have an entry.
    #[error("position {0} is filled, and will never have an entry")]
    Filled(Position),
    /// The position has been given up.
    #[error("position {0} is trimmed")]
    Trimmed(Position),
    /// The position has another entry.
    #[error("position {0} is already written; see `skink log read`")]
    AlreadyWritten(Position),
    /// The log is in this epoch, which is not the one that was asked for or is not before it.
    #[error("stale epoch: the log is in epoch {0}")]
    StaleEpoch(Epoch),
    /// The entry has more than [`ENTRY_BYTES_MAX`](crate::log::ENTRY_BYTES_MAX).
    #[error("an entry has 1 MiB at most")]
    EntryTooLong,
    /// There is no such position, or none left.
    #[error("a log's positions end at 18446744073709551614; make another log")]
    LastPosition,
    /// The epoch that was asked for is too high.
    #[error("an epoch can be chosen only below 2^63")]
    LastEpoch,
    /// The volume no longer holds the log that was opened.
    #[error("the volume has been formatted, rolled back or replaced since; open the log again")]
    Replaced,
    /// The volume has only its share of a log.
    #[error("it is part of a log on several appliances; reach that with --etcd")]
    Clustered,
    /// A log on several appliances cannot be reached or changed. The text has the remedy.
    #[error("{0}")]
    Cluster(String),
}

impl Error {
    pub(crate) fn damaged(how: impl std::fmt::Display) -> Self {
        Self::Damaged(how.to_string())
    }

    pub(crate) fn posix<T>(errno: Errno) -> crate::Result<T> {
        Err(Self::Posix(errno as i32))
    }
}
