//! One shard's versions of all volumes' blocks. Serving and recovery change them by the same rules.
//!
//! The newest versions are in an index for each volume. Older ones that someone can still see are
//! in a side table, under the commit that replaced them. `history` says which those are.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::history::Pins;
use super::index::Index;
use super::references::References;
use crate::catalog::Lineage;
use crate::format::journal::Delta;
use crate::format::record::{Move, Moved};
use crate::numbers::{Extent, Held, Key, Lba, Place, Slot, Version, VolumeId};
use crate::store::Stripes;
use crate::versions::timelines::Horizons;

/// What the log must know of a change.
pub(crate) enum Report {
    /// A new newest version, the place that this frees, and how many blocks and markers the volume gains.
    Set {
        key: Key,
        slot: Slot,
        dead: Option<Place>,
        growth: i8,
        markers: i8,
    },
    /// A newest version has left the index, and its volume is smaller if it was data.
    Removed {
        key: Key,
        was_data: bool,
    },
    Dead(Place),
    /// Only for the journal.
    Delta(Delta),
}

#[derive(Default)]
pub(crate) struct Map {
    pub(super) volumes: BTreeMap<VolumeId, Index>,
    pub(super) older: BTreeMap<(Key, Version), Slot>,
    pub lineage: Lineage,
    pub pins: Option<Pins>,
    /// The older versions that were kept while a transaction was open, oldest first.
    pub(super) transient: VecDeque<(Version, Key)>,
    pub(super) horizons: Arc<Horizons>,
    /// For each volume that keeps older versions, those after its horizon, oldest first.
    pub(super) retained: BTreeMap<VolumeId, VecDeque<(Version, Lba)>>,
    /// Those that a horizon has passed.
    pub(super) passed: VecDeque<(VolumeId, VecDeque<(Version, Lba)>)>,
    /// How many entries are markers, which take memory and journal but no place.
    pub markers: u64,
    pub(super) references: References,
}

impl Map {
    /// The newest entry, which may be a marker.
    #[inline]
    pub fn get(&self, key: Key) -> Option<Slot> {
        self.volumes.get(&key.volume)?.get(key.lba)
    }

    #[inline]
    pub fn prefetch(&self, key: Key) {
        self.volumes.get(&key.volume).inspect(|index| index.prefetch(key.lba));
    }

    /// The entry that `key` has as of `at` in its own volume, which may be a marker.
    #[inline]
    pub(super) fn own(&self, key: Key, at: Version) -> Option<Held> {
        let older = (at != Version::NEWEST).then(|| self.older_from(key, at + 1).next()).flatten();
        let (until, slot) = older.or_else(|| Some((Version::NEWEST, self.get(key)?)))?;
        (slot != Slot::ABSENT).then_some(Held { key, until, slot })
    }

    /// The data that `key` has as of `at`, in its own volume or a base; `None` for zeros. It may be lost.
    #[inline]
    pub fn locate(&self, mut key: Key, mut at: Version) -> Option<Held> {
        loop {
            if let Some(held) = self.own(key, at) {
                return (held.slot != Slot::ZEROS).then_some(held);
            }
            (key, at) = self.lineage.below(key)?;
        }
    }

    pub(super) fn older_from(
        &self,
        key: Key,
        until: Version,
    ) -> impl DoubleEndedIterator<Item = (Version, Slot)> {
        self.older
            .range((key, until)..(key, Version::NEWEST))
            .map(|(&(_, until), &slot)| (until, slot))
    }

    #[inline]
    pub(super) fn count_markers(&mut self, gone: Option<Slot>, new: Option<Slot>) {
        let count = |slot: Option<Slot>| u64::from(slot.is_some_and(|slot| slot.data().is_none()));
        self.markers = self.markers + count(new) - count(gone);
    }

    /// Puts in a version as it is given. Returns the one that it replaces.
    #[inline]
    pub fn restore(&mut self, Held { key, until, slot }: Held) -> Option<Slot> {
        let old = match until {
            Version::NEWEST => self.volumes.entry(key.volume).or_default().set(key.lba, slot),
            _ => self.older.insert((key, until), slot),
        };
        self.count_markers(old, Some(slot));
        old
    }

    /// The commit `version` has written `key`.
    #[inline]
    pub fn put(&mut self, key: Key, slot: Slot, version: Version, report: &mut impl FnMut(Report)) {
        let old = self.restore(Held { key, until: Version::NEWEST, slot });
        if old.is_none() {
            self.note_first_entry(key);
        }
        let place = old.and_then(Slot::data);
        let dead =
            if self.is_watched() && self.keep(key, old, version, report) { None } else { place };
        let growth = i8::from(slot.data().is_some()) - i8::from(place.is_some());
        report(Report::Set { key, slot, dead, growth, markers: i8::from(old.is_none()) - growth });
    }

