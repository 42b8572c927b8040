//! NVMe's structures and numbers, as of revision 1.4 with Fabrics 1.1.
//!
//! Names are the specification's own, which is their documentation.
#![allow(missing_docs)]

mod command;
mod identify;
mod logs;
mod status;

pub use command::*;
pub use identify::*;
pub use logs::*;
pub use status::Status;

/// Declares a structure that is its own byte layout, and pins its size.
#[macro_export]
macro_rules! layout {
    ($(#[$meta:meta])* $vis:vis struct $name:ident[$size:expr] { $($body:tt)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, zerocopy::FromBytes, zerocopy::IntoBytes)]
        #[derive(zerocopy::Immutable, zerocopy::KnownLayout, zerocopy::Unaligned)]
        #[repr(C)]
        $vis struct $name { $($body)* }

        const _: () = assert!(size_of::<$name>() == $size);

        impl Default for $name {
            fn default() -> Self {
                zerocopy::FromZeros::new_zeroed()
            }
        }
    };
}

/// `text` in a field of `N` bytes, cut short or filled with `padding`.
pub fn padded<const N: usize>(text: &str, padding: u8) -> [u8; N] {
    std::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(padding))
}

/// The text in a field, up to its first NUL.
pub fn terminated(field: &[u8]) -> Option<&str> {
    std::ffi::CStr::from_bytes_until_nul(field).ok()?.to_str().ok()
}
