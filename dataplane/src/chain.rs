//! One core's queues to the devices. It makes mirrors and stripes look like single drives.
//!
//! A write or flush that fails on one side of a mirror succeeds, and is reported as a *loss*. The
//! log must not act on any completion until the labels record the losses before it.
//!
//! A write that fails twice on a device that still takes others has met a *defect*: a dead sector.
//! That costs no device. The write fails, and its owner has to do without the place.

use std::os::fd::BorrowedFd;

use skink_drivers::{DeviceBlock, Errno, Io, Operation, Page, Queue};
use slab::Slab;

use crate::format::geometry::{Geometry, SCRATCH_BLOCK};
use crate::format::link::Striping;
use crate::members::Members;
use crate::numbers::{LinkId, MemberId, Place};

/// Which part of the store a transfer comes back to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    Shard,
    Flash,
    Appender,
    Compactor,
    LogFlusher,
    RestFlusher,
    Cleaner,
    /// The cleaner's reads of single blocks.
    CleanerSearch,
    Folding,
    Mender,
    Reclaimer,
    Journal,
    Root,
    Mark,
    Labeller,
}

/// Which sides of a mirror a transfer goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sides {
    /// Every one that works, and the recruit.
    All,
    /// The one with the least to do, or the first when saving power.
    Best,
    /// This one of those that work, counting round.
    Nth(usize),
    Only(MemberId),
    Recruit,
}

/// A finished transfer.
pub(crate) struct Done {
    pub owner: Owner,
    pub tag: u64,
    /// `None` if it was addressed to a device.
    pub link: Option<LinkId>,
    /// Where it began, if it was addressed to a place.
    pub place: Place,
    pub operation: Operation,
    pub pages: Vec<Page>,
    pub result: Result<(), Failure>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Failure {
    pub member: MemberId,
    pub operation: Operation,
    pub errno: Errno,
    pub is_defect: bool,
}

impl Failure {
    pub fn describe(self, members: &Members) -> String {
        let action = match self.operation {
            Operation::Read => "a read",
            Operation::Write => "a write",
            Operation::Flush => "a flush",
            Operation::Deallocate(_) => "a deallocation",
        };
        format!("{} failed {action}: {}", members.name(self.member), self.errno.desc())
    }
}

/// Queues to devices that a core does not have yet.
pub(crate) type Queues = Vec<(MemberId, Box<dyn Queue>)>;

struct Drive {
    member: MemberId,
    queue: Box<dyn Queue>,
    in_flight: usize,
    /// Of those, the ones that are not reads.
    writes: u64,
    /// Where its latest transfer ended.
    head: DeviceBlock,
    /// It has left the store, and goes when its transfers have finished.
    retired: bool,
    helps_others: bool,
}

struct Route {
    id: LinkId,
    places: std::ops::Range<Place>,
    striping: Striping,
    /// The drives that work; never none.
    columns: Vec<Vec<usize>>,
}

/// A device being rebuilt: it takes the writes of one column, and serves no reads.
#[derive(Clone, Copy)]
struct Recruit {
    drive: usize,
    link: LinkId,
    column: usize,
}

struct Transfer {
    done: Done,
    outstanding: usize,
    /// For a read of several columns, how to put it together: where it starts, and its blocks.
    scattered: Option<(Striping, u64, usize)>,
}

/// The tag of a device's transfer names its column in this many bits.
const COLUMN_BITS: u32 = 8;
/// Above those, these mark the second try of a write, and the probe after that.
const RETRY: u64 = 1 << COLUMN_BITS;
const PROBE: u64 = 2 << COLUMN_BITS;
const KEY_SHIFT: u32 = COLUMN_BITS + 2;

#[derive(Default)]
pub(crate) struct Chain {
    drives: Slab<Drive>,
    routes: Vec<Route>,
    recruit: Option<Recruit>,
    donor: Option<usize>,
    power_saving: bool,
    pub tells_defects: bool,
    transfers: Slab<Transfer>,
    /// Devices that have failed, and that the store can do without.
    pub losses: Vec<Failure>,
    finished: Vec<Io>,
    /// The parts of scattered reads that have come back, by tag.
    gathered: Vec<(u64, Vec<Page>)>,
    /// Transfers that had no device to go to.
    trivial: Vec<Done>,
    targets: Vec<(usize, usize, DeviceBlock)>,
    /// Emptied page lists, kept for their capacity.
    spare: Vec<Vec<Page>>,
}

impl Chain {
    pub fn new(members: &Members, queues: Queues, power_saving: bool) -> Self {
        let mut chain = Self { power_saving, tells_defects: true, ..Self::default() };
        chain.reshape(members, queues);
        chain
    }

