//! `link` and `device replace`.

use anyhow::Result;
use skink_dataplane::BLOCK_BYTES;

use super::check::print_damage;
use super::format::{anchor, warn_of_kernel_names, warn_of_weak_link, warn_of_weak_meta};
use crate::appliance::Appliance;
use crate::args::LinkCommand;
use crate::calls::{Call, Overview};
use crate::devices::{DeviceSpec, parse_array};
use crate::directory::Directory;
use crate::output;
use crate::reshape::{Naming, NewDevice};
use crate::units::Size;

fn naming(directory: &Directory, text: String, spec: Option<&DeviceSpec>) -> Naming {
    Naming { text, anchored: spec.and_then(|spec| spec.anchored(directory.path()).ok()) }
}

pub fn link(directory: &Directory, command: LinkCommand) -> Result<()> {
    Appliance::with(directory, |appliance| {
        let mut added = Vec::new();
        let (what, call) = match command {
            LinkCommand::Add { link, force } => {
                added = anchor(directory, link.iter())?;
                let link = link.fill(&added).map(|spec| NewDevice::from(spec.clone()));
                ("adding", Call::AddLink { link, force })
            }
            LinkCommand::Remove { link } => {
                let devices = parse_array(&link).ok();
                let first = devices.as_ref().and_then(|devices| devices.iter().next());
                ("emptying", Call::RemoveLink { link: naming(directory, link, first) })
            }
        };
        appliance.call_with_progress(directory, what, call)?;
        let status = appliance.call::<Overview>(Call::Status)?.status;
        output::note(format_args!(
            "the store now holds {}; links: {}",
            Size(status.capacity),
            status.links.len()
        ));
        let links: Vec<_> = status.links.into_iter().map(|link| link.members).collect();
        if !added.is_empty() {
            warn_of_weak_link(&links, links.len() - 1);
            warn_of_kernel_names(&added);
        }
        warn_of_weak_meta(&skink_dataplane::Topology {
            links,
            meta: status.meta.map(|meta| meta.members),
            cache: None,
        });
        Ok(())
    })
}

pub fn replace(
    directory: &Directory,
    old: String,
    new: Option<DeviceSpec>,
    force: bool,
) -> Result<()> {
    Appliance::with(directory, |appliance| {
        let done = output::printable(
            &new.as_ref()
                .map_or(format!("rebuilt {old}"), |new| format!("replaced {old} by {new}")),
        );
        let spec = DeviceSpec::existing(&old).ok();
        let new = new.map(|new| new.anchored(directory.path())).transpose()?;
        let old = naming(directory, old, spec.as_ref());
        let call = Call::Replace { old, new: new.clone().map(NewDevice::from), force };
        let report = appliance.call_with_progress(directory, "rebuilding", call)?;
        output::note(format_args!(
            "{done}, with {} of live data",
            Size(report.blocks * BLOCK_BYTES)
        ));
        warn_of_kernel_names(&new);
        print_damage(&report.bad)
    })
}
