//! Works out, for salvage, which records were dead and where live ones are missing.
//!
//! Missing records are normal, since segments are reused. So a gap counts only in a segment that no
//! later header shows to have been emptied. In doubt it counts: the index that could tell is lost.

use std::collections::{BTreeMap, HashSet};

use super::gather::Record;
use crate::format::geometry::Geometry;
use crate::format::record::{self, Census, Header};
use crate::numbers::{Epoch, Place, SegmentId, Sequence};

type Age = (Epoch, Sequence);

/// When it was written.
fn age(header: &Header) -> Age {
    (header.epoch, header.sequence + u64::from(header.delay))
}

/// What the headers say of one segment. Each age is the latest at which that held.
#[derive(Default)]
struct History<'a> {
    records: Vec<&'a Record>,
    free: Option<Age>,
    live: Option<Age>,
    /// When it had no live block.
    empty: Option<Age>,
    /// When the log filled the segment before it, and so went on to this one.
    entered: Option<Age>,
}

pub(super) struct Evidence<'a> {
    geometry: &'a Geometry,
    segments: BTreeMap<SegmentId, History<'a>>,
    /// Those of the log's records.
    sequences: HashSet<Sequence>,
    last: Option<Sequence>,
}

impl<'a> Evidence<'a> {
    /// `records` are oldest first.
    pub fn new(geometry: &'a Geometry, records: &'a [Record]) -> Self {
        let (segments, sequences, last) = Default::default();
        let mut evidence = Self { geometry, segments, sequences, last };
        for record @ Record { header, .. } in records {
            let (now, Census { first, free, live }) = (Some(age(header)), header.census);
            evidence.history(geometry.segment_of(header.place)).records.push(record);
            if header.in_body {
                continue;
            }
            evidence.sequences.insert(header.sequence);
            evidence.last = Some(header.sequence);
            let is_full = evidence.fills_its_segment(record);
            let next = evidence.history(header.next);
            next.free = next.free.max(now);
            next.entered = next.entered.max(now.filter(|_| is_full));
            for bit in (0..Census::SEGMENTS).filter(|_| header.census != Census::default()) {
                let history = evidence.history(first + bit);
                *if live >> bit & 1 == 1 { &mut history.live } else { &mut history.empty } = now;
                history.free = history.free.max(now.filter(|_| free >> bit & 1 == 1));
            }
        }
        evidence.segments.values_mut().for_each(|it| it.records.sort_by_key(|it| it.header.place));
        evidence
    }

    fn history(&mut self, id: SegmentId) -> &mut History<'a> {
        self.segments.entry(id).or_default()
    }

    fn fills_its_segment(&self, record: &Record) -> bool {
        self.geometry.segment_of(end_of(record) + 1)
            != self.geometry.segment_of(record.header.place)
    }

    /// Whether a record's segment was free to be overwritten at some later time, and no earlier
    /// salvage has brought its blocks back to life since.
    pub fn was_freed(&self, header: &Header) -> bool {
        let History { records, free, live, .. } =
            &self.segments[&self.geometry.segment_of(header.place)];
        let is_reused = || records.iter().any(|it| Some(age(&it.header)) >= *free);
        *free > Some(age(header)) && (live <= free || is_reused())
    }

    /// Counts the segments that lack a record. `headers` has the places of all that were found.
    pub fn gaps(&self, headers: &HashSet<Place>) -> u64 {
        let in_chain = |id| self.geometry.links.iter().any(|link| link.range().contains(id));
        let segments = self.segments.iter().filter(|(id, _)| in_chain(*id));
        segments.filter(|&(&id, history)| self.has_gap(id, history, headers)).count() as u64
    }

    fn has_gap(&self, id: SegmentId, history: &History<'_>, headers: &HashSet<Place>) -> bool {
        let History { records, free, live, empty, entered } = history;
        let newest = records.iter().enumerate().max_by_key(|(_, it)| age(&it.header));
        let Some((last, newest)) = newest.filter(|(_, it)| Some(age(&it.header)) >= *free) else {
            return live > empty.max(free) || entered > empty && entered >= free;
        };
        if empty > live && *empty > Some(age(&newest.header)) {
            return false;
        }
        let leads_on = |record: &&Record| match record.header {
            Header { in_body: true, .. } => {
                let next = records.iter().find(|it| it.header.place == end_of(record));
                self.fills_its_segment(record)
                    || next.is_some_and(|it| age(&it.header) >= age(&record.header))
            }
            Header { sequence, .. } => {
                self.fills_its_segment(record) && age(&record.header) == age(&newest.header)
                    || self.sequences.contains(&(sequence + 1))
                    || self.last == Some(sequence)
            }
        };
        !headers.contains(&self.geometry.place(id, 0)) || !records[..=last].iter().all(leads_on)
    }
}

fn end_of(record: &Record) -> Place {
    record.header.place + 1 + record::data_blocks(&record.entries)
}
