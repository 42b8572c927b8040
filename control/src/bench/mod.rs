//! `bench`: a load generator, over NVMe/TCP or inside the store's own reactors.

mod apps;
mod clients;
mod gecko;
mod isotope;
mod job;
mod local;
mod log;
mod network;
mod plot;
mod programs;
mod rig;
mod scratch;
mod stage;
mod trace;
mod verify;
mod yogurt;
mod zipf;

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use job::{Load, Pattern, Report, Tally, Work};
use nix::sys::signal::{SigSet, Signal};
use skink_dataplane::{BlockSize, TRANSFER_BYTES_MAX, VolumeName};
use trace::Script;
use verify::Pass;

use crate::appliance::Appliance;
use crate::args::{Listing, Remote, values};
use crate::directory::{Access, Directory};
use crate::output;
use crate::units::{Cores, Size};

#[derive(clap::Subcommand)]
enum Experiment {
    /// The chain against striped logs, on modelled disks; it uses no store
    Gecko(gecko::GeckoArgs),
    /// Transactions over a growing range of a scratch volume, with and without marks
    Isotope(isotope::IsotopeArgs),
    /// Read latency against staleness on modelled disks, and what replication sends; it uses no store
    Yogurt(yogurt::YogurtArgs),
    /// A key-value store on a scratch volume: durable fill, reads, YCSB-A and deletes
    Kv(apps::KvArgs),
    /// 16 KiB random writes through the file system's library, against a bare volume
    Fs(apps::FsArgs),
    /// The example programs at the running appliance, against the same work in a client
    Programs(programs::ProgramsArgs),
    /// A shared log on a scratch volume: durable appends, and its sequencer against cached reads
    Log(log::LogArgs),
}

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct BenchArgs {
    #[command(subcommand)]
    experiment: Option<Experiment>,
    /// Replay this block trace once, as fast as it goes, on a scratch volume for each tenant; may be repeated
    ///
    /// It is MSR Cambridge CSV, or has the columns version,time,op,size,lbn
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["target", "volume", "size", "pattern", "block_size", "amount"])]
    trace: Vec<PathBuf>,
    /// How many tenants replay the traces [default: one for each disk in them]
    #[arg(long, requires = "trace", value_parser = clap::value_parser!(u8).range(1..=trace::TENANTS_MAX as i64))]
    tenants: Option<u8>,
    /// Replay the traces sector by sector on volumes with 512-byte blocks, and verify every read
    #[arg(long, requires = "trace")]
    verify: bool,
    #[arg(skip)]
    scripts: Vec<Script>,
    #[command(flatten)]
    remote: Remote,
    /// Use this volume [default: a scratch volume, filled first if the pattern reads]
    #[arg(long, value_name = "NAME", conflicts_with = "nsid")]
    volume: Option<VolumeName>,
    /// Use this namespace of any target
    #[arg(long, requires = "target")]
    nsid: Option<u32>,
    /// Allow writing to --volume or --nsid, which destroys its data
    #[arg(long)]
    overwrite: bool,
    /// How much of the volume to use [default: all of it; 256MiB of scratch]
    #[arg(long)]
    size: Option<Size>,
    #[arg(long, value_enum, default_value = "randread")]
    pattern: Pattern,
    /// The size of each read or write
    #[arg(long, value_name = "SIZE", default_value = "4k")]
    block_size: Size,
    /// Commands in flight on each queue, or for each tenant of a trace
    #[arg(long, default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..1024))]
    depth: u16,
    /// Over NVMe/TCP: how many connections, each with a thread
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..128))]
    queues: u16,
    /// In local mode: the CPUs to run on, each with one queue [default: the first]
    #[arg(long, value_name = "LIST")]
    cores: Option<Cores>,
    /// How long to run [default: 5, or to the end of a trace]
    #[arg(long, value_parser = seconds)]
    seconds: Option<Duration>,
    /// Stop after moving this much, instead of after a time
    #[arg(long, value_name = "SIZE", conflicts_with = "seconds")]
    amount: Option<Size>,
    /// First move this much in the same way, without counting it
    #[arg(long, value_name = "SIZE", conflicts_with = "trace")]
    warm_up: Option<Size>,
    /// Send a Flush whenever this many writes have completed
    #[arg(long, value_name = "WRITES", value_parser = values::count_in(1..=u64::MAX))]
    flush_every: Option<u64>,
    /// Use header and data digests
    #[arg(long)]
    digests: bool,
    #[command(flatten)]
    listing: Listing,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let fits = |time: &Duration| (0.001..=1e6).contains(&time.as_secs_f64());
    values::time(text)
        .ok()
        .filter(fits)
        .ok_or("not a time of 0.001 to 1000000 seconds, like 5 or 2min")
}

/// Something to run loads against.
trait Subject {
    /// The volume's size, and that of its blocks.
    fn shape(&self) -> (u64, u64);
    fn run(&mut self, load: &Load) -> Result<Tally>;
}

impl BenchArgs {
    fn is_scratch(&self) -> bool {
        self.volume.is_none() && self.nsid.is_none()
    }

    fn depth_in_all(&self) -> usize {
        usize::from(self.depth) * self.scripts.len().max(1)
    }

