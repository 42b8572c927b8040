//! Figure 9: eight readers beside a stream that rewrites their volume, on three modelled disks.

use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;
use serde::Serialize;
use skink_client::{Client, Consistency, Session};
use skink_dataplane::{BLOCK_BYTES, Change, Placement, Settings, Topology, Tuning};

use crate::bench::rig::{Model, Rig, Tenant};
use crate::bench::stage::Stage;
use crate::bench::trace::Access;
use crate::bench::zipf::Zipf;

/// As in the paper, it is as large as a segment, and four times the cache.
pub const VOLUME_BYTES: u64 = 64 << 20;
const DISK_BYTES: u64 = 16 << 30;
const STREAM_BYTES: u64 = 16 << 10;
const STREAM_DEPTH: usize = 256;
const READERS: usize = 8;
/// Long enough for the stream to make the versions that are allowed.
const WARM_UP: Duration = Duration::from_secs(2);

/// Mean milliseconds a read.
#[derive(Serialize)]
pub struct Panel {
    pub zipf: bool,
    pub cache: bool,
    pub newest: f64,
    /// With none, one and more older versions of each block allowed.
    pub read_my_writes: Vec<f64>,
    pub monotonic_reads: Vec<f64>,
}

impl Panel {
    /// The latency with the most versions allowed, over the least with only the newest.
    pub fn ratios(&self) -> [f64; 2] {
        let newest = self.newest.min(self.read_my_writes[0]).min(self.monotonic_reads[0]);
        [&self.read_my_writes, &self.monotonic_reads].map(|line| line[line.len() - 1] / newest)
    }
}

struct Experiment {
    stage: Stage,
    zipf: Option<Zipf>,
    span: Duration,
}

impl Experiment {
    /// Each reader's time in reads, and their number.
    fn reader(
        &self,
        seed: usize,
        client: &Client,
        consistency: Consistency,
    ) -> Result<(Duration, u32)> {
        let start = self.stage.now() + WARM_UP;
        let mut session = Session::new(client, &client.volume("v0")?, consistency)?;
        let (mut rng, mut waited, mut reads) = (Rng::with_seed(seed as u64), Duration::ZERO, 0);
        while let Some(began) = Some(self.stage.now()).filter(|&now| now < start + self.span) {
            let offset = BLOCK_BYTES
                * match &self.zipf {
                    Some(zipf) => zipf.choose(&mut rng),
                    None => rng.u64(..VOLUME_BYTES / BLOCK_BYTES),
                };
            if rng.u8(..10) == 0 {
                session.write(offset, &[0; BLOCK_BYTES as usize])?;
                continue;
            }
            session.read(offset..offset + BLOCK_BYTES)?;
            if began >= start {
                (waited, reads) = (waited + (self.stage.now() - began), reads + 1);
            }
        }
        Ok((waited, reads))
    }

    fn latency(&self, consistency: Consistency) -> Result<f64> {
        let readers =
            self.stage.play(READERS, |seed, client| self.reader(seed, &client, consistency))?;
        let (waited, reads): (Vec<_>, Vec<_>) = readers.into_iter().unzip();
        Ok(waited.iter().sum::<Duration>().as_secs_f64() * 1e3
            / f64::from(reads.iter().sum::<u32>()))
    }
}

pub fn keep(stage: &Stage, versions: u32, seconds: u32) -> Result<()> {
    let mut tuning = Tuning::default();
    (tuning.keep_versions, tuning.keep_seconds) =
        (Some(NonZeroU32::new(versions)), Some(NonZeroU32::new(seconds)));
    let change = Change::Set { name: "v0".parse().expect("well formed"), tuning };
    Ok(stage.with_rig(|rig| rig.wait(rig.handle.change(change)))?)
}

pub fn three_disks(cache: bool) -> Result<Rig> {
    let mut settings = Settings::default();
    (settings.placement, settings.ram_cache_bytes) =
        (Placement::Rotate, u64::from(cache) * VOLUME_BYTES / 4);
    Rig::new(&Topology::chain([Model::Disk(DISK_BYTES); 3]), settings)
}

/// Measures each point for `span`, with up to `most` older versions.
pub fn panel(zipf: bool, cache: bool, most: u32, span: Duration) -> Result<Panel> {
    let mut rig = three_disks(cache)?;
    let pass = (0..VOLUME_BYTES)
        .step_by(STREAM_BYTES as usize)
        .map(|at| Access { write: true, bytes: at..at + STREAM_BYTES });
    let volume = rig.volume(VOLUME_BYTES)?;
    rig.prepare(&mut [Tenant::new(volume, STREAM_DEPTH, pass.clone())])?;
    let stage = Stage::new(rig, vec![Tenant::new(volume, STREAM_DEPTH, pass.cycle())]);
    let experiment =
        Experiment { stage, zipf: zipf.then(|| Zipf::new(VOLUME_BYTES / BLOCK_BYTES)), span };
    let newest = experiment.latency(Consistency::Strong)?;
    let mut panel =
        Panel { zipf, cache, newest, read_my_writes: Vec::new(), monotonic_reads: Vec::new() };
    for older in 0..=most {
        keep(&experiment.stage, older * (VOLUME_BYTES / STREAM_BYTES) as u32, 0)?;
        panel.read_my_writes.push(experiment.latency(Consistency::ReadMyWrites)?);
        panel.monotonic_reads.push(experiment.latency(Consistency::MonotonicReads)?);
    }
    Ok(panel)
}
