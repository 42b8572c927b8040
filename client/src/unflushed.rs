//! Notices when the store has crashed between a write and its flush. A connection that is made again
//! would hide that, and the flush would vouch for a write that a power cut has undone.

use rustc_hash::FxHashMap;
use skink_dataplane::Op;

use crate::error::Error;
use crate::transport::Answer;

enum Call {
    Write,
    /// With how many writes had been answered before it.
    Flush(u64),
}

#[derive(Default)]
pub(crate) struct Unflushed {
    calls: FxHashMap<u64, Call>,
    writes: u64,
    /// The store's count of crashes at the writes that no flush has covered, if there are any.
    crashes: Option<Vec<u8>>,
    lost: bool,
}

impl Unflushed {
    pub fn submitted(&mut self, token: u64, op: &Op) {
        match op {
            Op::Write { .. } | Op::Discard { .. } | Op::Fill { .. } => {
                _ = self.calls.insert(token, Call::Write);
            }
            Op::Flush => drop(self.calls.insert(token, Call::Flush(self.writes))),
            _ => {}
        }
    }

    pub fn answered(&mut self, token: u64, answer: Answer) -> Answer {
        let Some(call) = self.calls.remove(&token) else { return answer };
        let crashes = answer?;
        self.lost |= self.crashes.as_ref().is_some_and(|before| *before != crashes);
        match call {
            Call::Write => (self.writes, self.crashes) = (self.writes + 1, Some(crashes)),
            Call::Flush(_) if self.lost => return Err(Error::Unflushed),
            Call::Flush(writes) => drop(self.crashes.take_if(|_| writes == self.writes)),
        }
        Ok(Vec::new())
    }
}
