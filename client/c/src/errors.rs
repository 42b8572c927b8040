//! Errors, as numbers and as the thread's last message.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};

use nix::errno::Errno;
use skink_client::{Error, Fault, IoError};

thread_local! {
    static LAST: RefCell<CString> = RefCell::default();
}

pub enum Failure {
    Client(Error),
    Invalid(&'static str),
}

impl Failure {
    pub fn invalid(why: &'static str) -> Self {
        Self::Invalid(why)
    }
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Client(error.into())
    }
}

fn errno(error: &Error) -> Errno {
    match error {
        Error::Conflict => Errno::EAGAIN,
        Error::Aborted | Error::Doomed => Errno::ECANCELED,
        Error::InDoubt(_) | Error::Store(IoError::OutcomeUnknown) => Errno::EINPROGRESS,
        Error::NoVolume(_) | Error::Store(IoError::NoVolume) => Errno::ENOENT,
        Error::Connection(_) | Error::Store(IoError::Stopped) => Errno::ENOTCONN,
        Error::Setup(_) => Errno::ENODEV,
        Error::Store(IoError::Committed) => Errno::EALREADY,
        Error::Store(IoError::OtherHands) => Errno::EBUSY,
        Error::Store(IoError::TooLarge) => Errno::E2BIG,
        Error::Store(IoError::TooMany | IoError::Busy) => Errno::EMFILE,
        Error::Program(
            Fault::NoProgram { .. } | Fault::NoWorkspace { .. } | Fault::Failed { code: 4, .. },
        ) => Errno::ENOENT,
        Error::Program(Fault::Input | Fault::Output) => Errno::E2BIG,
        Error::Program(_) => Errno::ENOEXEC,
        Error::Store(IoError::BadHandle | IoError::Malformed) => Errno::EINVAL,
        Error::Store(IoError::OutOfRange) => Errno::ERANGE,
        Error::Store(IoError::Reserved) => Errno::EBADE,
        Error::Store(IoError::Full) => Errno::ENOSPC,
        Error::Store(IoError::ReadOnly | IoError::WriteProtected) => Errno::EROFS,
        Error::Store(IoError::Corrupt { .. }) => Errno::EBADMSG,
        _ => Errno::EIO,
    }
}

/// What a function that counts something returns.
pub fn count(work: impl FnOnce() -> Result<c_int, Failure>) -> c_int {
    work().unwrap_or_else(|failure| {
        let (errno, message) = match failure {
            Failure::Client(error) => (errno(&error), error.to_string()),
            Failure::Invalid(why) => (Errno::EINVAL, why.to_owned()),
        };
        // At a thread's end it may be gone.
        let _ = LAST.try_with(|last| {
            last.replace(CString::new(message.replace('\0', "")).unwrap_or_default())
        });
        -(errno as c_int)
    })
}

pub fn status(work: impl FnOnce() -> Result<(), Failure>) -> c_int {
    count(|| work().map(|()| 0))
}

#[unsafe(no_mangle)]
extern "C" fn skink_error() -> *const c_char {
    LAST.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}
