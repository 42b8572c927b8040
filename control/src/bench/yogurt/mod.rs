//! `bench yogurt`: what staleness buys, as the Yogurt paper measures it, and what it costs.

mod overheads;
mod staleness;
mod values;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use overheads::{QueryCost, Traffic};
use serde::Serialize;
use staleness::Panel;
use values::Gets;

use super::plot::Plot;
use crate::args::Listing;
use crate::output;
use crate::units::Size;

#[derive(clap::Args)]
pub struct YogurtArgs {
    /// The most older versions of each block to allow
    #[arg(long, value_name = "N", default_value_t = 6, value_parser = clap::value_parser!(u32).range(1..=32))]
    versions: u32,
    /// The virtual time for each point
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// The sizes of values for the key-value store, in blocks
    #[arg(long, value_name = "N,...", default_value = "1,3,5", value_delimiter = ',', value_parser = crate::args::values::count_in(1..=64u64))]
    value_blocks: Vec<u64>,
    /// Where to draw latency against versions
    #[arg(long, value_name = "DIR", default_value = ".")]
    svg: PathBuf,
    #[command(flatten)]
    listing: Listing,
}

#[derive(Serialize)]
struct Findings {
    modelled_panels: Vec<Panel>,
    modelled_gets: Vec<Gets>,
    cost_queries: Vec<QueryCost>,
    replication: Traffic,
}

fn words(panel: &Panel) -> [&'static str; 2] {
    [if panel.zipf { "zipf" } else { "uniform" }, if panel.cache { "cached" } else { "uncached" }]
}

fn draw(panel: &Panel, directory: &Path) -> Result<()> {
    let points = |line: &[f64]| line.iter().zip(0..).map(|(&y, x)| (f64::from(x), y)).collect();
    let lines = vec![
        ("newest", points(&vec![panel.newest; panel.read_my_writes.len()])),
        ("read-my-writes", points(&panel.read_my_writes)),
        ("monotonic reads", points(&panel.monotonic_reads)),
    ];
    let [pattern, cache] = words(panel);
    let (title, axes) = (
        format!("Reads beside a busy writer: {pattern}, {cache} (modelled)"),
        ["older versions allowed", "mean ms"],
    );
    Plot { title, axes, scale: |x| x, lines }
        .save(&directory.join(format!("yogurt-{pattern}-{cache}.svg")))
}

fn print(
    Findings { modelled_panels, modelled_gets, cost_queries, replication }: &Findings,
) -> Result<()> {
    let row = |panel: &Panel| {
        let [mine, monotonic] = panel.ratios();
        let cell = |line: &[f64], ratio: f64| {
            format!("{:.1} ms, {:.0}%", line[line.len() - 1], 100.0 * ratio)
        };
        [
            words(panel).join(", "),
            format!("{:.1} ms", panel.newest),
            cell(&panel.read_my_writes, mine),
            cell(&panel.monotonic_reads, monotonic),
        ]
    };
    output::table(
        ["MODELLED", "NEWEST", "READ-MY-WRITES", "MONOTONIC READS"],
        modelled_panels.iter().map(row),
    )?;
    output::line("")?;
    let row = |it: &Gets| {
        let cell = |latency: f64| format!("{latency:.1} ms, {:.1}× lower", it.newest / latency);
        [
            format!("gets of {}", Size(it.value_bytes)),
            format!("{:.1} ms", it.newest),
            cell(it.read_my_writes),
            cell(it.monotonic_reads),
        ]
    };
    output::table(
        ["MODELLED", "NEWEST", "READ-MY-WRITES", "MONOTONIC READS"],
        modelled_gets.iter().map(row),
    )?;
    output::line("")?;
    let row = |it: &QueryCost| {
        [
            it.versions.to_string(),
            format!("{:.1} µs", it.query),
            format!("{:.1} µs", it.cached_read),
        ]
    };
    output::table(["VERSIONS", "COST QUERY", "CACHED READ"], cost_queries.iter().map(row))?;
    let Traffic { changed, sent, answered } = *replication;
    let ratio = sent as f64 / changed as f64;
    let [changed, sent, answered] = [changed, sent, answered].map(Size);
    output::lines(format_args!(
        "\na 1% change of {changed} sent {sent} to a replica, {ratio:.2}×, which answered with {answered}"
    ))
}

pub fn run(args: &YogurtArgs) -> Result<()> {
    std::fs::create_dir_all(&args.svg)
        .with_context(|| format!("cannot create {}", args.svg.display()))?;
    let (cost_queries, replication) = (overheads::cost_queries()?, overheads::replication()?);
    output::note("running the readers on modelled disks, in virtual time");
    let span = Duration::from_secs(args.seconds);
    let modelled_panels = std::thread::scope(|scope| {
        let kinds = [(false, false), (true, false), (false, true), (true, true)];
        let threads = kinds.map(|(zipf, cache)| {
            scope.spawn(move || staleness::panel(zipf, cache, args.versions, span))
        });
        threads
            .into_iter()
            .map(|thread| thread.join().expect("it does not panic"))
            .collect::<Result<Vec<_>>>()
    })?;
    let modelled_gets = args
        .value_blocks
        .iter()
        .map(|blocks| values::gets(blocks * 4096, span))
        .collect::<Result<_>>()?;
    modelled_panels.iter().try_for_each(|panel| draw(panel, &args.svg))?;
    let findings = Findings { modelled_panels, modelled_gets, cost_queries, replication };
    if args.listing.json { output::json(&findings) } else { print(&findings) }
}
