//! The checksums of data and of metadata.
//!
//! They are keyed and not linear. A CRC is neither, and all blocks that end in their own CRC32C, as
//! file systems write them, have the same one. Blocks stored by format 1 keep theirs until they move.

use siphasher::sip::SipHasher24;
use skink_drivers::Crc;
use twox_hash::XxHash3_64;
use uuid::Uuid;
use zerocopy::little_endian::U32;

use super::{Block, Salt, v1};

/// The magic number and the checksum.
pub(super) const SEAL_BYTES: usize = 12;

/// A keyed checksum, or below 2³² the CRC32C of format 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Checksum(pub u64);

impl Checksum {
    /// No block has it: the bytes are known to be wrong.
    pub const LOST: Self = Self(u64::MAX);

    #[inline]
    pub fn is_crc(self) -> bool {
        self.0 >> 32 == 0
    }

    pub(super) fn of_halves(low: U32, high: U32) -> Self {
        Self(u64::from(high.get()) << 32 | u64::from(low.get()))
    }
}

impl From<Crc> for Checksum {
    fn from(crc: Crc) -> Self {
        Self(crc.0.into())
    }
}

/// The magic numbers of one kind of structure.
#[derive(Clone, Copy)]
pub(super) struct Kind {
    pub magic: &'static [u8; 4],
    pub in_format_1: Option<&'static [u8; 4]>,
}

/// An intact structure.
pub(super) struct Unsealed<'a> {
    pub bytes: &'a [u8],
    /// A CRC, if format 1 wrote it.
    pub checksum: Checksum,
}

/// A store's secrets. No host ever sees them, so none can make two blocks collide, and no block of a
/// user, or of an earlier store on the same device, can pass for metadata.
pub(crate) struct ChecksumKey {
    salt: Salt,
    secret: [u8; 192],
    /// For the simulator, which must notice the difference.
    #[cfg(feature = "sabotage")]
    pub writes_crcs: bool,
}

impl ChecksumKey {
    /// Both are in every label of format 1 too, so a migration has no new key to agree on.
    pub fn new(salt: Salt, secret: Uuid) -> Self {
        let (expander, mut expanded) = (SipHasher24::new_with_key(secret.as_bytes()), [0; 192]);
        for (word, index) in expanded.chunks_exact_mut(8).zip(0u8..) {
            let message = [b"checksum", &salt.0.to_le_bytes()[..], &[index]].concat();
            word.copy_from_slice(&expander.hash(&message).to_le_bytes());
        }
        Self {
            salt,
            secret: expanded,
            #[cfg(feature = "sabotage")]
            writes_crcs: false,
        }
    }

    #[inline]
    fn hash(&self, bytes: &[u8]) -> Checksum {
        let hash = XxHash3_64::oneshot_with_secret(&self.secret, bytes).expect("it is long enough");
        Checksum(hash.clamp(1 << 32, Checksum::LOST.0 - 1))
    }

    /// The checksum to store for `block`.
    #[inline]
    pub fn of(&self, block: &Block) -> Checksum {
        #[cfg(feature = "sabotage")]
        if self.writes_crcs {
            return Crc::of(block).into();
        }
        self.hash(block)
    }

    /// The checksum for a copy of a good `block` that has `checksum`.
    #[inline]
    pub fn of_copy(&self, block: &Block, checksum: Checksum) -> Checksum {
        if checksum.is_crc() { self.of(block) } else { checksum }
    }

    /// Whether `block` has a checksum of either kind.
    #[inline]
    pub fn matches(&self, block: &Block, checksum: Checksum) -> bool {
        checksum == if checksum.is_crc() { Crc::of(block).into() } else { self.hash(block) }
    }

    /// The good one among the `copies` of a block.
    pub fn choose<T: std::ops::Deref<Target = Block>>(
        &self,
        copies: impl IntoIterator<Item = T>,
        checksum: Checksum,
    ) -> Choice<T> {
        let mut matching = copies.into_iter().filter(|copy| self.matches(copy, checksum));
        match matching.next() {
            None => Choice::None,
            Some(first) if checksum.is_crc() && matching.any(|other| *other != *first) => {
                Choice::Ambiguous(first)
            }
            Some(first) => Choice::Good(first),
        }
    }

    /// Clears `block`, lets `fill` write what follows the seal, and seals it.
    pub(super) fn seal(
        &self,
        kind: Kind,
        block: &mut Block,
        fill: impl FnOnce(&mut [u8]),
    ) -> Checksum {
        block.fill(0);
        fill(&mut block[SEAL_BYTES..]);
        let checksum = self.hash(&block[SEAL_BYTES..]);
        block[..4].copy_from_slice(&self.salt.magic(kind.magic));
        block[4..SEAL_BYTES].copy_from_slice(&checksum.0.to_le_bytes());
        checksum
    }

    /// `None` unless `block` is an intact one of this kind, in either format.
    pub(super) fn unseal<'a>(&self, kind: Kind, block: &'a Block) -> Option<Unsealed<'a>> {
        if block[..4] != self.salt.magic(kind.magic) {
            return v1::unseal(self.salt, kind.in_format_1?, block);
        }
        let (bytes, checksum) = (&block[SEAL_BYTES..], self.hash(&block[SEAL_BYTES..]));
        (block[4..SEAL_BYTES] == checksum.0.to_le_bytes()).then_some(Unsealed { bytes, checksum })
    }
}

/// What a checksum says of the copies of one block.
pub(crate) enum Choice<T> {
    Good(T),
    /// This one matches a CRC, and so does another that differs. Either may be the right one.
    Ambiguous(T),
    None,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ending_in_its_crc(byte: u8) -> Block {
        let mut block = [byte; 4096];
        let crc = Crc::of(&block[..4092]);
        block[4092..].copy_from_slice(&crc.0.to_le_bytes());
        block
    }

    #[test]
    fn blocks_with_one_crc_are_told_apart() {
        let (key, [a, b]) = (ChecksumKey::new(Salt(1), Uuid::max()), [1, 2].map(ending_in_its_crc));
        assert_eq!(Crc::of(&a), Crc::of(&b));
        assert!(matches!(key.choose([&b, &a], key.of(&a)), Choice::Good(good) if *good == a));
        assert!(matches!(key.choose([&b, &a], Crc::of(&a).into()), Choice::Ambiguous(_)));
        assert!(matches!(key.choose([&a, &a], Crc::of(&a).into()), Choice::Good(_)));
    }

    #[test]
    fn each_store_has_its_own_checksums() {
        let of =
            |salt, secret| ChecksumKey::new(Salt(salt), Uuid::from_u128(secret)).of(&[0; 4096]);
        assert!(of(1, 1) != of(2, 1) && of(1, 1) != of(1, 2) && !of(1, 1).is_crc());
    }
}
