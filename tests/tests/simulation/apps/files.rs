//! The file system.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rangemap::RangeMap;
use skink_apps::Error;
use skink_apps::fs::{Changes, FileSystem, Files, Ino, New, Rename, mode};
use skink_client::{Client, Transaction, Volume};

use super::subject::{Outcome, Subject};

const CHUNK: u64 = 128 << 10;

pub struct Tree {
    files: FileSystem,
    names: u8,
}

#[derive(Clone, Default, PartialEq)]
pub struct Model {
    /// Each with its file's number, or none for a directory.
    paths: BTreeMap<PathBuf, Option<u64>>,
    /// The size, and the bytes that are not zeros.
    files: BTreeMap<u64, (u64, RangeMap<u64, u8>)>,
}

#[derive(Debug)]
pub enum Op {
    Create(PathBuf, Option<u64>),
    Link(PathBuf, PathBuf),
    Remove(PathBuf),
    Rename(PathBuf, PathBuf, Rename),
    /// Runs of one byte: the offset and length of each.
    Write(PathBuf, Vec<(u64, u64)>, u8),
    Truncate(PathBuf, u64),
    Read(PathBuf, u64, u64),
    List(PathBuf),
}

impl Model {
    fn is_directory(&self, path: &Path) -> bool {
        path == Path::new("/") || self.paths.get(path) == Some(&None)
    }

    fn ensure_free(&self, path: &Path) -> Option<()> {
        (self.is_directory(path.parent()?) && !self.paths.contains_key(path)).then_some(())
    }

    fn file(&mut self, path: &Path) -> Option<&mut (u64, RangeMap<u64, u8>)> {
        self.files.get_mut(&(*self.paths.get(path)?)?)
    }

    fn children(&self, path: &Path) -> Vec<Vec<u8>> {
        let children = self.paths.keys().filter(|it| it.parent() == Some(path));
        children.map(|it| it.file_name().unwrap().as_encoded_bytes().to_vec()).collect()
    }

    fn rename(&mut self, from: &Path, to: &Path, how: Rename) -> Option<()> {
        let (moved, other) = (*self.paths.get(from)?, self.paths.get(to).copied());
        let is_same = from == to || moved.is_some() && other == Some(moved);
        let is_allowed = match (how, other) {
            _ if !self.is_directory(to.parent()?) || to.parent()?.starts_with(from) => false,
            (Rename::Refuse, other) => other.is_none(),
            (Rename::Exchange, other) => other.is_some() && !from.parent()?.starts_with(to),
            (_, other) => {
                is_same
                    || other.is_none_or(|other| {
                        other.is_some() == moved.is_some() && self.children(to).is_empty()
                    })
            }
        };
        if is_allowed && !is_same {
            let [from_tree, to_tree] = [from, to].map(|top| {
                self.paths.extract_if(.., |it, _| it.starts_with(top)).collect::<Vec<_>>()
            });
            let mut graft = |tree: Vec<(PathBuf, _)>, old: &Path, new: &Path| {
                self.paths.extend(tree.into_iter().map(|(it, node)| {
                    (
                        new.components()
                            .chain(it.strip_prefix(old).unwrap().components())
                            .collect(),
                        node,
                    )
                }))
            };
            graft(from_tree, from, to);
            graft(if how == Rename::Exchange { to_tree } else { Vec::new() }, to, from);
        }
        is_allowed.then_some(())
    }
}

fn place<'p>(files: &mut Files<'_>, path: &'p Path) -> Result<(Ino, &'p std::ffi::OsStr), Error> {
    Ok((files.resolve(path.parent().unwrap())?.ino, path.file_name().unwrap()))
}

fn perform(files: &mut Files<'_>, op: &Op) -> Result<Vec<Vec<u8>>, Error> {
    match op {
        Op::Create(path, file) => {
            let (directory, name) = place(files, path)?;
            files.create(
                directory,
                name,
                New::own(if file.is_some() { mode::FILE } else { mode::DIRECTORY }),
            )?;
        }
        Op::Link(old, new) => {
            let (ino, (directory, name)) = (files.resolve(old)?.ino, place(files, new)?);
            files.link(ino, directory, name)?;
        }
        Op::Remove(path) => files.remove(path)?,
        Op::Rename(from, to, how) => {
            let (from, to) = (place(files, from)?, place(files, to)?);
            files.rename(from, to, *how)?;
        }
        Op::Write(path, runs, byte) => {
            let ino = files.resolve(path)?.ino;
            runs.iter().try_for_each(|&(offset, length)| {
                files.write(ino, offset, &vec![*byte; length as usize])
            })?;
        }
        Op::Truncate(path, size) => {
            let ino = files.resolve(path)?.ino;
            files.change(ino, Changes { size: Some(*size), ..Changes::default() })?;
        }
        Op::Read(path, offset, length) => {
            let file = files.resolve(path)?;
            return Ok(vec![
                files.read(file.ino, *offset, *length as usize)?,
                format!("{} {}", file.size, file.links).into(),
            ]);
        }
        Op::List(path) => {
            let (directory, mut cookie, mut names) =
                (files.resolve(path)?.ino, 0, Vec::<OsString>::new());
            while let entries @ [.., last] = &files.read_dir(directory, cookie, 7)?[..] {
                cookie = last.cookie;
                names.extend(entries.iter().map(|it| it.name.clone()));
            }
            names.sort();
            return Ok(names.into_iter().map(OsString::into_encoded_bytes).collect());
        }
    }
    Ok(Vec::new())
}

