//! Calls of the programs that the operator has loaded into a store.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use skink_dataplane::{IoError, Op, ProgramName, Revision, TxHandle, VolumeName};
use zerocopy::little_endian::{U32, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::{Client, Error, Pending, Transaction};

/// The most that a call takes, and the most that it returns.
pub const CALL_BYTES_MAX: usize = 512 << 10;
/// How long a blocking call waits for its turn.
const TURN_WAIT: Duration = Duration::from_secs(60);
/// An answer's first byte.
const OUTPUT: u8 = 1;
const FAULT: u8 = 2;
const ERROR: u8 = 3;

/// Why a program did not finish. It has then written nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[serde(tag = "fault", rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum Fault {
    /// It has called `fail`. By convention, 4 means that what was asked for is not there.
    #[error("the program failed with code {code}: {message}")]
    Failed { code: u32, message: String },
    #[error("the program trapped, and wrote nothing: {message}")]
    Trapped { message: String },
    #[error("the program ran out of fuel, and wrote nothing; do less in one call")]
    Fuel,
    #[error("the program took too long, and wrote nothing; do less in one call")]
    Time,
    #[error("the program asked for too much memory, and wrote nothing")]
    Memory,
    #[error("a call takes 512 KiB at most")]
    Input,
    #[error("the program's output passed 512 KiB, and it wrote nothing; return less in one call")]
    Output,
    #[error("there is no program {name}, or it has no current version; see `skink program list`")]
    NoProgram { name: String },
    #[error("there is no workspace {name} for this host; see `skink workspace list`")]
    NoWorkspace { name: String },
    #[error("the program cannot be read from the store: {message}; load it again")]
    Damaged { message: String },
}

/// A program to call.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Program {
    /// With no version, it is the workspace's or else the current one.
    pub name: ProgramName,
    /// The workspace that it runs in.
    pub workspace: Option<VolumeName>,
}

impl From<ProgramName> for Program {
    fn from(name: ProgramName) -> Self {
        Self { name, workspace: None }
    }
}

impl Program {
    /// `NAME`, or `NAME@VERSION`.
    pub fn new(name: &str) -> Result<Self, Error> {
        let parsed = name.parse::<ProgramName>();
        Ok(parsed.map_err(|_| Fault::NoProgram { name: name.to_owned() })?.into())
    }

    /// The same in a workspace.
    pub fn in_workspace(self, name: &str) -> Result<Self, Error> {
        let workspace = name.parse().map_err(|_| Fault::NoWorkspace { name: name.to_owned() })?;
        Ok(Self { workspace: Some(workspace), ..self })
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    handle: U128,
    version: U32,
    name_bytes: u8,
    workspace_bytes: u8,
    reserved: [u8; 2],
}

/// A call, as it travels. Only what runs programs needs this.
pub struct Invocation<'a> {
    /// What to run.
    pub program: Program,
    /// A released transaction to run in, and to release again.
    pub within: Option<TxHandle>,
    /// The program's input.
    pub input: &'a [u8],
}

/// The errors that are not the program's.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Refusal {
    Store(IoError),
    NoVolume(String),
    InDoubt(TxHandle),
}

impl<'a> Invocation<'a> {
    fn encode(&self) -> Vec<u8> {
        let Program { name: ProgramName { name, version }, workspace } = &self.program;
        let (name, workspace) = (name.as_str(), workspace.as_ref().map_or("", VolumeName::as_str));
        let header = Header {
            handle: self.within.map_or(0, |it| it.0).into(),
            version: version.map_or(0, |it| it.0).into(),
            name_bytes: name.len() as u8,
            workspace_bytes: workspace.len() as u8,
            reserved: [0; 2],
        };
        [header.as_bytes(), name.as_bytes(), workspace.as_bytes(), self.input].concat()
    }

    /// `None` if it is malformed.
    pub fn decode(message: &'a [u8]) -> Option<Self> {
        let (header, mut input) = Header::ref_from_prefix(message).ok()?;
        let mut text = |bytes: u8| str::from_utf8(input.split_off(..usize::from(bytes))?).ok();
        let (name, workspace) = (text(header.name_bytes)?, text(header.workspace_bytes)?);
        let version = (header.version != 0).then_some(Revision(header.version.get()));
        let program = Program {
            name: ProgramName { name: name.parse().ok()?, version },
            workspace: (!workspace.is_empty()).then(|| workspace.parse()).transpose().ok()?,
        };
        let within = (header.handle != 0).then_some(TxHandle(header.handle.get()));
        (header.reserved == [0; 2]).then_some(Self { program, within, input })
    }

