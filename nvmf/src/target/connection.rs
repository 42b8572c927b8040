//! One connection, which is one queue: its state, its answers, and its end.
//!
//! `receive` parses its stream, `execute` runs its commands, and `connect` gives it its role.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use skink_dataplane::{Caller, Charge, Port, Tick};
use skink_drivers::nvme::{Command, Completion, ErrorEntry, Status, TRTYPE_TCP};
use skink_drivers::{Crc, Page};
use skink_security::Keys;

use super::admin::Admin;
use super::authenticate::Attempt;
use super::budget::Budget;
use super::connect::Joining;
use super::controller::Controller;
use super::decode::{Action, Namespaces, Plan};
use super::invocations::Fetch;
use super::outbound::Outbound;
use super::receive::Receiver;
use super::subsystem::Subsystem;
use super::transport::Transport;
use super::{STALL_LIMIT, STALL_LIMIT_UNDER_PRESSURE};
use crate::wire::{self, Fatal, Framing, Transfer};

/// How long the first half of a fused pair waits for the second.
const FUSE_WAIT: Duration = Duration::from_secs(2);
/// Longer than it takes to drop the stalled hosts that may be the cause.
const WEDGE_LIMIT: Duration = Duration::from_secs(3);

/// What a core's connections have in common.
pub(super) struct Shared {
    pub subsystem: Arc<Subsystem>,
    pub budget: Budget,
    pub namespaces: Arc<Namespaces>,
}

pub(super) struct Env<'a, 'p> {
    pub shared: &'a mut Shared,
    pub port: &'a mut Port<'p>,
}

pub(super) enum Role {
    /// Before its first byte, which says whether it begins with TLS.
    Silent,
    /// Before the ICReq.
    Greeting,
    /// Before the Connect.
    Unassigned,
    Joining(Box<Joining>),
    Admin(Box<Admin>),
    Io(Arc<Controller>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Free,
    /// For its turn at its volume's limit, with no pages.
    Queued,
    /// For pages, or for the other half of its pair.
    Waiting,
    /// The host owes it data.
    Receiving,
    /// It has all that it needs.
    Ready,
    /// It has its data, and waits for its turn.
    Parked,
    InStore,
    /// It has run ahead, and its answer waits for its turn.
    Finished,
}

/// A command that has not been answered.
pub(super) struct Slot {
    pub command: Command,
    pub plan: Result<Plan, Status>,
    pub stage: Stage,
    pub pages: Vec<Page>,
    /// Its part of the budget.
    pub credit: usize,
    pub received: usize,
    /// Whether an R2T is out for it.
    pub solicited: bool,
    /// Whether some of its data failed its digest.
    pub corrupt: bool,
    /// The other half of a fused pair.
    pub partner: Option<usize>,
    /// When it began to wait for its turn.
    pub queued_at: Option<Tick>,
    /// If it runs ahead of its turn.
    pub owes: Option<Charge>,
    /// Its status and result, once it is finished.
    pub outcome: (Status, u64),
}

impl Slot {
    /// The first `length` bytes that the host has sent.
    pub fn take_data(&mut self, length: usize) -> Vec<u8> {
        let mut data = Vec::with_capacity(self.pages.len() * skink_drivers::PAGE_BYTES);
        self.pages.drain(..).for_each(|page| data.extend_from_slice(&page[..]));
        data.truncate(length);
        data
    }
}

pub(super) struct Connection {
    pub key: usize,
    pub stream: Transport,
    pub peer: SocketAddr,
    pub role: Role,
    pub caller: Arc<Caller>,
    /// Whether it may do nothing but authenticate.
    pub is_barred: bool,
    pub has_authenticated: bool,
    pub attempt: Attempt,
    pub framing: Framing,
    pub receiver: Receiver,
    pub outbound: Outbound,
    pub queue_id: u16,
    pub entries: u16,
    /// `None` if the host has turned flow control off.
    pub head: Option<u16>,
    pub slots: Vec<Slot>,
    pub free_slots: Vec<usize>,
    /// Commands that wait for pages, in order.
    pub waiting: VecDeque<usize>,
    pub fuse_first: Option<usize>,
    pub fetches: Vec<Fetch>,
    /// Its part of the budget, and its commands in the store and awaiting data.
    pub held: usize,
    pub in_store: usize,
    pub receiving: usize,
    pub awaiting_turns: usize,
    pub readable: bool,
    pub writable: bool,
    pub closed: bool,
    /// Whether the poller has it on its list.
    pub listed: bool,
    pub opened: Tick,
    pub last_received: Tick,
    /// When the host last sent what it owed, or took what it was offered.
    pub owing_since: Tick,
    blocked_since: Tick,
}

impl Connection {
    pub fn new(key: usize, stream: Transport, peer: SocketAddr, now: Tick) -> Self {
        Self {
            key,
            role: if stream.may_start_tls() { Role::Silent } else { Role::Greeting },
            stream,
            peer,
            is_barred: false,
            has_authenticated: false,
            attempt: Attempt::None,
            caller: Arc::default(),
            framing: Framing::default(),
            receiver: Receiver::new(),
            outbound: Outbound::default(),
            queue_id: 0,
            entries: 2,
            head: Some(0),
            slots: Vec::new(),
            free_slots: Vec::new(),
            waiting: VecDeque::new(),
            fuse_first: None,
            fetches: Vec::new(),
            held: 0,
            in_store: 0,
            receiving: 0,
            awaiting_turns: 0,
            readable: true,
            writable: true,
            closed: false,
            listed: false,
            opened: now,
            last_received: now,
            owing_since: now,
            blocked_since: now,
        }
    }

