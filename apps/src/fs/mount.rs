//! A mount: its threads, its lease, and the files that it has open.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use crossbeam_queue::SegQueue;
use fuser::{Config, MountOption, Session, SessionACL, SessionUnmounter};

use super::fuse::Fuse;
use super::orphans::LEASE;
use super::records::{MOUNT, ORPHAN};
use super::{FileSystem, Files, Ino};
use crate::Result;

const THREADS: usize = 8;

#[derive(Default)]
struct Open {
    count: u64,
    /// Through this mount.
    is_unlinked: bool,
}

pub(super) struct Server {
    number: u64,
    first: FileSystem,
    /// Those with clients of their own that no thread is using.
    idle: SegQueue<FileSystem>,
    open: Mutex<HashMap<Ino, Open>>,
    /// When the first and the last of its unbroken renewals began.
    renewed: Mutex<Option<[SystemTime; 2]>>,
}

impl Server {
    fn with<T>(&self, work: impl FnOnce(&FileSystem) -> T) -> T {
        let client =
            || self.first.0.client.another().unwrap_or_else(|_| self.first.0.client.clone());
        let own = self.idle.pop().unwrap_or_else(|| self.first.with_client(&client()));
        let result = work(&own);
        self.idle.push(own);
        result
    }

    fn open_files(&self) -> MutexGuard<'_, HashMap<Ino, Open>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn look<T>(&self, mut work: impl FnMut(&mut Files<'_>) -> Result<T>) -> Result<T> {
        self.with(|own| own.0.look(|space| work(&mut Files::new(space))))
    }

    pub fn change<T>(&self, mut work: impl FnMut(&mut Files<'_>) -> Result<T>) -> Result<T> {
        let (value, orphaned) = self.with(|own| {
            own.transact(|files| {
                files.mount = Some(self.number);
                work(files).map(|value| (value, std::mem::take(&mut files.orphaned)))
            })
        })?;
        for ino in orphaned {
            if self.open_files().get_mut(&ino).map(|open| open.is_unlinked = true).is_none() {
                self.free(ino);
            }
        }
        Ok(value)
    }

    /// If this fails, or another mount may have it open, its lease runs out instead.
    fn free(&self, ino: Ino) {
        let _ = self.with(|own| {
            own.transact(|files| {
                files.mount = Some(self.number);
                if files.is_mounted_elsewhere()? { Ok(()) } else { files.free_if_nameless(ino) }
            })
        });
    }

    pub fn flush(&self) -> Result<()> {
        let is_read_only = self.first.0.shared.volume.read_only;
        Ok(if is_read_only { Ok(()) } else { self.with(|own| own.0.client.flush()) }?)
    }

    /// Returns whether it was open already.
    pub fn opened(&self, ino: Ino) -> bool {
        let mut files = self.open_files();
        let open = files.entry(ino).or_default();
        open.count += 1;
        open.count > 1
    }

    pub fn closed(&self, ino: Ino) {
        let mut files = self.open_files();
        let Some(open) = files.get_mut(&ino) else { return };
        open.count -= 1;
        if open.count == 0 && files.remove(&ino).is_some_and(|open| open.is_unlinked) {
            drop(files);
            self.free(ino);
        }
    }

    fn leave(&self) {
        if !self.first.0.shared.volume.read_only {
            self.change(|files| files.set_lease(MOUNT, self.number, None)).unwrap_or_else(warn);
        }
    }

    /// For how long it has renewed its leases without a break.
    fn steady_for(&self) -> Option<Duration> {
        let [first, last] = (*self.renewed.lock().unwrap_or_else(PoisonError::into_inner))?;
        (last.elapsed().ok()? < LEASE * 2 / 3).then(|| last.duration_since(first).ok())?
    }

    /// After an outage, other mounts get a whole lease to renew theirs in.
    fn tidy(&self) -> Result<()> {
        let may_go = |number| {
            self.steady_for() >= Some(LEASE) && !self.open_files().contains_key(&Ino(number))
        };
        self.with(|own| {
            own.expire(Duration::ZERO, may_go).and_then(|()| own.finish_truncations()).map(drop)
        })
    }

    fn renew(&self) -> Result<()> {
        let began = SystemTime::now();
        self.change(|files| files.set_lease(MOUNT, self.number, Some(LEASE)))?;
        for (ino, _) in self.look(|files| files.listed(ORPHAN))? {
            if self.open_files().contains_key(&Ino(ino)) {
                self.change(|files| {
                    match files
                        .find_inode(Ino(ino))?
                        .filter(|inode| inode.mode != 0 && inode.links == 0)
                    {
                        Some(_) => files.set_lease(ORPHAN, ino, Some(LEASE)),
                        None => Ok(()),
                    }
                })?;
            }
        }
        let is_unbroken = self.steady_for().is_some();
        let mut renewed = self.renewed.lock().unwrap_or_else(PoisonError::into_inner);
        *renewed = Some([renewed.filter(|_| is_unbroken).map_or(began, |[first, _]| first), began]);
        Ok(())
    }
}

/// A file system that has been mounted, and waits to be served.
pub struct Mount {
    session: Session<Fuse>,
    server: Arc<Server>,
}

/// Ends a [`Mount`] from another thread.
pub struct Unmounter(SessionUnmounter);

impl Unmounter {
    /// Takes it out of the tree.
    pub fn unmount(&mut self) -> io::Result<()> {
        self.0.unmount()
    }
}

impl FileSystem {
    /// Mounts it through FUSE; read-only if its volume is. If root does, other users may use it.
    pub fn mount(&self, directory: impl AsRef<Path>) -> io::Result<Mount> {
        let (number, volume) = (fastrand::u64(..), &self.0.shared.volume);
        let server = Arc::new(Server {
            number,
            first: self.clone(),
            idle: SegQueue::new(),
            open: Mutex::default(),
            renewed: Mutex::default(),
        });
        // Before any file can be opened.
        if !volume.read_only {
            server.renew().unwrap_or_else(warn);
        }
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(volume.name.clone()),
            MountOption::Subtype("skink".to_owned()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
            if volume.read_only { MountOption::RO } else { MountOption::RW },
        ];
        config.acl =
            if nix::unistd::geteuid().is_root() { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some(THREADS);
        let session = Session::new(Fuse(server.clone()), directory, &config);
        Ok(Mount { session: session.inspect_err(|_| server.leave())?, server })
    }
}

impl Mount {
    /// A way to end it.
    pub fn unmounter(&mut self) -> Unmounter {
        Unmounter(self.session.unmount_callable())
    }

    /// Serves it until it is unmounted.
    pub fn run(self) -> io::Result<()> {
        let Self { session, server } = self;
        if server.first.0.shared.volume.read_only {
            return session.run();
        }
        let result = std::thread::scope(|scope| {
            let ((_first, renewing), (_second, tidying)) = (mpsc::channel(), mpsc::channel());
            let server = &server;
            // Apart, since freeing a large file may take longer than a lease.
            scope.spawn(move || {
                every_third_of_a_lease(&renewing, || server.renew().unwrap_or_else(warn))
            });
            scope.spawn(move || {
                every_third_of_a_lease(&tidying, || server.tidy().unwrap_or_else(warn))
            });
            session.run()
        });
        server.leave();
        result
    }
}

fn warn(error: crate::Error) {
    tracing::warn!("cannot keep up the leases of files that have no name: {error}");
}

/// Until the other end is dropped.
fn every_third_of_a_lease(running: &mpsc::Receiver<()>, work: impl Fn()) {
    while running.recv_timeout(LEASE / 3) == Err(RecvTimeoutError::Timeout) {
        work();
    }
}
