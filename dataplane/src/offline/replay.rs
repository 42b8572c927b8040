//! Finds the records after a checkpoint, and decides which of them count.
//!
//! | What is wrong | Flushed, says a later header | Not known to be flushed |
//! |---|---|---|
//! | A header is missing | Damage: refuse to open | A torn tail: stop before it |
//! | A header cannot be read | Damage: refuse to open | It may say so itself: refuse to open |
//! | A data block is bad | Rot: keep the record; that block's reads fail | A torn tail: stop before it |

use skink_drivers::Crc;

use super::disks::{Disks, READ_BLOCKS_MAX};
use super::members::Members;
use crate::error::OpenError;
use crate::format::record::{self, Cursor, Entry, Header};
use crate::format::root::Root;
use crate::numbers::{Place, SegmentId, Sequence};

pub(super) struct Record {
    pub header: Header,
    pub entries: Vec<Entry>,
    data_intact: bool,
}

pub(super) struct Replay {
    pub records: Vec<Record>,
    pub last: Sequence,
    pub tail: Cursor,
    /// The segments that replay passes through on its way to the tail.
    pub segments: Vec<SegmentId>,
    /// Flushed records that are missing, and were skipped.
    pub lost: u64,
}

pub(super) fn replay(
    members: &Members,
    disks: &mut Disks,
    root: &Root,
    accept_loss: bool,
) -> Result<Replay, OpenError> {
    let mut replay = Replay {
        records: Vec::new(),
        last: Sequence(root.replay_sequence.0 - 1),
        tail: root.replay,
        segments: Vec::new(),
        lost: 0,
    };
    if root.closed {
        return Ok(replay);
    }
    let mut scanner = Scanner {
        members,
        disks,
        root,
        records: Vec::new(),
        segments: Vec::new(),
        unreadable: Vec::new(),
    };
    scanner.scan();
    let Scanner { mut records, mut segments, unreadable, .. } = scanner;
    let flushed = records.iter().map(|record| record.header.flushed).max().unwrap_or_default();
    let (mut expected, mut whole) = (root.replay_sequence, 0);
    for (index, record) in records.iter().enumerate() {
        let sequence = record.header.sequence;
        if sequence != expected && expected <= flushed {
            if !accept_loss {
                return Err(OpenError::DamagedLog { sequence: expected.0 });
            }
            replay.lost += sequence.0.min(flushed.0 + 1) - expected.0;
            expected = sequence.min(flushed + 1);
        }
        if sequence != expected || !record.data_intact && sequence > flushed {
            break;
        }
        expected = sequence + 1;
        if !record.header.continues {
            whole = index + 1;
        }
    }
    // The log may only seem to end here.
    let stop = records.partition_point(|record| record.header.sequence < expected);
    let ends = records.get(stop).is_none_or(|record| record.header.sequence != expected);
    if ends && unreadable.contains(&stop) {
        if !accept_loss {
            return Err(OpenError::UnreadableLog { sequence: expected.0 });
        }
        replay.lost += 1;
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

struct Scanner<'a> {
    members: &'a Members,
    disks: &'a mut Disks,
    root: &'a Root,
    /// Every header of the root's epoch that follows it, in rising order, holes and all.
    records: Vec<Record>,
    segments: Vec<SegmentId>,
    /// The positions in `records` before which a header was due and could not be read.
    unreadable: Vec<usize>,
}

impl Scanner<'_> {
    /// Goes on past any hole, until a whole segment has no record.
    fn scan(&mut self) {
        self.scan_segment(self.root.replay.segment, self.root.replay.offset);
        let mut next = Some(self.root.replay.next);
        while let Some(segment) = next.filter(|segment| !self.segments.contains(segment)) {
            let before = self.records.len();
            self.scan_segment(segment, 0);
            next = self.records[before..].last().map(|record| record.header.next);
        }
    }

    fn scan_segment(&mut self, segment: SegmentId, from: u32) {
        let (salt, geometry) = (self.members.salt, &self.members.geometry);
        self.segments.push(segment);
        // The checksums still to come in the record being read, last first.
        let mut expected: Vec<Crc> = Vec::new();
        let mut due = geometry.place(segment, from);
        for offset in (from..geometry.segment_blocks).step_by(READ_BLOCKS_MAX) {
            let first = geometry.place(segment, offset);
            let count = READ_BLOCKS_MAX.min((geometry.segment_blocks - offset) as usize);
            for (block, place) in
                self.disks.read_at(geometry, first, count).into_iter().zip((first.0..).map(Place))
            {
                // Where something is due, a bad transfer must not pass for the end of the log.
                let mut again = || self.disks.read_at(geometry, place, 1).remove(0).ok();
                if let Some(crc) = expected.pop() {
                    // An unreadable block is no sign of tearing; its reads will fail.
                    let differs = |page: skink_drivers::Page| Crc::of(&page[..]) != crc;
                    if block.is_ok_and(differs) && again().is_some_and(differs) {
                        self.records.last_mut().expect("it set `expected`").data_intact = false;
                    }
                    continue;
                }
                let mut entries = Vec::new();
                let mut decode = |page: skink_drivers::Page| {
                    Header::decode(salt, geometry, place, &page, &mut entries)
                };
                let mut header = block.ok().and_then(&mut decode);
                if header.is_none() && place == due {
                    let page = again();
                    self.unreadable.extend(page.is_none().then_some(self.records.len()));
                    header = page.and_then(&mut decode);
                }
                let least = self
                    .records
                    .last()
                    .map_or(self.root.replay_sequence, |last| last.header.sequence + 1);
                if let Some(header) = header
                    .filter(|header| header.epoch == self.root.epoch && header.sequence >= least)
                {
                    expected.extend(entries.iter().rev().filter_map(Entry::crc));
                    due = place + 1 + expected.len() as u64;
                    self.records.push(Record { header, entries, data_intact: true });
                }
            }
        }
    }
}
