//! One core's queues to the links, addressed by place.

use std::os::fd::BorrowedFd;

use skink_drivers::{Arena, DeviceBlock, Errno, Io, Operation, Page, Queue};

use crate::format::geometry::Geometry;
use crate::numbers::Place;
use crate::offline::members::Members;

/// Which part of the store a transfer comes back to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    Shard,
    Appender,
    Flusher,
    Cleaner,
    Journal,
    Root,
}

const OWNERS: [Owner; 6] =
    [Owner::Shard, Owner::Appender, Owner::Flusher, Owner::Cleaner, Owner::Journal, Owner::Root];
const OWNER_BITS: u32 = 3;

/// A finished transfer.
pub(crate) struct Done {
    pub owner: Owner,
    pub tag: u64,
    pub link: usize,
    pub operation: Operation,
    pub pages: Vec<Page>,
    pub result: Result<(), Errno>,
}

struct Link {
    queue: Box<dyn Queue>,
    in_flight: usize,
}

pub(crate) struct Chain {
    geometry: Geometry,
    links: Vec<Link>,
    finished: Vec<Io>,
    /// Emptied page lists, kept for their capacity.
    spare: Vec<Vec<Page>>,
}

impl Chain {
    pub fn new(members: &Members, arena: &Arena) -> std::io::Result<Self> {
        let link = |device: &std::sync::Arc<dyn skink_drivers::Device>| {
            device.queue(arena).map(|queue| Link { queue, in_flight: 0 })
        };
        Ok(Self {
            geometry: members.geometry.clone(),
            links: members.devices.iter().map(link).collect::<Result<_, _>>()?,
            finished: Vec::new(),
            spare: Vec::new(),
        })
    }

    /// An empty list to put a transfer's pages in.
    pub fn list(&mut self) -> Vec<Page> {
        self.spare.pop().unwrap_or_default()
    }

    pub fn recycle(&mut self, mut list: Vec<Page>) {
        if list.capacity() > 0 {
            list.clear();
            self.spare.push(list);
        }
    }

    /// Starts a transfer that lies within one segment.
    pub fn submit(
        &mut self,
        owner: Owner,
        tag: u64,
        operation: Operation,
        at: Place,
        pages: Vec<Page>,
    ) {
        let (link, block) = self.geometry.locate(at);
        self.submit_to(link, owner, Io::new(operation, block, pages, tag));
    }

    pub fn flush(&mut self, link: usize) {
        let io = Io::new(Operation::Flush, DeviceBlock(0), Vec::new(), 0);
        self.submit_to(link, Owner::Flusher, io);
    }

    pub fn submit_to(&mut self, link: usize, owner: Owner, mut io: Io) {
        io.tag = io.tag << OWNER_BITS | owner as u64;
        self.links[link].in_flight += 1;
        self.links[link].queue.submit(io);
    }

    /// Starts what was submitted, and appends what has finished to `done`.
    pub fn poll(&mut self, done: &mut Vec<Done>) {
        for (index, link) in
            self.links.iter_mut().enumerate().filter(|(_, link)| link.in_flight > 0)
        {
            link.queue.poll(&mut self.finished);
            link.in_flight -= self.finished.len();
            done.extend(self.finished.drain(..).map(|io| Done {
                owner: OWNERS[(io.tag % (1 << OWNER_BITS)) as usize],
                tag: io.tag >> OWNER_BITS,
                link: index,
                operation: io.operation,
                pages: io.pages,
                result: io.result,
            }));
        }
    }

    /// Whether a transfer is in flight that would wake nobody when it finished.
    pub fn needs_polling(&self) -> bool {
        self.links.iter().any(|link| link.in_flight > 0 && link.queue.wake_fd().is_none())
    }

    pub fn wake_fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.links.iter().filter_map(|link| link.queue.wake_fd())
    }
}
