//! Registers the arena with a ring, to spare each read from pinning its pages.
//!
//! For each huge page, Linux searches all that the ring has registered before, so the time grows
//! with the square of the size: steeply before 6.12, and since then wherever huge and small pages
//! mix. So the arena goes in piece by piece, for only as long as that stays cheap.

use std::ops::Range;
use std::time::Duration;

use io_uring::IoUring;
use nix::libc::iovec;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use crate::Arena;

const PIECE_BYTES: usize = 64 << 20;
/// The most buffers that a ring takes.
const PIECES_MAX: usize = 1 << 14;
/// The processor time that a ring may take, and what each piece adds to that.
const ALLOWANCE: Duration = Duration::from_millis(100);
const ALLOWANCE_PER_PIECE: Duration = Duration::from_millis(2);

pub(super) struct Registration {
    addresses: Range<usize>,
    _arena: Arena,
}

/// Not the clock's, so that a busy machine registers no less.
fn processor_time() -> Duration {
    let usage = getrusage(UsageWho::RUSAGE_THREAD);
    let micros = usage.map_or(0, |it| (it.user_time() + it.system_time()).num_microseconds());
    Duration::from_micros(micros.unsigned_abs())
}

/// How many of the pieces were affordable. `register` returns the time taken by all so far.
fn afford(pieces: usize, mut register: impl FnMut(usize) -> Option<Duration>) -> Option<usize> {
    for piece in 0..pieces {
        if register(piece)? > ALLOWANCE + ALLOWANCE_PER_PIECE * piece as u32 {
            return Some(piece + 1);
        }
    }
    Some(pieces)
}

impl Registration {
    /// `None` if the arena is not resident, or the memlock limit or the kernel's age forbids it.
    pub fn new(ring: &IoUring, arena: &Arena) -> Option<Self> {
        let (Range { start, end }, submitter) = (arena.resident()?, ring.submitter());
        let pieces = (end - start).div_ceil(PIECE_BYTES).min(PIECES_MAX);
        let empty = vec![iovec { iov_base: std::ptr::null_mut(), iov_len: 0 }; pieces];
        // SAFETY: they name no memory.
        unsafe { submitter.register_buffers(&empty) }.ok()?;
        let began = processor_time();
        let registered = afford(pieces, |piece| {
            let first = start + piece * PIECE_BYTES;
            let iov_base = std::ptr::with_exposed_provenance_mut(first);
            let buffer = [iovec { iov_base, iov_len: PIECE_BYTES.min(end - first) }];
            // SAFETY: the ring is given the buffer only by way of `Self`, which keeps the arena.
            unsafe { submitter.register_buffers_update(piece as u32, &buffer, None) }.ok()?;
            Some(processor_time().saturating_sub(began))
        });
        let Some(pieces) = registered else {
            // Further rings need what is left of the memlock limit.
            let _ = submitter.unregister_buffers();
            return None;
        };
        Some(Self {
            addresses: start..end.min(start + pieces * PIECE_BYTES),
            _arena: arena.clone(),
        })
    }

    /// The registered buffer that holds all of `run`.
    #[inline]
    pub fn buffer_of(&self, run: &iovec) -> Option<u16> {
        let first = run.iov_base.addr();
        let start = self.addresses.contains(&first).then(|| first - self.addresses.start)?;
        (start % PIECE_BYTES + run.iov_len <= PIECE_BYTES).then_some((start / PIECE_BYTES) as u16)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pieces registered and the time taken, if each huge page costs a look at all the entries
    /// before it, and a piece has so many.
    fn model(gibibytes: usize, entries: u32) -> (usize, Duration) {
        let mut spent = Duration::ZERO;
        let pieces = afford(gibibytes * 16, |piece| {
            let looks = 32 * entries * piece as u32;
            spent += Duration::from_micros(300) + Duration::from_nanos(4) * looks;
            Some(spent)
        });
        (pieces.unwrap(), spent)
    }

    #[test]
    fn all_is_registered_where_that_is_cheap_and_elsewhere_the_cost_is_bounded() {
        assert_eq!([model(512, 0).0, model(32, 32).0], [512 * 16, 32 * 16]);
        let (pieces, spent) = model(512, 16_384);
        assert!(pieces >= 8 && spent < 2 * ALLOWANCE, "{pieces} {spent:?}");
    }
}
