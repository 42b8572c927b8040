//! The methods on data, and their parameters.

use std::fmt::Display;
use std::net::SocketAddr;

use serde::{Deserialize, Deserializer, Serialize, de};
use skink_apps::kv::Index;
use skink_client::{Bounds, ChapKey, Consistency, Isolation, Stamp, TlsKey, TxHandle};
use skink_dataplane::{Nqn, VolumeName};

use crate::args::values;
use crate::calls::Base64;

/// Text, or `{"base64": ...}`.
#[derive(Serialize, Deserialize)]
#[serde(untagged, deny_unknown_fields, expecting = r#"expected text, or {"base64": ...}"#)]
pub enum Bytes {
    Text(String),
    Encoded { base64: Base64 },
}

impl Bytes {
    pub fn get(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Encoded { base64 } => &base64.0,
        }
    }
}

/// A value that is written as on the command line.
pub struct Spelled<T>(pub T);

fn spelled<'de, D: Deserializer<'de>, T, E: Display>(
    deserializer: D,
    parse: fn(&str) -> Result<T, E>,
) -> Result<Spelled<T>, D::Error> {
    let value = serde_json::Value::deserialize(deserializer)?;
    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    parse(&text).map(Spelled).map_err(de::Error::custom)
}

macro_rules! spell {
    ($($type:ty => $parse:expr),*) => {
        $(impl<'de> Deserialize<'de> for Spelled<$type> {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                spelled(deserializer, $parse)
            }
        })*
    };
}

spell!(Bounds => values::bounds, Consistency => values::consistency, Index => values::index, SocketAddr => values::address);

/// `volume` may be a snapshot's name.
#[derive(Deserialize)]
#[serde(tag = "method", content = "params", deny_unknown_fields)]
pub enum Method {
    #[serde(rename = "read")]
    Read {
        volume: String,
        offset: u64,
        length: u64,
        tx: Option<TxHandle>,
        at: Option<Spelled<Bounds>>,
    },
    #[serde(rename = "write")]
    Write { volume: String, offset: u64, data: Bytes, tx: Option<TxHandle>, at: Option<Stamp> },
    #[serde(rename = "volume.versions")]
    Versions { volume: String, offset: Option<u64>, at: Option<Spelled<Bounds>> },
    #[serde(rename = "tx.begin")]
    Begin { isolation: Option<Isolation> },
    #[serde(rename = "tx.commit")]
    Commit { tx: TxHandle },
    #[serde(rename = "tx.abort")]
    Abort { tx: TxHandle },
    #[serde(rename = "replicate")]
    Replicate {
        volume: VolumeName,
        to: Spelled<SocketAddr>,
        host: Option<Nqn>,
        secret: Option<ChapKey>,
        controller_secret: Option<ChapKey>,
        tls_key: Option<TlsKey>,
    },
    #[serde(rename = "doctor")]
    Doctor,
    #[serde(rename = "kv.format")]
    KvFormat { volume: String, index: Spelled<Index>, force: Option<bool> },
    #[serde(rename = "kv.put")]
    KvPut { volume: String, key: Bytes, value: Bytes, tx: Option<TxHandle> },
    #[serde(rename = "kv.get")]
    KvGet {
        volume: String,
        key: Bytes,
        tx: Option<TxHandle>,
        consistency: Option<Spelled<Consistency>>,
    },
    #[serde(rename = "kv.delete")]
    KvDelete { volume: String, key: Bytes, tx: Option<TxHandle> },
    #[serde(rename = "kv.scan")]
    KvScan {
        volume: String,
        from: Option<Bytes>,
        to: Option<Bytes>,
        reverse: Option<bool>,
        limit: Option<usize>,
        keys: Option<bool>,
        tx: Option<TxHandle>,
    },
    #[serde(rename = "kv.check")]
    KvCheck { volume: String },
    #[serde(rename = "fs.format")]
    FsFormat { volume: String, force: Option<bool> },
    #[serde(rename = "fs.put")]
    FsPut { volume: String, path: Bytes, data: Bytes, offset: Option<u64>, tx: Option<TxHandle> },
    #[serde(rename = "fs.cat")]
    FsCat {
        volume: String,
        path: Bytes,
        offset: Option<u64>,
        length: Option<u64>,
        tx: Option<TxHandle>,
    },
    #[serde(rename = "fs.ls")]
    FsLs { volume: String, path: Bytes, tx: Option<TxHandle> },
    #[serde(rename = "fs.rm")]
    FsRm { volume: String, path: Bytes, tx: Option<TxHandle> },
    #[serde(rename = "fs.check")]
    FsCheck { volume: String },
}
