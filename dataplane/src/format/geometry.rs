//! How the links are cut into segments, and how much of them users may fill.

use serde::{Deserialize, Serialize};
use skink_drivers::DeviceBlock;

use super::label::Features;
use super::link::{Link, Piece, Side, Striping};
use super::{journal, record};
use crate::numbers::{BLOCK_BYTES, LinkId, MemberId, Place, SegmentId};
use crate::topology::{Array, Topology};

/// Kept at each end of a device for its labels and roots.
pub(crate) const MARGIN_BLOCKS: u64 = 128;
/// Nothing reads this block. It is written to see whether a device still takes writes.
pub(crate) const SCRATCH_BLOCK: DeviceBlock = DeviceBlock(MARGIN_BLOCKS / 8);
/// The most blocks that one commit may write: 1 MiB at any alignment, or the ragged ends of 256
/// discarded ranges.
pub(crate) const COMMIT_BLOCKS_MAX: u64 = 512;
/// Free segments that writes must leave, so that the cleaner can always finish a segment.
pub(crate) const CLEANER_SEGMENTS: u32 = 3;

/// The shape of a store, as every label records it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Geometry {
    /// Counts the changes to it.
    pub generation: u64,
    /// A power of two.
    pub segment_blocks: u32,
    /// In chain order, which is that of their segments.
    pub links: Vec<Link>,
    /// Holds the roots, and as much of the journal as fits.
    pub meta: Option<Link>,
    pub cache: Option<MemberId>,
    /// The first segment that no link has ever had. A removed link leaves a gap.
    pub end: SegmentId,
    /// Those in use. They change with the generation too, but lie in the label's preamble.
    #[serde(skip)]
    pub features: Features,
}

impl Geometry {
    /// So many fit in a label.
    pub const DEVICES_MAX: usize = 40;
    /// Removed links still take a little memory, so all that a store has had may be only so many
    /// times its size.
    pub const SHRINKAGE_MAX: u64 = 16_384;

    /// About 512 segments: few enough to be long sequential runs, many enough that the handful
    /// held in reserve cost little.
    pub fn segment_blocks_for(total_blocks: u64) -> u32 {
        1 << (total_blocks / 512).clamp(128, 16384).ilog2()
    }

    pub fn empty(segment_blocks: u32) -> Self {
        let (links, end) = (Vec::new(), SegmentId(0));
        Self {
            generation: 0,
            segment_blocks,
            links,
            meta: None,
            cache: None,
            end,
            features: Features::NONE,
        }
    }

    /// A link on these devices, given with their sizes in blocks, with segments of its own.
    pub fn new_link(&mut self, devices: &Array<(MemberId, u64)>) -> Link {
        let smallest = devices.iter().map(|&(_, blocks)| blocks).min().unwrap_or(0);
        let blocks = Striping::new(self.segment_blocks, devices.0.len()).link_blocks(smallest);
        let segments = (blocks / u64::from(self.segment_blocks)).try_into().unwrap_or(u32::MAX);
        let first = self.end;
        self.end = SegmentId(first.0.saturating_add(segments));
        Link { first, segments, columns: devices.map(|&(member, _)| Side { member, stale: false }) }
    }

