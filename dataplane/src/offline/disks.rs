//! Blocking transfers over polled devices.

use std::sync::Arc;

use nix::poll::{PollFd, PollFlags};
use skink_drivers::{Allocator, Arena, Device, DeviceBlock, Errno, Io, Operation, Page, Queue};

use crate::error::OpenError;
use crate::format::Block;
use crate::format::geometry::Geometry;
use crate::numbers::Place;

/// The most blocks in one call of `read`.
pub(super) const READ_BLOCKS_MAX: usize = 4 * Io::PAGES_MAX;

pub(super) struct Disks {
    devices: Vec<Arc<dyn Device>>,
    queues: Vec<Box<dyn Queue>>,
    pages: Allocator,
}

impl Disks {
    pub fn new(devices: &[Arc<dyn Device>]) -> Result<Self, OpenError> {
        let arena = Arena::new(3 * READ_BLOCKS_MAX)?;
        Ok(Self {
            devices: devices.to_vec(),
            queues: devices.iter().map(|device| device.queue(&arena)).collect::<Result<_, _>>()?,
            pages: arena.allocator(),
        })
    }

    /// Returns the transfers in order of their tags.
    fn run(&mut self, device: usize, ios: Vec<Io>) -> Vec<Io> {
        let (queue, count, mut done) = (&mut self.queues[device], ios.len(), Vec::new());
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
        device: usize,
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
        device: usize,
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

    pub fn read_one(&mut self, device: usize, block: DeviceBlock) -> Result<Page, Errno> {
        self.read(device, block, 1).remove(0)
    }

    /// Like `read`, within one segment.
    pub fn read_at(
        &mut self,
        geometry: &Geometry,
        place: Place,
        count: usize,
    ) -> Vec<Result<Page, Errno>> {
        let (link, block) = geometry.locate(place);
        self.read(link, block, count)
    }

    pub fn error(&self, device: usize, action: &'static str, errno: Errno) -> OpenError {
        OpenError::Device { device: self.devices[device].name().to_owned(), action, errno }
    }

    /// Writes the same bytes to each of `blocks`.
    pub fn write(
        &mut self,
        device: usize,
        blocks: impl IntoIterator<Item = DeviceBlock>,
        bytes: &Block,
    ) -> Result<(), OpenError> {
        let mut page = self.pages.take();
        *page.bytes_mut() = *bytes;
        let ios =
            blocks.into_iter().map(|block| Io::new(Operation::Write, block, vec![page.clone()], 0));
        let result = self.run(device, ios.collect()).iter().try_for_each(|io| io.result);
        result.map_err(|errno| self.error(device, "write", errno))
    }

    pub fn flush_all(&mut self) -> Result<(), OpenError> {
        (0..self.devices.len()).try_for_each(|device| {
            let flush = Io::new(Operation::Flush, DeviceBlock(0), Vec::new(), 0);
            self.run(device, vec![flush])[0]
                .result
                .map_err(|errno| self.error(device, "flush", errno))
        })
    }
}
