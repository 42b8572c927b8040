//! What the Identify command returns.

use std::mem::offset_of;

use zerocopy::little_endian::{U16, U32, U64, U128};

use crate::layout;

pub const IDENTIFY_BYTES: usize = 4096;

pub mod cns {
    pub const NAMESPACE: u8 = 0x00;
    pub const CONTROLLER: u8 = 0x01;
    pub const ACTIVE_NAMESPACES: u8 = 0x02;
    pub const DESCRIPTORS: u8 = 0x03;
    pub const COMMAND_SET_NAMESPACE: u8 = 0x05;
    pub const COMMAND_SET_CONTROLLER: u8 = 0x06;
}

layout! {
    pub struct IdentifyController[IDENTIFY_BYTES] {
        pub vid: U16,
        pub ssvid: U16,
        pub sn: [u8; 20],
        pub mn: [u8; 40],
        pub fr: [u8; 8],
        pub rab: u8,
        pub ieee: [u8; 3],
        pub cmic: u8,
        pub mdts: u8,
        pub cntlid: U16,
        pub ver: U32,
        pub rtd3r: U32,
        pub rtd3e: U32,
        pub oaes: U32,
        pub ctratt: U32,
        pub unused100: [u8; 11],
        pub cntrltype: u8,
        pub unused112: [u8; 144],
        pub oacs: U16,
        pub acl: u8,
        pub aerl: u8,
        pub frmw: u8,
        pub lpa: u8,
        pub elpe: u8,
        pub unused263: [u8; 3],
        pub wctemp: U16,
        pub cctemp: U16,
        pub unused270: [u8; 10],
        pub tnvmcap: U128,
        pub unvmcap: U128,
        pub unused312: [u8; 8],
        pub kas: U16,
        pub unused322: [u8; 190],
        pub sqes: u8,
        pub cqes: u8,
        pub maxcmd: U16,
        pub nn: U32,
        pub oncs: U16,
        pub fuses: U16,
        pub fna: u8,
        pub vwc: u8,
        pub awun: U16,
        pub awupf: U16,
        pub unused530: [u8; 2],
        pub acwu: U16,
        pub unused534: [u8; 2],
        pub sgls: U32,
        pub unused540: [u8; 228],
        pub subnqn: [u8; 256],
        pub unused1024: [u8; 768],
        pub ioccsz: U32,
        pub iorcsz: U32,
        pub icdoff: U16,
        pub fcatt: u8,
        pub msdbd: u8,
        pub unused1804: [u8; 2292],
    }
}

const _: () = assert!(offset_of!(IdentifyController, kas) == 320);
const _: () = assert!(offset_of!(IdentifyController, sgls) == 536);
const _: () = assert!(offset_of!(IdentifyController, ioccsz) == 1792);

layout! {
    /// The NVM command set's limits, from revision 2.0.
    pub struct IdentifyNvmController[16] {
        pub vsl: u8,
        pub wzsl: u8,
        pub wusl: u8,
        pub dmrl: u8,
        pub dmrsl: U32,
        pub dmsl: U64,
    }
}

layout! {
    pub struct LbaFormat[4] {
        pub ms: U16,
        pub lbads: u8,
        pub rp: u8,
    }
}

layout! {
    pub struct IdentifyNamespace[IDENTIFY_BYTES] {
        pub nsze: U64,
        pub ncap: U64,
        pub nuse: U64,
        pub nsfeat: u8,
        pub nlbaf: u8,
        pub flbas: u8,
        pub unused27: [u8; 3],
        pub nmic: u8,
        pub rescap: u8,
        pub fpi: u8,
        pub dlfeat: u8,
        pub nawun: U16,
        pub nawupf: U16,
        pub nacwu: U16,
        pub unused40: [u8; 8],
        pub nvmcap: U128,
        pub npwg: U16,
        pub npwa: U16,
        pub npdg: U16,
        pub npda: U16,
        pub nows: U16,
        pub unused74: [u8; 25],
        pub nsattr: u8,
        pub unused100: [u8; 4],
        pub nguid: [u8; 16],
        pub eui64: [u8; 8],
        pub lbaf: [LbaFormat; 64],
        pub vs: [u8; 3712],
    }
}

const _: () = assert!(offset_of!(IdentifyNamespace, lbaf) == 128);
