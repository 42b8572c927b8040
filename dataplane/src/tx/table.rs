//! The open transactions, on the log's core.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::intents::{INTENTS_BYTES_MAX, Intents};
use super::outcomes::Outcomes;
use super::plan::{Plan, Reach, build_edits, check_reach, reach_of};
use super::{Begun, Ending, Isolation, TX_BLOCKS_MAX, TxCall, TxStatus};
use crate::catalog::{Caller, Catalog, Nqn};
use crate::context::Context;
use crate::error::IoError;
use crate::mail::{LOG_CORE, Message, Order, ToPort};
use crate::numbers::{Sequence, Serial, Tick, Version, VolumeId};
use crate::request::Request;
use crate::settings::Safeguard;
use crate::shard::history::Pins;

/// The transactions that may be open, and the bytes of intents that the store may hold for them:
/// for one host, and in all.
const HOST_LIMIT: Load = Load { open: 1024, bytes: 64 << 20 };
const STORE_LIMIT: Load = Load { open: 16384, bytes: 256 << 20 };
/// The pages of the commits in progress.
pub(crate) const PAGES_MAX: usize = 8 * TX_BLOCKS_MAX;
const AGE_CHECK: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default)]
struct Load {
    open: usize,
    bytes: usize,
}

#[derive(PartialEq, Eq)]
enum State {
    Owned,
    Released,
    Committing,
}

#[allow(clippy::vec_box, reason = "requests travel between cores in their boxes")]
struct Transaction {
    caller: Arc<Caller>,
    isolation: Isolation,
    version: Version,
    last_volume: VolumeId,
    began: Tick,
    state: State,
    intents: Vec<u8>,
    /// The volumes that they name, if they are those of a release.
    volumes: Option<Reach>,
    /// What its host is charged for them.
    bytes: usize,
    /// Calls that wait for its commit to end.
    waiting: Vec<Box<Request>>,
}

/// How far the log has got.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    pub version: Version,
    pub sequence: Sequence,
    pub last_volume: VolumeId,
}

pub(crate) struct Table {
    /// In the order of their versions too.
    open: BTreeMap<Serial, Transaction>,
    pub outcomes: Outcomes,
    /// How many transactions `outcomes` remembers.
    pub window: u64,
    /// Commits that were in the log when a device failed.
    in_doubt: BTreeSet<Serial>,
    hosts: BTreeMap<Option<Nqn>, Load>,
    bytes: usize,
    /// Beginnings that wait for the commits before them to reach the shards.
    beginning: VecDeque<(Sequence, Box<Request>)>,
    /// Commits that wait for pages.
    planned: VecDeque<Box<Request>>,
    pages: usize,
    changed: bool,
    pins: Option<Pins>,
    /// Whether the shards may be keeping versions for transactions that have ended.
    may_hold: bool,
    /// The shards that have yet to drop those.
    pub expiring: usize,
    /// The latest commit.
    pub latest: Version,
    ages_checked: Tick,
}

pub(crate) fn answer(cx: &mut Context, mut request: Box<Request>, result: Result<(), IoError>) {
    request.result = result;
    cx.mail.send(request.origin, Message::Port(ToPort::Done(request)));
}

impl Table {
    pub fn new(outcomes: Outcomes, window: u64) -> Self {
        Self {
            open: BTreeMap::new(),
            outcomes,
            window,
            in_doubt: BTreeSet::new(),
            hosts: BTreeMap::new(),
            bytes: 0,
            beginning: VecDeque::new(),
            planned: VecDeque::new(),
            pages: 0,
            changed: false,
            pins: None,
            may_hold: false,
            expiring: 0,
            latest: Version(0),
            ages_checked: Tick::ZERO,
        }
    }

    /// Whether every call that it has taken has been answered.
    pub fn is_idle(&self) -> bool {
        self.beginning.is_empty() && self.open.values().all(|it| it.state != State::Committing)
    }

    /// The version that the oldest reads at.
    pub fn oldest(&self) -> Option<Version> {
        self.open.first_key_value().map(|(_, oldest)| oldest.version)
    }

