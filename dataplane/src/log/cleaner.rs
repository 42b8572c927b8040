//! Empties segments by copying their live blocks to the tail, and paces writers meanwhile.
//!
//! It reads a victim from start to end, and learns from the records' headers what each live block
//! is. If damage hides a block from that pass, the next pass asks the index instead.

use std::collections::VecDeque;

use skink_drivers::{Crc, Operation, Page};

use super::appender::Appender;
use super::space::{RETRY_AFTER, Space, Use};
use crate::chain::{Done, Owner};
use crate::context::Context;
use crate::format::geometry::COMMIT_BLOCKS_MAX;
use crate::format::record::{self, ENTRIES_MAX, Entry, Header};
use crate::mail::Order;
use crate::numbers::{Key, Place, SegmentId, Sequence, Slot, Tick, Version};

const CHUNK_BLOCKS: u32 = 128;
const CHUNKS_MAX: usize = 4;
/// The pages in chunks and in copies not yet appended.
pub(crate) const PAGES_MAX: usize = (CHUNKS_MAX + 1) * CHUNK_BLOCKS as usize + ENTRIES_MAX;
/// Writers' allowance is counted in these parts of a block.
const SHARES: i64 = 16;

struct Chunk {
    place: Place,
    /// The block's owner, if the index named it.
    key: Option<Key>,
    done: Option<Done>,
}

enum Plan {
    /// The offsets still to read.
    Scan(std::ops::Range<u32>),
    /// The shards still searching, and what they have found.
    Search(usize, Vec<(Key, Place)>),
}

struct Victim {
    segment: SegmentId,
    plan: Plan,
}

#[derive(Default)]
pub(super) struct Cleaner {
    victim: Option<Victim>,
    chunks: VecDeque<Chunk>,
    /// The data entries still to come in the record being scanned.
    expected: VecDeque<(Entry, Place)>,
    entries: Vec<Entry>,
    copies: VecDeque<(Entry, Page)>,
    /// Victims whose last copies are on their way, with the record that ends them.
    draining: VecDeque<(SegmentId, Sequence)>,
    /// No victim could be found after this record, at this time.
    fruitless: Option<(Sequence, u64, Tick)>,
    /// Whether the latest victim needs a search, which is slow and pays writers nothing.
    searched_last: bool,
    allowance: i64,
}

/// How far spare and retiring segments are above the least that writers need, and how far they
/// should be.
fn headroom(cx: &Context, space: &Space) -> (i64, i64) {
    let geometry = cx.store.geometry();
    let least = i64::from(geometry.segments_for(COMMIT_BLOCKS_MAX));
    // Free space hoarded in a nearly full store would make every victim fuller.
    let unused = (geometry.places() - space.live_blocks()) / u64::from(geometry.segment_blocks);
    let wanted = (unused / 16).clamp(2, 32) as i64;
    (space.spare() + i64::from(space.retiring()) - least, wanted)
}

impl Cleaner {
    /// Whether waiting may bring more free space.
    pub fn is_working(&self) -> bool {
        self.victim.is_some() || !self.draining.is_empty()
    }

    fn is_pacing(&self) -> bool {
        self.victim.is_some() && !self.searched_last
    }

    /// Whether writers have outrun the cleaning.
    pub fn holds_back_writers(&self) -> bool {
        self.is_pacing() && self.allowance < 0
    }

    pub fn charge(&mut self, blocks: u64) {
        if self.is_pacing() {
            self.allowance -= blocks as i64 * SHARES;
        }
    }

    pub fn complete(&mut self, done: Done) {
        let chunk = self.chunks.iter_mut().find(|chunk| chunk.place.0 == done.tag);
        chunk.expect("a chunk for each read").done = Some(done);
    }

    pub fn found(&mut self, key: Key, slot: Slot) {
        if let Some(Victim { plan: Plan::Search(_, found), .. }) = &mut self.victim {
            found.push((key, slot.place));
        }
    }

    pub fn searched(&mut self) {
        if let Some(Victim { plan: Plan::Search(shards, _), .. }) = &mut self.victim {
            *shards -= 1;
        }
    }

    /// Returns whether it got anywhere.
    pub fn poll(&mut self, cx: &mut Context, space: &mut Space, appender: &mut Appender) -> bool {
        let mut progress = false;
        while let Some((segment, _)) =
            self.draining.pop_front_if(|(_, last)| *last <= appender.applied)
        {
            space.cleaned(segment, cx.now);
            (progress, self.fruitless) = (true, None);
        }
        if self.victim.is_some() {
            progress |= self.work(cx, space, appender);
        }
        if self.victim.is_none() {
            self.choose(cx, space, appender.applied);
            progress |= self.victim.is_some();
        }
        progress
    }

