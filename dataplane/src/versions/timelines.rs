//! Every volume's timeline, on the log's core. Checkpoints store them, and replay adds the rest.
//!
//! The shards drop a version only once a durable checkpoint says that it is gone. Otherwise recovery
//! would bring it back, at a place that may have been reused.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::Point;
use super::timeline::{SAMPLES, Timeline};
use super::tracked::Tracked;
use crate::catalog::{Amendment, Catalog, Volume};
use crate::format::record::Entry;
use crate::numbers::{Stamp, Version, VolumeId};

/// For each volume that keeps older versions, the commit after which all that are replaced stay.
pub(crate) type Horizons = FxHashMap<VolumeId, Version>;
pub(crate) type Stored = BTreeMap<VolumeId, Timeline>;

/// The most that a timeline, a sample and a mark take in a manifest.
const TIMELINE_BYTES: u64 = 160;
const SAMPLE_BYTES: u64 = 40;
const MARK_BYTES: u64 = 64;

/// The room in a manifest that a volume's timeline needs before it has any mark.
pub(crate) fn reserved_bytes(volume: &Volume) -> u64 {
    let samples = volume.retention.seconds.map_or(0, |_| (SAMPLES + 2) * SAMPLE_BYTES);
    if volume.is_ordinary() { TIMELINE_BYTES + samples } else { 0 }
}

#[derive(Default)]
pub(crate) struct Timelines {
    all: Tracked,
    /// What the shards keep, and whether they have yet to be told. Each volume with an oldest
    /// version is among them.
    horizons: Horizons,
    changed: bool,
    /// What the checkpoint in progress says.
    cut: Horizons,
    /// The latest entry's volume and commit.
    seen: (VolumeId, Version),
}

impl Timelines {
    /// Before replay.
    pub fn load(mut stored: Stored, catalog: &Catalog) -> Self {
        let mut timelines = Self::default();
        for volume in catalog.volumes() {
            stored.remove(&volume.id).map(|it| timelines.all.edit_or(volume.id, it));
            // Only a replica is known to have all its versions, though no checkpoint says so.
            timelines.admit(volume, volume.replica.is_some());
            timelines.follow_volume(volume);
        }
        let horizon = |(id, timeline): (_, &Timeline)| Some((id, timeline.oldest?.0));
        timelines.horizons = timelines.all.iter().filter_map(horizon).collect();
        timelines
    }

    /// After replay. `commits` gives those of a volume that the shards have versions for.
    pub fn resume(&mut self, crashed: bool, mut commits: impl FnMut(VolumeId) -> Vec<Version>) {
        self.all.edit_all(|id, timeline| {
            timeline.resume(commits(id).into_iter());
            timeline.broken |= crashed;
        });
    }

    /// When part of the log is lost, so that older versions may be wrong.
    pub fn forget(&mut self) {
        self.all.edit_all(|_, timeline| {
            if !timeline.is_replica {
                timeline.stop_keeping();
            }
        });
        self.horizons = self.logical();
    }

    /// Those that have an oldest version.
    fn keeping(&self) -> impl Iterator<Item = (VolumeId, &Timeline)> {
        let with_timeline = |&id| Some((id, self.all.get(id).filter(|it| it.oldest.is_some())?));
        self.horizons.keys().filter_map(with_timeline)
    }

    fn logical(&self) -> Horizons {
        self.keeping().map(|(id, timeline)| (id, timeline.first().0)).collect()
    }

    fn admit(&mut self, volume: &Volume, keeps: bool) {
        let start = volume.replica.as_ref().map_or(volume.start, |replica| replica.point);
        let timeline = self.all.edit_or(volume.id, Timeline::new(start));
        timeline.is_replica |= volume.replica.is_some();
        if volume.start.0 > timeline.ahead.0 {
            timeline.ahead = volume.start;
        }
        if keeps && timeline.oldest.is_none() {
            timeline.oldest = Some(timeline.latest);
            self.horizons.entry(volume.id).or_insert(timeline.latest.0);
            self.changed = true;
        }
    }

    /// Starts to keep what an amendment asks for, before any checkpoint has it.
    pub fn prepare(&mut self, amendment: &Amendment) {
        let volumes = amendment.volumes.iter().filter(|volume| volume.is_ordinary());
        volumes.for_each(|volume| self.admit(volume, volume.keeps_versions()));
    }

    /// Takes in an amendment that is durable.
    pub fn follow(&mut self, amendment: &Amendment) {
        amendment.gone().for_each(|id| self.all.remove(id));
        amendment.volumes.iter().for_each(|volume| self.follow_volume(volume));
    }

