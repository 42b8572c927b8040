//! The PDUs of NVMe/TCP, revision 1.0.
//!
//! Field names are the specification's own, which is their documentation.
#![allow(missing_docs)]

use skink_drivers::nvme::{Command, Completion};
use skink_drivers::{Crc, layout};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const IC_REQ: u8 = 0x00;
pub const IC_RESP: u8 = 0x01;
pub const H2C_TERM: u8 = 0x02;
pub const C2H_TERM: u8 = 0x03;
pub const COMMAND: u8 = 0x04;
pub const RESPONSE: u8 = 0x05;
pub const H2C_DATA: u8 = 0x06;
pub const C2H_DATA: u8 = 0x07;
pub const R2T: u8 = 0x09;

pub const HAS_HEADER_DIGEST: u8 = 1;
pub const HAS_DATA_DIGEST: u8 = 2;
pub const LAST: u8 = 4;
pub const SUCCESS: u8 = 8;

pub const DIGEST_BYTES: usize = 4;
const COMMON_BYTES: usize = size_of::<Common>();

layout! {
    pub struct Common[8] {
        pub kind: u8,
        pub flags: u8,
        pub hlen: u8,
        pub pdo: u8,
        pub plen: U32,
    }
}

layout! {
    /// The rest of an ICReq or an ICResp.
    pub struct Initialize[120] {
        pub pfv: U16,
        pub pda: u8,
        pub dgst: u8,
        /// MAXR2T from the host, MAXH2CDATA from the controller.
        pub limit: U32,
        pub reserved: [u8; 112],
    }
}

layout! {
    /// The rest of an R2T, an H2CData or a C2HData.
    pub struct Transfer[16] {
        pub cid: U16,
        pub ttag: U16,
        pub offset: U32,
        pub length: U32,
        pub reserved: [u8; 4],
    }
}

layout! {
    /// The rest of a TermReq.
    pub struct Terminate[16] {
        pub fes: U16,
        pub fei: U32,
        pub reserved: [u8; 10],
    }
}

impl Transfer {
    pub fn new(cid: U16, ttag: u16, offset: usize, length: usize) -> Self {
        let (offset, length) = ((offset as u32).into(), (length as u32).into());
        Self { cid, ttag: ttag.into(), offset, length, reserved: [0; 4] }
    }
}

/// What ends a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fatal {
    #[error("invalid field at byte {0} of a PDU header")]
    Field(u32),
    #[error("a PDU out of sequence")]
    Sequence,
    #[error("a wrong header digest")]
    HeaderDigest,
    #[error("a data transfer out of range")]
    OutOfRange,
    #[error("a data transfer over the limit")]
    OverLimit,
    #[error("unsupported parameter at byte {0} of a PDU header")]
    Unsupported(u32),
}

impl Fatal {
    pub fn encode(self) -> Terminate {
        let (fes, fei) = match self {
            Self::Field(at) => (1, at),
            Self::Sequence => (2, 0),
            Self::HeaderDigest => (3, 0),
            Self::OutOfRange => (4, 0),
            Self::OverLimit => (5, 0),
            Self::Unsupported(at) => (6, at),
        };
        Terminate { fes: fes.into(), fei: fei.into(), reserved: [0; 10] }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Body {
    IcReq(Initialize),
    IcResp(Initialize),
    Terminate(Terminate),
    Command(Command),
    Response(Completion),
    H2cData(Transfer),
    C2hData(Transfer),
    R2t(Transfer),
}

/// A PDU up to its data.
#[derive(Clone, Copy, Debug)]
pub struct Head {
    pub body: Body,
    pub flags: u8,
    /// The header with its digest and padding.
    pub head_bytes: usize,
    /// The data that follows, without its digest.
    pub data_bytes: usize,
}

/// What the two ends agreed on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Framing {
    pub header_digest: bool,
    pub data_digest: bool,
    /// The other end wants data at a multiple of four times one more than this.
    pub pda: u8,
}

impl Framing {
    pub fn new(dgst: u8, pda: u8) -> Self {
        Self {
            header_digest: dgst & HAS_HEADER_DIGEST != 0,
            data_digest: dgst & HAS_DATA_DIGEST != 0,
            pda,
        }
    }

    pub fn dgst(self) -> u8 {
        u8::from(self.header_digest) * HAS_HEADER_DIGEST
            + u8::from(self.data_digest) * HAS_DATA_DIGEST
    }

    /// Appends a PDU up to its data. The caller adds the data, and its digest if one is agreed.
    #[inline]
    pub fn encode<B: IntoBytes + Immutable>(
        self,
        out: &mut Vec<u8>,
        kind: u8,
        flags: u8,
        body: &B,
        data_bytes: usize,
    ) {
        let hlen = COMMON_BYTES + size_of::<B>();
        let mut head_bytes = hlen + usize::from(self.header_digest) * DIGEST_BYTES;
        let mut common = Common {
            kind,
            flags: flags | self.dgst() & HAS_HEADER_DIGEST,
            hlen: hlen as u8,
            ..Common::default()
        };
        let mut trailer = 0;
        if data_bytes > 0 {
            head_bytes = head_bytes.next_multiple_of(4 * (usize::from(self.pda) + 1));
            trailer = usize::from(self.data_digest) * DIGEST_BYTES;
            common.flags |= self.dgst();
            common.pdo = if kind == C2H_TERM { 0 } else { head_bytes as u8 };
        }
        common.plen = ((head_bytes + data_bytes + trailer) as u32).into();
        let start = out.len();
        out.extend_from_slice(common.as_bytes());
        out.extend_from_slice(body.as_bytes());
        if self.header_digest {
            out.extend(Crc::of(&out[start..]).0.to_le_bytes());
        }
        out.resize(start + head_bytes, 0);
    }

