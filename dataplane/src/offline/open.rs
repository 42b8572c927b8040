//! Opens a store: recovers it, and makes its cores.

use std::sync::Arc;

use skink_drivers::{Arena, Crc};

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
use crate::numbers::{BLOCK_BYTES, CoreId, Place, Tick};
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
    let Recognised { mut members, stale, .. } = recognised;
    let root = Root { generation: found.generation + 1, opened: found.opened + 1, ..found };
    let mut rebuilt = rebuild(&members, &mut disks, root, &settings)?;
    if settings.omits(Safeguard::MendAfterCrash) {
        rebuilt.lopsided.clear();
    }
    let claimed = flushed.and_then(|()| claim(&mut members, &mut disks, &root, &rebuilt.lopsided));
    drop(disks);
    // So that they will not pass for current even alone.
    for (member, device) in stale.into_iter().filter(|_| claimed.is_ok()) {
        let _ = members.write_label(&mut Disks::of(member, &device)?, member, device.blocks());
    }
    if rebuilt.lost_records > 0 {
        tracing::warn!(
            "{} flushed records are lost; the blocks that they wrote have older contents, or none",
            rebuilt.lost_records
        );
    }
    let manifest = &mut rebuilt.recovered.manifest;
    let Lifetime { opens, unsafe_shutdowns, .. } = &mut manifest.lifetime;
    *opens = opens.saturating_add(1);
    *unsafe_shutdowns = unsafe_shutdowns.saturating_add((!found.closed).into());
    let (catalog, lifetime) = (manifest.catalog.clone(), manifest.lifetime);

    let (arena, members) = (arena(&settings, &members)?, Arc::new(members));
    let mail = Mail::connect(settings.cores, settings.ring_messages);
    let store = Arc::new(Store::new(
        (members.clone(), root.opened),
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
        let queues = members
            .devices
            .iter()
            .map(|(&member, device)| Ok((member, device.queue(&store.arena)?)));
        let queues = queues.collect::<Result<_, OpenError>>()?;
        let (core, chain) =
            (CoreId(index), Chain::new(&members, queues, store.settings.power_saving));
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

/// Makes the mirrors agree, records which sides are stale, and claims the epoch before any page
/// bears it, so that no two openings share one.
fn claim(
    members: &mut Members,
    disks: &mut Disks,
    root: &Root,
    lopsided: &[(Place, Crc)],
) -> Result<(), OpenError> {
    let geometry = members.geometry.clone();
    for &(place, crc) in lopsided {
        let copies = disks.read_at(&geometry, place, 1).remove(0);
        // If the good copy has just gone bad, the block's reads will fail or find it.
        let Some(good) = copies.pages().find(|page| Crc::of(&page[..]) == crc) else { continue };
        for bad in
            copies.0.iter().filter(|copy| !copy.page.as_ref().is_ok_and(|page| **page == **good))
        {
            members.on(bad.member, |_| disks.write(bad.member, [bad.block], good))?;
        }
    }
    if !lopsided.is_empty() {
        members.flush_all(disks)?;
    }
    members.store_root(disks, root)?;
    members.write_labels(disks)?;
    let generation = members.geometry.generation;
    members.stamp_links(disks, root)?;
    if members.geometry.generation == generation { Ok(()) } else { members.write_labels(disks) }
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
