//! TCP ports to serve on, at addresses that may not be up yet.

use std::io::{self, ErrorKind};
use std::net::TcpListener;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use skink_service::address::Endpoint;
use socket2::{Domain, Socket, Type};

/// An appliance that was just killed may not have let go of the port yet.
const RELEASE_WAIT: Duration = Duration::from_secs(1);
/// With no address at all it could serve nobody, and the cause may be a slip. A service manager tries again.
const FIRST_ADDRESS_WAIT: Duration = Duration::from_secs(8);
const RETRY: Duration = Duration::from_millis(250);

/// Whether `wide` takes every connection that `narrow` would, so that the two cannot both listen.
fn covers(wide: &Endpoint, narrow: &Endpoint) -> bool {
    let [a, b] = [wide.address, narrow.address];
    let is_wider = a.ip().is_unspecified() && a.is_ipv4() == b.is_ipv4();
    a.port() != 0 && a.port() == b.port() && (wide == narrow || is_wider)
}

/// A port is bound early, to fail early, and takes connections only when it is opened.
pub struct Port {
    pub endpoint: Endpoint,
    only_v6: bool,
    backlog: i32,
    /// `None` while its address is not up.
    socket: Option<Socket>,
}

impl Port {
    /// It is no error if the address is not up.
    pub fn bind(endpoint: Endpoint, only_v6: bool, backlog: usize) -> io::Result<Self> {
        let mut port = Self { endpoint, only_v6, backlog: backlog as i32, socket: None };
        let started = Instant::now();
        loop {
            match port.try_bind() {
                Err(error)
                    if error.kind() == ErrorKind::AddrInUse && started.elapsed() < RELEASE_WAIT =>
                {
                    std::thread::sleep(Duration::from_millis(10));
                }
                result => return result.map(|()| port),
            }
        }
    }

    pub fn of(listener: TcpListener, backlog: usize) -> io::Result<Self> {
        let endpoint = listener.local_addr()?.into();
        Ok(Self {
            endpoint,
            only_v6: false,
            backlog: backlog as i32,
            socket: Some(listener.into()),
        })
    }

    fn try_bind(&mut self) -> io::Result<()> {
        if self.socket.is_some() {
            return Ok(());
        }
        let socket = Socket::new(Domain::for_address(self.endpoint.address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        if self.endpoint.address.is_ipv6() {
            socket.set_only_v6(self.only_v6)?;
        }
        match self.endpoint.resolve().and_then(|address| socket.bind(&address.into())) {
            Ok(()) => self.socket = Some(socket),
            Err(error) if error.kind() == ErrorKind::AddrNotAvailable => {}
            Err(error) if error.raw_os_error() == Some(nix::libc::ENODEV) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// `None` if its address is not up.
    pub fn open(&mut self) -> io::Result<Option<TcpListener>> {
        self.try_bind()?;
        let listen = |socket: Socket| socket.listen(self.backlog).map(|()| socket.into());
        self.socket.take().map(listen).transpose()
    }

    /// Goes on trying on a thread of its own, and then gives the listener to `take`.
    pub fn open_later(
        mut self,
        mut take: impl FnMut(TcpListener) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        tracing::warn!("{} is not up yet; it will be served when it is", self.endpoint);
        let mut has_failed = false;
        let retry = move || {
            loop {
                std::thread::sleep(RETRY);
                match self.open().and_then(|it| it.map(&mut take).transpose()) {
                    Ok(Some(())) => return tracing::info!("{} is up, and served", self.endpoint),
                    Err(error) if !std::mem::replace(&mut has_failed, true) => {
                        tracing::error!(
                            "cannot listen on {}: {error}; trying again",
                            self.endpoint
                        );
                    }
                    _ => {}
                }
            }
        };
        std::thread::Builder::new().name("late address".into()).spawn(retry).map(drop)
    }
}

pub fn cannot_listen(endpoint: &Endpoint) -> String {
    format!("cannot listen on {endpoint}; choose another with --listen")
}

/// At least one of them is up when it returns.
pub fn bind_all(endpoints: &[Endpoint], backlog: usize) -> Result<Vec<Port>> {
    let mut ports = Vec::<Port>::new();
    for endpoint in endpoints {
        if endpoints.iter().any(|it| it != endpoint && covers(it, endpoint))
            || ports.iter().any(|it| covers(&it.endpoint, endpoint))
        {
            continue;
        }
        // `[::]` takes IPv4 too, unless another listener has that on the same port.
        let port = endpoint.address.port();
        let only_v6 = endpoint.address.ip().is_unspecified()
            && port != 0
            && endpoints.iter().any(|it| it.address.is_ipv4() && it.address.port() == port);
        let bound = Port::bind(endpoint.clone(), only_v6, backlog);
        ports.push(bound.with_context(|| cannot_listen(endpoint))?);
    }
    let names = endpoints.iter().map(Endpoint::to_string).collect::<Vec<_>>().join(" or ");
    let (started, mut has_warned) = (Instant::now(), false);
    while ports.iter().all(|port| port.socket.is_none()) {
        if !std::mem::replace(&mut has_warned, true) {
            tracing::warn!(
                "waiting up to {} s for {names} to come up",
                FIRST_ADDRESS_WAIT.as_secs()
            );
        }
        if started.elapsed() > FIRST_ADDRESS_WAIT {
            bail!(
                "cannot listen on {names}: this machine has no such address; bring it up, or choose another with --listen"
            );
        }
        std::thread::sleep(RETRY);
        for port in &mut ports {
            port.try_bind().with_context(|| cannot_listen(&port.endpoint))?;
        }
    }
    Ok(ports)
}
