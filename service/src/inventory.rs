//! Opens the devices that skink.toml names, and keeps that list and the witness up to date.
//!
//! The labels alone say what each device is. skink.toml only has to name all of them, so a device
//! goes on its list before the store takes it in.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, anyhow};
use skink_dataplane::{
    Core, Devices, FormatOptions, Member, OpenError, Settings, Store, Topology, Witness,
};
use skink_drivers::file::{Cause, FileError};
use skink_drivers::pci::DriveError;

use crate::config::Config;
use crate::devices::{DeviceSpec, all_volatile};
use crate::directory::{Directory, Lock};
use crate::text;
use crate::units::Size;
use crate::warnings::FillAlarm;

const BOUND_HINT: &str = " (if it was bound to VFIO, import it as nvme:… or ahci:…)";
const WITNESS_FILE: &str = "witness.json";

/// That of the devices that the directory named before an import.
const OLD_WITNESS_FILE: &str = "witness.json.old";

fn read_witness(directory: &Directory, file: &str) -> Option<Witness> {
    serde_json::from_str(&text::read(&directory.path().join(file), Size(4096)).ok()?).ok()
}

pub fn witness(directory: &Directory) -> Option<Witness> {
    read_witness(directory, WITNESS_FILE)
}

/// The directory's witness of the store on `devices`, even if it has had another store since.
pub fn witness_of(directory: &Directory, devices: &Devices) -> Option<Witness> {
    let store = devices.iter().find_map(skink_dataplane::store_of)?;
    let both = [WITNESS_FILE, OLD_WITNESS_FILE].map(|file| read_witness(directory, file));
    both.into_iter().flatten().find(|witness| witness.store == store)
}

pub fn set_witness_aside(directory: &Directory) -> std::io::Result<()> {
    let [from, to] = [WITNESS_FILE, OLD_WITNESS_FILE].map(|file| directory.path().join(file));
    if from.exists() { std::fs::copy(from, to).map(drop) } else { Ok(()) }
}

pub fn forget_witness(directory: &Directory) {
    let _ = std::fs::remove_file(directory.path().join(WITNESS_FILE));
}

/// The devices that could be opened.
pub struct Present {
    pub devices: Devices,
    /// Why each of the others could not.
    absent: Vec<String>,
}

impl Present {
    /// A device that is in use, or that this user may not open, is an error: the store must not go
    /// on without it.
    pub fn open<'a>(
        specs: impl Iterator<Item = &'a DeviceSpec>,
        directory: &Directory,
    ) -> Result<Self> {
        let base = directory.path();
        let (mut devices, mut absent, mut seen) = (Devices::new(), Vec::new(), Vec::new());
        for spec in specs.filter(|spec| **spec != DeviceSpec::Missing) {
            if seen.iter().any(|other| crate::provision::is_same(other, spec, base)) {
                continue;
            }
            seen.push(spec.clone());
            let error = match spec.open(base) {
                Ok(device) => {
                    devices.push(device);
                    continue;
                }
                Err(error) => error,
            };
            absent.push(match error.downcast_ref::<FileError>().map(|error| &error.cause) {
                Some(Cause::System(cause)) if cause.kind() == ErrorKind::NotFound => {
                    let hint = if spec.to_string().starts_with("/dev/") { BOUND_HINT } else { "" };
                    format!("{spec} is missing{hint}")
                }
                Some(Cause::System(cause)) if cause.raw_os_error().is_some_and(is_device_fault) => {
                    error.to_string()
                }
                _ if matches!(
                    error.downcast_ref(),
                    Some(DriveError::Absent(_) | DriveError::Broken(_))
                ) =>
                {
                    format!("{error:#}")
                }
                _ => return Err(error),
            });
        }
        // A cache or a stale side may have been given to another store.
        let stores = witness(directory).map(|witness| {
            (witness.store, devices.iter().map(skink_dataplane::store_of).collect::<Vec<_>>())
        });
        if let Some((ours, stores)) = stores.filter(|(ours, stores)| stores.contains(&Some(*ours)))
        {
            let mut stores = stores.into_iter();
            let foreign =
                devices.extract_if(.., |_| stores.next().flatten().is_some_and(|it| it != ours));
            absent.extend(
                foreign.map(|device| format!("{} belongs to another store", device.name())),
            );
        }
        Ok(Self { devices, absent })
    }

    /// Those of a store. A volatile store is made afresh.
    pub fn of(config: &Config, directory: &Directory) -> Result<Self> {
        let (specs, base) = (config.devices(), directory.path());
        if !all_volatile(specs.iter())? {
            return Self::open(specs.iter().chain(&config.joining), directory);
        }
        let devices: Devices = specs.iter().map(|spec| spec.open(base)).collect::<Result<_>>()?;
        skink_dataplane::format(&specs.fill(&devices), &FormatOptions::random())?;
        Ok(Self { devices, absent: Vec::new() })
    }

    /// Adds which devices were not there, if that is why the store did not open.
    pub fn explain(&self, error: OpenError) -> anyhow::Error {
        use OpenError::{Behind, MissingLink, MissingMeta, Stale};
        match error {
            MissingLink { .. } | MissingMeta | Behind | Stale { .. } if !self.absent.is_empty() => {
                anyhow!(error).context(self.absent.join("; "))
            }
            _ => error.into(),
        }
    }
}

fn is_device_fault(code: i32) -> bool {
    use nix::errno::Errno;
    matches!(Errno::from_raw(code), Errno::EIO | Errno::ENXIO | Errno::ENODEV | Errno::ENOMEDIUM)
}

