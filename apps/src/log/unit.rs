//! One volume's share of a log: write-once positions, behind an epoch.
//!
//! Nothing here answers with what a power cut could still undo.

use std::mem::offset_of;
use std::ops::Bound;

use skink_client::{Client, Count, Term, Volume};
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::sheet::{Cell, Sheet};
use super::{ENTRY_BYTES_MAX, Epoch, Position};
use crate::allocator::Census;
use crate::index::Cursor;
use crate::space::{Block, Extent, Space};
use crate::store::{Erase, Kind, Store};
use crate::{Checked, Error, Result};

/// What one transaction takes, with a mebibyte of entries at most. A trim may touch a bitmap of its own.
pub(super) const CELLS_MAX: usize = 1024;
const TRIMS_MAX: usize = 128;
const SHEETS_MAX: usize = 8;

type Cells = Vec<(Position, Cell)>;

/// The start of block 0.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct State {
    kind: [u8; 16],
    seed: [u8; 16],
    epoch: U64,
    /// All before this position is trimmed.
    floor: U64,
    /// The log over several appliances that it is part of, or 0.
    cluster: U64,
    /// The highest [`View::since`](super::View) that it has been part of.
    since: U64,
}

impl State {
    const BYTES: std::ops::Range<u64> = 0..size_of::<Self>() as u64;

    pub fn epoch(&self) -> Epoch {
        Epoch(self.epoch.get())
    }

    pub fn floor(&self) -> Position {
        Position(self.floor.get())
    }

    pub fn cluster(&self) -> u64 {
        self.cluster.get()
    }

    pub fn since(&self) -> Epoch {
        Epoch(self.since.get())
    }

    /// Unless it is sealed or formatted meanwhile.
    pub fn erasable(&self) -> Erase {
        Erase::Starting(self.as_bytes().to_vec())
    }

    fn write(&self, space: &mut Space<'_>) -> Result<()> {
        space.write(0, self.as_bytes())
    }
}

#[derive(Clone)]
pub(super) struct Unit {
    store: Store,
    cluster: u64,
}

/// How many of the cells fit in one transaction.
fn fitting(cells: &[(Position, &Cell)]) -> usize {
    let (mut bytes, mut trims, mut sheets) = (0, 0, Vec::new());
    let fits = |(position, cell): &&(Position, &Cell)| {
        (bytes, trims) = (bytes + cell.data().len(), trims + usize::from(**cell == Cell::Trimmed));
        sheets.extend(Some(position.sheet()).filter(|it| sheets.last() != Some(it)));
        bytes <= ENTRY_BYTES_MAX && trims <= TRIMS_MAX && sheets.len() <= SHEETS_MAX
    };
    cells.iter().take(CELLS_MAX).take_while(fits).count().max(1)
}

fn sheet_from(space: &mut Space<'_>, number: u64) -> Result<Option<Sheet>> {
    let entry =
        Cursor::new(Bound::Included(&number.to_be_bytes()), Bound::Unbounded).next(space)?;
    entry.map(|(key, value)| Sheet::load(space, &key, &value)).transpose()
}

fn tail_of(space: &mut Space<'_>, state: &State) -> Result<Position> {
    let mut cursor = Cursor::new(Bound::Unbounded, Bound::Unbounded);
    let last = cursor.next_back(space)?.map(|(key, value)| Sheet::load(space, &key, &value));
    let last = last.transpose()?.and_then(|sheet| Some(sheet.position(sheet.taken().next_back()?)));
    Ok(last.map_or(Position(0), |last| Position(last.0.saturating_add(1))).max(state.floor()))
}

