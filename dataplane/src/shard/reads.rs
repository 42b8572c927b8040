//! Serves reads from the caches or the chain, and checks every block that a device returns.

use skink_drivers::{DeviceBlock, Io, Operation, Page};
use slab::Slab;

use super::blocks::{Blocks, cache_key};
use super::flash::Cached;
use crate::catalog::Share;
use crate::chain::{Done, Owner, Sides};
use crate::context::Context;
use crate::error::IoError;
use crate::fair::Fair;
use crate::mail::{Message, Read, Reader, ToLog, ToPort};
use crate::numbers::{
    BLOCK_BYTES, CoreId, Held, Key, Lba, LinkId, MemberId, Slot, Version, VolumeId,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Cache(MemberId),
    Link(LinkId),
}

/// Blocks that are consecutive both in their volume and in their source.
struct Run {
    reader: Reader,
    at: Version,
    tenant: VolumeId,
    share: Share,
    /// In the volume that wrote it, which may be a base of the one being read.
    first: Key,
    source: Source,
    /// The first block on the cache device, or the first place.
    start: u64,
    slots: Vec<Slot>,
    /// How often the link has failed to return it. Each side gets two tries.
    failures: usize,
    /// The most sides that the link has had meanwhile.
    sides: usize,
    fenced: bool,
}

/// What a source is given at once. The rest waits here, where it can be served fairly.
struct Window {
    source: Source,
    /// In transfers of up to `SMALL_BLOCKS`; the last one in may overdraw it.
    taken: usize,
    size: usize,
    /// The generation of the geometry that `size` is for.
    sized_for: u64,
    waiting: Fair<usize>,
    /// Those that wait, and those in flight.
    runs: u64,
}

/// Who reads which volume, and as of when.
type Asker = (Reader, VolumeId, Version);

const SMALL_BLOCKS: usize = 8;

impl Run {
    fn weight(&self) -> usize {
        self.slots.len().div_ceil(SMALL_BLOCKS)
    }
}

pub(super) struct Reads {
    windows: Vec<Window>,
    zeros: Page,
    runs: Slab<Run>,
    spare: Vec<Vec<Slot>>,
    fenced: usize,
}

/// The small transfers that keep all of a source's devices busy.
#[cold]
fn window_size(cx: &Context, source: Source) -> usize {
    let depth = |member| cx.members.devices.get(&member).map_or(1, |device| device.depth());
    let sides = if cx.store.settings.power_saving { 1 } else { usize::MAX };
    match source {
        Source::Cache(member) => depth(member),
        Source::Link(id) => cx.geometry().link(id).map_or(1, |link| {
            let columns = 0..link.columns.0.len();
            columns.flat_map(|column| link.trusted(column).take(sides)).map(depth).sum()
        }),
    }
}

#[inline]
fn count(cx: &Context, hit: bool, on_tail: bool) {
    let counters = cx.counters();
    let (all, tail) = match hit {
        true => (&counters.cache_hits, &counters.tail_hits),
        false => (&counters.cache_misses, &counters.tail_misses),
    };
    all.add(1);
    tail.add(on_tail.into());
}

#[inline]
fn is_on_tail(cx: &Context, slot: Slot) -> bool {
    cx.geometry().link_at(slot.place).id() == cx.store.tail_link()
}

#[inline]
fn reply(cx: &mut Context, reader: Reader, key: Key, page: Result<Page, IoError>) {
    match reader {
        Reader::Port { core, slot, .. } => {
            cx.mail.send(
                CoreId(core.into()),
                Message::Port(ToPort::Block { slot, lba: key.lba, page }),
            );
        }
        Reader::Log(volume) => cx.mail.tell_log(ToLog::Base(Key { volume, ..key }, page)),
    }
}

#[inline]
fn deliver(
    cx: &mut Context,
    blocks: &mut Blocks,
    (reader, volume, at): Asker,
    key: Key,
    slot: Slot,
    page: Page,
) {
    // It may have been replaced or dropped meanwhile.
    if reader.keeps()
        && let Some(held) =
            blocks.map.locate(Key { volume, ..key }, at).filter(|it| it.slot == slot)
    {
        blocks.cache(cx, cache_key(held), slot, page.clone());
    }
    reply(cx, reader, key, Ok(page));
}

fn keys(read: Read) -> impl Iterator<Item = Key> {
    (read.extent.start.0..read.extent.end.0)
        .map(move |lba| Key { volume: read.extent.volume, lba: Lba(lba) })
}

