//! Empties segments by copying their live blocks, to the tail or within the body.
//!
//! It reads a victim from start to end, and learns from the records' headers what each live block
//! is. If damage hides a block from that pass, the next pass asks the index instead, and tries
//! every side of a mirror.
//!
//! A block of format 1 gets a keyed checksum as it moves. Every side is compared first, or a wrong
//! block with the right CRC could get one.

use std::collections::VecDeque;

use skink_drivers::{Operation, Page};

use super::Parts;
use super::checkpointer::Promise;
use super::fetcher::{self, Fetched, Fetcher};
use super::pacer::Pacer;
use super::space::{RETRY_AFTER, Space, Use};
use super::victims::{Need, cleans_ahead};
use crate::chain::{Done, Owner, Sides};
use crate::context::Context;
use crate::format::record::{self, ENTRIES_MAX, Entry, Header, Move};
use crate::mail::{Order, Seeker};
use crate::numbers::{Held, Place, SegmentId, Sequence, Slot, Tick, Version};
use crate::settings::Cleaning;
use crate::shard::history::Sighting;

const CHUNK_BLOCKS: u32 = 128;
const CHUNKS_MAX: usize = 4;
/// The pages in chunks, in the one that they are compared with, and in copies not yet appended.
pub(crate) const PAGES_MAX: usize =
    (CHUNKS_MAX + 2) * CHUNK_BLOCKS as usize + ENTRIES_MAX + fetcher::PAGES_MAX;

/// A block that the index has named, and the version before which no snapshot sees it.
pub(crate) type Sought = (Held, Version, Option<Sighting>);

struct Chunk {
    tag: u64,
    place: Place,
    /// Whether the same blocks follow from another side.
    has_twin: bool,
    done: Option<Done>,
}

enum Plan {
    /// The offsets still to read, from how many sides, and the side that comes next.
    Scan { offsets: std::ops::Range<u32>, sides: usize, side: usize },
    /// The shards still searching.
    Search(usize),
}

struct Victim {
    segment: SegmentId,
    plan: Plan,
    /// At least that of its live blocks, and less than that of any write that will replace one.
    version: Version,
    compacted: bool,
}

/// A victim whose last copies are on their way, with the records that end them.
struct Draining {
    segment: SegmentId,
    tail: Sequence,
    body: Option<Sequence>,
}

pub(super) struct Cleaner {
    pub pacer: Pacer,
    ahead: bool,
    victim: Option<Victim>,
    chunks: VecDeque<Chunk>,
    /// A chunk as its first side has it, and a bit for each block that another has not confirmed.
    compared: Option<(Vec<Page>, u128)>,
    pub fetcher: Fetcher<Sought>,
    /// The data entries still to come in the record being scanned.
    expected: VecDeque<(Entry, Place)>,
    entries: Vec<Entry>,
    copies: VecDeque<(Entry, Page)>,
    draining: VecDeque<Draining>,
    /// No victim could be found after this record, with this much live, at this time.
    fruitless: Option<(Sequence, u64, Tick)>,
    /// Whether the latest victim needs a search, which is slow and pays writers nothing.
    searched_last: bool,
    evacuated_last: bool,
    /// Whether copies wait for a segment of the body to be freed.
    pub wants_segment: bool,
    /// Blocks that had no good copy to move.
    pub rotten: Vec<Sighting>,
}

impl Cleaner {
    pub fn new(cx: &Context) -> Self {
        Self {
            pacer: Pacer::default(),
            ahead: cleans_ahead(cx),
            victim: None,
            chunks: VecDeque::new(),
            compared: None,
            fetcher: Fetcher::new(Owner::CleanerSearch),
            expected: VecDeque::new(),
            entries: Vec::new(),
            copies: VecDeque::new(),
            draining: VecDeque::new(),
            fruitless: None,
            searched_last: false,
            evacuated_last: false,
            wants_segment: false,
            rotten: Vec::new(),
        }
    }

    /// Thinks again, since the chain or the segments to empty have changed.
    pub fn reshape(&mut self, cx: &Context) {
        (self.ahead, self.fruitless) = (cleans_ahead(cx), None);
    }

    /// Whether waiting may bring more free space.
    pub fn is_working(&self) -> bool {
        self.victim.is_some() || !self.draining.is_empty()
    }

    /// Whether it has looked for a victim and found none.
    pub fn is_fruitless(&self) -> bool {
        self.fruitless.is_some()
    }

    pub fn complete(&mut self, done: Done) {
        let chunk = self.chunks.iter_mut().find(|chunk| chunk.tag == done.tag);
        chunk.expect("a chunk for each read").done = Some(done);
    }

    pub fn searched(&mut self) {
        if let Some(Victim { plan: Plan::Search(shards), .. }) = &mut self.victim {
            *shards -= 1;
        }
    }

