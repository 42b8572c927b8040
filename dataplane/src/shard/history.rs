//! Which older versions a shard keeps: those that a snapshot, a clone or a transaction can see, and
//! those after their volume's horizon.
//!
//! A version lasts from the end of the one before it in the side table. That may be earlier than
//! the truth, but only by a span in which nobody looks. Once nobody can see a version, nobody ever
//! will, so dropping one needs no entry in the journal: recovery drops it again.

use std::ops::{Range, RangeInclusive};

use super::map::{Map, Report};
use crate::format::journal::Delta;
use crate::numbers::{Extent, Held, Key, Lba, Slot, Version, VolumeId};
use crate::store::Stripes;

/// About how many versions can be passed over in the time that it takes to prune one block.
const GLANCES_PER_PRUNE: usize = 16;

/// The first and the last of the versions that open transactions read at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Pins {
    pub oldest: Version,
    pub newest: Version,
}

/// Who can see one version.
#[derive(Default)]
struct Viewers {
    /// Volumes and snapshots, and the first of them.
    count: usize,
    first: VolumeId,
    transaction: bool,
    retained: bool,
    /// A volume that has it as an older version, for either of those.
    keeper: Option<VolumeId>,
}

/// Where users can meet one version of a block.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Sighting {
    /// Whether it is only an older version there.
    pub older: bool,
    pub key: Key,
}

impl Map {
    /// Whether anyone might want an older version.
    #[inline]
    pub(super) fn is_watched(&self) -> bool {
        self.pins.is_some() || self.lineage.has_bases() || !self.horizons.is_empty()
    }

    /// Stops counting at `enough`.
    fn viewers(&self, key: Key, versions: Range<Version>, enough: usize) -> Viewers {
        let (mut found, mut pending, mut next) =
            (Viewers::default(), Vec::new(), Some((key, versions)));
        while let Some((key, versions)) = next.take().or_else(|| pending.pop()) {
            let is_open = |pins: Pins| pins.oldest < versions.end;
            match (self.lineage.is_active(key.volume), versions.end) {
                (true, Version::NEWEST) => {
                    (found.count, found.first) = (found.count + 1, key.volume)
                }
                (active, until) => {
                    found.transaction |= active && self.pins.is_some_and(is_open);
                    found.retained |= until > self.horizon(key.volume);
                    let keeps = active && (found.transaction || found.retained);
                    found.keeper = found.keeper.or(keeps.then_some(key.volume));
                }
            }
            // Counting these now spares a walk over all later snapshots.
            let mut queued = 0;
            for (_, child) in self.lineage.children(key, versions.clone()) {
                if found.count >= enough {
                    return found;
                }
                // A block that has a base is absent only at first.
                match (self.older_from(child, Version(0)).next(), self.get(child)) {
                    (Some((until, Slot::ABSENT)), _) => pending.push((child, Version(0)..until)),
                    (None, None) => {
                        queued += usize::from(self.lineage.is_active(child.volume));
                        if found.count + queued >= enough {
                            return Viewers { count: enough, first: child.volume, ..found };
                        }
                        pending.push((child, Version(0)..Version::NEWEST));
                    }
                    _ => {}
                }
            }
        }
        found
    }

    fn since(&self, key: Key, until: Version) -> Version {
        let earlier = self.older.range((key, Version(0))..(key, until)).next_back();
        earlier.map_or(Version(0), |(&(_, since), _)| since)
    }

    /// One of the places that show `held`, if any does.
    pub fn sighting(&self, Held { key, until, .. }: Held) -> Option<Sighting> {
        let viewers = self.viewers(key, self.since(key, until)..until, 1);
        let volume = (viewers.count > 0).then_some(viewers.first).or(viewers.keeper)?;
        Some(Sighting { older: viewers.count == 0, key: Key { volume, ..key } })
    }

    /// The first version at which a snapshot or clone sees `held`, or else the last that has it.
    pub fn first_seen(&self, Held { key, until, .. }: Held) -> Version {
        let since = self.since(key, until);
        let mut branchings = self.lineage.children(key, since..until).map(|(base, _)| base.version);
        branchings
            .find(|&at| self.viewers(key, at..at + 1, 1).count > 0)
            .unwrap_or(Version(until.0 - 1))
            .min(self.horizon(key.volume).max(since))
    }

    fn last_replaced(&self, key: Key) -> Option<(Version, Slot)> {
        self.older_from(key, Version(0)).next_back()
    }

