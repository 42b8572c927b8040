//! What reading a block would cost, and which version of several blocks costs least.

use super::Span;
use crate::numbers::Stamp;

/// How busy a device, or a link of them, is now.
#[derive(Clone, Copy, Default)]
pub(crate) struct Load {
    pub seeks: bool,
    /// The devices that share its reads.
    pub readers: u64,
    pub reads: u64,
    pub writes: u64,
}

impl Load {
    /// In microseconds. Reads wait for each other, and far longer for a stream of writes.
    pub fn cost(self) -> u64 {
        let (alone, each_read, each_write) =
            if self.seeks { (7000, 5000, 20_000) } else { (100, 12, 200) };
        alone + each_read * self.reads / self.readers.max(1) + each_write * self.writes
    }
}

/// The cheapest version from `low` to `high` that every block has a span for, and of those the newest.
/// With it come the first and the last version at which all those blocks are the same.
pub(crate) fn cheapest(
    blocks: &[Vec<Span>],
    low: Stamp,
    high: Stamp,
) -> Option<(Stamp, [Stamp; 2])> {
    let weigh = |stamp: Stamp| {
        let (mut cost, mut first, mut last) = (0, Stamp(0), Stamp::ANY);
        for spans in blocks {
            // They are newest first.
            let span = spans.get(spans.partition_point(|span| *span.stamps().start() > stamp))?;
            let (start, end) = Some(span.stamps()).filter(|it| it.contains(&stamp))?.into_inner();
            (cost, first, last) = (cost + span.cost.get(), first.max(start), last.min(end));
        }
        Some((cost, std::cmp::Reverse(stamp), [first, last]))
    };
    let ends = blocks.iter().flatten().map(|span| high.min(*span.stamps().end()));
    ends.filter(|&stamp| stamp >= low)
        .filter_map(weigh)
        .min()
        .map(|(_, stamp, range)| (stamp.0, range))
}
