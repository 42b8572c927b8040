//! Finds the records after a checkpoint, and decides which of them count.
//!
//! | What is wrong | Flushed, says a later header | Not known to be flushed |
//! |---|---|---|
//! | A header is missing | Damage: refuse to open | A torn tail: stop before it |
//! | A header cannot be read | Damage: refuse to open | It may say so itself: refuse to open |
//! | A data block is bad | Rot: keep the record; that block's reads fail | A torn tail: stop before it |
//!
//! On a mirror, a block is missing, unreadable or bad only if no side has a good copy.

use skink_drivers::Crc;

use super::disks::{Copies, Disks, READ_BLOCKS_MAX};
use crate::error::OpenError;
use crate::format::record::{self, Cursor, Entry, Header};
use crate::format::root::Root;
use crate::members::Members;
use crate::numbers::{Place, SegmentId, Sequence};

pub(super) struct Record {
    pub header: Header,
    pub entries: Vec<Entry>,
    data_intact: bool,
    /// Its blocks that one side of a mirror lacks, each with the checksum of the good copy.
    pub lopsided: Vec<(Place, Crc)>,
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
        let geometry = &self.members.geometry;
        self.segments.push(segment);
        // The checksums still to come in the record being read, last first.
        let mut expected: Vec<Crc> = Vec::new();
        let mut due = geometry.place(segment, from);
        for offset in (from..geometry.segment_blocks).step_by(READ_BLOCKS_MAX) {
            let first = geometry.place(segment, offset);
            let count = READ_BLOCKS_MAX.min((geometry.segment_blocks - offset) as usize);
            let blocks = self.disks.read_at(geometry, first, count);
            for (copies, place) in blocks.into_iter().zip((first.0..).map(Place)) {
                if let Some(crc) = expected.pop() {
                    self.examine_data(place, &copies, crc);
                    continue;
                }
                let mut record = self.record_in(place, &copies);
                // Where something is due, a bad transfer must not pass for the end of the log.
                if record.is_none() && place == due {
                    let copies = self.read_again(place);
                    let unreadable = copies.pages().count() == 0;
                    self.unreadable.extend(unreadable.then_some(self.records.len()));
                    record = self.record_in(place, &copies);
                }
                if let Some(record) = record {
                    expected.extend(record.entries.iter().rev().filter_map(Entry::crc));
                    due = place + 1 + expected.len() as u64;
                    self.records.push(record);
                }
            }
        }
    }

    fn read_again(&mut self, place: Place) -> Copies {
        self.disks.read_at(&self.members.geometry, place, 1).remove(0)
    }

    /// The record that starts here, if one does that may come next.
    fn record_in(&self, place: Place, copies: &Copies) -> Option<Record> {
        let (salt, geometry) = (self.members.salt, &self.members.geometry);
        let least =
            self.records.last().map_or(self.root.replay_sequence, |last| last.header.sequence + 1);
        copies.pages().find_map(|page| {
            let mut entries = Vec::new();
            let header = Header::decode(salt, geometry, place, page, &mut entries)
                .filter(|it| it.epoch == self.root.epoch && it.sequence >= least && !it.in_body)?;
            let lopsided = (!copies.agree()).then(|| (place, Crc::of(&page[..])));
            Some(Record {
                header,
                entries,
                data_intact: true,
                lopsided: lopsided.into_iter().collect(),
            })
        })
    }

    fn examine_data(&mut self, place: Place, copies: &Copies, crc: Crc) {
        let good =
            |copies: &Copies| copies.pages().filter(|page| Crc::of(&page[..]) == crc).count();
        if good(copies) == copies.0.len() {
            return;
        }
        let again = self.read_again(place);
        let record = self.records.last_mut().expect("its header came first");
        if good(copies) + good(&again) > 0 {
            record.lopsided.push((place, crc));
        } else if [copies, &again].iter().all(|copies| copies.pages().count() > 0) {
            // An unreadable block is no sign of tearing; its reads will fail.
            record.data_intact = false;
        }
    }
}
