//! The one IOMMU address space that all of a process's controllers share, so that an arena is
//! pinned and mapped once.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use nix::errno::Errno;
use nix::libc;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use rangemap::RangeSet;
use vfio_bindings::bindings::vfio as abi;

use super::iova::Windows;
use super::sysfs::{self, GroupId};
use super::{Address, BusAddress, DriveError, Mapping, Region, lock, wait_for};
use crate::PAGE_BYTES;

/// A killed process keeps its groups until the kernel has unpinned its memory.
const BUSY_WAIT: Duration = Duration::from_secs(5);

/// A container loses its mappings with its last group, so only groups keep one in use.
static GROUPS: Mutex<BTreeMap<GroupId, Weak<Group>>> = Mutex::new(BTreeMap::new());

/// VFIO's requests, as offsets from its first.
#[derive(Clone, Copy)]
pub(super) enum Request {
    SetIommu = 2,
    GroupStatus = 3,
    SetContainer = 4,
    DeviceFd = 6,
    RegionInfo = 8,
    SetIrqs = 10,
    IommuInfo = 12,
    Map = 13,
    Unmap = 14,
}

/// # Safety
/// `argument` must be what `request` takes.
pub(super) unsafe fn ioctl<T>(file: &File, request: Request, argument: *mut T) -> nix::Result<i32> {
    let number = libc::_IO(abi::VFIO_TYPE.into(), abi::VFIO_BASE + request as u32);
    // SAFETY: the caller's.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), number, argument) })
}

pub(super) struct Container {
    file: File,
    used: Mutex<RangeSet<u64>>,
    /// By their addresses in this process.
    leases: Mutex<BTreeMap<usize, Weak<Lease>>>,
}

struct Lease {
    container: Arc<Container>,
    bus: Range<u64>,
    region: Option<Region>,
}

pub(super) struct Group {
    file: File,
    pub container: Arc<Container>,
}

fn open(path: &str) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

fn unavailable(what: &str, error: impl std::fmt::Display) -> DriveError {
    DriveError::Unavailable(format!("VFIO cannot {what}: {error}; see `dmesg` and `skink doctor`"))
}

impl Group {
    pub fn open(id: GroupId, address: Address) -> Result<Arc<Self>, DriveError> {
        let mut groups = lock(&GROUPS);
        if let Some(group) = groups.get(&id).and_then(Weak::upgrade) {
            return Ok(group);
        }
        let is_busy = |error: &io::Error| error.raw_os_error() == Some(libc::EBUSY);
        let try_to = || Some(open(&id.node())).filter(|it| !it.as_ref().is_err_and(is_busy));
        let busy = "it is in use by another process; stop that first";
        let file = match wait_for(BUSY_WAIT, try_to) {
            None => return Err(DriveError::Unavailable(busy.to_owned())),
            Some(Err(error)) if error.kind() == io::ErrorKind::PermissionDenied => {
                return Err(DriveError::Unavailable(sysfs::forbidden(address, id)));
            }
            Some(file) => file.map_err(|error| unavailable("open its group", error))?,
        };
        let argsz = size_of::<abi::vfio_group_status>() as u32;
        let mut status = abi::vfio_group_status { argsz, flags: 0 };
        // SAFETY: the request fills that structure.
        unsafe { ioctl(&file, Request::GroupStatus, &raw mut status) }
            .map_err(|errno| unavailable("examine its group", errno))?;
        if status.flags & abi::VFIO_GROUP_FLAGS_VIABLE == 0 {
            return Err(unavailable("use its group", "a kernel driver holds part of it"));
        }
        let other = groups.values().find_map(Weak::upgrade);
        let container = match &other {
            Some(other) => other.container.clone(),
            None => Container::new().map_err(|error| unavailable("make a container", error))?,
        };
        let mut fd = container.file.as_raw_fd();
        // SAFETY: the request reads a descriptor.
        unsafe { ioctl(&file, Request::SetContainer, &raw mut fd) }
            .map_err(|errno| unavailable("attach its group", errno))?;
        if other.is_none() {
            container.choose_iommu()?;
        }
        let group = Arc::new(Self { file, container });
        groups.insert(id, Arc::downgrade(&group));
        Ok(group)
    }

    /// The kernel resets the controller, if it can.
    pub fn device(&self, address: Address) -> Result<File, DriveError> {
        let mut name = format!("{address}\0").into_bytes();
        // SAFETY: the request reads a terminated string, and returns a descriptor that is ours.
        unsafe {
            ioctl(&self.file, Request::DeviceFd, name.as_mut_ptr()).map(|fd| File::from_raw_fd(fd))
        }
        .map_err(|errno| unavailable("open it", errno))
    }
}

impl Container {
    fn new() -> io::Result<Arc<Self>> {
        if let Ok((_, most)) = getrlimit(Resource::RLIMIT_MEMLOCK) {
            let _ = setrlimit(Resource::RLIMIT_MEMLOCK, most, most);
        }
        let (used, leases) = Default::default();
        Ok(Arc::new(Self { file: open("/dev/vfio/vfio")?, used, leases }))
    }

    fn choose_iommu(&self) -> Result<(), DriveError> {
        let kind = std::ptr::without_provenance_mut::<u8>(abi::VFIO_TYPE1v2_IOMMU as usize);
        // SAFETY: the request takes a number.
        match unsafe { ioctl(&self.file, Request::SetIommu, kind) } {
            Err(Errno::EPERM) => Err(DriveError::Unavailable(
                "the IOMMU does not remap interrupts; turn that on in the firmware, or run \
                 `echo 1 >/sys/module/vfio_iommu_type1/parameters/allow_unsafe_interrupts`"
                    .to_owned(),
            )),
            result => result.map(drop).map_err(|errno| unavailable("set up the IOMMU", errno)),
        }
    }

