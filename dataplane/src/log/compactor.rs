//! Writes the cleaner's copies to free segments of the body, and so leaves the tail alone.
//!
//! Replay never reads these records. They count through the journal, so their victims are kept
//! until a checkpoint has passed.

use std::collections::VecDeque;

use skink_drivers::{Operation, Page};

use super::appender::{Appender, pad};
use super::space::Space;
use super::victims::tail_links;
use crate::chain::{Owner, Sides};
use crate::context::Context;
use crate::format::record::{self, Cursor, ENTRIES_MAX, Entry, Header};
use crate::mail::{Order, Stream};
use crate::numbers::{Place, SegmentId, Sequence};

const RECORDS_MAX: usize = 8;
pub(crate) const PAGES_MAX: usize = RECORDS_MAX * (ENTRIES_MAX + 1);

struct Record {
    place: Place,
    entries: Vec<Entry>,
    completed: bool,
    unanswered: usize,
}

#[derive(Default)]
pub(super) struct Compactor {
    /// The segment being filled, and the offset in it.
    open: Option<(SegmentId, u32)>,
    /// Segments that are finished, each with its last record.
    closed: VecDeque<(SegmentId, Sequence)>,
    /// Not yet applied, oldest first. These sequence numbers are the compactor's own.
    records: VecDeque<Record>,
    spare: Vec<Vec<Entry>>,
    dispatched: Sequence,
    pub applied: Sequence,
}

impl Compactor {
    pub fn last(&self) -> Sequence {
        self.applied + self.records.len() as u64
    }

    pub fn is_idle(&self) -> bool {
        self.records.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.records.len() < RECORDS_MAX
    }

    fn close(&mut self) {
        let last = self.last();
        self.closed.extend(self.open.take().map(|(segment, _)| (segment, last)));
    }

    /// Whether it has a segment to write to, or can get one.
    pub fn find_segment(&mut self, cx: &Context, space: &mut Space, tail: Cursor) -> bool {
        // The tail must always be able to move on, and the cleaner to fall back on it.
        if self.open.is_none() && space.spare() >= 0 {
            self.open = space.open_in_body(tail_links(cx, tail)).map(|segment| (segment, 0));
        }
        self.open.is_some()
    }

    /// Writes one record of the first `copies`. [`Self::find_segment`] has succeeded.
    pub fn append(
        &mut self,
        cx: &mut Context,
        log: &Appender,
        copies: &mut VecDeque<(Entry, Page)>,
    ) {
        let (geometry, (segment, offset)) =
            (&cx.members.geometry, self.open.expect("it was found"));
        let room = geometry.record_blocks_max().min(geometry.segment_blocks - offset) as usize;
        let (mut entries, mut pages) = (self.spare.pop().unwrap_or_default(), cx.chain.list());
        pages.push(cx.pages.take());
        for (entry, page) in copies.drain(..copies.len().min(room - 1)) {
            entries.push(entry);
            pages.push(page);
        }
        let place = geometry.place(segment, offset);
        let header = Header { in_body: true, ..log.header(log.last(), place, false) };
        header.encode(&entries, cx.key(), pages[0].bytes_mut());
        let end = offset + pages.len() as u32;
        pad(&mut pages, geometry.segment_blocks - end);
        self.records.push_back(Record { place, entries, completed: false, unanswered: 0 });
        cx.chain.submit(
            (Owner::Compactor, self.last().0),
            (Operation::Write, Sides::All),
            place,
            pages,
        );
        self.open = Some((segment, end));
        if end + 2 > geometry.segment_blocks {
            self.close();
        }
    }

    fn record(&mut self, sequence: Sequence) -> &mut Record {
        &mut self.records[(sequence.0 - self.applied.0 - 1) as usize]
    }

    pub fn complete(&mut self, sequence: Sequence) {
        self.record(sequence).completed = true;
    }

    /// A record has met a dead sector. Its blocks stay where they were, for the cleaner's next try.
    pub fn abandon(&mut self, sequence: Sequence) {
        self.record(sequence).entries.clear();
    }

    pub fn answered(&mut self, sequence: Sequence) {
        self.record(sequence).unanswered -= 1;
    }

    /// Hands written records to the shards. Returns whether it got anywhere.
    pub fn poll(&mut self, cx: &mut Context, space: &mut Space, tail: Cursor) -> bool {
        let before = (self.dispatched, self.applied, self.closed.len());
        if let Some((segment, _)) = self.open {
            let link = cx.geometry().link_of(segment).expect("it is open").id();
            if space.is_being_emptied(segment) || tail_links(cx, tail).contains(&link) {
                self.close();
            }
        }
        while self.dispatched < self.last() && self.record(self.dispatched + 1).completed {
            self.dispatched = self.dispatched + 1;
            let (sequence, stripes) = (self.dispatched, cx.store.stripes());
            let record = self.record(sequence);
            for (entry, place) in record::with_places(record.place, &record.entries) {
                let Entry::Move(moved) = entry else { unreachable!("it writes only moves") };
                space.mark_live(place);
                cx.mail.order(stripes.owner(moved.key.lba), Order::Move(moved, place));
            }
            record.unanswered = cx.mail.order_all(|| Order::Mark(Stream::Body, sequence));
        }
        while self.applied < self.dispatched
            && let Some(mut record) = self.records.pop_front_if(|record| record.unanswered == 0)
        {
            self.applied = self.applied + 1;
            record.entries.clear();
            self.spare.push(record.entries);
        }
        while let Some((segment, _)) = self.closed.pop_front_if(|(_, last)| *last <= self.applied) {
            space.seal(segment, Sequence(0));
        }
        before != (self.dispatched, self.applied, self.closed.len())
    }
}
