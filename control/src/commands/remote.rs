//! Reaching an appliance over NVMe/TCP.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result};
use skink_dataplane::VolumeName;
use skink_nvmf::host::{Namespace, Options, Session};

use crate::args::Remote;
use crate::text;
use crate::units::Size;

pub fn options(target: SocketAddr, remote: &Remote) -> Options {
    let mut options = Options::new(target);
    let machine =
        || text::read(Path::new("/etc/nvme/hostnqn"), Size(4096)).ok()?.trim().parse().ok();
    options.host = remote.host_nqn.clone().or_else(machine).unwrap_or(options.host);
    options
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