    pub fn controller(&self) -> Option<&Arc<Controller>> {
        match &self.role {
            Role::Admin(admin) => Some(&admin.controller),
            Role::Io(controller) => Some(controller),
            _ => None,
        }
    }

    /// Sends the response for a slot, and frees it.
    #[inline]
    pub fn answer(&mut self, env: &mut Env<'_, '_>, slot: usize, status: Status, result: u64) {
        let cid = self.slots[slot].command.cid;
        // What a client answers by trying again is in the ordinary course of things.
        if !matches!(
            status,
            Status::SUCCESS
                | Status::TX_CONFLICT
                | Status::PROGRAMS_BUSY
                | Status::NO_INVOCATION
                | Status::OTHER_TERM
        ) {
            self.log_error(env, slot, status);
        }
        let completion = Completion {
            result: result.into(),
            sq_head: self.head.unwrap_or(0xffff).into(),
            sq_id: self.queue_id.into(),
            cid,
            status: (status.0 << 1).into(),
        };
        self.framing.encode(&mut self.outbound.bytes, wire::RESPONSE, 0, &completion, 0);
        self.free(env, slot);
    }

    /// Starts the data that answers a slot. `finish_data` must follow it.
    #[inline]
    pub fn start_data(&mut self, slot: usize, length: usize) {
        let flags = wire::LAST | if self.head.is_none() { wire::SUCCESS } else { 0 };
        let transfer = Transfer::new(self.slots[slot].command.cid, 0, 0, length);
        self.framing.encode(&mut self.outbound.bytes, wire::C2H_DATA, flags, &transfer, length);
    }

    #[inline]
    pub fn finish_data(&mut self, env: &mut Env<'_, '_>, slot: usize, digest: Option<Crc>) {
        if let Some(digest) = digest {
            self.outbound.bytes.extend(digest.0.to_le_bytes());
        }
        match self.head {
            Some(_) => self.answer(env, slot, Status::SUCCESS, 0),
            None => self.free(env, slot),
        }
    }

    #[inline]
    pub fn free(&mut self, env: &mut Env<'_, '_>, index: usize) {
        let slot = &mut self.slots[index];
        slot.pages.clear();
        slot.stage = Stage::Free;
        env.shared.budget.release(std::mem::take(&mut slot.credit), &mut self.held);
        self.free_slots.push(index);
    }

    #[cold]
    fn log_error(&self, env: &Env<'_, '_>, slot: usize, status: Status) {
        let (Some(controller), command) = (self.controller(), &self.slots[slot].command) else {
            return;
        };
        let on_blocks = matches!(self.role, Role::Io(_))
            && !matches!(self.slots[slot].plan, Ok(Plan { action: Action::Deallocate(..), .. }));
        controller.log_error(ErrorEntry {
            count: env.port.count_error().into(),
            sq_id: self.queue_id.into(),
            cid: command.cid,
            status: (status.0 << 1).into(),
            parameter_location: 0xffff.into(),
            lba: if on_blocks { command.first_block() } else { 0 }.into(),
            nsid: command.nsid,
            trtype: TRTYPE_TCP,
            ..ErrorEntry::default()
        });
    }

    /// Sends what the socket will take. Returns whether it took anything.
    #[inline]
    pub fn send(&mut self, env: &mut Env<'_, '_>) -> bool {
        if !self.writable || self.outbound.is_empty() {
            return false;
        }
        match self.outbound.send(&mut self.stream) {
            Ok(sent) => {
                env.shared.budget.release(sent.pages, &mut self.held);
                self.writable = !sent.blocked;
                self.blocked_since = env.port.now();
                // An R2T may still be queued behind what a slow link has yet to take.
                if sent.bytes > 0 && !self.outbound.is_empty() {
                    self.owing_since = self.blocked_since;
                }
                sent.bytes > 0
            }
            Err(_) => {
                self.close(env);
                true
            }
        }
    }

    /// Tells the host what was wrong with its stream, and closes.
    #[cold]
    pub fn terminate(&mut self, env: &mut Env<'_, '_>, fatal: Fatal) {
        tracing::warn!("{}: closing the connection: it sent {fatal}", self.peer);
        let culprit = self.receiver.culprit();
        Framing::default().encode(
            &mut self.outbound.bytes,
            wire::C2H_TERM,
            0,
            &fatal.encode(),
            culprit.len(),
        );
        self.outbound.bytes.extend_from_slice(culprit);
        self.send(env);
        // Closing over unread bytes resets the connection, which could overtake the message.
        self.receiver.discard_pending(&mut self.stream);
        self.close(env);
    }

