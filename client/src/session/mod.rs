//! Reads with a guarantee of consistency, from the nearest store and the cheapest version that keep it.

mod floors;
mod site;

use std::ops::Range;
use std::time::Duration;

use floors::Floors;
use site::Site;
use skink_dataplane::{Bounds, IoError, Isolation, Stamp};
use uuid::Uuid;

use crate::client::{Client, Volume};
use crate::error::Error;
use crate::transaction::Transaction;

/// How often a read starts again at one site before it goes on to the next.
const ATTEMPTS_MAX: usize = 4;

/// How fresh what a [`Session`] reads must be. It is always a state that the volume has had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Consistency {
    /// It has every write that had completed.
    Strong,
    /// No block is older than the session's last write to it.
    ReadMyWrites,
    /// No block is older than when the session last read it.
    MonotonicReads,
    /// It has every write that had completed this long ago.
    BoundedAge(Duration),
    /// It lacks no more than so many of the volume's latest commits.
    BoundedVersions(u64),
    /// Any state.
    Eventual,
}

/// One reader's and writer's dealings with a volume, and with its replicas.
pub struct Session {
    consistency: Consistency,
    /// The primary is the first.
    sites: Vec<Site>,
    source: Uuid,
    floors: Floors,
}

enum Source<'a> {
    Versions { site: &'a Site, floors: &'a Floors, bounds: Bounds },
    Transaction(&'a mut Transaction, &'a Volume),
}

/// Reads that all see one version. See [`Session::read_together`].
pub struct Reader<'a> {
    source: Source<'a>,
    /// Each read, and the first version that has it.
    seen: Vec<(Range<u64>, Stamp)>,
    /// Why a read failed, and the floor that it had.
    failure: Option<(Error, Stamp)>,
}

impl<'a> Reader<'a> {
    fn new(source: Source<'a>) -> Self {
        Self { source, seen: Vec::new(), failure: None }
    }

    /// Reads any length.
    pub fn read(&mut self, bytes: Range<u64>) -> Result<Vec<u8>, Error> {
        let (data, first) = match &mut self.source {
            Source::Transaction(tx, volume) => (tx.read(volume, bytes.clone())?, Stamp(0)),
            Source::Versions { site, floors, bounds } => {
                let floor = floors.get(&bytes);
                bounds.low = bounds.low.max(floor);
                let read = match bounds.low <= bounds.high {
                    true => site.read(bytes.clone(), *bounds),
                    false => Err(IoError::Gone.into()),
                };
                let read = read
                    .inspect_err(|error| _ = self.failure.get_or_insert((error.clone(), floor)))?;
                *bounds = bounds.narrowed(&read.versions);
                (read.data, *read.versions.start())
            }
        };
        self.seen.push((bytes, first));
        Ok(data)
    }
}

impl Session {
    /// A session with a volume of its primary.
    pub fn new(primary: &Client, volume: &Volume, consistency: Consistency) -> Result<Self, Error> {
        let memory =
            if let Consistency::BoundedAge(age) = consistency { age } else { Duration::ZERO };
        let (site, source) = Site::new(primary, volume.clone(), None, memory)?;
        Ok(Self { consistency, sites: vec![site], source, floors: Floors::default() })
    }

    /// Lets it read from the replica of the volume that `client` reaches, while that is nearer and
    /// fresh enough. One that fails or is promoted is passed over.
    pub fn add_replica(&mut self, client: &Client) -> Result<(), Error> {
        let volume = client.volume(&self.sites[0].volume.name)?;
        self.sites.push(Site::new(client, volume, Some(self.source), Duration::ZERO)?.0);
        Ok(())
    }

    /// Writes up to 1 MiB to the primary, as [`Client::write`] does.
    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<(), Error> {
        let primary = &mut self.sites[0];
        primary.client.write(&primary.volume, offset, data)?;
        self.wrote(None, std::iter::once(offset..offset + data.len() as u64));
        Ok(())
    }

    /// Makes its writes durable.
    pub fn flush(&self) -> Result<(), Error> {
        self.sites[0].client.flush()
    }

    /// Reads any length, all of one version.
    pub fn read(&mut self, bytes: Range<u64>) -> Result<Vec<u8>, Error> {
        match &self.sites[0] {
            site if self.consistency == Consistency::Strong
                && crate::client::transfer(&bytes).is_ok() =>
            {
                site.client.read(&site.volume, bytes)
            }
            _ => self.read_together(|reader| reader.read(bytes.clone())),
        }
    }

