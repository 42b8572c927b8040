//! `import`.

use std::path::Path;

use anyhow::{Context, Result, bail};
use skink_dataplane::{Change, Devices, OpenError, Witness};
use uuid::Uuid;

use super::format::{anchor, warn_of_kernel_names};
use crate::appliance::run_quietly;
use crate::args::ImportArgs;
use crate::config::Config;
use crate::devices::DeviceSpec;
use crate::directory::{Directory, Lock};
use crate::inventory::{self, Present, open_store};
use crate::output;
use crate::provision::{is_same, refuse_repeats};

fn open(specs: &[DeviceSpec]) -> Result<Devices> {
    let here = Path::new("");
    refuse_repeats(specs, here)?;
    specs.iter().map(|spec| spec.open(here)).collect()
}

/// Returns whether any stale side is now trusted.
fn trust_stale_sides(specs: &[DeviceSpec]) -> Result<bool> {
    let devices = open(specs)?;
    // Before the labels change, since that cannot be undone.
    if let Some(at) = devices.iter().position(|it| skink_dataplane::store_of(it).is_none()) {
        bail!("{} is not part of a store; leave it out", specs[at]);
    }
    let names = skink_dataplane::trust_stale_sides(&devices)?;
    for name in &names {
        output::note(format_args!(
            "warning: {} had missed writes, and now stands for its mirror. What was written to that \
             mirror since it dropped out is lost: those blocks have older contents, or fail to read",
            output::printable(name)
        ));
    }
    Ok(!names.is_empty())
}

pub fn run(directory: &Directory, args: ImportArgs) -> Result<()> {
    directory.create()?;
    let lock = directory.lock()?;
    let witness = inventory::witness_of(directory, &open(&args.devices)?);
    let has_gaps = args.force && trust_stale_sides(&args.devices)?;
    if args.force
        && !has_gaps
        && matches!(
            skink_dataplane::identify(&open(&args.devices)?, witness),
            Err(OpenError::Behind)
        )
    {
        output::note(
            "warning: the side that is missing was newer. What was written to it alone is lost",
        );
    }
    adopt(directory, &lock, &args.devices, witness.filter(|_| !args.force))?;
    if args.force {
        inventory::forget_witness(directory);
    }
    output::note(format_args!(
        "wrote {}",
        output::printable(&directory.config_path().display().to_string())
    ));
    if has_gaps {
        let config = directory.config()?;
        let mut settings = config.brief_settings();
        settings.accept_loss = true;
        run_quietly(open_store(directory, &lock, &config, settings)?.0)?.stop()?;
        output::note(
            "run `skink check` for the blocks that fail, and check the file systems before you mount them",
        );
    }
    if args.new_identity {
        return renew_identity(directory, &lock);
    }
    output::note(
        "if this is a copy of a store that is still in use, run this again with --new-identity: the two \
         have the same NQN, serial number and namespace identifiers, so a host would take them for one disk",
    );
    Ok(())
}

/// The namespaces first, so that a store with a new name has no old identifier left.
fn renew_identity(directory: &Directory, lock: &Lock) -> Result<()> {
    let mut config = directory.config()?;
    let reactors = run_quietly(open_store(directory, lock, &config, config.brief_settings())?.0)?;
    reactors.handle().change(Change::NewIdentities { seed: Uuid::new_v4() }).wait()?;
    reactors.stop()?;
    if let Some(nqn) = config.nqn.take() {
        config.save(&directory.config_path())?;
        output::note(format_args!(
            "took the original's name, {}, out of skink.toml",
            output::printable(nqn.as_str())
        ));
    }
    let (present, identity) = (Present::of(&config, directory)?, Uuid::new_v4());
    inventory::forget_witness(directory);
    skink_dataplane::rename_store(&present.devices, identity)?;
    output::note(format_args!(
        "the store is now {identity}, with an NQN, a serial number and namespace identifiers of its own. \
         Replicas of the original do not follow it"
    ));
    Ok(())
}

/// Writes skink.toml for the store on `specs`, keeping the other settings of one that is there.
pub(super) fn adopt(
    directory: &Directory,
    _: &Lock,
    specs: &[DeviceSpec],
    witness: Option<Witness>,
) -> Result<()> {
    let members = skink_dataplane::identify(&open(specs)?, witness)?.topology;
    let found = inventory::locate(&members, specs, None, Path::new(""));
    if let Some(stray) =
        specs.iter().find(|spec| !found.iter().any(|it| *it == spec.without_size()))
    {
        bail!("{stray} is not part of the store that the others make up; leave it out");
    }
    if found.iter().any(|spec| *spec == DeviceSpec::Missing) {
        output::note(
            "warning: a device was not given. Opening the store goes on without it, for good",
        );
    }
    let path = directory.config_path();
    let old = Config::load(&path);
    if path.exists() {
        let backup = path.with_extension("toml.old");
        std::fs::copy(&path, &backup)
            .with_context(|| format!("cannot write {}", backup.display()))?;
    }
    let mut config = old.unwrap_or_default();
    let (before, base) = (config.devices(), directory.path());
    config.set_devices(found.fill(&anchor(directory, found.iter())?));
    let is_kept = |old| config.devices().iter().any(|new| is_same(old, new, base));
    if before.iter().next().is_some() && !before.iter().any(is_kept) {
        inventory::set_witness_aside(directory)?;
        output::note(
            "warning: this directory named other devices. Their skink.toml is kept as skink.toml.old",
        );
    }
    warn_of_kernel_names(config.devices().iter());
    config.save(&path)
}
