//! What a program can ask for. `examples/skink.h` describes each.
//!
//! Each import suspends the program with a [`Request`], which is carried out here. So the interpreter
//! holds nothing of the store, and any error ends the call.

use std::ops::Range;

use skink_client::{
    CALL_BYTES_MAX, Error, Fault, IoError, TRANSFER_BYTES_MAX, Transaction, Volume,
};
use wasmi::errors::{HostError, LinkerError};
use wasmi::{Linker, StoreLimits, Val};

use crate::call::Setting;

const MODULE: &str = "skink";
const VOLUMES_MAX: usize = 64;
const NAME_BYTES_MAX: usize = 129;
const MESSAGE_BYTES_MAX: usize = 1024;
/// What a request costs: a part for itself, more if it may reach the store, and one for so many bytes.
const FUEL_EACH: u64 = 100;
const FUEL_FOR_STORE: u64 = 10_000;
const BYTES_PER_FUEL: u64 = 16;

/// Bytes of the program's memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Buffer(u32, u32);

impl Buffer {
    fn within(self, memory: &mut [u8]) -> Result<&mut [u8], Fault> {
        let rest = memory.get_mut(self.0 as usize..);
        rest.and_then(|rest| rest.get_mut(..self.1 as usize))
            .ok_or_else(|| misuse("a buffer lies outside its memory"))
    }
}

/// The number that `open` has given a volume.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Opened(u32);

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the program has made a request")]
pub(crate) enum Request {
    Input(Buffer),
    Output(Buffer),
    Fail(u32, Buffer),
    Open(Buffer),
    Size(Opened),
    Keep(bool),
    Read(Opened, u64, Buffer),
    Peek(Opened, u64, Buffer),
    Write(Opened, u64, Buffer),
    Mark(Opened, u64, u64),
    Discard(Opened, u64, u64),
}

impl HostError for Request {}

impl Request {
    fn suspend<T>(self) -> Result<T, wasmi::Error> {
        Err(wasmi::Error::host(self))
    }

    pub fn fuel(self) -> u64 {
        let moving = |buffer: Buffer| u64::from(buffer.1) / BYTES_PER_FUEL;
        match self {
            Self::Size(_) | Self::Keep(_) | Self::Fail(..) => FUEL_EACH,
            Self::Input(buffer) | Self::Output(buffer) => FUEL_EACH + moving(buffer),
            Self::Open(_) | Self::Mark(..) | Self::Discard(..) => FUEL_FOR_STORE,
            Self::Read(.., buffer) | Self::Peek(.., buffer) | Self::Write(.., buffer) => {
                FUEL_FOR_STORE + moving(buffer)
            }
        }
    }
}

pub(crate) fn define(linker: &mut Linker<StoreLimits>) -> Result<(), LinkerError> {
    use Request::*;
    linker
        .func_wrap(MODULE, "input", |at, room| Input(Buffer(at, room)).suspend::<u32>())?
        .func_wrap(MODULE, "output", |at, length| Output(Buffer(at, length)).suspend::<()>())?
        .func_wrap(MODULE, "fail", |code, at, length| {
            Fail(code, Buffer(at, length)).suspend::<()>()
        })?
        .func_wrap(MODULE, "open", |at, length| Open(Buffer(at, length)).suspend::<u32>())?
        .func_wrap(MODULE, "size", |volume| Size(Opened(volume)).suspend::<u64>())?
        .func_wrap(MODULE, "keep", |keeps: u32| Keep(keeps != 0).suspend::<()>())?;
    for (name, make) in [("read", Read as fn(_, _, _) -> _), ("peek", Peek), ("write", Write)] {
        linker.func_wrap(MODULE, name, move |volume, offset, at, length| {
            make(Opened(volume), offset, Buffer(at, length)).suspend::<()>()
        })?;
    }
    for (name, make) in [("mark", Mark as fn(_, _, _) -> _), ("discard", Discard)] {
        linker.func_wrap(MODULE, name, move |volume, offset, length| {
            make(Opened(volume), offset, length).suspend::<()>()
        })?;
    }
    Ok(())
}

