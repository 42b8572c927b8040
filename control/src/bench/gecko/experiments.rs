//! The set-ups of the Gecko paper (FAST 2013), and what each measures.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, ensure};
use fastrand::Rng;
use skink_dataplane::{Array, BLOCK_BYTES, Cleaning, Lifetime, Settings, Topology};
use skink_drivers::{Arena, DeviceBlock, Io, Operation};

use crate::bench::rig::{Model, Rig, STEP, Second, Tenant};
use crate::bench::trace::{Access, Script};
use crate::units::Size;

const MIB: u64 = 1 << 20;
/// For an experiment that counts, and does not time.
const COARSE_STEP: std::time::Duration = std::time::Duration::from_millis(1);
const WRITERS: usize = 8;
const WRITER_DEPTH: usize = 64;
const TRACE_DEPTH: usize = 24;

/// How the same drives are put together.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Chain,
    Stripe,
}

fn topology(
    shape: Shape,
    (columns, sides): (usize, usize),
    drive: u64,
    cache: Option<u64>,
) -> Topology<Model> {
    let column = vec![Model::Disk(drive); sides];
    let links = match shape {
        Shape::Chain => vec![Array(vec![column]); columns],
        Shape::Stripe => vec![Array(vec![column; columns])],
    };
    let meta = Model::Ssd((drive * columns as u64 / 8).max(128 * MIB));
    Topology { links, meta: Some(Array::single(meta)), cache: cache.map(Model::Ssd) }
}

fn in_sequence(bytes: u64, transfer: u64) -> impl Iterator<Item = Access> + Clone {
    (0..bytes / transfer)
        .map(move |at| Access { write: true, bytes: at * transfer..(at + 1) * transfer })
}

fn at_random(bytes: u64, seed: u64) -> impl Iterator<Item = Access> {
    let mut rng = Rng::with_seed(seed);
    let start = std::iter::repeat_with(move || rng.u64(..bytes / BLOCK_BYTES) * BLOCK_BYTES);
    start.map(|start| Access { write: true, bytes: start..start + BLOCK_BYTES })
}

/// Megabytes a second of writes straight to `drives` disks: 1 MiB in sequence, or 4 KiB at random.
pub fn in_place(drives: usize, drive: u64, random: bool, seconds: u64) -> Result<Vec<f64>> {
    let (time, arena, mut rng) = (Arc::new(AtomicU64::new(0)), Arena::new(1)?, Rng::with_seed(1));
    let queues = (0..drives).map(|_| Model::Disk(drive).make(&time).queue(&arena));
    let mut queues: Vec<_> = queues.collect::<Result<_, _>>()?;
    let (zeros, blocks) = (arena.allocator().take_zeroed(), if random { 1 } else { Io::PAGES_MAX });
    let (mut submitted, mut completed, mut done, mut rates) = (0, 0, Vec::new(), Vec::new());
    // The first second only fills the write caches.
    for second in 1..=seconds + 1 {
        let before = completed;
        while time.fetch_add(STEP.as_nanos() as u64, Ordering::Relaxed) < second * 1_000_000_000 {
            let end = completed + (WRITERS * WRITER_DEPTH) as u64;
            for at in std::mem::replace(&mut submitted, end)..end {
                let block = if random { rng.u64(..) } else { at * blocks as u64 }
                    % (drive / MIB * MIB / BLOCK_BYTES);
                let io =
                    Io::new(Operation::Write, DeviceBlock(block), vec![zeros.clone(); blocks], 0);
                queues[rng.usize(..drives)].submit(io);
            }
            queues.iter_mut().for_each(|queue| queue.poll(&mut done));
            completed += done.drain(..).count() as u64;
        }
        rates.push(((completed - before) * blocks as u64 * BLOCK_BYTES) as f64 / 1e6);
    }
    Ok(rates.split_off(1))
}

