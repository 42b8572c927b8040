//! Finds the records after a checkpoint, and decides which of them count.
//!
//! | What is wrong | Flushed, says a mark or a header | Not known to be flushed |
//! |---|---|---|
//! | A header is missing | Damage: refuse to open | A torn tail: stop before it |
//! | A data block is bad | Rot: keep the record; that block's reads fail | A torn tail: stop before it |
//! | A block cannot be read | As above | Its write may have failed: stop before it, and warn |
//! | A record's worth cannot be read | As above | It may hide a mark: refuse to open |
//!
//! On a mirror, a block is missing, unreadable or bad only if no side has a good copy.

use skink_drivers::Crc;

use super::disks::{Copies, Disks, READ_BLOCKS_MAX};
use crate::error::OpenError;
use crate::format::checksum::Checksum;
use crate::format::mark::Mark;
use crate::format::record::{self, Cursor, Entry, Header, Move, Moved};
use crate::format::root::Root;
use crate::members::Members;
use crate::numbers::{Place, SegmentId, Sequence};
use crate::settings::{Safeguard, Settings};

pub(super) struct Record {
    pub header: Header,
    pub entries: Vec<Entry>,
    is_torn: bool,
    has_unreadable_data: bool,
    /// Its blocks that one side of a mirror lacks, each with the checksum of the good copy.
    pub lopsided: Vec<(Place, Checksum)>,
}

pub(super) struct Replay {
    pub records: Vec<Record>,
    pub last: Sequence,
    pub tail: Cursor,
    /// The segments that replay passes through on its way to the tail.
    pub segments: Vec<SegmentId>,
    /// Flushed records that are missing, and were skipped.
    pub lost: u64,
    /// Whether it ends at a block that cannot be read.
    pub cut_short: bool,
}

pub(super) fn replay(
    members: &Members,
    disks: &mut Disks,
    root: &Root,
    mark: Option<Mark>,
    settings: &Settings,
) -> Result<Replay, OpenError> {
    let (last, tail) = (Sequence(root.replay_sequence.0 - 1), root.replay);
    let (records, segments) = Default::default();
    let mut replay = Replay { records, last, tail, segments, lost: 0, cut_short: false };
    if root.closed {
        return Ok(replay);
    }
    let marked = mark.filter(|mark| mark.epoch == root.epoch).map(|mark| mark.flushed);
    let (records, segments, blind_spots) = Default::default();
    let mut scanner = Scanner { members, disks, root, records, segments, blind_spots };
    scanner.scan_segment(root.replay.segment, root.replay.offset);
    scanner.follow(root.replay.next);
    // A disk takes minutes to visit every segment, so there the mark has to say that it is needed.
    let seeks = members.geometry.links.iter().any(|link| members.seeks(link));
    if (!seeks || marked.is_none_or(|marked| marked >= scanner.next_sequence()))
        && !settings.omits(Safeguard::LookPastGaps)
    {
        scanner.search();
    }
    let Scanner { mut records, mut segments, blind_spots, .. } = scanner;
    let flushed =
        records.iter().map(|record| record.header.flushed).chain(marked).max().unwrap_or_default();
    let (mut expected, mut whole) = (root.replay_sequence, 0);
    for (index, record) in records.iter().map(Some).chain([None]).enumerate() {
        let sequence = record.map_or(Sequence(u64::MAX), |record| record.header.sequence);
        if sequence != expected && expected <= flushed {
            if !settings.accept_loss {
                return Err(OpenError::DamagedLog { sequence: expected.0 });
            }
            replay.lost += sequence.0.min(flushed.0 + 1) - expected.0;
            expected = sequence.min(flushed + 1);
        }
        let Some(record) = record.filter(|_| sequence == expected) else {
            let spot = blind_spots.iter().find(|spot| spot.before == index);
            if spot.is_some_and(|spot| spot.blocks >= members.geometry.record_blocks_max()) {
                if !settings.accept_loss {
                    return Err(OpenError::UnreadableLog { sequence: expected.0 });
                }
                replay.lost += 1;
            }
            replay.cut_short = spot.is_some();
            break;
        };
        if sequence > flushed && (record.is_torn || record.has_unreadable_data) {
            replay.cut_short = !record.is_torn;
            break;
        }
        expected = sequence + 1;
        if !record.header.continues {
            whole = index + 1;
        }
    }
    records.truncate(whole);
    if let Some(Record { header, entries, .. }) = records.last() {
        let segment = members.geometry.segment_of(header.place);
        let offset = header.place.0 - members.geometry.place(segment, 0).0
            + 1
            + record::data_blocks(entries);
        (replay.last, replay.tail) =
            (header.sequence, Cursor { segment, offset: offset as u32, next: header.next });
    }
    segments.truncate(segments.iter().position(|&id| id == replay.tail.segment).unwrap_or(0));
    Ok(Replay { records, segments, ..replay })
}

/// A header that was due and could not be read.
struct BlindSpot {
    /// The position in the records.
    before: usize,
    /// All that could not be read, from there to the next record.
    blocks: u32,
}

