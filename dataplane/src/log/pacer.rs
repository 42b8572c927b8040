//! Shares the tail between the hosts' writes and the cleaner's copies.
//!
//! While cleaning is urgent it goes first, and writers earn space as it passes over dead blocks.
//! Otherwise writers go first, and it is the cleaner that earns its turns from them.

use std::time::Duration;

use super::space::Space;
use super::victims::wanted_headroom;
use crate::format::record::ENTRIES_MAX;
use crate::numbers::Tick;

/// Both accounts are kept in these parts of a block.
const SHARES: i64 = 16;
/// What a written block earns the cleaner. Writers keep 55% of the tail.
const CLEANER_PAY: i64 = 13;
/// With no write for this long, the tail is the cleaner's.
const WRITERS_GONE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Pacer {
    urgent: bool,
    /// Whether writers are held to `allowance`.
    pacing: bool,
    allowance: i64,
    credit: i64,
    last_write: Tick,
}

impl Pacer {
    /// `paying` says whether the cleaner is at work that earns writers anything.
    pub fn review(&mut self, space: &Space, paying: bool) {
        self.urgent = space.headroom() < wanted_headroom(space);
        self.pacing = self.urgent && paying;
    }

    pub fn is_urgent(&self) -> bool {
        self.urgent
    }

    /// Whether writers have outrun the cleaning.
    pub fn holds_back_writers(&self) -> bool {
        self.pacing && self.allowance < 0
    }

    pub fn lets_cleaner_append(&self, now: Tick) -> bool {
        self.urgent || self.credit >= 0 || now.since(self.last_write) > WRITERS_GONE
    }

    #[inline]
    pub fn wrote(&mut self, blocks: u64, now: Tick) {
        self.allowance -= blocks as i64 * SHARES * i64::from(self.pacing);
        self.credit = (self.credit + blocks as i64 * CLEANER_PAY).min(ENTRIES_MAX as i64 * SHARES);
        self.last_write = now;
    }

    pub fn copied(&mut self) {
        self.credit = (self.credit - SHARES).max(-(ENTRIES_MAX as i64) * SHARES);
    }

    /// Pays writers from half a block for each, when space is out, to two when there is plenty.
    pub fn passed_dead(&mut self, space: &Space, blocks: i64) {
        let wanted = wanted_headroom(space);
        let pay = SHARES / 2 + SHARES * 3 / 2 * space.headroom().clamp(0, wanted) / wanted;
        let most = i64::from(space.geometry.segment_blocks) * SHARES;
        self.allowance = (self.allowance + pay * blocks).min(most);
    }

    /// Writers start each victim without debt.
    pub fn forgive(&mut self) {
        self.allowance = self.allowance.max(0);
    }
}
