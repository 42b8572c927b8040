//! Keeps a copy of the catalog in the log, for salvage.
//!
//! It goes ahead of all commits, so a volume's name is in the log before its data.

use skink_drivers::Crc;

use super::Parts;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::format::catalog::Part;
use crate::format::record::Entry;
use crate::numbers::{Key, Lba, Version, VolumeId};

#[derive(Default)]
pub(super) struct Scribe {
    json: Vec<u8>,
    edition: Version,
    next: Option<u32>,
}

impl Scribe {
    pub fn start(&mut self, catalog: &Catalog) {
        self.json = serde_json::to_vec(catalog).expect("a catalog is plain data");
        self.next = Some(0);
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
            let Some(part) = Part::of(self.edition, &self.json, index) else { break };
            let mut page = cx.pages.take();
            part.encode(cx.store.salt(), page.bytes_mut());
            let key = Key { volume: VolumeId::CATALOG, lba: Lba(index.into()) };
            let entry = Entry::Write { key, version, crc: Crc::of(&page[..]) };
            parts.appender.append(cx, &mut parts.space, (1, 1), [(entry, Some(page))].into_iter());
            (parts.commits.last_version, self.next) = (version, Some(index + 1));
        }
        self.next != before
    }
}
