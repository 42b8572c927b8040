//! The control socket: JSON-RPC 2.0, one message a line, for the store's owner alone.

pub mod client;
pub(crate) mod listener;
pub mod rpc;
pub mod server;

use std::io::{self, BufRead, Read, Write};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::calls::Serving;
use crate::units::Size;

/// A transaction in base 64, with room to spare.
const REQUEST_BYTES_MAX: u64 = 16 << 20;
const HELLO: &str = "hello";

/// The answer to `hello`.
#[derive(Clone, Serialize, Deserialize)]
struct Greeting {
    process: u32,
    serving: Option<Serving>,
    /// Whether it is a program in local mode, which may keep the store for any time.
    #[serde(default)]
    program: bool,
}

/// `None` at the end of the stream.
fn read_line(reader: &mut impl BufRead, most: u64) -> io::Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    match reader.take(most).read_until(b'\n', &mut line)? as u64 {
        0 => Ok(None),
        length if length == most && !line.ends_with(b"\n") => Err(io::Error::new(
            io::ErrorKind::InvalidData,
            format!("a message has {} at most", Size(most)),
        )),
        _ => Ok(Some(line)),
    }
}

fn write_line(mut writer: impl Write, message: &Value) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    writer.write_all(&line)
}
