//! Gets round a write that has met a dead sector, so that it costs a segment and not the device.
//!
//! | The write of | Is made good by |
//! |---|---|
//! | A record | Writing it again further on |
//! | The cleaner's copies in the body | Their originals, which stay |
//! | A repair | Emptying the segment |
//! | The journal | Its other copy, and a new sweep |
//! | A root, a label or a mark | Its other copy |
//!
//! Where that cannot be done, the device counts as failed after all.

use skink_drivers::Operation;

use super::Log;
use crate::chain::{Done, Failure, Owner, Sides};
use crate::context::Context;
use crate::numbers::{BLOCK_BYTES, MemberId, SegmentId, Sequence};
use crate::settings::Safeguard;

impl Log {
    /// Gives `done` back if its owner may go on as if it had succeeded.
    #[cold]
    pub(super) fn take_defect(
        &mut self,
        cx: &mut Context,
        done: Done,
        failure: Failure,
    ) -> Option<Done> {
        let (segment, sequence) = (cx.geometry().segment_of(done.place), Sequence(done.tag));
        match done.owner {
            // The mender reads its repairs back, and so finds out for itself.
            Owner::Mark | Owner::Mender => return Some(done),
            Owner::Root | Owner::Labeller => {
                let copy = (done.owner, failure.member, done.tag);
                let is_last = self.lost_copies.contains(&copy);
                self.lost_copies.retain(|other| (other.0, other.1) != (copy.0, copy.1));
                self.lost_copies.push(copy);
                return (!is_last || give_up(cx, failure)).then_some(done);
            }
            Owner::Appender
                if self.parts.space.free() > 2 && self.retire(cx, segment, failure.member) =>
            {
                self.parts.appender.reroute(cx, &mut self.parts.space, sequence);
                return None;
            }
            Owner::Compactor if self.retire(cx, segment, failure.member) => {
                self.parts.compactor.abandon(sequence);
                return Some(done);
            }
            Owner::Journal
                if self.parts.journal.lose_copy() && self.retire(cx, segment, failure.member) =>
            {
                self.parts.sweeper.hurry_past(self.parts.journal.end());
                return Some(done);
            }
            _ => {}
        }
        // Again, since another side may have failed it too.
        if give_up(cx, failure) {
            cx.chain.submit(
                (done.owner, done.tag),
                (Operation::Write, Sides::All),
                done.place,
                done.pages,
            );
        }
        None
    }

    /// Returns false if the device has too many dead sectors for that.
    pub(super) fn retire(&mut self, cx: &Context, segment: SegmentId, member: MemberId) -> bool {
        let is_new = !self.parts.space.is_defective(segment);
        if !self.parts.space.retire(segment, member) {
            return false;
        }
        if is_new {
            let name = cx.members.name(member);
            tracing::warn!(
                "{name} has a dead sector, so segment {segment} is no longer used; think of replacing the device"
            );
            cx.store.capacity.set(self.parts.space.capacity_blocks() * BLOCK_BYTES);
            self.cleaner.reshape(cx);
            self.checkpointer.request();
        }
        true
    }

    /// Moves the tail out of a segment that is to be emptied, and ends a detour with a checkpoint.
    pub(super) fn avoid_defects(&mut self, cx: &mut Context) {
        let (appender, space) = (&mut self.parts.appender, &mut self.parts.space);
        let is_over = |end| end <= self.checkpointer.covered();
        match appender.detour {
            Some(detour) if is_over(detour.end) => appender.detour = None,
            Some(detour)
                if appender.written >= detour.end
                    && cx.store.settings.omits(Safeguard::CheckpointAfterDetour) =>
            {
                appender.detour = None
            }
            Some(detour) if appender.dispatched >= detour.end && self.checkpointer.is_idle() => {
                self.checkpointer.request();
            }
            None if space.evacuees().contains(&appender.tail().segment)
                && self.closing.is_none()
                && self.checkpointer.has_kept(super::Promise::FIRST)
                && appender.has_room()
                && space.spare() > 0 =>
            {
                appender.skip_segment(cx, space)
            }
            _ => {}
        }
    }
}

/// Returns whether the store can go on.
fn give_up(cx: &mut Context, failure: Failure) -> bool {
    cx.chain
        .give_up(failure)
        .map_err(|failure| cx.store.fail(failure.describe(&cx.members)))
        .is_ok()
}
