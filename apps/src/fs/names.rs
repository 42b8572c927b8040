//! Directories.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use zerocopy::IntoBytes;

use super::records::{ENTRY, Ino, Link, Metadata, malformed, mode, now, parse, parse_key};
use super::{Files, New};
use crate::store::Shared;
use crate::{Error, Result};

/// The longest name.
pub const NAME_BYTES_MAX: usize = 255;
const TARGET_BYTES_MAX: usize = 4095;
const DEPTH_MAX: usize = 1 << 16;

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The name.
    pub name: OsString,
    /// What it names.
    pub ino: Ino,
    /// The type bits of its mode.
    pub kind: u32,
    /// Where to go on after it, whatever else is added or removed. It is above 2.
    pub cookie: u64,
}

/// What a rename does if the new name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    /// That loses it.
    Replace,
    /// It fails.
    Refuse,
    /// The two swap. It must be taken.
    Exchange,
}

pub(super) fn entry_key(shared: &Shared, directory: Ino, name: &OsStr) -> Result<Vec<u8>> {
    match name.as_bytes() {
        name if name.len() > NAME_BYTES_MAX => Error::posix(Errno::ENAMETOOLONG),
        b"" | b"." | b".." => Error::posix(Errno::EINVAL),
        name if name.contains(&b'/') || name.contains(&0) => Error::posix(Errno::EINVAL),
        name => Ok([&directory.key_with(ENTRY, (shared.hash(name) >> 2) + 3), name].concat()),
    }
}

