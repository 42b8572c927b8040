//! Frees an empty segment once overwriting it can do no harm.
//!
//! No read may be in flight to it, the records that emptied it must be flushed, and replay must no
//! longer pass through it.

use super::space::{Space, Use};
use crate::context::Context;
use crate::format::geometry::COMMIT_BLOCKS_MAX;
use crate::mail::Order;
use crate::numbers::{SegmentId, Sequence};
use crate::settings::Safeguard;

/// What would free some segments, when they are needed soon.
#[derive(Default)]
pub(super) struct Wants {
    pub flush_through: Option<Sequence>,
    pub checkpoint: bool,
}

#[derive(Default)]
pub(super) struct Reclaimer {
    /// Each segment with the last record that may have emptied it.
    fencing: Vec<(SegmentId, Sequence)>,
    unanswered: usize,
    fenced: Vec<(SegmentId, Sequence)>,
    /// What `poll` last saw, so that it scans `fenced` only when something has changed.
    seen: (Sequence, Sequence, usize, u32),
}

impl Reclaimer {
    pub fn answered(&mut self) {
        self.unanswered -= 1;
    }

    /// `checkpointed` is the last record that the durable checkpoint includes.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        space: &mut Space,
        dispatched: Sequence,
        flushed: Sequence,
        checkpointed: Sequence,
    ) -> Option<Wants> {
        if self.unanswered == 0 {
            self.fenced.append(&mut self.fencing);
            if !space.emptied.is_empty() {
                self.fencing.extend(space.emptied.drain(..).map(|segment| (segment, dispatched)));
                if !cx.store.settings.omits(Safeguard::FenceBeforeReuse) {
                    self.unanswered = cx.mail.order_all(|| Order::Fence);
                }
                return Some(Wants::default());
            }
        }
        let state = (flushed, checkpointed, self.fenced.len(), space.free());
        if self.fenced.is_empty() || std::mem::replace(&mut self.seen, state) == state {
            return None;
        }
        let mut wants = Wants::default();
        let skip_flush = cx.store.settings.omits(Safeguard::FlushBeforeReuse);
        self.fenced.retain(|&(segment, emptied_by)| {
            if space.segment(segment).pinned_through > checkpointed {
                wants.checkpoint = true;
            } else if emptied_by > flushed && !skip_flush {
                wants.flush_through = wants.flush_through.max(Some(emptied_by));
            } else {
                space.set_use(segment, Use::Free);
                return false;
            }
            true
        });
        // Until half the room is waiting here, a flush that comes anyway will do.
        let room = space.spare() - i64::from(cx.store.geometry().segments_for(COMMIT_BLOCKS_MAX));
        if room > (self.fenced.len() as i64).min(16) {
            return Some(Wants::default());
        }
        wants.checkpoint &= wants.flush_through.is_none();
        Some(wants)
    }
}
