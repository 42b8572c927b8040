//! Which appliances have which positions of a log, in one epoch.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{Epoch, Position};
use crate::{Error, Result};

/// The most appliances of one log.
pub const NODES_MAX: usize = 64;

/// An appliance's volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Node {
    /// Where it listens.
    pub address: SocketAddr,
    /// One that answers with another has lost its entries.
    pub(super) identity: u64,
}

/// The appliances that have one stripe.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Chain {
    /// In the order in which they are written. The first decides what a position holds.
    pub members: Vec<SocketAddr>,
    /// How many of the first have all its entries. The others are being filled.
    pub complete: usize,
}

/// The layout of a log over several appliances.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct View {
    pub(super) format: u32,
    pub(super) cluster: u64,
    /// Each view has a higher one than the last.
    pub epoch: Epoch,
    /// The epoch in which its nodes or chains last changed.
    pub(super) since: Epoch,
    /// How many members each chain should have.
    pub copies: usize,
    /// The first has the sequencer.
    pub nodes: Vec<Node>,
    /// Positions are dealt to them in turn.
    pub chains: Vec<Chain>,
}

impl View {
    pub(super) fn new(cluster: u64, nodes: Vec<Node>, copies: usize) -> Self {
        let from =
            |first| nodes.iter().cycle().skip(first).take(copies).map(|it| it.address).collect();
        let stripes = 0..nodes.len();
        let chains =
            stripes.map(|first| Chain { members: from(first), complete: copies }).collect();
        Self {
            format: crate::FORMAT_VERSION,
            cluster,
            epoch: Epoch(0),
            since: Epoch(0),
            copies,
            nodes,
            chains,
        }
    }

    pub(super) fn parse(json: &[u8]) -> Result<Self> {
        let bad = || Error::Cluster("its view in etcd is malformed; restore that key".to_owned());
        let value: serde_json::Value = serde_json::from_slice(json).map_err(|_| bad())?;
        if let Some(format) =
            value["format"].as_u64().filter(|&it| it > crate::FORMAT_VERSION.into())
        {
            return Err(Error::Newer(format.try_into().unwrap_or(u32::MAX)));
        }
        let view: Self = serde_json::from_value(value).map_err(|_| bad())?;
        let is_sound = |chain: &Chain| {
            (1..=chain.members.len()).contains(&chain.complete)
                && chain.members.len() <= NODES_MAX
                && chain.members.iter().all(|&member| view.has(member))
        };
        let counts = [view.nodes.len(), view.chains.len(), view.copies];
        let fits = counts.iter().all(|count| (1..=NODES_MAX).contains(count)) && view.cluster != 0;
        (fits && view.chains.iter().all(is_sound)).then_some(view).ok_or_else(bad)
    }

    pub(super) fn has(&self, address: SocketAddr) -> bool {
        self.nodes.iter().any(|node| node.address == address)
    }

    pub(super) fn stripe_of(&self, position: Position) -> usize {
        (position.0 % self.chains.len() as u64) as usize
    }

    pub(super) fn chain_of(&self, position: Position) -> &Chain {
        &self.chains[self.stripe_of(position)]
    }

    /// The fewest appliances that any entry is on.
    pub fn least_copies(&self) -> usize {
        self.chains.iter().map(|chain| chain.complete).min().unwrap_or(0)
    }

    /// Leaves a node out. If a chain then has no complete member, the view is of no use.
    pub(super) fn remove(&mut self, address: SocketAddr) {
        self.nodes.retain(|node| node.address != address);
        for chain in &mut self.chains {
            if let Some(at) = chain.members.iter().position(|&member| member == address) {
                chain.members.remove(at);
                chain.complete -= usize::from(at < chain.complete);
            }
        }
    }

    /// Lengthens the short chains with the nodes that are in the fewest.
    pub(super) fn recruit(&mut self) {
        for at in 0..self.chains.len() {
            while self.chains[at].members.len() < self.copies {
                let load = |node: &SocketAddr| {
                    self.chains.iter().filter(|it| it.members.contains(node)).count()
                };
                let others = self.nodes.iter().map(|node| node.address);
                let others = others.filter(|node| !self.chains[at].members.contains(node));
                let Some(node) = others.min_by_key(load) else { break };
                self.chains[at].members.push(node);
            }
        }
    }
}
