//! One call: finds its program, and runs that in a transaction.

use std::time::{Duration, Instant};

use skink_client::{
    CALL_BYTES_MAX, Client, Error, Fault, Invocation, IoError, Isolation, Program, Transaction,
    Volume,
};
use skink_dataplane::{Catalog, Errand, Handle, Module, VolumeName};

use crate::shelf::Compiled;

/// For a call with all its retries.
const TIME_MAX: Duration = Duration::from_secs(20);
/// A call that lasts longer than this gives way to the reactors.
const BRIEF: Duration = Duration::from_millis(5);

/// What a program sees of the store, and for how long.
pub(crate) struct Setting<'a> {
    client: Client,
    /// In a workspace: its clone, and the name of the volume that it stands for.
    workspace: Option<(Volume, Option<VolumeName>)>,
    started: Instant,
    errand: &'a Errand,
}

impl Setting<'_> {
    pub fn open(&self, name: &str) -> Result<Volume, Error> {
        match &self.workspace {
            Some((clone, Some(original))) if original.as_str() == name => Ok(clone.clone()),
            _ => self.client.volume(name),
        }
    }

    pub fn writable<'v>(&self, volume: &'v Volume) -> Result<&'v Volume, Fault> {
        match &self.workspace {
            Some((clone, _)) if clone.id != volume.id => Err(Fault::Trapped {
                message: "in a workspace it may write only its own volume".to_owned(),
            }),
            _ => Ok(volume),
        }
    }

    /// Fails if the call should end now.
    pub fn go_on(&self) -> Result<(), Error> {
        match self.started.elapsed() > TIME_MAX || self.errand.is_abandoned() {
            true => Err(Fault::Time.into()),
            false => Ok(()),
        }
    }

    /// Like `go_on`, for a program that has been computing.
    pub fn go_on_computing(&self) -> Result<(), Error> {
        if self.started.elapsed() > BRIEF {
            self.errand.linger();
            crate::pool::yield_priority();
        }
        self.go_on()
    }
}

fn find<'c>(
    catalog: &'c Catalog,
    setting: &mut Setting<'_>,
    Program { name: wanted, workspace, .. }: &Program,
) -> Result<&'c Module, Error> {
    let mut version = wanted.version;
    if let Some(name) = workspace {
        let missing = || Fault::NoWorkspace { name: name.to_string() };
        let clone = setting.client.volume(name.as_str()).map_err(|_| missing())?;
        let workspace = catalog.volume(clone.id).and_then(|it| it.workspace.as_ref());
        let workspace = workspace.ok_or_else(missing)?;
        version =
            version.or(workspace.program.version.filter(|_| workspace.program.name == wanted.name));
        setting.workspace = Some((clone, catalog.original_of(workspace).map(|it| it.name.clone())));
    }
    let program = catalog.programs().get(&wanted.name);
    let module = program.and_then(|program| program.versions.get(&version.or(program.current)?));
    Ok(module.ok_or_else(|| Fault::NoProgram { name: wanted.to_string() })?)
}

fn run(modules: &Compiled, errand: &Errand) -> Result<Vec<u8>, Error> {
    let Invocation { program, within, input } =
        Invocation::decode(&errand.message).ok_or(IoError::Malformed)?;
    if input.len() > CALL_BYTES_MAX {
        return Err(Fault::Input.into());
    }
    let (client, store) = (Client::local(errand.store.clone()), errand.store.store());

    let mut setting =
        Setting { client: client.clone(), workspace: None, started: Instant::now(), errand };
    let catalog = store.catalog();
    let module = find(&catalog, &mut setting, &program)?;
    let sandbox = modules.get(&Handle::new(store.clone()), module)?;
    let work = |tx: &mut Transaction| sandbox.run(&setting, tx, input);
    let Some(handle) = within else { return client.transact(Isolation::Serializable, work) };
    let mut tx = client.take_over(handle)?;
    let result = tx.try_out(work);
    // If this fails the transaction is aborted, so nothing of the call remains.
    let released = tx.release();
    result.and_then(|output| released.map(|_| output))
}

pub(crate) fn answer(modules: &Compiled, errand: &Errand) -> Vec<u8> {
    Invocation::answer(run(modules, errand))
}
