//! How the links are cut into segments, and how much of them users may fill.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use skink_drivers::DeviceBlock;

use super::{journal, record};
use crate::numbers::{BLOCK_BYTES, Place, SegmentId};

/// Kept at each end of a device for its labels and roots.
pub(crate) const MARGIN_BLOCKS: u64 = 128;
/// The most blocks that one commit may write: 1 MiB at any alignment, or the ragged ends of 256
/// discarded ranges.
pub(crate) const COMMIT_BLOCKS_MAX: u64 = 512;
/// Free segments that writes must leave, so that the cleaner can always finish a segment.
pub(crate) const CLEANER_SEGMENTS: u32 = 3;

/// The fixed shape of a store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Geometry {
    /// A power of two.
    pub segment_blocks: u32,
    /// How many segments each link has, in chain order.
    pub links: Vec<u32>,
}

impl Geometry {
    pub const LINKS_MAX: usize = 64;

    /// About 512 segments: few enough to be long sequential runs, many enough that the handful
    /// held in reserve cost little.
    pub fn segment_blocks_for(total_blocks: u64) -> u32 {
        1 << (total_blocks / 512).clamp(128, 16384).ilog2()
    }

    pub fn new(segment_blocks: u32, device_blocks: impl Iterator<Item = u64>) -> Self {
        let segments =
            |blocks: u64| blocks.saturating_sub(2 * MARGIN_BLOCKS) / segment_blocks as u64;
        let links = device_blocks.map(|blocks| segments(blocks).try_into().unwrap_or(u32::MAX));
        Self { segment_blocks, links: links.collect() }
    }

    /// Whether the other methods may be trusted with it.
    pub fn is_sound(&self) -> bool {
        let segments: u64 = self.links.iter().map(|&count| u64::from(count)).sum();
        self.segment_blocks.is_power_of_two()
            && (32..=1 << 20).contains(&self.segment_blocks)
            && (1..=Self::LINKS_MAX).contains(&self.links.len())
            && !self.links.contains(&0)
            && segments < 1 << 32
            && segments * u64::from(self.segment_blocks) < 1 << 40
            && self.usable_blocks() > 0
    }

    pub fn segments(&self) -> u32 {
        self.links.iter().sum()
    }

    pub fn places(&self) -> u64 {
        u64::from(self.segments()) * u64::from(self.segment_blocks)
    }

    /// The size that the device of `link` must have, margins included.
    pub fn device_blocks(&self, link: usize) -> u64 {
        u64::from(self.links[link]) * u64::from(self.segment_blocks) + 2 * MARGIN_BLOCKS
    }

    pub fn link_segments(&self, link: usize) -> Range<SegmentId> {
        let first = SegmentId(self.links[..link].iter().sum());
        first..first + self.links[link]
    }

    #[inline]
    pub fn segment_of(&self, place: Place) -> SegmentId {
        SegmentId((place.0 >> self.segment_blocks.trailing_zeros()) as u32)
    }

    #[inline]
    pub fn place(&self, segment: SegmentId, offset: u32) -> Place {
        Place(u64::from(segment.0) * u64::from(self.segment_blocks) + u64::from(offset))
    }

    /// The link that holds `place`, and where on its device.
    #[inline]
    pub fn locate(&self, place: Place) -> (usize, DeviceBlock) {
        let mut offset = place.0;
        for (link, &segments) in self.links.iter().enumerate() {
            match offset.checked_sub(u64::from(segments) * u64::from(self.segment_blocks)) {
                Some(beyond) => offset = beyond,
                None => return (link, DeviceBlock(MARGIN_BLOCKS + offset)),
            }
        }
        unreachable!("places from disk are checked when they are decoded")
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

    /// The segments set aside for both copies of the journal: two sweeps, each with the changes
    /// and manifests written meanwhile.
    pub fn journal_segments(&self) -> u32 {
        let pages = self.sweep_pages_max() * 8 / 3 + 4 * self.catalog_bytes_max() / BLOCK_BYTES;
        2 * (pages.div_ceil(self.segment_blocks.into()) as u32 + 2)
    }

    /// The blocks that volumes may hold between them.
    pub fn usable_blocks(&self) -> u64 {
        let tail_and_next = 2;
        let working = CLEANER_SEGMENTS + tail_and_next + self.segments_for(COMMIT_BLOCKS_MAX);
        let segments = self.segments().saturating_sub(self.journal_segments() + working);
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
                let geometry = Geometry::new(segment_blocks, (0..links).map(|_| blocks));
                assert!(geometry.is_sound());
                assert!(geometry.usable_blocks() * 5 > blocks * links * 4, "{links} × {mebibytes}");
            }
        }
    }
}
