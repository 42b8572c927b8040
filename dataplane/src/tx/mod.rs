//! Transactions, as the store sees them: a version to read at, and one commit with guards.
//!
//! The owner keeps what it has read and written, and sends that as *intents* to commit or release.

pub(crate) mod conflicts;
pub(crate) mod intents;
pub(crate) mod outcomes;
pub(crate) mod plan;
pub(crate) mod table;

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher24;
use uuid::Uuid;

use crate::catalog::Nqn;
use crate::numbers::{Serial, Version};

/// The grain of conflicts.
pub const FRAGMENT_BYTES: u64 = 16;
/// The most blocks that a transaction may write to.
pub const TX_BLOCKS_MAX: usize = crate::format::geometry::COMMIT_BLOCKS_MAX as usize;
/// The most separate ranges that it may discard.
pub const TX_DISCARDS_MAX: usize = 256;

/// What a transaction conflicts with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Isolation {
    /// Any commit meanwhile to what it read or wrote: strict serializability.
    #[default]
    Serializable,
    /// Only one to what it wrote.
    Snapshot,
}

/// Names a transaction, and is the right to use it. It is written as 32 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct TxHandle(pub u128);

impl TxHandle {
    /// The keyed hash lets the store know its own handles, even after a restart.
    pub(crate) fn new(secret: Uuid, serial: Serial) -> Self {
        let tag = SipHasher24::new_with_key(secret.as_bytes()).hash(&serial.0.to_le_bytes());
        Self(u128::from(tag) << 64 | u128::from(serial.0 ^ tag))
    }

    pub(crate) fn serial(self) -> Serial {
        Serial(self.0 as u64 ^ (self.0 >> 64) as u64)
    }
}

impl fmt::Display for TxHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for TxHandle {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = Some(text.trim()).filter(|it| it.len() == 32 && !it.starts_with('+'));
        let number = digits.and_then(|digits| u128::from_str_radix(digits, 16).ok());
        number.map(Self).ok_or("a handle is the 32 hexadecimal digits that `skink tx begin` prints")
    }
}

impl TryFrom<String> for TxHandle {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<TxHandle> for String {
    fn from(handle: TxHandle) -> Self {
        handle.to_string()
    }
}

/// What to do with intents once they are whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Commit them.
    Commit,
    /// Keep them for whoever takes the transaction over.
    Release,
}

/// A call on a transaction. Its data, both ways, is the request's payload.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "the variants document the fields")]
pub enum TxCall {
    /// Answers with the handle and the version that it reads at, as [`Begun`] has them.
    Begin(Isolation),
    /// Brings the part of the intents at `offset`, of `total` bytes. Parts come in order.
    Send { handle: TxHandle, ending: Ending, offset: u32, total: u32 },
    /// Answers with the intents' total length in 8 bytes, and then up to `length` of them from
    /// `offset`. At offset 0 it takes a released transaction over.
    Take { handle: TxHandle, offset: u32, length: u32 },
    /// Succeeds if the transaction has not committed. After that it never will.
    Abort(TxHandle),
}

/// The answer to [`TxCall::Begin`].
#[derive(Clone, Copy, Debug)]
pub struct Begun {
    /// The new transaction.
    pub handle: TxHandle,
    /// The last commit that it sees.
    pub version: Version,
}

impl Begun {
    /// The size of its encoding.
    pub const BYTES: usize = 24;

    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        out.extend(self.handle.0.to_le_bytes().into_iter().chain(self.version.0.to_le_bytes()));
    }

    /// `None` if there are too few bytes.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (handle, rest) = bytes.split_first_chunk()?;
        let version = Version(u64::from_le_bytes(*rest.first_chunk()?));
        Some(Self { handle: TxHandle(u128::from_le_bytes(*handle)), version })
    }
}

/// An open transaction.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TxStatus {
    /// Its handle.
    pub handle: TxHandle,
    /// What it was begun with.
    pub isolation: Isolation,
    /// The host that began it, if one did.
    pub host: Option<Nqn>,
    /// Its age.
    pub seconds: f64,
    /// Whether it waits to be taken over.
    pub released: bool,
}
