//! One port's registers and command slots. Only `prepare`, `issue` and `progress` do not block.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::ata::{self, Fis, Identity, Sector};
use super::{Controller, register};
use crate::pci::{BusAddress, Claim, DmaMemory, DriveError, GONE, wait_for};
use crate::{Io, PAGE_BYTES};

pub const FIRST_PORT: u32 = 0x100;
pub const PORT_BYTES: u32 = 0x80;
pub const CLB: u32 = 0x00;
pub const FB: u32 = 0x08;
pub const IS: u32 = 0x10;
pub const CMD: u32 = 0x18;
pub const TFD: u32 = 0x20;
pub const SIG: u32 = 0x24;
pub const SSTS: u32 = 0x28;
pub const SCTL: u32 = 0x2c;
pub const SERR: u32 = 0x30;
pub const SACT: u32 = 0x34;
pub const CI: u32 = 0x38;

pub const CMD_START: u32 = 1;
pub const CMD_SPIN_UP_AND_POWER: u32 = 3 << 1;
pub const CMD_RECEIVE: u32 = 1 << 4;
pub const CMD_RECEIVING: u32 = 1 << 14;
pub const CMD_RUNNING: u32 = 1 << 15;
pub const IS_DRIVE_ERROR: u32 = 1 << 30;
/// The link has dropped, or the drive has announced itself unasked.
pub const IS_RECONNECTED: u32 = 1 << 22 | 1 << 6;
/// Faults of the bus, of the link and of the protocol.
const IS_FAULTS: u32 = 7 << 27 | 3 << 23 | 1 << 4;
pub const TFD_BUSY: u32 = 0x88;
pub const LINK_UP: u32 = 3;
pub const SIG_DISK: u32 = 0x101;
/// In SCTL: no sleep for the link, which would look like its loss.
const STAY_AWAKE: u32 = 3 << 8;

const HEADER_BYTES: usize = 32;
const RECEIVED: usize = 32 * HEADER_BYTES;
const DATA: usize = PAGE_BYTES;
const TABLES: usize = 2 * PAGE_BYTES;
/// A table has its command, and then 16 bytes for each run of memory.
const RUNS: usize = 128;
const TABLE_BYTES: usize = (RUNS + 16 * Io::PAGES_MAX).next_multiple_of(PAGE_BYTES);
/// How long each try gives the link to come up.
const LINK_TICKS: [u32; 3] = [2, 10, 20];
const STOP_WITHIN: Duration = Duration::from_millis(500);

pub(super) struct Port {
    memory: DmaMemory,
    base: u32,
    _claim: Claim,
    pub controller: Arc<Controller>,
}

fn broken(what: &str) -> DriveError {
    DriveError::Broken(what.to_owned())
}

impl Port {
    pub fn new(controller: Arc<Controller>, number: u8, _claim: Claim) -> Result<Self, DriveError> {
        let bytes = TABLES + 32 * TABLE_BYTES;
        let memory = DmaMemory::new(&*controller.function, bytes / PAGE_BYTES)?;
        Self::reaches(controller.capabilities, memory.bus(bytes))?;
        let port =
            Self { memory, base: FIRST_PORT + PORT_BYTES * u32::from(number), _claim, controller };
        if !port.stop_anyhow() {
            return Err(broken("its port does not stop"));
        }
        port.stop_receiving();
        for (at, BusAddress(address)) in
            [(CLB, port.memory.bus(0)), (FB, port.memory.bus(RECEIVED))]
        {
            port.write(at, address as u32);
            port.write(at + 4, (address >> 32) as u32);
        }
        port.command(CMD_RECEIVE, 0);
        Ok(port)
    }

    /// Fails if a controller with these capabilities cannot reach up to `end`.
    pub fn reaches(capabilities: u32, end: BusAddress) -> io::Result<()> {
        let reaches = capabilities & register::CAP_64_BITS != 0 || end.0 <= 1 << 32;
        reaches.then_some(()).ok_or_else(|| {
            io::Error::other(
                "its controller reaches only 4 GiB of memory; choose a smaller RAM cache",
            )
        })
    }

    #[inline]
    pub fn read(&self, register: u32) -> u32 {
        self.controller.function.read(self.base + register)
    }

    #[inline]
    fn write(&self, register: u32, value: u32) {
        self.controller.function.write(self.base + register, value);
    }

    fn command(&self, set: u32, clear: u32) {
        // The top bits would ask for another power state.
        self.write(CMD, self.read(CMD) & !(15 << 28 | clear) | set);
    }

    /// Whether the bits of `mask` come to be `value`.
    fn reaches_within(&self, limit: Duration, register: u32, mask: u32, value: u32) -> bool {
        let now = || Some(self.read(register)).filter(|&now| now == GONE || now & mask == value);
        wait_for(limit, now).is_some_and(|now| now != GONE)
    }

    /// Drops every command. Returns whether the port has let go of them.
    pub fn stop(&self) -> bool {
        self.command(0, CMD_START);
        self.reaches_within(STOP_WITHIN, CMD, CMD_RUNNING, 0)
    }

    /// Stops the commands by any means, and returns whether that has worked.
    fn stop_anyhow(&self) -> bool {
        if !self.stop() {
            self.reset_link(LINK_TICKS[0]);
        }
        self.stop()
    }

    /// After `stop`. Returns whether it no longer stores what the drive sends.
    fn stop_receiving(&self) -> bool {
        self.command(0, CMD_RECEIVE);
        self.reaches_within(STOP_WITHIN, CMD, CMD_RECEIVING, 0)
    }

