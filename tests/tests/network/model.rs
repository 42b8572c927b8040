//! What each block may hold, given when each write was sent and answered.
//!
//! Every write has data of its own. A read may find it unless another write was sent after it had
//! ended, and was acknowledged before the read was sent.

use std::collections::BTreeSet;
use std::ops::Range;

/// The order of what hosts do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u64);

/// A write, and the data that it brings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WriteId(usize);

const ZEROS: WriteId = WriteId(0);

/// Each volume's block size and blocks.
pub const VOLUMES: [(usize, u64); 4] = [(4096, 768), (512, 1024), (4096, 512), (512, 1024)];

#[derive(Clone, Debug)]
pub struct Extent {
    pub volume: usize,
    pub blocks: Range<u64>,
}

impl Extent {
    pub fn bytes(&self) -> Range<u64> {
        let size = VOLUMES[self.volume].0 as u64;
        self.blocks.start * size..self.blocks.end * size
    }

    pub fn len(&self) -> usize {
        self.blocks.clone().count() * VOLUMES[self.volume].0
    }
}

#[derive(Clone, Debug, Default)]
struct Write {
    is_zeros: bool,
    sent: Moment,
    /// After this it cannot take effect.
    ended: Option<Moment>,
    acknowledged: Option<Moment>,
    is_durable: bool,
    has_failed: bool,
    was_read: bool,
}

pub struct Model {
    now: Moment,
    writes: Vec<Write>,
    /// The writes to each block of each volume.
    blocks: Vec<Vec<Vec<WriteId>>>,
    /// What was acknowledged before this has been flushed.
    flushed: Moment,
    /// What fused pairs have replaced, which no other can then find.
    swapped: BTreeSet<(usize, u64, WriteId)>,
}

fn settled(is_zeros: bool) -> Write {
    let ended = Some(Moment(1));
    Write { is_zeros, ended, acknowledged: ended, is_durable: true, ..Write::default() }
}

fn word(write: WriteId, volume: usize, block: u64) -> [u8; 8] {
    let word = (write.0 as u64) << 32 | (volume as u64) << 24 | block;
    if write == ZEROS { 0 } else { word }.to_le_bytes()
}

/// The data of `writes`, one for each block of `extent`.
pub fn data(extent: &Extent, writes: impl IntoIterator<Item = WriteId>) -> Vec<u8> {
    let (mut data, size) = (vec![0; extent.len()], VOLUMES[extent.volume].0);
    for ((bytes, block), write) in data.chunks_mut(size).zip(extent.blocks.clone()).zip(writes) {
        bytes.as_chunks_mut().0.fill(word(write, extent.volume, block));
    }
    data
}

fn decode(extent: &Extent, data: &[u8]) -> Vec<WriteId> {
    assert_eq!(data.len(), extent.len());
    let decode = |(bytes, block): (&[u8], u64)| {
        let write = WriteId((u64::from_le_bytes(*bytes.first_chunk().unwrap()) >> 32) as usize);
        let is_whole = bytes[..8] == word(write, extent.volume, block)
            && bytes[8..] == bytes[..bytes.len() - 8];
        assert!(is_whole, "wrong data: block {block} of {extent:?} is torn, or another's");
        write
    };
    data.chunks(VOLUMES[extent.volume].0).zip(extent.blocks.clone()).map(decode).collect()
}

impl Model {
    pub fn new() -> Self {
        Self {
            now: Moment(1),
            writes: vec![settled(true)],
            blocks: VOLUMES.map(|(_, blocks)| vec![vec![ZEROS]; blocks as usize]).into(),
            flushed: Moment::default(),
            swapped: BTreeSet::new(),
        }
    }

    pub fn tick(&mut self) -> Moment {
        self.now.0 += 1;
        self.now
    }

    pub fn send(&mut self, extent: &Extent, is_zeros: bool, is_durable: bool) -> WriteId {
        let (id, sent) = (WriteId(self.writes.len()), self.tick());
        self.writes.push(Write { is_zeros, sent, is_durable, ..Write::default() });
        extent.blocks.clone().for_each(|block| self.blocks[extent.volume][block as usize].push(id));
        id
    }

    pub fn acknowledge(&mut self, id: WriteId) {
        let now = Some(self.tick());
        (self.writes[id.0].ended, self.writes[id.0].acknowledged) = (now, now);
    }

    pub fn fail(&mut self, id: WriteId) {
        assert!(!self.writes[id.0].was_read, "wrong data: {id:?} has failed, but was read");
        self.writes[id.0].has_failed = true;
    }

