//! Takes a command from its arrival, through the store, to its answer.

use std::sync::atomic::Ordering;

use skink_dataplane::{Request, VolumeId};
use skink_drivers::CrcStream;
use skink_drivers::nvme::{Command, DsmRange, Status, nvm};
use zerocopy::FromBytes;

use super::connection::{Connection, Env, Role, Slot, Stage};
use super::decode::{Action, Plan, Span};
use super::reservations;
use crate::vendor::{self, status_of};
use crate::wire::{self, Transfer};

/// The connection and the slot that a token stands for.
pub(super) fn owner(token: u64) -> (usize, usize) {
    ((token >> 16) as usize, usize::from(token as u16))
}

impl Connection {
    #[inline]
    pub fn token(&self, index: usize) -> u64 {
        (self.key as u64) << 16 | index as u64
    }

    /// A capsule's header has been parsed. Fused commands pair up by the order of these.
    #[inline]
    pub fn arrived(&mut self, env: &mut Env<'_, '_>, index: usize) {
        let fuse = match self.role {
            Role::Io(_) => self.slots[index].command.flags & Command::FUSE_MASK,
            _ => 0,
        };
        if fuse != Command::FUSE_SECOND {
            self.abandon_fuse(env);
        }
        match (fuse, self.fuse_first.take()) {
            (Command::FUSE_FIRST, _) => return self.fuse_first = Some(index),
            (Command::FUSE_SECOND, None) => self.refuse(index, Status::FUSED_MISSING),
            (_, Some(first)) => {
                (self.slots[first].partner, self.slots[index].partner) = (Some(index), Some(first));
                self.check_pair(first, index);
            }
            _ => {}
        }
        let waits = |member: &usize| self.slots[*member].stage == Stage::Waiting;
        match (self.members(index).find(waits), self.members(index).all(|it| waits(&it))) {
            (None, _) => {}
            (Some(half), false) => self.start_other_half(env, half),
            // A pair gets its pages together, or each half could wait for the other's.
            (Some(_), true) => {
                if !env.port.has_limits() || self.may_start(env, index) {
                    self.waiting.push_back(index);
                    self.start_waiting(env);
                }
            }
        }
    }

    /// One half of a pair came with its data, and this one needs an R2T. A stream may have any number
    /// of those before the data for any, so when pages are short the host must try again.
    #[cold]
    fn start_other_half(&mut self, env: &mut Env<'_, '_>, half: usize) {
        let pages = self.slots[half].plan.as_ref().map_or(0, Plan::cost);
        if pages > 0 && !env.shared.budget.grant_now(pages, &mut self.held) {
            self.members(half).for_each(|it| self.refuse(it, Status::TRANSIENT_TRANSPORT_ERROR));
        }
        self.start(env, half);
    }

    pub fn members(&self, index: usize) -> impl Iterator<Item = usize> + use<> {
        self.slots[index].partner.into_iter().chain([index])
    }

    /// Fails a command when its turn comes; its first reason stands.
    fn refuse(&mut self, index: usize, status: Status) {
        let slot = &mut self.slots[index];
        slot.plan = slot.plan.clone().and(Err(status));
        slot.pages.clear();
    }

    /// Refuses the reads that have yet to run, and are no longer allowed. The log checks writes.
    pub fn review_waiting(&mut self, env: &Env<'_, '_>) {
        for index in 0..self.slots.len() {
            let Slot { command, plan: Ok(plan), stage, received, solicited, .. } =
                &self.slots[index]
            else {
                continue;
            };
            let (in_capsule, namespaces) =
                (if *solicited { 0 } else { *received }, &env.shared.namespaces);
            if matches!(stage, Stage::Queued | Stage::Waiting | Stage::Parked)
                && (plan.incoming == 0 || matches!(plan.action, Action::Compare(_)))
                && let Err(status) =
                    super::decode::io(command, in_capsule, namespaces, &self.caller)
            {
                self.refuse(index, status);
            }
        }
    }

    fn check_pair(&mut self, first: usize, second: usize) {
        let status = match (&self.slots[first].plan, &self.slots[second].plan) {
            (
                Ok(Plan { action: Action::Compare(a), .. }),
                Ok(Plan { action: Action::Write(b), .. }),
            ) if a == b => return,
            (Ok(_), Ok(_)) => Status::INVALID_FIELD,
            _ => Status::FUSED_FAILED,
        };
        self.refuse(first, status);
        self.refuse(second, status);
    }