    /// Follows a copy to the place `to`, unless its original has died or has other contents.
    pub fn relocate(&mut self, moved: Move, to: Place, report: &mut impl FnMut(Report)) {
        let Move { key, version, checksum, from, how } = moved;
        let copy_of = |slot: Slot| {
            let checksum = how.checksum(slot.checksum, checksum).filter(|_| slot.place == from)?;
            Some(Slot { place: to, checksum })
        };
        if how == Moved::Inherited {
            return match self
                .heritage(key)
                .and_then(|(seen, until)| Some((seen.key, until, copy_of(seen.slot)?)))
            {
                Some((below, until, slot)) => {
                    self.inherit(Held { key, until, slot }, below, report)
                }
                None => report(Report::Dead(to)),
            };
        }
        if let Some(slot) = self.get(key).and_then(copy_of) {
            self.restore(Held { key, until: Version::NEWEST, slot });
            return report(Report::Set { key, slot, dead: Some(from), growth: 0, markers: 0 });
        }
        // A block may have very many versions, so the one that followed its writing is tried first.
        let likely =
            self.older_from(key, version + 1).next().filter(|&(_, slot)| copy_of(slot).is_some());
        let (first, last) =
            likely.map_or((Version(0), Version::NEWEST), |(until, _)| (until, until));
        let mut dead = to;
        // All that match: in recovery, a version that is no longer needed may claim the same place.
        for (&(_, until), slot) in self.older.range_mut((key, first)..=(key, last)) {
            if let Some(copy) = copy_of(*slot) {
                (*slot, dead) = (copy, from);
                report(Report::Delta(Delta::Set(Held { key, until, slot: copy })));
            }
        }
        report(Report::Dead(dead));
    }

    /// Clears the first stripe of `extent` that has entries, and returns where to go on. That is
    /// this shard's alone, so the journal may hold it in any order with other shards' changes.
    /// Without a `version` it is no commit, and keeps nothing.
    pub fn clear_stripe(
        &mut self,
        stripes: Stripes,
        extent: Extent,
        version: Option<Version>,
        report: &mut impl FnMut(Report),
    ) -> Option<Lba> {
        if let Some(version) = version
            && self.lineage.below(extent.first()).is_some()
            && let Some(end) = self.hide_stripe(stripes, extent, version, report)
        {
            return Some(end);
        }
        let version = version.filter(|_| self.is_watched());
        let index = self.volumes.get_mut(&extent.volume)?;
        let (start, _) =
            index.iter_from(extent.start).next().filter(|(lba, _)| *lba < extent.end)?;
        let (end, mut removed) = (stripes.end(start).min(extent.end), Vec::new());
        index.remove(start, end, |lba, slot| {
            removed.push((Key { volume: extent.volume, lba }, slot))
        });
        if index.iter_from(Lba(0)).next().is_none() {
            self.volumes.remove(&extent.volume);
        }
        for (key, slot) in removed {
            self.count_markers(Some(slot), None);
            report(Report::Removed { key, was_data: slot.data().is_some() });
            if !version.is_some_and(|version| self.keep_discarded(key, slot, version, report)) {
                slot.data().into_iter().for_each(|place| report(Report::Dead(place)));
            }
        }
        report(Report::Delta(Delta::Clear(Extent { start, end, ..extent })));
        Some(end)
    }

    /// Every newest entry at or after `from`, in order.
    pub(super) fn newest_from(&self, from: Key) -> impl Iterator<Item = Held> {
        self.volumes.range(from.volume..).flat_map(move |(&volume, index)| {
            let start = if volume == from.volume { from.lba } else { Lba(0) };
            index.iter_from(start).map(move |(lba, slot)| Held {
                key: Key { volume, lba },
                until: Version::NEWEST,
                slot,
            })
        })
    }

    pub(super) fn all_older_from(&self, from: Key) -> impl Iterator<Item = Held> {
        self.older.range((from, Version(0))..).map(|(&(key, until), &slot)| Held {
            key,
            until,
            slot,
        })
    }

    /// Every version of every block.
    pub fn iter(&self) -> impl Iterator<Item = Held> {
        self.newest_from(Key::default()).chain(self.all_older_from(Key::default()))
    }

    /// Calls `visit` with all versions of about `entries` blocks, and returns the key after them.
    pub fn slice(&self, entries: usize, from: Key, mut visit: impl FnMut(Held)) -> Option<Key> {
        let mut end =
            self.all_older_from(from).nth(entries).map(|it| Key { lba: it.key.lba + 1, ..it.key });
        let before = |end: Option<Key>| move |held: &Held| end.is_none_or(|end| held.key < end);
        let mut newest = self.newest_from(from).take_while(before(end));
        newest.by_ref().take(entries).for_each(&mut visit);
        end = newest.next().map(|held| held.key).or(end);
        self.all_older_from(from).take_while(before(end)).for_each(visit);
        end
    }

    pub fn blocks_of(&self, volume: VolumeId) -> u64 {
        self.volumes.get(&volume).map_or(0, |index| index.iter_from(Lba(0)).count() as u64)
    }

    pub fn volumes(&self) -> impl Iterator<Item = VolumeId> {
        self.volumes.keys().copied()
    }
}
