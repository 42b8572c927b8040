//! `status`.

use std::collections::BTreeMap;
use std::fmt::Display;

use anyhow::Result;

use skink_dataplane::{BLOCK_BYTES, CacheStatus, LinkStatus, Member, Status};
use skink_drivers::DriveReport;
use skink_service::replicas::ReplicaInfo;
use skink_service::warnings::members;

use crate::appliance::Appliance;
use crate::args::Listing;
use crate::calls::{Call, Connected, Overview, VolumeInfo};
use crate::directory::Directory;
use crate::output::{self, percent, word};
use crate::units::Size;

type Drives = BTreeMap<String, DriveReport>;

pub fn run(directory: &Directory, listing: Listing) -> Result<()> {
    Appliance::with(directory, |appliance| {
        let mut overview: Overview = appliance.call(Call::Status)?;
        let unfit = directory.config().err();
        overview.warnings.extend(unfit.map(|error| format!("the next start will fail: {error:#}")));
        if listing.json { output::json(&overview) } else { print(&overview) }
    })
}

fn field(name: &str, value: impl Display) -> Result<()> {
    output::line(format_args!("{name:<11}{value}"))
}

fn name(member: &Member) -> &str {
    member.name.as_deref().unwrap_or("missing")
}

/// Each part of what is used: its name, what to call it, and its bytes.
pub fn usage(status: &Status) -> [(&'static str, &'static str, u64); 5] {
    let usage = &status.usage;
    [
        ("volumes", "volumes", usage.volumes),
        ("older_versions", "snapshots and older versions", usage.older_versions),
        ("deleted_volumes", "deleted or rolled-back bases", usage.deleted_volumes),
        ("markers", "index markers", usage.markers),
        ("programs", "programs", usage.programs),
    ]
}

/// The parts that have anything, unless that is only the volumes.
pub fn describe_usage(status: &Status) -> Option<String> {
    let parts = usage(status).into_iter().filter(|&(.., bytes)| bytes > 0);
    let parts: Vec<_> = parts.map(|(_, what, bytes)| format!("{what} {}", Size(bytes))).collect();
    (status.used > status.usage.volumes && !parts.is_empty()).then(|| parts.join(", "))
}

fn print_format(status: &Status) -> Result<()> {
    match (status.format, Size(status.old_format)) {
        // An appliance that is older than this command does not say.
        (0, _) => field("format", "1; restarting the appliance migrates it to 2 for good"),
        (1, _) => field("format", "1; `skink serve`, or any change, migrates it to 2 for good"),
        (format, Size(0)) => field("format", format),
        (format, old) => field(
            "format",
            format!("{format}; `skink upgrade` would give {old} stronger checksums"),
        ),
    }
}

fn print_health(status: &Status, warnings: &[String]) -> Result<()> {
    let mut troubles = warnings.to_vec();
    if let errors @ 1.. = status.lifetime.media_errors {
        troubles.push(format!(
            "failed block reads: {errors}. `skink scrub` lists the blocks still bad"
        ));
    }
    if troubles.is_empty() {
        troubles.push("good".to_owned());
    }
    troubles.iter().try_for_each(|trouble| field("health", trouble))?;
    match status.lifetime.blocks_repaired {
        0 => Ok(()),
        blocks => field("repaired", format!("bad copies rewritten from a mirror: {blocks}")),
    }
}

fn print_traffic(status: &Status) -> Result<()> {
    let lifetime = &status.lifetime;
    let (hosts, devices) = (
        Size(lifetime.bytes_written),
        Size(lifetime.device_blocks_written.saturating_mul(BLOCK_BYTES)),
    );
    let amplification = status.write_amplification.map_or("-".to_owned(), |it| format!("{it:.2}"));
    field(
        "written",
        format!("{hosts} by hosts, {devices} to devices; write amplification {amplification}"),
    )?;
    let cached =
        percent(lifetime.cache_hits, lifetime.cache_hits.saturating_add(lifetime.cache_misses));
    let tail = status.tail_hit_rate.map_or("-".to_owned(), |rate| format!("{:.0}%", 100.0 * rate));
    field(
        "read",
        format!(
            "{}, {cached} of it from the cache; tail hit rate {tail}",
            Size(lifetime.bytes_read)
        ),
    )?;
    let saving = if status.power_saving { "; saving power" } else { "" };
    field(
        "cleaner",
        format!(
            "{}, {} copied{saving}",
            word(status.cleaner),
            Size(lifetime.blocks_moved.saturating_mul(BLOCK_BYTES))
        ),
    )?;
    status.task.iter().try_for_each(|task| {
        field(
            "running",
            format!("{}: {} of {}", task.name, percent(task.done, task.total), Size(task.total)),
        )
    })
}

