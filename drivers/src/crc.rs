//! CRC32C, as NVMe/TCP digests and the store both use it.

use crc_fast::{CrcAlgorithm, Digest};

/// A CRC32C (Castagnoli) value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Crc(pub u32);

impl Crc {
    /// The checksum of `bytes`.
    #[inline]
    pub fn of(bytes: &[u8]) -> Self {
        Self(crc_fast::crc32_iscsi(bytes))
    }
}

/// A checksum over several slices.
pub struct CrcStream(Digest);

impl Default for CrcStream {
    fn default() -> Self {
        Self(Digest::new(CrcAlgorithm::Crc32Iscsi))
    }
}

impl CrcStream {
    /// Appends `bytes`.
    pub fn add(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.update(bytes);
        self
    }

    /// The checksum of everything added.
    pub fn finish(&self) -> Crc {
        Crc(self.0.finalize() as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_standard_check_value() {
        assert_eq!(Crc::of(b"123456789"), Crc(0xe306_9283));
        assert_eq!(CrcStream::default().add(b"1234").add(b"56789").finish(), Crc(0xe306_9283));
    }
}
