//! A read, or an atomic commit, on its way through the store and back.

use std::ops::Range;
use std::sync::Arc;

use skink_drivers::{PAGE_BYTES, Page};

use crate::catalog::{Caller, Change};
use crate::error::IoError;
use crate::format::checksum::{Checksum, ChecksumKey};
use crate::numbers::{
    BLOCK_BYTES, CoreId, Extent, Key, Lba, Serial, Stamp, Tick, Version, VolumeId,
};
use crate::tx::TxCall;
use crate::tx::plan::Plan;
use crate::versions::{Bounds, Query};

/// The most that one read or write may carry. Writes are atomic up to this size.
pub const TRANSFER_BYTES_MAX: usize = 1 << 20;

/// How many pages hold `bytes` of a volume. Data keeps its position within each 4 KiB block, so
/// the first page starts `bytes.start % 4096` in.
#[inline]
pub fn pages_for(bytes: &Range<u64>) -> usize {
    if bytes.is_empty() {
        return 0;
    }
    (bytes.end.div_ceil(BLOCK_BYTES) - bytes.start / BLOCK_BYTES) as usize
}

/// Each block that `bytes` touches, and the part of it.
pub(crate) fn parts(bytes: Range<u64>) -> impl Iterator<Item = (Lba, Range<usize>)> {
    let first = bytes.start / BLOCK_BYTES;
    (first..first + pages_for(&bytes) as u64).map(move |lba| {
        let within =
            |offset: u64| offset.saturating_sub(lba * BLOCK_BYTES).min(BLOCK_BYTES) as usize;
        (Lba(lba), within(bytes.start)..within(bytes.end))
    })
}

pub(crate) enum Edit {
    Put {
        key: Key,
        page: Page,
        /// Filled in by [`Request::checksum`].
        checksum: Checksum,
    },
    /// Part of a block. The log fills the rest of the page from the newest version.
    Patch {
        key: Key,
        page: Page,
        part: Range<usize>,
        /// Further parts, in order, all before `part`.
        #[allow(clippy::box_collection, reason = "it keeps an edit small")]
        earlier: Option<Box<Vec<Range<usize>>>>,
    },
    /// The commit fails unless the newest version has these bytes.
    Expect {
        key: Key,
        page: Page,
        part: Range<usize>,
    },
    Clear(Extent),
}

impl Edit {
    pub fn extent(&self) -> Extent {
        match *self {
            Self::Put { key, .. } | Self::Patch { key, .. } | Self::Expect { key, .. } => {
                Extent::of(key)
            }
            Self::Clear(extent) => extent,
        }
    }

    /// Calls `visit` with each range of bytes that it changes.
    pub fn for_each_change(&self, mut visit: impl FnMut(Range<u64>)) {
        let Extent { start, end, .. } = self.extent();
        let (start, end) = (start.0 * BLOCK_BYTES, end.0 * BLOCK_BYTES);
        match self {
            Self::Put { .. } | Self::Clear(_) => visit(start..end),
            Self::Expect { .. } => {}
            Self::Patch { part, earlier, .. } => {
                let parts = earlier.iter().flat_map(|earlier| earlier.iter()).chain([part]);
                parts.for_each(|part| visit(start + part.start as u64..start + part.end as u64));
            }
        }
    }

