//! A log record: one header block, then one data block for each entry that has data.

use skink_drivers::Crc;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::geometry::Geometry;
use super::{Block, SEAL_BYTES, Salt, U40};
use crate::numbers::{
    Epoch, Extent, Key, Lba, Place, SegmentId, Sequence, Serial, Stamp, Version, VolumeId,
};

const KIND: &[u8; 4] = b"RCRD";
pub(crate) const ENTRIES_MAX: usize =
    (size_of::<Block>() - SEAL_BYTES - size_of::<RawHeader>()) / size_of::<RawEntry>();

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
    in_body: u8,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawEntry {
    kind: u8,
    lba: U40,
    reserved: [u8; 2],
    volume: U32,
    crc: U32,
    version: U64,
    /// A move's old place, the end of a discard, an outcome's transaction, or a stamp.
    operand: U64,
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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    Write {
        key: Key,
        version: Version,
        crc: Crc,
    },
    /// The cleaner's copy. It counts only if the index still has `from`, with this checksum.
    Move {
        key: Key,
        version: Version,
        crc: Crc,
        from: Place,
        /// No good copy was left. It counts whatever its checksum, and the index keeps its own.
        rotten: bool,
    },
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
    pub fn crc(&self) -> Option<Crc> {
        match *self {
            Self::Write { crc, .. } | Self::Move { crc, .. } => Some(crc),
            Self::Discard { .. } | Self::Outcome { .. } | Self::Stamp { .. } => None,
        }
    }

    /// The block whose data follows, if any does.
    pub fn key(&self) -> Option<Key> {
        match *self {
            Self::Write { key, .. } | Self::Move { key, .. } => Some(key),
            Self::Discard { .. } | Self::Outcome { .. } | Self::Stamp { .. } => None,
        }
    }

    pub fn version(&self) -> Version {
        let (Self::Write { version, .. }
        | Self::Move { version, .. }
        | Self::Discard { version, .. }
        | Self::Outcome { version, .. }
        | Self::Stamp { version, .. }) = *self;
        version
    }

    fn encode(&self) -> RawEntry {
        let (kind, key, operand) = match *self {
            Self::Write { key, .. } => (1, key, 0),
            Self::Move { key, from, rotten, .. } => (if rotten { 4 } else { 2 }, key, from.0),
            Self::Discard { extent, .. } => (3, extent.first(), extent.end.0),
            Self::Outcome { serial, .. } => (5, Key::default(), serial.0),
            Self::Stamp { volume, stamp, .. } => (6, Key { volume, lba: Lba(0) }, stamp.0),
        };
        RawEntry {
            kind,
            lba: U40::new(key.lba.0),
            reserved: [0; 2],
            volume: key.volume.0.into(),
            crc: self.crc().unwrap_or_default().0.into(),
            version: self.version().0.into(),
            operand: operand.into(),
        }
    }

    fn decode(raw: &RawEntry) -> Option<Self> {
        let key = Key { volume: VolumeId(raw.volume.get()), lba: Lba(raw.lba.get()) };
        let (version, crc) = (Version(raw.version.get()), Crc(raw.crc.get()));
        match (raw.kind, raw.operand.get()) {
            _ if version >= Version::STORED_END => None,
            (1, _) => Some(Self::Write { key, version, crc }),
            (2 | 4, from) => {
                Some(Self::Move { key, version, crc, from: Place(from), rotten: raw.kind == 4 })
            }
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
    pub fn encode(&self, entries: &[Entry], salt: Salt, block: &mut Block) {
        assert!(entries.len() <= ENTRIES_MAX);
        let header = RawHeader {
            epoch: self.epoch.0.into(),
            sequence: self.sequence.0.into(),
            flushed: self.flushed.0.into(),
            place: self.place.0.into(),
            next: self.next.0.into(),
            entries: (entries.len() as u16).into(),
            continues: self.continues.into(),
            in_body: self.in_body.into(),
        };
        salt.seal(KIND, block, |bytes| {
            let (front, rest) = bytes.split_at_mut(size_of::<RawHeader>());
            front.copy_from_slice(header.as_bytes());
            for (entry, raw) in entries.iter().zip(rest.chunks_exact_mut(size_of::<RawEntry>())) {
                raw.copy_from_slice(entry.encode().as_bytes());
            }
        });
    }

    /// The header in `block`, if it is an intact one that belongs at `place`. Replaces `entries`.
    pub fn decode(
        salt: Salt,
        geometry: &Geometry,
        place: Place,
        block: &Block,
        entries: &mut Vec<Entry>,
    ) -> Option<Self> {
        entries.clear();
        let (raw, rest) = RawHeader::ref_from_prefix(salt.unseal(KIND, block)?.0).ok()?;
        let count = raw.entries.get().into();
        for raw in <[RawEntry]>::ref_from_prefix_with_elems(rest, count).ok()?.0 {
            entries.push(Entry::decode(raw)?);
        }
        let last = place + data_blocks(entries);
        let sound = raw.place.get() == place.0
            && [raw.epoch, raw.sequence, raw.flushed].iter().all(|count| count.get() < 1 << 63)
            && raw.next.get() < geometry.end.0
            && geometry.segment_of(last) == geometry.segment_of(place);
        sound.then_some(Self {
            epoch: Epoch(raw.epoch.get()),
            sequence: Sequence(raw.sequence.get()),
            flushed: Sequence(raw.flushed.get()),
            place,
            next: SegmentId(raw.next.get()),
            continues: raw.continues != 0,
            in_body: raw.in_body != 0,
        })
    }
}

/// How many data blocks follow a header with these entries.
pub(crate) fn data_blocks(entries: &[Entry]) -> u64 {
    entries.iter().filter(|entry| entry.crc().is_some()).count() as u64
}

/// Each entry of the record at `header`, with the place of its data if it has any.
pub(crate) fn with_places(
    header: Place,
    entries: &[Entry],
) -> impl Iterator<Item = (Entry, Place)> {
    entries.iter().scan(header, |place, entry| {
        *place = *place + u64::from(entry.crc().is_some());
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
            Entry::Write { key, version: Version(9), crc: Crc(1) },
            Entry::Discard { extent: Extent::of(key), version: Version(10) },
            Entry::Move { key, version: Version(2), crc: Crc(5), from: Place(77), rotten: true },
        ];
        let header = Header {
            epoch: Epoch(2),
            sequence: Sequence(8),
            flushed: Sequence(6),
            place: Place(130),
            next: SegmentId(4),
            continues: true,
            in_body: false,
        };
        let (mut block, mut decoded) = ([0; 4096], Vec::new());
        header.encode(&entries, Salt(7), &mut block);
        let mut decode = |salt, place, block: &Block| {
            Header::decode(Salt(salt), &geometry, Place(place), block, &mut decoded)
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
