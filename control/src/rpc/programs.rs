//! The methods on programs and workspaces.

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use skink_client::Client;
use skink_dataplane::{
    Catalog, Change, ProgramChange, ProgramName, Promotion, Revision, TxHandle, VolumeName,
};

use super::methods::Bytes;
use crate::calls::Service;

#[derive(Serialize, Deserialize)]
#[serde(tag = "method", content = "params", deny_unknown_fields)]
pub enum Method {
    #[serde(rename = "program.load")]
    Load {
        name: VolumeName,
        module: Bytes,
        #[serde(default)]
        trial: bool,
    },
    #[serde(rename = "program.list")]
    List,
    #[serde(rename = "program.run")]
    Run {
        program: ProgramName,
        input: Option<Bytes>,
        tx: Option<TxHandle>,
        workspace: Option<VolumeName>,
    },
    #[serde(rename = "program.use")]
    Use { program: ProgramName },
    #[serde(rename = "program.unload")]
    Unload { program: ProgramName },
    #[serde(rename = "workspace.create")]
    Branch { name: VolumeName, volume: VolumeName, program: ProgramName },
    #[serde(rename = "workspace.list")]
    Workspaces,
    #[serde(rename = "workspace.promote")]
    Promote {
        name: VolumeName,
        #[serde(default)]
        force: bool,
        #[serde(default)]
        program_only: bool,
    },
    #[serde(rename = "workspace.delete")]
    Abandon { name: VolumeName },
}

#[derive(Serialize, Deserialize)]
pub struct VersionInfo {
    pub name: VolumeName,
    pub version: Revision,
    pub current: bool,
    pub size: u32,
    pub sha256: String,
}

#[derive(Serialize, Deserialize)]
pub struct WorkspaceInfo {
    pub name: VolumeName,
    /// `None` if it has been deleted.
    pub volume: Option<VolumeName>,
    pub program: ProgramName,
    pub used: u64,
}

fn versions(catalog: &Catalog) -> Vec<VersionInfo> {
    let all = catalog.programs().iter().flat_map(|(name, program)| {
        program.versions.iter().map(|(&version, module)| VersionInfo {
            name: name.clone(),
            version,
            current: program.current == Some(version),
            size: module.size,
            sha256: module.sha256.clone(),
        })
    });
    all.collect()
}

fn workspaces(catalog: &Catalog) -> Vec<WorkspaceInfo> {
    let all = catalog.volumes().filter_map(|clone| {
        let workspace = clone.workspace.as_ref()?;
        Some(WorkspaceInfo {
            name: clone.name.clone(),
            volume: catalog.original_of(workspace).map(|it| it.name.clone()),
            program: workspace.program.clone(),
            used: clone.used(),
        })
    });
    all.collect()
}

pub fn run(service: &Service, method: Method) -> Result<Value> {
    let store = &service.handle;
    let change = match method {
        Method::Load { name, module, trial } => {
            let version = Some(skink_programs::load(store, name.clone(), module.get(), trial)?);
            return Ok(json!(ProgramName { name, version }));
        }
        Method::Unload { program } => return Ok(json!(skink_programs::unload(store, program)?)),
        Method::List => return Ok(json!(versions(&store.store().catalog()))),
        Method::Workspaces => return Ok(json!(workspaces(&store.store().catalog()))),
        Method::Run { program, input, tx, workspace } => {
            let (client, input) =
                (Client::local(store.clone()), input.as_ref().map_or(&[][..], Bytes::get));
            return crate::commands::programs::call(&client, program, workspace, tx, input)
                .map(super::encoded);
        }
        Method::Use { program } => ProgramChange::Use { program },
        Method::Branch { name, volume, program } => {
            ProgramChange::Branch { name, uuid: uuid::Uuid::new_v4(), volume, program }
        }
        Method::Promote { name, force, program_only } => {
            let data = match (force, program_only) {
                (false, false) => Promotion::IfUnchanged,
                (true, false) => Promotion::Forced,
                (false, true) => Promotion::ProgramOnly,
                (true, true) => bail!("force and program_only exclude each other"),
            };
            ProgramChange::Promote { name, data }
        }
        Method::Abandon { name } => ProgramChange::Abandon { name },
    };
    store.change(Change::Programs(change)).wait()?;
    Ok(Value::Null)
}
