//! `bench kv` and `bench fs`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use serde::Serialize;
use skink_apps::fs::FileSystem;
use skink_apps::kv::{Index, Kv};

use super::clients::{Common, random_bytes, rate};
use super::zipf::Zipf;
use crate::args::values;
use crate::calls::Call;
use crate::directory::Directory;
use crate::output;
use crate::units::Size;

const RECORD_BYTES: u64 = 16 << 10;
const FILE_BYTES: u64 = 16 << 20;

#[derive(clap::Args)]
pub struct KvArgs {
    /// hash or btree
    #[arg(long, default_value = "btree", value_parser = values::index)]
    index: Index,
    /// How many keys, and how many operations of each kind
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = values::count_in(1..=100_000_000u64))]
    keys: u64,
    #[arg(long, value_name = "SIZE", default_value = "8k")]
    value_size: Size,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct FsArgs {
    /// How long each side runs
    #[arg(long, default_value = "2", value_parser = super::seconds)]
    seconds: Duration,
    #[command(flatten)]
    common: Common,
}

/// Operations a second.
#[derive(Serialize)]
struct KvRow {
    clients: usize,
    fillrandom: f64,
    readrandom: f64,
    ycsb_a: f64,
    deleterandom: f64,
}

pub fn kv(directory: &Directory, args: &KvArgs) -> Result<()> {
    ensure!(
        args.value_size.0 <= skink_apps::kv::VALUE_BYTES_MAX as u64,
        skink_apps::Error::ValueTooLong
    );
    let (keys, value, zipf) = (args.keys, random_bytes(args.value_size.0), Zipf::new(args.keys));
    let mut order: Vec<_> = (0..keys).collect();
    Rng::with_seed(2).shuffle(&mut order);
    let key = |number: u64| format!("{number:016}").into_bytes();
    let size = 2 * keys * (args.value_size.0.next_multiple_of(4096) + 128) + (1 << 20);
    let rows = args.common.rows(
        directory,
        |_| vec![size],
        |_, clients, volumes| {
            let first = Kv::format(&clients[0], &volumes[0], args.index, false)?;
            let stores: Vec<_> = clients.iter().map(|client| first.with_client(client)).collect();
            let phase = |work: &(dyn Fn(&Kv, &mut Rng, u64) -> Result<()> + Sync)| {
                rate(&stores, |kv, rng, at| {
                    order
                        .get(at as usize)
                        .map_or(Ok(false), |&number| work(kv, rng, number).map(|()| true))
                })
            };
            let put = |kv: &Kv, number| Ok(kv.put(&key(number), &value)?);
            let get = |kv: &Kv, number| {
                ensure!(kv.get(&key(number))?.as_ref() == Some(&value), "a value is wrong");
                Ok(())
            };
            Ok(KvRow {
                clients: clients.len(),
                fillrandom: phase(&|kv, _, number| put(kv, number))?,
                readrandom: phase(&|kv, rng, _| get(kv, rng.u64(..keys)))?,
                ycsb_a: phase(&|kv, rng, _| {
                    if rng.bool() { get(kv, zipf.choose(rng)) } else { put(kv, zipf.choose(rng)) }
                })?,
                deleterandom: phase(&|kv, _, number| Ok(kv.delete(&key(number)).map(drop)?))?,
            })
        },
    )?;
    if args.common.listing.json {
        return output::json(&rows);
    }
    let row = |it: &KvRow| {
        [it.clients as f64, it.fillrandom, it.readrandom, it.ycsb_a, it.deleterandom]
            .map(|it| format!("{it:.0}"))
    };
    output::table(["CLIENTS", "FILLS/S", "READS/S", "YCSB-A/S", "DELETES/S"], rows.iter().map(row))
}

/// Bytes a second.
#[derive(Serialize)]
struct FsRow {
    clients: usize,
    files: f64,
    durable_volume: f64,
    unflushed_volume: f64,
}

pub fn fs(directory: &Directory, args: &FsArgs) -> Result<()> {
    let (record, content) = (random_bytes(RECORD_BYTES), random_bytes(FILE_BYTES));
    let rows = args.common.rows(
        directory,
        |clients| vec![2 * clients * FILE_BYTES; 2],
        |appliance, clients, volumes| {
            let (first, bare) = (FileSystem::format(&clients[0], &volumes[0], false)?, &volumes[1]);
            let mut writers = Vec::new();
            for (client, number) in clients.iter().zip(0..) {
                let files = first.with_client(client);
                let ino = files.put(number.to_string(), &content[..])?.ino;
                content.chunks(1 << 20).zip(0..).try_for_each(|(part, at)| {
                    client.write(bare, number * FILE_BYTES + (at << 20), part)
                })?;
                writers.push((files, ino, client, number * FILE_BYTES));
            }
            let measure = |through_files: bool| {
                clients[0].flush()?;
                let end = Instant::now() + args.seconds;
                let writes = rate(&writers, |(files, ino, client, start), rng, _| {
                    let offset = rng.u64(..FILE_BYTES / RECORD_BYTES) * RECORD_BYTES;
                    match through_files {
                        true => files.write(*ino, offset, &record)?,
                        false => client.write(bare, start + offset, &record)?,
                    }
                    Ok(Instant::now() < end)
                });
                writes.map(|writes| writes * RECORD_BYTES as f64)
            };
            let unflushed_volume = measure(false)?;
            let name = bare.name.parse().expect("well formed");
            appliance.call::<()>(Call::Set {
                name,
                sync: Some(true),
                rename: None,
                max_iops: None,
                max_bandwidth: None,
                share: None,
                keep_versions: None,
                keep_seconds: None,
            })?;
            Ok(FsRow {
                clients: clients.len(),
                files: measure(true)?,
                durable_volume: measure(false)?,
                unflushed_volume,
            })
        },
    )?;
    if args.common.listing.json {
        return output::json(&rows);
    }
    let row = |it: &FsRow| {
        let [files, durable, unflushed] = [it.files, it.durable_volume, it.unflushed_volume]
            .map(|it| format!("{:.0} MB/s", it / 1e6));
        [it.clients.to_string(), files, durable, unflushed]
    };
    output::table(["CLIENTS", "FILES", "DURABLE VOLUME", "UNFLUSHED VOLUME"], rows.iter().map(row))
}
