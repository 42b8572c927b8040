//! Local mode: the whole store in this process.

use std::path::Path;

use skink_dataplane::{BlockSize, Change, Handle, NoFrontend, Reactors};
use skink_service::calls::Service;
use skink_service::directory::{Directory, Lock};
use skink_service::inventory::{Watcher, open_store};
use skink_service::socket::server::Server;
use skink_service::units::{Cores, Size};

use crate::{Client, Error, Volume};

/// How to run a store. What is left out comes from its `skink.toml`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct StoreOptions {
    /// The CPUs to poll on, like `0,2` or `0-3`. If none are named anywhere, one thread runs on any.
    pub cores: Option<String>,
    /// The size of the RAM cache, in bytes.
    pub ram_cache: Option<u64>,
}

/// A store that runs in this process, on files or on Skink's own drivers. Meanwhile the `skink`
/// command reaches it through its directory. Dropping it closes it, and its clients then fail.
pub struct Store {
    handle: Handle,
    running: Option<(Server, Reactors, Watcher, Lock)>,
}

fn failed(error: impl std::fmt::Display) -> Error {
    Error::Setup(format!("{error:#}"))
}

impl Store {
    /// Opens the store that `skink format` has made in `directory`, and recovers it if need be.
    pub fn open(directory: impl AsRef<Path>, options: &StoreOptions) -> Result<Self, Error> {
        let chosen =
            options.cores.as_deref().map(str::parse::<Cores>).transpose().map_err(failed)?;
        let directory = Directory::new(std::path::absolute(directory).map_err(failed)?);
        let lock = directory.lock().map_err(failed)?;
        let mut config = directory.config().map_err(failed)?;
        config.ram_cache = options.ram_cache.map(Size).or(config.ram_cache);
        let cpus: Vec<_> = match chosen.or(config.cores.clone()) {
            None => vec![None],
            cores => Cores::resolve(cores, 1).map_err(failed)?.into_iter().map(Some).collect(),
        };
        let mut settings = config.settings(cpus.len()).map_err(failed)?;
        // No front end needs buffers.
        (settings.populate, settings.port_pages) = (true, 0);
        let (cores, inventory) =
            open_store(&directory, &lock, &config, settings).map_err(failed)?;
        inventory.set_in_program();
        let watcher = inventory.watch().map_err(failed)?;
        let cores = cores.into_iter().zip(cpus).map(|(core, cpu)| (core, NoFrontend, cpu));
        let reactors = Reactors::start(cores).map_err(failed)?;
        let handle = reactors.handle().clone();
        let server = Server::start(&lock, Service::new(handle.clone(), inventory));
        Ok(Self { handle, running: Some((server.map_err(failed)?, reactors, watcher, lock)) })
    }

    /// A client, for one thread or for several that take turns.
    pub fn client(&self) -> Client {
        Client::local(self.handle.clone())
    }

    /// The store itself, to pass to `skink_programs`. Its own methods may change.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Makes an empty, thin volume.
    pub fn create_volume(&self, name: &str, size: u64) -> Result<Volume, Error> {
        let (uuid, block_size) = (uuid::Uuid::new_v4(), BlockSize::default());
        let change = Change::Create {
            name: name.parse().map_err(failed)?,
            uuid,
            size,
            block_size,
            sync: false,
        };
        self.handle.change(change).wait().map_err(failed)?;
        self.client().volume(name)
    }

    /// Makes every write durable, and lets go of the devices.
    pub fn close(mut self) -> Result<(), Error> {
        self.stop()
    }

    fn stop(&mut self) -> Result<(), Error> {
        let Some((server, reactors, watcher, _lock)) = self.running.take() else { return Ok(()) };
        server.abandon();
        let closed = reactors.stop();
        drop(watcher);
        skink_drivers::pci::await_closing();
        Ok(closed?)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}
