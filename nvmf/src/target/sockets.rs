//! One core's dealings with the kernel's sockets: it accepts them, sets them up and hears of events.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use socket2::{SockRef, TcpKeepalive};

use super::CONNECTIONS_MAX;
use super::transport::Events;

const LISTENER: u64 = u64::MAX;
const ACCEPTS_PER_POLL: usize = 8;

pub(super) struct Sockets {
    epoll: Epoll,
    /// One for every socket, so that a single wait reports all that have closed.
    events: Vec<EpollEvent>,
    listeners: Vec<TcpListener>,
    /// Whether a listener may have a connection.
    pub acceptable: bool,
}

impl Sockets {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            events: vec![EpollEvent::empty(); CONNECTIONS_MAX],
            listeners: Vec::new(),
            acceptable: false,
        })
    }

    pub fn listen(&mut self, listener: TcpListener) {
        let event = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, LISTENER);
        if let Err(error) = self.epoll.add(&listener, event) {
            tracing::warn!("a listener cannot be watched, so it will be slow to accept: {error}");
        }
        self.events.push(EpollEvent::empty());
        self.listeners.push(listener);
    }

    /// After a failure, such as running out of descriptors, the next call tries again.
    pub fn accept(&mut self, mut accepted: impl FnMut(TcpStream, SocketAddr)) {
        self.acceptable = false;
        for listener in &self.listeners {
            for (socket, peer) in (0..ACCEPTS_PER_POLL).map_while(|_| listener.accept().ok()) {
                self.acceptable = true;
                accepted(socket, peer);
            }
        }
    }

    /// Sets a connection up, and reports its events under `key`. Returns its peer.
    pub fn watch(&self, socket: &TcpStream, key: usize) -> io::Result<SocketAddr> {
        socket.set_nonblocking(true)?;
        socket.set_nodelay(true)?;
        // For a host that vanishes having asked for no keep-alive timer.
        let probes = TcpKeepalive::new()
            .with_time(Duration::from_secs(30))
            .with_interval(Duration::from_secs(5));
        SockRef::from(socket).set_tcp_keepalive(&probes.with_retries(4))?;
        let peer = socket.peer_addr()?;
        let flags = EpollFlags::EPOLLIN
            | EpollFlags::EPOLLOUT
            | EpollFlags::EPOLLRDHUP
            | EpollFlags::EPOLLET;
        self.epoll.add(socket, EpollEvent::new(flags, key as u64))?;
        Ok(peer)
    }

    pub fn forget(&self, socket: &TcpStream) -> io::Result<()> {
        Ok(self.epoll.delete(socket)?)
    }

    /// Calls `notice` for each connection that has events. Returns whether any socket had.
    #[inline]
    pub fn poll(&mut self, mut notice: impl FnMut(usize, Events)) -> bool {
        let count = self.epoll.wait(&mut self.events, EpollTimeout::ZERO).unwrap_or(0);
        for event in &self.events[..count] {
            if event.data() == LISTENER {
                self.acceptable = true;
                continue;
            }
            let ended = EpollFlags::EPOLLRDHUP | EpollFlags::EPOLLHUP | EpollFlags::EPOLLERR;
            let events = Events {
                readable: event.events().contains(EpollFlags::EPOLLIN),
                writable: event.events().contains(EpollFlags::EPOLLOUT),
                hung_up: event.events().intersects(ended),
            };
            notice(event.data() as usize, events);
        }
        count > 0
    }

    pub fn wake_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
