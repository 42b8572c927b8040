//! Asks the shards what deleting each snapshot would free.

use std::collections::BTreeMap;

use crate::context::Context;
use crate::error::IoError;
use crate::handle::Reply;
use crate::mail::Order;
use crate::numbers::{BLOCK_BYTES, VolumeId};

pub(crate) type Answer = Reply<Result<BTreeMap<VolumeId, u64>, IoError>>;

#[derive(Default)]
pub(super) struct Appraiser {
    /// Those that the round in progress answers, and those that came later.
    asking: Vec<Answer>,
    pub waiting: Vec<Answer>,
    unanswered: usize,
    bytes: BTreeMap<VolumeId, u64>,
}

impl Appraiser {
    pub fn answered(&mut self, blocks: BTreeMap<VolumeId, u64>) {
        blocks
            .into_iter()
            .for_each(|(id, blocks)| *self.bytes.entry(id).or_default() += blocks * BLOCK_BYTES);
        self.unanswered -= 1;
        if self.unanswered == 0 {
            let bytes = std::mem::take(&mut self.bytes);
            self.asking.drain(..).for_each(|answer| answer.send(Ok(bytes.clone())));
        }
    }

    /// Returns whether it started a round.
    pub fn poll(&mut self, cx: &mut Context) -> bool {
        let starts = self.unanswered == 0 && !self.waiting.is_empty();
        if starts {
            self.asking.append(&mut self.waiting);
            self.unanswered = cx.mail.order_all(|| Order::Appraise);
        }
        starts
    }
}
