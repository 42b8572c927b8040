//! Parsers for the values of options.

use std::time::Duration;

use skink_apps::kv::Index;
use skink_client::Consistency;
use skink_dataplane::{
    BlockSize, Bounds, Cleaning, Isolation, Placement, Share, Stamp, VolumeName,
};

pub use crate::config::address;
use crate::units::Size;

pub fn block_size(text: &str) -> Result<BlockSize, &'static str> {
    u32::try_from(text.parse::<Size>()?.0).unwrap_or(0).try_into()
}

pub fn share(text: &str) -> Result<Share, &'static str> {
    text.parse::<u16>().unwrap_or(0).try_into()
}

pub fn cleaner(text: &str) -> Result<Cleaning, &'static str> {
    serde_json::from_value(text.into())
        .map_err(|_| "the cleaner is move-to-tail or compact-in-body")
}

pub fn placement(text: &str) -> Result<Placement, &'static str> {
    serde_json::from_value(text.into()).map_err(|_| "the placement is chain or rotate")
}

/// A bare number is seconds.
pub fn time(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.trim().parse().ok().and_then(|it| Duration::try_from_secs_f64(it).ok());
    seconds
        .or(humantime::parse_duration(text).ok())
        .ok_or("not a time, like 500ms, 90s, 15min or 2h")
}

pub fn age(text: &str) -> Result<u32, &'static str> {
    time(text)?.as_nanos().div_ceil(1_000_000_000).try_into().map_err(|_| "it is 136 years at most")
}

pub fn version(text: &str) -> Result<Stamp, &'static str> {
    let number = text.trim().parse().ok().filter(|&it| it < Stamp::ANY.0);
    number.map(Stamp).ok_or("not a version, like 17; see `skink volume versions`")
}

pub fn bounds(text: &str) -> Result<Bounds, &'static str> {
    let Some((low, high)) = text.split_once("..") else {
        return version(text).map(Bounds::exactly);
    };
    let end = |text: &str, open| if text.is_empty() { Ok(open) } else { version(text) };
    let bounds = Bounds { low: end(low, Stamp(0))?, high: end(high, Stamp::ANY)? };
    (bounds.low <= bounds.high).then_some(bounds).ok_or("LOW is above HIGH")
}

pub fn isolation(text: &str) -> Result<Isolation, &'static str> {
    serde_json::from_value(text.into()).map_err(|_| "the isolation is serializable or snapshot")
}

pub fn volume_or_snapshot(text: &str) -> Result<String, &'static str> {
    text.splitn(2, '@')
        .try_for_each(|name| name.parse::<VolumeName>().map(drop))
        .map(|()| text.to_owned())
}

pub fn index(text: &str) -> Result<Index, &'static str> {
    match text {
        "hash" => Ok(Index::Hash),
        "btree" => Ok(Index::BTree),
        _ => Err("the index is hash or btree"),
    }
}

pub fn consistency(text: &str) -> Result<Consistency, &'static str> {
    const LEVELS: &str = "the level is strong, eventual, or like age=5s or versions=100";
    match text.split_once('=').unwrap_or((text, "")) {
        ("strong", "") => Ok(Consistency::Strong),
        ("eventual", "") => Ok(Consistency::Eventual),
        ("age", age) => time(age).map(Consistency::BoundedAge),
        ("versions", count) => count.parse().map(Consistency::BoundedVersions).map_err(|_| LEVELS),
        _ => Err(LEVELS),
    }
}