    pub fn newest(&self) -> Option<Version> {
        self.open.last_key_value().map(|(_, newest)| newest.version)
    }

    pub fn open_count(&self) -> usize {
        self.open.len()
    }

    pub fn is_open(&self, serial: Serial) -> bool {
        self.open.contains_key(&serial)
    }

    /// The shards may have more to drop, which `make_room` should wait for.
    pub fn expect_expiry(&mut self) {
        self.may_hold = true;
    }

    /// The version at which an open transaction reads what is no newer than the identity `volume`.
    pub fn version_of(&mut self, serial: Serial, volume: VolumeId) -> Result<Version, IoError> {
        match self.open.get(&serial) {
            Some(open) if open.state == State::Committing => Err(IoError::OtherHands),
            Some(open) if volume <= open.last_volume => Ok(open.version),
            // One that was made or rolled back since would show it another moment.
            Some(_) => {
                self.remove(serial);
                Err(IoError::Conflict)
            }
            None if self.ended(serial) == IoError::Committed => Err(IoError::Committed),
            None => Err(IoError::Aborted),
        }
    }

    fn ended(&self, serial: Serial) -> IoError {
        if self.in_doubt.contains(&serial) {
            IoError::OutcomeUnknown
        } else {
            self.outcomes.of(serial)
        }
    }

    pub fn list(&self, cx: &Context) -> Vec<TxStatus> {
        let status = |(&serial, it): (&Serial, &Transaction)| TxStatus {
            handle: cx.store.handle_of(serial),
            isolation: it.isolation,
            host: it.caller.host.clone(),
            seconds: cx.now.since(it.began).as_secs_f64(),
            released: it.state == State::Released,
        };
        self.open.iter().map(status).collect()
    }

    /// Takes any call but a beginning.
    pub fn receive(&mut self, cx: &mut Context, catalog: &Catalog, mut request: Box<Request>) {
        if request.plan.is_some() {
            return self.planned.push_back(request);
        }
        let (call, handle) = match request.call.expect("it is a call") {
            TxCall::Begin(_) => unreachable!("it names no transaction"),
            call @ (TxCall::Send { handle, .. }
            | TxCall::Take { handle, .. }
            | TxCall::Abort(handle)) => (call, handle),
        };
        let serial = match cx.store.serial_of(handle) {
            Ok(serial) => serial,
            Err(error) => return answer(cx, request, Err(error)),
        };
        let result = match (self.open.get_mut(&serial), call) {
            (None, _) => match (self.ended(serial), call) {
                (IoError::Committed, TxCall::Send { ending: Ending::Commit, .. })
                | (IoError::Aborted, TxCall::Abort(_)) => Ok(()),
                (error, _) => Err(error),
            },
            (Some(open), _) if open.state == State::Committing => {
                return open.waiting.push(request);
            }
            (Some(open), TxCall::Take { offset, length, .. }) => {
                open.give(catalog, offset as usize, length as usize, &mut request)
            }
            (_, TxCall::Send { ending, offset, total, .. }) => self.take_part(
                catalog,
                serial,
                (ending, offset as usize, total as usize),
                &mut request,
            ),
            _ => {
                self.remove(serial);
                Ok(())
            }
        };
        match request.plan.as_ref().map(|plan| catalog.volume(plan.volume)) {
            None => answer(cx, request, result),
            Some(Some(volume)) if volume.max_iops.or(volume.max_bandwidth).is_some() => {
                cx.mail.send(LOG_CORE, Message::Port(ToPort::Throttle(request)));
            }
            Some(_) => self.planned.push_back(request),
        }
    }

