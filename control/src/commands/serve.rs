//! `serve`.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use sd_notify::NotifyState;
use skink_dataplane::{Handle, Health, Reactors};
use skink_nvmf::target::{CONNECTIONS_MAX, Strangers, Subsystem, Target};
use socket2::{Domain, Socket, Type};

use crate::args::ServeArgs;
use crate::calls::{Service, Serving, reachable};
use crate::directory::Directory;
use crate::inventory::open_store;
use crate::socket::server::Server;
use crate::units::Cores;
use crate::{metrics, output};

const DEFAULT_ADDRESS: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 4420);
pub const DEFAULT_CORES: usize = 4;

pub fn run(directory: &Directory, args: ServeArgs) -> Result<()> {
    directory.create()?;
    let lock = directory.lock()?;
    let is_new = !directory.config_path().try_exists()?;
    let mut config = if is_new { Default::default() } else { directory.config()? };
    config.ram_cache = args.ram_cache.or(config.ram_cache);
    let cpus = Cores::resolve(args.cores.or(config.cores.clone()), DEFAULT_CORES)?;
    let configured = config.listen.clone().map_or(vec![DEFAULT_ADDRESS], |it| it.0);
    let addresses = if args.listen.is_empty() { configured } else { args.listen };
    // Bound now, to fail early; but a host must not get in before recovery has finished.
    let sockets = addresses.iter().map(|&it| bind(it).with_context(|| cannot_listen(it)));
    let sockets = sockets.collect::<Result<Vec<_>>>()?;
    let metrics = metrics::bind(args.metrics.or(config.metrics))?;
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let mut settings = config.settings(cpus.len())?;
    settings.populate = true;
    if is_new {
        super::format::make_default_store(directory, &lock)?;
        config.set_devices(directory.config()?.devices());
    }
    let (cores, inventory) =
        output::waiting("opening the store", || open_store(directory, &lock, &config, settings))?;

    let store = cores[0].store().clone();
    let unique =
        || format!("nqn.2014-08.org.nvmexpress:uuid:{}", store.id()).parse().expect("well formed");
    let nqn = args.nqn.or(config.nqn).unwrap_or_else(unique);
    anyhow::ensure!(
        nqn.as_str() != skink_drivers::nvme::fabrics::DISCOVERY_NQN,
        "{nqn} is the discovery service's name; choose another"
    );
    let strangers = match () {
        () if args.no_trust_loopback => Strangers::Nowhere,
        () if args.allow_any_host || config.allow_any_host == Some(true) => Strangers::Anywhere,
        () if config.trust_loopback == Some(false) => Strangers::Nowhere,
        () => Strangers::Loopback,
    };

    // Blocked before any thread starts, so that only the wait below sees them.
    let stop = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    stop.thread_block()?;
    let subsystem = Subsystem::new(store.clone(), nqn.clone(), strangers)?;
    let mut listeners = Vec::new();
    for (socket, address) in sockets.into_iter().zip(addresses) {
        socket.listen(CONNECTIONS_MAX as i32).with_context(|| cannot_listen(address))?;
        listeners.push(TcpListener::from(socket));
    }
    let serving = Serving {
        listen: listeners.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?,
        metrics: metrics.as_ref().map(TcpListener::local_addr).transpose()?,
        nqn,
    };
    let targets = Target::for_cores(&subsystem, listeners)?;
    let _watcher = inventory.watch()?;
    let members = inventory.members();
    let reactors = Reactors::start(
        cores
            .into_iter()
            .zip(targets)
            .zip(cpus)
            .map(|((core, target), cpu)| (core, target, Some(cpu))),
    )?;
    let service = Service {
        target: Some((serving.clone(), subsystem)),
        ..crate::rpc::service(Handle::new(store.clone()), inventory)?
    };
    // The first answer comes when recovery is durable.
    service.handle.status().wait()?;
    metrics.map(|listener| metrics::start(listener, service.clone())).transpose()?;
    let server = Server::start(&lock, service)?;
    if serving.listen.iter().any(|it| !it.ip().is_loopback())
        && strangers != Strangers::Anywhere
        && store.catalog().hosts().is_empty()
    {
        output::note(
            "no other machine can connect yet; let one in with `skink host allow HOSTNQN`",
        );
    }
    for (_, spec) in members.iter().filter(|(member, _)| member.health != Health::Good) {
        let name = output::printable(&spec.to_string());
        output::note(format_args!("{name} is stale or missing; see `skink status`"));
    }
    // An appliance carries on without anyone reading its output.
    let _ = announce(&serving);
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    stop.wait()?;
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    server.abandon();
    reactors.stop().context("the store could not be closed cleanly; the next start will recover it")
}

fn cannot_listen(address: SocketAddr) -> String {
    format!("cannot listen on {address}; choose another with --listen")
}

pub fn bind(address: SocketAddr) -> std::io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // An appliance that was just killed may not have let go of the port yet.
    let deadline = Instant::now() + Duration::from_secs(1);
    loop {
        match socket.bind(&address.into()) {
            Err(error)
                if error.kind() == std::io::ErrorKind::AddrInUse && Instant::now() < deadline =>
            {
                std::thread::sleep(Duration::from_millis(10));
            }
            result => return result.map(|()| socket),
        }
    }
}

fn announce(serving: &Serving) -> Result<()> {
    let nqn = output::quoted(serving.nqn.as_str());
    for &listener in &serving.listen {
        let address = reachable(listener);
        output::line(format_args!("listening on {listener}"))?;
        output::line(format_args!(
            "nvme connect -t tcp -a {} -s {} -n {nqn}",
            address.ip(),
            address.port()
        ))?;
    }
    serving
        .metrics
        .iter()
        .for_each(|it| output::note(format_args!("metrics at http://{}/metrics", reachable(*it))));
    Ok(())
}
