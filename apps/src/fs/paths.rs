//! Whole paths. They start at the file system's own root, with or without a slash.

use std::ffi::OsStr;
use std::path::{Component, Path};

use nix::errno::Errno;

use super::{Files, Ino, Metadata, New, mode};
use crate::{Error, Result};

const SYMLINKS_MAX: u32 = 40;

fn split(path: &Path) -> Result<(&Path, &OsStr)> {
    path.parent().zip(path.file_name()).map_or(Error::posix(Errno::EISDIR), Ok)
}

impl Files<'_> {
    fn walk(
        &mut self,
        mut at: Metadata,
        path: &Path,
        creates: bool,
        symlinks: &mut u32,
    ) -> Result<Metadata> {
        for component in path.components() {
            at = match component {
                Component::RootDir | Component::Prefix(_) => self.metadata(Ino::ROOT)?,
                _ if !at.is_directory() => return Error::posix(Errno::ENOTDIR),
                Component::CurDir => at,
                Component::ParentDir => self.metadata(at.parent)?,
                Component::Normal(name) => match self.find(at.ino, name)? {
                    None if creates => {
                        self.create(at.ino, name, New::own(mode::DIRECTORY | 0o755))?
                    }
                    None => return Error::posix(Errno::ENOENT),
                    Some(found) if found.kind() != mode::SYMLINK => found,
                    Some(link) => {
                        *symlinks =
                            symlinks.checked_sub(1).map_or(Error::posix(Errno::ELOOP), Ok)?;
                        let target = self.read_link(link.ino)?;
                        self.walk(at, &target, false, symlinks)?
                    }
                },
            };
        }
        Ok(at)
    }

    fn walk_from_root(&mut self, path: &Path, creates: bool) -> Result<Metadata> {
        let root = self.metadata(Ino::ROOT)?;
        self.walk(root, path, creates, &mut { SYMLINKS_MAX })
    }

    /// What a path leads to, through any symbolic links.
    pub fn resolve(&mut self, path: impl AsRef<Path>) -> Result<Metadata> {
        self.walk_from_root(path.as_ref(), false)
    }

    /// Makes a file with this data, and the directories that it needs. It takes the place, the owner
    /// and the permissions of one that is there, as a rename would.
    pub fn put(&mut self, path: impl AsRef<Path>, data: &[u8]) -> Result<Metadata> {
        self.atomically(|files| {
            let mut inode = files.new_inode(New::own(mode::FILE | 0o644))?;
            let (directory, name) = files.make_way(path.as_ref(), &mut inode)?;
            files.write_data(&mut inode, 0, data)?;
            files.attach(directory, name, inode)
        })
    }

    /// Frees the name that a file is to get.
    pub(super) fn make_way<'p>(
        &mut self,
        path: &'p Path,
        inode: &mut Metadata,
    ) -> Result<(Ino, &'p OsStr)> {
        if path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Error::posix(Errno::EISDIR);
        }
        let (parent, name) = split(path)?;
        let directory = self.walk_from_root(parent, true)?.ino;
        match self.find(directory, name)? {
            Some(old) if old.is_directory() => return Error::posix(Errno::EISDIR),
            Some(old) => {
                if old.kind() == mode::FILE {
                    (inode.mode, inode.uid, inode.gid) =
                        (old.mode & !(mode::SET_USER | mode::SET_GROUP), old.uid, old.gid);
                }
                self.detach(directory, name, old)?;
            }
            None => {}
        }
        Ok((directory, name))
    }

    /// Removes a name, which may be that of an empty directory.
    pub fn remove(&mut self, path: impl AsRef<Path>) -> Result<()> {
        let (parent, name) = split(path.as_ref())?;
        let directory = self.resolve(parent)?.ino;
        let inode = self.lookup(directory, name)?;
        self.atomically(|files| files.detach(directory, name, inode))
    }
}
