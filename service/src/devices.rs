//! How devices are spelled, and opening them.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use skink_dataplane::{Array, BLOCK_BYTES};
use skink_drivers::Device;
use skink_drivers::file::FileDevice;
use skink_drivers::memory::MemoryDevice;
use skink_drivers::model::{Clock, ModelDevice};
use skink_drivers::pci::Address;

use crate::drives::Drive;
use crate::units::Size;

const MISSING: &str = "missing";
const MEMORY_BYTES_MAX: u64 = 1 << 40;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DeviceSpec {
    /// With a size, `format` creates the file.
    File(PathBuf, Option<Size>),
    Drive(Drive),
    Volatile(Medium, Size),
    /// In skink.toml, a side of a mirror whose path is not known.
    Missing,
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
        if let Some(drive) = Drive::parse(text) {
            return drive.map(Self::Drive);
        }
        if text.parse::<Address>().is_ok() && !Path::new(text).exists() {
            return Err(
                "a PCI address needs its kind, as in nvme:0000:00:10.0 or ahci:0000:00:1f.2/0",
            );
        }
        // Names under /dev/disk have colons and numbers of their own.
        match text.rsplit_once(':').filter(|_| !Path::new(text).exists()) {
            Some((path, size)) if !path.is_empty() && !size.contains('/') => {
                Ok(Self::File(path.into(), Some(size.parse()?)))
            }
            _ if text == MISSING => Ok(Self::File(text.into(), None)),
            _ => Self::existing(text),
        }
    }
}

/// The devices in `A,B+C,D`, with the shape that the commas and pluses give them.
pub fn split_array(mut text: &str) -> Array<&str> {
    // A comma, a plus or a space in the name of something that exists belongs to that name.
    let known = |text: &str| {
        let ends = text.match_indices(['/', ',', '+', ':']).map(|(at, _)| at).chain([text.len()]);
        ends.rev().find(|&end| Path::new(&text[..end]).exists())
    };
    let mut columns = vec![Vec::new()];
    loop {
        if known(text).is_none() {
            text = text.trim_start();
        }
        let known = known(text).unwrap_or(0);
        let end = text[known..].find([',', '+']).map_or(text.len(), |at| known + at);
        let name_end = known + text[known..end].trim_end().len();
        columns.last_mut().expect("never empty").push(&text[..name_end]);
        match text.as_bytes().get(end) {
            None => return Array(columns),
            Some(b'+') => columns.push(Vec::new()),
            Some(_) => {}
        }
        text = &text[end + 1..];
    }
}

/// Reads `A,B` as a mirror, `A+B` as a stripe, and `A,B+C,D` as a stripe of mirrors.
pub fn parse_array(text: &str) -> Result<Array<DeviceSpec>, &'static str> {
    let mirror = |sides: Vec<&str>| match sides.len() {
        ..=Array::<()>::SIDES_MAX => sides.into_iter().map(str::parse).collect(),
        _ => Err("a mirror has at most 4 sides"),
    };
    split_array(text).0.into_iter().map(mirror).collect::<Result<_, _>>().map(Array)
}

/// Like [`parse_array`], where only one device will do.
pub fn parse_single(text: &str) -> Result<DeviceSpec, &'static str> {
    match &parse_array(text)?.0.concat()[..] {
        [device] => Ok(device.clone()),
        _ => Err("give one device here, not a mirror or a stripe"),
    }
}

impl fmt::Display for DeviceSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing => f.write_str(MISSING),
            Self::File(path, _)
                if Medium::split(&path.to_string_lossy()).is_some()
                    || Drive::parse(&path.to_string_lossy()).is_some()
                    || path == Path::new(MISSING) =>
            {
                write!(f, "./{}", path.display())
            }
            Self::File(path, _) => path.display().fmt(f),
            Self::Drive(drive) => drive.fmt(f),
            Self::Volatile(medium, size) => write!(f, "{}{}", medium.prefix(), size.exact()),
        }
    }
}

