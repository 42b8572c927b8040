//! `format`, and the store that `serve` makes in an empty directory.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use skink_dataplane::{
    Array, Change, Cleaning, DEVICE_BYTES_MIN, FormatOptions, Placement, Topology,
};

use super::import::adopt;
use crate::appliance::run_quietly;
use crate::args::FormatArgs;
use crate::config::Config;
use crate::devices::{DeviceSpec, all_volatile};
use crate::directory::{Directory, Lock};
use crate::provision::{Created, Erasable, prepare};
use crate::units::Size;
use crate::{inventory, output};

const DEFAULT_FILES: [&str; 2] = ["link0.img", "link1.img"];
const DEFAULT_BYTES: u64 = 1 << 30;

pub fn anchor<'a>(
    directory: &Directory,
    specs: impl IntoIterator<Item = &'a DeviceSpec>,
) -> Result<Vec<DeviceSpec>> {
    specs.into_iter().map(|spec| spec.anchored(directory.path())).collect()
}

/// For devices that are to go into skink.toml, as [`anchor`] returns them.
pub fn warn_of_kernel_names<'a>(specs: impl IntoIterator<Item = &'a DeviceSpec>) {
    for warning in specs.into_iter().filter_map(skink_service::kernel_names::warning) {
        output::note(format_args!("warning: {}", output::printable(&warning)));
    }
}

/// If the link at `position` has fewer copies than another.
pub fn warn_of_weak_link<T>(links: &[Array<T>], position: usize) {
    let most = links.iter().map(Array::copies).max().unwrap_or(0);
    if let Some(own) = links.get(position).map(Array::copies).filter(|&own| own < most) {
        output::note(format_args!(
            "warning: link {position} is less redundant than the rest of the store ({own} to {most} copies), \
             and losing a link loses the store. Add a mirror with `skink link add A,B`, and then run `skink link remove {position}`"
        ));
    }
}

pub fn warn_of_weak_meta<T>(devices: &Topology<T>) {
    let links = devices.links.iter().map(Array::copies).min().unwrap_or(0);
    if let Some(meta) = devices.meta.as_ref().map(Array::copies).filter(|&meta| meta < links) {
        output::note(format_args!(
            "warning: the metadata device is less redundant than the links ({meta} to {links} copies). \
             Losing it would stop the store until `skink salvage`; mirror it with --meta A,B"
        ));
    }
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
    let specs = Topology { links: args.link, meta: args.meta, cache: args.cache };
    let volatile = all_volatile(specs.iter())?;
    let mut config = Config::default();
    (config.ram_cache, config.cleaner) = (args.ram_cache, args.cleaner);
    config.placement = args.placement;
    config.power_saving = args.power_saving.then_some(true);
    config.settings(1)?;
    ensure!(
        !args.power_saving || args.cleaner != Some(Cleaning::CompactInBody),
        "compact-in-body writes to the body, so it cannot save power; choose one"
    );
    ensure!(
        !args.power_saving || args.placement != Some(Placement::Rotate),
        "rotation writes to every link, so it cannot save power; choose one"
    );
    let (all, mut created): (Vec<_>, _) = (specs.iter().cloned().collect(), Created::default());
    let devices =
        prepare(&all, Path::new(""), Erasable::Nothing.or_forced(args.force), &mut created)?;
    config.set_devices(specs.fill(&anchor(directory, &all)?));
    let mut options = FormatOptions::random();
    options.force = true;
    skink_dataplane::format(&specs.fill(&devices), &options)?;
    config.save(&directory.config_path())?;
    created.0.clear();
    let capacity = Size(skink_dataplane::identify(&devices, None)?.capacity);
    output::note(format_args!(
        "made a store that holds {capacity}; links: {}, mirrored: {}. Next, `skink volume create` and `skink serve`",
        specs.links.len(),
        specs.links.iter().filter(|link| link.copies() > 1).count()
    ));
    (0..specs.links.len()).for_each(|position| warn_of_weak_link(&specs.links, position));
    warn_of_weak_meta(&specs);
    warn_of_kernel_names(config.devices().iter());
    if volatile {
        output::note("it is volatile: each `skink serve` starts it empty");
    }
    Ok(())
}

/// Two links on files, with one volume. An interrupted attempt is finished or started again.
pub fn make_default_store(directory: &Directory, lock: &Lock) -> Result<()> {
    let paths = DEFAULT_FILES.map(|name| directory.path().join(name));
    let drafts = paths.clone().map(|path| path.with_extension("img.new"));
    if !paths.iter().any(|path| path.exists()) {
        ensure!(
            inventory::witness(directory).is_none(),
            "{} has had a store, but skink.toml is missing; run `skink import` on all its devices, or use another --dir",
            directory.path().display()
        );
        refuse_strays(directory, &drafts)?;
        drop(Created(drafts.to_vec()));
        let mut created = Created::default();
        let devices = prepare(
            &drafts.clone().map(|path| DeviceSpec::File(path, Some(Size(DEFAULT_BYTES)))),
            Path::new(""),
            Erasable::Nothing,
            &mut created,
        )?;
        skink_dataplane::format(&Topology::chain(devices.clone()), &FormatOptions::random())?;
        let reactors =
            run_quietly(skink_dataplane::open(&devices, Config::default().brief_settings())?)?;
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
    adopt(directory, lock, &paths.map(|path| DeviceSpec::File(path, None)), None)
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
        if !matches!(
            skink_dataplane::identify(&vec![device], None),
            Err(skink_dataplane::OpenError::NotAStore { .. })
        ) {
            bail!(
                "{} is part of a store, but skink.toml is missing; run `skink import` on all its devices",
                path.display()
            );
        }
    }
    Ok(())
}
