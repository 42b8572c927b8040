//! The real binary, on files and loopback.

mod bank;
mod benches;
mod chain;
mod commands;
mod crashes;
mod files;
mod harness;
mod hostile;
mod keys;
mod local;
mod mounts;
mod protocol;
mod replication;
mod snapshots;
mod transactions;
mod versions;
