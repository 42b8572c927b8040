//! Brings a replica up to date: takes a snapshot, and sends how it differs from the one before.
//!
//! All that a sender must remember is in the two stores, so any can go on where another stopped.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use skink_dataplane::{
    Changed, Description, IoError, Op, Query, Replica, Stamp, Step, TRANSFER_BYTES_MAX, VolumeId,
    VolumeName,
};
use uuid::Uuid;

use crate::client::{Client, Volume};
use crate::error::Error;
use crate::pending::Pending;
use crate::versions::counted;

/// The reads, and the writes, that may be in flight.
const DEPTH: usize = 32;

/// The rights over the primary's snapshots that a client lacks. Names are `VOLUME@NAME`.
pub trait Snapshots {
    /// Takes one.
    fn create(&mut self, name: &str) -> Result<(), Error>;
    /// Deletes one.
    fn delete(&mut self, name: &str) -> Result<(), Error>;
}

/// What a replica shows after an update.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sent {
    /// The primary's snapshot that it equals, as `VOLUME@NAME`.
    pub snapshot: String,
    /// Its version.
    pub version: Stamp,
    /// When that was the primary's latest.
    pub current_at: SystemTime,
    /// The bytes written to it.
    pub written: u64,
    /// The bytes discarded.
    pub discarded: u64,
}

/// Keeps a volume of `replica` like the one of the same name of `primary`.
pub struct Replicator<'a> {
    primary: &'a Client,
    replica: &'a Client,
    name: VolumeName,
    /// How the names of its snapshots begin. They end with their time, in milliseconds since 1970.
    prefix: String,
    progress_bytes: u64,
}

type Described = (Volume, Description);

fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

fn describe(client: &Client, volume: Volume) -> Result<Described, Error> {
    client.start_describe(&volume).wait().map(|description| (volume, description))
}

impl<'a> Replicator<'a> {
    /// `label` tells this replica from the volume's others: up to 40 letters and digits, always the same.
    pub fn new(
        primary: &'a Client,
        replica: &'a Client,
        volume: &str,
        label: &str,
    ) -> Result<Self, Error> {
        let name = volume.parse().map_err(|_| Error::NoVolume(volume.to_owned()))?;
        Ok(Self {
            primary,
            replica,
            name,
            prefix: format!("{volume}@replica.{label}."),
            progress_bytes: 64 << 20,
        })
    }

    /// How much an interrupted update may have to send again; at first 64 MiB.
    pub fn save_progress_every(&mut self, bytes: u64) {
        self.progress_bytes = bytes;
    }

    fn refuse(&self, why: &str) -> Error {
        let name = &self.name;
        Error::Unrelated(format!(
            "volume {name} there {why}, so it is left alone; to start again, delete or rename it there"
        ))
    }

    fn steer(&self, step: &Step) -> Result<(), Error> {
        let payload = serde_json::to_vec(step).expect("it is plain data");
        match self.replica.run(Op::Ask { query: Query::Steer, payload }) {
            Err(Error::Store(IoError::NoVolume)) => Err(Error::Unrelated(format!(
                "this host may not create or reach volume {} there; see `skink host allow`",
                self.name
            ))),
            answer => answer.map(drop),
        }
    }

    /// The volume there, if there is one. It must be a replica of `source`.
    fn find_replica(&self, source: Uuid) -> Result<Option<(Volume, Replica)>, Error> {
        let (volume, description) = match self.replica.volume(self.name.as_str()) {
            Err(Error::NoVolume(_)) => return Ok(None),
            found => describe(self.replica, found?)?,
        };
        match description.replica {
            Some(replica) if replica.source == source => Ok(Some((volume, replica))),
            Some(_) => Err(self.refuse("is a replica of another volume")),
            None if description.uuid == source => Err(Error::Unrelated(
                "that is the primary itself, or a copy of its devices; name another appliance"
                    .to_owned(),
            )),
            None => Err(self.refuse("is not a replica, or has been promoted")),
        }
    }

    fn ensure_not_renamed(&self, source: Uuid) -> Result<(), Error> {
        for volume in
            self.replica.volumes()?.into_iter().filter(|it| it.read_only && !it.name.contains('@'))
        {
            let (volume, description) = describe(self.replica, volume)?;
            if description.replica.is_some_and(|it| it.source == source) {
                return Err(Error::Unrelated(format!(
                    "its replica there is named {}; give both the same name",
                    volume.name
                )));
            }
        }
        Ok(())
    }

