//! Puts the log's copy of the catalog together again, for salvage.

use std::collections::BTreeMap;

use crate::catalog::Catalog;
use crate::format::catalog::Part;
use crate::numbers::{Version, VolumeId};

struct Edition {
    follows: Option<Version>,
    total_bytes: u32,
    parts: BTreeMap<u32, Vec<u8>>,
}

impl Edition {
    fn amend(&self, catalog: &Catalog) -> Option<Catalog> {
        let json: Vec<u8> = self.parts.values().flatten().copied().collect();
        let json = Some(json).filter(|json| json.len() == self.total_bytes as usize)?;
        catalog.clone().amended(&serde_json::from_slice(&json).ok()?)
    }
}

#[derive(Default)]
pub(super) struct Found {
    pub catalog: Catalog,
    /// If an edition is missing, the last identity before it. Any later one may be its work.
    pub sure_through: Option<VolumeId>,
}

impl Found {
    /// Whether the volume is listed, or is known to be deleted.
    pub fn accounts_for(&self, id: VolumeId) -> bool {
        id <= self.sure_through.unwrap_or(self.catalog.last_id())
            || self.catalog.end_of(id).is_some()
    }
}

#[derive(Default)]
pub(super) struct Editions(BTreeMap<Version, Edition>);

impl Editions {
    pub fn add(&mut self, Part { edition, follows, index, total_bytes, bytes }: Part<'_>) {
        let new = Edition { follows, total_bytes, parts: BTreeMap::new() };
        self.0.entry(edition).or_insert(new).parts.insert(index, bytes.to_vec());
    }

    /// The newest whole copy, with each later amendment that is intact and fits it.
    pub fn newest(&self) -> Option<Found> {
        let mut whole = self.0.iter().rev().filter(|(_, edition)| edition.follows.is_none());
        let (mut last, mut catalog) =
            whole.find_map(|(&number, it)| Some((number, it.amend(&Catalog::default())?)))?;
        let mut sure_through = None;
        for (&number, edition) in self.0.range(last..).skip(1) {
            let next = edition.follows.and_then(|_| edition.amend(&catalog));
            if next.is_none() || edition.follows != Some(last) {
                sure_through.get_or_insert(catalog.last_id());
            }
            (last, catalog) = (number, next.unwrap_or(catalog));
        }
        Some(Found { catalog, sure_through })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The last identity, and those that are not accounted for. Each edition hands out its number.
    fn found(editions: &[(u64, Option<u64>)]) -> Option<(u32, Vec<u32>)> {
        let mut all = Editions::default();
        for &(edition, follows) in editions {
            let json = format!(r#"{{"last_id":{edition},"last_nsid":0}}"#);
            all.add(Part::of(Version(edition), follows.map(Version), json.as_bytes(), 0).unwrap());
        }
        let found = all.newest()?;
        let last = found.catalog.last_id().0;
        Some((last, (0..=last).filter(|&id| !found.accounts_for(VolumeId(id))).collect()))
    }

    #[test]
    fn no_volume_after_a_gap_is_taken_for_deleted() {
        assert_eq!(found(&[(1, None), (2, Some(1)), (3, Some(2))]), Some((3, vec![])));
        let gap = [(1, None), (2, Some(1)), (4, Some(3)), (5, Some(4))];
        assert_eq!(found(&gap), Some((5, vec![3, 4, 5])));
        assert_eq!(found(&[(1, None), (3, Some(2)), (4, None), (5, Some(4))]), Some((5, vec![])));
        assert_eq!(found(&[(2, Some(1))]), None);
    }
}