    fn info(&self) -> io::Result<[u32; 1024]> {
        let mut info = [0u32; 1024];
        info[0] = size_of_val(&info) as u32;
        // SAFETY: the request fills no more than the size in the first word.
        unsafe { ioctl(&self.file, Request::IommuInfo, info.as_mut_ptr()) }?;
        Ok(info)
    }

    /// The smallest that the IOMMU maps. Linux lists none that is smaller than the processor's.
    pub fn page_bytes(&self) -> io::Result<usize> {
        let at = std::mem::offset_of!(abi::vfio_iommu_type1_info, iova_pgsizes) / 4;
        let sizes = self.info()?[at] as usize;
        Ok((sizes & sizes.wrapping_neg()).max(PAGE_BYTES))
    }

    /// What the IOMMU can translate, less what is reserved, as for interrupts.
    fn valid(&self) -> io::Result<Vec<Range<u64>>> {
        let info = self.info()?;
        let word = |at: usize| info.get(at / 4).copied().unwrap_or(0) as usize;
        let long = |at: usize| word(at) as u64 | (word(at + 4) as u64) << 32;
        let first = word(std::mem::offset_of!(abi::vfio_iommu_type1_info, cap_offset));
        let capabilities = std::iter::successors(Some(first), |&at| Some(word(at + 4)));
        let is_ranges =
            |&at: &usize| word(at) as u16 == abi::VFIO_IOMMU_TYPE1_INFO_CAP_IOVA_RANGE as u16;
        let Some(at) = capabilities.take_while(|&at| at != 0).find(is_ranges) else {
            return Err(io::Error::other("VFIO does not say which addresses the IOMMU has"));
        };
        let ranges = (at + 16..).step_by(16).take(word(at + 8));
        Ok(ranges.map(|at| long(at)..long(at + 8).saturating_add(1)).collect())
    }

    fn reserve(&self, bytes: u64) -> io::Result<Range<u64>> {
        let (valid, windows) = (self.valid()?, Windows::of_this_machine());
        let mut used = lock(&self.used);
        let found = windows.lowest_fit(&valid, &used, bytes);
        found.inspect(|bus| used.insert(bus.clone())).ok_or_else(|| {
            io::Error::other("the IOMMU has too few addresses; choose a smaller RAM cache")
        })
    }

    pub fn map(self: &Arc<Self>, region: Region) -> io::Result<Mapping> {
        let (addresses, mut leases) = (region.addresses(), lock(&self.leases));
        leases.retain(|_, lease| lease.strong_count() > 0);
        if let Some(lease) = leases.get(&addresses.start).and_then(Weak::upgrade) {
            return Ok(Mapping { start: BusAddress(lease.bus.start), _lease: lease });
        }
        let bus = self.reserve(addresses.len() as u64)?;
        let mut map = abi::vfio_iommu_type1_dma_map {
            argsz: size_of::<abi::vfio_iommu_type1_dma_map>() as u32,
            flags: abi::VFIO_DMA_MAP_FLAG_READ | abi::VFIO_DMA_MAP_FLAG_WRITE,
            vaddr: addresses.start as u64,
            iova: bus.start,
            size: bus.end - bus.start,
        };
        // SAFETY: the request reads that structure. The lease keeps the memory while it is mapped,
        // and the drivers give a controller the address only of what nothing else is using.
        if let Err(errno) = unsafe { ioctl(&self.file, Request::Map, &raw mut map) } {
            let needed: u64 = lock(&self.used).iter().map(|bus| bus.end - bus.start).sum();
            lock(&self.used).remove(bus);
            return Err(explain(errno, needed));
        }
        let lease = Arc::new(Lease { container: self.clone(), bus, region: Some(region) });
        leases.insert(addresses.start, Arc::downgrade(&lease));
        Ok(Mapping { start: BusAddress(lease.bus.start), _lease: lease })
    }
}

fn explain(errno: Errno, needed: u64) -> io::Error {
    let needed = needed.div_ceil(1 << 20);
    io::Error::other(match getrlimit(Resource::RLIMIT_MEMLOCK) {
        Ok((limit, _))
            if errno == Errno::ENOMEM && limit != RLIM_INFINITY && !sysfs::may_lock_all() =>
        {
            format!(
                "the drives need at least {needed} MiB of memory locked, and the memlock limit is {} KiB; \
                 run `{}`, or give the service LimitMEMLOCK=infinity",
                limit >> 10,
                sysfs::MEMLOCK_REMEDY
            )
        }
        _ => format!("cannot pin {needed} MiB for the drives: {errno}; choose a smaller RAM cache"),
    })
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut unmap = abi::vfio_iommu_type1_dma_unmap {
            argsz: size_of::<abi::vfio_iommu_type1_dma_unmap>() as u32,
            iova: self.bus.start,
            size: self.bus.end - self.bus.start,
            ..Default::default()
        };
        // SAFETY: with no flags, the request takes only that structure.
        match unsafe { ioctl(&self.container.file, Request::Unmap, &raw mut unmap) } {
            // The latter, if it went with the container's last group.
            Ok(_) | Err(Errno::EINVAL) => lock(&self.container.used).remove(self.bus.clone()),
            Err(_) => std::mem::forget(self.region.take()),
        }
    }
}
