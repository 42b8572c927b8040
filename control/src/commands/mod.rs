//! One module for each family of commands.

pub mod catalog;
pub mod chain;
pub mod check;
pub mod data;
pub mod doctor;
pub mod format;
pub mod fs;
pub mod hosts;
pub mod import;
pub mod kv;
pub mod log;
pub mod manual;
pub mod pci;
pub mod programs;
pub mod remote;
pub mod replicate;
pub mod salvage;
pub mod serve;
pub mod snapshot;
pub mod status;
pub mod tx;
pub mod versions;
