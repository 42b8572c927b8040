//! `format` and `import`, and the store that `serve` makes in an empty directory.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use skink_dataplane::{Change, DEVICE_BYTES_MIN, Devices, FormatOptions, OpenError};
use skink_drivers::Device;
use skink_drivers::file::FileDevice;

use crate::appliance::{brief_settings, run_quietly};
use crate::args::{FormatArgs, ImportArgs};
use crate::config::Config;
use crate::devices::{DeviceSpec, all_volatile};
use crate::directory::{Directory, Lock};
use crate::output;
use crate::units::Size;

const DEFAULT_FILES: [&str; 2] = ["link0.img", "link1.img"];
const DEFAULT_BYTES: u64 = 1 << 30;

/// Files that are removed again unless all goes well.
#[derive(Default)]
struct Created(Vec<PathBuf>);

impl Drop for Created {
    fn drop(&mut self) {
        self.0.iter().for_each(|path| drop(std::fs::remove_file(path)));
    }
}

fn refuse_repeats(specs: &[DeviceSpec]) -> Result<()> {
    let mut seen = Vec::new();
    for spec in specs {
        let DeviceSpec::File(path, _) = spec else { continue };
        let identity = path
            .metadata()
            .map(|file| (file.dev(), file.ino()))
            .map_err(|_| std::path::absolute(path).ok());
        if seen.contains(&identity) {
            bail!("{spec} is given twice; name each device once");
        }
        seen.push(identity);
    }
    Ok(())
}

/// A device is read in whole blocks, which would overlook the end of a file, or all of a short one.
fn refuse_ragged_data(spec: &DeviceSpec) -> Result<()> {
    let DeviceSpec::File(path, _) = spec else { return Ok(()) };
    let file = std::fs::File::open(path)?;
    let length = file.metadata()?.len();
    let mut rest = vec![0; (length % skink_dataplane::BLOCK_BYTES) as usize];
    let start = length - rest.len() as u64;
    file.read_exact_at(&mut rest, start)?;
    if rest.iter().any(|&byte| byte != 0) {
        bail!("{spec} holds data that Skink does not recognise; give --force to erase it");
    }
    Ok(())
}

/// Opens or creates every device. No existing one changes unless all of them may be erased.
fn prepare(specs: &[DeviceSpec], force: bool, created: &mut Created) -> Result<Devices> {
    refuse_repeats(specs)?;
    let mut devices = Devices::new();
    for spec in specs {
        let device = match spec {
            DeviceSpec::File(_, Some(size)) if size.0 < DEVICE_BYTES_MIN => {
                bail!("{spec}: {size} is too small; a device needs {}", Size(DEVICE_BYTES_MIN))
            }
            DeviceSpec::File(path, Some(size)) if !path.exists() => {
                let device = FileDevice::create(path, size.0)?;
                created.0.push(path.clone());
                Arc::new(device)
            }
            DeviceSpec::File(path, None) if !path.exists() => {
                bail!("{spec} does not exist; to create a file, give its size, as in {spec}:4G")
            }
            DeviceSpec::File(path, Some(_)) if !path.is_file() => {
                bail!("{spec} is not a regular file; leave out the size")
            }
            _ => spec.open(Path::new(""))?,
        };
        if !force {
            skink_dataplane::ensure_vacant(&device)?;
            refuse_ragged_data(spec)?;
        }
        let bytes = device.blocks() * skink_dataplane::BLOCK_BYTES;
        if bytes < DEVICE_BYTES_MIN && !matches!(spec, DeviceSpec::File(_, Some(_))) {
            bail!(
                "{spec}: {} is too small; a device needs {}",
                Size(bytes),
                Size(DEVICE_BYTES_MIN)
            );
        }
        devices.push(device);
    }
    let resize = |(spec, device): (&DeviceSpec, Arc<dyn Device>)| match spec {
        DeviceSpec::File(path, Some(size)) if path.metadata()?.len() != size.0 => {
            drop(device);
            let mut file = FileDevice::open(path)?;
            file.resize(size.0)?;
            Ok(Arc::new(file) as Arc<dyn Device>)
        }
        _ => Ok(device),
    };
    specs.iter().zip(devices).map(resize).collect()
}

fn anchor(directory: &Directory, specs: &[DeviceSpec]) -> Result<Vec<DeviceSpec>> {
    specs.iter().map(|spec| spec.anchored(directory.path())).collect()
}

