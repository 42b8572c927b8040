//! `salvage`.

use anyhow::{Result, bail, ensure};
use skink_dataplane::{
    Array, BLOCK_BYTES, OpenError, SalvageOptions, SalvageReport, Topology, Witness,
};

use super::check::print_damage;
use super::format::{anchor, warn_of_kernel_names};
use crate::appliance::run_quietly;
use crate::args::SalvageArgs;
use crate::config::Config;
use crate::devices::all_volatile;
use crate::directory::Directory;
use crate::inventory::{Present, forget_witness, open_store, witness};
use crate::output;
use crate::provision::{Created, Erasable, is_same, prepare};
use crate::units::Size;

/// Salvage knows less than a checkpoint does, so it must not replace one that works.
fn refuse_unless_needed(
    directory: &Directory,
    config: &Config,
    witness: Option<Witness>,
) -> Result<()> {
    let present = Present::of(config, directory)?;
    skink_dataplane::ensure_salvageable(&present.devices, witness)
        .map_err(|error| present.explain(error))?;
    match skink_dataplane::check(&present.devices, witness, |_, _| {}) {
        Ok(_) => bail!(
            "this store's checkpoint is sound, and salvage could bring discarded data back; to move a metadata device, use `skink device replace`"
        ),
        // The chain is whole, so these are about the metadata.
        Err(
            OpenError::MissingMeta
            | OpenError::OutdatedMeta { .. }
            | OpenError::Damaged(_)
            | OpenError::Device { .. }
            | OpenError::Stale { .. }
            | OpenError::Diverged { .. },
        ) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

pub fn run(directory: &Directory, args: SalvageArgs) -> Result<()> {
    let is_named = !args.devices.is_empty();
    if is_named {
        directory.create()?;
    }
    let (lock, base, path) = (directory.lock()?, directory.path(), directory.config_path());
    ensure!(
        !is_named || !path.exists(),
        "{} names the devices already; leave them out",
        path.display()
    );
    let mut config = if is_named { Config::default() } else { directory.config()? };
    if is_named {
        config.set_devices(Topology::chain(anchor(directory, &args.devices)?));
    }
    ensure!(
        args.meta.is_some() || config.power_saving != Some(true),
        "power saving needs a metadata device; give --meta, or remove `power-saving` from skink.toml"
    );
    let witness = witness(directory).filter(|_| !args.force);
    let (old, new) = (config.devices(), anchor(directory, args.meta.iter().flat_map(Array::iter))?);
    if all_volatile(old.iter().chain(&new))? {
        bail!("this store is volatile, so there is nothing to salvage");
    }
    refuse_unless_needed(directory, &config, witness)?;

    let in_chain =
        |spec| old.links.iter().flat_map(Array::iter).any(|link| is_same(link, spec, base));
    if let Some(spec) = new.iter().find(|spec| in_chain(spec)) {
        bail!("{spec} is a link of the store; give another device for the metadata");
    }
    let kept = old
        .iter()
        .chain(&config.joining)
        .filter(|spec| !new.iter().any(|it| is_same(it, spec, base)));
    let (present, mut created) = (Present::open(kept, directory)?, Created::default());
    let devices = prepare(&new, base, Erasable::Nothing.or_forced(args.force), &mut created)?;
    let mut options = SalvageOptions::default();
    (options.force, options.witness) = (true, witness);
    options.meta = args.meta.map(|meta| meta.fill(&devices));
    warn_of_kernel_names(old.iter().filter(|_| is_named).chain(&new));
    config.joining.extend(new);
    if path.exists() { config.save_devices(&path) } else { config.save(&path) }?;
    created.0.clear();
    let bar = output::progress("salvaging", 0);
    let report = skink_dataplane::salvage(&present.devices, &options, output::in_blocks(&bar));
    let mut report = report.map_err(|error| present.explain(error))?;
    drop((bar, present, options, devices));

    forget_witness(directory);
    let reactors = run_quietly(open_store(directory, &lock, &config, config.brief_settings())?.0)?;
    output::note("scrubbing");
    report.bad.extend(reactors.handle().scrub().wait()?.bad.into_iter().filter(|it| it.ambiguous));
    let volumes = reactors.handle().store().catalog().volumes().count();
    reactors.stop()?;
    if args.listing.json { output::json(&report) } else { print(&report, volumes) }
}

fn print(report: &SalvageReport, volumes: usize) -> Result<()> {
    output::line(format_args!(
        "salvaged {}; volumes: {volumes}",
        Size(report.blocks * BLOCK_BYTES)
    ))?;
    print_damage(&report.bad)?;
    if !report.catalog_found {
        output::line("the chain has no whole list of volumes and hosts, so settings are lost")?;
    }
    if report.catalog_damaged {
        output::line("some recent changes to the volumes or hosts are lost; check both lists")?;
    }
    for name in &report.unnamed {
        output::line(format_args!(
            "volume {name} has a made-up name; check its size, data and snapshots"
        ))?;
    }
    if report.gaps > 0 {
        output::line(format_args!(
            "segments with damaged or missing record headers: {}. The blocks that those wrote are lost, \
             and have older data or none, unless they had been replaced or discarded",
            report.gaps
        ))?;
    }
    if report.torn_records > 0 {
        output::line(format_args!(
            "unflushed records left out at the end of the log: {}",
            report.torn_records
        ))?;
    }
    if report.unreadable_blocks > 0 {
        output::line(format_args!(
            "blocks of the chain that could not be read: {}",
            report.unreadable_blocks
        ))?;
    }
    output::lines(
        "what salvage cannot know:\n\
         - an old discard: a range that was discarded, zeroed or cut off may have older data again\n\
         - a change to the volumes or hosts just before a crash, and the lifetime counters\n\
         check the file systems before you mount them",
    )
}
