//! `check`.

use anyhow::{Result, bail};
use skink_dataplane::{BLOCK_BYTES, CheckReport};

use crate::appliance::{brief_settings, open_store, run_quietly};
use crate::args::CheckArgs;
use crate::devices;
use crate::directory::Directory;
use crate::output;
use crate::units::Size;

pub fn run(directory: &Directory, args: CheckArgs) -> Result<()> {
    let lock = directory.lock()?;
    let config = directory.config()?;
    if args.accept_loss {
        let mut settings = brief_settings();
        settings.accept_loss = true;
        run_quietly(open_store(directory, &lock, &config, settings)?)?.stop()?;
    }
    let bar = output::progress("checking", 0);
    let report = skink_dataplane::check(
        &devices::open_all(&config.links, directory.path())?,
        |done, total| {
            bar.set_length(total * BLOCK_BYTES);
            bar.set_position(done * BLOCK_BYTES);
        },
    )?;
    drop(bar);
    let printed = if args.listing.json { output::json(&report) } else { print(&report) };
    if !report.bad.is_empty() {
        let bytes = Size(report.bad.iter().map(|range| range.length).sum());
        bail!(
            "{bytes} cannot be read; overwrite those ranges with `skink write`, from a backup or with zeros"
        );
    }
    printed
}

fn print(report: &CheckReport) -> Result<()> {
    for range in &report.bad {
        output::line(format_args!(
            "damaged: volume {}, offset {}, length {}",
            range.volume, range.offset, range.length
        ))?;
    }
    if report.bad_copies > 0 {
        output::line(format_args!(
            "bad copies of metadata, which the next start mends: {}",
            report.bad_copies
        ))?;
    }
    let verdict = if report.bad.is_empty() { "all intact" } else { "some damaged" };
    output::line(format_args!(
        "volumes: {1}; checked {0}: {verdict}",
        Size(report.blocks * BLOCK_BYTES),
        report.volumes
    ))
}
