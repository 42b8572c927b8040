//! What can go wrong.

use nix::errno::Errno;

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
        "it holds {0}, not {1}; name another volume, or run `skink kv format` or `skink fs format` on an empty one"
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
}

impl Error {
    pub(crate) fn damaged(how: impl std::fmt::Display) -> Self {
        Self::Damaged(how.to_string())
    }

    pub(crate) fn posix<T>(errno: Errno) -> crate::Result<T> {
        Err(Self::Posix(errno as i32))
    }
}
