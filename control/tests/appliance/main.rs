//! The real binary, on files and loopback.

mod commands;
mod crashes;
mod harness;
mod hostile;
mod protocol;
