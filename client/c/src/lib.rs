//! The client library for C. `skink.h` is its documentation, and what it asks of callers is what
//! makes the raw arguments in `raw` sound.

#![allow(missing_docs, reason = "the header has them")]

mod connection;
mod errors;
mod io;
mod programs;
mod raw;
mod transactions;
