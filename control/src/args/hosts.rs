//! The `host` command, and how a command connects as a host.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::{Subcommand, ValueEnum};
use skink_dataplane::Nqn;
use skink_service::hosts::Granted;
use uuid::Uuid;

use super::Listing;
use super::values::address;

#[derive(Subcommand)]
pub enum HostCommand {
    /// Let a host connect, replacing what it could reach before; keys that are not given stay
    ///
    /// With only options for keys, a host that is on the list keeps what it could reach.
    Allow {
        #[arg(value_name = "HOSTNQN")]
        host: Nqn,
        /// Only to this volume, or with NAME:ro only to read it; may be repeated [default: all]
        #[arg(long = "volume", value_name = "NAME")]
        volumes: Vec<Granted>,
        /// Let it change nothing
        #[arg(long)]
        read_only: bool,
        #[command(flatten)]
        keys: KeyFiles,
        /// Remove the keys that it had
        #[arg(long)]
        clear_keys: bool,
    },
    /// List the hosts that may connect
    List {
        /// Instead, those that have been denied
        #[arg(long)]
        denied: bool,
        #[command(flatten)]
        listing: Listing,
    },
    /// End a host's connections, forget its keys, and keep it out
    Deny {
        #[arg(value_name = "HOSTNQN")]
        host: Nqn,
    },
    /// Print a new, random key
    Key { kind: KeyKind },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum KeyKind {
    /// For --secret-file or --controller-secret-file
    Secret,
    /// For --tls-key-file
    Tls,
}

#[derive(clap::Args, Default, PartialEq)]
pub struct KeyFiles {
    /// The host's secret for DH-HMAC-CHAP
    #[arg(long, value_name = "FILE")]
    pub secret_file: Option<PathBuf>,
    /// The secret that the appliance proves to the host
    #[arg(long, value_name = "FILE")]
    pub controller_secret_file: Option<PathBuf>,
    /// The key that their traffic is encrypted with
    #[arg(long, value_name = "FILE")]
    pub tls_key_file: Option<PathBuf>,
}

#[derive(clap::Args, Default, PartialEq)]
pub struct Identity {
    /// The name to connect under [default: the one in /etc/nvme/hostnqn, or a fresh one]
    #[arg(long, value_name = "NQN")]
    pub host_nqn: Option<Nqn>,
    /// The identifier that reservations know it by [default: /etc/nvme/hostid for this machine's name, or the UUID in the name]
    #[arg(long, value_name = "UUID")]
    pub host_id: Option<Uuid>,
    #[command(flatten)]
    pub keys: KeyFiles,
}

#[derive(clap::Args)]
pub struct Remote {
    /// Go over NVMe/TCP to this target
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    pub target: Option<SocketAddr>,
    #[command(flatten)]
    pub identity: Identity,
}

#[derive(Debug)]
pub struct NoTarget;

impl std::fmt::Display for NoTarget {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a host's name and keys are for another appliance; name that with --target")
    }
}

impl std::error::Error for NoTarget {}

impl Remote {
    /// Who has forgotten the target must not reach a volume of the same name here.
    pub fn target(&self) -> Result<Option<SocketAddr>, NoTarget> {
        let is_meant = self.target.is_some() || self.identity == Identity::default();
        is_meant.then_some(self.target).ok_or(NoTarget)
    }
}
