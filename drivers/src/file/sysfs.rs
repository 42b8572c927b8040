//! What Linux says of a block device.

use std::fs::Metadata;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::libc;

use crate::pci::sysfs::{attribute, names_in};

/// Linux calls every disk rotational that does not deny it, and those behind these seldom do.
const VIRTUAL_DRIVERS: [&str; 4] = ["virtio_blk", "virtio_scsi", "hv_storvsc", "vmw_pvscsi"];

/// The folder of a whole disk, array or logical volume.
pub(super) struct BlockDevice(PathBuf);

impl BlockDevice {
    /// `None` for a regular file.
    pub fn of(file: &Metadata) -> Option<Self> {
        let (major, minor) = (libc::major(file.rdev()), libc::minor(file.rdev()));
        let folder = format!("/sys/dev/block/{major}:{minor}");
        file.file_type().is_block_device().then(|| Self::at(Path::new(&folder)))?
    }

    /// For a partition, its disk.
    fn at(folder: &Path) -> Option<Self> {
        let mut folder = folder.canonicalize().ok()?;
        if folder.join("partition").exists() {
            folder.pop();
        }
        Some(Self(folder))
    }

    /// What an array or a logical volume is made of.
    fn parts(&self) -> Vec<Self> {
        entries(&self.0.join("slaves"), "").filter_map(|part| Self::at(&part)).collect()
    }

    fn number(&self, name: &str) -> u64 {
        attribute(self.0.join(name)).and_then(|it| it.parse().ok()).unwrap_or(0)
    }

    fn is_virtual(&self) -> bool {
        let driver = |folder: &Path| folder.join("driver").read_link().ok();
        let mut drivers = self.0.ancestors().filter_map(driver);
        drivers.any(|driver| VIRTUAL_DRIVERS.iter().any(|name| driver.ends_with(name)))
    }

    /// Whether SCSI's Block Device Characteristics page gives its revolutions per minute.
    fn states_a_speed(&self) -> bool {
        let page = std::fs::read(self.0.join("device/vpd_pgb1")).unwrap_or_default();
        matches!(page[..], [_, _, _, _, high, low, ..] if u16::from_be_bytes([high, low]) > 0x400)
    }

    pub fn rotates(&self) -> bool {
        let parts = self.parts();
        self.number("queue/rotational") == 1
            && (!self.is_virtual() || self.states_a_speed())
            && (parts.is_empty() || parts.iter().any(Self::rotates))
    }

    pub fn discards(&self) -> bool {
        self.number("queue/discard_max_bytes") > 0
    }

    /// The files that hold the temperatures of its drives.
    pub fn sensors(&self) -> Vec<PathBuf> {
        let device = self.0.join("device");
        // A namespace that may have several paths belongs to a subsystem, which lists controllers.
        let owners = entries(&device, "nvme").chain([device.clone()]);
        let monitors = owners.flat_map(|owner| {
            entries(&owner, "hwmon").chain(entries(&owner.join("hwmon"), "hwmon"))
        });
        let own = monitors.map(|monitor| monitor.join("temp1_input")).filter(|it| it.exists());
        own.chain(self.parts().iter().flat_map(Self::sensors)).collect()
    }
}

fn entries(folder: &Path, prefix: &'static str) -> impl Iterator<Item = PathBuf> + use<> {
    let (names, folder) = (names_in(folder), folder.to_owned());
    names.into_iter().filter(move |name| name.starts_with(prefix)).map(move |it| folder.join(it))
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Tree(tempfile::TempDir);

    impl Tree {
        /// Each entry is a file and its contents, or a link and, after `@`, its target.
        fn new(entries: &[(&str, &[u8])]) -> Self {
            let root = tempfile::tempdir().unwrap();
            for (name, contents) in entries {
                let path = root.path().join(name);
                std::fs::create_dir_all(path.parent().unwrap()).unwrap();
                match contents.strip_prefix(b"@").map(|it| str::from_utf8(it).unwrap()) {
                    Some(target) => std::os::unix::fs::symlink(root.path().join(target), path),
                    None => std::fs::write(path, contents),
                }
                .unwrap();
            }
            Self(root)
        }

        fn device(&self, folder: &str) -> BlockDevice {
            BlockDevice::at(&self.0.path().join(folder)).unwrap()
        }
    }

    #[test]
    fn a_virtual_disk_spins_only_if_it_states_a_speed() {
        let tree = Tree::new(&[
            ("ata/sda/queue/rotational", b"1\n"),
            ("ata/sda/sda1/partition", b"1\n"),
            ("ata/sdb/queue/rotational", b"0\n"),
            ("virtio0/driver", b"@drivers/virtio_blk"),
            ("virtio0/block/vda/queue/rotational", b"1\n"),
            ("virtio0/block/vda/vda1/partition", b"1\n"),
            ("virtio1/driver", b"@drivers/virtio_scsi"),
            ("virtio1/host/sdc/queue/rotational", b"1\n"),
            ("virtio1/host/sdc/device/vpd_pgb1", b"\0\xb1\0\x3c\0\0"),
            ("virtio1/host/sdd/queue/rotational", b"1\n"),
            ("virtio1/host/sdd/device/vpd_pgb1", b"\0\xb1\0\x3c\x1c\x20"),
            ("dm-0/queue/rotational", b"1\n"),
            ("dm-0/slaves/vda1", b"@virtio0/block/vda/vda1"),
            ("md0/queue/rotational", b"1\n"),
            ("md0/slaves/dm-0", b"@dm-0"),
            ("md0/slaves/sda1", b"@ata/sda/sda1"),
        ]);
        for folder in ["ata/sda", "ata/sda/sda1", "virtio1/host/sdd", "md0"] {
            assert!(tree.device(folder).rotates(), "{folder}");
        }
        for folder in ["ata/sdb", "virtio0/block/vda/vda1", "virtio1/host/sdc", "dm-0"] {
            assert!(!tree.device(folder).rotates(), "{folder}");
        }
    }

    #[test]
    fn the_sensors_of_every_drive_under_a_device_are_found() {
        let tree = Tree::new(&[
            ("sda/device/hwmon/hwmon1/temp1_input", b"31000\n"),
            ("nvme0/hwmon2/temp1_input", b"42850\n"),
            ("nvme0/nvme0n1/device", b"@nvme0"),
            ("nvme1/hwmon3/temp1_input", b"53000\n"),
            ("subsystem/nvme1", b"@nvme1"),
            ("subsystem/nvme1n1/device", b"@subsystem"),
            ("vda/size", b"8\n"),
            ("md0/slaves/nvme0n1", b"@nvme0/nvme0n1"),
            ("md0/slaves/nvme1n1", b"@subsystem/nvme1n1"),
            ("md0/slaves/sda", b"@sda"),
            ("md0/slaves/vda", b"@vda"),
        ]);
        let readings: Vec<_> = tree.device("md0").sensors().iter().filter_map(attribute).collect();
        assert_eq!(readings, ["42850", "53000", "31000"]);
    }
}
