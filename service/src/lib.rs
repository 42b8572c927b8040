//! A store in a directory: its settings, its devices and its control socket.
//!
//! It is what the `skink` command and the client's local mode share, and no interface for others.

#![doc(hidden)]
#![forbid(unsafe_code)]

pub mod address;
pub mod calls;
pub mod config;
pub mod devices;
pub mod directory;
pub mod drives;
pub mod hosts;
pub mod inventory;
pub mod kernel_names;
pub mod provision;
pub mod replicas;
pub mod reshape;
pub mod socket;
pub mod text;
pub mod units;
pub mod warnings;
