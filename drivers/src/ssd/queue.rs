//! One core's commands to one namespace.
//!
//! A transfer's pages go back only when the controller has completed it, or has been stopped.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use slab::Slab;

use super::Namespace;
use super::controller::{DEAD, Pair, Shared};
use super::rings::{ENTRIES_MAX, Rings};
use crate::nvme::{Command, DsmRange, Status, nvm};
use crate::pci::{DmaPages, DriveError, Patience};
use crate::{Arena, Errno, Io, Operation, PAGE_BYTES, Queue};

const TRIES_MAX: u8 = 3;
/// How long an abort has, before the controller is reset.
const ABORT_TICKS: u32 = 5;

struct Transfer {
    io: Io,
    pieces: u16,
}

/// One command's worth of a transfer.
#[derive(Clone, Copy)]
struct Piece {
    transfer: u32,
    first_page: u16,
    pages: u16,
    tries: u8,
    aborted: bool,
    /// The tick at which it was started, or before which it must not be.
    tick: u32,
}

pub(super) struct NvmeQueue {
    namespace: Arc<Namespace>,
    shared: Arc<Shared>,
    pair: Arc<Pair>,
    rings: Rings,
    pages: DmaPages,
    /// The controller's life that the rings belong to, and whether it has them.
    life: u64,
    connected: bool,
    tick: u32,
    transfers: Slab<Transfer>,
    waiting: VecDeque<Piece>,
    /// To be tried again at a later tick.
    resting: Vec<Piece>,
    in_flight: Slab<Piece>,
    /// Each slot's uses are counted in its identifiers, so that a repeated completion ends nothing.
    uses: [u8; ENTRIES_MAX as usize],
    trivial: Vec<Io>,
}

/// Whether the command was not carried out, through no fault of its own, and may be later.
fn is_postponed(status: Status) -> bool {
    let is_among = |statuses: &[Status]| statuses.iter().any(|it| it.code() == status.code());
    let not_yet = [Status::INTERRUPTED, Status::NAMESPACE_NOT_READY, Status::FORMAT_IN_PROGRESS];
    // The driver itself asks for these two.
    is_among(&[Status::ABORT_REQUESTED, Status::QUEUE_DELETED])
        || is_among(&not_yet) && !status.forbids_retry()
}

impl NvmeQueue {
    pub fn new(namespace: Arc<Namespace>, arena: &Arena) -> Result<Self, DriveError> {
        let shared = namespace.controller.shared.clone();
        let pages = DmaPages::new(&*shared.function, arena)?;
        let (rings, pair) = shared.open_pair()?;
        Ok(Self {
            life: pair.wanted.load(Ordering::Acquire),
            connected: false,
            tick: shared.supervisor.ticks(),
            transfers: Slab::with_capacity(rings.slots()),
            waiting: VecDeque::with_capacity(rings.slots()),
            resting: Vec::new(),
            in_flight: Slab::with_capacity(rings.slots()),
            uses: [0; _],
            trivial: Vec::new(),
            namespace,
            shared,
            pair,
            rings,
            pages,
        })
    }

    #[inline]
    fn command(&self, piece: Piece, slot: usize) -> Command {
        let (io, Namespace { nsid, format, .. }) =
            (&self.transfers[piece.transfer as usize].io, &*self.namespace);
        let first = (io.block.0 + u64::from(piece.first_page)) << format.shift;
        let (scratch, at) = self.rings.scratch(slot);
        let opcode = match io.operation {
            Operation::Read => nvm::READ,
            Operation::Write => nvm::WRITE,
            Operation::Flush => return Command::new(nvm::FLUSH, *nsid, [0; 3]),
            Operation::Deallocate(blocks) => {
                // It is only advice, so less will do.
                let blocks = blocks.min(u32::MAX >> format.shift) << format.shift;
                scratch.put(
                    at,
                    &DsmRange { attributes: 0.into(), blocks: blocks.into(), first: first.into() },
                );
                let mut command =
                    Command::new(nvm::DATASET_MANAGEMENT, *nsid, [0, nvm::DEALLOCATE, 0]);
                command.set_prps([scratch.bus(at).0, 0]);
                return command;
            }
        };
        let pages = &io.pages[piece.first_page.into()..][..piece.pages.into()];
        let second = match &pages[1..] {
            [] => 0,
            [second] => self.pages.bus(second).0,
            rest => {
                const { assert!(Io::PAGES_MAX * 8 <= PAGE_BYTES, "a list never needs a second page") };
                for (page, at) in rest.iter().zip((at..).step_by(8)) {
                    scratch.put(at, &self.pages.bus(page).0.to_le_bytes());
                }
                scratch.bus(at).0
            }
        };
        let mut command =
            Command::on_blocks(opcode, *nsid, first, u32::from(piece.pages) << format.shift);
        command.set_prps([self.pages.bus(&pages[0]).0, second]);
        command
    }

