//! Packs entries into records, writes them at the tail, and hands them to the shards in order.
//!
//! A record is *written* once it and all before it have completed, *dispatched* once its orders
//! have gone to the shards, and *applied* once they have all answered.
//!
//! A record that meets a dead sector is written again further on. Replay cannot follow that
//! *detour*, so nothing from there on is acknowledged, or called flushed, until a checkpoint is past it.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;

use skink_drivers::{Operation, Page};

use super::discards::LongDiscards;
use super::space::Space;
use crate::chain::{Owner, Sides};
use crate::context::Context;
use crate::format::record::{self, Census, Cursor, ENTRIES_MAX, Entry, Header};
use crate::mail::{Order, Stream};
use crate::numbers::{CoreId, Epoch, Key, Place, SegmentId, Sequence, Slot};
use crate::tx::table::Table;
use crate::versions::timelines::Timelines;

/// A record that is not yet full goes out only while fewer than this many are in flight. Beyond
/// that the device has work, and waiting for a completion lets the record grow.
const SMALL_IN_FLIGHT_MAX: usize = 2;
/// A record of this many blocks costs the device about what its bytes do.
const LARGE_BLOCKS: usize = 64;
const IN_FLIGHT_MAX: usize = 8;
/// A disk needs no more to stream, and what waits outside it can be served fairly.
const DISK_IN_FLIGHT_MAX: usize = 2;
/// Bounds the pages that the cleaner's copies can tie up here.
pub(crate) const RECORDS_MAX: usize = 24;

struct Record {
    sequence: Sequence,
    place: Place,
    entries: Vec<Entry>,
    pages: Vec<Page>,
    continues: bool,
    after: Cursor,
    census: Census,
    delay: u32,
    completed: bool,
    unanswered: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Detour {
    /// The last record that was written before it.
    pub after: Sequence,
    /// The first that lies past all the records that were written again.
    pub end: Sequence,
}

/// What the records in flight say about a block.
pub(super) enum Newest<'a> {
    Data(&'a Page),
    Zeros,
}

pub(crate) struct Appender {
    epoch: Epoch,
    tail: Cursor,
    open: Option<Record>,
    /// Sealed and not yet applied, oldest first.
    records: VecDeque<Record>,
    /// The segments that the log has left, each with the first record after it.
    left: VecDeque<(Sequence, SegmentId)>,
    pub(super) detour: Option<Detour>,
    spare: Vec<Vec<Entry>>,
    touched: Vec<bool>,
    in_flight: usize,
    in_flight_max: usize,
    data_blocks_max: usize,
    segment_blocks: u32,
    /// What new headers say has been flushed.
    pub flushed: Sequence,
    /// The last record with entries, and the highest `flushed` that a header carries.
    pub last_with_entries: Sequence,
    announced: Sequence,
    /// A record that may not be flushed yet, with its mark; and the mark of one that is.
    marking: Option<(Sequence, Sequence)>,
    durable_mark: Option<Sequence>,
    pub written: Sequence,
    pub dispatched: Sequence,
    pub applied: Sequence,
    /// Where the log goes on after the applied records.
    pub applied_cursor: Cursor,
    /// All the blocks, headers included, appended since the store was opened, and of those applied.
    pub appended_blocks: u64,
    pub applied_blocks: u64,
    /// Blocks that commits have added and that are not yet marked live.
    pub undispatched_writes: u64,
}

/// Fills a segment's last block, which no record can use: a gap would cost a disk a rotation.
pub(super) fn pad(record: &mut Vec<Page>, blocks_left: u32) {
    // A header counts only in its own place.
    record.extend((blocks_left == 1).then(|| record[0].clone()));
}

impl Appender {
    pub fn new(cx: &Context, epoch: Epoch, last: Sequence, tail: Cursor) -> Self {
        let geometry = cx.geometry();
        let mut appender = Self {
            epoch,
            tail,
            open: None,
            records: VecDeque::new(),
            left: VecDeque::with_capacity(2 * RECORDS_MAX),
            detour: None,
            spare: Vec::new(),
            touched: vec![false; cx.store.settings.cores],
            in_flight: 0,
            data_blocks_max: geometry.record_blocks_max() as usize - 1,
            segment_blocks: geometry.segment_blocks,
            flushed: last,
            last_with_entries: last,
            announced: last,
            marking: None,
            durable_mark: None,
            written: last,
            dispatched: last,
            applied: last,
            applied_cursor: tail,
            appended_blocks: 0,
            applied_blocks: 0,
            undispatched_writes: 0,
            in_flight_max: 0,
        };
        appender.follow_tail(cx);
        appender
    }

