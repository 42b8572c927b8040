//! The `program` and `workspace` commands.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Subcommand;
use skink_dataplane::{ProgramName, TxHandle, VolumeName};

use super::{Listing, Remote};

#[derive(Subcommand)]
pub enum ProgramCommand {
    /// Keep a WebAssembly module in the store as a program's next version, and print NAME@VERSION
    Load {
        name: VolumeName,
        /// In the binary or the text format, of up to 4 MiB; - for standard input
        file: PathBuf,
        /// Leave the current version as it is
        #[arg(long)]
        trial: bool,
    },
    /// List the programs and their versions
    List(Listing),
    /// Call a program as one transaction, and print its output
    #[command(allow_negative_numbers = true)]
    Run {
        #[arg(value_name = "NAME[@VERSION]")]
        program: ProgramName,
        /// Up to 512 KiB [default: standard input]
        input: Option<OsString>,
        /// As part of this transaction
        #[arg(long, value_name = "HANDLE")]
        tx: Option<TxHandle>,
        /// With this workspace's version, and its clone in place of its volume
        #[arg(long, value_name = "NAME")]
        workspace: Option<VolumeName>,
        #[command(flatten)]
        remote: Box<Remote>,
    },
    /// Make a version the current one; with none, the newest
    Use {
        #[arg(value_name = "NAME[@VERSION]")]
        program: ProgramName,
    },
    /// Remove a version, or a program with all of them
    Unload {
        #[arg(value_name = "NAME[@VERSION]")]
        program: ProgramName,
    },
}

#[derive(Subcommand)]
pub enum WorkspaceCommand {
    /// Clone a volume as it is now, to try a version of a program on
    Create {
        name: VolumeName,
        #[arg(long, value_name = "NAME")]
        volume: VolumeName,
        /// With no version, the newest
        #[arg(long, value_name = "NAME[@VERSION]")]
        program: ProgramName,
    },
    /// List the workspaces
    List(Listing),
    /// Make its version current and give the volume its contents, both at once; unmount the volume first
    Promote {
        name: VolumeName,
        /// Even if the volume has changed meanwhile, which loses those changes
        #[arg(long)]
        force: bool,
        /// Keep the volume as it is, and throw the workspace's contents away
        #[arg(long, conflicts_with = "force")]
        program_only: bool,
    },
    /// Throw it away
    Delete { name: VolumeName },
}
