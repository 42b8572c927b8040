//! Opens or creates the devices that a store is to erase and use.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail};
use skink_dataplane::{BLOCK_BYTES, DEVICE_BYTES_MIN, Devices};
use skink_drivers::Device;
use skink_drivers::file::FileDevice;
use uuid::Uuid;

use crate::devices::DeviceSpec;
use crate::units::Size;

/// Files that are removed again unless all goes well.
#[derive(Default)]
pub struct Created(pub Vec<PathBuf>);

impl Drop for Created {
    fn drop(&mut self) {
        self.0.iter().for_each(|path| drop(std::fs::remove_file(path)));
    }
}

/// What a device may hold, and still be erased.
#[derive(Clone, Copy)]
pub enum Erasable {
    Nothing,
    /// What this store has left on it.
    Remains(Uuid),
    Anything,
}

impl Erasable {
    pub fn or_forced(self, force: bool) -> Self {
        if force { Self::Anything } else { self }
    }
}

/// Whether two specifications, with paths that start from `base`, name one file or device.
pub fn is_same(a: &DeviceSpec, b: &DeviceSpec, base: &Path) -> bool {
    let identity = |spec: &DeviceSpec| {
        let DeviceSpec::File(path, _) = spec else { return None };
        let path = base.join(path);
        Some(
            path.metadata()
                .map(|file| (file.dev(), file.ino()))
                .map_err(|_| std::path::absolute(path).ok()),
        )
    };
    matches!(a, DeviceSpec::Drive(_) if a == b)
        || identity(a).is_some_and(|a| Some(a) == identity(b))
}

pub fn refuse_repeats(specs: &[DeviceSpec], base: &Path) -> Result<()> {
    for (at, spec) in specs.iter().enumerate() {
        if specs[..at].iter().any(|earlier| is_same(earlier, spec, base)) {
            bail!("{spec} is given twice; name each device once");
        }
    }
    Ok(())
}

/// A device is read in whole blocks, which would overlook the end of a file, or all of a short one.
fn refuse_ragged_data(path: &Path) -> Result<()> {
    let file = std::fs::File::open(path)?;
    let length = file.metadata()?.len();
    let mut rest = vec![0; (length % BLOCK_BYTES) as usize];
    let start = length - rest.len() as u64;
    file.read_exact_at(&mut rest, start)?;
    if rest.iter().any(|&byte| byte != 0) {
        bail!(
            "{} holds data that Skink does not recognise; give --force to erase it",
            path.display()
        );
    }
    Ok(())
}

fn open_or_create(
    spec: &DeviceSpec,
    base: &Path,
    created: &mut Created,
) -> Result<Arc<dyn Device>> {
    let DeviceSpec::File(path, size) = spec else { return spec.open(base) };
    let path = base.join(path);
    match size {
        Some(size) if !path.exists() => {
            let device = FileDevice::create(&path, size.0)?;
            created.0.push(path);
            Ok(Arc::new(device))
        }
        None if !path.exists() && path.starts_with("/dev") => {
            bail!(
                "{spec} does not exist; a drive that is bound to VFIO is nvme:ADDRESS or ahci:ADDRESS/PORT"
            )
        }
        None if !path.exists() => {
            bail!("{spec} does not exist; to create a file, give its size, as in {spec}:4G")
        }
        Some(_) if !path.is_file() => bail!("{spec} is not a regular file; leave out the size"),
        _ => spec.open(base),
    }
}

/// No existing device changes unless all of them may be erased.
pub fn prepare(
    specs: &[DeviceSpec],
    base: &Path,
    erasable: Erasable,
    created: &mut Created,
) -> Result<Devices> {
    refuse_repeats(specs, base)?;
    let mut devices = Devices::new();
    for spec in specs {
        let ensure_large = |size: Size| match Size(DEVICE_BYTES_MIN) {
            least if size.0 < least.0 => {
                bail!("{spec}: {size} is too small; a device needs {least}")
            }
            _ => Ok(()),
        };
        let chosen_size = if let DeviceSpec::File(_, size) = spec { *size } else { None };
        chosen_size.map_or(Ok(()), ensure_large)?;
        let device = open_or_create(spec, base, created)?;
        match erasable {
            Erasable::Anything => {}
            Erasable::Remains(store) if skink_dataplane::store_of(&device) == Some(store) => {}
            _ => {
                skink_dataplane::ensure_vacant(&device)?;
                if let DeviceSpec::File(path, _) = spec {
                    refuse_ragged_data(&base.join(path))?;
                }
            }
        }
        ensure_large(chosen_size.unwrap_or(Size(device.blocks() * BLOCK_BYTES)))?;
        devices.push(device);
    }
    let resize = |(spec, device): (&DeviceSpec, Arc<dyn Device>)| match spec {
        DeviceSpec::File(path, Some(size)) if base.join(path).metadata()?.len() != size.0 => {
            drop(device);
            let mut file = FileDevice::open(&base.join(path))?;
            file.resize(size.0)?;
            Ok(Arc::new(file) as Arc<dyn Device>)
        }
        _ => Ok(device),
    };
    specs.iter().zip(devices).map(resize).collect()
}