    fn follow_tail(&mut self, cx: &Context) {
        let link = cx.geometry().link_of(self.tail.segment).expect("it is open");
        cx.store.tail_link.store(link.id().0, Ordering::Relaxed);
        if cx.store.settings.power_saving {
            cx.members.rest_all_but(link);
        }
        let disks = DISK_IN_FLIGHT_MAX * link.columns.0.len();
        self.in_flight_max =
            if cx.members.seeks(link) { disks.min(IN_FLIGHT_MAX) } else { IN_FLIGHT_MAX };
    }

    pub fn tail(&self) -> Cursor {
        self.tail
    }

    /// The newest record, open or not.
    pub fn last(&self) -> Sequence {
        self.applied + self.records.len() as u64 + u64::from(self.open.is_some())
    }

    pub fn is_settled(&self) -> bool {
        self.applied == self.last()
    }

    pub fn has_room(&self) -> bool {
        self.in_flight < self.in_flight_max && self.records.len() < RECORDS_MAX
    }

    /// Whether `blocks`, and the headers that they need, fit in the tail segment.
    pub fn fits_in_tail(&self, blocks: usize) -> bool {
        (self.tail.offset as usize + blocks + 4) <= self.segment_blocks as usize
    }

    fn open_takes(&self, entries: usize, blocks: usize) -> bool {
        self.open.as_ref().is_some_and(|record| {
            record.entries.len() + entries <= ENTRIES_MAX
                && record.pages.len() + blocks <= self.data_blocks_max
                && self.tail.offset as usize + blocks <= self.segment_blocks as usize
        })
    }

    /// Appends one commit, of `entries` entries with `blocks` of data, and returns its last record.
    /// The caller has made sure of the space.
    pub fn append(
        &mut self,
        cx: &mut Context,
        space: &mut Space,
        (entries, blocks): (usize, usize),
        commit: impl Iterator<Item = (Entry, Option<Page>)>,
    ) -> Sequence {
        if !self.open_takes(entries, blocks) {
            self.seal(cx, false);
            self.begin(cx, space);
        }
        let first = self.last();
        for (entry, page) in commit {
            if !self.open_takes(1, usize::from(page.is_some())) {
                self.seal(cx, true);
                self.begin(cx, space);
            }
            self.tail.offset += u32::from(page.is_some());
            self.appended_blocks += u64::from(page.is_some());
            self.undispatched_writes += u64::from(matches!(entry, Entry::Write { .. }));
            let record = self.open.as_mut().expect("just begun");
            record.entries.push(entry);
            record.pages.extend(page);
        }
        let last = self.last();
        // Ending the record here keeps a run of split commits from holding up each other.
        if last != first {
            self.seal(cx, false);
        }
        last
    }

    /// Moves on to the next segment, however much is left of this one.
    pub fn skip_segment(&mut self, cx: &mut Context, space: &mut Space) {
        // Two headers, so that one bad block cannot hide the way on.
        while self.tail.offset < 2 {
            self.seal(cx, false);
            self.begin(cx, space);
        }
        self.seal(cx, false);
        self.tail.offset = self.segment_blocks;
        self.begin(cx, space);
    }

    /// What a header says that is written now.
    pub fn header(&self, sequence: Sequence, place: Place, continues: bool) -> Header {
        let (epoch, flushed, next) = (self.epoch, self.flushed, self.tail.next);
        Header {
            epoch,
            sequence,
            flushed,
            place,
            next,
            continues,
            in_body: false,
            delay: 0,
            census: Census::default(),
        }
    }

    fn advance(&mut self, cx: &Context, space: &mut Space) {
        self.left.push_back((self.last() + 1, self.tail.segment));
        let next = space
            .open_after(self.tail.next, &cx.store.settings)
            .expect("admission leaves a free segment");
        self.tail = Cursor { segment: self.tail.next, offset: 0, next };
        self.follow_tail(cx);
    }

