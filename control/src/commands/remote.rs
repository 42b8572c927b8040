//! Reaching an appliance over NVMe/TCP.

use std::net::SocketAddr;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result};
use skink_client::Keys;
use skink_dataplane::{Nqn, VolumeName};
use skink_nvmf::host::{Namespace, Options, Session};
use uuid::Uuid;

use crate::args::Identity;
use crate::args::hosts::KeyFiles;
use crate::text;
use crate::units::Size;

pub fn read_keys(files: &KeyFiles) -> Result<Keys> {
    let mut keys = Keys::default();
    keys.secret = files.secret_file.as_deref().map(text::read_key).transpose()?;
    keys.controller_secret =
        files.controller_secret_file.as_deref().map(text::read_key).transpose()?;
    keys.tls = files.tls_key_file.as_deref().map(text::read_key).transpose()?;
    Ok(keys)
}

/// What nvme-cli keeps of this machine.
fn machines<T: FromStr>(file: &str) -> Option<T> {
    text::read(&Path::new("/etc/nvme").join(file), Size(4096)).ok()?.trim().parse().ok()
}

/// With this machine's name unless another is given.
pub fn options_as(
    target: SocketAddr,
    host: Option<Nqn>,
    host_id: Option<Uuid>,
    keys: Keys,
) -> Options {
    let (mut options, own) = (Options::new(target), machines("hostnqn"));
    options.host = host.or(own.clone()).unwrap_or(options.host);
    let in_name = options.host.as_str().rsplit_once(":uuid:").and_then(|(_, id)| id.parse().ok());
    let own_id = own.filter(|own| *own == options.host).and_then(|_| machines("hostid"));
    (options.host_id, options.keys) =
        (host_id.or(own_id).or(in_name).unwrap_or(options.host_id), keys);
    options
}

pub fn options(target: SocketAddr, identity: &Identity) -> Result<Options> {
    Ok(options_as(target, identity.host_nqn.clone(), identity.host_id, read_keys(&identity.keys)?))
}

pub fn connect(options: &Options) -> Result<Session> {
    Session::connect(options)
        .with_context(|| format!("cannot connect to {} as {}", options.address, options.host))
}

pub fn find(session: &mut Session, name: &VolumeName) -> Result<Namespace> {
    let found = session
        .namespaces()?
        .into_iter()
        .find(|namespace| namespace.name.as_deref() == Some(name.as_str()));
    found.with_context(|| format!("the target offers this host no volume {name}; see `skink volume list` and `skink host list` there"))
}