    /// Answers a first half that no second half followed.
    #[inline]
    pub fn abandon_fuse(&mut self, env: &mut Env<'_, '_>) {
        if let Some(first) = self.fuse_first.take() {
            let status = self.slots[first].plan.as_ref().err().copied();
            self.answer(env, first, status.unwrap_or(Status::FUSED_MISSING), 0);
        }
    }

    /// Starts the waiting commands that the budget allows. Returns whether there were any.
    #[inline]
    pub fn start_waiting(&mut self, env: &mut Env<'_, '_>) -> bool {
        let before = self.waiting.len();
        while let Some(&index) = self.waiting.front() {
            let cost = |member: usize| match &self.slots[member] {
                slot if slot.stage == Stage::Waiting => slot.plan.as_ref().map_or(0, Plan::cost),
                _ => 0,
            };
            let (pages, busy) = (
                self.members(index).map(cost).sum(),
                self.in_store + self.receiving + self.outbound.pages() > 0,
            );
            if !env.shared.budget.grant(pages, &mut self.held, busy) {
                break;
            }
            self.waiting.pop_front();
            for member in self.members(index) {
                if self.slots[member].stage == Stage::Waiting {
                    self.start(env, member);
                }
            }
        }
        self.waiting.len() != before
    }

    #[inline]
    fn start(&mut self, env: &mut Env<'_, '_>, index: usize) {
        let slot = &mut self.slots[index];
        let (cost, incoming) =
            slot.plan.as_ref().map_or((0, 0), |plan| (plan.cost(), plan.incoming));
        slot.credit = cost;
        if incoming == 0 {
            return self.ready(env, index);
        }
        slot.solicited = true;
        let transfer = Transfer::new(slot.command.cid, index as u16, 0, incoming);
        self.framing.encode(&mut self.outbound.bytes, wire::R2T, 0, &transfer, 0);
        self.prepare_to_receive(env, index);
    }

    /// A command has its pages and its data.
    #[inline]
    pub fn ready(&mut self, env: &mut Env<'_, '_>, index: usize) {
        self.slots[index].stage = Stage::Ready;
        if self.slots[index].corrupt {
            self.refuse(index, Status::TRANSIENT_TRANSPORT_ERROR);
        }
        let last = match self.slots[index].partner {
            None if self.fuse_first == Some(index) => return,
            None => index,
            Some(partner) if self.slots[partner].stage != Stage::Ready => return,
            Some(partner) => {
                let fuse = self.slots[index].command.flags & Command::FUSE_MASK;
                if fuse == Command::FUSE_FIRST { partner } else { index }
            }
        };
        if !env.port.has_limits() || self.may_run(env, last) {
            self.run_with_partner(env, last);
        }
    }

    /// Runs a command, or the fused pair that it ends.
    #[inline]
    pub fn run_with_partner(&mut self, env: &mut Env<'_, '_>, index: usize) {
        match self.slots[index].partner {
            None => self.run(env, index),
            Some(first) => self.run_pair(env, first, index),
        }
    }

    pub fn request(&mut self, env: &mut Env<'_, '_>, index: usize) -> Box<Request> {
        self.slots[index].stage = Stage::InStore;
        self.in_store += 1;
        let began = self.slots[index].queued_at.unwrap_or(env.port.now());
        env.port.request_since(self.token(index), began)
    }

    /// A request for a command that changes data.
    #[inline]
    fn commit_request(&mut self, env: &mut Env<'_, '_>, index: usize) -> Box<Request> {
        let mut request = self.request(env, index);
        let command = &self.slots[index].command;
        request.durable = command.opcode != nvm::DATASET_MANAGEMENT
            && command.cdw12.get() & nvm::FUA != 0
            || self
                .controller()
                .is_some_and(|controller| controller.write_through.load(Ordering::Relaxed));
        request.caller = Some(self.caller.clone());
        request.round = if command.opcode >= 0x80 { command.cdw3.get() } else { 0 };
        request
    }