    /// Writes a record again at the tail, after a dead sector. Two segments must be free.
    pub fn reroute(&mut self, cx: &mut Context, space: &mut Space, sequence: Sequence) {
        self.seal(cx, false);
        let blocks = 1 + self.record(sequence).pages.len() as u32;
        if space.is_defective(self.tail.segment) || self.tail.offset + blocks > self.segment_blocks
        {
            self.advance(cx, space);
        }
        self.record(sequence).place = cx.geometry().place(self.tail.segment, self.tail.offset);
        self.record(sequence).delay = (self.last().0 + 1 - sequence.0) as u32;
        self.tail.offset += blocks;
        self.write(cx, sequence);
        self.begin(cx, space);
        self.seal(cx, false);
        let after = self.detour.map_or(self.written, |detour| detour.after);
        self.detour = Some(Detour { after, end: self.last() });
    }

    /// The last of the records up to `sequence` that a recovery would find.
    pub fn replayable(&self, sequence: Sequence) -> Sequence {
        self.detour.map_or(sequence, |detour| detour.after.min(sequence))
    }

    fn begin(&mut self, cx: &mut Context, space: &mut Space) {
        if self.tail.offset + 2 > self.segment_blocks {
            self.advance(cx, space);
        }
        self.open = Some(Record {
            sequence: self.last() + 1,
            place: cx.members.geometry.place(self.tail.segment, self.tail.offset),
            entries: self.spare.pop().unwrap_or_else(|| Vec::with_capacity(ENTRIES_MAX)),
            pages: cx.chain.list(),
            continues: false,
            after: self.tail,
            census: space.census(self.last()),
            delay: 0,
            completed: false,
            unanswered: 0,
        });
        self.tail.offset += 1;
        self.appended_blocks += 1;
    }

    fn seal(&mut self, cx: &mut Context, continues: bool) {
        let Some(mut record) = self.open.take() else { return };
        (record.continues, record.after) = (continues, self.tail);
        let sequence = record.sequence;
        self.announced = self.flushed;
        self.durable_mark();
        self.marking.get_or_insert((sequence, self.flushed));
        if !record.entries.is_empty() {
            self.last_with_entries = sequence;
        }
        self.in_flight += 1;
        self.records.push_back(record);
        self.write(cx, sequence);
    }

    /// It must end at the tail.
    fn write(&mut self, cx: &mut Context, sequence: Sequence) {
        let record = &self.records[(sequence.0 - self.applied.0 - 1) as usize];
        let (mut page, mut pages) = (cx.pages.take(), cx.chain.list());
        let header = Header {
            census: record.census,
            delay: record.delay,
            ..self.header(sequence, record.place, record.continues)
        };
        header.encode(&record.entries, cx.key(), page.bytes_mut());
        pages.push(page);
        pages.extend(record.pages.iter().cloned());
        pad(&mut pages, self.segment_blocks - self.tail.offset);
        cx.chain.submit(
            (Owner::Appender, sequence.0),
            (Operation::Write, Sides::All),
            record.place,
            pages,
        );
    }

    /// Sends the open record on its way, unless it is better left to grow.
    pub fn kick(&mut self, cx: &mut Context) {
        let large = self.open.as_ref().is_some_and(|record| record.pages.len() >= LARGE_BLOCKS);
        if self.in_flight < if large { self.in_flight_max } else { SMALL_IN_FLIGHT_MAX } {
            self.seal(cx, false);
        }
    }

    /// Whether entries have been flushed that no header yet says so of. Until one does, recovery
    /// would take damage to them for a torn tail.
    pub fn owes_announcement(&self) -> bool {
        self.announced < self.flushed.min(self.last_with_entries)
    }

    /// What a flushed header of this epoch says has been flushed.
    pub fn durable_mark(&mut self) -> Option<Sequence> {
        let marked = self.marking.take_if(|(record, _)| *record <= self.flushed);
        self.durable_mark = marked.map(|(_, mark)| mark).or(self.durable_mark);
        self.durable_mark
    }

