//! An NVMe/TCP host, for any target: a [`Session`] is a controller, and a [`Queue`] a connection.

mod queue;
mod session;

use skink_drivers::nvme::Status;

pub use queue::{Answer, Queue};
pub use session::{Namespace, Options, Session, discover};

use crate::wire::Fatal;

/// Why the host could not do something.
#[derive(Debug, thiserror::Error)]
pub enum HostError {
    /// The connection failed or closed. Commands in flight may or may not have taken effect.
    #[error(transparent)]
    Connection(#[from] std::io::Error),
    /// The target broke the protocol.
    #[error("the target sent {0}")]
    Protocol(#[from] Fatal),
    /// The target ended the connection, with this fatal error status.
    #[error("the target ended the connection with fatal error {0:#x}")]
    Terminated(u16),
    /// The target failed a command.
    #[error("the target answered {0}")]
    Refused(Status),
    /// Authentication failed.
    #[error("authentication failed: {0}; see `skink host list` there")]
    Authentication(#[from] skink_security::chap::Refusal),
    /// The target wants a secret, and none was given.
    #[error("the target wants this host's secret; give it with --secret-file")]
    NoSecret,
    /// There is a secret for the target to prove, and it does not ask for authentication.
    #[error(
        "the target does not authenticate, so it may not be the right one; see `skink host list` there"
    )]
    Unproved,
    /// The TLS handshake failed.
    #[error("TLS failed: {0}; check the host's name and its key")]
    Tls(std::io::Error),
    /// The target refuses this host.
    #[error(
        "the target does not let this host in, or only with its TLS key; see `skink host list` there"
    )]
    Unwelcome,
    /// The target offers no subsystem to this host.
    #[error("the target offers this host nothing; see `skink host allow`")]
    NothingOffered,
}

impl From<Status> for HostError {
    fn from(status: Status) -> Self {
        Self::Refused(status)
    }
}
