//! Polled block devices, the memory they transfer, and the NVMe structures.

mod arena;
mod crc;
mod device;
pub mod file;
pub mod hints;
pub mod memory;
pub mod model;
pub mod nvme;
pub mod passthrough;
pub mod sim;
mod uring;

pub use arena::{Allocator, Arena, PAGE_BYTES, Page};
pub use crc::{Crc, CrcStream};
pub use device::{Device, DeviceBlock, Errno, Io, Operation, Queue};
