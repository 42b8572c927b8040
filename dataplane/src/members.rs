//! A store's devices, and the shape that they are in.

use std::collections::BTreeMap;
use std::sync::Arc;

use skink_drivers::{Device, PAGE_BYTES};
use uuid::Uuid;

use crate::format::checksum::ChecksumKey;
use crate::format::geometry::Geometry;
use crate::format::label::{Label, REVISION};
use crate::format::link::Link;
use crate::format::{Block, Salt};
use crate::numbers::MemberId;
use crate::status::{Health, Member};
use crate::topology::Topology;

#[derive(Clone)]
pub(crate) struct Members {
    pub store: Uuid,
    /// While it is being given a new identity, the one that it had.
    pub former: Option<Uuid>,
    pub salt: Salt,
    /// The key of transactions' handles, and with the salt that of the checksums.
    pub secret: Uuid,
    pub key: Arc<ChecksumKey>,
    pub geometry: Geometry,
    /// Every side that is not stale, and the cache if it is here.
    pub devices: BTreeMap<MemberId, Arc<dyn Device>>,
    /// Those, and the stale ones that have been seen.
    pub names: BTreeMap<MemberId, String>,
}

impl Members {
    /// With no devices yet.
    pub fn new(store: Uuid, salt: Salt, secret: Uuid, geometry: Geometry) -> Self {
        let (key, (devices, names)) =
            (Arc::new(ChecksumKey::new(salt, secret)), Default::default());
        Self { store, former: None, salt, secret, key, geometry, devices, names }
    }

    pub fn name(&self, member: MemberId) -> &str {
        self.names.get(&member).map_or("a missing device", String::as_str)
    }

    pub fn seeks(&self, link: &Link) -> bool {
        link.all_trusted().any(|member| self.devices[&member].seeks())
    }

    /// Lets the sides spin down that power saving leaves alone.
    pub fn rest_all_but(&self, tail: &Link) {
        for link in &self.geometry.links {
            for (side, member) in
                (0..link.columns.0.len()).flat_map(|column| link.trusted(column).enumerate())
            {
                self.devices[&member].allow_standby(side > 0 && link.id() != tail.id());
            }
        }
    }

    pub fn admit(&mut self, member: MemberId, device: Arc<dyn Device>) {
        self.names.insert(member, device.name().to_owned());
        self.devices.insert(member, device);
    }

    /// Goes on without a device, if the store can: it is the cache, or it has a mirror.
    pub fn lose(&mut self, member: MemberId) -> bool {
        if let Some(link) = self.geometry.link_with(member) {
            let column = link.column_of(member).expect("it is in this link");
            if link.trusted(column).all(|side| side == member) {
                return false;
            }
            let side = self.geometry.side_mut(member).expect("it is in a link");
            self.geometry.generation += u64::from(!std::mem::replace(&mut side.stale, true));
        }
        self.devices.remove(&member);
        true
    }

    pub fn label(&self, member: MemberId) -> Block {
        let mut block = [0; PAGE_BYTES];
        Label {
            revision: REVISION,
            store: self.store,
            former: self.former,
            salt: self.salt,
            secret: self.secret,
            geometry: self.geometry.clone(),
            member,
        }
        .encode(&mut block);
        block
    }

    pub fn describe(&self) -> Topology<Member> {
        self.geometry.topology().map(|side| {
            let name = self.names.get(&side.member).cloned();
            let health = match (self.devices.contains_key(&side.member), &name) {
                (true, _) => Health::Good,
                (false, Some(_)) => Health::Stale,
                (false, None) => Health::Missing,
            };
            Member { id: side.member, name, health }
        })
    }
}
