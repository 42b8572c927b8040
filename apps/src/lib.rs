//! Key-value stores, a file system and a shared log, each on a volume, built on `skink_client` alone.
//!
//! Each operation is a transaction, so they need no locks, journal or recovery, and any number of
//! threads, processes and hosts may share one. With `within`, several join one transaction.
//!
//! ```no_run
//! use skink_apps::fs::FileSystem;
//! use skink_apps::kv::Kv;
//! use skink_client::{Client, Isolation, Options};
//!
//! let client = Client::connect(Options::new("127.0.0.1:4420".parse().unwrap()))?;
//! let index = Kv::open(&client, &client.volume("index")?)?;
//! let files = FileSystem::open(&client, &client.volume("files")?)?;
//! client.transact(Isolation::Serializable, |tx| {
//!     files.within(tx).put("/notes/today", b"hello")?;
//!     index.within(tx).put(b"today", b"/notes/today")
//! })?;
//! # Ok::<(), skink_apps::Error>(())
//! ```

#![forbid(unsafe_code)]

mod allocator;
mod error;
pub mod fs;
mod index;
pub mod kv;
pub mod log;
mod space;
mod store;

pub use error::Error;
pub use store::{Checked, FORMAT_VERSION};

type Result<T> = std::result::Result<T, Error>;