fn misuse(how: &str) -> Fault {
    Fault::Trapped { message: how.to_owned() }
}

fn span(offset: u64, length: impl Into<u64>) -> Result<Range<u64>, IoError> {
    Ok(offset..offset.checked_add(length.into()).ok_or(IoError::OutOfRange)?)
}

/// One run's dealings with the store.
pub(crate) struct Dealings<'a> {
    pub setting: &'a Setting<'a>,
    pub tx: &'a mut Transaction,
    pub input: &'a [u8],
    pub output: Vec<u8>,
    pub volumes: Vec<Volume>,
}

impl Dealings<'_> {
    fn open(&mut self, name: &[u8]) -> Result<usize, Error> {
        let name = String::from_utf8_lossy(&name[..name.len().min(NAME_BYTES_MAX + 1)]);
        let volume = self.setting.open(&name)?;
        match self.volumes.iter().position(|known| known.id == volume.id) {
            Some(number) => Ok(number),
            None if self.volumes.len() == VOLUMES_MAX => {
                Err(misuse("it has opened more than 64 volumes").into())
            }
            None => {
                self.volumes.push(volume);
                Ok(self.volumes.len() - 1)
            }
        }
    }

    /// Returns what the import does, if anything.
    pub fn grant(&mut self, request: Request, memory: &mut [u8]) -> Result<Option<Val>, Error> {
        let Self { tx, volumes, setting, .. } = self;
        let volume = |Opened(number)| {
            volumes
                .get(number as usize)
                .ok_or_else(|| misuse("it names a volume that it has not opened"))
        };
        match request {
            Request::Input(buffer) => {
                let length = self.input.len().min(buffer.1 as usize);
                buffer.within(memory)?[..length].copy_from_slice(&self.input[..length]);
                return Ok(Some(Val::I32(self.input.len() as i32)));
            }
            Request::Output(buffer) if self.output.len() + buffer.1 as usize > CALL_BYTES_MAX => {
                return Err(Fault::Output.into());
            }
            Request::Output(buffer) => self.output.extend_from_slice(buffer.within(memory)?),
            Request::Fail(code, Buffer(at, length)) => {
                let text = Buffer(at, length.min(MESSAGE_BYTES_MAX as u32)).within(memory)?;
                let message = String::from_utf8_lossy(text).into_owned();
                return Err(Fault::Failed { code, message }.into());
            }
            Request::Open(name) => {
                return Ok(Some(Val::I32(self.open(name.within(memory)?)? as i32)));
            }
            Request::Size(opened) => return Ok(Some(Val::I64(volume(opened)?.size as i64))),
            Request::Keep(keeps) => _ = tx.please_cache(keeps),
            Request::Read(opened, offset, buffer) | Request::Peek(opened, offset, buffer) => {
                let (volume, starts) =
                    (volume(opened)?, span(offset, buffer.1)?.step_by(TRANSFER_BYTES_MAX));
                for (room, start) in
                    buffer.within(memory)?.chunks_mut(TRANSFER_BYTES_MAX).zip(starts)
                {
                    setting.go_on()?;
                    let bytes = start..start + room.len() as u64;
                    room.copy_from_slice(&match request {
                        Request::Read(..) => tx.read_marked(volume, bytes)?,
                        _ => tx.peek(volume, bytes)?,
                    });
                }
            }
            Request::Write(opened, offset, buffer) => {
                tx.write_marked(setting.writable(volume(opened)?)?, offset, buffer.within(memory)?)?
            }
            Request::Mark(opened, offset, length) => {
                tx.mark_accessed(volume(opened)?, span(offset, length)?)?
            }
            Request::Discard(opened, offset, length) => {
                tx.discard(setting.writable(volume(opened)?)?, span(offset, length)?)?
            }
        }
        Ok(None)
    }
}
