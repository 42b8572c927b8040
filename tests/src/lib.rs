//! What the simulator, the fuzzer and the other tests that cross crates share.

#![doc(hidden)]

pub mod machine;
pub mod served;

/// Any kind of name, from text that is known to be one.
pub fn name<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().unwrap()
}