    fn follow_volume(&mut self, volume: &Volume) {
        let Some(timeline) = self.all.edit(volume.id) else { return };
        match &volume.replica {
            Some(replica) if replica.point.0 > timeline.latest.0 => {
                // Its first version has none before it, and may have any number.
                if replica.point.1 <= timeline.latest.1 || timeline.latest == Point::default() {
                    (*timeline, timeline.is_replica) = (Timeline::new(replica.point), true);
                    timeline.oldest = Some(replica.point);
                } else {
                    timeline.commit(replica.point);
                }
                timeline.ahead = replica.point;
            }
            Some(_) => {}
            None => timeline.is_replica = false,
        }
        if !volume.keeps_versions() {
            timeline.stop_keeping();
            // It has shrunk.
            if volume.start.0 > timeline.latest.0 {
                timeline.latest = volume.start;
            }
        }
    }

    pub fn get(&self, id: VolumeId) -> Option<&Timeline> {
        self.all.get(id)
    }

    /// A volume's last commit, in flight or not.
    pub fn ahead(&self, id: VolumeId) -> Point {
        self.all.get(id).map(|timeline| timeline.ahead).unwrap_or_default()
    }

    /// A commit to a volume has entered the log. Returns its number.
    #[inline]
    pub fn appended(&mut self, id: VolumeId, version: Version, chosen: Option<Stamp>) -> Stamp {
        let Some(timeline) = self.all.edit(id).filter(|it| !it.is_replica) else {
            return Stamp(0);
        };
        timeline.ahead = chosen.map_or(timeline.ahead.then(version), |stamp| Point(version, stamp));
        timeline.ahead.1
    }

    /// An entry goes to the shards, or is replayed.
    #[inline]
    pub fn apply(&mut self, entry: Entry) {
        let (id, version, chosen) = match entry {
            Entry::Write { key, version, .. } => (key.volume, version, None),
            Entry::Discard { extent, version } => (extent.volume, version, None),
            Entry::Stamp { volume, version, stamp } => (volume, version, Some(stamp)),
            Entry::Move { .. } | Entry::Outcome { .. } => return,
        };
        if std::mem::replace(&mut self.seen, (id, version)) != (id, version)
            && let Some(timeline) =
                self.all.edit(id).filter(|it| !it.is_replica && it.latest.0 < version)
        {
            timeline.commit(
                chosen.map_or(timeline.latest.then(version), |stamp| Point(version, stamp)),
            );
        }
    }

    /// Gives up what a volume's retention no longer asks for, but nothing from `held` on.
    pub fn settle(&mut self, volume: &Volume, now: u64, held: Version) {
        self.all.edit_if(volume.id, |timeline| timeline.settle(volume.retention, now, held));
    }

    /// Gives up the oldest of every volume's versions, one in `part` of them.
    pub fn give_way(&mut self, part: usize) {
        for &id in self.horizons.keys() {
            let Some(timeline) = self.all.edit(id) else { continue };
            let (commits, _) = timeline.size();
            timeline.advance(timeline.behind((commits - commits.div_ceil(part)) as u64).0);
        }
    }

    /// Whether a checkpoint would let the shards drop anything.
    pub fn is_ahead_of_shards(&self) -> bool {
        self.horizons.iter().any(|(&id, &horizon)| {
            self.all.get(id).and_then(|it| it.oldest).is_none_or(|it| it.0 > horizon)
        })
    }

    /// For a checkpoint, with `room` bytes for marks.
    pub fn cut(&mut self, room: u64) {
        let has_oldest = |(_, timeline): &(_, &Timeline)| timeline.oldest.is_some();
        debug_assert_eq!(self.keeping().count(), self.all.iter().filter(has_oldest).count());
        while self.keeping().map(|(_, it)| it.size().1 as u64).sum::<u64>() * MARK_BYTES > room {
            let most = self.keeping().map(|(id, it)| (it.size().1, id)).max();
            let most = most.and_then(|(_, id)| self.all.edit(id)).expect("one has marks");
            most.advance(most.behind(most.size().0 as u64 * 7 / 8).0);
        }
        self.cut = self.logical();
    }

    /// What that checkpoint must store: all, or those that the one before may have had otherwise.
    pub fn store(&mut self, all: bool) -> BTreeMap<VolumeId, &Timeline> {
        self.all.take(all).into_iter().collect()
    }

    /// That checkpoint is durable.
    pub fn stored(&mut self) {
        // One that has begun since the cut keeps what it has.
        let begun = self
            .horizons
            .iter()
            .filter(|(id, _)| self.all.get(**id).is_some_and(|it| it.oldest.is_some()));
        let horizons: Horizons =
            begun.chain(&self.cut).map(|(&id, &horizon)| (id, horizon)).collect();
        self.changed |= horizons != self.horizons;
        self.horizons = horizons;
    }

    pub fn horizons(&self) -> &Horizons {
        &self.horizons
    }

    /// Whether the horizons have changed since the last call.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }
}
