//! What files hold. Past its size, a file's last block has zeros.

use std::ops::Range;

use nix::errno::Errno;
use zerocopy::little_endian::U64;
use zerocopy::{FromZeros, IntoBytes};

use super::Files;
use super::records::{BLOCKS, INODE, Ino, Metadata, TRUNCATION, malformed, mode, parse_key};
use crate::space::{BLOCK, Block, Extent};
use crate::{Error, Result};

/// The blocks that one entry maps.
pub(super) const CHUNK: usize = 32;
const CHUNK_BYTES: u64 = (CHUNK * BLOCK) as u64;
/// What one transaction frees of a file: this many entries, and about as many extents.
const FREED_MAX: usize = 64;

/// Stored without its trailing holes.
pub(super) struct Map(pub [U64; CHUNK]);

impl Map {
    pub fn decode(value: Option<&[u8]>) -> Result<Self> {
        let (mut map, value) = (Self(FromZeros::new_zeroed()), value.unwrap_or_default());
        map.0.as_mut_bytes().get_mut(..value.len()).ok_or_else(malformed)?.copy_from_slice(value);
        Ok(map)
    }

    fn encode(&self) -> Option<&[u8]> {
        Some(self.0[..=self.0.iter().rposition(|&it| it != 0)?].as_bytes())
    }

    /// The runs of data among these blocks, each with its place in the chunk.
    pub fn extents(&self, blocks: Range<usize>) -> Vec<(usize, Extent)> {
        let (mut at, mut extents) = (blocks.start, Vec::new());
        for run in
            self.0[blocks].chunk_by(|a, b| *a != 0 && a.get().checked_add(1) == Some(b.get()))
        {
            extents.extend(
                (run[0] != 0)
                    .then_some((at, Extent { first: Block(run[0].get()), blocks: run.len() })),
            );
            at += run.len();
        }
        extents
    }
}

/// Each chunk that `bytes` touches, and the part of it.
fn chunks(bytes: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let end = if bytes.is_empty() { 0 } else { bytes.end.div_ceil(CHUNK_BYTES) };
    (bytes.start / CHUNK_BYTES..end).map(move |chunk| {
        let start = chunk * CHUNK_BYTES;
        (
            chunk,
            bytes.start.saturating_sub(start) as usize
                ..(bytes.end - start).min(CHUNK_BYTES) as usize,
        )
    })
}

/// Those that a read or a write there begins with.
pub(super) fn keys_at(ino: Ino, offset: u64) -> [Vec<u8>; 2] {
    [ino.key(INODE), ino.key_with(BLOCKS, offset / CHUNK_BYTES)]
}

fn blocks_of(part: &Range<usize>) -> Range<usize> {
    part.start / BLOCK..part.end.div_ceil(BLOCK)
}

/// What an extent at block `at` of a chunk has of `part`: where in the volume, and where in `part`.
fn overlap(part: &Range<usize>, at: usize, extent: Extent) -> (Range<u64>, Range<usize>) {
    let (start, end) = (part.start.max(at * BLOCK), part.end.min((at + extent.blocks) * BLOCK));
    (
        extent.first.at(start - at * BLOCK)..extent.first.at(end - at * BLOCK),
        start - part.start..end - part.start,
    )
}

fn ensure_file(inode: &Metadata) -> Result<()> {
    match inode.kind() {
        mode::FILE => Ok(()),
        mode::DIRECTORY => Error::posix(Errno::EISDIR),
        _ => Error::posix(Errno::EINVAL),
    }
}

