//! A seeded device that misbehaves in every way a real one may.
//!
//! Transfers complete late and out of order, and take effect only then. Writes sit in a volatile
//! cache until a flush; a power cut keeps any subset of their sectors.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fastrand::Rng;

use crate::{Arena, Device, DeviceBlock, Errno, Io, Operation, PAGE_BYTES, Queue};

const SECTOR_BYTES: usize = 512;

type Block = Arc<[u8; PAGE_BYTES]>;

/// Something that goes wrong with the next transfer of its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A write reports success and stores nothing.
    LostWrite,
    /// A write reports success and lands somewhere else.
    MisdirectedWrite,
    /// A read reports success with a flipped bit; the medium is intact.
    Misread,
    /// The transfer reports an error. A write may have landed in part.
    Error(Operation),
}

impl Fault {
    fn strikes(self) -> Operation {
        match self {
            Self::LostWrite | Self::MisdirectedWrite => Operation::Write,
            Self::Misread => Operation::Read,
            Self::Error(operation) => operation,
        }
    }
}

/// Counts transfers down over several devices; at zero they all fail, as if the machine had stopped.
#[derive(Clone)]
pub struct Fuse(Arc<AtomicU64>);

impl Default for Fuse {
    fn default() -> Self {
        Self(Arc::new(AtomicU64::new(u64::MAX)))
    }
}

impl Fuse {
    /// Lets `transfers` more complete.
    pub fn set(&self, transfers: u64) {
        self.0.store(transfers, Ordering::Relaxed);
    }

    /// How many more may complete.
    pub fn left(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    /// Whether the count has run out.
    pub fn blown(&self) -> bool {
        self.left() == 0
    }

    fn pass(&self) -> bool {
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |n| n.checked_sub(1)).is_ok()
    }
}

#[derive(Clone)]
struct State {
    rng: Rng,
    /// What reads see.
    visible: Vec<Block>,
    /// What a power cut keeps for certain.
    durable: Vec<Block>,
    /// Writes in the volatile cache, oldest first.
    cached: VecDeque<(usize, Block)>,
    /// How many writes have ever left `cached`.
    drained: usize,
    /// The writes in flight, by number: each one's first block and its data.
    landing: BTreeMap<u64, (usize, Vec<Block>)>,
    submitted: u64,
    changes: u64,
    unreadable: BTreeSet<usize>,
    dead_sectors: BTreeSet<usize>,
    faults: Vec<Fault>,
    fuse: Fuse,
    dead: bool,
    /// The reads, writes and flushes submitted.
    history: Option<Vec<(Operation, Range<u64>)>>,
}

/// See the [module](self). Clones share one medium.
#[derive(Clone)]
pub struct SimDevice {
    name: String,
    /// Whether it asks to be told of free blocks.
    pub deallocates: bool,
    state: Arc<Mutex<State>>,
}

