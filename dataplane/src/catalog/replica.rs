//! Replicas: volumes that follow a snapshot at a time of a volume elsewhere.
//!
//! A *round* writes the changes into the volume itself, while readers go on seeing the version from
//! before. Its end is one change of the catalog, so they never see part of one.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Base, BlockSize, Catalog, CatalogError, Effect, Volume, VolumeName, whole_blocks};
use crate::counters::Counter;
use crate::error::IoError;
use crate::numbers::{NamespaceId, Stamp, Version, VolumeId};
use crate::versions::Point;

/// How far a replica has got.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Replica {
    /// The volume that it follows.
    pub source: Uuid,
    /// The snapshot of that which it shows; `None` until its first round has ended.
    pub snapshot: Option<Uuid>,
    /// The round in progress.
    pub round: Option<Round>,
    pub(crate) point: Point,
    /// An identity that was issued when it last changed, to tell which transactions are older.
    pub(crate) changed: VolumeId,
    /// When the source had what it shows, in milliseconds since 1970.
    pub(crate) time: u64,
    /// The same, if it has been told so since. Every edition of the catalog shares it.
    #[serde(skip)]
    pub(crate) confirmed: Arc<Counter>,
}

impl Replica {
    /// The source's number for the version that it shows.
    pub fn version(&self) -> Stamp {
        self.point.1
    }

    /// The latest time at which that is known to have been current, in milliseconds since 1970.
    pub fn current_at(&self) -> u64 {
        self.time.max(self.confirmed.get())
    }
}

/// The sending of one snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Round {
    /// Its writes must bear this.
    pub id: u32,
    /// What is being sent.
    pub snapshot: Uuid,
    /// Its size.
    pub size: u64,
    /// The offset up to which it has arrived, and is durable.
    pub done: u64,
}

/// What a sender asks of a replica. Each may be repeated.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the variants document the fields")]
pub enum Step {
    /// Begins to go `from` the snapshot that it shows `to` another, unless it has. If there is no such
    /// volume, and `from` is none, it is made with the identity `uuid`.
    Begin {
        name: VolumeName,
        uuid: Uuid,
        source: Uuid,
        block_size: BlockSize,
        size: u64,
        from: Option<Uuid>,
        to: Uuid,
    },
    /// All before the offset `done` has been written and flushed.
    Progress { name: VolumeName, round: u32, done: u64 },
    /// All has, so it shows `snapshot`, which was current `age` milliseconds ago. If it does already,
    /// only the age counts.
    Finish { name: VolumeName, round: u32, snapshot: Uuid, version: Stamp, age: u64 },
}

impl Step {
    /// The replica.
    pub fn name(&self) -> &VolumeName {
        let (Self::Begin { name, .. } | Self::Progress { name, .. } | Self::Finish { name, .. }) =
            self;
        name
    }
}

const DIVERGED: CatalogError = CatalogError::Store(IoError::Diverged);

impl Catalog {
    /// Whether `step` says no more than that a replica is still current, and has been noted.
    pub(crate) fn confirm(&self, step: &Step, time: u64) -> bool {
        let Step::Finish { name, snapshot, age, .. } = step else { return false };
        let replica = self.named(name).ok().and_then(|volume| volume.replica.as_ref());
        let replica = replica.filter(|replica| replica.snapshot == Some(*snapshot));
        replica
            .inspect(|it| it.confirmed.set(it.confirmed.get().max(time.saturating_sub(*age))))
            .is_some()
    }

    /// Undoes what the round in progress has written. Returns the volume as it is then.
    fn abandon_round(&mut self, mut volume: Volume) -> Result<(Volume, Effect), CatalogError> {
        let replica = volume.replica.as_mut().expect("it is one");
        if replica.round.take().is_none() {
            return Ok((volume, Effect::default()));
        }
        let (name, size, start) = (volume.name.clone(), volume.size, replica.point);
        let base = Base { volume: volume.id, version: start.0, end: volume.end() };
        let effect = self.replace_volume(volume, size, Some(base), start)?;
        Ok((self.named(&name)?.clone(), effect))
    }

    pub(super) fn promote(&mut self, name: VolumeName) -> Result<Effect, CatalogError> {
        let volume = self.named(&name)?.clone();
        match &volume.replica {
            None => return Err(CatalogError::NotReplica(name)),
            Some(Replica { snapshot: None, .. }) => return Err(CatalogError::Unfilled(name)),
            Some(_) => {}
        }
        let (mut volume, effect) = self.abandon_round(volume)?;
        volume.start = volume.replica.take().expect("it is one").point;
        self.family.put(volume);
        Ok(effect)
    }

    /// `now` is a version that no commit has, and `time` is in milliseconds since 1970.
    pub(super) fn steer(
        &mut self,
        step: Step,
        now: Version,
        time: u64,
    ) -> Result<Effect, CatalogError> {
        if let Step::Begin { ref name, uuid, source, block_size, size, from: None, .. } = step
            && self.named(name).is_err()
        {
            let (name, size, id) =
                (self.unused(name.clone())?, whole_blocks(size)?, self.next_id()?);
            // It gets a namespace when it has something to show.
            let last_nsid = self.last_nsid;
            self.next_nsid()?;
            self.last_nsid = last_nsid;
            let (point, confirmed) = Default::default();
            let replica = Replica {
                source,
                snapshot: None,
                round: None,
                point,
                changed: id,
                time: 0,
                confirmed,
            };
            self.family.put(Volume {
                replica: Some(replica),
                ..Volume::new(id, name, uuid, size, block_size)
            });
        }
        let (mut volume, fresh, mut effect) =
            (self.named(step.name())?.clone(), self.next_id()?, Effect::default());
        let mut replica = volume.replica.clone().ok_or(DIVERGED)?;
        match (step, replica.round) {
            (Step::Begin { source, from, size, .. }, _)
                if (source, from) != (replica.source, replica.snapshot) || size < volume.size =>
            {
                return Err(DIVERGED);
            }
            (Step::Begin { to, .. }, Some(round)) if round.snapshot == to => {}
            (Step::Begin { to, size, .. }, _) => {
                (volume, effect) = self.abandon_round(volume)?;
                replica.round =
                    Some(Round { id: fresh.0, snapshot: to, size: whole_blocks(size)?, done: 0 });
            }
            (Step::Progress { round: id, done, .. }, Some(round)) if round.id == id => {
                replica.round = Some(Round { done: done.max(round.done), ..round });
            }
            (Step::Finish { round: id, snapshot, version, age, .. }, Some(round))
                if (round.id, round.snapshot) == (id, snapshot)
                    && (replica.point.1..Stamp(3 << 62)).contains(&version) =>
            {
                if volume.nsid == NamespaceId(0) {
                    volume.nsid = self.next_nsid()?;
                }
                volume.size = round.size;
                (replica.snapshot, replica.round, replica.point) =
                    (Some(snapshot), None, Point(now, version));
                (replica.changed, replica.time) = (fresh, time.saturating_sub(age));
            }
            _ => return Err(DIVERGED),
        }
        self.family.put(Volume { replica: Some(replica), ..volume });
        Ok(effect)
    }
}
