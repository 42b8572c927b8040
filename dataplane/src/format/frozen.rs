//! Every JSON field of format 1. One that lost its name would otherwise be dropped in silence.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::journal::Manifest;
use super::label::Label;

const MANIFEST: &str = include_str!("../../../tests/fixtures/format-1-manifest.json");
const LABEL: &str = include_str!("../../../tests/fixtures/format-1-label.json");

fn round_trip<T: Serialize + DeserializeOwned>(text: &str) -> T {
    let parsed = serde_json::from_str(text).unwrap();
    assert_eq!(json!(parsed), text.parse::<Value>().unwrap());
    parsed
}

#[test]
fn every_field_is_kept() {
    assert!(round_trip::<Manifest>(MANIFEST).is_sound());
    assert!(round_trip::<Label>(LABEL).geometry.is_sound());
}

fn changed<T: DeserializeOwned>(text: &str, path: &str, value: u64) -> T {
    let mut json: Value = text.parse().unwrap();
    *json.pointer_mut(path).unwrap() = value.into();
    serde_json::from_value(json).unwrap()
}

#[test]
fn contradictions_are_noticed() {
    for (path, value) in [
        ("/catalog/volumes/0/id", 9),
        ("/catalog/volumes/0/size", 4097),
        ("/catalog/volumes/0/nsid", 2),
        ("/catalog/volumes/0/nsid", 4097),
        ("/catalog/volumes/0/start/1", u64::MAX),
        ("/catalog/volumes/0/base/volume", 3),
        ("/catalog/volumes/0/base/end", 1 << 41),
        ("/catalog/volumes/1/replica/round/size", 4096),
        ("/catalog/volumes/2/base/volume", 5),
        ("/catalog/snapshots/0/id", 4),
        ("/catalog/snapshots/0/base/version", u64::MAX),
        ("/catalog/last_id", 13),
        ("/last_version", u64::MAX),
        ("/outcomes/next", u64::MAX),
        ("/timelines/2/latest/0", u64::MAX),
        ("/timelines/2/latest/1", u64::MAX - 1),
    ] {
        assert!(!changed::<Manifest>(MANIFEST, path, value).is_sound(), "{path}");
    }
    assert!(!changed::<Label>(LABEL, "/geometry/end", 1 << 30).geometry.is_sound());
}