    /// Runs `work`, whose reads all see one version. Each is as cheap as those before it allow. If
    /// that leaves no version for a later one, or its store fails, `work` runs again.
    pub fn read_together<T, E: From<Error>>(
        &mut self,
        work: impl FnMut(&mut Reader<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.read_in(None, work)
    }

    /// Like [`Self::read_together`], for an object that may move between blocks. The guarantee holds for
    /// the object with this number, or with `None` for all. Objects may share a number.
    pub fn read_object<T, E: From<Error>>(
        &mut self,
        object: Option<u64>,
        work: impl FnMut(&mut Reader<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.read_in(Some(floors::of_object(object)), work)
    }

    /// The same on the primary's latest version, for when an older one will not do.
    pub fn read_latest_object<T, E: From<Error>>(
        &mut self,
        object: Option<u64>,
        work: impl FnMut(&mut Reader<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.read_latest(Some(floors::of_object(object)), work)
    }

    /// Changes these objects at the primary, as [`Client::transact`] does, serializably.
    pub fn change_objects<T, E: From<Error>>(
        &mut self,
        objects: &[u64],
        work: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let Site { client, volume, .. } = &self.sites[0];
        let (value, stamp) =
            client.retry(Isolation::Serializable, work, |tx| tx.commit_as(volume, None))?;
        self.wrote(stamp, objects.iter().map(|&object| floors::of_object(Some(object))));
        Ok(value)
    }

    fn wrote(&mut self, stamp: Option<Stamp>, ranges: impl Iterator<Item = Range<u64>>) {
        if self.consistency == Consistency::ReadMyWrites {
            // If its number cannot be learnt, only the latest will do.
            let stamp = stamp.or_else(|| self.sites[0].look().ok()).unwrap_or(Stamp::ANY);
            ranges.for_each(|range| self.floors.raise(&range, stamp));
        }
    }

    fn read_in<T, E: From<Error>>(
        &mut self,
        object: Option<Range<u64>>,
        mut work: impl FnMut(&mut Reader<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut low = match self.consistency {
            Consistency::Strong => return self.read_latest(object, work),
            Consistency::BoundedAge(age) => self.sites[0].latest_within(age)?,
            Consistency::BoundedVersions(commits) => {
                self.sites[0].client.version_behind(&self.sites[0].volume, commits)?
            }
            _ => object.as_ref().map_or(Stamp(0), |object| self.floors.get(object)),
        };
        let mut nearest: Vec<_> = (0..self.sites.len()).collect();
        nearest.sort_by_key(|&at| self.sites[at].distance);
        for at in nearest {
            match self.read_from(at, &object, &mut low, &mut work) {
                Ok(Some(outcome)) => return outcome,
                Ok(None) => {}
                Err(_) if at > 0 => self.sites[at].rest(),
                // A replica may still do.
                Err(Error::Connection(_) | Error::Store(IoError::Stopped))
                    if self.sites.len() > 1 =>
                {
                    self.sites[at].rest()
                }
                Err(error) => return Err(error.into()),
            }
        }
        self.read_latest(object, work)
    }

    /// `None` if the site has no version that will do. It raises `low` to the floors that it meets.
    fn read_from<T, E>(
        &mut self,
        at: usize,
        object: &Option<Range<u64>>,
        low: &mut Stamp,
        work: &mut impl FnMut(&mut Reader<'_>) -> Result<T, E>,
    ) -> Result<Option<Result<T, E>>, Error> {
        for attempt in 0..ATTEMPTS_MAX {
            let site = &mut self.sites[at];
            let Some(bounds) = site.bounds(*low, attempt > 0)? else { break };
            let mut reader = Reader::new(Source::Versions { site, floors: &self.floors, bounds });
            let outcome = work(&mut reader);
            match reader.failure {
                None => {
                    let seen = reader.seen;
                    self.remember(object, seen.into_iter());
                    return Ok(Some(outcome));
                }
                Some((Error::Store(IoError::Gone), floor)) => *low = floor.max(*low),
                Some((Error::Store(IoError::NoVolume), _)) if at > 0 => {}
                Some((Error::Store(IoError::OutOfRange | IoError::NotYet), _)) if at > 0 => break,
                Some((error, _)) => return Err(error),
            }
        }
        Ok(None)
    }

    /// From the primary, in a transaction, which needs no older versions to be kept.
    fn read_latest<T, E: From<Error>>(
        &mut self,
        object: Option<Range<u64>>,
        mut work: impl FnMut(&mut Reader<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let (Site { client, volume, .. }, mut seen) = (&self.sites[0], Vec::new());
        let outcome = client.transact(Isolation::Snapshot, |tx| {
            let mut reader = Reader::new(Source::Transaction(tx, volume));
            let outcome = work(&mut reader);
            seen = reader.seen;
            outcome
        })?;
        if self.consistency == Consistency::MonotonicReads {
            let latest = self.sites[0].look()?;
            self.remember(&object, seen.into_iter().map(|(bytes, _)| (bytes, latest)));
        }
        Ok(outcome)
    }

    fn remember(
        &mut self,
        object: &Option<Range<u64>>,
        seen: impl Iterator<Item = (Range<u64>, Stamp)>,
    ) {
        if self.consistency == Consistency::MonotonicReads {
            seen.for_each(|(bytes, first)| {
                self.floors.raise(object.as_ref().unwrap_or(&bytes), first)
            });
        }
    }
}
