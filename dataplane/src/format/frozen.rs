//! Every JSON field of format 1. One that lost its name would otherwise be dropped in silence.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::journal::Manifest;
use super::label::Label;
use crate::catalog::{Amendment, Catalog};

const MANIFEST: &str = include_str!("../../../tests/fixtures/format-1-manifest.json");
const AMENDMENT: &str = include_str!("../../../tests/fixtures/format-1-amendment.json");
const LABEL: &str = include_str!("../../../tests/fixtures/format-1-label.json");

fn round_trip<T: Serialize + DeserializeOwned>(text: &str) -> T {
    let parsed = serde_json::from_str(text).unwrap();
    assert_eq!(json!(parsed), text.parse::<Value>().unwrap());
    parsed
}

fn load(whole: Manifest) -> Option<Catalog> {
    Some(Manifest::restated(whole)?.catalog)
}

#[test]
fn every_field_is_kept() {
    let catalog = load(round_trip(MANIFEST)).unwrap().amended(&round_trip(AMENDMENT)).unwrap();
    let ids: Vec<_> = catalog.exported().map(|volume| volume.id.0).collect();
    assert_eq!(ids, [2, 3, 4, 15, 11, 12, 13, 14]);
    assert_eq!(
        (catalog.hosts().len(), catalog.programs().len(), catalog.denied().len()),
        (0, 0, 2)
    );
    assert!(round_trip::<Label>(LABEL).geometry.is_sound());
}

#[test]
fn a_field_too_many_or_too_few_is_noticed() {
    let opens = |change: &dyn Fn(&mut Value)| {
        let mut json: Value = MANIFEST.parse().unwrap();
        change(&mut json);
        serde_json::from_value(json).ok().and_then(load).is_some()
    };
    assert!(opens(&|_| {}));
    assert!(!opens(&|json| json["snapshots"] = json!([])));
    assert!(!opens(&|json| json["catalog"]["snapshots"] = json!([])));
    for field in MANIFEST.parse::<Value>().unwrap().as_object().unwrap().keys() {
        assert!(!opens(&|json| _ = json.as_object_mut().unwrap().remove(field)), "{field}");
    }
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
        ("/catalog/volumes/9/nsid", 20),
        ("/catalog/volumes/0/size", 4097),
        ("/catalog/volumes/0/nsid", 2),
        ("/catalog/volumes/0/nsid", u32::MAX.into()),
        ("/catalog/volumes/0/start/1", u64::MAX),
        ("/catalog/volumes/0/base/volume", 3),
        ("/catalog/volumes/0/base/end", 1 << 41),
        ("/catalog/volumes/1/replica/round/size", 4096),
        ("/catalog/volumes/2/base/volume", 5),
        ("/catalog/volumes/8/id", 4),
        ("/catalog/volumes/8/base/version", u64::MAX),
        ("/catalog/last_id", 13),
        ("/last_version", u64::MAX),
        ("/outcomes/next", u64::MAX),
        ("/timelines/2/latest/0", u64::MAX),
        ("/timelines/2/latest/1", u64::MAX - 1),
    ] {
        assert!(load(changed(MANIFEST, path, value)).is_none(), "{path}");
    }
    let catalog = load(round_trip(MANIFEST)).unwrap();
    for (path, value) in [
        ("/volumes/0/nsid", 1),
        ("/volumes/0/base/volume", 10),
        ("/retired/0/id", 9),
        ("/removed/0", 0),
        ("/removed/0", 1),
        ("/removed/0", 15),
        ("/last_id", 14),
    ] {
        let amendment: Amendment = changed(AMENDMENT, path, value);
        assert!(catalog.clone().amended(&amendment).is_none(), "{path} {value}");
    }
    assert!(!changed::<Label>(LABEL, "/geometry/end", 1 << 30).geometry.is_sound());
}
