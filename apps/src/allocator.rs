//! Free space: a bit for each block, in one bitmap for each group of 128 MiB.
//!
//! Each operation allocates from a random place on, so two seldom touch the same 16 bytes of a bitmap. An
//! unwritten bitmap is all free, so a volume can simply be made larger.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering;

use crate::space::{BLOCK, Block, Extent, Space};
use crate::{Error, Result};

const GROUP: usize = BLOCK * 8;
/// The blocks that share a unit of conflict.
const FRAGMENT: usize = 128;
/// Block 0 has the header, 1 the bitmap and 2 the index's root. These are kept for deletions.
const RESERVE: Range<usize> = 3..FRAGMENT;
/// While there is a choice, nothing is cut into shorter runs.
const RUN_MIN: usize = 16;
pub(crate) const FIRST_WINDOW: u64 = 16;
pub(crate) const VOLUME_BYTES_MIN: u64 = 1 << 20;

fn bitmap_of(group: u64) -> Block {
    Block(group * GROUP as u64 + 1)
}

fn is_set(bits: &[u8], at: usize) -> bool {
    bits[at / 8] & 1 << (at % 8) != 0
}

/// Returns whether none was so already.
fn set(bits: &mut [u8], mut run: Range<usize>, to: bool) -> bool {
    run.all(|at| {
        bits[at / 8] ^= 1 << (at % 8);
        is_set(bits, at) == to
    })
}

/// An extent's group, and its place in that.
fn locate(extent: Extent) -> Result<(u64, Range<usize>)> {
    let (group, start) = (extent.first.0 / GROUP as u64, extent.first.0 as usize % GROUP);
    match start >= 2 && start + extent.blocks <= GROUP && group < 1 << 32 {
        true => Ok((group, start..start + extent.blocks)),
        false => Err(Error::damaged(format_args!("block {} cannot be allocated", extent.first.0))),
    }
}

