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

fn grant(host: &HostInfo) -> String {
    match &host.volumes {
        None if host.read_only => "(all, read-only)".to_owned(),
        None => "(all)".to_owned(),
        Some(names) if names.is_empty() => "(none)".to_owned(),
        Some(names) => names.iter().cloned().map(String::from).collect::<Vec<_>>().join(" "),
    }
}

fn row(host: HostInfo) -> [String; 3] {
    let volumes = grant(&host);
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

/// Says what has become of the grant, if the command named no volumes.
fn allow(appliance: &mut Appliance, allow: Allow) -> Result<()> {
    let host = allow.host.clone();
    let listed = |appliance: &mut Appliance| -> Result<_> {
        Ok(appliance.call::<Vec<HostInfo>>(Call::Hosts)?.into_iter().find(|it| it.nqn == host))
    };
    let names_volumes = allow.volumes.is_some();
    let only_keys = allow.allowance().changes_only_keys();
    let before = listed(appliance)?;
    appliance.call::<()>(Call::Allow(allow))?;
    let Some(after) = listed(appliance)?.filter(|_| !names_volumes) else { return Ok(()) };
    let note = match before {
        Some(_) if only_keys => {
            format!("changed only the keys of {host}, which keeps its grant: {}", grant(&after))
        }
        Some(before) if before.volumes.is_some() => format!(
            "{host} may now {} every volume, and had only {}; to narrow that, give --volume",
            if after.read_only { "read" } else { "reach" },
            grant(&before)
        ),
        None if only_keys => format!(
            "{host} is new to the list, and may reach every volume; to narrow that, give --volume"
        ),
        _ => return Ok(()),
    };
    output::note(output::printable(&note));
    Ok(())
}

pub fn run(directory: &Directory, command: HostCommand) -> Result<()> {
    match command {
        HostCommand::Key { kind: KeyKind::Secret } => {
            output::line(String::from(ChapKey::generate()))
        }
        HostCommand::Key { kind: KeyKind::Tls } => output::line(String::from(TlsKey::generate())),
        HostCommand::List { denied, listing } => {
            Appliance::with(directory, |appliance| list(appliance, denied, listing))
        }
        HostCommand::Deny { host } => {
            Appliance::with(directory, |appliance| appliance.call(Call::Deny { host }))
        }
        HostCommand::Allow { host, volumes, read_only, keys, clear_keys } => {
            let Keys { secret, controller_secret, tls: tls_key, .. } =
                super::remote::read_keys(&keys)?;
            let volumes = Some(volumes).filter(|it| !it.is_empty());
            let call =
                Allow { host, volumes, read_only, secret, controller_secret, tls_key, clear_keys };
            Appliance::with(directory, |appliance| allow(appliance, call))
        }
    }
}
