//! An extendible hash table. A *directory* has a pointer for each value of one byte of the hash. A bucket
//! has an aligned run of them, which a split halves. One that has a single pointer becomes a directory.

use std::ops::Range;

use zerocopy::{FromBytes, IntoBytes};

use super::page::{Entry, Page, Pointer, bytes_of};
use super::{CheckLeaf, Leaf, MERGED_MAX, ROOT};
use crate::allocator::Census;
use crate::space::{Block, Extent, Space};
use crate::store::Shared;
use crate::{Error, Result};

const SLOTS: usize = 256;
const DEPTH_MAX: usize = 7;

pub(super) fn position(shared: &Shared, key: &[u8]) -> [u8; 8] {
    shared.hash(key).to_be_bytes()
}

struct Directory {
    block: Block,
    /// The bytes of the hash that lead to it.
    prefix: Vec<u8>,
    /// One with no tag leads to a directory.
    slots: [Pointer; SLOTS],
}

impl Directory {
    fn load(space: &mut Space<'_>, block: Block, prefix: &[u8]) -> Result<Self> {
        let slots =
            FromBytes::read_from_bytes(&space.read_block(block)?).expect("they fill a block");
        (prefix.len() < DEPTH_MAX)
            .then(|| Self { block, prefix: prefix.to_vec(), slots })
            .ok_or_else(too_deep)
    }

    /// The slots that lead where this one does.
    fn run(&self, slot: usize) -> Range<usize> {
        let runs = (0..=8).map(|bits| slot >> bits << bits..((slot >> bits) + 1) << bits);
        let is_one =
            |run: &Range<usize>| self.slots[run.clone()].iter().all(|&it| it == self.slots[slot]);
        runs.take_while(is_one).last().expect("it leads where it does")
    }

    fn leaf(&self, space: &mut Space<'_>, run: Range<usize>) -> Result<Leaf> {
        let Pointer { block, tag } = self.slots[run.start];
        let position = |slot: usize| [&self.prefix[..], &[slot as u8]].concat();
        let mut last = position(run.end - 1);
        while last.pop_if(|byte| *byte == u8::MAX).is_some() {}
        let high = last.split_last().map(|(byte, rest)| [rest, &[byte + 1]].concat());
        let mut low = position(run.start);
        while low.pop_if(|byte| *byte == 0).is_some() {}
        Ok(Leaf { page: Page::load(space, Block(block.get()), Some(tag))?, low, high })
    }
}

fn too_deep() -> Error {
    Error::damaged("its directories are too deep")
}

fn point(space: &mut Space<'_>, directory: Block, run: Range<usize>, to: Pointer) -> Result<()> {
    space.write(directory.at(run.start * size_of::<Pointer>()), vec![to; run.len()].as_bytes())
}

/// The directories on the way to a position, and its slot in each. Its missing bytes are zeros.
fn descend(space: &mut Space<'_>, position: &[u8]) -> Result<Vec<(Directory, usize)>> {
    let (mut path, mut block, mut prefix) = (Vec::new(), ROOT, Vec::new());
    loop {
        let (directory, byte) = (
            Directory::load(space, block, &prefix)?,
            position.get(prefix.len()).copied().unwrap_or(0),
        );
        let next = directory.slots[usize::from(byte)];
        path.push((directory, byte.into()));
        if next.tag != 0 {
            return Ok(path);
        }
        block = Block(next.block.get());
        prefix.push(byte);
    }
}

pub(super) fn leaf_at(space: &mut Space<'_>, position: &[u8]) -> Result<Leaf> {
    let (directory, slot) = descend(space, position)?.pop().expect("it has the root");
    directory.leaf(space, directory.run(slot))
}

