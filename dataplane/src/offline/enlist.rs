//! Readies devices to join a running store, on the caller's thread.
//!
//! Each gets a label that names it but has no place for it. Only the log can give it one.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use skink_drivers::{Device, Queue};

use super::create::{check_shape, ensure_vacant};
use super::disks::Disks;
use super::margins::erase;
use super::recognise::read_label;
use crate::error::{OpenError, TaskError};
use crate::format::geometry::MARGIN_BLOCKS;
use crate::format::label::Label;
use crate::log::tasks::Newcomer;
use crate::members::Members;
use crate::numbers::{BLOCK_BYTES, Epoch, MemberId};
use crate::store::Store;
use crate::topology::Array;

/// The `count`th member that an opening names.
pub(super) fn member_id(opened: Epoch, count: u64) -> MemberId {
    MemberId((opened.0 << 20).wrapping_add(count) % (1 << 63))
}

/// A device that the store itself has left behind may be erased without being forced, unless it is
/// a stale side other than the one that is `rebuilt`.
fn ensure_usable(
    members: &Members,
    device: &Arc<dyn Device>,
    blocks: u64,
    rebuilt: Option<MemberId>,
    force: bool,
) -> Result<(), OpenError> {
    let name = device.name().to_owned();
    if device.blocks() < blocks {
        let (bytes, needed) = (device.blocks() * BLOCK_BYTES, blocks * BLOCK_BYTES);
        return Err(OpenError::TooSmall { device: name, bytes, needed });
    }
    match read_label(device).ok().filter(|label| label.store == members.store) {
        Some(label)
            if members.devices.contains_key(&label.member)
                && members.geometry.cache != Some(label.member) =>
        {
            Err(OpenError::Duplicate { device: name, other: members.name(label.member).to_owned() })
        }
        Some(label)
            if !force
                && Some(label.member) != rebuilt
                && members.geometry.link_with(label.member).is_some() =>
        {
            Err(OpenError::StaleSide { device: name })
        }
        None if !force => ensure_vacant(device),
        _ => Ok(()),
    }
}

fn label(
    store: &Store,
    members: &Members,
    device: &Arc<dyn Device>,
) -> Result<Newcomer, OpenError> {
    let member = member_id(store.epoch, store.enlisted.fetch_add(1, Ordering::Relaxed));
    let mut disks = Disks::of(member, device)?;
    // Its epochs may be ours too, so its leftovers could pass for our records.
    if read_label(device).is_ok_and(|label| label.store == members.store && label.ran_alone()) {
        disks.zero(member, MARGIN_BLOCKS..device.blocks() - MARGIN_BLOCKS)?;
        disks.flush(member)?;
    }
    erase(&mut disks, member, device.blocks())?;
    members.write_label(&mut disks, member, device.blocks())?;
    let queues = (0..store.settings.cores).map(|_| device.queue(&store.arena));
    Ok(Newcomer { member, device: device.clone(), queues: queues.collect::<Result<_, _>>()? })
}

pub(crate) fn replacement(
    store: &Store,
    old: MemberId,
    new: Arc<dyn Device>,
    force: bool,
) -> Result<Newcomer, TaskError> {
    let members = store.members();
    let blocks = match members.geometry.link_with(old) {
        Some(link) => members.geometry.device_blocks(link),
        None if members.geometry.cache == Some(old) => 2 * MARGIN_BLOCKS,
        None => return Err(TaskError::NoMember),
    };
    ensure_usable(&members, &new, blocks, Some(old), force)?;
    Ok(label(store, &members, &new)?)
}

/// A queue to the stale side `old`, whose device this must be. Nothing is written to it.
pub(crate) fn donor(
    store: &Store,
    old: MemberId,
    device: &Arc<dyn Device>,
) -> Result<Box<dyn Queue>, TaskError> {
    let members = store.members();
    let link = members.geometry.link_with(old).ok_or(TaskError::NoMember)?;
    // A rebuild that was interrupted has left it a label of its own.
    let is_it = |label: Label| {
        label.store == members.store
            && (label.member == old || members.geometry.link_with(label.member).is_none())
    };
    if members.devices.contains_key(&old)
        || device.blocks() < members.geometry.device_blocks(link)
        || !read_label(device).is_ok_and(is_it)
    {
        return Err(TaskError::NotStale { device: device.name().to_owned() });
    }
    Ok(device.queue(&store.arena).map_err(OpenError::from)?)
}

pub(crate) fn link(
    store: &Store,
    devices: &Array<Arc<dyn Device>>,
    force: bool,
) -> Result<Array<Newcomer>, OpenError> {
    let members = store.members();
    let (mut geometry, mut unused) = (members.geometry.clone(), MemberId(1 << 63));
    let blocks = 2 * MARGIN_BLOCKS + u64::from(geometry.segment_blocks);
    devices.iter().try_for_each(|device| ensure_usable(&members, device, blocks, None, force))?;
    let link = geometry.new_link(&devices.map(|device| {
        unused = unused + 1;
        (unused, device.blocks())
    }));
    geometry.links.push(link);
    check_shape(&geometry)?;
    let column =
        |sides: &Vec<_>| sides.iter().map(|device| label(store, &members, device)).collect();
    Ok(Array(devices.0.iter().map(column).collect::<Result<_, _>>()?))
}
