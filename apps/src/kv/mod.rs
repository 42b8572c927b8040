//! A key-value store, under a hash table or a B-tree.

mod session;
mod value;

use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

pub use session::KvSession;
use skink_client::{Client, Combiner, Session, Transaction, Volume};
use value::Value;

use crate::allocator::Census;
use crate::index::Cursor;
use crate::space::Space;
use crate::store::{Kind, Store};
use crate::{Checked, Error, Result};

/// The longest key. The shortest is empty.
pub const KEY_BYTES_MAX: usize = 1024;
/// The longest value, which leaves a quarter of a transaction for the index.
pub const VALUE_BYTES_MAX: usize = 3 << 19;

/// How keys are found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Index {
    /// By their hashes, in no order.
    Hash,
    /// In the order of their bytes.
    BTree,
}

/// Changes that take effect together, in order. They must fit in a transaction.
#[derive(Clone, Debug, Default)]
pub struct Batch(Vec<Change>);

/// A key, and its value or none.
type Change = (Vec<u8>, Option<Vec<u8>>);

impl Batch {
    /// Adds a put.
    pub fn put(&mut self, key: &[u8], value: &[u8]) -> &mut Self {
        self.0.push((key.to_vec(), Some(value.to_vec())));
        self
    }

    /// Adds a deletion.
    pub fn delete(&mut self, key: &[u8]) -> &mut Self {
        self.0.push((key.to_vec(), None));
        self
    }
}

/// A key-value store. Each change is durable when it returns.
#[derive(Clone)]
pub struct Kv(Store, Arc<Combiner<Change, bool>>);

impl Kv {
    /// Makes an empty one, on a volume of at least 1 MiB. Unless `force`, that must be blank.
    pub fn format(client: &Client, volume: &Volume, index: Index, force: bool) -> Result<Self> {
        let kind = if index == Index::Hash { Kind::Hash } else { Kind::Tree };
        Store::format(client, volume, kind, force, |_| Ok(()))
            .map(|store| Self(store, Arc::default()))
    }

    /// Opens one, or a volume's snapshot or replica of one.
    pub fn open(client: &Client, volume: &Volume) -> Result<Self> {
        Store::open(client, volume, &[Kind::Hash, Kind::Tree])
            .map(|store| Self(store, Arc::default()))
    }

    /// The same store through another client, for another thread. They share what they know of the
    /// index, and their puts and deletions share transactions.
    pub fn with_client(&self, client: &Client) -> Self {
        Self(self.0.with_client(client), self.1.clone())
    }

    /// Which index it has.
    pub fn index(&self) -> Index {
        if self.0.shared.kind == Kind::Hash { Index::Hash } else { Index::BTree }
    }

    /// The key's value.
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.0.look(|space| View(space).get(key))
    }

    /// Gives the key this value.
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.change(key, Some(value)).map(drop)
    }

    /// Returns whether it had the key.
    pub fn delete(&self, key: &[u8]) -> Result<bool> {
        self.change(key, None)
    }

    fn change(&self, key: &[u8], value: Option<&[u8]>) -> Result<bool> {
        let (key, value) = (checked(key)?.to_vec(), checked_value(value)?.map(<[u8]>::to_vec));
        let bytes = value.as_ref().map_or(0, Vec::len);
        self.1.run(&self.0.client, (key, value), bytes, |tx, changes| {
            apply(&mut self.0.within(tx), changes)
        })
    }

    /// Applies all of the batch, or none.
    pub fn write(&self, batch: &Batch) -> Result<()> {
        self.0.run(|space| View(space).write(batch))
    }

    /// The store as it is now, to read for as long as a transaction lasts.
    pub fn snapshot(&self) -> Result<View<'_>> {
        self.0.snapshot().map(View)
    }

    /// The store as part of a transaction, which becomes serializable if this writes.
    pub fn within<'a>(&'a self, tx: &'a mut Transaction) -> View<'a> {
        View(self.0.within(tx))
    }

    /// The store at the consistency level of a session with its volume, key by key.
    pub fn session(&self, session: Session) -> KvSession {
        KvSession::new(self.0.clone(), session)
    }

    /// Verifies a snapshot of the whole store, and reads every value.
    pub fn check(&self) -> Result<Checked> {
        let (mut space, mut census, mut items) = (self.0.snapshot()?, Census::default(), 0);
        space.check_index(&mut census, |space, census, (_, stored)| {
            items += 1;
            let value = Value::parse(space, &stored)?;
            value.extents().into_iter().try_for_each(|extent| census.claim(extent))?;
            value.read(space).map(drop)
        })?;
        Ok(Checked { items, used: census.compare(&mut space)? })
    }
}

