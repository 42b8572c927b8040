//! How devices are spelled, and opening them.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, bail};
use skink_dataplane::{BLOCK_BYTES, Devices, FormatOptions};
use skink_drivers::Device;
use skink_drivers::file::FileDevice;
use skink_drivers::memory::MemoryDevice;
use skink_drivers::model::{Clock, ModelDevice};

use crate::units::Size;

const MEMORY_BYTES_MAX: u64 = 1 << 40;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DeviceSpec {
    /// With a size, `format` creates the file.
    File(PathBuf, Option<Size>),
    Volatile(Medium, Size),
}

/// What a volatile device behaves like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    Memory,
    Disk,
    Ssd,
}

impl Medium {
    fn prefix(self) -> &'static str {
        match self {
            Self::Memory => "mem:",
            Self::Disk => "model-hdd:",
            Self::Ssd => "model-ssd:",
        }
    }

    /// The medium that `text` starts with, and the rest.
    fn split(text: &str) -> Option<(Self, &str)> {
        [Self::Memory, Self::Disk, Self::Ssd]
            .into_iter()
            .find_map(|medium| Some((medium, text.strip_prefix(medium.prefix())?)))
    }
}

impl FromStr for DeviceSpec {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some((medium, size)) = Medium::split(text) {
            let size: Size = size.parse()?;
            return if size.0 <= MEMORY_BYTES_MAX {
                Ok(Self::Volatile(medium, size))
            } else {
                Err("a volatile device has 1 TiB at most")
            };
        }
        if !Path::new(text).exists() {
            if ["nvme:", "ahci:"].iter().any(|kind| text.starts_with(kind)) {
                return Err("this kind of device is not supported; give a path, or mem:SIZE");
            }
            let (parent, _) = text
                .rsplit_once('/')
                .filter(|(parent, _)| Path::new(parent).is_dir())
                .unwrap_or_default();
            if text[parent.len()..].contains([',', '+']) {
                return Err("mirrors and stripes are not supported; give one device for each link");
            }
        }
        // Names under /dev/disk have colons and numbers of their own.
        match text.rsplit_once(':').filter(|_| !Path::new(text).exists()) {
            Some((path, size)) if !path.is_empty() && !size.contains('/') => {
                Ok(Self::File(path.into(), Some(size.parse()?)))
            }
            _ => Self::existing(text),
        }
    }
}

impl fmt::Display for DeviceSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path, _) if Medium::split(&path.to_string_lossy()).is_some() => {
                write!(f, "./{}", path.display())
            }
            Self::File(path, _) => path.display().fmt(f),
            Self::Volatile(medium, size) => write!(f, "{}{}", medium.prefix(), size.exact()),
        }
    }
}

impl DeviceSpec {
    /// As skink.toml spells it, where nothing is created and so no path ends in a size.
    pub fn existing(text: &str) -> Result<Self, &'static str> {
        match text {
            "" => Err("a device needs a path"),
            _ if Medium::split(text).is_some() => text.parse(),
            _ => Ok(Self::File(text.into(), None)),
        }
    }

    pub fn is_volatile(&self) -> bool {
        matches!(self, Self::Volatile(..))
    }

    /// Relative paths start from `base`.
    pub fn open(&self, base: &Path) -> Result<Arc<dyn Device>> {
        Ok(match self {
            Self::File(path, _) => Arc::new(FileDevice::open(&base.join(path))?),
            Self::Volatile(medium, size) => {
                let (name, blocks, clock) =
                    (self.to_string(), size.0 / BLOCK_BYTES, Clock::Real(Instant::now()));
                match medium {
                    Medium::Memory => Arc::new(MemoryDevice::new(&name, blocks)),
                    Medium::Disk => Arc::new(ModelDevice::disk(&name, blocks, clock)),
                    Medium::Ssd => Arc::new(ModelDevice::ssd(&name, blocks, clock)),
                }
            }
        })
    }

    /// As skink.toml in `directory` should name it: relative if inside, so that the two can move
    /// together. Symbolic links stay, since they are the names that survive a reboot.
    pub fn anchored(&self, directory: &Path) -> Result<Self> {
        let Self::File(path, _) = self else { return Ok(self.clone()) };
        let path = std::path::absolute(path)?;
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            return Ok(Self::File(path, None));
        };
        let path = parent.canonicalize()?.join(name);
        if path.to_str().is_none() {
            bail!(
                "{}: skink.toml cannot name a path that is not UTF-8; move the device",
                path.display()
            );
        }
        Ok(Self::File(
            path.strip_prefix(directory.canonicalize()?).unwrap_or(&path).to_owned(),
            None,
        ))
    }
}

/// Whether the store lasts only as long as the process.
pub fn all_volatile(specs: &[DeviceSpec]) -> Result<bool> {
    let volatile = specs.iter().filter(|spec| spec.is_volatile()).count();
    if volatile != 0 && volatile != specs.len() {
        bail!(
            "a volatile link would take the whole store with it; make all links volatile, or none"
        );
    }
    Ok(volatile > 0)
}

/// Opens a store's devices. A volatile store is made afresh.
pub fn open_all(specs: &[DeviceSpec], base: &Path) -> Result<Devices> {
    let is_gone = |spec: &&DeviceSpec| matches!(spec, DeviceSpec::File(path, _) if base.join(path).try_exists().is_ok_and(|there| !there));
    if let Some(gone) = specs.iter().find(is_gone) {
        bail!(
            "{gone} is missing; attach it or, if it has moved, name all the devices to `skink import`"
        );
    }
    let devices = specs.iter().map(|spec| spec.open(base)).collect::<Result<_>>()?;
    if all_volatile(specs)? {
        skink_dataplane::format(&devices, &FormatOptions::random())?;
    }
    Ok(devices)
}
