//! All that each block has ever held, for when the store has to fall back on older contents.

use std::collections::{BTreeMap, HashSet};

use skink_dataplane::VolumeId;

use crate::model::{Commit, Model, Tag};

/// A block of a volume, or of any of its snapshots and clones.
type Address = (VolumeId, usize);

#[derive(Default)]
pub(super) struct Past {
    /// The volume that each snapshot or clone first came from.
    founders: BTreeMap<VolumeId, VolumeId>,
    contents: HashSet<(Address, [Tag; 8])>,
    /// The blocks whose loss has been reported. What was lost may turn up again.
    pub doubtful: HashSet<Address>,
}

impl Past {
    pub fn address(&self, volume: VolumeId, block: usize) -> Address {
        (self.founders.get(&volume).copied().unwrap_or(volume), block)
    }

    pub fn relate(&mut self, volume: VolumeId, source: Option<VolumeId>) {
        self.founders.insert(volume, source.map_or(volume, |source| self.address(source, 0).0));
    }

    pub fn record(&mut self, mut model: Model, commits: &[Commit]) {
        for (_, runs) in commits {
            model.apply(runs);
            for run in runs {
                for block in run.first / 8..run.sectors().end.div_ceil(8) {
                    self.contents
                        .insert((self.address(run.volume, block), model.block(run.volume, block)));
                }
            }
        }
    }

    pub fn has(&self, volume: VolumeId, block: usize, tags: [Tag; 8]) -> bool {
        tags == [0; 8] || self.contents.contains(&(self.address(volume, block), tags))
    }
}
