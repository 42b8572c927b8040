//! What the Get Log Page command returns.

use zerocopy::little_endian::{U16, U32, U64, U128};

use crate::layout;

pub mod log {
    pub const ERRORS: u8 = 0x01;
    pub const HEALTH: u8 = 0x02;
    pub const FIRMWARE: u8 = 0x03;
    pub const CHANGED_NAMESPACES: u8 = 0x04;
    pub const COMMAND_EFFECTS: u8 = 0x05;
    pub const DISCOVERY: u8 = 0x70;
    pub const RESERVATION_NOTICES: u8 = 0x80;
}

layout! {
    pub struct ErrorEntry[64] {
        pub count: U64,
        pub sq_id: U16,
        pub cid: U16,
        pub status: U16,
        pub parameter_location: U16,
        pub lba: U64,
        pub nsid: U32,
        pub vendor_log: u8,
        pub trtype: u8,
        pub unused30: [u8; 34],
    }
}

layout! {
    /// The SMART / Health Information log.
    pub struct Health[512] {
        pub critical_warning: u8,
        pub temperature: U16,
        pub available_spare: u8,
        pub spare_threshold: u8,
        pub percentage_used: u8,
        pub unused6: [u8; 26],
        pub data_units_read: U128,
        pub data_units_written: U128,
        pub host_reads: U128,
        pub host_writes: U128,
        pub busy_minutes: U128,
        pub power_cycles: U128,
        pub power_on_hours: U128,
        pub unsafe_shutdowns: U128,
        pub media_errors: U128,
        pub error_entries: U128,
        pub unused192: [u8; 320],
    }
}

layout! {
    pub struct DiscoveryHeader[1024] {
        pub genctr: U64,
        pub numrec: U64,
        pub recfmt: U16,
        pub reserved: [u8; 1006],
    }
}

layout! {
    pub struct DiscoveryEntry[1024] {
        pub trtype: u8,
        pub adrfam: u8,
        pub subtype: u8,
        pub treq: u8,
        pub portid: U16,
        pub cntlid: U16,
        pub asqsz: U16,
        pub eflags: U16,
        pub reserved12: [u8; 20],
        pub trsvcid: [u8; 32],
        pub reserved64: [u8; 192],
        pub subnqn: [u8; 256],
        pub traddr: [u8; 256],
        pub tsas: [u8; 256],
    }
}

pub const TRTYPE_TCP: u8 = 3;
pub const SUBTYPE_NVM: u8 = 2;
pub const SUBTYPE_CURRENT_DISCOVERY: u8 = 3;
