//! Reads that may be stale.

use skink_client::{Reader, Session};

use super::{Batch, View};
use crate::space::{Source, Space};
use crate::store::Store;
use crate::{Error, Result};

/// A key-value store at a session's level of consistency. A value is always whole, as a put left it.
pub struct KvSession {
    store: Store,
    session: Session,
}

impl KvSession {
    pub(super) fn new(store: Store, session: Session) -> Self {
        Self { store, session }
    }

    fn read<T>(
        &mut self,
        key: Option<&[u8]>,
        mut work: impl FnMut(&mut View<'_>) -> Result<T>,
    ) -> Result<T> {
        let object = key.map(|key| self.store.shared.hash(key));
        let mut attempt = |reader: &mut Reader<'_>| {
            let mut read = |bytes| reader.read(bytes);
            work(&mut View(Space::new(&self.store, Source::Stale(&mut read))))
        };
        match self.session.read_object(object, &mut attempt) {
            // That version may be from before the volume was formatted.
            Err(Error::Damaged(_)) => self.session.read_latest_object(object, attempt),
            result => result,
        }
    }

    /// The cheapest value of the key that is fresh enough.
    pub fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read(Some(key), |view| view.get(key))
    }

    /// Runs `work` on one version that is fresh enough for every key. It may run again.
    pub fn view<T>(&mut self, work: impl FnMut(&mut View<'_>) -> Result<T>) -> Result<T> {
        self.read(None, work)
    }

    /// Applies all of the batch or none, at the primary.
    pub fn write(&mut self, batch: &Batch) -> Result<()> {
        let keys: Vec<_> = batch.0.iter().map(|(key, _)| self.store.shared.hash(key)).collect();
        self.session.change_objects(&keys, |tx| View(self.store.within(tx)).write(batch))
    }

    /// Gives the key this value.
    pub fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.write(Batch::default().put(key, value))
    }

    /// Removes the key, if it is there.
    pub fn delete(&mut self, key: &[u8]) -> Result<()> {
        self.write(Batch::default().delete(key))
    }
}
