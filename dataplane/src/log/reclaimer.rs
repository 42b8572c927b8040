//! Frees an empty segment once overwriting it can do no harm.
//!
//! No read may be in flight to it, the records that emptied it must be flushed, and recovery must
//! no longer look in it.

use super::checkpointer::{Checkpointer, Promise};
use super::space::{Space, Use};
use crate::context::Context;
use crate::format::geometry::COMMIT_BLOCKS_MAX;
use crate::mail::Order;
use crate::numbers::{SegmentId, Sequence};
use crate::settings::Safeguard;

/// Stands for the reads that were in flight when it was issued.
#[derive(Clone, Copy)]
pub(super) struct Fence(u64);

/// All that decides whether a segment can be freed, and whether to hurry.
#[derive(Clone, Copy, PartialEq)]
struct State {
    flushed: Sequence,
    kept: Promise,
    waiting: usize,
    free: i64,
    mending: Option<SegmentId>,
    hurry: bool,
}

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
    fences: u64,
    fence_wanted: bool,
    /// What `poll` last saw, so that it scans `fenced` only when something has changed.
    seen: Option<State>,
}

impl Reclaimer {
    pub fn answered(&mut self) {
        self.unanswered -= 1;
    }

    pub fn request_fence(&mut self) -> Fence {
        self.fence_wanted = true;
        Fence(self.fences + 1)
    }

    pub fn has_passed(&self, fence: Fence) -> bool {
        self.fences - u64::from(self.unanswered > 0) >= fence.0
    }

    /// With `hurry`, segments are wanted whatever room there is.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        space: &mut Space,
        (dispatched, flushed): (Sequence, Sequence),
        checkpointer: &Checkpointer,
        hurry: bool,
    ) -> Option<Wants> {
        let omits = |safeguard| cx.store.settings.omits(safeguard);
        if self.unanswered == 0 {
            self.fenced.append(&mut self.fencing);
            if std::mem::take(&mut self.fence_wanted) || !space.emptied.is_empty() {
                self.fencing.extend(space.emptied.drain(..).map(|segment| (segment, dispatched)));
                self.fences += 1;
                if !omits(Safeguard::FenceBeforeReuse) {
                    self.unanswered = cx.mail.order_all(|| Order::Fence);
                }
                return Some(Wants::default());
            }
        }
        let (kept, waiting, mending) = (checkpointer.kept(), self.fenced.len(), space.mending);
        let state = State { flushed, kept, waiting, free: space.free(), mending, hurry };
        if waiting == 0 || self.seen.replace(state) == Some(state) {
            return None;
        }
        let mut wants = Wants::default();
        self.fenced.retain(|&(id, emptied_by)| {
            let segment = space.segment(id);
            if segment.pinned_through > checkpointer.covered()
                || segment.pinned_until > kept && !omits(Safeguard::CheckpointBeforeReuse)
            {
                wants.checkpoint = true;
            } else if emptied_by > flushed && !omits(Safeguard::FlushBeforeReuse) {
                wants.flush_through = wants.flush_through.max(Some(emptied_by));
            } else if mending != Some(id) {
                space.set_use(id, Use::Free);
                return false;
            }
            true
        });
        // Until half the room is waiting here, a flush that comes anyway will do.
        let room = space.spare() - i64::from(cx.geometry().segments_for(COMMIT_BLOCKS_MAX));
        if !hurry && room > (self.fenced.len() as i64).min(16) {
            return Some(Wants::default());
        }
        wants.checkpoint &= wants.flush_through.is_none();
        Some(wants)
    }
}
