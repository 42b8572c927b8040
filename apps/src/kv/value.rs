//! Where a value lies: in its entry if it is short, and otherwise in blocks of its own.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::VALUE_BYTES_MAX;
use crate::index::ENTRY_BYTES_MAX;
use crate::space::{BLOCK, Block, Extent, Space};
use crate::{Error, Result};

/// An entry's first byte.
const INLINE: u8 = 0;
const OUTSIDE: u8 = 1;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Reference {
    length: U32,
    /// With one, `block` is its first. With more, that block lists them: 48 bits of block, 16 of length.
    extents: U32,
    block: U64,
}

pub(super) struct Outside {
    length: usize,
    extents: Vec<Extent>,
    list: Option<Block>,
}

pub(super) enum Value {
    Inline(Vec<u8>),
    Outside(Outside),
}

impl Value {
    pub fn is_short(key: &[u8], data: &[u8]) -> bool {
        key.len() + data.len() < ENTRY_BYTES_MAX
    }

    pub fn parse(space: &mut Space<'_>, stored: &[u8]) -> Result<Self> {
        let bad = || Error::damaged("an entry is malformed");
        let reference = match stored.split_first() {
            Some((&INLINE, data)) => return Ok(Self::Inline(data.to_vec())),
            Some((&OUTSIDE, rest)) => Reference::read_from_bytes(rest).map_err(|_| bad())?,
            _ => return Err(bad()),
        };
        let (length, first) = (reference.length.get() as usize, Block(reference.block.get()));
        let (blocks, list) = (length.div_ceil(BLOCK), (reference.extents != 1).then_some(first));
        let mut extents = vec![Extent { first, blocks }];
        if list.is_some() {
            let listed = space.read(Extent::of(first).bytes())?;
            let numbers = listed
                .as_chunks()
                .0
                .iter()
                .take(reference.extents.get() as usize)
                .map(|&it| u64::from_le_bytes(it));
            extents = numbers
                .map(|it| Extent { first: Block(it >> 16), blocks: (it as u16).into() })
                .collect();
        }
        let adds_up = length <= VALUE_BYTES_MAX
            && extents.iter().map(|it| it.blocks).sum::<usize>() == blocks;
        adds_up.then_some(Self::Outside(Outside { length, extents, list })).ok_or_else(bad)
    }

    pub fn read(self, space: &mut Space<'_>) -> Result<Vec<u8>> {
        let Outside { length, extents, .. } = match self {
            Self::Inline(data) => return Ok(data),
            Self::Outside(outside) => outside,
        };
        let mut parts = extents.iter().map(|extent| space.read_guarded(extent.bytes()));
        let mut data = parts.next().transpose()?.unwrap_or_default();
        parts.try_for_each(|part| part.map(|part| data.extend(part)))?;
        data.truncate(length);
        Ok(data)
    }

    pub fn extents(&self) -> Vec<Extent> {
        let Self::Outside(Outside { extents, list, .. }) = self else { return Vec::new() };
        extents.iter().copied().chain(list.map(Extent::of)).collect()
    }

    pub fn free(self, space: &mut Space<'_>) -> Result<()> {
        self.extents().into_iter().try_for_each(|extent| space.free(extent))
    }

    /// Stores `data` in place of `old`, in the same blocks if it needs as many. Returns its entry.
    pub fn store(
        space: &mut Space<'_>,
        key: &[u8],
        data: &[u8],
        old: Option<Self>,
    ) -> Result<Vec<u8>> {
        let (is_short, blocks) = (Self::is_short(key, data), data.len().div_ceil(BLOCK));
        let Outside { extents, list, .. } = match old {
            Some(Self::Outside(old)) if !is_short && old.length.div_ceil(BLOCK) == blocks => old,
            old => {
                old.map_or(Ok(()), |old| old.free(space))?;
                if is_short {
                    return Ok([&[INLINE], data].concat());
                }
                Outside::allocate(space, data.len())?
            }
        };
        let mut rest = data;
        for extent in &extents {
            let part =
                rest.split_off(..rest.len().min(extent.blocks * BLOCK)).expect("it is no longer");
            space.overwrite(extent.first.at(0), part)?;
            // A whole block need not be merged with what was there.
            space.overwrite(
                extent.first.at(part.len()),
                &vec![0; extent.blocks * BLOCK - part.len()],
            )?;
        }
        let block = list.unwrap_or(extents[0].first).0.into();
        let reference = Reference {
            length: (data.len() as u32).into(),
            extents: (extents.len() as u32).into(),
            block,
        };
        Ok([&[OUTSIDE], reference.as_bytes()].concat())
    }
}

impl Outside {
    fn allocate(space: &mut Space<'_>, length: usize) -> Result<Self> {
        let extents = space.allocate(length.div_ceil(BLOCK))?;
        let list = (extents.len() > 1).then(|| space.allocate_one()).transpose()?;
        if let Some(list) = list {
            let mut bytes: Vec<_> = extents
                .iter()
                .flat_map(|it| (it.first.0 << 16 | it.blocks as u64).to_le_bytes())
                .collect();
            bytes.resize(BLOCK, 0);
            space.write(list.at(0), &bytes)?;
        }
        Ok(Self { length, extents, list })
    }
}
