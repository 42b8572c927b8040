//! Submission and completion entries, and what commands carry.

use zerocopy::little_endian::{U16, U32, U64};

use super::Status;
use crate::layout;

pub mod admin {
    pub const DELETE_SQ: u8 = 0x00;
    pub const CREATE_SQ: u8 = 0x01;
    pub const GET_LOG_PAGE: u8 = 0x02;
    pub const DELETE_CQ: u8 = 0x04;
    pub const CREATE_CQ: u8 = 0x05;
    pub const IDENTIFY: u8 = 0x06;
    pub const ABORT: u8 = 0x08;
    pub const SET_FEATURES: u8 = 0x09;
    pub const GET_FEATURES: u8 = 0x0a;
    pub const ASYNC_EVENT: u8 = 0x0c;
    pub const KEEP_ALIVE: u8 = 0x18;
}

pub mod nvm {
    pub const FLUSH: u8 = 0x00;
    pub const WRITE: u8 = 0x01;
    pub const READ: u8 = 0x02;
    pub const COMPARE: u8 = 0x05;
    pub const WRITE_ZEROES: u8 = 0x08;
    pub const DATASET_MANAGEMENT: u8 = 0x09;
    pub const RESERVATION_REGISTER: u8 = 0x0d;
    pub const RESERVATION_REPORT: u8 = 0x0e;
    pub const RESERVATION_ACQUIRE: u8 = 0x11;
    pub const RESERVATION_RELEASE: u8 = 0x15;
    /// In CDW12.
    pub const FUA: u32 = 1 << 30;
    /// In CDW11 of Dataset Management.
    pub const DEALLOCATE: u32 = 1 << 2;
}

pub mod fabrics {
    pub const OPCODE: u8 = 0x7f;
    pub const PROPERTY_SET: u8 = 0x00;
    pub const CONNECT: u8 = 0x01;
    pub const PROPERTY_GET: u8 = 0x04;
    pub const AUTHENTICATION_SEND: u8 = 0x05;
    pub const AUTHENTICATION_RECEIVE: u8 = 0x06;
    /// CDW10 of those two.
    pub const DH_HMAC_CHAP: u32 = 0xe901_0100;
    /// In a Connect's result.
    pub const MUST_AUTHENTICATE: u64 = 1 << 17;
    /// In a Connect's CATTR.
    pub const DISABLE_SQ_FLOW_CONTROL: u8 = 1 << 2;
    pub const ANY_CONTROLLER: u16 = 0xffff;
    pub const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";
}

pub mod register {
    pub const CAP: u32 = 0x00;
    pub const VS: u32 = 0x08;
    pub const INTMS: u32 = 0x0c;
    pub const CC: u32 = 0x14;
    pub const CSTS: u32 = 0x1c;
    pub const AQA: u32 = 0x24;
    pub const ASQ: u32 = 0x28;
    pub const ACQ: u32 = 0x30;
    pub const CRTO: u32 = 0x68;
    pub const DOORBELLS: u32 = 0x1000;
    /// In the upper half of CAP: CRTO says how long it takes to be ready, media included.
    pub const CAP_HIGH_CRWMS: u32 = 1 << 27;
    pub const CC_ENABLE: u32 = 1;
    pub const CC_SHUTDOWN_NORMAL: u32 = 1 << 14;
    pub const CC_SHUTDOWN: u32 = 3 << 14;
    /// Entries of 64 and 16 bytes.
    pub const CC_ENTRY_SIZES: u32 = 6 << 16 | 4 << 20;
    pub const CSTS_READY: u32 = 1;
    pub const CSTS_FATAL: u32 = 1 << 1;
    pub const CSTS_SHUTTING_DOWN: u32 = 1 << 2;
    pub const CSTS_SHUTDOWN: u32 = 3 << 2;
    pub const CSTS_SHUT_DOWN: u32 = 2 << 2;
}

pub mod feature {
    pub const ARBITRATION: u8 = 0x01;
    pub const POWER_MANAGEMENT: u8 = 0x02;
    pub const TEMPERATURE_THRESHOLD: u8 = 0x04;
    pub const ERROR_RECOVERY: u8 = 0x05;
    pub const VOLATILE_WRITE_CACHE: u8 = 0x06;
    pub const NUMBER_OF_QUEUES: u8 = 0x07;
    pub const WRITE_ATOMICITY: u8 = 0x0a;
    pub const ASYNC_EVENTS: u8 = 0x0b;
    pub const KEEP_ALIVE_TIMER: u8 = 0x0f;
    pub const HOST_IDENTIFIER: u8 = 0x81;
    pub const RESERVATION_MASK: u8 = 0x82;
    pub const RESERVATION_PERSISTENCE: u8 = 0x83;
}

