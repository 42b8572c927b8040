//! What can go wrong, by the kind of call.

use std::io;

use serde::{Deserialize, Serialize};
use skink_drivers::Errno;

/// Why a read, a commit, a flush or a call on a transaction failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum IoError {
    /// The volume does not exist, or no longer does.
    #[error("no such volume in this store; it may have been deleted or rolled back")]
    NoVolume,
    /// The range passes the end of the volume.
    #[error("the range passes the end of the volume")]
    OutOfRange,
    /// The store holds all it can.
    #[error(
        "the store is full; discard data, delete a volume or a snapshot, or run `skink link add`"
    )]
    Full,
    /// A device failed a write or a flush.
    #[error("the store is read-only after a device failure; see `skink status`")]
    ReadOnly,
    /// The bytes on the device are not those that were written.
    #[error("the block at byte {offset} fails its checksum; overwrite it or restore it")]
    Corrupt {
        /// The block's offset in its volume.
        offset: u64,
    },
    /// The device reported an error.
    #[error("the device cannot read the block at byte {offset}; overwrite it or restore it")]
    Unreadable {
        /// The block's offset in its volume.
        offset: u64,
    },
    /// The volume does not hold what the commit expected.
    #[error("the data differs from what was expected")]
    Mismatch,
    /// The store was closed.
    #[error("the store has stopped")]
    Stopped,
    /// The volume is a snapshot or a replica, or this host may only read it.
    #[error(
        "a snapshot or a replica cannot be written, nor a volume that this host may only read; clone the first, promote the second, or see `skink host list`"
    )]
    WriteProtected,
    /// A reservation keeps the volume for other hosts.
    #[error(
        "a host has reserved the volume; see `skink status`, and `skink volume unreserve` if it is gone for good"
    )]
    Reserved,
    /// Another commit has changed what the transaction read or wrote.
    #[error("the transaction lost a conflict, and wrote nothing; run it again")]
    Conflict,
    /// The transaction has ended without committing, and never will commit.
    #[error(
        "the transaction was aborted, and wrote nothing: by its age (60 s, or `tx-seconds`), a \
         conflict, its owner, a restart, a shrinking volume or a lack of space; run it again"
    )]
    Aborted,
    /// The transaction has committed already.
    #[error("the transaction has committed")]
    Committed,
    /// The store cannot say whether the transaction has committed.
    #[error(
        "the store cannot tell whether the transaction committed: it is too long ago, or a device \
         failed meanwhile; restart the appliance if it is read-only, or else look at the data"
    )]
    OutcomeUnknown,
    /// This store has issued no such handle.
    #[error("no transaction of this store has that handle")]
    BadHandle,
    /// The transaction has an owner and cannot be taken over, or has none and must be.
    #[error(
        "the transaction is in other hands; its owner must release it, and the next take it over"
    )]
    OtherHands,
    /// The host has too many transactions open, or they hold too much.
    #[error("too many transactions are open; end some")]
    TooMany,
    /// A transfer or a transaction is over its limit.
    #[error(
        "too large: one call moves 1 MiB at most, and one transaction writes to 512 blocks (2 MiB) and discards 256 ranges"
    )]
    TooLarge,
    /// A transaction's intents do not follow the protocol.
    #[error("the transaction's intents are malformed")]
    Malformed,
    /// The volume does not keep that version.
    #[error(
        "that version is gone; see `skink volume versions`. A volume keeps more with `skink volume set --keep-versions`, and a snapshot has only its own"
    )]
    Gone,
    /// The volume has not got as far as that version, or is a replica that is still being filled.
    #[error(
        "the volume has not reached that version, or is a replica that `skink replicate` has yet to fill"
    )]
    NotYet,
    /// A write's version is not above the volume's latest.
    #[error(
        "a write's version must be above the volume's latest, and below 2^63; see `skink volume versions`"
    )]
    Superseded,
    /// The volume is not the replica that the sender takes it for.
    #[error(
        "the volume there is not the replica that was expected: it was promoted, replaced or filled by another sender"
    )]
    Diverged,
    /// The host, or the store, has as many programs running as it may.
    #[error("too many programs are running; call again when some have ended")]
    Busy,
    /// The store is open in a process that cannot run programs.
    #[error(
        "the process that has the store open runs no programs; it needs `skink_programs::attach`"
    )]
    NoRuntime,
    /// The volume's sequencer is not in that term: it has been started anew, or lost.
    #[error("the log's sequencer was lost or replaced; seal the log")]
    OtherTerm,
}

