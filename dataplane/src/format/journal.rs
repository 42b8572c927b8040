//! The index journal: a stream of changes to the index, in pages, each stored twice.
//!
//! Woven into the changes is a sweep that restates the whole index, a little at a time. Applying
//! the stream from the start of the last complete sweep rebuilds the index. A checkpoint ends with
//! a manifest, which holds what is not index. A sweep begins with a whole one, and the others amend it.

use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::checksum::{Checksum, ChecksumKey, Kind, SEAL_BYTES, Unsealed};
use super::geometry::Geometry;
use super::{Block, U40, take, v1};
use crate::catalog::{Amendment, Catalog};
use crate::counters::Lifetime;
use crate::numbers::{
    Epoch, Extent, Held, JournalPosition, Key, Lba, MemberId, Place, SegmentId, Slot, Version,
    VolumeId,
};
use crate::tx::outcomes::Outcomes;
use crate::versions::timeline::Timeline;
use crate::versions::timelines::Stored;

const KIND: Kind = Kind { magic: b"JNL2", in_format_1: Some(b"JRNL") };
const PAYLOAD_BYTES: usize =
    size_of::<Block>() - SEAL_BYTES - size_of::<RawHeader>() - size_of::<U32>();
/// What the journal's reserve allows for a block with no neighbours. It takes 19, and 4 more where
/// the volume changes. The capacity of every store follows from this, so it cannot grow.
pub(crate) const SPARSE_ENTRY_BYTES: u64 = 21;
/// A tag, a volume, an address, a version and a slot.
const ENTRY_BYTES_MAX: usize = 1 + 4 + 5 + 8 + size_of::<RawSlot>();

/// A run starts with a tag: its kind in two bits, this bit, and its count less one.
const HAS_VOLUME: u8 = 4;
const COUNT_SHIFT: u32 = 3;
const RUN_BLOCKS_MAX: u8 = 1 << (u8::BITS - COUNT_SHIFT);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum RunKind {
    /// A slot for each block follows.
    Newest = 0,
    /// Its count follows.
    Cleared = 1,
    /// A version and a slot follow.
    Older = 2,
    /// A version follows.
    Forgotten = 3,
}

impl RunKind {
    pub fn numbered(number: u8) -> Option<Self> {
        [Self::Newest, Self::Cleared, Self::Older, Self::Forgotten]
            .get(usize::from(number))
            .copied()
    }
}

/// Consecutive blocks.
pub(super) struct Run {
    pub first: Key,
    pub kind: RunKind,
    pub blocks: u16,
}

/// The two segments that hold the same pages.
pub(crate) type Pair = [SegmentId; 2];

/// Since format 2, the high half of `previous` follows.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawHeader {
    epoch: U64,
    position: U64,
    previous: U32,
    next: [U32; 2],
    kind: U16,
    payload_bytes: U16,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawSlot {
    place: U40,
    checksum: U64,
}

const _: () = assert!(size_of::<RawHeader>() == 32 && size_of::<RawSlot>() == 13);

/// What a checkpoint holds besides the index. Stored as JSON.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Manifest<C = Option<Amendment>, T = Stored> {
    pub catalog: C,
    pub last_version: Version,
    /// Where in the journal the last sweep began, and the first key that it lacks.
    pub sweep_start: JournalPosition,
    #[serde(deserialize_with = "Option::deserialize")]
    pub sweep_next: Option<Key>,
    pub lifetime: Lifetime,
    pub outcomes: Outcomes,
    pub timelines: T,
    /// The segments that have dead sectors, each with the device that has them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub defects: Vec<(SegmentId, MemberId)>,
}

impl Manifest<Catalog> {
    /// `None` unless `whole` has a list of volumes, and is sound.
    pub fn restated(whole: Manifest) -> Option<Self> {
        whole.catalog.as_ref()?;
        Self::default().amended(whole)
    }

    /// `None` unless the result's numbers may be computed with.
    pub fn amended(mut self, mut later: Manifest) -> Option<Self> {
        let is_sound = later.outcomes.is_sound()
            && later.timelines.values().all(Timeline::is_sound)
            && later.last_version < Version::STORED_END
            && later.sweep_next.is_none_or(|next| next.lba <= Lba::END);
        let catalog = later.catalog.iter().try_fold(self.catalog, Catalog::amended)?;
        self.timelines.extend(std::mem::take(&mut later.timelines));
        is_sound.then(|| later.with(catalog, self.timelines))
    }
}