    fn attach(&mut self, member: MemberId, queue: Box<dyn Queue>) -> usize {
        let (head, helps_others) = (DeviceBlock(0), queue.helps_others());
        self.drives.insert(Drive {
            member,
            queue,
            in_flight: 0,
            writes: 0,
            head,
            retired: false,
            helps_others,
        })
    }

    fn drive_of(&self, member: MemberId) -> Option<usize> {
        let mut drives = self.drives.iter();
        drives.find(|(_, drive)| drive.member == member && !drive.retired).map(|(at, _)| at)
    }

    /// Goes on with other devices. No loss may be waiting.
    pub fn reshape(&mut self, members: &Members, queues: Queues) {
        queues.into_iter().for_each(|(member, queue)| _ = self.attach(member, queue));
        let joined = |drive: &Drive| members.devices.contains_key(&drive.member);
        self.recruit.take_if(|recruit| joined(&self.drives[recruit.drive]));
        for (at, drive) in &mut self.drives {
            drive.retired |= !joined(drive)
                && self.recruit.is_none_or(|r| r.drive != at)
                && self.donor != Some(at);
        }
        let geometry: &Geometry = &members.geometry;
        let routes = geometry.all_links().map(|link| {
            let drive = |member| self.drive_of(member).expect("each trusted side has a queue");
            let columns = 0..link.columns.0.len();
            Route {
                id: link.id(),
                places: geometry.place(link.first, 0)..geometry.place(link.range().end, 0),
                striping: geometry.striping(link),
                columns: columns.map(|column| link.trusted(column).map(drive).collect()).collect(),
            }
        });
        self.routes = routes.collect();
    }

    pub fn recruit(
        &mut self,
        member: MemberId,
        queue: Box<dyn Queue>,
        link: LinkId,
        column: usize,
    ) {
        self.recruit = Some(Recruit { drive: self.attach(member, queue), link, column });
    }

    /// Whether there is one, and it has taken every write so far.
    pub fn has_recruit(&self) -> bool {
        self.recruit.is_some()
    }

    /// Lets a stale side be read, until it is dismissed.
    pub fn admit_donor(&mut self, member: MemberId, queue: Box<dyn Queue>) {
        self.donor = Some(self.attach(member, queue));
    }

    /// Lets go of the recruit and the donor; at once if they are idle, since they may be opened again.
    pub fn dismiss_guests(&mut self) {
        for drive in self.recruit.take().map(|it| it.drive).into_iter().chain(self.donor.take()) {
            self.drives[drive].retired = true;
            if self.drives[drive].in_flight == 0 {
                self.drives.remove(drive);
            }
        }
    }

    /// An empty list to put a transfer's pages in.
    #[inline]
    pub fn list(&mut self) -> Vec<Page> {
        self.spare.pop().unwrap_or_default()
    }

    #[inline]
    pub fn recycle(&mut self, mut list: Vec<Page>) {
        if list.capacity() > 0 {
            list.clear();
            self.spare.push(list);
        }
    }

    /// Adds the chosen sides of a column to `targets`.
    #[inline]
    fn aim(&mut self, route: usize, column: usize, block: DeviceBlock, sides: Sides) {
        let route = &self.routes[route];
        let drives = &route.columns[column][..];
        let recruit = self.recruit.filter(|it| (it.link, it.column) == (route.id, column));
        let load = |&&at: &&usize| {
            let drive = &self.drives[at];
            (drive.in_flight, drive.head.0.abs_diff(block.0))
        };
        let (drives, recruit) = match sides {
            Sides::All => (drives, recruit),
            Sides::Recruit => (&[][..], recruit),
            Sides::Best if self.power_saving || drives.len() == 1 => (&drives[..1], None),
            Sides::Best => {
                (drives.iter().min_by_key(load).map_or(drives, std::slice::from_ref), None)
            }
            Sides::Nth(nth) => (&drives[nth % drives.len()..][..1], None),
            Sides::Only(member) => {
                let only = drives.iter().find(|&&at| self.drives[at].member == member);
                (only.map_or(&[][..], std::slice::from_ref), None)
            }
        };
        let drives = drives.iter().copied().chain(recruit.map(|recruit| recruit.drive));
        self.targets.extend(drives.map(|drive| (drive, column, block)));
    }

    #[inline]
    fn start(&mut self, drive: usize, io: Io) {
        let drive = &mut self.drives[drive];
        drive.in_flight += 1;
        drive.writes += u64::from(io.operation != Operation::Read);
        drive.head = DeviceBlock(io.block.0 + io.pages.len() as u64);
        drive.queue.submit(io);
    }

