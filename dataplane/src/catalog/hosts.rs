//! The list of hosts: what each may reach, and its keys.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::{Deserialize, Serialize};
use skink_security::Keys;
use uuid::Uuid;

use super::{Catalog, CatalogError, Nqn, Volume, VolumeName};
use crate::error::IoError;
use crate::numbers::VolumeId;

/// What one host may reach.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Grant {
    /// In rising order; `None` means every volume, present and future.
    pub volumes: Option<Vec<VolumeId>>,
    /// Those of them that it may change, likewise.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub writable: Option<Vec<VolumeId>>,
}

#[inline]
fn includes(list: Option<&Vec<VolumeId>>, volume: &Volume) -> bool {
    let id = || volume.origin.as_ref().map_or(volume.id, |origin| origin.id);
    list.is_none_or(|volumes| volumes.binary_search(&id()).is_ok())
}

impl Grant {
    /// Whether the grant includes `volume`. A snapshot goes with its volume.
    #[inline]
    pub fn covers(&self, volume: &Volume) -> bool {
        !volume.is_shelf && includes(self.volumes.as_ref(), volume)
    }

    /// Whether the grant stands in the way of changing a volume that it covers.
    #[inline]
    pub fn protects(&self, volume: &Volume) -> bool {
        !includes(self.writable.as_ref(), volume)
    }

    pub(crate) fn check(&self, volume: &Volume, access: Access) -> Result<(), IoError> {
        match () {
            () if !self.covers(volume) => Err(IoError::NoVolume),
            () if access == Access::Write && self.protects(volume) => Err(IoError::WriteProtected),
            () => Ok(()),
        }
    }
}

/// What is to be done with a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Access {
    Read,
    Write,
}

/// Who makes a call. The default is the store's owner.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    /// The host, whose transactions are counted together.
    pub host: Option<Nqn>,
    /// Its host identifier. Reservations go by both.
    pub host_id: Uuid,
    /// What it may reach.
    pub grant: Grant,
    /// The list of hosts that the grant is from.
    pub listed: HostsEdition,
    /// Set when its connection has closed.
    pub gone: Arc<AtomicBool>,
}

impl Caller {
    /// It may since have repeated its commands on another path, and written over them.
    #[inline]
    pub(crate) fn is_gone(&self) -> bool {
        self.gone.load(Ordering::Acquire)
    }
}

/// Counts the changes to the list of hosts since the store was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HostsEdition(u64);

/// A host on the list.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Host {
    /// What it may reach.
    #[serde(flatten)]
    pub grant: Grant,
    /// What it must prove, wherever it connects from.
    #[serde(default)]
    pub keys: Keys,
}

/// What a host is to be allowed.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Allowance {
    /// With what it may do to each. None means all, unless it [changes only keys](Self::changes_only_keys).
    pub volumes: Vec<(VolumeName, Access)>,
    /// Whether it may change none of them.
    pub read_only: bool,
    /// They replace its keys of the same kinds.
    pub keys: Keys,
    /// Whether its other keys go too.
    pub clear_keys: bool,
}

impl Allowance {
    /// Whether it speaks of keys and of nothing else. A listed host then keeps its grant.
    pub fn changes_only_keys(&self) -> bool {
        self.volumes.is_empty()
            && !self.read_only
            && (self.clear_keys || self.keys != Keys::default())
    }
}

impl Catalog {
    /// The most hosts on the list.
    pub const HOSTS_MAX: usize = 1024;
    /// How many denials are remembered.
    pub const DENIED_MAX: usize = 256;

    /// The hosts that may connect.
    pub fn hosts(&self) -> &BTreeMap<Nqn, Host> {
        &self.hosts
    }

    /// Those that may not, even from where others need not be on the list.
    pub fn denied(&self) -> &[Nqn] {
        &self.denied
    }

    /// The state of those two.
    pub fn hosts_edition(&self) -> HostsEdition {
        self.hosts_edition
    }

    /// What a caller may reach now, which may be less than when it made its call.
    #[inline]
    pub(crate) fn grant_of<'a>(&'a self, caller: &'a Caller) -> &'a Grant {
        static NOTHING: Grant = Grant { volumes: Some(Vec::new()), writable: None };
        match caller.host.as_ref().filter(|_| caller.listed != self.hosts_edition) {
            Some(host) if self.denied.contains(host) => &NOTHING,
            host => host.and_then(|it| self.hosts.get(it)).map_or(&caller.grant, |it| &it.grant),
        }
    }

    /// Takes a volume out of every grant, in favour of `heir`, which must be the newest.
    pub(super) fn pass_grants(&mut self, id: VolumeId, heir: Option<VolumeId>) {
        let lists = self.hosts.values().flat_map(|it| [&it.grant.volumes, &it.grant.writable]);
        if lists.flatten().all(|granted| granted.binary_search(&id).is_err()) {
            return;
        }
        for Host { grant, .. } in self.hosts.edit().values_mut() {
            for granted in [&mut grant.volumes, &mut grant.writable].into_iter().flatten() {
                if let Ok(at) = granted.binary_search(&id) {
                    granted.remove(at);
                    granted.extend(heir);
                    granted.sort_unstable();
                }
            }
        }
    }

    pub(super) fn allow(&mut self, host: Nqn, allowance: Allowance) -> Result<(), CatalogError> {
        let keeps_grant = allowance.changes_only_keys();
        let Allowance { volumes, read_only, keys, clear_keys } = allowance;
        if self.hosts.len() >= Self::HOSTS_MAX && !self.hosts.contains_key(&host) {
            return Err(CatalogError::TooMany(Self::HOSTS_MAX, "hosts"));
        }
        // One that is named twice gets the lesser access.
        let mut least = BTreeMap::new();
        for (name, access) in volumes {
            let entry = least.entry(self.named(&name)?.id).or_insert(access);
            *entry = access.min(*entry);
        }
        let writable = least.iter().filter(|&(_, &it)| it == Access::Write && !read_only);
        let writable: Vec<_> = writable.map(|(&id, _)| id).collect();
        let grant = Grant {
            writable: (read_only || writable.len() < least.len()).then_some(writable),
            volumes: (!least.is_empty()).then(|| least.into_keys().collect()),
        };
        let older = self.hosts.edit().remove(&host).unwrap_or_default();
        let grant = if keeps_grant { older.grant } else { grant };
        let keys = if clear_keys { keys } else { keys.or(older.keys) };
        if keys.controller_secret.is_some()
            && (keys.secret.is_none() || keys.secret == keys.controller_secret)
        {
            return Err(CatalogError::ControllerSecret);
        }
        self.denied.edit().retain(|it| *it != host);
        self.hosts.edit().insert(host, Host { grant, keys });
        self.hosts_edition.0 += 1;
        Ok(())
    }

    pub(super) fn deny(&mut self, host: Nqn) {
        self.hosts.edit().remove(&host);
        self.hosts_edition.0 += 1;
        let denied = self.denied.edit();
        denied.retain(|it| *it != host);
        denied.push(host);
        denied.drain(..denied.len().saturating_sub(Self::DENIED_MAX));
    }
}