    fn choose(&mut self, cx: &mut Context, space: &mut Space, applied: Sequence) {
        let unchanged = |(sequence, live, at): (Sequence, u64, Tick)| {
            (sequence, live) == (applied, space.live_blocks()) && cx.now < at + RETRY_AFTER
        };
        let (have, wanted) = headroom(cx, space);
        if have + self.draining.len() as i64 >= wanted || self.fruitless.is_some_and(unchanged) {
            return;
        }
        let Some(segment) = space.best_victim(cx.now, self.searched_last) else {
            self.fruitless = Some((applied, space.live_blocks(), cx.now));
            return;
        };
        space.set_use(segment, Use::Cleaning);
        let geometry = cx.store.geometry();
        self.searched_last = space.segment(segment).failures > 0;
        let plan = if self.searched_last {
            let places = geometry.place(segment, 0)..geometry.place(segment + 1, 0);
            Plan::Search(cx.mail.order_all(|| Order::Search(places.clone())), Vec::new())
        } else {
            Plan::Scan(0..space.live_end(segment))
        };
        self.expected.clear();
        self.allowance = self.allowance.max(0);
        self.victim = Some(Victim { segment, plan });
    }

    fn work(&mut self, cx: &mut Context, space: &mut Space, appender: &mut Appender) -> bool {
        let batch = cx.store.geometry().record_blocks_max() as usize - 1;
        let mut progress = false;
        if self.copies.len() < batch
            && let Some(chunk) = self.chunks.pop_front_if(|chunk| chunk.done.is_some())
        {
            self.sift(cx, space, chunk);
            progress = true;
        }
        let all_read = self.read_ahead(cx) && self.chunks.is_empty();
        // Whole records only: a header for every few blocks could cost more than cleaning gains.
        if (self.copies.len() >= batch || all_read && !self.copies.is_empty())
            && appender.has_room()
            && (space.free() > 2 || appender.fits_in_tail(batch))
        {
            for (entry, page) in self.copies.drain(..batch.min(self.copies.len())) {
                appender.append(cx, space, (1, 1), std::iter::once((entry, Some(page))));
                cx.counters().blocks_moved.add(1);
            }
            progress = true;
        }
        if all_read && self.copies.is_empty() {
            let victim = self.victim.take().expect("working on it");
            self.draining.push_back((victim.segment, appender.last()));
            progress = true;
        }
        progress
    }

    /// Returns whether nothing is left to read.
    fn read_ahead(&mut self, cx: &mut Context) -> bool {
        let victim = self.victim.as_mut().expect("working on it");
        loop {
            let (place, blocks, key) = match &mut victim.plan {
                Plan::Scan(offsets) if offsets.start == offsets.end => return true,
                Plan::Search(0, found) if found.is_empty() => return true,
                _ if self.chunks.len() == CHUNKS_MAX => return false,
                Plan::Scan(offsets) => {
                    let place = cx.store.geometry().place(victim.segment, offsets.start);
                    let blocks = CHUNK_BLOCKS.min(offsets.end - offsets.start);
                    offsets.start += blocks;
                    (place, blocks, None)
                }
                Plan::Search(0, found) => {
                    let (key, place) = found.pop().expect("not empty");
                    (place, 1, Some(key))
                }
                Plan::Search(..) => return false,
            };
            let pages = cx.blank_pages(blocks as usize);
            cx.chain.submit(Owner::Cleaner, place.0, Operation::Read, place, pages);
            self.chunks.push_back(Chunk { place, key, done: None });
        }
    }

    /// Keeps the live blocks of a chunk, and pays writers for the dead ones.
    fn sift(&mut self, cx: &mut Context, space: &Space, chunk: Chunk) {
        let mut done = chunk.done.expect("it has been read");
        let (have, wanted) = headroom(cx, space);
        // From half a block for each one reclaimed, when space is out, to two when there is plenty.
        let pay = SHARES / 2 + SHARES * 3 / 2 * have.clamp(0, wanted) / wanted;
        if done.result.is_err() {
            self.expected.clear();
            done.pages.clear();
        }
        for (page, place) in done.pages.drain(..).zip((chunk.place.0..).map(Place)) {
            let entry = self.expected.pop_front_if(|(_, at)| *at == place).map(|(entry, _)| entry);
            if entry.is_none() && chunk.key.is_none() {
                self.read_header(cx, place, &page);
            }
            if !space.is_live(place) {
                self.allowance += pay;
                continue;
            }
            let crc = Crc::of(&page[..]);
            // On a second reading even rotten bytes move: the index will still reject them.
            let intact = entry.filter(|entry| entry.crc() == Some(crc));
            let Some(key) = intact.and_then(|entry| entry.key()).or(chunk.key) else { continue };
            let version = intact.map_or(Version(0), |entry| entry.version());
            self.copies.push_back((Entry::Move { key, version, crc, from: place }, page));
        }
        self.allowance = self.allowance.min(i64::from(cx.store.geometry().segment_blocks) * SHARES);
        cx.chain.recycle(done.pages);
    }

    fn read_header(&mut self, cx: &Context, place: Place, page: &Page) {
        let (salt, geometry) = (cx.store.salt(), cx.store.geometry());
        if Header::decode(salt, geometry, place, page, &mut self.entries).is_some() {
            let data = record::with_places(place, &self.entries)
                .filter(|(entry, _)| entry.crc().is_some());
            self.expected.clear();
            self.expected.extend(data);
        }
    }
}
