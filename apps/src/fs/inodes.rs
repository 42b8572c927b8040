//! Inodes: making them, and changing what `stat` shows.

use std::time::SystemTime;

use nix::errno::Errno;

use super::Files;
use super::records::{INODE, Ino, Metadata, mode, now};
use crate::space::BLOCK;
use crate::{Error, Result};

/// What to create.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "they are those of stat(2)")]
pub struct New {
    /// Its type too.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
}

impl New {
    /// One that belongs to this process's user.
    pub fn own(mode: u32) -> Self {
        Self {
            mode,
            uid: nix::unistd::geteuid().as_raw(),
            gid: nix::unistd::getegid().as_raw(),
            rdev: 0,
        }
    }

    pub(super) fn into_inode(self, ino: Ino, parent: Ino) -> Metadata {
        let (Self { mode, uid, gid, rdev }, time) = (self, now());
        let (accessed, modified, changed) = (time, time, time);
        Metadata {
            ino,
            mode,
            uid,
            gid,
            rdev,
            links: 0,
            size: 0,
            blocks: 0,
            accessed,
            modified,
            changed,
            parent,
            is_truncating: false,
        }
    }
}

/// New values; `None` leaves one as it is.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs, reason = "they are those of stat(2)")]
pub struct Changes {
    /// The low 12 bits of the mode.
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<SystemTime>,
    pub modified: Option<SystemTime>,
}

/// What `statfs` gives, in bytes. The store behind a thin volume may fill sooner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// For data and the index together.
    pub size: u64,
    /// What is left of that.
    pub free: u64,
}

impl Files<'_> {
    pub(super) fn find_inode(&mut self, ino: Ino) -> Result<Option<Metadata>> {
        self.space.get(&ino.key(INODE))?.map(|value| Metadata::decode(ino, &value)).transpose()
    }

    /// Fails with `ESTALE` if it has been freed.
    pub fn metadata(&mut self, ino: Ino) -> Result<Metadata> {
        self.find_inode(ino)?
            .filter(|inode| inode.mode != 0)
            .map_or(Error::posix(Errno::ESTALE), Ok)
    }

    pub(super) fn save(&mut self, inode: &Metadata) -> Result<()> {
        self.space.set(&inode.ino.key(INODE), Some(&inode.encode()))
    }

    /// It is not saved yet. Its number fits in a double, for the sake of scripts.
    pub(super) fn new_inode(&mut self, new: New) -> Result<Metadata> {
        loop {
            let ino = Ino(fastrand::u64(2..1 << 53));
            if self.find_inode(ino)?.is_none() {
                return Ok(new.into_inode(ino, Ino::default()));
            }
        }
    }

    /// Does what `chmod`, `chown`, `truncate` and `utimensat` do.
    pub fn change(&mut self, ino: Ino, changes: Changes) -> Result<Metadata> {
        self.atomically(|files| {
            let mut inode = files.metadata(ino)?;
            if let Some(size) = changes.size {
                files.resize(&mut inode, size)?;
            }
            inode.mode = changes
                .permissions
                .map_or(inode.mode, |bits| inode.mode & mode::TYPE | bits & 0o7777);
            (inode.uid, inode.gid) =
                (changes.uid.unwrap_or(inode.uid), changes.gid.unwrap_or(inode.gid));
            inode.accessed = changes.accessed.unwrap_or(inode.accessed);
            (inode.modified, inode.changed) = (changes.modified.unwrap_or(inode.modified), now());
            files.save(&inode).map(|()| inode)
        })
    }

    /// It reads one block for each 128 MiB of the volume.
    pub fn usage(&mut self) -> Result<Usage> {
        let (all, free) = self.space.count_blocks()?;
        Ok(Usage { size: all * BLOCK as u64, free: free * BLOCK as u64 })
    }
}
