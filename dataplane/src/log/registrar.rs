//! Changes the catalog, one change at a time: durable first, then in the shards, then in public.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Parts;
use super::checkpointer::{Checkpointer, Promise};
use super::scribe::Scribe;
use super::space::Space;
use crate::catalog::{Catalog, CatalogError, Change};
use crate::context::Context;
use crate::error::IoError;
use crate::handle::Reply;
use crate::mail::Order;
use crate::numbers::{Extent, Sequence};

type Answer = Reply<Result<(), CatalogError>>;

enum Phase {
    /// Also waits for the records admitted under the old catalog.
    Storing(Promise, Sequence),
    /// The shards that have yet to answer.
    Adopting(usize),
}

struct Staged {
    catalog: Arc<Catalog>,
    cut_off: Option<Extent>,
    answer: Answer,
    phase: Phase,
}

pub(super) struct Registrar {
    current: Arc<Catalog>,
    staged: Option<Staged>,
    queue: VecDeque<(Change, Answer)>,
}

pub(super) fn encoded_bytes(catalog: &Catalog) -> u64 {
    serde_json::to_vec(catalog).expect("a catalog is plain data").len() as u64
}

impl Registrar {
    pub fn new(current: Arc<Catalog>) -> Self {
        Self { current, staged: None, queue: VecDeque::new() }
    }

    pub fn current(&self) -> &Catalog {
        &self.current
    }

    /// What the next checkpoint stores.
    #[inline]
    pub fn newest(&self) -> &Catalog {
        self.staged.as_ref().map_or(&self.current, |staged| &staged.catalog)
    }

    /// A commit must be valid in each, since a crash may leave either.
    pub fn in_force(&self) -> impl Iterator<Item = &Catalog> {
        std::iter::once(&*self.current).chain(self.staged.as_ref().map(|staged| &*staged.catalog))
    }

    pub fn is_idle(&self) -> bool {
        self.staged.is_none() && self.queue.is_empty()
    }

    pub fn receive(&mut self, change: Change, answer: Answer) {
        self.queue.push_back((change, answer));
    }

    pub fn adopted(&mut self) {
        if let Some(Staged { phase: Phase::Adopting(shards), .. }) = &mut self.staged {
            *shards -= 1;
        }
    }

    fn changed(
        &self,
        cx: &Context,
        space: &Space,
        change: Change,
    ) -> Result<(Catalog, Option<Extent>), CatalogError> {
        let grows = matches!(change, Change::Create { .. } | Change::Allow { .. });
        let mut catalog = Catalog::clone(&self.current);
        let cut_off = catalog.apply(change)?;
        if grows && encoded_bytes(&catalog) > space.planned.catalog_bytes_max() {
            return Err(CatalogError::TooLarge);
        }
        if cx.store.read_only().is_some() {
            Err(IoError::ReadOnly.into())
        } else {
            Ok((catalog, cut_off))
        }
    }

    /// Returns whether it got anywhere.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        parts: &mut Parts,
        scribe: &mut Scribe,
        checkpointer: &mut Checkpointer,
    ) -> bool {
        let Some(staged) = &mut self.staged else {
            let Some((change, answer)) = self.queue.pop_front() else { return false };
            match self.changed(cx, &parts.space, change) {
                Ok((catalog, cut_off)) => {
                    let phase = Phase::Storing(checkpointer.request(), parts.appender.last());
                    self.staged =
                        Some(Staged { catalog: Arc::new(catalog), cut_off, answer, phase });
                }
                Err(error) => answer.send(Err(error)),
            }
            return true;
        };
        match staged.phase {
            Phase::Storing(promise, last)
                if checkpointer.has_kept(promise) && parts.appender.dispatched >= last =>
            {
                staged.cut_off.inspect(|&extent| parts.commits.watches.cleared(extent));
                let shards =
                    cx.mail.order_all(|| Order::Adopt(staged.catalog.clone(), staged.cut_off));
                staged.phase = Phase::Adopting(shards);
            }
            Phase::Storing(..) if cx.store.read_only().is_some() => {
                self.staged.take().expect("matched").answer.send(Err(IoError::ReadOnly.into()));
            }
            Phase::Adopting(0) => {
                let staged = self.staged.take().expect("matched");
                self.current = staged.catalog;
                scribe.start(&self.current);
                cx.store.publish(self.current.clone());
                staged.answer.send(Ok(()));
            }
            _ => return false,
        }
        true
    }
}
