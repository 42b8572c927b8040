//! What commands ask of a store, whether it runs in their process or another.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU64;
use std::sync::Arc;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};
use skink_dataplane::{
    Array, BlockSize, Change, Handle, Nqn, Share, Status, Tuning, Volume, VolumeId, VolumeName,
};
use skink_nvmf::target::Subsystem;
use uuid::Uuid;

use crate::inventory::Inventory;
use crate::reshape::{Naming, NewDevice};

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "method", content = "params", deny_unknown_fields)]
pub enum Call {
    #[serde(rename = "status")]
    Status,
    #[serde(rename = "volume.list")]
    Volumes,
    #[serde(rename = "volume.create")]
    Create {
        name: VolumeName,
        size: u64,
        #[serde(default)]
        block_size: BlockSize,
        #[serde(default)]
        sync: bool,
    },
    #[serde(rename = "volume.resize")]
    Resize {
        name: VolumeName,
        size: u64,
        #[serde(default)]
        force: bool,
    },
    #[serde(rename = "volume.set")]
    Set {
        name: VolumeName,
        sync: Option<bool>,
        rename: Option<VolumeName>,
        /// Zero lifts a limit.
        max_iops: Option<u64>,
        max_bandwidth: Option<u64>,
        share: Option<Share>,
    },
    #[serde(rename = "volume.delete")]
    Delete { name: VolumeName },
    #[serde(rename = "host.list")]
    Hosts,
    #[serde(rename = "host.allow")]
    Allow {
        host: Nqn,
        #[serde(default)]
        volumes: Vec<VolumeName>,
    },
    #[serde(rename = "host.deny")]
    Deny { host: Nqn },
    /// By identity, so that a long copy cannot stray into another volume of the same name.
    #[serde(rename = "read")]
    Read { volume: VolumeId, offset: u64, length: u64 },
    #[serde(rename = "write")]
    Write { volume: VolumeId, offset: u64, data: Base64 },
    #[serde(rename = "flush")]
    Flush,
    /// This and the next three answer when they have finished. `status` shows their progress.
    #[serde(rename = "scrub")]
    Scrub,
    #[serde(rename = "link.add")]
    AddLink {
        link: Array<NewDevice>,
        #[serde(default)]
        force: bool,
    },
    #[serde(rename = "link.remove")]
    RemoveLink { link: Naming },
    #[serde(rename = "device.replace")]
    Replace {
        old: Naming,
        new: Option<NewDevice>,
        #[serde(default)]
        force: bool,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Base64(pub Vec<u8>);

impl From<Base64> for String {
    fn from(data: Base64) -> Self {
        BASE64_STANDARD.encode(data.0)
    }
}

impl TryFrom<String> for Base64 {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        BASE64_STANDARD.decode(text).map(Self)
    }
}

#[derive(Serialize, Deserialize)]
pub struct VolumeInfo {
    #[serde(flatten)]
    pub volume: Volume,
    pub used: u64,
}

#[derive(Serialize, Deserialize)]
pub struct HostInfo {
    pub nqn: Nqn,
    /// `None` means all.
    pub volumes: Option<Vec<VolumeName>>,
}

/// Where an appliance can be reached.
#[derive(Clone, Serialize, Deserialize)]
pub struct Serving {
    pub listen: SocketAddr,
    pub nqn: Nqn,
}

#[derive(Serialize, Deserialize)]
pub struct Connected {
    pub controller: u16,
    pub nqn: Nqn,
    pub address: IpAddr,
    pub queues: usize,
}

#[derive(Serialize, Deserialize)]
pub struct Overview {
    #[serde(flatten)]
    pub status: Status,
    pub serving: Option<Serving>,
    pub connected: Vec<Connected>,
    pub volumes: Vec<VolumeInfo>,
}

/// Answers calls.
#[derive(Clone)]
pub struct Service {
    pub handle: Handle,
    pub inventory: Arc<Inventory>,
    pub target: Option<(Serving, Arc<Subsystem>)>,
}

impl Service {
    pub fn serving(&self) -> Option<Serving> {
        self.target.as_ref().map(|(serving, _)| serving.clone())
    }

