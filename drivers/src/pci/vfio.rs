//! A real controller, through VFIO.
//!
//! This makes the requests itself. `vfio-ioctls` hides failed accesses to configuration space, and
//! panics when it drops a device that has been unplugged.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use memmap2::{MmapOptions, MmapRaw};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous};
use vfio_bindings::bindings::vfio as abi;

use super::container::{Group, Request, ioctl};
use super::sysfs::{Kind, Slot};
use super::{Address, DriveError, Function, GONE, Mapping, Region, fence, lock, wait_for};

/// In configuration space.
const COMMAND: u64 = 4;
const MEMORY_SPACE: u16 = 1 << 1;
const BUS_MASTER: u16 = 1 << 2;
const NO_INTERRUPTS: u16 = 1 << 10;

/// The kernel would let one process open a controller twice.
static OPEN: Mutex<BTreeSet<Address>> = Mutex::new(BTreeSet::new());

struct Turn(Address);

impl Drop for Turn {
    fn drop(&mut self) {
        lock(&OPEN).remove(&self.0);
    }
}

/// In the order in which they must be closed.
struct Held {
    device: File,
    configuration: u64,
    group: Arc<Group>,
    _turn: Turn,
}

pub(crate) struct Vfio {
    registers: MmapRaw,
    page_bytes: usize,
    recall: EventFd,
    held: Mutex<Option<Held>>,
}

fn region(device: &File, index: u32) -> io::Result<abi::vfio_region_info> {
    let argsz = size_of::<abi::vfio_region_info>() as u32;
    let mut info = abi::vfio_region_info { argsz, index, ..Default::default() };
    // SAFETY: the request fills no more than `argsz`.
    unsafe { ioctl(device, Request::RegionInfo, &raw mut info) }?;
    Ok(info)
}

impl Held {
    /// Reading it back waits for what the controller had already sent.
    fn command(&self, bits: u16) -> io::Result<()> {
        let (at, mut now) = (self.configuration + COMMAND, [0; 2]);
        self.device.write_all_at(&(MEMORY_SPACE | NO_INTERRUPTS | bits).to_le_bytes(), at)?;
        self.device.read_exact_at(&mut now, at)
    }
}

impl Vfio {
    pub fn open(address: Address, kind: Kind) -> Result<Arc<dyn Function>, DriveError> {
        let id = Slot::of_kind(address, Some(kind))?.readiness()?;
        // Its last user here may still be shutting it down.
        let turn = wait_for(Duration::from_secs(90), || {
            lock(&OPEN).insert(address).then(|| Turn(address))
        });
        let _turn = turn.ok_or_else(|| DriveError::Unavailable("it is open already".into()))?;
        let group = Group::open(id, address)?;
        let page_bytes = group.container.page_bytes()?;
        let device = group.device(address)?;
        let configuration = region(&device, abi::VFIO_PCI_CONFIG_REGION_INDEX)?.offset;
        let held = Held { device, configuration, group, _turn };
        held.command(0)?;

        let bar = region(&held.device, if kind == Kind::Nvme { 0 } else { 5 })?;
        let mapped =
            MmapOptions::new().offset(bar.offset).len(bar.size as usize).map_raw(&held.device);
        let registers = mapped.map_err(|error| {
            DriveError::Unavailable(format!(
                "its registers cannot be mapped ({error}), as when they share a page; boot with \
                 pci=resource_alignment={address}, or use the drive through the kernel"
            ))
        })?;
        let recall = EventFd::from_flags(EfdFlags::EFD_CLOEXEC).map_err(io::Error::from)?;
        let flags = abi::VFIO_IRQ_SET_DATA_EVENTFD | abi::VFIO_IRQ_SET_ACTION_TRIGGER;
        let mut irqs = [24, flags, abi::VFIO_PCI_REQ_IRQ_INDEX, 0, 1, recall.as_raw_fd() as u32];
        // SAFETY: those words are a `vfio_irq_set` with one descriptor.
        unsafe { ioctl(&held.device, Request::SetIrqs, irqs.as_mut_ptr()) }
            .map_err(io::Error::from)?;
        Ok(Arc::new(Self { registers, page_bytes, recall, held: Mutex::new(Some(held)) }))
    }

    #[inline]
    fn register(&self, offset: u32) -> Option<*mut u32> {
        let within = offset.is_multiple_of(4) && offset as usize + 4 <= self.registers.len();
        within.then(|| self.registers.as_mut_ptr().wrapping_add(offset as usize).cast())
    }

    fn with<T>(&self, work: impl FnOnce(&Held) -> io::Result<T>) -> io::Result<T> {
        work(lock(&self.held).as_ref().ok_or_else(|| io::Error::other("the drive has gone"))?)
    }
}

impl Function for Vfio {
    fn read(&self, offset: u32) -> u32 {
        // SAFETY: it is aligned and within the mapping, which no reference points into.
        let value = self.register(offset).map_or(GONE, |at| unsafe { at.read_volatile() });
        fence();
        u32::from_le(value)
    }

    fn write(&self, offset: u32, value: u32) {
        fence();
        if let Some(at) = self.register(offset) {
            // SAFETY: as for `read`.
            unsafe { at.write_volatile(value.to_le()) }
        }
    }

    fn register_bytes(&self) -> u64 {
        self.registers.len() as u64
    }

    fn allow_dma(&self) -> io::Result<()> {
        self.with(|held| held.command(BUS_MASTER))
    }

    fn page_bytes(&self) -> usize {
        self.page_bytes
    }

    fn map(&self, region: Region) -> io::Result<Mapping> {
        self.with(|held| held.group.container.map(region))
    }

    fn recall(&self) -> BorrowedFd<'_> {
        self.recall.as_fd()
    }

    fn release(&self) {
        let Some(held) = lock(&self.held).take() else { return };
        // If this fails, closing the device does the same.
        let _ = held.command(0);
        // The mapping would keep the device open, and a poller may yet ring a doorbell in it.
        let start = NonNull::new(self.registers.as_mut_ptr()).map(NonNull::expose_provenance);
        let bytes = NonZeroUsize::new(self.registers.len()).expect("it has registers");
        let (access, flags) = (
            ProtFlags::PROT_READ | ProtFlags::PROT_WRITE,
            MapFlags::MAP_PRIVATE | MapFlags::MAP_FIXED,
        );
        // SAFETY: it replaces, in one step, a mapping that is ours and that no reference points into.
        let _ = unsafe { mmap_anonymous(start, bytes, access, flags) };
    }
}

impl Drop for Vfio {
    fn drop(&mut self) {
        self.release();
    }
}
