//! Shares one core's pages among its connections.
//!
//! The more pages are out, the fewer any one connection may hold. So hosts that stall with their
//! fill leave room for the others, small commands last of all.

pub(super) struct Budget {
    free: usize,
    /// For in-capsule data alone: it must always be possible to read on to the data of an R2T.
    reserve: usize,
    /// Whether a connection that held nothing has been turned away since this was last cleared.
    pub starved: bool,
}

impl Budget {
    pub fn new(pages: usize) -> Self {
        assert!(pages >= 8192, "the largest command needs a budget of 8192 pages");
        Self { free: pages, reserve: pages / 8, starved: false }
    }

    fn take(&mut self, allowed: bool, pages: usize, held: &mut usize) -> bool {
        if allowed {
            (self.free, *held) = (self.free - pages, *held + pages);
        }
        allowed
    }

    /// For a command that can wait without holding up its connection's stream. `busy` says that the
    /// connection has commands under way that will give pages back.
    #[inline]
    pub fn grant(&mut self, pages: usize, held: &mut usize, busy: bool) -> bool {
        let share = self.free.saturating_sub(self.reserve) / 4;
        let allowed = pages == 0 || pages + if busy { *held } else { 0 } <= share;
        self.starved |= !allowed && !busy;
        self.take(allowed, pages, held)
    }

    /// For data that is next in the stream. `busy` says that the store will give pages back.
    #[inline]
    pub fn grant_in_capsule(&mut self, pages: usize, held: &mut usize, busy: bool) -> bool {
        let allowed = if busy { pages + *held <= self.free / 4 } else { pages <= self.free };
        self.starved |= !allowed && !busy;
        self.take(allowed, pages, held)
    }

    #[inline]
    pub fn release(&mut self, pages: usize, held: &mut usize) {
        (self.free, *held) = (self.free + pages, *held - pages);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hundreds_of_stalled_readers_leave_room_for_small_commands() {
        let mut budget = Budget::new(16384);
        for _ in 0..500 {
            let mut held = 0;
            while {
                let busy = held > 0;
                budget.grant(256, &mut held, busy)
            } {}
            assert!(held <= 3000);
        }
        assert!(budget.starved);
        assert!(budget.grant(32, &mut 0, false));
        assert!(budget.grant_in_capsule(4, &mut 0, false));
    }
}
