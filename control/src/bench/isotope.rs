//! `bench isotope`: the micro-benchmark of the Isotope paper, through the client library.

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use skink_client::{Client, Error, Isolation, Pending, Transaction, Version, Volume};
use skink_dataplane::{BLOCK_BYTES, BlockSize, FRAGMENT_BYTES, TRANSFER_BYTES_MAX};

use super::job::INTERRUPTED;
use super::plot::Plot;
use super::scratch;
use crate::appliance::Appliance;
use crate::args::Listing;
use crate::directory::Directory;
use crate::output;
use crate::units::Cores;

const BLOCKS_EACH: usize = 3;

#[derive(clap::Args)]
pub struct IsotopeArgs {
    /// The sizes of the ranges, in 4 KiB blocks [default: the powers of 4 up to 262144 that fit]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = crate::args::values::count_in(1..=1u64 << 32))]
    blocks: Vec<u64>,
    /// How many transactions run at a time
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..=1024))]
    depth: u16,
    /// How long to run each range, each way
    #[arg(long, default_value = "1", value_parser = super::seconds)]
    seconds: Duration,
    /// In local mode: the CPUs to run the store on [default: the first]
    #[arg(long, value_name = "LIST")]
    cores: Option<Cores>,
    /// Where to draw goodput and commits
    #[arg(long, value_name = "DIR", default_value = ".")]
    svg: PathBuf,
    #[command(flatten)]
    listing: Listing,
}

#[derive(Serialize)]
struct Row {
    blocks: u64,
    marks: bool,
    commits_per_second: f64,
    /// The part of the transactions that committed.
    commit_rate: f64,
    /// The bytes a second of the blocks that they made durable. They read as many.
    goodput: f64,
}

#[derive(Serialize)]
struct Findings {
    modelled: bool,
    rows: Vec<Row>,
}

enum Stage {
    Beginning(Pending<Transaction>),
    Reading(Transaction, Vec<(u64, Pending<Vec<u8>>)>),
    /// With how many different blocks it wrote.
    Committing(Pending<Option<Version>>, u64),
}

impl Stage {
    fn is_ready(&self) -> bool {
        match self {
            Self::Beginning(begun) => begun.is_ready(),
            Self::Reading(_, reads) => reads.iter().all(|(_, read)| read.is_ready()),
            Self::Committing(commit, _) => commit.is_ready(),
        }
    }
}

struct Trial<'a> {
    volume: &'a Volume,
    blocks: u64,
    marks: bool,
    rng: fastrand::Rng,
    commits: u64,
    aborts: u64,
    blocks_written: u64,
}

impl Trial<'_> {
    /// `None` once it has committed.
    fn advance(&mut self, stage: Stage) -> Result<Option<Stage>, Error> {
        Ok(match stage {
            Stage::Beginning(begun) => {
                let mut tx = begun.wait()?;
                let mut starts =
                    [(); BLOCKS_EACH].map(|()| self.rng.u64(..self.blocks) * BLOCK_BYTES).to_vec();
                starts.sort_unstable();
                starts.dedup();
                let read = |at| (at, tx.start_read(self.volume, at..at + BLOCK_BYTES));
                let reads = starts.into_iter().map(read).collect();
                Some(Stage::Reading(tx, reads))
            }
            Stage::Reading(mut tx, reads) => {
                let written = reads.len() as u64;
                for (start, read) in reads {
                    let (mut block, at) = (
                        read.wait()?,
                        self.rng.u64(..BLOCK_BYTES / FRAGMENT_BYTES) * FRAGMENT_BYTES,
                    );
                    self.rng.fill(&mut block[at as usize..][..FRAGMENT_BYTES as usize]);
                    tx.write(self.volume, start, &block)?;
                    if self.marks {
                        tx.mark_accessed(self.volume, start + at..start + at + FRAGMENT_BYTES)?;
                    }
                }
                Some(Stage::Committing(tx.start_commit(), written))
            }
            Stage::Committing(commit, written) => {
                commit.wait()?;
                (self.commits, self.blocks_written) =
                    (self.commits + 1, self.blocks_written + written);
                None
            }
        })
    }

    fn run(mut self, client: &Client, args: &IsotopeArgs) -> Result<Row> {
        let begin = || Stage::Beginning(client.start_begin(Isolation::Serializable));
        let started = Instant::now();
        let mut stages: Vec<_> = (0..args.depth).map(|_| Some(begin())).collect();
        while stages.iter().any(Option::is_some) {
            ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
            client.wait();
            for slot in &mut stages {
                let Some(stage) = slot.take_if(|stage| stage.is_ready()) else { continue };
                match self.advance(stage) {
                    Ok(next) => *slot = next,
                    Err(error) if error.is_retryable() => self.aborts += 1,
                    Err(error) => return Err(error.into()),
                }
                if slot.is_none() && started.elapsed() < args.seconds {
                    *slot = Some(begin());
                }
            }
        }
        let seconds = started.elapsed().as_secs_f64();
        Ok(Row {
            blocks: self.blocks,
            marks: self.marks,
            commits_per_second: self.commits as f64 / seconds,
            commit_rate: self.commits as f64 / (self.commits + self.aborts) as f64,
            goodput: (self.blocks_written * BLOCK_BYTES) as f64 / seconds,
        })
    }
}

