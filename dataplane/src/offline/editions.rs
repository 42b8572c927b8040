//! Puts the log's copy of the catalog together again, for salvage.

use std::collections::BTreeMap;

use crate::catalog::{Amendment, Catalog};
use crate::format::catalog::Part;
use crate::numbers::Version;

struct Edition {
    follows: Option<Version>,
    total_bytes: u32,
    parts: BTreeMap<u32, Vec<u8>>,
}

impl Edition {
    fn read(&self) -> Option<Amendment> {
        let json: Vec<u8> = self.parts.values().flatten().copied().collect();
        (json.len() == self.total_bytes as usize).then(|| serde_json::from_slice(&json).ok())?
    }
}

#[derive(Default)]
pub(super) struct Found {
    /// The newest one that lacks nothing; empty if `edition` is `None`.
    pub catalog: Catalog,
    pub edition: Option<Version>,
    /// Whether a newer edition is damaged or missing.
    pub has_gap: bool,
    /// The intact amendments past that.
    pub later: BTreeMap<Version, Amendment>,
}

#[derive(Default)]
pub(super) struct Editions(BTreeMap<Version, Edition>);

impl Editions {
    pub fn add(&mut self, Part { edition, follows, index, total_bytes, bytes }: Part<'_>) {
        let new = Edition { follows, total_bytes, parts: BTreeMap::new() };
        self.0.entry(edition).or_insert(new).parts.insert(index, bytes.to_vec());
    }

    /// The newest whole copy, with its amendments.
    pub fn newest(&self) -> Found {
        let mut whole = self.0.iter().rev().filter(|(_, edition)| edition.follows.is_none());
        let whole = whole.find_map(|(&number, it)| {
            let catalog = Catalog::default().amended(&it.read()?)?;
            Some(Found { catalog, edition: Some(number), ..Found::default() })
        });
        let mut found = whole.unwrap_or_default();
        let first = found.edition;
        for (&number, edition) in self.0.iter().filter(|(number, _)| Some(**number) > first) {
            let amendment = edition.follows.and_then(|_| edition.read());
            let next = amendment.as_ref().filter(|_| edition.follows == found.edition);
            match next.and_then(|amendment| found.catalog.clone().amended(amendment)) {
                Some(next) if !found.has_gap => {
                    (found.catalog, found.edition) = (next, Some(number))
                }
                _ => {
                    found.has_gap = true;
                    found.later.extend(amendment.map(|it| (number, it)));
                }
            }
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The last edition before any gap, and how many come after that gap.
    fn found(editions: &[(u64, Option<u64>)]) -> (u32, Option<usize>) {
        let mut all = Editions::default();
        for &(edition, follows) in editions {
            let json = format!(r#"{{"last_id":{edition},"last_nsid":0}}"#);
            all.add(Part::of(Version(edition), follows.map(Version), json.as_bytes(), 0).unwrap());
        }
        let found = all.newest();
        (found.catalog.last_id().0, found.has_gap.then_some(found.later.len()))
    }

    #[test]
    fn a_gap_is_noticed_unless_a_whole_copy_follows_it() {
        assert_eq!(found(&[(1, None), (2, Some(1)), (3, Some(2))]), (3, None));
        let gap = [(1, None), (2, Some(1)), (4, Some(3)), (5, Some(4))];
        assert_eq!(found(&gap), (2, Some(2)));
        assert_eq!(found(&[(1, None), (3, Some(2)), (4, None), (5, Some(4))]), (5, None));
        assert_eq!(found(&[(2, Some(1))]), (0, Some(1)));
    }
}
