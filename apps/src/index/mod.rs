//! A map from keys to short values, in pages under a hash table's directories or a tree's nodes.
//!
//! Either gives each key a *position*, and each leaf a range of positions. That range changes only when
//! the leaf is written whole, so an operation guards its leaf and nothing above it.

mod hash;
mod page;
mod range;
mod tree;

use std::borrow::Cow;
use std::ops::Bound;

use crossbeam_skiplist::SkipMap;
pub(crate) use page::{ENTRY_BYTES_MAX, Entry};
use page::{Page, Pointer, ROOM};
pub(crate) use range::Cursor;

use crate::allocator::Census;
use crate::space::{Block, Space};
use crate::store::Kind;
use crate::{Error, Result};

const ROOT: Block = Block(2);
const HINTS_MAX: usize = 1 << 18;
/// A page that holds less is merged with its neighbour, if they hold no more than the second together.
const SPARSE: usize = ROOM / 4;
const MERGED_MAX: usize = ROOM * 3 / 4;

struct Leaf {
    page: Page,
    low: Vec<u8>,
    /// `None` for the last.
    high: Option<Vec<u8>>,
}

impl Leaf {
    fn covers(&self, position: &[u8]) -> bool {
        *self.low <= *position && self.high.as_ref().is_none_or(|high| *position < **high)
    }
}

/// Leaves that have been seen, by their lowest positions. One whose tag still matches has that range.
#[derive(Default)]
pub(crate) struct Hints(SkipMap<Vec<u8>, (Option<Vec<u8>>, Pointer)>);

impl Hints {
    fn get(&self, position: &[u8]) -> Option<Pointer> {
        let hint = self.0.upper_bound(Bound::Included(position))?;
        let (high, pointer) = hint.value();
        high.as_ref().is_none_or(|high| *position < **high).then_some(*pointer)
    }

    fn note(&self, Leaf { page, low, high }: &Leaf) {
        if self.0.len() >= HINTS_MAX {
            self.0.clear();
        }
        let end = high.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        self.0
            .range::<[u8], _>((Bound::Excluded(&low[..]), end))
            .for_each(|stale| _ = stale.remove());
        self.0.insert(low.clone(), (high.clone(), page.pointer()));
    }
}

/// A key's place in the index, which has been guarded.
pub(crate) struct Slot<'k> {
    key: &'k [u8],
    page: Page,
    pub value: Option<Vec<u8>>,
}

impl Slot<'_> {
    /// Nothing else may have changed the index since the slot was found.
    pub fn set(mut self, space: &mut Space<'_>, value: Option<&[u8]>) -> Result<()> {
        match (self.page.set(space, self.key, value)?, space.is_hashed()) {
            (Some(entries), true) => hash::split(space, self.key, entries),
            (Some(entries), false) => tree::split(space, self.key, entries),
            (None, _) if value.is_some() || self.page.used() >= SPARSE => Ok(()),
            (None, true) => hash::merge(space, self.key),
            (None, false) => tree::merge(space, self.key),
        }
    }
}

impl Space<'_> {
    pub fn is_hashed(&self) -> bool {
        self.shared().kind == Kind::Hash
    }

    pub fn create_index(&mut self) -> Result<()> {
        if self.is_hashed() { hash::create(self) } else { tree::create(self) }
    }

    fn position<'k>(&self, key: &'k [u8]) -> Cow<'k, [u8]> {
        if self.is_hashed() {
            hash::position(self.shared(), key).to_vec().into()
        } else {
            key.into()
        }
    }

    fn leaf_at(&mut self, position: &[u8]) -> Result<Leaf> {
        let leaf = if self.is_hashed() {
            hash::leaf_at(self, position)
        } else {
            tree::leaf(self, Bound::Included(position))
        }?;
        leaf.covers(position)
            .then_some(leaf)
            .ok_or_else(|| Error::damaged("its index is out of order"))
    }

    /// Reads the leaves that these keys are likely to be in, all at once.
    pub fn expect(&mut self, keys: impl Iterator<Item = impl AsRef<[u8]>>) {
        self.expect_with(None, keys);
    }

    /// The same, and these blocks too.
    pub fn expect_with(
        &mut self,
        blocks: impl IntoIterator<Item = Block>,
        keys: impl Iterator<Item = impl AsRef<[u8]>>,
    ) {
        let hinted: Vec<_> =
            keys.filter_map(|key| self.shared().hints.get(&self.position(key.as_ref()))).collect();
        self.prefetch(hinted.into_iter().map(|pointer| Block(pointer.block.get())).chain(blocks));
    }

    pub fn slot<'k>(&mut self, key: &'k [u8]) -> Result<Slot<'k>> {
        let (position, hints) = (self.position(key), &self.shared().hints);
        let mut hinted = None;
        if let Some(pointer) = hints.get(&position) {
            hinted =
                Page::read(self, Block(pointer.block.get()))?.filter(|it| it.pointer() == pointer);
        }
        let page = match hinted {
            Some(page) => page,
            None => self.leaf_at(&position).inspect(|leaf| hints.note(leaf))?.page,
        };
        Ok(Slot { key, value: page.get(self, key)?.map(<[u8]>::to_vec), page })
    }

    pub fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.slot(key).map(|slot| slot.value)
    }

    pub fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.slot(key)?.set(self, value)
    }

    /// Verifies the index, claims its blocks, and visits every entry, in a tree's order.
    pub fn check_index(
        &mut self,
        census: &mut Census,
        mut visit: impl FnMut(&mut Self, &mut Census, Entry) -> Result<()>,
    ) -> Result<()> {
        let mut check_leaf = |space: &mut Self, census: &mut Census, leaf: Leaf| {
            leaf.page.check(space.shared())?;
            leaf.page.entries().into_iter().try_for_each(|entry| {
                match leaf.covers(&space.position(&entry.0)) {
                    true => visit(space, census, entry),
                    false => Err(Error::damaged(format_args!(
                        "block {} has a key of another",
                        leaf.page.block.0
                    ))),
                }
            })
        };
        if self.is_hashed() {
            hash::check(self, census, &mut check_leaf)
        } else {
            tree::check(self, census, &mut check_leaf)
        }
    }
}

type CheckLeaf<'a, 'b> = &'b mut dyn FnMut(&mut Space<'a>, &mut Census, Leaf) -> Result<()>;