impl Files<'_> {
    /// Up to `length` bytes of a file; fewer only at its end.
    pub fn read(&mut self, ino: Ino, offset: u64, length: usize) -> Result<Vec<u8>> {
        let inode = self.metadata(ino)?;
        ensure_file(&inode).and_then(|()| self.read_data(&inode, offset, length))
    }

    pub(super) fn read_data(
        &mut self,
        inode: &Metadata,
        offset: u64,
        length: usize,
    ) -> Result<Vec<u8>> {
        let mut data = Vec::new();
        for (chunk, part) in chunks(offset..inode.size.min(offset.saturating_add(length as u64))) {
            let (map, start) = (
                Map::decode(self.space.get(&inode.ino.key_with(BLOCKS, chunk))?.as_deref())?,
                data.len(),
            );
            data.resize(start + part.len(), 0);
            for (at, extent) in map.extents(blocks_of(&part)) {
                let (bytes, within) = overlap(&part, at, extent);
                data[start..][within].copy_from_slice(&self.space.read_guarded(bytes)?);
            }
        }
        Ok(data)
    }

    /// Writes as much as fits in the transaction, which is at least 1 MiB.
    pub fn write(&mut self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.write_file(ino, Some(offset), data).map(drop)
    }

    /// Writes at the end, and returns where that was.
    pub fn append(&mut self, ino: Ino, data: &[u8]) -> Result<u64> {
        self.write_file(ino, None, data)
    }

    fn write_file(&mut self, ino: Ino, offset: Option<u64>, data: &[u8]) -> Result<u64> {
        self.atomically(|files| {
            let old = files.metadata(ino)?;
            let (mut inode, offset) = (old.clone(), offset.unwrap_or(old.size));
            ensure_file(&inode)?;
            files.write_data(&mut inode, offset, data)?;
            if inode == old { Ok(offset) } else { files.save(&inode).map(|()| offset) }
        })
    }

    pub(super) fn write_data(
        &mut self,
        inode: &mut Metadata,
        offset: u64,
        mut data: &[u8],
    ) -> Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        let end = offset.saturating_add(data.len() as u64);
        self.grow(inode, end)?;
        for (chunk, part) in chunks(offset..end) {
            let (key, data) = (
                inode.ino.key_with(BLOCKS, chunk),
                data.split_off(..part.len()).expect("the parts add up"),
            );
            let slot = self.space.slot(&key)?;
            let mut map = Map::decode(slot.value.as_deref())?;
            let holes: Vec<_> = blocks_of(&part).filter(|&at| map.0[at] == 0).collect();
            if !holes.is_empty() {
                let extents = self.space.allocate(holes.len())?;
                for (&at, block) in holes
                    .iter()
                    .zip(extents.iter().flat_map(|it| it.first.0..it.first.0 + it.blocks as u64))
                {
                    map.0[at] = block.into();
                    if at * BLOCK < part.start || (at + 1) * BLOCK > part.end {
                        self.space.write(Block(block).at(0), &[0; BLOCK])?;
                    }
                }
                inode.blocks += holes.len() as u64;
                slot.set(&mut self.space, map.encode())?;
            }
            for (at, extent) in map.extents(blocks_of(&part)) {
                let (bytes, within) = overlap(&part, at, extent);
                self.space.overwrite(bytes.start, &data[within])?;
            }
        }
        inode.touch();
        Ok(())
    }

    fn grow(&mut self, inode: &mut Metadata, size: u64) -> Result<()> {
        match () {
            () if size > i64::MAX as u64 => return Error::posix(Errno::EFBIG),
            () if size > inode.size && inode.is_truncating && !self.trim(inode)? => {
                return Err(Error::Truncating);
            }
            () => inode.size = inode.size.max(size),
        }
        Ok(())
    }

    pub(super) fn resize(&mut self, inode: &mut Metadata, size: u64) -> Result<()> {
        ensure_file(inode)?;
        inode.touch();
        if size >= inode.size {
            return self.grow(inode, size);
        }
        inode.size = size;
        for (chunk, part) in chunks(size..size.next_multiple_of(BLOCK as u64)) {
            let map = Map::decode(self.space.get(&inode.ino.key_with(BLOCKS, chunk))?.as_deref())?;
            for (at, extent) in map.extents(blocks_of(&part)) {
                self.space.write(overlap(&part, at, extent).0.start, &vec![0; part.len()])?;
            }
        }
        self.trim(inode).map(drop)
    }

    /// Frees blocks past the size, and notes whether more are left. Returns whether it has finished.
    pub(super) fn trim(&mut self, inode: &mut Metadata) -> Result<bool> {
        let (ino, kept) = (inode.ino, inode.size.div_ceil(BLOCK as u64));
        let (low, high) = (ino.key_with(BLOCKS, kept / CHUNK as u64), ino.key(BLOCKS + 1));
        // Whoever adds a block changes the inode too.
        let most = if inode.blocks == 0 { 0 } else { FREED_MAX + 1 };
        let (mut entries, mut freed) =
            (self.space.unguarded(|space| space.list(&low, &high, most))?.into_iter(), 0);
        while freed < FREED_MAX
            && let Some((key, value)) = entries.next()
        {
            let first =
                kept.saturating_sub(parse_key(&key)?.2.saturating_mul(CHUNK as u64)) as usize;
            let mut map = Map::decode(Some(&value))?;
            (first <= CHUNK).then_some(()).ok_or_else(malformed)?;
            let extents = map.extents(first..CHUNK);
            for &(_, extent) in &extents {
                self.space.free(extent)?;
                inode.blocks = inode.blocks.saturating_sub(extent.blocks as u64);
            }
            map.0[first..].fill(0.into());
            self.space.set(&key, map.encode())?;
            freed += extents.len().max(1);
        }
        let is_left = entries.next().is_some();
        if std::mem::replace(&mut inode.is_truncating, is_left) != is_left {
            self.note(TRUNCATION, ino.0, is_left.then_some(&[]))?;
        }
        self.is_untidy |= is_left;
        Ok(!is_left)
    }
}