    /// Sends a transfer to `targets`. With `pieces`, each gets only its column's pages.
    #[inline]
    fn launch(&mut self, mut done: Done, pieces: Option<(Striping, u64)>) {
        let (operation, count) = (done.operation, done.pages.len());
        let tag = (self.transfers.vacant_key() as u64) << KEY_SHIFT;
        let mut targets = std::mem::take(&mut self.targets);
        let (outstanding, mut scattered) = (targets.len(), None);
        match (&targets[..], pieces) {
            ([], _) => {
                self.targets = targets;
                return self.trivial.push(done);
            }
            (&[(drive, _, block)], None) => {
                self.start(drive, Io::new(operation, block, std::mem::take(&mut done.pages), tag));
            }
            _ => {
                let column_at = |at: usize| {
                    let (striping, offset) = pieces?;
                    striping.pieces(offset + at as u64, 1).next().map(|piece| piece.column)
                };

                for &(_, column, _) in &targets {
                    let mut pages = self.list();
                    let ours =
                        |(at, _): &(usize, &Page)| column_at(*at).is_none_or(|c| c == column);
                    pages
                        .extend(done.pages.iter().enumerate().filter(ours).map(|(_, p)| p.clone()));
                    self.gathered.push((tag | column as u64, pages));
                }
                if operation == Operation::Read {
                    // A page that is read into must have no other holder.
                    done.pages.clear();
                    scattered = pieces.map(|(striping, offset)| (striping, offset, count));
                }
                for &(drive, _, block) in targets.iter().rev() {
                    let (tag, pages) = self.gathered.pop().expect("one for each target");
                    self.start(drive, Io::new(operation, block, pages, tag));
                }
            }
        }
        targets.clear();
        self.targets = targets;
        self.transfers.insert(Transfer { done, outstanding, scattered });
    }

    /// Starts a transfer that lies within one segment. A read goes to one side.
    #[inline]
    pub fn submit(
        &mut self,
        (owner, tag): (Owner, u64),
        (operation, sides): (Operation, Sides),
        at: Place,
        pages: Vec<Page>,
    ) {
        let route = self.routes.iter().position(|route| route.places.contains(&at));
        let route = route.expect("recovery checks the places in use");
        let Route { id, striping, ref places, ref columns } = self.routes[route];
        let (offset, mut touched) = (at.0 - places.start.0, 0);
        for piece in striping.pieces(offset, pages.len()).take(columns.len()) {
            self.aim(route, piece.column, piece.block, sides);
            touched += 1;
        }
        let done = Done { owner, tag, link: Some(id), place: at, operation, pages, result: Ok(()) };
        self.launch(done, (touched > 1).then_some((striping, offset)));
    }

    /// Starts the same write or flush on every device of a link, if the link is still there.
    pub fn submit_across(&mut self, owner: Owner, link: LinkId, io: Io) {
        if let Some(route) = self.routes.iter().position(|route| route.id == link) {
            for column in 0..self.routes[route].columns.len() {
                self.aim(route, column, io.block, Sides::All);
            }
        }
        let Io { operation, pages, tag, .. } = io;
        self.launch(
            Done {
                owner,
                tag,
                link: Some(link),
                place: Place(0),
                operation,
                pages,
                result: Ok(()),
            },
            None,
        );
    }

    /// Starts a transfer on one device. If that has left the store, a read fails.
    pub fn submit_to(&mut self, owner: Owner, member: MemberId, io: Io) {
        let Io { operation, pages, tag, block, .. } = io;
        self.targets.extend(self.drive_of(member).map(|drive| (drive, 0, block)));
        let result = match (operation, self.targets.is_empty()) {
            (Operation::Read, true) => {
                Err(Failure { member, operation, errno: Errno::ENODEV, is_defect: false })
            }
            _ => Ok(()),
        };
        self.launch(
            Done { owner, tag, link: None, place: Place(0), operation, pages, result },
            None,
        );
    }

    /// Stops using a drive that has failed a write or a flush. Fails if nothing else has its data.
    #[cold]
    fn lose(&mut self, drive: usize, failure: Failure) -> Result<(), Failure> {
        let mut columns = self.routes.iter_mut().flat_map(|route| &mut route.columns);
        match columns.find(|drives| drives.contains(&drive)) {
            Some(drives) if drives.len() == 1 => return Err(failure),
            Some(drives) => drives.retain(|&other| other != drive),
            None => drop(self.recruit.take_if(|recruit| recruit.drive == drive)),
        }
        if !std::mem::replace(&mut self.drives[drive].retired, true) {
            self.losses.push(failure);
        }
        Ok(())
    }

    /// For a defect that its owner cannot get round.
    pub fn give_up(&mut self, failure: Failure) -> Result<(), Failure> {
        self.drive_of(failure.member).map_or(Ok(()), |drive| self.lose(drive, failure))
    }