fn checked(key: &[u8]) -> Result<&[u8]> {
    (key.len() <= KEY_BYTES_MAX).then_some(key).ok_or(Error::KeyTooLong)
}

/// A store at one moment: in a transaction, or read-only in a snapshot.
pub struct View<'a>(Space<'a>);

impl<'a> View<'a> {
    /// The key's value.
    pub fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let stored = self.0.get(checked(key)?)?;
        stored.map(|stored| Value::parse(&mut self.0, &stored)?.read(&mut self.0)).transpose()
    }

    /// Gives the key this value.
    pub fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.0.atomically(|space| set(space, key, Some(value))).map(drop)
    }

    /// Returns whether it had the key.
    pub fn delete(&mut self, key: &[u8]) -> Result<bool> {
        self.0.atomically(|space| set(space, key, None))
    }

    /// Applies the batch.
    pub fn write(&mut self, batch: &Batch) -> Result<()> {
        self.0.atomically(|space| apply(space, &batch.0)).map(drop)
    }

    /// Every key and its value; in a B-tree in order, and from either end.
    pub fn all(&mut self) -> Entries<'_, 'a> {
        Entries { space: &mut self.0, cursor: Cursor::new(Bound::Unbounded, Bound::Unbounded) }
    }

    /// Those of a B-tree within a range, in order, and from either end.
    pub fn range<K: AsRef<[u8]>>(&mut self, range: impl RangeBounds<K>) -> Result<Entries<'_, 'a>> {
        let cursor =
            Cursor::new(range.start_bound().map(K::as_ref), range.end_bound().map(K::as_ref));
        (!self.0.is_hashed())
            .then_some(Entries { space: &mut self.0, cursor })
            .ok_or(Error::Unordered)
    }
}

fn checked_value(value: Option<&[u8]>) -> Result<Option<&[u8]>> {
    value.is_none_or(|it| it.len() <= VALUE_BYTES_MAX).then_some(value).ok_or(Error::ValueTooLong)
}

/// Returns whether it had each key.
fn apply(space: &mut Space<'_>, changes: &[Change]) -> Result<Vec<bool>> {
    let mut had = Vec::new();
    for changes in changes.chunks(64) {
        space.expect(changes.iter().map(|(key, _)| key));
        for (key, value) in changes {
            had.push(set(space, key, value.as_deref())?);
        }
    }
    Ok(had)
}

fn set(space: &mut Space<'_>, key: &[u8], data: Option<&[u8]>) -> Result<bool> {
    checked_value(data)?;
    let slot = space.slot(checked(key)?)?;
    let old = slot.value.as_ref().map(|stored| Value::parse(space, stored)).transpose()?;
    let (had, stored) = (
        old.is_some(),
        match data {
            Some(data) => Some(Value::store(space, key, data, old)?),
            None => old.map_or(Ok(()), |old| old.free(space)).map(|()| None)?,
        },
    );
    // Even what changes nothing writes something, since what it has seen may not be durable yet.
    let is_in_place = slot.value == stored && data.is_some_and(|data| !Value::is_short(key, data));
    if is_in_place { Ok(had) } else { slot.set(space, stored.as_deref()).map(|()| had) }
}

/// Keys and their values.
pub struct Entries<'v, 'a> {
    space: &'v mut Space<'a>,
    cursor: Cursor,
}

type Pair = (Vec<u8>, Vec<u8>);

impl Entries<'_, '_> {
    fn load(&mut self, entry: Result<Option<Pair>>) -> Option<Result<Pair>> {
        let load =
            |(key, stored): Pair| Ok((key, Value::parse(self.space, &stored)?.read(self.space)?));
        entry.transpose().map(|entry| entry.and_then(load))
    }
}

impl Iterator for Entries<'_, '_> {
    type Item = Result<Pair>;

    fn next(&mut self) -> Option<Self::Item> {
        let entry = self.cursor.next(self.space);
        self.load(entry)
    }
}

impl DoubleEndedIterator for Entries<'_, '_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let entry = self.cursor.next_back(self.space);
        self.load(entry)
    }
}