pub(crate) fn refuse(cx: &mut Context, read: Read, error: IoError) {
    keys(read).for_each(|key| reply(cx, read.reader, key, Err(error)));
}

impl Reads {
    pub fn new(cx: &mut Context) -> Self {
        Self {
            windows: Vec::new(),
            zeros: cx.pages.take_zeroed(),
            runs: Slab::new(),
            spare: Vec::new(),
            fenced: 0,
        }
    }

    #[inline]
    pub fn start(&mut self, cx: &mut Context, blocks: &mut Blocks, read: Read, share: Share) {
        let (mut open, tail) = (None::<Run>, cx.store.tail_link());
        keys(read).skip(1).for_each(|key| blocks.ram.prefetch(key));
        for key in keys(read) {
            let is_plain = read.at == Version::NEWEST && !read.reader.keeps();
            if is_plain && let Some((page, on_tail)) = blocks.ram.get_on(key, tail) {
                count(cx, true, on_tail);
                reply(cx, read.reader, key, Ok(page.clone()));
                continue;
            }
            let Some(held @ Held { key, slot, .. }) = blocks.map.locate(key, read.at) else {
                reply(cx, read.reader, key, Ok(self.zeros.clone()));
                continue;
            };
            if slot.data().is_none() {
                reply(
                    cx,
                    read.reader,
                    key,
                    Err(IoError::Corrupt { offset: key.lba.0 * BLOCK_BYTES }),
                );
                continue;
            }
            let cached = cache_key(held);
            if let Some((page, on_tail)) = blocks.ram.get_on(cached, tail) {
                count(cx, true, on_tail);
                let page = page.clone();
                deliver(cx, blocks, (read.reader, read.extent.volume, read.at), key, slot, page);
                continue;
            }
            let link = cx.geometry().link_at(slot.place).id();
            // A CRC could not tell the block from one that the cache device had before.
            let flash = blocks.flash.as_ref().filter(|_| !slot.checksum.is_crc());
            let (source, start) = match flash.and_then(|flash| Some((flash, flash.get(cached)?))) {
                Some((_, Cached::Waiting(page))) => {
                    count(cx, true, link == tail);
                    let page = page.clone();
                    deliver(
                        cx,
                        blocks,
                        (read.reader, read.extent.volume, read.at),
                        key,
                        slot,
                        page,
                    );
                    continue;
                }
                Some((flash, Cached::At(block))) => (Source::Cache(flash.member), block.0),
                None => {
                    count(cx, false, link == tail);
                    (Source::Link(link), slot.place.0)
                }
            };
            let ends = |run: &mut Run| {
                let blocks = run.slots.len() as u64;
                let next = Key { lba: run.first.lba + blocks, ..run.first };
                (next, run.source, run.start + blocks) != (key, source, start)
            };
            if let Some(run) = open.take_if(ends) {
                self.submit(cx, run);
            }
            let run = open.get_or_insert_with(|| Run {
                reader: read.reader,
                at: read.at,
                tenant: read.extent.volume,
                share,
                first: key,
                source,
                start,
                slots: self.spare.pop().unwrap_or_default(),
                failures: 0,
                sides: 0,
                fenced: false,
            });
            run.slots.push(slot);
        }
        if let Some(run) = open {
            self.submit(cx, run);
        }
    }

    /// The reads that wait for each source, or are in flight to it.
    pub fn queued(&self) -> impl Iterator<Item = (Source, u64)> {
        self.windows.iter().map(|window| (window.source, window.runs))
    }

    fn window_of(&mut self, source: Source) -> usize {
        self.windows.iter().position(|window| window.source == source).unwrap_or_else(|| {
            let (sized_for, waiting) = (u64::MAX, Fair::default());
            self.windows.push(Window { source, taken: 0, size: 0, sized_for, waiting, runs: 0 });
            self.windows.len() - 1
        })
    }

    fn submit(&mut self, cx: &mut Context, run: Run) {
        let window = self.window_of(run.source);
        let (volume, share, blocks) = (run.tenant, run.share, run.slots.len() as u64);
        self.windows[window].runs += 1;
        self.windows[window].waiting.push(volume, share, blocks, self.runs.insert(run));
        self.fill_window(cx, window);
    }

