//! `read` and `write`.

use std::io::{Read, Seek};
use std::ops::Range;
use std::os::fd::AsFd;

use anyhow::{Context, Result, bail};
use skink_dataplane::{TRANSFER_BYTES_MAX, Volume};

use super::remote::RemoteDisk;
use crate::appliance::Appliance;
use crate::args::{DataArgs, ReadArgs};
use crate::calls::{Base64, Call};
use crate::directory::Directory;
use crate::output;

/// Input from a pipe is taken in this much at a time, so that up to this much is refused whole if
/// it does not fit.
const BATCH_BYTES: u64 = 64 << 20;

/// A volume, wherever it is. Transfers carry up to 1 MiB, at any alignment.
pub trait Disk {
    fn size(&self) -> u64;
    fn read(&mut self, bytes: Range<u64>) -> Result<Vec<u8>>;
    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()>;
    fn flush(&mut self) -> Result<()>;
}

struct NearDisk<'a>(&'a mut Appliance, Volume);

impl Disk for NearDisk<'_> {
    fn size(&self) -> u64 {
        self.1.size
    }

    fn read(&mut self, bytes: Range<u64>) -> Result<Vec<u8>> {
        let call =
            Call::Read { volume: self.1.id, offset: bytes.start, length: bytes.end - bytes.start };
        Ok(self.0.call::<Base64>(call)?.0)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        self.0.call(Call::Write { volume: self.1.id, offset, data: Base64(data.to_vec()) })
    }

    fn flush(&mut self) -> Result<()> {
        self.0.call(Call::Flush)
    }
}

fn with_disk(
    directory: &Directory,
    args: &DataArgs,
    work: impl FnOnce(&mut dyn Disk) -> Result<()>,
) -> Result<()> {
    let work = |disk: &mut dyn Disk| work(disk).with_context(|| format!("volume {}", args.volume));
    match args.remote.target {
        Some(target) => work(&mut RemoteDisk::open(target, &args.remote, &args.volume)?),
        None => Appliance::with(directory, |appliance| {
            let volume = appliance.volume(&args.volume)?.volume;
            work(&mut NearDisk(appliance, volume))
        }),
    }
}

fn within(disk: &dyn Disk, offset: u64, length: u64) -> Result<Range<u64>> {
    match offset.checked_add(length) {
        Some(end) if end <= disk.size() => Ok(offset..end),
        _ => bail!(
            "offset {offset} and length {length} pass its end, at {}; mend the range, or resize the volume",
            disk.size()
        ),
    }
}

/// Transfers that end on multiples of 1 MiB, unless one will do for all.
fn transfers(mut rest: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    const MOST: u64 = TRANSFER_BYTES_MAX as u64;
    std::iter::from_fn(move || {
        let end =
            if rest.end - rest.start <= MOST { rest.end } else { (rest.start / MOST + 1) * MOST };
        (!rest.is_empty()).then(|| std::mem::replace(&mut rest.start, end)..end)
    })
}

pub fn read(directory: &Directory, ReadArgs { data: args, length }: ReadArgs) -> Result<()> {
    with_disk(directory, &args, |disk| {
        let length = length.map_or(disk.size().saturating_sub(args.offset.0), |length| length.0);
        transfers(within(disk, args.offset.0, length)?)
            .try_for_each(|bytes| output::bytes(&disk.read(bytes)?))
    })
}

/// What is left of standard input, if it is a file.
fn input_length() -> Option<u64> {
    let mut file = std::fs::File::from(std::io::stdin().as_fd().try_clone_to_owned().ok()?);
    file.metadata()
        .ok()
        .filter(|file| file.is_file())?
        .len()
        .checked_sub(file.stream_position().ok()?)
}

pub fn write(directory: &Directory, args: DataArgs) -> Result<()> {
    with_disk(directory, &args, |disk| {
        within(disk, args.offset.0, input_length().unwrap_or(0))?;
        let mut position = args.offset.0;
        let copied = copy_input(disk, &mut position);
        let flushed = disk.flush();
        match position - args.offset.0 {
            0 => copied.and(flushed),
            written => flushed
                .and(copied.with_context(|| format!("stopped after writing {written} bytes"))),
        }
    })
}

fn copy_input(disk: &mut dyn Disk, position: &mut u64) -> Result<()> {
    let mut batch = Vec::new();
    loop {
        batch.clear();
        std::io::stdin()
            .take(BATCH_BYTES)
            .read_to_end(&mut batch)
            .context("cannot read standard input")?;
        let start = *position;
        for bytes in transfers(within(disk, start, batch.len() as u64)?) {
            disk.write(
                bytes.start,
                &batch[(bytes.start - start) as usize..(bytes.end - start) as usize],
            )?;
            *position = bytes.end;
        }
        if (batch.len() as u64) < BATCH_BYTES {
            return Ok(());
        }
    }
}
