//! What an operator may decide about a store that is not running, and only its labels record.

use uuid::Uuid;

use super::disks::Disks;
use super::recognise::{Devices, Recognised, agree, read_labels};
use crate::error::OpenError;
use crate::members::Members;
use crate::numbers::MemberId;

/// Trusts a stale side again wherever it is all that is left of a mirror in the chain, and returns
/// the names of those. What was written since they dropped out is lost, so the store may then have
/// to be opened with [`Settings::accept_loss`](crate::Settings::accept_loss), or salvaged.
///
/// If the side that went on without them comes back, the two count as diverged.
pub fn trust_stale_sides(devices: &Devices) -> Result<Vec<String>, OpenError> {
    let (labelled, excuse) = read_labels(devices)?;
    let Some(mut geometry) = agree(&labelled) else { return Ok(Vec::new()) };
    let is_here = |member: MemberId| labelled.iter().any(|(label, _)| label.member == member);
    let mut trusted = Vec::new();
    for sides in geometry.links.iter_mut().flat_map(|link| &mut link.columns.0) {
        let here: Vec<_> = sides.iter().filter(|side| is_here(side.member)).copied().collect();
        if let [only] = here[..]
            && only.stale
        {
            sides.iter_mut().for_each(|side| side.stale = side.member != only.member);
            trusted.push(only.member);
        }
    }
    if trusted.is_empty() {
        return Ok(Vec::new());
    }
    geometry.generation += 1;
    let Recognised { mut members, meta_lost, .. } =
        Recognised::shaped(&labelled, geometry, excuse)?;
    let (mut disks, meta) = (Disks::new(&members.devices)?, members.geometry.meta.clone());
    members.geometry.meta.take_if(|_| meta_lost.is_some());
    members.catch_up_roots(&mut disks, &trusted)?;
    members.geometry.meta = meta;
    members.write_labels(&mut disks)?;
    // The rest keep what they say of themselves, but any label can make a side stale.
    for (label, device) in
        labelled.iter().filter(|(label, _)| !members.devices.contains_key(&label.member))
    {
        let mut own = Members::new(label.store, label.salt, label.secret, label.geometry.clone());
        for &member in &trusted {
            own.geometry.side_mut(member).into_iter().for_each(|side| side.stale = false);
        }
        own.label_stale(&[(label.member, (*device).clone())].into());
    }
    Ok(trusted.into_iter().map(|member| members.name(member).to_owned()).collect())
}

/// Makes `identity` that of the store on `devices`. After a crash it has either one.
pub fn rename_store(devices: &Devices, identity: Uuid) -> Result<(), OpenError> {
    let Recognised { mut members, stale, .. } = Recognised::whole(devices)?;
    let mut disks = Disks::new(&members.devices)?;
    let old = members.store;
    // The first step finishes an earlier change. The last lets the two stores refuse each other's devices.
    for (store, former) in [(old, members.former), (identity, Some(old)), (identity, None)] {
        (members.store, members.former) = (store, former);
        members.geometry.generation += 1;
        members.write_labels(&mut disks)?;
        members.label_stale(&stale);
    }
    Ok(())
}
