//! For `cargo fuzz`.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| skink_fuzz::spellings(bytes));
