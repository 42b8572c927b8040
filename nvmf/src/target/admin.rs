//! The admin queue: a controller's registers, its keep-alive timer and its events.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use skink_dataplane::{Caller, Grant, Tick, Volume};
use skink_drivers::Crc;
use skink_drivers::nvme::{Command, Status, admin, fabrics, log, register};

use super::QUEUE_ENTRIES_MAX;
use super::connection::{Connection, Env, Role};
use super::controller::Controller;
use super::decode::Namespaces;
use super::reservations::Notices;
use super::subsystem::Subsystem;
use super::temperature::Thresholds;
use super::{features, identify, logs};

pub(super) const VERSION: u32 = 0x0001_0400;
pub(super) const EVENT_REQUESTS_MAX: usize = 4;
pub(super) const NAMESPACE_EVENTS: u32 = 1 << 8;
pub(super) const DISCOVERY_EVENTS: u32 = 1 << 31;
/// For a discovery controller whose host sets no timer.
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(120);
/// Queues of the largest size, 30 s to become ready, and the NVM command set.
const CAPABILITIES: u64 = (QUEUE_ENTRIES_MAX as u64 - 1) | 1 << 16 | 60 << 24 | 1 << 37;

pub(super) enum Reply {
    Result(u64),
    /// Zeros follow, up to the length that the host asked for.
    Data(Vec<u8>),
    /// It stays open until there is an event.
    Held,
    /// It is answered when the store has been flushed.
    AfterFlush,
}

pub(super) struct Admin {
    pub controller: Arc<Controller>,
    pub keep_alive: Duration,
    last_heard: Tick,
    configuration: u32,
    shutdown: u32,
    /// Whether the host may reach the volumes, which only a discovery controller can lack.
    pub admitted: bool,
    pub events_enabled: u32,
    pub changed_namespaces: BTreeSet<u32>,
    /// There is news; and the host has been told, so is not told again until it reads the log.
    event_due: bool,
    event_masked: bool,
    event_requests: VecDeque<usize>,
    pub notices: Notices,
    pub thresholds: Thresholds,
    /// Features that the host may set and read back, and that change nothing here.
    pub inert_features: [u32; 16],
}

impl Admin {
    pub fn new(
        controller: Arc<Controller>,
        keep_alive: Duration,
        admitted: bool,
        now: Tick,
    ) -> Self {
        Self {
            controller,
            keep_alive,
            last_heard: now,
            configuration: 0,
            shutdown: 0,
            admitted,
            events_enabled: 0,
            changed_namespaces: BTreeSet::new(),
            event_due: false,
            event_masked: false,
            event_requests: VecDeque::new(),
            notices: Notices::default(),
            thresholds: Thresholds::default(),
            inert_features: [0; 16],
        }
    }

    /// Any traffic on any queue counts, and a late Keep Alive gets a little grace.
    pub fn check_alive(&mut self, subsystem: &Subsystem, last_received: Tick, now: Tick) -> bool {
        // A host with another path repeats its commands there after one and a half times its timer. What
        // is held up on this one must not arrive later, so then only this queue counts.
        let own = &self.controller;
        let is_other_path =
            |it: &Arc<Controller>| it.id != own.id && it.serves(&own.host, own.host_id);
        if !self.keep_alive.is_zero()
            && now.since(last_received) > self.keep_alive * 5 / 4
            && subsystem.controllers().iter().any(is_other_path)
        {
            return false;
        }
        let io_heard = self.controller.heard.swap(false, Ordering::Relaxed);
        self.last_heard = if io_heard { now } else { self.last_heard.max(last_received) };
        let silence = now.since(self.last_heard);
        match self.keep_alive {
            Duration::ZERO => !self.controller.is_discovery || silence < DISCOVERY_TIMEOUT,
            timeout => silence < timeout + (timeout / 2).min(Duration::from_secs(3)),
        }
    }

