//! NVMe commands through Linux's own host, on a namespace's character device.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use nix::libc;

use crate::nvme::{Command, Status};
use crate::{Errno, PAGE_BYTES};

/// `struct nvme_passthru_cmd64` of `linux/nvme_ioctl.h`.
#[derive(Default)]
#[repr(C)]
struct Raw {
    opcode: u8,
    flags: u8,
    reserved1: u16,
    nsid: u32,
    cdw2: u32,
    cdw3: u32,
    metadata: u64,
    address: u64,
    metadata_length: u32,
    length: u32,
    cdw10_to_15: [u32; 6],
    timeout_ms: u32,
    reserved2: u32,
    result: u64,
}

const _: () = assert!(size_of::<Raw>() == 80);
const ID: libc::Ioctl = libc::_IO(b'N' as u32, 0x40);
const IO64: libc::Ioctl = libc::_IOWR::<Raw>(b'N' as u32, 0x48);

/// An open `/dev/ngXnY`.
pub struct Passthrough {
    file: File,
    nsid: u32,
}

impl Passthrough {
    /// Fails if `path` is not an NVMe namespace.
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        // SAFETY: this request takes no argument.
        let nsid = Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), ID) })? as u32;
        Ok(Self { file, nsid })
    }

    /// Runs an I/O command on this namespace, and returns its status and result. `data` is sent or
    /// filled, as the opcode says. It may touch 256 pages, so a mebibyte must be aligned.
    pub fn run(&self, command: &Command, data: &mut [u8]) -> io::Result<(Status, u64)> {
        // Linux would take more now and then, when some of them happen to be adjacent.
        if data.as_ptr().addr() % PAGE_BYTES + data.len() > 256 * PAGE_BYTES {
            return Err(Errno::EINVAL.into());
        }
        let Command { cdw10, cdw11, cdw12, cdw13, cdw14, cdw15, .. } = *command;
        let mut raw = Raw {
            opcode: command.opcode,
            nsid: self.nsid,
            cdw2: command.cdw2.get(),
            cdw3: command.cdw3.get(),
            address: if data.is_empty() { 0 } else { data.as_mut_ptr().expose_provenance() as u64 },
            length: data.len().try_into().map_err(|_| Errno::EINVAL)?,
            cdw10_to_15: [cdw10, cdw11, cdw12, cdw13, cdw14, cdw15].map(|dword| dword.get()),
            ..Raw::default()
        };
        // SAFETY: `raw` has the request's layout, and the kernel is done with `data` on return.
        let status =
            Errno::result(unsafe { libc::ioctl(self.file.as_raw_fd(), IO64, &raw mut raw) })?;
        Ok((Status(status as u16), raw.result))
    }
}
