//! What every part of one core uses to reach the world.

use std::sync::Arc;

use skink_drivers::{Allocator, Page};

use crate::chain::{Chain, Queues};
use crate::counters::Counters;
use crate::format::checksum::ChecksumKey;
use crate::format::geometry::Geometry;
use crate::mail::Mail;
use crate::members::Members;
use crate::numbers::{CoreId, Tick};
use crate::store::Store;

pub(crate) struct Context {
    pub core: CoreId,
    pub store: Arc<Store>,
    /// As this core last heard of them.
    pub members: Arc<Members>,
    pub mail: Mail,
    pub chain: Chain,
    pub pages: Allocator,
    pub now: Tick,
}

impl Context {
    #[inline]
    pub fn counters(&self) -> &Counters {
        &self.store.counters[self.core.0]
    }

    #[inline]
    pub fn geometry(&self) -> &Geometry {
        &self.members.geometry
    }

    #[inline]
    pub fn key(&self) -> &ChecksumKey {
        &self.members.key
    }

    /// Milliseconds since 1970.
    pub fn time(&self) -> u64 {
        (self.store.settings.opened_at + self.now.since(Tick::ZERO)).as_millis() as u64
    }

    pub fn reshape(&mut self, members: Arc<Members>, queues: Queues) {
        self.chain.reshape(&members, queues);
        self.members = members;
    }

    /// Fresh pages for a device to read into.
    pub fn blank_pages(&mut self, count: usize) -> Vec<Page> {
        let mut pages = self.chain.list();
        pages.extend((0..count).map(|_| self.pages.take()));
        pages
    }
}
