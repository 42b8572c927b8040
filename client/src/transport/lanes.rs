//! Shares a transport's slots among volumes, so that one whose limit holds up its ops cannot fill them.

use std::collections::{BTreeMap, VecDeque};

use rustc_hash::FxHashMap;
use skink_dataplane::{Op, VolumeId};

/// Ops that are sent in the order in which they came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Lane {
    Volume(VolumeId),
    /// All that name one, so that its end does not overtake its reads.
    Transactions,
    /// What no limit holds up.
    Other,
}

/// The slots that an op takes, and whose they are.
#[derive(Clone, Copy, Debug)]
pub(super) struct Seat {
    lane: Lane,
    slots: usize,
}

impl Seat {
    pub fn of(op: &Op, slots: usize) -> Self {
        let lane = match *op {
            Op::Read { volume, within: None, .. }
            | Op::Keep { volume, .. }
            | Op::ReadCheapest { volume, .. }
            | Op::Write { volume, .. }
            | Op::Discard { volume, .. }
            | Op::Fill { volume, .. } => Lane::Volume(volume),
            Op::List { .. } | Op::Flush | Op::Begin { .. } | Op::Count { .. } => Lane::Other,
            _ => Lane::Transactions,
        };
        Self { lane, slots }
    }
}

/// The slots that are in use.
struct Seating {
    free: usize,
    /// For lanes that have nothing in flight.
    reserve: usize,
    taken: FxHashMap<Lane, usize>,
}

impl Seating {
    /// A lane may have two thirds of what the others leave, apart from the reserve. Alone, it has half.
    fn take(&mut self, Seat { lane, slots }: Seat) -> bool {
        let Some(left) = self.free.checked_sub(slots) else { return false };
        let taken = self.taken.entry(lane).or_default();
        let fits = *taken == 0 || *taken + slots <= 2 * left.saturating_sub(self.reserve);
        if fits {
            (*taken, self.free) = (*taken + slots, left);
        }
        fits
    }
}

pub(super) struct Lanes<T> {
    seating: Seating,
    fresh: VecDeque<(Seat, T)>,
    /// Those that have found no room. No list is empty.
    held: BTreeMap<Lane, VecDeque<(Seat, T)>>,
}

impl<T> Lanes<T> {
    pub fn new(slots: usize) -> Self {
        let seating = Seating { free: slots, reserve: slots / 4, taken: FxHashMap::default() };
        Self { seating, fresh: VecDeque::new(), held: BTreeMap::new() }
    }

    pub fn push(&mut self, seat: Seat, item: T) {
        self.fresh.push_back((seat, item));
    }

    /// The next that may be sent. It has its seat until [`Self::vacate`].
    pub fn pop(&mut self) -> Option<(Seat, T)> {
        if let Some((&lane, held)) =
            self.held.iter_mut().find(|(_, held)| self.seating.take(held[0].0))
        {
            let next = held.pop_front();
            if held.is_empty() {
                self.held.remove(&lane);
            }
            return next;
        }
        while let Some((seat, item)) = self.fresh.pop_front() {
            if !self.held.contains_key(&seat.lane) && self.seating.take(seat) {
                return Some((seat, item));
            }
            self.held.entry(seat.lane).or_default().push_back((seat, item));
        }
        None
    }

    pub fn vacate(&mut self, Seat { lane, slots }: Seat) {
        self.seating.free += slots;
        self.seating.taken.entry(lane).and_modify(|taken| *taken -= slots);
    }

    /// All that have not been sent.
    pub fn drain(&mut self) -> impl Iterator<Item = (Seat, T)> {
        std::mem::take(&mut self.held).into_values().flatten().chain(self.fresh.drain(..))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn volumes_that_never_answer_leave_room_and_each_keeps_its_order() {
        let seat = |volume| Seat::of(&Op::Discard { volume: VolumeId(volume), bytes: 0..1 }, 1);
        let (mut lanes, mut sent) = (Lanes::new(1023), Vec::new());
        for volume in 0..200 {
            (0..2000).for_each(|number| lanes.push(seat(volume), number));
            let numbers: Vec<_> = std::iter::from_fn(|| lanes.pop()).map(|it| it.1).collect();
            assert!(numbers.iter().copied().eq(0..numbers.len().max(1)));
            sent.push(numbers.len());
        }
        assert_eq!(sent[0], 512);
        (0..512).for_each(|_| lanes.vacate(seat(0)));
        assert_eq!(lanes.pop().map(|it| it.1), Some(512));
    }
}