impl Unit {
    pub fn format(client: &Client, volume: &Volume, cluster: u64, erase: Erase) -> Result<Self> {
        let enlist = |space: &mut Space<'_>| {
            space.write(offset_of!(State, cluster) as u64, &cluster.to_le_bytes())
        };
        Store::format(client, volume, Kind::Log, erase, enlist).map(|store| Self { store, cluster })
    }

    /// With its state, which may not be durable yet.
    pub fn open(client: &Client, volume: &Volume) -> Result<(Self, State)> {
        let store = Store::open(client, volume, &[Kind::Log])?;
        let state =
            State::read_from_bytes(&client.read(volume, State::BYTES)?).expect("it has that size");
        Ok((Self { store, cluster: state.cluster() }, state))
    }

    pub fn volume(&self) -> &Volume {
        &self.store.shared.volume
    }

    /// It differs after a new format, and after a rollback.
    pub fn identity(&self) -> u64 {
        self.store.shared.hash(&self.volume().id.0.to_le_bytes())
    }

    /// Fails if it has been sealed past `epoch`.
    fn state(&self, space: &mut Space<'_>, epoch: Epoch) -> Result<State> {
        space.guard(State::BYTES)?;
        let (state, _) =
            State::read_from_prefix(&space.read_block(Block(0))?).expect("it is longer");
        match () {
            () if state.seed != self.store.shared.seed || state.cluster() != self.cluster => {
                Err(Error::Replaced)
            }
            () if state.epoch() > epoch => Err(Error::StaleEpoch(state.epoch())),
            () => Ok(state),
        }
    }

    /// The flush covers all that the transaction sees, and its reads fail if there was a crash before that.
    fn look<T>(
        &self,
        epoch: Epoch,
        mut work: impl FnMut(&mut Space<'_>, State) -> Result<T>,
    ) -> Result<T> {
        self.store.look(|mut space| {
            self.store.client.flush()?;
            let state = self.state(&mut space, epoch)?;
            work(&mut space, state)
        })
    }

    fn change<T>(
        &self,
        epoch: Epoch,
        near: Option<Position>,
        mut work: impl FnMut(&mut Space<'_>, State) -> Result<T>,
    ) -> Result<T> {
        self.store.run(|mut space| {
            let key = near.map(|position| position.sheet().to_be_bytes());
            space.expect_with([Block(0)], key.iter());
            let state = self.state(&mut space, epoch)?;
            let outcome = work(&mut space, state)?;
            // With no commit to do so, it must vouch for what it has seen as `look` does.
            if space.mark() == 0 {
                self.store.client.flush()?;
                space.read(State::BYTES)?;
            }
            Ok(outcome)
        })
    }

    /// Its state, unless it has been sealed past `epoch`.
    pub fn confirm(&self, epoch: Epoch) -> Result<State> {
        self.look(epoch, |_, state| Ok(state))
    }

    pub fn get(&self, epoch: Epoch, position: Position) -> Result<Option<Cell>> {
        self.look(epoch, |space, state| match position < state.floor() {
            true => Ok(Some(Cell::Trimmed)),
            false => Sheet::find(space, position.sheet())?
                .map_or(Ok(None), |sheet| sheet.get(space, position.slot())),
        })
    }

    /// Gives each position its cell, if it has none or that is a trim. Returns what those that have
    /// another have. No position may come twice.
    pub fn put(&self, epoch: Epoch, mut cells: &[(Position, &Cell)]) -> Result<Vec<Option<Cell>>> {
        let mut others = Vec::new();
        while !cells.is_empty() {
            let some = cells.split_off(..fitting(cells)).expect("they are there");
            others.append(&mut self.change(epoch, Some(some[0].0), |space, state| {
                let sheets = some.chunk_by(|a, b| a.0.sheet() == b.0.sheet());
                let found = sheets.map(|cells| put_in_sheet(space, state.floor(), cells));
                Ok(found.collect::<Result<Vec<_>>>()?.concat())
            })?);
        }
        Ok(others)
    }

    /// One past the last position that has been given anything.
    pub fn tail(&self, epoch: Epoch) -> Result<Position> {
        self.look(epoch, |space, state| tail_of(space, &state))
    }

    /// Refuses earlier epochs from now on. Returns whether it was this call that began `epoch`.
    pub fn seal(&self, epoch: Epoch) -> Result<bool> {
        self.change(epoch, None, |space, state| match state.epoch() == epoch {
            true => Ok(false),
            false => State { epoch: epoch.0.into(), ..state }.write(space).map(|()| true),
        })
    }

    /// Notes that etcd has a view whose members have been the same `since`.
    pub fn settle(&self, epoch: Epoch, since: Epoch) -> Result<()> {
        self.change(epoch, None, |space, state| match state.since() < since {
            true => State { since: since.0.into(), ..state }.write(space),
            false => Ok(()),
        })
    }

    /// Ends its use as a log of its own, unless it has had an entry. Returns its state then.
    pub fn enlist(&self, cluster: u64) -> Result<State> {
        self.change(Epoch::ANY, None, |space, state| {
            let enlisted = State { cluster: cluster.into(), ..state };
            match tail_of(space, &state)? {
                Position(0) => enlisted.write(space).map(|()| enlisted),
                _ => Err(Error::InUse("a shared log")),
            }
        })
    }

    pub fn trim_before(&self, epoch: Epoch, floor: Position) -> Result<()> {
        self.change(epoch, None, |space, state| match state.floor() < floor {
            true => State { floor: floor.0.into(), ..state }.write(space),
            false => Ok(()),
        })?;
        while self.change(epoch, None, |space, state| clear_some(space, state.floor()))? {}
        Ok(())
    }

    /// What the first sheet at or after `from` has of the positions from there that are `wanted`, up to
    /// about a mebibyte; and where to go on from.
    pub fn some_from(
        &self,
        epoch: Epoch,
        from: Position,
        wanted: impl Fn(Position) -> bool,
    ) -> Result<(Cells, Option<Position>)> {
        self.look(epoch, |space, state| {
            let (from, mut cells, mut bytes) = (from.max(state.floor()), Vec::new(), 0);
            let Some(sheet) = sheet_from(space, from.sheet())? else { return Ok((cells, None)) };
            for position in sheet.taken().map(|slot| sheet.position(slot)) {
                if bytes > ENTRY_BYTES_MAX {
                    return Ok((cells, Some(position)));
                } else if position >= from && wanted(position) {
                    let cell = sheet.get(space, position.slot())?.expect("it is taken");
                    bytes += cell.data().len();
                    cells.push((position, cell));
                }
            }
            Ok((cells, sheet.position(super::sheet::SLOTS - 1).0.checked_add(1).map(Position)))
        })
    }

    pub fn count(&self, epoch: Epoch, count: Count) -> Result<Position> {
        let term = Term(self.store.shared.hash(&epoch.0.to_le_bytes()));
        Ok(Position(self.store.client.count(self.volume(), term, count)?))
    }

    pub fn check(&self) -> Result<Checked> {
        let (mut space, mut census, mut items) = (self.store.snapshot()?, Census::default(), 0);
        let floor = self.state(&mut space, Epoch::ANY)?.floor();
        space.check_index(&mut census, |space, census, (key, value)| {
            let sheet = Sheet::load(space, &key, &value)?;
            items += sheet.entries().filter(|&slot| sheet.position(slot) >= floor).count() as u64;
            census.claim(Extent::of(sheet.block))?;
            sheet.extents()?.into_iter().try_for_each(|extent| {
                census.claim(extent).and_then(|()| space.read(extent.bytes()).map(drop))
            })
        })?;
        Ok(Checked { items, used: census.compare(&mut space)? })
    }
}

fn put_in_sheet(
    space: &mut Space<'_>,
    floor: Position,
    cells: &[(Position, &Cell)],
) -> Result<Vec<Option<Cell>>> {
    let (mut sheet, mut new, mut others) = (None, Vec::new(), Vec::new());
    for &(position, cell) in cells {
        let found = match (position < floor, &mut sheet) {
            (true, _) => Some(Cell::Trimmed),
            (false, Some(sheet)) => Sheet::get(sheet, space, position.slot())?,
            (false, none) => none
                .insert(Sheet::find_or_add(space, position.sheet())?)
                .get(space, position.slot())?,
        };
        others.push(match (found, &mut sheet) {
            (None, _) => {
                new.push((position.slot(), cell));
                None
            }
            (Some(found), _) if found == *cell => None,
            (_, Some(sheet)) if *cell == Cell::Trimmed => {
                sheet.trim(space, position.slot()).map(|()| None)?
            }
            (found, _) => found,
        });
    }
    sheet.filter(|_| !new.is_empty()).map_or(Ok(()), |mut sheet| sheet.write(space, &new))?;
    Ok(others)
}

/// Frees some of what lies before `floor`. Returns whether there was any.
fn clear_some(space: &mut Space<'_>, floor: Position) -> Result<bool> {
    let Some(mut sheet) = sheet_from(space, 0)? else { return Ok(false) };
    let due: Vec<_> =
        sheet.entries().filter(|&slot| sheet.position(slot) < floor).take(TRIMS_MAX).collect();
    match due.is_empty() {
        true if sheet.number >= floor.sheet() => return Ok(false),
        true => sheet.remove(space)?,
        false => due.into_iter().try_for_each(|slot| sheet.trim(space, slot))?,
    }
    Ok(true)
}
