//! A volume's blocks, as one operation sees them.
//!
//! Reads rely on nothing by themselves. An operation says with `guard` which bytes it does rely on, so
//! that two conflict only if they meet in the same 16 bytes.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::Ordering;

use skink_client::{IoError, Transaction, Volume};

use crate::store::{Shared, Store, size_now};
use crate::{Error, Result};

pub(crate) const BLOCK: usize = 4096;
const RECENT_MAX: usize = 160;

/// A block's number in the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Block(pub u64);

impl Block {
    /// An impossible one lies past the end of any volume.
    pub fn at(self, byte: usize) -> u64 {
        self.0.min(1 << 50) * BLOCK as u64 + byte as u64
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Extent {
    pub first: Block,
    pub blocks: usize,
}

impl Extent {
    pub fn of(first: Block) -> Self {
        Self { first, blocks: 1 }
    }

    pub fn bytes(self) -> Range<u64> {
        self.first.at(0)..self.first.at(self.blocks * BLOCK)
    }
}

pub(crate) type StaleRead<'a> =
    &'a mut dyn FnMut(Range<u64>) -> std::result::Result<Vec<u8>, skink_client::Error>;

pub(crate) enum Source<'a> {
    Callers(&'a mut Transaction),
    Own(Box<Transaction>),
    Stale(StaleRead<'a>),
    Frozen,
}

pub(crate) struct Space<'a> {
    store: &'a Store,
    volume: Volume,
    source: Source<'a>,
    /// Whether `guard` does anything.
    pub guards: bool,
    /// Whether it may take the blocks that are kept for deletions.
    pub may_use_reserve: bool,
    /// Where its last allocation ended.
    pub allocated: Option<Block>,
    writes: u64,
    /// Blocks that it has read, with its own writes; the latest first.
    recent: VecDeque<(Block, Vec<u8>)>,
}

impl<'a> Space<'a> {
    pub fn new(store: &'a Store, source: Source<'a>) -> Self {
        let mut volume = store.shared.volume.clone();
        volume.size = store.shared.size.load(Ordering::Relaxed);
        Self {
            store,
            volume,
            source,
            guards: true,
            may_use_reserve: false,
            allocated: None,
            writes: 0,
            recent: VecDeque::new(),
        }
    }

    pub fn shared(&self) -> &'a Shared {
        &self.store.shared
    }

    pub fn blocks(&self) -> u64 {
        self.volume.size / BLOCK as u64
    }

    /// Whether the volume has been made larger than was known.
    pub fn has_grown(&mut self) -> Result<bool> {
        let size = size_now(&self.store.client, &self.volume)?;
        self.shared().size.store(size, Ordering::Relaxed);
        Ok(size > std::mem::replace(&mut self.volume.size, size))
    }

    fn reach(&mut self, end: u64) -> Result<()> {
        if end > self.volume.size {
            self.has_grown()?;
        }
        (end <= self.volume.size)
            .then_some(())
            .ok_or_else(|| Error::damaged("a pointer leads past its end"))
    }

    fn fetch(&mut self, bytes: Range<u64>, caches: bool) -> Result<Vec<u8>> {
        self.reach(bytes.end)?;
        let tx = match &mut self.source {
            Source::Callers(tx) => &mut **tx,
            Source::Own(tx) => tx,
            Source::Stale(read) => return Ok(read(bytes)?),
            Source::Frozen => return Ok(self.store.client.read(&self.volume, bytes)?),
        };
        let before = tx.please_cache(caches);
        let data = tx.peek(&self.volume, bytes);
        tx.please_cache(before);
        Ok(data?)
    }

    /// For data.
    pub fn read(&mut self, bytes: Range<u64>) -> Result<Vec<u8>> {
        self.fetch(bytes, false)
    }

    /// For a block of the index or a bitmap, which is likely to be read again.
    pub fn read_block(&mut self, block: Block) -> Result<Vec<u8>> {
        if let Some((_, bytes)) = self.recent.iter().find(|it| it.0 == block) {
            return Ok(bytes.clone());
        }
        let bytes = self.fetch(Extent::of(block).bytes(), true)?;
        self.recent.truncate(RECENT_MAX - 1);
        self.recent.push_front((block, bytes.clone()));
        Ok(bytes)
    }

    /// Reads them all at once, for `read_block`. Errors are left for that to find.
    pub fn prefetch(&mut self, blocks: impl Iterator<Item = Block>) {
        let Source::Callers(tx) = &mut self.source else { return };
        let (before, mut reads) = (tx.please_cache(true), Vec::<(Block, _)>::new());
        for block in blocks {
            if self
                .recent
                .iter()
                .map(|it| it.0)
                .chain(reads.iter().map(|it| it.0))
                .all(|it| it != block)
            {
                reads.push((block, tx.start_peek(&self.volume, Extent::of(block).bytes())));
            }
        }
        tx.please_cache(before);
        self.recent
            .extend(reads.into_iter().filter_map(|(block, read)| Some((block, read.wait().ok()?))));
    }

    pub fn guard(&mut self, bytes: Range<u64>) -> Result<()> {
        match &mut self.source {
            Source::Callers(tx) if self.guards => Ok(tx.mark_accessed(&self.volume, bytes)?),
            _ => Ok(()),
        }
    }

    pub fn read_guarded(&mut self, bytes: Range<u64>) -> Result<Vec<u8>> {
        self.read(bytes.clone()).and_then(|data| self.guard(bytes).map(|()| data))
    }

    fn writer(&mut self, end: u64) -> Result<(&mut Transaction, &Volume)> {
        self.reach(end)?;
        let Source::Callers(tx) = &mut self.source else {
            return Err(skink_client::Error::Store(IoError::WriteProtected).into());
        };
        tx.serialize();
        self.writes += 1;
        Ok((tx, &self.volume))
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        let end = offset + data.len() as u64;
        self.writer(end).and_then(|(tx, volume)| Ok(tx.write_marked(volume, offset, data)?))?;
        self.note_write(offset, data);
        Ok(())
    }

    /// For data, where the last writer wins. What makes the blocks its own must be guarded.
    pub fn overwrite(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        let (tx, volume) = self.writer(offset + data.len() as u64)?;
        tx.overwrite(volume, offset, data)?;
        self.note_write(offset, data);
        Ok(())
    }

    fn note_write(&mut self, offset: u64, data: &[u8]) {
        let end = offset + data.len() as u64;
        for (block, bytes) in &mut self.recent {
            let (from, to) = (offset.max(block.at(0)), end.min(block.at(BLOCK)));
            if from < to {
                let part = &data[(from - offset) as usize..(to - offset) as usize];
                bytes[(from - block.at(0)) as usize..][..part.len()].copy_from_slice(part);
            }
        }
    }

    /// Gives blocks back to the store, as far as one transaction can. Nothing relies on their zeros.
    pub fn discard(&mut self, extent: Extent) -> Result<()> {
        self.recent.retain(|(block, _)| !extent.bytes().contains(&block.at(0)));
        let (tx, volume) = self.writer(extent.bytes().end)?;
        match tx.discard(volume, extent.bytes()) {
            Err(skink_client::Error::Store(IoError::TooLarge)) => Ok(()),
            result => Ok(result?),
        }
    }

    /// The start of an operation.
    pub fn mark(&self) -> u64 {
        self.writes
    }

    pub fn abort_if_written_since(&mut self, mark: u64) {
        if let Source::Callers(tx) = &mut self.source
            && self.writes > mark
        {
            drop(tx.nested());
        }
    }

    /// Aborts the transaction if `work` fails half-way.
    pub fn atomically<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let mark = self.mark();
        work(self).inspect_err(|_| self.abort_if_written_since(mark))
    }

    /// For reads that it does not rely on, or relies on in another way.
    pub fn unguarded<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let guards = std::mem::replace(&mut self.guards, false);
        let result = work(self);
        self.guards = guards;
        result
    }
}
