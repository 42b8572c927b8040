//! `snapshot`.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;

use crate::appliance::Appliance;
use crate::args::SnapshotCommand;
use crate::calls::{Call, SnapshotInfo};
use crate::directory::Directory;
use crate::output;
use crate::units::Size;

/// The last second that RFC 3339 can write.
const TIME_MAX: u64 = 253_402_300_799;

pub fn run(directory: &Directory, command: SnapshotCommand) -> Result<()> {
    Appliance::with(directory, |appliance| match command {
        SnapshotCommand::Create { snapshots, export } => {
            appliance.call(Call::Snapshot { snapshots, export })
        }
        SnapshotCommand::Export { snapshot } => {
            appliance.call(Call::Export { snapshot, export: true })
        }
        SnapshotCommand::Unexport { snapshot } => {
            appliance.call(Call::Export { snapshot, export: false })
        }
        SnapshotCommand::Delete { snapshot } => appliance.call(Call::DeleteSnapshot { snapshot }),
        SnapshotCommand::Rollback { snapshot } => appliance.call(Call::Rollback { snapshot }),
        SnapshotCommand::List { volume, listing } => {
            let mut snapshots: Vec<SnapshotInfo> = appliance.call(Call::Snapshots)?;
            snapshots.retain(|it| {
                volume.as_ref().is_none_or(|volume| it.name.starts_with(&format!("{volume}@")))
            });
            if let Some(volume) = volume.filter(|_| snapshots.is_empty()) {
                appliance.volume(&volume)?;
            }
            let row = |it: &SnapshotInfo| {
                let created = humantime::format_rfc3339(
                    UNIX_EPOCH + Duration::from_secs(it.created.min(TIME_MAX)),
                );
                let nsid = it.nsid.map_or("-".to_owned(), |nsid| nsid.to_string());
                [
                    it.name.clone(),
                    created.to_string(),
                    Size(it.size).to_string(),
                    Size(it.frees).to_string(),
                    nsid,
                ]
            };
            if listing.json {
                output::json(&snapshots)
            } else {
                output::table(
                    ["SNAPSHOT", "CREATED", "SIZE", "FREES", "NSID"],
                    snapshots.iter().map(row),
                )
            }
        }
    })
}
