//! PSK identities, and the keys that go with them, as the NVMe/TCP specification derives them.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::TlsKey;
use crate::hash::Hash;

/// What a TLS handshake is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Names {
    /// The host's NQN.
    pub host: String,
    /// The subsystem's.
    pub subsystem: String,
}

/// Gives the key that goes with the names, if there is one.
pub type FindKey<'a> = &'a dyn Fn(&Names) -> Option<TlsKey>;

/// What TLS itself is given.
#[derive(Clone)]
pub(super) struct Psk {
    pub identity: Vec<u8>,
    pub hash: Hash,
    pub key: Vec<u8>,
}

/// nvme-cli before 2.16 lays HKDF's label out in a way of its own.
#[derive(Clone, Copy)]
enum Dialect {
    Standard,
    OldNvmeCli,
}

impl Dialect {
    fn expand(self, hash: Hash, key: &[u8], label: &str, context: &str, length: usize) -> Vec<u8> {
        let (label, context, short) = (format!("tls13 {label}"), context.as_bytes(), length as u16);
        let (label, lengths) = (label.as_bytes(), [label.len() as u8, context.len() as u8]);
        match self {
            Self::Standard => hash.hkdf(
                key,
                &[&short.to_be_bytes(), &lengths[..1], label, &lengths[1..], context],
                length,
            ),
            Self::OldNvmeCli => hash.hkdf(key, &[&short.to_le_bytes(), label, context], length),
        }
    }
}

impl Psk {
    fn derive(
        TlsKey(key): &TlsKey,
        names: &Names,
        version: u8,
        hash: Hash,
        dialect: Dialect,
    ) -> Self {
        let Names { host, subsystem } = names;
        let bound = |hash| dialect.expand(hash, &key.bytes, "HostNQN", host, key.bytes.len());
        let retained = key.transform.map_or_else(|| key.bytes.clone(), bound);
        let mut identity = format!("NVMe{version}R{:02} {host} {subsystem}", hash as u8);
        let mut context = identity.clone();
        if version > 0 {
            let both = format!("{host} {subsystem} NVMe-over-Fabrics");
            let digest = BASE64_STANDARD.encode(hash.hmac(&retained, &[both.as_bytes()]));
            (identity, context) =
                (format!("{identity} {digest}"), format!("{:02} {digest}", hash as u8));
        }
        let key = dialect.expand(hash, &retained, "nvme-tls-psk", &context, hash.bytes());
        Self { identity: identity.into_bytes(), hash, key }
    }

    /// Of version 0, which every target knows.
    pub fn offer(key: &TlsKey, names: &Names) -> Self {
        let hash =
            if key.0.bytes.len() == Hash::Sha256.bytes() { Hash::Sha256 } else { Hash::Sha384 };
        Self::derive(key, names, 0, hash, Dialect::Standard)
    }

    /// The one that a host means by `identity`, if `find` has a key that gives it.
    pub fn named(identity: &[u8], find: FindKey<'_>) -> Option<(Self, Names)> {
        let mut words = str::from_utf8(identity).ok()?.split(' ');
        let &[b'N', b'V', b'M', b'e', version @ b'0'..=b'1', b'R', b'0', hash @ b'1'..=b'2'] =
            words.next()?.as_bytes()
        else {
            return None;
        };
        let names = Names { host: words.next()?.to_owned(), subsystem: words.next()?.to_owned() };
        let (key, hash) = (find(&names)?, Hash::from_id(hash - b'0')?);
        let mut all = [Dialect::Standard, Dialect::OldNvmeCli]
            .into_iter()
            .map(|dialect| Self::derive(&key, &names, version - b'0', hash, dialect));
        Some((all.find(|psk| psk.identity == identity)?, names))
    }
}

/// Those in the `pre_shared_key` extension of a ClientHello.
pub(super) fn offered(extension: &[u8]) -> impl Iterator<Item = &[u8]> {
    fn counted<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
        let length = u16::from_be_bytes(rest.split_off(..2)?.try_into().ok()?);
        rest.split_off(..length.into())
    }
    let mut list = counted(&mut { extension }).unwrap_or_default();
    // Each is followed by an age.
    std::iter::from_fn(move || counted(&mut list).filter(|_| list.split_off(..4).is_some()))
}
