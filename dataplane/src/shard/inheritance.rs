//! Gives a volume, as its own, the blocks that it sees in a retired base.

use super::map::{Map, Report};
use crate::format::journal::Delta;
use crate::numbers::{Held, Key, Lba, Slot, Version, VolumeId};

/// A walk of one volume, which the log sends to a shard once for each slice.
pub(crate) struct Fold {
    volume: VolumeId,
    /// If given, it gets the volume's markers at once, and `found` has the data to copy to it.
    heir: Option<VolumeId>,
    /// The first block that is left in this shard.
    pub next: Option<Lba>,
    /// How many versions have been met.
    pub entries: u64,
    pub found: Vec<Held>,
}

impl Fold {
    pub fn new(volume: VolumeId, heir: Option<VolumeId>) -> Box<Self> {
        Box::new(Self { volume, heir, next: Some(Lba(0)), entries: 0, found: Vec::new() })
    }
}

impl Map {
    /// The entry that `key` sees in its base, and the commit until which it does.
    pub(super) fn heritage(&self, key: Key) -> Option<(Held, Version)> {
        let until = match (self.older_from(key, Version(0)).next(), self.get(key)) {
            (Some((until, Slot::ABSENT)), _) => until,
            (None, None) => Version::NEWEST,
            _ => return None,
        };
        let (below, at) = self.lineage.below(key)?;
        Some((self.own(below, at)?, until))
    }

    /// Makes `held` the first version of its block, in place of the one at `below`.
    pub(super) fn inherit(&mut self, held: Held, below: Key, report: &mut impl FnMut(Report)) {
        let Held { key, until, slot } = held;
        if until == Version::NEWEST {
            self.note_first_entry(key);
        }
        self.restore(held);
        let growth = i8::from(slot.data().is_some());
        report(match until {
            Version::NEWEST => Report::Set { key, slot, dead: None, growth, markers: 1 - growth },
            _ => Report::Delta(Delta::Set(held)),
        });
        self.prune(key, report);
        self.prune(below, report);
    }

    pub(super) fn fold(
        &mut self,
        fold: &mut Fold,
        entries: usize,
        report: &mut impl FnMut(Report),
    ) {
        let (volume, mut all) = (fold.volume, Vec::new());
        let next = fold
            .next
            .and_then(|lba| self.slice(entries, Key { volume, lba }, |held| all.push(held)));
        all.retain(|held| held.key.volume == volume);
        fold.next = next.filter(|next| next.volume == volume).map(|next| next.lba);
        fold.entries += all.len() as u64;
        for (held, key) in
            all.into_iter().filter_map(|held| Some((held, Key { volume: fold.heir?, ..held.key })))
        {
            match self.heritage(key).filter(|(seen, _)| *seen == held) {
                Some(_) if held.slot.data().is_some() => fold.found.push(held),
                Some((_, until)) => self.inherit(Held { key, until, ..held }, held.key, report),
                None => {}
            }
        }
    }
}