    pub fn notice_changes(
        &mut self,
        (old, old_grant): (&Namespaces, &Grant),
        (new, caller): (&Namespaces, &Caller),
        admitted: bool,
    ) {
        if self.controller.is_discovery {
            return self.event_due |= std::mem::replace(&mut self.admitted, admitted) != admitted;
        }
        let added = new.visible(&caller.grant).filter(|it| old.get(it.nsid.0, old_grant).is_none());
        self.changed_namespaces.extend(added.map(|volume| volume.nsid.0));
        for before in old.visible(old_grant) {
            let (nsid, after) = (before.nsid.0, new.get(before.nsid.0, &caller.grant));
            let look = |it: &Volume, grant: &Grant| {
                (it.id, it.size, it.is_read_only() || grant.protects(it))
            };
            if Some(look(before, old_grant)) != after.map(|it| look(it, &caller.grant)) {
                self.changed_namespaces.insert(nsid);
            }
            if let Some(notice) =
                after.and_then(|new| new.reservations.notice(&before.reservations, caller))
            {
                self.notices.add(nsid, notice);
            }
        }
        self.event_due = !self.changed_namespaces.is_empty();
    }

    /// The addresses that discovery reports have changed.
    pub fn notice_ports(&mut self) {
        self.event_due |= self.controller.is_discovery && self.admitted;
    }

    /// The host has read the log that an event pointed to.
    pub fn event_handled(&mut self) {
        (self.event_due, self.event_masked) = (false, false);
    }

    /// An event request to complete, and its result.
    fn next_event(&mut self) -> Option<(usize, u64)> {
        const NOTICE: u64 = 2;
        const OF_COMMAND_SET: u64 = 6;
        if let Some(slot) = self.event_requests.pop_front_if(|_| self.notices.is_due()) {
            self.notices.is_told = true;
            return Some((slot, OF_COMMAND_SET | u64::from(log::RESERVATION_NOTICES) << 16));
        }
        let (enabling, information, page) = match self.controller.is_discovery {
            true => (DISCOVERY_EVENTS, 0xf0, log::DISCOVERY),
            false => (NAMESPACE_EVENTS, 0x00, log::CHANGED_NAMESPACES),
        };
        let due = self.event_due && !self.event_masked && self.events_enabled & enabling != 0;
        let slot = self.event_requests.pop_front_if(|_| due)?;
        self.event_masked = true;
        Some((slot, NOTICE | information << 8 | u64::from(page) << 16))
    }

    fn is_enabled(&self) -> bool {
        self.configuration & register::CC_ENABLE != 0
    }

    fn get_property(&self, command: &Command) -> Result<Reply, Status> {
        let wide = command.cdw10.get() & 7;
        let value = match (command.cdw11.get(), wide) {
            (register::CAP, 1) => CAPABILITIES,
            (register::VS, 0) => VERSION.into(),
            (register::CC, 0) => self.configuration.into(),
            (register::CSTS, 0) => {
                // A reset is over only when the I/O queues have drained.
                let ready = self.is_enabled() || !self.controller.state().io_queues.is_empty();
                (if ready { register::CSTS_READY } else { 0 } | self.shutdown).into()
            }
            _ => return Err(Status::INVALID_FIELD),
        };
        Ok(Reply::Result(value))
    }

    /// Returns the reply, and the event requests that a reset has dropped.
    fn set_property(
        &mut self,
        env: &Env<'_, '_>,
        command: &Command,
    ) -> Result<(Reply, VecDeque<usize>), Status> {
        if command.cdw11 != register::CC || command.cdw10.get() & 7 != 0 {
            return Err(Status::INVALID_FIELD);
        }
        let (old, new) = (self.configuration, command.cdw12.get());
        let mut dropped = VecDeque::new();
        if old & !new & register::CC_ENABLE != 0 {
            dropped = std::mem::take(&mut self.event_requests);
            *self =
                Self::new(self.controller.clone(), self.keep_alive, self.admitted, env.port.now());
            self.controller.write_through.store(false, Ordering::Relaxed);
        }
        self.configuration = new;
        self.controller.set_io_open(self.is_enabled());
        if !self.is_enabled() {
            env.shared.subsystem.call_roll();
        }
        if new & register::CC_SHUTDOWN == 0 {
            self.shutdown = 0;
        } else if old & register::CC_SHUTDOWN == 0 {
            self.shutdown = register::CSTS_SHUTTING_DOWN;
            return Ok((Reply::AfterFlush, dropped));
        }
        Ok((Reply::Result(0), dropped))
    }

