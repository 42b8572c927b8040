//! The `log` command.

use std::net::SocketAddr;
use std::time::Duration;

use clap::Subcommand;

use super::apps::Whole;
use super::values::{address, time, trimmed, volume_or_snapshot};
use super::{Listing, Remote};
use crate::units::Size;

#[derive(clap::Args)]
pub struct Place {
    /// Its volume; a snapshot of that can be read
    #[arg(value_parser = volume_or_snapshot)]
    pub name: String,
    /// For a log over several appliances: members of the etcd that has its view, like http://127.0.0.1:2379
    #[arg(long, value_name = "URL,...", value_delimiter = ',', conflicts_with = "target", value_parser = trimmed)]
    pub etcd: Vec<String>,
    /// How long an appliance that goes away has to come back, before the log goes on without it [default: 2s]
    #[arg(long, value_name = "TIME", requires = "etcd", value_parser = time)]
    pub patience: Option<Duration>,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(clap::Args)]
pub struct InEpoch {
    #[command(flatten)]
    pub place: Place,
    /// Exit with 3 if the log is in any other epoch
    #[arg(long, value_name = "N")]
    pub epoch: Option<u64>,
}

#[derive(Subcommand)]
pub enum LogCommand {
    /// Make an empty log, and its volume if there is none
    Create {
        #[command(flatten)]
        on: Place,
        /// Of a volume that this makes, which is thin [default: 1TiB]
        #[arg(long, conflicts_with_all = ["etcd", "target"])]
        size: Option<Size>,
        /// An appliance with a volume of this name, blank or an unused log; may be repeated
        #[arg(long, value_name = "HOST:PORT", requires = "etcd", value_delimiter = ',', value_parser = address)]
        node: Vec<SocketAddr>,
        /// On how many appliances each entry lies [default: 2, or 1 with one node]
        #[arg(long, value_name = "N", requires = "etcd")]
        copies: Option<usize>,
        /// Erase whatever the volumes hold
        #[arg(long)]
        force: bool,
    },
    /// Add standard input as one entry of up to 1 MiB, durably, and print its position
    Append {
        #[command(flatten)]
        on: InEpoch,
        /// At this position; exit with 3 if it has an entry, or with 4 if it is filled or trimmed
        #[arg(long, value_name = "POSITION")]
        at: Option<u64>,
    },
    /// Print an entry and nothing else, or exit with 4 if the position is unwritten, filled or trimmed
    Read {
        #[command(flatten)]
        on: InEpoch,
        position: u64,
    },
    /// See to it that a position never has an entry, or exit with 3 if it has one
    Fill {
        #[command(flatten)]
        on: InEpoch,
        position: u64,
    },
    /// Give a position up, and free its entry's space
    Trim {
        #[command(flatten)]
        on: InEpoch,
        position: u64,
        /// Instead, all the positions before it
        #[arg(long)]
        before: bool,
    },
    /// Print the next append's position
    Tail(InEpoch),
    /// Begin a new epoch, after which nothing of an earlier one is written, and print it
    Seal {
        #[command(flatten)]
        on: Place,
        /// Begin this one, or exit with 3 if the log has reached it [default: the next]
        #[arg(long, value_name = "N")]
        epoch: Option<u64>,
    },
    /// Show the epoch, the tail, and which appliances have what
    Status {
        #[command(flatten)]
        on: Place,
        #[command(flatten)]
        listing: Listing,
    },
    /// Give the entries of a log over several appliances the copies that they lack, while it is in use
    #[command(mut_arg("etcd", |it| it.required(true)))]
    Repair {
        #[command(flatten)]
        on: Place,
        /// First take in this appliance, as `create` does; one that was dropped is erased; may be repeated
        #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', value_parser = address)]
        node: Vec<SocketAddr>,
        /// Erase whatever the new nodes' volumes hold
        #[arg(long, requires = "node")]
        force: bool,
    },
    /// Verify a log, or one appliance's share of it, even while it is in use
    Check {
        #[command(flatten)]
        on: Whole,
        #[command(flatten)]
        listing: Listing,
    },
}
