//! A shared log, after CORFU: positions that are each written once, and a sequencer that deals them out.
//!
//! ```no_run
//! use skink_apps::log::Log;
//! use skink_client::{Client, Options};
//!
//! let client = Client::connect(Options::new("127.0.0.1:4420".parse().unwrap()))?;
//! let log = Log::open(&client, &client.volume("events")?)?;
//! let position = log.append(b"hello")?;
//! assert_eq!(log.read(position)?, b"hello");
//! # Ok::<(), skink_apps::Error>(())
//! ```

mod cluster;
mod epochs;
mod etcd;
mod gather;
mod layout;
mod sheet;
mod unit;
mod view;

use std::fmt;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};

pub use cluster::Cluster;
use cluster::Members;
use etcd::Revision;
use gather::Gathering;
use layout::Layout;
use serde::{Deserialize, Serialize};
use sheet::Cell;
use skink_client::{Client, Count, IoError, Volume};
use unit::Unit;
pub use view::{Chain, NODES_MAX, Node, View};

use crate::{Checked, Error, Result};

/// The longest entry. The shortest is empty.
pub const ENTRY_BYTES_MAX: usize = 1 << 20;

/// A place in a log, from 0 to 2⁶⁴ − 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Position(pub u64);

/// Counts a log's seals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

impl Epoch {
    const ANY: Self = Self(u64::MAX);
    /// The highest that can be asked for, which leaves room for any number of recoveries.
    const CHOSEN_MAX: Self = Self(i64::MAX as u64);
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

enum Home {
    Alone(Unit),
    Cluster(Box<Members>),
}

impl Home {
    fn unit(&self, node: &Node) -> Result<Unit> {
        match self {
            Self::Alone(unit) => Ok(unit.clone()),
            Self::Cluster(members) => members.unit(node),
        }
    }
}

struct Shared {
    home: Home,
    known: Mutex<Arc<(View, Revision)>>,
}

/// A log, on one volume or on several appliances. Each change is durable when it returns, and nothing
/// is read before it is durable.
///
/// Clones share their connections, and their appends go together. For threads that read at once, open it
/// once for each.
#[derive(Clone)]
pub struct Log {
    shared: Arc<Shared>,
    gathering: Arc<Gathering>,
    pinned: Option<Epoch>,
}

/// An entry on its way into the log.
struct Appending {
    cell: Cell,
    /// Where it has been tried.
    position: Option<Position>,
    result: Option<Result<Position>>,
}

fn entry(data: Vec<u8>) -> Cell {
    Cell::Entry { nonce: fastrand::u32(..), data }
}

fn checked(data: &[u8]) -> Result<Vec<u8>> {
    (data.len() <= ENTRY_BYTES_MAX).then(|| data.to_vec()).ok_or(Error::EntryTooLong)
}

fn refusal(position: Position, found: &Cell) -> Error {
    match found {
        Cell::Entry { .. } => Error::AlreadyWritten(position),
        Cell::Filled => Error::Filled(position),
        Cell::Trimmed => Error::Trimmed(position),
    }
}

impl Log {
    fn at_home(home: Home, view: View, revision: Revision) -> Self {
        let shared = Arc::new(Shared { home, known: Mutex::new(Arc::new((view, revision))) });
        Self { shared, gathering: Arc::default(), pinned: None }
    }

    fn alone(unit: Unit, epoch: Epoch) -> Self {
        let node = Node { address: (Ipv4Addr::UNSPECIFIED, 0).into(), identity: unit.identity() };
        let view = View { epoch, ..View::new(0, vec![node], 1) };
        Self::at_home(Home::Alone(unit), view, Revision::default())
    }

    fn home(&self) -> &Home {
        &self.shared.home
    }

    fn started(self) -> Result<Self> {
        self.seal(None).map(|_| self)
    }

