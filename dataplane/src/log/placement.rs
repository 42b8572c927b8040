//! Which free segment each writer gets next.

use super::space::{Space, Use};
use crate::format::journal::Pair;
use crate::format::link::Link;
use crate::numbers::{LinkId, SegmentId};
use crate::settings::{Cleaning, Placement, Settings};

/// What the tail leaves free in a link, so that compaction can begin there.
const LEFT_FOR_COMPACTION: i64 = 2;

fn ids(link: &Link) -> impl DoubleEndedIterator<Item = SegmentId> + Clone + use<> {
    (link.range().start.0..link.range().end.0).map(SegmentId)
}

impl Space {
    fn is_free(&self, id: SegmentId) -> bool {
        self.segment(id).used_as == Use::Free
    }

    /// The first that is free; on a link that is leaving, only if no other is.
    fn first_free(&self, candidates: impl Iterator<Item = SegmentId> + Clone) -> Option<SegmentId> {
        let mut free = candidates.filter(|&id| self.is_free(id));
        free.clone().find(|&id| !self.is_leaving(id)).or_else(|| free.next())
    }

    fn take(&mut self, id: Option<SegmentId>, used_as: Use) -> Option<SegmentId> {
        id.inspect(|&id| self.set_use(id, used_as))
    }

    /// The next free segment along the chain, so that the tail sweeps one link at a time; or with
    /// rotation the first on the next link.
    pub fn open_after(
        &mut self,
        mut previous: SegmentId,
        settings: &Settings,
    ) -> Option<SegmentId> {
        let compacting = settings.cleaner == Cleaning::CompactInBody;
        if let Some(link) =
            self.geometry.link_of(previous).filter(|_| settings.placement == Placement::Rotate)
        {
            previous = SegmentId(link.range().end.0 - 1);
        }
        if let Some(link) = self.geometry.link_of(previous).filter(|_| compacting) {
            let here = ids(link).filter(|&id| self.is_free(id)).count() as i64;
            if here <= LEFT_FOR_COMPACTION && self.free() > 4 * LEFT_FOR_COMPACTION {
                previous = SegmentId(link.range().end.0 - 1);
            }
        }
        let onward =
            self.geometry.chain().skip_while(|&id| id <= previous).chain(self.geometry.chain());
        self.take(self.first_free(onward), Use::Open)
    }

    /// A free segment on none of the `tail` links, as far as can be from the tail's way ahead.
    pub fn open_in_body(&mut self, tail: [LinkId; 2]) -> Option<SegmentId> {
        let body = self.planned.links.iter().rev().filter(|link| !tail.contains(&link.id()));
        let behind_first = body.clone().skip_while(|link| link.id() > tail[0]).chain(body);
        let found = behind_first.flat_map(|link| ids(link).rev()).find(|&id| self.is_free(id));
        self.take(found, Use::Open)
    }

    /// On the metadata device while it has room. Otherwise one from each end of the chain, so that
    /// the copies are on different links where they can be.
    pub fn open_journal_pair(&mut self) -> Option<Pair> {
        let meta = self.geometry.meta.as_ref().map(ids).into_iter().flatten();
        let first = self.first_free(meta.clone().chain(self.geometry.chain()));
        let first = self.take(first, Use::Journal)?;
        let second = self.first_free(meta.rev().chain(self.geometry.chain().rev()));
        Some([first, self.take(second, Use::Journal)?])
    }
}
