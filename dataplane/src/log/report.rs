//! The store's status, as the log sees it.

use super::Log;
use crate::catalog::Volume;
use crate::context::Context;
use crate::counters::Counter;
use crate::format::geometry::MARGIN_BLOCKS;
use crate::format::label::FORMAT_VERSION;
use crate::format::link::Link;
use crate::numbers::{BLOCK_BYTES, Tick};
use crate::request::TRANSFER_BYTES_MAX;
use crate::status::{CacheStatus, Health, LinkStatus, Member, Status, Usage};
use crate::topology::Array;

fn ratio(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

fn bytes_in(counters: &[Counter]) -> u64 {
    counters.iter().map(|blocks| blocks.get() * BLOCK_BYTES).sum()
}

impl Log {
    fn link_status(&self, link: &Link, members: Array<Member>) -> LinkStatus {
        let space = &self.parts.space;
        let segment_size = u64::from(space.geometry.segment_blocks) * BLOCK_BYTES;
        let segments = space.segments(link.range());
        let degraded = members.iter().any(|member| member.health != Health::Good);
        LinkStatus {
            device: members.spell(|member| member.name.as_deref().unwrap_or("missing").to_owned()),
            degraded,
            members,
            tail: link.range().contains(&self.parts.appender.tail().segment),
            size: segments.len() as u64 * segment_size,
            live: segments.iter().map(|segment| u64::from(segment.live) * BLOCK_BYTES).sum(),
            free: segments.iter().filter(|segment| segment.is_unused()).count() as u64
                * segment_size,
        }
    }

    fn usage(&self, cx: &Context, used: u64) -> Usage {
        let (catalog, store) = (self.registrar.current(), &cx.store);
        let sum = |bytes: fn(&Volume) -> u64| catalog.volumes().map(bytes).sum::<u64>();
        let programs = catalog.shelf().and_then(|id| catalog.volume(id)).map_or(0, Volume::used);
        let data =
            self.parts.space.live_blocks().saturating_sub(store.catalog_blocks.get()) * BLOCK_BYTES;
        let (volumes, deleted_volumes) =
            (sum(Volume::held), store.retired_blocks.get() * BLOCK_BYTES);
        let older_versions = data.saturating_sub(sum(Volume::used) + programs + deleted_volumes);
        let markers = used.saturating_sub(volumes + programs + deleted_volumes + older_versions);
        Usage { volumes, older_versions, deleted_volumes, markers, programs }
    }

    pub fn status(&self, cx: &Context) -> Status {
        let (store, geometry, lifetime) = (&cx.store, cx.geometry(), cx.store.lifetime());
        let topology = store.describe(&cx.members);
        // A link that is being added has no segments yet.
        let known = |(link, _): &(&Link, _)| link.first < self.parts.space.geometry.end;
        let link = |(link, members)| self.link_status(link, members);
        let cache = |member: Member| {
            let blocks = cx.members.devices.get(&member.id).map_or(0, |device| device.blocks());
            let size = blocks.saturating_sub(2 * MARGIN_BLOCKS) * BLOCK_BYTES;
            let good = member.health == Health::Good;
            CacheStatus { member, size, used: if good { bytes_in(&store.flash_blocks) } else { 0 } }
        };
        let space = &self.parts.space;
        let used = store.charged(space.live_blocks(), 0) * BLOCK_BYTES;
        Status {
            store: store.id(),
            read_only: store.read_only().map(str::to_owned),
            capacity: store.capacity(),
            used,
            usage: self.usage(cx, used),
            full: used + TRANSFER_BYTES_MAX as u64 > store.capacity(),
            format: if self.deferred.is_some() { 1 } else { FORMAT_VERSION },
            old_format: space.blocks_with_crcs() * BLOCK_BYTES,
            retired_segments: space.defects().len() as u32,
            segment_size: u64::from(geometry.segment_blocks) * BLOCK_BYTES,
            links: geometry.links.iter().zip(topology.links).filter(known).map(link).collect(),
            meta: geometry.meta.as_ref().zip(topology.meta).map(link),
            cache: topology.cache.map(cache),
            cleaner: store.settings.cleaner,
            power_saving: store.settings.power_saving,
            task: self.task_status(cx),
            tail_hit_rate: ratio(
                lifetime.tail_hits,
                lifetime.tail_hits.saturating_add(lifetime.tail_misses),
            ),
            write_amplification: ratio(
                lifetime.device_blocks_written.saturating_mul(BLOCK_BYTES),
                lifetime.bytes_written,
            ),
            cores: store.settings.cores,
            busy_seconds: store.busy.iter().map(|it| it.0.get() as f64 / 1e9).collect(),
            seconds: cx.now.since(Tick::ZERO).as_secs_f64(),
            transactions: self.parts.transactions.open_count(),
            ram_cache: store.settings.ram_cache_bytes,
            ram_cache_used: bytes_in(&store.cached_blocks),
            arena: store.arena.bytes() as u64,
            huge_pages: store.arena.on_huge_pages(),
            replay: self.checkpointer.replay_blocks(&self.parts) * BLOCK_BYTES,
            replayed: store.replayed().blocks * BLOCK_BYTES,
            lifetime,
        }
    }
}
