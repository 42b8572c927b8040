//! A fake NVMe controller.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use zerocopy::IntoBytes;

use super::{Bus, Medium, Model};
use crate::nvme::register::*;
use crate::nvme::{
    Command, Completion, DsmRange, Health, IdentifyController, IdentifyNamespace, Status, admin,
    cns, nvm, padded,
};

const PAGE: u64 = 4096;

/// What befalls one I/O command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NvmeFault {
    /// It is not carried out, until an abort ends it.
    Stall,
    /// It is carried out, but its completion is lost. An abort finds nothing.
    LoseCompletion,
    /// It fails.
    Fail(Status),
    /// It is answered under an identifier that no command has.
    Misanswer,
    /// It stalls, and the completion before it is posted again.
    RepeatCompletion,
    /// The controller loses its cache, and reports a fatal status.
    Crash,
}

/// A submission queue, or a completion queue.
#[derive(Default)]
struct Ring {
    base: u64,
    entries: u16,
    head: u16,
    tail: u16,
    /// A completion queue's phase is the opposite of this.
    wrapped: bool,
}

/// See the [module](self).
#[allow(missing_docs, reason = "the names say it")]
pub struct Nvme {
    /// Doorbells are `4 << stride` bytes apart.
    pub stride: u32,
    pub entries_max: u16,
    pub queues_max: u16,
    pub mdts: u8,
    pub serial: &'static str,
    /// How long CSTS takes to follow CC, and how long CAP says that it may, in halves of a second.
    pub delay: Duration,
    pub timeout: u8,
    /// How long CRTO says that it may take, if it has that register.
    pub ready_timeout: Option<u16>,
    /// The admin queues must have a multiple of so many entries.
    pub admin_multiple: u32,
    pub namespaces: BTreeMap<u32, Medium>,
    pub health: Health,
    pub refuses_queues: bool,
    /// For the next I/O commands, in turn.
    pub faults: VecDeque<NvmeFault>,
    /// The commands that it has taken and not answered, by queue, and whether they can be aborted.
    pub unanswered: Vec<(u16, u16, bool)>,
    pub submission_doorbells: u64,
    pub commands: u64,
    pub aborts: u64,
    pub resets: u64,
    pub is_shut_down: bool,
    registers: BTreeMap<u32, u32>,
    changed: Option<Instant>,
    is_fatal: bool,
    last_id: u16,
    submissions: BTreeMap<u16, Ring>,
    completions: BTreeMap<u16, Ring>,
}

impl Nvme {
    /// With one namespace, and few limits.
    pub fn new(medium: Medium) -> Self {
        Self {
            stride: 0,
            entries_max: 1024,
            queues_max: 16,
            mdts: 0,
            serial: "fake",
            delay: Duration::ZERO,
            timeout: 1,
            ready_timeout: None,
            admin_multiple: 1,
            namespaces: [(1, medium)].into(),
            health: Health::default(),
            refuses_queues: false,
            faults: VecDeque::new(),
            unanswered: Vec::new(),
            submission_doorbells: 0,
            commands: 0,
            aborts: 0,
            resets: 0,
            is_shut_down: false,
            registers: BTreeMap::new(),
            changed: None,
            is_fatal: false,
            last_id: 0,
            submissions: BTreeMap::new(),
            completions: BTreeMap::new(),
        }
    }

    /// As a killed process leaves it: just enabled.
    pub fn leave_starting(&mut self) {
        self.registers.insert(CC, CC_ENABLE);
        self.changed = Some(Instant::now());
    }

    /// See [`NvmeFault::Crash`].
    pub fn crash(&mut self) {
        self.is_fatal = true;
        self.namespaces.values_mut().for_each(Medium::lose_cache);
    }

    fn register(&self, offset: u32) -> u32 {
        self.registers.get(&offset).copied().unwrap_or(0)
    }

    fn is_enabled(&self) -> bool {
        self.register(CC) & CC_ENABLE != 0
    }