    /// Creates the replica if need be, and gives it all that the primary has now. `progress` gets the
    /// offset that has been reached, and the size.
    pub fn update(
        &self,
        snapshots: &mut dyn Snapshots,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<Sent, Error> {
        let (mut written, mut discarded) = (0, 0);
        loop {
            let (sent, was_resumed) = self.round(snapshots, &mut progress)?;
            (written, discarded) = (written + sent.written, discarded + sent.discarded);
            if !was_resumed {
                return Ok(Sent { written, discarded, ..sent });
            }
        }
    }

    /// With whether it only finished an earlier one.
    fn round(
        &self,
        snapshots: &mut dyn Snapshots,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<(Sent, bool), Error> {
        let (started, all) = (now(), self.primary.volumes()?);
        let source = all.iter().find(|it| it.name == self.name.as_str());
        let (source, latest) = describe(
            self.primary,
            source.ok_or_else(|| Error::NoVolume(self.name.to_string()))?.clone(),
        )?;
        // A replica of a replica is no fresher than that is.
        let started = latest.replica.as_ref().map_or(started, |it| it.current_at().min(started));
        let own = all.into_iter().filter(|it| it.name.starts_with(&self.prefix));
        let own: Vec<_> = own.map(|it| describe(self.primary, it)).collect::<Result<_, _>>()?;
        let find = |uuid: Uuid| own.iter().find(|(_, it)| it.uuid == uuid);
        let replica = self.find_replica(latest.uuid)?.map(|(_, replica)| replica);
        if replica.is_none() && !own.is_empty() {
            self.ensure_not_renamed(latest.uuid)?;
        }
        let shown = replica.as_ref().and_then(|it| it.snapshot);
        let lost = || {
            self.refuse(
                "shows a snapshot that the primary no longer has, or one of them was salvaged",
            )
        };
        let from = shown.map(|uuid| find(uuid).ok_or_else(lost)).transpose()?;
        let unfinished = replica.as_ref().and_then(|it| it.round).map(|round| round.snapshot);
        let resumed = unfinished.and_then(find);
        let is_needed = |it: &&Described| [shown, unfinished].contains(&Some(it.1.uuid));
        let mut strays = own.iter().filter(|it| !is_needed(it));
        // A replica that seems not to be there may only be hidden from this host.
        if replica.is_some() {
            strays.try_for_each(|(it, _)| snapshots.delete(&it.name))?;
        }
        let time_of = |it: &Volume| it.name[self.prefix.len()..].parse().unwrap_or(0);
        let (to, time) = match (resumed, from) {
            (Some(to), _) => (to.clone(), time_of(&to.0).min(started)),
            (_, Some(same)) if (same.1.version, same.0.size) == (latest.version, source.size) => {
                return Ok((self.finish(0, same, started)?, false));
            }
            (_, Some((old, _))) if source.size < old.size => {
                return Err(Error::Unrelated(format!(
                    "a replica cannot shrink; run `skink volume resize {} --size {}` here",
                    self.name, old.size
                )));
            }
            _ => {
                let time =
                    own.iter().map(|(it, _)| time_of(it).saturating_add(1)).fold(started, u64::max);
                let name = format!("{}{time}", self.prefix);
                snapshots.create(&name)?;
                (describe(self.primary, self.primary.volume(&name)?)?, started)
            }
        };
        let begun = self.steer(&Step::Begin {
            name: self.name.clone(),
            uuid: Uuid::new_v4(),
            source: latest.uuid,
            block_size: latest.block_size,
            size: to.0.size,
            from: shown,
            to: to.1.uuid,
        });
        if resumed.is_none() && matches!(begun, Err(Error::Unrelated(_) | Error::Store(_))) {
            snapshots.delete(&to.0.name)?;
        }
        begun?;
        strays.try_for_each(|(it, _)| snapshots.delete(&it.name))?;
        let (volume, replica) = self.find_replica(latest.uuid)?.ok_or(IoError::Diverged)?;
        let round = replica.round.filter(|it| it.snapshot == to.1.uuid).ok_or(IoError::Diverged)?;
        let mut sending = Sending {
            replicator: self,
            volume: volume.id,
            round: round.id,
            reads: VecDeque::new(),
            fills: VecDeque::new(),
        };
        let (written, discarded) =
            sending.send(&to.0, from.map(|it| &it.0), round.done, progress)?;
        let sent = Sent { written, discarded, ..self.finish(round.id, &to, time)? };
        from.iter().try_for_each(|(it, _)| snapshots.delete(&it.name))?;
        Ok((sent, resumed.is_some()))
    }

    /// Tells the replica that it has the snapshot, and when that was current.
    fn finish(&self, round: u32, (volume, snapshot): &Described, time: u64) -> Result<Sent, Error> {
        let (name, version, age) =
            (self.name.clone(), snapshot.version, now().saturating_sub(time));
        self.steer(&Step::Finish { name, round, snapshot: snapshot.uuid, version, age })?;
        let current_at = UNIX_EPOCH + Duration::from_millis(time);
        Ok(Sent { snapshot: volume.name.clone(), version, current_at, written: 0, discarded: 0 })
    }
}

/// The data of one round, on its way.
struct Sending<'a> {
    replicator: &'a Replicator<'a>,
    volume: VolumeId,
    round: u32,
    reads: VecDeque<(Range<u64>, Pending<Vec<u8>>)>,
    fills: VecDeque<Pending<Vec<u8>>>,
}

impl Sending<'_> {
    /// With no data, it discards.
    fn fill(&mut self, bytes: Range<u64>, data: Vec<u8>) {
        let op = Op::Fill { volume: self.volume, round: self.round, bytes, data };
        self.fills.push_back(self.replicator.replica.line.start(op, |answer| match answer {
            Err(Error::Store(IoError::Full)) => Err(Error::Setup(
                "the replica's store is full; make room there, or delete the replica".to_owned(),
            )),
            answer => answer,
        }));
    }

