//! `read` and `write`.

use std::io::{Read, Seek};
use std::ops::Range;
use std::os::fd::AsFd;

use anyhow::{Context, Result, bail, ensure};
use skink_client::{Bounds, Client, Stamp, Volume};
use skink_dataplane::{BLOCK_BYTES, TRANSFER_BYTES_MAX, TX_BLOCKS_MAX};

use super::tx::within_transaction;
use crate::appliance::with_volume;
use crate::args::{ReadArgs, WriteArgs};
use crate::directory::Directory;
use crate::output;

/// Input from a pipe is taken in this much at a time, so that up to this much is refused whole if
/// it does not fit.
const BATCH_BYTES: u64 = 64 << 20;

fn within(volume: &Volume, offset: u64, length: u64) -> Result<Range<u64>> {
    match offset.checked_add(length) {
        Some(end) if end <= volume.size => Ok(offset..end),
        _ => bail!(
            "offset {offset} and length {length} pass its end, at {}; mend the range, or resize the volume",
            volume.size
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

pub fn read(directory: &Directory, ReadArgs { data: args, length, at }: ReadArgs) -> Result<()> {
    with_volume(directory, &args.remote, &args.volume, |client, volume| {
        let length = length.map_or(volume.size.saturating_sub(args.offset.0), |length| length.0);
        let bytes = within(volume, args.offset.0, length)?;
        if let Some(bounds) = at {
            return read_version(client, volume, bytes, bounds);
        }
        let Some(handle) = args.tx else {
            let bar = output::copying("reading", Some(length), true);
            return transfers(bytes).try_for_each(|bytes| {
                bar.inc(bytes.end - bytes.start);
                output::bytes(&client.read(volume, bytes)?)
            });
        };
        ensure!(length <= BATCH_BYTES, "a read with --tx has 64 MiB at most; give --length");
        // Released before anything is printed, since the next in a pipeline may need it.
        output::bytes(&within_transaction(client, handle, |tx| tx.read_marked(volume, bytes))?)
    })
}

fn read_version(client: &Client, volume: &Volume, bytes: Range<u64>, asked: Bounds) -> Result<()> {
    let (mut bounds, mut versions) = (asked, Stamp(0)..=Stamp::ANY);
    for bytes in transfers(bytes.clone()) {
        let read = client.read_cheapest(volume, bytes, bounds)?;
        bounds = bounds.narrowed(&read.versions);
        versions =
            *versions.start().max(read.versions.start())..=*versions.end().min(read.versions.end());
        output::bytes(&read.data)?;
    }
    if asked.low != asked.high && !bytes.is_empty() {
        output::note(format_args!(
            "versions {}..{} have these bytes",
            versions.start(),
            versions.end()
        ));
    }
    Ok(())
}

/// What is left of standard input, if it is a file.
pub fn input_length() -> Option<u64> {
    let mut file = std::fs::File::from(std::io::stdin().as_fd().try_clone_to_owned().ok()?);
    file.metadata()
        .ok()
        .filter(|file| file.is_file())?
        .len()
        .checked_sub(file.stream_position().ok()?)
}

pub fn write(directory: &Directory, WriteArgs { data: args, at }: WriteArgs) -> Result<()> {
    with_volume(directory, &args.remote, &args.volume, |client, volume| {
        ensure!(!volume.read_only, skink_client::IoError::WriteProtected);
        within(volume, args.offset.0, input_length().unwrap_or(0))?;
        if let Some(handle) = args.tx {
            let data = input_of_transaction(volume, args.offset.0)?;
            return within_transaction(client, handle, |tx| {
                tx.write_marked(volume, args.offset.0, &data)
            });
        }
        if let Some(version) = at {
            let data = input_of_transaction(volume, args.offset.0)?;
            ensure!(!data.is_empty(), "standard input is empty, and a version needs a write");
            return Ok(client.write_at(volume, version, args.offset.0, &data)?);
        }
        let mut position = args.offset.0;
        let copied = copy_input(client, volume, &mut position);
        let flushed = client.flush().map_err(Into::into);
        match position - args.offset.0 {
            0 => copied.and(flushed),
            written => flushed
                .and(copied.with_context(|| format!("stopped after writing {written} bytes"))),
        }
    })
}

/// All of standard input, or more than a transaction takes.
fn input_of_transaction(volume: &Volume, offset: u64) -> Result<Vec<u8>> {
    let (mut data, most) = (Vec::new(), TX_BLOCKS_MAX as u64 * BLOCK_BYTES);
    std::io::stdin().take(most + 1).read_to_end(&mut data).context("cannot read standard input")?;
    within(volume, offset, data.len() as u64).map(|_| data)
}

fn copy_input(client: &Client, volume: &Volume, position: &mut u64) -> Result<()> {
    let (mut batch, bar) = (Vec::new(), output::copying("writing", input_length(), false));
    loop {
        batch.clear();
        std::io::stdin()
            .take(BATCH_BYTES)
            .read_to_end(&mut batch)
            .context("cannot read standard input")?;
        let start = *position;
        for bytes in transfers(within(volume, start, batch.len() as u64)?) {
            client.write(
                volume,
                bytes.start,
                &batch[(bytes.start - start) as usize..(bytes.end - start) as usize],
            )?;
            bar.inc(bytes.end - bytes.start);
            *position = bytes.end;
        }
        if (batch.len() as u64) < BATCH_BYTES {
            return Ok(());
        }
    }
}