    #[inline]
    fn identifier(&self, slot: u8) -> u16 {
        u16::from_le_bytes([slot, self.uses[usize::from(slot)]])
    }

    #[inline]
    fn start_waiting(&mut self) {
        while self.in_flight.len() < self.rings.slots()
            && let Some(piece) = self.waiting.pop_front()
        {
            let slot = self.in_flight.insert(Piece {
                tries: piece.tries + 1,
                aborted: false,
                tick: self.tick,
                ..piece
            });
            self.uses[slot] = self.uses[slot].wrapping_add(1);
            let command =
                Command { cid: self.identifier(slot as u8).into(), ..self.command(piece, slot) };
            self.rings.push(&command);
        }
    }

    #[inline]
    fn finish(&mut self, piece: Piece, result: Result<(), Errno>, done: &mut Vec<Io>) {
        let transfer = &mut self.transfers[piece.transfer as usize];
        (transfer.io.result, transfer.pieces) =
            (transfer.io.result.and(result), transfer.pieces - 1);
        if transfer.pieces == 0 {
            let mut io = self.transfers.remove(piece.transfer as usize).io;
            // What it should have stored may be gone, and no later flush can bring that back.
            if io.operation == Operation::Flush && self.shared.losses() != self.namespace.losses {
                io.result = Err(Errno::EIO);
            }
            done.push(io);
        }
    }

    #[cold]
    fn fail(&mut self, piece: Piece, status: Status, done: &mut Vec<Io>) {
        // A flush that has failed may have dropped data, and yet succeed the next time.
        let is_flush = self.transfers[piece.transfer as usize].io.operation == Operation::Flush;
        let has_tries = piece.tries < TRIES_MAX;
        match is_postponed(status) {
            true if has_tries => self.resting.push(Piece { tick: self.tick, ..piece }),
            true => self.finish(piece, Err(Errno::ETIMEDOUT), done),
            false if has_tries && !is_flush && !status.forbids_retry() => {
                self.waiting.push_back(piece);
            }
            false => self.finish(piece, Err(Errno::EIO), done),
        }
    }

    #[cold]
    fn ask_for_reset(&self) {
        self.pair.stuck.store(self.life, Ordering::Release);
        self.shared.supervisor.ring();
    }

    #[inline]
    fn reap(&mut self, done: &mut Vec<Io>) {
        while let Some(completion) = self.rings.pop() {
            let slot = completion.cid.get() as u8;
            let ours = completion.sq_id == self.rings.layout.id.0
                && completion.cid == self.identifier(slot);
            let piece = ours.then(|| self.in_flight.try_remove(slot.into()));
            match (piece.flatten(), completion.status().ok()) {
                (Some(piece), Ok(())) => self.finish(piece, Ok(()), done),
                (Some(piece), Err(status)) => self.fail(piece, status, done),
                (None, _) => return self.ask_for_reset(),
            }
        }
    }

