//! Opens a store: recovers it, and makes its cores.

use std::sync::Arc;

use skink_drivers::Arena;

use super::disks::Disks;
use super::members::{Devices, Members};
use super::rebuild::rebuild;
use crate::chain::Chain;
use crate::context::Context;
use crate::core::Core;
use crate::error::OpenError;
use crate::format::root::Root;
use crate::log::Log;
use crate::mail::{LOG_CORE, Mail};
use crate::numbers::{CoreId, Tick};
use crate::settings::Settings;
use crate::shard::Shard;
use crate::store::Store;

/// What an allocator keeps to itself, and what a core holds in passing.
const SLACK_PAGES_PER_CORE: usize = 256;

/// Recovers the store on `devices`, given in any order, and returns its cores, ready to be polled.
///
/// If a device fails a write or a flush, the store opens read-only.
pub fn open(devices: &Devices, settings: Settings) -> Result<Vec<Core>, OpenError> {
    if !(1..=Settings::CORES_MAX).contains(&settings.cores) || settings.stripe_shift > 15 {
        return Err(OpenError::Unsupported(format!(
            "a store runs on 1 to {} cores",
            Settings::CORES_MAX
        )));
    }
    let members = Members::recognise(devices)?;
    let mut disks = Disks::new(&members.devices)?;
    // What a killed process left in a device's cache must be durable before anything rests on it.
    let flushed = disks.flush_all();
    let found = members.newest_root(&mut disks)?;
    let root = Root { generation: found.generation + 1, opened: found.opened + 1, ..found };
    let mut rebuilt = rebuild(&members, &mut disks, root, &settings)?;
    // The epoch is claimed before any page bears it, so that no two openings share one.
    let claimed = flushed
        .and_then(|()| members.mend_labels(&mut disks, true))
        .and_then(|_| members.store_root(&mut disks, &root));
    drop(disks);
    if rebuilt.lost_records > 0 {
        tracing::warn!(
            "{} flushed records are lost; the blocks that they wrote have older contents, or none",
            rebuilt.lost_records
        );
    }
    let manifest = &mut rebuilt.recovered.manifest;
    manifest.lifetime.opens += 1;
    manifest.lifetime.unsafe_shutdowns += u64::from(!found.closed);
    let (catalog, lifetime) = (manifest.catalog.clone(), manifest.lifetime);

    let arena = arena(&settings)?;
    let mail = Mail::connect(settings.cores, settings.ring_messages);
    let store = Arc::new(Store::new(
        members,
        settings,
        arena,
        catalog.clone(),
        lifetime,
        rebuilt.replayed_blocks,
    )?);
    if let Err(error) = claimed {
        store.fail(error.to_string());
    }
    let mut recovered = Some(rebuilt.recovered);
    let core = |(index, (mail, map))| {
        let (core, chain, pages) =
            (CoreId(index), Chain::new(&store.members, &store.arena)?, store.arena.allocator());
        let mut cx =
            Context { core, store: store.clone(), mail, chain, pages, now: Tick::default() };
        let shard = Shard::new(&mut cx, catalog.clone(), map);
        let log =
            recovered.take_if(|_| core == LOG_CORE).map(|recovered| Log::new(&mut cx, recovered));
        Ok(Core::new(cx, shard, log))
    };
    mail.into_iter().zip(rebuilt.maps).enumerate().map(core).collect()
}

/// Room for every budget at once, so that taking a page never fails.
fn arena(settings: &Settings) -> Result<Arena, OpenError> {
    let per_core = settings.cache_pages_per_core() + settings.port_pages + SLACK_PAGES_PER_CORE;
    let pages = settings.cores * per_core + crate::log::PAGES_MAX + crate::outside::PAGES_MAX;
    let arena = Arena::new(pages).map_err(|error| {
        let mebibytes = pages / 256;
        OpenError::Unsupported(format!(
            "cannot map {mebibytes} MiB of buffers: {error}; choose a smaller RAM cache"
        ))
    })?;
    if settings.populate {
        arena.populate();
    }
    Ok(arena)
}