    /// `upcoming` is the next checkpoint. Returns whether it got anywhere.
    pub fn poll(&mut self, cx: &mut Context, parts: &mut Parts, upcoming: Promise) -> bool {
        let mut progress = false;
        while let Some(victim) = self.draining.pop_front_if(|victim| {
            victim.tail <= parts.appender.applied && victim.body <= Some(parts.compactor.applied)
        }) {
            parts.space.cleaned(
                victim.segment,
                cx.now,
                victim.body.map_or(Promise::NONE, |_| upcoming),
            );
            (progress, self.fruitless) = (true, None);
        }
        if self.victim.is_some() {
            progress |= self.work(cx, parts);
        }
        if self.victim.is_none() {
            self.choose(cx, parts);
            progress |= self.victim.is_some();
        }
        self.pacer.review(&parts.space, self.victim.is_some() && !self.searched_last);
        progress
    }

    fn choose(&mut self, cx: &mut Context, parts: &mut Parts) {
        let Parts { space, appender, commits, .. } = parts;
        let need = Need {
            headroom: space.headroom() + self.draining.len() as i64,
            ahead: self.ahead,
            sound_first: self.searched_last,
            evacuated_last: self.evacuated_last,
        };
        let unchanged = |(sequence, live, at): (Sequence, u64, Tick)| {
            (sequence, live) == (appender.applied, space.live_blocks()) && cx.now < at + RETRY_AFTER
        };
        if !need.exists(space, cx.now)
            || self.fruitless.is_some_and(unchanged) && space.leaving().is_empty()
        {
            return;
        }
        let Some(segment) = need.choose(cx, space, appender.tail()) else {
            self.fruitless = Some((appender.applied, space.live_blocks(), cx.now));
            return;
        };
        space.set_use(segment, Use::Cleaning);
        let geometry = &cx.members.geometry;
        self.searched_last = space.segment(segment).failures > 0;
        self.evacuated_last = space.is_being_emptied(segment);
        let plan = if self.searched_last {
            let places = geometry.place(segment, 0)..geometry.place(segment + 1, 0);
            let shards = cx.mail.order_all(|| Order::Search(Seeker::Cleaner, places.clone()));
            Plan::Search(shards)
        } else {
            let link = geometry.link_of(segment).expect("it is in use");
            let sides = if space.segment(segment).has_crc { link.sides() } else { 1 };
            Plan::Scan { offsets: 0..space.live_end(segment), sides, side: 0 }
        };
        self.expected.clear();
        self.pacer.forgive();
        self.victim =
            Some(Victim { segment, plan, version: commits.applied_version, compacted: false });
    }

    fn work(&mut self, cx: &mut Context, parts: &mut Parts) -> bool {
        let batch = cx.geometry().record_blocks_max() as usize - 1;
        let mut progress = false;
        if self.copies.len() < batch
            && let Some(chunk) = self.chunks.pop_front_if(|chunk| chunk.done.is_some())
        {
            let mut done = chunk.done.expect("it has been read");
            if done.result.is_err() {
                done.pages.clear();
            }
            match self.compare(cx, done.pages) {
                compared if chunk.has_twin => self.compared = Some(compared),
                (mut pages, doubts) => {
                    self.sift(cx, &parts.space, chunk.place, &mut pages, doubts);
                    cx.chain.recycle(pages);
                }
            }
            progress = true;
        }
        while self.copies.len() < batch
            && let Some((sought, fetched)) = self.fetcher.poll(cx, &parts.space)
        {
            self.examine(cx, sought, fetched);
            progress = true;
        }
        let all_read = self.read_ahead(cx) && self.chunks.is_empty();
        // Whole records only: a header for every few blocks could cost more than cleaning gains.
        if self.copies.len() >= batch || all_read && !self.copies.is_empty() {
            let before = self.copies.len();
            self.write(cx, parts, batch);
            cx.counters().blocks_moved.add((before - self.copies.len()) as u64);
            progress |= self.copies.len() < before;
        }
        if all_read && self.copies.is_empty() {
            let Victim { segment, compacted, .. } = self.victim.take().expect("working on it");
            let body = compacted.then(|| parts.compactor.last());
            self.draining.push_back(Draining { segment, tail: parts.appender.last(), body });
            progress = true;
        }
        progress
    }

    /// Writes a record of copies, if it is their turn.
    fn write(&mut self, cx: &mut Context, parts: &mut Parts, batch: usize) {
        let Parts { space, appender, compactor, .. } = parts;
        let victim = self.victim.as_mut().expect("working on it");
        self.wants_segment = false;
        if cx.store.settings.cleaner == Cleaning::CompactInBody {
            if compactor.find_segment(cx, space, appender.tail()) {
                if compactor.has_room() {
                    compactor.append(cx, appender, &mut self.copies);
                    victim.compacted = true;
                }
                return;
            }
            let coming = space.retiring() > 0 || !self.draining.is_empty();
            self.wants_segment = coming && !self.pacer.is_urgent();
        }
        let evacuating = space.is_being_emptied(victim.segment) && appender.is_settled();
        if !self.wants_segment
            && (evacuating || self.pacer.lets_cleaner_append(cx.now))
            && appender.has_room()
            && (space.free() > 2 || appender.fits_in_tail(batch))
        {
            for (entry, page) in self.copies.drain(..batch.min(self.copies.len())) {
                appender.append(cx, space, (1, 1), std::iter::once((entry, Some(page))));
                self.pacer.copied();
            }
        }
    }