/// Why a store could not be made or opened.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum OpenError {
    #[error("{device} holds no Skink store; check the path, or make one with `skink format`")]
    NotAStore { device: String },
    #[error(
        "{device} has format version {found}, and this Skink knows up to {known}; upgrade Skink"
    )]
    NewerFormat { device: String, found: u32, known: u32 },
    #[error(
        "{device} has revision {found} of format 2, which was never released, and this Skink reads \
         only revision {known}; copy the data out with the Skink that wrote it"
    )]
    OtherRevision { device: String, found: u32, known: u32 },
    #[error("{device} uses format features {unknown:#x} that this Skink lacks; upgrade Skink")]
    NewerFeatures { device: String, unknown: u64 },
    #[error("{device} and {other} belong to different stores; give the devices of one store")]
    Foreign { device: String, other: String },
    #[error("{device} and {other} are the same member of the store; give only one")]
    Duplicate { device: String, other: String },
    #[error(
        "link {link} of the store is missing; attach it, and name all the devices to `skink import` or \
         `skink salvage`. Without it, only a backup can bring the store back"
    )]
    MissingLink { link: usize },
    #[error(
        "the metadata device is missing, cut short or unlabelled; attach it and name all the devices \
         to `skink import` or, if it is lost, run `skink salvage`"
    )]
    MissingMeta,
    #[error(
        "{device} holds older metadata than the links; give the current one, or run `skink salvage`"
    )]
    OutdatedMeta { device: String },
    #[error(
        "{device} and {other} are sides of one mirror, and each went on without the other; take \
         away the one to give up, and then rebuild it with `skink device replace`"
    )]
    Diverged { device: String, other: String },
    #[error(
        "a side of a mirror is missing, and the side that is here is out of date; attach the other \
         or, to give up what was written since, run `skink import --force` on the devices left, \
         or `skink salvage --force` if the metadata is lost too"
    )]
    Behind,
    #[error(
        "{device} has missed writes, and its mirror is missing; attach the mirror or, to give up \
         what was written since, run `skink import --force` on the devices left, with only one \
         side of that mirror. If it is the metadata device, run `skink salvage`"
    )]
    Stale { device: String },
    #[error(
        "{device} is a stale side of a mirror, and may have the only good copy of a block; rebuild \
         it with `skink device replace`, or give --force to erase it"
    )]
    StaleSide { device: String },
    #[error("{device} has {bytes} bytes and needs {needed}; use a larger device")]
    TooSmall { device: String, bytes: u64, needed: u64 },
    #[error("{device} has shrunk from {needed} bytes to {bytes}; restore it")]
    Shrunk { device: String, bytes: u64, needed: u64 },
    #[error("{device} is an older copy than the store's others; give the current one")]
    Outdated { device: String },
    #[error("{device} holds {what}; give --force to erase it")]
    Occupied { device: String, what: &'static str },
    #[error("{device}: cannot {action}: {errno}; check the device and its cabling")]
    Device { device: String, action: &'static str, errno: Errno },
    #[error(
        "the log is damaged at record {sequence}, which had been flushed, so some blocks may be \
         out of date; restore from a backup, or open the rest with `skink check --accept-loss`"
    )]
    DamagedLog { sequence: u64 },
    #[error(
        "a device cannot read the log at record {sequence}; check the device and its cabling, or \
         give up what may lie there with `skink check --accept-loss`"
    )]
    UnreadableLog { sequence: u64 },
    #[error("the store's metadata is damaged: {0}; restore from a backup, or run `skink salvage`")]
    Damaged(String),
    #[error("{0}")]
    Unsupported(String),
    #[error("cannot set up the store: {0}")]
    System(io::Error),
}

/// Not as its source, since the message has it already.
impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        Self::System(error)
    }
}

/// Why a scrub, or a change to the store's devices, was not done.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum TaskError {
    #[error("another scrub or change of devices is running; wait for it, as `skink status` shows")]
    Busy,
    #[error("the store has no such device; see `skink status`")]
    NoMember,
    #[error("a store needs a link; add another first")]
    LastLink,
    #[error("the other links cannot hold the store's data; discard some, or add a link first")]
    NoRoom,
    #[error(
        "a store cannot shrink below 1/16384 of all the links that it has had; add a larger link first"
    )]
    TooLittleLeft,
    #[error(
        "the link has blocks that cannot be read, so it stays; `skink scrub` lists them, to overwrite"
    )]
    StuckLink,
    #[error(
        "{blocks} blocks have no good copy, so nothing was replaced; `skink scrub` lists them. \
         Overwrite them, or give --force to go on without them"
    )]
    BadBlocks { blocks: u64 },
    #[error("{device} is not a stale side of this store; see `skink status`")]
    NotStale { device: String },
    #[error("{device} failed while it was being filled, so nothing was replaced; use another")]
    RecruitFailed { device: String },
    #[error(transparent)]
    Device(#[from] OpenError),
    #[error(transparent)]
    Store(#[from] IoError),
}
