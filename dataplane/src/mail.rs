//! Messages between the parts of the store, and the rings that carry them between cores.
//!
//! Messages from one core to another arrive in order. A full ring leaves the rest in the sender's
//! outbox, which stays bounded: requests are limited by page budgets, and long jobs wait for it.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use nix::sys::eventfd::{EfdFlags, EventFd};
use ringbuf::traits::{Consumer, Observer, Producer, Split};
use ringbuf::{HeapCons, HeapProd, HeapRb};
use skink_drivers::Page;

use crate::catalog::{Amendment, Catalog, Effect};
use crate::chain::Queues;
use crate::error::IoError;
use crate::format::record::Move;
use crate::members::Members;
use crate::numbers::{
    CoreId, Extent, Held, Key, Lba, Place, Sequence, Serial, Slot, Stamp, Version, VolumeId,
};
use crate::request::Request;
use crate::shard::history::{Pins, Sighting};
use crate::shard::inheritance::Fold;
use crate::shard::map::Report;
use crate::shard::survey::Survey;
use crate::versions::Bounds;
use crate::versions::timelines::Horizons;

/// The core that appends to the log.
pub(crate) const LOG_CORE: CoreId = CoreId(0);

pub(crate) enum Message {
    /// A read of one block, straight from a port.
    Read(Read),
    Order(Order),
    Log(ToLog),
    Port(ToPort),
    /// From the log, before any order that needs it.
    Reshape(Box<(Arc<Members>, Queues)>),
}

#[derive(Clone, Copy)]
pub(crate) struct Read {
    pub extent: Extent,
    pub reader: Reader,
    pub at: Version,
}

#[derive(Clone, Copy)]
pub(crate) enum Reader {
    /// With `keep`, the blocks should stay in RAM.
    Port { core: u16, slot: u32, keep: bool },
    /// For a watch on this volume, though the block may be in one of its bases.
    Log(VolumeId),
}

impl Reader {
    #[inline]
    pub fn keeps(self) -> bool {
        matches!(self, Self::Port { keep: true, .. })
    }
}

/// From the log to a shard, which carries them out in the order of the log.
pub(crate) enum Order {
    Put {
        key: Key,
        slot: Slot,
        version: Version,
        page: Page,
    },
    /// With the place of the copy.
    Move(Move, Place),
    Clear(Extent, Version),
    /// Counts as done at once, and is answered by `Cleared` when it is.
    ClearLater(Extent, Version),
    /// Answered by `Probed`, with the same number.
    Probe(usize, Key),
    /// Answered by `Folded`.
    Fold(Box<Fold>),
    Read(Read),
    /// Answered by `Marked` when everything before it is done.
    Mark(Stream, Sequence),
    /// Answered by `Fenced` when the device reads now in flight have finished.
    Fence,
    /// Answered by `Swept`, with a slice of the index in the buffer.
    Sweep(Box<Sweep>),
    /// Answered by a `Found…` for each block within the places, then `Searched`.
    Search(Seeker, Range<Place>),
    /// What open transactions read at, from the next commit on.
    Pins(Option<Pins>),
    /// Answered by `Expired` when the versions that only ended transactions saw are gone.
    Expire,
    /// What volumes keep, from the next commit on.
    Retain(Arc<Horizons>),
    /// Answered by `Surveyed`.
    Survey(Box<Survey>),
    /// Answered by `Appraised`.
    Appraise,
    /// Snapshots that are being taken: keep what they see, from the next commit on.
    Branch(Arc<Catalog>),
    /// Answered by `Adopted` when what the catalog no longer needs is gone.
    Adopt(Arc<Adoption>),
}

pub(crate) struct Adoption {
    pub catalog: Arc<Catalog>,
    pub amendment: Amendment,
    pub effect: Effect,
}

/// Which writer a record belongs to.
#[derive(Clone, Copy)]
pub(crate) enum Stream {
    Tail,
    Body,
}

/// Who a search of the index is for.
#[derive(Clone, Copy)]
pub(crate) enum Seeker {
    Cleaner,
    Mender,
}

#[derive(Default)]
pub(crate) struct Sweep {
    pub shard: CoreId,
    /// The first key wanted; on return, the first still wanted, or `None` at the end.
    pub next: Option<Key>,
    pub entries: Vec<Held>,
}