impl DeviceSpec {
    /// As skink.toml spells it, where nothing is created and so no path ends in a size.
    pub fn existing(text: &str) -> Result<Self, &'static str> {
        match text {
            "" => Err("a device needs a path"),
            MISSING => Ok(Self::Missing),
            _ if Medium::split(text).is_some() || Drive::parse(text).is_some() => text.parse(),
            _ => Ok(Self::File(text.into(), None)),
        }
    }

    pub fn without_size(&self) -> Self {
        if let Self::File(path, _) = self { Self::File(path.clone(), None) } else { self.clone() }
    }

    pub fn is_volatile(&self) -> bool {
        matches!(self, Self::Volatile(..))
    }

    /// What the device calls itself when it is opened from `base`.
    pub fn name(&self, base: &Path) -> String {
        match self {
            Self::File(path, _) => base.join(path).display().to_string(),
            _ => self.to_string(),
        }
    }

    /// Relative paths start from `base`.
    pub fn open(&self, base: &Path) -> Result<Arc<dyn Device>> {
        Ok(match self {
            Self::Missing => bail!("a missing device cannot be opened"),
            Self::File(path, _) => Arc::new(FileDevice::open(&base.join(path))?),
            Self::Drive(drive) => drive.open().with_context(|| drive.to_string())?,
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
        let Self::File(path, size) = self else { return Ok(self.clone()) };
        let path = std::path::absolute(path)?;
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            return Ok(Self::File(path, *size));
        };
        let path = parent.canonicalize().with_context(|| parent.display().to_string())?.join(name);
        if path.to_str().is_none() {
            bail!(
                "{}: skink.toml cannot name a path that is not UTF-8; move the device",
                path.display()
            );
        }
        Ok(Self::File(
            path.strip_prefix(directory.canonicalize()?).unwrap_or(&path).to_owned(),
            *size,
        ))
    }
}

/// Whether the store lasts only as long as the process.
pub fn all_volatile<'a>(mut specs: impl Iterator<Item = &'a DeviceSpec>) -> Result<bool> {
    let volatile = specs.next().is_some_and(DeviceSpec::is_volatile);
    if specs.any(|spec| spec.is_volatile() != volatile) {
        bail!("a volatile device would be lost at every stop; make all devices volatile, or none");
    }
    Ok(volatile)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_and_pluses_divide_devices_unless_they_are_in_a_name_that_exists() {
        let shape = |text: &str| parse_array(text).map(|array| array.map(DeviceSpec::to_string).0);
        assert_eq!(shape("a:1G,b:1G+mem:1G,d").unwrap(), [["a", "b"], ["mem:1GiB", "d"]]);
        assert_eq!(shape("a:1G, b c:1G + d ,e").unwrap(), [["a", "b c"], ["d", "e"]]);
        let dir = tempfile::Builder::new().prefix("x,y+z").tempdir().unwrap();
        let (old, new) =
            (format!("{}/o,ld", dir.path().display()), format!("{}/new", dir.path().display()));
        std::fs::write(&old, "").unwrap();
        assert_eq!(shape(&format!("{old},{new}:1G")).unwrap(), [[old, new]]);
        let drives = shape("nvme:0:10.0/1,nvme:0000:00:10.0/2+ahci:00:1F.2/0").unwrap();
        assert_eq!(
            drives.concat(),
            ["nvme:0000:00:10.0", "nvme:0000:00:10.0/2", "ahci:0000:00:1f.2/0"]
        );
        for bad in [
            "nvme:",
            "nvme:0:10.0/0",
            "nvme:0:10.0:4G",
            "ahci:0:1f.2",
            "ahci:0:1f.2/32",
            "a,",
            "+a",
            "a,,b",
            "a,b,c,d,e",
        ] {
            assert!(shape(bad).is_err(), "{bad}");
        }
    }
}
