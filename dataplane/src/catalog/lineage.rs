//! Which volumes rest on which, in the form that the shards look it up in.

use std::ops::Range;
use std::sync::Arc;

use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};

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

#[derive(Clone, Copy, Debug)]
struct Node {
    base: Option<Base>,
    active: bool,
}

/// A clone shares what it does not change.
#[derive(Clone, Debug, Default)]
pub(crate) struct Lineage {
    nodes: OrdMap<VolumeId, Node>,
    /// Never empty, and in order of version and identity.
    children: OrdMap<VolumeId, Arc<Vec<(Base, VolumeId)>>>,
    retired: OrdSet<VolumeId>,
}

impl Lineage {
    /// It must not have `id`.
    pub(super) fn insert(&mut self, id: VolumeId, base: Option<Base>, active: bool) {
        self.nodes.insert(id, Node { base, active });
        if !active {
            self.retired.insert(id);
        }
        if let Some(base) = base {
            let siblings = Arc::make_mut(self.children.entry(base.volume).or_default());
            siblings.insert(rank(siblings, base, id), (base, id));
        }
    }

    /// Its children stay, since it may come back.
    pub(super) fn remove(&mut self, id: VolumeId) {
        let Some(node) = self.nodes.remove(&id) else { return };
        self.retired.remove(&id);
        let Some(base) = node.base else { return };
        let siblings = Arc::make_mut(self.children.get_mut(&base.volume).expect("it is one"));
        siblings.remove(rank(siblings, base, id));
        if siblings.is_empty() {
            self.children.remove(&base.volume);
        }
    }

    /// Whether it is active or retired.
    pub(super) fn has(&self, volume: VolumeId) -> bool {
        self.nodes.contains_key(&volume)
    }

    pub(super) fn base(&self, volume: VolumeId) -> Option<Base> {
        self.nodes.get(&volume)?.base
    }

    pub(super) fn has_children(&self, volume: VolumeId) -> bool {
        self.children.contains_key(&volume)
    }

    /// The volume that rests on this one, if exactly one does.
    pub(super) fn only_child(&self, volume: VolumeId) -> Option<(Base, VolumeId)> {
        let [child] = self.children.get(&volume)?[..] else { return None };
        Some(child)
    }

    /// Every volume's base.
    pub(super) fn bases(&self) -> impl Iterator<Item = Base> {
        self.nodes.values().filter_map(|node| node.base)
    }

    /// Whether any volume has a base.
    #[inline]
    pub fn has_bases(&self) -> bool {
        !self.children.is_empty()
    }

    /// In rising order.
    pub fn retired_from(&self, first: VolumeId) -> impl Iterator<Item = VolumeId> {
        let any = (!self.retired.is_empty()).then(|| self.retired.range(first..));
        any.into_iter().flatten().copied()
    }

    /// Whether hosts can read it.
    pub fn is_active(&self, volume: VolumeId) -> bool {
        volume == VolumeId::CATALOG || self.nodes.get(&volume).is_some_and(|node| node.active)
    }

    /// The block that would show through at `key`, and as of when.
    #[inline]
    pub fn below(&self, key: Key) -> Option<(Key, Version)> {
        let base = self.has_bases().then(|| self.base(key.volume))??;
        (key.lba < base.end).then_some((Key { volume: base.volume, ..key }, base.version))
    }

    /// The blocks that `key` would show through at, as it was at any of `versions`.
    pub fn children(
        &self,
        key: Key,
        versions: Range<Version>,
    ) -> impl Iterator<Item = (Base, Key)> {
        let children = self.children.get(&key.volume).map_or(&[][..], |children| children);
        let later =
            &children[children.partition_point(|(base, _)| base.version < versions.start)..];
        let within = later.iter().take_while(move |(base, _)| base.version < versions.end);
        within
            .filter(move |(base, _)| key.lba < base.end)
            .map(move |&(base, volume)| (base, Key { volume, ..key }))
    }
}

fn rank(siblings: &[(Base, VolumeId)], base: Base, id: VolumeId) -> usize {
    siblings.partition_point(|&(other, sibling)| (other.version, sibling) < (base.version, id))
}
