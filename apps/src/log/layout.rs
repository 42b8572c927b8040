//! A log in one epoch: chain replication over its units. A log on one appliance is one chain of one.
//!
//! A cell goes to a chain's members in order. So the first decides a position, and what the last has, all have.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use skink_client::Error::Store;
use skink_client::{Count, IoError};

use super::etcd::Revision;
use super::sheet::Cell;
use super::unit::Unit;
use super::view::View;
use super::{Home, Position};
use crate::{Error, Result};

pub(super) struct Layout<'a> {
    pub view: &'a View,
    pub revision: Revision,
    pub home: &'a Home,
}

/// Runs `work` for each item, on threads if there are several.
pub(super) fn at_once<T: Send, R: Send>(items: Vec<T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
    if items.len() < 2 {
        return items.into_iter().map(work).collect();
    }
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|item| scope.spawn(|| work(item))).collect();
        threads.into_iter().map(|thread| thread.join().expect("it does not panic")).collect()
    })
}

impl Layout<'_> {
    pub fn unit(&self, address: SocketAddr) -> Result<Unit> {
        let node = self.view.nodes.iter().find(|node| node.address == address);
        self.home.unit(node.expect("a view has its chains' members"))
    }

    pub fn count(&self, count: Count) -> Result<Position> {
        self.unit(self.view.nodes[0].address)?.count(self.view.epoch, count)
    }

    /// Fails if there is a later view: that has sealed a member of every chain.
    fn confirm(&self, members: &[SocketAddr]) -> Result<()> {
        members.iter().try_for_each(|&it| self.unit(it)?.confirm(self.view.epoch).map(drop))
    }

    pub fn tail(&self) -> Result<Position> {
        match (self.count(Count::Take(0)), self.home) {
            (Ok(tail), Home::Cluster(_)) => {
                self.confirm(&self.view.chains[0].members).map(|()| tail)
            }
            // Who only asks should not need the right to seal.
            (Err(error), Home::Alone(unit)) if error.is_outdated() => unit.tail(self.view.epoch),
            (result, _) => result,
        }
    }

    pub fn get(&self, position: Position) -> Result<Option<Cell>> {
        let (chain, epoch) = (self.view.chain_of(position), self.view.epoch);
        let (last, others) = chain.members.split_last().expect("a chain has members");
        if let Some(cell) = self.unit(*last)?.get(epoch, position)? {
            // `trim_before` goes to all at once, and may have been cut short.
            if cell == Cell::Trimmed && !others.is_empty() {
                self.put(&[(position, &cell)])?;
            }
            return Ok(Some(cell));
        }
        if chain.complete < chain.members.len()
            && let Some(cell) = self.unit(others[0])?.get(epoch, position)?
        {
            return Ok(Some(self.put(&[(position, &cell)])?.remove(0).unwrap_or(cell)));
        }
        self.confirm(others).map(|()| None)
    }

    /// Like [`Unit::put`]. Whichever cell a position has, all its chain has it afterwards.
    pub fn put(&self, cells: &[(Position, &Cell)]) -> Result<Vec<Option<Cell>>> {
        let mut others: Vec<Option<Cell>> = vec![None; cells.len()];
        for round in 0.. {
            let mut shares = BTreeMap::<SocketAddr, Vec<usize>>::new();
            for (index, (position, _)) in cells.iter().enumerate() {
                let member = self.view.chain_of(*position).members.get(round);
                member.inspect(|&&member| shares.entry(member).or_default().push(index));
            }
            if shares.is_empty() {
                break;
            }
            let answers = at_once(shares.iter().collect(), |(&member, indexes)| {
                let decided =
                    |&at: &usize| (cells[at].0, others[at].as_ref().unwrap_or(cells[at].1));
                self.unit(member)?
                    .put(self.view.epoch, &indexes.iter().map(decided).collect::<Vec<_>>())
            });
            for ((member, indexes), answer) in shares.into_iter().zip(answers) {
                let answer = match (answer, self.home) {
                    (
                        Err(full @ (Error::Full | Error::Client(Store(IoError::Full)))),
                        Home::Cluster(_),
                    ) => {
                        return Err(super::cluster::at(member)(full));
                    }
                    (answer, _) => answer?,
                };
                for (at, found) in indexes.into_iter().zip(answer) {
                    match found {
                        found if round == 0 => others[at] = found,
                        // A trim has overtaken it.
                        None | Some(Cell::Trimmed) => {}
                        Some(_) => {
                            let position = cells[at].0;
                            return Err(Error::damaged(format_args!(
                                "{member} differs from the others at position {position}"
                            )));
                        }
                    }
                }
            }
        }
        Ok(others)
    }

    /// Tells the nodes that etcd has this view, so that they refuse one with other members from before it.
    pub fn settle(&self) -> Result<()> {
        let Home::Cluster(_) = self.home else { return Ok(()) };
        self.on_every_node(|unit| unit.settle(self.view.epoch, self.view.since))
    }

    fn on_every_node(&self, work: impl Fn(Unit) -> Result<()> + Sync) -> Result<()> {
        let nodes = self.view.nodes.iter().collect();
        at_once(nodes, |node| self.home.unit(node).and_then(&work)).into_iter().collect()
    }

    pub fn trim_before(&self, floor: Position) -> Result<()> {
        self.on_every_node(|unit| unit.trim_before(self.view.epoch, floor))
    }
}
