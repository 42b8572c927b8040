//! Frees an empty segment once overwriting it can do no harm.
//!
//! No read may be in flight to it, the records that emptied it must be flushed, and recovery must
//! no longer look in it. Then the devices that care are told, and it is free when they have answered.

use std::collections::BTreeMap;

use skink_drivers::{Io, Operation};

use super::checkpointer::{Checkpointer, Promise};
use super::space::{Space, Use};
use crate::chain::Owner;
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
    mark: Option<Sequence>,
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
    /// With the answers that each waits for.
    deallocating: BTreeMap<SegmentId, usize>,
    fences: u64,
    fence_wanted: bool,
    /// What `poll` last saw, so that it scans `fenced` only when something has changed.
    seen: Option<State>,
}

fn is_worth_deallocating(cx: &Context, id: SegmentId) -> bool {
    let mut sides = cx.geometry().link_of(id).into_iter().flat_map(|link| link.all_trusted());
    !cx.store.settings.power_saving && sides.any(|member| cx.members.devices[&member].deallocates())
}

/// Returns how many answers to wait for.
fn deallocate(cx: &mut Context, id: SegmentId) -> usize {
    let (members, mut sent) = (&cx.members, 0);
    let link = members.geometry.link_of(id).expect("a link leaves only when all of it is free");
    let wants = |member: &_| members.devices[member].deallocates();
    let blocks = members.geometry.segment_blocks;
    let offset = u64::from(id.0 - link.first.0) * u64::from(blocks);
    let pieces = members.geometry.striping(link).pieces(offset, blocks as usize);
    for first in pieces.clone().take(link.columns.0.len()) {
        let column = pieces.clone().filter(|piece| piece.column == first.column);
        let operation = Operation::Deallocate(column.map(|piece| piece.blocks.len() as u32).sum());
        for member in link.trusted(first.column).filter(wants) {
            cx.chain.submit_to(
                Owner::Reclaimer,
                member,
                Io::new(operation, first.block, Vec::new(), id.0.into()),
            );
            sent += 1;
        }
    }
    sent
}

impl Reclaimer {
    /// A device has answered for the segment `tag`. A failure does no harm.
    pub fn deallocated(&mut self, space: &mut Space, tag: u64) {
        let id = SegmentId(tag as u32);
        let answers = self.deallocating.get_mut(&id).expect("it was sent");
        *answers -= 1;
        if *answers == 0 {
            self.deallocating.remove(&id);
            space.set_use(id, Use::Free);
        }
    }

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
        (dispatched, flushed, mark): (Sequence, Sequence, Option<Sequence>),
        checkpointer: &Checkpointer,
        hurry: bool,
    ) -> Option<Wants> {
        let omits = |cx: &Context, safeguard| cx.store.settings.omits(safeguard);
        if self.unanswered == 0 {
            self.fenced.append(&mut self.fencing);
            if std::mem::take(&mut self.fence_wanted) || !space.emptied.is_empty() {
                self.fencing.extend(space.emptied.drain(..).map(|segment| (segment, dispatched)));
                self.fences += 1;
                if !omits(cx, Safeguard::FenceBeforeReuse) {
                    self.unanswered = cx.mail.order_all(|| Order::Fence);
                }
                return Some(Wants::default());
            }
        }
        let (kept, waiting, mending) = (checkpointer.kept(), self.fenced.len(), space.mending);
        let state = State { flushed, mark, kept, waiting, free: space.free(), mending, hurry };
        if waiting == 0 || self.seen.replace(state) == Some(state) {
            return None;
        }
        let room = |space: &Space| {
            space.spare() - i64::from(space.geometry.segments_for(COMMIT_BLOCKS_MAX))
        };
        let (mut wants, is_short) =
            (Wants::default(), hurry || room(space) <= (waiting as i64).min(16));
        self.fenced.retain(|&(id, emptied_by)| {
            let segment = space.segment(id);
            if segment.pinned_through > checkpointer.covered()
                || segment.pinned_until > kept && !omits(cx, Safeguard::CheckpointBeforeReuse)
            {
                wants.checkpoint = true;
            } else if emptied_by > flushed && !omits(cx, Safeguard::FlushBeforeReuse) {
                wants.flush_through = wants.flush_through.max(Some(emptied_by));
            } else if mending != Some(id) {
                // Salvage would take a gap above the last mark for a torn tail, and drop what follows.
                match (is_worth_deallocating(cx, id), Some(segment.pinned_through) <= mark) {
                    (true, true) => drop(self.deallocating.insert(id, deallocate(cx, id))),
                    (true, false) if !is_short => return true,
                    _ => space.set_use(id, Use::Free),
                }
                return false;
            }
            true
        });
        // Until half the room is waiting here, a flush that comes anyway will do.
        if !hurry && room(space) > (self.fenced.len() as i64).min(16) {
            return Some(Wants::default());
        }
        wants.checkpoint &= wants.flush_through.is_none();
        Some(wants)
    }
}
