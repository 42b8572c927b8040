//! The kernel's requests, each as one transaction. The kernel is told to cache nothing, so every mount
//! sees every change at once.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::*;
use nix::libc;
use skink_client::{IoError, TRANSFER_BYTES_MAX};

use super::mount::Server;
use super::{Changes, Files, Ino, Metadata, NAME_BYTES_MAX, New, Rename, mode, records};
use crate::space::BLOCK;
use crate::{Error, Result};

const UNCACHED: &Duration = &Duration::ZERO;
/// The least that an entry takes of an answer.
const ENTRY_BYTES_MIN: usize = 32;

pub(super) struct Fuse(pub Arc<Server>);

fn errno(error: Error) -> Errno {
    use skink_client::Error::Store;
    match error {
        Error::Posix(errno) => Errno::from_i32(errno),
        Error::Client(Store(IoError::Reserved)) => Errno::from_i32(nix::libc::EBADE),
        Error::Full | Error::Client(Store(IoError::Full)) => Errno::ENOSPC,
        Error::Client(Store(IoError::WriteProtected | IoError::ReadOnly)) => Errno::EROFS,
        error => {
            tracing::error!("{error}");
            Errno::EIO
        }
    }
}

fn kind(mode: u32) -> FileType {
    match mode & mode::TYPE {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        libc::S_IFSOCK => FileType::Socket,
        _ => FileType::RegularFile,
    }
}

fn attributes(inode: &Metadata) -> FileAttr {
    FileAttr {
        ino: INodeNo(inode.ino.0),
        size: inode.size,
        blocks: inode.blocks.saturating_mul(BLOCK as u64 / 512),
        atime: inode.accessed,
        mtime: inode.modified,
        ctime: inode.changed,
        crtime: SystemTime::UNIX_EPOCH,
        kind: kind(inode.mode),
        perm: inode.mode as u16 & 0o7777,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.rdev,
        // Programs size their buffers by it, and each write is a durable commit.
        blksize: 128 << 10,
        flags: 0,
    }
}

fn new(mode: u32, owner: Owner, rdev: u32) -> New {
    New { mode, uid: owner.uid, gid: owner.gid, rdev }
}

macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $ok:expr) => {
        match $result {
            Ok($value) => $ok,
            Err(error) => $reply.error(errno(error)),
        }
    };
}

fn entry(reply: ReplyEntry, result: Result<Metadata>) {
    answer!(reply, result, inode => reply.entry(UNCACHED, &attributes(&inode), Generation(0)))
}

fn done(reply: ReplyEmpty, result: Result<()>) {
    answer!(reply, result, () => reply.ok())
}

/// As a write by a user without privilege does.
fn drop_privileges(files: &mut Files<'_>, ino: Ino) -> Result<()> {
    let old = files.metadata(ino)?.mode;
    let new = old & !mode::SET_USER & !if old & libc::S_IXGRP != 0 { mode::SET_GROUP } else { 0 };
    if new == old {
        Ok(())
    } else {
        files.change(ino, Changes { permissions: Some(new), ..Changes::default() }).map(drop)
    }
}

