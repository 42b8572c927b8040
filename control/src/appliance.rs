//! A command's way to the store: through the process that has it open, or by opening it.

use std::fs::File;

use anyhow::Result;
use serde::de::DeserializeOwned;
use skink_dataplane::{Core, NoFrontend, Reactors, Settings, VolumeName};

use crate::calls::{Call, Service, VolumeInfo};
use crate::config::Config;
use crate::devices;
use crate::directory::{Access, Directory, Lock};
use crate::socket::client::Client;
use crate::socket::server::Server;

pub enum Appliance {
    Running(Client),
    Local(Service),
}

pub fn open_store(
    directory: &Directory,
    _: &Lock,
    config: &Config,
    settings: Settings,
) -> Result<Vec<Core>> {
    Ok(skink_dataplane::open(&devices::open_all(&config.links, directory.path())?, settings)?)
}

/// Runs cores that have no front end, on whatever CPUs the system likes.
pub fn run_quietly(cores: Vec<Core>) -> Result<Reactors> {
    Ok(Reactors::start(cores.into_iter().map(|core| (core, NoFrontend, None)))?)
}

/// For a store that is open only for the length of one command.
pub fn brief_settings() -> Settings {
    let mut settings = Settings::default();
    (settings.ram_cache_bytes, settings.port_pages) = (0, 0);
    settings
}

impl Appliance {
    /// Runs `work` against the store in `directory`.
    pub fn with(directory: &Directory, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let lock = match directory.access()? {
            Access::Theirs(client) => return work(&mut Self::Running(client)),
            Access::Ours(lock) => lock,
        };
        let config = directory.config()?;
        if devices::all_volatile(&config.links)? {
            anyhow::bail!(
                "this store is volatile, and exists only while it is served; start `skink serve` first"
            );
        }
        let reactors = run_quietly(open_store(directory, &lock, &config, brief_settings())?)?;
        let was_writable = reactors.handle().store().read_only().is_none();
        let service = Service { handle: reactors.handle().clone(), target: None };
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
