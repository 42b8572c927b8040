//! What a client can ask of a store, however it reaches it.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::catalog::{Access, Catalog, Grant, Volume};
use crate::numbers::VolumeId;
use crate::sequencer::{Count, Term};
use crate::tx::{Isolation, TxHandle};
use crate::versions::{Bounds, Query};

/// One call. Its answer is bytes: none, unless said here. More kinds may come.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the variants document the fields")]
pub enum Op {
    /// The next volumes and snapshots with higher identities, as [`Listed`] entries in rising order.
    List { after: VolumeId },
    /// Up to 1 MiB at any alignment: the newest, or as a transaction sees it less its own writes.
    Read {
        volume: VolumeId,
        bytes: Range<u64>,
        within: Option<TxHandle>,
        /// Leave it in the RAM cache.
        #[serde(default)]
        keep: bool,
    },
    /// Brings up to 1 MiB into the RAM cache.
    Keep { volume: VolumeId, bytes: Range<u64> },
    /// Up to 1 MiB at any alignment, atomically.
    Write {
        volume: VolumeId,
        offset: u64,
        #[serde(with = "crate::bytes")]
        data: Vec<u8>,
    },
    /// Zeroes any range atomically, and gives its whole blocks back.
    Discard { volume: VolumeId, bytes: Range<u64> },
    /// Makes every completed write durable.
    Flush,
    /// See [`TxCall::Begin`](crate::TxCall::Begin).
    Begin { isolation: Isolation },
    /// Answers with the commit's version in 8 bytes: 0 if it wrote nothing, or had committed before.
    Commit {
        handle: TxHandle,
        #[serde(with = "crate::bytes")]
        intents: Vec<u8>,
    },
    /// Leaves the transaction for another owner.
    Release {
        handle: TxHandle,
        #[serde(with = "crate::bytes")]
        intents: Vec<u8>,
    },
    /// See [`TxCall::Take`](crate::TxCall::Take). The answer has [`Op::PART_BYTES`] at most.
    Take { handle: TxHandle, offset: u32 },
    /// See [`TxCall::Abort`](crate::TxCall::Abort).
    Abort { handle: TxHandle },
    /// Up to 128 KiB of the cheapest version within the bounds. Before the data come the first and the
    /// last version that have it, in 8 bytes each.
    ReadCheapest { volume: VolumeId, bytes: Range<u64>, bounds: Bounds },
    /// See [`Query`]. Only a step with a replica has a payload.
    Ask {
        query: Query,
        #[serde(with = "crate::bytes")]
        payload: Vec<u8>,
    },
    /// Writes `bytes` of a replica as part of a round, or with no data discards them.
    Fill {
        volume: VolumeId,
        round: u32,
        bytes: Range<u64>,
        #[serde(with = "crate::bytes")]
        data: Vec<u8>,
    },
    /// Passes a message to the store's [`Annex`](crate::Annex), and answers as that does. The ticket is random.
    Invoke {
        ticket: Uuid,
        #[serde(with = "crate::bytes")]
        message: Vec<u8>,
    },
    /// Uses the volume's sequencer, and answers with a number in 8 bytes.
    Count { volume: VolumeId, term: Term, count: Count },
}

impl Op {
    /// The volume whose bytes it reads or changes, outside any commit of a transaction.
    pub(crate) fn touches(&self) -> Option<(VolumeId, Access)> {
        match *self {
            Self::Read { volume, .. }
            | Self::Keep { volume, .. }
            | Self::ReadCheapest { volume, .. } => Some((volume, Access::Read)),
            Self::Write { volume, .. }
            | Self::Discard { volume, .. }
            | Self::Fill { volume, .. } => Some((volume, Access::Write)),
            _ => None,
        }
    }

    /// The room that the answer to a `List` has.
    pub const LIST_BYTES: usize = 16 << 10;

    /// The most that a listing, or a part of a transaction's intents, carries.
    pub const PART_BYTES: usize = 128 << 10;
}

/// A volume or snapshot in the answer to [`Op::List`]. An identity of 0 ends the list.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Listed {
    /// Its identity.
    pub id: U32,
    /// Its namespace, or 0.
    pub nsid: U32,
    /// Its size in bytes.
    pub size: U64,
    /// The unit in which hosts address it.
    pub block_size: U32,
    /// 1 for a snapshot, a replica, or what this host may only read.
    pub read_only: U32,
    /// `VOLUME` or `VOLUME@NAME`, and zeros.
    pub name: [u8; 136],
    /// The store's identity.
    pub store: [u8; 16],
}

const _: () = assert!(size_of::<Listed>() == 176);

impl Listed {
    pub(crate) fn of(store: Uuid, volume: &Volume, grant: &Grant) -> Self {
        Self {
            id: volume.id.0.into(),
            nsid: volume.nsid.0.into(),
            size: volume.size.into(),
            block_size: u32::from(volume.block_size).into(),
            read_only: u32::from(volume.is_read_only() || grant.protects(volume)).into(),
            name: skink_drivers::nvme::padded(&volume.full_name(), 0),
            store: store.into_bytes(),
        }
    }
}

impl Catalog {
    /// The answer to [`Op::List`], in up to `bytes`.
    pub fn listing(&self, store: Uuid, after: VolumeId, grant: &Grant, bytes: usize) -> Vec<u8> {
        self.volumes_and_snapshots()
            .filter(|volume| volume.id > after && grant.covers(volume))
            .take(bytes / size_of::<Listed>())
            .map(|volume| Listed::of(store, volume, grant))
            .collect::<Vec<_>>()
            .as_bytes()
            .to_vec()
    }
}