impl<C, T> Manifest<C, T> {
    pub fn with<D, U>(self, catalog: D, timelines: U) -> Manifest<D, U> {
        let Self { last_version, sweep_start, sweep_next, lifetime, outcomes, defects, .. } = self;
        Manifest {
            catalog,
            last_version,
            sweep_start,
            sweep_next,
            lifetime,
            outcomes,
            timelines,
            defects,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PageKind {
    Runs = 1,
    WholeManifest = 2,
    ManifestRest = 3,
    AmendingManifest = 4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PageHeader {
    pub epoch: Epoch,
    pub position: JournalPosition,
    /// The checksum of the page before, so that the root's checksum vouches for every page.
    pub previous: Checksum,
    /// The segments that hold the page after.
    pub next: Pair,
}

/// A page's contents, before it has a position.
#[derive(Clone)]
pub(crate) struct Payload {
    kind: PageKind,
    bytes: [u8; PAYLOAD_BYTES],
    length: usize,
    /// The offset of the last run, and the key that would extend it.
    open_run: Option<(usize, Key)>,
    /// That of the last run.
    volume: VolumeId,
}

impl Payload {
    pub fn new(kind: PageKind) -> Self {
        Self { kind, bytes: [0; PAYLOAD_BYTES], length: 0, open_run: None, volume: VolumeId(0) }
    }

    /// The pages of an encoded manifest.
    pub fn of_manifest(json: &[u8], is_whole: bool) -> impl Iterator<Item = Self> {
        let first = if is_whole { PageKind::WholeManifest } else { PageKind::AmendingManifest };
        json.chunks(PAYLOAD_BYTES).enumerate().map(move |(index, part)| {
            let kind = if index == 0 { first } else { PageKind::ManifestRest };
            let mut payload = Self::new(kind);
            payload.push(part);
            payload
        })
    }

    pub fn len(&self) -> usize {
        self.length
    }

    /// Whether one more change of any kind is sure to fit.
    pub fn has_room(&self) -> bool {
        self.length + ENTRY_BYTES_MAX <= PAYLOAD_BYTES
    }

    fn push(&mut self, bytes: &[u8]) {
        self.bytes[self.length..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len();
    }

    /// Begins a run of one block, and returns its offset.
    fn push_run(&mut self, first: Key, kind: RunKind) -> usize {
        let offset = self.length;
        if std::mem::replace(&mut self.volume, first.volume) == first.volume {
            self.push(&[kind as u8]);
        } else {
            self.push(&[kind as u8 | HAS_VOLUME]);
            self.push(&first.volume.0.to_le_bytes());
        }
        self.push(U40::new(first.lba.0).as_bytes());
        self.open_run = None;
        offset
    }

    pub fn forget(&mut self, key: Key, until: Version) {
        self.push_run(key, RunKind::Forgotten);
        self.push(&until.0.to_le_bytes());
    }

    pub fn set(&mut self, Held { key, until, slot }: Held) {
        if until == Version::NEWEST {
            let run = match self.open_run {
                Some((run, next))
                    if next == key && self.bytes[run] >> COUNT_SHIFT < RUN_BLOCKS_MAX - 1 =>
                {
                    self.bytes[run] += 1 << COUNT_SHIFT;
                    run
                }
                _ => self.push_run(key, RunKind::Newest),
            };
            self.open_run = Some((run, Key { lba: key.lba + 1, ..key }));
        } else {
            self.push_run(key, RunKind::Older);
            self.push(&until.0.to_le_bytes());
        }
        let raw = RawSlot { place: U40::new(slot.place.0), checksum: slot.checksum.0.into() };
        self.push(raw.as_bytes());
    }

    pub fn clear(&mut self, extent: Extent) {
        self.push_run(extent.first(), RunKind::Cleared);
        self.push(&u16::try_from(extent.blocks()).expect("within a stripe").to_le_bytes());
    }

    /// Returns the page's checksum.
    pub fn encode(&self, header: PageHeader, key: &ChecksumKey, block: &mut Block) -> Checksum {
        let raw = RawHeader {
            epoch: header.epoch.0.into(),
            position: header.position.0.into(),
            previous: (header.previous.0 as u32).into(),
            next: header.next.map(|segment| segment.0.into()),
            kind: (self.kind as u16).into(),
            payload_bytes: (self.length as u16).into(),
        };
        key.seal(KIND, block, |mut bytes| {
            let high = U32::new((header.previous.0 >> 32) as u32);
            for part in [raw.as_bytes(), high.as_bytes(), &self.bytes[..self.length]] {
                bytes.split_off_mut(..part.len()).expect("it fits").copy_from_slice(part);
            }
        })
    }
}

/// `volume` is that of the run before.
fn take_run(rest: &mut &[u8], volume: VolumeId) -> Option<Run> {
    let tag: u8 = take(rest)?;
    let volume = if tag & HAS_VOLUME == 0 { volume } else { VolumeId(take::<U32>(rest)?.get()) };
    let (lba, kind) = (Lba(take::<U40>(rest)?.get()), RunKind::numbered(tag % HAS_VOLUME)?);
    let blocks = match kind {
        RunKind::Cleared => take::<U16>(rest)?.get(),
        _ => u16::from(tag >> COUNT_SHIFT) + 1,
    };
    Some(Run { first: Key { volume, lba }, kind, blocks })
}

fn take_slot(rest: &mut &[u8]) -> Option<Slot> {
    let raw: RawSlot = take(rest)?;
    Some(Slot { place: Place(raw.place.get()), checksum: Checksum(raw.checksum.get()) })
}

/// An intact page.
pub(crate) struct PageView<'a> {
    pub header: PageHeader,
    pub kind: PageKind,
    /// A CRC, if format 1 wrote it.
    pub checksum: Checksum,
    pub payload: &'a [u8],
}

pub(crate) enum Delta {
    Set(Held),
    Clear(Extent),
    /// Drops the older versions of a block that lasted until this commit, or longer.
    Forget(Key, Version),
}

impl<'a> PageView<'a> {
    pub fn decode(key: &ChecksumKey, geometry: &Geometry, block: &'a Block) -> Option<Self> {
        let Unsealed { bytes: mut rest, checksum } = key.unseal(KIND, block)?;
        let raw: RawHeader = take(&mut rest)?;
        let high = if checksum.is_crc() { U32::ZERO } else { take(&mut rest)? };
        let header = PageHeader {
            epoch: Epoch(raw.epoch.get()),
            position: JournalPosition(raw.position.get()),
            previous: Checksum::of_halves(raw.previous, high),
            next: raw.next.map(|segment| SegmentId(segment.get())),
        };
        let kinds = [
            PageKind::Runs,
            PageKind::WholeManifest,
            PageKind::ManifestRest,
            PageKind::AmendingManifest,
        ];
        let kind = kinds.into_iter().find(|&kind| kind as u16 == raw.kind.get())?;
        let payload = rest.get(..raw.payload_bytes.get().into())?;
        let sound = header.next.iter().all(|segment| *segment < geometry.end);
        sound.then_some(Self { header, kind, checksum, payload })
    }

    /// Calls `apply` with each change on a page of runs. `None` if the page is malformed.
    pub fn for_each_delta(&self, places: u64, mut apply: impl FnMut(Delta)) -> Option<()> {
        let (rest, mut volume, is_old) =
            (&mut { self.payload }, VolumeId(0), self.checksum.is_crc());
        while !rest.is_empty() {
            let Run { first, kind, blocks } =
                if is_old { v1::take_run(rest) } else { take_run(rest, volume) }?;
            volume = first.volume;
            let end = Some(first.lba + blocks.into()).filter(|&end| end <= Lba::END)?;
            let until = match kind {
                RunKind::Newest | RunKind::Cleared => Version::NEWEST,
                RunKind::Older | RunKind::Forgotten => Some(Version(take::<U64>(rest)?.get()))
                    .filter(|&it| it < Version::STORED_END)?,
            };
            match kind {
                RunKind::Cleared => apply(Delta::Clear(Extent { volume, start: first.lba, end })),
                RunKind::Forgotten => apply(Delta::Forget(first, until)),
                RunKind::Newest | RunKind::Older => {
                    for lba in (first.lba.0..end.0).map(Lba) {
                        let slot = if is_old { v1::take_slot(rest) } else { take_slot(rest) }?;
                        if slot.place.0 >= places && !Slot::MARKERS.contains(&slot) {
                            return None;
                        }
                        apply(Delta::Set(Held { key: Key { volume, lba }, until, slot }));
                    }
                }
            }
        }
        Some(())
    }
}