    /// Keeps what the commit `until` has replaced, if anyone can see it. Returns whether it did.
    pub(super) fn keep(
        &mut self,
        key: Key,
        old: Option<Slot>,
        until: Version,
        report: &mut impl FnMut(Report),
    ) -> bool {
        let since = self.last_replaced(key).map_or(Version(0), |(since, _)| since);
        let open = self.pins.filter(|pins| pins.oldest < until);
        let viewers = if self.lineage.has_bases() {
            self.viewers(key, since..until, 1)
        } else {
            Viewers::default()
        };
        let retained = until > self.horizon(key.volume);
        if since >= until
            || !retained
                && !viewers.retained
                && viewers.count == 0
                && open.is_none_or(|pins| pins.newest < since)
        {
            if old.is_none() {
                self.prune_below(key, report);
            }
            return false;
        }
        let held = Held { key, until, slot: old.unwrap_or(Slot::ABSENT) };
        self.restore(held);
        self.transient.extend(open.map(|_| (until, key)));
        if retained {
            // A long discard comes here after later commits.
            let retained = self.retained.entry(key.volume).or_default();
            match retained.back() {
                Some(&(last, _)) if last > until => {
                    retained.insert(retained.partition_point(|it| it.0 <= until), (until, key.lba))
                }
                _ => retained.push_back((until, key.lba)),
            }
        }
        if retained || viewers.retained || viewers.count > 0 {
            report(Report::Delta(Delta::Set(held)));
        }
        true
    }

    /// Like `keep`, for a block that is now absent.
    pub(super) fn keep_discarded(
        &mut self,
        key: Key,
        old: Slot,
        until: Version,
        report: &mut impl FnMut(Report),
    ) -> bool {
        let kept = self.keep(key, Some(old), until, report);
        // Otherwise writing and discarding ever new blocks would grow the table without bound.
        if let Some((marker, Slot::ABSENT)) =
            self.last_replaced(key).filter(|it| it.0 <= self.horizon(key.volume))
        {
            self.forget(key, marker);
            // A snapshot may see it, so recovery could not tell that it has gone.
            if self.lineage.has_bases() || !self.horizons.is_empty() {
                report(Report::Delta(Delta::Forget(key, marker)));
            }
        }
        kept
    }

    /// Drops the older versions of `key` that lasted `until` then, or longer.
    pub fn forget(&mut self, key: Key, until: Version) {
        let dropped = self.older.extract_if((key, until)..=(key, Version::NEWEST), |_, _| true);
        self.markers -= dropped.filter(|(_, slot)| slot.data().is_none()).count() as u64;
    }

    /// The first block from `own` on, before its base's end, that has an entry in it or in any base.
    pub(super) fn next_in_bases(&self, own: Key) -> Option<Key> {
        let chain = std::iter::successors(Some(own), |&key| Some(self.lineage.below(key)?.0));
        let next = chain.flat_map(|key| {
            let firsts = [self.newest_from(key).next(), self.all_older_from(key).next()];
            firsts.into_iter().flatten().filter(move |it| it.key.volume == key.volume)
        });
        Some(Key { lba: next.map(|held| held.key.lba).min()?, ..own })
            .filter(|&key| self.lineage.below(key).is_some())
    }

    /// Whether writing `key` would take more space for good: it frees no block, or one that a snapshot
    /// or a clone sees. What transactions and retention keep can be given up.
    pub(super) fn would_grow(&self, key: Key) -> bool {
        let Some(old) = self.locate(key, Version::NEWEST).filter(|it| it.slot.data().is_some())
        else {
            return true;
        };
        // It may be a base's. The writer is one of those that see it.
        self.viewers(old.key, self.since(old.key, old.until)..old.until, 2).count > 1
    }

    /// Discards the first stripe of `extent` that has data here or in a base, with markers. Returns
    /// where to go on; `None` if there is nothing more before the base's end.
    pub(super) fn hide_stripe(
        &mut self,
        stripes: Stripes,
        extent: Extent,
        version: Version,
        report: &mut impl FnMut(Report),
    ) -> Option<Lba> {
        let candidate = |map: &Self, lba: Lba| {
            map.next_in_bases(Key { lba, volume: extent.volume }).filter(|key| key.lba < extent.end)
        };
        let mut key = candidate(self, extent.start)?;
        let end = stripes.end(key.lba);
        loop {
            if self.locate(key, Version::NEWEST).is_some() {
                self.put(key, Slot::ZEROS, version, report);
            }
            match candidate(self, key.lba + 1).filter(|next| next.lba < end) {
                Some(next) => key = next,
                None => return Some(key.lba + 1),
            }
        }
    }