impl Subject for Tree {
    type Op = Op;
    type Model = Model;

    fn format(client: &Client, volume: &Volume, rng: &mut Rng) -> Self {
        Self {
            files: FileSystem::format(client, volume, false).unwrap(),
            names: [2, 5, 60][rng.usize(..3)],
        }
    }

    fn on(&self, client: &Client, volume: &Volume) -> Self {
        Self { files: FileSystem::open(client, volume).unwrap(), ..*self }
    }

    fn choose(&self, rng: &mut Rng, model: &Model, grows: bool) -> Op {
        let new = |rng: &mut Rng| {
            let directories: Vec<_> =
                model.paths.iter().filter(|it| it.1.is_none()).map(|it| it.0.clone()).collect();
            let parent = rng.choice(directories).filter(|_| rng.bool()).unwrap_or("/".into());
            let name = rng.u8(..self.names);
            parent.join(name.to_string().repeat(1 + usize::from(name) * 2))
        };
        let old = |rng: &mut Rng| {
            rng.choice(model.paths.keys())
                .cloned()
                .filter(|_| rng.u8(..8) > 0)
                .unwrap_or_else(|| new(rng))
        };
        let size = |rng: &mut Rng| {
            let most = [5000, 20_000, 3 * CHUNK, 100 * CHUNK][rng.usize(..4)];
            rng.u64(..most)
        };
        let (path, offset, length) = (old(rng), size(rng), 1 + size(rng) % (2 * CHUNK) / 8);
        match rng.u8(..20) {
            0..4 if grows => Op::Create(new(rng), (rng.u8(..4) > 0).then(|| rng.u64(..))),
            0..5 => Op::Remove(path),
            5 => Op::Link(path, new(rng)),
            6..9 => Op::Rename(
                path,
                if rng.bool() { old(rng) } else { new(rng) },
                [Rename::Replace, Rename::Replace, Rename::Refuse, Rename::Exchange]
                    [rng.usize(..4)],
            ),
            9 if rng.u8(..8) == 0 => {
                Op::Write(path, (0..140).map(|at| (at * CHUNK, 1)).collect(), 1)
            }
            9..13 => Op::Write(path, vec![(offset, length)], rng.u8(1..)),
            13 | 14 => Op::Truncate(path, offset),
            15 => Op::List(path.parent().unwrap().into()),
            _ => Op::Read(path, offset / 8, length * 8),
        }
    }

    fn expect(model: &mut Model, op: &Op) -> Outcome {
        match op {
            Op::Create(path, file) => {
                model.ensure_free(path)?;
                model.paths.insert(path.clone(), *file);
                model.files.extend(file.map(|file| (file, Default::default())));
            }
            Op::Link(old, new) => {
                let file = model.ensure_free(new).and(*model.paths.get(old)?)?;
                model.paths.insert(new.clone(), Some(file));
            }
            Op::Remove(path) => {
                model.children(path).is_empty().then(|| model.paths.remove(path).map(drop))??
            }
            Op::Rename(from, to, how) => model.rename(from, to, *how)?,
            Op::Write(path, runs, byte) => {
                let (size, bytes) = model.file(path)?;
                for &(offset, length) in runs {
                    bytes.insert(offset..offset + length, *byte);
                    *size = (offset + length).max(*size);
                }
            }
            Op::Truncate(path, new) => {
                let (size, bytes) = model.file(path)?;
                bytes.remove(*new..u64::MAX);
                *size = *new;
            }
            Op::Read(path, offset, length) => {
                let links =
                    model.paths.values().filter(|&it| Some(it) == model.paths.get(path)).count();
                let (size, bytes) = model.file(path)?;
                let range = *offset..(offset + length).min(*size).max(*offset);
                let mut data = vec![0; (range.end - offset) as usize];
                for (run, &byte) in bytes.overlapping(&range) {
                    data[run.start.saturating_sub(*offset) as usize
                        ..(run.end.min(range.end) - offset) as usize]
                        .fill(byte);
                }
                return Some(vec![data, format!("{size} {links}").into()]);
            }
            Op::List(path) => return model.is_directory(path).then(|| model.children(path)),
        }
        Some(Vec::new())
    }

    fn apply(&self, tx: &mut Transaction, op: &Op) -> Result<Outcome, Error> {
        // The test's own loop of writes is one operation too.
        let is_loop = matches!(op, Op::Write(_, runs, _) if runs.len() > 1);
        match perform(&mut self.files.within(tx), op) {
            Err(Error::Posix(_)) => Ok(None),
            Err(error) if is_loop => tx.nest(|_| Err(error)),
            Err(Error::Truncating) => self.files.tidy().and(Err(Error::Truncating)),
            outcome => outcome.map(Some),
        }
    }

    fn verify(&self, model: &Model) -> Result<(), Error> {
        self.files.check()?;
        let (mut files, mut model) = (self.files.snapshot()?, model.clone());
        for (path, file) in model.paths.clone().into_iter().chain([("/".into(), None)]) {
            let op = if file.is_some() { Op::Read(path, 0, 8 * CHUNK) } else { Op::List(path) };
            assert!(Some(perform(&mut files, &op)?) == Self::expect(&mut model, &op), "{op:?}");
        }
        Ok(())
    }

    fn empty(&self, model: &Model) -> u64 {
        model
            .paths
            .keys()
            .rev()
            .for_each(|path| self.files.transact(|files| files.remove(path)).unwrap());
        self.files.tidy().unwrap();
        let checked = self.files.check().unwrap();
        assert_eq!(checked.items, 1);
        checked.used / 4096
    }
}