    pub fn begin(
        &mut self,
        cx: &mut Context,
        isolation: Isolation,
        now: Position,
        mut request: Box<Request>,
    ) {
        let caller = request.caller.clone().unwrap_or_default();
        let load = self.hosts.get(&caller.host).copied().unwrap_or_default();
        if load.open >= HOST_LIMIT.open || self.open.len() >= STORE_LIMIT.open {
            return answer(cx, request, Err(IoError::TooMany));
        }
        match self.hosts.get_mut(&caller.host) {
            Some(load) => load.open += 1,
            None => drop(self.hosts.insert(caller.host.clone(), Load { open: 1, bytes: 0 })),
        }
        let (serial, version) = (self.outcomes.issue(), now.version);
        let (state, intents, waiting) = (State::Owned, Vec::new(), Vec::new());
        self.open.insert(
            serial,
            Transaction {
                caller,
                isolation,
                version,
                last_volume: now.last_volume,
                began: cx.now,
                state,
                intents,
                volumes: None,
                bytes: 0,
                waiting,
            },
        );
        Begun { handle: cx.store.handle_of(serial), version }.encode(&mut request.payload);
        cx.counters().transactions_begun.add(1);
        self.beginning.push_back((now.sequence, request));
        self.changed = true;
    }

    /// With the last part of a commit that writes, the request gets a plan.
    fn take_part(
        &mut self,
        catalog: &Catalog,
        serial: Serial,
        (ending, offset, total): (Ending, usize, usize),
        request: &mut Request,
    ) -> Result<(), IoError> {
        let open = self.open.get_mut(&serial).expect("it is open");
        let load = self.hosts.get_mut(&open.caller.host).expect("it has one open");
        match () {
            () if open.state != State::Owned => return Err(IoError::OtherHands),
            () if total > INTENTS_BYTES_MAX => return Err(IoError::TooLarge),
            () if offset + request.payload.len() > total => return Err(IoError::Malformed),
            () if offset > 0 && (offset, total) != (open.intents.len(), open.bytes) => {
                return Err(IoError::Malformed);
            }
            () if load.bytes - open.bytes + total > HOST_LIMIT.bytes
                || self.bytes - open.bytes + total > STORE_LIMIT.bytes =>
            {
                return Err(IoError::TooMany);
            }
            () if offset == 0 => open.intents = std::mem::take(&mut request.payload),
            () => open.intents.append(&mut request.payload),
        }
        (load.bytes, self.bytes) =
            (load.bytes - open.bytes + total, self.bytes - open.bytes + total);
        (open.bytes, open.volumes) = (total, None);
        if open.intents.len() < total {
            return Ok(());
        }
        let intents = Intents::decode(&open.intents)?;
        let volumes = reach_of(&intents);
        request.caller.iter().try_for_each(|caller| check_reach(&volumes, catalog, caller))?;
        if ending == Ending::Release {
            (open.state, open.volumes) = (State::Released, Some(volumes));
        } else if let Some(plan) = Plan::of(&intents, serial, open.version)? {
            (request.bytes_written, request.durable) = (plan.bytes, true);
            request.written = Some(plan.volume);
            (request.plan, request.payload) =
                (Some(Box::new(plan)), std::mem::take(&mut open.intents));
            (open.state, self.changed) = (State::Committing, true);
        } else {
            self.outcomes.record(serial, self.window);
            self.remove(serial);
        }
        Ok(())
    }

    fn remove(&mut self, serial: Serial) -> Transaction {
        let ended = self.open.remove(&serial).expect("it is open");
        let load = self.hosts.get_mut(&ended.caller.host).expect("it has one open");
        (load.open, load.bytes, self.bytes) =
            (load.open - 1, load.bytes - ended.bytes, self.bytes - ended.bytes);
        if load.open == 0 {
            self.hosts.remove(&ended.caller.host);
        }
        self.changed = true;
        ended
    }

    /// A commit has been answered by the log.
    pub fn finish(&mut self, cx: &mut Context, catalog: &Catalog, mut request: Box<Request>) {
        let plan = request.plan.take().expect("it is a transaction's");
        self.pages -= plan.pages;
        if request.result.is_err() && request.version.is_some() {
            self.in_doubt.insert(plan.serial);
            request.result = Err(IoError::OutcomeUnknown);
        }
        cx.counters().transactions_committed.add(request.result.is_ok().into());
        cx.counters().transaction_conflicts.add((request.result == Err(IoError::Conflict)).into());
        request.edits.clear();
        let (result, waiting) = (request.result, self.remove(plan.serial).waiting);
        answer(cx, request, result);
        waiting.into_iter().for_each(|request| self.receive(cx, catalog, request));
    }

