//! A TCP connection, with or without TLS 1.3 under a pre-shared key.

#[allow(unsafe_code)]
mod engine;
mod identity;
#[allow(unsafe_code)]
mod library;

use std::cell::Cell;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use engine::{Engine, Handshake};
use identity::Psk;
pub use identity::{FindKey, Names};

use crate::TlsKey;

/// The first byte that a TLS client sends. No PDU that may come first starts with it.
pub const FIRST_BYTE: u8 = 0x16;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// What is encrypted, or taken from the socket, at once.
const CHUNK_BYTES: usize = 64 << 10;
/// So that records with no data cannot hold a caller for ever.
const CHUNKS_PER_READ: usize = 64;

/// Fails if this machine cannot do TLS.
pub fn ensure_available() -> io::Result<()> {
    library::api().map(drop)
}

struct Tls {
    engine: Engine,
    names: Names,
    key: Option<TlsKey>,
    scratch: Vec<u8>,
    /// Records on their way out, how much of them has gone, and the bytes that they stand for.
    records: Vec<u8>,
    sent: usize,
    unreported: usize,
    may_have_more: bool,
}

/// Both kinds behave alike on a socket that does not block: a read or a write is short only if the
/// socket is drained or full. What a write has not taken must be offered again.
pub struct Stream {
    socket: TcpStream,
    tls: Option<Box<Tls>>,
}

impl From<TcpStream> for Stream {
    fn from(socket: TcpStream) -> Self {
        Self { socket, tls: None }
    }
}

impl Stream {
    /// Shakes hands as a host. It blocks.
    pub fn connect(socket: TcpStream, key: &TlsKey, names: Names) -> io::Result<Self> {
        let psk = Psk::offer(key, &names);
        let engine = Engine::new(Some(psk.hash))?;
        Self::shake(socket, engine, Handshake { find: None, chosen: Some((psk, names)) })
    }

    /// Shakes hands as a target, with the key that `find` has for the names that the host gives. It blocks.
    pub fn accept(socket: TcpStream, find: FindKey<'_>) -> io::Result<Self> {
        // The search ends with the key that is chosen.
        let last = Cell::new(None);
        let find = |names: &Names| find(names).inspect(|key| last.set(Some(key.clone())));
        let mut stream =
            Self::shake(socket, Engine::new(None)?, Handshake { find: Some(&find), chosen: None })?;
        stream.tls.iter_mut().for_each(|tls| tls.key = last.take());
        Ok(stream)
    }

    fn shake(
        mut socket: TcpStream,
        mut engine: Engine,
        mut handshake: Handshake<'_>,
    ) -> io::Result<Self> {
        let (started, mut scratch, mut records) =
            (Instant::now(), vec![0; CHUNK_BYTES], Vec::new());
        socket.set_nonblocking(false)?;
        socket.set_write_timeout(Some(HANDSHAKE_LIMIT))?;
        loop {
            let done = engine.shake(&mut handshake);
            // After a failure too, for its alert.
            engine.drain(&mut records);
            let written = socket.write_all(&records);
            if done.and_then(|done| written.map(|()| done))? {
                break;
            }
            let left = HANDSHAKE_LIMIT.checked_sub(started.elapsed()).filter(|it| !it.is_zero());
            socket.set_read_timeout(Some(left.ok_or(io::ErrorKind::TimedOut)?))?;
            match socket.read(&mut scratch) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(count) => engine.feed(&scratch[..count])?,
                Err(error) if is_transient(&error) => {}
                Err(error) => return Err(error),
            }
        }
        let (_, names) = handshake.chosen.ok_or(io::ErrorKind::InvalidData)?;
        let (sent, unreported) = (records.len(), 0);
        let tls = Tls {
            engine,
            names,
            key: None,
            scratch,
            records,
            sent,
            unreported,
            may_have_more: true,
        };
        Ok(Self { socket, tls: Some(Box::new(tls)) })
    }

    /// The socket, which must not be read or written directly.
    #[inline]
    pub fn socket(&self) -> &TcpStream {
        &self.socket
    }

    /// Whose key it is encrypted with, if it is.
    pub fn names(&self) -> Option<&Names> {
        self.tls.as_ref().map(|tls| &tls.names)
    }

    /// The key that it was accepted with.
    pub fn key(&self) -> Option<&TlsKey> {
        self.tls.as_ref()?.key.as_ref()
    }

    /// Whether a read may get something though the socket has nothing.
    pub fn may_have_more(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.may_have_more)
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

/// An error after some progress will come again with the next call.
fn so_far(done: usize, result: io::Result<()>) -> io::Result<usize> {
    if done > 0 { Ok(done) } else { result.map(|()| 0) }
}

impl Tls {
    fn read(&mut self, mut socket: &TcpStream, slices: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        let (mut done, mut chunks) = (0, CHUNKS_PER_READ);
        let result = slices.iter_mut().try_for_each(|slice| {
            let mut rest = &mut slice[..];
            while !rest.is_empty() {
                if let Some(count) = self.engine.decrypt(rest)? {
                    (rest, done) = (&mut rest[count..], done + count);
                    continue;
                }
                chunks = chunks.checked_sub(1).ok_or(io::ErrorKind::WouldBlock)?;
                match socket.read(&mut self.scratch)? {
                    0 => return Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
                    count => {
                        self.engine.feed(&self.scratch[..count])?;
                        chunks = if count < CHUNK_BYTES { 0 } else { chunks };
                    }
                }
            }
            Ok(())
        });
        self.may_have_more = result.is_ok();
        match result {
            // Nothing after a forged record is believed, and the connection ends at once.
            Err(error) if error.kind() == io::ErrorKind::InvalidData => Err(error),
            result => so_far(done, result),
        }
    }

    /// Bytes count as taken only when their records have gone, so nothing ever waits here unknown.
    fn write(&mut self, mut socket: &TcpStream, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let mut done = 0;
        let mut send = || loop {
            while self.sent < self.records.len() {
                self.sent += socket.write(&self.records[self.sent..])?;
            }
            done += std::mem::take(&mut self.unreported);
            let (mut skip, mut filled) = (done, 0);
            for slice in slices {
                let part = &slice[skip.min(slice.len())..];
                let count = part.len().min(CHUNK_BYTES - filled);
                self.scratch[filled..][..count].copy_from_slice(&part[..count]);
                (skip, filled) = (skip.saturating_sub(slice.len()), filled + count);
            }
            if filled == 0 {
                return Ok(());
            }
            self.engine.encrypt(&self.scratch[..filled])?;
            self.engine.drain(&mut self.records);
            (self.sent, self.unreported) = (0, filled);
        };
        let result = send();
        so_far(done, result)
    }
}

impl Read for Stream {
    #[inline]
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.socket.read(into),
            Some(tls) => tls.read(&self.socket, &mut [IoSliceMut::new(into)]),
        }
    }

    #[inline]
    fn read_vectored(&mut self, slices: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.socket.read_vectored(slices),
            Some(tls) => tls.read(&self.socket, slices),
        }
    }
}

impl Write for Stream {
    #[inline]
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.socket.write(data),
            Some(tls) => tls.write(&self.socket, &[IoSlice::new(data)]),
        }
    }

    #[inline]
    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.socket.write_vectored(slices),
            Some(tls) => tls.write(&self.socket, slices),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
