//! Stored programs, and workspaces. The modules themselves lie on the *shelf*, a volume that no host
//! can reach.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Base, BlockSize, Catalog, CatalogError, Effect, Moment, Volume, VolumeName};
use crate::numbers::{Stamp, VolumeId};

/// Counts a program's versions, from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Revision(pub u32);

/// `NAME`, or `NAME@VERSION`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ProgramName {
    /// The program.
    pub name: VolumeName,
    /// One of its versions.
    pub version: Option<Revision>,
}

impl FromStr for ProgramName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let Some((name, version)) = text.split_once('@') else {
            return Ok(Self { name: text.parse()?, version: None });
        };
        let version = version.parse().ok().filter(|&it| it > 0).map(Revision);
        let version = Some(version.ok_or("a program's version is a number from 1, as in NAME@2")?);
        Ok(Self { name: name.parse()?, version })
    }
}

impl TryFrom<String> for ProgramName {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<ProgramName> for String {
    fn from(name: ProgramName) -> Self {
        name.to_string()
    }
}

impl fmt::Display for ProgramName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.name)?;
        self.version.iter().try_for_each(|version| write!(f, "@{}", version.0))
    }
}

/// One version of a program.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Module {
    /// Where it starts on the shelf.
    pub offset: u64,
    /// In bytes.
    pub size: u32,
    /// Its SHA-256, in hexadecimal.
    pub sha256: String,
}

impl Module {
    /// The largest. Each has so much room on the shelf.
    pub const BYTES_MAX: usize = 4 << 20;

    /// Its room on the shelf.
    pub fn room(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(Self::BYTES_MAX as u64)
    }
}

/// The versions of a program.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Program {
    /// Those that are loaded.
    pub versions: BTreeMap<Revision, Module>,
    /// The one that runs unless a call names another.
    pub current: Option<Revision>,
    /// The highest that it has had.
    pub last: Revision,
}

/// What makes a clone a workspace.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Workspace {
    /// With its version.
    pub program: ProgramName,
    /// The volume that it stands for.
    pub of: Uuid,
    /// That volume's version when it was made.
    pub since: Stamp,
}

/// What a workspace's data does to its volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promotion {
    /// It takes the volume's place, unless that has changed meanwhile.
    IfUnchanged,
    /// It takes the volume's place, and what was written there meanwhile is lost.
    Forced,
    /// It is thrown away.
    ProgramOnly,
}

/// One change to the programs or the workspaces.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the variants document the fields")]
pub enum ProgramChange {
    /// Makes the shelf, unless there is one.
    Shelf,
    /// Adds a version, which is durable on the shelf. Unless it is a `trial`, it becomes current.
    Load { name: VolumeName, module: Module, trial: bool },
    /// Makes a version current: the newest, if none is named.
    Use { program: ProgramName },
    /// Removes a version, or all.
    Unload { program: ProgramName },
    /// Makes the workspace `name` of a volume as it is now, with a version: the newest, if none is named.
    Branch { name: VolumeName, uuid: Uuid, volume: VolumeName, program: ProgramName },
    /// Makes a workspace's version current, and removes the workspace.
    Promote { name: VolumeName, data: Promotion },
    /// Removes a workspace.
    Abandon { name: VolumeName },
}

impl Catalog {
    /// The most versions of programs in a store.
    pub const MODULES_MAX: usize = 256;

    /// The programs, by name.
    pub fn programs(&self) -> &BTreeMap<VolumeName, Program> {
        &self.programs
    }

    /// The volume that holds the modules, once one has been loaded.
    pub fn shelf(&self) -> Option<VolumeId> {
        self.family.shelf()
    }

    /// The volume that a workspace stands for, unless it has been deleted.
    pub fn original_of(&self, workspace: &Workspace) -> Option<&Volume> {
        self.volumes().find(|volume| volume.uuid == workspace.of)
    }

    /// The version that is named, or else the newest.
    fn revision(&self, program: &ProgramName) -> Result<Revision, CatalogError> {
        let versions =
            self.programs.get(&program.name).into_iter().flat_map(|it| it.versions.keys());
        let found =
            versions.copied().rfind(|&it| program.version.is_none_or(|wanted| it == wanted));
        found.ok_or_else(|| CatalogError::NoProgram(program.clone()))
    }

