//! The hash functions, under NVMe's numbers.

use hkdf::Hkdf;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256, Sha384, Sha512};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Hash {
    Sha256 = 1,
    Sha384,
    Sha512,
}

macro_rules! with {
    ($hash:expr, $name:ident => $body:expr) => {
        match $hash {
            Hash::Sha256 => {
                type $name = Sha256;
                $body
            }
            Hash::Sha384 => {
                type $name = Sha384;
                $body
            }
            Hash::Sha512 => {
                type $name = Sha512;
                $body
            }
        }
    };
}

impl Hash {
    pub const ALL: [Self; 3] = [Self::Sha256, Self::Sha384, Self::Sha512];

    pub fn from_id(id: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|&hash| hash as u8 == id)
    }

    pub fn bytes(self) -> usize {
        with!(self, H => H::output_size())
    }

    pub fn digest(self, data: &[u8]) -> Vec<u8> {
        with!(self, H => H::digest(data).to_vec())
    }

    pub fn hmac(self, key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
        with!(self, H => {
            let mut mac = Hmac::<H>::new_from_slice(key).expect("it takes any length");
            parts.iter().for_each(|part| mac.update(part));
            mac.finalize().into_bytes().to_vec()
        })
    }

    /// With no salt.
    pub fn hkdf(self, key: &[u8], info: &[&[u8]], length: usize) -> Vec<u8> {
        let mut output = vec![0; length];
        with!(self, H => Hkdf::<H>::new(None, key).expand_multi_info(info, &mut output))
            .expect("keys are short");
        output
    }
}
