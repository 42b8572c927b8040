//! Hands a controller from the kernel's driver to VFIO, and back.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::libc;

use super::sysfs::{Disk, Slot, VFIO, attribute, names_in};
use super::{Address, DriveError};

/// The classes of the files through which a program can reach a drive.
const CLASSES: [&str; 5] = ["block", "bsg", "nvme", "nvme-generic", "scsi_generic"];

fn refuse<T>(text: String) -> Result<T, DriveError> {
    Err(DriveError::Unavailable(text))
}

fn write(path: impl AsRef<Path>, text: &str) -> Result<(), DriveError> {
    std::fs::write(&path, text).or_else(|error| {
        refuse(format!("cannot write {}: {error}; see `dmesg`", path.as_ref().display()))
    })
}

fn ensure_root() -> Result<(), DriveError> {
    if nix::unistd::geteuid().is_root() {
        Ok(())
    } else {
        refuse("only root can do this; use sudo".into())
    }
}

/// A device file's kind, as whether it is a block device, and its number as `MAJOR:MINOR`.
fn identity(path: impl AsRef<Path>) -> Option<(bool, String)> {
    let file = std::fs::metadata(path).ok()?;
    let (kind, number) = (file.file_type(), file.rdev());
    (kind.is_block_device() || kind.is_char_device()).then(|| {
        (kind.is_block_device(), format!("{}:{}", libc::major(number), libc::minor(number)))
    })
}

/// How the kernel's devices on a controller are being used, as far as this user can see.
pub fn user_of(slot: &Slot) -> Option<String> {
    let files = CLASSES.iter().flat_map(|&class| {
        slot.devices(class).into_iter().filter_map(move |name| {
            Some(((class == "block", attribute(format!("/sys/class/{class}/{name}/dev"))?), name))
        })
    });
    let files: Vec<_> = files.collect();
    let name_of =
        |found| files.iter().find(|(it, _)| *it == found).map(|(_, name)| format!("/dev/{name}"));
    let mounts = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    let mounted = String::from_utf8_lossy(&mounts).lines().find_map(|line| {
        let fields: Vec<_> = line.split(' ').collect();
        let name = name_of((true, fields.get(2)?.to_string()))?;
        Some(format!("{name} is mounted on {}; unmount it first", fields.get(4)?))
    });
    let looped = || {
        names_in(Path::new("/sys/block")).into_iter().find_map(|device| {
            let name =
                name_of(identity(attribute(format!("/sys/block/{device}/loop/backing_file"))?)?)?;
            Some(format!("{name} is in use by /dev/{device}; detach that first"))
        })
    };
    let exported = || {
        let within =
            |folder: PathBuf| names_in(&folder).into_iter().map(move |name| folder.join(name));
        let subsystems = within("/sys/kernel/config/nvmet/subsystems".into());
        subsystems.flat_map(|it| within(it.join("namespaces"))).find_map(|namespace| {
            let name = name_of(identity(attribute(namespace.join("device_path"))?)?)?;
            Some(format!("{name} is exported by {}; remove that first", namespace.display()))
        })
    };
    let opened = || {
        let ours = std::process::id();
        let processes =
            names_in(Path::new("/proc")).into_iter().filter_map(|it| it.parse::<u32>().ok());
        processes.filter(|&process| process != ours && !files.is_empty()).find_map(|process| {
            let folder = Path::new("/proc").join(format!("{process}/fd"));
            // Looking at any other file could hang on a dead server.
            let fds = names_in(&folder).into_iter().map(|fd| folder.join(fd));
            let mut devices =
                fds.filter(|fd| fd.read_link().is_ok_and(|it| it.starts_with("/dev")));
            let name = devices.find_map(|fd| name_of(identity(fd)?))?;
            Some(format!("{name} is in use by process {process}; stop that first"))
        })
    };
    mounted.or_else(looped).or_else(exported).or_else(opened)
}