    /// The PDU at the start of `bytes`, or `None` if its head is not all there.
    #[inline]
    pub fn decode(self, bytes: &[u8]) -> Result<Option<Head>, Fatal> {
        let Ok((common, rest)) = Common::read_from_prefix(bytes) else { return Ok(None) };
        let (body_bytes, digested, may_have_data) = match common.kind {
            COMMAND => (size_of::<Command>(), true, true),
            H2C_DATA | C2H_DATA => (size_of::<Transfer>(), true, true),
            RESPONSE | R2T => (size_of::<Transfer>(), true, false),
            IC_REQ | IC_RESP => (size_of::<Initialize>(), false, false),
            H2C_TERM | C2H_TERM => (size_of::<Terminate>(), false, true),
            _ => return Err(Fatal::Field(0)),
        };
        let hlen = COMMON_BYTES + body_bytes;
        if usize::from(common.hlen) != hlen {
            return Err(Fatal::Field(2));
        }
        let agreed = if digested { self.dgst() } else { 0 };
        if (common.flags ^ agreed) & HAS_HEADER_DIGEST != 0 {
            return Err(Fatal::Field(1));
        }
        let header_end = hlen + usize::from(agreed & HAS_HEADER_DIGEST) * DIGEST_BYTES;
        let (plen, pdo) = (common.plen.get() as usize, usize::from(common.pdo));
        if plen < header_end || plen > header_end && !may_have_data {
            return Err(Fatal::Field(4));
        }
        let Some(digest) = bytes.get(hlen..header_end) else { return Ok(None) };
        if !digest.is_empty() && digest != Crc::of(&bytes[..hlen]).0.to_le_bytes() {
            return Err(Fatal::HeaderDigest);
        }
        let (mut head_bytes, mut data_bytes) = (header_end, 0);
        if plen > header_end && digested {
            if (common.flags ^ agreed) & HAS_DATA_DIGEST != 0 {
                return Err(Fatal::Field(1));
            }
            if pdo < header_end {
                return Err(Fatal::Field(3));
            }
            let overhead = pdo + usize::from(self.data_digest) * DIGEST_BYTES;
            data_bytes =
                plen.checked_sub(overhead).filter(|&bytes| bytes > 0).ok_or(Fatal::Field(4))?;
            head_bytes = pdo;
        }
        if bytes.len() < head_bytes {
            return Ok(None);
        }
        let body = match common.kind {
            COMMAND => Body::Command(read(rest)),
            H2C_DATA => Body::H2cData(read(rest)),
            C2H_DATA => Body::C2hData(read(rest)),
            RESPONSE => Body::Response(read(rest)),
            R2T => Body::R2t(read(rest)),
            IC_REQ => Body::IcReq(read(rest)),
            IC_RESP => Body::IcResp(read(rest)),
            _ => Body::Terminate(read(rest)),
        };
        Ok(Some(Head { body, flags: common.flags, head_bytes, data_bytes }))
    }
}

#[inline]
fn read<B: FromBytes>(bytes: &[u8]) -> B {
    B::read_from_prefix(bytes).expect("the header's length was checked").0
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn what_is_encoded_decodes_but_no_part_of_it(dgst in 0..4u8, pda in 0..32u8, data in 0..9000usize) {
            let (framing, mut bytes) = (Framing::new(dgst, pda), Vec::new());
            framing.encode(&mut bytes, COMMAND, 0, &Command::new(2, 7, [1, 2, 3]), data);
            let head = framing.decode(&bytes).unwrap().unwrap();
            prop_assert_eq!((head.head_bytes, head.data_bytes), (bytes.len(), data));
            prop_assert!(matches!(head.body, Body::Command(command) if command.nsid == 7));
            prop_assert!((0..bytes.len()).all(|end| framing.decode(&bytes[..end]).unwrap().is_none()));
        }

        #[test]
        fn a_head_never_claims_more_than_its_pdu(
            dgst in 0..4u8, kind in 0..10u8, flags in 0..4u8, pdo: u8, plen in 0..400u32,
            hlen in prop::sample::select(vec![24u8, 72, 128]), length in 0..300usize,
        ) {
            let mut bytes = Common { kind, flags, hlen, pdo, plen: plen.into() }.as_bytes().to_vec();
            bytes.resize(length, 0);
            if let Ok(Some(head)) = Framing::new(dgst, 0).decode(&bytes) {
                prop_assert!(head.head_bytes <= length && head.head_bytes + head.data_bytes <= plen as usize);
            }
        }
    }
}
