//! The control socket: JSON-RPC 2.0, one message a line, for the store's owner alone.

pub mod client;
pub mod server;

use std::io::{self, BufRead, Read, Write};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::calls::Serving;

/// A transaction in base 64, or the longest listing, with room to spare.
const LINE_BYTES_MAX: u64 = 16 << 20;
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
fn read_line(reader: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    match reader.take(LINE_BYTES_MAX).read_until(b'\n', &mut line)? as u64 {
        0 => Ok(None),
        LINE_BYTES_MAX => {
            Err(io::Error::new(io::ErrorKind::InvalidData, "a message is longer than 16 MiB"))
        }
        _ => Ok(Some(line)),
    }
}

fn write_line(mut writer: impl Write, mut message: Value) -> io::Result<()> {
    message["jsonrpc"] = "2.0".into();
    let mut line = serde_json::to_vec(&message)?;
    line.push(b'\n');
    writer.write_all(&line)
}
