//! Blocking transfers over polled devices.

use std::collections::BTreeMap;
use std::sync::Arc;

use nix::poll::{PollFd, PollFlags};
use skink_drivers::{Allocator, Arena, Device, DeviceBlock, Errno, Io, Operation, Page, Queue};

use crate::error::OpenError;
use crate::format::Block;
use crate::format::geometry::Geometry;
use crate::numbers::{MemberId, Place};
use crate::topology::Array;

/// The most blocks in one call of `read`.
pub(super) const READ_BLOCKS_MAX: usize = 4 * Io::PAGES_MAX;

/// One block, as one side of its link has it.
pub(super) struct Copy {
    pub member: MemberId,
    pub block: DeviceBlock,
    pub page: Result<Page, Errno>,
}

/// One block from every side of its link; none if the link has been removed.
pub(super) struct Copies(pub Vec<Copy>);

impl Copies {
    /// Those that could be read.
    pub fn pages(&self) -> impl Iterator<Item = &Page> {
        self.0.iter().filter_map(|copy| copy.page.as_ref().ok())
    }

    pub fn blocks(&self) -> impl Iterator<Item = &Block> {
        self.pages().map(|page| &**page)
    }

    pub fn agree(&self) -> bool {
        let first = self.pages().next();
        self.0.iter().all(|copy| {
            copy.page.as_ref().is_ok_and(|page| Some(&**page) == first.map(|page| &**page))
        })
    }
}

pub(super) struct Disks {
    queues: BTreeMap<MemberId, (String, Box<dyn Queue>)>,
    pages: Allocator,
}

impl Disks {
    pub fn new(devices: &BTreeMap<MemberId, Arc<dyn Device>>) -> Result<Self, OpenError> {
        // Both copies of the journal from every side, and a second reading.
        let arena = Arena::new((2 * Array::<()>::SIDES_MAX + 1) * READ_BLOCKS_MAX)?;
        let queue = |(&member, device): (&MemberId, &Arc<dyn Device>)| {
            device.queue(&arena).map(|queue| (member, (device.name().to_owned(), queue)))
        };
        Ok(Self {
            queues: devices.iter().map(queue).collect::<Result<_, _>>()?,
            pages: arena.allocator(),
        })
    }

    /// For one device, under the name `member`.
    pub fn of(member: MemberId, device: &Arc<dyn Device>) -> Result<Self, OpenError> {
        Self::new(&[(member, device.clone())].into())
    }

    /// Returns the transfers in order of their tags.
    fn run(&mut self, device: MemberId, ios: Vec<Io>) -> Vec<Io> {
        let (_, queue) = self.queues.get_mut(&device).expect("it was given to `new`");
        let (count, mut done) = (ios.len(), Vec::new());
        ios.into_iter().for_each(|io| queue.submit(io));
        queue.poll(&mut done);
        while done.len() < count {
            if let Some(fd) = queue.wake_fd() {
                let _ = nix::poll::poll(&mut [PollFd::new(fd, PollFlags::POLLIN)], 10u8);
            }
            queue.poll(&mut done);
        }
        done.sort_unstable_by_key(|io| io.tag);
        done
    }

    fn read_in_pieces(
        &mut self,
        device: MemberId,
        first: DeviceBlock,
        count: usize,
        piece: usize,
    ) -> Vec<Io> {
        let ios = (0..count).step_by(piece).map(|at| {
            let pages = (at..count.min(at + piece)).map(|_| self.pages.take()).collect();
            Io::new(Operation::Read, DeviceBlock(first.0 + at as u64), pages, at as u64)
        });
        let ios = ios.collect();
        self.run(device, ios)
    }

    /// Each block, or why it cannot be read. One bad block does not hide its neighbours.
    pub fn read(
        &mut self,
        device: MemberId,
        first: DeviceBlock,
        count: usize,
    ) -> Vec<Result<Page, Errno>> {
        assert!(count <= READ_BLOCKS_MAX);
        let mut blocks = Vec::with_capacity(count);
        for io in self.read_in_pieces(device, first, count, Io::PAGES_MAX) {
            if io.result.is_ok() {
                blocks.extend(io.pages.into_iter().map(Ok));
                continue;
            }
            let (block, count) = (io.block, io.pages.len());
            drop(io);
            let singly = self.read_in_pieces(device, block, count, 1);
            blocks.extend(singly.into_iter().map(|mut io| io.result.map(|()| io.pages.remove(0))));
        }
        blocks
    }

