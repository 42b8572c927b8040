//! Figure 11: YCSB-A on a hash table, beside a stream that rewrites its values, on three modelled disks.

use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use serde::Serialize;
use skink_apps::kv::{Batch, Index, Kv};
use skink_client::{Client, Consistency, Session};

use super::staleness::{VOLUME_BYTES, keep, three_disks};
use crate::bench::stage::Stage;
use crate::bench::zipf::Zipf;

const CLIENTS: usize = 16;
/// Each writes a batch of about a mebibyte at a time.
const STREAMERS: usize = 16;
const WARM_UP: Duration = Duration::from_secs(3);

/// Mean milliseconds a get.
#[derive(Serialize)]
pub struct Gets {
    pub value_bytes: u64,
    pub newest: f64,
    pub read_my_writes: f64,
    pub monotonic_reads: f64,
}

struct Experiment {
    stage: Stage,
    kv: Kv,
    zipf: Zipf,
    value: Vec<u8>,
    keys: u64,
}

impl Experiment {
    fn stream(
        &self,
        streamer: usize,
        client: &Client,
        mut goes_on: impl FnMut(bool) -> bool,
    ) -> Result<()> {
        let (kv, keys): (_, Vec<_>) = (self.kv.with_client(client), (0..self.keys).collect());
        let batches = keys.chunks((1 << 20) / self.value.len()).skip(streamer).step_by(STREAMERS);
        for (at, keys) in batches.enumerate().cycle() {
            if !goes_on(at == 0) {
                break;
            }
            let mut batch = Batch::default();
            keys.iter().for_each(|key| _ = batch.put(&key.to_be_bytes(), &self.value));
            kv.write(&batch)?;
        }
        Ok(())
    }

    /// The times that its gets took.
    fn client(
        &self,
        seed: usize,
        client: &Client,
        level: Consistency,
        end: Duration,
    ) -> Result<Vec<Duration>> {
        let start = self.stage.now() + WARM_UP;
        let mut kv = self.kv.with_client(client).session(Session::new(
            client,
            &client.volume("v0")?,
            level,
        )?);
        let (mut rng, mut times) = (Rng::with_seed(seed as u64), Vec::new());
        while let Some(began) = Some(self.stage.now()).filter(|&now| now < end) {
            let key = self.zipf.choose(&mut rng).to_be_bytes();
            if rng.bool() {
                kv.put(&key, &self.value)?;
            } else {
                ensure!(kv.get(&key)?.as_ref() == Some(&self.value), "a value is wrong");
                times.extend((began >= start).then(|| self.stage.now() - began));
            }
        }
        Ok(times)
    }

    fn latency(&self, level: Consistency, span: Duration) -> Result<f64> {
        let end = self.stage.now() + WARM_UP + span;
        let times = self
            .stage
            .play(CLIENTS + STREAMERS, |actor, client| match actor.checked_sub(CLIENTS) {
                None => self.client(actor, &client, level, end),
                Some(streamer) => {
                    self.stream(streamer, &client, |_| self.stage.now() < end).map(|()| Vec::new())
                }
            })?
            .concat();
        Ok(times.iter().sum::<Duration>().as_secs_f64() * 1e3 / times.len() as f64)
    }
}

pub fn gets(value_bytes: u64, span: Duration) -> Result<Gets> {
    let mut rig = three_disks(true)?;
    rig.volume(4 * VOLUME_BYTES)?;
    let (stage, keys) = (Stage::new(rig, Vec::new()), VOLUME_BYTES / value_bytes);
    let kv = stage
        .play(1, |_, client| Ok(Kv::format(&client, &client.volume("v0")?, Index::Hash, false)?))?
        .remove(0);
    let experiment =
        Experiment { stage, kv, zipf: Zipf::new(keys), value: vec![0; value_bytes as usize], keys };
    experiment.stage.play(1, |_, client| {
        (0..STREAMERS).try_for_each(|streamer| {
            let mut laps = 0;
            experiment.stream(streamer, &client, |is_new_lap| {
                laps += u32::from(is_new_lap);
                laps < 2
            })
        })
    })?;
    keep(&experiment.stage, 0, WARM_UP.as_secs() as u32)?;
    let latency = |level| experiment.latency(level, span);
    Ok(Gets {
        value_bytes,
        newest: latency(Consistency::Strong)?,
        read_my_writes: latency(Consistency::ReadMyWrites)?,
        monotonic_reads: latency(Consistency::MonotonicReads)?,
    })
}