    #[inline]
    fn run(&mut self, env: &mut Env<'_, '_>, index: usize) {
        let action = match &self.slots[index].plan {
            Ok(plan) => plan.action.clone(),
            &Err(status) => return self.answer(env, index, status, 0),
        };
        match action {
            Action::Read(span) | Action::Compare(span) => {
                let mut request = self.request(env, index);
                request.keep = vendor::keeps(&self.slots[index].command);
                env.port.read(request, span.volume, span.bytes);
            }
            Action::Write(span) => {
                let mut request = self.commit_request(env, index);
                request.write(span.volume, span.bytes, self.slots[index].pages.drain(..));
                env.port.commit(request);
            }
            Action::Zero(span) => {
                let mut request = self.commit_request(env, index);
                env.port.zero(&mut request, span.volume, span.bytes);
                env.port.commit(request);
            }
            Action::Deallocate(volume, ranges) => self.deallocate(env, index, &volume, ranges),
            Action::ReadWithin(span) => {
                let (mut request, handle) =
                    (self.request(env, index), vendor::handle(&self.slots[index].command));
                request.keep = vendor::keeps(&self.slots[index].command);
                env.port.read_within(request, handle, span.volume, span.bytes);
            }
            Action::ReadCheapest(span) => {
                let (request, bounds) =
                    (self.request(env, index), vendor::bounds(&self.slots[index].command));
                env.port.read_cheapest(request, span.volume, span.bytes, bounds);
            }
            Action::Keep(span) => {
                let mut request = self.request(env, index);
                request.keep = true;
                env.port.read(request, span.volume, span.bytes);
            }
            Action::List => {
                let Command { cdw2, sgl, .. } = self.slots[index].command;
                let (catalog, bytes) = (&env.shared.namespaces.catalog, sgl.length.get() as usize);
                let listing = catalog.listing(
                    env.port.store().id(),
                    VolumeId(cdw2.get()),
                    &self.caller.grant,
                    bytes,
                );
                self.answer_with(env, index, listing);
            }
            Action::Call(length) => self.call(env, index, length),
            Action::Invoke(length) => self.invoke(env, index, length),
            Action::Fetch => self.fetch(env, index),
            Action::Count(volume, term, count) => {
                let before = env.shared.namespaces.catalog.count(volume, term, count);
                let (status, result) = before.map_or_else(status_of, |it| (Status::SUCCESS, it));
                self.answer(env, index, status, result);
            }
            Action::Reserve(volume) => {
                let slot = &self.slots[index];
                let Some(action) = reservations::parse(&slot.command, &slot.pages[0][..]) else {
                    return self.answer(env, index, Status::INVALID_FIELD, 0);
                };
                let request = self.commit_request(env, index);
                env.port.reserve(request, volume, action);
            }
            Action::Report(volume) => {
                let (catalog, command) = (env.port.store().catalog(), &self.slots[index].command);
                let volume = catalog.volume(volume).ok_or(Status::INVALID_NAMESPACE);
                match volume.and_then(|it| {
                    reservations::report(&env.shared.subsystem, &it.reservations, command)
                }) {
                    Ok(report) => self.answer_with(env, index, report),
                    Err(status) => self.answer(env, index, status, 0),
                }
            }
            Action::Flush => self.flush(env, index),
            Action::Nothing => self.answer(env, index, Status::SUCCESS, 0),
            Action::Control => self.run_control(env, index),
        }
    }

    pub fn flush(&mut self, env: &mut Env<'_, '_>, index: usize) {
        let mut request = self.request(env, index);
        request.durable = true;
        env.port.commit(request);
    }

    fn call(&mut self, env: &mut Env<'_, '_>, index: usize, length: usize) {
        let mut request = self.request(env, index);
        let slot = &mut self.slots[index];
        request.payload = slot.take_data(length);
        request.caller = Some(self.caller.clone());
        match vendor::query(&slot.command, length) {
            Some(query) => env.port.ask(request, query),
            None => {
                env.port.call(request, vendor::call(&slot.command, length).expect("it was decoded"))
            }
        }
    }

    fn deallocate(&mut self, env: &mut Env<'_, '_>, index: usize, volume: &Span, count: usize) {
        let page = self.slots[index].pages.swap_remove(0);
        let (ranges, _) =
            <[DsmRange]>::ref_from_prefix_with_elems(&page[..], count).expect("256 fit in a page");
        let spans =
            || ranges.iter().map(|range| volume.part(range.first.get(), range.blocks.get()));
        if let Some(status) = spans().find_map(Result::err) {
            return self.answer(env, index, status, 0);
        }
        let mut request = self.commit_request(env, index);
        request.advisory = true;
        spans().flatten().for_each(|span| env.port.zero(&mut request, span.volume, span.bytes));
        env.port.commit(request);
    }