/// Keeps anyone from mounting a controller's disks, and fails if anything has them.
fn seize(slot: &Slot) -> Result<Vec<File>, DriveError> {
    if let Some(user) = user_of(slot) {
        return refuse(format!("{}: {user}", slot.address));
    }
    let mut disks = Vec::new();
    for Disk { name, .. } in slot.disks() {
        let path = format!("/dev/{name}");
        let number = attribute(format!("/sys/class/block/{name}/dev")).map(|number| (true, number));
        if identity(&path) != number {
            return refuse(format!(
                "{path} is not here, so nothing says whether it is in use; run this on the host"
            ));
        }
        let opened =
            File::options().read(true).custom_flags(libc::O_EXCL | libc::O_NONBLOCK).open(&path);
        match opened.and_then(|disk| disk.sync_all().map(|()| disk)) {
            Ok(disk) => disks.push(disk),
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
                return refuse(format!(
                    "{}: {path} is in use: mounted, or part of swap, an array, a pool or a volume \
                     group; see `lsblk {path}`, and stop that first",
                    slot.address
                ));
            }
            Err(error) => return refuse(format!("{path}: {error}; see `dmesg`")),
        }
    }
    Ok(disks)
}

/// With no `driver`, the kernel chooses.
fn rebind(slot: &Slot, driver: Option<&str>) -> Result<Slot, DriveError> {
    let name = slot.address.to_string();
    write(slot.path().join("driver_override"), driver.unwrap_or("\n"))?;
    if slot.path().join("driver").exists() {
        write(slot.path().join("driver/unbind"), &name)?;
    }
    write("/sys/bus/pci/drivers_probe", &name)?;
    Slot::of_kind(slot.address, None)
}

fn load_module(name: &str) {
    // What counts is whether the driver is there afterwards.
    let _ = ["modprobe", "/sbin/modprobe"]
        .into_iter()
        .find_map(|program| std::process::Command::new(program).arg(name).output().ok());
}

/// Gives controllers to VFIO, and their groups to `owner`. If one is in use, none changes.
pub fn bind(addresses: &[Address], owner: Option<u32>) -> Result<(), DriveError> {
    let (mut slots, mut seized) = (Vec::<Slot>::new(), Vec::new());
    for &address in addresses {
        let slot = Slot::of_kind(address, None)?;
        slot.isolation(addresses)?;
        ensure_root()?;
        if slots.iter().all(|other| other.address != address) {
            seized.push(seize(&slot)?);
            slots.push(slot);
        }
    }
    load_module(VFIO);
    if !Path::new("/sys/bus/pci/drivers").join(VFIO).exists() {
        return refuse(format!(
            "the kernel lacks {VFIO}; install its modules, and run `modprobe {VFIO}`"
        ));
    }
    for slot in &slots {
        if !slot.is_bound() && !rebind(slot, Some(VFIO)).is_ok_and(|slot| slot.is_bound()) {
            rebind(slot, None)?;
            return refuse(format!("{VFIO} did not take {}; see `dmesg`", slot.address));
        }
        // Otherwise the kernel may cut its power, cache and all, as soon as a process is killed.
        write(slot.path().join("power/control"), "on")?;
        if let (Some(group), Some(_)) = (slot.group, owner) {
            std::os::unix::fs::chown(group.node(), owner, None)?;
        }
    }
    Ok(())
}

/// Gives a controller back to the kernel, and returns the driver that has taken it.
pub fn unbind(address: Address) -> Result<Option<String>, DriveError> {
    let slot = Slot::of_kind(address, None)?;
    if slot.driver.is_some() && !slot.is_bound() {
        return Ok(slot.driver);
    }
    ensure_root()?;
    let is_busy = |error: io::Error| error.raw_os_error() == Some(libc::EBUSY);
    if slot.group.is_some_and(|group| File::open(group.node()).is_err_and(is_busy)) {
        return refuse(format!("{address} is in use by a running process; stop that first"));
    }
    slot.kind.into_iter().for_each(|kind| load_module(&kind.to_string()));
    Ok(rebind(&slot, None)?.driver)
}