    pub fn read_one(&mut self, device: MemberId, block: DeviceBlock) -> Result<Page, Errno> {
        self.read(device, block, 1).remove(0)
    }

    /// Up to `READ_BLOCKS_MAX` single blocks of the chain, each from every side of its link.
    pub fn read_each(&mut self, geometry: &Geometry, places: &[Place]) -> Vec<Copies> {
        assert!(places.len() <= READ_BLOCKS_MAX);
        let mut reads = BTreeMap::<MemberId, Vec<Io>>::new();
        for (&place, tag) in places.iter().zip(0..) {
            let (link, piece) = geometry.locate(place);
            for member in link.trusted(piece.column) {
                let io = Io::new(Operation::Read, piece.block, vec![self.pages.take()], tag);
                reads.entry(member).or_default().push(io);
            }
        }
        let mut blocks: Vec<Copies> = places.iter().map(|_| Copies(Vec::new())).collect();
        for (member, ios) in reads {
            for mut io in self.run(member, ios) {
                let page = io.result.map(|()| io.pages.remove(0));
                blocks[io.tag as usize].0.push(Copy { member, block: io.block, page });
            }
        }
        blocks
    }

    /// Like `read`, within one segment.
    pub fn read_at(&mut self, geometry: &Geometry, place: Place, count: usize) -> Vec<Copies> {
        let mut blocks: Vec<Copies> = (0..count).map(|_| Copies(Vec::new())).collect();
        let Some(link) = geometry.link_of(geometry.segment_of(place)) else { return blocks };
        let pieces = geometry.pieces(link, place, count);
        for first in pieces.clone().take(link.columns.0.len()) {
            let column = pieces.clone().filter(|piece| piece.column == first.column);
            let ours: Vec<usize> = column.flat_map(|piece| piece.blocks).collect();
            for member in link.trusted(first.column) {
                let pages = self.read(member, first.block, ours.len());
                for ((page, &at), block) in pages.into_iter().zip(&ours).zip(first.block.0..) {
                    blocks[at].0.push(Copy { member, block: DeviceBlock(block), page });
                }
            }
        }
        blocks
    }

    /// Writes a block to every side of its link.
    pub fn write_at(
        &mut self,
        geometry: &Geometry,
        place: Place,
        bytes: &Block,
    ) -> Result<(), OpenError> {
        let (link, piece) = geometry.locate(place);
        link.trusted(piece.column).try_for_each(|member| self.write(member, piece.block, bytes))
    }

    pub fn error(&self, device: MemberId, action: &'static str, errno: Errno) -> OpenError {
        OpenError::Device { device: self.queues[&device].0.clone(), action, errno }
    }

    pub fn write(
        &mut self,
        device: MemberId,
        block: DeviceBlock,
        bytes: &Block,
    ) -> Result<(), OpenError> {
        let mut page = self.pages.take();
        *page.bytes_mut() = *bytes;
        let done = self.run(device, vec![Io::new(Operation::Write, block, vec![page], 0)]);
        done[0].result.map_err(|errno| self.error(device, "write", errno))
    }

    /// Writes one or both of two copies. A dead sector under one is no failure, since the other serves.
    pub fn write_copies(
        &mut self,
        device: MemberId,
        blocks: &[DeviceBlock],
        bytes: &Block,
    ) -> Result<(), OpenError> {
        let mut failures =
            blocks.iter().filter_map(|&block| self.write(device, block, bytes).err());
        failures.nth(1).map_or(Ok(()), Err)
    }

    pub fn zero(
        &mut self,
        device: MemberId,
        blocks: std::ops::Range<u64>,
    ) -> Result<(), OpenError> {
        let zeros = self.pages.take_zeroed();
        blocks.clone().step_by(Io::PAGES_MAX).try_for_each(|first| {
            let pages = vec![zeros.clone(); Io::PAGES_MAX.min((blocks.end - first) as usize)];
            let done =
                self.run(device, vec![Io::new(Operation::Write, DeviceBlock(first), pages, 0)]);
            done[0].result.map_err(|errno| self.error(device, "write", errno))
        })
    }

    pub fn flush(&mut self, device: MemberId) -> Result<(), OpenError> {
        let flush = Io::new(Operation::Flush, DeviceBlock(0), Vec::new(), 0);
        self.run(device, vec![flush])[0].result.map_err(|errno| self.error(device, "flush", errno))
    }
}
