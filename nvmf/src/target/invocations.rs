//! Calls of programs. No command has data both ways, so Invoke brings the input and Fetch, which may
//! follow at once and on any queue, takes the answer.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use skink_dataplane::{Awaited, Nqn, Tick};
use skink_drivers::nvme::Status;

use super::connection::{Connection, Env, Stage};
use crate::vendor::{self, opcode, status_of};

/// How long after its Invoke an answer is kept.
const KEPT: Duration = Duration::from_secs(60);

/// A host, and the number that it has chosen.
type Ticket = (Option<Nqn>, u128);

/// The calls that no Fetch is waiting for. The store limits their number.
#[derive(Default)]
pub(super) struct Unclaimed(Mutex<BTreeMap<Ticket, (Awaited, Tick)>>);

impl Unclaimed {
    fn all(&self) -> MutexGuard<'_, BTreeMap<Ticket, (Awaited, Tick)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A Fetch that waits for its Invoke's data, and then for the answer.
pub(super) struct Fetch {
    slot: usize,
    call: Option<(Awaited, Tick)>,
}

impl Connection {
    fn ticket(&self, slot: usize) -> Ticket {
        (self.caller.host.clone(), vendor::handle(&self.slots[slot].command).0)
    }

    pub fn invoke(&mut self, env: &mut Env<'_, '_>, slot: usize, length: usize) {
        let (message, ticket) = (self.slots[slot].take_data(length), self.ticket(slot));
        let (now, mut unclaimed) = (env.port.now(), env.shared.subsystem.unclaimed.all());
        unclaimed.retain(|_, (_, since)| now.since(*since) < KEPT);
        let status = match env.port.store().send_errand(self.caller.clone(), message) {
            Ok(awaited) => {
                unclaimed.insert(ticket, (awaited, now));
                Status::SUCCESS
            }
            Err(error) => status_of(error).0,
        };
        drop(unclaimed);
        self.answer(env, slot, status, 0);
    }

    pub fn fetch(&mut self, env: &mut Env<'_, '_>, slot: usize) {
        self.fetches.push(Fetch { slot, call: None });
        self.poll_fetches(env);
    }

    /// Returns whether any has ended.
    pub fn poll_fetches(&mut self, env: &mut Env<'_, '_>) -> bool {
        let mut fetches = std::mem::take(&mut self.fetches);
        let before = fetches.len();
        fetches.retain_mut(|fetch| !self.try_fetch(env, fetch));
        self.fetches = fetches;
        self.fetches.len() < before
    }

    /// Returns whether it has ended.
    fn try_fetch(&mut self, env: &mut Env<'_, '_>, fetch: &mut Fetch) -> bool {
        let command = self.slots[fetch.slot].command;
        if fetch.call.is_none() {
            fetch.call = env.shared.subsystem.unclaimed.all().remove(&self.ticket(fetch.slot));
        }
        let Some((awaited, _)) = &fetch.call else {
            let is_coming = self.slots.iter().any(|it| {
                it.stage != Stage::Free
                    && it.command.opcode == opcode::INVOKE
                    && vendor::handle(&it.command) == vendor::handle(&command)
            });
            if !is_coming {
                self.answer(env, fetch.slot, Status::NO_INVOCATION, 0);
            }
            return !is_coming;
        };
        let Some(answer) = awaited.answer(env.port.core()) else { return false };
        let data = [&(answer.len() as u32).to_le_bytes(), answer].concat();
        let room = command.sgl.length.get() as usize;
        if let Some(call) = fetch.call.take().filter(|_| data.len() > room) {
            env.shared.subsystem.unclaimed.all().insert(self.ticket(fetch.slot), call);
        }
        match vendor::may_be_short(&command) && data.len() <= room {
            true => self.answer_exactly(env, fetch.slot, &data),
            false => self.answer_with(env, fetch.slot, data),
        }
        true
    }
}
