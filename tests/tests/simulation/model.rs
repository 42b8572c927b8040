//! The plain map that the store must agree with.

use std::collections::BTreeMap;
use std::ops::Range;

use skink_dataplane::VolumeId;
use skink_drivers::Crc;

pub const SECTOR: u64 = 512;

/// Names one sector's contents. Zero stands for zeros.
pub type Tag = u32;
/// With this bit, a sector ends in its own CRC32C. All blocks of such sectors have the same CRC32C.
pub const SELF_CHECKED: Tag = 1 << 31;

fn sector_of(tag: Tag) -> [[u8; 4]; 128] {
    let mut words = [tag.to_le_bytes(); 128];
    if tag & SELF_CHECKED != 0 {
        words[127] = Crc::of(words[..127].as_flattened()).0.to_le_bytes();
    }
    words
}

pub fn bytes_of(tags: &[Tag]) -> Vec<u8> {
    tags.iter().map(|&tag| sector_of(tag)).collect::<Vec<_>>().into_flattened().into_flattened()
}

pub fn tags_of(bytes: &[u8]) -> impl Iterator<Item = Tag> {
    bytes.chunks(SECTOR as usize).map(|sector| {
        let tag = Tag::from_le_bytes(sector[..4].try_into().unwrap());
        assert!(sector == sector_of(tag).as_flattened(), "a sector that nobody wrote was served");
        tag
    })
}

/// Consecutive sectors and their contents.
#[derive(Clone, Debug)]
pub struct Run {
    pub volume: VolumeId,
    pub first: usize,
    pub tags: Vec<Tag>,
}

impl Run {
    pub fn sectors(&self) -> Range<usize> {
        self.first..self.first + self.tags.len()
    }

    pub fn bytes(&self) -> Range<u64> {
        self.sectors().start as u64 * SECTOR..self.sectors().end as u64 * SECTOR
    }
}

/// A version, and what it changed.
pub type Commit = (u64, Vec<Run>);

#[derive(Clone, Debug, Default)]
pub struct Model(BTreeMap<VolumeId, Vec<Tag>>);

impl Model {
    pub fn get(&self, volume: VolumeId, sectors: Range<usize>) -> impl Iterator<Item = Tag> {
        let tags = self.0.get(&volume).map_or(&[][..], Vec::as_slice);
        sectors.map(|sector| tags.get(sector).copied().unwrap_or(0))
    }

    pub fn block(&self, volume: VolumeId, block: usize) -> [Tag; 8] {
        let mut tags = self.get(volume, block * 8..block * 8 + 8);
        std::array::from_fn(|_| tags.next().unwrap())
    }

    pub fn holds(&self, run: &Run) -> bool {
        self.get(run.volume, run.sectors()).eq(run.tags.iter().copied())
    }

    pub fn apply(&mut self, runs: &[Run]) {
        for run in runs {
            let tags = self.0.entry(run.volume).or_default();
            tags.resize(tags.len().max(run.sectors().end), 0);
            tags[run.sectors()].copy_from_slice(&run.tags);
        }
    }

    /// All of `from`, as the contents of `to`.
    pub fn copy(&self, from: VolumeId, to: VolumeId) -> Run {
        Run { volume: to, first: 0, tags: self.0.get(&from).cloned().unwrap_or_default() }
    }

    /// Forgets what lies past `size`.
    pub fn truncate(&mut self, volume: VolumeId, size: u64) {
        self.0.entry(volume).or_default().truncate((size / SECTOR) as usize);
    }

    /// The bytes that the volume's blocks with any data take up.
    pub fn used_at_least(&self, volume: VolumeId) -> u64 {
        let blocks = self.0.get(&volume).into_iter().flat_map(|tags| tags.chunks(8));
        blocks.filter(|block| block.iter().any(|&tag| tag != 0)).count() as u64 * 4096
    }

    /// The first state on the way through `commits` that has all of `found`, and whose last commit is
    /// within `bounds`; and the least that this commit can be.
    pub fn prefix(&self, commits: &[Commit], found: &[Run], bounds: Range<u64>) -> (Self, u64) {
        let (mut model, mut version) = (self.clone(), 0);
        for next in commits.iter().map(Some).chain([None]) {
            let promises_kept = next.is_none_or(|(next, _)| *next > bounds.start);
            if promises_kept && version < bounds.end && found.iter().all(|run| model.holds(run)) {
                return (model, version.max(bounds.start));
            }
            if let Some((next, edits)) = next {
                model.apply(edits);
                version = *next;
            }
        }
        panic!("after recovery: no prefix that includes commit {} matches", bounds.start);
    }
}
