//! A volatile device in RAM, for trials and benchmarks.

use std::io;
use std::sync::{Arc, PoisonError, RwLock};

use memmap2::{Advice, MmapMut};

use crate::{Arena, Device, Errno, Io, Operation, PAGE_BYTES, Queue};

const CHUNK_BLOCKS: usize = 512;

/// Each chunk is empty until written. Its lock stands in for the device's own arbitration.
type Chunks = Arc<[RwLock<Option<MmapMut>>]>;

/// See the [module](self).
pub struct MemoryDevice {
    name: String,
    blocks: u64,
    chunks: Chunks,
}

impl MemoryDevice {
    /// A device of zeros that takes memory as it is written.
    pub fn new(name: &str, blocks: u64) -> Self {
        let chunks = (0..blocks.div_ceil(CHUNK_BLOCKS as u64)).map(|_| RwLock::default()).collect();
        Self { name: name.to_owned(), blocks, chunks }
    }
}

impl Device for MemoryDevice {
    fn name(&self) -> &str {
        &self.name
    }

    fn blocks(&self) -> u64 {
        self.blocks
    }

    fn queue(&self, _: &Arena) -> io::Result<Box<dyn Queue>> {
        let (blocks, chunks) = (self.blocks, self.chunks.clone());
        Ok(Box::new(MemoryQueue { blocks, chunks, done: Vec::new() }))
    }
}

struct MemoryQueue {
    blocks: u64,
    chunks: Chunks,
    done: Vec<Io>,
}

fn new_chunk() -> Result<MmapMut, Errno> {
    let chunk = MmapMut::map_anon(CHUNK_BLOCKS * PAGE_BYTES).map_err(|_| Errno::ENOMEM)?;
    // Only a hint.
    let _ = chunk.advise(Advice::HugePage);
    Ok(chunk)
}

impl MemoryQueue {
    fn transfer(&self, io: &mut Io) -> Result<(), Errno> {
        for (page, block) in io.pages.iter_mut().zip(io.block.0 as usize..) {
            let chunk = &self.chunks[block / CHUNK_BLOCKS];
            let start = block % CHUNK_BLOCKS * PAGE_BYTES;
            if io.operation == Operation::Write {
                let mut chunk = chunk.write().unwrap_or_else(PoisonError::into_inner);
                let chunk = match &mut *chunk {
                    Some(chunk) => chunk,
                    empty => empty.insert(new_chunk()?),
                };
                chunk[start..start + PAGE_BYTES].copy_from_slice(&page[..]);
            } else {
                let chunk = chunk.read().unwrap_or_else(PoisonError::into_inner);
                let bytes = chunk.as_ref().map(|chunk| &chunk[start..start + PAGE_BYTES]);
                page.bytes_mut().copy_from_slice(bytes.unwrap_or(&[0; PAGE_BYTES]));
            }
        }
        Ok(())
    }
}

impl Queue for MemoryQueue {
    fn submit(&mut self, mut io: Io) {
        io.result = if io.fits(self.blocks) { self.transfer(&mut io) } else { Err(Errno::EINVAL) };
        self.done.push(io);
    }

    fn poll(&mut self, done: &mut Vec<Io>) {
        done.append(&mut self.done);
    }
}
