//! The control socket as a way for the client library to reach the store.

use skink_client::transport::{Answer, Op, Transport};
use skink_client::{Error, IoError};

use crate::calls::{Base64, Call};
use crate::socket::client::Client;

pub struct OverSocket {
    socket: Client,
    answers: Vec<(u64, Answer)>,
}

impl OverSocket {
    pub fn new(socket: Client) -> Self {
        Self { socket, answers: Vec::new() }
    }
}

impl Transport for OverSocket {
    fn submit(&mut self, token: u64, op: Op) {
        let parse = |value| Ok(serde_json::from_value::<Result<Base64, IoError>>(value)?);
        let answer = match self.socket.call(&Call::Io(op)).and_then(parse) {
            Ok(result) => result.map(|data| data.0).map_err(Error::from),
            Err(error) => Err(Error::Connection(format!("{error:#}"))),
        };
        self.answers.push((token, answer));
    }

    fn poll(&mut self, _: bool, answers: &mut Vec<(u64, Answer)>) {
        answers.append(&mut self.answers);
    }

    fn another(&self) -> Result<Box<dyn Transport>, Error> {
        Err(Error::Connection("the control socket takes one connection a command".to_owned()))
    }
}
