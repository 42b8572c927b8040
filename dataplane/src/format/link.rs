//! One link: its segments, and how they lie on its devices.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use skink_drivers::DeviceBlock;

use super::geometry::MARGIN_BLOCKS;
use crate::numbers::{LinkId, MemberId, SegmentId};
use crate::topology::Array;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Side {
    pub member: MemberId,
    /// It has missed writes. This is for good: a rebuilt device is a new member.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub stale: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub first: SegmentId,
    pub segments: u32,
    pub columns: Array<Side>,
}

impl Link {
    pub fn id(&self) -> LinkId {
        LinkId(self.first.0)
    }

    #[inline]
    pub fn range(&self) -> Range<SegmentId> {
        self.first..self.first + self.segments
    }

    /// The sides of a column that can be believed.
    pub fn trusted(&self, column: usize) -> impl Iterator<Item = MemberId> {
        self.columns.0[column].iter().filter(|side| !side.stale).map(|side| side.member)
    }

    pub fn all_trusted(&self) -> impl Iterator<Item = MemberId> {
        (0..self.columns.0.len()).flat_map(|column| self.trusted(column))
    }

    /// The most copies that any block has.
    pub fn sides(&self) -> usize {
        (0..self.columns.0.len()).map(|column| self.trusted(column).count()).max().unwrap_or(1)
    }

    pub fn column_of(&self, member: MemberId) -> Option<usize> {
        self.columns.0.iter().position(|sides| sides.iter().any(|side| side.member == member))
    }
}

/// How a link's blocks are dealt to its columns.
#[derive(Clone, Copy)]
pub(crate) struct Striping {
    chunk_blocks: u64,
    columns: u64,
}

/// The part of a transfer that lies together on one column.
pub(crate) struct Piece {
    pub column: usize,
    pub block: DeviceBlock,
    /// Which of the transfer's blocks.
    pub blocks: Range<usize>,
}

impl Striping {
    pub fn new(segment_blocks: u32, columns: usize) -> Self {
        Self { chunk_blocks: u64::from(segment_blocks / 4).min(32), columns: columns as u64 }
    }

    /// The blocks of a link whose smallest device has `device_blocks`.
    pub fn link_blocks(self, device_blocks: u64) -> u64 {
        let rows = device_blocks.saturating_sub(2 * MARGIN_BLOCKS) / self.chunk_blocks;
        rows * self.chunk_blocks * self.columns
    }

    /// The size that each device must have, margins included.
    pub fn device_blocks(self, link_blocks: u64) -> u64 {
        link_blocks.div_ceil(self.chunk_blocks * self.columns) * self.chunk_blocks
            + 2 * MARGIN_BLOCKS
    }

    /// The pieces of `count` blocks from `offset` in the link. Those of one column adjoin.
    #[inline]
    pub fn pieces(self, offset: u64, count: usize) -> impl Iterator<Item = Piece> + Clone {
        let mut done = 0;
        std::iter::from_fn(move || {
            let (start, at) = (Some(done).filter(|&done| done < count)?, offset + done as u64);
            let (column, block) = if self.columns == 1 {
                done = count;
                (0, at)
            } else {
                let (chunk, within) = (at / self.chunk_blocks, at % self.chunk_blocks);
                done = count.min(done + (self.chunk_blocks - within) as usize);
                (chunk % self.columns, chunk / self.columns * self.chunk_blocks + within)
            };
            let block = DeviceBlock(MARGIN_BLOCKS + block);
            Some(Piece { column: column as usize, block, blocks: start..done })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_block_of_a_stripe_has_a_place_of_its_own_within_the_margins() {
        for columns in 1..5 {
            let striping = Striping::new(128, columns);
            let blocks = striping.link_blocks(1000) / 128 * 128;
            let end = striping.device_blocks(blocks) - MARGIN_BLOCKS;
            assert!(end + MARGIN_BLOCKS <= 1000);
            let mut next = vec![MARGIN_BLOCKS; columns];
            for offset in (0..blocks).step_by(100) {
                for piece in striping.pieces(offset, 100.min(blocks - offset) as usize) {
                    assert_eq!(piece.block.0, next[piece.column]);
                    next[piece.column] += piece.blocks.len() as u64;
                }
            }
            assert!(next.iter().all(|&next| next <= end));
            assert_eq!(next.iter().map(|next| next - MARGIN_BLOCKS).sum::<u64>(), blocks);
        }
    }
}
