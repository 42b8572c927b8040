//! A log record: one header block, then one data block for each entry that has data.

use skink_drivers::Crc;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::checksum::{Checksum, ChecksumKey, Kind, SEAL_BYTES, Unsealed};
use super::geometry::Geometry;
use super::{Block, U40, take, v1};
use crate::numbers::{
    Epoch, Extent, Key, Lba, Place, SegmentId, Sequence, Serial, Slot, Stamp, Version, VolumeId,
};

const KIND: Kind = Kind { magic: b"REC2", in_format_1: Some(b"RCRD") };
pub(crate) const ENTRIES_MAX: usize =
    (size_of::<Block>() - SEAL_BYTES - size_of::<RawHeader>() - size_of::<RawCensus>())
        / size_of::<RawEntry>();

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawHeader {
    epoch: U64,
    sequence: U64,
    flushed: U64,
    place: U64,
    next: U32,
    entries: U16,
    continues: u8,
    placing: u8,
}

/// The values of `placing`.
const IN_LOG: u8 = 0;
const IN_BODY: u8 = 1;
/// It has its delay in place of a census.
const REROUTED: u8 = 2;

/// Format 1 has none.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawCensus {
    first: U32,
    free: U32,
    live: U32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct RawEntry {
    pub kind: u8,
    pub lba: U40,
    /// A move's old place.
    pub from: U40,
    pub reserved: u8,
    pub volume: U32,
    pub version: U64,
    /// The data's checksum, the end of a discard, an outcome's transaction, or a stamp.
    pub value: U64,
}

const _: () = assert!(size_of::<RawHeader>() == 40 && size_of::<RawEntry>() == 32);
const _: () = assert!(ENTRIES_MAX == 126);

/// A point in the log, and the segment that the log goes on to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cursor {
    pub segment: SegmentId,
    pub offset: u32,
    pub next: SegmentId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub epoch: Epoch,
    pub sequence: Sequence,
    /// Every record up to this one was durable when this header was written.
    pub flushed: Sequence,
    /// The header's own place, which exposes a misdirected write.
    pub place: Place,
    /// The segment that follows this record's.
    pub next: SegmentId,
    /// The last commit goes on in the next record, and counts only with it.
    pub continues: bool,
    /// It holds the cleaner's copies, outside the log: only the journal makes them count.
    pub in_body: bool,
    pub census: Census,
    /// If it met a dead sector, and this is its second writing: how many records later that came.
    pub delay: u32,
}

/// The state of a few segments when a record was begun, a bit for each. It tells salvage which
/// records are dead, and where some must be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Census {
    pub first: SegmentId,
    /// Those that could be overwritten.
    pub free: u32,
    /// Those that had live blocks, or were being written.
    pub live: u32,
}

impl Census {
    pub const SEGMENTS: u32 = u32::BITS;
}

/// What a move does besides changing a block's place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Moved {
    AsItIs,
    /// No good copy was left, so its reads must go on failing.
    Rotten,
    /// It had this CRC, which is not stored: replay takes it from the data, if that is intact.
    Converted(Option<Crc>),
    /// It passes from a retired volume to the only one that rests on that.
    Inherited,
}

impl Moved {
    /// The checksum that a block has after a `copy`, unless that is no copy of it.
    pub fn checksum(self, original: Checksum, copy: Checksum) -> Option<Checksum> {
        match self {
            Self::AsItIs => (original == copy).then_some(copy),
            Self::Rotten => Some(Checksum::LOST),
            Self::Converted(Some(crc)) => (original == crc.into()).then_some(copy),
            Self::Converted(None) => original.is_crc().then_some(copy),
            Self::Inherited => (original == copy || original.is_crc()).then_some(copy),
        }
    }
}

/// A copy of a block. It counts only if the index still has the original.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Move {
    pub key: Key,
    /// The commit that wrote the block.
    pub version: Version,
    pub checksum: Checksum,
    pub from: Place,
    pub how: Moved,
}

impl Move {
    /// Of a `block` that matches its slot.
    pub fn of_good(
        key: Key,
        version: Version,
        slot: Slot,
        block: &Block,
        checksums: &ChecksumKey,
    ) -> Self {
        let checksum = checksums.of_copy(block, slot.checksum);
        let how = match slot.checksum == checksum {
            true => Moved::AsItIs,
            false => Moved::Converted(Some(Crc(slot.checksum.0 as u32))),
        };
        Self { key, version, checksum, from: slot.place, how }
    }