    /// The block whose newest version this edit needs.
    pub fn base(&self) -> Option<Key> {
        match *self {
            Self::Patch { key, .. } | Self::Expect { key, .. } => Some(key),
            Self::Put { .. } | Self::Clear(_) => None,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Growth {
    pub blocks: u64,
    /// The changes to the catalog that had begun when the shards were asked. A snapshot changes the answer.
    pub changes: u64,
}

/// Get one from [`Port::request`](crate::Port::request), and give it back when it has completed.
pub struct Request {
    /// The submitter's own; comes back unchanged.
    pub token: u64,
    /// Complete only once a power cut can no longer undo this commit, or any completed before it.
    /// With no edits, that is a flush.
    pub durable: bool,
    /// For a discard that is only advice: in a full store, leave out its parts of blocks, which
    /// would have to be written, instead of failing.
    pub advisory: bool,
    /// What a call on a transaction brings, and then its answer.
    pub payload: Vec<u8>,
    /// Who makes a call or a commit; `None` for the store's owner.
    pub caller: Option<Arc<Caller>>,
    /// For a read: keep its blocks in the RAM cache.
    pub keep: bool,
    /// For a commit to a replica, the round that it is part of.
    pub round: u32,
    pub(crate) call: Option<TxCall>,
    pub(crate) query: Option<Query>,
    pub(crate) change: Option<Box<Change>>,
    pub(crate) began: Tick,
    /// The volume whose traffic a commit counts in.
    pub(crate) written: Option<VolumeId>,
    /// For a read of any version within these; then those that have what it has read.
    pub(crate) bounds: Option<Bounds>,
    /// The number that a commit was asked for among a volume's versions.
    pub(crate) stamp: Option<Stamp>,
    pub(crate) plan: Option<Box<Plan>>,
    /// The transaction that a read belongs to.
    pub(crate) within: Option<Serial>,
    pub(crate) origin: CoreId,
    /// Whether it belongs to a call from another thread, not to the front end.
    pub(crate) outside: bool,
    pub(crate) edits: Vec<Edit>,
    pub(crate) bytes_written: u64,
    pub(crate) read_from: Option<VolumeId>,
    pub(crate) read: Range<u64>,
    pub(crate) blocks: Vec<Option<Page>>,
    pub(crate) missing: usize,
    /// Whether it holds the turn that long discards take one at a time.
    pub(crate) bulk: bool,
    /// The most markers that it can add to the index.
    pub(crate) markers: u64,
    /// In a full store, how many of its blocks replace none that they would free.
    pub(crate) growth: Option<Growth>,
    pub(crate) result: Result<(), IoError>,
    pub(crate) version: Option<Version>,
}

impl Request {
    /// Whether it is a write that must no longer land. A transaction is applied once, so it still may.
    #[inline]
    pub(crate) fn is_abandoned(&self) -> bool {
        self.plan.is_none()
            && !self.edits.is_empty()
            && self.caller.as_ref().is_some_and(|it| it.is_gone())
    }

    pub(crate) fn new(origin: CoreId) -> Self {
        Self {
            token: 0,
            durable: false,
            advisory: false,
            payload: Vec::new(),
            caller: None,
            keep: false,
            round: 0,
            call: None,
            query: None,
            change: None,
            began: Tick::ZERO,
            written: None,
            bounds: None,
            stamp: None,
            plan: None,
            within: None,
            origin,
            outside: false,
            edits: Vec::new(),
            bytes_written: 0,
            read_from: None,
            read: 0..0,
            blocks: Vec::new(),
            missing: 0,
            bulk: false,
            markers: 0,
            growth: None,
            result: Ok(()),
            version: None,
        }
    }

    /// What a transaction's commit answers with: its number in the volume that it named, or else its
    /// version. It is 0 if nothing went to the log.
    pub fn receipt(&self) -> u64 {
        self.stamp.map(|stamp| stamp.0).or(self.version.map(|version| version.0)).unwrap_or(0)
    }

    /// The answer to a read within bounds: the first and the last version that have its data, and that.
    pub fn with_range(&self) -> Vec<u8> {
        let mut answer =
            Vec::with_capacity(Bounds::BYTES + (self.read.end - self.read.start) as usize);
        answer.extend(
            self.bounds.iter().flat_map(|it| [it.low, it.high]).flat_map(|it| it.0.to_le_bytes()),
        );
        self.data().for_each(|(page, part)| answer.extend_from_slice(&page[part]));
        answer
    }

    pub(crate) fn reset(&mut self) {
        self.edits.clear();
        self.blocks.clear();
        let (edits, blocks) = (std::mem::take(&mut self.edits), std::mem::take(&mut self.blocks));
        *self = Self { edits, blocks, ..Self::new(self.origin) };
    }

    /// Adds a write of `bytes`, from pages laid out as [`pages_for`] says. A page that is written
    /// only in part must have no other holder, and costs one more page of the port's budget.
    pub fn write(
        &mut self,
        volume: VolumeId,
        bytes: Range<u64>,
        pages: impl IntoIterator<Item = Page>,
    ) {
        self.bytes_written += bytes.end - bytes.start;
        self.written = Some(volume);
        let mut pages = pages.into_iter();
        for (lba, part) in parts(bytes) {
            let (key, page) = (Key { volume, lba }, pages.next().expect("a page for each block"));
            self.edits.push(if part.len() == PAGE_BYTES {
                Edit::Put { key, checksum: Checksum::LOST, page }
            } else {
                Edit::Patch { key, page, part, earlier: None }
            });
        }
    }

    /// Makes the commit fail with [`IoError::Mismatch`] unless the volume, just before it, holds
    /// these bytes. Each page costs one more of the port's budget.
    pub fn expect(
        &mut self,
        volume: VolumeId,
        bytes: Range<u64>,
        pages: impl IntoIterator<Item = Page>,
    ) {
        let mut pages = pages.into_iter();
        for (lba, part) in parts(bytes) {
            let page = pages.next().expect("a page for each block");
            self.edits.push(Edit::Expect { key: Key { volume, lba }, page, part });
        }
    }

    /// How it went.
    pub fn result(&self) -> Result<(), IoError> {
        self.result
    }

    /// A commit's position among all commits, if it entered the log.
    pub fn version(&self) -> Option<Version> {
        self.version
    }

    /// The data of a read that succeeded: each page, and the part of it that was asked for.
    pub fn data(&self) -> impl Iterator<Item = (&Page, Range<usize>)> {
        self.blocks.iter().flatten().zip(parts(self.read.clone()).map(|(_, part)| part))
    }

    /// Like [`Self::data`], but gives the pages away.
    pub fn take_data(&mut self) -> impl Iterator<Item = (Page, Range<usize>)> {
        self.blocks.drain(..).flatten().zip(parts(self.read.clone()).map(|(_, part)| part))
    }

    /// The volume that it is charged to: for a commit on several, the first.
    pub(crate) fn volume(&self) -> Option<VolumeId> {
        let first = || self.edits.first().map(|edit| edit.extent().volume);
        self.read_from.or_else(first).or_else(|| self.plan.as_ref().map(|plan| plan.volume))
    }

    /// Gives each whole block its checksum, on the core whose cache has the data.
    #[inline]
    pub(crate) fn checksum(&mut self, key: &ChecksumKey) {
        for edit in &mut self.edits {
            if let Edit::Put { page, checksum: checksum @ Checksum::LOST, .. } = edit {
                *checksum = key.of(page);
            }
        }
    }

    /// The data that it moves.
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes_written + (self.read.end - self.read.start)
    }

    pub(crate) fn data_blocks(&self) -> u64 {
        let has_data = |edit: &&Edit| matches!(edit, Edit::Put { .. } | Edit::Patch { .. });
        self.edits.iter().filter(has_data).count() as u64
    }
}
