//! The real binary, on files and loopback.

mod access;
mod bank;
mod benches;
mod chain;
mod cluster;
mod commands;
mod crashes;
mod encryption;
mod files;
mod harness;
mod hostile;
mod insight;
mod keys;
mod local;
mod log;
mod mounts;
mod programs;
mod protocol;
mod replication;
mod reservations;
mod rpc;
mod snapshots;
mod transactions;
mod versions;
mod workspaces;