    fn is_ready(&self) -> bool {
        self.is_enabled() == self.changed.is_none_or(|at| at.elapsed() >= self.delay)
    }

    fn configure(&mut self, bus: &mut Bus, value: u32) {
        let enables = value & CC_ENABLE != 0;
        if enables != self.is_enabled() {
            bus.expect(
                self.is_ready() != enables,
                "CC.EN changes only when CSTS.RDY has followed it",
            );
            self.changed = Some(Instant::now());
            (self.is_fatal, self.is_shut_down, self.resets) =
                (false, false, self.resets + u64::from(!enables));
            (self.submissions, self.completions, self.unanswered) = Default::default();
        }
        if enables && !self.is_enabled() {
            bus.expect(
                value == CC_ENABLE | CC_ENTRY_SIZES,
                "CC has the NVM set, 4 KiB pages and entry sizes",
            );
            self.is_fatal = !((self.register(AQA) & 0xfff) + 1).is_multiple_of(self.admin_multiple);
            let ring = |at: u32, shift: u32| Ring {
                base: u64::from(self.register(at + 4)) << 32 | u64::from(self.register(at)),
                entries: (self.register(AQA) >> shift) as u16 + 1,
                ..Ring::default()
            };
            (self.submissions, self.completions) =
                ([(0, ring(ASQ, 0))].into(), [(0, ring(ACQ, 16))].into());
        }
        if value & CC_SHUTDOWN != 0 {
            bus.expect(self.completions.len() <= 1, "I/O queues are deleted before a shutdown");
            self.namespaces.values_mut().for_each(Medium::flush);
            self.is_shut_down = true;
        }
        self.registers.insert(CC, value);
    }

    fn complete(&mut self, bus: &mut Bus, queue: u16, id: u16, result: Result<u32, Status>) {
        let ring = self.completions.get_mut(&queue).expect("it outlives its submission queue");
        let status = result.err().unwrap_or(Status::SUCCESS).0 << 1 | u16::from(!ring.wrapped);
        let entry = Completion {
            result: u64::from(result.unwrap_or(0)).into(),
            sq_head: self.submissions[&queue].head.into(),
            sq_id: queue.into(),
            cid: id.into(),
            status: status.into(),
        };
        bus.expect((ring.tail + 1) % ring.entries != ring.head, "a completion queue has room");
        bus.store(ring.base + 16 * u64::from(ring.tail), entry.as_bytes());
        ring.tail = (ring.tail + 1) % ring.entries;
        ring.wrapped ^= ring.tail == 0;
    }

    fn identify(&self, command: &Command) -> Result<Vec<u8>, Status> {
        Ok(match command.cdw10.get() as u8 {
            cns::CONTROLLER => {
                let (sn, mn, oncs) =
                    (padded(self.serial, b' '), padded("Fake NVMe", b' '), 4.into());
                IdentifyController { sn, mn, oncs, mdts: self.mdts, vwc: 1, ..Default::default() }
                    .as_bytes()
                    .to_vec()
            }
            cns::NAMESPACE => {
                let mut it = IdentifyNamespace::default();
                if let Some(medium) = self.namespaces.get(&command.nsid.get()) {
                    // The 18th format, so that both parts of its number count.
                    (it.nsze, it.ncap, it.nlbaf, it.flbas) =
                        (medium.sectors.into(), medium.sectors.into(), 20, 0x21);
                    it.lbaf[17].lbads = medium.sector_bytes.ilog2() as u8;
                }
                it.as_bytes().to_vec()
            }
            cns::ACTIVE_NAMESPACES => {
                let ids = self.namespaces.keys().flat_map(|id| id.to_le_bytes());
                ids.chain(std::iter::repeat(0)).take(PAGE as usize).collect()
            }
            _ => return Err(Status::INVALID_FIELD),
        })
    }

