//! Lets the appends that threads make at the same time share their round trips and their flush.

use std::sync::mpsc::{self, SyncSender};
use std::sync::{Mutex, PoisonError};

use super::Position;
use crate::Result;

enum Turn {
    Lead,
    Done(Result<Position>),
}

type Waiting = Vec<(Vec<u8>, SyncSender<Turn>)>;

/// It is `None` while no thread leads.
#[derive(Default)]
pub(super) struct Gathering(Mutex<Option<Waiting>>);

impl Gathering {
    /// `work` appends entries of any threads, and has a result for each.
    pub fn append(
        &self,
        entry: Vec<u8>,
        work: impl FnOnce(Vec<Vec<u8>>) -> Vec<Result<Position>>,
    ) -> Result<Position> {
        let lock = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let ((turn, turns), mut waiting) = (mpsc::sync_channel(1), lock());
        let is_led = waiting.is_some();
        waiting.get_or_insert_default().push((entry, turn));
        drop(waiting);
        if is_led && let Ok(Turn::Done(result)) = turns.recv() {
            return result;
        }
        // The leader is the first of those that wait.
        let (entries, senders): (_, Vec<_>) =
            lock().replace(Vec::new()).into_iter().flatten().unzip();
        let mut results = work(entries).into_iter().zip(senders);
        let (own, _) = results.next().expect("each entry has a result");
        // Those that come straight back are then in time for the next.
        results.for_each(|(result, turn)| drop(turn.send(Turn::Done(result))));
        let mut waiting = lock();
        match waiting.iter().flatten().next() {
            Some((_, next)) => drop(next.send(Turn::Lead)),
            None => *waiting = None,
        }
        own
    }
}
