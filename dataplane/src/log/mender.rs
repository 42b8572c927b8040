//! Reads live blocks from every side of their link, and rewrites the bad copies from good ones.
//!
//! It serves three callers: a read that found a bad copy, a scrub, and the filling of a recruit.
//! The last two make a *pass*, which asks the index for a range of places at a time, and then reads
//! them in order. The index's checksum alone says which copy is good.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use skink_drivers::{Crc, Io, Operation, Page};

use super::space::Space;
use crate::chain::{Done, Owner, Sides};
use crate::context::Context;
use crate::format::record::{self, ENTRIES_MAX, Header};
use crate::mail::{Order, Seeker};
use crate::numbers::{Held, Key, Place, SegmentId, Slot};
use crate::shard::history::Sighting;
use crate::topology::Array;

const UNIT_BLOCKS: u64 = Io::PAGES_MAX as u64;
pub(crate) const PAGES_MAX: usize = Array::<()>::SIDES_MAX * Io::PAGES_MAX;
/// Each search walks the whole index, so a pass makes this many at most.
const SEARCHES: u32 = 64;
const SUSPECTS_MAX: usize = 4096;
/// Dead blocks that a recruit is given too, to save a write.
const GAP_BLOCKS_MAX: usize = 32;

#[derive(Clone, Copy)]
struct Wanted {
    key: Key,
    sighting: Option<Sighting>,
    slot: Slot,
    /// Its segment's, when the index had it.
    life: u32,
}

impl Wanted {
    fn new(space: &Space, key: Key, slot: Slot, sighting: Option<Sighting>) -> Self {
        Self {
            key,
            sighting,
            slot,
            life: space.segment(space.geometry.segment_of(slot.place)).life,
        }
    }

    fn is_live(&self, space: &Space) -> bool {
        let segment = space.segment(space.geometry.segment_of(self.slot.place));
        segment.life == self.life && space.is_live(self.slot.place)
    }
}

/// What a pass has found.
#[derive(Default)]
pub(super) struct Findings {
    pub blocks: u64,
    pub repaired: u64,
    /// Blocks with no good copy.
    pub bad: Vec<Sighting>,
}

struct Pass {
    /// The segments not yet searched for, and how many each search takes.
    unsought: Range<SegmentId>,
    step: u32,
    searching: usize,
    found: BTreeMap<SegmentId, Vec<Wanted>>,
    /// What is left of one segment, by place, and where its next unit may begin.
    current: VecDeque<Wanted>,
    floor: Place,
    /// Blocks to read again, one at a time, before giving them up.
    doubtful: Vec<Wanted>,
    findings: Findings,
}

/// One transfer's worth of one segment.
struct Unit {
    first: Place,
    blocks: usize,
    wanted: Vec<Wanted>,
    purpose: Purpose,
    /// By side; `None` if it could not be read.
    copies: Vec<Option<Vec<Page>>>,
    outstanding: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Suspect,
    FirstReading,
    SecondReading,
}

#[derive(Default)]
pub(super) struct Mender {
    suspects: VecDeque<Wanted>,
    pass: Option<Pass>,
    unit: Option<Unit>,
}

impl Mender {
    pub fn suspect(&mut self, space: &Space, key: Key, slot: Slot) {
        // Its segment cannot have been reused: the read that found it had not yet been fenced.
        if self.suspects.len() < SUSPECTS_MAX {
            self.suspects.push_back(Wanted::new(space, key, slot, None));
        }
    }

    pub fn is_idle(&self) -> bool {
        self.unit.is_none() && self.suspects.is_empty()
    }

    /// The pass before must have been taken.
    pub fn start_pass(&mut self, segments: Range<SegmentId>) {
        self.pass = Some(Pass {
            step: (segments.end.0 - segments.start.0).div_ceil(SEARCHES),
            unsought: segments,
            searching: 0,
            found: BTreeMap::new(),
            current: VecDeque::new(),
            floor: Place(0),
            doubtful: Vec::new(),
            findings: Findings::default(),
        });
    }

    pub fn findings(&mut self) -> Option<&mut Findings> {
        self.pass.as_mut().map(|pass| &mut pass.findings)
    }

    pub fn blocks_done(&self) -> u64 {
        self.pass.as_ref().map_or(0, |pass| pass.findings.blocks)
    }

