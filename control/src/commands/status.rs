//! `status`.

use anyhow::Result;
use skink_dataplane::{BLOCK_BYTES, LinkStatus};

use crate::appliance::Appliance;
use crate::args::Listing;
use crate::calls::{Call, Connected, Overview};
use crate::directory::Directory;
use crate::output;
use crate::units::Size;

pub fn run(directory: &Directory, listing: Listing) -> Result<()> {
    Appliance::with(directory, |appliance| {
        let overview: Overview = appliance.call(Call::Status)?;
        if listing.json { output::json(&overview) } else { print(&overview) }
    })
}

fn percent(part: u64, whole: u64) -> String {
    format!("{:.0}%", 100.0 * part as f64 / whole.max(1) as f64)
}

fn print(Overview { status, serving, connected, volumes }: &Overview) -> Result<()> {
    let field = |name: &str, value: String| output::line(format_args!("{name:<11}{value}"));
    let lifetime = &status.lifetime;
    field("store", status.store.to_string())?;
    field(
        "health",
        match (&status.read_only, lifetime.media_errors) {
            (Some(reason), _) => format!("read-only: {reason}"),
            (None, 0) => "good".to_owned(),
            (None, errors) => format!(
                "writable; failed block reads: {errors}. `skink check` lists the blocks still bad"
            ),
        },
    )?;
    field(
        "used",
        format!(
            "{} of {} ({})",
            Size(status.used),
            Size(status.capacity),
            percent(status.used, status.capacity)
        ),
    )?;
    field(
        "written",
        format!(
            "{} by hosts, {} to devices",
            Size(lifetime.bytes_written),
            Size(lifetime.device_blocks_written * BLOCK_BYTES)
        ),
    )?;
    field(
        "read",
        format!(
            "{}, {} of it from the cache",
            Size(lifetime.bytes_read),
            percent(lifetime.cache_hits, lifetime.cache_hits + lifetime.cache_misses)
        ),
    )?;
    match serving {
        None => field("serving", "no".to_owned())?,
        Some(serving) => {
            field(
                "serving",
                format!("{} on {}; cores: {}", serving.nqn, serving.listen, status.cores),
            )?;
            let pages = if status.huge_pages { "huge" } else { "ordinary" };
            let cache =
                format!("{} of {} cached", Size(status.ram_cache_used), Size(status.ram_cache));
            field(
                "memory",
                format!("{cache}; {} of buffers in all, on {pages} pages", Size(status.arena)),
            )?;
        }
    }
    output::line("")?;
    let link = |(position, link): (usize, &LinkStatus)| {
        let role = if link.tail { "tail" } else { "body" };
        let [size, live, free] =
            [link.size, link.live, link.free].map(|bytes| Size(bytes).to_string());
        [position.to_string(), role.to_owned(), size, live, free, link.device.clone()]
    };
    output::table(
        ["LINK", "ROLE", "SIZE", "LIVE", "FREE", "DEVICE"],
        status.links.iter().enumerate().map(link),
    )?;
    output::line("")?;
    super::catalog::print_volumes(volumes)?;
    if !connected.is_empty() {
        output::line("")?;
        let host = |host: &Connected| {
            [
                host.controller.to_string(),
                host.address.to_string(),
                host.queues.to_string(),
                host.nqn.to_string(),
            ]
        };
        output::table(["CONTROLLER", "FROM", "QUEUES", "HOST"], connected.iter().map(host))?;
    }
    Ok(())
}
