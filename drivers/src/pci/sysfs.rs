//! What Linux says of the machine's PCI functions, and what stands in the way of driving one.

use std::fmt;
use std::path::{Path, PathBuf};

use super::{Address, DriveError};

pub(super) const DEVICES: &str = "/sys/bus/pci/devices";
/// The driver that hands functions to user space.
pub const VFIO: &str = "vfio-pci";
/// What turns an IOMMU on.
pub const IOMMU_REMEDY: &str = "turn on VT-d or AMD-Vi in the firmware, or give the virtual machine an \
    IOMMU, and add `intel_iommu=on iommu=pt` to the kernel's command line";
/// What lifts the limit on locked memory, for the shell that runs it.
pub const MEMLOCK_REMEDY: &str = "sudo prlimit --memlock=unlimited --pid $$";

/// A kind of controller that Skink can drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// NVMe over PCIe.
    Nvme,
    /// SATA.
    Ahci,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Nvme { "nvme" } else { "ahci" })
    }
}

/// Functions that the IOMMU cannot tell apart, and so must go to VFIO together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupId(pub u32);

impl GroupId {
    /// The file that gives access to it.
    pub fn node(self) -> String {
        format!("/dev/vfio/{}", self.0)
    }

    /// Its functions.
    pub fn members(self) -> Vec<Slot> {
        slots_in(Path::new(&format!("/sys/kernel/iommu_groups/{}/devices", self.0)))
    }
}

/// A PCI function, as it was when it was looked at.
#[derive(Clone, Debug)]
pub struct Slot {
    /// Its name.
    pub address: Address,
    /// `None` for anything but a controller of drives.
    pub kind: Option<Kind>,
    /// Who has it.
    pub driver: Option<String>,
    /// `None` if no IOMMU covers it.
    pub group: Option<GroupId>,
}

/// The names in a folder; none if it cannot be read.
pub(crate) fn names_in(folder: &Path) -> Vec<String> {
    let entries = folder.read_dir().into_iter().flatten().flatten();
    let mut names: Vec<_> = entries.filter_map(|it| it.file_name().into_string().ok()).collect();
    names.sort();
    names
}

pub(crate) fn attribute(path: impl AsRef<Path>) -> Option<String> {
    Some(std::fs::read_to_string(path).ok()?.trim().to_owned())
}

fn slots_in(folder: &Path) -> Vec<Slot> {
    names_in(folder).iter().filter_map(|name| Slot::at(name.parse().ok()?)).collect()
}

/// Every NVMe and AHCI controller.
pub fn controllers() -> Vec<Slot> {
    slots_in(Path::new(DEVICES)).into_iter().filter(|slot| slot.kind.is_some()).collect()
}

/// Whether the machine has one that is turned on.
pub fn has_iommu() -> bool {
    !names_in(Path::new("/sys/class/iommu")).is_empty()
}

/// Whether the memlock limit does not apply to this process.
pub fn may_lock_all() -> bool {
    const CAP_IPC_LOCK: u64 = 1 << 14;
    let status = attribute("/proc/self/status").unwrap_or_default();
    let digits = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    digits
        .and_then(|it| u64::from_str_radix(it.trim(), 16).ok())
        .is_some_and(|it| it & CAP_IPC_LOCK != 0)
}

pub(super) fn forbidden(address: Address, group: GroupId) -> String {
    format!(
        "{} belongs to another user; run `sudo skink device bind {address} --user $USER`",
        group.node()
    )
}

impl Slot {
    /// `None` if there is no such function.
    pub fn at(address: Address) -> Option<Self> {
        let path = Path::new(DEVICES).join(address.to_string());
        let target =
            |link| path.join(link).read_link().ok()?.file_name()?.to_str().map(str::to_owned);
        let kind = match attribute(path.join("class"))?.as_str() {
            "0x010802" => Some(Kind::Nvme),
            "0x010601" => Some(Kind::Ahci),
            _ => None,
        };
        let group = target("iommu_group").and_then(|id| id.parse().ok()).map(GroupId);
        Some(Self { address, kind, driver: target("driver"), group })
    }

    /// The controller at `address`, which must be of `kind` if that is given.
    pub fn of_kind(address: Address, kind: Option<Kind>) -> Result<Self, DriveError> {
        let remedy = "`skink doctor` lists the drives";
        let Some(slot) = Self::at(address) else {
            return Err(DriveError::Absent(format!(
                "there is no PCI device at {address}; {remedy}"
            )));
        };
        match (slot.kind, kind) {
            (None, _) => Err(DriveError::Unavailable(format!(
                "{address} is not an NVMe or AHCI controller; {remedy}"
            ))),
            (Some(is), Some(wanted)) if is != wanted => Err(DriveError::Unavailable(format!(
                "{address} is an {is} controller; name it as {is}:{address}{}",
                if is == Kind::Ahci { "/PORT" } else { "" }
            ))),
            _ => Ok(slot),
        }
    }

