//! Polled block devices, the memory they transfer, and the NVMe structures.
//!
//! Only what `skink_client` exports again is an interface for others.

pub mod ahci;
mod arena;
mod crc;
mod device;
pub mod fake;
pub mod file;
pub mod hints;
mod mapping;
pub mod memory;
pub mod model;
pub mod nvme;
pub mod passthrough;
pub mod pci;
pub mod sim;
pub mod ssd;

pub use arena::{Allocator, Arena, PAGE_BYTES, Page};
pub use crc::{Crc, CrcStream};
pub use device::{Device, DeviceBlock, DriveReport, Errno, Io, Operation, Queue};
