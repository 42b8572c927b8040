//! The command line. The comments here are its help text.

pub mod apps;
pub mod hosts;
mod lists;
pub mod log;
pub mod programs;
mod remarks;
pub mod values;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
pub use hosts::{HostCommand, Identity, Remote};
use skink_dataplane::{
    Array, BlockSize, Bounds, Cleaning, Isolation, Nqn, Placement, Share, SnapshotName, Stamp,
    TxHandle, VolumeName,
};
use skink_drivers::pci::Address;
use skink_service::address::{Endpoint, advertised, listener};
use values::*;

use crate::bench::BenchArgs;
use crate::config::Metrics;
use crate::devices::{DeviceSpec, parse_array, parse_single};
use crate::drives::parse_controller;
use crate::units::{Bandwidth, Cores, NewSize, Size};

/// With remarks on how it has understood them.
pub fn read(words: impl IntoIterator<Item = OsString>) -> Result<(Args, Vec<String>), clap::Error> {
    let mut command = Args::command();
    let matches = command.try_get_matches_from_mut(lists::mend(words))?;
    let args = Args::from_arg_matches(&matches).map_err(|error| error.format(&mut command))?;
    Ok((args, remarks::of(&command, &matches)))
}

/// Thin, checksummed, crash-safe volumes over NVMe/TCP
///
/// A command goes to the appliance that runs in DIR. If none does, it opens the store itself.
/// Sizes are like 4096, 4k, 10G, 10GiB or "1.5 TiB"; GB is a power of 1000. An address with no port has 4420.
#[derive(Parser)]
#[command(name = "skink", version)]
pub struct Args {
    /// Holds skink.toml, the control socket and the default files
    #[arg(long, global = true, env = "SKINK_DIR", default_value = "./skink-data")]
    pub dir: PathBuf,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the appliance; in an empty DIR, first make a store on two files
    Serve(ServeArgs),
    /// Make a store with no volumes
    Format(FormatArgs),
    /// Rebuild skink.toml from a store's devices
    Import(ImportArgs),
    /// Create, list, resize, change and delete volumes
    #[command(subcommand)]
    Volume(VolumeCommand),
    /// Take, list, export, roll back to and delete snapshots
    #[command(subcommand)]
    Snapshot(SnapshotCommand),
    /// Begin, commit, abort and list transactions
    #[command(subcommand)]
    Tx(TxCommand),
    /// Copy bytes of a volume to standard output
    Read(ReadArgs),
    /// Copy standard input into a volume, durably
    Write(WriteArgs),
    /// Bring a volume's replica on another appliance up to date, creating it if need be
    Replicate(ReplicateArgs),
    /// Use a volume as a key-value store
    #[command(subcommand)]
    Kv(apps::KvCommand),
    /// Use a volume as a file system that several may mount at once
    #[command(subcommand)]
    Fs(apps::FsCommand),
    /// Load and call WebAssembly programs that run beside the data
    #[command(subcommand)]
    Program(programs::ProgramCommand),
    /// Try a version of a program on a clone, and promote both or throw them away
    #[command(subcommand)]
    Workspace(programs::WorkspaceCommand),
    /// Use a volume, or one on each of several appliances, as a shared log
    #[command(subcommand)]
    Log(log::LogCommand),
    /// Show the state of the store
    Status(Listing),
    /// Watch the running appliance: volumes, chain, cleaner, caches and cores
    Top {
        /// The time between updates
        #[arg(long, value_name = "TIME", default_value = "1s", value_parser = time)]
        interval: Duration,
    },
    /// Verify every block of a store that is not running
    Check(CheckArgs),
    /// Verify every block on every side while serving, and repair bad copies
    Scrub(Listing),
    /// Migrate a store of an older format, for good, and rewrite all that it has left in that format
    Upgrade(Listing),
    /// Rebuild the volumes from the links alone, when the checkpoint is lost
    Salvage(SalvageArgs),
    /// Add and remove links of the chain
    #[command(subcommand)]
    Link(LinkCommand),
    /// Replace or rebuild a device, or hand a drive to Skink's own drivers and back
    #[command(subcommand)]
    Device(DeviceCommand),
    /// List the drives, and what this machine lacks for Skink's own drivers
    Doctor(Listing),
    /// Say which hosts may connect, to what, and with which keys
    #[command(subcommand)]
    Host(HostCommand),
    /// Measure IOPS and latency, over NVMe/TCP or in local mode
    Bench(Box<BenchArgs>),
    /// Print the script that makes a shell complete these commands
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    Manual {
        #[arg(value_name = "FOLDER")]
        folder: PathBuf,
    },
}

