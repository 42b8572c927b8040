//! Decides when older versions go: as their volumes' limits pass them, or when space runs short.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Log;
use crate::catalog::Volume;
use crate::context::Context;
use crate::mail::Order;
use crate::numbers::{BLOCK_BYTES, Serial, Tick, Version, VolumeId};
use crate::settings::Safeguard;

const REVIEW_EVERY: Duration = Duration::from_millis(100);
/// How often a checkpoint is made only to free versions: in a crowded store, and in any.
const CROWDED_EVERY: Duration = Duration::from_secs(1);
const FREE_EVERY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Keeper {
    /// The versions that transactions read volumes at, in place of their own.
    pub pins: BTreeMap<(VolumeId, Serial), Version>,
    reviewed: Tick,
    freed: Tick,
}

impl Log {
    /// Gives up what a volume need no longer keep, for its limits or for a reader.
    pub(super) fn settle(&mut self, cx: &Context, volume: &Volume) {
        let pins = self.keeper.pins.range((volume.id, Serial(0))..=(volume.id, Serial(u64::MAX)));
        let pinned = pins
            .filter(|((_, serial), _)| self.parts.transactions.is_open(*serial))
            .map(|it| *it.1);
        let held = pinned.chain(self.inquiries.held(volume.id)).min().unwrap_or(Version::NEWEST);
        self.parts.commits.timelines.settle(volume, cx.time(), held);
    }

    /// Call it before any commit goes to the shards.
    pub(super) fn keep(&mut self, cx: &mut Context) {
        if !self.parts.commits.timelines.horizons().is_empty()
            && (cx.now.since(self.keeper.reviewed) >= REVIEW_EVERY
                || self.checkpointer.pauses_dispatch()
                || cx.store.settings.omits(Safeguard::CheckpointBeforeExpiry))
        {
            self.review(cx);
        }
        if self.parts.commits.timelines.take_change() {
            let horizons = Arc::new(self.parts.commits.timelines.horizons().clone());
            cx.mail.order_all(|| Order::Retain(horizons.clone()));
            self.parts.transactions.expect_expiry();
        }
    }

    fn review(&mut self, cx: &Context) {
        self.keeper.reviewed = cx.now;
        self.keeper.pins.retain(|(_, serial), _| self.parts.transactions.is_open(*serial));
        let catalog = self.registrar.shared();
        for id in self.parts.commits.timelines.horizons().keys().copied().collect::<Vec<_>>() {
            let volume = catalog.volume(id).filter(|volume| volume.keeps_versions());
            volume.into_iter().for_each(|volume| self.settle(cx, volume));
        }
        let (timelines, waited) =
            (&mut self.parts.commits.timelines, cx.now.since(self.keeper.freed));
        if cx.store.settings.omits(Safeguard::CheckpointBeforeExpiry) && self.checkpointer.is_idle()
        {
            timelines.cut(u64::MAX);
            timelines.stored();
        }
        let is_crowded = self.parts.space.live_blocks() * BLOCK_BYTES > cx.store.capacity() / 8 * 7;
        if waited < if is_crowded { CROWDED_EVERY } else { FREE_EVERY } || self.closing.is_some() {
            return;
        }
        if is_crowded {
            timelines.give_way(4);
        }
        if timelines.is_ahead_of_shards() {
            self.keeper.freed = cx.now;
            self.checkpointer.request();
        }
    }

    /// For a store that lacks so many blocks. Returns whether waiting may free anything.
    pub(super) fn make_room(&mut self, cx: &mut Context, shortfall: u64) -> bool {
        self.keep(cx);
        if self.parts.transactions.await_expiry(cx) {
            return true;
        }
        let timelines = &mut self.parts.commits.timelines;
        if !timelines.is_ahead_of_shards() {
            timelines.give_way(2);
        }
        if timelines.is_ahead_of_shards() && self.checkpointer.is_idle() {
            self.checkpointer.request();
        }
        // Otherwise one tenant's hopeless writes would abort every transaction of the others.
        let may_help = cx.store.transient.iter().map(|it| it.get()).sum::<u64>() >= shortfall;
        timelines.is_ahead_of_shards() || may_help && self.parts.transactions.make_room(cx)
    }
}
