//! Following a log from epoch to epoch, and beginning the next when the sequencer or a node is lost.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use skink_client::{Count, IoError};

use super::etcd::Revision;
use super::layout::{Layout, at_once};
use super::view::{Node, View};
use super::{Epoch, Home, Log, Position};
use crate::{Error, Result};

/// How often one call may find its epoch out of date.
const SETBACKS_MAX: u32 = 64;

impl Error {
    /// Whether another epoch has begun, or must.
    pub(super) fn is_outdated(&self) -> bool {
        matches!(
            self,
            Self::StaleEpoch(_) | Self::Client(skink_client::Error::Store(IoError::OtherTerm))
        )
    }

    /// Whether a log with other nodes should go on without this one.
    fn is_nodes_fault(&self) -> bool {
        use skink_client::Error::{Connection, InDoubt, NoVolume, Store};
        matches!(
            self,
            Self::Replaced
                | Self::Client(Connection(_) | InDoubt(_) | NoVolume(_))
                | Self::Client(Store(IoError::ReadOnly | IoError::Stopped | IoError::NoVolume))
        )
    }
}

type Known = Arc<(View, Revision)>;

impl Log {
    fn known(&self) -> Known {
        self.shared.known.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn learn(&self, view: View, revision: Revision) {
        let mut known = self.shared.known.lock().unwrap_or_else(PoisonError::into_inner);
        if view.epoch >= known.0.epoch {
            *known = Arc::new((view, revision));
        }
    }

    /// Looks the newest view up.
    pub(super) fn refresh(&self) -> Result<Known> {
        let (view, revision) = match self.home() {
            Home::Cluster(members) => members.view()?,
            Home::Alone(unit) => {
                let epoch = unit.confirm(Epoch::ANY)?.epoch();
                (View { epoch, ..self.known().0.clone() }, Revision::default())
            }
        };
        self.learn(view, revision);
        Ok(self.known())
    }

    /// Runs `work` in the present epoch, and again in later ones while it finds that out of date.
    pub(super) fn attempt<T>(&self, mut work: impl FnMut(&Layout<'_>) -> Result<T>) -> Result<T> {
        let (mut known, mut waited_in) = (self.known(), None);
        if self.pinned.is_some() {
            known = self.refresh()?;
        }
        for setbacks in 0.. {
            let layout = Layout { view: &known.0, revision: known.1, home: self.home() };
            let epoch = layout.view.epoch;
            if self.pinned.is_some_and(|pinned| pinned != epoch) {
                return Err(Error::StaleEpoch(epoch));
            }
            let is_mendable = |error: &Error| {
                error.is_outdated()
                    || error.is_nodes_fault() && matches!(layout.home, Home::Cluster(_))
            };
            match work(&layout) {
                Err(error) if is_mendable(&error) && setbacks < SETBACKS_MAX => {}
                result => return result,
            }
            if self.refresh()?.0.epoch == epoch {
                // Another client may be at it, and all that seal at once would undo each other's work.
                if waited_in.replace(epoch) == Some(epoch) {
                    self.advance(&layout, None, &|_| ())?;
                } else {
                    std::thread::sleep(Duration::from_micros(
                        fastrand::u64(1000..4000) << setbacks.min(7),
                    ));
                }
            }
            known = self.known();
        }
        unreachable!("the setbacks are limited")
    }

    /// Begins the next epoch or the one `wanted`, with a change to its view. Returns that, and the tail.
    pub(super) fn reconfigure(
        &self,
        wanted: Option<Epoch>,
        change: impl Fn(&mut View),
    ) -> Result<(View, Position)> {
        for _ in 0..SETBACKS_MAX {
            let known = self.refresh()?;
            let (layout, epoch) =
                (Layout { view: &known.0, revision: known.1, home: self.home() }, known.0.epoch);
            if wanted.is_some_and(|it| it <= epoch) || self.pinned.is_some_and(|it| it != epoch) {
                return Err(Error::StaleEpoch(epoch));
            } else if let Some(begun) = self.advance(&layout, wanted, &change)? {
                return Ok(begun);
            }
        }
        Err(Error::StaleEpoch(self.known().0.epoch))
    }

    /// Seals the nodes, leaves out those that fail, and starts a sequencer past all that they have. `None`
    /// if another client was first.
    fn advance(
        &self,
        old: &Layout<'_>,
        wanted: Option<Epoch>,
        change: &dyn Fn(&mut View),
    ) -> Result<Option<(View, Position)>> {
        let mut view = View {
            epoch: wanted.unwrap_or(Epoch(old.view.epoch.0.saturating_add(1))),
            ..old.view.clone()
        };
        change(&mut view);
        let (tail, revision) = match self.home() {
            Home::Alone(unit) => {
                match unit.seal(view.epoch).and_then(|won| Ok((won, unit.tail(view.epoch)?))) {
                    Ok((true, tail)) => (tail, old.revision),
                    Ok((false, _)) | Err(Error::StaleEpoch(_)) => return Ok(None),
                    Err(error) => return Err(error),
                }
            }
            Home::Cluster(members) => {
                let Some((tail, dropped)) = self.seal_nodes(old, &mut view)? else {
                    return Ok(None);
                };
                if (&view.nodes, &view.chains) != (&old.view.nodes, &old.view.chains) {
                    view.since = view.epoch;
                }
                let json = serde_json::to_vec(&view).expect("it is plain data");
                let Some(revision) = members.key.swap(old.revision, &json)? else {
                    return Ok(None);
                };
                for failure in dropped {
                    tracing::warn!("the log goes on without {failure}; see `skink log repair`");
                }
                (tail, revision)
            }
        };
        // Only the client that has begun an epoch starts its sequencer, so none starts too low. If that
        // fails, the next append begins another.
        let layout = Layout { view: &view, revision, home: self.home() };
        let _ = layout.settle().and_then(|()| layout.count(Count::Start(tail.0)));
        self.learn(view.clone(), revision);
        Ok(Some((view, tail)))
    }

    /// Returns the tail, and why nodes were left out.
    fn seal_nodes(
        &self,
        old: &Layout<'_>,
        view: &mut View,
    ) -> Result<Option<(Position, Vec<String>)>> {
        let (mut tail, mut dropped, epoch) = (Position(0), Vec::new(), view.epoch);
        let seal = |node: Node| {
            let sealed =
                self.home().unit(&node).and_then(|unit| match unit.confirm(Epoch::ANY)?.since() {
                    since if since > old.view.since => Ok(None),
                    _ => unit.seal(epoch).and_then(|_| unit.tail(epoch)).map(Some),
                });
            (node.address, sealed)
        };
        for (address, sealed) in at_once(view.nodes.clone(), seal) {
            match sealed {
                Ok(Some(own)) => tail = tail.max(own),
                Ok(None) | Err(Error::StaleEpoch(_))
                    if self.refresh()?.0.epoch > old.view.epoch =>
                {
                    return Ok(None);
                }
                // It would trust nodes that have been dropped.
                Ok(None) => {
                    return Err(Error::Cluster(format!(
                        "{address} has been in a later view than etcd has; restore the latest"
                    )));
                }
                // Whoever sealed it has not written that view, and may never.
                Err(Error::StaleEpoch(later)) => {
                    view.epoch = later;
                    return self.seal_nodes(old, view);
                }
                Err(error) if error.is_nodes_fault() => dropped.push((address, error)),
                Err(error) => return Err(error),
            }
        }
        dropped.iter().for_each(|&(address, _)| view.remove(address));
        let dropped: Vec<_> =
            dropped.iter().map(|(address, error)| format!("{address} ({error})")).collect();
        match view.least_copies() {
            // This client's view may be older than the nodes that it has missed.
            0 if self.refresh()?.0.epoch > old.view.epoch => Ok(None),
            0 => Err(Error::Cluster(format!(
                "some entries are only on {}; bring that back",
                dropped.join(" or ")
            ))),
            _ => Ok(Some((tail, dropped))),
        }
    }
}