impl Files<'_> {
    fn directory(&mut self, ino: Ino) -> Result<Metadata> {
        Some(self.metadata(ino)?)
            .filter(Metadata::is_directory)
            .map_or(Error::posix(Errno::ENOTDIR), Ok)
    }

    pub(super) fn find(&mut self, directory: Ino, name: &OsStr) -> Result<Option<Metadata>> {
        let Some(link) = self.space.get(&entry_key(self.space.shared(), directory, name)?)? else {
            return self.directory(directory).map(|_| None);
        };
        self.find_inode(Ino(parse::<Link>(&link)?.ino.get()))?.ok_or_else(malformed).map(Some)
    }

    /// What a directory has under a name.
    pub fn lookup(&mut self, directory: Ino, name: impl AsRef<OsStr>) -> Result<Metadata> {
        self.find(directory, name.as_ref())?.map_or(Error::posix(Errno::ENOENT), Ok)
    }

    fn ensure_free(&mut self, directory: Ino, name: &OsStr) -> Result<()> {
        self.find(directory, name)?.map_or(Ok(()), |_| Error::posix(Errno::EEXIST))
    }

    /// Gives `inode` a name, or takes one away. The caller saves it.
    fn set_name(
        &mut self,
        directory: Ino,
        name: &OsStr,
        inode: &mut Metadata,
        has_it: bool,
    ) -> Result<()> {
        let step = |links: u32| {
            links
                .checked_add_signed(if has_it { 1 } else { -1 })
                .map_or(Error::posix(Errno::EMLINK), Ok)
        };
        let (old, link) = (
            self.directory(directory)?,
            Link { ino: inode.ino.0.into(), kind: inode.kind().into() },
        );
        let mut parent = old.clone();
        (inode.links, inode.changed) = (step(inode.links)?, now());
        if inode.is_directory() {
            (parent.links, inode.parent) = (step(parent.links)?, directory);
        }
        parent.touch();
        self.space.set(
            &entry_key(self.space.shared(), directory, name)?,
            has_it.then_some(link.as_bytes()),
        )?;
        if parent == old { Ok(()) } else { self.save(&parent) }
    }

    pub(super) fn attach(
        &mut self,
        directory: Ino,
        name: &OsStr,
        mut inode: Metadata,
    ) -> Result<Metadata> {
        self.set_name(directory, name, &mut inode, true)?;
        self.save(&inode).map(|()| inode)
    }

    pub(super) fn detach(
        &mut self,
        directory: Ino,
        name: &OsStr,
        mut inode: Metadata,
    ) -> Result<()> {
        if inode.is_directory() && !self.read_dir(inode.ino, 0, 1)?.is_empty() {
            return Error::posix(Errno::ENOTEMPTY);
        }
        self.set_name(directory, name, &mut inode, false)?;
        if inode.links > 0 && !inode.is_directory() {
            self.save(&inode)
        } else {
            self.abandon(inode)
        }
    }

    fn make(
        &mut self,
        directory: Ino,
        name: &OsStr,
        mut new: New,
        data: &[u8],
    ) -> Result<Metadata> {
        self.atomically(|files| {
            files.ensure_free(directory, name)?;
            let (parent, is_directory) =
                (files.directory(directory)?, new.mode & mode::TYPE == mode::DIRECTORY);
            if parent.mode & mode::SET_GROUP != 0 {
                (new.gid, new.mode) =
                    (parent.gid, new.mode | if is_directory { mode::SET_GROUP } else { 0 });
            }
            // A directory also has the name `.`.
            let mut inode = Metadata { links: is_directory.into(), ..files.new_inode(new)? };
            files.write_data(&mut inode, 0, data)?;
            files.attach(directory, name, inode)
        })
    }

    /// Makes a file, a directory, a device, a pipe or a socket.
    pub fn create(
        &mut self,
        directory: Ino,
        name: impl AsRef<OsStr>,
        new: New,
    ) -> Result<Metadata> {
        match new.mode >> 12 {
            0o01 | 0o02 | 0o04 | 0o06 | 0o10 | 0o14 => {
                self.make(directory, name.as_ref(), new, &[])
            }
            _ => Error::posix(Errno::EINVAL),
        }
    }

    /// Makes a symbolic link, with the owner of `new`.
    pub fn symlink(
        &mut self,
        directory: Ino,
        name: impl AsRef<OsStr>,
        target: impl AsRef<Path>,
        new: New,
    ) -> Result<Metadata> {
        match target.as_ref().as_os_str().as_bytes() {
            [] => Error::posix(Errno::ENOENT),
            target if target.len() > TARGET_BYTES_MAX => Error::posix(Errno::ENAMETOOLONG),
            target => self.make(
                directory,
                name.as_ref(),
                New { mode: mode::SYMLINK | 0o777, ..new },
                target,
            ),
        }
    }

    /// A symbolic link's target.
    pub fn read_link(&mut self, ino: Ino) -> Result<PathBuf> {
        match self.metadata(ino)? {
            inode if inode.kind() == mode::SYMLINK => {
                Ok(OsStr::from_bytes(&self.read_data(&inode, 0, TARGET_BYTES_MAX)?).into())
            }
            _ => Error::posix(Errno::EINVAL),
        }
    }

    /// Gives anything but a directory another name.
    pub fn link(&mut self, ino: Ino, directory: Ino, name: impl AsRef<OsStr>) -> Result<Metadata> {
        self.ensure_free(directory, name.as_ref())?;
        match self.metadata(ino)? {
            inode if inode.is_directory() => Error::posix(Errno::EPERM),
            inode if inode.links == 0 => Error::posix(Errno::ENOENT),
            inode => self.atomically(|files| files.attach(directory, name.as_ref(), inode)),
        }
    }

    /// Removes a name of anything but a directory.
    pub fn unlink(&mut self, directory: Ino, name: impl AsRef<OsStr>) -> Result<()> {
        match self.lookup(directory, &name)? {
            inode if inode.is_directory() => Error::posix(Errno::EISDIR),
            inode => self.atomically(|files| files.detach(directory, name.as_ref(), inode)),
        }
    }

    /// Removes an empty directory.
    pub fn rmdir(&mut self, directory: Ino, name: impl AsRef<OsStr>) -> Result<()> {
        match self.lookup(directory, &name)? {
            inode if !inode.is_directory() => Error::posix(Errno::ENOTDIR),
            inode => self.atomically(|files| files.detach(directory, name.as_ref(), inode)),
        }
    }

    /// Fails if moving `inode` into `directory` would cut it off from the root.
    fn ensure_outside(&mut self, inode: &Metadata, mut directory: Ino) -> Result<()> {
        for _ in 0..DEPTH_MAX {
            match directory {
                _ if !inode.is_directory() || directory == Ino::ROOT => return Ok(()),
                _ if directory == inode.ino => return Error::posix(Errno::EINVAL),
                _ => directory = self.directory(directory)?.parent,
            }
        }
        Error::posix(Errno::ELOOP)
    }

    /// Moves a name, given with its directory.
    pub fn rename(
        &mut self,
        from: (Ino, impl AsRef<OsStr>),
        to: (Ino, impl AsRef<OsStr>),
        how: Rename,
    ) -> Result<()> {
        let (from, to) = ((from.0, from.1.as_ref()), (to.0, to.1.as_ref()));
        let (mut moved, other) = (self.lookup(from.0, from.1)?, self.find(to.0, to.1)?);
        self.ensure_outside(&moved, to.0)?;
        self.atomically(|files| {
            let mut swapped = None;
            match (other, how) {
                (Some(_), Rename::Refuse) => return Error::posix(Errno::EEXIST),
                (None, Rename::Exchange) => return Error::posix(Errno::ENOENT),
                (None, _) => {}
                (Some(other), _) if other.ino == moved.ino => return Ok(()),
                (Some(mut other), Rename::Exchange) => {
                    files.ensure_outside(&other, from.0)?;
                    files.set_name(to.0, to.1, &mut other, false)?;
                    swapped = Some(other);
                }
                (Some(other), _) => match (moved.is_directory(), other.is_directory()) {
                    (true, false) => return Error::posix(Errno::ENOTDIR),
                    (false, true) => return Error::posix(Errno::EISDIR),
                    _ => files.detach(to.0, to.1, other)?,
                },
            }
            files.set_name(from.0, from.1, &mut moved, false)?;
            files.attach(to.0, to.1, moved)?;
            swapped.map_or(Ok(()), |other| files.attach(from.0, from.1, other).map(drop))
        })
    }

    /// Up to `most` entries after the one with this cookie, or from the start with 0; in no useful
    /// order, and without `.` and `..`.
    pub fn read_dir(&mut self, directory: Ino, cookie: u64, most: usize) -> Result<Vec<DirEntry>> {
        self.directory(directory)?;
        let entries = self.space.list(
            &directory.key_with(ENTRY, cookie.saturating_add(1)),
            &directory.key(ENTRY + 1),
            most,
        )?;
        let entry = |(key, value): &(Vec<u8>, Vec<u8>)| {
            let ((_, _, cookie, name), link) = (parse_key(key)?, parse::<Link>(value)?);
            Ok(DirEntry {
                name: OsStr::from_bytes(name).into(),
                ino: Ino(link.ino.get()),
                kind: link.kind.get(),
                cookie,
            })
        };
        entries.iter().map(entry).collect()
    }
}
