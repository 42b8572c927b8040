//! Older versions of a volume: reading them, asking what they cost, and numbering new ones.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use skink_dataplane::{Bounds, Description, IoError, Isolation, Op, Query, Span, Stamp};
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, KnownLayout};

use crate::client::{Client, Volume};
use crate::error::Error;
use crate::pending::Pending;
use crate::transaction::Transaction;

/// How often a long read starts again because its version has gone.
const RESTARTS_MAX: usize = 3;

/// Data, and the versions of its volume that have exactly that.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Versioned {
    /// What was read.
    pub data: Vec<u8>,
    /// As far as they are known: none before the oldest that is kept, and none after the latest.
    pub versions: RangeInclusive<Stamp>,
}

/// One content of a block.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cost {
    /// The versions that have it.
    pub versions: RangeInclusive<Stamp>,
    /// Roughly what reading it would take now, for comparing with others. It is zero for RAM.
    pub wait: Duration,
}

/// A count, and as many items.
pub(crate) fn counted<T: FromBytes + Immutable + KnownLayout>(
    answer: &[u8],
) -> Result<&[T], Error> {
    let (count, rest) = U64::read_from_prefix(answer).map_err(|_| Error::bad_answer())?;
    let items = <[T]>::ref_from_prefix_with_elems(rest, count.get() as usize);
    items.map(|(items, _)| items).map_err(|_| Error::bad_answer())
}

fn stamps<const N: usize>(answer: &[u8]) -> Result<[Stamp; N], Error> {
    let (numbers, _) = <[U64; N]>::read_from_prefix(answer).map_err(|_| Error::bad_answer())?;
    Ok(numbers.map(|number| Stamp(number.get())))
}

/// Reads any length, a piece at a time. Each narrows the bounds for the next.
pub(crate) fn read_narrowing(
    bytes: Range<u64>,
    mut bounds: Bounds,
    mut read: impl FnMut(Range<u64>, Bounds) -> Result<Versioned, Error>,
) -> Result<Versioned, Error> {
    let (mut data, mut first, mut last) = (Vec::new(), Stamp(0), Stamp::ANY);
    loop {
        let start = bytes.start + data.len() as u64;
        let end = bytes.end.min(start.saturating_add(Query::READ_BYTES_MAX as u64));
        let mut piece = read(start..end, bounds)?;
        data.append(&mut piece.data);
        (first, last) = (first.max(*piece.versions.start()), last.min(*piece.versions.end()));
        bounds = bounds.narrowed(&piece.versions);
        if end == bytes.end {
            return Ok(Versioned { data, versions: first..=last });
        }
    }
}

impl Client {
    fn ask<T>(
        &self,
        query: Query,
        parse: impl FnOnce(&[u8]) -> Result<T, Error> + Send + 'static,
    ) -> Pending<T> {
        self.line.start(Op::Ask { query, payload: Vec::new() }, |answer| parse(&answer?))
    }

    pub(crate) fn start_describe(&self, volume: &Volume) -> Pending<Description> {
        self.ask(Query::Describe { volume: self.id_of(volume) }, |answer| {
            let text = answer.split(|&byte| byte == 0).next().unwrap_or_default();
            serde_json::from_slice(text).map_err(|_| Error::bad_answer())
        })
    }

    fn points(&self, volume: &Volume, behind: u64) -> Result<[Stamp; 3], Error> {
        self.ask(Query::Versions { volume: self.id_of(volume), behind }, stamps).wait()
    }

    /// From the oldest version that the volume keeps to its latest.
    pub fn versions(&self, volume: &Volume) -> Result<RangeInclusive<Stamp>, Error> {
        self.points(volume, 0).map(|[oldest, _, latest]| oldest..=latest)
    }

    /// The version so many commits to the volume before its latest, or else the oldest that it keeps.
    pub fn version_behind(&self, volume: &Volume, commits: u64) -> Result<Stamp, Error> {
        self.points(volume, commits).map(|[_, behind, _]| behind)
    }

    /// Writes to at most 512 blocks, atomically and durably, as a version above the volume's latest.
    pub fn write_at(
        &self,
        volume: &Volume,
        version: Stamp,
        offset: u64,
        data: &[u8],
    ) -> Result<(), Error> {
        let write = |tx: &mut Transaction| tx.write_marked(volume, offset, data);
        self.retry(Isolation::Snapshot, write, |tx| tx.commit_as(volume, Some(version))).map(drop)
    }

    /// Reads any length, as the writes up to `version` left it.
    pub fn read_at(
        &self,
        volume: &Volume,
        version: Stamp,
        bytes: Range<u64>,
    ) -> Result<Vec<u8>, Error> {
        let version = version.min(Stamp(Stamp::ANY.0 - 1));
        self.read_cheapest(volume, bytes, Bounds::exactly(version)).map(|read| read.data)
    }

