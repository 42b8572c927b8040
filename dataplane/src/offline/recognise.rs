//! Recognises a store's devices by their labels, and decides which of them to believe.

use std::collections::BTreeMap;
use std::sync::Arc;

use skink_drivers::Device;

use super::disks::Disks;
use crate::error::OpenError;
use crate::format::geometry::{Geometry, MARGIN_BLOCKS};
use crate::format::label::{FORMAT_VERSION, Label, REVISION, Unusable};
use crate::members::Members;
use crate::numbers::{BLOCK_BYTES, MemberId};
use crate::settings::Witness;
use crate::status::Member;
use crate::topology::Topology;

/// The devices of one store.
pub type Devices = Vec<Arc<dyn Device>>;

/// What the labels say of a store.
#[non_exhaustive]
pub struct Identity {
    /// Its devices.
    pub topology: Topology<Member>,
    /// The bytes that volumes may hold between them.
    pub capacity: u64,
}

/// Reads the labels of `devices`, which must be enough to open one store.
pub fn identify(devices: &Devices, witness: Option<Witness>) -> Result<Identity, OpenError> {
    let mut found = Recognised::whole(devices)?;
    let root = found.members.newest_root(&mut Disks::new(&found.members.devices)?)?;
    found.heed(witness, root.opened)?;
    let capacity = found.members.geometry.usable_blocks() * BLOCK_BYTES;
    Ok(Identity { topology: found.members.describe(), capacity })
}

/// The store that a device is, or once was, a part of.
pub fn store_of(device: &Arc<dyn Device>) -> Option<uuid::Uuid> {
    read_label(device).ok().map(|label| label.store)
}

/// The newest of a device's labels.
pub(super) fn read_label(device: &Arc<dyn Device>) -> Result<Label, OpenError> {
    let name = || device.name().to_owned();
    let newer = |found| OpenError::NewerFormat { device: name(), found, known: FORMAT_VERSION };
    let (mut labels, mut failure) = (Vec::new(), OpenError::NotAStore { device: name() });
    if device.blocks() < 2 * MARGIN_BLOCKS {
        return Err(failure);
    }
    let unknown = MemberId::default();
    let mut disks = Disks::of(unknown, device)?;
    for block in Label::copies(device.blocks()).into_iter().flatten() {
        match disks.read_one(unknown, block).map(|page| Label::decode(&page)) {
            Ok(Ok(label)) => labels.push(label),
            Ok(Err(Unusable::Newer { version })) => return Err(newer(version)),
            Ok(Err(Unusable::Features { unknown })) => {
                return Err(OpenError::NewerFeatures { device: name(), unknown });
            }
            Ok(Err(Unusable::Revision { found })) => {
                return Err(OpenError::OtherRevision { device: name(), found, known: REVISION });
            }
            // A later format might seal its labels differently.
            Ok(Err(Unusable::Damaged { version: Some(version) })) if version > FORMAT_VERSION => {
                failure = newer(version);
            }
            Ok(Err(Unusable::Damaged { .. })) => {}
            Err(errno) => failure = disks.error(unknown, "read", errno),
        }
    }
    // A file that has grown or shrunk may show a label of an earlier store at its end.
    let store = labels.first().map(|label| label.store);
    labels.retain(|label| Some(label.store) == store);
    labels
        .into_iter()
        .max_by_key(|label| (label.geometry.generation, label.member, label.is_format_1()))
        .ok_or(failure)
}

pub(super) struct Recognised {
    pub members: Members,
    /// Stale devices that are here, and can be told so.
    pub stale: BTreeMap<MemberId, Arc<dyn Device>>,
    /// The generation of the labels, if they trust a side that is not here.
    degraded_from: Option<u64>,
    /// Why the metadata device cannot be used, if it cannot.
    pub meta_lost: Option<OpenError>,
    /// Whether a device in use has yet to be labelled with format 2.
    pub is_format_1: bool,
}

pub(super) type Labelled<'a> = (Label, &'a Arc<dyn Device>);

