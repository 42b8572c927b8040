//! Waits for devices that appear late at boot. A mirror that is opened without a side must rebuild it.

use std::fs::File;
use std::io::{ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::libc::{ENODEV, ENOMEDIUM, ENXIO};
use sd_notify::NotifyState;
use skink_drivers::pci::sysfs::Slot;

use crate::config::Config;
use crate::devices::DeviceSpec;
use crate::directory::Directory;
use crate::inventory::Present;

/// Enough for disks that spin up in turn, and less than other commands wait for the directory.
const DRIVE_WAIT: Duration = Duration::from_secs(60);
/// For what is more likely gone than late: a file, or a device that the store has given up.
const BRIEF_WAIT: Duration = Duration::from_secs(6);
/// What systemd is asked to leave for opening the store: its own default for a start.
const START_MICROSECONDS: u32 = 90_000_000;
const SYMLINKS_MAX: usize = 40;

/// A block device may have its node before it has a medium.
fn is_file_absent(path: &Path) -> bool {
    match path.metadata() {
        Err(error) => error.kind() == ErrorKind::NotFound,
        Ok(file) if !file.file_type().is_block_device() => false,
        Ok(_) => match File::open(path).and_then(|mut it| it.seek(SeekFrom::End(0))) {
            Ok(bytes) => bytes == 0,
            Err(error) => matches!(error.raw_os_error(), Some(ENXIO | ENODEV | ENOMEDIUM)),
        },
    }
}

fn is_absent(spec: &DeviceSpec, base: &Path) -> bool {
    match spec {
        DeviceSpec::File(path, _) => is_file_absent(&base.join(path)),
        DeviceSpec::Drive(drive) => Slot::at(drive.address).is_none(),
        DeviceSpec::Volatile(..) | DeviceSpec::Missing => false,
    }
}

/// Whether it is on the PCI bus, or is under /dev or a link to there.
fn is_drive(spec: &DeviceSpec, base: &Path) -> bool {
    let DeviceSpec::File(path, _) = spec else { return true };
    let target = |link: &PathBuf| Some(link.parent()?.join(link.read_link().ok()?));
    let mut names = std::iter::successors(Some(base.join(path)), target).take(SYMLINKS_MAX);
    names.any(|name| name.starts_with("/dev"))
}

/// How long from the start to wait while these devices are `absent`.
fn patience(directory: &Directory, config: &Config, absent: &[&DeviceSpec]) -> Duration {
    let has_drive = absent.iter().any(|spec| is_drive(spec, directory.path()));
    let usual = if has_drive { DRIVE_WAIT } else { BRIEF_WAIT };
    let longest = config.device_wait.map_or(usual, |time| time.0);
    // What cannot be opened will not get better by waiting, and opening the store reports it.
    let is_needless = || {
        let present = Present::of(config, directory).ok();
        present.is_none_or(|it| skink_dataplane::has_all_trusted(&it.devices))
    };
    if longest > BRIEF_WAIT && is_needless() { BRIEF_WAIT } else { longest }
}

fn spell(specs: &[&DeviceSpec]) -> String {
    specs.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

pub fn wait(directory: &Directory, config: &Config) {
    let (devices, started) = (config.devices(), Instant::now());
    let (mut awaited, mut limit) = (Vec::<&DeviceSpec>::new(), Duration::ZERO);
    loop {
        let all = devices.iter().chain(&config.joining);
        let absent: Vec<_> = all.filter(|spec| is_absent(spec, directory.path())).collect();
        for spec in awaited.iter().filter(|spec| !absent.contains(spec)) {
            tracing::info!("{spec} has appeared");
        }
        if absent.is_empty() {
            return;
        }
        if absent != awaited {
            limit = patience(directory, config, &absent);
            if let left @ 1.. = limit.saturating_sub(started.elapsed()).as_millis().div_ceil(1000) {
                tracing::warn!("waiting up to {left} s for {} to appear", spell(&absent));
            }
            awaited = absent;
        }
        if started.elapsed() >= limit {
            let names = spell(&awaited);
            return tracing::warn!("{names} did not appear; to wait longer, give --device-wait");
        }
        let _ = sd_notify::notify(&[NotifyState::ExtendTimeoutUsec(START_MICROSECONDS)]);
        std::thread::sleep(Duration::from_millis(200));
    }
}