    /// The next commit that has its pages.
    pub fn next_commit(&mut self, cx: &mut Context) -> Option<Box<Request>> {
        let pages = |request: &Request| request.plan.as_ref().map_or(0, |plan| plan.pages);
        let mut request =
            self.planned.pop_front_if(|request| self.pages + pages(request) <= PAGES_MAX)?;
        self.pages += pages(&request);
        build_edits(cx, &mut request);
        request.payload.clear();
        Some(request)
    }

    fn abort_oldest(&mut self, is_due: impl Fn(&Transaction) -> bool) {
        let due = self.open.iter().take_while(|(_, it)| is_due(it));
        let due: Vec<_> = due
            .filter(|(_, it)| it.state != State::Committing)
            .map(|(&serial, _)| serial)
            .collect();
        due.into_iter().for_each(|serial| drop(self.remove(serial)));
    }

    /// Aborts those that read at `version` or before.
    pub fn abort_through(&mut self, version: Version) {
        self.abort_oldest(|it| it.version <= version);
    }

    /// Gives up the oldest versions that transactions hold. Returns whether waiting may free any.
    pub fn make_room(&mut self, cx: &mut Context) -> bool {
        if self.expiring > 0 {
            return true;
        }
        self.send_pins(cx);
        if !self.may_hold
            && let Some(pins) = self.pins.filter(|pins| pins.oldest < self.latest)
        {
            self.abort_through(pins.oldest);
            self.send_pins(cx);
        }
        self.await_expiry(cx)
    }

    /// Whether the shards may still be dropping versions.
    pub fn await_expiry(&mut self, cx: &mut Context) -> bool {
        if self.expiring == 0 && std::mem::take(&mut self.may_hold) {
            self.expiring = cx.mail.order_all(|| Order::Expire);
        }
        self.expiring > 0
    }

    /// Call it before any commit goes to the shards.
    pub fn send_pins(&mut self, cx: &mut Context) {
        if !std::mem::take(&mut self.changed)
            || cx.store.settings.omits(Safeguard::PinForTransactions)
        {
            return;
        }
        let mut reading =
            self.open.values().filter(|it| it.state != State::Committing).map(|it| it.version);
        let pins = reading
            .next()
            .map(|oldest| Pins { oldest, newest: reading.next_back().unwrap_or(oldest) });
        if pins != self.pins {
            self.may_hold |= self.pins.is_some_and(|old| {
                old.oldest < self.latest && pins.is_none_or(|new| new.oldest > old.oldest)
            });
            self.pins = pins;
            cx.mail.order_all(|| Order::Pins(pins));
        }
    }

    /// `dispatched` is the last record that the shards have, or will ever get. Returns whether it
    /// got anywhere.
    pub fn poll(&mut self, cx: &mut Context, dispatched: Sequence) -> bool {
        if !self.open.is_empty() && cx.now.since(self.ages_checked) >= AGE_CHECK {
            self.ages_checked = cx.now;
            self.abort_oldest(|it| cx.now.since(it.began) > cx.store.settings.transaction_age_max);
        }
        let (changed, before) = (self.changed, self.beginning.len());
        self.send_pins(cx);
        while let Some((_, request)) =
            self.beginning.pop_front_if(|(after, _)| *after <= dispatched)
        {
            answer(cx, request, Ok(()));
        }
        changed || self.beginning.len() < before
    }
}

impl Transaction {
    fn give(
        &mut self,
        catalog: &Catalog,
        offset: usize,
        length: usize,
        request: &mut Request,
    ) -> Result<(), IoError> {
        if (offset == 0) != (self.state == State::Released) {
            return Err(IoError::OtherHands);
        }
        // At every offset, since the data may be of a volume that the caller cannot reach.
        let volumes = self.volumes.as_ref().ok_or(IoError::Malformed)?;
        request.caller.iter().try_for_each(|caller| check_reach(volumes, catalog, caller))?;
        let rest = self.intents.get(offset..).ok_or(IoError::Malformed)?;
        request.payload.extend((self.intents.len() as u64).to_le_bytes());
        request.payload.extend_from_slice(&rest[..length.min(rest.len())]);
        self.state = State::Owned;
        Ok(())
    }
}
