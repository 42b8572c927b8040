//! The names of volumes, snapshots and hosts.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

macro_rules! checked_text {
    ($(#[$doc:meta])* $name:ident, $rule:literal, $valid:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            /// The text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl TryFrom<String> for $name {
            type Error = &'static str;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                let valid: fn(&str) -> bool = $valid;
                if valid(&text) { Ok(Self(text)) } else { Err($rule) }
            }
        }

        impl FromStr for $name {
            type Err = &'static str;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.to_owned().try_into()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

checked_text! {
    /// The name of a volume, or of a snapshot among those of its volume.
    VolumeName,
    "a name has 1 to 64 bytes of letters, digits, '.', '_' and '-', and between digits ':', '+' and ','; it does not start with '-' or '.'",
    |text| {
        // Enough for any ISO 8601 time, and too little to be confused with a grant's `:ro`.
        let is_digit = |at: usize| text.as_bytes().get(at).is_some_and(u8::is_ascii_digit);
        let is_allowed = |(at, c): (usize, char)| match c {
            ':' | '+' | ',' => at > 0 && is_digit(at - 1) && is_digit(at + 1),
            _ => c.is_alphanumeric() || "._-".contains(c),
        };
        (1..=64).contains(&text.len())
            && !text.starts_with(['-', '.'])
            && text.char_indices().all(is_allowed)
    }
}

checked_text! {
    /// An NVMe Qualified Name, of a host or a subsystem.
    Nqn,
    "an NQN starts with \"nqn.\" and has at most 223 bytes, without spaces or control characters",
    |text| {
        (5..=223).contains(&text.len())
            && text.starts_with("nqn.")
            && !text.chars().any(|c| c.is_control() || c.is_whitespace())
    }
}

/// `VOLUME@NAME`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct SnapshotName {
    /// The volume that it was taken of.
    pub volume: VolumeName,
    /// Its own name.
    pub name: VolumeName,
}

impl FromStr for SnapshotName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (volume, name) = text.split_once('@').ok_or("a snapshot is named VOLUME@NAME")?;
        Ok(Self { volume: volume.parse()?, name: name.parse()? })
    }
}

impl TryFrom<String> for SnapshotName {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<SnapshotName> for String {
    fn from(name: SnapshotName) -> Self {
        name.to_string()
    }
}

impl fmt::Display for SnapshotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.volume, self.name)
    }
}
