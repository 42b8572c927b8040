//! Folds a retired volume into the only one that rests on it, so that reads need not pass through it.
//!
//! Every rollback leaves one, and without this their chain would grow for ever. The blocks that the
//! heir still sees are copied to it, and then one change to the catalog takes the base out. A base is
//! left alone if it is much larger than its heir, or has no base itself. So a block is copied only a
//! few times, and a chain is no longer than the logarithm of its size.

use std::collections::{BTreeSet, VecDeque};

use skink_drivers::Page;

use super::Log;
use super::fetcher::{self, Fetched, Fetcher};
use super::registrar::Answer;
use super::space::Space;
use crate::catalog::{Change, Succession};
use crate::chain::Owner;
use crate::context::Context;
use crate::format::record::{ENTRIES_MAX, Entry, Move, Moved};
use crate::mail::Order;
use crate::numbers::{CoreId, Held, Key, Lba, Sequence};
use crate::shard::inheritance::Fold;

pub(crate) const PAGES_MAX: usize = ENTRIES_MAX + fetcher::PAGES_MAX;
/// A base of up to twice its heir's entries, and so many more, is folded.
const SMALL_ENTRIES: u64 = 256;
/// A store that is closing takes so many more steps, so that brief openings get somewhere too.
const CLOSING_STEPS: u32 = 4096;

#[derive(Clone, Copy)]
enum Stage {
    WeighingHeir,
    /// With the most entries that the base may have.
    WeighingBase(u64),
    /// Whether this walk has found anything to copy. One that finds nothing is the last.
    Copying(bool),
    /// Waits for the copies to reach the shards.
    Draining(Sequence),
}

struct Work {
    succession: Succession,
    stage: Stage,
    shard: CoreId,
    /// Here unless a shard has it.
    fold: Option<Box<Fold>>,
    has_failed: bool,
}

pub(super) struct Folding {
    /// The edition of the catalog in which it last found nothing to do.
    settled: Option<u64>,
    /// Those that were weighed and left, or have a bad block.
    passed_over: BTreeSet<Succession>,
    work: Option<Work>,
    pub fetcher: Fetcher<Held>,
    copies: VecDeque<(Entry, Page)>,
    closing_steps: u32,
    lacks_room: bool,
}

impl Default for Folding {
    fn default() -> Self {
        let (settled, passed_over, work, copies, closing_steps, lacks_room) = Default::default();
        Self {
            settled,
            passed_over,
            work,
            fetcher: Fetcher::new(Owner::Folding),
            copies,
            closing_steps,
            lacks_room,
        }
    }
}

impl Folding {
    pub fn delays_closing(&self, cx: &Context) -> bool {
        self.settled != Some(cx.store.catalog_edition())
            && self.closing_steps < CLOSING_STEPS
            && !self.lacks_room
    }

    pub fn receive(&mut self, space: &Space, mut fold: Box<Fold>) {
        let work = self.work.as_mut().expect("it outlasts its orders");
        for held in fold.found.drain(..) {
            self.fetcher.push(space, held.slot, held);
            work.stage = Stage::Copying(true);
        }
        work.fold = Some(fold);
    }

    /// Reads and appends what the last slice has found. Returns whether it got anywhere.
    fn copy(&mut self, cx: &mut Context, log: &mut super::Parts) -> bool {
        let (work, batch) = (
            self.work.as_mut().expect("it has work"),
            cx.geometry().record_blocks_max() as usize - 1,
        );
        let mut progress = false;
        while self.copies.len() < batch
            && let Some((Held { key, slot, .. }, fetched)) = self.fetcher.poll(cx, &log.space)
        {
            let Succession { heir, version, .. } = work.succession;
            match fetched {
                Fetched::Good(page) => {
                    let (key, checksum) =
                        (Key { volume: heir, ..key }, cx.key().of_copy(&page, slot.checksum));
                    let moved =
                        Move { key, version, checksum, from: slot.place, how: Moved::Inherited };
                    self.copies.push_back((Entry::Move(moved), page));
                }
                Fetched::Gone => {}
                _ => work.has_failed = true,
            }
            progress = true;
        }
        let is_due =
            self.copies.len() >= batch || self.fetcher.is_empty() && !self.copies.is_empty();
        self.lacks_room = is_due && log.space.spare() <= 0;
        if is_due && !self.lacks_room && log.appender.has_room() {
            for (entry, page) in self.copies.drain(..) {
                log.appender.append(
                    cx,
                    &mut log.space,
                    (1, 1),
                    std::iter::once((entry, Some(page))),
                );
            }
            progress = true;
        }
        progress
    }
}