    fn workspace(&self, name: &VolumeName) -> Result<(Volume, Workspace), CatalogError> {
        let found = self.named(name).ok().and_then(|it| Some((it.clone(), it.workspace.clone()?)));
        found.ok_or_else(|| CatalogError::NoWorkspace(name.clone()))
    }

    pub(super) fn change_programs(
        &mut self,
        change: ProgramChange,
        now: Moment<'_>,
    ) -> Result<Effect, CatalogError> {
        match change {
            ProgramChange::Shelf if self.shelf().is_none() => {
                let name = "stored-programs".parse().expect("well formed");
                let size = (Self::MODULES_MAX * Module::BYTES_MAX) as u64;
                let shelf = Volume::new(self.next_id()?, name, Uuid::nil(), size, BlockSize::Page);
                self.family.put(Volume { is_shelf: true, ..shelf });
            }
            ProgramChange::Shelf => {}
            ProgramChange::Load { name, module, trial } => {
                let new = Program { versions: BTreeMap::new(), current: None, last: Revision(0) };
                let program = self.programs.edit().entry(name).or_insert(new);
                let full = CatalogError::TooMany(u32::MAX as usize, "versions of this program");
                program.last = Revision(program.last.0.checked_add(1).ok_or(full)?);
                program.versions.insert(program.last, module);
                program.current = if trial { program.current } else { Some(program.last) };
            }
            ProgramChange::Use { program } => self.make_current(&program)?,
            ProgramChange::Unload { program } => self.unload(program)?,
            ProgramChange::Branch { name, uuid, volume, mut program } => {
                program.version = Some(self.revision(&program)?);
                let (name, nsid, id) = (self.unused(name)?, self.next_nsid()?, self.next_id()?);
                let of = self.changeable(&volume)?;
                let since = (now.latest_of)(of.id).1;
                let clone = Volume {
                    nsid,
                    base: Some(Base { volume: of.id, version: now.version, end: of.end() }),
                    workspace: Some(Workspace { program, of: of.uuid, since }),
                    ..Volume::new(id, name, uuid, of.size, of.block_size)
                };
                self.family.put(clone);
            }
            ProgramChange::Promote { name, data } => {
                return self.promote_workspace(name, data, now);
            }
            ProgramChange::Abandon { name } => return Ok(self.delete(self.workspace(&name)?.0.id)),
        }
        Ok(Effect::default())
    }

    fn make_current(&mut self, program: &ProgramName) -> Result<(), CatalogError> {
        let current = Some(self.revision(program)?);
        self.programs.edit().entry(program.name.clone()).and_modify(|it| it.current = current);
        Ok(())
    }

    fn unload(&mut self, program: ProgramName) -> Result<(), CatalogError> {
        self.revision(&program)?;
        let goes = |version| program.version.is_none() || version == program.version;
        let uses = |it: &Workspace| it.program.name == program.name && goes(it.program.version);
        if let Some(user) = self.volumes().find(|it| it.workspace.as_ref().is_some_and(uses)) {
            return Err(CatalogError::ProgramInUse(program, user.name.clone()));
        }
        let stored = self.programs.edit().get_mut(&program.name).expect("it has a version");
        stored.versions.retain(|&version, _| !goes(Some(version)));
        if stored.versions.is_empty() {
            self.programs.edit().remove(&program.name);
        } else if goes(stored.current) {
            return Err(CatalogError::ProgramCurrent(program));
        }
        Ok(())
    }

    fn promote_workspace(
        &mut self,
        name: VolumeName,
        data: Promotion,
        now: Moment<'_>,
    ) -> Result<Effect, CatalogError> {
        let (clone, workspace) = self.workspace(&name)?;
        self.make_current(&workspace.program)?;
        if data == Promotion::ProgramOnly {
            return Ok(self.delete(clone.id));
        }
        let original = self.original_of(&workspace).ok_or(CatalogError::Outlived(name.clone()))?;
        let latest = (now.latest_of)(original.id);
        if data == Promotion::IfUnchanged && latest.1 != workspace.since {
            return Err(CatalogError::Overtaken(name, original.name.clone()));
        }
        let base = Base { volume: clone.id, version: now.version, end: clone.end() };
        let (old, size) = (self.changeable(&original.name)?.clone(), original.size.max(clone.size));
        let mut effect = self.replace_volume(old, size, Some(base), latest.then(now.version))?;
        let mut deletion = self.delete(clone.id);
        effect.unpinned.append(&mut deletion.unpinned);
        effect.cut_off.append(&mut deletion.cut_off);
        Ok(effect)
    }
}
