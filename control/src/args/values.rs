//! Parsers for the values of options.

use std::convert::Infallible;
use std::fmt::Display;
use std::ops::RangeInclusive;

use skink_apps::kv::Index;
use skink_client::Consistency;
use skink_dataplane::{
    BlockSize, Bounds, Cleaning, Isolation, Placement, Share, Stamp, VolumeName,
};
pub use skink_service::address::address;

pub use crate::units::time;
use crate::units::{Bandwidth, Size, count};

/// One of a few words, in any case.
fn word(text: &str) -> String {
    text.trim().to_ascii_lowercase().replace('_', "-")
}

pub fn trimmed(text: &str) -> Result<String, Infallible> {
    Ok(text.trim().to_owned())
}

pub fn count_in<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: TryFrom<u64> + PartialOrd + Display + Clone,
{
    move |text| {
        let fitting = T::try_from(count(text)?).ok().filter(|it| range.contains(it));
        fitting.ok_or_else(|| format!("it is from {} to {}", range.start(), range.end()))
    }
}

fn is_no_limit(text: &str) -> bool {
    ["none", "off", "unlimited"].contains(&word(text).as_str())
}

pub fn iops(text: &str) -> Result<u64, &'static str> {
    if is_no_limit(text) { Ok(0) } else { count(text.trim_end_matches("/s")) }
}

pub fn bandwidth(text: &str) -> Result<Bandwidth, &'static str> {
    if is_no_limit(text) { Ok(Bandwidth(0)) } else { text.parse() }
}

pub fn block_size(text: &str) -> Result<BlockSize, &'static str> {
    u32::try_from(text.parse::<Size>()?.0).unwrap_or(0).try_into()
}

pub fn share(text: &str) -> Result<Share, &'static str> {
    u16::try_from(count(text).unwrap_or(0)).unwrap_or(0).try_into()
}

pub fn cleaner(text: &str) -> Result<Cleaning, &'static str> {
    serde_json::from_value(word(text).into())
        .map_err(|_| "the cleaner is move-to-tail or compact-in-body")
}

pub fn placement(text: &str) -> Result<Placement, &'static str> {
    serde_json::from_value(word(text).into()).map_err(|_| "the placement is chain or rotate")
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
    serde_json::from_value(word(text).into())
        .map_err(|_| "the isolation is serializable or snapshot")
}

pub fn volume_or_snapshot(text: &str) -> Result<String, &'static str> {
    text.splitn(2, '@')
        .try_for_each(|name| name.parse::<VolumeName>().map(drop))
        .map(|()| text.to_owned())
}

pub fn index(text: &str) -> Result<Index, &'static str> {
    match word(text).as_str() {
        "hash" => Ok(Index::Hash),
        "btree" | "b-tree" => Ok(Index::BTree),
        _ => Err("the index is hash or btree"),
    }
}

pub fn consistency(text: &str) -> Result<Consistency, &'static str> {
    const LEVELS: &str = "the level is strong, eventual, or like age=5s or versions=100";
    let (level, bound) = text.split_once('=').unwrap_or((text, ""));
    match (word(level).as_str(), bound) {
        ("strong", "") => Ok(Consistency::Strong),
        ("eventual", "") => Ok(Consistency::Eventual),
        ("age", age) => time(age).map(Consistency::BoundedAge),
        ("versions", most) => count(most).map(Consistency::BoundedVersions).map_err(|_| LEVELS),
        _ => Err(LEVELS),
    }
}