    /// Calls `visit` with each version of `key` that is neither an active volume's newest nor after its
    /// horizon, and its span.
    fn spans(&self, key: Key, mut visit: impl FnMut(Range<Version>, Slot)) {
        let retired = self.get(key).filter(|_| !self.lineage.is_active(key.volume));
        let (mut since, horizon) = (Version(0), self.horizon(key.volume));
        for (until, slot) in self
            .older_from(key, since)
            .take_while(|it| it.0 <= horizon)
            .chain(retired.map(|slot| (Version::NEWEST, slot)))
        {
            visit(std::mem::replace(&mut since, until)..until, slot);
        }
    }

    /// Drops the versions of `key` that nobody can see.
    pub fn prune(&mut self, key: Key, report: &mut impl FnMut(Report)) {
        let mut unseen = Vec::new();
        self.spans(key, |span, slot| {
            let (until, viewers) = (span.end, self.viewers(key, span, 1));
            unseen.extend(
                (viewers.count == 0 && !viewers.transaction && !viewers.retained)
                    .then_some((until, slot)),
            );
        });
        for (until, slot) in unseen {
            if until == Version::NEWEST {
                let index = self.volumes.get_mut(&key.volume).expect("it has this block");
                index.remove(key.lba, key.lba + 1, |_, _| {});
                report(Report::Removed { key, was_data: slot.data().is_some() });
            } else {
                self.older.remove(&(key, until));
            }
            self.count_markers(Some(slot), None);
            slot.data().into_iter().for_each(|place| report(Report::Dead(place)));
        }
    }

    fn prune_below(&mut self, mut key: Key, report: &mut impl FnMut(Report)) {
        while let Some((below, _)) = self.lineage.below(key) {
            self.prune(below, report);
            key = below;
        }
    }

    /// Whether versions wait to be dropped that a horizon has passed, or that only ended transactions saw.
    #[inline]
    pub fn has_expired(&self) -> bool {
        let has_ended = |&(until, _): &_| self.pins.is_none_or(|pins| until <= pins.oldest);
        !self.passed.is_empty() || self.transient.front().is_some_and(has_ended)
    }

    pub fn transient_versions(&self) -> usize {
        self.transient.len()
    }

    pub fn expire(&mut self, most: usize, report: &mut impl FnMut(Report)) {
        for _ in 0..most {
            if let Some(key) = self.next_passed() {
                self.prune(key, report);
                self.prune_below(key, report);
                continue;
            }
            let Some((until, key)) =
                self.has_expired().then(|| self.transient.pop_front()).flatten()
            else {
                return;
            };
            if self.lineage.has_bases() || !self.horizons.is_empty() {
                self.prune(key, report);
                self.prune_below(key, report);
            } else if let Some(slot) = self.older.remove(&(key, until)) {
                self.count_markers(Some(slot), None);
                slot.data().into_iter().for_each(|place| report(Report::Dead(place)));
            }
        }
    }

    /// The first block at or after `from` that has an older version, or lies in a retired volume.
    pub fn next_in_history(&self, from: Key) -> Option<Key> {
        let mut retired = self.lineage.retired_from(from.volume);
        let first_of = |volume: VolumeId| {
            let first = self.newest_from(from.max(Key { volume, lba: Lba(0) })).next();
            first.filter(|held| held.key.volume == volume)
        };
        let firsts = [self.all_older_from(from).next(), retired.find_map(first_of)];
        firsts.into_iter().flatten().map(|held| held.key).min()
    }

    /// Up to `most` blocks of a volume that may have a version that one of `commits` replaced, and
    /// where to go on.
    pub fn find_replaced(
        &self,
        from: Key,
        commits: &RangeInclusive<Version>,
        most: usize,
    ) -> (Vec<Key>, Option<Key>) {
        if commits.contains(&Version::NEWEST) {
            let next = |key: &Key| self.next_in_history(Key { lba: key.lba + 1, ..*key });
            let mut keys = std::iter::successors(self.next_in_history(from), next)
                .take_while(|key| key.volume == from.volume);
            return (keys.by_ref().take(most).collect(), keys.next());
        }
        let (mut keys, mut last) = (Vec::new(), from);
        let older = self.all_older_from(from).take_while(|held| held.key.volume == from.volume);
        for (passed, Held { key, until, .. }) in older.enumerate() {
            if key != last && keys.len() + passed / GLANCES_PER_PRUNE >= most {
                return (keys, Some(key));
            }
            if commits.contains(&until) && keys.last() != Some(&key) {
                keys.push(key);
            }
            last = key;
        }
        (keys, None)
    }

    /// Calls `credit` with the one volume or snapshot that can see a version of `key`, for each
    /// version that only one can.
    pub fn appraise(&self, key: Key, mut credit: impl FnMut(VolumeId)) {
        self.spans(key, |span, slot| {
            let viewers = self.viewers(key, span, 2);
            if slot.data().is_some() && viewers.count == 1 && !viewers.retained {
                credit(viewers.first);
            }
        });
    }
}