    /// Whether the other methods may be trusted with it.
    pub fn is_sound(&self) -> bool {
        let mut members: Vec<_> = self.topology().iter().map(|side| side.member).collect();
        members.sort_unstable();
        let link_is_sound = |link: &Link| {
            let column_is_sound = |sides: &Vec<Side>| {
                sides.len() <= Array::<Side>::SIDES_MAX && sides.iter().any(|side| !side.stale)
            };
            link.segments > 0
                && link.first.0.checked_add(link.segments).is_some_and(|end| end <= self.end.0)
                && !link.columns.0.is_empty()
                && link.columns.0.iter().all(column_is_sound)
        };
        let apart = |a: &Link, b: &Link| a.range().end <= b.first || b.range().end <= a.first;
        self.segment_blocks.is_power_of_two()
            && (32..=1 << 20).contains(&self.segment_blocks)
            && self.generation < 1 << 63
            && members.len() <= Self::DEVICES_MAX
            && members.is_sorted_by(|a, b| a < b)
            && self.end.0 < 1 << 31
            && self.places_end() < 1 << 40
            && self.all_links().all(link_is_sound)
            && self.links.is_sorted_by(|a, b| a.range().end <= b.first)
            && self.meta.iter().all(|meta| self.links.iter().all(|link| apart(meta, link)))
            && u64::from(self.end.0)
                <= self.all_links().map(|link| u64::from(link.segments)).sum::<u64>()
                    * Self::SHRINKAGE_MAX
            && self.usable_blocks() > 0
    }

    pub fn topology(&self) -> Topology<Side> {
        Topology {
            links: self.links.iter().map(|link| link.columns.clone()).collect(),
            meta: self.meta.as_ref().map(|meta| meta.columns.clone()),
            cache: self.cache.map(|member| Side { member, stale: false }),
        }
    }

    /// The chain's, and then the metadata's.
    #[inline]
    pub fn all_links(&self) -> impl Iterator<Item = &Link> {
        self.links.iter().chain(&self.meta)
    }

    /// Where each checkpoint writes its root.
    pub fn root_holders(&self) -> &[Link] {
        if self.meta.is_some() { self.meta.as_slice() } else { &self.links }
    }

    #[inline]
    pub fn link_of(&self, segment: SegmentId) -> Option<&Link> {
        self.all_links().find(|link| link.range().contains(&segment))
    }

    /// The link of a place that is in use.
    #[inline]
    pub fn link_at(&self, place: Place) -> &Link {
        self.link_of(self.segment_of(place)).expect("recovery checks the places in use")
    }

    /// Where a block of a link lies.
    pub fn locate(&self, place: Place) -> (&Link, Piece) {
        let link = self.link_at(place);
        (link, self.pieces(link, place, 1).next().expect("a block is one piece"))
    }

    /// How `count` blocks from `first` lie on the columns of their link.
    pub fn pieces(
        &self,
        link: &Link,
        first: Place,
        count: usize,
    ) -> impl Iterator<Item = Piece> + Clone + use<> {
        self.striping(link).pieces(first.0 - self.place(link.first, 0).0, count)
    }

    /// The segments of the chain, in order.
    pub fn chain(&self) -> impl DoubleEndedIterator<Item = SegmentId> + Clone {
        self.links.iter().flat_map(|link| link.first.0..link.range().end.0).map(SegmentId)
    }

    pub fn link(&self, id: LinkId) -> Option<&Link> {
        self.link_of(SegmentId(id.0))
    }

    pub fn link_with(&self, member: MemberId) -> Option<&Link> {
        self.all_links().find(|link| link.column_of(member).is_some())
    }

    pub fn side_mut(&mut self, member: MemberId) -> Option<&mut Side> {
        let links = self.links.iter_mut().chain(&mut self.meta);
        links.flat_map(|link| link.columns.0.iter_mut().flatten()).find(|s| s.member == member)
    }

    #[inline]
    pub fn striping(&self, link: &Link) -> Striping {
        Striping::new(self.segment_blocks, link.columns.0.len())
    }

    /// The segments of the chain.
    pub fn segments(&self) -> u32 {
        self.links.iter().map(|link| link.segments).sum()
    }

    /// The blocks of the chain.
    pub fn places(&self) -> u64 {
        u64::from(self.segments()) * u64::from(self.segment_blocks)
    }

    pub fn places_end(&self) -> u64 {
        self.place(self.end, 0).0
    }

    /// The size that each device of `link` must have, margins included.
    pub fn device_blocks(&self, link: &Link) -> u64 {
        self.striping(link).device_blocks(u64::from(link.segments) * u64::from(self.segment_blocks))
    }

