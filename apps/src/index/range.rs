//! Walks a range of the index from either end, a leaf at a time.

use std::collections::VecDeque;
use std::ops::Bound;

use super::{Entry, tree};
use crate::space::Space;
use crate::{Error, Result};

pub(crate) struct Cursor {
    /// The positions that have yet to be read, up to but not including the second.
    rest: Option<(Vec<u8>, Option<Vec<u8>>)>,
    front: VecDeque<Entry>,
    back: VecDeque<Entry>,
}

impl Space<'_> {
    /// Up to `most` entries of a tree, from `low` up to but not including `high`.
    pub fn list(&mut self, low: &[u8], high: &[u8], most: usize) -> Result<Vec<Entry>> {
        let mut cursor = Cursor::new(Bound::Included(low), Bound::Excluded(high));
        std::iter::from_fn(|| cursor.next(self).transpose()).take(most).collect()
    }
}

impl Cursor {
    pub fn new(low: Bound<&[u8]>, high: Bound<&[u8]>) -> Self {
        let after = |key: &[u8]| [key, &[0]].concat();
        let low = match low {
            Bound::Included(key) => key.to_vec(),
            Bound::Excluded(key) => after(key),
            Bound::Unbounded => Vec::new(),
        };
        let high = match high {
            Bound::Included(key) => Some(after(key)),
            Bound::Excluded(key) => Some(key.to_vec()),
            Bound::Unbounded => None,
        };
        Self { rest: Some((low, high)), front: VecDeque::new(), back: VecDeque::new() }
    }

    /// Reads the leaf at one end of the rest. After an error there is no rest.
    fn fill(&mut self, space: &mut Space<'_>, forward: bool) -> Result<()> {
        let Some((low, high)) =
            self.rest.take().filter(|(low, high)| high.as_ref().is_none_or(|high| low < high))
        else {
            return Ok(());
        };
        let leaf = match forward {
            true => space.leaf_at(&low)?,
            false if space.is_hashed() => return Err(Error::Unordered),
            false => tree::leaf(space, high.as_deref().map_or(Bound::Unbounded, Bound::Excluded))?,
        };
        leaf.page.guard_all(space)?;
        let mut entries = leaf.page.entries();
        entries.retain(|(key, _)| {
            space.is_hashed() || low <= *key && high.as_ref().is_none_or(|high| key < high)
        });
        if forward {
            (self.front, self.rest) = (entries.into(), leaf.high.map(|next| (next, high)));
        } else {
            (self.back, self.rest) = (entries.into(), Some((low, Some(leaf.low))));
        }
        Ok(())
    }

    pub fn next(&mut self, space: &mut Space<'_>) -> Result<Option<Entry>> {
        while self.front.is_empty() && self.rest.is_some() {
            self.fill(space, true)?;
        }
        Ok(self.front.pop_front().or_else(|| self.back.pop_front()))
    }

    pub fn next_back(&mut self, space: &mut Space<'_>) -> Result<Option<Entry>> {
        while self.back.is_empty() && self.rest.is_some() {
            self.fill(space, false)?;
        }
        Ok(self.back.pop_back().or_else(|| self.front.pop_back()))
    }
}