    fn fill_window(&mut self, cx: &mut Context, window: usize) {
        let (window, generation) = (&mut self.windows[window], cx.geometry().generation);
        if window.sized_for != generation {
            (window.size, window.sized_for) = (window_size(cx, window.source), generation);
        }
        while window.taken < window.size
            && let Some(id) = window.waiting.pop()
        {
            let (run, tag) = (&self.runs[id], id as u64);
            window.taken += run.weight();
            let pages = cx.blank_pages(run.slots.len());
            match run.source {
                Source::Cache(member) => {
                    let io = Io::new(Operation::Read, DeviceBlock(run.start), pages, tag);
                    cx.chain.submit_to(Owner::Shard, member, io);
                }
                Source::Link(_) => {
                    let sides = run.failures.checked_sub(1).map_or(Sides::Best, Sides::Nth);
                    let place = run.slots[0].place;
                    cx.chain.submit((Owner::Shard, tag), (Operation::Read, sides), place, pages);
                }
            }
        }
    }

    pub fn finish(&mut self, cx: &mut Context, blocks: &mut Blocks, mut done: Done) {
        let mut run = self.runs.remove(done.tag as usize);
        let window = self.window_of(run.source);
        self.windows[window].taken -= run.weight();
        self.windows[window].runs -= 1;
        self.fill_window(cx, window);
        for ((page, &slot), lba) in done.pages.drain(..).zip(&run.slots).zip(run.first.lba.0..) {
            let (key, offset) = (Key { lba: Lba(lba), ..run.first }, lba * BLOCK_BYTES);
            let error = match done.result {
                Ok(()) if cx.key().matches(&page, slot.checksum) => {
                    if let Source::Cache(_) = run.source {
                        count(cx, true, is_on_tail(cx, slot));
                        cx.counters().flash_hits.add(1);
                    } else {
                        blocks.keep(cx, key, slot, &page);
                    }
                    deliver(cx, blocks, (run.reader, run.tenant, run.at), key, slot, page);
                    continue;
                }
                Ok(()) => IoError::Corrupt { offset },
                Err(_) => IoError::Unreadable { offset },
            };
            drop(page);
            self.try_again(cx, blocks, &run, (key, slot), error);
        }
        cx.chain.recycle(done.pages);
        run.slots.clear();
        self.spare.push(run.slots);
        if run.fenced {
            self.fenced -= 1;
            self.answer_fence(cx);
        }
    }

    /// Reads one block of a run from somewhere else, or gives up on it.
    #[cold]
    fn try_again(
        &mut self,
        cx: &mut Context,
        blocks: &mut Blocks,
        run: &Run,
        (key, slot): (Key, Slot),
        error: IoError,
    ) {
        let link = cx.geometry().link_at(slot.place);
        let (source, sides) = (Source::Link(link.id()), link.sides().max(run.sides));
        let mut failures = 0;
        if run.source == source {
            failures = run.failures + 1;
            if failures == 1 && sides > 1 {
                cx.mail.tell_log(ToLog::Suspect(key, slot));
            }
        } else {
            count(cx, false, is_on_tail(cx, slot));
            blocks.flash.iter_mut().for_each(|flash| flash.remove(key));
        }
        // On a mirror the first try is extra, since it may have gone to any side.
        if failures >= 2 * sides + usize::from(sides > 1) {
            report(cx, run.tenant, slot, error);
            return reply(cx, run.reader, key, Err(error));
        }
        let mut slots = self.spare.pop().unwrap_or_default();
        slots.push(slot);
        self.fenced += usize::from(run.fenced);
        self.submit(
            cx,
            Run { first: key, source, start: slot.place.0, slots, failures, sides, ..*run },
        );
    }

    /// Tells the log when the reads now in flight have finished.
    pub fn fence(&mut self, cx: &mut Context) {
        self.runs.iter_mut().for_each(|(_, run)| run.fenced = true);
        self.fenced = self.runs.len();
        self.answer_fence(cx);
    }

    fn answer_fence(&self, cx: &mut Context) {
        if self.fenced == 0 {
            cx.mail.tell_log(ToLog::Fenced);
        }
    }
}

#[cold]
fn report(cx: &Context, volume: VolumeId, slot: Slot, error: IoError) {
    let errors = &cx.counters().media_errors;
    errors.add(1);
    // A dead device must not flood the log.
    if errors.get() <= 16 || errors.get().is_power_of_two() {
        let catalog = cx.store.catalog();
        let volume = catalog.volume(volume).map(crate::Volume::full_name).unwrap_or_default();
        let link = &cx.geometry().link_at(slot.place).columns;
        let devices = link.spell(|side| cx.members.name(side.member).to_owned());
        tracing::warn!("{devices}: volume {volume}: {error}");
    }
}
