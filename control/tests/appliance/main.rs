//! The real binary, on files and loopback.

mod benches;
mod chain;
mod commands;
mod crashes;
mod harness;
mod hostile;
mod protocol;