/// The labels, and what was wrong with the first device that has none.
pub(super) fn read_labels(
    devices: &Devices,
) -> Result<(Vec<Labelled<'_>>, Option<OpenError>), OpenError> {
    let (mut labelled, mut excuse) = (Vec::<Labelled<'_>>::new(), None);
    for device in devices {
        let label = match read_label(device) {
            Ok(label) => label,
            Err(error @ (OpenError::NotAStore { .. } | OpenError::Device { .. })) => {
                excuse.get_or_insert(error);
                continue;
            }
            Err(error) => return Err(error),
        };
        for (theirs, other) in &labelled {
            let (device, other) = (device.name().to_owned(), other.name().to_owned());
            if !theirs.goes_with(&label) {
                return Err(OpenError::Foreign { device, other });
            }
            if theirs.member == label.member {
                return Err(OpenError::Duplicate { device, other });
            }
        }
        labelled.push((label, device));
    }
    Ok((labelled, excuse))
}

/// The newest geometry, with every side marked that any label calls stale.
pub(super) fn agree(labelled: &[Labelled<'_>]) -> Option<Geometry> {
    let sides = labelled.iter().flat_map(|(label, _)| label.geometry.all_links());
    let sides = sides.flat_map(|link| link.columns.iter());
    let stale: Vec<_> = sides.filter(|side| side.stale).map(|side| side.member).collect();
    // What a stale device alone records was never finished, whatever its generation.
    let rank = |label: &&Label| (!stale.contains(&label.member), label.geometry.generation);
    let mut geometry = labelled.iter().map(|(label, _)| label).max_by_key(rank)?.geometry.clone();
    for member in stale {
        if let Some(side) = geometry.side_mut(member) {
            side.stale = true;
        }
    }
    let newest =
        labelled.iter().map(|(label, _)| &label.geometry).max_by_key(|it| it.generation)?;
    geometry.generation = newest.generation + u64::from(*newest != geometry);
    Some(geometry)
}

impl Recognised {
    /// Fails unless the devices have every block of the store.
    pub fn whole(devices: &Devices) -> Result<Self, OpenError> {
        let mut found = Self::chain(devices)?;
        found.meta_lost.take().map_or(Ok(found), Err)
    }

    /// Fails unless they have every block of its chain.
    pub fn chain(devices: &Devices) -> Result<Self, OpenError> {
        let (labelled, excuse) = read_labels(devices)?;
        match agree(&labelled) {
            Some(geometry) => Self::shaped(&labelled, geometry, excuse),
            None => Err(excuse.unwrap_or(OpenError::MissingLink { link: 0 })),
        }
    }

    /// `excuse` says what was wrong with a device that has no label.
    pub fn shaped(
        labelled: &[Labelled<'_>],
        geometry: Geometry,
        mut excuse: Option<OpenError>,
    ) -> Result<Self, OpenError> {
        let labels = || labelled.iter().map(|(label, _)| label);
        let Label { store, salt, secret, former, .. } =
            *labels().max_by_key(|it| it.former).expect("one has the geometry");
        let (mut members, generation) =
            (Members::new(store, salt, secret, geometry.clone()), geometry.generation);
        // A new identity that only some have.
        members.former = former.filter(|&former| labels().any(|it| it.store == former));
        let (topology, mut stale) = (geometry.topology(), BTreeMap::new());
        for &(Label { member, .. }, device) in labelled {
            let Some(side) = topology.iter().find(|side| side.member == member) else { continue };
            let blocks = geometry.link_with(member).map_or(0, |link| geometry.device_blocks(link));
            let (bytes, needed) = (device.blocks() * BLOCK_BYTES, blocks * BLOCK_BYTES);
            members.names.insert(member, device.name().to_owned());
            if bytes < needed {
                excuse =
                    Some(OpenError::Shrunk { device: device.name().to_owned(), bytes, needed });
            } else {
                if side.stale { &mut stale } else { &mut members.devices }
                    .insert(member, device.clone());
            }
        }
        let mut meta_lost = None;
        for (position, link) in geometry.all_links().enumerate() {
            for (column, sides) in link.columns.0.iter().enumerate() {
                if link.trusted(column).any(|member| members.devices.contains_key(&member)) {
                    let absent =
                        link.trusted(column).filter(|it| !members.devices.contains_key(it));
                    absent
                        .collect::<Vec<_>>()
                        .into_iter()
                        .for_each(|member| _ = members.lose(member));
                    continue;
                }
                let names: Vec<_> =
                    sides.iter().filter_map(|side| stale.get(&side.member)).collect();
                let name = |at: usize| names[at].name().to_owned();
                let error = match names.len() {
                    2.. if link.trusted(column).count() == 0 => {
                        OpenError::Diverged { device: name(0), other: name(1) }
                    }
                    1.. => OpenError::Stale { device: name(0) },
                    0 if position == geometry.links.len() => OpenError::MissingMeta,
                    0 => excuse.take().unwrap_or(OpenError::MissingLink { link: position }),
                };
                if position < geometry.links.len() {
                    return Err(error);
                }
                meta_lost = Some(error);
            }
        }
        // Such a label is the only sign that its device must be erased before it is used again.
        stale.retain(|member, _| {
            !labelled.iter().any(|(label, _)| label.member == *member && label.ran_alone())
        });
        let degraded_from = (members.geometry.generation > generation).then_some(generation);
        let is_format_1 =
            labels().any(|it| it.is_format_1() && members.devices.contains_key(&it.member));
        Ok(Self { members, stale, degraded_from, meta_lost, is_format_1 })
    }

    /// Fails if a side that is missing may have gone on without the ones that are here.
    pub fn heed(
        &self,
        witness: Option<Witness>,
        opened: crate::numbers::Epoch,
    ) -> Result<(), OpenError> {
        let witness = witness.filter(|witness| witness.store == self.members.store);
        match witness.zip(self.degraded_from) {
            Some((seen, generation)) if seen.generation > generation || seen.opened > opened => {
                Err(OpenError::Behind)
            }
            _ => Ok(()),
        }
    }
}
