//! Makes each change to the store's devices durable in their labels.
//!
//! The cores go on with the new shape at once. Until the labels have it, the log holds back every
//! completion, so nothing is acknowledged, checkpointed or reused that only the new shape has.

use std::collections::VecDeque;
use std::sync::Arc;

use skink_drivers::{DeviceBlock, Io, Operation};

use crate::chain::{Done, Owner, Queues};
use crate::context::Context;
use crate::format::geometry::Geometry;
use crate::format::label::Label;
use crate::mail::Message;
use crate::members::Members;
use crate::numbers::CoreId;
use crate::settings::Safeguard;

pub(crate) const PAGES_MAX: usize = Geometry::DEVICES_MAX;
/// Write two copies, flush, write the other two, flush.
const STEPS: usize = 4;

#[derive(Default)]
pub(super) struct Labeller {
    wanted: bool,
    /// What the round in progress writes, and its next step.
    round: Option<(Arc<Members>, usize)>,
    outstanding: usize,
    held: VecDeque<Done>,
}

impl Labeller {
    /// Whether the labels say what the log's core believes.
    pub fn is_current(&self, cx: &Context) -> bool {
        !self.wanted && self.round.is_none() && cx.chain.losses.is_empty()
    }

    /// Gives `done` back, unless it has to wait.
    #[inline]
    pub fn hold(&mut self, cx: &Context, done: Done) -> Option<Done> {
        let free = self.is_current(cx) && self.held.is_empty();
        if free || cx.store.settings.omits(Safeguard::LabelBeforeAcknowledging) {
            return Some(done);
        }
        self.held.push_back(done);
        None
    }

    pub fn release(&mut self, cx: &Context) -> Option<Done> {
        self.is_current(cx).then(|| self.held.pop_front())?
    }

    pub fn complete(&mut self) {
        self.outstanding -= 1;
    }

    /// Drops the devices that have failed, makes `change`, and tells every core. `queues` has each
    /// core's for the devices that join.
    pub fn reshape(
        &mut self,
        cx: &mut Context,
        queues: Vec<Queues>,
        change: impl FnOnce(&mut Members),
    ) {
        let mut members = Members::clone(&cx.members);
        for failure in cx.chain.losses.drain(..) {
            if members.devices.contains_key(&failure.member) {
                assert!(members.lose(failure.member), "the chain keeps each column's last side");
                let what = failure.describe(&members);
                tracing::error!("{what}; going on without it. See `skink device replace`");
            }
        }
        change(&mut members);
        members.geometry.generation += 1;
        let (members, mut queues) = (Arc::new(members), queues.into_iter());
        cx.reshape(members.clone(), queues.next().unwrap_or_default());
        for core in (1..cx.store.settings.cores).map(CoreId) {
            let shape = (members.clone(), queues.next().unwrap_or_default());
            cx.mail.send(core, Message::Reshape(Box::new(shape)));
        }
        self.wanted = true;
    }

    /// Returns whether it got anywhere.
    pub fn poll(&mut self, cx: &mut Context) -> bool {
        if !cx.chain.losses.is_empty() {
            self.reshape(cx, Vec::new(), |_| {});
        }
        if self.round.is_none() && std::mem::take(&mut self.wanted) {
            self.round = Some((cx.members.clone(), 0));
        }
        let Some((members, step)) = self.round.take_if(|_| self.outstanding == 0) else {
            return false;
        };
        if step == STEPS {
            cx.store.publish_members(members);
            return true;
        }
        for (&member, device) in &members.devices {
            let mut submit = |cx: &mut Context, operation, block, pages| {
                // The two copies that are written together share a tag.
                let tag = members.geometry.generation << 1 | step as u64 >> 1;
                cx.chain.submit_to(Owner::Labeller, member, Io::new(operation, block, pages, tag));
                self.outstanding += 1;
            };
            if step % 2 == 1 {
                submit(cx, Operation::Flush, DeviceBlock(0), Vec::new());
                continue;
            }
            let mut page = cx.pages.take();
            *page.bytes_mut() = members.label(member);
            for block in Label::copies(device.blocks())[step / 2] {
                submit(cx, Operation::Write, block, vec![page.clone()]);
            }
        }
        self.round = Some((members, step + 1));
        true
    }
}
