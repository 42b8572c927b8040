//! `bench log`.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Serialize;
use skink_apps::log::{ENTRY_BYTES_MAX, Log, Position};
use skink_client::{Count, Pending, Term};

use super::clients::{Common, random_bytes, rate};
use crate::directory::Directory;
use crate::output;
use crate::units::Size;

const CACHED_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct LogArgs {
    /// How long each part runs at most
    #[arg(long, default_value = "2", value_parser = super::seconds)]
    seconds: Duration,
    #[arg(long, value_name = "SIZE", default_value = "1k")]
    entry_size: Size,
    /// The appends end when the log holds so much
    #[arg(long, default_value = "512M")]
    size: Size,
    #[command(flatten)]
    common: Common,
}

/// Operations a second.
#[derive(Serialize)]
struct Row {
    clients: usize,
    /// By as many threads, and by one that appends so many at once.
    appends: f64,
    batched_appends: f64,
    positions: f64,
    cached_reads: f64,
}

/// Calls a second, with so many in flight on one connection.
fn pipelined<T>(
    depth: usize,
    span: Duration,
    mut start: impl FnMut() -> Pending<T>,
) -> Result<f64> {
    let (started, mut calls) = (Instant::now(), 0.0);
    let mut flying: VecDeque<_> = (0..depth).map(|_| start()).collect();
    while let Some(call) = flying.pop_front() {
        call.wait()?;
        calls += 1.0;
        flying.extend((started.elapsed() < span).then(&mut start));
    }
    Ok(calls / started.elapsed().as_secs_f64())
}

pub fn run(directory: &Directory, args: &LogArgs) -> Result<()> {
    ensure!(args.entry_size.0 <= ENTRY_BYTES_MAX as u64, skink_apps::Error::EntryTooLong);
    let (entry, most) = (random_bytes(args.entry_size.0), args.size.0 / args.entry_size.0.max(64));
    let sizes = |_| vec![args.size.0.saturating_mul(4).max(CACHED_BYTES), CACHED_BYTES];
    let rows = args.common.rows(directory, sizes, |_, clients, volumes| {
        let (client, cached, term) = (&clients[0], &volumes[1], Term(1));
        let measure = |threads: usize, together: usize| {
            let (log, end) =
                (Log::format(client, &volumes[0], true)?, Instant::now() + args.seconds);
            let calls = rate(&vec![log.clone(); threads], |log, _, number| {
                match together {
                    1 => log.append(&entry).map(drop)?,
                    _ => log
                        .append_all(&vec![&entry; together])
                        .into_iter()
                        .try_for_each(|it| it.map(drop))?,
                }
                Ok(number * (together as u64) < most && Instant::now() < end)
            })?;
            ensure!(log.read(Position(log.tail()?.0 - 1))? == entry, "an entry is wrong");
            Ok(calls * together as f64)
        };
        let (appends, batched_appends) = (measure(clients.len(), 1)?, measure(1, clients.len())?);
        client.write(cached, 0, &random_bytes(CACHED_BYTES))?;
        client.please_cache(cached, 0..CACHED_BYTES)?;
        client.count(cached, term, Count::Start(0))?;
        let read = || {
            let offset = fastrand::u64(..CACHED_BYTES / 4096) * 4096;
            client.start_read(cached, offset..offset + 4096)
        };
        let (clients, take) = (clients.len(), || client.start_count(cached, term, Count::Take(1)));
        let positions = pipelined(clients, args.seconds, take)?;
        Ok(Row {
            clients,
            appends,
            batched_appends,
            positions,
            cached_reads: pipelined(clients, args.seconds, read)?,
        })
    })?;
    if args.common.listing.json {
        return output::json(&rows);
    }
    let row = |it: &Row| {
        [it.clients as f64, it.appends, it.batched_appends, it.positions, it.cached_reads]
            .map(|it| format!("{it:.0}"))
    };
    output::table(
        ["CLIENTS", "APPENDS/S", "IN BATCHES", "POSITIONS/S", "CACHED READS/S"],
        rows.iter().map(row),
    )
}
