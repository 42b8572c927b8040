//! The index journal: a stream of changes to the index, in pages, each stored twice.
//!
//! Woven into the changes is a sweep that restates the whole index, a little at a time. Applying
//! the stream from the start of the last complete sweep rebuilds the index. A checkpoint ends with
//! a manifest, which holds what is not index. A sweep begins with a whole one, and the others amend it.

use serde::{Deserialize, Serialize};
use skink_drivers::Crc;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::geometry::Geometry;
use super::{Block, SEAL_BYTES, Salt, U40};
use crate::catalog::{Amendment, Catalog};
use crate::counters::Lifetime;
use crate::numbers::{
    Epoch, Extent, Held, JournalPosition, Key, Lba, Place, SegmentId, Slot, Version, VolumeId,
};
use crate::tx::outcomes::Outcomes;
use crate::versions::timeline::Timeline;
use crate::versions::timelines::Stored;

const KIND: &[u8; 4] = b"JRNL";
const PAYLOAD_BYTES: usize = size_of::<Block>() - SEAL_BYTES - size_of::<RawHeader>();
/// What a block with no neighbours takes.
pub(crate) const SPARSE_ENTRY_BYTES: u64 = (size_of::<RawRun>() + size_of::<RawSlot>()) as u64;

/// A run's kind. Slots follow for newest versions; a version and one slot for an older one;
/// a version alone for those that are forgotten.
const NEWEST: u8 = 0;
const CLEARED: u8 = 1;
const OLDER: u8 = 2;
const FORGOTTEN: u8 = 3;

/// The two segments that hold the same pages.
pub(crate) type Pair = [SegmentId; 2];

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

/// Consecutive blocks.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawRun {
    volume: U32,
    lba: U40,
    kind: u8,
    blocks: U16,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawSlot {
    place: U40,
    crc: U32,
}

const _: () = assert!(size_of::<RawHeader>() == 32 && SPARSE_ENTRY_BYTES == 21);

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
        let Self { last_version, sweep_start, sweep_next, lifetime, outcomes, .. } = self;
        Manifest { catalog, last_version, sweep_start, sweep_next, lifetime, outcomes, timelines }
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
    pub previous: Crc,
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
}

impl Payload {
    pub fn new(kind: PageKind) -> Self {
        Self { kind, bytes: [0; PAYLOAD_BYTES], length: 0, open_run: None }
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
        self.length + SPARSE_ENTRY_BYTES as usize + size_of::<U64>() <= PAYLOAD_BYTES
    }

    fn push(&mut self, bytes: &[u8]) {
        self.bytes[self.length..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len();
    }

    fn push_run(&mut self, first: Key, kind: u8, blocks: u16) {
        let (volume, lba) = (first.volume.0.into(), U40::new(first.lba.0));
        self.push(RawRun { volume, lba, kind, blocks: blocks.into() }.as_bytes());
    }

    pub fn forget(&mut self, key: Key, until: Version) {
        self.push_run(key, FORGOTTEN, 1);
        self.push(&until.0.to_le_bytes());
        self.open_run = None;
    }

    pub fn set(&mut self, Held { key, until, slot }: Held) {
        let raw = RawSlot { place: U40::new(slot.place.0), crc: slot.crc.0.into() };
        if until != Version::NEWEST {
            self.push_run(key, OLDER, 1);
            self.push(&until.0.to_le_bytes());
            self.open_run = None;
            return self.push(raw.as_bytes());
        }
        let run = match self.open_run {
            Some((offset, next)) if next == key => {
                let (run, _) = RawRun::mut_from_prefix(&mut self.bytes[offset..]).expect("written");
                run.blocks += 1;
                offset
            }
            _ => {
                self.push_run(key, NEWEST, 1);
                self.length - size_of::<RawRun>()
            }
        };
        self.push(raw.as_bytes());
        self.open_run = Some((run, Key { lba: key.lba + 1, ..key }));
    }

    pub fn clear(&mut self, extent: Extent) {
        self.push_run(
            extent.first(),
            CLEARED,
            extent.blocks().try_into().expect("within a stripe"),
        );
        self.open_run = None;
    }

    /// Returns the page's checksum.
    pub fn encode(&self, header: PageHeader, salt: Salt, block: &mut Block) -> Crc {
        let raw = RawHeader {
            epoch: header.epoch.0.into(),
            position: header.position.0.into(),
            previous: header.previous.0.into(),
            next: header.next.map(|segment| segment.0.into()),
            kind: (self.kind as u16).into(),
            payload_bytes: (self.length as u16).into(),
        };
        salt.seal(KIND, block, |bytes| {
            let (front, rest) = bytes.split_at_mut(size_of::<RawHeader>());
            front.copy_from_slice(raw.as_bytes());
            rest[..self.length].copy_from_slice(&self.bytes[..self.length]);
        })
    }
}

/// An intact page.
pub(crate) struct PageView<'a> {
    pub header: PageHeader,
    pub kind: PageKind,
    pub crc: Crc,
    pub payload: &'a [u8],
}

pub(crate) enum Delta {
    Set(Held),
    Clear(Extent),
    /// Drops the older versions of a block that lasted until this commit, or longer.
    Forget(Key, Version),
}

impl<'a> PageView<'a> {
    pub fn decode(salt: Salt, geometry: &Geometry, block: &'a Block) -> Option<Self> {
        let (bytes, crc) = salt.unseal(KIND, block)?;
        let (raw, rest) = RawHeader::ref_from_prefix(bytes).ok()?;
        let header = PageHeader {
            epoch: Epoch(raw.epoch.get()),
            position: JournalPosition(raw.position.get()),
            previous: Crc(raw.previous.get()),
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
        sound.then_some(Self { header, kind, crc, payload })
    }

    /// Calls `apply` with each change on a page of runs. `None` if the page is malformed.
    pub fn for_each_delta(&self, places: u64, mut apply: impl FnMut(Delta)) -> Option<()> {
        let mut rest = self.payload;
        while !rest.is_empty() {
            let run;
            (run, rest) = RawRun::ref_from_prefix(rest).ok()?;
            let (volume, start) = (VolumeId(run.volume.get()), Lba(run.lba.get()));
            let end = Some(start + run.blocks.get().into()).filter(|&end| end <= Lba::END)?;
            let until = match run.kind {
                NEWEST => Version::NEWEST,
                CLEARED => {
                    apply(Delta::Clear(Extent { volume, start, end }));
                    continue;
                }
                kind @ (OLDER | FORGOTTEN) => {
                    let until;
                    (until, rest) = U64::read_from_prefix(rest).ok()?;
                    let until =
                        Some(Version(until.get())).filter(|&it| it < Version::STORED_END)?;
                    if kind == FORGOTTEN {
                        apply(Delta::Forget(Key { volume, lba: start }, until));
                        continue;
                    }
                    until
                }
                _ => return None,
            };
            let slots;
            (slots, rest) =
                <[RawSlot]>::ref_from_prefix_with_elems(rest, run.blocks.get().into()).ok()?;
            for (raw, lba) in slots.iter().zip(start.0..) {
                let slot = Slot { place: Place(raw.place.get()), crc: Crc(raw.crc.get()) };
                if slot.place.0 >= places && ![Slot::ZEROS, Slot::ABSENT].contains(&slot) {
                    return None;
                }
                apply(Delta::Set(Held { key: Key { volume, lba: Lba(lba) }, until, slot }));
            }
        }
        Some(())
    }
}