    /// Makes an empty one, on a volume of at least 1 MiB. Unless `force`, that must be blank.
    pub fn format(client: &Client, volume: &Volume, force: bool) -> Result<Self> {
        Self::alone(Unit::format(client, volume, 0, force.into())?, Epoch(0)).started()
    }

    /// Opens one that lies on one volume, or a snapshot or a replica of that.
    pub fn open(client: &Client, volume: &Volume) -> Result<Self> {
        match Unit::open(client, volume)? {
            (_, state) if state.cluster() != 0 => Err(Error::Clustered),
            // The epoch that it was opened with may not be durable.
            (unit, _) => unit.confirm(Epoch::ANY).map(|state| Self::alone(unit, state.epoch())),
        }
    }

    /// Verifies a snapshot of a volume that has a log or a share of one, and reads every entry.
    pub fn check(client: &Client, volume: &Volume) -> Result<Checked> {
        Unit::open(client, volume)?.0.check()
    }

    /// The same log, for calls that fail with [`Error::StaleEpoch`] in any other epoch. Otherwise calls
    /// follow it from one to the next.
    pub fn in_epoch(&self, epoch: Epoch) -> Self {
        Self { shared: self.shared.clone(), gathering: Arc::default(), pinned: Some(epoch) }
    }

    /// The present epoch.
    pub fn epoch(&self) -> Result<Epoch> {
        Ok(self.refresh()?.0.epoch)
    }

    /// The present layout, if it lies on several appliances.
    pub fn view(&self) -> Result<Option<View>> {
        let is_spread = matches!(self.home(), Home::Cluster(_));
        is_spread.then(|| Ok(self.refresh()?.0.clone())).transpose()
    }

    /// Gives an entry a position after all appends that had returned. If it fails because an appliance
    /// cannot be reached, or over several for any reason, the entry may be in the log all the same.
    pub fn append(&self, data: &[u8]) -> Result<Position> {
        self.gathering.append(checked(data)?, |entries| self.append_entries(entries))
    }

    /// Appends several with the round trips of one. They need not end up side by side, nor in order if a
    /// reader fills their positions.
    pub fn append_all(&self, entries: &[impl AsRef<[u8]>]) -> Vec<Result<Position>> {
        match entries.iter().map(|it| checked(it.as_ref())).collect() {
            Ok(entries) => self.append_entries(entries),
            Err(error) => vec![Err(error); entries.len()],
        }
    }

    fn append_entries(&self, entries: Vec<Vec<u8>>) -> Vec<Result<Position>> {
        let start = |data| Appending { cell: entry(data), position: None, result: None };
        let mut all: Vec<_> = entries.into_iter().map(start).collect();
        let mut outcome = Ok(());
        for some in all.chunk_by_mut(chunked()) {
            while outcome.is_ok() && some.iter().any(|it| it.result.is_none()) {
                outcome = self.attempt(|layout| try_appending(layout, some));
            }
        }
        all.into_iter()
            .map(|it| it.result.unwrap_or_else(|| Err(outcome.clone().expect_err("it has failed"))))
            .collect()
    }

    /// The entry at a position. It fails with [`Error::Unwritten`], [`Error::Filled`] or [`Error::Trimmed`].
    pub fn read(&self, position: Position) -> Result<Vec<u8>> {
        match self.attempt(|layout| layout.get(position))? {
            Some(Cell::Entry { data, .. }) => Ok(data),
            Some(other) => Err(refusal(position, &other)),
            None => Err(Error::Unwritten(position)),
        }
    }

    fn put(&self, position: Position, cell: &Cell) -> Result<()> {
        let next = position.0.checked_add(1).ok_or(Error::LastPosition)?;
        let put = |layout: &Layout<'_>| {
            layout.count(Count::Reach(next)).and_then(|_| layout.put(&[(position, cell)]))
        };
        self.attempt(put)?.remove(0).map_or(Ok(()), |found| Err(refusal(position, &found)))
    }