    fn run_admin(&mut self, bus: &mut Bus, command: &Command) -> Result<u32, Status> {
        let ([data, _], queue, upper) =
            (command.prps(), command.cdw10.get() as u16, (command.cdw10.get() >> 16) as u16);
        let has = [&self.submissions, &self.completions].map(|rings| rings.contains_key(&queue));
        match command.opcode {
            admin::IDENTIFY => bus.store(data, &self.identify(command)?),
            admin::GET_LOG_PAGE => {
                bus.store(data, &self.health.as_bytes()[..4 * (usize::from(upper) + 1)])
            }
            admin::SET_FEATURES => return Ok(u32::from(self.queues_max - 1) * 0x1_0001),
            admin::CREATE_CQ if self.refuses_queues => return Err(Status::INTERNAL_ERROR),
            admin::CREATE_CQ | admin::CREATE_SQ => {
                let submits = command.opcode == admin::CREATE_SQ;
                let flags = 1 | if submits { u32::from(queue) << 16 } else { 0 };
                bus.expect(
                    has == [false, submits],
                    "a completion queue is created first, and once",
                );
                bus.expect(
                    queue <= self.queues_max && upper < self.entries_max,
                    "a queue is within the limits",
                );
                bus.expect(
                    data % PAGE == 0 && command.cdw11 == flags,
                    "a queue is aligned and contiguous",
                );
                let rings = if submits { &mut self.submissions } else { &mut self.completions };
                rings.insert(queue, Ring { base: data, entries: upper + 1, ..Ring::default() });
            }
            admin::DELETE_SQ | admin::DELETE_CQ => {
                let submits = command.opcode == admin::DELETE_SQ;
                bus.expect(has == [submits, true], "a submission queue is deleted first, and once");
                self.unanswered.retain(|it| it.0 != queue);
                if submits { &mut self.submissions } else { &mut self.completions }.remove(&queue);
            }
            admin::ABORT => {
                self.aborts += 1;
                let Some(at) = self.unanswered.iter().position(|it| *it == (queue, upper, true))
                else {
                    return Ok(1);
                };
                self.unanswered.remove(at);
                self.complete(bus, queue, upper, Err(Status::ABORT_REQUESTED));
            }
            _ => return Err(Status::INVALID_OPCODE),
        }
        Ok(0)
    }

    fn run_io(&mut self, bus: &mut Bus, command: &Command) -> Result<u32, Status> {
        let medium =
            self.namespaces.get_mut(&command.nsid.get()).ok_or(Status::INVALID_NAMESPACE)?;
        let [first, second] = command.prps();
        match command.opcode {
            nvm::FLUSH => medium.flush(),
            nvm::DATASET_MANAGEMENT => {
                bus.expect(
                    command.cdw10 == 0 && command.cdw11 == nvm::DEALLOCATE,
                    "one range is deallocated",
                );
                let range: DsmRange = bus.get(first);
                medium.deallocate(range.first.get(), range.blocks.get().into());
            }
            nvm::READ | nvm::WRITE => {
                let count = u64::from(command.block_count());
                let pages = count * medium.sector_bytes as u64 / PAGE;
                bus.expect(self.mdts == 0 || pages <= 1 << self.mdts, "a command is within MDTS");
                bus.expect(
                    pages <= 2 || second % PAGE + 8 * (pages - 1) <= PAGE,
                    "a list that crosses a page is chained",
                );
                let rest = (0..pages - 1)
                    .map(|at| if pages == 2 { second } else { bus.get(second + 8 * at) });
                let runs: Vec<_> =
                    [first].into_iter().chain(rest).map(|page| (page, PAGE as usize)).collect();
                bus.expect(
                    runs.iter().all(|(page, _)| page % PAGE == 0),
                    "PRP entries are aligned",
                );
                medium.transfer(
                    bus,
                    command.opcode == nvm::WRITE,
                    command.first_block(),
                    count,
                    &runs,
                );
            }
            _ => return Err(Status::INVALID_OPCODE),
        }
        Ok(0)
    }

