//! The calls on the list of hosts.

use std::str::FromStr;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use skink_dataplane::{Access, Allowance, CatalogError, Change, Host, Nqn, VolumeId, VolumeName};
use skink_security::{ChapKey, TlsKey};

use crate::calls::Service;

/// `NAME`, or `NAME:ro` for reading only.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Granted(VolumeName, Access);

impl FromStr for Granted {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.contains('@') {
            return Err("a snapshot goes with its volume; grant that, as in db or db:ro");
        }
        let (name, suffix) = text.rsplit_once(':').unwrap_or((text, ""));
        let (name, access) = match suffix.trim().to_ascii_lowercase().as_str() {
            "ro" | "readonly" | "read-only" => (name, Access::Read),
            "rw" => (name, Access::Write),
            word if word.starts_with(char::is_alphabetic) => {
                return Err("a grant is NAME, or NAME:ro for reading only");
            }
            _ => (text, Access::Write),
        };
        Ok(Self(name.parse()?, access))
    }
}

impl TryFrom<String> for Granted {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Granted> for String {
    fn from(Granted(name, access): Granted) -> Self {
        format!("{name}{}", if access == Access::Read { ":ro" } else { "" })
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Allow {
    pub host: Nqn,
    /// `None` means all; but a listed host keeps its grant if only keys are given.
    pub volumes: Option<Vec<Granted>>,
    #[serde(default)]
    pub read_only: bool,
    pub secret: Option<ChapKey>,
    pub controller_secret: Option<ChapKey>,
    pub tls_key: Option<TlsKey>,
    #[serde(default)]
    pub clear_keys: bool,
}

impl Allow {
    pub fn allowance(&self) -> Allowance {
        let mut allowance = Allowance::default();
        allowance.volumes = self.volumes.iter().flatten().map(|it| (it.0.clone(), it.1)).collect();
        (allowance.read_only, allowance.clear_keys) = (self.read_only, self.clear_keys);
        let keys = &mut allowance.keys;
        (keys.secret, keys.controller_secret, keys.tls) =
            (self.secret.clone(), self.controller_secret.clone(), self.tls_key.clone());
        allowance
    }

    pub(crate) fn into_change(self) -> Result<Change> {
        self.tls_key.iter().try_for_each(|_| skink_security::tls::ensure_available())?;
        ensure!(
            self.volumes.as_ref().is_none_or(|it| !it.is_empty()),
            "the list of volumes is empty; leave it out to grant all, or deny the host"
        );
        Ok(Change::Allow { allowance: self.allowance(), host: self.host })
    }
}

/// It says which keys there are, and nothing of them.
#[derive(Serialize, Deserialize)]
pub struct HostInfo {
    pub nqn: Nqn,
    /// `None` means all.
    pub volumes: Option<Vec<Granted>>,
    pub read_only: bool,
    pub has_secret: bool,
    pub has_controller_secret: bool,
    pub has_tls_key: bool,
}

impl Service {
    pub(crate) fn hosts(&self) -> Vec<HostInfo> {
        let catalog = self.handle.store().catalog();
        let info = |(nqn, Host { grant, keys, .. }): (&Nqn, &Host)| {
            let granted = |&id: &VolumeId| {
                let access =
                    |volume| if grant.protects(volume) { Access::Read } else { Access::Write };
                catalog.volume(id).map(|volume| Granted(volume.name.clone(), access(volume)))
            };
            HostInfo {
                nqn: nqn.clone(),
                volumes: grant.volumes.as_ref().map(|ids| ids.iter().filter_map(granted).collect()),
                read_only: grant.writable.as_ref().is_some_and(Vec::is_empty),
                has_secret: keys.secret.is_some(),
                has_controller_secret: keys.controller_secret.is_some(),
                has_tls_key: keys.tls.is_some(),
            }
        };
        catalog.hosts().iter().map(info).collect()
    }

    /// A name that is not known is more likely a slip than the host that was meant.
    pub(crate) fn denial(&self, host: Nqn) -> Result<Change> {
        let catalog = self.handle.store().catalog();
        let mut connected = self.target.iter().flat_map(|(_, subsystem)| subsystem.hosts());
        let is_known = catalog.hosts().contains_key(&host)
            || catalog.denied().contains(&host)
            || connected.any(|it| it.nqn == host);
        ensure!(is_known, CatalogError::NoHost(host));
        Ok(Change::Deny { host })
    }
}
