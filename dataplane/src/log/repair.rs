//! Some consecutive blocks as each device has them, and the rewriting of the copies that are bad.
//!
//! It never overwrites a copy unless another is known to be good, and it reads each repair back.

use skink_drivers::{DeviceBlock, Io, Operation, Page};

use super::pass::Donor;
use crate::chain::{Done, Owner, Sides};
use crate::context::Context;
use crate::numbers::{MemberId, Place};
use crate::topology::Array;

/// Every side, a donor, and the good copies.
pub(crate) const PAGES_MAX: usize = (Array::<()>::SIDES_MAX + 2) * Io::PAGES_MAX;
/// A read's tag has its source above these bits, and its first block in them.
const SOURCE_SHIFT: u32 = 16;

/// One device's part.
struct Source {
    member: MemberId,
    is_donor: bool,
    first: DeviceBlock,
    /// Which of the blocks it has, in order, and those that could be read.
    blocks: Vec<usize>,
    pages: Vec<Option<Page>>,
    /// The positions among those that are being repaired.
    repairs: Vec<usize>,
}

impl Source {
    fn page(&self, block: usize) -> Option<&Page> {
        self.pages[self.blocks.binary_search(&block).ok()?].as_ref()
    }
}

pub(super) struct Copies {
    pub first: Place,
    sources: Vec<Source>,
    /// For each block, the copy that all sides should have, if that is known.
    pub good: Vec<Option<Page>>,
    outstanding: usize,
}

impl Copies {
    /// Starts reading `count` blocks from every side, and from the donor.
    pub fn read(cx: &mut Context, first: Place, count: usize, donor: Option<Donor>) -> Self {
        let (geometry, mut sources) = (cx.geometry(), Vec::new());
        let link = geometry.link_at(first);
        let pieces = geometry.pieces(link, first, count);
        for start in pieces.clone().take(link.columns.0.len()) {
            let column = pieces.clone().filter(|piece| piece.column == start.column);
            let blocks: Vec<usize> = column.flat_map(|piece| piece.blocks).collect();
            let donor =
                donor.filter(|donor| donor.column == start.column).map(|it| (it.member, true));
            for (member, is_donor) in link.trusted(start.column).map(|it| (it, false)).chain(donor)
            {
                let (blocks, (pages, repairs)) = (blocks.clone(), Default::default());
                sources.push(Source {
                    member,
                    is_donor,
                    first: start.block,
                    blocks,
                    pages,
                    repairs,
                });
            }
        }
        let mut copies = Self { first, sources, good: vec![None; count], outstanding: 0 };
        (0..copies.sources.len()).for_each(|source| copies.read_source(cx, source));
        copies
    }

    fn read_source(&mut self, cx: &mut Context, source: usize) {
        let count = self.sources[source].blocks.len();
        self.sources[source].pages = vec![None; count];
        self.submit_read(cx, source, 0, count);
    }

    fn submit_read(&mut self, cx: &mut Context, source: usize, at: usize, count: usize) {
        let Source { member, first, .. } = self.sources[source];
        let (block, tag) = (DeviceBlock(first.0 + at as u64), (source << SOURCE_SHIFT | at) as u64);
        let io = Io::new(Operation::Read, block, cx.blank_pages(count), tag);
        cx.chain.submit_to(Owner::Mender, member, io);
        self.outstanding += 1;
    }

    pub fn is_waiting(&self) -> bool {
        self.outstanding > 0
    }

    pub fn complete(&mut self, cx: &mut Context, mut done: Done) {
        self.outstanding -= 1;
        let (source, at) =
            (done.tag as usize >> SOURCE_SHIFT, done.tag as usize % (1 << SOURCE_SHIFT));
        match (done.operation, done.result, done.pages.len()) {
            (Operation::Read, Ok(()), _) => {
                let slots = self.sources[source].pages[at..].iter_mut();
                slots.zip(done.pages.drain(..)).for_each(|(slot, page)| *slot = Some(page));
            }
            // One dead sector must not hide its neighbours.
            (Operation::Read, Err(_), count @ 2..) => {
                done.pages.clear();
                (0..count).for_each(|at| self.submit_read(cx, source, at, 1));
            }
            _ => {}
        }
        cx.chain.recycle(done.pages);
    }

    /// The trusted sides' copies of one block, of those that could be read.
    pub fn of(&self, block: usize) -> impl Iterator<Item = &Page> {
        self.sources.iter().filter(|it| !it.is_donor).filter_map(move |it| it.page(block))
    }

    pub fn donated(&self, block: usize) -> Option<&Page> {
        self.sources.iter().find(|it| it.is_donor)?.page(block)
    }

    /// Whether there is a good copy of `block`, and still no trusted side has it.
    pub fn is_unmended(&self, block: usize) -> bool {
        self.good[block].as_ref().is_some_and(|good| self.of(block).all(|it| **it != **good))
    }

    /// Writes the good copies to the sides that lack them.
    pub fn repair(&mut self, cx: &mut Context) {
        for at in 0..self.sources.len() {
            let (source, mut needed) = (&mut self.sources[at], vec![None; self.good.len()]);
            for (position, &block) in source.blocks.iter().enumerate().filter(|_| !source.is_donor)
            {
                let is_lacking =
                    |good: &&Page| source.pages[position].as_ref().is_none_or(|it| **it != ***good);
                needed[block] = self.good[block].as_ref().filter(is_lacking).cloned();
                source.repairs.extend(needed[block].is_some().then_some(position));
            }
            let member = source.member;
            self.write(cx, Sides::Only(member), &needed);
        }
    }

    /// Writes the blocks that are given.
    pub fn write(&mut self, cx: &mut Context, sides: Sides, blocks: &[Option<Page>]) {
        let mut place = self.first;
        for run in blocks.chunk_by(|a, b| a.is_some() == b.is_some()) {
            if run[0].is_some() {
                let mut pages = cx.chain.list();
                pages.extend(run.iter().flatten().cloned());
                cx.chain.submit((Owner::Mender, 0), (Operation::Write, sides), place, pages);
                self.outstanding += 1;
            }
            place = place + run.len() as u64;
        }
    }

    pub fn read_back(&mut self, cx: &mut Context) {
        for source in 0..self.sources.len() {
            if !self.sources[source].repairs.is_empty() {
                self.read_source(cx, source);
            }
        }
    }

    /// Each device that was written to, with how many of its repairs were read back, and how many not.
    pub fn outcomes(&self) -> impl Iterator<Item = (MemberId, u64, u64)> {
        self.sources.iter().filter(|source| !source.repairs.is_empty()).map(|source| {
            let holds = |&&at: &&usize| {
                source.pages[at].as_deref() == self.good[source.blocks[at]].as_deref()
            };
            let repaired = source.repairs.iter().filter(holds).count();
            (source.member, repaired as u64, (source.repairs.len() - repaired) as u64)
        })
    }
}
