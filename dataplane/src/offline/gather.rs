//! Reads every record of a chain, for salvage.

use std::collections::{BTreeMap, VecDeque};

use super::disks::{Copies, Disks, READ_BLOCKS_MAX};
use super::editions::{Editions, Found};
use super::gaps::Evidence;
use crate::format::catalog::Part;
use crate::format::record::{self, Entry, Header};
use crate::members::Members;
use crate::numbers::{Epoch, MemberId, Place, SegmentId, Sequence, Serial, Version, VolumeId};

/// How far the log had got.
#[derive(Clone, Copy, Default)]
pub(super) struct Last {
    pub epoch: Epoch,
    pub sequence: Sequence,
    pub version: Version,
    pub serial: Serial,
}

#[derive(Clone, Copy)]
pub(super) struct Edit {
    pub entry: Entry,
    /// Where its data lies, whether that is intact, and whether its segment was later freed.
    pub place: Place,
    pub intact: bool,
    pub freed: bool,
}

pub(super) struct Gathered {
    /// In the order of the commits.
    pub edits: Vec<Edit>,
    /// The segments in which records are missing.
    pub gaps: u64,
    pub defects: Vec<(SegmentId, MemberId)>,
    pub catalog: Found,
    pub last: Last,
    pub torn_records: u64,
    pub unreadable_blocks: u64,
}

pub(super) struct Record {
    pub header: Header,
    pub entries: Vec<Entry>,
    /// For each data block that no later record has overwritten, whether it is intact.
    data: Vec<bool>,
}

#[derive(Default)]
struct Harvest {
    records: Vec<Record>,
    catalogs: Editions,
    defects: Vec<(SegmentId, MemberId)>,
    unreadable_blocks: u64,
}

impl Harvest {
    /// `expected` has the data entries that the last record has yet to show.
    fn take(
        &mut self,
        members: &Members,
        place: Place,
        copies: &Copies,
        expected: &mut VecDeque<Entry>,
    ) {
        self.unreadable_blocks += u64::from(copies.pages().count() == 0);
        let segment = members.geometry.segment_of(place);
        if self.defects.last().is_none_or(|(last, _)| *last != segment) {
            self.defects
                .extend(copies.0.iter().find(|it| it.page.is_err()).map(|it| (segment, it.member)));
        }
        let entry = expected.pop_front();
        let good = entry
            .and_then(|entry| entry.checksum())
            .and_then(|sum| copies.pages().find(|page| members.key.matches(page, sum)));
        let headers = copies.pages().filter_map(|page| {
            let mut entries = Vec::new();
            let header =
                Header::decode(&members.key, &members.geometry, place, page, &mut entries)?;
            Some(Record { header, entries, data: Vec::new() })
        });
        // Where the sides differ, or a record seems to begin within another, one is left over.
        let age = |record: &Record| (record.header.epoch, record.header.sequence);
        let within = self.records.last().filter(|_| entry.is_some());
        let header =
            headers.max_by_key(age).filter(|it| within.is_none_or(|outer| age(it) > age(outer)));
        if let Some(record) = header {
            *expected =
                record.entries.iter().filter(|entry| entry.checksum().is_some()).copied().collect();
            return self.records.push(record);
        }
        let Some(entry) = entry else { return };
        let intact = good.is_some() && !entry.is_rotten();
        self.records.last_mut().expect("its header came first").data.push(intact);
        let is_catalog = entry.key().is_some_and(|key| key.volume == VolumeId::CATALOG);
        if let Some(part) =
            good.filter(|_| is_catalog).and_then(|page| Part::decode(&members.key, page))
        {
            self.catalogs.add(part);
        }
    }

