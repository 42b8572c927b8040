//! How threads other than the reactors use a store.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::sync::{Arc, Weak};
use std::time::Duration;

use skink_drivers::Device;

use crate::catalog::{Caller, CatalogError, Change, Grant};
use crate::error::{IoError, TaskError};
use crate::log::tasks::{Job, Task};
use crate::mail::LOG_CORE;
use crate::numbers::{BLOCK_BYTES, Lba, MemberId, VolumeId};
use crate::offline::check::ScrubReport;
use crate::offline::enlist;
use crate::op::{Listed, Op};
use crate::outside::Call;
use crate::request::TRANSFER_BYTES_MAX;
use crate::status::Status;
use crate::store::Store;
use crate::topology::Array;
use crate::tx::TxStatus;

pub(crate) enum Reply<T> {
    Alone(SyncSender<T>),
    Tagged(u64, Sender<(u64, T)>),
}

impl<T> Reply<T> {
    /// Never blocks, and does not mind if the caller has gone.
    pub fn send(self, answer: T) {
        match self {
            Self::Alone(sender) => drop(sender.try_send(answer)),
            Self::Tagged(token, sender) => drop(sender.send((token, answer))),
        }
    }
}

fn check_range(op: &Op) -> Result<(), IoError> {
    let (bytes, most) = match op {
        Op::Read { bytes, .. } | Op::Keep { bytes, .. } | Op::ReadCheapest { bytes, .. } => {
            (bytes.clone(), TRANSFER_BYTES_MAX as u64)
        }
        Op::Write { offset, data, .. } => {
            (*offset..offset.saturating_add(data.len() as u64), TRANSFER_BYTES_MAX as u64)
        }
        Op::Fill { bytes, data, .. } if data.is_empty() => (bytes.clone(), u64::MAX),
        Op::Fill { bytes, data, .. } => {
            (bytes.start..bytes.start.saturating_add(data.len() as u64), TRANSFER_BYTES_MAX as u64)
        }
        Op::Discard { bytes, .. } => (bytes.clone(), u64::MAX),
        _ => return Ok(()),
    };
    match bytes.end.checked_sub(bytes.start).filter(|_| bytes.end <= Lba::END.0 * BLOCK_BYTES) {
        None => Err(IoError::OutOfRange),
        Some(length) => (length <= most).then_some(()).ok_or(IoError::TooLarge),
    }
}

/// The right to run a scrub or a change of devices.
pub(crate) struct Turn(Weak<Store>);

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.upgrade().inspect(|store| store.task_running.store(false, Ordering::Release));
    }
}

/// A call that has been started.
#[must_use]
pub struct Pending<T, E> {
    answer: Receiver<Result<T, E>>,
    store: Arc<Store>,
}

impl<T, E: From<IoError>> Pending<T, E> {
    /// The answer, if it has come.
    pub fn poll(&self) -> Option<Result<T, E>> {
        self.answer.try_recv().ok()
    }

    /// Blocks until the answer comes, or the store stops.
    pub fn wait(self) -> Result<T, E> {
        let mut stopped = false;
        loop {
            match self.answer.recv_timeout(Duration::from_millis(100)) {
                Ok(answer) => return answer,
                // Once more after the stop, for an answer that was sent along with it.
                Err(RecvTimeoutError::Timeout) if !stopped => {
                    stopped = self.store.stopped.load(Ordering::Acquire)
                }
                Err(_) => return Err(IoError::Stopped.into()),
            }
        }
    }
}

/// Makes calls on a store from any thread. Data is copied.
#[derive(Clone)]
pub struct Handle {
    store: Arc<Store>,
    /// Whose rights its ops have, if not the owner's.
    caller: Option<Arc<Caller>>,
}