/// Random writes on two drives. One drive's worth of log is full, and a random half of it is dead.
/// Returns the seconds until the log has nearly used up the other drive's worth, those in which it
/// settles, and those of a whole lap of both, when it can write only what the cleaner has freed.
pub fn cleaning(shape: Shape, cleaner: Cleaning, drive: u64) -> Result<[Vec<Second>; 3]> {
    let mut settings = Settings::default();
    (settings.cleaner, settings.clean_ahead, settings.ram_cache_bytes) = (cleaner, Some(true), 0);
    let mut rig = Rig::new(&topology(shape, (2, 1), drive, None), settings)?;
    let volume = rig.volume(drive)?;
    rig.prepare(&mut [Tenant::new(volume, 8, in_sequence(drive, MIB))])?;
    let mut rng = Rng::with_seed(1);
    rig.discard(volume, &(0..drive / BLOCK_BYTES).filter(|_| rng.bool()).collect::<Vec<_>>())?;
    let writer = |seed| Tenant::new(volume, WRITER_DEPTH, at_random(drive, seed));
    let mut writers: Vec<_> = (2..).take(WRITERS).map(writer).collect();
    let mut append = |bytes: u64| {
        let (mut seconds, mut appended) = (Vec::new(), 0);
        while appended < bytes {
            let second = rig.second(&mut writers)?;
            let moved = second.after.blocks_moved - second.before.blocks_moved;
            appended += second.bytes.iter().sum::<u64>();
            appended += if cleaner == Cleaning::MoveToTail { moved * BLOCK_BYTES } else { 0 };
            seconds.push(second);
        }
        anyhow::Ok(seconds)
    };
    Ok([append(drive * 9 / 10)?, append(drive / 2)?, append(2 * drive)?])
}

/// A sequential writer alone for `span` seconds, and as long again beside a random one that has
/// four times its bytes in flight.
pub fn sharing(drive: u64, span: usize) -> Result<Vec<Second>> {
    let mut rig = Rig::new(&topology(Shape::Chain, (2, 1), drive, None), Settings::default())?;
    let (size, transfer) = (drive / 8, 128 << 10);
    let mut tenants = vec![Tenant::new(rig.volume(size)?, 16, in_sequence(size, transfer).cycle())];
    let mut joiner = Some(Tenant::new(rig.volume(size)?, 2048, at_random(size, 1)));
    rig.second(&mut tenants)?;
    let second = |at| {
        tenants.extend(joiner.take_if(|_| at == span));
        rig.second(&mut tenants)
    };
    (0..2 * span).map(second).collect()
}

/// A store whose tail has a cache of a sixteenth of a drive, and whose cleaner waits until it must.
fn cached_rig(shape: Shape, drives: (usize, usize), drive: u64) -> Result<Rig> {
    let mut settings = Settings::default();
    // The paper's proportions: 2 GB of RAM, 32 GB of flash for the tail, and as much for the body.
    (settings.ram_cache_bytes, settings.clean_ahead) = (drive / 16 / 17, Some(false));
    settings.tail_affine = shape == Shape::Chain;
    let flash = 2 * 16 * settings.ram_cache_bytes;
    Rig::new(&topology(shape, drives, drive, Some(flash)), settings)
}

/// How far the tenants are with filling a drive. A trace that hardly writes must end too.
fn progress_of(second: &Second, start: &Lifetime, drive: u64) -> f64 {
    let written = second.after.bytes_written - start.bytes_written;
    written.max((second.after.bytes_read - start.bytes_read) / 4) as f64 / (drive * 9 / 10) as f64
}