    /// Ends the pass if it has finished; or, with `abandon`, as soon as nothing is in flight.
    pub fn take_pass(&mut self, abandon: bool) -> Option<Findings> {
        let reading = self.unit.as_ref().is_some_and(|unit| unit.purpose != Purpose::Suspect);
        let finished = |pass: &Pass| {
            pass.unsought.is_empty()
                && pass.found.is_empty()
                && pass.current.is_empty()
                && pass.doubtful.is_empty()
        };
        let over = |pass: &mut Pass| !reading && pass.searching == 0 && (abandon || finished(pass));
        self.pass.take_if(over).map(|pass| pass.findings)
    }

    pub fn found(&mut self, space: &Space, held: Held, sighting: Option<Sighting>) {
        let pass = self.pass.as_mut().expect("it outlasts its searches");
        let wanted = Wanted::new(space, held.key, held.slot, sighting);
        pass.found.entry(space.geometry.segment_of(held.slot.place)).or_default().push(wanted);
    }

    pub fn searched(&mut self) {
        self.pass.as_mut().expect("it outlasts its searches").searching -= 1;
    }

    pub fn complete(&mut self, cx: &mut Context, done: Done) {
        let unit = self.unit.as_mut().expect("a unit for each transfer");
        unit.outstanding -= 1;
        if done.operation == Operation::Read && done.result.is_ok() {
            unit.copies[done.tag as usize] = Some(done.pages);
        } else {
            cx.chain.recycle(done.pages);
        }
    }

    /// Returns whether it got anywhere.
    pub fn poll(&mut self, cx: &mut Context, space: &mut Space) -> bool {
        let Some(mut unit) = self.unit.take_if(|unit| unit.outstanding == 0) else {
            return self.unit.is_none() && self.begin(cx, space);
        };
        if unit.copies.is_empty() {
            space.mending = None;
        } else {
            self.mend(cx, space, &mut unit);
            unit.copies.drain(..).flatten().for_each(|pages| cx.chain.recycle(pages));
            self.unit = Some(unit);
        }
        true
    }

    fn begin(&mut self, cx: &mut Context, space: &mut Space) -> bool {
        let single = |wanted: Wanted, purpose| (wanted.slot.place, vec![wanted], purpose);
        let (first, mut wanted, purpose) = match (self.suspects.pop_front(), &mut self.pass) {
            (Some(suspect), _) => single(suspect, Purpose::Suspect),
            (None, Some(pass)) if pass.searching == 0 => match pass.doubtful.pop() {
                Some(doubtful) => single(doubtful, Purpose::SecondReading),
                None if pass.current.is_empty() => return pass.refill(cx),
                None => {
                    let (first, wanted) = pass.next_unit();
                    (first, wanted, Purpose::FirstReading)
                }
            },
            (None, _) => return false,
        };
        wanted.retain(|wanted| wanted.is_live(space));
        // Ending at a live block keeps clear of the records that are still being written.
        let Some(last) = wanted.last() else { return true };
        let (blocks, sides) =
            (last.slot.place.0 - first.0 + 1, cx.geometry().link_at(first).sides());
        for side in 0..sides {
            let (tag, pages) = ((Owner::Mender, side as u64), cx.blank_pages(blocks as usize));
            cx.chain.submit(tag, (Operation::Read, Sides::Nth(side)), first, pages);
        }
        space.mending = Some(cx.geometry().segment_of(first));
        let (blocks, copies) = (blocks as usize, (0..sides).map(|_| None).collect());
        self.unit = Some(Unit { first, blocks, wanted, purpose, copies, outstanding: sides });
        true
    }

