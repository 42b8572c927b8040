//! `check`, `scrub` and `upgrade`.

use anyhow::{Result, bail, ensure};
use skink_dataplane::{BLOCK_BYTES, BadRange, CheckReport, FORMAT_VERSION, ScrubReport};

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
    let mut lost_records = 0;
    if args.accept_loss {
        let mut settings = config.brief_settings();
        settings.accept_loss = true;
        let reactors = run_quietly(open_store(directory, &lock, &config, settings)?.0)?;
        lost_records = reactors.handle().store().replayed().lost_records;
        reactors.stop()?;
    }
    let present = Present::of(&config, directory)?;
    let bar = output::progress("checking", 0);
    let report =
        skink_dataplane::check(&present.devices, witness(directory), output::in_blocks(&bar));
    drop(bar);
    let mut report = report.map_err(|error| present.explain(error))?;
    report.lost_records = lost_records;
    let printed = if args.listing.json { output::json(&report) } else { print(&report) };
    refuse_damage(&report.bad)?;
    ensure!(
        report.headerless == 0,
        "some record headers are damaged, which `skink salvage` would need; run `skink scrub`"
    );
    printed
}

pub fn scrub(directory: &Directory, listing: Listing) -> Result<()> {
    run_task(directory, listing, ("scrubbing", Call::Scrub), |report| {
        let (size, repaired) = (Size(report.blocks * BLOCK_BYTES), report.repaired);
        if report.segments_moved > 0 {
            output::line(format_args!(
                "segments emptied because of a dead sector or a damaged header: {}",
                report.segments_moved
            ))?;
        }
        let verdict = verdict(&report.bad, report.segments_stuck > 0);
        output::line(format_args!("scrubbed {size}; bad copies repaired: {repaired}; {verdict}"))
    })
}

pub fn upgrade(directory: &Directory, listing: Listing) -> Result<()> {
    run_task(directory, listing, ("upgrading", Call::Upgrade), |report| {
        let state = if report.segments_stuck == 0 { "all" } else { "not yet all" };
        output::line(format_args!(
            "segments rewritten: {}; {state} of the store has format {FORMAT_VERSION}",
            report.segments_moved
        ))
    })
}

fn run_task(
    directory: &Directory,
    listing: Listing,
    (what, call): (&'static str, Call),
    summarise: impl FnOnce(&ScrubReport) -> Result<()>,
) -> Result<()> {
    Appliance::with(directory, |appliance| {
        let report = appliance.call_with_progress(directory, what, call)?;
        let print = || print_damage(&report.bad).and_then(|()| summarise(&report));
        let printed = if listing.json { output::json(&report) } else { print() };
        refuse_damage(&report.bad)?;
        ensure!(
            report.segments_stuck == 0,
            "{} segments could not be emptied; free some space, or rebuild the stale sides, and run this again",
            report.segments_stuck
        );
        printed
    })
}

fn refuse_damage(bad: &[BadRange]) -> Result<()> {
    let bytes = |older| Size(bad.iter().filter(|it| it.older == older).map(|it| it.length).sum());
    match (bytes(false), bytes(true)) {
        (Size(0), Size(0)) => Ok(()),
        (Size(0), bytes) => bail!(
            "{bytes} of older versions cannot be read; let them expire, or give them up with `skink volume set --keep-versions 0 --keep-age 0`"
        ),
        (bytes, _) if bad.iter().all(|it| it.ambiguous) => bail!(
            "for {bytes}, the sides of a mirror differ and format 1's checksum cannot say which is right. Both are kept; \
             overwrite those ranges with `skink write`, from a backup or with what you read and trust"
        ),
        (bytes, _) => bail!(
            "{bytes} cannot be read; overwrite the damaged ranges with `skink write`, from a backup or with zeros, \
             or delete the snapshots that have them. Clones and snapshots that share a listed block fail there too"
        ),
    }
}

pub fn print_damage(bad: &[BadRange]) -> Result<()> {
    bad.iter().try_for_each(|BadRange { volume, offset, length, older, ambiguous }| {
        let what = match (ambiguous, older) {
            (true, _) => "the sides differ",
            (_, true) => "only an older version is lost",
            _ => "damaged",
        };
        output::line(format_args!("{what}: volume {volume}, offset {offset}, length {length}"))
    })
}

fn verdict(bad: &[BadRange], has_flaws: bool) -> &'static str {
    if bad.is_empty() && !has_flaws { "all intact" } else { "some damaged" }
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
        (
            report.headerless,
            "good blocks whose record header is damaged, which `skink scrub` mends",
        ),
        (
            report.lost_records,
            "flushed records that are lost, whose blocks have older contents or none",
        ),
    ] {
        if count > 0 {
            output::line(format_args!("{what}: {count}"))?;
        }
    }
    if report.log_cut_short {
        output::line(
            "the log ends at a sector that cannot be read; unflushed writes that lay there are lost",
        )?;
    }
    let verdict = verdict(&report.bad, report.headerless + report.lost_records > 0);
    let (volumes, size) = (report.volumes, Size(report.blocks * BLOCK_BYTES));
    output::line(format_args!("volumes: {volumes}; checked {size}: {verdict}"))
}