/// Fills an empty tail with the traces, a request of each in turn, and returns the store's counts.
/// Left to run freely, the tenants that hit the cache would outrun the others and flatter it.
pub fn caching(scripts: &[Script], drive: u64, mut progress: impl FnMut(f64)) -> Result<Lifetime> {
    let mut rig = cached_rig(Shape::Chain, (2, 1), drive)?;
    let (scripts, span) = (scripts.to_vec(), scripts.iter().map(Script::span).max().unwrap_or(0));
    let (count, volume) = (scripts.len(), rig.volume(span * scripts.len() as u64)?);
    let access = move |step: usize| {
        let (Access { write, bytes }, base) =
            (scripts[step % count].get(step / count), (step % count) as u64 * span);
        Access { write: *write, bytes: base + bytes.start..base + bytes.end }
    };
    let (mut tenants, start) =
        ([Tenant::new(volume, TRACE_DEPTH, (0..).map(access))], rig.status()?.lifetime);
    loop {
        let second = rig.second_in_steps_of(COARSE_STEP, &mut tenants)?;
        match progress_of(&second, &start, drive) {
            done if done < 1.0 => progress(done),
            _ => return Ok(second.after),
        }
    }
}

/// Traces on six drives, each as fast as it goes. What they read lies spread over two drives' worth
/// of log, and they run until they have nearly filled the third.
pub fn mixed(
    shape: Shape,
    scripts: &[Script],
    drive: u64,
    mut progress: impl FnMut(f64),
) -> Result<Vec<Second>> {
    let mut rig = cached_rig(shape, (3, 2), drive)?;
    let volumes: Vec<_> =
        scripts.iter().map(|script| rig.volume(script.span())).collect::<Result<_>>()?;
    lay_body(&mut rig, scripts, &volumes, drive)?;
    let tenant = |(script, &volume): (&Script, _)| {
        let script = script.clone();
        Tenant::new(volume, TRACE_DEPTH, (0..).map(move |step| script.get(step).clone()))
    };
    let mut tenants: Vec<_> = scripts.iter().zip(&volumes).map(tenant).collect();
    let (mut seconds, start) = (Vec::<Second>::new(), rig.status()?.lifetime);
    loop {
        let second = rig.second(&mut tenants)?;
        let done = progress_of(&second, &start, drive);
        seconds.push(second);
        progress(done);
        if done >= 1.0 {
            return Ok(seconds);
        }
    }
}

/// Writes what the scripts read, a little of each in turn, with other data between.
fn lay_body(
    rig: &mut Rig,
    scripts: &[Script],
    volumes: &[skink_dataplane::VolumeId],
    drive: u64,
) -> Result<()> {
    const ROUNDS: usize = 128;
    let preparations: Vec<_> = scripts.iter().map(Script::preparation).collect();
    let data: u64 = preparations.iter().map(Script::footprint).sum();
    ensure!(
        data < 2 * drive * 9 / 10,
        "the traces read {}, which needs a larger --drive-size",
        Size(data)
    );
    let (filler, mut filled) = (rig.volume(2 * drive)?, 0);
    for round in 1..=ROUNDS {
        for (script, &volume) in preparations.iter().zip(volumes) {
            let steps = script.len() * (round - 1) / ROUNDS..script.len() * round / ROUNDS;
            let script = script.clone();
            rig.prepare(&mut [Tenant::new(
                volume,
                32,
                steps.map(move |step| script.get(step).clone()),
            )])?;
        }
        let taken: u64 = rig.status()?.links.iter().map(|link| link.size - link.free).sum();
        let goal = 2 * drive * round as u64 / ROUNDS as u64
            + if round == ROUNDS { drive / 128 } else { 0 };
        let bytes = filled..filled + goal.saturating_sub(taken);
        filled = bytes.end;
        rig.prepare(&mut [Tenant::new(filler, 8, Access::covering(true, bytes))])?;
    }
    Ok(())
}

/// Stands in for a trace: half reads and half writes of 4 to 64 KiB, four in five of them to a
/// twentieth of the volume.
pub fn synthetic(bytes: u64) -> Script {
    let (mut rng, places) = (Rng::with_seed(1), bytes / (64 << 10));
    let access = |_| {
        let reach = if rng.u8(..5) == 0 { places } else { places / 20 };
        let start = rng.u64(..reach) * (64 << 10);
        Access { write: rng.bool(), bytes: start..start + rng.u64(1..=16) * BLOCK_BYTES }
    };
    Script::new((0..20 * places).map(access))
}