    /// Drops the records that a crash undid, and returns how many lay at the end of the log.
    fn drop_torn(&mut self) -> u64 {
        // A record that met a dead sector was written twice, and only the second counts.
        self.records.sort_by_key(|it| (it.header.epoch, it.header.sequence, it.header.delay));
        // A later opening went on from before these.
        let mut resumed = Sequence(u64::MAX);
        let mut undone = vec![false; self.records.len()];
        for (record, undone) in
            self.records.iter().zip(&mut undone).rev().filter(|(it, _)| !it.header.in_body)
        {
            *undone = record.header.sequence >= resumed;
            resumed = resumed.min(record.header.sequence);
        }
        let mut undone = undone.into_iter();
        self.records.retain(|_| undone.next() == Some(false));

        let newest =
            self.records.iter().map(|record| (record.header.epoch, record.header.flushed)).max();
        let Some((epoch, flushed)) = newest else { return 0 };
        let unflushed =
            |header: Header| header.epoch == epoch && header.sequence > flushed && !header.in_body;
        let (mut last, mut whole) = (flushed, flushed);
        for Record { header, entries, data } in
            self.records.iter().filter(|it| unflushed(it.header))
        {
            let intact = data.iter().filter(|&&intact| intact).count() as u64;
            let rotten = entries.iter().filter(|it| it.is_rotten()).count() as u64;
            if header.sequence != last + 1 || intact + rotten < record::data_blocks(entries) {
                break;
            }
            last = header.sequence;
            whole = if header.continues { whole } else { last };
        }
        self.records.extract_if(.., |it| unflushed(it.header) && it.header.sequence > whole).count()
            as u64
    }

    fn edits(&self, evidence: &Evidence<'_>) -> Vec<Edit> {
        let mut edits = Vec::new();
        let mut flushed: BTreeMap<Epoch, Sequence> = BTreeMap::new();
        for Record { header, .. } in &self.records {
            let most = flushed.entry(header.epoch).or_default();
            *most = header.flushed.max(*most);
        }
        for Record { header, entries, data } in &self.records {
            let (mut data, freed) = (data.iter(), evidence.was_freed(header));
            // A crash may have undone it, and the records that would tell may be gone.
            if freed && !header.in_body && header.sequence > flushed[&header.epoch] {
                continue;
            }
            for (entry, place) in record::with_places(header.place, entries) {
                let intact = if entry.checksum().is_some() { data.next() } else { Some(&true) };
                edits.extend(intact.map(|&intact| Edit {
                    entry,
                    place,
                    intact,
                    freed: freed && entry.checksum().is_some(),
                }));
            }
        }
        // Stable, so a commit's edits stay in order, and its copies come after them.
        edits.sort_by_key(|edit| edit.entry.version());
        edits
    }
}

pub(super) fn gather(
    members: &Members,
    disks: &mut Disks,
    mut progress: impl FnMut(u64, u64),
) -> Gathered {
    let (geometry, mut harvest, mut read) = (&members.geometry, Harvest::default(), 0);
    let count = READ_BLOCKS_MAX.min(geometry.segment_blocks as usize);
    for segment in geometry.chain() {
        let mut expected = VecDeque::new();
        for offset in (0..geometry.segment_blocks).step_by(count) {
            let first = geometry.place(segment, offset);
            for (copies, place) in disks.read_at(geometry, first, count).iter().zip(first.0..) {
                harvest.take(members, Place(place), copies, &mut expected);
            }
            read += count as u64;
            progress(read, geometry.places());
        }
    }
    let mut last = Last::default();
    for Record { header, entries, .. } in &harvest.records {
        last.epoch = last.epoch.max(header.epoch);
        last.version = entries.iter().map(Entry::version).fold(last.version, Version::max);
        for entry in entries {
            if let Entry::Outcome { serial, .. } = *entry {
                last.serial = last.serial.max(serial);
            }
        }
    }
    let headers = harvest.records.iter().map(|record| record.header.place).collect();
    let torn_records = harvest.drop_torn();
    let in_log = harvest.records.iter().rfind(|record| !record.header.in_body);
    last.sequence = in_log.map(|record| record.header.sequence).unwrap_or_default();
    let evidence = Evidence::new(geometry, &harvest.records);
    Gathered {
        edits: harvest.edits(&evidence),
        gaps: evidence.gaps(&headers),
        defects: harvest.defects,
        catalog: harvest.catalogs.newest(),
        last,
        torn_records,
        unreadable_blocks: harvest.unreadable_blocks,
    }
}
