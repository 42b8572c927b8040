//! The messages, as the NVMe base specification lays them out.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Refusal;

/// A message's type and its number.
pub(super) type Kind = [u8; 2];
pub(super) const NEGOTIATE: Kind = [0, 0];
pub(super) const CHALLENGE: Kind = [1, 1];
pub(super) const REPLY: Kind = [1, 2];
pub(super) const CONTROLLER_SUCCESS: Kind = [1, 3];
pub(super) const HOST_SUCCESS: Kind = [1, 4];
pub(super) const HOST_FAILURE: Kind = [0, 0xf0];
pub(super) const CONTROLLER_FAILURE: Kind = [0, 0xf1];
pub(super) const DH_HMAC_CHAP: u8 = 1;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Head {
    pub kind: Kind,
    reserved: [u8; 2],
    pub transaction: U16,
    /// The secure channel and the count of offers; or the hash's length; or 1 and a failure's reason.
    pub details: [u8; 2],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Offer {
    pub protocol: u8,
    pub reserved: u8,
    pub hash_count: u8,
    pub group_count: u8,
    pub hashes: [u8; 30],
    pub groups: [u8; 30],
}

/// What follows the head in a challenge, a reply or a success. Then come its values.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Terms {
    /// A challenge's hash; otherwise whether the host's challenge, or the answer to it, is there.
    pub first: u8,
    pub group: u8,
    pub public_bytes: U16,
    pub sequence: U32,
}

pub(super) fn encode(kind: Kind, transaction: U16, details: [u8; 2], rest: &[&[u8]]) -> Vec<u8> {
    [Head { kind, reserved: [0; 2], transaction, details }.as_bytes(), &rest.concat()].concat()
}

pub(super) fn failure(kind: Kind, transaction: U16, why: Refusal) -> Vec<u8> {
    encode(kind, transaction, [1, why as u8], &[])
}

/// What is left of a message.
pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Refusal> {
        self.0.split_off(..count).ok_or(Refusal::Malformed)
    }

    pub fn take<T: FromBytes>(&mut self) -> Result<T, Refusal> {
        T::read_from_bytes(self.bytes(size_of::<T>())?).map_err(|_| Refusal::Malformed)
    }

    /// The head of a message that should be of this kind, or else its reason for a failure.
    pub fn head(&mut self, kind: Kind, transaction: U16) -> Result<Head, Refusal> {
        let head: Head = self.take()?;
        match head.kind {
            HOST_FAILURE | CONTROLLER_FAILURE => Err(Refusal::from_id(head.details[1])),
            _ if head.kind != kind => Err(Refusal::OutOfTurn),
            _ if head.transaction != transaction => Err(Refusal::Malformed),
            _ => Ok(head),
        }
    }
}