    /// Waits until no more than `depth` of either kind are in flight.
    fn drain(&mut self, depth: usize) -> Result<(), Error> {
        while self.reads.len() > depth
            && let Some((bytes, read)) = self.reads.pop_front()
        {
            self.fill(bytes, read.wait()?);
        }
        self.replicator.replica.poll();
        self.fills
            .drain(..self.fills.len().saturating_sub(depth))
            .try_for_each(|fill| fill.wait().map(drop))
    }

    fn make_durable(&mut self) -> Result<(), Error> {
        self.drain(0)?;
        self.replicator.replica.flush()
    }

    /// Sends the changes from `offset` on, durably. Returns the bytes written and discarded.
    fn send(
        &mut self,
        to: &Volume,
        from: Option<&Volume>,
        mut offset: u64,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<(u64, u64), Error> {
        let Replicator { primary, name, progress_bytes, .. } = self.replicator;
        let (since, mut written, mut discarded, mut saved) =
            (from.map_or(VolumeId(0), |it| it.id), 0, 0, 0);
        while offset < to.size {
            let answer = primary.run(Op::Ask {
                query: Query::Changes { volume: to.id, since, offset },
                payload: Vec::new(),
            })?;
            let (next, changes) = answer.split_first_chunk().ok_or_else(Error::bad_answer)?;
            for Changed { offset: start, length, has_data } in counted::<Changed>(changes)? {
                let bytes = start.get()..start.get().saturating_add(length.get());
                if *has_data == 0 {
                    discarded += length.get();
                    self.fill(bytes, Vec::new());
                    self.drain(DEPTH)?;
                    continue;
                }
                for start in bytes.clone().step_by(TRANSFER_BYTES_MAX) {
                    let done = bytes.end.min(start.saturating_add(TRANSFER_BYTES_MAX as u64));
                    self.reads.push_back((start..done, primary.start_read(to, start..done)));
                    self.drain(DEPTH)?;
                    written += done - start;
                    progress(done, to.size);
                    if written - saved >= *progress_bytes {
                        self.make_durable()?;
                        self.replicator.steer(&Step::Progress {
                            name: name.clone(),
                            round: self.round,
                            done,
                        })?;
                        saved = written;
                    }
                }
            }
            offset = Some(u64::from_le_bytes(*next))
                .filter(|&next| next > offset)
                .ok_or_else(Error::bad_answer)?;
        }
        self.make_durable().map(|()| (written, discarded))
    }
}