pub(crate) enum ToLog {
    Commit(Box<Request>),
    /// A read of several blocks. Passing through the log puts it between two commits.
    Read(Read),
    Base(Key, Result<Page, IoError>),
    /// A call on a transaction.
    Call(Box<Request>),
    /// A read within one.
    ReadWithin(Serial, Extent, Reader),
    /// A read of the cheapest version within bounds. Its port gets a `Range` too.
    ReadCheapest(Box<(Read, Bounds)>),
    Query(Box<Request>),
    Surveyed(Box<Survey>),
    Report(Report),
    /// The transactions that read at this version make a shard keep too much.
    Crowded(Version),
    Expired,
    /// The blocks that only each snapshot or clone can see.
    Appraised(BTreeMap<VolumeId, u64>),
    Marked(Stream, Sequence),
    Fenced,
    Cleared(Version),
    /// Whether writing the block would take more space.
    Probed(usize, bool),
    Folded(Box<Fold>),
    Swept(Box<Sweep>),
    /// With the first version at which a snapshot or clone sees it, or else its last.
    FoundToMove(Box<(Held, Version, Option<Sighting>)>),
    FoundToMend(Held, Option<Sighting>),
    Searched(Seeker),
    /// A side of a mirror returned this block wrongly, or not at all.
    Suspect(Key, Slot),
    Adopted,
}

pub(crate) enum ToPort {
    Block {
        slot: u32,
        lba: Lba,
        page: Result<Page, IoError>,
    },
    /// The versions that have what a read within bounds returns.
    Range {
        slot: u32,
        stamps: [Stamp; 2],
    },
    Done(Box<Request>),
    /// A transaction's commit, to hold to its volume's limits and send back.
    Throttle(Box<Request>),
}

/// Wakes a sleeping core.
#[repr(align(128))]
pub(crate) struct Doorbell {
    asleep: AtomicBool,
    event: EventFd,
}

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Self { asleep: AtomicBool::new(false), event })
    }

    /// Either this sees the core asleep, or the core's last poll sees what was left for it.
    pub fn ring(&self) {
        fence(Ordering::SeqCst);
        if self.asleep.load(Ordering::Relaxed) && self.asleep.swap(false, Ordering::Relaxed) {
            // It fails only when the count is so high that the core is sure to wake.
            let _ = self.event.write(1);
        }
    }

    /// The core must poll once more between this and its sleep.
    pub fn arm(&self) {
        self.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }

    pub fn disarm(&self) {
        self.asleep.store(false, Ordering::Relaxed);
    }

    pub fn silence(&self) {
        let _ = self.event.read();
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}

/// One core's ends of the rings.
pub(crate) struct Mail {
    core: CoreId,
    /// By destination. This core's own is its inbox.
    boxes: Vec<VecDeque<Message>>,
    outgoing: Vec<(CoreId, HeapProd<Message>)>,
    incoming: Vec<HeapCons<Message>>,
}

impl Mail {
    /// Joins every pair of cores.
    pub fn connect(cores: usize, ring_messages: usize) -> Vec<Self> {
        let new = |core| Self {
            core: CoreId(core),
            boxes: (0..cores).map(|_| VecDeque::new()).collect(),
            outgoing: Vec::new(),
            incoming: Vec::new(),
        };
        let mut all: Vec<Self> = (0..cores).map(new).collect();
        for from in 0..cores {
            for to in (0..cores).filter(|&to| to != from) {
                let (producer, consumer) = HeapRb::new(ring_messages).split();
                all[from].outgoing.push((CoreId(to), producer));
                all[to].incoming.push(consumer);
            }
        }
        all
    }

    #[inline]
    pub fn send(&mut self, to: CoreId, message: Message) {
        self.boxes[to.0].push_back(message);
    }

    #[inline]
    pub fn order(&mut self, shard: CoreId, order: Order) {
        self.send(shard, Message::Order(order));
    }

    /// Returns how many shards there are.
    pub fn order_all(&mut self, order: impl Fn() -> Order) -> usize {
        self.boxes.iter_mut().for_each(|queue| queue.push_back(Message::Order(order())));
        self.boxes.len()
    }

    #[inline]
    pub fn tell_log(&mut self, message: ToLog) {
        self.send(LOG_CORE, Message::Log(message));
    }

    /// How many messages wait to reach the log.
    pub fn log_backlog(&self) -> usize {
        self.boxes[LOG_CORE.0].len()
    }

    /// The next message for this core.
    #[inline]
    pub fn next(&mut self) -> Option<Message> {
        self.boxes[self.core.0].pop_front()
    }

    /// The next few messages for this core.
    #[inline]
    pub fn upcoming(&self, count: usize) -> impl ExactSizeIterator<Item = &Message> + Clone {
        self.boxes[self.core.0].iter().take(count)
    }

    /// Takes in what other cores have sent.
    pub fn collect(&mut self) {
        for ring in self.incoming.iter_mut().filter(|ring| !ring.is_empty()) {
            self.boxes[self.core.0].extend(ring.pop_iter());
        }
    }

    /// Hands over what fits in the rings. Returns whether there was anything to hand over.
    pub fn post(&mut self, doorbells: &[Doorbell]) -> bool {
        let mut busy = false;
        for (to, ring) in &mut self.outgoing {
            let outbox = &mut self.boxes[to.0];
            if !outbox.is_empty() {
                ring.push_iter(outbox.drain(..outbox.len().min(ring.vacant_len())));
                doorbells[to.0].ring();
                busy = true;
            }
        }
        busy
    }
}
