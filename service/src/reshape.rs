//! Answers the calls that change a running store's devices.

use std::io::ErrorKind;
use std::sync::{Mutex, MutexGuard, TryLockError};

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};
use skink_dataplane::{
    Array, BLOCK_BYTES, Devices, Health, Member, Pending, ScrubReport, TaskError,
};
use skink_drivers::file::{Cause, FileError};

use crate::calls::Service;
use crate::devices::DeviceSpec;
use crate::provision::{Created, Erasable, is_same, prepare};
use crate::units::Size;

/// A process has one store open, and this keeps two changes from meeting in its skink.toml.
static CHANGING: Mutex<()> = Mutex::new(());

/// Whether a device that cannot be opened is there all the same.
fn is_withheld(error: &anyhow::Error) -> bool {
    error.downcast_ref::<FileError>().is_some_and(|error| match &error.cause {
        Cause::System(cause) => cause.kind() == ErrorKind::PermissionDenied,
        cause => matches!(cause, Cause::InUse),
    })
}

fn take_turn() -> Result<MutexGuard<'static, ()>, TaskError> {
    match CHANGING.try_lock() {
        Ok(turn) => Ok(turn),
        Err(TryLockError::Poisoned(turn)) => Ok(turn.into_inner()),
        Err(TryLockError::WouldBlock) => Err(TaskError::Busy),
    }
}

/// A device to take in. Its path starts from the store's directory.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewDevice {
    device: DeviceSpec,
    /// To create a file.
    size: Option<u64>,
}

impl From<DeviceSpec> for NewDevice {
    fn from(device: DeviceSpec) -> Self {
        let size = if let DeviceSpec::File(_, Some(size)) = device { Some(size.0) } else { None };
        Self { device, size }
    }
}

impl NewDevice {
    fn spec(&self) -> DeviceSpec {
        match &self.device {
            DeviceSpec::File(path, _) => DeviceSpec::File(path.clone(), self.size.map(Size)),
            other => other.clone(),
        }
    }
}

/// How a user names one of the store's devices.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Naming {
    /// As `status` or skink.toml has it, or `id:N`.
    pub text: String,
    /// The same as a path from the store's directory, if it was one from the user's.
    pub anchored: Option<DeviceSpec>,
}

impl Service {
    fn find(&self, Naming { text, anchored }: &Naming) -> Result<(Member, DeviceSpec)> {
        let (base, members) = (self.inventory.directory(), self.inventory.members());
        let by_path =
            |(_, spec): &&(Member, DeviceSpec)| anchored.iter().any(|it| is_same(it, spec, base));
        let by_text = |(member, spec): &&(Member, DeviceSpec)| {
            [format!("id:{}", member.id), spec.to_string(), spec.name(base)].contains(text)
        };
        let mut found: Vec<_> = members.iter().filter(by_path).collect();
        if found.is_empty() {
            found.extend(members.iter().filter(by_text));
        }
        match found[..] {
            [one] => Ok(one.clone()),
            [] => bail!(
                "{text} is not a device of this store; give its path or id:N, as in `skink status`"
            ),
            _ => bail!(
                "several devices are called {text}; give id:N, with the ID from `skink status`"
            ),
        }
    }

    /// Prepares `specs`, lists them in skink.toml, and lets `start` give them to the store.
    fn take_in(
        &self,
        specs: &[DeviceSpec],
        force: bool,
        start: impl FnOnce(Devices) -> Pending<ScrubReport, TaskError>,
    ) -> Result<ScrubReport> {
        let (inventory, mut created) = (&self.inventory, Created::default());
        ensure!(self.handle.store().read_only().is_none(), skink_dataplane::IoError::ReadOnly);
        for spec in specs {
            ensure!(
                spec.is_volatile() == inventory.is_volatile(),
                "{spec}: a store's devices are all volatile, or none is"
            );
            let holds = |(member, other): &(Member, DeviceSpec)| {
                member.health == Health::Good && is_same(spec, other, inventory.directory())
            };
            ensure!(
                !inventory.members().iter().any(holds),
                "{spec} is in use in this store; give another device"
            );
        }
        let erasable = Erasable::Remains(self.handle.store().id()).or_forced(force);
        let devices = prepare(specs, inventory.directory(), erasable, &mut created)?;
        inventory.expect(specs)?;
        let result = start(devices).wait();
        // If the store itself has failed or stopped, its labels may have the devices all the same.
        if matches!(result, Ok(_) | Err(TaskError::Store(_))) {
            created.0.clear();
        }
        if !matches!(result, Err(TaskError::Store(_))) {
            inventory.reconcile();
        }
        Ok(result?)
    }

    pub fn add_link(&self, link: &Array<NewDevice>, force: bool) -> Result<ScrubReport> {
        let _turn = take_turn()?;
        let specs: Vec<_> = link.iter().map(NewDevice::spec).collect();
        self.take_in(&specs, force, |devices| self.handle.add_link(&link.fill(&devices), force))
    }

    /// `link` is its position in the chain, or one of its devices.
    pub fn remove_link(&self, link: &Naming) -> Result<ScrubReport> {
        let (_turn, links) = (take_turn()?, self.handle.store().topology().links);
        let member = match (self.find(link), link.text.parse::<usize>()) {
            (Ok((member, _)), _) => member.id,
            (Err(_), Ok(position)) if position < links.len() => links[position].0[0][0].id,
            (Err(_), Ok(position)) => bail!("there is no link {position}; see `skink status`"),
            (Err(error), Err(_)) => return Err(error),
        };
        let in_chain = links.iter().flat_map(Array::iter).any(|other| other.id == member);
        ensure!(in_chain, "{} is not a link of the chain; see `skink status`", link.text);
        let report = self.handle.remove_link(member).wait()?;
        self.inventory.reconcile();
        Ok(report)
    }

    /// Without `new`, the old device is rebuilt.
    pub fn replace(
        &self,
        old: &Naming,
        new: Option<&NewDevice>,
        force: bool,
    ) -> Result<ScrubReport> {
        let (_turn, (member, spec)) = (take_turn()?, self.find(old)?);
        let new = new.map_or(spec.clone(), NewDevice::spec);
        ensure!(new != DeviceSpec::Missing, "that device is missing; give a new one too");
        let rescued = self.rescue(&member, &spec, force)?;
        let mut report = self.take_in(&[new], force, |mut devices| {
            self.handle.replace(member.id, devices.remove(0), force)
        })?;
        report.repaired += rescued;
        Ok(report)
    }

    /// Takes from a stale side, if it is there, the blocks that have no other good copy. Returns how
    /// many copies were repaired.
    fn rescue(&self, member: &Member, spec: &DeviceSpec, force: bool) -> Result<u64> {
        let is_side =
            self.handle.store().topology().cache.is_none_or(|cache| cache.id != member.id);
        let may_help = is_side && member.health != Health::Good && !spec.is_volatile();
        let device = match may_help.then(|| spec.open(self.inventory.directory())) {
            Some(Ok(device)) => device,
            Some(Err(error)) if is_withheld(&error) && !force => bail!(
                "{error:#}. It may have the only good copy of a block; give --force to go on without it"
            ),
            _ => return Ok(0),
        };
        let report = match self.handle.rescue(member.id, &device).wait() {
            Err(TaskError::NotStale { .. }) => return Ok(0),
            report => report?,
        };
        let blocks = report.bad.iter().map(|range| range.length / BLOCK_BYTES).sum();
        ensure!(blocks == 0 || force, TaskError::BadBlocks { blocks });
        Ok(report.repaired)
    }
}
