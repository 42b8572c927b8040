//! Empties segments by copying their live blocks, to the tail or within the body.
//!
//! It reads a victim from start to end, and learns from the records' headers what each live block
//! is. If damage hides a block from that pass, the next pass asks the index instead, and tries
//! every side of a mirror.

use std::collections::VecDeque;

use skink_drivers::{Crc, Operation, Page};

use super::Parts;
use super::checkpointer::Promise;
use super::pacer::Pacer;
use super::space::{RETRY_AFTER, Space, Use};
use super::victims::{Need, cleans_ahead};
use crate::chain::{Done, Owner, Sides};
use crate::context::Context;
use crate::format::record::{self, ENTRIES_MAX, Entry, Header};
use crate::mail::{Order, Seeker};
use crate::numbers::{Held, Place, SegmentId, Sequence, Tick, Version};
use crate::settings::Cleaning;
use crate::shard::history::Sighting;
use crate::topology::Array;

const CHUNK_BLOCKS: u32 = 128;
const CHUNKS_MAX: usize = 4;
/// The pages in chunks and in copies not yet appended.
pub(crate) const PAGES_MAX: usize = (CHUNKS_MAX + 1) * CHUNK_BLOCKS as usize + ENTRIES_MAX;

/// Twice on each side, even if the mirror changes meanwhile.
const TRIES: usize = 2 * Array::<()>::SIDES_MAX;

/// A block that the index has named.
#[derive(Clone, Copy)]
struct Sought {
    held: Held,
    /// No snapshot sees it before this.
    seen: Version,
    sighting: Option<Sighting>,
    tries: usize,
}

struct Chunk {
    place: Place,
    sought: Option<Sought>,
    done: Option<Done>,
}

enum Plan {
    /// The offsets still to read.
    Scan(std::ops::Range<u32>),
    /// The shards still searching, and what they have found.
    Search(usize, Vec<Sought>),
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

#[derive(Default)]
pub(super) struct Cleaner {
    pub pacer: Pacer,
    ahead: bool,
    victim: Option<Victim>,
    chunks: VecDeque<Chunk>,
    /// The data entries still to come in the record being scanned.
    expected: VecDeque<(Entry, Place)>,
    entries: Vec<Entry>,
    copies: VecDeque<(Entry, Page)>,
    draining: VecDeque<Draining>,
    /// No victim could be found after this record, with this much live, at this time.
    fruitless: Option<(Sequence, u64, Tick)>,
    /// Whether the latest victim needs a search, which is slow and pays writers nothing.
    searched_last: bool,
    /// Whether copies wait for a segment of the body to be freed.
    pub wants_segment: bool,
    /// Blocks that had no good copy to move.
    pub rotten: Vec<Sighting>,
}

impl Cleaner {
    /// Thinks again, since the chain has changed.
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
        let chunk = self.chunks.iter_mut().find(|chunk| chunk.place.0 == done.tag);
        chunk.expect("a chunk for each read").done = Some(done);
    }

    pub fn found(&mut self, (held, seen, sighting): (Held, Version, Option<Sighting>)) {
        if let Some(Victim { plan: Plan::Search(_, found), .. }) = &mut self.victim {
            found.push(Sought { held, seen, sighting, tries: 0 });
        }
    }

    pub fn searched(&mut self) {
        if let Some(Victim { plan: Plan::Search(shards, _), .. }) = &mut self.victim {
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
        };
        let unchanged = |(sequence, live, at): (Sequence, u64, Tick)| {
            (sequence, live) == (appender.applied, space.live_blocks()) && cx.now < at + RETRY_AFTER
        };
        if !need.exists(space)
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
        let plan = if self.searched_last {
            let places = geometry.place(segment, 0)..geometry.place(segment + 1, 0);
            let shards = cx.mail.order_all(|| Order::Search(Seeker::Cleaner, places.clone()));
            Plan::Search(shards, Vec::new())
        } else {
            Plan::Scan(0..space.live_end(segment))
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
            match chunk.sought {
                Some(sought) => self.examine(&parts.space, sought, done.pages.pop()),
                None => self.sift(cx, &parts.space, chunk.place, &mut done.pages),
            }
            cx.chain.recycle(done.pages);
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
        let evacuating = space.is_leaving(victim.segment) && appender.is_settled();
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
        loop {
            let (place, blocks, sought) = match &mut victim.plan {
                Plan::Scan(offsets) if offsets.start == offsets.end => return true,
                Plan::Search(0, found) if found.is_empty() => return true,
                _ if self.chunks.len() == CHUNKS_MAX => return false,
                Plan::Scan(offsets) => {
                    let place = cx.geometry().place(victim.segment, offsets.start);
                    let blocks = CHUNK_BLOCKS.min(offsets.end - offsets.start);
                    offsets.start += blocks;
                    (place, blocks, None)
                }
                Plan::Search(0, found) => {
                    let sought = found.pop().expect("not empty");
                    (sought.held.slot.place, 1, Some(sought))
                }
                Plan::Search(..) => return false,
            };
            let sides = sought.map_or(Sides::Best, |sought| Sides::Nth(sought.tries));
            let pages = cx.blank_pages(blocks as usize);
            cx.chain.submit((Owner::Cleaner, place.0), (Operation::Read, sides), place, pages);
            self.chunks.push_back(Chunk { place, sought, done: None });
        }
    }

    /// Keeps the live blocks of a chunk that agree with their headers.
    fn sift(&mut self, cx: &Context, space: &Space, first: Place, pages: &mut Vec<Page>) {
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
            } else if let Some(
                Entry::Write { key, version, crc }
                | Entry::Move { key, version, crc, rotten: false, .. },
            ) = entry
                && Crc::of(&page[..]) == crc
            {
                self.copies.push_back((
                    Entry::Move { key, version, crc, from: place, rotten: false },
                    page,
                ));
            }
        }
        self.pacer.passed_dead(space, dead);
    }

    /// Keeps a block that agrees with the index, or else tries its next side. On the last try even
    /// rotten bytes move: the index will still reject them.
    fn examine(&mut self, space: &Space, sought: Sought, page: Option<Page>) {
        let (Sought { held: Held { key, slot, .. }, seen, sighting, tries }, victim) =
            (sought, self.victim.as_mut().expect("working"));
        let crc = page.as_ref().map(|page| Crc::of(&page[..]));
        let rotten = crc != Some(slot.crc);
        if !space.is_live(slot.place) {
            return;
        }
        if rotten && tries + 1 < TRIES {
            if let Plan::Search(_, found) = &mut victim.plan {
                found.push(Sought { tries: tries + 1, ..sought });
            }
        } else if let Some((page, crc)) = page.zip(crc) {
            let (version, from) = (victim.version.min(seen), slot.place);
            self.copies.push_back((Entry::Move { key, version, crc, from, rotten }, page));
            self.rotten.extend(sighting.filter(|_| rotten));
        }
    }

    fn read_header(&mut self, cx: &Context, place: Place, page: &Page) {
        if Header::decode(cx.store.salt(), cx.geometry(), place, page, &mut self.entries).is_some()
        {
            let data = record::with_places(place, &self.entries)
                .filter(|(entry, _)| entry.crc().is_some());
            self.expected.clear();
            self.expected.extend(data);
        }
    }
}
