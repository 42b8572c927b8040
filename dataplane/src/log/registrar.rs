//! Changes the catalog, one change at a time: durable first, then in the shards, then in public.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Parts;
use super::checkpointer::{Checkpointer, Promise};
use super::scribe::Scribe;

use crate::catalog::{
    Amendment, Catalog, CatalogError, Change, Moment, ProgramChange, Reserve, Step,
};
use crate::context::Context;
use crate::error::IoError;
use crate::handle::Reply;
use crate::mail::{Adoption, Order};
use crate::numbers::{Sequence, Version};
use crate::request::Request;

pub(super) enum Answer {
    Reply(Reply<Result<(), CatalogError>>),
    /// For a host.
    Request(Box<Request>),
    /// For the log's own changes.
    Nobody,
}

impl Answer {
    fn send(self, cx: &mut Context, result: Result<(), CatalogError>) {
        let for_host = |error| match error {
            CatalogError::Store(error) => error,
            CatalogError::TooMany(..) | CatalogError::TooLarge => IoError::Full,
            CatalogError::BadSize => IoError::OutOfRange,
            CatalogError::Unsound => IoError::Malformed,
            _ => IoError::Diverged,
        };
        match self {
            Self::Nobody => {}
            Self::Reply(reply) => reply.send(result),
            Self::Request(request) => {
                crate::tx::table::answer(cx, request, result.map_err(for_host))
            }
        }
    }
}

enum Phase {
    /// Waits for the commits that its snapshots include, which a checkpoint must not lack.
    Branching(Sequence),
    /// Also waits for the records admitted under the old catalog.
    Storing(Promise, Sequence),
    /// The shards that have yet to answer.
    Adopting(usize),
}

struct Staged {
    adoption: Arc<Adoption>,
    answer: Answer,
    phase: Phase,
}

pub(super) struct Registrar {
    current: Arc<Catalog>,
    staged: Option<Staged>,
    queue: VecDeque<(Change, Answer)>,
    begun: u64,
}

impl Registrar {
    pub fn new(current: Arc<Catalog>) -> Self {
        Self { current, staged: None, queue: VecDeque::new(), begun: 0 }
    }

    pub fn current(&self) -> &Catalog {
        &self.current
    }

    pub fn shared(&self) -> Arc<Catalog> {
        self.current.clone()
    }

    /// What the next checkpoint stores.
    #[inline]
    pub fn newest(&self) -> &Catalog {
        let staged =
            self.staged.as_ref().filter(|staged| !matches!(staged.phase, Phase::Branching(_)));
        staged.map_or(&self.current, |staged| &staged.adoption.catalog)
    }

    /// What the next checkpoint must add to those before, to store that.
    pub fn unstored(&self) -> Option<&Amendment> {
        let staged = self.staged.as_ref().filter(|it| matches!(it.phase, Phase::Storing(..)));
        staged.map(|staged| &staged.adoption.amendment)
    }

    /// A commit must be valid in each, since a crash may leave either.
    pub fn in_force(&self) -> impl Iterator<Item = &Catalog> {
        std::iter::once(&*self.current)
            .chain(self.staged.as_ref().map(|staged| &*staged.adoption.catalog))
    }

    pub fn changes_begun(&self) -> u64 {
        self.begun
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
        parts: &Parts,
        change: Change,
    ) -> Result<Adoption, CatalogError> {
        let grows = matches!(
            change,
            Change::Create { .. }
                | Change::Allow { .. }
                | Change::Snapshot { .. }
                | Change::Clone { .. }
                | Change::Programs(
                    ProgramChange::Shelf
                        | ProgramChange::Load { .. }
                        | ProgramChange::Branch { .. }
                )
                | Change::Rollback { .. }
                | Change::Steer(Step::Begin { .. })
                | Change::Reserve {
                    action: Reserve::Register { .. } | Reserve::Replace { key: None, .. },
                    ..
                }
        ) || matches!(&change, Change::Set { tuning, .. } if tuning.keep_seconds.flatten().is_some())
            || matches!(&change, Change::Deny { host } if !self.current.hosts().contains_key(host));
        let (version, latest_of) =
            (parts.commits.last_version, &|id| parts.commits.timelines.ahead(id));
        let (catalog, amendment, effect) =
            self.current.changed(change, Moment { version, time: cx.time(), latest_of })?;
        if grows && catalog.encoded_bytes() > parts.space.planned.catalog_bytes_max() {
            return Err(CatalogError::TooLarge);
        }
        if cx.store.read_only().is_some() {
            return Err(IoError::ReadOnly.into());
        }
        Ok(Adoption { amendment, catalog: Arc::new(catalog), effect })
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
            let branches = matches!(
                change,
                Change::Snapshot { .. } | Change::Programs(ProgramChange::Branch { .. })
            );
            // Its base is written no more, so the shards need not keep anything for it yet.
            let promotes = matches!(change, Change::Programs(ProgramChange::Promote { .. }));
            if let Change::Steer(step) = &change
                && self.current.confirm(step, cx.time())
            {
                answer.send(cx, Ok(()));
                return true;
            }
            if promotes
                || matches!(
                    change,
                    Change::Steer(_)
                        | Change::Rollback { .. }
                        | Change::Resize { shrink: true, .. }
                )
            {
                parts.commits.last_version = parts.commits.last_version + 1;
            }
            match self.changed(cx, parts, change) {
                Ok(adoption) => {
                    parts.commits.timelines.prepare(&adoption.amendment);
                    let (adoption, last) = (Arc::new(adoption), parts.appender.last());
                    let phase = if branches {
                        cx.mail.order_all(|| Order::Branch(adoption.catalog.clone()));
                        Phase::Branching(last)
                    } else if promotes {
                        Phase::Branching(last)
                    } else {
                        Phase::Storing(checkpointer.request(), last)
                    };
                    self.begun += 1;
                    self.staged = Some(Staged { adoption, answer, phase });
                }
                Err(error) => answer.send(cx, Err(error)),
            }
            return true;
        };
        match staged.phase {
            Phase::Branching(last) if parts.appender.dispatched >= last => {
                staged.phase = Phase::Storing(checkpointer.request(), last)
            }
            Phase::Storing(promise, last)
                if checkpointer.has_kept(promise) && parts.appender.dispatched >= last =>
            {
                let effect = &staged.adoption.effect;
                effect.cut_off.iter().for_each(|&extent| parts.commits.watches.cleared(extent));
                if effect.shrinks {
                    parts.transactions.abort_through(Version::NEWEST);
                }
                parts.commits.timelines.follow(&staged.adoption.amendment);
                let shards = cx.mail.order_all(|| Order::Adopt(staged.adoption.clone()));
                staged.phase = Phase::Adopting(shards);
            }
            Phase::Branching(_) | Phase::Storing(..) if cx.store.read_only().is_some() => {
                self.staged.take().expect("matched").answer.send(cx, Err(IoError::ReadOnly.into()));
            }
            Phase::Adopting(0) => {
                let staged = self.staged.take().expect("matched");
                let gone =
                    staged.adoption.amendment.gone().filter_map(|id| self.current.volume(id));
                cx.store.retired_blocks.add(gone.map(|volume| volume.used_blocks.get()).sum());
                self.current = staged.adoption.catalog.clone();
                scribe.follow(&self.current, &staged.adoption.amendment);
                cx.store.publish(self.current.clone());
                staged.answer.send(cx, Ok(()));
            }
            _ => return false,
        }
        true
    }
}
