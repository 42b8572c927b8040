//! DIR, and who has it: one process holds its lock and answers on its socket, and others ask that one.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::fd::AsRawFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use crate::config::Config;
use crate::socket::client::Client;
use crate::socket::listener;

/// How long to wait for a process that has the lock and does not answer: it is recovering the
/// store, closing it, or checking it.
const LOCK_WAIT: Duration = Duration::from_secs(120);
/// How long one that has lost its socket gets to put it back.
const SOCKET_WAIT: Duration = Duration::from_secs(3);

pub struct Directory {
    path: PathBuf,
}

/// The right to open the store.
pub struct Lock(File);

pub enum Access {
    Ours(Lock),
    Theirs(Client),
}

impl Lock {
    pub fn socket_path(&self) -> PathBuf {
        listener::path_in(&self.0)
    }

    /// The same directory, wherever it has been moved, without the lock.
    pub(crate) fn reopen(&self) -> std::io::Result<File> {
        File::open(format!("/proc/self/fd/{}", self.0.as_raw_fd()))
    }
}

impl Directory {
    pub fn new(path: PathBuf) -> Self {
        Self { path }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn config_path(&self) -> PathBuf {
        self.path.join("skink.toml")
    }

    pub fn config(&self) -> Result<Config> {
        if self.config_path().try_exists().is_ok_and(|exists| !exists) {
            return Err(self.no_store());
        }
        static REMARKED: Once = Once::new();
        let config = Config::load(&self.config_path())?;
        REMARKED.call_once(|| config.remarks.iter().for_each(|it| tracing::warn!("{it}")));
        Ok(config)
    }

    fn no_store(&self) -> anyhow::Error {
        let remedy = "give another directory (--dir), make one with `skink serve` or `skink format`, or, if only its skink.toml is lost, run `skink import`";
        anyhow::anyhow!("there is no store in {}; {remedy}", self.path.display())
    }

    pub fn create(&self) -> Result<()> {
        let created = DirBuilder::new().recursive(true).mode(0o700).create(&self.path);
        let synced = created.and_then(|()| skink_drivers::file::sync_parent(&self.path).or(Ok(())));
        synced.with_context(|| format!("cannot create {}", self.path.display()))
    }

    /// The lock, or else a connection to its holder if `accept` likes that one.
    fn acquire(&self, accept: impl Fn(&Client) -> bool) -> Result<Access> {
        let name = || self.path.display().to_string();
        let directory = match File::open(&self.path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                return Err(self.no_store());
            }
            Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
                bail!("{} belongs to another user; run this as that user", name())
            }
            result => result.with_context(name)?,
        };
        let (started, mut told) = (Instant::now(), false);
        let mut lost_since = None;
        while started.elapsed() < LOCK_WAIT {
            match directory.try_lock() {
                Ok(()) => return Ok(Access::Ours(Lock(directory))),
                Err(TryLockError::Error(error)) => return Err(error).with_context(name),
                Err(TryLockError::WouldBlock) => {}
            }
            if let Some(client) =
                Client::connect(&listener::path_in(&directory)).with_context(name)?.filter(&accept)
            {
                return Ok(Access::Theirs(client));
            }
            lost_since =
                listener::is_lost(&directory).then(|| lost_since.unwrap_or_else(Instant::now));
            if lost_since.is_some_and(|it| it.elapsed() > SOCKET_WAIT) {
                bail!(
                    "the store in {} is open in another skink, but its control.sock is lost and has not been made again; see that one's log, or restart it",
                    name()
                );
            }
            let is_slow = lost_since.is_none() && started.elapsed() > Duration::from_secs(2);
            if is_slow && !std::mem::replace(&mut told, true) {
                tracing::warn!(
                    "waiting for another skink to finish with {}",
                    crate::text::printable(&name())
                );
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        bail!("{} is in use by another skink; try again when it has finished", name())
    }

    /// A connection to whoever has the store now.
    pub fn connect(&self) -> Result<Option<Client>> {
        Client::connect(&listener::path_in(&File::open(&self.path)?))
    }

    pub fn access(&self) -> Result<Access> {
        self.acquire(|_| true)
    }

    /// Waits for other commands to finish, but not for an appliance.
    pub fn access_appliance(&self) -> Result<Access> {
        match self.acquire(Client::is_lasting)? {
            Access::Theirs(client) if client.serving().is_none() => bail!(
                "the store in {} is open in process {}; close it there first",
                self.path.display(),
                client.process()
            ),
            access => Ok(access),
        }
    }

    pub fn lock(&self) -> Result<Lock> {
        match self.access_appliance()? {
            Access::Ours(lock) => Ok(lock),
            Access::Theirs(client) => bail!(
                "the store in {} is in use by the appliance that is already running as process {}; stop that first",
                self.path.display(),
                client.process(),
            ),
        }
    }
}
