//! The real binary, on files and loopback.

mod bank;
mod benches;
mod chain;
mod commands;
mod crashes;
mod harness;
mod hostile;
mod local;
mod protocol;
mod replication;
mod snapshots;
mod transactions;
mod versions;