    /// Of one that does not.
    pub fn of_rotten(
        key: Key,
        version: Version,
        slot: Slot,
        block: &Block,
        checksums: &ChecksumKey,
    ) -> Self {
        Self { key, version, checksum: checksums.of(block), from: slot.place, how: Moved::Rotten }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    Write {
        key: Key,
        version: Version,
        checksum: Checksum,
    },
    Move(Move),
    Discard {
        extent: Extent,
        version: Version,
    },
    /// This commit is that transaction's.
    Outcome {
        serial: Serial,
        version: Version,
    },
    /// This commit has that number among the volume's versions. It comes before the edits.
    Stamp {
        volume: VolumeId,
        version: Version,
        stamp: Stamp,
    },
}

impl Entry {
    /// The checksum of the entry's data block, if it has one.
    pub fn checksum(&self) -> Option<Checksum> {
        match *self {
            Self::Write { checksum, .. } | Self::Move(Move { checksum, .. }) => Some(checksum),
            Self::Discard { .. } | Self::Outcome { .. } | Self::Stamp { .. } => None,
        }
    }

    /// The block whose data follows, if any does.
    pub fn key(&self) -> Option<Key> {
        match *self {
            Self::Write { key, .. } | Self::Move(Move { key, .. }) => Some(key),
            Self::Discard { .. } | Self::Outcome { .. } | Self::Stamp { .. } => None,
        }
    }

    pub fn version(&self) -> Version {
        let (Self::Write { version, .. }
        | Self::Move(Move { version, .. })
        | Self::Discard { version, .. }
        | Self::Outcome { version, .. }
        | Self::Stamp { version, .. }) = *self;
        version
    }

    pub fn is_rotten(&self) -> bool {
        matches!(self, Self::Move(Move { how: Moved::Rotten, .. }))
    }

    fn encode(&self) -> RawEntry {
        let (kind, key, value) = match *self {
            Self::Write { key, checksum, .. } => (1, key, checksum.0),
            Self::Move(Move { key, checksum, how, .. }) => match how {
                Moved::AsItIs => (2, key, checksum.0),
                Moved::Rotten => (4, key, checksum.0),
                Moved::Converted(_) => (7, key, checksum.0),
                Moved::Inherited => (8, key, checksum.0),
            },
            Self::Discard { extent, .. } => (3, extent.first(), extent.end.0),
            Self::Outcome { serial, .. } => (5, Key::default(), serial.0),
            Self::Stamp { volume, stamp, .. } => (6, Key { volume, lba: Lba(0) }, stamp.0),
        };
        RawEntry {
            kind,
            lba: U40::new(key.lba.0),
            from: U40::new(if let Self::Move(moved) = self { moved.from.0 } else { 0 }),
            reserved: 0,
            volume: key.volume.0.into(),
            version: self.version().0.into(),
            value: value.into(),
        }
    }

    fn decode(raw: &RawEntry) -> Option<Self> {
        let key = Key { volume: VolumeId(raw.volume.get()), lba: Lba(raw.lba.get()) };
        let (version, checksum) = (Version(raw.version.get()), Checksum(raw.value.get()));
        let moved =
            |how| Self::Move(Move { key, version, checksum, from: Place(raw.from.get()), how });
        match (raw.kind, raw.value.get()) {
            _ if version >= Version::STORED_END => None,
            (1, _) => Some(Self::Write { key, version, checksum }),
            (2, _) => Some(moved(Moved::AsItIs)),
            (4, _) => Some(moved(Moved::Rotten)),
            (7, _) => Some(moved(Moved::Converted(None))),
            (8, _) => Some(moved(Moved::Inherited)),
            (3, end) if key.lba.0 < end && end <= Lba::END.0 => {
                let extent = Extent { volume: key.volume, start: key.lba, end: Lba(end) };
                Some(Self::Discard { extent, version })
            }
            (5, serial) if serial < 1 << 63 => {
                Some(Self::Outcome { serial: Serial(serial), version })
            }
            (6, stamp) if (1..=Stamp::CHOSEN_MAX.0).contains(&stamp) => {
                Some(Self::Stamp { volume: key.volume, version, stamp: Stamp(stamp) })
            }
            _ => None,
        }
    }
}

impl Header {
    pub fn encode(&self, entries: &[Entry], key: &ChecksumKey, block: &mut Block) {
        assert!(entries.len() <= ENTRIES_MAX);
        let header = RawHeader {
            epoch: self.epoch.0.into(),
            sequence: self.sequence.0.into(),
            flushed: self.flushed.0.into(),
            place: self.place.0.into(),
            next: self.next.0.into(),
            entries: (entries.len() as u16).into(),
            continues: self.continues.into(),
            placing: match (self.in_body, self.delay) {
                (true, _) => IN_BODY,
                (false, 0) => IN_LOG,
                (false, _) => REROUTED,
            },
        };
        let Census { first, free, live } = self.census;
        let census = match header.placing {
            REROUTED => RawCensus { first: self.delay.into(), ..FromZeros::new_zeroed() },
            _ => RawCensus { first: first.0.into(), free: free.into(), live: live.into() },
        };
        key.seal(KIND, block, |mut rest| {
            for part in [header.as_bytes(), census.as_bytes()] {
                rest.split_off_mut(..part.len()).expect("it fits").copy_from_slice(part);
            }
            for (entry, raw) in entries.iter().zip(rest.chunks_exact_mut(size_of::<RawEntry>())) {
                raw.copy_from_slice(entry.encode().as_bytes());
            }
        });
    }

