//! Everything that one CPU runs: its shard, its port and, on the first, the log.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use crate::chain::{Done, Owner};
use crate::context::Context;
use crate::log::Log;
use crate::mail::{Message, Order};
use crate::numbers::Tick;
use crate::outside::Outside;
use crate::port::{Port, Requests};
use crate::shard::Shard;
use crate::store::Store;

/// How many messages have their memory prefetched together.
const LOOK_AHEAD: usize = 16;

/// One core of an open store. It does nothing unless polled, and never blocks.
pub struct Core {
    cx: Context,
    shard: Shard,
    requests: Requests,
    first: Option<Box<(Log, Outside)>>,
    done: Vec<Done>,
}

impl Core {
    pub(crate) fn new(cx: Context, shard: Shard, log: Option<Log>) -> Self {
        let first = log.map(|log| Box::new((log, Outside::default())));
        let mut requests = Requests::default();
        let catalog = cx.store.catalog();
        requests.adopt(&cx, &catalog, &catalog.whole());
        Self { cx, shard, requests, first, done: Vec::new() }
    }

    /// The store.
    pub fn store(&self) -> &Arc<Store> {
        &self.cx.store
    }

    /// This core's way into the store.
    #[inline]
    pub fn port(&mut self) -> Port<'_> {
        Port { cx: &mut self.cx, requests: &mut self.requests }
    }

    /// Does the work that is ready. `now` counts from the opening of the store. Returns whether to
    /// poll again without waiting.
    pub fn poll(&mut self, now: Tick) -> bool {
        self.cx.now = now;
        self.requests.recorder.settle(&self.cx);
        self.cx.mail.collect();
        self.requests.release(&mut self.cx);
        let mut busy = self.deliver() | self.shard.poll(&mut self.cx);
        // Twice, so that what the first round submits starts, and what it completes is answered.
        for _ in 0..2 {
            let logged = self.poll_log();
            // The other shards can work on what the log has ordered while this one does.
            busy |= self.cx.mail.post(&self.cx.store.doorbells);
            let progress = logged | self.deliver() | self.poll_devices();
            busy |= progress;
            if !progress {
                break;
            }
        }
        busy | self.cx.mail.post(&self.cx.store.doorbells)
    }

    fn poll_log(&mut self) -> bool {
        let Some((log, outside)) = self.first.as_deref_mut() else { return false };
        let mut port = Port { cx: &mut self.cx, requests: &mut self.requests };
        outside.poll(&mut port, log) | log.poll(&mut self.cx)
    }

    fn deliver(&mut self) -> bool {
        let cx = &mut self.cx;
        let (mut any, mut anticipated) = (false, 0);
        loop {
            if anticipated == 0 {
                let upcoming = cx.mail.upcoming(LOOK_AHEAD);
                anticipated = upcoming.len();
                self.shard.anticipate(upcoming);
            }
            let Some(message) = cx.mail.next() else { return any };
            anticipated -= 1;
            match message {
                Message::Read(read) => self.shard.read(cx, read),
                Message::Order(order) => {
                    if let Order::Adopt(adoption) = &order {
                        self.requests.adopt(cx, &adoption.catalog, &adoption.amendment);
                    }
                    self.shard.receive(cx, order);
                }
                Message::Reshape(shape) => cx.reshape(shape.0, shape.1),
                Message::Port(message) => self.requests.receive(cx, message),
                Message::Log(message) => {
                    self.first.as_mut().expect("sent to the log").0.receive(cx, message)
                }
            }
            any = true;
        }
    }

    fn poll_devices(&mut self) -> bool {
        self.cx.chain.poll(&mut self.done);
        let any = !self.done.is_empty();
        for done in self.done.drain(..) {
            match (done.owner, &mut self.first) {
                (Owner::Shard | Owner::Flash, _) | (_, None) => {
                    self.shard.complete(&mut self.cx, done)
                }
                (_, Some(first)) => first.0.complete(&mut self.cx, done),
            }
        }
        any
    }

    /// How long it may go unpolled, if none of `wake_fds` becomes readable.
    pub(crate) fn patience(&self) -> Duration {
        if self.cx.chain.needs_polling() {
            return Duration::ZERO;
        }
        if self.requests.throttle.is_holding() {
            return Duration::from_millis(1);
        }
        let deadline = self.first.as_ref().and_then(|first| first.0.deadline());
        deadline.unwrap_or(Duration::from_millis(100))
    }

    pub(crate) fn wake_fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.cx.chain.wake_fds()
    }
}
