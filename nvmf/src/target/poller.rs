//! One core's share of the target: its connections and, on the first core, the listeners.

use std::io;
use std::net::TcpListener;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use skink_dataplane::{CoreId, Frontend, Port, Tick};
use skink_security::tls::{self, Stream};
use slab::Slab;
use socket2::{SockRef, TcpKeepalive};

use super::CONNECTIONS_MAX;
use super::authenticate::Attempt;
use super::budget::Budget;
use super::connection::{Connection, Env, Role, Shared};
use super::decode::Namespaces;
use super::execute::owner;
use super::gatekeeper::Errand;
use super::subsystem::Subsystem;

const LISTENER: u64 = u64::MAX;
const TICK: Duration = Duration::from_millis(100);
const ACCEPTS_PER_POLL: usize = 8;

/// The front end that serves a subsystem on one core.
pub struct Target {
    shared: Shared,
    epoll: Epoll,
    /// One for every socket, so that a single wait reports all that have closed.
    events: Vec<EpollEvent>,
    listeners: Vec<TcpListener>,
    acceptable: bool,
    next_core: usize,
    connections: Slab<Connection>,
    /// The connections that may have work without a further event.
    listed: Vec<usize>,
    answered: u64,
    ports_edition: u64,
    last_tick: Tick,
}

impl Target {
    /// One target for each of the store's cores, in order. They share out the connections of
    /// `listeners`, and of those that [`Subsystem::listen`] adds.
    pub fn for_cores(
        subsystem: &Arc<Subsystem>,
        listeners: Vec<TcpListener>,
    ) -> io::Result<Vec<Self>> {
        listeners.into_iter().try_for_each(|listener| subsystem.listen(listener))?;
        subsystem.cores.iter().map(|_| Self::new(subsystem)).collect()
    }

    fn new(subsystem: &Arc<Subsystem>) -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let (store, edition) = (&subsystem.store, subsystem.store.catalog_edition());
        Ok(Self {
            shared: Shared {
                subsystem: subsystem.clone(),
                budget: Budget::new(store.settings().port_pages),
                namespaces: Arc::new(Namespaces { catalog: store.catalog(), edition }),
            },
            epoll,
            events: vec![EpollEvent::empty(); CONNECTIONS_MAX],
            listeners: Vec::new(),
            acceptable: false,
            next_core: 0,
            connections: Slab::new(),
            listed: Vec::new(),
            answered: 0,
            ports_edition: 0,
            last_tick: Tick::default(),
        })
    }

    fn take_listeners(&mut self) {
        while let Some(listener) = self.shared.subsystem.new_listeners.pop() {
            let event = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, LISTENER);
            if let Err(error) = self.epoll.add(&listener, event) {
                tracing::warn!(
                    "a listener cannot be watched, so it will be slow to accept: {error}"
                );
            }
            self.events.push(EpollEvent::empty());
            self.listeners.push(listener);
        }
    }

    /// Looks over what may have changed without an event on any socket.
    #[cold]
    fn answer_roll_call(&mut self, port: &mut Port<'_>, roll_call: u64) {
        if port.core() == CoreId(0) {
            self.take_listeners();
        }
        let ports = self.shared.subsystem.ports().edition;
        let moved = std::mem::replace(&mut self.ports_edition, ports) != ports;
        self.visit_all(port, |connection, env| {
            close_if_orphaned(connection, env);
            if moved && let Role::Admin(admin) = &mut connection.role {
                admin.notice_ports();
            }
        });
        self.answered = roll_call;
        self.shared.subsystem.cores[port.core().0].answered.store(roll_call, Ordering::Release);
    }

    fn accept(&mut self) {
        let subsystem = &self.shared.subsystem;
        self.acceptable = false;
        for listener in &self.listeners {
            // After a failure, such as running out of descriptors, the next tick tries again.
            for (stream, peer) in (0..ACCEPTS_PER_POLL).map_while(|_| listener.accept().ok()) {
                self.acceptable = true;
                if subsystem.connections.load(Ordering::Relaxed) >= CONNECTIONS_MAX {
                    tracing::warn!(
                        "{peer}: refused, as there are {CONNECTIONS_MAX} connections already"
                    );
                    continue;
                }
                subsystem.connections.fetch_add(1, Ordering::Relaxed);
                // A host connects its queues one after another, so taking turns spreads them.
                self.next_core = (self.next_core + 1) % subsystem.cores.len();
                subsystem.deliver(stream.into(), CoreId(self.next_core));
            }
        }
    }

    fn welcome(&mut self, stream: Stream, now: Tick) -> io::Result<()> {
        let socket = stream.socket();
        socket.set_nonblocking(true)?;
        socket.set_nodelay(true)?;
        // For a host that vanishes having asked for no keep-alive timer.
        let probes = TcpKeepalive::new()
            .with_time(Duration::from_secs(30))
            .with_interval(Duration::from_secs(5));
        SockRef::from(socket).set_tcp_keepalive(&probes.with_retries(4))?;
        let (peer, entry) = (socket.peer_addr()?, self.connections.vacant_entry());
        let flags = EpollFlags::EPOLLIN
            | EpollFlags::EPOLLOUT
            | EpollFlags::EPOLLRDHUP
            | EpollFlags::EPOLLET;
        self.epoll.add(socket, EpollEvent::new(flags, entry.key() as u64))?;
        let key = entry.key();
        entry.insert(Connection::new(key, stream, peer, now));
        Ok(())
    }

    fn gather_events(&mut self, port: &mut Port<'_>) -> bool {
        let count = self.epoll.wait(&mut self.events, EpollTimeout::ZERO).unwrap_or(0);
        let env = &mut Env { shared: &mut self.shared, port };
        for event in &self.events[..count] {
            let Some(connection) = self.connections.get_mut(event.data() as usize) else {
                self.acceptable = true;
                continue;
            };
            // What the host sent before it hung up is dropped: it has given those commands up.
            if event
                .events()
                .intersects(EpollFlags::EPOLLRDHUP | EpollFlags::EPOLLHUP | EpollFlags::EPOLLERR)
            {
                connection.close(env);
            }
            connection.readable |= event.events().contains(EpollFlags::EPOLLIN);
            connection.writable |= event.events().contains(EpollFlags::EPOLLOUT);
            list(&mut self.listed, connection);
        }
        count > 0
    }

    fn visit_all(
        &mut self,
        port: &mut Port<'_>,
        mut visit: impl FnMut(&mut Connection, &mut Env<'_, '_>),
    ) {
        let env = &mut Env { shared: &mut self.shared, port };
        for (_, connection) in &mut self.connections {
            visit(connection, env);
            list(&mut self.listed, connection);
        }
    }

    /// What is rare: new connections, a changed catalog, and the clocks.
    fn housekeep(&mut self, port: &mut Port<'_>) -> bool {
        let mut busy = self.acceptable;
        if self.acceptable {
            self.accept();
        }
        while !self.shared.subsystem.cores[port.core().0].arrivals.is_empty()
            && let Some(stream) = self.shared.subsystem.cores[port.core().0].arrivals.pop()
        {
            if self.welcome(stream, port.now()).is_err() {
                self.shared.subsystem.connections.fetch_sub(1, Ordering::Relaxed);
            }
            busy = true;
        }
        let edition = port.store().catalog_edition();
        if edition != self.shared.namespaces.edition {
            let new = Arc::new(Namespaces { catalog: port.store().catalog(), edition });
            let old = std::mem::replace(&mut self.shared.namespaces, new);
            self.visit_all(port, |connection, env| connection.adopt(env, &old));
        }
        if port.now().since(self.last_tick) >= TICK {
            let since = std::mem::replace(&mut self.last_tick, port.now());
            let pressure = std::mem::take(&mut self.shared.budget.starved);
            self.visit_all(port, |connection, env| connection.tick(env, since, pressure));
            self.accept();
        }
        busy
    }
}

