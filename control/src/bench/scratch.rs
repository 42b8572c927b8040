//! Volumes that exist for one run.

use anyhow::{Context, Result, ensure};
use skink_dataplane::{BlockSize, Status, VolumeName};

use crate::appliance::Appliance;
use crate::calls::{Call, Overview};
use crate::output;
use crate::units::Size;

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
        appliance
            .call::<()>(Call::Delete { name: name.clone() })
            .with_context(|| format!("cannot delete the scratch volume {name}"))?;
    }
    result
}
