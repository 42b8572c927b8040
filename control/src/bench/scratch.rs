//! Volumes that exist for one run.

use anyhow::{Context, Result, ensure};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use skink_client::{Client, Options};
use skink_dataplane::{BlockSize, NoFrontend, Reactors, Status, VolumeName};

use crate::appliance::Appliance;
use crate::calls::{Call, Overview, Service};
use crate::directory::{Access, Directory};
use crate::inventory::open_store;
use crate::output;
use crate::units::{Cores, Size};

pub fn is_modelled(status: &Status) -> bool {
    status.links.iter().any(|link| link.device.starts_with("model-"))
}

/// The store's status. It warns if figures from it are not real.
pub fn survey(appliance: &mut Appliance) -> Result<Status> {
    let status = appliance.call::<Overview>(Call::Status)?.status;
    if is_modelled(&status) {
        output::note("these figures are modelled: the devices are timing models");
    }
    Ok(status)
}

/// What scratch volumes may hold.
pub fn room(status: &Status) -> u64 {
    status.capacity.saturating_sub(status.used + (64 << 20).min(status.capacity / 8))
}

pub fn ensure_room(status: &Status, needed: u64, remedy: &str) -> Result<()> {
    let free = room(status);
    ensure!(needed <= free, "{} of scratch does not fit in {}; {remedy}", Size(needed), Size(free));
    Ok(())
}

/// Runs `work` on a volume of each size, and deletes them.
pub fn with_volumes<T>(
    appliance: &mut Appliance,
    sizes: &[u64],
    block_size: BlockSize,
    work: impl FnOnce(&mut Appliance, &[VolumeName]) -> Result<T>,
) -> Result<T> {
    let (run, mut names) = (fastrand::u32(..), Vec::new());
    let created = sizes.iter().try_for_each(|&size| {
        let name: VolumeName =
            format!("bench-{run:08x}-{}", names.len()).parse().expect("well formed");
        output::note(format_args!("using the scratch volume {name}"));
        appliance
            .call::<()>(Call::Create { name: name.clone(), size, block_size, sync: false })
            .map(|()| names.push(name))
    });
    let result = created.and_then(|()| work(appliance, &names));
    for name in names {
        appliance.call::<()>(Call::Delete { name: name.clone() }).with_context(|| {
            format!("{name} and other scratch volumes may be left; see `skink volume list`, and delete them")
        })?;
    }
    result
}

/// Runs `work` with a client: of the appliance over loopback, or else of the store on `cores`.
pub fn with_client<T>(
    directory: &Directory,
    cores: Option<Cores>,
    work: impl FnOnce(&mut Appliance, &Client) -> Result<T>,
) -> Result<T> {
    let lock = match directory.access_appliance()? {
        Access::Ours(lock) => lock,
        Access::Theirs(socket) => {
            let target = socket.serving().expect("it is an appliance").reachable();
            return work(&mut Appliance::Running(socket), &Client::connect(Options::new(target))?);
        }
    };
    let (config, cpus) = (directory.config()?, Cores::resolve(cores, 1)?);
    let mut settings = config.settings(cpus.len())?;
    settings.populate = true;
    let (cores, inventory) = open_store(directory, &lock, &config, settings)?;
    let _watcher = inventory.watch()?;
    let reactors = Reactors::start(
        cores.into_iter().zip(&cpus).map(|(core, &cpu)| (core, NoFrontend, Some(cpu))),
    )?;
    // Clients that shared a reactor's CPU would only slow it.
    let mut others = CpuSet::new();
    let spare: Vec<_> =
        skink_dataplane::available_cpus().into_iter().filter(|cpu| !cpus.contains(cpu)).collect();
    if !spare.is_empty() {
        spare.into_iter().try_for_each(|cpu| others.set(cpu))?;
        sched_setaffinity(Pid::from_raw(0), &others)?;
    }
    let (handle, client) = (reactors.handle().clone(), Client::local(reactors.handle().clone()));
    let outcome = work(&mut Appliance::Local(Service::new(handle, inventory)), &client)?;
    reactors.stop()?;
    Ok(outcome)
}
