//! A controller's registers and its admin queue. Every call blocks.

use std::sync::Arc;
use std::time::Duration;

use zerocopy::{FromBytes, IntoBytes};

use super::rings::{ENTRIES_MAX, Layout, QueueId, Rings};
use crate::PAGE_BYTES;
use crate::nvme::{ALL_NAMESPACES, Command, Health, Status, admin, feature, log, register};
use crate::pci::{BusAddress, DriveError, Function, GONE, Patience, wait_for};

/// The specification allows 2, but Hyper-V's controller takes only whole pages of commands.
const ENTRIES: u16 = 64;
const QUEUES_MAX: u32 = 1024;
/// In a command that creates a queue.
const CONTIGUOUS: u32 = 1;

/// Why an admin command failed.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("it refused admin command {0:#04x}: {1}")]
    Refused(u8, Status),
    /// Only a reset makes the admin queue usable again.
    #[error("it did not answer admin command {0:#04x}")]
    Silent(u8),
}

impl From<Failure> for DriveError {
    fn from(failure: Failure) -> Self {
        Self::Broken(failure.to_string())
    }
}

pub(super) struct Admin {
    function: Arc<dyn Function>,
    patience: Patience,
    rings: Rings,
    next_id: u16,
    /// The most entries in an I/O queue.
    pub entries: u16,
    pub stride: u32,
    /// Whether it works, as far as is known.
    pub answers: bool,
}

fn gone() -> DriveError {
    DriveError::Broken("it does not answer; it may have been removed".to_owned())
}

impl Admin {
    pub fn new(function: Arc<dyn Function>, patience: Patience) -> Result<Self, DriveError> {
        let [low, high] = [0, 4].map(|half| function.read(register::CAP + half));
        let unsupported =
            |what| Err(DriveError::Unavailable(format!("{what}; use it through the kernel")));
        match () {
            () if low == GONE || low & 0xffff == 0 => return Err(gone()),
            () if high & 1 << 5 == 0 => return unsupported("it lacks the NVM command set"),
            () if high >> 16 & 15 != 0 => return unsupported("it cannot use pages of 4 KiB"),
            () => {}
        }
        let stride = 4 << (high & 15);
        Ok(Self {
            rings: Rings::new(&*function, QueueId(0), ENTRIES, stride)?,
            function,
            patience,
            next_id: 0,
            entries: ((low & 0xffff) + 1).min(ENTRIES_MAX.into()) as u16,
            stride,
            answers: false,
        })
    }

    pub fn status(&self) -> Result<u32, DriveError> {
        Some(self.function.read(register::CSTS)).filter(|&status| status != GONE).ok_or_else(gone)
    }

    /// How long CSTS.RDY may take to follow CC.EN. CAP.TO ends at 127.5 s, and CRTO has the rest,
    /// though some controllers put too little there. Both may change when CC is written.
    fn ready_within(&self) -> Duration {
        let [low, high] = [0, 4].map(|half| self.function.read(register::CAP + half));
        let has_crto = high & register::CAP_HIGH_CRWMS != 0;
        let with_media = if has_crto { self.function.read(register::CRTO) & 0xffff } else { 0 };
        Duration::from_millis(500) * (1 + with_media.max(low >> 24))
    }

    fn await_status(
        &self,
        limit: Duration,
        what: &str,
        reached: impl Fn(u32) -> bool,
    ) -> Result<u32, DriveError> {
        let status =
            || Some(self.status()).filter(|status| status.as_ref().map_or(true, |&it| reached(it)));
        wait_for(limit, status).unwrap_or_else(|| {
            Err(DriveError::Broken(format!("it did not {what} within {limit:?}")))
        })
    }

    /// Ends every command, and deletes every queue.
    pub fn disable(&mut self) -> Result<(), DriveError> {
        self.answers = false;
        let configuration = self.function.read(register::CC);
        if configuration & register::CC_ENABLE != 0 {
            // Disabling one that is still starting is undefined, so that is the last resort.
            let settled = |status| status & (register::CSTS_READY | register::CSTS_FATAL) != 0;
            let _ = self.await_status(self.ready_within(), "start", settled);
            self.function.write(
                register::CC,
                configuration & !(register::CC_ENABLE | register::CC_SHUTDOWN),
            );
        }
        let stopped = |status| status & (register::CSTS_READY | register::CSTS_FATAL) == 0;
        self.await_status(self.ready_within(), "reset", stopped).map(drop)
    }

