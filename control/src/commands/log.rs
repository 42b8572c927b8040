//! `log`.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use skink_apps::log::{Cluster, ENTRY_BYTES_MAX, Epoch, Log, Position, View};
use skink_client::Error::NoVolume;

use super::kv::{input, print_checked};
use super::remote;
use crate::appliance::{Appliance, with_volume};
use crate::args::log::{InEpoch, LogCommand, Place};
use crate::calls::Call;
use crate::directory::Directory;
use crate::output;

const VOLUME_BYTES: u64 = 1 << 40;

#[derive(Serialize)]
pub struct Status {
    epoch: Epoch,
    tail: Position,
    #[serde(flatten)]
    spread: Option<Spread>,
}

#[derive(Serialize)]
struct Spread {
    copies: usize,
    least_copies: usize,
    nodes: Vec<SocketAddr>,
    chains: Vec<skink_apps::log::Chain>,
}

impl Status {
    pub fn of(log: &Log) -> Result<Self> {
        let (tail, view) = (log.tail()?, log.view()?);
        let epoch = view.as_ref().map_or_else(|| log.epoch(), |view| Ok(view.epoch))?;
        let spread = |view: View| Spread {
            copies: view.copies,
            least_copies: view.least_copies(),
            nodes: view.nodes.iter().map(|node| node.address).collect(),
            chains: view.chains,
        };
        Ok(Self { epoch, tail, spread: view.map(spread) })
    }

    fn print(&self) -> Result<()> {
        output::line(format_args!("epoch {}, tail {}", self.epoch, self.tail))?;
        let Some(Spread { copies, least_copies, nodes, chains }) = &self.spread else {
            return Ok(());
        };
        output::line(format_args!("the sequencer is on {}", nodes[0]))?;
        for (stripe, chain) in chains.iter().enumerate() {
            let member = |(at, it)| {
                format!("{it}{}", if at < chain.complete { "" } else { " (incomplete)" })
            };
            let members: Vec<_> = chain.members.iter().enumerate().map(member).collect();
            output::line(format_args!("stripe {stripe}: {}", members.join(", ")))?;
        }
        if least_copies < copies {
            output::line(format_args!(
                "warning: some entries have {least_copies} of {copies} copies; run `skink log repair`"
            ))?;
        }
        Ok(())
    }
}

/// Makes one on the store's volume, and that if need be.
pub fn create_here(
    appliance: &mut Appliance,
    name: &str,
    size: Option<u64>,
    force: bool,
) -> Result<()> {
    let client = appliance.client()?;
    let is_new = matches!(client.volume(name), Err(NoVolume(_)));
    ensure!(
        is_new || size.is_none(),
        "the volume exists; leave the size out, or use `skink volume resize`"
    );
    if is_new {
        let (name, size) =
            (name.parse().map_err(anyhow::Error::msg)?, size.unwrap_or(VOLUME_BYTES));
        ensure!(size >= 1 << 20, skink_apps::Error::TooSmall);
        appliance.call::<()>(Call::Create {
            name,
            size,
            block_size: Default::default(),
            sync: false,
        })?;
    }
    Ok(Log::format(&client, &client.volume(name)?, force).map(drop)?)
}

pub fn create_in(
    cluster: &Cluster,
    name: &str,
    nodes: &[SocketAddr],
    copies: Option<usize>,
    force: bool,
) -> Result<()> {
    ensure!(!nodes.is_empty(), "a log in etcd needs appliances; name each with --node");
    Ok(Log::create_in(cluster, name, nodes, copies.unwrap_or(nodes.len().min(2)), force)
        .map(drop)?)
}

pub fn repair(
    log: &Log,
    nodes: &[SocketAddr],
    force: bool,
    progress: impl FnMut(u64),
) -> Result<()> {
    let view = log.repair(nodes, force, progress)?;
    let (least, wanted) = (view.least_copies(), view.copies);
    ensure!(
        least >= wanted,
        "some entries still have {least} of {wanted} copies; add an appliance with --node"
    );
    Ok(())
}

