//! A block of entries: a hash table's bucket, or a tree's node.
//!
//! It is 256 fragments of 16 bytes, which is the unit of conflict. The first is the header. Each of the
//! next 16 is a *lane*, which lists where the entries lie whose keys hash to it. An entry goes to a
//! random gap in the rest. So a change to one key writes only its lane and its entry, and whoever relies
//! on a key, or on its absence, guards only its lane.

use std::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::space::{BLOCK, Block, Extent, Space};
use crate::store::Shared;
use crate::{Error, Result};

const FRAGMENT: usize = 16;
const LANES: Range<usize> = FRAGMENT..17 * FRAGMENT;
/// The bytes that entries can take.
pub(super) const ROOM: usize = BLOCK - LANES.end;
/// For a key and its value together, so that any three fit.
pub(crate) const ENTRY_BYTES_MAX: usize = ROOM / FRAGMENT / 3 * FRAGMENT - 4;

/// A key and its value.
pub(crate) type Entry = (Vec<u8>, Vec<u8>);

#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct Pointer {
    pub block: U64,
    /// Random, and new whenever the page comes to stand for other keys.
    pub tag: U64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    tag: U64,
    /// From the volume's seed, so that a handle from before a new format fails.
    store: [u8; 4],
    /// 0 for a bucket or a leaf.
    level: U32,
}

pub(super) fn bytes_of(entries: &[Entry]) -> usize {
    entries
        .iter()
        .map(|(key, value)| (4 + key.len() + value.len()).next_multiple_of(FRAGMENT))
        .sum()
}

fn lane(shared: &Shared, key: &[u8]) -> Range<usize> {
    let start = LANES.start + shared.hash(key) as usize % 16 * FRAGMENT;
    start..start + FRAGMENT
}

fn store_of(shared: &Shared) -> [u8; 4] {
    *shared.seed.first_chunk().expect("it is longer")
}

#[derive(Clone)]
pub(super) struct Page {
    pub block: Block,
    bytes: Vec<u8>,
}

impl Page {
    /// `None` if they do not fit. It has a new tag, and is not yet written.
    pub fn pack(shared: &Shared, level: u32, entries: &[Entry]) -> Option<Self> {
        let header =
            Header { tag: fastrand::u64(1..).into(), store: store_of(shared), level: level.into() };
        let (mut page, mut at) = (Self { block: Block(0), bytes: vec![0; BLOCK] }, LANES.end);
        page.bytes[..FRAGMENT].copy_from_slice(header.as_bytes());
        for (key, value) in (bytes_of(entries) <= ROOM).then_some(entries)? {
            at = page.place(lane(shared, key), at, key, value)?.end;
        }
        Some(page)
    }

    /// `None` if the block is no page of this volume.
    pub fn read(space: &mut Space<'_>, block: Block) -> Result<Option<Self>> {
        let page = Self { block, bytes: space.read_block(block)? };
        let is_sound = |start| {
            start >= LANES.end
                && page.parts(start).1.end <= BLOCK
                && page.span(start).len() <= ENTRY_BYTES_MAX + 4
        };
        let is_ours =
            page.header().store == store_of(space.shared()) && page.starts(LANES).all(is_sound);
        Ok(is_ours.then_some(page))
    }

    /// With no tag, any will do.
    pub fn load(space: &mut Space<'_>, block: Block, tag: Option<U64>) -> Result<Self> {
        let page =
            Self::read(space, block)?.filter(|page| tag.is_none_or(|tag| tag == page.header().tag));
        page.ok_or_else(|| {
            Error::damaged(format_args!("block {} is not the page that it should be", block.0))
        })
    }

    fn header(&self) -> &Header {
        Header::ref_from_bytes(&self.bytes[..FRAGMENT]).expect("it has that size")
    }

    pub fn pointer(&self) -> Pointer {
        Pointer { block: self.block.0.into(), tag: self.header().tag }
    }

    pub fn level(&self) -> u32 {
        self.header().level.get()
    }

    fn starts(&self, lanes: Range<usize>) -> impl Iterator<Item = usize> {
        self.bytes[lanes].iter().filter(|&&it| it != 0).map(|&it| usize::from(it) * FRAGMENT)
    }

    /// An entry is the lengths of its key and its value, and then those.
    fn parts(&self, start: usize) -> (Range<usize>, Range<usize>) {
        let length =
            |at: usize| usize::from(u16::from_le_bytes([self.bytes[at], self.bytes[at + 1]]));
        let middle = start + 4 + length(start);
        (start + 4..middle, middle..middle + length(start + 2))
    }

    fn span(&self, start: usize) -> Range<usize> {
        start..self.parts(start).1.end.next_multiple_of(FRAGMENT)
    }

    fn entry(&self, start: usize) -> (&[u8], &[u8]) {
        let (key, value) = self.parts(start);
        (&self.bytes[key], &self.bytes[value])
    }

