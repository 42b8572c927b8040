//! The socket's file, which is put back if it is deleted or replaced.
//!
//! While it listens, its process also holds a record lock on the directory, which nobody can delete.
//! By that a command tells a socket that is lost from one that is yet to be made.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use nix::sys::stat::{Mode, fchmod};
use socket2::{Domain, SockAddr, Socket, Type};

const BACKLOG: i32 = 256;

/// Through the directory's descriptor, since a socket's path may have only 107 bytes.
pub(crate) fn path_in(directory: &File) -> PathBuf {
    format!("/proc/self/fd/{}/control.sock", directory.as_raw_fd()).into()
}

fn record_lock(kind: libc::c_int) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: 0, l_len: 0, l_pid: 0 }
}

/// Whether some process listens for `directory`, and its socket does not lead there.
pub(crate) fn is_lost(directory: &File) -> bool {
    let mut lock = record_lock(libc::F_WRLCK);
    fcntl(directory, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok()
        && libc::c_int::from(lock.l_type) != libc::F_UNLCK
        && UnixStream::connect(path_in(directory)).is_err()
}

type Inode = (u64, u64);

fn inode(path: &Path) -> io::Result<Inode> {
    path.symlink_metadata().map(|file| (file.dev(), file.ino()))
}

fn bind(path: &Path) -> io::Result<(UnixListener, Inode)> {
    // With the directory's lock held, whatever is there belongs to no living appliance.
    let _ = std::fs::remove_file(path);
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    // Before binding, so that the file never exists with a wider mode.
    fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
    socket.bind(&SockAddr::unix(path)?)?;
    socket.listen(BACKLOG)?;
    Ok((socket.into(), inode(path)?))
}

/// Its file goes when it is dropped.
pub(super) struct Listener {
    directory: File,
    socket: UnixListener,
    inode: Inode,
    has_warned: bool,
}

impl Listener {
    pub fn new(directory: File) -> io::Result<Self> {
        let (socket, inode) = bind(&path_in(&directory))?;
        // On a file system without such locks, commands only wait longer for a lost socket.
        let _ = fcntl(&directory, FcntlArg::F_OFD_SETLK(&record_lock(libc::F_RDLCK)));
        Ok(Self { directory, socket, inode, has_warned: false })
    }

    /// It does not wait.
    pub fn accept(&self) -> io::Result<UnixStream> {
        self.socket.accept().map(|(stream, _)| stream)
    }

    pub fn restore_if_lost(&mut self) {
        let path = path_in(&self.directory);
        if inode(&path).is_ok_and(|it| it == self.inode) {
            return;
        }
        match bind(&path) {
            Ok(bound) => {
                ((self.socket, self.inode), self.has_warned) = (bound, false);
                tracing::warn!("control.sock was deleted or replaced, and has been made again");
            }
            Err(_) if std::mem::replace(&mut self.has_warned, true) => {}
            Err(error) => tracing::warn!(
                "control.sock is lost, and cannot be made again: {error}; commands fail until it can"
            ),
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(path_in(&self.directory));
    }
}