    /// It was never answered, and from now on it must not take effect.
    pub fn fence(&mut self, id: WriteId) {
        self.writes[id.0].ended = Some(self.tick());
    }

    pub fn flush(&mut self, sent: Moment) {
        self.flushed = self.flushed.max(sent);
    }

    fn content(&self, id: WriteId) -> WriteId {
        if self.writes[id.0].is_zeros { ZEROS } else { id }
    }

    /// A good guess at what a read would find.
    pub fn latest(&self, extent: &Extent) -> Vec<WriteId> {
        let latest = |block| {
            let writes = self.blocks[extent.volume][block as usize].iter();
            self.content(*writes.max_by_key(|id| self.writes[id.0].acknowledged).unwrap())
        };
        extent.blocks.clone().map(latest).collect()
    }

    /// What a read that was sent at `sent` may find in a block, if it has `found` those in any.
    fn candidates(
        &self,
        volume: usize,
        block: u64,
        sent: Moment,
        found: &BTreeSet<WriteId>,
    ) -> impl Iterator<Item = WriteId> {
        let writes = self.blocks[volume][block as usize].iter().map(|&id| (id, &self.writes[id.0]));
        let is_there = |(id, it): &(WriteId, &Write)| {
            it.acknowledged.is_some_and(|at| at < sent) || found.contains(id)
        };
        let newest = writes.clone().filter(is_there).map(|(_, it)| it.sent).max().unwrap();
        writes
            .filter(move |(_, it)| !it.has_failed && it.ended.is_none_or(|at| at > newest))
            .map(|(id, _)| self.content(id))
    }

    fn check(&mut self, extent: &Extent, sent: Moment, found: &[WriteId], when: &str) {
        let all = found.iter().copied().collect();
        for (block, write) in extent.blocks.clone().zip(found) {
            let candidates = || self.candidates(extent.volume, block, sent, &all);
            assert!(
                candidates().any(|it| it == *write),
                "wrong data {when}: block {block} of {extent:?} has {write:?} ({:?}), not one of {:?}",
                self.writes.get(write.0),
                candidates().collect::<Vec<_>>(),
            );
        }
        all.iter().for_each(|id| self.writes[id.0].was_read = true);
    }

    pub fn read(&mut self, extent: &Extent, sent: Moment, data: &[u8]) {
        self.check(extent, sent, &decode(extent, data), "in a read");
    }

    pub fn compare(&mut self, extent: &Extent, sent: Moment, expected: &[WriteId], matched: bool) {
        if matched {
            return self.check(extent, sent, expected, "in a compare");
        }
        let none = BTreeSet::new();
        let may_differ = |(block, write): (u64, &WriteId)| {
            self.candidates(extent.volume, block, sent, &none).any(|it| it != *write)
        };
        assert!(
            extent.blocks.clone().zip(expected).any(may_differ),
            "a compare has failed wrongly"
        );
    }

    pub fn swap(&mut self, extent: &Extent, old: &[WriteId]) {
        for (block, &write) in extent.blocks.clone().zip(old).filter(|(_, it)| **it != ZEROS) {
            assert!(
                self.swapped.insert((extent.volume, block, write)),
                "two pairs replaced {write:?}"
            );
        }
    }

    /// Checks the volumes after a kill or a power cut, and goes on from what they hold.
    pub fn recover(&mut self, was_cut: bool, volumes: &[Vec<u8>]) -> u64 {
        let (now, mut lost) = (self.tick(), 0);
        let whole = |volume: usize| Extent { volume, blocks: 0..VOLUMES[volume].1 };
        let expected: Vec<_> = (0..VOLUMES.len()).map(|it| self.latest(&whole(it))).collect();
        for write in &mut self.writes {
            write.ended.get_or_insert(now);
            write.acknowledged.take_if(|at| was_cut && !write.is_durable && *at > self.flushed);
        }
        let found: Vec<_> =
            volumes.iter().enumerate().map(|(it, data)| decode(&whole(it), data)).collect();
        for (volume, found) in found.iter().enumerate() {
            self.check(&whole(volume), now, found, "after recovery");
            lost += found
                .iter()
                .zip(&expected[volume])
                .filter(|(it, latest)| **it != ZEROS && it < latest)
                .count();
            self.blocks[volume] = found.iter().map(|&id| vec![id]).collect();
        }
        found
            .iter()
            .flatten()
            .chain([&ZEROS])
            .for_each(|&id| self.writes[id.0] = settled(id == ZEROS));
        self.swapped.clear();
        lost as u64
    }
}
