//! Which volumes rest on which, in the form that the shards look it up in.

use std::ops::Range;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::Catalog;
use crate::numbers::{Key, Lba, Version, VolumeId};

/// What shows through where a volume has no block of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Base {
    /// Always older, and so with a lower identity.
    pub volume: VolumeId,
    pub version: Version,
    /// Nothing shows through from here on.
    pub end: Lba,
}

#[derive(Default)]
struct Node {
    base: Option<Base>,
    active: bool,
    /// In order of version.
    children: Vec<(Base, VolumeId)>,
}

#[derive(Default)]
pub(crate) struct Lineage {
    nodes: FxHashMap<VolumeId, Node>,
    /// In rising order.
    pub retired: Vec<VolumeId>,
    /// Whether any volume has a base.
    pub has_bases: bool,
}

impl Lineage {
    pub fn of(catalog: &Catalog) -> Self {
        let mut lineage = Self::default();
        for (id, base, active) in catalog.family().chain([(VolumeId::CATALOG, None, true)]) {
            let (base, node) =
                (base.filter(|base| base.volume < id), lineage.nodes.entry(id).or_default());
            (node.base, node.active) = (base, active);
            lineage.retired.extend((!active).then_some(id));
            if let Some(base) = base {
                lineage.nodes.entry(base.volume).or_default().children.push((base, id));
                lineage.has_bases = true;
            }
        }
        lineage.retired.sort_unstable();
        lineage
            .nodes
            .values_mut()
            .for_each(|node| node.children.sort_by_key(|(base, _)| base.version));
        lineage
    }

    /// Whether hosts can read it.
    pub fn is_active(&self, volume: VolumeId) -> bool {
        self.nodes.get(&volume).is_some_and(|node| node.active)
    }

    /// The block that would show through at `key`, and as of when.
    #[inline]
    pub fn below(&self, key: Key) -> Option<(Key, Version)> {
        let base = self.has_bases.then(|| self.nodes.get(&key.volume)?.base)??;
        (key.lba < base.end).then_some((Key { volume: base.volume, ..key }, base.version))
    }

    /// The blocks that `key` would show through at, as it was at any of `versions`.
    pub fn children(
        &self,
        key: Key,
        versions: Range<Version>,
    ) -> impl Iterator<Item = (Base, Key)> {
        let children = self.nodes.get(&key.volume).map_or(&[][..], |node| &node.children);
        let later =
            &children[children.partition_point(|(base, _)| base.version < versions.start)..];
        let within = later.iter().take_while(move |(base, _)| base.version < versions.end);
        within
            .filter(move |(base, _)| key.lba < base.end)
            .map(move |&(base, volume)| (base, Key { volume, ..key }))
    }
}