pub const ALL_NAMESPACES: u32 = u32::MAX;

layout! {
    /// An SGL descriptor; over PCIe, the same bytes may hold two PRP entries.
    pub struct Sgl[16] {
        pub address: U64,
        pub length: U32,
        pub reserved: [u8; 3],
        pub kind: u8,
    }
}

impl Sgl {
    /// A data block at an offset in the capsule.
    pub const IN_CAPSULE: u8 = 0x01;
    /// A data block that the transport moves.
    pub const TRANSPORT: u8 = 0x5a;
}

layout! {
    /// A submission queue entry.
    pub struct Command[64] {
        pub opcode: u8,
        pub flags: u8,
        pub cid: U16,
        /// A Fabrics command has its type in the low byte.
        pub nsid: U32,
        pub cdw2: U32,
        pub cdw3: U32,
        pub mptr: U64,
        pub sgl: Sgl,
        pub cdw10: U32,
        pub cdw11: U32,
        pub cdw12: U32,
        pub cdw13: U32,
        pub cdw14: U32,
        pub cdw15: U32,
    }
}

impl Command {
    /// In `flags`.
    pub const FUSE_FIRST: u8 = 1;
    pub const FUSE_SECOND: u8 = 2;
    pub const FUSE_MASK: u8 = 3;
    pub const USES_SGL: u8 = 1 << 6;

    /// A command with its first three specific dwords.
    pub fn new(opcode: u8, nsid: u32, [cdw10, cdw11, cdw12]: [u32; 3]) -> Self {
        let (cdw10, cdw11, cdw12) = (cdw10.into(), cdw11.into(), cdw12.into());
        Self { opcode, nsid: nsid.into(), cdw10, cdw11, cdw12, ..Self::default() }
    }

    /// A command on 1 to 65,536 logical blocks.
    pub fn on_blocks(opcode: u8, nsid: u32, first: u64, count: u32) -> Self {
        Self::new(opcode, nsid, [first as u32, (first >> 32) as u32, count - 1])
    }

    pub fn fabrics(kind: u8, dwords: [u32; 3]) -> Self {
        Self::new(fabrics::OPCODE, kind.into(), dwords)
    }

    pub fn fabrics_kind(&self) -> Option<u8> {
        (self.opcode == fabrics::OPCODE).then_some(self.nsid.get() as u8)
    }

    pub fn is_authentication(&self) -> bool {
        matches!(
            self.fabrics_kind(),
            Some(fabrics::AUTHENTICATION_SEND | fabrics::AUTHENTICATION_RECEIVE)
        )
    }

    /// Over PCIe: where its data is.
    #[inline]
    pub fn set_prps(&mut self, prps: [u64; 2]) {
        self.sgl = zerocopy::transmute!(prps.map(U64::new));
    }

    pub fn prps(&self) -> [u64; 2] {
        let prps: [U64; 2] = zerocopy::transmute!(self.sgl);
        prps.map(U64::get)
    }

    pub fn first_block(&self) -> u64 {
        u64::from(self.cdw11.get()) << 32 | u64::from(self.cdw10.get())
    }

    pub fn block_count(&self) -> u32 {
        (self.cdw12.get() & 0xffff) + 1
    }

    /// Whether its data, if it has any, goes from the host to the controller.
    pub fn sends_data(&self) -> bool {
        self.fabrics_kind().unwrap_or(self.opcode) & 1 == 1
    }
}

layout! {
    /// A completion queue entry.
    pub struct Completion[16] {
        pub result: U64,
        pub sq_head: U16,
        pub sq_id: U16,
        pub cid: U16,
        /// The status, above the phase bit.
        pub status: U16,
    }
}

impl Completion {
    pub fn status(&self) -> Status {
        Status(self.status.get() >> 1)
    }
}

layout! {
    /// One range of a Dataset Management command.
    pub struct DsmRange[16] {
        pub attributes: U32,
        pub blocks: U32,
        pub first: U64,
    }
}

layout! {
    /// The data of a Connect command.
    pub struct ConnectData[1024] {
        pub hostid: [u8; 16],
        pub cntlid: U16,
        pub reserved18: [u8; 238],
        pub subnqn: [u8; 256],
        pub hostnqn: [u8; 256],
        /// Skink's own: unless it is zero, this controller ends any other that had the same.
        pub line: [u8; 16],
        pub reserved784: [u8; 240],
    }
}
