//! Keys, in the text that `nvme gen-dhchap-key` and `nvme gen-tls-key` print.
//!
//! None has `Display`, and `Debug` and the errors show nothing of them.

use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use crate::hash::Hash;

/// Why some text is not a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// It is not in the form that starts so, which that command makes.
    #[error("it is not one key like {0}:01:…:; make one with `{1}`")]
    Form(&'static str, &'static str),
    /// Its own checksum does not match.
    #[error("the key fails its checksum; copy it again, whole")]
    Checksum,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Material {
    /// What binds it to a name before use.
    pub transform: Option<Hash>,
    pub bytes: Vec<u8>,
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    (crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32IsoHdlc, bytes) as u32).to_le_bytes()
}

impl Material {
    /// Its length is that of one of `hashes`. `None` if the form is wrong; it includes the checksum.
    fn decode(text: &str, prefix: &str, hashes: &[Hash]) -> Option<Self> {
        let fields = text.trim().strip_prefix(prefix)?.strip_prefix(':')?.strip_suffix(':')?;
        let (id, encoded) = fields.split_once(':')?;
        let transform = match id.parse().ok()? {
            0 => None,
            id => Some(Hash::from_id(id).filter(|hash| hashes.contains(hash))?),
        };
        let bytes = BASE64_STANDARD.decode(encoded).ok()?;
        hashes
            .iter()
            .any(|hash| hash.bytes() + 4 == bytes.len())
            .then_some(Self { transform, bytes })
    }

    fn verified(mut self) -> Result<Self, KeyError> {
        let sum = self.bytes.split_off(self.bytes.len() - 4);
        (sum == checksum(&self.bytes)).then_some(self).ok_or(KeyError::Checksum)
    }

    fn encode(&self, prefix: &str) -> String {
        let encoded = BASE64_STANDARD.encode([&self.bytes[..], &checksum(&self.bytes)].concat());
        format!("{prefix}:{:02}:{encoded}:", self.transform.map_or(0, |hash| hash as u8))
    }
}

macro_rules! key {
    ($(#[$doc:meta])* $name:ident, $prefix:literal, $maker:literal, $hashes:expr) => {
        $(#[$doc])*
        #[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub struct $name(pub(crate) Material);

        impl $name {
            /// What its text starts with.
            pub const PREFIX: &str = $prefix;

            /// A new, random one.
            pub fn generate() -> Self {
                Self(Material { transform: Some(Hash::Sha256), bytes: crate::random(32) })
            }
        }

        impl FromStr for $name {
            type Err = KeyError;

            fn from_str(text: &str) -> Result<Self, KeyError> {
                let material = Material::decode(text, $prefix, $hashes);
                material.ok_or(KeyError::Form($prefix, $maker))?.verified().map(Self)
            }
        }

        impl TryFrom<String> for $name {
            type Error = KeyError;

            fn try_from(text: String) -> Result<Self, KeyError> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(key: $name) -> Self {
                key.0.encode($prefix)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(stringify!($name))
            }
        }
    };
}

key! {
    /// A secret for DH-HMAC-CHAP.
    ChapKey, "DHHC-1", "skink host key secret", &Hash::ALL
}

key! {
    /// A pre-shared key for TLS.
    TlsKey, "NVMeTLSkey-1", "skink host key tls", &[Hash::Sha256, Hash::Sha384]
}

/// What a host and an appliance share.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Keys {
    /// What the host proves itself with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<ChapKey>,
    /// What the appliance proves itself with. It needs `secret` too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub controller_secret: Option<ChapKey>,
    /// What encrypts their traffic, and proves each to the other.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<TlsKey>,
}

impl Keys {
    /// These, and of `older` the kinds that these lack.
    pub fn or(self, older: Self) -> Self {
        Self {
            secret: self.secret.or(older.secret),
            controller_secret: self.controller_secret.or(older.controller_secret),
            tls: self.tls.or(older.tls),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_survives_its_text_but_no_change_to_that_and_is_never_shown() {
        let key = ChapKey::generate();
        let text = String::from(key.clone());
        assert_eq!(format!(" {text}\n").parse(), Ok(key.clone()));
        assert_eq!(format!("{key:?}"), "ChapKey");
        assert!(text.parse::<TlsKey>().is_err());
        for at in 0..text.len() {
            let other = if &text[at..=at] == "A" { "B" } else { "A" };
            for broken in [&text[..at], &format!("{}{other}{}", &text[..at], &text[at + 1..])] {
                assert!(
                    !broken.parse::<ChapKey>().unwrap_err().to_string().contains(&text[10..20])
                );
            }
        }
    }
}
