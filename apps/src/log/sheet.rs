//! A block with the slots of 256 positions, and the blocks of their entries.
//!
//! A slot is one unit of conflict. Entries that are written together lie back to back, so a block is free
//! once no slot of its sheet has an entry in it.

use std::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::{ENTRY_BYTES_MAX, Position};
use crate::space::{BLOCK, Block, Extent, Space};
use crate::{Error, Result};

pub(super) const SLOTS: usize = BLOCK / size_of::<Slot>();
const UNWRITTEN: u64 = 0;
const FILLED: u64 = 1;
const TRIMMED: u64 = 2;

/// What a position has been given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Cell {
    /// The nonce lets a writer that has lost an answer know its own entry.
    Entry {
        nonce: u32,
        data: Vec<u8>,
    },
    Filled,
    Trimmed,
}

impl Cell {
    pub fn data(&self) -> &[u8] {
        if let Self::Entry { data, .. } = self { data } else { &[] }
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Slot {
    /// One of the three states, or else where the entry starts in the volume.
    place: U64,
    length: U32,
    nonce: U32,
}

impl Slot {
    fn is_entry(&self) -> bool {
        self.place.get() >= BLOCK as u64
    }

    fn bytes(&self) -> Range<u64> {
        self.place.get()..self.place.get() + u64::from(self.length.get())
    }

    fn blocks(&self) -> Range<u64> {
        let Range { start, end } = self.bytes();
        if start == end { 0..0 } else { start / BLOCK as u64..end.div_ceil(BLOCK as u64) }
    }

    fn is_sound(&self) -> bool {
        match self.place.get() {
            UNWRITTEN | FILLED | TRIMMED => self.length == 0,
            place => {
                self.is_entry() && place < 1 << 62 && self.length.get() as usize <= ENTRY_BYTES_MAX
            }
        }
    }
}

impl Position {
    pub(super) fn sheet(self) -> u64 {
        self.0 / SLOTS as u64
    }

    pub(super) fn slot(self) -> usize {
        self.0 as usize % SLOTS
    }
}

pub(super) struct Sheet {
    pub number: u64,
    pub block: Block,
    slots: Vec<Slot>,
}

impl Sheet {
    /// From an entry of the index.
    pub fn load(space: &mut Space<'_>, key: &[u8], value: &[u8]) -> Result<Self> {
        let bad = || Error::damaged("a sheet of the log is malformed");
        let number = key.try_into().map(u64::from_be_bytes).ok();
        let number = number.filter(|&it| it <= Position(u64::MAX).sheet()).ok_or_else(bad)?;
        let block = Block(value.try_into().map(u64::from_le_bytes).map_err(|_| bad())?);
        let slots =
            <[Slot]>::ref_from_bytes(&space.read_block(block)?).map_err(|_| bad())?.to_vec();
        slots.iter().all(Slot::is_sound).then_some(Self { number, block, slots }).ok_or_else(bad)
    }

    pub fn find(space: &mut Space<'_>, number: u64) -> Result<Option<Self>> {
        let key = number.to_be_bytes();
        space.get(&key)?.map(|value| Self::load(space, &key, &value)).transpose()
    }

    pub fn find_or_add(space: &mut Space<'_>, number: u64) -> Result<Self> {
        if let Some(sheet) = Self::find(space, number)? {
            return Ok(sheet);
        }
        let block = space.allocate_one()?;
        space.write(block.at(0), &[0; BLOCK])?;
        space.set(&number.to_be_bytes(), Some(&block.0.to_le_bytes()))?;
        Ok(Self { number, block, slots: vec![Slot::new_zeroed(); SLOTS] })
    }

    /// It must have no entries.
    pub fn remove(self, space: &mut Space<'_>) -> Result<()> {
        space.guard(Extent::of(self.block).bytes())?;
        space.free(Extent::of(self.block))?;
        space.set(&self.number.to_be_bytes(), None)
    }

    pub fn position(&self, slot: usize) -> Position {
        Position(self.number * SLOTS as u64 + slot as u64)
    }

    /// The slots that have been given anything.
    pub fn taken(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..SLOTS).filter(|&slot| self.slots[slot].place != UNWRITTEN)
    }

    pub fn entries(&self) -> impl Iterator<Item = usize> {
        (0..SLOTS).filter(|&slot| self.slots[slot].is_entry())
    }

    fn bytes_of(&self, slot: usize) -> Range<u64> {
        self.block.at(slot * size_of::<Slot>())..self.block.at((slot + 1) * size_of::<Slot>())
    }

    pub fn get(&self, space: &mut Space<'_>, at: usize) -> Result<Option<Cell>> {
        space.guard(self.bytes_of(at))?;
        let slot = self.slots[at];
        Ok(match slot.place.get() {
            UNWRITTEN => None,
            FILLED => Some(Cell::Filled),
            TRIMMED => Some(Cell::Trimmed),
            _ => Some(Cell::Entry { nonce: slot.nonce.get(), data: space.read(slot.bytes())? }),
        })
    }

    /// Gives each slot, which has no entry, its cell.
    pub fn write(&mut self, space: &mut Space<'_>, cells: &[(usize, &Cell)]) -> Result<()> {
        let mut data = cells.iter().map(|(_, cell)| cell.data()).collect::<Vec<_>>().concat();
        data.resize(data.len().next_multiple_of(BLOCK), 0);
        let first =
            if data.is_empty() { self.block } else { space.allocate_run(data.len() / BLOCK)? };
        space.overwrite(first.at(0), &data)?;
        let mut next = first.at(0);
        for &(at, cell) in cells {
            let (place, nonce) = match *cell {
                Cell::Entry { nonce, .. } => (next, nonce),
                Cell::Filled => (FILLED, 0),
                Cell::Trimmed => (TRIMMED, 0),
            };
            let length = cell.data().len() as u32;
            self.slots[at] =
                Slot { place: place.into(), length: length.into(), nonce: nonce.into() };
            next += u64::from(length);
        }
        cells.chunk_by(|a, b| a.0 + 1 == b.0).try_for_each(|run| {
            space.write(
                self.bytes_of(run[0].0).start,
                self.slots[run[0].0..][..run.len()].as_bytes(),
            )
        })
    }

    /// Marks a slot as trimmed, and frees the blocks that only its entry was in.
    pub fn trim(&mut self, space: &mut Space<'_>, at: usize) -> Result<()> {
        let mut blocks = self.slots[at].blocks();
        self.write(space, &[(at, &Cell::Trimmed)])?;
        let whole = blocks.clone();
        for (other, slot) in self.slots.iter().enumerate() {
            let shared = slot.blocks();
            if shared.start < whole.end && whole.start < shared.end {
                // If it is trimmed meanwhile, one of the two must free the block.
                space.guard(self.bytes_of(other))?;
                blocks.start += u64::from(shared.contains(&blocks.start));
                blocks.end -= u64::from(!blocks.is_empty() && shared.contains(&(blocks.end - 1)));
            }
        }
        match blocks.end.saturating_sub(blocks.start) as usize {
            0 => Ok(()),
            count => space.free(Extent { first: Block(blocks.start), blocks: count }),
        }
    }

    /// The blocks that its entries are in, each once.
    pub fn extents(&self) -> Result<Vec<Extent>> {
        let mut slots: Vec<_> = self.slots.iter().filter(|slot| slot.length != 0).collect();
        slots.sort_unstable_by_key(|slot| slot.place.get());
        if slots.windows(2).any(|pair| pair[0].bytes().end > pair[1].bytes().start) {
            return Err(Error::damaged(format_args!("entries of block {} overlap", self.block.0)));
        }
        let mut reached = 0;
        let unclaimed = slots.into_iter().map(|slot| {
            let Range { start, end } = slot.blocks();
            let first = start.max(std::mem::replace(&mut reached, end));
            Extent { first: Block(first), blocks: (end - first) as usize }
        });
        Ok(unclaimed.filter(|extent| extent.blocks > 0).collect())
    }
}
