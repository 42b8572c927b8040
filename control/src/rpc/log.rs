//! The methods on shared logs.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};
use skink_apps::log::{Cluster, Epoch, Log, Position};
use skink_client::{ChapKey, Client, Keys, TlsKey};
use skink_dataplane::Nqn;

use super::methods::{Bytes, Spelled};
use crate::appliance::Appliance;
use crate::calls::Service;
use crate::commands::log::{self, Status};
use crate::commands::remote;

/// How to reach a log over several appliances.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reach {
    etcd: Vec<String>,
    host: Option<Nqn>,
    secret: Option<ChapKey>,
    controller_secret: Option<ChapKey>,
    tls_key: Option<TlsKey>,
}

impl From<Reach> for Cluster {
    fn from(Reach { etcd, host, secret, controller_secret, tls_key }: Reach) -> Self {
        let (mut cluster, mut keys) = (Self::new(etcd), Keys::default());
        (keys.secret, keys.controller_secret, keys.tls) = (secret, controller_secret, tls_key);
        cluster.options = remote::options_as((Ipv4Addr::UNSPECIFIED, 0).into(), host, None, keys);
        cluster
    }
}

type Nodes = Option<Vec<Spelled<SocketAddr>>>;

#[derive(Deserialize)]
#[serde(tag = "method", content = "params", deny_unknown_fields)]
pub enum Method {
    #[serde(rename = "log.create")]
    Create {
        name: String,
        size: Option<u64>,
        force: Option<bool>,
        cluster: Option<Reach>,
        nodes: Nodes,
        copies: Option<usize>,
    },
    #[serde(rename = "log.append")]
    Append {
        name: String,
        data: Bytes,
        at: Option<Position>,
        epoch: Option<Epoch>,
        cluster: Option<Reach>,
    },
    #[serde(rename = "log.read")]
    Read { name: String, position: Position, epoch: Option<Epoch>, cluster: Option<Reach> },
    #[serde(rename = "log.fill")]
    Fill { name: String, position: Position, epoch: Option<Epoch>, cluster: Option<Reach> },
    #[serde(rename = "log.trim")]
    Trim {
        name: String,
        position: Position,
        before: Option<bool>,
        epoch: Option<Epoch>,
        cluster: Option<Reach>,
    },
    #[serde(rename = "log.tail")]
    Tail { name: String, epoch: Option<Epoch>, cluster: Option<Reach> },
    #[serde(rename = "log.seal")]
    Seal { name: String, epoch: Option<Epoch>, cluster: Option<Reach> },
    #[serde(rename = "log.status")]
    Status { name: String, cluster: Option<Reach> },
    #[serde(rename = "log.repair")]
    Repair { name: String, cluster: Reach, nodes: Nodes, force: Option<bool> },
    #[serde(rename = "log.check")]
    Check { name: String },
}

fn addresses(nodes: Nodes) -> Vec<SocketAddr> {
    nodes.into_iter().flatten().map(|it| it.0).collect()
}

pub fn run(service: &Service, method: Method) -> Result<Value> {
    let client = &Client::local(service.handle.clone());
    let open = |name: &str, cluster: Option<Reach>, epoch: Option<Epoch>| {
        let log = match cluster {
            Some(cluster) => Log::open_in(&cluster.into(), name)?,
            None => Log::open(client, &client.volume(name)?)?,
        };
        Ok::<_, anyhow::Error>(epoch.map(|it| log.in_epoch(it)).unwrap_or(log))
    };
    Ok(match method {
        Method::Create { name, size, force, cluster: None, nodes, copies } => {
            ensure!(nodes.is_none() && copies.is_none(), "nodes and copies need a cluster");
            let appliance = &mut Appliance::Local(service.clone());
            json!(log::create_here(appliance, &name, size, force == Some(true))?)
        }
        Method::Create { name, size, force, cluster: Some(cluster), nodes, copies } => {
            ensure!(size.is_none(), "a cluster's volumes must exist, so it takes no size");
            json!(log::create_in(
                &cluster.into(),
                &name,
                &addresses(nodes),
                copies,
                force == Some(true)
            )?)
        }
        Method::Append { name, data, at, epoch, cluster } => {
            json!(log::append(&open(&name, cluster, epoch)?, data.get(), at)?)
        }
        Method::Read { name, position, epoch, cluster } => {
            super::encoded(open(&name, cluster, epoch)?.read(position)?)
        }
        Method::Fill { name, position, epoch, cluster } => {
            json!(open(&name, cluster, epoch)?.fill(position)?)
        }
        Method::Trim { name, position, before, epoch, cluster } => {
            json!(log::trim(&open(&name, cluster, epoch)?, position, before == Some(true))?)
        }
        Method::Tail { name, epoch, cluster } => json!(open(&name, cluster, epoch)?.tail()?),
        Method::Seal { name, epoch, cluster } => json!(open(&name, cluster, None)?.seal(epoch)?.0),
        Method::Status { name, cluster } => json!(Status::of(&open(&name, cluster, None)?)?),
        Method::Repair { name, cluster, nodes, force } => {
            json!(log::repair(
                &open(&name, Some(cluster), None)?,
                &addresses(nodes),
                force == Some(true),
                drop
            )?)
        }
        Method::Check { name } => Log::check(client, &client.volume(&name)?)
            .map(|it| json!({ "entries": it.items, "used": it.used }))?,
    })
}