/// Where each of `members` is: among `known` by its name, or else where `old` had it.
pub fn locate(
    members: &Topology<Member>,
    known: &[DeviceSpec],
    old: Option<&Topology<DeviceSpec>>,
    base: &Path,
) -> Topology<DeviceSpec> {
    let is = |member: &Member, spec: &DeviceSpec| member.name.as_ref() == Some(&spec.name(base));
    let alike = old.filter(|old| old.map(drop) == members.map(drop));
    let mut before = alike.into_iter().flat_map(Topology::iter);
    members.map(|member| {
        let before = before.next().filter(|spec| !members.iter().any(|member| is(member, spec)));
        let found = known.iter().find(|spec| is(member, spec)).or(before);
        found.map_or(DeviceSpec::Missing, DeviceSpec::without_size)
    })
}

pub struct Inventory {
    directory: PathBuf,
    config_path: PathBuf,
    store: Arc<Store>,
    volatile: bool,
    in_program: AtomicBool,
    config: Mutex<Config>,
    witnessed: Mutex<Option<Witness>>,
}

/// Opens the store in `directory`.
pub fn open_store(
    directory: &Directory,
    _: &Lock,
    config: &Config,
    mut settings: Settings,
) -> Result<(Vec<Core>, Arc<Inventory>)> {
    let present = Present::of(config, directory)?;
    settings.witness = witness(directory);
    let witnessed = Mutex::new(settings.witness);
    let cores = skink_dataplane::open(&present.devices, settings)
        .map_err(|error| present.explain(error))?;
    let inventory = Inventory {
        directory: directory.path().to_owned(),
        config_path: directory.config_path(),
        store: cores[0].store().clone(),
        volatile: all_volatile(config.devices().iter())?,
        in_program: false.into(),
        config: Mutex::new(config.clone()),
        witnessed,
    };
    if let Err(error) = inventory.bear_witness() {
        tracing::warn!("{error:#}");
    }
    inventory.reconcile();
    Ok((cores, Arc::new(inventory)))
}

impl Inventory {
    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// Says that a program runs the store in local mode.
    pub fn set_in_program(&self) {
        self.in_program.store(true, Ordering::Relaxed);
    }

    pub fn is_in_program(&self) -> bool {
        self.in_program.load(Ordering::Relaxed)
    }

    pub fn is_volatile(&self) -> bool {
        self.volatile
    }

    fn config(&self) -> MutexGuard<'_, Config> {
        self.config.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Without a lost cache device that skink.toml has given up.
    fn topology(&self, config: &Config) -> Topology<Member> {
        let mut members = self.store.topology();
        members.cache.take_if(|cache| cache.name.is_none() && config.devices().cache.is_none());
        members
    }

    fn locate(&self, config: &Config, members: &Topology<Member>) -> Topology<DeviceSpec> {
        let old = config.devices();
        let known: Vec<_> = old.iter().chain(&config.joining).cloned().collect();
        locate(members, &known, Some(&old), &self.directory)
    }

    /// Each of the store's devices, and where it is or was.
    pub fn members(&self) -> Vec<(Member, DeviceSpec)> {
        let config = self.config();
        let members = self.topology(&config);
        let specs = self.locate(&config, &members);
        members.iter().cloned().zip(specs.iter().cloned()).collect()
    }

    /// Puts devices on the list before the store is given them.
    pub fn expect(&self, specs: &[DeviceSpec]) -> Result<()> {
        let mut config = self.config();
        config.joining.extend(specs.iter().map(DeviceSpec::without_size));
        if self.volatile { Ok(()) } else { config.save_devices(&self.config_path) }
    }

    /// Makes the list what the labels say, unless a failure has left that in doubt, or the store is
    /// only being read.
    pub fn reconcile(&self) {
        let mut config = self.config();
        let devices = self.locate(&config, &self.topology(&config));
        if self.store.read_only().is_some()
            || self.store.witness().is_none()
            || devices == config.devices() && config.joining.is_empty()
        {
            return;
        }
        config.set_devices(devices);
        if !self.volatile
            && let Err(error) = config.save_devices(&self.config_path)
        {
            tracing::warn!("{}", text::printable(&format!("{error:#}")));
        }
    }

    /// Only a store that can do without a device needs one. A store that is read-only has nothing new to lose.
    fn bear_witness(&self) -> Result<()> {
        let mut witnessed = self.witnessed.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(now) = self.store.witness() else { return Ok(()) };
        if self.volatile || *witnessed == Some(now) || self.store.read_only().is_some() {
            return Ok(());
        }
        let Topology { links, meta, cache } = self.store.topology();
        if cache.is_some()
            || links.iter().chain(&meta).flat_map(|array| &array.0).any(|sides| sides.len() > 1)
        {
            text::replace(&self.directory.join(WITNESS_FILE), &serde_json::to_string(&now)?)?;
        }
        *witnessed = Some(now);
        Ok(())
    }

    /// Keeps the witness up to date until the result is dropped.
    pub fn watch(self: &Arc<Self>) -> Result<Watcher> {
        let ((stop, stopped), inventory) = (mpsc::channel::<()>(), self.clone());
        let thread = std::thread::Builder::new().name("witness".into()).spawn(move || {
            let (mut told, mut last, mut alarm) = (false, false, FillAlarm::default());
            while !last {
                last = stopped.recv_timeout(Duration::from_millis(100))
                    != Err(RecvTimeoutError::Timeout);
                alarm.check(&inventory.store);
                if let Err(error) = inventory.bear_witness()
                    && !std::mem::replace(&mut told, true)
                {
                    tracing::warn!("{error:#}");
                }
            }
        })?;
        Ok(Watcher(Some((stop, thread))))
    }
}

pub struct Watcher(Option<(Sender<()>, JoinHandle<()>)>);

impl Drop for Watcher {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
