//! PCI functions, as the userspace drivers and the commands that set them up see them.

mod address;
pub mod binding;
mod container;
mod dma;
mod iova;
mod supervisor;
pub mod sysfs;
mod vfio;

use std::io;
use std::os::fd::BorrowedFd;

pub use address::Address;
pub use dma::{BusAddress, Mapping, Region};
pub(crate) use dma::{DmaMemory, DmaPages, fence};
pub(crate) use supervisor::{Charge, Claim, Claims, Supervisor, lock, wait_for};
pub use supervisor::{Patience, await_closing, shut_down_all};
pub(crate) use vfio::Vfio;

/// What a register reads as when nothing answers.
pub(crate) const GONE: u32 = u32::MAX;

/// One controller's registers, and its way to memory: a real one's, or a fake's.
pub trait Function: Send + Sync {
    /// All ones if the controller has gone, or has no such register.
    fn read(&self, offset: u32) -> u32;
    /// Earlier writes to memory are visible to the controller first.
    fn write(&self, offset: u32, value: u32);
    /// Where the registers end.
    fn register_bytes(&self) -> u64;
    /// It starts forbidden, since a killed process may have left the controller at work.
    fn allow_dma(&self) -> io::Result<()>;
    /// The smallest page that it can be given.
    fn page_bytes(&self) -> usize;
    /// Lets the controller reach `region`, which must be whole pages.
    fn map(&self, region: Region) -> io::Result<Mapping>;
    /// Becomes readable, for good, when the kernel wants the controller back.
    fn recall(&self) -> BorrowedFd<'_>;
    /// Gives the controller up. After this it reaches no memory, and its registers mean nothing.
    fn release(&self);
}

/// Why a drive could not be used.
#[derive(Clone, Debug, thiserror::Error)]
pub enum DriveError {
    /// There is nothing there.
    #[error("{0}")]
    Absent(String),
    /// It does not work.
    #[error("{0}")]
    Broken(String),
    /// It may well be sound, but this process cannot have it. The text has the remedy.
    #[error("{0}")]
    Unavailable(String),
}

impl From<io::Error> for DriveError {
    fn from(error: io::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

/// A fixed field of a drive's, with whatever is not printable left out.
pub(crate) fn text_of(field: impl IntoIterator<Item = u8>) -> String {
    let printable = field.into_iter().filter(|byte| (b' '..=b'~').contains(byte));
    printable.map(char::from).collect::<String>().trim().to_owned()
}
