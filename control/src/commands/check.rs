//! `check` and `scrub`.

use anyhow::{Result, bail};
use skink_dataplane::{BLOCK_BYTES, BadRange, CheckReport};

use crate::appliance::{Appliance, run_quietly};
use crate::args::{CheckArgs, Listing};
use crate::calls::Call;
use crate::directory::Directory;
use crate::inventory::{Present, open_store, witness};
use crate::output;
use crate::units::Size;

pub fn run(directory: &Directory, args: CheckArgs) -> Result<()> {
    let lock = directory.lock()?;
    let config = directory.config()?;
    if args.accept_loss {
        let mut settings = config.brief_settings();
        settings.accept_loss = true;
        run_quietly(open_store(directory, &lock, &config, settings)?.0)?.stop()?;
    }
    let present = Present::of(&config, directory)?;
    let bar = output::progress("checking", 0);
    let report =
        skink_dataplane::check(&present.devices, witness(directory), output::in_blocks(&bar));
    drop(bar);
    let report = report.map_err(|error| present.explain(error))?;
    let printed = if args.listing.json { output::json(&report) } else { print(&report) };
    refuse_damage(&report.bad).and(printed)
}

pub fn scrub(directory: &Directory, listing: Listing) -> Result<()> {
    Appliance::with(directory, |appliance| {
        let report = appliance.call_with_progress(directory, "scrubbing", Call::Scrub)?;
        let print = || {
            print_damage(&report.bad)?;
            let (size, repaired) = (Size(report.blocks * BLOCK_BYTES), report.repaired);
            output::line(format_args!(
                "scrubbed {size}; bad copies repaired: {repaired}; {}",
                verdict(&report.bad)
            ))
        };
        let printed = if listing.json { output::json(&report) } else { print() };
        refuse_damage(&report.bad).and(printed)
    })
}

fn refuse_damage(bad: &[BadRange]) -> Result<()> {
    let bytes = |older| Size(bad.iter().filter(|it| it.older == older).map(|it| it.length).sum());
    match (bytes(false), bytes(true)) {
        (Size(0), Size(0)) => Ok(()),
        (Size(0), bytes) => bail!(
            "{bytes} of older versions cannot be read; let them expire, or give them up with `skink volume set --keep-versions 0 --keep-age 0`"
        ),
        (bytes, _) => bail!(
            "{bytes} cannot be read; overwrite the damaged ranges with `skink write`, from a backup or with zeros"
        ),
    }
}

pub fn print_damage(bad: &[BadRange]) -> Result<()> {
    bad.iter().try_for_each(|BadRange { volume, offset, length, older }| {
        let what = if *older { "only an older version is lost" } else { "damaged" };
        output::line(format_args!("{what}: volume {volume}, offset {offset}, length {length}"))
    })
}

fn verdict(bad: &[BadRange]) -> &'static str {
    if bad.is_empty() { "all intact" } else { "some damaged" }
}

fn print(report: &CheckReport) -> Result<()> {
    print_damage(&report.bad)?;
    for member in &report.unused {
        let name = member.name.as_deref().unwrap_or("a device");
        output::line(format_args!("not checked: {name}, which is stale or missing"))?;
    }
    for (count, what) in [
        (
            report.bad_copies,
            "bad copies of metadata or of the last writes, which the next start mends",
        ),
        (
            report.repairable,
            "blocks that are bad on one side of a mirror, which `skink scrub` mends",
        ),
    ] {
        if count > 0 {
            output::line(format_args!("{what}: {count}"))?;
        }
    }
    let (volumes, size) = (report.volumes, Size(report.blocks * BLOCK_BYTES));
    output::line(format_args!("volumes: {volumes}; checked {size}: {}", verdict(&report.bad)))
}
