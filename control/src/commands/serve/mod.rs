//! `serve`.

mod late_devices;
mod network;

use anyhow::{Context, Result};
use network::Network;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use sd_notify::NotifyState;
use skink_dataplane::{Handle, Health, Reactors};
use skink_nvmf::target::{Strangers, Subsystem, Target};

use crate::args::ServeArgs;
use crate::calls::Service;
use crate::config::{Advertised, Config, Listeners, Time};
use crate::directory::Directory;
use crate::inventory::open_store;
use crate::socket::server::Server;
use crate::units::Cores;
use crate::{hangups, output};

pub const DEFAULT_CORES: usize = 4;

/// Options override skink.toml.
fn with_options(mut config: Config, args: ServeArgs) -> Config {
    let given = |endpoints: Vec<_>| Some(endpoints).filter(|it| !it.is_empty());
    config.listen = given(args.listen).map(Listeners).or(config.listen);
    config.advertise = given(args.advertise).map(Advertised).or(config.advertise);
    config.metrics = args.metrics.or(config.metrics);
    config.cores = args.cores.or(config.cores);
    config.nqn = args.nqn.or(config.nqn);
    config.ram_cache = args.ram_cache.or(config.ram_cache);
    config.device_wait = args.device_wait.map(Time).or(config.device_wait);
    if args.no_trust_loopback {
        (config.allow_any_host, config.trust_loopback) = (Some(false), Some(false));
    } else if args.allow_any_host {
        config.allow_any_host = Some(true);
    }
    config
}

pub fn run(directory: &Directory, args: ServeArgs) -> Result<()> {
    hangups::outlive()?;
    directory.create()?;
    let lock = directory.lock()?;
    let is_new = !directory.config_path().try_exists()?;
    let mut config =
        with_options(if is_new { Config::default() } else { directory.config()? }, args);
    let cpus = Cores::resolve(config.cores.clone(), DEFAULT_CORES)?;
    let mut network = Network::bind(&config)?;
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let mut settings = config.settings(cpus.len())?;
    (settings.populate, settings.serves_hosts) = (true, true);
    if is_new {
        super::format::make_default_store(directory, &lock)?;
        config.set_devices(directory.config()?.devices());
    }
    late_devices::wait(directory, &config);
    let (cores, inventory) =
        output::waiting("opening the store", || open_store(directory, &lock, &config, settings))?;

    let store = cores[0].store().clone();
    let unique =
        || format!("nqn.2014-08.org.nvmexpress:uuid:{}", store.id()).parse().expect("well formed");
    let nqn = config.nqn.unwrap_or_else(unique);
    anyhow::ensure!(
        nqn.as_str() != skink_drivers::nvme::fabrics::DISCOVERY_NQN,
        "{nqn} is the discovery service's name; choose another"
    );
    let strangers = match () {
        () if config.allow_any_host == Some(true) => Strangers::Anywhere,
        () if config.trust_loopback == Some(false) => Strangers::Nowhere,
        () => Strangers::Loopback,
    };

    // Blocked before any thread starts, so that only the wait below sees them.
    let stop = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    stop.thread_block()?;
    let subsystem = Subsystem::new(store.clone(), nqn.clone(), strangers)?;
    let serving = network.open(&subsystem, nqn)?;
    let targets = Target::for_cores(&subsystem, Vec::new())?;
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
        target: Some((serving.clone(), subsystem.clone())),
        ..crate::rpc::service(Handle::new(store.clone()), inventory)?
    };
    // The first answer comes when recovery is durable.
    service.handle.status().wait()?;
    network.serve_metrics(&service, &serving)?;
    let server = Server::start(&lock, service)?;
    if config.listen.iter().flat_map(|it| &it.0).any(|it| !it.address.ip().is_loopback())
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
    network.finish(&subsystem, &serving)?;
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    stop.wait()?;
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    server.abandon();
    reactors.stop().context("the store could not be closed cleanly; the next start will recover it")
}
