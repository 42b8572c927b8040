//! Serves reads from the cache or the devices, and checks every block that a device returns.

use skink_drivers::{Crc, Operation, Page};
use slab::Slab;

use super::cache::TailCache;
use super::map::Map;
use crate::catalog::Share;
use crate::chain::{Done, Owner};
use crate::context::Context;
use crate::error::IoError;
use crate::fair::Fair;
use crate::mail::{Message, Read, Reader, ToLog, ToPort};
use crate::numbers::{BLOCK_BYTES, CoreId, Key, Lba, Place};

/// Blocks that are consecutive both in their volume and on the device.
struct Run {
    reader: Reader,
    share: Share,
    first: Key,
    place: Place,
    crcs: Vec<Crc>,
    /// A bad transfer gets one more try before the medium is blamed.
    retried: bool,
    fenced: bool,
}

/// What a link is given at once. The rest waits here, where it can be served fairly.
struct Window {
    /// In transfers of up to `SMALL_BLOCKS`; the last one in may overdraw it.
    room: isize,
    waiting: Fair<usize>,
}

const SMALL_BLOCKS: usize = 8;

impl Run {
    fn weight(&self) -> isize {
        self.crcs.len().div_ceil(SMALL_BLOCKS) as isize
    }
}

pub(super) struct Reads {
    windows: Vec<Window>,
    zeros: Page,
    runs: Slab<Run>,
    spare: Vec<Vec<Crc>>,
    fenced: usize,
}

#[inline]
fn reply(cx: &mut Context, reader: Reader, key: Key, page: Result<Page, IoError>) {
    match reader {
        Reader::Port { core, slot } => {
            cx.mail.send(
                CoreId(core.into()),
                Message::Port(ToPort::Block { slot, lba: key.lba, page }),
            );
        }
        Reader::Log => cx.mail.tell_log(ToLog::Base(key, page)),
    }
}

fn keys(read: Read) -> impl Iterator<Item = Key> {
    (read.extent.start.0..read.extent.end.0)
        .map(move |lba| Key { volume: read.extent.volume, lba: Lba(lba) })
}

pub(super) fn refuse(cx: &mut Context, read: Read, error: IoError) {
    keys(read).for_each(|key| reply(cx, read.reader, key, Err(error)));
}

impl Reads {
    pub fn new(cx: &mut Context) -> Self {
        let devices = cx.store.members.devices.iter();
        Self {
            windows: devices
                .map(|device| Window { room: device.depth() as isize, waiting: Fair::default() })
                .collect(),
            zeros: cx.pages.take_zeroed(),
            runs: Slab::new(),
            spare: Vec::new(),
            fenced: 0,
        }
    }

    #[inline]
    pub fn start(
        &mut self,
        cx: &mut Context,
        map: &Map,
        cache: &TailCache,
        read: Read,
        share: Share,
    ) {
        let mut open: Option<Run> = None;
        keys(read).skip(1).for_each(|key| cache.prefetch(key));
        for key in keys(read) {
            if let Some(page) = cache.get(key) {
                cx.counters().cache_hits.add(1);
                reply(cx, read.reader, key, Ok(page.clone()));
                continue;
            }
            let Some(slot) = map.get(key) else {
                reply(cx, read.reader, key, Ok(self.zeros.clone()));
                continue;
            };
            cx.counters().cache_misses.add(1);
            let ends = |run: &mut Run| {
                let blocks = run.crcs.len() as u64;
                run.first.lba + blocks != key.lba || run.place + blocks != slot.place
            };
            if let Some(run) = open.take_if(ends) {
                self.submit(cx, run);
            }
            let run = open.get_or_insert_with(|| Run {
                reader: read.reader,
                share,
                first: key,
                place: slot.place,
                crcs: self.spare.pop().unwrap_or_default(),
                retried: false,
                fenced: false,
            });
            run.crcs.push(slot.crc);
        }
        if let Some(run) = open {
            self.submit(cx, run);
        }
    }

    fn submit(&mut self, cx: &mut Context, run: Run) {
        let (link, _) = cx.store.geometry().locate(run.place);
        let (volume, share, blocks) = (run.first.volume, run.share, run.crcs.len() as u64);
        self.windows[link].waiting.push(volume, share, blocks, self.runs.insert(run));
        self.fill_window(cx, link);
    }

    fn fill_window(&mut self, cx: &mut Context, link: usize) {
        let window = &mut self.windows[link];
        while window.room > 0
            && let Some(id) = window.waiting.pop()
        {
            let run = &self.runs[id];
            window.room -= run.weight();
            let pages = cx.blank_pages(run.crcs.len());
            cx.chain.submit(Owner::Shard, id as u64, Operation::Read, run.place, pages);
        }
    }

    pub fn finish(&mut self, cx: &mut Context, mut done: Done) {
        let mut run = self.runs.remove(done.tag as usize);
        self.windows[done.link].room += run.weight();
        self.fill_window(cx, done.link);
        let intact = |(page, crc): (&Page, &Crc)| Crc::of(&page[..]) == *crc;
        let sound = done.result.is_ok() && done.pages.iter().zip(&run.crcs).all(intact);
        if !sound && !run.retried {
            cx.chain.recycle(done.pages);
            return self.submit(cx, Run { retried: true, ..run });
        }
        for ((page, crc), lba) in done.pages.drain(..).zip(&run.crcs).zip(run.first.lba.0..) {
            let offset = lba * BLOCK_BYTES;
            let page = match done.result {
                Ok(()) if sound || intact((&page, crc)) => Ok(page),
                Ok(()) => Err(IoError::Corrupt { offset }),
                Err(_) => Err(IoError::Unreadable { offset }),
            };
            if let Err(error) = page {
                report(cx, done.link, run.first, error);
            }
            reply(cx, run.reader, Key { lba: Lba(lba), ..run.first }, page);
        }
        cx.chain.recycle(done.pages);
        run.crcs.clear();
        self.spare.push(run.crcs);
        if run.fenced {
            self.fenced -= 1;
            self.answer_fence(cx);
        }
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
fn report(cx: &Context, link: usize, key: Key, error: IoError) {
    let errors = &cx.counters().media_errors;
    errors.add(1);
    // A dead device must not flood the log.
    if errors.get() <= 16 || errors.get().is_power_of_two() {
        let catalog = cx.store.catalog();
        let volume = catalog.volume(key.volume).map_or("?", |volume| volume.name.as_str());
        tracing::warn!("{}: volume {volume}: {error}", cx.store.members.devices[link].name());
    }
}
