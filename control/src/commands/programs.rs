//! `program` and `workspace`.

use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use skink_client::{CALL_BYTES_MAX, Client, Program};
use skink_dataplane::{Module, ProgramName, TxHandle, VolumeName};

use super::kv::input;
use super::tx::within_transaction;
use crate::appliance::{Appliance, with_client};
use crate::args::programs::{ProgramCommand, WorkspaceCommand};
use crate::calls::Base64;
use crate::directory::Directory;
use crate::output;
use crate::rpc::methods::Bytes;
use crate::rpc::programs::{Method, VersionInfo, WorkspaceInfo};
use crate::units::Size;

/// Stores the module in `file`, and returns its name and version.
pub fn load(
    appliance: &mut Appliance,
    name: VolumeName,
    file: &Path,
    trial: bool,
) -> Result<ProgramName> {
    let mut load = || {
        let mut bytes = Vec::new();
        match file == Path::new("-") {
            true => bytes = input(Module::BYTES_MAX)?,
            false => {
                _ = std::fs::File::open(file)?
                    .take(Module::BYTES_MAX as u64 + 1)
                    .read_to_end(&mut bytes)?
            }
        }
        ensure!(bytes.len() <= Module::BYTES_MAX, skink_programs::LoadError::TooLarge);
        if !bytes.starts_with(b"\0asm") {
            bytes = crate::text::decode(&bytes).map_or(bytes, String::into_bytes);
        }
        let module = Bytes::Encoded { base64: Base64(bytes) };
        appliance.manage(Method::Load { name: name.clone(), module, trial })
    };
    load().with_context(|| format!("cannot load {}", file.display()))
}

pub fn call(
    client: &Client,
    name: ProgramName,
    workspace: Option<VolumeName>,
    tx: Option<TxHandle>,
    input: &[u8],
) -> Result<Vec<u8>> {
    let mut program = Program::from(name);
    program.workspace = workspace;
    tx.map_or_else(
        || Ok(client.call(&program, input)?),
        |handle| within_transaction(client, handle, |tx| tx.call(&program, input)),
    )
}

pub fn program(directory: &Directory, command: ProgramCommand) -> Result<()> {
    let change = |method| Appliance::with(directory, |appliance| appliance.manage(method));
    match command {
        ProgramCommand::Load { name, file, trial } => Appliance::with(directory, |appliance| {
            output::line(load(appliance, name, &file, trial)?)
        }),
        ProgramCommand::Use { program } => change(Method::Use { program }),
        ProgramCommand::Unload { program } => change(Method::Unload { program }),
        ProgramCommand::Run { program, input: given, tx, workspace, remote } => {
            let input = given.map_or_else(|| input(CALL_BYTES_MAX), |it| Ok(it.into_vec()))?;
            with_client(directory, &remote, false, |client| {
                output::bytes(&call(client, program, workspace, tx, &input)?)
            })
        }
        ProgramCommand::List(listing) => Appliance::with(directory, |appliance| {
            let versions: Vec<VersionInfo> = appliance.manage(Method::List)?;
            let row = |it: &VersionInfo| {
                let current = if it.current { "yes" } else { "-" }.to_owned();
                let digest = it.sha256.chars().take(16).collect();
                [
                    it.name.to_string(),
                    it.version.0.to_string(),
                    current,
                    Size(it.size.into()).to_string(),
                    digest,
                ]
            };
            match listing.json {
                true => output::json(&versions),
                false => output::table(
                    ["PROGRAM", "VERSION", "CURRENT", "SIZE", "SHA-256"],
                    versions.iter().map(row),
                ),
            }
        }),
    }
}

pub fn workspace(directory: &Directory, command: WorkspaceCommand) -> Result<()> {
    Appliance::with(directory, |appliance| match command {
        WorkspaceCommand::Create { name, volume, program } => {
            appliance.manage(Method::Branch { name, volume, program })
        }
        WorkspaceCommand::Promote { name, force, program_only } => {
            appliance.manage(Method::Promote { name, force, program_only })
        }
        WorkspaceCommand::Delete { name } => appliance.manage(Method::Abandon { name }),
        WorkspaceCommand::List(listing) => {
            let all: Vec<WorkspaceInfo> = appliance.manage(Method::Workspaces)?;
            let row = |it: &WorkspaceInfo| {
                let volume = it.volume.as_ref().map_or("-".to_owned(), ToString::to_string);
                [it.name.to_string(), volume, it.program.to_string(), Size(it.used).to_string()]
            };
            match listing.json {
                true => output::json(&all),
                false => {
                    output::table(["WORKSPACE", "VOLUME", "PROGRAM", "USED"], all.iter().map(row))
                }
            }
        }
    })
}