    pub fn complete(&mut self, sequence: Sequence) {
        self.in_flight -= 1;
        self.record(sequence).completed = true;
        let unwritten = self.records.range((self.written.0 - self.applied.0) as usize..);
        for record in unwritten.take_while(|record| record.completed) {
            // A checkpoint within a detour would have blocks in what it calls unwritten.
            if !record.continues && self.detour.is_none_or(|detour| record.sequence >= detour.end) {
                self.written = record.sequence;
            }
        }
    }

    fn record(&mut self, sequence: Sequence) -> &mut Record {
        &mut self.records[(sequence.0 - self.applied.0 - 1) as usize]
    }

    /// Sends the shards their orders for every written record.
    pub(super) fn dispatch(
        &mut self,
        cx: &mut Context,
        space: &mut Space,
        transactions: &mut Table,
        timelines: &mut Timelines,
        discards: &LongDiscards,
    ) {
        let stripes = cx.store.stripes();
        while self.dispatched < self.written {
            self.dispatched = self.dispatched + 1;
            let record = &mut self.records[(self.dispatched.0 - self.applied.0 - 1) as usize];
            let mut pages = record.pages.drain(..);
            for (entry, place) in record::with_places(record.place, &record.entries) {
                timelines.apply(entry);
                let (key, order) = match entry {
                    Entry::Stamp { .. } => {
                        self.touched[cx.core.0] = true;
                        continue;
                    }
                    Entry::Outcome { serial, .. } => {
                        transactions.outcomes.record(serial, transactions.window);
                        self.touched[cx.core.0] = true;
                        continue;
                    }
                    Entry::Write { key, checksum, version } => {
                        self.undispatched_writes -= 1;
                        let page = pages.next().expect("a page for each write");
                        (key, Order::Put { key, slot: Slot { place, checksum }, version, page })
                    }
                    Entry::Move(moved) => {
                        pages.next();
                        (moved.key, Order::Move(moved, place))
                    }
                    Entry::Discard { extent, version } => {
                        let order =
                            if discards.has(version) { Order::ClearLater } else { Order::Clear };
                        cx.mail.order_all(|| order(extent, version));
                        self.touched.fill(true);
                        continue;
                    }
                };
                space.mark_live(place);
                let shard = stripes.owner(key.lba);
                self.touched[shard.0] = true;
                cx.mail.order(shard, order);
            }
            // The log's own shard answers for a record that has nothing for any.
            self.touched[cx.core.0] |= record.entries.is_empty();
            for (shard, touched) in self.touched.iter_mut().enumerate() {
                if std::mem::take(touched) {
                    cx.mail.order(CoreId(shard), Order::Mark(Stream::Tail, record.sequence));
                    record.unanswered += 1;
                }
            }
        }
    }

    /// One shard has carried out its orders for a record.
    pub fn answered(&mut self, cx: &mut Context, space: &mut Space, sequence: Sequence) {
        self.record(sequence).unanswered -= 1;
        while self.applied < self.dispatched
            && let Some(mut record) = self.records.pop_front_if(|record| record.unanswered == 0)
        {
            (self.applied, self.applied_cursor) = (record.sequence, record.after);
            self.applied_blocks += 1 + record::data_blocks(&record.entries);
            while let Some((_, segment)) = self.left.pop_front_if(|(at, _)| *at <= record.sequence)
            {
                space.seal(segment, record.sequence);
            }
            record.entries.clear();
            self.spare.push(record.entries);
            cx.chain.recycle(record.pages);
        }
    }

    /// The newest version of `key` among the records that the shards have not yet been sent.
    pub(super) fn newest(&self, key: Key) -> Option<Newest<'_>> {
        let undispatched = self.records.range((self.dispatched.0 - self.applied.0) as usize..);
        undispatched.chain(&self.open).rev().find_map(|record| {
            let mut pages = record.pages.iter().rev();
            record.entries.iter().rev().find_map(|entry| {
                match (entry, entry.checksum().and_then(|_| pages.next())) {
                    (Entry::Write { key: written, .. }, Some(page)) if *written == key => {
                        Some(Newest::Data(page))
                    }
                    (Entry::Discard { extent, .. }, _) if extent.contains(key) => {
                        Some(Newest::Zeros)
                    }
                    _ => None,
                }
            })
        })
    }
}
