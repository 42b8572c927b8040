//! Counts and times each volume's reads and writes. Each core has gauges of its own.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::catalog::{Access, Amendment, Catalog, Volume};
use crate::context::Context;
use crate::counters::Counter;
use crate::numbers::{Tick, VolumeId};

const BUCKETS: usize = 22;
/// The first bucket's bound is 2 to this many nanoseconds.
const FIRST_SHIFT: u32 = 12;

/// The reads or the writes of a volume that have succeeded.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Flow {
    /// How many.
    pub count: u64,
    /// What they carried.
    pub bytes: u64,
    /// Their time in the store, added up.
    pub nanoseconds: u64,
    /// How many took less than each [`Flow::bound`], and no less than the one before.
    pub buckets: Vec<u64>,
}

impl Flow {
    /// A bucket's upper bound. The last has none.
    pub fn bound(bucket: usize) -> Option<Duration> {
        (bucket + 1 < BUCKETS).then(|| Duration::from_nanos(1 << FIRST_SHIFT << bucket))
    }
}

/// What has been asked of a volume.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub struct Traffic {
    pub reads: Flow,
    pub writes: Flow,
}

#[derive(Debug, Default)]
#[repr(align(64))]
struct Gauge {
    bytes: Counter,
    nanoseconds: Counter,
    buckets: [Counter; BUCKETS],
}

/// For each core, by access.
#[derive(Debug, Default)]
pub(crate) struct Gauges(OnceLock<Box<[[Gauge; 2]]>>);

impl Gauges {
    pub fn total(&self) -> Traffic {
        let [reads, writes] = [Access::Read, Access::Write].map(|access| {
            let sum = |part: &dyn Fn(&Gauge) -> &Counter| {
                let cores = self.0.get().into_iter().flatten();
                cores.map(|core| part(&core[access as usize]).get()).fold(0, u64::wrapping_add)
            };
            let buckets: Vec<_> = (0..BUCKETS).map(|at| sum(&|it| &it.buckets[at])).collect();
            let (bytes, nanoseconds) = (sum(&|it| &it.bytes), sum(&|it| &it.nanoseconds));
            Flow { count: buckets.iter().sum(), bytes, nanoseconds, buckets }
        });
        Traffic { reads, writes }
    }
}

pub(crate) struct Finished {
    pub volume: VolumeId,
    pub access: Access,
    pub bytes: u64,
    pub began: Tick,
}

/// One core's way to the gauges.
#[derive(Default)]
pub(crate) struct Recorder {
    gauges: FxHashMap<VolumeId, Arc<Gauges>>,
    /// They are timed at the next poll: within one, the clock stands still.
    pub finished: Vec<Finished>,
}

impl Recorder {
    pub fn adopt(&mut self, catalog: &Catalog, amendment: &Amendment, cores: usize) {
        amendment.gone().for_each(|id| _ = self.gauges.remove(&id));
        for volume in &amendment.volumes {
            let owner = volume.origin.as_ref().map_or(volume.id, |origin| origin.id);
            if let Some(Volume { gauges, is_shelf: false, .. }) = catalog.volume(owner) {
                gauges.0.get_or_init(|| (0..cores).map(|_| Default::default()).collect());
                self.gauges.insert(volume.id, gauges.clone());
            }
        }
    }

    #[inline]
    pub fn settle(&mut self, cx: &Context) {
        for Finished { volume, access, bytes, began } in self.finished.drain(..) {
            let Some(cores) = self.gauges.get(&volume).and_then(|it| it.0.get()) else { continue };
            let (gauge, time) =
                (&cores[cx.core.0][access as usize], cx.now.since(began).as_nanos() as u64);
            let bucket = (u64::BITS - (time >> FIRST_SHIFT).leading_zeros()) as usize;
            gauge.bytes.add(bytes);
            gauge.nanoseconds.add(time);
            gauge.buckets[bucket.min(BUCKETS - 1)].add(1);
        }
    }
}
