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
    /// The target offers no subsystem to this host.
    #[error("the target offers this host nothing; see `skink host allow`")]
    NothingOffered,
}

impl From<Status> for HostError {
    fn from(status: Status) -> Self {
        Self::Refused(status)
    }
}