impl Space<'_> {
    fn groups(&self) -> u64 {
        self.blocks().div_ceil(GROUP as u64)
    }

    fn usable(&self, group: u64) -> Range<usize> {
        let end = (self.blocks() - group * GROUP as u64).min(GROUP as u64) as usize;
        (if group == 0 { RESERVE.end } else { 2 })..end
    }

    fn bitmap(&mut self, group: u64) -> Result<Vec<u8>> {
        match self.usable(group).is_empty() {
            true => Ok(vec![0; BLOCK]),
            false => self.read_block(bitmap_of(group)),
        }
    }

    fn write_bits(&mut self, group: u64, bits: &[u8], run: Range<usize>) -> Result<()> {
        let bytes = run.start / 8..run.end.div_ceil(8);
        self.write(bitmap_of(group).at(bytes.start), &bits[bytes])
    }

    /// Takes runs of at least `least` from part of a group, until no more are `wanted`.
    fn take(
        &mut self,
        group: u64,
        part: Range<usize>,
        least: usize,
        wanted: &mut usize,
        extents: &mut Vec<Extent>,
    ) -> Result<()> {
        let mut bits = self.bitmap(group)?;
        let random = || fastrand::usize(..=part.end) / FRAGMENT * FRAGMENT;
        let start = self
            .allocated
            .take()
            .map_or_else(random, |last| last.0 as usize % GROUP)
            .max(part.start)
            .min(part.end);
        for mut rest in [start..part.end, part.start..start] {
            while *wanted > 0
                && let Some(first) = rest.find(|&at| !is_set(&bits, at))
            {
                let blocks =
                    (first..rest.end).take(*wanted).take_while(|&at| !is_set(&bits, at)).count();
                rest.start = first + blocks;
                if blocks >= least.min(*wanted) {
                    set(&mut bits, first..rest.start, true);
                    self.write_bits(group, &bits, first..rest.start)?;
                    extents
                        .push(Extent { first: Block(group * GROUP as u64 + first as u64), blocks });
                    *wanted -= blocks;
                    self.allocated = extents.last().map(|it| Block(it.first.0 + blocks as u64 - 1));
                }
            }
        }
        Ok(())
    }

    /// Their contents are whatever was there.
    pub fn allocate(&mut self, wanted: usize) -> Result<Vec<Extent>> {
        self.allocate_in_runs(wanted, 1)
    }

    /// So many in a row.
    pub fn allocate_run(&mut self, wanted: usize) -> Result<Block> {
        Ok(self.allocate_in_runs(wanted, wanted)?[0].first)
    }

    fn allocate_in_runs(&mut self, mut wanted: usize, least: usize) -> Result<Vec<Extent>> {
        let (window, mut extents) = (&self.shared().window, Vec::new());
        for attempt in 1.. {
            let groups = window.load(Ordering::Relaxed).min(self.groups());
            if wanted == 0 || attempt > 4 && groups == self.groups() {
                break;
            }
            if attempt > 2 {
                window.fetch_max(groups * 2, Ordering::Relaxed);
            }
            let group = self
                .allocated
                .filter(|_| attempt == 1)
                .map_or_else(|| fastrand::u64(..groups), |last| last.0 / GROUP as u64);
            self.take(group, self.usable(group), RUN_MIN.max(least), &mut wanted, &mut extents)?;
        }
        if wanted > 0 {
            self.has_grown()?;
        }
        let mut groups = 0..self.groups();
        while wanted > 0
            && let Some(group) = groups.next()
        {
            self.take(group, self.usable(group), least, &mut wanted, &mut extents)?;
        }
        if wanted > 0 && self.may_use_reserve {
            self.take(0, RESERVE, least, &mut wanted, &mut extents)?;
        }
        if wanted == 0 { Ok(extents) } else { Err(Error::Full) }
    }

    pub fn allocate_one(&mut self) -> Result<Block> {
        Ok(self.allocate(1)?[0].first)
    }

    pub fn free(&mut self, extent: Extent) -> Result<()> {
        let (group, run) = locate(extent)?;
        let mut bits = self.read_block(bitmap_of(group))?;
        if !set(&mut bits, run.clone(), false) {
            return Err(Error::damaged(format_args!(
                "block {} is in use, but marked free",
                extent.first.0
            )));
        }
        self.write_bits(group, &bits, run)?;
        self.discard(extent)
    }

    /// How many blocks can be allocated at all, and how many now.
    pub fn count_blocks(&mut self) -> Result<(u64, u64)> {
        self.has_grown()?;
        (0..self.groups()).try_fold((0, 0), |(all, free), group| {
            let (usable, bits) = (self.usable(group), self.bitmap(group)?);
            let taken: u32 = bits[usable.start / 8..].iter().map(|byte| byte.count_ones()).sum();
            Ok((
                all + usable.len() as u64,
                free + (usable.len() as u64).saturating_sub(taken.into()),
            ))
        })
    }
}

/// The bitmaps as a check finds that they should be.
#[derive(Default)]
pub(crate) struct Census {
    bitmaps: BTreeMap<u64, Vec<u8>>,
    blocks: u64,
}

impl Census {
    pub fn claim(&mut self, extent: Extent) -> Result<()> {
        let (group, run) = locate(extent)?;
        self.blocks += extent.blocks as u64;
        match set(self.bitmaps.entry(group).or_insert_with(|| vec![0; BLOCK]), run, true) {
            true => Ok(()),
            false => Err(Error::damaged(format_args!(
                "a block at or after {} is used twice",
                extent.first.0
            ))),
        }
    }

    /// Returns the bytes in use.
    pub fn compare(mut self, space: &mut Space<'_>) -> Result<u64> {
        space.has_grown()?;
        for group in 0..space.groups() {
            let claimed = self.bitmaps.remove(&group).unwrap_or_else(|| vec![0; BLOCK]);
            if space.bitmap(group)? != claimed
                || (space.usable(group).end..GROUP).any(|at| is_set(&claimed, at))
            {
                return Err(Error::damaged(format_args!(
                    "bitmap {group} differs from the blocks in use"
                )));
            }
        }
        match self.bitmaps.is_empty() {
            true => Ok(self.blocks * BLOCK as u64),
            false => Err(Error::damaged("a pointer leads past its end")),
        }
    }
}
