//! Opens a store: recovers it, and makes its cores.

use std::collections::BTreeMap;
use std::sync::Arc;

use skink_drivers::Arena;

use super::claim::Claim;
use super::disks::Disks;
use super::rebuild::rebuild;
use super::recognise::{Devices, Recognised};
use crate::chain::Chain;
use crate::context::Context;
use crate::core::Core;
use crate::counters::Lifetime;
use crate::error::OpenError;
use crate::format::root::Root;
use crate::log::Log;
use crate::mail::{LOG_CORE, Mail};
use crate::members::Members;
use crate::numbers::{BLOCK_BYTES, CoreId, Tick};
use crate::settings::{Cleaning, Placement, Safeguard, Settings};
use crate::shard::Shard;
use crate::store::Store;

/// What an allocator keeps to itself, and what a core holds in passing.
const SLACK_PAGES_PER_CORE: usize = 256;

/// Recovers the store on `devices`, given in any order, and returns its cores, ready to be polled.
///
/// A side of a mirror that is missing or fails turns stale. If any other device fails a write or a
/// flush, the store opens read-only. Devices that are no longer part of the store are ignored.
pub fn open(devices: &Devices, settings: Settings) -> Result<Vec<Core>, OpenError> {
    if !(1..=Settings::CORES_MAX).contains(&settings.cores) || settings.stripe_shift > 15 {
        return Err(OpenError::Unsupported(format!(
            "a store runs on 1 to {} cores",
            Settings::CORES_MAX
        )));
    }
    let mut recognised = Recognised::whole(devices)?;
    let saves_power = recognised.members.geometry.meta.is_some()
        && settings.cleaner == Cleaning::MoveToTail
        && settings.placement == Placement::Chain;
    if settings.power_saving && !saves_power {
        let need = "power saving needs a metadata device, the move-to-tail cleaner and the chain \
                    placement, since the others write to the body; remove `power-saving` from skink.toml";
        return Err(OpenError::Unsupported(need.to_owned()));
    }
    let mut disks = Disks::new(&recognised.members.devices)?;
    // What a killed process left in a device's cache must be durable before anything rests on it.
    let flushed = recognised.members.flush_all(&mut disks);
    let found = recognised.members.newest_root(&mut disks)?;
    recognised.heed(settings.witness, found.opened)?;
    let Recognised { mut members, stale, is_format_1, .. } = recognised;
    #[cfg(feature = "sabotage")]
    if let Some(key) = Arc::get_mut(&mut members.key) {
        key.writes_crcs = settings.omits(Safeguard::KeyedChecksums);
    }
    let servings = found.servings.wrapping_add(settings.serves_hosts.into());
    let root =
        Root { generation: found.generation + 1, opened: found.opened + 1, servings, ..found };
    let mut rebuilt = rebuild(&members, &mut disks, (found, root), &settings)?;
    drop(disks);
    if settings.omits(Safeguard::MendAfterCrash) {
        rebuilt.lopsided.clear();
    }
    let claim = Claim { root, lopsided: rebuilt.lopsided, stale, migrates: is_format_1 };
    let claimed = flushed.and_then(|()| {
        if is_format_1 && settings.defer_migration {
            // Held open, a stale side could not be rebuilt. The next opening labels it.
            rebuilt.recovered.deferred = Some(Box::new(Claim { stale: BTreeMap::new(), ..claim }));
        } else {
            rebuilt.recovered.manifest.defects.extend(claim.make(&mut members)?);
        }
        Ok(())
    });
    rebuilt.replayed.warn();
    let manifest = &mut rebuilt.recovered.manifest;
    let Lifetime { opens, unsafe_shutdowns, .. } = &mut manifest.lifetime;
    *opens = opens.saturating_add(1);
    *unsafe_shutdowns = unsafe_shutdowns.saturating_add((!found.closed).into());
    let (catalog, lifetime) = (manifest.catalog.clone(), manifest.lifetime);

    let (arena, members) = (arena(&settings, &members)?, Arc::new(members));
    let mail = Mail::connect(settings.cores, settings.ring_messages);
    let store = Arc::new(Store::new(
        (members.clone(), &root),
        settings,
        arena,
        catalog.clone(),
        lifetime,
        rebuilt.replayed,
    )?);
    if let Err(error) = claimed {
        store.fail(error.to_string());
    }
    let mut recovered = Some(rebuilt.recovered);
    let core = |(index, (mail, map))| {
        let queues = members
            .devices
            .iter()
            .map(|(&member, device)| Ok((member, device.queue(&store.arena)?)));
        let queues = queues.collect::<Result<_, OpenError>>()?;
        let (core, mut chain) =
            (CoreId(index), Chain::new(&members, queues, store.settings.power_saving));
        chain.tells_defects = !store.settings.omits(Safeguard::RetireSegments);
        let (members, pages) = (members.clone(), store.arena.allocator());
        let mut cx = Context {
            core,
            store: store.clone(),
            members,
            mail,
            chain,
            pages,
            now: Tick::default(),
        };
        let shard = Shard::new(&mut cx, catalog.clone(), map);
        let log =
            recovered.take_if(|_| core == LOG_CORE).map(|recovered| Log::new(&mut cx, recovered));
        Ok(Core::new(cx, shard, log))
    };
    mail.into_iter().zip(rebuilt.maps).enumerate().map(core).collect()
}

impl Settings {
    /// The size of the buffers: room for every budget at once, so that taking a page never fails.
    pub fn arena_bytes(&self, has_cache_device: bool) -> u64 {
        // Twice, for the writes still in flight to a cache device that has been replaced.
        let flash = usize::from(has_cache_device) * 2 * crate::shard::flash::PAGES_MAX;
        let per_core = self.cache_pages_per_core() + flash + self.port_pages + SLACK_PAGES_PER_CORE;
        (self.cores * per_core + crate::log::PAGES_MAX + crate::outside::PAGES_MAX) as u64
            * BLOCK_BYTES
    }
}

fn arena(settings: &Settings, members: &Members) -> Result<Arena, OpenError> {
    let pages = (settings.arena_bytes(members.geometry.cache.is_some()) / BLOCK_BYTES) as usize;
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