    fn take(&mut self, bus: &mut Bus, queue: u16, command: &Command) {
        let id = command.cid.get();
        let is_new = self.unanswered.iter().all(|it| (it.0, it.1) != (queue, id));
        bus.expect(is_new, "an identifier is not reused while its command is outstanding");
        if queue == 0 {
            let result = self.run_admin(bus, command);
            return self.complete(bus, queue, id, result);
        }
        self.commands += 1;
        let before = std::mem::replace(&mut self.last_id, id);
        match self.faults.pop_front() {
            None => {
                let result = self.run_io(bus, command);
                self.complete(bus, queue, id, result);
            }
            Some(NvmeFault::Fail(status)) => self.complete(bus, queue, id, Err(status)),
            Some(fault) => {
                self.unanswered.push((queue, id, fault == NvmeFault::Stall));
                match fault {
                    NvmeFault::LoseCompletion => drop(self.run_io(bus, command)),
                    NvmeFault::Misanswer => self.complete(bus, queue, 0x7777, Ok(0)),
                    NvmeFault::RepeatCompletion => self.complete(bus, queue, before, Ok(0)),
                    NvmeFault::Crash => self.crash(),
                    _ => {}
                }
            }
        }
    }

    fn ring(&mut self, bus: &mut Bus, offset: u32, value: u32) {
        let doorbell = offset / (4 << self.stride);
        bus.expect(offset.is_multiple_of(4 << self.stride), "doorbells are a stride apart");
        let (queue, submits) = ((doorbell / 2) as u16, doorbell.is_multiple_of(2));
        bus.expect(queue > 0 || self.is_ready(), "no command comes before CSTS.RDY");
        let rings = if submits { &mut self.submissions } else { &mut self.completions };
        // A reset may overtake a poller, whose doorbell then rings for nothing.
        let Some(ring) = rings.get_mut(&queue) else { return };
        if !bus.expect(value < ring.entries.into(), "a doorbell's value lies within its queue") {
            return;
        }
        *if submits { &mut ring.tail } else { &mut ring.head } = value as u16;
        self.submission_doorbells += u64::from(submits && queue > 0);
        while submits
            && !self.is_fatal
            && let Some(ring) =
                self.submissions.get_mut(&queue).filter(|ring| ring.head != ring.tail)
        {
            let command = bus.get(ring.base + 64 * u64::from(ring.head));
            ring.head = (ring.head + 1) % ring.entries;
            self.take(bus, queue, &command);
        }
    }
}

impl Model for Nvme {
    fn read(&mut self, bus: &mut Bus, offset: u32) -> u32 {
        const CAP_HIGH: u32 = CAP + 4;
        match offset {
            CAP => u32::from(self.timeout) << 24 | 1 << 16 | u32::from(self.entries_max - 1),
            CAP_HIGH => 1 << 5 | self.stride | self.ready_timeout.map_or(0, |_| CAP_HIGH_CRWMS),
            CRTO => {
                bus.expect(self.ready_timeout.is_some(), "CRTO is read only if CAP lists it");
                self.ready_timeout.unwrap_or(0).into()
            }
            CSTS => {
                let bits = [
                    (self.is_ready(), CSTS_READY),
                    (self.is_fatal, CSTS_FATAL),
                    (self.is_shut_down, CSTS_SHUT_DOWN),
                ];
                bits.iter().filter(|(is_set, _)| *is_set).map(|(_, bit)| bit).sum()
            }
            _ => self.register(offset),
        }
    }

    fn write(&mut self, bus: &mut Bus, offset: u32, value: u32) {
        match offset {
            CC => self.configure(bus, value),
            DOORBELLS.. => self.ring(bus, offset - DOORBELLS, value),
            _ => {
                bus.expect(
                    offset == INTMS || !self.is_enabled() && !self.is_ready(),
                    "the admin queue is set while disabled",
                );
                self.registers.insert(offset, value);
            }
        }
    }

    fn register_bytes(&self) -> u64 {
        u64::from(DOORBELLS) + (u64::from(self.queues_max) + 1) * (8 << self.stride)
    }
}
