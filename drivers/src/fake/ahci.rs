//! A fake AHCI controller, and its drives.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::{Bus, Medium, Model};
use crate::ahci::ata::{self, Fis, Sector};
use crate::ahci::port::*;
use crate::ahci::register::*;
use crate::nvme::padded;

/// In the task file: ready, and the error bit.
const READY: u32 = 0x50;
const FAILED: u32 = 0x51;
const ABORTED: u8 = 0x04;

/// What befalls one read, write or flush.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SataFault {
    /// The drive answers nothing more until it is reset.
    Hang,
    /// It fails, with this in the error register.
    Fail(u8),
    /// The drive loses its power for a moment, and its cache with it.
    Blink,
}

/// A port, and the drive on it.
#[allow(missing_docs, reason = "the names say it")]
pub struct SataDisk {
    pub medium: Medium,
    pub serial: &'static str,
    pub queues: bool,
    pub has_error_log: bool,
    pub is_attached: bool,
    /// Reads of this sector fail.
    pub bad_sector: Option<u64>,
    /// Those reads hang instead.
    pub is_slow_to_fail: bool,
    /// It blinks when its error log is read.
    pub blinks_in_recovery: bool,
    /// How many resets of its link it misses.
    pub deaf_resets: u32,
    /// For the next commands, in turn.
    pub faults: VecDeque<SataFault>,
    /// How long a flush takes. A reset makes it start again.
    pub flush_time: Duration,
    pub is_spinning: bool,
    pub resets: u64,
    /// The most commands that it has had at once.
    pub deepest: u32,
    registers: BTreeMap<u32, u32>,
    is_hung: bool,
    flushing_since: Option<Instant>,
    /// The queued command that has failed, and its error, until the log is read.
    failed: Option<(u8, u8)>,
}

fn sealed(mut sector: Sector) -> Sector {
    sector[511] = sector.iter().fold(0u8, |sum, byte| sum.wrapping_sub(*byte));
    sector
}

impl SataDisk {
    /// A sound, rotating one.
    pub fn new(medium: Medium) -> Self {
        Self {
            medium,
            serial: "fake",
            queues: true,
            has_error_log: true,
            is_attached: true,
            bad_sector: None,
            is_slow_to_fail: false,
            blinks_in_recovery: false,
            deaf_resets: 0,
            faults: VecDeque::new(),
            flush_time: Duration::ZERO,
            is_spinning: true,
            resets: 0,
            deepest: 0,
            registers: [(TFD, 0x7f | TFD_BUSY)].into(),
            is_hung: false,
            flushing_since: None,
            failed: None,
        }
    }

    /// Whether the port still has a command.
    pub fn is_busy(&self) -> bool {
        self.get(SACT) | self.get(CI) != 0
    }

    fn get(&self, register: u32) -> u32 {
        self.registers.get(&register).copied().unwrap_or(0)
    }

    fn change(&mut self, register: u32, set: u32, clear: u32) {
        self.registers.insert(register, self.get(register) & !clear | set);
    }

    fn blink(&mut self) {
        self.medium.lose_cache();
        self.change(IS, IS_RECONNECTED, 0);
    }

    fn identity(&self) -> Sector {
        let mut words = [0u16; 256];
        let text = padded::<20>(self.serial, b' ');
        words[10..20]
            .iter_mut()
            .zip(text.as_chunks().0)
            .for_each(|(word, pair)| *word = u16::from_be_bytes(*pair));
        (0..4).for_each(|at| words[100 + at] = (self.medium.sectors >> (16 * at)) as u16);
        (words[75], words[76], words[82], words[83]) =
            (31, u16::from(self.queues) << 8, 1 << 5, 0x6400);
        (words[106], words[117]) =
            if self.medium.sector_bytes == 512 { (0x4000, 0) } else { (0x5000, 2048) };
        (words[217], words[255]) = (7200, 0xa5);
        sealed(zerocopy::transmute!(words.map(u16::to_le)))
    }

