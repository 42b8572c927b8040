//! What a connection's bytes travel over: a socket, or a simulator's stand-in for one.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::net::{Shutdown, SocketAddr};

use skink_security::TlsKey;
use skink_security::tls::{Names, Stream};

/// What has changed on a connection, as an edge-triggered `epoll` reports it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Events {
    pub readable: bool,
    pub writable: bool,
    pub hung_up: bool,
}

/// The target's end of a simulated connection. It behaves as a socket that does not block: a read or
/// a write is short only if it is drained or full.
pub trait SimulatedSocket: Read + Write + Send {
    /// The target's address.
    fn local_addr(&self) -> SocketAddr;
    /// The host's.
    fn peer_addr(&self) -> SocketAddr;
    /// What has happened since the last call.
    fn take_events(&mut self) -> Events;
    /// Ends it in both directions.
    fn shut_down(&mut self);
}

pub(super) enum Transport {
    Tcp(Stream),
    Simulated(Box<dyn SimulatedSocket>),
}

impl Transport {
    fn tcp(&self) -> Option<&Stream> {
        match self {
            Self::Tcp(stream) => Some(stream),
            Self::Simulated(_) => None,
        }
    }

    /// Whose key it is encrypted with, if it is.
    pub fn names(&self) -> Option<&Names> {
        self.tcp()?.names()
    }

    pub fn key(&self) -> Option<&TlsKey> {
        self.tcp()?.key()
    }

    /// Whether its first byte may yet begin a TLS handshake.
    pub fn may_start_tls(&self) -> bool {
        self.tcp().is_some_and(|stream| stream.names().is_none())
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match self {
            Self::Tcp(stream) => stream.socket().local_addr(),
            Self::Simulated(socket) => Ok(socket.local_addr()),
        }
    }

    pub fn shut_down(&mut self) {
        match self {
            Self::Tcp(stream) => drop(stream.socket().shutdown(Shutdown::Both)),
            Self::Simulated(socket) => socket.shut_down(),
        }
    }
}

impl Read for Transport {
    #[inline]
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.read(into),
            Self::Simulated(socket) => socket.read(into),
        }
    }

    #[inline]
    fn read_vectored(&mut self, slices: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.read_vectored(slices),
            Self::Simulated(socket) => socket.read_vectored(slices),
        }
    }
}

impl Write for Transport {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(data)])
    }

    #[inline]
    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.write_vectored(slices),
            Self::Simulated(socket) => socket.write_vectored(slices),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