    fn keep_pages(&mut self, key: usize, pages: Vec<Page>) {
        match &mut self.transfers[key].done.pages {
            kept if kept.capacity() == 0 => *kept = pages,
            _ => self.recycle(pages),
        }
    }

    /// Takes a transfer that has failed, or a probe. Gives it back unless something follows from it.
    #[cold]
    fn diagnose(&mut self, drive: usize, mut io: Io) -> Option<Io> {
        let (key, errno) = ((io.tag >> KEY_SHIFT) as usize, io.result.err().unwrap_or(Errno::EIO));
        let Drive { member, retired, .. } = self.drives[drive];
        let mut failure = Failure { member, operation: io.operation, errno, is_defect: false };
        let passes_on = io.operation == Operation::Read
            || matches!(self.transfers[key].done.owner, Owner::Flash | Owner::Reclaimer);
        // A full file system under an image is no dead sector, and a new device should have none.
        let may_be_defect = io.operation == Operation::Write
            && matches!(errno, Errno::EIO | Errno::ENODATA | Errno::EILSEQ)
            && self.tells_defects
            && !retired
            && self.recruit.is_none_or(|recruit| recruit.drive != drive);
        let result = match io.tag & (RETRY | PROBE) {
            _ if passes_on => Err(failure),
            0 if may_be_defect => {
                self.start(drive, Io::new(io.operation, io.block, io.pages, io.tag | RETRY));
                return None;
            }
            RETRY if may_be_defect => {
                let probe = io.pages[..1].to_vec();
                self.keep_pages(key, std::mem::take(&mut io.pages));
                self.start(drive, Io::new(io.operation, SCRATCH_BLOCK, probe, io.tag | PROBE));
                return None;
            }
            _ if io.result.is_ok() && may_be_defect => {
                failure.is_defect = true;
                Err(failure)
            }
            _ => self.lose(drive, failure),
        };
        let so_far = &mut self.transfers[key].done.result;
        if result.is_err() && so_far.err().is_none_or(|it| it.is_defect) {
            *so_far = result;
        }
        Some(io)
    }

    #[inline]
    fn finish(&mut self, drive: usize, mut io: Io) -> Option<Done> {
        let key = (io.tag >> KEY_SHIFT) as usize;
        self.drives[drive].writes -= u64::from(io.operation != Operation::Read);
        if io.result.is_err() || io.tag & PROBE != 0 {
            io = self.diagnose(drive, io)?;
        }
        let transfer = &mut self.transfers[key];
        transfer.outstanding -= 1;
        let finished = transfer.outstanding == 0;
        match transfer.scattered {
            Some(_) => self.gathered.push((io.tag, io.pages)),
            None => self.keep_pages(key, io.pages),
        }
        let Transfer { mut done, scattered, .. } = finished.then(|| self.transfers.remove(key))?;
        if let Some((striping, offset, count)) = scattered {
            for piece in striping.pieces(offset, count) {
                let tag = (key as u64) << KEY_SHIFT | piece.column as u64;
                let at = self.gathered.iter().position(|(of, _)| *of == tag).expect("it is back");
                done.pages.extend(self.gathered[at].1.drain(..piece.blocks.len()));
                if self.gathered[at].1.is_empty() {
                    self.spare.push(self.gathered.swap_remove(at).1);
                }
            }
        }
        Some(done)
    }

    /// Starts what was submitted, and appends what has finished to `done`.
    pub fn poll(&mut self, done: &mut Vec<Done>) {
        done.append(&mut self.trivial);
        for at in 0..self.drives.capacity() {
            let Some(drive) = self.drives.get_mut(at) else { continue };
            if drive.in_flight > 0 || drive.helps_others && !drive.retired {
                let mut finished = std::mem::take(&mut self.finished);
                drive.queue.poll(&mut finished);
                drive.in_flight -= finished.len();
                done.extend(finished.drain(..).filter_map(|io| self.finish(at, io)));
                self.finished = finished;
            } else if drive.retired {
                self.drives.remove(at);
            }
        }
    }

    /// The writes and flushes in flight to a device.
    pub fn writes(&self, member: MemberId) -> u64 {
        self.drive_of(member).map_or(0, |drive| self.drives[drive].writes)
    }

    /// Whether something is in flight that would wake nobody when it finished.
    pub fn needs_polling(&self) -> bool {
        let silent = |drive: &Drive| drive.in_flight > 0 && drive.queue.wake_fd().is_none();
        !self.trivial.is_empty() || self.drives.iter().any(|(_, drive)| silent(drive))
    }

    pub fn wake_fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.drives.iter().filter_map(|(_, drive)| drive.queue.wake_fd())
    }
}
