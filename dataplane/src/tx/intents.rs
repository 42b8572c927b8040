//! What a transaction has done, as its owner sends it. `docs/protocol.md` has the layout.

use std::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Isolation;
use crate::error::IoError;
use crate::numbers::{BLOCK_BYTES, Lba, Stamp, Version, VolumeId};

/// The most that intents may take, data included.
pub const INTENTS_BYTES_MAX: usize = 4 << 20;
/// The kind of the entry that has the stamp, which comes last.
const STAMP: u32 = 8;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawHeader {
    count: U32,
    isolation: U32,
    version: U64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawIntent {
    kind: U32,
    volume: U32,
    offset: U64,
    length: U64,
}

/// What was done to a range. A commit has only the first three.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IntentKind {
    /// Another commit to it since the transaction began is a conflict.
    Guard = 1,
    /// It gets the data, and is guarded.
    Write = 2,
    /// These whole blocks are discarded, and guarded.
    Discard = 3,
    /// Whole blocks were read, which marks may narrow.
    ReadBlocks = 4,
    /// Part of a block was read.
    ReadBytes = 5,
    /// It was marked as accessed.
    Mark = 6,
    /// It was written with something new, which no mark leaves out.
    Changed = 7,
    /// A write that is not guarded.
    Overwrite = 9,
}

/// One range of one volume.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Intent {
    pub kind: IntentKind,
    pub volume: VolumeId,
    pub bytes: Range<u64>,
}

/// A list of intents, and the data of its writes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Intents<'a> {
    /// The transaction's, for whoever takes it over.
    pub isolation: Isolation,
    /// Likewise, the version that it reads at.
    pub version: Version,
    /// Writes and discards are in order of volume and offset, and do not overlap.
    pub list: Vec<Intent>,
    /// The commit's number among the versions of a volume that it writes; 0 lets the store choose.
    pub stamp: Option<(VolumeId, Stamp)>,
    /// That of each write, in turn.
    pub data: &'a [u8],
}

impl<'a> Intents<'a> {
    /// The bytes to send.
    pub fn encode(&self) -> Vec<u8> {
        let mut out =
            Vec::with_capacity(16 + self.list.len() * size_of::<RawIntent>() + self.data.len());
        let (count, isolation) = (
            (self.list.len() as u32 + u32::from(self.stamp.is_some())).into(),
            (self.isolation as u32).into(),
        );
        out.extend_from_slice(
            RawHeader { count, isolation, version: self.version.0.into() }.as_bytes(),
        );
        for Intent { kind, volume, bytes } in &self.list {
            let (offset, length) = (bytes.start.into(), (bytes.end - bytes.start).into());
            let raw =
                RawIntent { kind: (*kind as u32).into(), volume: volume.0.into(), offset, length };
            out.extend_from_slice(raw.as_bytes());
        }
        if let Some((volume, stamp)) = self.stamp {
            let raw = RawIntent {
                kind: STAMP.into(),
                volume: volume.0.into(),
                offset: stamp.0.into(),
                length: 0.into(),
            };
            out.extend_from_slice(raw.as_bytes());
        }
        out.extend_from_slice(self.data);
        out
    }

    /// Checks all that does not depend on the store.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, IoError> {
        use IntentKind::*;
        let (header, rest) = RawHeader::ref_from_prefix(bytes).map_err(|_| IoError::Malformed)?;
        let (raws, data) =
            <[RawIntent]>::ref_from_prefix_with_elems(rest, header.count.get() as usize)
                .map_err(|_| IoError::Malformed)?;
        let (mut list, mut written, mut reached) =
            (Vec::with_capacity(raws.len()), 0, (VolumeId(0), 0));
        let last = raws.last().filter(|raw| raw.kind == STAMP && raw.length == 0);
        let stamp = last.map(|raw| (VolumeId(raw.volume.get()), Stamp(raw.offset.get())));
        for raw in &raws[..raws.len() - usize::from(stamp.is_some())] {
            let kinds = [Guard, Write, Discard, ReadBlocks, ReadBytes, Mark, Changed, Overwrite];
            let kind =
                kinds.into_iter().find(|&kind| raw.kind == kind as u32).filter(|_| raw.length != 0);
            let (kind, volume, start) =
                (kind.ok_or(IoError::Malformed)?, VolumeId(raw.volume.get()), raw.offset.get());
            let end =
                start.checked_add(raw.length.get()).filter(|&end| end <= Lba::END.0 * BLOCK_BYTES);
            let bytes = start..end.ok_or(IoError::OutOfRange)?;
            if matches!(kind, Write | Overwrite | Discard)
                && std::mem::replace(&mut reached, (volume, bytes.end)) > (volume, start)
                || kind == Discard && (start | bytes.end) % BLOCK_BYTES != 0
            {
                return Err(IoError::Malformed);
            }
            written = u64::saturating_add(
                written,
                if matches!(kind, Write | Overwrite) { bytes.end - start } else { 0 },
            );
            list.push(Intent { kind, volume, bytes });
        }
        let levels = [Isolation::Serializable, Isolation::Snapshot];
        let isolation =
            levels.get(header.isolation.get() as usize).filter(|_| written == data.len() as u64);
        let version = Version(header.version.get());
        Ok(Self { isolation: *isolation.ok_or(IoError::Malformed)?, version, list, stamp, data })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn damaged_intents_are_refused_or_mean_what_they_say(at in 0..92usize, byte: u8, length in 0..=92usize) {
            let intent = |kind, bytes| Intent { kind, volume: VolumeId(1), bytes };
            let list = vec![
                intent(IntentKind::Guard, 0..9000),
                intent(IntentKind::Write, 5..9),
                intent(IntentKind::Discard, 4096..8192),
            ];
            let intents = Intents { list, data: b"data", ..Intents::default() };
            let mut bytes = intents.encode();
            prop_assert_eq!(Intents::decode(&bytes), Ok(intents));
            bytes[at] = byte;
            for bytes in [&bytes[..], &bytes[..length]] {
                prop_assert!(Intents::decode(bytes).ok().is_none_or(|it| it.encode() == bytes));
            }
        }
    }
}
