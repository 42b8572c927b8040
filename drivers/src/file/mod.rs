//! A file or kernel block device, opened with O_DIRECT and held exclusively.

mod aio;
mod discard;
mod queue;
mod registration;
mod sysfs;
mod thermometer;
mod uring;
mod worker;

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use nix::fcntl::{FallocateFlags, fallocate};
use nix::libc;

use self::aio::Aio;
use self::discard::Discarder;
use self::queue::FileQueue;
use self::sysfs::BlockDevice;
use self::thermometer::Thermometer;
use self::uring::Uring;
use crate::device::{DEPTH, SATA_DEPTH};
use crate::{Arena, Device, Errno, PAGE_BYTES, Queue};

/// A killed process keeps its lock until its last write has landed, which is what fences it out.
const LOCK_WAIT: Duration = Duration::from_secs(2);

/// Why a file could not be used.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct FileError {
    /// The file.
    pub path: PathBuf,
    /// What is wrong with it.
    pub cause: Cause,
}

/// What is wrong with a file.
#[derive(Debug, thiserror::Error)]
pub enum Cause {
    /// Something else holds it.
    #[error("in use by another process, or mounted; stop that first")]
    InUse,
    /// It is a directory, a pipe or the like.
    #[error("not a regular file or a block device")]
    WrongKind,
    /// Its file system cannot bypass the page cache.
    #[error("its file system does not support O_DIRECT; use another file system")]
    NoDirectIo,
    /// Any other refusal.
    #[error("{0}")]
    System(#[from] io::Error),
}

/// See the [module](self).
pub struct FileDevice {
    name: String,
    file: Arc<File>,
    blocks: u64,
    seeks: bool,
    /// Only for a block device: a hole in a file would have to be allocated again, and might not be.
    discarder: Option<Discarder>,
    thermometer: Option<Thermometer>,
}

impl FileDevice {
    /// Opens an existing file or block device.
    pub fn open(path: &Path) -> Result<Self, FileError> {
        let open = || {
            let mut file = open_exclusive(path)?;
            let blocks = file.seek(SeekFrom::End(0))? / PAGE_BYTES as u64;
            let device = BlockDevice::of(&file.metadata()?);
            let seeks = device.as_ref().is_some_and(BlockDevice::rotates);
            let discards = device.as_ref().is_some_and(BlockDevice::discards);
            let sensors = device.map(|it| it.sensors()).filter(|it| !it.is_empty());
            Ok(Self {
                name: path.display().to_string(),
                file: Arc::new(file),
                blocks,
                seeks,
                discarder: discards.then(Discarder::start).transpose()?,
                thermometer: sensors.map(Thermometer::start).transpose()?,
            })
        };
        open().map_err(|cause| FileError { path: path.to_owned(), cause })
    }

    /// Makes a new file of `bytes`, with its space reserved, and opens it.
    pub fn create(path: &Path, bytes: u64) -> Result<Self, FileError> {
        let fail = |error: io::Error| FileError { path: path.to_owned(), cause: error.into() };
        let mut options = OpenOptions::new();
        let file = options.write(true).create_new(true).mode(0o600).open(path).map_err(fail)?;
        let created = (reserve(&file, bytes).and_then(|()| sync_parent(path)))
            .map_err(fail)
            .and_then(|()| Self::open(path));
        if created.is_err() {
            let _ = std::fs::remove_file(path);
        }
        created
    }

