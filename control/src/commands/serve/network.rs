//! Where the appliance listens, and what it tells of that.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use skink_dataplane::Nqn;
use skink_nvmf::target::{CONNECTIONS_MAX, Subsystem};
use skink_service::address::{Endpoint, NVME_PORT, host_of};

use crate::calls::{Service, Serving, reachable};
use crate::config::Config;
use crate::ports::{self, Port};
use crate::{metrics, output};

/// Bound before the store is opened, to fail early; but a host must not get in before recovery has finished.
pub struct Network {
    ports: Vec<Port>,
    metrics: Option<Port>,
    advertised: Vec<Endpoint>,
}

fn lock(serving: &Mutex<Serving>) -> MutexGuard<'_, Serving> {
    serving.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Network {
    pub fn bind(config: &Config) -> Result<Self> {
        let usual = [SocketAddr::from((Ipv4Addr::LOCALHOST, NVME_PORT)).into()];
        let endpoints = config.listen.as_ref().map_or(&usual[..], |it| &it.0);
        Ok(Self {
            ports: ports::bind_all(endpoints, CONNECTIONS_MAX)?,
            metrics: metrics::bind(config.metrics.clone())?,
            advertised: config.advertise.clone().map_or(Vec::new(), |it| it.0),
        })
    }

    /// Gives `subsystem` the addresses that are up, and keeps the others for [`Self::finish`].
    pub fn open(&mut self, subsystem: &Subsystem, nqn: Nqn) -> Result<Arc<Mutex<Serving>>> {
        let (first_port, mut listen) = (self.ports[0].endpoint.address.port(), Vec::new());
        for mut port in std::mem::take(&mut self.ports) {
            match port.open().with_context(|| ports::cannot_listen(&port.endpoint))? {
                Some(listener) => {
                    listen.push(listener.local_addr()?);
                    subsystem.listen(listener)?;
                }
                None => self.ports.push(port),
            }
        }
        let with_port = |it: &Endpoint| {
            let port = [it.address.port(), first_port].into_iter().find(|&port| port != 0);
            SocketAddr::new(it.address.ip(), port.unwrap_or(listen[0].port()))
        };
        let advertise: Vec<_> = self.advertised.iter().map(with_port).collect();
        subsystem.advertise(advertise.clone());
        let awaited = self.ports.iter().map(|port| port.endpoint.to_string()).collect();
        Ok(Arc::new(Mutex::new(Serving { listen, metrics: None, nqn, advertise, awaited })))
    }

    pub fn serve_metrics(
        &mut self,
        service: &Service,
        serving: &Arc<Mutex<Serving>>,
    ) -> Result<()> {
        let Some(mut port) = self.metrics.take() else { return Ok(()) };
        let (service, serving) = (service.clone(), serving.clone());
        let start = move |listener: TcpListener| {
            lock(&serving).metrics = Some(listener.local_addr()?);
            metrics::start(listener, service.clone())
        };
        match port.open().with_context(|| metrics::cannot_serve(&port.endpoint))? {
            Some(listener) => Ok(start(listener)?),
            None => Ok(port.open_later(start)?),
        }
    }

    /// Says where it listens, and takes the other addresses as they come up.
    pub fn finish(
        self,
        subsystem: &Arc<Subsystem>,
        serving: &Arc<Mutex<Serving>>,
    ) -> io::Result<()> {
        let now = lock(serving).clone();
        now.listen.iter().for_each(|&address| announce(address, &now.nqn));
        now.advertise.iter().for_each(|it| output::note(format_args!("discovery reports {it}")));
        if let Some(address) = now.metrics {
            output::note(format_args!("metrics at http://{}/metrics", reachable(address)));
        }
        self.ports.into_iter().try_for_each(|port| {
            let (subsystem, serving) = (subsystem.clone(), serving.clone());
            let (name, nqn) = (port.endpoint.to_string(), now.nqn.clone());
            port.open_later(move |listener| {
                let address = listener.local_addr()?;
                subsystem.listen(listener)?;
                {
                    let mut serving = lock(&serving);
                    serving.listen.push(address);
                    serving.awaited.retain(|it| *it != name);
                }
                announce(address, &nqn);
                Ok(())
            })
        })
    }
}

/// An appliance carries on without anyone reading its output.
fn announce(listener: SocketAddr, nqn: &Nqn) {
    let (host, port) = (host_of(reachable(listener)), listener.port());
    let nqn = output::quoted(nqn.as_str());
    let connect = output::printable(&format!("nvme connect -t tcp -a {host} -s {port} -n {nqn}"));
    let _ = output::bytes(format!("listening on {listener}\n{connect}\n").as_bytes());
}
