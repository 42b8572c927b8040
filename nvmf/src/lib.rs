//! NVMe over TCP: the [`wire`] format, the [`target`] that exports a store, and a [`host`].
//!
//! Only what `skink_client` exports again is an interface for others.

#![forbid(unsafe_code)]

pub mod host;
mod inbound;
pub mod target;
pub mod vendor;
pub mod wire;

/// A namespace's vendor-specific area starts with this, followed by its volume's name and a NUL.
const NAME_TAG: &[u8] = b"skink-volume:";
