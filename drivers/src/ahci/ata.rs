//! ATA's commands, and what a drive answers, as of ACS-3.

use zerocopy::little_endian::U16;

use crate::layout;
use crate::pci::{DriveError, text_of};

pub const READ_DMA: u8 = 0x25;
pub const READ_LOG: u8 = 0x2f;
pub const WRITE_DMA: u8 = 0x35;
pub const READ_QUEUED: u8 = 0x60;
pub const WRITE_QUEUED: u8 = 0x61;
pub const STANDBY_NOW: u8 = 0xe0;
pub const FLUSH: u8 = 0xea;
pub const IDENTIFY: u8 = 0xec;
pub const QUEUE_ERROR_LOG: u64 = 0x10;

/// In the error register: on the cable, in the medium, and in the address.
pub const BAD_CRC: u8 = 0x80;
pub const UNCORRECTABLE: u8 = 0x40;
pub const NOT_FOUND: u8 = 0x10;

/// What IDENTIFY and READ LOG return.
pub type Sector = [u8; 512];

layout! {
    /// A Register FIS from the host, with four bytes to spare.
    pub struct Fis[24] {
        pub kind: u8,
        pub flags: u8,
        pub command: u8,
        pub features_low: u8,
        pub lba_low: [u8; 3],
        pub device: u8,
        pub lba_high: [u8; 3],
        pub features_high: u8,
        pub count: U16,
        pub unused: [u8; 10],
    }
}

impl Fis {
    pub const DWORDS: u32 = 5;

    pub fn new(command: u8, lba: u64, count: u16) -> Self {
        const FROM_HOST: u8 = 0x27;
        const IS_COMMAND: u8 = 0x80;
        const USES_LBA: u8 = 0x40;
        let [a, b, c, d, e, f, ..] = lba.to_le_bytes();
        let (lba_low, lba_high, count) = ([a, b, c], [d, e, f], count.into());
        Self {
            kind: FROM_HOST,
            flags: IS_COMMAND,
            command,
            lba_low,
            device: USES_LBA,
            lba_high,
            count,
            ..Self::default()
        }
    }

    /// The tag takes the count's place.
    pub fn queued(command: u8, lba: u64, count: u16, tag: usize) -> Self {
        let [features_low, features_high] = count.to_le_bytes();
        Self { features_low, features_high, ..Self::new(command, lba, (tag as u16) << 3) }
    }
}

fn adds_up(sector: &Sector) -> bool {
    sector.iter().fold(0u8, |sum, byte| sum.wrapping_add(*byte)) == 0
}

/// The tag of the queued command that failed, and its error register.
pub fn failed_command(log: &Sector) -> Option<(usize, u8)> {
    const NOT_QUEUED: u8 = 0x80;
    let has_error = log[2] & 1 == 1;
    (adds_up(log) && has_error && log[0] & NOT_QUEUED == 0)
        .then_some((usize::from(log[0] & 31), log[3]))
}

#[derive(PartialEq)]
pub struct Identity {
    pub model: String,
    pub serial: String,
    pub blocks: u64,
    /// A block is `1 << shift` sectors.
    pub shift: u32,
    /// `None` if it cannot queue commands.
    pub depth: Option<usize>,
    pub rotates: bool,
    pub has_cache: bool,
}

impl Identity {
    pub fn parse(sector: &Sector) -> Result<Self, DriveError> {
        let word = |at: usize| u64::from(u16::from_le_bytes([sector[2 * at], sector[2 * at + 1]]));
        let number =
            |words: std::ops::Range<usize>| words.rev().fold(0, |sum, at| sum << 16 | word(at));
        let text = |words: std::ops::Range<usize>| {
            text_of(words.flat_map(|at| (word(at) as u16).to_be_bytes()))
        };
        let has = |at, bit: u32| word(at) != 0xffff && word(at) >> bit & 1 == 1;
        let is_valid = |at| word(at) >> 14 == 1;
        let unsupported =
            |what| Err(DriveError::Unavailable(format!("{what}; use it through the kernel")));
        if sector[510] == 0xa5 && !adds_up(sector) {
            return Err(DriveError::Broken("what it says of itself fails its checksum".to_owned()));
        }
        if !(is_valid(83) && has(83, 10) && has(83, 13)) {
            return unsupported("it lacks 48-bit addresses");
        }
        let shift = match if is_valid(106) && has(106, 12) { 2 * number(117..119) } else { 512 } {
            512 => 3,
            4096 => 0,
            _ => return unsupported("its sectors are of neither 512 nor 4096 bytes"),
        };
        Ok(Self {
            model: text(27..47),
            serial: text(10..20),
            blocks: number(100..103) >> shift,
            shift,
            depth: has(76, 8).then(|| (word(75) & 31) as usize + 1),
            rotates: word(217) != 1,
            has_cache: has(82, 5),
        })
    }
}
