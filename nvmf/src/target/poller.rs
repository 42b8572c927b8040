//! One core's share of the target: its connections and, on the first core, the listeners.

use std::io;
use std::net::TcpListener;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use skink_dataplane::{CoreId, Frontend, Port, Tick};
use skink_security::tls;
use slab::Slab;

use super::authenticate::Attempt;
use super::budget::Budget;
use super::connection::{Connection, Env, Role, Shared};
use super::decode::Namespaces;
use super::execute::owner;
use super::gatekeeper::Errand;
use super::sockets::Sockets;
use super::subsystem::Subsystem;
use super::transport::{Events, Transport};

const TICK: Duration = Duration::from_millis(100);

/// The front end that serves a subsystem on one core.
pub struct Target {
    shared: Shared,
    /// `None` under a simulator.
    sockets: Option<Sockets>,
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
        subsystem.cores.iter().map(|_| Ok(Self::new(subsystem, Some(Sockets::new()?)))).collect()
    }

    /// The same, for the connections that [`Subsystem::attach`] brings and no others. One thread that
    /// steps these and their cores gets the same result each time, unless hosts authenticate.
    pub fn simulated(subsystem: &Arc<Subsystem>) -> Vec<Self> {
        subsystem.cores.iter().map(|_| Self::new(subsystem, None)).collect()
    }

    fn new(subsystem: &Arc<Subsystem>, sockets: Option<Sockets>) -> Self {
        let (store, edition) = (&subsystem.store, subsystem.store.catalog_edition());
        Self {
            shared: Shared {
                subsystem: subsystem.clone(),
                budget: Budget::new(store.settings().port_pages),
                namespaces: Arc::new(Namespaces { catalog: store.catalog(), edition }),
            },
            sockets,
            next_core: 0,
            connections: Slab::new(),
            listed: Vec::new(),
            answered: 0,
            ports_edition: 0,
            last_tick: Tick::default(),
        }
    }

    /// Whether it has no connection, and all of its pages.
    pub fn is_vacant(&self) -> bool {
        self.connections.is_empty() && self.shared.budget.is_whole()
    }

    /// Looks over what may have changed without an event on any socket.
    #[cold]
    fn answer_roll_call(&mut self, port: &mut Port<'_>, roll_call: u64) {
        // No host has a queue before every core has answered one.
        port.take_over_limits();
        if let Some(sockets) = self.sockets.as_mut().filter(|_| port.core() == CoreId(0)) {
            while let Some(listener) = self.shared.subsystem.new_listeners.pop() {
                sockets.listen(listener);
            }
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
        let (Some(sockets), subsystem) = (&mut self.sockets, &self.shared.subsystem) else {
            return;
        };
        sockets.accept(|socket, peer| {
            // A host connects its queues one after another, so taking turns spreads them.
            self.next_core = (self.next_core + 1) % subsystem.cores.len();
            subsystem.admit(Transport::Tcp(socket.into()), peer, CoreId(self.next_core));
        });
    }

    fn welcome(&mut self, stream: Transport, now: Tick) -> io::Result<()> {
        let entry = self.connections.vacant_entry();
        let key = entry.key();
        let peer = match (&stream, &self.sockets) {
            (Transport::Tcp(stream), Some(sockets)) => sockets.watch(stream.socket(), key)?,
            (Transport::Simulated(socket), None) => socket.peer_addr(),
            _ => return Err(io::ErrorKind::Unsupported.into()),
        };
        entry.insert(Connection::new(key, stream, peer, now));
        Ok(())
    }

    fn gather_events(&mut self, port: &mut Port<'_>) -> bool {
        let env = &mut Env { shared: &mut self.shared, port };
        let mut notice = |connection: &mut Connection, events: Events| {
            // What the host sent before it hung up is dropped: it has given those commands up.
            if events.hung_up {
                connection.close(env);
            }
            connection.readable |= events.readable;
            connection.writable |= events.writable;
            list(&mut self.listed, connection);
        };
        if let Some(sockets) = &mut self.sockets {
            return sockets.poll(|key, events| {
                self.connections.get_mut(key).into_iter().for_each(|it| notice(it, events))
            });
        }
        let mut any = false;
        for (_, connection) in &mut self.connections {
            if let Transport::Simulated(socket) = &mut connection.stream
                && let events = socket.take_events()
                && events != Events::default()
            {
                notice(connection, events);
                any = true;
            }
        }
        any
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
        let mut busy = self.sockets.as_ref().is_some_and(|sockets| sockets.acceptable);
        if busy {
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
fn sniff(sockets: Option<&Sockets>, connection: &mut Connection, env: &mut Env<'_, '_>) -> bool {
    let (Some(sockets), Transport::Tcp(stream)) = (sockets, &connection.stream) else {
        unreachable!("only a socket starts silent")
    };
    let (mut first, socket) = ([0], stream.socket());
    match socket.peek(&mut first) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => connection.readable = false,
        Ok(1) if first == [tls::FIRST_BYTE] => {
            if let Ok(copy) = socket.try_clone()
                && sockets.forget(socket).is_ok()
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
                || matches!(connection.role, Role::Silent)
                    && !sniff(self.sockets.as_ref(), connection, env)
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
            let (key, slot) = owner(request.token);
            let connection = &mut self.connections[key];
            connection.complete(env, slot, &mut request);
            list(&mut self.listed, connection);
            env.port.recycle(request);
            busy = true;
        }
        while let Some((key, slot)) = env.port.next_turn().map(owner) {
            let connection = &mut self.connections[key];
            connection.take_turn(env, slot);
            list(&mut self.listed, connection);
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
        self.sockets.as_ref().map(Sockets::wake_fd)
    }
}
