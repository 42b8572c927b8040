//! The oldest version that a session may read of each block.

use std::ops::Range;

use rangemap::RangeMap;
use skink_dataplane::Stamp;

use crate::footprint::widen;

const RANGES_MAX: usize = 1 << 18;

/// An object's floor is that of a block past the end of any volume. `None` stands for all.
pub(super) fn of_object(object: Option<u64>) -> Range<u64> {
    const OBJECTS: Range<u64> = 1 << 62..1 << 63;
    let start = |object: u64| OBJECTS.start + (object << 14 >> 2);
    object.map_or(OBJECTS, |object| start(object)..start(object) + 1)
}

#[derive(Default)]
pub(super) struct Floors {
    ranges: RangeMap<u64, Stamp>,
    /// For every block. It takes the place of the lower ranges when there are too many.
    common: Stamp,
}

impl Floors {
    pub fn get(&self, bytes: &Range<u64>) -> Stamp {
        self.ranges.overlapping(bytes).map(|(_, &floor)| floor).fold(self.common, Stamp::max)
    }

    pub fn raise(&mut self, bytes: &Range<u64>, floor: Stamp) {
        if bytes.is_empty() || floor <= self.common {
            return;
        }
        let floor = floor.max(self.get(bytes));
        self.ranges.insert(widen(bytes), floor);
        if self.ranges.len() > RANGES_MAX {
            let mut all: Vec<_> = self.ranges.iter().map(|(_, &floor)| floor).collect();
            self.common = *all.select_nth_unstable(RANGES_MAX / 2).1;
            let ranges = std::mem::take(&mut self.ranges).into_iter();
            self.ranges = ranges.filter(|&(_, floor)| floor > self.common).collect();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn none_falls_when_there_are_too_many() {
        let (mut floors, count) = (Floors::default(), RANGES_MAX as u64 + 10);
        let block = |at: u64| at * 8192..at * 8192 + 1;
        (0..count).for_each(|at| floors.raise(&block(at), Stamp(at)));
        floors.raise(&block(count - 1), Stamp(count - 2));
        assert!(floors.ranges.len() < RANGES_MAX);
        assert!((0..count).all(|at| floors.get(&block(at)) >= Stamp(at)));
    }
}