    /// After `stop`, for a drive that is not busy.
    pub fn start(&self) {
        self.write(SERR, u32::MAX);
        self.write(IS, u32::MAX);
        self.command(CMD_START, 0);
    }

    /// Returns whether a drive answers.
    fn reset_link(&self, ticks: u32) -> bool {
        let control = self.read(SCTL) & 0xf0 | STAY_AWAKE;
        self.command(CMD_SPIN_UP_AND_POWER, 0);
        self.write(SCTL, control | 1);
        self.read(SCTL);
        std::thread::sleep(Duration::from_millis(2));
        self.write(SCTL, control);
        let is_up = self.reaches_within(self.controller.patience.tick * ticks, SSTS, 15, LINK_UP);
        // Until then the controller takes no status from the drive.
        self.write(SERR, u32::MAX);
        is_up
    }

    /// Resets the drive, which ends its commands and keeps its cache, and asks what it is.
    /// It tries harder if a drive is `expected`, or there is any sign of one.
    pub fn reset(&self, expected: bool) -> Result<Identity, DriveError> {
        let mut result = self.reset_once(LINK_TICKS[0]);
        for &ticks in &LINK_TICKS[1..] {
            let presence = self.read(SSTS);
            if matches!(result, Err(DriveError::Absent(_) | DriveError::Broken(_)))
                && presence != GONE
                && (expected || presence & 15 != 0)
            {
                result = self.reset_once(ticks);
            }
        }
        result
    }

    fn reset_once(&self, ticks: u32) -> Result<Identity, DriveError> {
        self.stop();
        if !self.reset_link(ticks) {
            return Err(DriveError::Absent("no drive answers on that port".to_owned()));
        }
        if !self.stop() {
            return Err(broken("its port does not stop"));
        }
        if !self.reaches_within(self.controller.patience.command(), TFD, TFD_BUSY, 0) {
            return Err(broken("it does not become ready"));
        }
        if self.read(SIG) != SIG_DISK {
            return Err(DriveError::Unavailable(
                "it is not a plain disk; give another port".to_owned(),
            ));
        }
        self.start();
        let identify = Fis { device: 0, ..Fis::new(ata::IDENTIFY, 0, 0) };
        Identity::parse(&self.fetch(&identify).ok_or_else(|| broken("it does not say what it is"))?)
    }

    /// Readies a command whose data lies at `pieces`, which have `bytes` each.
    pub fn prepare(
        &self,
        slot: usize,
        fis: &Fis,
        bytes: u64,
        pieces: impl Iterator<Item = BusAddress>,
    ) {
        let (table, mut pieces, mut runs) = (TABLES + slot * TABLE_BYTES, pieces.peekable(), 0);
        self.memory.put(table, fis);
        while let Some(BusAddress(start)) = pieces.next() {
            let mut end = start + bytes;
            while pieces.next_if_eq(&BusAddress(end)).is_some() {
                end += bytes;
            }
            self.memory
                .put(table + RUNS + 16 * runs, &[start, (end - start - 1) << 32].map(u64::to_le));
            runs += 1;
        }
        let sends = [ata::WRITE_DMA, ata::WRITE_QUEUED].contains(&fis.command);
        let flags = u64::from(Fis::DWORDS) | u64::from(sends) << 6 | (runs as u64) << 16;
        self.memory.put(slot * HEADER_BYTES, &[flags, self.memory.bus(table).0].map(u64::to_le));
    }

    pub fn issue(&self, slots: u32, queued: bool) {
        if queued {
            self.write(SACT, slots);
        }
        self.write(CI, slots);
    }

    /// Which of the `active` slots have succeeded. `None` if the port needs recovery.
    pub fn progress(&self, active: u32, queued: bool) -> Option<u32> {
        let finished = active & !self.read(if queued { SACT } else { CI });
        // Afterwards, since a port that has stopped or been reset clears those bits too.
        let is_running = || self.read(CMD) & CMD_START != 0;
        let errors = self.read(IS) & (IS_DRIVE_ERROR | IS_RECONNECTED | IS_FAULTS);
        (errors == 0 && (finished == 0 && active != 0 || is_running())).then_some(finished)
    }

    /// The drive's error register, if it has refused a command and nothing else is wrong.
    pub fn refusal(&self) -> Option<u8> {
        let errors = self.read(IS) & (IS_DRIVE_ERROR | IS_RECONNECTED | IS_FAULTS);
        let status = self.read(TFD);
        (errors == IS_DRIVE_ERROR && status & TFD_BUSY == 0).then_some((status >> 8) as u8)
    }

    fn complete(&self, limit: Duration) -> bool {
        self.issue(1, false);
        let finished = || Some(self.progress(1, false)).filter(|&it| it != Some(0));
        wait_for(limit, finished).flatten().is_some()
    }

    /// Runs a command that empties the cache, on an idle port. Returns whether it succeeded.
    pub fn run(&self, command: u8) -> bool {
        self.prepare(0, &Fis::new(command, 0, 0), 0, std::iter::empty());
        self.complete(self.controller.patience.long_command())
    }

    pub fn fetch(&self, fis: &Fis) -> Option<Sector> {
        self.memory.zero(DATA..DATA + size_of::<Sector>());
        self.prepare(0, fis, size_of::<Sector>() as u64, std::iter::once(self.memory.bus(DATA)));
        self.complete(self.controller.patience.command()).then(|| self.memory.get(DATA))
    }
}

impl Drop for Port {
    /// A port that will not stop could write to pages that are reused, so its controller must go.
    fn drop(&mut self) {
        if !self.stop_anyhow() {
            self.controller.function.release();
        } else if !self.stop_receiving() {
            std::mem::forget(self.memory.clone());
        }
    }
}
