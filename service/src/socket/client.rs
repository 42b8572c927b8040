//! The asking end.

use std::io::{self, BufReader};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use super::{Greeting, HELLO, read_line, write_line};
use crate::calls::Serving;

pub struct Client {
    stream: BufReader<UnixStream>,
    greeting: Greeting,
}

fn exchange(stream: &mut BufReader<UnixStream>, mut request: Value) -> io::Result<Value> {
    (request["jsonrpc"], request["id"]) = ("2.0".into(), 1.into());
    write_line(stream.get_ref(), &request)?;
    Ok(serde_json::from_slice(&read_line(stream, 1 << 30)?.ok_or(io::ErrorKind::UnexpectedEof)?)?)
}

impl Client {
    /// `None` if nobody answers.
    pub fn connect(path: &Path) -> Result<Option<Self>> {
        let mut stream = match UnixStream::connect(path) {
            Ok(stream) => BufReader::new(stream),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                bail!("the control socket belongs to another user; run this as that user")
            }
            Err(_) => return Ok(None),
        };
        stream.get_ref().set_read_timeout(Some(Duration::from_secs(5)))?;
        let Ok(mut answer) = exchange(&mut stream, json!({ "method": HELLO })) else {
            return Ok(None);
        };
        stream.get_ref().set_read_timeout(None)?;
        Ok(Some(Self { stream, greeting: serde_json::from_value(answer["result"].take())? }))
    }

    /// The same connection. Use one at a time.
    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self {
            stream: BufReader::new(self.stream.get_ref().try_clone()?),
            greeting: self.greeting.clone(),
        })
    }

    pub fn process(&self) -> u32 {
        self.greeting.process
    }

    /// `None` if the other process is only another command.
    pub fn serving(&self) -> Option<&Serving> {
        self.greeting.serving.as_ref()
    }

    /// Whether the other process keeps the store open for longer than a command.
    pub fn is_lasting(&self) -> bool {
        self.greeting.serving.is_some() || self.greeting.program
    }

    pub fn call(&mut self, call: &impl serde::Serialize) -> Result<Value> {
        let mut answer = exchange(&mut self.stream, serde_json::to_value(call)?).context(
            "the appliance stopped before it answered, so this may or may not have been done",
        )?;
        match answer["error"]["message"].as_str() {
            Some(message) => bail!("{message}"),
            None => Ok(answer["result"].take()),
        }
    }
}