    pub fn answer(&self, call: Call) -> Result<Value> {
        let handle = &self.handle;
        let change = match call {
            Call::Status => return Ok(to_value(self.overview()?)?),
            Call::Volumes => return Ok(to_value(self.volumes())?),
            Call::Hosts => return Ok(to_value(self.hosts())?),
            Call::Read { volume, offset, length } => {
                let bytes = offset
                    ..offset.checked_add(length).ok_or(skink_dataplane::IoError::OutOfRange)?;
                return Ok(to_value(Base64(handle.read(volume, bytes).wait()?))?);
            }
            Call::Write { volume, offset, data } => {
                return Ok(handle.write(volume, offset, data.0).wait().map(|_| Value::Null)?);
            }
            Call::Flush => return Ok(handle.flush().wait().map(|_| Value::Null)?),
            Call::Scrub => return Ok(to_value(handle.scrub().wait()?)?),
            Call::AddLink { link, force } => return Ok(to_value(self.add_link(&link, force)?)?),
            Call::RemoveLink { link } => return Ok(to_value(self.remove_link(&link)?)?),
            Call::Replace { old, new, force } => {
                return Ok(to_value(self.replace(&old, new.as_ref(), force)?)?);
            }
            Call::Create { name, size, block_size, sync } => {
                Change::Create { name, uuid: Uuid::new_v4(), size, block_size, sync }
            }
            Call::Resize { name, size, force } => Change::Resize { name, size, shrink: force },
            Call::Set { name, sync, rename, max_iops, max_bandwidth, share } => {
                let mut tuning = Tuning::default();
                (tuning.name, tuning.sync, tuning.share) = (rename, sync, share);
                tuning.max_iops = max_iops.map(NonZeroU64::new);
                tuning.max_bandwidth = max_bandwidth.map(NonZeroU64::new);
                Change::Set { name, tuning }
            }
            Call::Delete { name } => Change::Delete { name },
            Call::Allow { host, volumes } => Change::Allow { host, volumes },
            Call::Deny { host } => Change::Deny { host },
        };
        handle.change(change).wait()?;
        Ok(Value::Null)
    }

    fn volumes(&self) -> Vec<VolumeInfo> {
        let catalog = self.handle.store().catalog();
        catalog
            .volumes()
            .iter()
            .map(|volume| VolumeInfo { volume: volume.clone(), used: volume.used() })
            .collect()
    }

    fn hosts(&self) -> Vec<HostInfo> {
        let catalog = self.handle.store().catalog();
        let names = |ids: &Vec<VolumeId>| {
            ids.iter().filter_map(|&id| Some(catalog.volume(id)?.name.clone())).collect()
        };
        let hosts = catalog.hosts().iter();
        hosts
            .map(|(nqn, grant)| HostInfo {
                nqn: nqn.clone(),
                volumes: grant.volumes.as_ref().map(names),
            })
            .collect()
    }

    /// With missing devices under the names that skink.toml has for them.
    fn status(&self) -> Result<Status> {
        let (mut status, known) = (self.handle.status().wait()?, self.inventory.members());
        let name = |member: &mut skink_dataplane::Member| {
            let spec = known.iter().find(|(it, _)| it.id == member.id).map(|(_, spec)| spec);
            member.name =
                member.name.take().or(spec.map(|spec| spec.name(self.inventory.directory())));
        };
        for link in status.links.iter_mut().chain(&mut status.meta) {
            link.members.0.iter_mut().flatten().for_each(name);
            link.device = link.members.spell(|member| member.name.clone().unwrap_or_default());
        }
        status.cache.take_if(|cache| !known.iter().any(|(it, _)| it.id == cache.member.id));
        status.cache.iter_mut().for_each(|cache| name(&mut cache.member));
        Ok(status)
    }

    fn overview(&self) -> Result<Overview> {
        let hosts = self.target.iter().flat_map(|(_, subsystem)| subsystem.hosts());
        let connected = hosts.map(|host| Connected {
            controller: host.controller,
            nqn: host.nqn,
            address: host.address,
            queues: host.queues,
        });
        Ok(Overview {
            status: self.status()?,
            serving: self.serving(),
            connected: connected.collect(),
            volumes: self.volumes(),
        })
    }
}

impl Serving {
    /// An address that works from this machine, even when listening on all of them.
    pub fn reachable(&self) -> SocketAddr {
        let ip = match self.listen.ip() {
            IpAddr::V4(ip) if ip.is_unspecified() => std::net::Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(ip) if ip.is_unspecified() => std::net::Ipv6Addr::LOCALHOST.into(),
            ip => ip,
        };
        SocketAddr::new(ip, self.listen.port())
    }
}
