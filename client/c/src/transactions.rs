//! Transactions.

use std::ffi::c_int;
use std::mem::MaybeUninit;

use skink_client::{Isolation, Outcome, Transaction, TxHandle, Volume};

use crate::connection::Connection;
use crate::errors::{Failure, count, status};
use crate::raw::{Out, Start, Text, given, produce, span};

fn parse(handle: &Text) -> Result<TxHandle, Failure> {
    handle.get()?.parse().map_err(Failure::invalid)
}

#[unsafe(no_mangle)]
extern "C" fn skink_tx_begin(
    connection: Option<&Connection>,
    isolation: c_int,
    out: Out<'_, Transaction>,
) -> c_int {
    status(|| {
        let isolation = match isolation {
            0 => Isolation::Serializable,
            1 => Isolation::Snapshot,
            _ => return Err(Failure::invalid("there is no such isolation")),
        };
        produce(out, || Ok(given(connection)?.client.begin(isolation)?))
    })
}

#[unsafe(no_mangle)]
extern "C" fn skink_tx_read(
    tx: Option<&mut Transaction>,
    volume: Option<&Volume>,
    offset: u64,
    data: Start<u8>,
    length: usize,
) -> c_int {
    status(|| {
        // SAFETY: that is its length.
        let mut buffer = unsafe { data.with(length) }?;
        buffer.fill(&given(tx)?.read(given(volume)?, span(offset, length as u64)?)?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn skink_tx_write(
    tx: Option<&mut Transaction>,
    volume: Option<&Volume>,
    offset: u64,
    data: Start<u8>,
    length: usize,
) -> c_int {
    // SAFETY: that is its length.
    let buffer = unsafe { data.with(length) };
    status(|| Ok(given(tx)?.write(given(volume)?, offset, buffer?.contents())?))
}

#[unsafe(no_mangle)]
extern "C" fn skink_tx_discard(
    tx: Option<&mut Transaction>,
    volume: Option<&Volume>,
    offset: u64,
    length: u64,
) -> c_int {
    status(|| Ok(given(tx)?.discard(given(volume)?, span(offset, length)?)?))
}

#[unsafe(no_mangle)]
extern "C" fn skink_tx_mark(
    tx: Option<&mut Transaction>,
    volume: Option<&Volume>,
    offset: u64,
    length: u64,
) -> c_int {
    status(|| Ok(given(tx)?.mark_accessed(given(volume)?, span(offset, length)?)?))
}

#[unsafe(no_mangle)]
extern "C" fn skink_tx_handle(
    tx: Option<&Transaction>,
    out: Option<&mut MaybeUninit<[u8; 33]>>,
) -> c_int {
    status(|| {
        let text = given(tx)?.handle().to_string();
        given(out)?.write(std::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(0)));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn skink_tx_commit(tx: Option<Box<Transaction>>) -> c_int {
    status(|| Ok(given(tx)?.commit().map(drop)?))
}

#[unsafe(no_mangle)]
extern "C" fn skink_tx_release(tx: Option<Box<Transaction>>) -> c_int {
    status(|| Ok(given(tx)?.release().map(drop)?))
}

#[unsafe(no_mangle)]
extern "C" fn skink_tx_abort(tx: Option<Box<Transaction>>) {
    drop(tx);
}

#[unsafe(no_mangle)]
extern "C" fn skink_tx_take_over(
    connection: Option<&Connection>,
    handle: Text,
    out: Out<'_, Transaction>,
) -> c_int {
    status(|| produce(out, || Ok(given(connection)?.client.take_over(parse(&handle)?)?)))
}

#[unsafe(no_mangle)]
extern "C" fn skink_tx_resolve(connection: Option<&Connection>, handle: Text) -> c_int {
    count(|| Ok((given(connection)?.client.resolve(parse(&handle)?)? == Outcome::Committed).into()))
}
