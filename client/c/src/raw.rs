//! Arguments from C. Only C can make these types, and `skink.h` says what it must pass.

use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;
use std::ops::Range;

use skink_client::IoError;

use crate::errors::Failure;

/// Where to leave a new object.
pub type Out<'a, T> = Option<&'a mut MaybeUninit<Box<T>>>;

pub fn given<T>(argument: Option<T>) -> Result<T, Failure> {
    argument.ok_or(Failure::invalid("an argument is NULL"))
}

/// Makes nothing if there is nowhere to leave it.
pub fn produce<T>(
    out: Out<'_, T>,
    make: impl FnOnce() -> Result<T, Failure>,
) -> Result<(), Failure> {
    let out = given(out)?;
    out.write(Box::new(make()?));
    Ok(())
}

pub fn span(offset: u64, length: u64) -> Result<Range<u64>, Failure> {
    Ok(offset..offset.checked_add(length).ok_or(IoError::OutOfRange)?)
}

/// A string, or NULL.
#[repr(transparent)]
pub struct Text(*const c_char);

impl Text {
    pub fn bytes(&self) -> Option<&[u8]> {
        // SAFETY: the caller has passed a terminated string, which lasts for the call.
        (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) }.to_bytes())
    }

    pub fn optional(&self) -> Result<Option<&str>, Failure> {
        self.bytes()
            .map(str::from_utf8)
            .transpose()
            .map_err(|_| Failure::invalid("a name is not UTF-8"))
    }

    pub fn get(&self) -> Result<&str, Failure> {
        given(self.optional()?)
    }
}

/// The start of an array, whose length comes in another argument.
#[repr(transparent)]
pub struct Start<T>(*mut T);

/// The caller's memory, which stays for as long as the header says.
pub struct Buffer<T>(*mut T, usize);

impl<T> Start<T> {
    /// # Safety
    /// `length` must be the one that the caller has passed with it.
    pub unsafe fn with(self, length: usize) -> Result<Buffer<T>, Failure> {
        if length > isize::MAX as usize / size_of::<T>() {
            return Err(IoError::TooLarge.into());
        }
        let start = if length == 0 { std::ptr::dangling_mut() } else { self.0 };
        given((!start.is_null()).then_some(Buffer(start, length)))
    }
}

impl<T: Copy> Buffer<T> {
    /// For what the caller has filled.
    pub fn contents(&self) -> &[T] {
        // SAFETY: it has that length, and the caller leaves it alone during the call.
        unsafe { std::slice::from_raw_parts(self.0, self.1) }
    }

    /// Copies `items` to its start.
    pub fn fill(&mut self, items: &[T]) {
        // SAFETY: no more than its length is written, and `items` is our own memory.
        unsafe { self.0.copy_from_nonoverlapping(items.as_ptr(), items.len().min(self.1)) }
    }
}