fn measure(appliance: &mut Appliance, client: &Client, args: &IsotopeArgs) -> Result<Findings> {
    let (status, mut ranges) = (scratch::survey(appliance)?, args.blocks.clone());
    if ranges.is_empty() {
        let fits =
            |&blocks: &u64| blocks == 1 || 2 * blocks * BLOCK_BYTES <= scratch::room(&status);
        ranges.extend((0..10).map(|power| 1 << (2 * power)).filter(fits));
    }
    ranges.sort_unstable();
    let size = ranges.last().map_or(0, |blocks| blocks * BLOCK_BYTES);
    scratch::ensure_room(&status, size, "give fewer --blocks")?;
    let rows = scratch::with_volumes(appliance, &[size], BlockSize::Page, |_, names| {
        let (volume, mut rows, mut filled) = (client.volume(names[0].as_str())?, Vec::new(), 0);
        let (mut noise, bar) = (vec![0; TRANSFER_BYTES_MAX], output::progress("range", size));
        fastrand::fill(&mut noise);

        for blocks in ranges {
            // Reading what was never written would cost nothing.
            while let rest @ 1.. = (blocks * BLOCK_BYTES - filled).min(noise.len() as u64) {
                client.write(&volume, filled, &noise[..rest as usize])?;
                filled += rest;
            }
            bar.set_position(filled);
            for marks in [false, true] {
                client.flush()?;
                let (volume, rng) = (&volume, fastrand::Rng::new());
                rows.push(
                    Trial { volume, blocks, marks, rng, commits: 0, aborts: 0, blocks_written: 0 }
                        .run(client, args)?,
                );
            }
        }
        Ok(rows)
    })?;
    Ok(Findings { modelled: scratch::is_modelled(&status), rows })
}

impl Findings {
    fn plot(&self, title: &str, unit: &'static str, value: fn(&Row) -> f64) -> Plot {
        let line = |marks| {
            let rows = self.rows.iter().filter(|row| row.marks == marks);
            rows.map(|row| ((row.blocks as f64).log2(), value(row))).collect()
        };
        Plot {
            title: format!("{title}{}", if self.modelled { " (modelled)" } else { "" }),
            axes: ["blocks in the range", unit],
            scale: f64::exp2,
            lines: vec![("with marks", line(true)), ("without", line(false))],
        }
    }
}

pub fn run(directory: &Directory, args: &IsotopeArgs) -> Result<()> {
    std::fs::create_dir_all(&args.svg)
        .with_context(|| format!("cannot create {}", args.svg.display()))?;
    super::stop_on_signal()?;
    let findings = scratch::with_client(directory, args.cores.clone(), |appliance, client| {
        measure(appliance, client, args)
    })?;
    findings
        .plot("Durable goodput", "MB/s written", |row| row.goodput / 1e6)
        .save(&args.svg.join("isotope-goodput.svg"))?;
    findings
        .plot("Transactions that commit", "%", |row| row.commit_rate * 100.0)
        .save(&args.svg.join("isotope-commits.svg"))?;
    if args.listing.json {
        return output::json(&findings);
    }
    let row = |row: &Row| {
        [
            row.blocks.to_string(),
            if row.marks { "yes" } else { "no" }.to_owned(),
            format!("{:.0}", row.commits_per_second),
            format!("{:.2}%", row.commit_rate * 100.0),
            format!("{:.0} MB/s", row.goodput / 1e6),
        ]
    };
    output::table(
        ["BLOCKS", "MARKS", "COMMITS/S", "COMMITTED", "GOODPUT"],
        findings.rows.iter().map(row),
    )
}