    fn hold_for_event(&mut self, slot: usize) -> Result<Reply, Status> {
        if self.event_requests.len() == EVENT_REQUESTS_MAX {
            return Err(Status::ASYNC_EVENT_LIMIT);
        }
        self.event_requests.push_back(slot);
        Ok(Reply::Held)
    }
}

impl Connection {
    /// Runs an admin or Fabrics command, on a queue of any role.
    pub fn run_control(&mut self, env: &mut Env<'_, '_>, slot: usize) {
        let command = self.slots[slot].command;
        let mut dropped = VecDeque::new();
        let reply = match (&mut self.role, command.fabrics_kind()) {
            (Role::Unassigned, Some(fabrics::CONNECT)) => return self.connect(env, slot),
            (Role::Unassigned | Role::Joining(_), _) | (_, Some(fabrics::CONNECT)) => {
                Err(Status::COMMAND_SEQUENCE_ERROR)
            }
            _ if command.is_authentication() => return self.authenticate(env, slot),
            _ if self.is_barred => Err(Status::AUTHENTICATION_REQUIRED),
            (Role::Admin(admin), Some(fabrics::PROPERTY_GET)) => admin.get_property(&command),
            (Role::Admin(admin), Some(fabrics::PROPERTY_SET)) => {
                admin.set_property(env, &command).map(|(reply, requests)| {
                    dropped = requests;
                    reply
                })
            }
            (Role::Admin(admin), None) if !admin.is_enabled() => {
                Err(Status::COMMAND_SEQUENCE_ERROR)
            }
            (Role::Admin(admin), None) => match command.opcode {
                admin::KEEP_ALIVE => Ok(Reply::Result(0)),
                admin::ASYNC_EVENT => admin.hold_for_event(slot),
                // Commands are never aborted: they finish soon enough by themselves.
                admin::ABORT => Ok(Reply::Result(1)),
                admin::IDENTIFY => {
                    identify::identify(env.shared, admin, &self.caller.grant, &command)
                }
                admin::GET_LOG_PAGE => {
                    logs::get_log_page(env.shared, admin, &self.stream, &command)
                }
                admin::GET_FEATURES => features::get(admin, &command),
                admin::SET_FEATURES => features::set(env, admin, &command),
                _ => Err(Status::INVALID_OPCODE),
            },
            _ => Err(Status::INVALID_OPCODE),
        };
        dropped.into_iter().for_each(|request| self.free(env, request));
        match reply {
            Ok(Reply::Result(result)) => self.answer(env, slot, Status::SUCCESS, result),
            Ok(Reply::Data(data)) => self.answer_with(env, slot, data),
            Ok(Reply::Held) => {}
            Ok(Reply::AfterFlush) => self.flush(env, slot),
            Err(status) => self.answer(env, slot, status, 0),
        }
    }

    pub fn answer_with(&mut self, env: &mut Env<'_, '_>, slot: usize, mut data: Vec<u8>) {
        data.resize(self.slots[slot].command.sgl.length.get() as usize, 0);
        self.answer_exactly(env, slot, &data);
    }

    pub fn answer_exactly(&mut self, env: &mut Env<'_, '_>, slot: usize, data: &[u8]) {
        self.start_data(slot, data.len());
        self.outbound.bytes.extend_from_slice(data);
        self.finish_data(env, slot, self.framing.data_digest.then(|| Crc::of(data)));
    }

    /// The flush that a shutdown asked for has ended.
    pub fn finish_shutdown(&mut self, env: &mut Env<'_, '_>, slot: usize, flush: Status) {
        if let Role::Admin(admin) = &mut self.role
            && admin.shutdown != 0
        {
            admin.shutdown =
                register::CSTS_SHUT_DOWN | flush.ok().map_or(register::CSTS_FATAL, |()| 0);
        }
        self.answer(env, slot, Status::SUCCESS, 0);
    }

    pub fn post_events(&mut self, env: &mut Env<'_, '_>) {
        while let Role::Admin(admin) = &mut self.role
            && let Some((slot, result)) = admin.next_event()
        {
            self.answer(env, slot, Status::SUCCESS, result);
        }
    }
}
