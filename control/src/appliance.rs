//! A command's way to the store: through the process that has it open, or by opening it.

use std::fs::File;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use skink_client::Options;
use skink_client::transport::Tcp;
use skink_dataplane::{Core, NoFrontend, Reactors, ScrubReport, VolumeName};

use crate::args::Remote;
use crate::calls::{Call, Overview, Service, VolumeInfo};
use crate::devices;
use crate::directory::{Access, Directory};
use crate::inventory::open_store;
use crate::output;
use crate::over_socket::OverSocket;
use crate::socket::client::Client;
use crate::socket::server::Server;

pub enum Appliance {
    Running(Client),
    Local(Service),
}

/// Runs cores that have no front end, on whatever CPUs the system likes.
pub fn run_quietly(cores: Vec<Core>) -> Result<Reactors> {
    Ok(Reactors::start(cores.into_iter().map(|core| (core, NoFrontend, None)))?)
}

impl Appliance {
    /// Runs `work` against the store in `directory`.
    pub fn with(directory: &Directory, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        Self::open(directory, false, work)
    }

    /// The same for work that goes on: a store that this opens gets its cache, and takes transactions.
    pub fn with_lasting(
        directory: &Directory,
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        Self::open(directory, true, work)
    }

    fn open(
        directory: &Directory,
        lasting: bool,
        work: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let lock = match directory.access()? {
            Access::Theirs(client) => return work(&mut Self::Running(client)),
            Access::Ours(lock) => lock,
        };
        let config = directory.config()?;
        if devices::all_volatile(config.devices().iter())? {
            anyhow::bail!(
                "this store is volatile, and exists only while it is served; start `skink serve` first"
            );
        }
        let mut settings = if lasting { config.settings(1)? } else { config.brief_settings() };
        (settings.port_pages, settings.defer_migration) = (0, !lasting);
        let (cores, inventory) = output::waiting("opening the store", || {
            open_store(directory, &lock, &config, settings)
        })?;
        if lasting {
            inventory.set_in_program();
        }
        let (_watcher, reactors) = (inventory.watch()?, run_quietly(cores)?);
        let was_writable = reactors.handle().store().read_only().is_none();
        let service = crate::rpc::service(reactors.handle().clone(), inventory)?;
        // Other commands come through this process meanwhile, so that pipelines of them work.
        let server = Server::start(&lock, service.clone()).ok();
        let result = work(&mut Self::Local(service));
        if let Some(server) = server {
            server.stop(release_pipes);
        }
        let closed = reactors.stop();
        result.and(if was_writable { closed.map_err(Into::into) } else { Ok(()) })
    }

    pub fn call<T: DeserializeOwned>(&mut self, call: Call) -> Result<T> {
        Ok(serde_json::from_value(match self {
            Self::Running(client) => client.call(&call)?,
            Self::Local(service) => service.answer(call)?,
        })?)
    }

    /// Makes a call on programs or workspaces.
    pub fn manage<T: DeserializeOwned>(
        &mut self,
        method: crate::rpc::programs::Method,
    ) -> Result<T> {
        Ok(serde_json::from_value(match self {
            Self::Running(client) => client.call(&method)?,
            Self::Local(service) => crate::rpc::programs::run(service, method)?,
        })?)
    }

    /// Makes a call that runs a task, with a progress bar.
    pub fn call_with_progress(
        &mut self,
        directory: &Directory,
        what: &'static str,
        call: Call,
    ) -> Result<ScrubReport> {
        let mut observer = match self {
            Self::Local(service) => Some(Self::Local(service.clone())),
            Self::Running(_) => directory.connect()?.map(Self::Running),
        };
        std::thread::scope(|scope| {
            let (finish, finished) = mpsc::channel::<()>();
            scope.spawn(move || {
                let bar = output::progress(what, 0);
                while finished.recv_timeout(Duration::from_millis(100))
                    == Err(RecvTimeoutError::Timeout)
                {
                    let overview =
                        observer.as_mut().and_then(|it| it.call::<Overview>(Call::Status).ok());
                    if let Some(task) = overview.and_then(|overview| overview.status.task) {
                        bar.set_length(task.total);
                        bar.set_position(task.done);
                    }
                }
            });
            let report = self.call(call);
            drop(finish);
            report
        })
    }

    pub fn client(&self) -> Result<skink_client::Client> {
        Ok(match self {
            Self::Local(service) => skink_client::Client::local(service.handle.clone()),
            Self::Running(socket) => {
                skink_client::Client::over(OverSocket::new(socket.try_clone()?))
            }
        })
    }

    /// The control socket takes one call at a time, so this goes over loopback if it can. It then waits
    /// for `patience` for an appliance that goes away.
    pub fn fastest_client(
        &self,
        directory: &Path,
        patience: Duration,
    ) -> Result<skink_client::Client> {
        let address = |socket: &Client| {
            socket.serving().map(|it| it.reachable()).filter(|it| it.ip().is_loopback())
        };
        let (Self::Running(socket), directory) = (self, Directory::new(directory.to_owned()))
        else {
            return self.client();
        };
        match address(socket).and_then(|it| Tcp::connect(Options::new(it), patience).ok()) {
            Some(tcp) => Ok(skink_client::Client::over(
                tcp.following(move || address(&directory.connect().ok()??)),
            )),
            None => self.client(),
        }
    }

    pub fn volume(&mut self, name: &VolumeName) -> Result<VolumeInfo> {
        let found = self
            .call::<Vec<VolumeInfo>>(Call::Volumes)?
            .into_iter()
            .find(|info| info.volume.name == *name);
        Ok(found.ok_or_else(|| skink_dataplane::CatalogError::NoVolume(name.clone()))?)
    }
}

/// A command at the other end of a pipe may be waiting for ours to close, as we wait for it.
fn release_pipes() {
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        let _ = (nix::unistd::dup2_stdin(&null), nix::unistd::dup2_stdout(&null));
    }
}

/// Runs `work` with a client: of `--target` if that is given, or else of the store in `directory`.
/// `lasting` says that the store must outlive this command.
pub fn with_client(
    directory: &Directory,
    remote: &Remote,
    lasting: bool,
    work: impl FnOnce(&skink_client::Client) -> Result<()>,
) -> Result<()> {
    if let Some(target) = remote.target()? {
        return work(&skink_client::Client::connect(crate::commands::remote::options(
            target,
            &remote.identity,
        )?)?);
    }
    let gone = "a transaction needs a running appliance, and ends with it; start `skink serve`";
    Appliance::with(directory, |appliance| match &*appliance {
        Appliance::Running(socket) if socket.is_lasting() => work(&appliance.client()?),
        _ if !lasting => work(&appliance.client()?),
        _ => anyhow::bail!(gone),
    })
}

/// Runs `work` with a client and a volume of its store, and names that in any error.
pub fn with_volume(
    directory: &Directory,
    remote: &Remote,
    name: &str,
    work: impl FnOnce(&skink_client::Client, &skink_client::Volume) -> Result<()>,
) -> Result<()> {
    with_client(directory, remote, false, |client| {
        let volume = client.volume(name)?;
        work(client, &volume).with_context(|| format!("volume {name}"))
    })
}
