//! The ways to a store.

mod kernel;
mod lanes;
mod local;
mod tcp;

use std::time::{Duration, Instant};

pub use kernel::Kernel;
pub use local::Local;
pub use skink_dataplane::Op;
use skink_dataplane::{Count, Handle};
use skink_drivers::nvme::Status;
pub use tcp::Tcp;

use crate::error::Error;

/// What an [`Op`] answers with. A transport that outlasts a restart of the store answers each write,
/// discard and flush with the store's count of crashes, in 8 bytes.
pub type Answer = Result<Vec<u8>, Error>;

/// Carries ops to a store. Each gets exactly one answer, in any order.
pub trait Transport: Send {
    /// Takes an op. It need not be sent before the next poll.
    fn submit(&mut self, token: u64, op: Op);
    /// Appends the answers that have come. With `block`, it may first sleep for a moment.
    fn poll(&mut self, block: bool, answers: &mut Vec<(u64, Answer)>);
    /// A further connection to the same store.
    fn another(&self) -> Result<Box<dyn Transport>, Error>;
    /// The store, if it is in this process.
    fn local(&self) -> Option<&Handle> {
        None
    }
    /// The clock by which distances and ages are measured.
    fn now(&self) -> Instant {
        Instant::now()
    }
    /// Lets time pass on that clock. Returns how long the caller has yet to sleep for that.
    fn pause(&mut self, span: Duration) -> Duration {
        span
    }
}

/// Whether an op may be sent again when it is not known whether it arrived.
fn is_repeatable(op: &Op) -> bool {
    !matches!(
        op,
        Op::Take { .. }
            | Op::Release { .. }
            | Op::Invoke { .. }
            | Op::Count { count: Count::Start(_), .. }
    )
}

/// What a command of `op` has answered.
fn answer_of(op: &Op, status: Status, result: u64, data: &[u8]) -> Answer {
    match (status.ok(), op) {
        (
            Ok(()),
            Op::Commit { .. }
            | Op::Write { .. }
            | Op::Discard { .. }
            | Op::Fill { .. }
            | Op::Flush
            | Op::Count { .. },
        ) => Ok(result.to_le_bytes().to_vec()),
        (Ok(()), Op::Invoke { .. }) if !data.is_empty() => {
            skink_nvmf::vendor::fetched(data).map(<[u8]>::to_vec).map_err(|_| Error::bad_answer())
        }
        (Ok(()), _) => Ok(data.to_vec()),
        (Err(_), _) => Err(skink_nvmf::vendor::error_of(status, result).map_or_else(
            || Error::Connection(format!("the target answered {status}")),
            Error::from,
        )),
    }
}
