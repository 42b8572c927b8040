//! The roles of a store's devices, whatever stands for a device.

use serde::{Deserialize, Serialize};

/// Devices that act as one: a stripe of columns, each a mirror of one or more sides.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Array<T>(pub Vec<Vec<T>>);

impl<T> Array<T> {
    /// The most sides of a mirror.
    pub const SIDES_MAX: usize = 4;

    /// One device alone.
    pub fn single(device: T) -> Self {
        Self(vec![vec![device]])
    }

    /// Every device, column by column.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().flatten()
    }

    /// How many devices hold each block, at least.
    pub fn copies(&self) -> usize {
        self.0.iter().map(Vec::len).min().unwrap_or(0)
    }

    /// The same shape, with something else for each device.
    pub fn map<'a, U>(&'a self, mut convert: impl FnMut(&'a T) -> U) -> Array<U> {
        Array(self.0.iter().map(|sides| sides.iter().map(&mut convert).collect()).collect())
    }

    /// The same shape, with `devices` in it.
    ///
    /// # Panics
    /// If there are too few.
    pub fn fill<U: Clone>(&self, devices: &[U]) -> Array<U> {
        let mut devices = devices.iter();
        self.map(|_| devices.next().expect("one for each place").clone())
    }

    /// As the command line spells it: `A,B` is a mirror, and `A+B` a stripe.
    pub fn spell(&self, name: impl Fn(&T) -> String) -> String {
        let columns: Vec<_> = self.map(name).0.iter().map(|sides| sides.join(",")).collect();
        columns.join("+")
    }
}

/// All the devices of a store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topology<T> {
    /// The chain, in order.
    pub links: Vec<Array<T>>,
    /// Where checkpoints go, if not on the links.
    pub meta: Option<Array<T>>,
    /// The second tier of the cache.
    pub cache: Option<T>,
}

impl<T> Topology<T> {
    /// A chain of single devices, and nothing else.
    pub fn chain(links: impl IntoIterator<Item = T>) -> Self {
        Self { links: links.into_iter().map(Array::single).collect(), meta: None, cache: None }
    }

    /// Every device: the links', the metadata's, then the cache.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.links.iter().chain(&self.meta).flat_map(Array::iter).chain(&self.cache)
    }

    /// Like [`Array::fill`].
    pub fn fill<U: Clone>(&self, devices: &[U]) -> Topology<U> {
        let mut devices = devices.iter();
        self.map(|_| devices.next().expect("one for each place").clone())
    }

    /// The same shape, with something else for each device, in the order of [`Self::iter`].
    pub fn map<'a, U>(&'a self, mut convert: impl FnMut(&'a T) -> U) -> Topology<U> {
        Topology {
            links: self.links.iter().map(|link| link.map(&mut convert)).collect(),
            meta: self.meta.as_ref().map(|meta| meta.map(&mut convert)),
            cache: self.cache.as_ref().map(convert),
        }
    }
}
