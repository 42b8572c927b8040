//! Recognises a store's devices by their labels, and finds its newest root.

use std::sync::Arc;

use skink_drivers::{Device, PAGE_BYTES};
use uuid::Uuid;

use super::disks::Disks;
use crate::error::OpenError;
use crate::format::Salt;
use crate::format::geometry::{Geometry, MARGIN_BLOCKS};
use crate::format::label::{FORMAT_VERSION, Label, Unusable};
use crate::format::root::Root;
use crate::numbers::BLOCK_BYTES;

/// The devices of one store.
pub type Devices = Vec<Arc<dyn Device>>;

/// A store's devices in chain order, and what their labels agree on.
pub(crate) struct Members {
    pub store: Uuid,
    pub salt: Salt,
    pub geometry: Geometry,
    pub devices: Devices,
}

/// What the labels say of a store.
#[non_exhaustive]
pub struct Identity {
    /// Each device's position in the chain.
    pub positions: Vec<usize>,
    /// The bytes that volumes may hold between them.
    pub capacity: u64,
}

/// Reads the labels of `devices`, which must make up one whole store.
pub fn identify(devices: &Devices) -> Result<Identity, OpenError> {
    let members = Members::recognise(devices)?;
    members.newest_root(&mut Disks::new(&members.devices)?)?;
    let position = |device| members.devices.iter().position(|member| Arc::ptr_eq(member, device));
    let capacity = members.geometry.usable_blocks() * BLOCK_BYTES;
    Ok(Identity { positions: devices.iter().filter_map(position).collect(), capacity })
}

pub(super) fn read_label(
    disks: &mut Disks,
    index: usize,
    device: &dyn Device,
) -> Result<Label, OpenError> {
    let name = || device.name().to_owned();
    let newer = |found| OpenError::NewerFormat { device: name(), found, known: FORMAT_VERSION };
    let (mut found, mut failure) = (None, OpenError::NotAStore { device: name() });
    if device.blocks() < 2 * MARGIN_BLOCKS {
        return Err(failure);
    }
    for block in Label::copies(device.blocks()) {
        match disks.read_one(index, block).map(|page| Label::decode(&page)) {
            Ok(Ok(label)) => found = found.or(Some(label)),
            Ok(Err(Unusable::Newer { version })) => return Err(newer(version)),
            Ok(Err(Unusable::Features { unknown })) => {
                return Err(OpenError::NewerFeatures { device: name(), unknown });
            }
            // A later format might seal its labels differently.
            Ok(Err(Unusable::Damaged { version: Some(version) })) if version > FORMAT_VERSION => {
                failure = newer(version);
            }
            Ok(Err(Unusable::Damaged { .. })) => {}
            Err(errno) => failure = disks.error(index, "read", errno),
        }
    }
    found.ok_or(failure)
}

impl Members {
    pub fn recognise(devices: &Devices) -> Result<Self, OpenError> {
        let mut disks = Disks::new(devices)?;
        let labels = devices
            .iter()
            .enumerate()
            .map(|(index, device)| read_label(&mut disks, index, &**device));
        let labels = labels.collect::<Result<Vec<_>, _>>()?;
        let first = labels.first().ok_or(OpenError::MissingLink { link: 0 })?;
        let mut chain: Vec<Option<&Arc<dyn Device>>> = vec![None; first.geometry.links.len()];
        for (label, member) in labels.iter().zip(devices) {
            let device = member.name().to_owned();
            if (Label { link: first.link, ..label.clone() }) != *first {
                return Err(OpenError::Foreign { device, other: devices[0].name().to_owned() });
            }
            if let Some(other) = chain[label.link].replace(member) {
                return Err(OpenError::Duplicate { device, other: other.name().to_owned() });
            }
            let (bytes, needed) = (
                member.blocks() * BLOCK_BYTES,
                label.geometry.device_blocks(label.link) * BLOCK_BYTES,
            );
            if bytes < needed {
                return Err(OpenError::Shrunk { device, bytes, needed });
            }
        }
        let present = |(link, device): (usize, Option<&Arc<dyn Device>>)| {
            device.cloned().ok_or(OpenError::MissingLink { link })
        };
        let devices = chain.into_iter().enumerate().map(present).collect::<Result<_, _>>()?;
        Ok(Self { store: first.store, salt: first.salt, geometry: first.geometry.clone(), devices })
    }

    /// Writes the label's copies that are missing or damaged, and returns how many there were.
    pub(super) fn mend_labels(&self, disks: &mut Disks, write: bool) -> Result<usize, OpenError> {
        let mut damaged = 0;
        for (link, device) in self.devices.iter().enumerate() {
            let mut bytes = [0; PAGE_BYTES];
            Label { store: self.store, salt: self.salt, geometry: self.geometry.clone(), link }
                .encode(&mut bytes);
            for block in Label::copies(device.blocks()) {
                if disks.read_one(link, block).is_ok_and(|page| *page == bytes) {
                    continue;
                }
                damaged += 1;
                if write {
                    disks.write(link, [block], &bytes)?;
                }
            }
        }
        Ok(damaged)
    }

    pub(super) fn newest_root(&self, disks: &mut Disks) -> Result<Root, OpenError> {
        let mut roots = Vec::new();
        for slot in [0, 1] {
            let (found, mut failure) = (roots.len(), None);
            for link in 0..self.devices.len() {
                for block in Root::copies(slot, self.geometry.device_blocks(link)) {
                    match disks.read_one(link, block) {
                        Ok(page) => roots.extend(
                            Root::decode(self.salt, &self.geometry, &page).map(|root| (link, root)),
                        ),
                        Err(errno) => failure = Some(disks.error(link, "read the root", errno)),
                    }
                }
            }
            // The other slot may be the older, and would hide all that came after it.
            failure.filter(|_| roots.len() == found).map_or(Ok(()), Err)?;
        }
        let newest =
            roots.iter().map(|(_, root)| root).max_by_key(|root| (root.generation, root.opened));
        let newest = *newest
            .ok_or_else(|| OpenError::Damaged("no copy of the root is intact".to_owned()))?;
        for (link, device) in self.devices.iter().enumerate() {
            let ends = roots
                .iter()
                .filter(|(holder, _)| *holder == link)
                .map(|(_, root)| root.journal_end);
            // With fewer intact copies, damage could have hidden the device's newest.
            if ends.clone().count() > 2 && ends.max() < Some(newest.previous_end) {
                return Err(OpenError::Outdated { device: device.name().to_owned() });
            }
        }
        Ok(newest)
    }

    /// Writes every copy, and flushes.
    pub(super) fn store_root(&self, disks: &mut Disks, root: &Root) -> Result<(), OpenError> {
        let mut bytes = [0; PAGE_BYTES];
        root.encode(self.salt, &mut bytes);
        for link in 0..self.devices.len() {
            disks.write(
                link,
                Root::copies(root.generation, self.geometry.device_blocks(link)),
                &bytes,
            )?;
        }
        disks.flush_all()
    }
}
