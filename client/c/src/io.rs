//! Block I/O: blocking, and by submitting and polling.

use std::ffi::{c_int, c_uint, c_void};

use skink_client::{IoError, Pending, TRANSFER_BYTES_MAX, Volume};

use crate::connection::Connection;
use crate::errors::{Failure, count, status};
use crate::raw::{Buffer, Start, given, span};

const READ: c_int = 1;
const WRITE: c_int = 2;
const DISCARD: c_int = 3;
const FLUSH: c_int = 4;

#[derive(Clone, Copy)]
#[repr(C)]
struct Completion {
    tag: *mut c_void,
    result: c_int,
}

enum Call {
    Read(Pending<Vec<u8>>, Buffer<u8>),
    Other(Pending<()>),
}

#[derive(Default)]
pub struct Calls {
    in_flight: Vec<(Call, *mut c_void)>,
    /// Those that have ended, and that the caller has yet to take.
    ended: Vec<Completion>,
}

impl Calls {
    fn gather(&mut self) {
        let ready = self.in_flight.extract_if(.., |(call, _)| match call {
            Call::Read(pending, _) => pending.is_ready(),
            Call::Other(pending) => pending.is_ready(),
        });
        self.ended.extend(ready.map(|(call, tag)| {
            let result = match call {
                Call::Read(pending, mut buffer) => pending.wait().map(|data| buffer.fill(&data)),
                Call::Other(pending) => pending.wait(),
            };
            Completion { tag, result: status(|| Ok(result?)) }
        }));
    }
}

#[unsafe(no_mangle)]
extern "C" fn skink_submit(
    connection: Option<&mut Connection>,
    operation: c_int,
    volume: Option<&Volume>,
    offset: u64,
    data: Start<u8>,
    length: u64,
    tag: *mut c_void,
) -> c_int {
    status(|| {
        let (Connection { client, calls, .. }, bytes) =
            (given(connection)?, || span(offset, length));
        if [READ, WRITE].contains(&operation) && length > TRANSFER_BYTES_MAX as u64 {
            return Err(IoError::TooLarge.into());
        }
        // SAFETY: that is its length.
        let buffer = || unsafe { data.with(length as usize) };
        let call = match operation {
            READ => {
                let buffer = buffer()?;
                Call::Read(client.start_read(given(volume)?, bytes()?), buffer)
            }
            WRITE => Call::Other(client.start_write(given(volume)?, offset, buffer()?.contents())),
            DISCARD => Call::Other(client.start_discard(given(volume)?, bytes()?)),
            FLUSH => Call::Other(client.start_flush()),
            _ => return Err(Failure::invalid("there is no such operation")),
        };
        calls.in_flight.push((call, tag));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn skink_poll(
    connection: Option<&mut Connection>,
    completions: Start<Completion>,
    least: c_uint,
    most: c_uint,
) -> c_int {
    count(|| {
        let (Connection { client, calls, .. }, most) = (given(connection)?, most as usize);
        // SAFETY: that is its length.
        let mut completions = unsafe { completions.with(most) }?;
        client.poll();
        if calls.ended.len() < most {
            calls.gather();
        }
        while calls.ended.len() < most.min(least as usize) && !calls.in_flight.is_empty() {
            client.wait();
            calls.gather();
        }
        let taken = calls.ended.len().min(most);
        completions.fill(calls.ended.drain(..taken).as_slice());
        Ok(taken as c_int)
    })
}

#[unsafe(no_mangle)]
extern "C" fn skink_read(
    connection: Option<&Connection>,
    volume: Option<&Volume>,
    offset: u64,
    data: Start<u8>,
    length: usize,
) -> c_int {
    status(|| {
        // SAFETY: that is its length.
        let mut buffer = unsafe { data.with(length) }?;
        buffer.fill(&given(connection)?.client.read(given(volume)?, span(offset, length as u64)?)?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn skink_write(
    connection: Option<&Connection>,
    volume: Option<&Volume>,
    offset: u64,
    data: Start<u8>,
    length: usize,
) -> c_int {
    // SAFETY: that is its length.
    let buffer = unsafe { data.with(length) };
    status(|| Ok(given(connection)?.client.write(given(volume)?, offset, buffer?.contents())?))
}

#[unsafe(no_mangle)]
extern "C" fn skink_discard(
    connection: Option<&Connection>,
    volume: Option<&Volume>,
    offset: u64,
    length: u64,
) -> c_int {
    status(|| Ok(given(connection)?.client.discard(given(volume)?, span(offset, length)?)?))
}

#[unsafe(no_mangle)]
extern "C" fn skink_flush(connection: Option<&Connection>) -> c_int {
    status(|| Ok(given(connection)?.client.flush()?))
}

#[unsafe(no_mangle)]
extern "C" fn skink_please_cache(
    connection: Option<&Connection>,
    volume: Option<&Volume>,
    offset: u64,
    length: u64,
) -> c_int {
    status(|| Ok(given(connection)?.client.please_cache(given(volume)?, span(offset, length)?)?))
}
