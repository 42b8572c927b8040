//! The root: where the latest checkpoint lies and where replay starts.
//!
//! A device has two slots, each in two copies. Generations alternate between the slots, so a
//! torn root leaves the one before it.

use skink_drivers::DeviceBlock;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Block;
use super::checksum::{Checksum, ChecksumKey, Kind};
use super::geometry::{Geometry, MARGIN_BLOCKS};
use super::journal::Pair;
use super::record::Cursor;
use crate::numbers::{Epoch, JournalPosition, SegmentId, Sequence};

const KIND: Kind = Kind { magic: b"ROO2", in_format_1: Some(b"ROOT") };

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Raw {
    generation: U64,
    opened: U64,
    epoch: U64,
    replay_sequence: U64,
    replay_segment: U32,
    replay_offset: U32,
    replay_next: U32,
    closed: U32,
    journal_start: U64,
    journal_end: U64,
    journal_pair: [U32; 2],
    journal_checksum_low: U32,
    previous_end: U64,
    /// From here on, zeros in format 1.
    journal_checksum_high: U32,
    servings: U64,
}

const _: () = assert!(size_of::<Raw>() == 96);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Root {
    pub generation: u64,
    /// The latest opening; the next takes the epoch after it.
    pub opened: Epoch,
    /// The opening that made this checkpoint. Only its records are replayed.
    pub epoch: Epoch,
    /// The first record that the checkpoint lacks, and where it is.
    pub replay_sequence: Sequence,
    pub replay: Cursor,
    /// The store was closed with this checkpoint, so no record follows.
    pub closed: bool,
    pub journal_start: JournalPosition,
    pub journal_end: JournalPosition,
    /// The segments that hold the journal's first page.
    pub journal_pair: Pair,
    /// The checksum of the journal's last page.
    pub journal_checksum: Checksum,
    /// Where the checkpoint before this one ended. Every device had that one before this began.
    pub previous_end: JournalPosition,
    /// How many openings have served hosts.
    pub servings: u64,
}

impl Root {
    /// Where this generation lies on a device of `blocks`.
    pub fn copies(generation: u64, blocks: u64) -> [DeviceBlock; 2] {
        let offset = MARGIN_BLOCKS / 4 + generation % 2 * MARGIN_BLOCKS / 2;
        [offset, blocks - MARGIN_BLOCKS + offset].map(DeviceBlock)
    }

    pub fn encode(&self, key: &ChecksumKey, block: &mut Block) {
        let raw = Raw {
            generation: self.generation.into(),
            opened: self.opened.0.into(),
            epoch: self.epoch.0.into(),
            replay_sequence: self.replay_sequence.0.into(),
            replay_segment: self.replay.segment.0.into(),
            replay_offset: self.replay.offset.into(),
            replay_next: self.replay.next.0.into(),
            closed: u32::from(self.closed).into(),
            journal_start: self.journal_start.0.into(),
            journal_end: self.journal_end.0.into(),
            journal_pair: self.journal_pair.map(|segment| segment.0.into()),
            journal_checksum_low: (self.journal_checksum.0 as u32).into(),
            journal_checksum_high: ((self.journal_checksum.0 >> 32) as u32).into(),
            previous_end: self.previous_end.0.into(),
            servings: self.servings.into(),
        };
        key.seal(KIND, block, |bytes| bytes[..size_of::<Raw>()].copy_from_slice(raw.as_bytes()));
    }

    pub fn decode(key: &ChecksumKey, geometry: &Geometry, block: &Block) -> Option<Self> {
        let (raw, _) = Raw::ref_from_prefix(key.unseal(KIND, block)?.bytes).ok()?;
        let segment = |id: U32| (id.get() < geometry.end.0).then_some(SegmentId(id.get()));
        let count = |number: U64| Some(number.get()).filter(|&number| number < 1 << 63);
        let root = Self {
            generation: count(raw.generation)?,
            opened: Epoch(count(raw.opened)?),
            epoch: Epoch(raw.epoch.get()),
            replay_sequence: Sequence(count(raw.replay_sequence)?),
            replay: Cursor {
                segment: segment(raw.replay_segment)?,
                offset: raw.replay_offset.get(),
                next: segment(raw.replay_next)?,
            },
            closed: raw.closed.get() != 0,
            journal_start: JournalPosition(raw.journal_start.get()),
            journal_end: JournalPosition(count(raw.journal_end)?),
            journal_pair: [segment(raw.journal_pair[0])?, segment(raw.journal_pair[1])?],
            journal_checksum: Checksum::of_halves(
                raw.journal_checksum_low,
                raw.journal_checksum_high,
            ),
            previous_end: JournalPosition(raw.previous_end.get()),
            servings: raw.servings.get(),
        };
        let sound = root.replay.offset <= geometry.segment_blocks
            && root.replay_sequence.0 > 0
            && root.journal_start < root.journal_end;
        sound.then_some(root)
    }
}
