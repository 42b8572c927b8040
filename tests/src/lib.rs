//! What the simulator, the fuzzer and the other tests that cross crates share.

#![doc(hidden)]

pub mod machine;
pub mod served;
