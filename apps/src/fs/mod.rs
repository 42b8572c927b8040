//! A POSIX file system: a library, and through [`FileSystem::mount`] a FUSE server.
//!
//! The library checks no permissions, as whoever can write the volume can write anything. On a mount
//! the kernel checks them.

mod check;
mod data;
mod fuse;
mod inodes;
mod mount;
mod names;
mod orphans;
mod paths;
mod records;

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

pub use inodes::{Changes, New, Usage};
pub use mount::{Mount, Unmounter};
pub use names::{DirEntry, NAME_BYTES_MAX, Rename};
pub use records::{Ino, Metadata, mode};
use skink_client::{Client, Combiner, TRANSFER_BYTES_MAX, Transaction, Volume};

use crate::space::Space;
use crate::store::{Kind, Store};
use crate::{Checked, Error, Result};

/// A file system.
#[derive(Clone)]
pub struct FileSystem(Store, Arc<Combiner<Write, ()>>);

/// A file, an offset and data.
type Write = (Ino, u64, Vec<u8>);

/// A file system at one moment: in a transaction, or read-only in a snapshot.
pub struct Files<'a> {
    space: Space<'a>,
    /// The mount that it works for, which may have any file open.
    mount: Option<u64>,
    /// The files that have lost their last names, and are kept for those who have them open.
    orphaned: Vec<Ino>,
    /// Whether more is to be freed than a transaction can.
    is_untidy: bool,
}

impl<'a> Files<'a> {
    fn new(space: Space<'a>) -> Self {
        Self { space, mount: None, orphaned: Vec::new(), is_untidy: false }
    }

    /// Aborts the transaction if `work` fails half-way.
    fn atomically<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let mark = self.space.mark();
        work(self).inspect_err(|_| self.space.abort_if_written_since(mark))
    }
}

impl FileSystem {
    /// Makes an empty one that belongs to this process's user, on a volume of at least 1 MiB. Unless
    /// `force`, that must be blank.
    pub fn format(client: &Client, volume: &Volume, force: bool) -> Result<Self> {
        let root = New::own(mode::DIRECTORY | 0o755).into_inode(Ino::ROOT, Ino::ROOT);
        let root = Metadata { links: 2, ..root }.encode();
        let fill = |space: &mut Space<'_>| space.set(&Ino::ROOT.key(records::INODE), Some(&root));
        Store::format(client, volume, Kind::Files, force, fill)
            .map(|store| Self(store, Arc::default()))
    }

    /// Opens one, or a volume's snapshot or replica of one.
    pub fn open(client: &Client, volume: &Volume) -> Result<Self> {
        Store::open(client, volume, &[Kind::Files]).map(|store| Self(store, Arc::default()))
    }

    /// The same file system through another client, for another thread.
    pub fn with_client(&self, client: &Client) -> Self {
        Self(self.0.with_client(client), self.1.clone())
    }

    /// Runs `work` as one transaction, until that commits. Its changes are then durable.
    pub fn transact<T>(&self, mut work: impl FnMut(&mut Files<'_>) -> Result<T>) -> Result<T> {
        // If others' truncations are not what holds it up, its own is, and always will.
        let mut tries = 3;
        loop {
            let result = self.0.run(|space| {
                let mut files = Files::new(space);
                work(&mut files).map(|value| (value, files.is_untidy))
            });
            match result {
                Err(Error::Truncating) if tries > 0 => {
                    tries -= u8::from(!self.finish_truncations()?)
                }
                // It has taken effect, and a later call can finish the rest.
                Ok((value, true)) => {
                    let _ = self.finish_truncations();
                    return Ok(value);
                }
                result => return result.map(|(value, _)| value),
            }
        }
    }

    /// The file system as it is now, to read for as long as a transaction lasts.
    pub fn snapshot(&self) -> Result<Files<'_>> {
        self.0.snapshot().map(Files::new)
    }

    /// The file system as part of a transaction, which becomes serializable if this writes. What it frees
    /// beyond 8 MiB of a file is left for [`Self::tidy`].
    pub fn within<'a>(&'a self, tx: &'a mut Transaction) -> Files<'a> {
        Files::new(self.0.within(tx))
    }

    /// Writes up to 1 MiB, atomically and durably. Threads that write at once share transactions.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        let work = |tx: &mut Transaction, writes: &[Write]| {
            let mut files = self.within(tx);
            files
                .space
                .expect(writes.iter().flat_map(|&(ino, offset, _)| data::keys_at(ino, offset)));
            writes.iter().map(|(ino, offset, data)| files.write(*ino, *offset, data)).collect()
        };
        match self.1.run(&self.0.client, (ino, offset, data.to_vec()), data.len(), work) {
            Err(Error::Truncating) => self.transact(|files| files.write(ino, offset, data)),
            result => result,
        }
    }

    /// Like [`Files::put`], for any length. The file appears whole or not at all.
    pub fn put(&self, path: impl AsRef<Path>, mut input: impl Read) -> Result<Metadata> {
        let mut next = || {
            let mut data = Vec::new();
            let read = input.by_ref().take(TRANSFER_BYTES_MAX as u64).read_to_end(&mut data);
            read.map(|_| data)
                .map_err(|error| Error::Posix(error.raw_os_error().unwrap_or(nix::libc::EIO)))
        };
        let mut data = next()?;
        if data.len() < TRANSFER_BYTES_MAX {
            return self.transact(|files| files.put(&path, &data));
        }
        let ino = self.transact(|files| files.create_draft())?;
        let mut fill = || {
            while !data.is_empty() {
                self.transact(|files| {
                    files.append(ino, &data).and_then(|_| files.keep_draft(ino))
                })?;
                data = next()?;
            }
            self.transact(|files| files.publish(ino, path.as_ref()))
        };
        fill().inspect_err(|_| drop(self.transact(|files| files.free_if_nameless(ino))))
    }

    /// Verifies a snapshot of the whole file system, and reads every file.
    pub fn check(&self) -> Result<Checked> {
        check::check(&mut self.0.snapshot()?)
    }
}
