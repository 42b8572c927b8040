//! `volume`.

use std::time::Duration;

use anyhow::Result;
use skink_dataplane::Retention;

use crate::appliance::{Appliance, with_client};
use crate::args::VolumeCommand;
use crate::calls::{Call, Overview, SnapshotInfo, VolumeInfo};
use crate::directory::Directory;
use crate::output;
use crate::units::Size;

pub fn volume(directory: &Directory, command: VolumeCommand) -> Result<()> {
    if let VolumeCommand::Versions { name, offset, at, remote, listing } = command {
        return with_client(directory, &remote, false, |client| {
            super::versions::print(client, &name, offset, at, listing)
        });
    }
    Appliance::with(directory, |appliance| match command {
        VolumeCommand::Create { name, size, block_size, sync } => {
            appliance.call(Call::Create { name, size: size.0, block_size, sync })
        }
        VolumeCommand::Resize { name, size, force } => {
            appliance.call(Call::Resize { name, size, force })
        }
        VolumeCommand::Set {
            name,
            sync,
            rename,
            max_iops,
            max_bandwidth,
            share,
            keep_versions,
            keep_age: keep_seconds,
        } => {
            let max_bandwidth = max_bandwidth.map(|it| it.0);
            appliance.call(Call::Set {
                name,
                sync,
                rename,
                max_iops,
                max_bandwidth,
                share,
                keep_versions,
                keep_seconds,
            })
        }
        VolumeCommand::Versions { .. } => unreachable!("it needs a client"),
        VolumeCommand::Promote { name } => appliance.call(Call::Promote { name }),
        VolumeCommand::Unreserve { name } => appliance.call(Call::Unreserve { name }),
        VolumeCommand::Clone { snapshot, name } => appliance.call(Call::Clone { snapshot, name }),
        VolumeCommand::Delete { name } => {
            appliance.call::<()>(Call::Delete { name: name.clone() })?;
            let snapshots: Vec<SnapshotInfo> = appliance.call(Call::Snapshots)?;
            if snapshots.iter().any(|it| it.name.starts_with(&format!("{name}@"))) {
                output::note(format_args!("its snapshots stay; see `skink snapshot list {name}`"));
            }
            Ok(())
        }
        VolumeCommand::List(listing) => {
            let volumes: Vec<VolumeInfo> = appliance.call(Call::Volumes)?;
            if listing.json {
                return output::json(&volumes);
            }
            print_volumes(&volumes)?;
            let status = appliance.call::<Overview>(Call::Status)?.status;
            if let Some(parts) = super::status::describe_usage(&status) {
                output::note(format_args!("the store holds {}: {parts}", Size(status.used)));
            }
            Ok(())
        }
    })
}

fn keeps(retention: Retention) -> String {
    let age = retention
        .seconds
        .map(|it| humantime::format_duration(Duration::from_secs(it.get().into())));
    match (retention.versions, age) {
        (Some(count), Some(age)) => format!("{count} or {age}"),
        (Some(count), None) => count.to_string(),
        (None, age) => age.map_or("-".to_owned(), |age| age.to_string()),
    }
}

pub fn print_volumes(volumes: &[VolumeInfo]) -> Result<()> {
    let row = |VolumeInfo { volume, used, referenced }: &VolumeInfo| {
        [
            volume.name.to_string(),
            Some(volume.nsid).filter(|it| it.0 != 0).map_or("-".to_owned(), |it| it.to_string()),
            Size(volume.size).to_string(),
            Size(*used).to_string(),
            u32::from(volume.block_size).to_string(),
            if volume.sync { "on" } else { "off" }.to_owned(),
            u16::from(volume.share).to_string(),
            volume.max_iops.map_or("-".to_owned(), |iops| iops.to_string()),
            volume.max_bandwidth.map_or("-".to_owned(), |bytes| format!("{}/s", Size(bytes.get()))),
            keeps(volume.retention),
            referenced.map_or("-".to_owned(), |bytes| Size(bytes).to_string()),
        ]
    };
    output::table(
        [
            "VOLUME",
            "NSID",
            "SIZE",
            "USED",
            "BLOCK",
            "SYNC",
            "SHARE",
            "MAX-IOPS",
            "MAX-BANDWIDTH",
            "KEEPS",
            "REFERS",
        ],
        volumes.iter().map(row),
    )
}
