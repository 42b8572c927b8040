//! A part of the catalog that most changes leave alone, and that editions share until one does not.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use serde::Serialize;

pub(super) fn encoded_bytes(value: &impl Serialize) -> u64 {
    serde_json::to_vec(value).expect("a catalog is plain data").len() as u64
}

#[derive(Clone, Debug, Default)]
pub(super) struct Section<T>(Arc<(T, OnceLock<u64>)>);

impl<T> Deref for Section<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.0
    }
}

impl<T: Clone + Serialize> Section<T> {
    pub fn edit(&mut self) -> &mut T {
        let (value, bytes) = Arc::make_mut(&mut self.0);
        bytes.take();
        value
    }

    /// The room that it takes in a manifest.
    pub fn bytes(&self) -> u64 {
        *self.0.1.get_or_init(|| encoded_bytes(&self.0.0))
    }

    /// Its value, unless that is still `older`'s.
    pub fn since(&self, older: &Self) -> Option<&T> {
        (!Arc::ptr_eq(&self.0, &older.0)).then_some(self)
    }
}

/// New values, and `None` for each key that has gone.
pub(super) type Differences<K, V> = BTreeMap<K, Option<V>>;

impl<K: Clone + Ord + Serialize, V: Clone + PartialEq + Serialize> Section<BTreeMap<K, V>> {
    pub fn differences(&self, older: &Self) -> Differences<K, V> {
        let Some(new) = self.since(older) else { return Differences::new() };
        let changed = new.keys().chain(older.keys()).filter(|key| new.get(key) != older.get(key));
        changed.map(|key| (key.clone(), new.get(key).cloned())).collect()
    }

    pub fn amend(&mut self, differences: &Differences<K, V>) {
        for (key, value) in differences {
            match value {
                Some(value) => self.edit().insert(key.clone(), value.clone()),
                None => self.edit().remove(key),
            };
        }
    }
}
