//! `bench gecko`: the chain against striped logs, as the Gecko paper measures them.

mod chart;
mod experiments;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use chart::Chart;
use experiments::Shape;
use indicatif::MultiProgress;
use serde::Serialize;
use skink_dataplane::{BLOCK_BYTES, BlockSize, Cleaning};

use super::rig::Second;
use super::trace::{self, Script};
use crate::args::Listing;
use crate::output;
use crate::units::Size;

const TENANTS: usize = 8;
/// The experiments without traces need no more, and take longer with it.
const SMALL_DRIVE_BYTES_MAX: u64 = 8 << 30;

#[derive(clap::Args)]
pub struct GeckoArgs {
    /// A block trace for the eight tenants; may be repeated [default: a synthetic one]
    #[arg(long, value_name = "FILE")]
    trace: Vec<PathBuf>,
    /// The size of each disk, from 2G to 512G; time and memory grow with it
    #[arg(long, value_name = "SIZE", default_value = "16G", value_parser = drive_size)]
    drive_size: Size,
    /// The size of the larger of the two tails whose cache is measured [default: eight disks']
    #[arg(long, value_name = "SIZE", value_parser = drive_size)]
    tail_size: Option<Size>,
    /// Where to draw throughput over time
    #[arg(long, value_name = "DIR", default_value = ".")]
    svg: PathBuf,
    #[command(flatten)]
    listing: Listing,
}

fn drive_size(text: &str) -> Result<Size, &'static str> {
    let size: Size = text.parse()?;
    (2 << 30..=512 << 30)
        .contains(&size.0)
        .then_some(Size(size.0 >> 20 << 20))
        .ok_or("it is from 2G to 512G")
}

#[derive(Serialize)]
struct Row {
    name: &'static str,
    experiment: String,
    value: f64,
    result: String,
    paper: &'static str,
}

#[derive(Default, Serialize)]
struct Findings {
    /// Always true: no real device is involved.
    modelled: bool,
    synthetic_trace: bool,
    rows: Vec<Row>,
    charts: Vec<Chart>,
}

fn mean(rates: &[f64]) -> f64 {
    rates.iter().sum::<f64>() / rates.len().max(1) as f64
}

fn least(rates: &[f64]) -> f64 {
    rates.iter().copied().fold(f64::MAX, f64::min)
}

fn rates<'a>(seconds: impl IntoIterator<Item = &'a Second>) -> Vec<f64> {
    seconds.into_iter().map(Second::megabytes).collect()
}

impl Findings {
    fn add(
        &mut self,
        name: &'static str,
        experiment: &str,
        value: f64,
        result: String,
        paper: &'static str,
    ) {
        let experiment = experiment.to_owned();
        self.rows.push(Row { name, experiment, value, result, paper });
    }

    fn cleaning(&mut self, drive: u64) -> Result<()> {
        let sequential = mean(&experiments::in_place(1, drive, false, 3)?);
        let runs = [
            experiments::cleaning(Shape::Chain, Cleaning::CompactInBody, drive)?,
            experiments::cleaning(Shape::Chain, Cleaning::MoveToTail, drive)?,
            experiments::cleaning(Shape::Stripe, Cleaning::MoveToTail, drive)?,
        ];
        let [compact, moving, striped] =
            runs.each_ref().map(|phases| rates(phases.iter().flatten()));
        let in_place = experiments::in_place(2, drive, true, moving.len() as u64)?;
        let busy = runs.each_ref().map(|[first, ..]| rates(first.iter().filter(|it| it.cleaned())));
        ensure!(
            busy.iter().all(|run| !run.is_empty()),
            "the cleaner never ran; give a larger --drive-size"
        );
        let worst = least(&busy[1]);
        let ([compacting, moved, stripe], raid) = (busy.map(|run| mean(&run)), mean(&in_place));
        let share =
            |rate: f64| format!("{rate:.0} MB/s, {:.1}% of one drive", 100.0 * rate / sequential);
        self.add(
            "compact_in_body",
            "Random writes during compact-in-body cleaning",
            compacting / sequential,
            share(compacting),
            "120 MB/s",
        );
        self.add(
            "move_to_tail",
            "The same, move-to-tail: the worst second",
            worst / sequential,
            format!("{}; mean {moved:.0} MB/s", share(worst)),
            "60 MB/s or more",
        );
        let against = |rate: f64| {
            format!("{:.1}× and {:.1}× its {rate:.1} MB/s", compacting / rate, moved / rate)
        };
        self.add(
            "against_striped_log",
            "Those two against the striped log, while cleaning",
            compacting / stripe,
            against(stripe),
            "6× or more",
        );
        let laps = runs.each_ref().map(|[.., lap]| rates(lap));
        for (name, experiment, measure) in [
            (
                "against_striped_log_sustained",
                "The same, once cleaning must keep up",
                mean as fn(&[f64]) -> f64,
            ),
            ("against_striped_log_worst", "The worst seconds of that", least),
        ] {
            let [compacting, moved, stripe] = laps.each_ref().map(|lap| measure(lap));
            let result = format!("{compacting:.0} and {moved:.0} against {stripe:.0} MB/s");
            self.add(name, experiment, compacting.max(moved) / stripe, result, "not given");
        }
        self.add(
            "against_raid_0",
            "The first two against in-place RAID-0",
            compacting / raid,
            against(raid),
            "a few MB/s",
        );
        let lines = vec![
            ("chain, compact-in-body", compact),
            ("chain, move-to-tail", moving),
            ("striped log", striped),
            ("in-place RAID-0", in_place),
        ];
        self.charts.push(Chart {
            file: "gecko-cleaning.svg",
            title: "Random writes on two disks, while cleaning",
            lines,
        });
        Ok(())
    }

