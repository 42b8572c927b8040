//! Decides when a commit may enter the log.
//!
//! Each block counts as a new one until the store is nearly full. Only then are the shards asked
//! which blocks replace others, so that a full store still takes overwrites.

use super::{Log, Parts};
use crate::context::Context;
use crate::error::IoError;
use crate::numbers::BLOCK_BYTES;

enum Admission {
    Now,
    Later,
    /// Once the shards have said how much it adds.
    AfterProbe,
    /// Once older versions have gone, if any can; an overwrite goes in even if none can.
    Crowded,
    /// Unless so many blocks go.
    Never {
        shortfall: u64,
    },
}

/// What the commit whose turn it is needs.
#[derive(Clone, Copy)]
struct Demand {
    blocks: u64,
    /// Those of them that free no other, if that is known.
    growth: Option<u64>,
    markers: u64,
}

impl Log {
    /// Returns whether it got anywhere.
    pub(super) fn admit(&mut self, cx: &mut Context) -> bool {
        let mut progress = false;
        while self.parts.appender.has_room()
            && let Some(blocks) =
                self.parts.commits.next_blocks(cx, &self.parts.appender, self.registrar.newest())
        {
            let (live, changes) = (self.parts.space.live_blocks(), self.registrar.changes_begun());
            let markers = self.parts.commits.next_markers(self.registrar.newest(), live);
            let demand =
                Demand { blocks, growth: self.parts.commits.next_growth(changes), markers };
            let mut admission = self.by_capacity(cx, demand);
            if matches!(admission, Admission::Crowded) && !self.make_room(cx, 0)
                || matches!(admission, Admission::Now)
            {
                admission = self.by_segments(cx, blocks);
            }
            if matches!(admission, Admission::Never { shortfall } if self.make_room(cx, shortfall))
            {
                break;
            }
            let Parts { appender, commits, space, .. } = &mut self.parts;
            match admission {
                Admission::Later | Admission::Crowded => break,
                Admission::AfterProbe => commits.probe_next(cx, changes),
                Admission::Never { .. } => commits.refuse_next(cx, IoError::Full),
                Admission::Now => {
                    let before = appender.appended_blocks;
                    commits.append_next(cx, appender, space, markers, self.registrar.in_force());
                    self.cleaner.pacer.wrote(appender.appended_blocks - before, cx.now);
                }
            }
            progress = true;
        }
        progress
    }

    /// Until then, every block in flight counts as a new one.
    fn is_settled(&self) -> bool {
        let Parts { appender, commits, compactor, .. } = &self.parts;
        appender.is_settled()
            && compactor.is_idle()
            && self.registrar.is_idle()
            && commits.discards.is_empty()
    }

    fn by_capacity(&self, cx: &Context, Demand { blocks, growth, markers }: Demand) -> Admission {
        let Parts { appender, commits, space, .. } = &self.parts;
        let (adds, capacity) = (growth.unwrap_or(blocks), cx.store.capacity() / BLOCK_BYTES);
        let total = cx.store.charged(
            space.live_blocks() + appender.undispatched_writes + adds,
            commits.unapplied_markers + markers,
        );
        let limit = match (blocks, adds) {
            // A discard may go a little further, since it may be what frees space.
            (0, _) => capacity + capacity / 32,
            // Overwrites may be in flight together, and what they replace be kept for a while.
            (_, 0) => capacity + capacity / 128,
            _ => capacity,
        };
        match () {
            () if blocks + markers == 0 || total <= limit => Admission::Now,
            () if blocks > 0 && growth.is_none() => Admission::AfterProbe,
            () if !self.is_settled() => Admission::Later,
            () if adds + markers == 0 => Admission::Crowded,
            () => Admission::Never { shortfall: total - limit },
        }
    }

    fn by_segments(&self, cx: &Context, blocks: u64) -> Admission {
        let Parts { appender, space, .. } = &self.parts;
        if space.spare() >= cx.members.geometry.segments_for(blocks).into() {
            return if self.cleaner.pacer.holds_back_writers() {
                Admission::Later
            } else {
                Admission::Now
            };
        }
        match () {
            () if !self.is_settled() || self.cleaner.is_working() || space.retiring() > 0 => {
                Admission::Later
            }
            // Only a discard can help now, so it may use the reserve.
            () if blocks == 0 && (space.free() > 2 || appender.fits_in_tail(0)) => Admission::Now,
            () => Admission::Never { shortfall: 0 },
        }
    }
}
