//! What commands ask of a store, whether it runs in their process or another.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::{NonZeroU32, NonZeroU64};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};
use skink_dataplane::{
    Array, BlockSize, Change, Handle, Nqn, Op, Share, SnapshotName, Status, Traffic, Tuning,
    Volume, VolumeName,
};
use skink_drivers::DriveReport;
use skink_nvmf::target::Subsystem;
use uuid::Uuid;

use crate::hosts::Allow;
use crate::inventory::Inventory;
use crate::replicas::ReplicaInfo;
use crate::reshape::{Naming, NewDevice};
use crate::socket::rpc::{Outcome, Request};
use crate::units::{NewSize, Size};

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "method", content = "params", deny_unknown_fields)]
pub enum Call {
    #[serde(rename = "status")]
    Status,
    #[serde(rename = "traffic")]
    Traffic,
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
        size: NewSize,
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
        /// Zero asks for none.
        keep_versions: Option<u32>,
        keep_seconds: Option<u32>,
    },
    #[serde(rename = "volume.promote")]
    Promote { name: VolumeName },
    #[serde(rename = "volume.unreserve")]
    Unreserve { name: VolumeName },
    #[serde(rename = "volume.delete")]
    Delete { name: VolumeName },
    #[serde(rename = "host.list")]
    Hosts,
    #[serde(rename = "host.allow")]
    Allow(Allow),
    #[serde(rename = "host.denied")]
    Denied,
    #[serde(rename = "host.deny")]
    Deny { host: Nqn },
    #[serde(rename = "volume.clone")]
    Clone { snapshot: SnapshotName, name: VolumeName },
    #[serde(rename = "snapshot.list")]
    Snapshots,
    #[serde(rename = "snapshot.create")]
    Snapshot {
        snapshots: Vec<SnapshotName>,
        #[serde(default)]
        export: bool,
    },
    #[serde(rename = "snapshot.export")]
    Export { snapshot: SnapshotName, export: bool },
    #[serde(rename = "snapshot.delete")]
    DeleteSnapshot { snapshot: SnapshotName },
    #[serde(rename = "snapshot.rollback")]
    Rollback { snapshot: SnapshotName },
    #[serde(rename = "tx.list")]
    Transactions,
    /// A read, a write or a call on a transaction. It answers with `Ok` and data, or `Err`.
    #[serde(rename = "io")]
    Io(Op),
    /// This and the next four answer when they have finished. `status` shows their progress.
    #[serde(rename = "scrub")]
    Scrub,
    #[serde(rename = "upgrade")]
    Upgrade,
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

#[derive(Clone, Serialize, Deserialize)]
pub struct VolumeInfo {
    #[serde(flatten, serialize_with = "without_internals")]
    pub volume: Volume,
    /// What it alone is charged for.
    pub used: u64,
    /// All the data that it shows, its bases' too. Only `status` gives none, while that is being counted.
    #[serde(default)]
    pub referenced: Option<u64>,
}

/// The store's own numbers for commits are no part of the interface.
fn without_internals<S: serde::Serializer>(
    volume: &Volume,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let mut fields = to_value(volume).map_err(serde::ser::Error::custom)?;
    fields.as_object_mut().map(|fields| fields.remove("start"));
    fields.serialize(serializer)
}

#[derive(Serialize, Deserialize)]
pub struct SnapshotInfo {
    /// `VOLUME@NAME`.
    pub name: String,
    pub size: u64,
    /// Seconds since 1970.
    pub created: u64,
    /// Its namespace, if it is exported.
    pub nsid: Option<u32>,
    /// What deleting it would free.
    pub frees: u64,
}