    /// Returns whether nothing is left to read.
    fn read_ahead(&mut self, cx: &mut Context) -> bool {
        let victim = self.victim.as_mut().expect("working on it");
        let Plan::Scan { offsets, sides, side } = &mut victim.plan else {
            return matches!(victim.plan, Plan::Search(0)) && self.fetcher.is_empty();
        };
        while offsets.start < offsets.end && self.chunks.len() < CHUNKS_MAX {
            let place = cx.geometry().place(victim.segment, offsets.start);
            let blocks = CHUNK_BLOCKS.min(offsets.end - offsets.start);
            let (tag, pages) = (place.0 + *side as u64, cx.blank_pages(blocks as usize));
            let from = if *sides == 1 { Sides::Best } else { Sides::Nth(*side) };
            cx.chain.submit((Owner::Cleaner, tag), (Operation::Read, from), place, pages);
            *side = (*side + 1) % *sides;
            offsets.start += if *side == 0 { blocks } else { 0 };
            self.chunks.push_back(Chunk { tag, place, has_twin: *side > 0, done: None });
        }
        offsets.start == offsets.end
    }

    /// Takes a chunk from one more side. It has no pages if it could not be read.
    fn compare(&mut self, cx: &mut Context, pages: Vec<Page>) -> (Vec<Page>, u128) {
        let Some((first, mut doubts)) = self.compared.take() else { return (pages, 0) };
        for (at, page) in first.iter().enumerate() {
            doubts |= u128::from(pages.get(at).is_none_or(|other| **other != **page)) << at;
        }
        cx.chain.recycle(pages);
        (first, doubts)
    }

    /// Keeps the live blocks of a chunk that agree with their headers, and have no bit in `doubts`.
    fn sift(
        &mut self,
        cx: &Context,
        space: &Space,
        first: Place,
        pages: &mut Vec<Page>,
        doubts: u128,
    ) {
        if pages.is_empty() {
            self.expected.clear();
        }
        let mut dead = 0;
        for (page, place) in pages.drain(..).zip((first.0..).map(Place)) {
            let entry = self.expected.pop_front_if(|(_, at)| *at == place).map(|(entry, _)| entry);
            if entry.is_none() {
                self.read_header(cx, place, &page);
            }
            if !space.is_live(place) {
                dead += 1;
            } else if let Some(entry) =
                entry.filter(|it| !it.is_rotten() && doubts >> (place.0 - first.0) & 1 == 0)
                && let Some((key, checksum)) = entry.key().zip(entry.checksum())
                && cx.key().matches(&page, checksum)
            {
                let moved =
                    Move::of_good(key, entry.version(), Slot { place, checksum }, &page, cx.key());
                self.copies.push_back((Entry::Move(moved), page));
            }
        }
        self.pacer.passed_dead(space, dead);
    }

    /// Even rotten bytes move, since the index will still reject them. But a stale side may have
    /// the good copy, and could not be asked for it at another place.
    fn examine(&mut self, cx: &Context, (held, seen, sighting): Sought, fetched: Fetched) {
        let (Held { key, slot, .. }, victim) = (held, self.victim.as_ref().expect("working on it"));
        let version = victim.version.min(seen);
        let is_whole = || cx.geometry().link_at(slot.place).columns.iter().all(|side| !side.stale);
        match fetched {
            Fetched::Good(page) => {
                let moved = Move::of_good(key, version, slot, &page, cx.key());
                self.copies.push_back((Entry::Move(moved), page));
            }
            Fetched::Rotten(page) if is_whole() => {
                let moved = Move::of_rotten(key, version, slot, &page, cx.key());
                self.copies.push_back((Entry::Move(moved), page));
                self.rotten.extend(sighting);
            }
            Fetched::Ambiguous => {
                tracing::warn!(
                    "the sides of a mirror differ under one checksum of format 1; see `skink scrub`"
                )
            }
            Fetched::Rotten(_) | Fetched::Unreadable | Fetched::Gone => {}
        }
    }

    fn read_header(&mut self, cx: &Context, place: Place, page: &Page) {
        if Header::decode(cx.key(), cx.geometry(), place, page, &mut self.entries).is_some() {
            let data = record::with_places(place, &self.entries)
                .filter(|(entry, _)| entry.checksum().is_some());
            self.expected.clear();
            self.expected.extend(data);
        }
    }
}
