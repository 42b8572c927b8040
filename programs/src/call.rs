//! One call: finds its program, and runs that in a transaction.

use std::sync::Arc;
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

/// What a call's names stand for.
struct Found {
    module: Module,
    /// In a workspace: its clone, and the name of the volume that it stands for.
    workspace: Option<(Volume, Option<VolumeName>)>,
}

/// What a program sees of the store, and for how long.
pub(crate) struct Setting<'a> {
    client: &'a Client,
    program: &'a Program,
    catalog: Arc<Catalog>,
    found: Found,
    started: Instant,
    errand: &'a Errand,
}

impl Setting<'_> {
    /// Whether another version has become current. The volumes may have changed with it.
    fn is_outdated(&self) -> bool {
        let now = self.errand.store.store().catalog();
        !Arc::ptr_eq(&now, &self.catalog)
            && find(&now, self.client, self.program).is_ok_and(|it| it.module != self.found.module)
    }

    pub fn open(&self, name: &str) -> Result<Volume, Error> {
        let volume = match &self.found.workspace {
            Some((clone, Some(original))) if original.as_str() == name => clone.clone(),
            _ => self.client.volume(name)?,
        };
        if self.is_outdated() { Err(Error::Conflict) } else { Ok(volume) }
    }

    pub fn writable<'v>(&self, volume: &'v Volume) -> Result<&'v Volume, Fault> {
        match &self.found.workspace {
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

fn find(catalog: &Catalog, client: &Client, program: &Program) -> Result<Found, Error> {
    let (wanted, mut version, mut workspace) = (&program.name, program.name.version, None);
    if let Some(name) = &program.workspace {
        let missing = || Fault::NoWorkspace { name: name.to_string() };
        let clone = client.volume(name.as_str()).map_err(|_| missing())?;
        let own =
            catalog.volume(clone.id).and_then(|it| it.workspace.as_ref()).ok_or_else(missing)?;
        version = version.or(own.program.version.filter(|_| own.program.name == wanted.name));
        workspace = Some((clone, catalog.original_of(own).map(|it| it.name.clone())));
    }
    let program = catalog.programs().get(&wanted.name);
    let module = program.and_then(|program| program.versions.get(&version.or(program.current)?));
    let module = module.ok_or_else(|| Fault::NoProgram { name: wanted.to_string() })?.clone();
    Ok(Found { module, workspace })
}

fn run(modules: &Compiled, errand: &Errand) -> Result<Vec<u8>, Error> {
    let Invocation { program, within, input } =
        Invocation::decode(&errand.message).ok_or(IoError::Malformed)?;
    if input.len() > CALL_BYTES_MAX {
        return Err(Fault::Input.into());
    }
    let (client, store) = (&Client::local(errand.store.clone()), errand.store.store());
    let (program, started) = (&program, Instant::now());
    let work = |tx: &mut Transaction| {
        let catalog = store.catalog();
        let found = find(&catalog, client, program)?;
        let sandbox = modules.get(&Handle::new(store.clone()), &found.module)?;
        sandbox.run(&Setting { client, program, catalog, found, started, errand }, tx, input)
    };
    let Some(handle) = within else {
        loop {
            let edition = store.catalog_edition();
            match client.transact(Isolation::Serializable, work) {
                // A promotion or a rollback has overtaken it.
                Err(Error::Conflict | Error::Store(IoError::NoVolume))
                    if store.catalog_edition() != edition && started.elapsed() < TIME_MAX => {}
                result => return result,
            }
        }
    };
    let mut tx = client.take_over(handle)?;
    let result = tx.try_out(work);
    // If this fails the transaction is aborted, so nothing of the call remains.
    let released = tx.release();
    result.and_then(|output| released.map(|_| output))
}

pub(crate) fn answer(modules: &Compiled, errand: &Errand) -> Vec<u8> {
    Invocation::answer(run(modules, errand))
}