fn print_chain(status: &Status) -> Result<()> {
    let row = |position: String, role: &str, link: &LinkStatus| {
        let [size, live, free] = [link.size, link.live, link.free].map(|it| Size(it).to_string());
        let health = if link.degraded { "degraded" } else { "good" }.to_owned();
        let fill = percent(link.size - link.free, link.size);
        [position, role.to_owned(), health, size, fill, live, free, link.device.clone()]
    };
    let links = status
        .links
        .iter()
        .enumerate()
        .map(|(at, link)| row(at.to_string(), if link.tail { "tail" } else { "body" }, link));
    let meta = status.meta.iter().map(|meta| row("-".to_owned(), "meta", meta));
    let cache = status.cache.iter().map(|CacheStatus { member, size, used, .. }| {
        let [total, live, free] =
            [*size, *used, size.saturating_sub(*used)].map(|it| Size(it).to_string());
        let (position, role, fill) = ("-".to_owned(), "cache".to_owned(), percent(*used, *size));
        [position, role, word(member.health), total, fill, live, free, name(member).to_owned()]
    });
    output::table(
        ["LINK", "ROLE", "HEALTH", "SIZE", "FILL", "LIVE", "FREE", "DEVICE"],
        links.chain(meta).chain(cache),
    )?;
    if members(status).count() == status.links.len() {
        return Ok(());
    }
    output::line("")?;
    let row = |(role, member): (String, &Member)| {
        [member.id.to_string(), role, word(member.health), name(member).to_owned()]
    };
    output::table(["ID", "PART OF", "HEALTH", "DEVICE"], members(status).map(row))
}

fn print_drives(drives: &Drives) -> Result<()> {
    if drives.is_empty() {
        return Ok(());
    }
    let or_dash = |text: Option<String>| text.unwrap_or("-".to_owned());
    let row = |(name, drive): (&String, &DriveReport)| {
        [
            name.clone(),
            drive.model.clone(),
            drive.serial.clone(),
            if drive.standby { "standby" } else { "active" }.to_owned(),
            or_dash(drive.celsius.map(|it| format!("{it} °C"))),
            or_dash(drive.percent_worn.map(|it| format!("{it}%"))),
            or_dash(drive.media_errors.map(|it| it.to_string())),
            drive.recoveries.to_string(),
        ]
    };
    output::line("")?;
    output::table(
        ["DRIVE", "MODEL", "SERIAL", "STATE", "HEAT", "WORN", "ERRORS", "RECOVERIES"],
        drives.iter().map(row),
    )
}

fn print_replicas(replicas: &[ReplicaInfo]) -> Result<()> {
    if replicas.is_empty() {
        return Ok(());
    }
    let row = |it: &ReplicaInfo| {
        [
            it.volume.to_string(),
            it.address.map_or("here".to_owned(), |address| address.to_string()),
            it.version.map_or("-".to_owned(), |version| version.to_string()),
            it.lag_seconds.map_or("-".to_owned(), |seconds| format!("{seconds:.1} s")),
            it.receiving.map_or("-".to_owned(), |offset| format!("at {}", Size(offset))),
        ]
    };
    output::line("")?;
    output::table(["REPLICA", "WHERE", "VERSION", "LAG", "RECEIVING"], replicas.iter().map(row))
}

fn print_reservations(volumes: &[VolumeInfo]) -> Result<()> {
    let mut rows = Vec::new();
    for VolumeInfo { volume, .. } in volumes {
        for it in &volume.reservations.registrants {
            let holds = volume.reservations.kind.filter(|_| it.holds).map_or("-".to_owned(), word);
            rows.push([
                volume.name.to_string(),
                format!("{:#x}", it.key.0),
                holds,
                it.host.to_string(),
            ]);
        }
    }
    if rows.is_empty() {
        return Ok(());
    }
    output::line("")?;
    output::table(["VOLUME", "KEY", "HOLDS", "REGISTRANT"], rows)
}

fn print(
    Overview { status, warnings, serving, connected, volumes, replicas, drives }: &Overview,
) -> Result<()> {
    field("store", status.store)?;
    print_health(status, warnings)?;
    let (used, capacity) = (status.used, status.capacity);
    field("used", format!("{} of {} ({})", Size(used), Size(capacity), percent(used, capacity)))?;
    describe_usage(status).iter().try_for_each(|parts| field("held by", parts))?;
    print_format(status)?;
    print_traffic(status)?;
    match serving {
        None => field("serving", "no")?,
        Some(serving) => {
            let addresses: Vec<_> = serving.listen.iter().map(ToString::to_string).collect();
            field(
                "serving",
                format!("{} on {}; cores: {}", serving.nqn, addresses.join(", "), status.cores),
            )?;
            serving
                .metrics
                .iter()
                .try_for_each(|it| field("metrics", format!("http://{it}/metrics")))?;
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
    print_chain(status)?;
    print_drives(drives)?;
    output::line("")?;
    super::catalog::print_volumes(volumes)?;
    print_replicas(replicas)?;
    print_reservations(volumes)?;
    if !connected.is_empty() {
        output::line("")?;
        let host = |host: &Connected| {
            [
                host.controller.to_string(),
                host.address.to_string(),
                host.queues.to_string(),
                if host.encrypted { "yes" } else { "no" }.to_owned(),
                host.nqn.to_string(),
            ]
        };
        output::table(["CONTROLLER", "FROM", "QUEUES", "TLS", "HOST"], connected.iter().map(host))?;
    }
    Ok(())
}
