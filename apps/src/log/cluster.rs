//! A log over several appliances: making it, reaching its nodes, and giving it back its copies.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use skink_client::transport::Tcp;
use skink_client::{Client, Options, Volume};

use super::etcd::{Key, Revision};
use super::layout::Layout;
use super::unit::Unit;
use super::view::{NODES_MAX, Node, View};
use super::{Epoch, Home, Log, Position};
use crate::store::Erase;
use crate::{Error, Result};

/// How to reach logs that lie on several appliances.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Cluster {
    /// Members of etcd, like `http://127.0.0.1:2379`.
    pub etcd: Vec<String>,
    /// Who to connect to the appliances as. Its address is not used.
    pub options: Options,
    /// How long an appliance may be silent before its connection is dropped. It replaces that of `options`.
    pub timeout: Duration,
    /// How long an appliance that drops its connection has to come back, before the log goes on without it.
    pub patience: Duration,
}

impl Cluster {
    /// As a host with a fresh identity, a timeout of 5 s, and 2 s of patience.
    pub fn new(etcd: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            etcd: etcd.into_iter().map(Into::into).collect(),
            options: Options::new((Ipv4Addr::UNSPECIFIED, 0).into()),
            timeout: Duration::from_secs(5),
            patience: Duration::from_secs(2),
        }
    }
}

pub(super) struct Members {
    cluster: Cluster,
    name: String,
    pub key: Key,
    units: Mutex<BTreeMap<SocketAddr, Unit>>,
    /// Since when each node has not answered, so that it gets its patience once.
    missed: Mutex<BTreeMap<SocketAddr, Instant>>,
}

pub(super) fn at(address: SocketAddr) -> impl Fn(Error) -> Error {
    move |error| Error::Cluster(format!("{address}: {error}"))
}

impl Members {
    fn new(cluster: &Cluster, name: &str) -> Self {
        let (key, name) = (Key::of_log(&cluster.etcd, name), name.to_owned());
        Self {
            cluster: cluster.clone(),
            name,
            key,
            units: Mutex::default(),
            missed: Mutex::default(),
        }
    }

    pub fn view(&self) -> Result<(View, Revision)> {
        let missing = || Error::Cluster("etcd has no such log; see `skink log create`".to_owned());
        let (json, revision) = self.key.get()?.ok_or_else(missing)?;
        Ok((View::parse(&json)?, revision))
    }

    fn connect(&self, address: SocketAddr) -> Result<(Client, Volume)> {
        let mut options = self.cluster.options.clone();
        (options.address, options.timeout) = (address, self.cluster.timeout);
        let client = Client::over(Tcp::connect(options, self.cluster.patience)?);
        Ok(client.volume(&self.name).map(|volume| (client, volume))?)
    }