    /// What to answer with.
    pub fn answer(result: Result<Vec<u8>, Error>) -> Vec<u8> {
        let refusal = |refusal| (ERROR, serde_json::to_vec(&refusal));
        let (kind, body) = match result {
            Ok(output) => (OUTPUT, Ok(output)),
            Err(Error::Program(fault)) => (FAULT, serde_json::to_vec(&fault)),
            Err(Error::Store(error)) => refusal(Refusal::Store(error)),
            Err(Error::Conflict) => refusal(Refusal::Store(IoError::Conflict)),
            Err(Error::Aborted | Error::Doomed) => refusal(Refusal::Store(IoError::Aborted)),
            Err(Error::NoVolume(name)) => refusal(Refusal::NoVolume(name)),
            Err(Error::InDoubt(handle)) => refusal(Refusal::InDoubt(handle)),
            Err(_) => refusal(Refusal::Store(IoError::Stopped)),
        };
        [&[kind], &body.expect("it is plain data")[..]].concat()
    }
}

fn parse_answer(answer: &[u8]) -> Result<Vec<u8>, Error> {
    let error = match answer.split_first() {
        Some((&OUTPUT, output)) => return Ok(output.to_vec()),
        Some((&FAULT, body)) => serde_json::from_slice(body).ok().map(Error::Program),
        Some((&ERROR, body)) => serde_json::from_slice(body).ok().map(|refusal| match refusal {
            Refusal::Store(error) => error.into(),
            Refusal::NoVolume(name) => Error::NoVolume(name),
            Refusal::InDoubt(handle) => Error::InDoubt(handle),
        }),
        _ => None,
    };
    Err(error.unwrap_or_else(Error::bad_answer))
}

impl Client {
    /// Runs a program at the store, as one serializable transaction that is durable when this returns.
    /// Conflicts are retried there.
    ///
    /// After [`Error::Connection`] it may or may not have committed. To be able to find out, use
    /// [`Transaction::call`].
    pub fn call(&self, program: &Program, input: &[u8]) -> Result<Vec<u8>, Error> {
        self.invoke(&Invocation { program: program.clone(), within: None, input })
    }

    /// Starts a call. It fails with [`IoError::Busy`] while this host has 16 running, or the store 64.
    pub fn start_call(&self, program: &Program, input: &[u8]) -> Pending<Vec<u8>> {
        self.start_invoking(&Invocation { program: program.clone(), within: None, input })
    }

    fn start_invoking(&self, call: &Invocation<'_>) -> Pending<Vec<u8>> {
        if call.input.len() > CALL_BYTES_MAX {
            return Pending::settled(Err(Fault::Input.into()));
        }
        let op = Op::Invoke { ticket: uuid::Uuid::new_v4(), message: call.encode() };
        self.line.start(op, |answer| parse_answer(&answer?))
    }

    fn invoke(&self, call: &Invocation<'_>) -> Result<Vec<u8>, Error> {
        let mut waited = Duration::ZERO;
        loop {
            match self.start_invoking(call).wait() {
                Err(Error::Store(IoError::Busy)) if waited < TURN_WAIT => {
                    let span = Duration::from_micros(fastrand::u64(..500)) + waited / 16;
                    let rest = self.line.calls().transport.pause(span);
                    std::thread::sleep(rest);
                    waited += span;
                }
                result => return result,
            }
        }
    }
}

impl Transaction {
    /// Runs a program at the store as part of this transaction: each sees what the other has written.
    /// If it fails with [`Error::Program`], it has written nothing, and the transaction goes on.
    ///
    /// The program marks the bytes that it touches. So in those blocks, mark what you rely on afterwards,
    /// as after [`Self::mark_accessed`].
    pub fn call(&mut self, program: &Program, input: &[u8]) -> Result<Vec<u8>, Error> {
        self.lend(|client, handle| {
            client.invoke(&Invocation { program: program.clone(), within: Some(handle), input })
        })
    }
}
