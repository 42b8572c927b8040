//! Keeps a copy of the catalog in the log, for salvage.
//!
//! It goes ahead of all commits, so a volume's name is in the log before its data. Amendments follow
//! a whole copy until they would take more blocks than that does.

use std::ops::Range;

use super::Parts;
use crate::catalog::{Amendment, Catalog};
use crate::context::Context;
use crate::format::catalog::Part;
use crate::format::record::Entry;
use crate::numbers::{Extent, Key, Lba, Version, VolumeId};

#[derive(Default)]
pub(super) struct Scribe {
    json: Vec<u8>,
    edition: Version,
    /// The edition that this one amends.
    follows: Option<Version>,
    next: Option<u32>,
    /// The blocks that this edition takes, and where those of amendments must end.
    blocks: Range<u64>,
    limit: u64,
}

fn encode(amendment: &Amendment) -> Vec<u8> {
    serde_json::to_vec(amendment).expect("a catalog is plain data")
}

impl Scribe {
    /// Begins a whole copy.
    pub fn start(&mut self, catalog: &Catalog) {
        self.json = encode(&catalog.whole());
        self.blocks = 0..Part::count(&self.json);
        (self.follows, self.next, self.limit) = (None, Some(0), 2 * self.blocks.end);
    }

    /// `amendment` has made `catalog` of the one that it was given last, if it was given any.
    pub fn follow(&mut self, catalog: &Catalog, amendment: &Amendment) {
        let json = encode(amendment);
        let blocks = self.blocks.end..self.blocks.end + Part::count(&json);
        if self.next.is_some() || blocks.end > self.limit {
            return self.start(catalog);
        }
        (self.json, self.blocks) = (json, blocks);
        (self.follows, self.next) = (Some(self.edition), Some(0));
    }

    /// Whether it has anything to write, and the room to.
    pub fn is_working(&self, parts: &Parts) -> bool {
        self.next.is_some() && parts.space.spare() > 0
    }

    /// Returns whether it got anywhere.
    pub fn poll(&mut self, cx: &mut Context, parts: &mut Parts) -> bool {
        let before = self.next;
        while self.is_working(parts)
            && parts.appender.has_room()
            && let Some(index) = self.next.take()
        {
            let version = parts.commits.last_version + 1;
            if index == 0 {
                self.edition = version;
            }
            let Some(part) = Part::of(self.edition, self.follows, &self.json, index) else {
                // Nothing would ever replace what longer copies have left, even if it went bad.
                if self.follows.is_none() {
                    let extent = Extent {
                        volume: VolumeId::CATALOG,
                        start: Lba(self.blocks.end),
                        end: Lba::END,
                    };
                    let entry = (Entry::Discard { extent, version }, None);
                    parts.appender.append(cx, &mut parts.space, (1, 0), [entry].into_iter());
                    parts.commits.last_version = version;
                }
                break;
            };
            let mut page = cx.pages.take();
            part.encode(cx.key(), page.bytes_mut());
            let key =
                Key { volume: VolumeId::CATALOG, lba: Lba(self.blocks.start + u64::from(index)) };
            let entry = Entry::Write { key, version, checksum: cx.key().of(&page) };
            parts.appender.append(cx, &mut parts.space, (1, 1), [(entry, Some(page))].into_iter());
            (parts.commits.last_version, self.next) = (version, Some(index + 1));
        }
        self.next != before
    }
}
