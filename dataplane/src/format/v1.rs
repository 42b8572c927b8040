//! Reads what format 1 stored differently. Labels still have its seal, so that any Skink can name a
//! format that it does not know.

use skink_drivers::Crc;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::checksum::Unsealed;
use super::journal::{Run, RunKind};
use super::record::RawEntry;
use super::{Block, Salt, U40};
use crate::numbers::{Key, Lba, Place, Slot, VolumeId};

/// The magic number and the CRC.
pub(super) const SEAL_BYTES: usize = 8;

fn crc(salt: Salt, block: &Block) -> Crc {
    Crc(Crc::of(&block[SEAL_BYTES..]).0 ^ salt.0 as u32)
}

/// Seals a block that has been filled.
pub(super) fn seal(salt: Salt, magic: &[u8; 4], block: &mut Block) {
    let crc = crc(salt, block);
    block[..4].copy_from_slice(&salt.magic(magic));
    block[4..SEAL_BYTES].copy_from_slice(&crc.0.to_le_bytes());
}

pub(super) fn unseal<'a>(salt: Salt, magic: &[u8; 4], block: &'a Block) -> Option<Unsealed<'a>> {
    let crc = (block[..4] == salt.magic(magic)).then(|| crc(salt, block))?;
    let unsealed = Unsealed { bytes: &block[SEAL_BYTES..], checksum: crc.into() };
    (block[4..SEAL_BYTES] == crc.0.to_le_bytes()).then_some(unsealed)
}

/// One entry of a record.
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct Entry {
    kind: u8,
    lba: U40,
    reserved: [u8; 2],
    volume: U32,
    crc: U32,
    version: U64,
    /// A move's old place, the end of a discard, an outcome's transaction, or a stamp.
    operand: U64,
}

impl Entry {
    /// The same as format 2 would have it.
    pub fn widened(&self) -> Option<RawEntry> {
        let (crc, operand) = (u64::from(self.crc.get()), self.operand.get());
        let (value, from) = match self.kind {
            1 => (crc, 0),
            2 | 4 if operand < 1 << 40 => (crc, operand),
            3 | 5 | 6 => (operand, 0),
            _ => return None,
        };
        let Self { kind, lba, volume, version, .. } = *self;
        Some(RawEntry {
            kind,
            lba,
            from: U40::new(from),
            reserved: 0,
            volume,
            version,
            value: value.into(),
        })
    }
}

#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawRun {
    volume: U32,
    lba: U40,
    kind: u8,
    blocks: U16,
}

#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawSlot {
    place: U40,
    crc: U32,
}

const _: () = assert!(size_of::<Entry>() == 32 && size_of::<RawRun>() + size_of::<RawSlot>() == 21);

/// Takes the head of a run from a page of the journal.
pub(super) fn take_run(rest: &mut &[u8]) -> Option<Run> {
    let raw: RawRun = super::take(rest)?;
    let first = Key { volume: VolumeId(raw.volume.get()), lba: Lba(raw.lba.get()) };
    Some(Run { first, kind: RunKind::numbered(raw.kind)?, blocks: raw.blocks.get() })
}

pub(super) fn take_slot(rest: &mut &[u8]) -> Option<Slot> {
    let raw: RawSlot = super::take(rest)?;
    Some(Slot { place: Place(raw.place.get()), checksum: Crc(raw.crc.get()).into() })
}