    fn run_pair(&mut self, env: &mut Env<'_, '_>, first: usize, second: usize) {
        self.check_pair(first, second);
        let Ok(Plan { action: Action::Write(span), .. }) = self.slots[second].plan.clone() else {
            return [first, second].into_iter().for_each(|index| self.run(env, index));
        };
        self.slots[first].stage = Stage::InStore;
        let mut request = self.commit_request(env, second);
        request.expect(span.volume, span.bytes.clone(), self.slots[first].pages.drain(..));
        request.write(span.volume, span.bytes, self.slots[second].pages.drain(..));
        env.port.commit(request);
    }

    /// The store has finished a command.
    #[inline]
    pub fn complete(&mut self, env: &mut Env<'_, '_>, index: usize, request: &mut Request) {
        self.in_store -= 1;
        let owed = self.slots[index].owes.take().or_else(|| env.port.owed_by_commit(request));
        if self.closed {
            owed.into_iter().for_each(|charge| env.port.leave_unpaid(charge));
            return self.members(index).for_each(|member| self.free(env, member));
        }
        let (status, detail) = request.result().err().map_or((Status::SUCCESS, 0), status_of);
        let slot = &self.slots[index];
        let outcome = match slot.plan.as_ref().map(|plan| &plan.action) {
            Ok(Action::Read(span) | Action::ReadWithin(span)) if status == Status::SUCCESS => {
                let length = (span.bytes.end - span.bytes.start) as usize;
                return self.answer_read(env, index, length, request);
            }
            Ok(Action::ReadCheapest(_)) if status == Status::SUCCESS => {
                return self.answer_with(env, index, request.with_range());
            }
            Ok(Action::Compare(_)) if status == Status::SUCCESS => {
                let same = request
                    .data()
                    .zip(&slot.pages)
                    .all(|((found, part), given)| found[part.clone()] == given[part]);
                (if same { status } else { Status::COMPARE_FAILURE }, 0)
            }
            Ok(Action::Call(_)) if status == Status::SUCCESS && slot.command.opcode & 2 != 0 => {
                return self.answer_with(env, index, std::mem::take(&mut request.payload));
            }
            Ok(Action::Call(_)) => (status, request.receipt()),
            Ok(Action::Reserve(_)) if status == Status::TX_MALFORMED => (Status::INVALID_FIELD, 0),
            Ok(Action::Control) => return self.finish_shutdown(env, index, status),
            _ if slot.command.opcode < 0x80 => (status, 0),
            Ok(Action::Write(_) | Action::Zero(_) | Action::Flush) if status == Status::SUCCESS => {
                (status, env.port.store().crashes())
            }
            _ => (status, detail),
        };
        if owed.is_none_or(|charge| self.may_answer(env, index, charge, outcome)) {
            self.conclude(env, index, outcome);
        }
    }

    /// Answers a command that returns no data, or the fused pair that it ends.
    #[inline]
    pub fn conclude(&mut self, env: &mut Env<'_, '_>, index: usize, outcome: (Status, u64)) {
        let (status, result) = outcome;
        let Some(first) = self.slots[index].partner else {
            return self.answer(env, index, status, result);
        };
        let statuses = match status {
            Status::COMPARE_FAILURE | Status::UNRECOVERED_READ_ERROR => {
                [status, Status::FUSED_FAILED]
            }
            Status::SUCCESS => [status; 2],
            _ => [Status::FUSED_FAILED, status],
        };
        self.answer(env, first, statuses[0], 0);
        self.answer(env, index, statuses[1], 0);
    }

    #[inline]
    fn answer_read(
        &mut self,
        env: &mut Env<'_, '_>,
        index: usize,
        length: usize,
        request: &mut Request,
    ) {
        self.start_data(index, length);
        let digest = self.framing.data_digest.then(|| {
            let mut crc = CrcStream::default();
            request.data().for_each(|(page, part)| _ = crc.add(&page[part]));
            crc.finish()
        });
        // The pages keep their part of the budget until they have been sent.
        for (page, part) in request.take_data() {
            self.outbound.push_page(page, part);
            self.slots[index].credit -= 1;
        }
        self.finish_data(env, index, digest);
    }
}
