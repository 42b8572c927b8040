//! A counter that a volume has in memory only, for the positions of a shared log.

use std::sync::{Mutex, PoisonError};

use serde::{Deserialize, Serialize};

use crate::catalog::{Access, Catalog};
use crate::error::IoError;
use crate::numbers::VolumeId;

/// Names one run of a sequencer, so that a client of an earlier one is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Term(pub u64);

/// What to do with a sequencer. Each answers with the next number as it was before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Count {
    /// Takes so many numbers, which may be none.
    Take(u64),
    /// Skips the numbers below this one.
    Reach(u64),
    /// Begins a term at this number.
    Start(u64),
}

impl Count {
    /// The right that it needs.
    pub fn access(self) -> Access {
        if self == Self::Take(0) { Access::Read } else { Access::Write }
    }
}

/// Only reactors take the lock, and for a few instructions.
#[derive(Debug, Default)]
pub(crate) struct Sequencer(Mutex<Option<(Term, u64)>>);

impl Catalog {
    /// Uses a volume's sequencer. The caller has checked the host's rights.
    pub fn count(&self, volume: VolumeId, term: Term, count: Count) -> Result<u64, IoError> {
        let volume = self.volume(volume).ok_or(IoError::NoVolume)?;
        if count.access() == Access::Write && volume.is_read_only() {
            return Err(IoError::WriteProtected);
        }
        let mut state = volume.sequencer.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (before, after) = match (state.filter(|it| it.0 == term), count) {
            (Some((_, next)), Count::Take(some)) => {
                (next, next.checked_add(some).ok_or(IoError::OutOfRange)?)
            }
            (Some((_, next)), Count::Reach(least) | Count::Start(least)) => (next, next.max(least)),
            (None, Count::Start(first)) => (first, first),
            (None, _) => return Err(IoError::OtherTerm),
        };
        *state = Some((term, after));
        Ok(before)
    }
}