    /// Stops all traffic. The connection lingers until its commands have left the store.
    pub fn close(&mut self, env: &mut Env<'_, '_>) {
        if std::mem::replace(&mut self.closed, true) {
            return;
        }
        self.caller.gone.store(true, Ordering::Release);
        self.stream.shut_down();
        env.shared.budget.release(std::mem::take(&mut self.outbound).pages(), &mut self.held);
        self.give_up_turns(env);
        for slot in 0..self.slots.len() {
            if !matches!(self.slots[slot].stage, Stage::Free | Stage::InStore) {
                self.free(env, slot);
            }
        }
        self.waiting.clear();
        self.fetches.clear();
        (self.readable, self.writable) = (false, false);
        match &self.role {
            Role::Io(controller) => controller.state().draining += 1,
            Role::Admin(admin) => {
                admin.controller.die();
                env.shared.subsystem.call_roll();
                if !admin.controller.is_discovery {
                    tracing::info!(
                        "{} disconnected from controller {}",
                        admin.controller.host,
                        admin.controller.id
                    );
                }
            }
            _ => {}
        }
    }

    /// Gives up the queue's ID, once it is closed and nothing of it is in the store.
    pub fn leave(self, env: &Env<'_, '_>) {
        assert_eq!(self.held, 0, "a connection left with pages of the budget");
        if let Role::Io(controller) = &self.role {
            let mut state = controller.state();
            state.io_queues.remove(&self.queue_id);
            state.draining -= 1;
        }
        env.shared.subsystem.connections.fetch_sub(1, Ordering::Relaxed);
    }

    /// Follows a change to the catalog.
    pub fn adopt(&mut self, env: &mut Env<'_, '_>, old: &Namespaces) {
        let Some(controller) = self.controller().cloned().filter(|_| !self.closed) else { return };
        let catalog = &env.shared.namespaces.catalog;
        let terms = env.shared.subsystem.terms(catalog, &controller.host, self.peer.ip());
        // One that has proved a key stays when that is replaced, so that keys can change while it runs.
        let is_met = |keys: &Keys| {
            (keys.secret.is_none() || self.has_authenticated || self.is_barred)
                && (keys.tls.is_none() || self.stream.names().is_some())
        };
        if !controller.is_discovery && !terms.as_ref().is_some_and(|terms| is_met(&terms.keys)) {
            return self.close(env);
        }
        let (admitted, grant) = (terms.is_some(), terms.unwrap_or_default().grant);
        let caller = Arc::new(Caller {
            grant,
            listed: catalog.hosts_edition(),
            ..Caller::clone(&self.caller)
        });
        let before = std::mem::replace(&mut self.caller, caller);
        if let Role::Admin(admin) = &mut self.role {
            admin.notice_changes(
                (old, &before.grant),
                (&env.shared.namespaces, &self.caller),
                admitted,
            );
        } else {
            self.review_waiting(env);
        }
    }

    /// Checks the clocks. `since` is the time of the previous check.
    pub fn tick(&mut self, env: &mut Env<'_, '_>, since: Tick, pressure: bool) {
        let now = env.port.now();
        if self.closed {
            return;
        }
        if now.since(self.last_received) > FUSE_WAIT
            && !self.receiver.is_paused()
            && self.receiver.is_between_pdus()
        {
            self.abandon_fuse(env);
        }
        let owes =
            (self.receiving > 0 || !self.receiver.is_between_pdus()) && !self.receiver.is_paused();
        let stalled = now.since(match (self.writable, owes) {
            (false, _) => self.blocked_since,
            (true, true) => self.owing_since,
            (true, false) => now,
        });
        let limit =
            if pressure && self.held > 0 { STALL_LIMIT_UNDER_PRESSURE } else { STALL_LIMIT };
        // It is not being read, so the pages that wait for its data will not come back.
        let is_wedged = pressure
            && self.held > 0
            && self.in_store == 0
            && self.outbound.is_empty()
            && self.receiver.is_paused()
            && now.since(self.last_received) > WEDGE_LIMIT;
        let complaint = match &mut self.role {
            _ if stalled > limit => "it has stalled",
            _ if is_wedged => "it holds buffers that others need, and cannot go on",
            _ if matches!(self.attempt, Attempt::Failed) && self.outbound.is_empty() => {
                return self.close(env);
            }
            _ if self.is_barred && now.since(self.opened) > STALL_LIMIT => "it never authenticated",
            Role::Silent | Role::Greeting | Role::Unassigned
                if now.since(self.opened) > STALL_LIMIT =>
            {
                "it never connected"
            }
            Role::Io(controller) if self.last_received >= since && !self.is_barred => {
                return controller.heard.store(true, Ordering::Relaxed);
            }
            Role::Admin(admin) => {
                match admin.check_alive(&env.shared.subsystem, self.last_received, now) {
                    true => return,
                    false => "its keep-alive timer ran out",
                }
            }
            _ => return,
        };
        tracing::warn!("{}: closing the connection: {complaint}", self.peer);
        self.close(env);
    }
}