    /// Aborts a command that is overdue. If that does not help, or has not before, resets.
    #[cold]
    fn keep_time(&mut self) {
        let now = self.shared.supervisor.ticks();
        self.tick = now;
        self.waiting.extend(self.resting.extract_if(.., |piece| piece.tick != now));
        let age = |piece: &Piece| now.wrapping_sub(piece.tick);
        let oldest = self.in_flight.iter_mut().max_by_key(|(_, piece)| (age(piece), piece.aborted));
        let Some((slot, piece)) = oldest.filter(|(_, it)| age(it) > Patience::COMMAND_TICKS) else {
            return;
        };
        if piece.tries == 1 && !std::mem::replace(&mut piece.aborted, true) {
            self.pair.overdue.store(self.identifier(slot as u8).into(), Ordering::Release);
            self.shared.supervisor.ring();
        } else if piece.tries > 1 || age(piece) > Patience::COMMAND_TICKS + ABORT_TICKS {
            self.ask_for_reset();
        }
    }

    /// Follows the controller into `life`. Returns whether it takes commands.
    #[cold]
    fn reconnect(&mut self, life: u64, done: &mut Vec<Io>) -> bool {
        if self.life != life {
            // A flush that has failed must not be repeated, since the second might succeed.
            self.reap(done);
            for (_, piece) in std::mem::take(&mut self.in_flight) {
                self.fail(piece, Status::QUEUE_DELETED, done);
            }
            // A life in which the controller never took the queue counts as a try.
            if !self.connected && life != DEAD {
                for piece in std::mem::take(&mut self.waiting) {
                    self.fail(
                        Piece { tries: piece.tries + 1, ..piece },
                        Status::QUEUE_DELETED,
                        done,
                    );
                }
            }
            self.waiting.extend(self.resting.drain(..));
            self.rings.rewind();
            self.life = life;
            self.pair.wanted.store(life, Ordering::Release);
            self.shared.supervisor.ring();
        }
        while life == DEAD
            && let Some(piece) = self.waiting.pop_front()
        {
            self.finish(piece, Err(Errno::ENODEV), done);
        }
        self.connected = life != DEAD && self.pair.created.load(Ordering::Acquire) == life;
        self.connected
    }
}

impl Queue for NvmeQueue {
    fn submit(&mut self, mut io: Io) {
        let (pages, most) = (io.pages.len() as u16, self.shared.identity.pages_max);
        if !self.pages.admits(&mut io, self.namespace.format.blocks) {
            return self.trivial.push(Io { result: Err(Errno::EINVAL), ..io });
        }
        let pieces = match io.operation {
            Operation::Read | Operation::Write if pages <= most => pages.min(1),
            Operation::Read | Operation::Write => pages.div_ceil(most),
            Operation::Flush => 1,
            Operation::Deallocate(blocks) => {
                u16::from(blocks > 0 && self.shared.identity.deallocates)
            }
        };
        io.result = Ok(());
        if pieces == 0 {
            return self.trivial.push(io);
        }
        let transfer = self.transfers.insert(Transfer { io, pieces }) as u32;
        for first_page in (0..pieces).map(|piece| piece * most) {
            let pages = most.min(pages - first_page);
            self.waiting.push_back(Piece {
                transfer,
                first_page,
                pages,
                tries: 0,
                aborted: false,
                tick: 0,
            });
        }
    }

    fn poll(&mut self, done: &mut Vec<Io>) {
        if !self.trivial.is_empty() {
            done.append(&mut self.trivial);
        }
        let life = self.shared.life.load(Ordering::Acquire);
        if (life != self.life || !self.connected) && !self.reconnect(life, done) {
            return;
        }
        self.reap(done);
        if self.shared.supervisor.ticks() != self.tick {
            self.keep_time();
        }
        if self.shared.ending.load(Ordering::Acquire) < life {
            self.start_waiting();
            self.rings.ring(&*self.shared.function);
        }
    }
}

impl Drop for NvmeQueue {
    fn drop(&mut self) {
        while !self.in_flight.is_empty() {
            self.waiting.clear();
            self.resting.clear();
            self.poll(&mut Vec::new());
            std::thread::yield_now();
        }
        self.pair.retired.store(true, Ordering::Release);
        self.shared.supervisor.ring();
    }
}
