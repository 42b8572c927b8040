//! A client's way to a store, on which the answers may be changed.

use skink_client::Error;
use skink_client::transport::{Answer, Op, Transport};
use skink_tests::machine::Machine;

use crate::input::Input;

/// Carries ops to a store, and lets the fuzzer's bytes change the answers.
pub struct Liar {
    pub machine: Machine,
    pub lies: Vec<u8>,
    pub answers: Vec<(u64, Answer)>,
}

impl Transport for Liar {
    fn submit(&mut self, token: u64, op: Op) {
        let (is_call, input) = (matches!(op, Op::Invoke { .. }), &mut Input(&self.lies));
        let answer = if is_call {
            Ok(input.run().to_vec())
        } else {
            self.machine.wait(self.machine.handle.start(op))
        };
        let lie = |mut data: Vec<u8>| {
            let head = data.len().min(256);
            match input.below(16) {
                13 => data.resize(input.below(4096), 0xff),
                14 => data = crate::json::changed(data.trim_ascii_end(), input).unwrap_or(data),
                15 => input.change(&mut data[..head], 4),
                _ => {}
            }
            data
        };
        self.answers.push((token, answer.map(lie).map_err(Into::into)));
        self.lies = input.0.to_vec();
    }

    fn poll(&mut self, _: bool, answers: &mut Vec<(u64, Answer)>) {
        answers.append(&mut self.answers);
    }

    fn another(&self) -> Result<Box<dyn Transport>, Error> {
        unreachable!("one is enough")
    }
}