    fn measure(&self, subject: &mut dyn Subject) -> Result<Report> {
        let is_bounded = self.amount.is_some() || !self.scripts.is_empty();
        let (work, preparation) = match &self.scripts[..] {
            [] => self.pattern_for(subject)?,
            scripts => (
                Work::Scripts(scripts.to_vec()),
                Some(Work::Scripts(scripts.iter().map(Script::preparation).collect())),
            ),
        };
        if let Some(work) = preparation {
            let amount = if let Work::Pattern { span, .. } = work { span } else { u64::MAX };
            subject.run(&Load {
                work,
                depth: 1,
                duration: Duration::MAX,
                amount,
                flush_every: None,
                verify: self.verify.then_some(Pass::Fill),
            })?;
        }
        let load = Load {
            work,
            depth: self.depth.into(),
            duration: self.seconds.unwrap_or(if is_bounded {
                Duration::MAX
            } else {
                Duration::from_secs(5)
            }),
            amount: self.amount.map_or(u64::MAX, |amount| amount.0),
            flush_every: self.flush_every,
            verify: self.verify.then_some(Pass::Replay),
        };
        if let Some(Size(amount)) = self.warm_up {
            subject.run(&Load { amount, duration: Duration::MAX, ..load.clone() })?;
        }
        let tally = subject.run(&load)?;
        job::go_on()?;
        Ok(tally.report(&load))
    }

    /// The work, and what must be written first.
    fn pattern_for(&self, subject: &dyn Subject) -> Result<(Work, Option<Work>)> {
        let ((size, block), bytes) = (subject.shape(), self.block_size.0);
        let span = self.size.map_or(size, |span| span.0);
        ensure!(span <= size, "the volume has only {}; give a smaller --size", Size(size));
        ensure!(
            bytes > 0
                && bytes.is_multiple_of(block)
                && bytes <= span.min(TRANSFER_BYTES_MAX as u64),
            "--block-size must be a multiple of {block}, and at most 1 MiB and the volume's size"
        );
        let fill = Work::Pattern {
            pattern: Pattern::Write,
            bytes: 1 << span.trailing_zeros().clamp(block.ilog2(), 17),
            span,
        };
        let needs_data = self.is_scratch() && self.pattern.reads();
        Ok((Work::Pattern { pattern: self.pattern, bytes, span }, needs_data.then_some(fill)))
    }

    /// Runs `work` on the chosen volume, or on scratch volumes that are deleted afterwards.
    fn with_volumes(
        &self,
        appliance: &mut Appliance,
        work: impl FnOnce(&mut Appliance, &[VolumeName]) -> Result<Report>,
    ) -> Result<Report> {
        let status = scratch::survey(appliance)?;
        if let Some(name) = &self.volume {
            return work(appliance, std::slice::from_ref(name));
        }
        let mut sizes: Vec<_> = self.scripts.iter().map(Script::span).collect();
        let mut needed = self.scripts.iter().map(Script::footprint).sum();
        if sizes.is_empty() {
            needed = self.size.map_or(256 << 20, |size| size.0);
            sizes.push(needed);
        }
        let remedy = if self.scripts.is_empty() {
            "give a smaller --size"
        } else {
            "use fewer tenants or a larger store"
        };
        scratch::ensure_room(&status, needed, remedy)?;
        scratch::with_volumes(appliance, &sizes, self.grain(), work)
    }

    /// The unit of a trace's requests, and of scratch volumes.
    fn grain(&self) -> BlockSize {
        if self.verify { BlockSize::Sector } else { BlockSize::Page }
    }
}

/// The first Ctrl-C ends the load early, so that the scratch volume is deleted; a second ends all.
fn stop_on_signal() -> Result<()> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    std::thread::spawn(move || {
        let _ = signals.wait();
        job::INTERRUPTED.store(true, Ordering::Relaxed);
        let _ = signals.wait();
        std::process::exit(1);
    });
    Ok(())
}

pub fn run(directory: &Directory, mut args: BenchArgs) -> Result<()> {
    match args.experiment {
        Some(Experiment::Gecko(args)) => return gecko::run(&args),
        Some(Experiment::Isotope(args)) => return isotope::run(directory, &args),
        Some(Experiment::Yogurt(args)) => return yogurt::run(&args),
        Some(Experiment::Kv(args)) => return apps::kv(directory, &args),
        Some(Experiment::Fs(args)) => return apps::fs(directory, &args),
        Some(Experiment::Programs(args)) => return programs::run(directory, &args),
        Some(Experiment::Log(args)) => return log::run(directory, &args),
        None => {}
    }
    if !args.trace.is_empty() {
        let scripts = trace::load(&args.trace, args.grain())?;
        ensure!(
            args.tenants.is_none_or(|tenants| usize::from(tenants) >= scripts.len()),
            "the traces have {} disks; give as many tenants",
            scripts.len()
        );
        args.scripts = trace::deal(&scripts, args.tenants.map_or(scripts.len(), usize::from));
    }
    if args.pattern.writes() && !args.is_scratch() && !args.overwrite {
        bail!(
            "this pattern would destroy the volume's data; give --overwrite if that is what you want"
        );
    }
    stop_on_signal()?;
    let report = match args.remote.target {
        Some(_) if args.is_scratch() => {
            bail!("--target needs a volume to use; give --volume or --nsid")
        }
        Some(target) => {
            args.measure(&mut network::Network::connect(target, &args, args.volume.as_slice())?)?
        }
        None => match directory.access_appliance()? {
            Access::Theirs(client) => {
                let target = client.serving().expect("it is an appliance").reachable();
                args.with_volumes(&mut Appliance::Running(client), |_, names| {
                    args.measure(&mut network::Network::connect(target, &args, names)?)
                })?
            }
            Access::Ours(lock) => local::run(directory, &lock, &args)?,
        },
    };
    if args.listing.json { output::json(&report) } else { output::lines(report) }
}
