//! Puts modules into the store, and gets them back.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use sha2::{Digest, Sha256};
use skink_client::Fault;
use skink_dataplane::{
    Catalog, CatalogError, Change, Handle, IoError, Module, Op, ProgramChange, ProgramName,
    Revision, TRANSFER_BYTES_MAX, VolumeName,
};

use crate::sandbox::Sandbox;

/// Held from choosing a place on the shelf until the catalog has it, and while one is cleared.
static ARRANGING: Mutex<()> = Mutex::new(());

/// Why a program was not loaded or unloaded.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// The module is over its limit.
    #[error("a module has 4 MiB at most")]
    TooLarge,
    /// The module cannot be run, for this reason.
    #[error("it is not a program that Skink can run: {0}")]
    Unfit(String),
    /// The store has refused.
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

impl From<IoError> for LoadError {
    fn from(error: IoError) -> Self {
        Self::Catalog(error.into())
    }
}

fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

fn modules(catalog: &Catalog) -> impl Iterator<Item = &Module> {
    catalog.programs().values().flat_map(|program| program.versions.values())
}

fn is_free(catalog: &Catalog, offset: u64) -> bool {
    modules(catalog).all(|module| module.offset != offset)
}

fn places() -> impl Iterator<Item = u64> {
    (0..).step_by(Module::BYTES_MAX).take(Catalog::MODULES_MAX)
}

/// Discards all that no version has, which includes what a crash has left half loaded.
fn tidy(store: &Handle) -> Result<(), IoError> {
    let catalog = store.store().catalog();
    let Some(volume) = catalog.shelf() else { return Ok(()) };
    let is_free = |offset| is_free(&catalog, offset);
    for run in places().collect::<Vec<_>>().chunk_by(|&a, &b| is_free(a) == is_free(b)) {
        let bytes = run[0]..run[0] + (run.len() * Module::BYTES_MAX) as u64;
        if is_free(run[0]) {
            store.start(Op::Discard { volume, bytes }).wait()?;
        }
    }
    Ok(())
}

/// Stores a module, in binary or in text, as the next version of a program, durably. Unless it is a
/// `trial`, that becomes the current one.
pub fn load(
    store: &Handle,
    name: VolumeName,
    bytes: &[u8],
    trial: bool,
) -> Result<Revision, LoadError> {
    if bytes.len() > Module::BYTES_MAX {
        return Err(LoadError::TooLarge);
    }
    Sandbox::new(bytes).map_err(LoadError::Unfit)?;
    let _turn = ARRANGING.lock().unwrap_or_else(PoisonError::into_inner);
    if store.store().catalog().shelf().is_none() {
        store.change(Change::Programs(ProgramChange::Shelf)).wait()?;
    }
    let catalog = store.store().catalog();
    let free = places().find(|&offset| is_free(&catalog, offset));
    let offset = free.ok_or(CatalogError::TooMany(Catalog::MODULES_MAX, "versions of programs"))?;
    let shelf = catalog.shelf().ok_or(IoError::NoVolume)?;
    let module = Module { offset, size: bytes.len() as u32, sha256: digest(bytes) };
    let change = ProgramChange::Load { name: name.clone(), module, trial };
    let stored = || {
        let offsets = (offset..).step_by(TRANSFER_BYTES_MAX);
        for (part, offset) in bytes.chunks(TRANSFER_BYTES_MAX).zip(offsets) {
            store.write(shelf, offset, part.to_vec()).wait()?;
        }
        store.flush().wait()?;
        store.change(Change::Programs(change)).wait()
    };
    let result = stored();
    // Whatever it leaves, the next change clears.
    let _ = tidy(store);
    result?;
    Ok(store.store().catalog().programs().get(&name).ok_or(IoError::NoVolume)?.last)
}

/// Removes a version of a program, or all of them. Calls that have begun go on.
pub fn unload(store: &Handle, program: ProgramName) -> Result<(), LoadError> {
    let _turn = ARRANGING.lock().unwrap_or_else(PoisonError::into_inner);
    store.change(Change::Programs(ProgramChange::Unload { program })).wait()?;
    let _ = tidy(store);
    Ok(())
}

/// The modules that have been called, by their digests.
#[derive(Default)]
pub(crate) struct Compiled(Mutex<HashMap<String, Arc<Sandbox>>>);

impl Compiled {
    pub fn get(&self, owner: &Handle, module: &Module) -> Result<Arc<Sandbox>, Fault> {
        let known = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(sandbox) = known().get(&module.sha256) {
            return Ok(sandbox.clone());
        }
        let damaged = |message| Fault::Damaged { message };
        let bytes = read(owner, module).map_err(|error| damaged(error.to_string()))?;
        if digest(&bytes) != module.sha256 {
            return Err(damaged("it is not what was loaded, or has just been unloaded".to_owned()));
        }
        let (sandbox, catalog) =
            (Arc::new(Sandbox::new(&bytes).map_err(damaged)?), owner.store().catalog());
        let mut known = known();
        known.retain(|sha256, _| modules(&catalog).any(|module| module.sha256 == *sha256));
        known.insert(module.sha256.clone(), sandbox.clone());
        Ok(sandbox)
    }
}

fn read(owner: &Handle, module: &Module) -> Result<Vec<u8>, IoError> {
    let (shelf, room) = (owner.store().catalog().shelf().ok_or(IoError::NoVolume)?, module.room());
    let (end, mut bytes) =
        (room.end.min(room.start.saturating_add(module.size.into())), Vec::new());
    for start in (room.start..end).step_by(TRANSFER_BYTES_MAX) {
        let part = start..end.min(start.saturating_add(TRANSFER_BYTES_MAX as u64));
        bytes.append(&mut owner.read(shelf, part).wait()?);
    }
    Ok(bytes)
}
