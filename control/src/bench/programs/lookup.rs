//! Lookups in a cached B-tree of three levels.

use std::time::Instant;

use anyhow::{Result, ensure};
use serde::Serialize;
use skink_apps::kv::{Batch, Index, Kv};
use skink_client::{Client, Program, Volume};

const KEYS: u32 = 20_000;
/// Where the root says how many levels lie below it.
const HEIGHT: std::ops::Range<u64> = 2 * 4096 + 12..2 * 4096 + 16;

/// Medians, in microseconds.
#[derive(Serialize)]
pub struct Latencies {
    pub program: f64,
    /// From the root down.
    pub walk: f64,
    /// By a client that has seen every leaf.
    pub hinted: f64,
}

pub fn measure(
    client: &Client,
    volume: &Volume,
    program: &Program,
    count: u32,
) -> Result<Latencies> {
    let (key, value) =
        (|number| format!("{number:016}"), |number| format!("{number:0100}").into_bytes());
    let (kv, mut order) =
        (Kv::format(client, volume, Index::BTree, false)?, Vec::from_iter(0..KEYS));
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    for numbers in order.chunks(100) {
        let mut batch = Batch::default();
        numbers.iter().for_each(|&it| _ = batch.put(key(it).as_bytes(), &value(it)));
        kv.write(&batch)?;
    }
    ensure!(
        client.read(volume, HEIGHT)? == 2u32.to_le_bytes(),
        "the tree does not have three levels"
    );
    order.iter().try_for_each(|&it| kv.get(key(it).as_bytes()).map(drop))?;
    let mut times = [const { Vec::new() }; 3];
    for _ in 0..count {
        for (way, times) in times.iter_mut().enumerate() {
            let (number, fresh) = (fastrand::u32(..KEYS), Kv::open(client, volume)?);
            let (key, input) = (key(number), format!("{} {}", volume.name, key(number)));
            let started = Instant::now();
            let found = match way {
                0 => Some(client.call(program, input.as_bytes())?),
                1 => fresh.get(key.as_bytes())?,
                _ => kv.get(key.as_bytes())?,
            };
            times.push(started.elapsed());
            ensure!(found == Some(value(number)), "a value is wrong");
        }
        crate::bench::job::go_on()?;
    }
    let [program, walk, hinted] =
        times.map(|mut it| it.select_nth_unstable(count as usize / 2).1.as_secs_f64() * 1e6);
    Ok(Latencies { program, walk, hinted })
}
