//! Which recent transactions have committed: a bit for each. Every checkpoint stores it, and replay
//! adds what came later, so a client can ask even after a crash.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::error::IoError;
use crate::numbers::Serial;

/// More transactions than can begin between two checkpoints.
const SERIALS_SKIPPED: u64 = 1 << 32;
/// A checkpoint is made after this many.
pub(crate) const SERIALS_PER_CHECKPOINT: u64 = SERIALS_SKIPPED / 4;
const SPANS_MAX: usize = 16;
const OLD_SPAN_BYTES: usize = 512;
const LATE_MAX: usize = 1024;

/// The transactions between two crashes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Span {
    start: u64,
    /// The first that is remembered, and the first bit's.
    first: u64,
    #[serde(with = "crate::bytes")]
    bits: VecDeque<u8>,
}

impl Span {
    fn shorten(&mut self, bytes: usize) {
        let excess = self.bits.len().saturating_sub(bytes);
        self.bits.drain(..excess);
        self.first += 8 * excess as u64;
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Outcomes {
    next: u64,
    earlier: VecDeque<Span>,
    current: Span,
    /// Those that committed when their bits had gone.
    late: VecDeque<u64>,
}

impl Outcomes {
    /// For a store that knows nothing of any transaction up to about `last`.
    pub fn unknown_through(last: Serial) -> Self {
        let next = last.0 + (SERIALS_SKIPPED << 8);
        Self {
            next,
            current: Span { start: next, first: next, bits: VecDeque::new() },
            ..Self::default()
        }
    }

    pub fn is_sound(&self) -> bool {
        let spans = self.earlier.iter().chain([&self.current]);
        spans.map(|span| span.first).chain([self.next]).all(|serial| serial < 1 << 63)
    }

    pub fn next(&self) -> Serial {
        Serial(self.next)
    }

    pub fn issue(&mut self) -> Serial {
        self.next += 1;
        Serial(self.next - 1)
    }

    /// Goes on past every number that may have been issued before a crash.
    pub fn skip(&mut self) {
        self.next = self.next.saturating_add(SERIALS_SKIPPED);
        // A span with no commit says no more than the end of the one before it.
        if self.current.bits.is_empty()
            && self.current.start == self.current.first
            && self.earlier.len() > 1
        {
            return (self.current.start, self.current.first) = (self.next, self.next);
        }
        let span = Span { start: self.next, first: self.next, bits: VecDeque::new() };
        self.earlier.iter_mut().rev().skip(1).for_each(|span| span.shorten(OLD_SPAN_BYTES));
        self.earlier.push_back(std::mem::replace(&mut self.current, span));
        self.earlier.drain(..self.earlier.len().saturating_sub(SPANS_MAX));
    }

    /// It remembers `window` transactions.
    pub fn record(&mut self, serial: Serial, window: u64) {
        let (span, most) = (&mut self.current, (window / 8) as usize);
        let Some(bit) = serial.0.checked_sub(span.first) else {
            self.late.drain(..(self.late.len() + 1).saturating_sub(LATE_MAX));
            return self.late.push_back(serial.0);
        };
        let gone = (bit / 8 + 1).saturating_sub(most as u64);
        span.bits.drain(..span.bits.len().min(gone as usize));
        span.first += 8 * gone;
        let at = (bit / 8 - gone) as usize;
        span.bits.resize(span.bits.len().max(at + 1), 0);
        span.bits[at] |= 1 << (bit % 8);
    }

    /// How a transaction that is not open has ended.
    pub fn of(&self, Serial(serial): Serial) -> IoError {
        let span = self.earlier.iter().chain([&self.current]).rfind(|span| span.start <= serial);
        match span.and_then(|span| Some((span, serial.checked_sub(span.first)?))) {
            None if self.late.contains(&serial) => IoError::Committed,
            None => IoError::OutcomeUnknown,
            Some((span, bit)) => match span.bits.get((bit / 8) as usize) {
                Some(byte) if byte >> (bit % 8) & 1 == 1 => IoError::Committed,
                _ => IoError::Aborted,
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outcome_is_right_or_unknown_and_a_recent_one_is_known() {
        let (mut outcomes, mut rng) = (Outcomes::default(), fastrand::Rng::with_seed(1));
        let (mut ended, mut open) = (Vec::new(), Vec::new());
        for _ in 0..20_000 {
            open.push(outcomes.issue());
            if rng.u16(..500) == 0 {
                ended.extend(open.drain(..).map(|serial| (serial, IoError::Aborted)));
                outcomes =
                    serde_json::from_str(&serde_json::to_string(&outcomes).unwrap()).unwrap();
                (0..rng.u8(1..4)).for_each(|_| outcomes.skip());
            } else if rng.u8(..10) > 0 {
                let (serial, commits) = (open.swap_remove(rng.usize(..open.len())), rng.bool());
                if commits {
                    outcomes.record(serial, 64);
                    assert_eq!(outcomes.of(serial), IoError::Committed);
                }
                ended.push((serial, if commits { IoError::Committed } else { IoError::Aborted }));
            }
        }
        assert!(ended.iter().all(|&(serial, truth)| {
            [truth, IoError::OutcomeUnknown].contains(&outcomes.of(serial))
        }));
        assert_eq!(
            Outcomes::unknown_through(outcomes.next()).of(ended[0].0),
            IoError::OutcomeUnknown
        );
    }
}