    /// Makes a regular file `bytes` long, with its space reserved.
    pub fn resize(&mut self, bytes: u64) -> Result<(), FileError> {
        reserve(&self.file, bytes)
            .map_err(|error| FileError { path: self.name.clone().into(), cause: error.into() })?;
        self.blocks = bytes / PAGE_BYTES as u64;
        Ok(())
    }
}

/// How this process reaches files and block devices.
pub enum Interface {
    /// The faster way.
    IoUring,
    /// Linux AIO. The text says why, and how to get io_uring.
    Aio(String),
}

/// Fails, with the remedy, if this process can use neither.
pub fn probe() -> io::Result<Interface> {
    let Err(refusal) = uring::ring() else { return Ok(Interface::IoUring) };
    aio::probe().map_err(|error| neither(&refusal, &error))?;
    Ok(Interface::Aio(fallback(&refusal)))
}

fn fallback(refusal: &io::Error) -> String {
    format!("using Linux AIO, which is slower, since {refusal}")
}

fn neither(uring: &io::Error, aio: &io::Error) -> io::Error {
    io::Error::other(format!("files and block devices need io_uring or Linux AIO. {uring}. {aio}"))
}

/// Makes the directory entry of `path` durable.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}

fn reserve(file: &File, bytes: u64) -> io::Result<()> {
    let length = i64::try_from(bytes).map_err(|_| Errno::EFBIG)?;
    // A doomed fallocate would fill the file system before it failed.
    let system = nix::sys::statvfs::fstatvfs(file)?;
    let available = system.blocks_available().saturating_mul(system.fragment_size());
    if system.blocks() > 0 && bytes.saturating_sub(file.metadata()?.len()) > available {
        return Err(Errno::ENOSPC.into());
    }
    match fallocate(file, FallocateFlags::empty(), 0, length) {
        Ok(()) | Err(Errno::EOPNOTSUPP) => {}
        Err(errno) => return Err(errno.into()),
    }
    file.set_len(bytes)?;
    file.sync_all()
}

fn open_exclusive(path: &Path) -> Result<File, Cause> {
    let kind = std::fs::metadata(path)?.file_type();
    let flags = match () {
        // O_EXCL makes the kernel refuse a device that is mounted, or part of an array.
        () if kind.is_block_device() => libc::O_DIRECT | libc::O_EXCL,
        () if kind.is_file() => libc::O_DIRECT,
        () => return Err(Cause::WrongKind),
    };
    let deadline = Instant::now() + LOCK_WAIT;
    let mut writable = true;
    loop {
        match OpenOptions::new().read(true).write(writable).custom_flags(flags).open(path) {
            Ok(file) => match file.try_lock() {
                Ok(()) => return Ok(file),
                Err(TryLockError::WouldBlock) => {}
                Err(TryLockError::Error(error)) => return Err(error.into()),
            },
            Err(error) => match error.raw_os_error() {
                Some(libc::EBUSY) => {}
                // A failing drive or file system turns read-only, and its data must stay in reach.
                Some(libc::EROFS | libc::EACCES | libc::EPERM) if writable => writable = false,
                Some(libc::EINVAL) => return Err(Cause::NoDirectIo),
                _ => return Err(error.into()),
            },
        }
        if Instant::now() >= deadline {
            return Err(Cause::InUse);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl Device for FileDevice {
    fn name(&self) -> &str {
        &self.name
    }

    fn blocks(&self) -> u64 {
        self.blocks
    }

    fn depth(&self) -> usize {
        if self.seeks { SATA_DEPTH } else { DEPTH }
    }

    fn seeks(&self) -> bool {
        self.seeks
    }

    fn deallocates(&self) -> bool {
        self.discarder.is_some()
    }

    fn allow_standby(&self, allowed: bool) {
        self.thermometer.iter().for_each(|it| it.pause(allowed && self.seeks));
    }

    fn celsius(&self) -> Option<i32> {
        self.thermometer.as_ref()?.celsius()
    }

    fn queue(&self, arena: &Arena) -> io::Result<Box<dyn Queue>> {
        static WARNING: Once = Once::new();
        let discards = self.discarder.as_ref().map(Discarder::for_queue).transpose()?;
        let (file, blocks) = (self.file.clone(), self.blocks);
        Ok(match Uring::new(file.as_fd(), arena) {
            Ok(engine) => Box::new(FileQueue::new(engine, file, blocks, discards)),
            Err(refusal) => {
                let engine = Aio::new(file.as_fd()).map_err(|error| neither(&refusal, &error))?;
                WARNING.call_once(|| tracing::warn!("{}", fallback(&refusal)));
                Box::new(FileQueue::new(engine, file, blocks, discards))
            }
        })
    }
}