    pub(super) fn path(&self) -> PathBuf {
        Path::new(DEVICES).join(self.address.to_string())
    }

    /// Whether VFIO has it.
    pub fn is_bound(&self) -> bool {
        self.driver.as_deref() == Some(VFIO)
    }

    /// Its group, unless a kernel driver holds another function in it than those `coming` too.
    pub fn isolation(&self, coming: &[Address]) -> Result<GroupId, DriveError> {
        let Some(group) = self.group else {
            return Err(DriveError::Unavailable(format!(
                "no IOMMU covers {}; {IOMMU_REMEDY}. Or use the drive through the kernel, by its path in /dev",
                self.address
            )));
        };
        let is_harmless = |other: &Self| {
            other.address == self.address
                || coming.contains(&other.address)
                || other
                    .driver
                    .as_deref()
                    .is_none_or(|it| [VFIO, "pcieport", "pci-stub"].contains(&it))
        };
        let (mut others, mut commands) = (Vec::new(), Vec::new());
        for other in group.members().into_iter().filter(|other| !is_harmless(other)) {
            others.push(format!(
                "{} ({})",
                other.address,
                other.driver.as_deref().unwrap_or_default()
            ));
            commands.push(match other.kind {
                Some(_) => format!("`sudo skink device bind {} {}`", self.address, other.address),
                None => format!(
                    "`echo {} | sudo tee {}/driver/unbind`",
                    other.address,
                    other.path().display()
                ),
            });
        }
        if others.is_empty() {
            return Ok(group);
        }
        Err(DriveError::Unavailable(format!(
            "{} shares IOMMU group {} with {}, which the kernel drives; move it to another slot, or if \
             the machine can do without the rest, run {}",
            self.address,
            group.0,
            others.join(" and "),
            commands.join(" and ")
        )))
    }

    /// Its group, if this process could drive it now, unless another is.
    pub fn readiness(&self) -> Result<GroupId, DriveError> {
        use nix::unistd::{AccessFlags, eaccess};
        let (group, address) = (self.isolation(&[])?, self.address);
        if !self.is_bound() {
            return Err(DriveError::Unavailable(format!(
                "{address} is not bound to VFIO; run `sudo skink device bind {address}`"
            )));
        }
        match eaccess(group.node().as_str(), AccessFlags::R_OK | AccessFlags::W_OK) {
            Err(nix::Error::EACCES) => Err(DriveError::Unavailable(forbidden(address, group))),
            _ => Ok(group),
        }
    }

    /// The kernel's devices of one `class` that belong to it, such as `nvme0n1` of `block`.
    pub fn devices(&self, class: &str) -> Vec<String> {
        let (Ok(ours), folder) = (self.path().canonicalize(), Path::new("/sys/class").join(class))
        else {
            return Vec::new();
        };
        let is_below = |path: PathBuf| path.canonicalize().is_ok_and(|it| it.starts_with(&ours));
        let belongs = |name: &String| {
            // A namespace that may have several paths lies under a subsystem, beside its controllers.
            let Ok(path) = folder.join(name).canonicalize() else { return false };
            let subsystem = path
                .ancestors()
                .find(|it| it.parent().is_some_and(|up| up.ends_with("nvme-subsystem")));
            let shared =
                subsystem.is_some_and(|it| names_in(it).iter().any(|link| is_below(it.join(link))));
            (shared || path.starts_with(&ours))
                && attribute(path.join("hidden")).as_deref() != Some("1")
        };
        names_in(&folder).into_iter().filter(belongs).collect()
    }

    /// Its whole disks, while the kernel drives it.
    pub fn disks(&self) -> Vec<Disk> {
        let disk = |name: String| {
            let path = Path::new("/sys/class/block").join(&name).canonicalize().ok()?;
            let number = |path: PathBuf| attribute(path)?.parse::<u64>().ok();
            // The kernel counts ports from 1.
            let port = |folder: &Path| {
                number(folder.join("ata_port").join(folder.file_name()?).join("port_no"))
            };
            let unit = number(path.join("nsid"))
                .or_else(|| path.ancestors().find_map(port)?.checked_sub(1));
            let model =
                super::text_of(attribute(path.join("device/model")).unwrap_or_default().bytes());
            let bytes = number(path.join("size")).unwrap_or(0).saturating_mul(512);
            (!path.join("partition").exists()).then(|| Disk {
                name,
                model,
                bytes,
                unit: unit.map(|it| it as u32),
            })
        };
        self.devices("block").into_iter().filter_map(disk).collect()
    }
}

/// A drive that the kernel runs.
pub struct Disk {
    /// In `/dev`.
    pub name: String,
    /// Its maker's name for it.
    pub model: String,
    /// Its size.
    pub bytes: u64,
    /// Its namespace, or its port.
    pub unit: Option<u32>,
}