struct Scanner<'a> {
    members: &'a Members,
    disks: &'a mut Disks,
    root: &'a Root,
    /// Every header of the root's epoch that follows it, in rising order, holes and all.
    records: Vec<Record>,
    segments: Vec<SegmentId>,
    blind_spots: Vec<BlindSpot>,
}

impl Scanner<'_> {
    fn next_sequence(&self) -> Sequence {
        self.records.last().map_or(self.root.replay_sequence, |last| last.header.sequence + 1)
    }

    /// Goes on past any hole, until a whole segment has no record.
    fn follow(&mut self, segment: SegmentId) {
        let mut next = Some(segment);
        while let Some(segment) = next.filter(|segment| !self.segments.contains(segment)) {
            let before = self.records.len();
            self.scan_segment(segment, 0);
            next = self.records[before..].last().map(|record| record.header.next);
        }
    }

    /// Looks at the start of every segment, for records to which the way has been lost.
    fn search(&mut self) {
        let geometry = &self.members.geometry;
        let starts: Vec<_> = geometry.chain().map(|segment| geometry.place(segment, 0)).collect();
        let mut later = Vec::new();
        for places in starts.chunks(READ_BLOCKS_MAX) {
            for (copies, &place) in self.disks.read_each(geometry, places).iter().zip(places) {
                later.extend(self.record_in(place, copies).map(|it| (it.header.sequence, place)));
            }
        }
        later.sort_unstable();
        later.into_iter().for_each(|(_, place)| self.follow(geometry.segment_of(place)));
    }

    fn scan_segment(&mut self, segment: SegmentId, from: u32) {
        let geometry = &self.members.geometry;
        self.segments.push(segment);
        // The entries whose data is still to come in the record being read, last first.
        let mut expected: Vec<usize> = Vec::new();
        let mut due = geometry.place(segment, from);
        for offset in (from..geometry.segment_blocks).step_by(READ_BLOCKS_MAX) {
            let first = geometry.place(segment, offset);
            let count = READ_BLOCKS_MAX.min((geometry.segment_blocks - offset) as usize);
            let blocks = self.disks.read_at(geometry, first, count);
            for (mut copies, place) in blocks.into_iter().zip((first.0..).map(Place)) {
                if let Some(entry) = expected.pop() {
                    self.examine_data(place, copies, entry);
                    continue;
                }
                let mut record = self.record_in(place, &copies);
                // Where something is due, a bad transfer must not pass for the end of the log.
                if record.is_none() && place == due {
                    copies = self.read_again(place);
                    record = self.record_in(place, &copies);
                }
                if let Some(record) = record {
                    let has_data = |&at: &usize| record.entries[at].checksum().is_some();
                    expected.extend((0..record.entries.len()).rev().filter(has_data));
                    due = place + 1 + expected.len() as u64;
                    self.records.push(record);
                } else if copies.pages().count() == 0 {
                    self.note_unreadable(place == due);
                }
            }
        }
    }

    fn note_unreadable(&mut self, was_due: bool) {
        let before = self.records.len();
        match self.blind_spots.last_mut().filter(|spot| spot.before == before) {
            Some(spot) => spot.blocks += 1,
            None => self.blind_spots.extend(was_due.then_some(BlindSpot { before, blocks: 1 })),
        }
    }

    fn read_again(&mut self, place: Place) -> Copies {
        self.disks.read_at(&self.members.geometry, place, 1).remove(0)
    }

    /// The record that starts here, if one does that may come next.
    fn record_in(&self, place: Place, copies: &Copies) -> Option<Record> {
        let (Members { key, geometry, .. }, least) = (self.members, self.next_sequence());
        copies.pages().find_map(|page| {
            let mut entries = Vec::new();
            let header = Header::decode(key, geometry, place, page, &mut entries)
                .filter(|it| it.epoch == self.root.epoch && it.sequence >= least && !it.in_body)?;
            let lopsided = (!copies.agree()).then(|| (place, key.of(page))).into_iter().collect();
            Some(Record { header, entries, is_torn: false, has_unreadable_data: false, lopsided })
        })
    }

    /// `entry` is the block's among those of the last record.
    fn examine_data(&mut self, place: Place, mut copies: Copies, entry: usize) {
        let (key, mut record) =
            (&self.members.key, self.records.pop().expect("its header came first"));
        let checksum = record.entries[entry].checksum().expect("it has data");
        let good =
            |copies: &Copies| copies.pages().filter(|page| key.matches(page, checksum)).count();
        if good(&copies) < copies.0.len() {
            let again = self.read_again(place);
            let is_readable = [&copies, &again].iter().all(|copies| copies.pages().count() > 0);
            copies.0.extend(again.0);
            match (good(&copies), is_readable) {
                (1.., _) => record.lopsided.push((place, checksum)),
                (0, true) => record.is_torn = true,
                (0, false) => record.has_unreadable_data = true,
            }
        }
        if let Entry::Move(Move { how: Moved::Converted(crc), .. }) = &mut record.entries[entry] {
            *crc = copies
                .pages()
                .find(|page| key.matches(page, checksum))
                .map(|page| Crc::of(&page[..]));
        }
        self.records.push(record);
    }
}
