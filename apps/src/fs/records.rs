//! What a file system keeps in its B-tree. Each key is an inode's number, a letter, and more.
//!
//! | Letter | Then | Value |
//! |---|---|---|
//! | `a` | | The inode |
//! | `b` | A number *n* | The blocks that hold the file's blocks from 32 *n* on; 0 for a hole |
//! | `e` | A name's hash, and the name | The inode that the directory has under it, and its type |
//! | `m`, under inode 0 | A mount's number | When its lease ends |
//! | `o`, the same | An inode with no name | When it may be freed |
//! | `t`, the same | An inode | None: it has blocks past its size |

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use zerocopy::little_endian::{I128, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::{Error, Result};

pub(super) const INODE: u8 = b'a';
pub(super) const BLOCKS: u8 = b'b';
pub(super) const ENTRY: u8 = b'e';
pub(super) const MOUNT: u8 = b'm';
pub(super) const ORPHAN: u8 = b'o';
pub(super) const TRUNCATION: u8 = b't';
pub(super) const NONE: Ino = Ino(0);

/// The number of a file, a directory or the like. It is random, so a stale one leads nowhere.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    /// The root directory's.
    pub const ROOT: Self = Self(1);

    pub(super) fn key(self, letter: u8) -> Vec<u8> {
        [&self.0.to_be_bytes()[..], &[letter]].concat()
    }

    pub(super) fn key_with(self, letter: u8, number: u64) -> Vec<u8> {
        [&self.0.to_be_bytes()[..], &[letter], &number.to_be_bytes()].concat()
    }
}

/// A key's inode, letter, number and name, as far as it has them.
pub(super) fn parse_key(key: &[u8]) -> Result<(Ino, u8, u64, &[u8])> {
    let (ino, [letter, rest @ ..]) = key.split_first_chunk().ok_or_else(malformed)? else {
        return Err(malformed());
    };
    let (number, name) = rest.split_first_chunk().unwrap_or((&[0; 8], &[]));
    Ok((Ino(u64::from_be_bytes(*ino)), *letter, u64::from_be_bytes(*number), name))
}

pub(super) fn malformed() -> Error {
    Error::damaged("a record of the file system is malformed")
}

pub(super) fn parse<T: FromBytes>(value: &[u8]) -> Result<T> {
    T::read_from_bytes(value).map_err(|_| malformed())
}

/// The bits of a mode that give the type, and the types that matter here.
pub mod mode {
    #![allow(missing_docs, reason = "they are those of stat(2)")]
    pub const TYPE: u32 = 0o170_000;
    pub const FILE: u32 = 0o100_000;
    pub const DIRECTORY: u32 = 0o040_000;
    pub const SYMLINK: u32 = 0o120_000;
    pub const SET_USER: u32 = 0o4000;
    pub const SET_GROUP: u32 = 0o2000;
}

/// What `stat` gives.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "they are those of stat(2)")]
pub struct Metadata {
    pub ino: Ino,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub links: u32,
    pub size: u64,
    /// Of 4 KiB.
    pub blocks: u64,
    /// Reading does not change it.
    pub accessed: SystemTime,
    pub modified: SystemTime,
    pub changed: SystemTime,
    /// For a directory, the one that has it.
    pub parent: Ino,
    pub(super) is_truncating: bool,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Inode {
    /// The mode, the owner, the group, the device, the links, and 1 while it is being truncated.
    words: [U32; 6],
    size: U64,
    blocks: U64,
    parent: U64,
    /// Of access, modification and change, in nanoseconds since 1970.
    times: [I128; 3],
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct Link {
    pub ino: U64,
    pub kind: U32,
}

/// It moves in steps, like the kernel's, so that most writes leave their inode as it is.
pub(super) fn now() -> SystemTime {
    UNIX_EPOCH
        + Duration::from_millis(UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64 / 4 * 4)
}

impl Metadata {
    /// The type bits of its mode.
    pub fn kind(&self) -> u32 {
        self.mode & mode::TYPE
    }

    /// Whether it is one.
    pub fn is_directory(&self) -> bool {
        self.kind() == mode::DIRECTORY
    }

    pub(super) fn touch(&mut self) {
        self.changed = now();
        self.modified = self.changed;
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let nanos = |time: SystemTime| match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let inode = Inode {
            words: [
                self.mode,
                self.uid,
                self.gid,
                self.rdev,
                self.links,
                self.is_truncating.into(),
            ]
            .map(U32::new),
            size: self.size.into(),
            blocks: self.blocks.into(),
            parent: self.parent.0.into(),
            times: [self.accessed, self.modified, self.changed].map(|time| nanos(time).into()),
        };
        inode.as_bytes().to_vec()
    }

    pub(super) fn decode(ino: Ino, value: &[u8]) -> Result<Self> {
        let time = |nanos: I128| {
            let span = nanos.get().unsigned_abs();
            let span = Duration::new((span / 1_000_000_000) as u64, (span % 1_000_000_000) as u32);
            if nanos < 0 { UNIX_EPOCH.checked_sub(span) } else { UNIX_EPOCH.checked_add(span) }
        };
        let Inode { words, size, blocks, parent, times } = parse(value)?;
        let [mode, uid, gid, rdev, links, truncating] = words.map(U32::get);
        let [Some(accessed), Some(modified), Some(changed)] = times.map(time) else {
            return Err(malformed());
        };
        let (size, blocks, parent, is_truncating) =
            (size.get(), blocks.get(), Ino(parent.get()), truncating != 0);
        let inode = Self {
            ino,
            mode,
            uid,
            gid,
            rdev,
            links,
            size,
            blocks,
            accessed,
            modified,
            changed,
            parent,
            is_truncating,
        };
        (size.max(blocks) <= i64::MAX as u64).then_some(inode).ok_or_else(malformed)
    }
}