    fn mixed(&mut self, scripts: &[Script], drive: u64, bars: &MultiProgress) -> Result<()> {
        let run = |what, shape| {
            let bar = bars.add(output::progress(what, drive));
            experiments::mixed(shape, scripts, drive, |done| {
                bar.set_position((done * drive as f64) as u64)
            })
        };
        let (chain, striped) = (
            run("filling the tail", Shape::Chain)?,
            run("filling the striped log", Shape::Stripe)?,
        );
        let (ours, theirs) = (mean(&rates(&chain)), mean(&rates(&striped)));
        let result = format!("{:.1}×: {ours:.0} against {theirs:.0} MB/s", ours / theirs);
        self.add(
            "mixed",
            "Eight tenants, three mirrored links, against a log on RAID-10",
            ours / theirs,
            result,
            "2 to 3×",
        );
        let lines =
            vec![("three mirrored links", rates(&chain)), ("log on RAID-10", rates(&striped))];
        self.charts.push(Chart {
            file: "gecko-mixed.svg",
            title: "Eight tenants' reads and writes on six disks",
            lines,
        });
        Ok(())
    }

    fn caching(
        &mut self,
        [hits_name, saved_name]: [&'static str; 2],
        scripts: &[Script],
        tail: u64,
        bars: &MultiProgress,
    ) -> Result<()> {
        let bar = bars.add(output::progress("counting cache hits", tail));
        let counts = experiments::caching(scripts, tail, |done| {
            bar.set_position((done * tail as f64) as u64)
        })?;
        let rate = counts.tail_hits as f64 / (counts.tail_hits + counts.tail_misses).max(1) as f64;
        let experiment =
            format!("Reads of a {} tail served from a cache of {}", Size(tail), Size(tail / 16));
        self.add(hits_name, &experiment, rate, format!("{:.1}%", 100.0 * rate), "over 86%");
        let saved =
            (counts.bytes_written / BLOCK_BYTES) as f64 / counts.flash_blocks_spilled.max(1) as f64;
        self.add(
            saved_name,
            "Flash writes saved by its RAM tier",
            saved,
            format!("{saved:.2}×"),
            "2 to 8×",
        );
        Ok(())
    }

    fn sharing(&mut self, drive: u64) -> Result<()> {
        let span = (drive >> 28).min(10) as usize;
        let seconds = experiments::sharing(drive, span)?;
        let tenant = |at: usize| -> Vec<f64> {
            seconds
                .iter()
                .map(|second| second.bytes.get(at).map_or(0.0, |&bytes| bytes as f64 / 1e6))
                .collect()
        };
        let (alone, beside) = (mean(&tenant(0)[..span]), mean(&tenant(0)[span..]));
        let result =
            format!("{:.0}%: {beside:.0} MB/s, and {alone:.0} alone", 200.0 * beside / alone);
        self.add(
            "fair_share",
            "A sequential writer beside a random one, against its fair share",
            2.0 * beside / alone,
            result,
            "not given",
        );
        let lines = vec![("sequential writer", tenant(0)), ("random writer", tenant(1))];
        self.charts.push(Chart {
            file: "gecko-sharing.svg",
            title: "A random writer joins a sequential one",
            lines,
        });
        Ok(())
    }
}

pub fn run(args: &GeckoArgs) -> Result<()> {
    let (drive, synthetic_trace) = (args.drive_size.0, args.trace.is_empty());
    let scripts = if synthetic_trace {
        vec![experiments::synthetic(drive / 8)]
    } else {
        trace::load(&args.trace, BlockSize::Page)?
    };
    ensure!(scripts.len() <= TENANTS, "the traces have more disks than the {TENANTS} tenants");
    std::fs::create_dir_all(&args.svg)
        .with_context(|| format!("cannot create {}", args.svg.display()))?;
    let mut findings = Findings { modelled: true, synthetic_trace, ..Findings::default() };
    let bars = MultiProgress::new();
    output::note("running the experiments on modelled disks, in virtual time");
    let (scripts, mut large) = (trace::deal(&scripts, TENANTS), Findings::default());
    let tail = args.tail_size.map_or((8 * drive).min(512 << 30), |size| size.0);
    // Time is virtual, so the longest experiment can run beside the others.
    std::thread::scope(|scope| {
        let longest = scope.spawn(|| {
            large.caching(["tail_hit_rate", "flash_writes_saved"], &scripts, tail, &bars)
        });
        findings.cleaning(drive.min(SMALL_DRIVE_BYTES_MAX))?;
        findings.mixed(&scripts, drive, &bars)?;
        longest.join().expect("it does not panic")
    })?;
    findings.rows.append(&mut large.rows);
    findings.caching(
        ["small_tail_hit_rate", "small_tail_flash_writes_saved"],
        &scripts,
        drive,
        &bars,
    )?;
    findings.sharing(drive.min(SMALL_DRIVE_BYTES_MAX))?;
    findings.charts.iter().try_for_each(|chart| chart.save(&args.svg))?;
    if args.listing.json {
        return output::json(&findings);
    }
    let row = |row: &Row| [row.experiment.clone(), row.result.clone(), row.paper.to_owned()];
    output::table(["EXPERIMENT", "MODELLED", "THE PAPER"], findings.rows.iter().map(row))?;
    if synthetic_trace {
        output::line("the eight tenants ran a synthetic trace; give --trace FILE for a real one")?;
    }
    Ok(())
}