    /// In no order.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.starts(LANES).map(|start| self.entry(start))
    }

    /// In order of key.
    pub fn entries(&self) -> Vec<Entry> {
        let mut entries: Vec<_> =
            self.iter().map(|(key, value)| (key.to_vec(), value.to_vec())).collect();
        entries.sort_unstable();
        entries
    }

    pub fn used(&self) -> usize {
        self.starts(LANES).map(|start| self.span(start).len()).sum()
    }

    fn find(&self, lane: Range<usize>, key: &[u8]) -> Option<usize> {
        self.starts(lane).find(|&start| self.entry(start).0 == key)
    }

    fn guard(&self, space: &mut Space<'_>, part: Range<usize>) -> Result<()> {
        space.guard(self.block.at(part.start)..self.block.at(part.end))
    }

    pub fn guard_all(&self, space: &mut Space<'_>) -> Result<()> {
        self.guard(space, 0..BLOCK)
    }

    pub fn get(&self, space: &mut Space<'_>, key: &[u8]) -> Result<Option<&[u8]>> {
        let lane = lane(space.shared(), key);
        self.guard(space, lane.clone())?;
        Ok(self.find(lane, key).map(|start| self.entry(start).1))
    }

    /// Fails if the lane is full.
    fn place(
        &mut self,
        lane: Range<usize>,
        start: usize,
        key: &[u8],
        value: &[u8],
    ) -> Option<Range<usize>> {
        *self.bytes[lane].iter_mut().find(|it| **it == 0)? = (start / FRAGMENT) as u8;
        let lengths = [key, value].map(|it| (it.len() as u16).to_le_bytes());
        let entry = [lengths.as_flattened(), key, value].concat();
        self.bytes[start..][..entry.len()].copy_from_slice(&entry);
        Some(self.span(start))
    }

    /// A random place that has room, and leaves room for others of its size.
    fn gap(&self, bytes: usize) -> Option<usize> {
        let mut spans: Vec<_> = self.starts(LANES).map(|start| self.span(start)).collect();
        spans.extend([0..LANES.end, BLOCK..BLOCK]);
        spans.sort_unstable_by_key(|span| span.start);
        let gaps = spans.windows(2).filter(|pair| pair[0].end + bytes <= pair[1].start);
        let starts: Vec<_> =
            gaps.flat_map(|pair| (pair[0].end..=pair[1].start - bytes).step_by(bytes)).collect();
        fastrand::choice(starts)
    }

    /// Sets or removes a key. If it has no room, it changes nothing, and returns all that it would hold.
    pub fn set(
        &mut self,
        space: &mut Space<'_>,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result<Option<Vec<Entry>>> {
        let (lane, mut new) = (lane(space.shared(), key), self.clone());
        let old = self.find(lane.clone(), key);
        let listed = new.bytes[lane.clone()].iter_mut();
        listed.filter(|it| Some(usize::from(**it) * FRAGMENT) == old).for_each(|it| *it = 0);
        let mut changed = vec![lane.clone()];
        if let Some(value) = value {
            let bytes = (4 + key.len() + value.len()).next_multiple_of(FRAGMENT);
            let start = old.filter(|&old| self.span(old).len() >= bytes).or_else(|| new.gap(bytes));
            let Some(span) = start.and_then(|start| new.place(lane, start, key, value)) else {
                let mut entries = new.entries();
                entries.insert(
                    entries.partition_point(|it| *it.0 < *key),
                    (key.to_vec(), value.to_vec()),
                );
                return self.repack(space, entries);
            };
            changed.push(span);
        }
        *self = new;
        changed
            .into_iter()
            .try_for_each(|part| space.write(self.block.at(part.start), &self.bytes[part]))?;
        Ok(None)
    }

    /// Closes its gaps, unless it would soon need that again.
    fn repack(&mut self, space: &mut Space<'_>, entries: Vec<Entry>) -> Result<Option<Vec<Entry>>> {
        let Some(packed) = Self::pack(space.shared(), self.level(), &entries)
            .filter(|it| it.used() <= ROOM * 7 / 8)
        else {
            return Ok(Some(entries));
        };
        self.bytes[FRAGMENT..].copy_from_slice(&packed.bytes[FRAGMENT..]);
        space.write(self.block.at(0), &self.bytes).map(|()| None)
    }

    pub fn write(&mut self, space: &mut Space<'_>, block: Block) -> Result<Pointer> {
        self.block = block;
        space.write(block.at(0), &self.bytes).map(|()| self.pointer())
    }

    /// Written first, so that it conflicts with all who rely on it, even if it cannot be discarded.
    pub fn free(space: &mut Space<'_>, block: Block) -> Result<()> {
        space.write(block.at(0), &[0; BLOCK])?;
        space.free(Extent::of(block))
    }

    pub fn check(&self, shared: &Shared) -> Result<()> {
        let mut starts: Vec<_> = self.starts(LANES).collect();
        starts.sort_unstable();
        let is_found = |&start: &usize| {
            let key = self.entry(start).0;
            self.find(lane(shared, key), key) == Some(start)
        };
        match starts.iter().all(is_found)
            && starts.windows(2).all(|pair| self.span(pair[0]).end <= pair[1])
        {
            true => Ok(()),
            false => Err(Error::damaged(format_args!(
                "the entries of block {} are out of place",
                self.block.0
            ))),
        }
    }
}