    #[inline]
    pub fn segment_of(&self, place: Place) -> SegmentId {
        SegmentId((place.0 >> self.segment_blocks.trailing_zeros()) as u32)
    }

    #[inline]
    pub fn place(&self, segment: SegmentId, offset: u32) -> Place {
        Place(u64::from(segment.0) * u64::from(self.segment_blocks) + u64::from(offset))
    }

    /// The longest record, header included. Half a segment at most, so that no single bad write can
    /// destroy all of a segment's headers, and with them the way to the next.
    pub fn record_blocks_max(&self) -> u32 {
        (record::ENTRIES_MAX as u32 + 1).min(self.segment_blocks / 2)
    }

    /// The most segments that appending `blocks` of data can open.
    pub fn segments_for(&self, blocks: u64) -> u32 {
        blocks.div_ceil(self.packed_blocks().into()).max(1) as u32
    }

    /// The data blocks that a segment's worth of cleaning is sure to pack into one segment.
    pub fn packed_blocks(&self) -> u32 {
        self.segment_blocks - self.segment_blocks.div_ceil(self.record_blocks_max()) - 3
    }

    /// The journal pages that restating the sparsest possible index would take.
    pub fn sweep_pages_max(&self) -> u64 {
        self.places() * journal::SPARSE_ENTRY_BYTES / BLOCK_BYTES
    }

    /// The size past which the catalog may not grow.
    pub fn catalog_bytes_max(&self) -> u64 {
        (self.places() / 512).clamp(4, 1024) * BLOCK_BYTES
    }

    /// How many transactions' outcomes a checkpoint keeps.
    pub fn outcomes_remembered(&self) -> u64 {
        self.catalog_bytes_max().min(1 << 19)
    }

    /// The segments set aside for both copies of the journal: two sweeps, each with the changes
    /// and manifests written meanwhile.
    pub fn journal_segments(&self) -> u32 {
        let pages = self.sweep_pages_max() * 8 / 3 + 4 * self.catalog_bytes_max() / BLOCK_BYTES;
        2 * (pages.div_ceil(self.segment_blocks.into()) as u32 + 2)
    }

    /// Those of them that the chain must keep for what the metadata device has no room for.
    pub fn journal_segments_in_chain(&self) -> u32 {
        let elsewhere = self.meta.as_ref().map_or(0, |meta| meta.segments);
        self.journal_segments().saturating_sub(elsewhere).max(2)
    }

    /// The blocks that volumes may hold between them.
    pub fn usable_blocks(&self) -> u64 {
        self.usable_blocks_without(0)
    }

    /// The same, when some segments of the chain cannot be used.
    pub fn usable_blocks_without(&self, defective: u32) -> u64 {
        let tail_and_next = 2;
        let working = CLEANER_SEGMENTS + tail_and_next + self.segments_for(COMMIT_BLOCKS_MAX);
        let reserved = self.journal_segments_in_chain() + working + defective;
        let segments = self.segments().saturating_sub(reserved);
        // The last twentieth stays garbage, which bounds what cleaning has to copy.
        u64::from(segments) * u64::from(self.packed_blocks()) * 19 / 20
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_can_be_filled_to_four_fifths_of_its_devices() {
        for mebibytes in (128..4096).chain((12..28).map(|shift| 1 << shift)) {
            for links in [1, 2, 5] {
                let blocks = mebibytes * 256;
                let segment_blocks = Geometry::segment_blocks_for(blocks * links);
                let mut geometry = Geometry::empty(segment_blocks);
                for member in (0..links).map(MemberId) {
                    let link = geometry.new_link(&Array::single((member, blocks)));
                    geometry.links.push(link);
                }
                assert!(geometry.is_sound());
                assert!(geometry.usable_blocks() * 5 > blocks * links * 4, "{links} × {mebibytes}");
            }
        }
    }
}
