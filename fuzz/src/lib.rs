//! What `scripts/fuzz` runs. Each function takes any bytes, and panics only if Skink has a fault.
//!
//! `inputs/` has, for each, what the fuzzer starts from and what once made Skink fail. The test here
//! runs those.

#![doc(hidden)]

mod answers;
mod apps;
mod authentication;
mod commands;
mod control;
mod damage;
mod exercise;
mod image;
mod input;
mod json;
mod liar;
mod sample;
mod spellings;

pub use answers::answers;
pub use apps::apps;
pub use authentication::authentication;
pub use commands::commands;
pub use control::control;
pub use damage::{checkpoints, records, superblocks};
pub use spellings::spellings;

#[cfg(test)]
mod tests {
    use std::panic::catch_unwind;
    use std::path::Path;

    fn survives(name: &str, target: fn(&[u8])) {
        let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("inputs").join(name);
        for path in kept.read_dir().into_iter().flatten().map(|entry| entry.unwrap().path()) {
            let bytes = std::fs::read(&path).unwrap();
            assert!(catch_unwind(|| target(&bytes)).is_ok(), "{} fails", path.display());
        }
        for seed in 0..40 {
            let mut bytes = vec![0; seed * seed];
            fastrand::Rng::with_seed(seed as u64).fill(&mut bytes);
            assert!(catch_unwind(|| target(&bytes)).is_ok(), "seed {seed} fails");
        }
    }

    macro_rules! targets {
        ($($name:ident),*) => {
            $(#[test]
            fn $name() {
                survives(stringify!($name), super::$name);
            })*
        };
    }

    targets!(answers, apps, authentication, checkpoints, commands, control, records, superblocks);
    targets!(spellings);
}