    /// Writes an entry at a position that has been given nothing. Like the next three, it moves the tail past that.
    pub fn write(&self, position: Position, data: &[u8]) -> Result<()> {
        self.put(position, &entry(checked(data)?))
    }

    /// Sees to it that a position will never have an entry. It fails with [`Error::AlreadyWritten`] if it has
    /// one, which can then be read.
    pub fn fill(&self, position: Position) -> Result<()> {
        self.put(position, &Cell::Filled)
    }

    /// Gives up a position, and frees its entry's space.
    pub fn trim(&self, position: Position) -> Result<()> {
        self.put(position, &Cell::Trimmed)
    }

    /// Gives up all positions before this one.
    pub fn trim_before(&self, position: Position) -> Result<()> {
        self.attempt(|layout| {
            layout.count(Count::Reach(position.0)).and_then(|_| layout.trim_before(position))
        })
    }

    /// The next append's position, which is past all that have been given anything.
    pub fn tail(&self) -> Result<Position> {
        self.attempt(|layout| layout.tail())
    }

    /// Begins the next epoch or the given one, after which nothing of an earlier one is written. Returns
    /// it, and the tail then.
    pub fn seal(&self, epoch: Option<Epoch>) -> Result<(Epoch, Position)> {
        if epoch > Some(Epoch::CHOSEN_MAX) {
            return Err(Error::LastEpoch);
        }
        self.reconfigure(epoch, |_| ()).map(|(view, tail)| (view.epoch, tail))
    }
}

/// Cuts entries into runs that one transaction can take, so that one that fails has written none of its own.
fn chunked() -> impl FnMut(&Appending, &Appending) -> bool {
    let (mut bytes, mut count) = (0, 0);
    move |last, next| {
        (bytes, count) = (bytes + last.cell.data().len(), count + 1);
        let fits = bytes + next.cell.data().len() <= ENTRY_BYTES_MAX && count < unit::CELLS_MAX;
        (bytes, count) = if fits { (bytes, count) } else { (0, 0) };
        fits
    }
}

/// Finds out which entries an earlier try has written. The others give their positions up, since those may
/// be from a sequencer that had been replaced, and so lie before appends that had returned.
fn resolve(layout: &Layout<'_>, all: &mut [Appending]) -> Result<()> {
    let tail = layout.count(Count::Take(0))?;
    all.iter_mut().for_each(|it| _ = it.position.take_if(|position| *position >= tail));
    let cells: Vec<_> = all.iter().filter_map(|it| Some((it.position?, &Cell::Filled))).collect();
    let found = layout.put(&cells)?;
    for (appending, found) in all.iter_mut().filter(|it| it.position.is_some()).zip(found) {
        let position = appending.position.take().expect("it has one");
        appending.result = match found {
            Some(cell) if cell == appending.cell => Some(Ok(position)),
            // It may have been read there, so it must not come twice.
            Some(Cell::Trimmed) => Some(Err(Error::Trimmed(position))),
            _ => None,
        };
    }
    Ok(())
}

/// Those that have no result afterwards have lost their positions.
fn try_appending(layout: &Layout<'_>, all: &mut [Appending]) -> Result<()> {
    if all.iter().any(|it| it.position.is_some()) {
        resolve(layout, all)?;
    }
    let mut open: Vec<_> = all.iter_mut().filter(|it| it.result.is_none()).collect();
    let first = layout.count(Count::Take(open.len() as u64)).map_err(|error| match error {
        Error::Client(skink_client::Error::Store(IoError::OutOfRange)) => Error::LastPosition,
        error => error,
    })?;
    let positions = || (first.0..u64::MAX).map(Position);
    open.iter_mut().zip(positions()).for_each(|(it, position)| it.position = Some(position));
    let others =
        layout.put(&positions().zip(open.iter().map(|it| &it.cell)).collect::<Vec<_>>())?;
    for (appending, found) in open.into_iter().zip(others) {
        appending.result = appending.position.take().filter(|_| found.is_none()).map(Ok);
    }
    Ok(())
}