    /// `None` if it never ends.
    fn execute(
        &mut self,
        bus: &mut Bus,
        fis: &Fis,
        runs: &[(u64, usize)],
    ) -> Option<Result<(), u8>> {
        let ([a, b, c], [d, e, f]) = (fis.lba_low, fis.lba_high);
        let first = u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
        let is_queued = [ata::READ_QUEUED, ata::WRITE_QUEUED].contains(&fis.command);
        let count = u64::from(if is_queued {
            u16::from_le_bytes([fis.features_low, fis.features_high])
        } else {
            fis.count.get()
        });
        let writes = [ata::WRITE_QUEUED, ata::WRITE_DMA].contains(&fis.command);
        if fis.command == ata::FLUSH {
            self.flushing_since.get_or_insert_with(Instant::now);
            self.flushing_since.take_if(|since| since.elapsed() >= self.flush_time)?;
        }
        match fis.command {
            _ if self.is_hung => return None,
            ata::READ_LOG if self.blinks_in_recovery => {
                self.blink();
                return None;
            }
            ata::READ_LOG if self.has_error_log && first == ata::QUEUE_ERROR_LOG => {
                let (mut log, (tag, error)) = ([0; 512], self.failed.take().unwrap_or((0x80, 0)));
                (log[0], log[2], log[3]) = (tag, FAILED as u8, error);
                bus.store(runs[0].0, &sealed(log));
            }
            _ if self.failed.is_some() => return Some(Err(ABORTED)),
            ata::IDENTIFY => bus.store(runs[0].0, &self.identity()),
            ata::STANDBY_NOW => {
                self.is_spinning =
                    !bus.expect(!self.medium.is_dirty(), "a flush comes before standby")
            }
            _ => match self.faults.pop_front() {
                Some(SataFault::Fail(error)) => return Some(Err(error)),
                Some(fault) => {
                    if fault == SataFault::Blink {
                        self.blink();
                    }
                    self.is_hung = true;
                    return None;
                }
                None if fis.command == ata::FLUSH => self.medium.flush(),
                None if !writes
                    && self.bad_sector.is_some_and(|bad| (first..first + count).contains(&bad)) =>
                {
                    self.is_hung = self.is_slow_to_fail;
                    return (!self.is_hung).then_some(Err(ata::UNCORRECTABLE));
                }
                None => {
                    bus.expect(
                        self.queues || !is_queued,
                        "only a drive that can queue gets queued commands",
                    );
                    self.is_spinning = true;
                    self.medium.transfer(bus, writes, first, count, runs);
                }
            },
        }
        Some(Ok(()))
    }

    fn run(&mut self, bus: &mut Bus, slot: u32) {
        let list = u64::from(self.get(CLB + 4)) << 32 | u64::from(self.get(CLB));
        let [flags, table]: [u64; 2] = bus.get(list + 32 * u64::from(slot));
        let fis: Fis = bus.get(table);
        let run = |at| {
            let [address, size]: [u64; 2] = bus.get(table + 128 + 16 * at);
            (address, (size >> 32) as usize + 1)
        };
        let runs: Vec<_> = (0..flags >> 16 & 0xffff).map(run).collect();
        let is_queued = [ata::READ_QUEUED, ata::WRITE_QUEUED].contains(&fis.command);
        let writes = [ata::WRITE_QUEUED, ata::WRITE_DMA].contains(&fis.command);
        bus.expect(list % 1024 == 0 && table % 128 == 0, "lists and tables are aligned");
        bus.expect(
            flags & 0xffff == 5 | u64::from(writes) << 6,
            "a header has its command's length and direction",
        );
        if is_queued {
            bus.expect(self.get(SACT) >> slot & 1 == 1, "SACT is set before CI");
            bus.expect(u32::from(fis.count.get()) == slot << 3, "a tag is its slot");
        } else {
            bus.expect(
                self.get(SACT) == 0 && self.get(CI) == 1 << slot,
                "a command that is not queued runs alone",
            );
        }
        match self.execute(bus, &fis, &runs) {
            None => {}
            Some(Ok(())) => {
                [CI, SACT].into_iter().for_each(|register| self.change(register, 0, 1 << slot));
                self.registers.insert(TFD, READY);
            }
            Some(Err(error)) => {
                self.failed = self.failed.or(is_queued.then_some((slot as u8, error)));
                self.registers.insert(TFD, u32::from(error) << 8 | FAILED);
                self.change(IS, IS_DRIVE_ERROR, 0);
            }
        }
    }

