//! Runs WebAssembly programs beside a store's data. An appliance has this already; a store in local mode
//! gets it with [`attach`].
//!
//! ```no_run
//! use skink_client::{Program, Store, StoreOptions};
//!
//! let store = Store::open("skink-data", &StoreOptions::default())?;
//! skink_programs::attach(store.handle())?;
//! skink_programs::load(store.handle(), "counter".parse()?, &std::fs::read("counter.wasm")?, false)?;
//! let count = store.client().call(&Program::new("counter")?, b"default")?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod call;
mod imports;
mod pool;
mod sandbox;
mod shelf;

pub use shelf::{LoadError, load, unload};
use skink_dataplane::Handle;

/// Lets the store's clients call its programs. They run on threads that may use the CPUs that this one may.
pub fn attach(store: &Handle) -> std::io::Result<()> {
    store.store().attach(pool::Pool::start()?);
    Ok(())
}