#[derive(clap::Args, Clone, Copy)]
pub struct Listing {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
pub struct ServeArgs {
    /// Where to listen; may be repeated [default: 127.0.0.1:4420]
    #[arg(long, value_name = "ADDR:PORT", value_delimiter = ',', value_parser = listener)]
    pub listen: Vec<Endpoint>,
    /// The address that discovery reports, as behind a port forward; may be repeated [default: those it listens on]
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', value_parser = advertised)]
    pub advertise: Vec<Endpoint>,
    /// Where to serve /metrics and /health, or off [default: 127.0.0.1:9420, or a free port there]
    #[arg(long, value_name = "ADDR:PORT")]
    pub metrics: Option<Metrics>,
    /// The CPUs to poll on, like 0,2 or 0-3 [default: the first four]
    #[arg(long, value_name = "LIST")]
    pub cores: Option<Cores>,
    /// The subsystem's name [default: one that is unique to the store]
    #[arg(long)]
    pub nqn: Option<Nqn>,
    /// Let in any host that can reach the port, with no `host allow`
    #[arg(long)]
    pub allow_any_host: bool,
    /// Ask for `host allow` even of hosts on this machine
    #[arg(long, conflicts_with = "allow_any_host")]
    pub no_trust_loopback: bool,
    /// The size of the RAM cache, instead of the one in skink.toml
    #[arg(long, value_name = "SIZE")]
    pub ram_cache: Option<Size>,
    /// How long to wait for devices that are not there yet; 0 for not at all [default: 60s for a drive, 6s for a file]
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub device_wait: Option<Duration>,
}

#[derive(clap::Args)]
pub struct FormatArgs {
    /// A link of the chain, in order: a device, a mirror A,B, a stripe A+B, or A,B+C,D
    ///
    /// A device is PATH, PATH:SIZE to create a file, nvme:ADDRESS[/NSID], ahci:ADDRESS/PORT, or for trials mem:SIZE, model-hdd:SIZE or model-ssd:SIZE
    #[arg(long, value_name = "DEV", required = true, num_args = 1.., value_parser = parse_array)]
    pub link: Vec<Array<DeviceSpec>>,
    /// A device or a mirror for checkpoints, which keeps them off the links
    #[arg(long, value_name = "DEV", value_parser = parse_array)]
    pub meta: Option<Array<DeviceSpec>>,
    /// A fast device to cache the tail and the body on
    #[arg(long, value_name = "DEV", value_parser = parse_single)]
    pub cache: Option<DeviceSpec>,
    /// move-to-tail or compact-in-body [default: move-to-tail]
    #[arg(long, value_parser = cleaner)]
    pub cleaner: Option<Cleaning>,
    /// chain fills one link at a time; rotate spreads a block's versions over the links [default: chain]
    #[arg(long, value_parser = placement)]
    pub placement: Option<Placement>,
    /// Leave the second sides of body mirrors idle
    #[arg(long, requires = "meta")]
    pub power_saving: bool,
    /// The size of the RAM cache [default: 256MiB]
    #[arg(long, value_name = "SIZE")]
    pub ram_cache: Option<Size>,
    /// Erase whatever the devices hold
    #[arg(long)]
    pub force: bool,
}

#[derive(clap::Args)]
pub struct ImportArgs {
    /// Every device of the store, in any order
    #[arg(value_name = "DEV", required = true)]
    pub devices: Vec<DeviceSpec>,
    /// Accept one side of a mirror alone, though the other is newer; what only that one has is lost
    #[arg(long)]
    pub force: bool,
    /// Give a copy of a store its own NQN, serial number and namespace identifiers
    #[arg(long)]
    pub new_identity: bool,
}

#[derive(clap::Args)]
pub struct SalvageArgs {
    /// The devices of the links, and the cache, if skink.toml is lost
    #[arg(value_name = "DEV")]
    pub devices: Vec<DeviceSpec>,
    /// A new device or mirror for checkpoints [default: the old one if it is there, or else the links]
    #[arg(long, value_name = "DEV", value_parser = parse_array)]
    pub meta: Option<Array<DeviceSpec>>,
    /// Erase whatever the new device holds, and accept one side of a mirror though the other is known to be newer
    #[arg(long)]
    pub force: bool,
    #[command(flatten)]
    pub listing: Listing,
}

#[derive(Subcommand)]
pub enum LinkCommand {
    /// Add a link to the end of the chain
    Add {
        /// A device, a mirror A,B, or a stripe A+B; PATH:SIZE creates a file
        #[arg(value_name = "DEV", value_parser = parse_array)]
        link: Array<DeviceSpec>,
        /// Erase whatever the devices hold
        #[arg(long)]
        force: bool,
    },
    /// Move all data off a link, and take it out of the chain
    Remove {
        /// Its number in `skink status`, or one of its devices
        link: String,
    },
}

#[derive(Subcommand)]
pub enum DeviceCommand {
    /// Copy the live data of a device, or of its mirror, to another that takes its place
    Replace {
        /// As `skink status` shows it, or id:ID
        old: String,
        /// PATH, or PATH:SIZE to create a file [default: rebuild OLD, which is stale]
        #[arg(value_parser = parse_single)]
        new: Option<DeviceSpec>,
        /// Erase whatever NEW holds, and go on past blocks that have no good copy
        #[arg(long)]
        force: bool,
    },
    /// Take controllers, with all their drives, from the kernel until the next boot; erases nothing
    Bind {
        /// Like 0000:00:10.0, as `skink doctor` lists them
        #[arg(value_name = "ADDRESS", required = true, value_parser = parse_controller)]
        controllers: Vec<Address>,
        /// Let this user run them, and not only root
        #[arg(long, value_name = "NAME")]
        user: Option<String>,
    },
    /// Give controllers back to the kernel
    Unbind {
        /// Like 0000:00:10.0
        #[arg(value_name = "ADDRESS", required = true, value_parser = parse_controller)]
        controllers: Vec<Address>,
    },
}

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Make an empty, thin volume
    Create {
        name: VolumeName,
        /// Rounded up to a multiple of 4 KiB
        #[arg(long)]
        size: Size,
        /// 512 or 4096; ESXi needs 512
        #[arg(long, default_value = "4096", value_parser = block_size)]
        block_size: BlockSize,
        /// Make every write durable before acknowledging it
        #[arg(long)]
        sync: bool,
    },
    /// List the volumes
    List(Listing),
    /// Change a volume's size
    Resize {
        name: VolumeName,
        /// Like 10G, or +1G to grow and -1G to shrink by so much; rounded up to a multiple of 4 KiB
        #[arg(long, allow_hyphen_values = true)]
        size: NewSize,
        /// Allow a smaller size, which erases the data past it
        #[arg(long)]
        force: bool,
    },
    /// Change a volume's settings
    #[command(group = clap::ArgGroup::new("settings").required(true).multiple(true))]
    Set {
        name: VolumeName,
        /// Whether every write is durable before it is acknowledged
        #[arg(long, group = "settings", value_name = "on|off", num_args = 0..=1, default_missing_value = "on")]
        #[arg(value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
        sync: Option<bool>,
        /// A new name
        #[arg(long = "name", group = "settings", value_name = "NEW")]
        rename: Option<VolumeName>,
        /// The most reads, writes and discards a second, like 5000 or 5k; 0 for no limit
        #[arg(long, group = "settings", value_name = "N", value_parser = iops)]
        max_iops: Option<u64>,
        /// The most bytes read and written a second, like 200M, 200MB/s or 1Gbit/s; 0 for no limit
        #[arg(long, group = "settings", value_name = "SIZE", value_parser = bandwidth)]
        max_bandwidth: Option<Bandwidth>,
        /// Its weight when volumes compete for a device, from 1 to 10000; volumes start with 100
        #[arg(long, group = "settings", value_name = "N", value_parser = share)]
        share: Option<Share>,
        /// Keep so many versions before the latest; each commit to the volume makes one
        #[arg(long, group = "settings", value_name = "N", value_parser = count_in(0..=1u32 << 24))]
        keep_versions: Option<u32>,
        /// Keep the versions of so long a time, like 90s, 15min or 2h; 0 for none
        #[arg(long, group = "settings", value_name = "TIME", value_parser = age)]
        keep_age: Option<u32>,
    },
    /// Show the versions that a volume keeps, or those of one block with their costs
    Versions {
        #[arg(value_name = "VOLUME[@SNAPSHOT]", value_parser = volume_or_snapshot)]
        name: String,
        /// List what the block with this byte has held, up to 128 contents, newest first
        #[arg(long, value_name = "N")]
        offset: Option<Size>,
        /// Only at this version, or within LOW..HIGH
        #[arg(long, value_name = "VERSION", requires = "offset", value_parser = bounds)]
        at: Option<Bounds>,
        #[command(flatten)]
        remote: Remote,
        #[command(flatten)]
        listing: Listing,
    },
    /// Make a replica an ordinary volume, which no longer follows its primary
    Promote { name: VolumeName },
    /// Remove a volume's reservation and its registrants, when their hosts are gone for good
    Unreserve { name: VolumeName },
    /// Make a volume that starts with a snapshot's contents, and shares their space
    Clone {
        #[arg(value_name = "VOLUME@NAME")]
        snapshot: SnapshotName,
        #[arg(value_name = "NEW")]
        name: VolumeName,
    },
    /// Delete a volume and its data; its snapshots and clones stay
    Delete { name: VolumeName },
}

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Take snapshots of one or more volumes, all at one instant
    Create {
        #[arg(value_name = "VOLUME@NAME", required = true)]
        snapshots: Vec<SnapshotName>,
        /// Export them too
        #[arg(long)]
        export: bool,
    },
    /// List the snapshots, and what deleting each would free
    List {
        /// Only those of this volume
        volume: Option<VolumeName>,
        #[command(flatten)]
        listing: Listing,
    },
    /// Offer a snapshot to hosts, as a read-only namespace
    Export {
        #[arg(value_name = "VOLUME@NAME")]
        snapshot: SnapshotName,
    },
    /// Take its namespace away again
    Unexport {
        #[arg(value_name = "VOLUME@NAME")]
        snapshot: SnapshotName,
    },
    /// Give its volume a snapshot's contents; unmount the volume first
    Rollback {
        #[arg(value_name = "VOLUME@NAME")]
        snapshot: SnapshotName,
    },
    /// Delete a snapshot; its clones stay
    Delete {
        #[arg(value_name = "VOLUME@NAME")]
        snapshot: SnapshotName,
    },
}

