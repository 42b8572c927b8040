//! Verifies that a file system's records agree with each other.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::data::{CHUNK, Map};
use super::names::entry_key;
use super::records::{
    BLOCKS, ENTRY, INODE, Link, MOUNT, NONE, ORPHAN, TRUNCATION, malformed, parse, parse_key,
};
use super::{Ino, Metadata, mode};
use crate::allocator::Census;
use crate::index::Entry;
use crate::space::{BLOCK, Space};
use crate::{Checked, Error, Result};

/// An inode, and what the other records say of it.
#[derive(Default)]
struct Found {
    inode: Option<Metadata>,
    /// The directory and the type of each name that it has.
    names: Vec<(Ino, u32)>,
    subdirectories: Vec<Ino>,
    has_entries: bool,
    blocks: u64,
    /// Past its last block.
    end: u64,
    is_orphan: bool,
    is_truncating: bool,
}

impl Found {
    /// What is wrong, if anything.
    fn fault(&self) -> Option<&'static str> {
        let Some(inode) = &self.inode else { return Some("is referred to, but missing") };
        let (names, is_root) = (self.names.len(), inode.ino == Ino::ROOT);
        let links = if inode.is_directory() { 2 + self.subdirectories.len() } else { names };
        let faults = [
            (links != inode.links as usize, "has a wrong count of links"),
            (self.names.iter().any(|it| it.1 != inode.kind()), "is listed with another type"),
            (
                inode.is_directory() && !is_root && self.names != [(inode.parent, mode::DIRECTORY)],
                "is not in its parent alone",
            ),
            (!inode.is_directory() && (self.has_entries || is_root), "is no directory"),
            (
                self.is_orphan != (links == 0 && inode.mode != 0),
                "has both a name and a lease, or neither",
            ),
            (self.blocks != inode.blocks, "has a wrong count of blocks"),
            (self.is_truncating != inode.is_truncating, "is not listed as it should be"),
            (
                self.end > inode.size.div_ceil(BLOCK as u64) && !self.is_truncating,
                "has blocks past its size",
            ),
        ];
        faults.into_iter().find(|fault| fault.0).map(|fault| fault.1)
    }
}

fn note(
    all: &mut BTreeMap<Ino, Found>,
    space: &mut Space<'_>,
    census: &mut Census,
    (key, value): Entry,
) -> Result<()> {
    match parse_key(&key)? {
        (NONE, MOUNT, ..) => {}
        (NONE, ORPHAN, ino, _) => all.entry(Ino(ino)).or_default().is_orphan = true,
        (NONE, TRUNCATION, ino, _) => all.entry(Ino(ino)).or_default().is_truncating = true,
        (ino, INODE, ..) => {
            all.entry(ino).or_default().inode = Some(Metadata::decode(ino, &value)?)
        }
        (ino, BLOCKS, chunk, _) => {
            let found = all.entry(ino).or_default();
            for (at, extent) in Map::decode(Some(&value))?.extents(0..CHUNK) {
                census.claim(extent)?;
                space.read(extent.bytes())?;
                found.blocks += extent.blocks as u64;
                found.end =
                    chunk.saturating_mul(CHUNK as u64).saturating_add((at + extent.blocks) as u64);
            }
        }
        (ino, ENTRY, _, name)
            if entry_key(space.shared(), ino, OsStr::from_bytes(name))
                .is_ok_and(|it| it == key) =>
        {
            let link = parse::<Link>(&value)?;
            let (child, kind) = (Ino(link.ino.get()), link.kind.get());
            all.entry(child).or_default().names.push((ino, kind));
            let directory = all.entry(ino).or_default();
            directory.has_entries = true;
            directory.subdirectories.extend((kind == mode::DIRECTORY).then_some(child));
        }
        _ => return Err(malformed()),
    }
    Ok(())
}

pub(super) fn check(space: &mut Space<'_>) -> Result<Checked> {
    let (mut census, mut all) =
        (Census::default(), BTreeMap::from([(Ino::ROOT, Found::default())]));
    space.check_index(&mut census, |space, census, entry| note(&mut all, space, census, entry))?;
    let (mut reached, mut next) = (BTreeSet::new(), vec![Ino::ROOT]);
    while let Some(ino) = next.pop() {
        next.extend(all[&ino].subdirectories.iter().filter(|&&it| reached.insert(it)));
    }
    for (ino, found) in &all {
        let is_cut_off = found
            .names
            .iter()
            .any(|(directory, _)| *directory != Ino::ROOT && !reached.contains(directory));
        if let Some(fault) = found.fault().or(is_cut_off.then_some("is cut off from the root")) {
            return Err(Error::damaged(format_args!("inode {} {fault}", ino.0)));
        }
    }
    Ok(Checked { items: all.len() as u64, used: census.compare(space)? })
}