    fn read(&mut self, bus: &mut Bus, register: u32) -> u32 {
        // Commands end one at a time, as the driver looks, and the newest first.
        if [SACT, CI].contains(&register)
            && self.get(IS) == 0
            && self.get(CI) != 0
            && self.is_attached
        {
            self.run(bus, self.get(CI).ilog2());
        }
        let command = self.get(CMD);
        match register {
            CMD => command | (command & CMD_START) << 15 | (command & CMD_RECEIVE) << 10,
            SSTS if !self.is_attached || command & CMD_SPIN_UP_AND_POWER == 0 => 0,
            IS if !self.is_attached => IS_RECONNECTED,
            _ => self.get(register),
        }
    }

    fn write(&mut self, bus: &mut Bus, register: u32, value: u32) {
        let is_running = self.get(CMD) & CMD_START != 0;
        match register {
            IS | SERR => self.change(register, 0, value),
            SACT | CI => {
                bus.expect(
                    is_running && self.get(register) & value == 0,
                    "only free slots of a running port are issued",
                );
                self.change(register, value, 0);
                self.deepest = self.deepest.max(self.get(CI).count_ones());
            }
            CMD => {
                let may_start = self.get(TFD) & TFD_BUSY == 0 && value & CMD_RECEIVE != 0;
                bus.expect(
                    value & CMD_START == 0 || is_running || may_start,
                    "a port starts only when it is ready",
                );
                if value & CMD_START == 0 {
                    [SACT, CI].iter().for_each(|register| _ = self.registers.remove(register));
                }
                self.registers.insert(CMD, value & !(CMD_RUNNING | CMD_RECEIVING));
            }
            SCTL if value & 15 == 1 => {
                bus.expect(!is_running, "a link is reset only while its port is stopped");
                (self.is_hung, self.failed, self.resets) = (false, None, self.resets + 1);
                self.flushing_since = None;
                let link = if self.deaf_resets == 0 { LINK_UP } else { 0 };
                self.deaf_resets = self.deaf_resets.saturating_sub(1);
                self.registers.extend([(TFD, READY), (SIG, SIG_DISK), (SSTS, link)]);
            }
            _ => {
                bus.expect(
                    register == SCTL || self.get(CMD) & (CMD_START | CMD_RECEIVE) == 0,
                    "lists move only while their port is halted",
                );
                self.registers.insert(register, value);
            }
        }
    }
}

/// See the [module](self).
pub struct Ahci {
    /// By port.
    pub disks: BTreeMap<u8, SataDisk>,
    /// How many each port has.
    pub slots: u32,
    /// Whether it has 64-bit addresses.
    pub is_wide: bool,
}

impl Ahci {
    /// With every capability that the driver uses.
    pub fn new(disks: impl IntoIterator<Item = (u8, SataDisk)>) -> Self {
        Self { disks: disks.into_iter().collect(), slots: 32, is_wide: true }
    }

    fn disk(&mut self, offset: u32) -> Option<&mut SataDisk> {
        self.disks.get_mut(&((offset.checked_sub(FIRST_PORT)? / PORT_BYTES) as u8))
    }
}

impl Model for Ahci {
    fn read(&mut self, bus: &mut Bus, offset: u32) -> u32 {
        match offset {
            CAP => u32::from(self.is_wide) << 31 | CAP_NCQ | (self.slots - 1) << 8,
            GHC => GHC_AHCI,
            PI => self.disks.keys().map(|port| 1 << port).sum(),
            _ => self.disk(offset).map_or(0, |disk| disk.read(bus, offset % PORT_BYTES)),
        }
    }

    fn write(&mut self, bus: &mut Bus, offset: u32, value: u32) {
        if offset == GHC && value & GHC_RESET != 0 {
            bus.expect(!bus.allows_dma, "DMA is allowed only after the reset");
        }
        let slots = self.slots;
        if let Some(disk) = self.disk(offset) {
            bus.expect(
                offset % PORT_BYTES != CI || u64::from(value) >> slots == 0,
                "only slots that exist are used",
            );
            disk.write(bus, offset % PORT_BYTES, value);
        }
    }

    fn register_bytes(&self) -> u64 {
        0x1100
    }
}
