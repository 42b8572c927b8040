//! What can go wrong.

use skink_dataplane::{IoError, TxHandle};

/// Why a call failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Another commit has changed what the transaction read or wrote. It wrote nothing.
    #[error("{}", IoError::Conflict)]
    Conflict,
    /// The store has ended the transaction, or was restarted. It wrote nothing.
    #[error("{}", IoError::Aborted)]
    Aborted,
    /// A nested transaction was dropped, which aborts the whole.
    #[error("a nested transaction was aborted, and this one with it")]
    Doomed,
    /// The commit may or may not have happened. [`Client::resolve`](crate::Client::resolve) tells.
    #[error(
        "transaction {0} may or may not have committed; when the store is back, `skink tx abort {0}` tells which"
    )]
    InDoubt(TxHandle),
    /// The appliance has crashed since a write that was not yet flushed. A power cut may have undone
    /// that, so every flush of this connection fails from now on.
    #[error(
        "the appliance crashed before some writes were flushed, so they may be lost; connect anew, and write them again"
    )]
    Unflushed,
    /// No volume or snapshot of this name is offered to this host.
    #[error(
        "there is no volume or snapshot {0} for this host; see `skink volume list` and `skink snapshot list`"
    )]
    NoVolume(String),
    /// The store cannot be reached. A write may or may not have happened.
    #[error("{0}")]
    Connection(String),
    /// A store in this process could not be opened or changed, or a key not read. The text has the remedy.
    #[error("{0}")]
    Setup(String),
    /// A volume is not a replica of the other, or cannot follow it. The text has the remedy.
    #[error("{0}")]
    Unrelated(String),
    /// A program has not finished, and has written nothing.
    #[error(transparent)]
    Program(#[from] crate::Fault),
    /// Any other refusal by the store.
    #[error(transparent)]
    Store(IoError),
}

impl Error {
    /// Whether running the transaction again may succeed.
    pub fn is_retryable(&self) -> bool {
        matches!(self, Self::Conflict | Self::Aborted)
    }

    pub(crate) fn bad_answer() -> Self {
        Self::Connection("the target's answer is malformed; is it a Skink?".to_owned())
    }
}

impl From<IoError> for Error {
    fn from(error: IoError) -> Self {
        match error {
            IoError::Conflict => Self::Conflict,
            IoError::Aborted => Self::Aborted,
            _ => Self::Store(error),
        }
    }
}