    /// Returns how many I/O queues it has.
    pub fn enable(&mut self) -> Result<u16, DriveError> {
        self.rings.rewind();
        self.function.allow_dma()?;
        let (function, layout, last) = (&self.function, &self.rings.layout, u32::from(ENTRIES) - 1);
        function.write(register::AQA, last << 16 | last);
        for (at, BusAddress(address)) in
            [(register::ASQ, layout.submissions()), (register::ACQ, layout.completions())]
        {
            function.write(at, address as u32);
            function.write(at + 4, (address >> 32) as u32);
        }
        function.write(register::CC, register::CC_ENTRY_SIZES);
        function.write(register::CC, register::CC_ENTRY_SIZES | register::CC_ENABLE);
        let settled = |status| status & (register::CSTS_READY | register::CSTS_FATAL) != 0;
        if self.await_status(self.ready_within(), "become ready", settled)? & register::CSTS_FATAL
            != 0
        {
            return Err(DriveError::Broken("it reports a fatal error as it starts".to_owned()));
        }
        function.write(register::INTMS, u32::MAX);
        self.answers = true;
        let wanted = [feature::NUMBER_OF_QUEUES.into(), (QUEUES_MAX - 1) * 0x1_0001, 0];
        let granted = self.run(Command::new(admin::SET_FEATURES, 0, wanted))?;
        let doorbell_bytes =
            self.function.register_bytes().saturating_sub(register::DOORBELLS.into());
        let with_doorbells = (doorbell_bytes / u64::from(2 * self.stride)).saturating_sub(1);
        let granted = ((granted >> 16).min(granted & 0xffff) + 1).min(QUEUES_MAX);
        Ok(with_doorbells.min(granted.into()) as u16)
    }

    /// Lets it store its cache and its tables, within the time that it has asked for.
    pub fn shut_down(&mut self, asked: Duration) -> Result<(), DriveError> {
        let configuration = self.function.read(register::CC) & !register::CC_SHUTDOWN;
        self.function.write(register::CC, configuration | register::CC_SHUTDOWN_NORMAL);
        let limit = asked.clamp(self.patience.command(), self.patience.long_command());
        let is_down = |status| status & register::CSTS_SHUTDOWN == register::CSTS_SHUT_DOWN;
        self.answers = false;
        self.await_status(limit, "shut down", is_down).map(drop)
    }

    fn run(&mut self, mut command: Command) -> Result<u32, Failure> {
        let (function, rings) = (&*self.function, &mut self.rings);
        if !self.answers {
            return Err(Failure::Silent(command.opcode));
        }
        // Some controllers take FFFFh for no command.
        self.next_id = (self.next_id + 1) % 0x8000;
        command.cid = self.next_id.into();
        rings.push(&command);
        rings.ring(function);
        let has_failed = || function.read(register::CSTS) & register::CSTS_FATAL != 0;
        let answer = || rings.pop().map(Some).or_else(|| has_failed().then_some(None));
        let completion = wait_for(self.patience.long_command(), answer).flatten();
        let Some(completion) = completion.filter(|it| it.cid == command.cid) else {
            self.answers = false;
            return Err(Failure::Silent(command.opcode));
        };
        rings.ring(function);
        let refused = |status| Failure::Refused(command.opcode, status);
        completion.status().ok().map(|()| completion.result.get() as u32).map_err(refused)
    }

    fn fetch<T: FromBytes + IntoBytes>(&mut self, mut command: Command) -> Result<T, Failure> {
        const { assert!(size_of::<T>() <= PAGE_BYTES) };
        command.set_prps([self.rings.scratch(0).0.bus(self.rings.scratch(0).1).0, 0]);
        self.run(command)?;
        let (memory, at) = self.rings.scratch(0);
        Ok(memory.get(at))
    }

    pub fn identify<T: FromBytes + IntoBytes>(&mut self, cns: u8, nsid: u32) -> Result<T, Failure> {
        self.fetch(Command::new(admin::IDENTIFY, nsid, [cns.into(), 0, 0]))
    }

    pub fn health(&mut self) -> Result<Health, Failure> {
        let which = (size_of::<Health>() as u32 / 4 - 1) << 16 | u32::from(log::HEALTH);
        self.fetch(Command::new(admin::GET_LOG_PAGE, ALL_NAMESPACES, [which, 0, 0]))
    }

    pub fn create(&mut self, layout: &Layout) -> Result<(), Failure> {
        let id = u32::from(layout.id.0);
        let create = |opcode, BusAddress(address), flags| {
            let mut command =
                Command::new(opcode, 0, [u32::from(layout.entries - 1) << 16 | id, flags, 0]);
            command.set_prps([address, 0]);
            command
        };
        self.run(create(admin::CREATE_CQ, layout.completions(), CONTIGUOUS))?;
        let created =
            self.run(create(admin::CREATE_SQ, layout.submissions(), id << 16 | CONTIGUOUS));
        // Half a pair is cleared away by a reset.
        self.answers &= created.is_ok();
        created.map(drop)
    }

    pub fn delete(&mut self, QueueId(id): QueueId) -> Result<(), Failure> {
        [admin::DELETE_SQ, admin::DELETE_CQ]
            .into_iter()
            .try_for_each(|opcode| self.run(Command::new(opcode, 0, [id.into(), 0, 0])).map(drop))
    }

    /// Only the command's own completion says that it has ended.
    pub fn abort(&mut self, QueueId(id): QueueId, command: u16) -> Result<(), Failure> {
        self.run(Command::new(admin::ABORT, 0, [u32::from(command) << 16 | u32::from(id), 0, 0]))
            .map(drop)
    }
}
