//! The values that users type in options and in skink.toml.

use skink_dataplane::{SnapshotName, VolumeName};
use skink_service::address::{self, Endpoint};
use skink_service::devices::parse_array;
use skink_service::hosts::Granted;
use skink_service::units::{self, Bandwidth, Cores, NewSize, Size};

use crate::input::Input;

const PIECES: [&str; 32] = [
    "0",
    "1",
    "9",
    "000",
    "18446744073709551615",
    ".",
    ",",
    "_",
    " ",
    "+",
    "-",
    ":",
    "::",
    "%",
    "[",
    "]",
    "@",
    "/s",
    "ps",
    "k",
    "M",
    "Gi",
    "b",
    "bit",
    "y",
    "ro",
    "é",
    "İ",
    "fe80",
    "lo",
    "mem:",
    "nvme:",
];

fn parse(text: &str) {
    let _ = (units::count(text), units::time(text), units::time_remark(text), parse_array(text));
    let _ = (text.parse::<Cores>(), text.parse::<SnapshotName>());
    let _ = (Size::remark(text), Bandwidth::remark(text), address::remark(text));
    if let Ok(size) = text.parse::<NewSize>() {
        assert_eq!(serde_json::Value::from(size).try_into(), Ok(size));
    }
    if text.parse::<VolumeName>().is_ok() {
        for grant in [text.to_owned(), format!("{text}:ro")] {
            assert_eq!(grant.parse::<Granted>().map(String::from), Ok(grant));
        }
    }
    // Any other host would be looked up.
    if address::split(text).is_ok_and(|(host, _)| host.contains(':')) {
        let endpoint = Endpoint::parse(text, 1).unwrap();
        assert_eq!(Endpoint::parse(&endpoint.to_string(), 2), Ok(endpoint));
    }
}

pub fn spellings(bytes: &[u8]) {
    parse(&String::from_utf8_lossy(bytes));
    let input = &mut Input(bytes);
    while !input.is_empty() {
        parse(&(0..input.below(8)).map(|_| input.pick(&PIECES)).collect::<String>());
    }
}