/// Where an appliance can be reached.
#[derive(Clone, Serialize, Deserialize)]
pub struct Serving {
    /// At least one.
    pub listen: Vec<SocketAddr>,
    pub metrics: Option<SocketAddr>,
    pub nqn: Nqn,
    /// What discovery reports in place of `listen`.
    #[serde(default)]
    pub advertise: Vec<SocketAddr>,
    /// Addresses that it is to listen on when they come up.
    #[serde(default)]
    pub awaited: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Connected {
    pub controller: u16,
    pub nqn: Nqn,
    pub address: IpAddr,
    pub queues: usize,
    pub encrypted: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Overview {
    #[serde(flatten)]
    pub status: Status,
    pub warnings: Vec<String>,
    pub serving: Option<Serving>,
    pub connected: Vec<Connected>,
    pub volumes: Vec<VolumeInfo>,
    pub replicas: Vec<ReplicaInfo>,
    /// Those that Skink's own drivers run, by name.
    pub drives: BTreeMap<String, DriveReport>,
}

/// Answers calls.
#[derive(Clone)]
pub struct Service {
    pub handle: Handle,
    pub inventory: Arc<Inventory>,
    pub target: Option<(Arc<Mutex<Serving>>, Arc<Subsystem>)>,
    /// Answers the methods that need crates above this one.
    pub more: Option<fn(&Self, &Request) -> Outcome>,
}

impl Service {
    pub fn new(handle: Handle, inventory: Arc<Inventory>) -> Self {
        Self { handle, inventory, target: None, more: None }
    }

    pub fn serving(&self) -> Option<Serving> {
        let (serving, _) = self.target.as_ref()?;
        Some(serving.lock().unwrap_or_else(PoisonError::into_inner).clone())
    }

    pub fn answer(&self, call: Call) -> Result<Value> {
        let handle = &self.handle;
        let change = match call {
            Call::Status => return Ok(to_value(self.overview()?)?),
            Call::Volumes => return Ok(to_value(self.counted_volumes())?),
            Call::Traffic => return Ok(to_value(self.traffic())?),
            Call::Denied => return Ok(to_value(handle.store().catalog().denied())?),
            Call::Hosts => return Ok(to_value(self.hosts())?),
            Call::Snapshots => return Ok(to_value(self.snapshots()?)?),
            Call::Transactions => return Ok(to_value(handle.transactions().wait()?)?),
            Call::Io(op) => return Ok(to_value(handle.start(op).wait().map(Base64))?),
            Call::Clone { snapshot, name } => {
                Change::Clone { snapshot, name, uuid: Uuid::new_v4() }
            }
            Call::Snapshot { snapshots, export } => Change::Snapshot {
                snapshots: snapshots.into_iter().map(|name| (name, Uuid::new_v4())).collect(),
                time: std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
                export,
            },
            Call::Export { snapshot, export } => Change::Export { snapshot, export },
            Call::DeleteSnapshot { snapshot } => Change::DeleteSnapshot { snapshot },
            Call::Rollback { snapshot } => Change::Rollback { snapshot },
            Call::Scrub => return Ok(to_value(handle.scrub().wait()?)?),
            Call::Upgrade => return Ok(to_value(handle.upgrade().wait()?)?),
            Call::AddLink { link, force } => return Ok(to_value(self.add_link(&link, force)?)?),
            Call::RemoveLink { link } => return Ok(to_value(self.remove_link(&link)?)?),
            Call::Replace { old, new, force } => {
                return Ok(to_value(self.replace(&old, new.as_ref(), force)?)?);
            }
            Call::Create { name, size, block_size, sync } => {
                Change::Create { name, uuid: Uuid::new_v4(), size, block_size, sync }
            }
            Call::Resize { name, size, force } => {
                return Ok(to_value(self.resize(name, size, force)?)?);
            }
            Call::Set {
                name,
                sync,
                rename,
                max_iops,
                max_bandwidth,
                share,
                keep_versions,
                keep_seconds,
            } => {
                let mut tuning = Tuning::default();
                (tuning.name, tuning.sync, tuning.share) = (rename, sync, share);
                tuning.max_iops = max_iops.map(NonZeroU64::new);
                tuning.max_bandwidth = max_bandwidth.map(NonZeroU64::new);
                tuning.keep_versions = keep_versions.map(NonZeroU32::new);
                tuning.keep_seconds = keep_seconds.map(NonZeroU32::new);
                Change::Set { name, tuning }
            }
            Call::Promote { name } => Change::Promote { name },
            Call::Delete { name } => Change::Delete { name },
            Call::Unreserve { name } => Change::Unreserve { name },
            Call::Allow(allow) => allow.into_change()?,
            Call::Deny { host } => self.denial(host)?,
        };
        handle.change(change).wait()?;
        Ok(Value::Null)
    }

    fn resize(&self, name: VolumeName, size: NewSize, force: bool) -> Result<()> {
        // So that two that each add to a volume both count.
        static RESIZING: Mutex<()> = Mutex::new(());
        let _turn = RESIZING.lock().unwrap_or_else(PoisonError::into_inner);
        let shrink = force && !matches!(size, NewSize::More(_));
        let Size(size) = size.applied_to(Size(self.handle.store().catalog().named(&name)?.size));
        self.handle.change(Change::Resize { name, size, shrink }).wait()?;
        Ok(())
    }

    fn volumes(&self) -> Vec<VolumeInfo> {
        let catalog = self.handle.store().catalog();
        catalog
            .volumes()
            .map(|volume| VolumeInfo {
                volume: volume.clone(),
                used: volume.held(),
                referenced: volume.referenced(),
            })
            .collect()
    }

    fn counted_volumes(&self) -> Vec<VolumeInfo> {
        let is_counting = |volume: &Volume| volume.nsid.0 != 0 && volume.referenced().is_none();
        let store = self.handle.store();
        while store.catalog().volumes().any(is_counting) && !store.is_stopped() {
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
        self.volumes()
    }

    fn snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        let (catalog, frees) = (self.handle.store().catalog(), self.handle.appraise().wait()?);
        let info = |snapshot: &Volume| SnapshotInfo {
            name: snapshot.full_name(),
            size: snapshot.size,
            created: snapshot.origin.as_ref().map_or(0, |origin| origin.time),
            nsid: Some(snapshot.nsid.0).filter(|&nsid| nsid != 0),
            frees: frees.get(&snapshot.id).copied().unwrap_or(0),
        };
        Ok(catalog.snapshots().map(info).collect())
    }

    pub fn traffic(&self) -> BTreeMap<VolumeName, Traffic> {
        self.handle.store().catalog().volumes().map(|it| (it.name.clone(), it.traffic())).collect()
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

    pub fn overview(&self) -> Result<Overview> {
        let hosts = self.target.iter().flat_map(|(_, subsystem)| subsystem.hosts());
        let connected = hosts.map(|host| Connected {
            controller: host.controller,
            nqn: host.nqn,
            address: host.address,
            queues: host.queues,
            encrypted: host.encrypted,
        });
        let (status, drives) = (self.status()?, self.handle.store().drives());
        let (mut warnings, serving) = (crate::warnings::of(&status, &drives), self.serving());
        warnings.extend(serving.iter().flat_map(|it| &it.awaited).map(|address| {
            format!("not listening on {address} yet; bring that address up, or see the log")
        }));
        Ok(Overview {
            warnings,
            status,
            serving,
            connected: connected.collect(),
            volumes: self.volumes(),
            replicas: self.replicas(),
            drives,
        })
    }
}

/// An address that works from this machine, even for a listener on all of them.
pub fn reachable(mut listener: SocketAddr) -> SocketAddr {
    match listener.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => listener.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(ip) if ip.is_unspecified() => listener.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    listener
}

impl Serving {
    /// The best address from this machine.
    pub fn reachable(&self) -> SocketAddr {
        let all = self.listen.iter().copied().map(reachable);
        all.min_by_key(|it| !it.ip().is_loopback()).expect("there is one")
    }
}
