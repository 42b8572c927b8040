//! One shard's part of the cache device: a ring for the tail's blocks, and one for the body's.
//!
//! Each ring is written in sequence, and evicts only its own oldest blocks. What is where is known
//! only in memory, and every read is checked against the index, so the device is never trusted.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;

use skink_drivers::{DeviceBlock, Io, Operation, Page};

use crate::chain::{Done, Owner};
use crate::context::Context;
use crate::format::geometry::MARGIN_BLOCKS;
use crate::numbers::{Key, Lba, MemberId, VolumeId};

/// What may wait for each ring. If the device falls further behind, blocks go uncached.
const WAITING_MAX: usize = 1024;
pub(crate) const PAGES_MAX: usize = 2 * WAITING_MAX;
const BATCH_BLOCKS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Part {
    Tail,
    Body,
}

pub(super) enum Cached<'a> {
    /// On its way to the device.
    Waiting(&'a Page),
    At(DeviceBlock),
}

/// The block in a cell, and the next cell with the same hash. Cells count from 1, and 0 is none.
type Cell = (Lba, VolumeId, u32);

struct Ring {
    first_cell: usize,
    cells: usize,
    /// How many blocks have ever been written; `waiting` follows them.
    written: usize,
    waiting: VecDeque<Page>,
    writing: bool,
}

impl Ring {
    fn cell(&self, ahead: usize) -> usize {
        self.first_cell + (self.written + ahead) % self.cells
    }
}

pub(super) struct Flash {
    pub member: MemberId,
    /// The block before the first cell's.
    origin: DeviceBlock,
    rings: Vec<Ring>,
    cells: Vec<Cell>,
    /// The first cell of each hash. Chained, so that the table never has to be rebuilt.
    heads: Vec<u32>,
    len: u64,
}

impl Flash {
    /// `None` if the store has no cache device, or one too small to share.
    pub fn new(cx: &Context) -> Option<Self> {
        let (member, settings) = (cx.geometry().cache?, &cx.store.settings);
        let blocks = cx.members.devices.get(&member)?.blocks().saturating_sub(2 * MARGIN_BLOCKS);
        let share = (blocks / settings.cores as u64).min(u64::from(u32::MAX - 1)) as usize;
        let rings = if settings.tail_affine { 2 } else { 1 };
        let cells = Some(share / rings).filter(|&cells| cells >= 4)?;
        let ring = |at| Ring {
            first_cell: 1 + at * cells,
            cells,
            written: 0,
            waiting: VecDeque::new(),
            writing: false,
        };
        Some(Self {
            member,
            origin: DeviceBlock(MARGIN_BLOCKS + (share * cx.core.0) as u64 - 1),
            rings: (0..rings).map(ring).collect(),
            cells: vec![Cell::default(); share + 1],
            heads: vec![0; share],
            len: 0,
        })
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// The cells that have `key`'s hash.
    fn chain(&self, key: Key) -> impl Iterator<Item = usize> {
        let first = self.heads[key.hash_below(self.heads.len())] as usize;
        std::iter::successors(Some(first), |&cell| Some(self.cells[cell].2 as usize))
            .take_while(|&cell| cell != 0)
    }

    fn key(&self, cell: usize) -> Key {
        Key { lba: self.cells[cell].0, volume: self.cells[cell].1 }
    }

    fn find(&self, key: Key) -> Option<usize> {
        self.chain(key).find(|&cell| self.key(cell) == key)
    }

    pub fn get(&self, key: Key) -> Option<Cached<'_>> {
        let cell = self.find(key)?;
        let ring = &self.rings[(cell - 1) / self.rings[0].cells];
        Some(match ring.waiting.get((cell + ring.cells - ring.cell(0)) % ring.cells) {
            Some(page) => Cached::Waiting(page),
            None => Cached::At(DeviceBlock(self.origin.0 + cell as u64)),
        })
    }

    pub fn remove(&mut self, key: Key) {
        let Some(cell) = self.find(key) else { return };
        let (next, home) = (self.cells[cell].2, key.hash_below(self.heads.len()));
        let before = self.chain(key).find(|&other| self.cells[other].2 as usize == cell);
        *before.map_or(&mut self.heads[home], |before| &mut self.cells[before].2) = next;
        self.len -= 1;
    }

    /// Takes the newest version of a block. Returns whether there was room to.
    pub fn insert(&mut self, cx: &mut Context, part: Part, key: Key, page: Page) -> bool {
        let at = part as usize % self.rings.len();
        let ring = &mut self.rings[at];
        if ring.waiting.len() >= WAITING_MAX.min(ring.cells / 2) {
            return false;
        }
        let cell = ring.cell(ring.waiting.len());
        ring.waiting.push_back(page);
        self.remove(key);
        if self.find(self.key(cell)) == Some(cell) {
            self.remove(self.key(cell));
        }
        let home = key.hash_below(self.heads.len());
        let next = std::mem::replace(&mut self.heads[home], cell as u32);
        self.cells[cell] = (key.lba, key.volume, next);
        self.len += 1;
        self.write(cx, at);
        true
    }

    fn write(&mut self, cx: &mut Context, at: usize) {
        let ring = &mut self.rings[at];
        if ring.writing || ring.waiting.len() < BATCH_BLOCKS.min(ring.cells / 4) {
            return;
        }
        let (mut pages, before_end) = (cx.chain.list(), ring.cells - ring.written % ring.cells);
        pages.extend(ring.waiting.iter().take(before_end.min(Io::PAGES_MAX)).cloned());
        let block = DeviceBlock(self.origin.0 + ring.cell(0) as u64);
        let tag = self.member.0 << 1 | at as u64;
        cx.chain.submit_to(Owner::Flash, self.member, Io::new(Operation::Write, block, pages, tag));
        ring.writing = true;
    }

    /// Takes a finished write. Returns whether the device still works.
    pub fn complete(&mut self, cx: &mut Context, done: &Done) -> bool {
        if done.tag >> 1 != self.member.0 {
            return true;
        }
        if let Err(failure) = done.result {
            if cx.store.failed_cache.swap(self.member.0, Ordering::Relaxed) != self.member.0 {
                tracing::warn!("{}; going on without this cache", failure.describe(&cx.members));
            }
            return false;
        }
        let at = done.tag as usize % 2;
        let ring = &mut self.rings[at];
        ring.waiting.drain(..done.pages.len());
        (ring.written, ring.writing) = (ring.written + done.pages.len(), false);
        cx.counters().flash_blocks_written.add(done.pages.len() as u64);
        self.write(cx, at);
        true
    }
}
