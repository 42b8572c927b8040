//! `device bind` and `device unbind`.

use anyhow::{Context, Result};
use nix::unistd::User;
use skink_drivers::pci::sysfs::{Disk, Slot};
use skink_drivers::pci::{Address, binding};

use crate::drives::Drive;
use crate::output;

/// The kernel's disks on a controller, each with the name that Skink's own drivers know it by.
pub fn drives_of(slot: &Slot) -> Vec<(Disk, Drive)> {
    let named = |disk: Disk| {
        let drive = Drive { kind: slot.kind?, address: slot.address, unit: disk.unit? };
        Some((disk, drive))
    };
    slot.disks().into_iter().filter_map(named).collect()
}

fn user_id(name: &str) -> Result<u32> {
    let named = User::from_name(name)?.map(|user| user.uid.as_raw());
    named.or(name.parse().ok()).with_context(|| format!("there is no user {name}"))
}

pub fn bind(controllers: &[Address], user: Option<&str>) -> Result<()> {
    let owner = user.map(user_id).transpose()?;
    let slots = controllers.iter().filter_map(|&address| Slot::at(address));
    let drives: Vec<_> = slots.flat_map(|slot| drives_of(&slot)).collect();
    binding::bind(controllers, owner)?;
    controllers.iter().for_each(|address| output::note(format_args!("{address} is bound to VFIO")));
    drives
        .iter()
        .for_each(|(disk, drive)| output::note(format_args!("/dev/{} is now {drive}", disk.name)));
    if !drives.is_empty() {
        output::note(
            "a store that has them by their old names needs `skink import` before any other command",
        );
    }
    Ok(())
}

pub fn unbind(controllers: &[Address]) -> Result<()> {
    for &address in controllers {
        let driver = binding::unbind(address)?
            .map_or("none of its drivers".to_owned(), |it| format!("its driver {it}"));
        output::note(format_args!("{address} is with the kernel, and {driver}"));
    }
    Ok(())
}