    fn connect_patiently(&self, address: SocketAddr) -> Result<(Client, Volume)> {
        let missed = || self.missed.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            let result = self.connect(address);
            if !matches!(result, Err(Error::Client(skink_client::Error::Connection(_)))) {
                missed().remove(&address);
                return result;
            } else if missed().entry(address).or_insert_with(Instant::now).elapsed()
                >= self.cluster.patience
            {
                return result;
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    pub fn unit(&self, node: &Node) -> Result<Unit> {
        let units = || self.units.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(unit) = units().get(&node.address).filter(|it| it.identity() == node.identity) {
            return Ok(unit.clone());
        }
        let (client, volume) = self.connect_patiently(node.address)?;
        let unit = match Unit::open(&client, &volume) {
            Ok((unit, _)) if unit.identity() == node.identity => unit,
            Ok(_) | Err(Error::WrongKind(..)) => return Err(Error::Replaced),
            Err(error) => return Err(error),
        };
        units().insert(node.address, unit.clone());
        Ok(unit)
    }

    /// Erases the volumes, if they hold nothing but an unused log or what `cluster` has left there by `epoch`.
    fn enlist(
        &self,
        (cluster, epoch): (u64, Epoch),
        present: &[Node],
        addresses: &[SocketAddr],
        force: bool,
    ) -> Result<Vec<Node>> {
        if present.len() + addresses.len() > NODES_MAX {
            return Err(Error::Cluster("a log has 64 nodes at most".to_owned()));
        }
        let reach = |&address: &SocketAddr| self.connect(address).map_err(at(address));
        let reached = addresses.iter().map(reach).collect::<Result<Vec<_>>>()?;
        let twice =
            || Error::Cluster("it is a node of this log already; name each once".to_owned());
        let mut erasable = Vec::new();
        for (index, (client, volume)) in reached.iter().enumerate() {
            let verdict = match Unit::open(client, volume) {
                _ if reached[..index].iter().any(|(_, earlier)| earlier == volume) => Err(twice()),
                Ok((unit, _)) if present.iter().any(|it| it.identity == unit.identity()) => {
                    Err(twice())
                }
                // Another repair has taken it in, so it may have the only copies by now.
                Ok((_, state)) if state.cluster() == cluster && state.epoch() > epoch => {
                    Err(twice())
                }
                Ok((_, state)) if state.cluster() == cluster => Ok((None, state.erasable())),
                _ if force => Ok((None, Erase::Anything)),
                Ok((unit, state)) if state.cluster() == 0 && unit.tail(state.epoch())?.0 == 0 => {
                    Ok((Some(unit), Erase::Nothing))
                }
                Ok(_) => Err(Error::InUse("a shared log")),
                Err(Error::WrongKind(..)) if client.is_blank(volume)? => Ok((None, Erase::Nothing)),
                Err(Error::WrongKind(found, _)) => Err(Error::InUse(found)),
                Err(error) => Err(error),
            };
            erasable.push(verdict.map_err(at(addresses[index]))?);
        }
        let mut nodes = Vec::new();
        for ((&address, (client, volume)), (unused, erase)) in
            addresses.iter().zip(&reached).zip(erasable)
        {
            let erase =
                unused.map_or(Ok(erase), |unit| unit.enlist(cluster).map(|it| it.erasable()));
            let unit = erase.and_then(|erase| Unit::format(client, volume, cluster, erase));
            nodes.push(Node { address, identity: unit.map_err(at(address))?.identity() });
        }
        Ok(nodes)
    }
}

impl Log {
    /// Makes an empty log over the volumes `name` of these appliances, with each entry on `copies` of them.
    /// Unless `force`, each volume must be blank, or a log that has had no entry.
    pub fn create_in(
        cluster: &Cluster,
        name: &str,
        nodes: &[SocketAddr],
        copies: usize,
        force: bool,
    ) -> Result<Self> {
        let (members, id) = (Members::new(cluster, name), fastrand::u64(1..));
        let exists = || Error::Cluster("etcd has a log of that name; choose another".to_owned());
        if !(1..=nodes.len()).contains(&copies) {
            return Err(Error::Cluster(
                "the copies must be from 1 to the number of nodes".to_owned(),
            ));
        } else if members.key.get()?.is_some() {
            return Err(exists());
        }
        let view = View::new(id, members.enlist((id, Epoch(0)), &[], nodes, force)?, copies);
        let json = serde_json::to_vec(&view).expect("it is plain data");
        let revision = members.key.swap(Revision::default(), &json)?.ok_or_else(exists)?;
        Self::at_home(Home::Cluster(Box::new(members)), view, revision).started()
    }

    /// Opens a log that lies on several appliances.
    pub fn open_in(cluster: &Cluster, name: &str) -> Result<Self> {
        let members = Members::new(cluster, name);
        let (view, revision) = members.view()?;
        Ok(Self::at_home(Home::Cluster(Box::new(members)), view, revision))
    }

    /// Gives the entries back the copies that they lack, while the log is in use. First it takes in `new`
    /// nodes as [`Self::create_in`] does; one that the log has dropped is erased. `progress` gets the bytes
    /// that have been copied.
    pub fn repair(
        &self,
        new: &[SocketAddr],
        force: bool,
        mut progress: impl FnMut(u64),
    ) -> Result<View> {
        let Home::Cluster(members) = self.home() else {
            return Err(Error::Cluster("only a log over several appliances has copies".to_owned()));
        };
        // Nothing is erased until the others have shown that they have it all.
        let view = self.reconfigure(None, |_| ())?.0;
        let new: Vec<_> = new.iter().copied().filter(|&it| !view.has(it)).collect();
        let nodes = members.enlist((view.cluster, view.epoch), &view.nodes, &new, force)?;
        self.reconfigure(None, |view| {
            let absent: Vec<_> = nodes.iter().filter(|node| !view.has(node.address)).collect();
            view.nodes.extend(absent);
            view.recruit();
        })?;
        let (begun, mut copied) = (self.attempt(|layout| Ok(layout.view.clone()))?, 0);
        for stripe in (0..begun.chains.len())
            .filter(|&it| begun.chains[it].complete < begun.chains[it].members.len())
        {
            let mut next = Some(Position(0));
            while let Some(from) = next {
                next = self.attempt(|layout| copy_some(layout, stripe, from, &mut copied))?;
                progress(copied);
            }
        }
        // Only those count that have been members all along.
        let promote = |view: &mut View| {
            let stayed = |member: &SocketAddr| {
                view.nodes.iter().any(|it| it.address == *member && begun.nodes.contains(it))
            };
            for (chain, before) in view.chains.iter_mut().zip(&begun.chains) {
                let filled =
                    chain.members.iter().take_while(|it| stayed(it) && before.members.contains(it));
                chain.complete = chain.complete.max(filled.count());
            }
        };
        Ok(self.reconfigure(None, promote)?.0)
    }
}

/// Passes some of what a chain's first member has down the chain. Returns where to go on from.
fn copy_some(
    layout: &Layout<'_>,
    stripe: usize,
    from: Position,
    copied: &mut u64,
) -> Result<Option<Position>> {
    let (view, members) = (layout.view, &layout.view.chains[stripe].members);
    let head = layout.unit(members[0])?;
    if from == Position(0) {
        layout.trim_before(head.confirm(view.epoch)?.floor())?;
    }
    let (cells, next) = head.some_from(view.epoch, from, |it| view.stripe_of(it) == stripe)?;
    layout.put(&cells.iter().map(|(position, cell)| (*position, cell)).collect::<Vec<_>>())?;
    *copied += cells.iter().map(|(_, cell)| cell.data().len() as u64).sum::<u64>();
    Ok(next)
}