pub fn run(directory: &Directory, args: FormatArgs) -> Result<()> {
    directory.create()?;
    let _lock = directory.lock()?;
    if directory.config_path().exists() && !args.force {
        bail!(
            "{} already has a store; use another --dir, or give --force to replace it",
            directory.path().display()
        );
    }
    let volatile = all_volatile(&args.link)?;
    let mut config = Config { ram_cache: args.ram_cache, ..Config::default() };
    config.settings(1)?;
    let mut created = Created::default();
    let devices = prepare(&args.link, args.force, &mut created)?;
    config.links = anchor(directory, &args.link)?;
    let mut options = FormatOptions::random();
    options.force = true;
    skink_dataplane::format(&devices, &options)?;
    config.save(&directory.config_path())?;
    created.0.clear();
    let capacity = Size(skink_dataplane::identify(&devices)?.capacity);
    output::note(format_args!(
        "made a store that holds {capacity}; next, `skink volume create` and `skink serve`"
    ));
    if volatile {
        output::note("it is volatile: each `skink serve` starts it empty");
    }
    Ok(())
}

pub fn import(directory: &Directory, args: ImportArgs) -> Result<()> {
    directory.create()?;
    let lock = directory.lock()?;
    adopt(directory, &lock, &args.devices)?;
    output::note(format_args!(
        "wrote {}",
        output::printable(&directory.config_path().display().to_string())
    ));
    Ok(())
}

/// Writes skink.toml for the store on `specs`, keeping the other settings of one that is there.
fn adopt(directory: &Directory, _: &Lock, specs: &[DeviceSpec]) -> Result<()> {
    refuse_repeats(specs)?;
    let devices: Devices =
        specs.iter().map(|spec| spec.open(Path::new(""))).collect::<Result<_>>()?;
    let positions = skink_dataplane::identify(&devices)?.positions;
    let mut links: Vec<_> = positions.into_iter().zip(anchor(directory, specs)?).collect();
    links.sort_by_key(|(position, _)| *position);
    let path = directory.config_path();
    let old = Config::load(&path);
    if path.exists() {
        let backup = path.with_extension("toml.old");
        std::fs::copy(&path, &backup)
            .with_context(|| format!("cannot write {}", backup.display()))?;
    }
    Config { links: links.into_iter().map(|(_, spec)| spec).collect(), ..old.unwrap_or_default() }
        .save(&path)
}

/// Two links on files, with one volume. An interrupted attempt is finished or started again.
pub fn make_default_store(directory: &Directory, lock: &Lock) -> Result<()> {
    let paths = DEFAULT_FILES.map(|name| directory.path().join(name));
    let drafts = paths.clone().map(|path| path.with_extension("img.new"));
    if !paths.iter().any(|path| path.exists()) {
        refuse_strays(directory, &drafts)?;
        drop(Created(drafts.to_vec()));
        let mut created = Created::default();
        let devices = prepare(
            &drafts.clone().map(|path| DeviceSpec::File(path, Some(Size(DEFAULT_BYTES)))),
            false,
            &mut created,
        )?;
        skink_dataplane::format(&devices, &FormatOptions::random())?;
        let reactors = run_quietly(skink_dataplane::open(&devices, brief_settings())?)?;
        let (name, uuid) = ("default".parse().expect("well formed"), uuid::Uuid::new_v4());
        reactors
            .handle()
            .change(Change::Create {
                name,
                uuid,
                size: DEFAULT_BYTES,
                block_size: Default::default(),
                sync: false,
            })
            .wait()?;
        reactors.stop()?;
        created.0.clear();
        output::note(format_args!(
            "made a store in {}, with the 1 GiB volume `default`",
            output::printable(&directory.path().display().to_string())
        ));
    }
    for (draft, path) in
        drafts.iter().zip(&paths).filter(|(draft, path)| draft.exists() && !path.exists())
    {
        std::fs::rename(draft, path)?;
    }
    adopt(directory, lock, &paths.map(|path| DeviceSpec::File(path, None)))
}

/// An empty store in place of one whose skink.toml is lost would look like the loss of its data.
fn refuse_strays(directory: &Directory, drafts: &[PathBuf]) -> Result<()> {
    for entry in directory.path().read_dir()? {
        let path = entry?.path();
        if drafts.contains(&path)
            || !path.metadata().is_ok_and(|file| file.is_file() && file.len() >= DEVICE_BYTES_MIN)
        {
            continue;
        }
        let Ok(device) = DeviceSpec::File(path.clone(), None).open(Path::new("")) else { continue };
        if !matches!(skink_dataplane::identify(&vec![device]), Err(OpenError::NotAStore { .. })) {
            bail!(
                "{} is part of a store, but skink.toml is missing; run `skink import` on all its devices",
                path.display()
            );
        }
    }
    Ok(())
}
