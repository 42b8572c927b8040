//! The `kv` and `fs` commands.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Subcommand;
use skink_apps::kv::Index;
use skink_client::{Consistency, TxHandle};

use super::values::{address, consistency, count_in, index, volume_or_snapshot};
use super::{Listing, Remote};

#[derive(clap::Args)]
pub struct Whole {
    #[arg(value_name = "VOLUME[@SNAPSHOT]", value_parser = volume_or_snapshot)]
    pub volume: String,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(clap::Args)]
pub struct Part {
    #[command(flatten)]
    pub whole: Whole,
    /// As part of this transaction
    #[arg(long, value_name = "HANDLE")]
    pub tx: Option<TxHandle>,
}

#[derive(clap::Args)]
pub struct Scan {
    #[command(flatten)]
    pub on: Part,
    /// In a B-tree, start with this key
    #[arg(long, value_name = "KEY")]
    pub from: Option<OsString>,
    /// In a B-tree, stop before this key
    #[arg(long, value_name = "KEY")]
    pub to: Option<OsString>,
    /// In a B-tree, go from the last to the first
    #[arg(long)]
    pub reverse: bool,
    /// Stop after so many
    #[arg(long, value_name = "N", value_parser = count_in(0..=usize::MAX))]
    pub limit: Option<usize>,
    /// Leave the values out
    #[arg(long)]
    pub keys: bool,
    #[command(flatten)]
    pub listing: Listing,
}

#[derive(Subcommand)]
pub enum KvCommand {
    /// Make an empty key-value store on a blank volume
    Format {
        #[command(flatten)]
        on: Whole,
        /// hash, or btree for ordered scans
        #[arg(long, value_parser = index)]
        index: Index,
        /// Erase whatever the volume holds
        #[arg(long)]
        force: bool,
    },
    /// Give a key of up to 1 KiB a value of up to 1.5 MiB, durably
    #[command(allow_negative_numbers = true)]
    Put {
        #[command(flatten)]
        on: Part,
        key: OsString,
        /// [default: standard input]
        value: Option<OsString>,
    },
    /// Print a key's value and nothing else, or exit with 4
    #[command(allow_negative_numbers = true)]
    Get {
        #[command(flatten)]
        on: Part,
        key: OsString,
        /// strong, eventual, age=TIME or versions=N [default: strong]
        #[arg(long, value_name = "LEVEL", conflicts_with = "tx", value_parser = consistency)]
        consistency: Option<Consistency>,
        /// An appliance with a replica to read from, if it is nearer and fresh enough; may be repeated
        #[arg(long, value_name = "HOST:PORT", requires = "consistency", value_delimiter = ',', value_parser = address)]
        replica: Vec<SocketAddr>,
    },
    /// Remove a key, or exit with 4
    #[command(allow_negative_numbers = true)]
    Delete {
        #[command(flatten)]
        on: Part,
        key: OsString,
    },
    /// Print each key, a tab and its value, as of one moment; what is not text is escaped
    Scan(Scan),
    /// Verify the whole store, even while it is in use
    Check {
        #[command(flatten)]
        on: Whole,
        #[command(flatten)]
        listing: Listing,
    },
}

#[derive(Subcommand)]
pub enum FsCommand {
    /// Make an empty file system on a blank volume
    Format {
        #[command(flatten)]
        on: Whole,
        /// Erase whatever the volume holds
        #[arg(long)]
        force: bool,
    },
    /// Mount it through FUSE, and stay until it is unmounted or this is stopped
    Mount {
        #[command(flatten)]
        on: Whole,
        #[arg(value_name = "DIR")]
        mount_point: PathBuf,
    },
    /// Make a file of standard input, whole or not at all, and the directories that it needs
    Put {
        #[command(flatten)]
        on: Part,
        path: PathBuf,
    },
    /// Copy a file to standard output, or exit with 4
    Cat {
        #[command(flatten)]
        on: Part,
        path: PathBuf,
    },
    /// List a directory, or exit with 4
    Ls {
        #[command(flatten)]
        on: Part,
        #[arg(default_value = "/")]
        path: PathBuf,
        /// With modes, owners and sizes
        #[arg(short, long)]
        long: bool,
        #[command(flatten)]
        listing: Listing,
    },
    /// Remove a file or an empty directory, or exit with 4
    Rm {
        #[command(flatten)]
        on: Part,
        path: PathBuf,
    },
    /// Verify the whole file system, even while it is in use
    Check {
        #[command(flatten)]
        on: Whole,
        #[command(flatten)]
        listing: Listing,
    },
}
