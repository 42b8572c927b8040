//! `serve`.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use skink_dataplane::{Handle, Health, Reactors};
use skink_nvmf::target::{CONNECTIONS_MAX, Subsystem, Target};
use socket2::{Domain, Socket, Type};

use crate::args::ServeArgs;
use crate::calls::{Service, Serving};
use crate::directory::Directory;
use crate::inventory::open_store;
use crate::output;
use crate::socket::server::Server;
use crate::units::Cores;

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
    let address = args.listen.or(config.listen).unwrap_or(DEFAULT_ADDRESS);
    let cannot_listen = || format!("cannot listen on {address}; choose another with --listen");
    // Bound now, to fail early; but a host must not get in before recovery has finished.
    let socket = bind(address).with_context(cannot_listen)?;
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let mut settings = config.settings(cpus.len())?;
    settings.populate = true;
    if is_new {
        super::format::make_default_store(directory, &lock)?;
        config.set_devices(directory.config()?.devices());
    }
    let (cores, inventory) = open_store(directory, &lock, &config, settings)?;

    let store = cores[0].store().clone();
    let unique =
        || format!("nqn.2014-08.org.nvmexpress:uuid:{}", store.id()).parse().expect("well formed");
    let nqn = args.nqn.or(config.nqn).unwrap_or_else(unique);
    anyhow::ensure!(
        nqn.as_str() != skink_drivers::nvme::fabrics::DISCOVERY_NQN,
        "{nqn} is the discovery service's name; choose another"
    );
    let allow_any_host = args.allow_any_host || config.allow_any_host == Some(true);
    let subsystem = Subsystem::new(store.clone(), nqn.clone(), allow_any_host);
    socket.listen(CONNECTIONS_MAX as i32).with_context(cannot_listen)?;
    let listener = TcpListener::from(socket);
    let serving = Serving { listen: listener.local_addr()?, nqn };
    let targets = Target::for_cores(&subsystem, listener)?;

    // Blocked before any thread starts, so that only the wait below sees them.
    let stop = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    stop.thread_block()?;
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
        handle: Handle::new(store.clone()),
        inventory,
        target: Some((serving.clone(), subsystem)),
    };
    // The first answer comes when recovery is durable.
    service.handle.status().wait()?;
    let server = Server::start(&lock, service)?;
    if !serving.listen.ip().is_loopback() && !allow_any_host && store.catalog().hosts().is_empty() {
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
    stop.wait()?;
    server.abandon();
    reactors.stop().context("the store could not be closed cleanly; the next start will recover it")
}

fn bind(address: SocketAddr) -> std::io::Result<Socket> {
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
    let (address, nqn) = (serving.reachable(), output::quoted(serving.nqn.as_str()));
    let connect = format!("nvme connect -t tcp -a {} -s {} -n {nqn}", address.ip(), address.port());
    output::line(format_args!("listening on {}\n{connect}", serving.listen))
}