impl Log {
    /// Returns whether it got anywhere.
    #[inline]
    pub(super) fn fold(&mut self, cx: &mut Context) -> bool {
        let progress = match self.folding.work {
            Some(_) => self.folding.copy(cx, &mut self.parts) | self.step_folding(cx),
            None => {
                self.folding.settled != Some(cx.store.catalog_edition()) && self.choose_base(cx)
            }
        };
        self.folding.closing_steps += u32::from(progress && self.closing.is_some());
        progress
    }

    fn choose_base(&mut self, cx: &Context) -> bool {
        if !self.registrar.is_idle() {
            return false;
        }
        let (folding, all) =
            (&mut self.folding, BTreeSet::from_iter(self.registrar.current().successions()));
        folding.passed_over.retain(|it| all.contains(it));
        // The newest first: it is the smallest, and folding it may make its heir worth the next.
        match all.difference(&folding.passed_over).last() {
            Some(&succession) => {
                let (stage, fold) = (Stage::WeighingHeir, Some(Fold::new(succession.heir, None)));
                folding.work =
                    Some(Work { succession, stage, shard: CoreId(0), fold, has_failed: false });
            }
            None => folding.settled = Some(cx.store.catalog_edition()),
        }
        true
    }

    fn step_folding(&mut self, cx: &mut Context) -> bool {
        let Folding { work: Some(work), fetcher, copies, .. } = &mut self.folding else {
            return false;
        };
        let is_waiting =
            matches!(work.stage, Stage::Draining(last) if self.parts.appender.applied < last);
        let Some(mut fold) =
            work.fold.take_if(|_| fetcher.is_empty() && copies.is_empty() && !is_waiting)
        else {
            return false;
        };
        let succession @ Succession { base, heir, .. } = work.succession;
        let is_too_large = matches!(work.stage, Stage::WeighingBase(most) if fold.entries > most);
        if is_too_large
            || work.has_failed
            || self.registrar.newest().succession(base) != Some(succession)
        {
            self.folding.passed_over.insert(succession);
            self.folding.work = None;
            return true;
        }
        if fold.next.is_none() && work.shard.0 + 1 < cx.store.settings.cores {
            (work.shard, fold.next) = (work.shard + 1, Some(Lba(0)));
        } else if fold.next.is_none() {
            (work.stage, fold) = match work.stage {
                Stage::WeighingHeir => {
                    (Stage::WeighingBase(2 * fold.entries + SMALL_ENTRIES), Fold::new(base, None))
                }
                Stage::WeighingBase(_) | Stage::Draining(_) => {
                    (Stage::Copying(false), Fold::new(base, Some(heir)))
                }
                Stage::Copying(true) => {
                    (work.stage, work.fold) =
                        (Stage::Draining(self.parts.appender.last()), Some(fold));
                    return true;
                }
                Stage::Copying(false) => {
                    self.registrar.receive(Change::Fold(succession), Answer::Nobody);
                    self.folding.passed_over.insert(succession);
                    self.folding.work = None;
                    return true;
                }
            };
            work.shard = CoreId(0);
        }
        cx.mail.order(work.shard, Order::Fold(fold));
        true
    }
}