    /// The header in `block`, if it is an intact one that belongs at `place`. Replaces `entries`.
    pub fn decode(
        key: &ChecksumKey,
        geometry: &Geometry,
        place: Place,
        block: &Block,
        entries: &mut Vec<Entry>,
    ) -> Option<Self> {
        entries.clear();
        let Unsealed { bytes: mut rest, checksum } = key.unseal(KIND, block)?;
        let (raw, is_old) = (take::<RawHeader>(&mut rest)?, checksum.is_crc());
        let census: RawCensus = if is_old { FromZeros::new_zeroed() } else { take(&mut rest)? };
        let (delay, census) = match raw.placing {
            IN_LOG | IN_BODY => (0, census),
            REROUTED => (census.first.get(), FromZeros::new_zeroed()),
            _ => return None,
        };
        for _ in 0..raw.entries.get() {
            let raw =
                if is_old { take::<v1::Entry>(&mut rest)?.widened() } else { take(&mut rest) };
            entries.push(Entry::decode(&raw?)?);
        }
        let last = place + data_blocks(entries);
        let sound = raw.place.get() == place.0
            && [raw.epoch, raw.sequence, raw.flushed].iter().all(|count| count.get() < 1 << 63)
            && raw.next.get() < geometry.end.0
            && census.first.get() < geometry.end.0
            && geometry.segment_of(last) == geometry.segment_of(place);
        sound.then_some(Self {
            epoch: Epoch(raw.epoch.get()),
            sequence: Sequence(raw.sequence.get()),
            flushed: Sequence(raw.flushed.get()),
            place,
            next: SegmentId(raw.next.get()),
            continues: raw.continues != 0,
            in_body: raw.placing == IN_BODY,
            delay,
            census: Census {
                first: SegmentId(census.first.get()),
                free: census.free.get(),
                live: census.live.get(),
            },
        })
    }
}

/// How many data blocks follow a header with these entries.
pub(crate) fn data_blocks(entries: &[Entry]) -> u64 {
    entries.iter().filter(|entry| entry.checksum().is_some()).count() as u64
}

/// Each entry of the record at `header`, with the place of its data if it has any.
pub(crate) fn with_places(
    header: Place,
    entries: &[Entry],
) -> impl Iterator<Item = (Entry, Place)> {
    entries.iter().scan(header, |place, entry| {
        *place = *place + u64::from(entry.checksum().is_some());
        Some((*entry, *place))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_is_believed_only_intact_in_its_own_place_and_store() {
        let geometry = Geometry { end: SegmentId(300), ..Geometry::empty(128) };
        let key = Key { volume: VolumeId(3), lba: Lba((1 << 40) - 1) };
        let entries = [
            Entry::Write { key, version: Version(9), checksum: Checksum(1 << 40) },
            Entry::Discard { extent: Extent::of(key), version: Version(10) },
            Entry::Move(Move {
                key,
                version: Version(2),
                checksum: Checksum(5),
                from: Place(77),
                how: Moved::Rotten,
            }),
        ];
        let header = Header {
            epoch: Epoch(2),
            sequence: Sequence(8),
            flushed: Sequence(6),
            place: Place(130),
            next: SegmentId(4),
            continues: true,
            in_body: false,
            delay: 0,
            census: Census { first: SegmentId(32), free: 5, live: 2 },
        };
        let keyed = |salt| ChecksumKey::new(crate::format::Salt(salt), uuid::Uuid::max());
        let (mut block, mut decoded) = ([0; 4096], Vec::new());
        header.encode(&entries, &keyed(7), &mut block);
        let mut decode = |salt, place, block: &Block| {
            Header::decode(&keyed(salt), &geometry, Place(place), block, &mut decoded)
        };
        assert_eq!(decode(8, 130, &block), None);
        assert_eq!(decode(7, 131, &block), None);
        for byte in 0..block.len() {
            let mut rotten = block;
            rotten[byte] ^= 0x10;
            assert_eq!(decode(7, 130, &rotten), None);
        }
        assert_eq!(decode(7, 130, &block), Some(header));
        assert_eq!(decoded, entries);
    }
}