impl Filesystem for Fuse {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP
            | InitFlags::FUSE_AUTO_INVAL_DATA
            | InitFlags::FUSE_PARALLEL_DIROPS;
        let _ = config.add_capabilities(wanted & config.capabilities());
        let _ = config.set_max_write(TRANSFER_BYTES_MAX as u32);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        entry(reply, self.0.look(|files| files.lookup(Ino(parent.0), name)));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.0.look(|files| files.metadata(Ino(ino.0))), inode => reply.attr(UNCACHED, &attributes(&inode)));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        permissions: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let time =
            |time| if let TimeOrNow::SpecificTime(time) = time { time } else { records::now() };
        let changes = Changes {
            permissions,
            uid,
            gid,
            size,
            accessed: accessed.map(time),
            modified: modified.map(time),
        };
        let changed = self.0.change(|files| files.change(Ino(ino.0), changes));
        answer!(reply, changed, inode => reply.attr(UNCACHED, &attributes(&inode)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let target = self.0.look(|files| files.read_link(Ino(ino.0)));
        answer!(reply, target, target => reply.data(target.as_os_str().as_bytes()));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        entry(
            reply,
            self.0.change(|files| files.create(Ino(parent.0), name, new(mode, owner, rdev))),
        );
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.mknod(request, parent, name, mode | mode::DIRECTORY, umask, 0, owner, reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(reply, self.0.change(|files| files.unlink(Ino(parent.0), name)));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(reply, self.0.change(|files| files.rmdir(Ino(parent.0), name)));
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        entry(
            reply,
            self.0.change(|files| files.symlink(Ino(parent.0), name, target, new(0, owner, 0))),
        );
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::Refuse,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        done(
            reply,
            self.0.change(|files| {
                files.rename((Ino(parent.0), name), (Ino(new_parent.0), new_name), how)
            }),
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        entry(reply, self.0.change(|files| files.link(Ino(ino.0), Ino(parent.0), name)));
    }

    fn open(&self, _: &Request, ino: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        // Counted first: then either an unlink sees this, or this sees the unlink.
        let was_open = self.0.opened(Ino(ino.0));
        let result = self.0.look(|files| match files.metadata(Ino(ino.0))? {
            inode if inode.links == 0 && !was_open => Err(Error::Posix(libc::ESTALE)),
            _ => Ok(()),
        });
        let result = result.inspect_err(|_| self.0.closed(Ino(ino.0)));
        answer!(reply, result, () => reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        match self.0.change(|files| files.create(Ino(parent.0), name, new(mode, owner, 0))) {
            // Another mount was quicker. This makes the kernel look again, and check its permissions.
            Err(Error::Posix(libc::EEXIST)) if flags & libc::O_EXCL == 0 => {
                reply.error(Errno::ESTALE)
            }
            Err(error) => reply.error(errno(error)),
            Ok(inode) => {
                self.0.opened(inode.ino);
                reply.created(
                    UNCACHED,
                    &attributes(&inode),
                    Generation(0),
                    FileHandle(0),
                    FopenFlags::FOPEN_DIRECT_IO,
                );
            }
        }
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        answer!(reply, self.0.look(|files| files.read(Ino(ino.0), offset, length as usize)), data => reply.data(&data));
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        // The kernel does not know where another mount has moved the end to.
        let appends = flags.0 & libc::O_APPEND != 0 && !how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let written = self.0.change(|files| {
            if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                drop_privileges(files, Ino(ino.0))?;
            }
            if appends {
                files.append(Ino(ino.0), data).map(drop)
            } else {
                files.write(Ino(ino.0), offset, data)
            }
        });
        answer!(reply, written, () => reply.written(data.len() as u32));
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.0.closed(Ino(ino.0));
        reply.ok();
    }

    /// Each change of this mount is durable already; this is for those that it has seen others make.
    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        done(reply, self.0.flush());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        done(reply, self.0.flush());
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        cookie: u64,
        mut reply: ReplyDirectory,
    ) {
        let most = reply.remaining_capacity() / ENTRY_BYTES_MIN;
        let listed = self.0.look(|files| {
            Ok((files.metadata(Ino(ino.0))?.parent, files.read_dir(Ino(ino.0), cookie, most)?))
        });
        answer!(reply, listed, (parent, entries) => {
            let dots = [(ino.0, 1, "."), (parent.0, 2, "..")].map(|(ino, at, name)| (ino, at, mode::DIRECTORY, OsStr::new(name)));
            let named = entries.iter().map(|it| (it.ino.0, it.cookie, it.kind, &*it.name));
            let mut all = dots.into_iter().filter(|dot| dot.1 > cookie).chain(named);
            all.any(|(ino, cookie, mode, name)| reply.add(INodeNo(ino), cookie, kind(mode), name));
            reply.ok()
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer!(reply, self.0.look(|files| files.usage()), usage => {
            let [size, free] = [usage.size, usage.free].map(|bytes| bytes / BLOCK as u64);
            // Inodes are not set aside, so there is no count of them.
            reply.statfs(size, free, free, 0, 0, BLOCK as u32, NAME_BYTES_MAX as u32, BLOCK as u32)
        });
    }
}