fn cluster_of(place: &Place) -> Result<Option<Cluster>> {
    if place.etcd.is_empty() {
        return Ok(None);
    }
    let mut cluster = Cluster::new(&place.etcd);
    cluster.options = remote::options((Ipv4Addr::UNSPECIFIED, 0).into(), &place.remote.identity)?;
    cluster.patience = place.patience.unwrap_or(cluster.patience);
    Ok(Some(cluster))
}

fn with_log(
    directory: &Directory,
    place: &Place,
    work: impl FnOnce(Log) -> Result<()>,
) -> Result<()> {
    let Place { name, remote, .. } = place;
    match cluster_of(place)? {
        None => {
            with_volume(directory, remote, name, |client, volume| work(Log::open(client, volume)?))
        }
        Some(cluster) => Log::open_in(&cluster, name)
            .map_err(Into::into)
            .and_then(work)
            .with_context(|| format!("log {name}")),
    }
}

pub fn run(directory: &Directory, command: LogCommand) -> Result<()> {
    let in_epoch = |on: InEpoch, work: &dyn Fn(Log) -> Result<()>| {
        with_log(directory, &on.place, |log| {
            work(on.epoch.map(|it| log.in_epoch(Epoch(it))).unwrap_or(log))
        })
    };
    match command {
        LogCommand::Create { on, size, node, copies, force } => {
            let (name, size) = (&on.name, size.map(|it| it.0));
            let named = || format!("log {name}");
            match cluster_of(&on)? {
                Some(cluster) => {
                    create_in(&cluster, name, &node, copies, force).with_context(named)
                }
                None if on.remote.target()?.is_none() => Appliance::with(directory, |it| {
                    create_here(it, name, size, force).with_context(named)
                }),
                None => with_volume(directory, &on.remote, name, |client, volume| {
                    Ok(Log::format(client, volume, force).map(drop)?)
                }),
            }
        }
        LogCommand::Append { on, at } => {
            let entry = input(ENTRY_BYTES_MAX)?;
            in_epoch(on, &|log| output::line(append(&log, &entry, at.map(Position))?))
        }
        LogCommand::Read { on, position } => {
            in_epoch(on, &|log| output::bytes(&log.read(Position(position))?))
        }
        LogCommand::Fill { on, position } => in_epoch(on, &|log| Ok(log.fill(Position(position))?)),
        LogCommand::Trim { on, position, before } => in_epoch(on, &|log| {
            output::waiting("trimming", || trim(&log, Position(position), before))
        }),
        LogCommand::Tail(on) => in_epoch(on, &|log| output::line(log.tail()?)),
        LogCommand::Seal { on, epoch } => {
            with_log(directory, &on, |log| output::line(log.seal(epoch.map(Epoch))?.0))
        }
        LogCommand::Status { on, listing } => with_log(directory, &on, |log| {
            Status::of(&log)
                .and_then(|it| if listing.json { output::json(&it) } else { it.print() })
        }),
        LogCommand::Repair { on, node, force } => with_log(directory, &on, |log| {
            let bar = output::counting("copying");
            repair(&log, &node, force, |bytes| bar.set_position(bytes))
        }),
        LogCommand::Check { on, listing } => {
            with_volume(directory, &on.remote, &on.volume, |client, volume| {
                print_checked(
                    output::waiting("checking", || Log::check(client, volume)),
                    "entries",
                    listing,
                )
            })
        }
    }
}

pub fn append(log: &Log, entry: &[u8], at: Option<Position>) -> Result<Position> {
    Ok(at.map_or_else(|| log.append(entry), |at| log.write(at, entry).map(|()| at))?)
}

pub fn trim(log: &Log, position: Position, before: bool) -> Result<()> {
    Ok(if before { log.trim_before(position) } else { log.trim(position) }?)
}
