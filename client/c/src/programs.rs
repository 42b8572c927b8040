//! Calls of stored programs.

use std::ffi::c_int;

use skink_client::{Error, Program, Transaction};

use crate::connection::Connection;
use crate::errors::{Failure, count};
use crate::raw::{Buffer, Start, Text, given};

fn call(
    (name, workspace): (Text, Text),
    (input, mut output): (Buffer<u8>, Buffer<u8>),
    run: impl FnOnce(&Program, &[u8]) -> Result<Vec<u8>, Error>,
) -> Result<c_int, Failure> {
    let mut program = Program::new(name.get()?)?;
    if let Some(workspace) = workspace.optional()? {
        program = program.in_workspace(workspace)?;
    }
    let answer = run(&program, input.contents())?;
    output.fill(&answer);
    Ok(answer.len() as c_int)
}

#[unsafe(no_mangle)]
extern "C" fn skink_call(
    connection: Option<&Connection>,
    program: Text,
    workspace: Text,
    input: Start<u8>,
    length: usize,
    output: Start<u8>,
    room: usize,
) -> c_int {
    count(|| {
        // SAFETY: those are their lengths.
        let (buffers, client) =
            (unsafe { (input.with(length)?, output.with(room)?) }, &given(connection)?.client);
        call((program, workspace), buffers, |program, input| client.call(program, input))
    })
}

#[unsafe(no_mangle)]
extern "C" fn skink_tx_call(
    tx: Option<&mut Transaction>,
    program: Text,
    workspace: Text,
    input: Start<u8>,
    length: usize,
    output: Start<u8>,
    room: usize,
) -> c_int {
    count(|| {
        // SAFETY: those are their lengths.
        let (buffers, tx) = (unsafe { (input.with(length)?, output.with(room)?) }, given(tx)?);
        call((program, workspace), buffers, |program, input| tx.call(program, input))
    })
}