impl Handle {
    /// A handle on `store`.
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, caller: None }
    }

    pub(crate) fn acting_for(store: Arc<Store>, caller: Arc<Caller>) -> Self {
        Self { store, caller: Some(caller) }
    }

    /// The volume `NAME` or the snapshot `VOLUME@NAME`, as [`Op::List`] would have it.
    pub fn look_up(&self, name: &str) -> Option<Listed> {
        let (catalog, all) = (self.store.catalog(), Grant::default());
        let grant = self.caller.as_ref().map_or(&all, |caller| catalog.grant_of(caller));
        let found = match name.contains('@') {
            true => catalog.snapshot_named(&name.parse().ok()?),
            false => catalog.named(&name.parse().ok()?),
        };
        found.ok().filter(|it| grant.covers(it)).map(|it| Listed::of(self.store.id(), it, grant))
    }

    /// The log checks calls on transactions and queries, and reservations against writes.
    fn check_rights(&self, op: &Op) -> Result<(), IoError> {
        let Some(caller) = &self.caller else { return Ok(()) };
        let reached = match *op {
            Op::Count { volume, count, .. } => Some((volume, count.access())),
            _ => op.touches(),
        };
        let Some((id, access)) = reached else { return Ok(()) };
        let catalog = self.store.catalog();
        let volume = catalog.volume(id).ok_or(IoError::NoVolume)?;
        catalog.grant_of(caller).check(volume, access)?;
        let is_barred = caller.host.is_some() && volume.reservations.bar(Some(caller), access);
        (!is_barred).then_some(()).ok_or(IoError::Reserved)
    }

    fn send(&self, op: Op, reply: Reply<Result<Vec<u8>, IoError>>) {
        match (check_range(&op).and_then(|()| self.check_rights(&op)), op) {
            (Err(error), _) => reply.send(Err(error)),
            (_, Op::Invoke { message, .. }) => {
                self.store.send_errand_with(self.caller.clone().unwrap_or_default(), message, reply)
            }
            (_, op) => self.post(Call::Op(op, self.caller.clone(), reply)),
        }
    }

    /// The store.
    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    fn call<T, E>(&self, make: impl FnOnce(Reply<Result<T, E>>) -> Call) -> Pending<T, E> {
        let (sender, answer) = mpsc::sync_channel(1);
        self.post(make(Reply::Alone(sender)));
        Pending { answer, store: self.store.clone() }
    }

    fn post(&self, mut call: Call) {
        while !self.store.stopped.load(Ordering::Acquire)
            && let Err(refused) = self.store.inbox.push(call)
        {
            call = refused;
            std::thread::sleep(Duration::from_millis(1));
        }
        self.store.wake(LOG_CORE);
    }

    /// Starts `op`.
    pub fn start(&self, op: Op) -> Pending<Vec<u8>, IoError> {
        let (sender, answer) = mpsc::sync_channel(1);
        self.send(op, Reply::Alone(sender));
        Pending { answer, store: self.store.clone() }
    }

    /// Starts `op`, and has its answer sent with `token`. None comes if the store stops.
    pub fn submit(&self, op: Op, token: u64, answers: &Sender<(u64, Result<Vec<u8>, IoError>)>) {
        self.send(op, Reply::Tagged(token, answers.clone()));
    }

    /// The open transactions, oldest first.
    pub fn transactions(&self) -> Pending<Vec<TxStatus>, IoError> {
        self.call(Call::Transactions)
    }

    /// The bytes that deleting each snapshot would free. It looks at every older version.
    pub fn appraise(&self) -> Pending<BTreeMap<VolumeId, u64>, IoError> {
        self.call(Call::Appraise)
    }

    fn refuse<T, E>(&self, error: E) -> Pending<T, E> {
        let (sender, answer) = mpsc::sync_channel(1);
        Reply::Alone(sender).send(Err(error));
        Pending { answer, store: self.store.clone() }
    }

    /// Prepares a job on this thread, if no other is running, and hands it to the log.
    fn task(
        &self,
        prepare: impl FnOnce() -> Result<Job, TaskError>,
    ) -> Pending<ScrubReport, TaskError> {
        if self.store.read_only().is_some() {
            return self.refuse(IoError::ReadOnly.into());
        }
        if self.store.task_running.swap(true, Ordering::Acquire) {
            return self.refuse(TaskError::Busy);
        }
        let turn = Turn(Arc::downgrade(&self.store));
        match prepare() {
            Ok(job) => self.call(|reply| Call::Task(Box::new(Task::new(job, turn, reply)))),
            Err(error) => self.refuse(error),
        }
    }

    /// Reads every live block from every side, repairs bad copies, and writes the metadata anew.
    pub fn scrub(&self) -> Pending<ScrubReport, TaskError> {
        self.task(|| Ok(Job::Scrub))
    }

    /// Scrubs, and then rewrites all that an older format has left.
    pub fn upgrade(&self) -> Pending<ScrubReport, TaskError> {
        self.task(|| Ok(Job::Upgrade))
    }

    /// Scrubs the link of the stale side `old`, and takes from its `device` the blocks that have no
    /// other good copy. Do this before that device is rebuilt or given up. It is only read.
    pub fn rescue(
        &self,
        old: MemberId,
        device: &Arc<dyn Device>,
    ) -> Pending<ScrubReport, TaskError> {
        self.task(|| Ok(Job::Rescue { old, queue: Some(enlist::donor(&self.store, old, device)?) }))
    }

    /// Copies the live data of `old`, or of its mirror, to `new`, which then takes its place. It
    /// blocks while it labels `new`. With `force` it erases whatever that holds, and goes on past
    /// blocks that `old` cannot read.
    pub fn replace(
        &self,
        old: MemberId,
        new: Arc<dyn Device>,
        force: bool,
    ) -> Pending<ScrubReport, TaskError> {
        self.task(|| {
            Ok(Job::Replace { old, new: enlist::replacement(&self.store, old, new, force)?, force })
        })
    }

    /// Adds a link to the end of the chain. It blocks while it labels the devices. With `force` it
    /// erases whatever they hold. The answer is empty.
    pub fn add_link(
        &self,
        link: &Array<Arc<dyn Device>>,
        force: bool,
    ) -> Pending<ScrubReport, TaskError> {
        self.task(|| Ok(Job::Add(enlist::link(&self.store, link, force)?)))
    }

    /// Moves all data off the link that has `member`, and takes it out. The answer is empty.
    pub fn remove_link(&self, member: MemberId) -> Pending<ScrubReport, TaskError> {
        self.task(|| Ok(Job::Remove(member)))
    }

    /// Reads up to [`TRANSFER_BYTES_MAX`], at any alignment.
    pub fn read(&self, volume: VolumeId, bytes: Range<u64>) -> Pending<Vec<u8>, IoError> {
        self.start(Op::Read { volume, bytes, within: None, keep: false })
    }

    /// Writes up to [`TRANSFER_BYTES_MAX`] atomically, at any alignment. The answer is empty.
    pub fn write(&self, volume: VolumeId, offset: u64, data: Vec<u8>) -> Pending<Vec<u8>, IoError> {
        self.start(Op::Write { volume, offset, data })
    }

    /// Makes every completed write durable. The answer is empty.
    pub fn flush(&self) -> Pending<Vec<u8>, IoError> {
        self.start(Op::Flush)
    }

    /// Changes the catalog, durably.
    pub fn change(&self, change: Change) -> Pending<(), CatalogError> {
        self.call(|reply| Call::Change(change, reply))
    }

    /// The state of the store.
    pub fn status(&self) -> Pending<Status, IoError> {
        self.call(Call::Status)
    }

    /// Finishes what has been started, makes it durable, and stops the cores. Stop the front ends
    /// first: what they submit afterwards is never answered.
    pub fn close(&self) -> Pending<(), IoError> {
        self.call(Call::Close)
    }
}