impl SimDevice {
    /// A device of zeros.
    pub fn new(name: &str, blocks: u64, seed: u64, fuse: Fuse) -> Self {
        let zeros = Arc::new([0; PAGE_BYTES]);
        let visible = vec![zeros; blocks as usize];
        let state = State {
            rng: Rng::with_seed(seed),
            durable: visible.clone(),
            visible,
            cached: VecDeque::new(),
            drained: 0,
            landing: BTreeMap::new(),
            submitted: 0,
            changes: 0,
            unreadable: BTreeSet::new(),
            dead_sectors: BTreeSet::new(),
            faults: Vec::new(),
            fuse,
            dead: false,
            history: None,
        };
        Self { name: name.to_owned(), deallocates: false, state: Arc::new(Mutex::new(state)) }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The device as it would be if the process died now: any part of the writes in flight lands.
    /// The original carries on.
    pub fn fork(&self, fuse: Fuse) -> Self {
        let mut state = self.state().clone();
        state.rng = self.state().rng.fork();
        for (first, data) in std::mem::take(&mut state.landing).into_values() {
            // What was submitted after the machine stopped never existed.
            let loss = if state.fuse.blown() || state.dead { break } else { state.pick_loss() };
            state.write(first, &data, loss);
        }
        Self {
            name: self.name.clone(),
            deallocates: self.deallocates,
            state: Arc::new(Mutex::new(State { fuse, faults: Vec::new(), ..state })),
        }
    }

    /// Loses part of the volatile cache. Use it on a fork, as a real cut stops the process too.
    pub fn cut_power(&self) {
        let state = &mut *self.state();
        let loss = state.pick_loss();
        while let Some((block, bytes)) = state.cached.pop_front() {
            state.durable[block] = tear(&state.durable[block], &bytes, loss, &mut state.rng);
        }
        state.visible.clone_from(&state.durable);
    }

    /// Arms one more fault, or disarms them all. Returns one that was armed and had not struck.
    pub fn arm(&self, fault: Option<Fault>) -> Option<Fault> {
        let faults = &mut self.state().faults;
        let waiting = faults.first().copied();
        faults.retain(|_| fault.is_some());
        faults.extend(fault);
        waiting
    }

    /// Makes every transfer fail, or work again.
    pub fn set_dead(&self, dead: bool) {
        self.state().dead = dead;
    }

    /// The transfers submitted since the last call, with their blocks. The first starts the record.
    pub fn take_history(&self) -> Vec<(Operation, Range<u64>)> {
        self.state().history.replace(Vec::new()).unwrap_or_default()
    }

    /// What the medium has at `block`.
    pub fn contents(&self, block: DeviceBlock) -> Arc<[u8; PAGE_BYTES]> {
        self.state().visible[block.0 as usize].clone()
    }

    /// Changes `block` on the medium, behind the back of whoever uses the device.
    pub fn overwrite(&self, block: DeviceBlock, bytes: Arc<[u8; PAGE_BYTES]>) {
        let (state, block) = (&mut *self.state(), block.0 as usize);
        let cached = state.cached.iter_mut().rev().find(|(at, _)| *at == block);
        *cached.map_or(&mut state.durable[block], |(_, bytes)| bytes) = bytes.clone();
        state.visible[block] = bytes;
    }

    /// Flips one bit of `block` on the medium.
    pub fn rot(&self, block: DeviceBlock) {
        let mut bytes = *self.contents(block);
        flip_bit(&mut bytes, &mut self.state().rng);
        self.overwrite(block, Arc::new(bytes));
    }

    /// Fills `blocks` with zeros on the medium.
    pub fn zero(&self, blocks: Range<u64>) {
        let zeros = Arc::new([0; PAGE_BYTES]);
        blocks.for_each(|block| self.overwrite(DeviceBlock(block), zeros.clone()));
    }

    /// Makes every read and write that touches `block` fail, for good.
    pub fn kill_sector(&self, block: DeviceBlock) {
        self.state().dead_sectors.insert(block.0 as usize);
    }

    /// How many transfers other than reads have reached it.
    pub fn changes(&self) -> u64 {
        self.state().changes
    }

    /// How many blocks have a dead sector.
    pub fn dead_sectors(&self) -> usize {
        self.state().dead_sectors.len()
    }

    /// Makes reads of `block` fail until it is next written.
    pub fn make_unreadable(&self, block: DeviceBlock) {
        self.state().unreadable.insert(block.0 as usize);
    }

    /// The blocks whose contents satisfy `wanted`.
    pub fn find(&self, wanted: impl Fn(&[u8; PAGE_BYTES]) -> bool) -> Vec<DeviceBlock> {
        let state = self.state();
        let found = state.visible.iter().zip(0..).filter(|(bytes, _)| wanted(bytes));
        found.map(|(_, block)| DeviceBlock(block)).collect()
    }
}

fn flip_bit(bytes: &mut [u8; PAGE_BYTES], rng: &mut Rng) {
    bytes[rng.usize(..PAGE_BYTES)] ^= 1 << rng.u8(..8);
}

/// `new` over `old`, where a block is affected with probability `loss`: wholly, or by sectors.
fn tear(old: &Block, new: &Block, loss: f64, rng: &mut Rng) -> Block {
    if rng.f64() >= loss {
        return new.clone();
    }
    if rng.bool() {
        return old.clone();
    }
    let mut bytes = **old;
    for (kept, written) in bytes.chunks_mut(SECTOR_BYTES).zip(new.chunks(SECTOR_BYTES)) {
        if rng.bool() {
            kept.copy_from_slice(written);
        }
    }
    Arc::new(bytes)
}

impl State {
    /// Mostly near an extreme: losing one block in a hundred is what leaves records beyond a hole.
    fn pick_loss(&mut self) -> f64 {
        [0.0, 0.01, 0.05, 0.3, 0.9, 1.0][self.rng.usize(..6)]
    }