    /// Finds a good copy of each block that matters, and starts the writes.
    fn mend(&mut self, cx: &mut Context, space: &Space, unit: &mut Unit) {
        let mut pass = self.pass.as_mut().filter(|_| unit.purpose != Purpose::Suspect);
        let copies = |at: usize| unit.copies.iter().flatten().map(move |pages| &pages[at]);
        let mut good: Vec<Option<&Page>> = vec![None; unit.blocks];
        if let Some(pass) = &pass {
            let later = pass.current.iter().take(ENTRIES_MAX);
            let owned: Vec<Wanted> = unit.wanted.iter().chain(later).copied().collect();
            for (at, good) in good.iter_mut().enumerate() {
                *good =
                    copies(at).find(|page| is_header_of(cx, &owned, unit.first + at as u64, page));
            }
        }
        for wanted in &unit.wanted {
            let at = (wanted.slot.place.0 - unit.first.0) as usize;
            good[at] = copies(at).find(|page| Crc::of(&page[..]) == wanted.slot.crc);
            match (&mut pass, good[at], unit.purpose) {
                (None, ..) => {}
                (Some(pass), None, Purpose::FirstReading) => pass.doubtful.push(*wanted),
                (Some(pass), good, _) => {
                    let lost = good.is_none() && wanted.is_live(space);
                    pass.findings.bad.extend(wanted.sighting.filter(|_| lost));
                    pass.findings.blocks += 1;
                    cx.counters().media_errors.add(lost.into());
                }
            }
        }
        let mut writes = 0;
        for (side, copy) in unit.copies.iter().enumerate() {
            let mut needed = good.clone();
            for (needed, page) in needed.iter_mut().zip(copy.iter().flatten()) {
                needed.take_if(|good| ***good == **page);
            }
            let repaired = needed.iter().flatten().count() as u64;
            let before = cx.counters().blocks_repaired.get();
            cx.counters().blocks_repaired.add(repaired);
            // A dying device must not flood the log.
            if (before + repaired).checked_ilog2() != before.checked_ilog2() {
                let link = &cx.geometry().link_at(unit.first).columns;
                let devices = link.spell(|side| cx.members.name(side.member).to_owned());
                tracing::warn!(
                    "{devices}: rewriting bad copies from a mirror; {} so far",
                    before + repaired
                );
            }
            pass.iter_mut().for_each(|pass| pass.findings.repaired += repaired);
            writes += write_runs(cx, Sides::Nth(side), unit.first, &needed);
        }
        if pass.is_some() && cx.chain.has_recruit() {
            let live: Vec<usize> = (0..unit.blocks).filter(|&at| good[at].is_some()).collect();
            for pair in live.windows(2).filter(|pair| pair[1] - pair[0] <= GAP_BLOCKS_MAX) {
                (pair[0] + 1..pair[1]).for_each(|at| good[at] = copies(at).next());
            }
            writes += write_runs(cx, Sides::Recruit, unit.first, &good);
        }
        unit.outstanding = writes;
    }
}

impl Pass {
    /// Takes the next segment, or asks the index for more. Returns whether anything was left.
    fn refill(&mut self, cx: &mut Context) -> bool {
        let geometry = &cx.members.geometry;
        if let Some((segment, mut wanted)) = self.found.pop_first() {
            wanted.sort_unstable_by_key(|wanted| wanted.slot.place);
            (self.current, self.floor) = (wanted.into(), geometry.place(segment, 0));
        } else if !self.unsought.is_empty() {
            let end = self.unsought.end.min(self.unsought.start + self.step);
            let start = std::mem::replace(&mut self.unsought.start, end);
            let places = geometry.place(start, 0)..geometry.place(end, 0);
            self.searching = cx.mail.order_all(|| Order::Search(Seeker::Mender, places.clone()));
        } else {
            return false;
        }
        true
    }

    /// It begins early enough to hold the header of its first block.
    fn next_unit(&mut self) -> (Place, Vec<Wanted>) {
        let lead = self.current[0].slot.place.0.saturating_sub(ENTRIES_MAX as u64);
        let first = self.floor.max(Place(lead));
        let count = self.current.partition_point(|wanted| wanted.slot.place < first + UNIT_BLOCKS);
        self.floor = self.current[count - 1].slot.place;
        (first, self.current.drain(..count).collect())
    }
}

/// Whether `page` is the header of a record that holds one of `blocks`, which are in order. Any
/// other header may be left from the segment's earlier life.
fn is_header_of(cx: &Context, blocks: &[Wanted], place: Place, page: &Page) -> bool {
    let mut entries = Vec::new();
    Header::decode(cx.store.salt(), cx.geometry(), place, page, &mut entries).is_some()
        && record::with_places(place, &entries).any(|(entry, place)| {
            let found = blocks.binary_search_by_key(&place, |wanted| wanted.slot.place);
            found.is_ok_and(|at| {
                (entry.key(), entry.crc()) == (Some(blocks[at].key), Some(blocks[at].slot.crc))
            })
        })
}

/// Writes the blocks that are given, and returns how many transfers that takes.
fn write_runs(cx: &mut Context, sides: Sides, mut place: Place, blocks: &[Option<&Page>]) -> usize {
    let mut writes = 0;
    for run in blocks.chunk_by(|a, b| a.is_some() == b.is_some()) {
        if run[0].is_some() {
            let mut pages = cx.chain.list();
            pages.extend(run.iter().flatten().map(|&page| page.clone()));
            cx.chain.submit((Owner::Mender, 0), (Operation::Write, sides), place, pages);
            writes += 1;
        }
        place = place + run.len() as u64;
    }
    writes
}