/// Gives a run of slots as many buckets as the entries need. The first goes to `spare`.
fn place(
    space: &mut Space<'_>,
    (directory, depth): (Block, usize),
    run: Range<usize>,
    entries: Vec<Entry>,
    spare: &mut Option<Block>,
) -> Result<()> {
    if let Some(mut page) =
        Page::pack(space.shared(), 0, &entries).filter(|it| it.used() <= MERGED_MAX)
    {
        let block = spare.take().map_or_else(|| space.allocate_one(), Ok)?;
        return page.write(space, block).and_then(|bucket| point(space, directory, run, bucket));
    }
    if run.len() == 1 {
        let below =
            (depth + 1 < DEPTH_MAX).then(|| space.allocate_one()).ok_or_else(too_deep)??;
        point(space, directory, run, Pointer { block: below.0.into(), tag: 0.into() })?;
        return place(space, (below, depth + 1), 0..SLOTS, entries, spare);
    }
    let middle = run.start.midpoint(run.end);
    let (low, high) = entries
        .into_iter()
        .partition(|(key, _)| usize::from(position(space.shared(), key)[depth]) < middle);
    place(space, (directory, depth), run.start..middle, low, spare)?;
    place(space, (directory, depth), middle..run.end, high, spare)
}

pub(super) fn create(space: &mut Space<'_>) -> Result<()> {
    place(space, (ROOT, 0), 0..SLOTS, Vec::new(), &mut None)
}

/// Puts `entries` in the place of the bucket that has `key`, and cannot hold them.
pub(super) fn split(space: &mut Space<'_>, key: &[u8], entries: Vec<Entry>) -> Result<()> {
    let (directory, slot) =
        descend(space, &position(space.shared(), key))?.pop().expect("it has the root");
    let mut spare = Some(Block(directory.slots[slot].block.get()));
    place(
        space,
        (directory.block, directory.prefix.len()),
        directory.run(slot),
        entries,
        &mut spare,
    )
}

/// Undoes the splits that the bucket of `key` no longer needs. It needs no new block.
pub(super) fn merge(space: &mut Space<'_>, key: &[u8]) -> Result<()> {
    loop {
        let mut path = descend(space, &position(space.shared(), key))?;
        let (directory, slot) = path.pop().expect("it has the root");
        let (run, other) = (directory.run(slot), slot ^ directory.run(slot).len());
        let own = directory.leaf(space, run.clone())?.page;
        if run.len() == SLOTS {
            let Some((parent, slot)) = path.pop() else { return Ok(()) };
            own.guard_all(space)?;
            Page::free(space, directory.block)?;
            point(space, parent.block, slot..slot + 1, own.pointer())?;
            continue;
        }
        let buddy = directory.run(other);
        if buddy.len() != run.len() || directory.slots[other].tag == 0 {
            return Ok(());
        }
        let theirs = directory.leaf(space, buddy.clone())?.page;
        let entries = [own.entries(), theirs.entries()].concat();
        let merged =
            Page::pack(space.shared(), 0, &entries).filter(|_| bytes_of(&entries) <= MERGED_MAX);
        let Some(mut merged) = merged else { return Ok(()) };
        let pointer = merged.write(space, own.block)?;
        Page::free(space, theirs.block)?;
        point(space, directory.block, run.start.min(buddy.start)..run.end.max(buddy.end), pointer)?;
    }
}

pub(super) fn check<'a>(
    space: &mut Space<'a>,
    census: &mut Census,
    check_leaf: CheckLeaf<'a, '_>,
) -> Result<()> {
    let mut stack = vec![(ROOT, Vec::new())];
    while let Some((block, prefix)) = stack.pop() {
        let directory = Directory::load(space, block, &prefix)?;
        for (slot, pointer) in directory.slots.iter().enumerate() {
            let block = Block(pointer.block.get());
            if pointer.tag == 0 {
                stack.push((block, [&prefix[..], &[slot as u8]].concat()));
            } else if directory.run(slot).start == slot {
                directory
                    .leaf(space, directory.run(slot))
                    .and_then(|leaf| check_leaf(space, census, leaf))?;
            } else {
                continue;
            }
            census.claim(Extent::of(block))?;
        }
    }
    Ok(())
}