#[inline]
fn list(listed: &mut Vec<usize>, connection: &mut Connection) {
    if !std::mem::replace(&mut connection.listed, true) {
        listed.push(connection.key);
    }
}

/// Looks at a connection's first byte, and leaves one that begins with TLS to the gatekeeper. Returns
/// whether it may be read here.
#[cold]
fn sniff(epoll: &Epoll, connection: &mut Connection, env: &mut Env<'_, '_>) -> bool {
    let (mut first, socket) = ([0], connection.stream.socket());
    match socket.peek(&mut first) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => connection.readable = false,
        Ok(1) if first == [tls::FIRST_BYTE] => {
            if let Ok(copy) = socket.try_clone()
                && epoll.delete(socket).is_ok()
            {
                env.shared.subsystem.connections.fetch_add(1, Ordering::Relaxed);
                env.shared.subsystem.dispatch(Errand::Encrypt(copy, env.port.core()));
            }
            // Not `close`, which would shut the copy down too.
            connection.closed = true;
        }
        _ => connection.role = Role::Greeting,
    }
    matches!(connection.role, Role::Greeting)
}

fn close_if_orphaned(connection: &mut Connection, env: &mut Env<'_, '_>) {
    if matches!(&connection.role, Role::Io(controller) if !controller.is_io_open()) {
        connection.close(env);
    }
}

impl Frontend for Target {
    #[inline]
    fn receive(&mut self, port: &mut Port<'_>) -> bool {
        let roll_call = self.shared.subsystem.roll_call.load(Ordering::Acquire);
        let mut busy = self.gather_events(port) | self.housekeep(port);
        if roll_call != self.answered {
            self.answer_roll_call(port, roll_call);
        }
        let env = &mut Env { shared: &mut self.shared, port };
        for &key in &self.listed {
            let connection = &mut self.connections[key];
            close_if_orphaned(connection, env);
            if connection.closed
                || matches!(connection.role, Role::Silent) && !sniff(&self.epoll, connection, env)
            {
                continue;
            }
            busy |= connection.poll_attempt(env)
                | connection.start_waiting(env)
                | connection.receive(env);
            busy |= !connection.fetches.is_empty() && connection.poll_fetches(env);
            if !matches!(connection.role, Role::Io(_)) && !connection.closed {
                connection.poll_joining(env);
                connection.post_events(env);
                busy |= matches!(connection.role, Role::Joining(_));
            }
        }
        busy
    }

    #[inline]
    fn respond(&mut self, port: &mut Port<'_>) -> bool {
        let env = &mut Env { shared: &mut self.shared, port };
        let mut busy = false;
        while let Some(mut request) = env.port.completion() {
            let (key, slot) = owner(&request);
            let connection = &mut self.connections[key];
            connection.complete(env, slot, &mut request);
            list(&mut self.listed, connection);
            env.port.recycle(request);
            busy = true;
        }
        self.listed.retain(|&key| {
            let connection = &mut self.connections[key];
            busy |= connection.send(env);
            if connection.closed && connection.in_store == 0 {
                self.connections.remove(key).leave(env);
                return false;
            }
            connection.listed = !connection.closed
                && (connection.readable
                    || connection.receiver.is_paused()
                    || !connection.waiting.is_empty()
                    || !connection.fetches.is_empty()
                    || connection.writable && !connection.outbound.is_empty()
                    || matches!(connection.attempt, Attempt::Away(..))
                    || matches!(connection.role, Role::Joining(_)));
            connection.listed
        });
        busy
    }

    fn wake_fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.epoll.0.as_fd())
    }
}
