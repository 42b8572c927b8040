//! A B-tree. An inner node has each child under the lowest key that the child stands for.

use std::ops::Bound;

use zerocopy::{FromBytes, IntoBytes};

use super::page::{Entry, Page, Pointer, bytes_of};
use super::{CheckLeaf, Leaf, MERGED_MAX, ROOT, SPARSE};
use crate::allocator::Census;
use crate::space::{Block, Extent, Space};
use crate::store::Shared;
use crate::{Error, Result};

const LEVELS_MAX: u32 = 64;

fn disordered(node: &Page) -> Error {
    Error::damaged(format_args!("the tree is out of order at block {}", node.block.0))
}

fn child(space: &mut Space<'_>, parent: &Page, pointer: &[u8]) -> Result<Page> {
    let Pointer { block, tag } =
        Pointer::read_from_bytes(pointer).map_err(|_| disordered(parent))?;
    let page = Page::load(space, Block(block.get()), Some(tag))?;
    (parent.level() < LEVELS_MAX && page.level() == parent.level() - 1)
        .then_some(page)
        .ok_or_else(|| disordered(parent))
}

/// From the root to the leaf that has the greatest key up to `end`. Each has its range.
fn descend(space: &mut Space<'_>, end: Bound<&[u8]>) -> Result<Vec<Leaf>> {
    let is_within =
        |key: &[u8]| std::ops::RangeBounds::<[u8]>::contains(&(Bound::Unbounded, end), key);
    let mut path = vec![Leaf { page: Page::load(space, ROOT, None)?, low: Vec::new(), high: None }];
    while let Some(Leaf { page, high, .. }) = path.last().filter(|node| node.page.level() > 0) {
        let (low, pointer) =
            page.iter().filter(|(key, _)| is_within(key)).max().ok_or_else(|| disordered(page))?;
        let next = page.iter().map(|(key, _)| key).filter(|key| !is_within(key)).min();
        let high = next.map(<[u8]>::to_vec).or(high.clone());
        path.push(Leaf { page: child(space, page, pointer)?, low: low.to_vec(), high });
    }
    Ok(path)
}

pub(super) fn leaf(space: &mut Space<'_>, end: Bound<&[u8]>) -> Result<Leaf> {
    Ok(descend(space, end)?.pop().expect("it has the root"))
}

pub(super) fn create(space: &mut Space<'_>) -> Result<()> {
    Page::pack(space.shared(), 0, &[]).expect("nothing fits").write(space, ROOT).map(drop)
}

/// At least two pages, each with its first key. There must be two entries.
fn halve(shared: &Shared, level: u32, entries: &[Entry]) -> Vec<(Vec<u8>, Page)> {
    let half = bytes_of(entries) / 2;
    let middle = (1..entries.len())
        .min_by_key(|&at| bytes_of(&entries[..at]).abs_diff(half))
        .expect("there are two");
    let pages = |part: &[Entry]| {
        Page::pack(shared, level, part)
            .map_or_else(|| halve(shared, level, part), |page| vec![(part[0].0.clone(), page)])
    };
    [pages(&entries[..middle]), pages(&entries[middle..])].concat()
}

/// Puts `entries` in the place of the leaf that has `key`, and cannot hold them.
pub(super) fn split(space: &mut Space<'_>, key: &[u8], mut entries: Vec<Entry>) -> Result<()> {
    let mut path = descend(space, Bound::Included(key))?;
    let Leaf { page, mut low, .. } = path.pop().expect("it has the root");
    let (mut block, mut level) = (page.block, 0);
    loop {
        let mut children = Vec::new();
        for (first, mut page) in halve(space.shared(), level, &entries) {
            let home =
                if children.is_empty() && block != ROOT { block } else { space.allocate_one()? };
            let key = if children.is_empty() { low.clone() } else { first };
            children.push((key, page.write(space, home)?.as_bytes().to_vec()));
        }
        level += 1;
        let overflow = match path.pop() {
            Some(mut parent) => {
                (block, low) = (parent.page.block, parent.low);
                adopt(space, &mut parent.page, children)?
            }
            None => match Page::pack(space.shared(), level, &children) {
                Some(mut root) => return root.write(space, ROOT).map(drop),
                None => Some(children),
            },
        };
        let Some(overflow) = overflow else { return Ok(()) };
        entries = overflow;
    }
}

/// Returns all that the parent would hold, if it cannot. Only the first child's key is not new.
fn adopt(
    space: &mut Space<'_>,
    parent: &mut Page,
    children: Vec<Entry>,
) -> Result<Option<Vec<Entry>>> {
    let mut children = children.into_iter();
    while let Some((key, pointer)) = children.next() {
        if let Some(mut entries) = parent.set(space, &key, Some(&pointer))? {
            entries.extend(children);
            entries.sort_unstable();
            return Ok(Some(entries));
        }
    }
    Ok(None)
}

/// Merges the sparse nodes on the way to `key` with their neighbours. It needs no new block.
pub(super) fn merge(space: &mut Space<'_>, key: &[u8]) -> Result<()> {
    let mut path = descend(space, Bound::Included(key))?;
    let mut node = path.pop().expect("it has the root");
    while node.page.used() < SPARSE
        && let Some(mut parent) = path.pop()
    {
        let siblings = parent.page.entries();
        let at = siblings.partition_point(|(key, _)| *key < node.low);
        for pair in siblings[at.saturating_sub(1)..siblings.len().min(at + 2)].windows(2) {
            let [left, right] =
                [child(space, &parent.page, &pair[0].1)?, child(space, &parent.page, &pair[1].1)?];
            let fits = |page: &Page| page.used() <= MERGED_MAX || node.page.used() == 0;
            let merged = Page::pack(
                space.shared(),
                left.level(),
                &[left.entries(), right.entries()].concat(),
            );
            let Some(mut merged) = merged.filter(fits) else { continue };
            let pointer = merged.write(space, left.block)?;
            Page::free(space, right.block)?;
            parent.page.set(space, &pair[1].0, None)?;
            parent.page.set(space, &pair[0].0, Some(pointer.as_bytes()))?;
            break;
        }
        node = parent;
    }
    while node.page.block == ROOT
        && node.page.level() > 0
        && let [(_, only)] = &node.page.entries()[..]
    {
        node.page = child(space, &node.page, only)?;
        Page::free(space, node.page.block)?;
        node.page.write(space, ROOT)?;
    }
    Ok(())
}

pub(super) fn check<'a>(
    space: &mut Space<'a>,
    census: &mut Census,
    check_leaf: CheckLeaf<'a, '_>,
) -> Result<()> {
    let mut stack =
        vec![Leaf { page: Page::load(space, ROOT, None)?, low: Vec::new(), high: None }];
    while let Some(node) = stack.pop() {
        if node.page.level() == 0 {
            check_leaf(space, census, node)?;
            continue;
        }
        node.page.check(space.shared())?;
        let (entries, mut high) = (node.page.entries(), node.high.clone());
        if entries.first().is_none_or(|first| first.0 != node.low)
            || !entries.iter().all(|it| node.covers(&it.0))
        {
            return Err(disordered(&node.page));
        }
        for (low, pointer) in entries.into_iter().rev() {
            let page = child(space, &node.page, &pointer)?;
            census.claim(Extent::of(page.block))?;
            stack.push(Leaf { page, high: high.replace(low.clone()), low });
        }
    }
    Ok(())
}
