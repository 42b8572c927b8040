//! NVMe's keys, its authentication ([`chap`]) and its encryption ([`tls`]).
//!
//! Only what `skink_client` exports again is an interface for others.

#![deny(unsafe_code)]

pub mod chap;
mod hash;
mod keys;
pub mod tls;

pub use keys::{ChapKey, KeyError, Keys, TlsKey};

fn random(count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    getrandom::fill(&mut bytes).expect("Linux has random numbers");
    bytes
}
