//! Bytes in JSON, as base 64.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, Serializer, de};

pub(crate) fn serialize<'a, S: Serializer>(
    bytes: impl IntoIterator<Item = &'a u8>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer
        .serialize_str(&BASE64_STANDARD.encode(bytes.into_iter().copied().collect::<Vec<_>>()))
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>, T: From<Vec<u8>>>(
    deserializer: D,
) -> Result<T, D::Error> {
    BASE64_STANDARD
        .decode(String::deserialize(deserializer)?)
        .map(T::from)
        .map_err(de::Error::custom)
}
