//! Shares one core's pages among its connections.
//!
//! The more pages are out, the fewer any one connection may hold. So hosts that stall with their
//! fill leave room for the others, small commands last of all.

/// Data of so many pages is let into the reserve, so that hosts can still connect.
const SMALL_PAGES: usize = 4;

/// Why a command cannot simply wait its turn for pages, and so how far into the reserve it may go.
/// Each leaves room for those below it, which need no further pages to give theirs back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// It can wait.
    Ordinary,
    /// Its data is half of a fused pair, and is in the way of data for pages that are out.
    OpensPair,
    /// Its data is in the way of data for pages that are out, or completes a pair.
    Urgent,
}

impl Need {
    /// `is_in_the_way` says that an R2T's data follows it.
    #[inline]
    pub fn in_capsule(pages: usize, opens_pair: bool, is_in_the_way: bool) -> Self {
        match (is_in_the_way || pages <= SMALL_PAGES, opens_pair) {
            (false, _) => Self::Ordinary,
            (true, true) => Self::OpensPair,
            (true, false) => Self::Urgent,
        }
    }
}

pub(super) struct Budget {
    pages: usize,
    free: usize,
    /// For what other pages wait for: it must always be possible to read on to the data of an R2T.
    reserve: usize,
    /// How many more may be set aside for data that waits for a volume's limit.
    parking: usize,
    /// Whether a connection that held nothing has been turned away since this was last cleared.
    pub starved: bool,
}

impl Budget {
    pub fn new(pages: usize) -> Self {
        assert!(pages >= 8192, "the largest command needs a budget of 8192 pages");
        Self { pages, free: pages, reserve: pages / 8, parking: pages / 8, starved: false }
    }

    pub fn is_whole(&self) -> bool {
        (self.free, self.parking) == (self.pages, self.pages / 8)
    }

    fn take(&mut self, allowed: bool, pages: usize, held: &mut usize) -> bool {
        if allowed {
            (self.free, *held) = (self.free - pages, *held + pages);
        }
        allowed
    }

    #[inline]
    fn share(&self) -> usize {
        self.free.saturating_sub(self.reserve) / 4
    }

    /// For a command that can wait without holding up its connection's stream. `busy` says that the
    /// connection has commands under way that will give pages back.
    #[inline]
    pub fn grant(&mut self, pages: usize, held: &mut usize, busy: bool) -> bool {
        let allowed = pages == 0 || pages + if busy { *held } else { 0 } <= self.share();
        self.starved |= !allowed && !busy;
        self.take(allowed, pages, held)
    }

    /// For data that is next in the stream. `busy` says that the store will give pages back.
    #[inline]
    pub fn grant_in_capsule(
        &mut self,
        need: Need,
        pages: usize,
        held: &mut usize,
        busy: bool,
    ) -> bool {
        let allowed = match need {
            _ if busy => pages + *held <= self.free / 4 && pages <= self.share(),
            Need::Ordinary => pages <= self.share(),
            Need::OpensPair => pages + self.reserve / 2 <= self.free,
            Need::Urgent => pages <= self.free,
        };
        self.starved |= !allowed && !busy;
        self.take(allowed, pages, held)
    }

    /// For a command that must not wait, since it is fused with one that has its pages.
    pub fn grant_now(&mut self, pages: usize, held: &mut usize) -> bool {
        self.take(pages + self.pages / 2 <= self.free || pages + *held <= self.share(), pages, held)
    }

    /// Pages from the reserve must come back soon.
    pub fn may_park(&self, pages: usize) -> bool {
        pages <= self.parking && self.free >= self.reserve
    }

    /// Takes pages off their connection's account, so that its other commands do not wait for them.
    pub fn park(&mut self, pages: usize, held: &mut usize) {
        (self.parking, *held) = (self.parking - pages, *held - pages);
    }

    pub fn unpark(&mut self, pages: usize, held: &mut usize) {
        (self.parking, *held) = (self.parking + pages, *held + pages);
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
        assert!(budget.grant_in_capsule(Need::Urgent, 4, &mut 0, false));
    }
}
