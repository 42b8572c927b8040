//! `host`.

use anyhow::Result;
use skink_client::{ChapKey, Keys, TlsKey};
use skink_dataplane::Nqn;
use skink_service::hosts::{Allow, HostInfo};

use crate::appliance::Appliance;
use crate::args::hosts::KeyKind;
use crate::args::{HostCommand, Listing};
use crate::calls::Call;
use crate::directory::Directory;
use crate::output;

fn row(host: HostInfo) -> [String; 3] {
    let volumes = match host.volumes {
        None if host.read_only => "(all, read-only)".to_owned(),
        None => "(all)".to_owned(),
        Some(names) if names.is_empty() => "(none)".to_owned(),
        Some(names) => names.into_iter().map(String::from).collect::<Vec<_>>().join(" "),
    };
    let kinds = [
        (host.has_secret, "secret"),
        (host.has_controller_secret, "mutual"),
        (host.has_tls_key, "tls"),
    ];
    let keys: Vec<_> = kinds.into_iter().filter(|it| it.0).map(|it| it.1).collect();
    [host.nqn.to_string(), if keys.is_empty() { "-".to_owned() } else { keys.join(",") }, volumes]
}

fn list(appliance: &mut Appliance, denied: bool, listing: Listing) -> Result<()> {
    match (denied, listing.json) {
        (true, true) => output::json(&appliance.call::<Vec<Nqn>>(Call::Denied)?),
        (true, false) => {
            appliance.call::<Vec<Nqn>>(Call::Denied)?.iter().try_for_each(output::line)
        }
        (false, true) => output::json(&appliance.call::<Vec<HostInfo>>(Call::Hosts)?),
        (false, false) => output::table(
            ["HOST", "KEYS", "VOLUMES"],
            appliance.call::<Vec<_>>(Call::Hosts)?.into_iter().map(row),
        ),
    }
}

pub fn run(directory: &Directory, command: HostCommand) -> Result<()> {
    let call = match command {
        HostCommand::Key { kind: KeyKind::Secret } => {
            return output::line(String::from(ChapKey::generate()));
        }
        HostCommand::Key { kind: KeyKind::Tls } => {
            return output::line(String::from(TlsKey::generate()));
        }
        HostCommand::List { denied, listing } => {
            return Appliance::with(directory, |appliance| list(appliance, denied, listing));
        }
        HostCommand::Deny { host } => Call::Deny { host },
        HostCommand::Allow { host, volumes, read_only, keys, clear_keys } => {
            let Keys { secret, controller_secret, tls: tls_key, .. } =
                super::remote::read_keys(&keys)?;
            Call::Allow(Allow {
                host,
                volumes: Some(volumes).filter(|it| !it.is_empty()),
                read_only,
                secret,
                controller_secret,
                tls_key,
                clear_keys,
            })
        }
    };
    Appliance::with(directory, |appliance| appliance.call(call))
}