    fn write(&mut self, first: usize, data: &[Block], loss: f64) {
        for (bytes, block) in data.iter().zip(first..) {
            let bytes = tear(&self.visible[block], bytes, loss, &mut self.rng);
            self.cached.push_back((block, bytes.clone()));
            self.visible[block] = bytes;
            self.unreadable.remove(&block);
        }
    }

    fn execute(&mut self, pending: &mut Pending) -> Result<(), Errno> {
        let Pending { io, writes_before, number, .. } = pending;
        let (_, data) = self.landing.remove(number).unwrap_or_default();
        if !io.fits(self.visible.len() as u64) {
            return Err(Errno::EINVAL);
        }
        if !self.fuse.pass() || self.dead {
            return Err(Errno::EIO);
        }
        let (first, count) = (io.block.0 as usize, io.pages.len());
        self.changes += u64::from(io.operation != Operation::Read);
        let armed = self.faults.iter().position(|fault| fault.strikes() == io.operation);
        let is_dead = self.dead_sectors.range(first..first + count).next().is_some();
        let fault = armed.map(|at| self.faults.remove(at));
        match (io.operation, is_dead.then_some(Fault::Error(io.operation)).or(fault)) {
            (_, Some(Fault::Error(_))) => {
                let loss = self.pick_loss();
                self.write(first, &data, loss);
                return Err(Errno::EIO);
            }
            (Operation::Write, Some(Fault::LostWrite)) => {}
            (Operation::Write, Some(_)) => {
                let elsewhere = self.rng.usize(..=self.visible.len() - count);
                self.write(elsewhere, &data, 0.0);
            }
            (Operation::Write, None) => self.write(first, &data, 0.0),
            (Operation::Deallocate(_), _) => self.write(first, &data, 0.0),
            (Operation::Read, fault) => {
                if self.unreadable.range(first..first + count).next().is_some() {
                    return Err(Errno::EIO);
                }
                for (page, bytes) in io.pages.iter_mut().zip(&self.visible[first..]) {
                    *page.bytes_mut() = **bytes;
                }
                if fault.is_some() {
                    flip_bit(io.pages[self.rng.usize(..count)].bytes_mut(), &mut self.rng);
                }
            }
            (Operation::Flush, _) => {
                while self.drained < *writes_before
                    && let Some((block, bytes)) = self.cached.pop_front()
                {
                    self.durable[block] = bytes;
                    self.drained += 1;
                }
            }
        }
        Ok(())
    }
}

impl Device for SimDevice {
    fn name(&self) -> &str {
        &self.name
    }

    fn blocks(&self) -> u64 {
        self.state().visible.len() as u64
    }

    fn deallocates(&self) -> bool {
        self.deallocates
    }

    fn queue(&self, _: &Arena) -> io::Result<Box<dyn Queue>> {
        Ok(Box::new(SimQueue { device: self.clone(), polls: 0, pending: Vec::new() }))
    }
}

struct Pending {
    io: Io,
    number: u64,
    due: u64,
    /// A flush covers only the writes that completed before it was submitted.
    writes_before: usize,
}

struct SimQueue {
    device: SimDevice,
    polls: u64,
    pending: Vec<Pending>,
}

impl Queue for SimQueue {
    fn submit(&mut self, io: Io) {
        let mut state = self.device.state();
        // A few transfers straggle for long enough that the log can lap them.
        let longest = if state.rng.u8(..64) == 0 { 600 } else { 6 };
        let due = self.polls + state.rng.u64(..longest);
        state.submitted += 1;
        if let Some(history) = &mut state.history {
            history.push((io.operation, io.block.0..io.block.0 + io.blocks()));
        }
        let number = state.submitted;
        let data = match io.operation {
            _ if !io.fits(state.visible.len() as u64) => None,
            Operation::Write => Some(io.pages.iter().map(|page| Arc::new(**page)).collect()),
            Operation::Deallocate(blocks) => {
                Some(std::iter::repeat_n(Arc::new([0; PAGE_BYTES]), blocks as usize).collect())
            }
            Operation::Read | Operation::Flush => None,
        };
        state.landing.extend(data.map(|data| (number, (io.block.0 as usize, data))));
        self.pending.push(Pending {
            io,
            number,
            due,
            writes_before: state.drained + state.cached.len(),
        });
    }

    fn poll(&mut self, done: &mut Vec<Io>) {
        self.polls += 1;
        for mut pending in self.pending.extract_if(.., |pending| pending.due < self.polls) {
            pending.io.result = self.device.state().execute(&mut pending);
            done.push(pending.io);
        }
    }
}
