//! Names like /dev/sda, which the kernel deals out afresh at each boot.

use std::path::{Path, PathBuf};

use crate::devices::DeviceSpec;

const PREFIXES: [&str; 11] =
    ["sd", "vd", "xvd", "hd", "nvme", "mmcblk", "pmem", "loop", "nbd", "dm-", "md"];

/// Of those that lead to `path`, the first by name, which prefers a model and a serial number to a WWN.
fn name_by_id(path: &Path) -> Option<PathBuf> {
    let device = path.canonicalize().ok()?;
    let links = Path::new("/dev/disk/by-id").read_dir().ok()?.flatten().map(|entry| entry.path());
    links.filter(|link| link.canonicalize().is_ok_and(|it| it == device)).min()
}

/// For a device that has been [anchored](DeviceSpec::anchored), if its name is of that kind.
pub fn warning(spec: &DeviceSpec) -> Option<String> {
    let DeviceSpec::File(path, _) = spec else { return None };
    let name = path.to_str()?.strip_prefix("/dev/").filter(|name| !name.contains('/'))?;
    PREFIXES.iter().any(|prefix| name.starts_with(prefix)).then(|| {
        let stable = name_by_id(path)
            .map_or("a name under /dev/disk".to_owned(), |link| link.display().to_string());
        format!(
            "{spec} may be another disk after a reboot, and the store would then lack this one. \
             With the appliance stopped, run `skink import` on all the devices, with {stable} for this one"
        )
    })
}