    /// Reads any length of one version within `bounds`: the one that is quickest to get, and of such
    /// the newest. Each 128 KiB takes one round trip.
    pub fn read_cheapest(
        &self,
        volume: &Volume,
        bytes: Range<u64>,
        bounds: Bounds,
    ) -> Result<Versioned, Error> {
        let piece = |bytes, bounds| self.start_read_cheapest(volume, bytes, bounds).wait();
        let mut attempts = std::iter::repeat_with(|| read_narrowing(bytes.clone(), bounds, piece));
        let may_restart = bytes.end.saturating_sub(bytes.start) > Query::READ_BYTES_MAX as u64;
        let mut early = attempts.by_ref().take(if may_restart { RESTARTS_MAX } else { 0 });
        early
            .find(|read| *read != Err(IoError::Gone.into()))
            .or_else(|| attempts.next())
            .expect("they never end")
    }

    /// Starts such a read of up to 128 KiB.
    pub fn start_read_cheapest(
        &self,
        volume: &Volume,
        bytes: Range<u64>,
        bounds: Bounds,
    ) -> Pending<Versioned> {
        let length = match bytes.end.checked_sub(bytes.start) {
            None => return Pending::settled(Err(IoError::OutOfRange.into())),
            Some(0) => {
                return Pending::settled(Ok(Versioned {
                    data: Vec::new(),
                    versions: Stamp(0)..=Stamp::ANY,
                }));
            }
            Some(length) if length > Query::READ_BYTES_MAX as u64 => {
                return Pending::settled(Err(IoError::TooLarge.into()));
            }
            Some(length) => length as usize,
        };
        self.line.start(
            Op::ReadCheapest { volume: self.id_of(volume), bytes, bounds },
            move |answer| {
                let mut data = Some(answer?)
                    .filter(|it| it.len() == Bounds::BYTES + length)
                    .ok_or_else(Error::bad_answer)?;
                let [first, last] = stamps(data.drain(..Bounds::BYTES).as_slice())?;
                Ok(Versioned { data, versions: first..=last })
            },
        )
    }

    /// What the block at `offset` holds within `bounds`, newest first, up to 128 contents.
    pub fn costs(&self, volume: &Volume, offset: u64, bounds: Bounds) -> Result<Vec<Cost>, Error> {
        let cost = |span: &Span| Cost {
            versions: span.stamps(),
            wait: Duration::from_micros(span.cost.get()),
        };
        let query = Query::Costs { volume: self.id_of(volume), offset, bounds };
        self.ask(query, move |answer| Ok(counted(answer)?.iter().map(cost).collect())).wait()
    }

    /// The versions in which the block at `offset` is as it is in `version`.
    pub fn version_range(
        &self,
        volume: &Volume,
        offset: u64,
        version: Stamp,
    ) -> Result<RangeInclusive<Stamp>, Error> {
        let mut costs = self.costs(volume, offset, Bounds::exactly(version))?;
        costs.pop().map(|cost| cost.versions).ok_or_else(Error::bad_answer)
    }

    /// Opens a version that the volume keeps, to read. Or opens one above its latest, to write.
    pub fn open_snapshot(&self, volume: &Volume, version: Stamp) -> Result<Snapshot, Error> {
        if version == Stamp::ANY {
            return Err(IoError::Superseded.into());
        }
        let tx = self.begin(Isolation::Snapshot)?;
        let pin = Query::Pin { volume: self.id_of(volume), handle: tx.handle(), stamp: version };
        let writable = match self.ask(pin, |_| Ok(())).wait() {
            Err(Error::Store(IoError::NotYet)) if !volume.read_only => true,
            pinned => pinned.map(|()| false)?,
        };
        Ok(Snapshot { tx, volume: volume.clone(), version, writable })
    }
}

/// One version of a volume, which is kept while this is open, within the limits of a transaction.
/// Dropping it writes nothing.
pub struct Snapshot {
    tx: Transaction,
    volume: Volume,
    version: Stamp,
    writable: bool,
}

impl Snapshot {
    /// Whether it is a new version. That starts with what the volume had when it was opened.
    pub fn is_writable(&self) -> bool {
        self.writable
    }

    /// Reads any length, its own writes included.
    pub fn read(&mut self, bytes: Range<u64>) -> Result<Vec<u8>, Error> {
        self.tx.read(&self.volume, bytes)
    }

    /// Nobody else sees this before [`Self::close`].
    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<(), Error> {
        match self.writable {
            true => self.tx.write_marked(&self.volume, offset, data),
            false => Err(IoError::Superseded.into()),
        }
    }

    /// Applies its writes, atomically and durably. It fails if the volume has reached its version
    /// meanwhile, or if another has written the same bytes.
    pub fn close(self) -> Result<(), Error> {
        self.tx.commit_as(&self.volume, self.writable.then_some(self.version)).map(drop)
    }
}
