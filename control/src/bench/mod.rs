//! `bench`: a load generator, over NVMe/TCP or inside the store's own reactors.

mod job;
mod local;
mod network;

use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use job::{Load, Pattern, Report, Tally};
use nix::sys::signal::{SigSet, Signal};
use skink_dataplane::{TRANSFER_BYTES_MAX, VolumeName};

use crate::appliance::Appliance;
use crate::args::{Listing, Remote};
use crate::calls::{Call, Overview};
use crate::directory::{Access, Directory};
use crate::output;
use crate::units::{Cores, Size};

#[derive(clap::Args)]
pub struct BenchArgs {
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
    /// Commands in flight on each queue
    #[arg(long, default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..1024))]
    depth: u16,
    /// Over NVMe/TCP: how many connections, each with a thread
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..128))]
    queues: u16,
    /// In local mode: the CPUs to run on, each with one queue [default: the first]
    #[arg(long, value_name = "LIST")]
    cores: Option<Cores>,
    /// How long to run
    #[arg(long, default_value = "5", value_parser = seconds)]
    seconds: Duration,
    /// Stop after moving this much, instead of after a time
    #[arg(long, value_name = "SIZE", conflicts_with = "seconds")]
    amount: Option<Size>,
    /// Send a Flush whenever this many writes have completed
    #[arg(long, value_name = "WRITES", value_parser = clap::value_parser!(u64).range(1..))]
    flush_every: Option<u64>,
    /// Use header and data digests
    #[arg(long)]
    digests: bool,
    #[command(flatten)]
    listing: Listing,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=1e6).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("not a number of seconds from 0.001 to 1000000")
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

    fn measure(&self, subject: &mut dyn Subject) -> Result<Report> {
        let ((size, block), bytes) = (subject.shape(), self.block_size.0);
        let span = self.size.map_or(size, |span| span.0);
        ensure!(span <= size, "the volume has only {}; give a smaller --size", Size(size));
        ensure!(
            bytes > 0
                && bytes.is_multiple_of(block)
                && bytes <= span.min(TRANSFER_BYTES_MAX as u64),
            "--block-size must be a multiple of {block}, and at most 1 MiB and the volume's size"
        );
        let load = Load {
            pattern: self.pattern,
            bytes,
            span,
            depth: self.depth.into(),
            duration: if self.amount.is_some() { Duration::MAX } else { self.seconds },
            amount: self.amount.map_or(u64::MAX, |amount| amount.0),
            flush_every: self.flush_every,
        };
        if self.is_scratch() && self.pattern.reads() {
            let bytes = 1 << span.trailing_zeros().clamp(block.ilog2(), 17);
            subject.run(&Load {
                pattern: Pattern::Write,
                bytes,
                depth: 1,
                duration: Duration::MAX,
                amount: span,
                ..load
            })?;
        }
        let tally = subject.run(&load)?;
        ensure!(!job::INTERRUPTED.load(Ordering::Relaxed), "interrupted");
        Ok(tally.report(&load))
    }

    /// Runs `work` on the chosen volume, or on a scratch volume that is deleted afterwards.
    fn with_volume(
        &self,
        appliance: &mut Appliance,
        work: impl FnOnce(&mut Appliance, &VolumeName) -> Result<Report>,
    ) -> Result<Report> {
        if let Some(name) = &self.volume {
            return work(appliance, name);
        }
        let name: VolumeName =
            format!("bench-{:08x}", fastrand::u32(..)).parse().expect("well formed");
        let size = self.size.map_or(256 << 20, |size| size.0);
        let status = appliance.call::<Overview>(Call::Status)?.status;
        if status.links.iter().any(|link| link.device.starts_with("model-")) {
            output::note("these figures are modelled: the devices are timing models");
        }
        let free =
            status.capacity.saturating_sub(status.used + (64 << 20).min(status.capacity / 8));
        ensure!(
            size <= free,
            "a scratch volume of {} does not fit; give --size, at most {}",
            Size(size),
            Size(free)
        );
        output::note(format_args!("using the scratch volume {name}"));
        appliance.call::<()>(Call::Create {
            name: name.clone(),
            size,
            block_size: Default::default(),
            sync: false,
        })?;
        let report = work(appliance, &name);
        appliance
            .call::<()>(Call::Delete { name: name.clone() })
            .with_context(|| format!("cannot delete the scratch volume {name}"))?;
        report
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

pub fn run(directory: &Directory, args: BenchArgs) -> Result<()> {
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
            args.measure(&mut network::Network::connect(target, &args, args.volume.as_ref())?)?
        }
        None => match directory.access_appliance()? {
            Access::Theirs(client) => {
                let target = client.serving().expect("it is an appliance").reachable();
                args.with_volume(&mut Appliance::Running(client), |_, name| {
                    args.measure(&mut network::Network::connect(target, &args, Some(name))?)
                })?
            }
            Access::Ours(lock) => local::run(directory, &lock, &args)?,
        },
    };
    if args.listing.json { output::json(&report) } else { output::line(report) }
}
