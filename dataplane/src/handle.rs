//! How threads other than the reactors use a store.

use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Weak};
use std::time::Duration;

use skink_drivers::Device;

use crate::catalog::{CatalogError, Change};
use crate::error::{IoError, TaskError};
use crate::log::tasks::{Job, Task};
use crate::mail::LOG_CORE;
use crate::numbers::{MemberId, VolumeId};
use crate::offline::check::ScrubReport;
use crate::offline::enlist;
use crate::outside::{Call, Transfer};
use crate::request::TRANSFER_BYTES_MAX;
use crate::status::Status;
use crate::store::Store;
use crate::topology::Array;

pub(crate) struct Reply<T>(SyncSender<T>);

impl<T> Reply<T> {
    /// Never blocks, and does not mind if the caller has gone.
    pub fn send(self, answer: T) {
        let _ = self.0.try_send(answer);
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
}

impl Handle {
    /// A handle on `store`.
    pub fn new(store: Arc<Store>) -> Self {
        Self { store }
    }

    /// The store.
    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    fn call<T, E>(&self, make: impl FnOnce(Reply<Result<T, E>>) -> Call) -> Pending<T, E> {
        let (sender, answer) = mpsc::sync_channel(1);
        let mut call = make(Reply(sender));
        while !self.store.stopped.load(Ordering::Acquire)
            && let Err(refused) = self.store.inbox.push(call)
        {
            call = refused;
            std::thread::sleep(Duration::from_millis(1));
        }
        self.store.wake(LOG_CORE);
        Pending { answer, store: self.store.clone() }
    }

    fn transfer(&self, bytes: Option<Range<u64>>, transfer: Transfer) -> Pending<Vec<u8>, IoError> {
        let length = bytes.and_then(|bytes| bytes.end.checked_sub(bytes.start));
        if length.is_some_and(|length| length <= TRANSFER_BYTES_MAX as u64) {
            return self.call(|reply| Call::Transfer(transfer, reply));
        }
        self.refuse(IoError::OutOfRange)
    }

    fn refuse<T, E>(&self, error: E) -> Pending<T, E> {
        let (sender, answer) = mpsc::sync_channel(1);
        Reply(sender).send(Err(error));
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
        self.transfer(Some(bytes.clone()), Transfer::Read(volume, bytes))
    }

    /// Writes up to [`TRANSFER_BYTES_MAX`] atomically, at any alignment. The answer is empty.
    pub fn write(&self, volume: VolumeId, offset: u64, data: Vec<u8>) -> Pending<Vec<u8>, IoError> {
        let bytes = offset.checked_add(data.len() as u64).map(|end| offset..end);
        self.transfer(bytes, Transfer::Write(volume, offset, data))
    }

    /// Makes every completed write durable. The answer is empty.
    pub fn flush(&self) -> Pending<Vec<u8>, IoError> {
        self.call(|reply| Call::Transfer(Transfer::Flush, reply))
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