#[derive(Subcommand)]
pub enum TxCommand {
    /// Begin a transaction, and print its handle for --tx
    Begin {
        /// serializable or snapshot
        #[arg(long, default_value = "serializable", value_parser = isolation)]
        isolation: Isolation,
        #[command(flatten)]
        remote: Remote,
    },
    /// Make its writes durable, or exit with 3 if it has lost a conflict; a repeat never applies it twice
    Commit {
        handle: TxHandle,
        #[command(flatten)]
        remote: Remote,
    },
    /// End it with nothing written, unless it has committed
    Abort {
        handle: TxHandle,
        #[command(flatten)]
        remote: Remote,
    },
    /// List the open transactions
    List(Listing),
}

#[derive(clap::Args)]
pub struct DataArgs {
    #[arg(value_name = "VOLUME[@SNAPSHOT]", value_parser = volume_or_snapshot)]
    pub volume: String,
    /// As part of this transaction, marking exactly these bytes
    #[arg(long, value_name = "HANDLE")]
    pub tx: Option<TxHandle>,
    /// The first byte
    #[arg(long, value_name = "N", default_value = "0")]
    pub offset: Size,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(clap::Args)]
pub struct ReadArgs {
    #[command(flatten)]
    pub data: DataArgs,
    /// How many bytes [default: to the end]
    #[arg(long, value_name = "N")]
    pub length: Option<Size>,
    /// Read this version, or the cheapest within LOW..HIGH; either end may be left out
    #[arg(long, value_name = "VERSION", conflicts_with = "tx", value_parser = bounds)]
    pub at: Option<Bounds>,
}

#[derive(clap::Args)]
pub struct WriteArgs {
    #[command(flatten)]
    pub data: DataArgs,
    /// Write to at most 512 blocks of 4 KiB atomically, as this version, which must be above the volume's latest
    #[arg(long, value_name = "VERSION", conflicts_with = "tx", value_parser = version)]
    pub at: Option<Stamp>,
}

#[derive(clap::Args)]
pub struct ReplicateArgs {
    pub volume: VolumeName,
    /// The appliance that holds the replica
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    pub to: SocketAddr,
    /// Go on until stopped, and wait for either side if it goes away
    #[arg(long)]
    pub follow: bool,
    /// The pause between updates
    #[arg(long, value_name = "TIME", default_value = "1s", requires = "follow", value_parser = time)]
    pub interval: Duration,
    #[command(flatten)]
    pub identity: Identity,
}

#[derive(clap::Args)]
pub struct CheckArgs {
    /// First replay around damage in the log; blocks that it wrote keep older contents, or none
    #[arg(long)]
    pub accept_loss: bool,
    #[command(flatten)]
    pub listing: Listing,
}
