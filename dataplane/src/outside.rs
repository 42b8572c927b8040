//! Carries out, on the first core, the calls that other threads make through a handle.

use std::ops::Range;
use std::sync::atomic::Ordering;

use slab::Slab;

use crate::catalog::{Catalog, CatalogError, Change};
use crate::error::IoError;
use crate::handle::Reply;
use crate::log::Log;
use crate::log::tasks::Task;
use crate::numbers::{BLOCK_BYTES, VolumeId};
use crate::port::Port;
use crate::request::TRANSFER_BYTES_MAX;
use crate::status::Status;

const TRANSFERS_MAX: usize = 4;
/// A transfer may touch one more block than it fills, and fetch the two at its ends.
pub(crate) const PAGES_MAX: usize = TRANSFERS_MAX * (TRANSFER_BYTES_MAX / BLOCK_BYTES as usize + 3);

pub(crate) enum Transfer {
    Read(VolumeId, Range<u64>),
    Write(VolumeId, u64, Vec<u8>),
    Flush,
}

pub(crate) enum Call {
    Transfer(Transfer, Reply<Result<Vec<u8>, IoError>>),
    Change(Change, Reply<Result<(), CatalogError>>),
    Task(Box<Task>),
    Status(Reply<Result<Status, IoError>>),
    Close(Reply<Result<(), IoError>>),
}

#[derive(Default)]
pub(crate) struct Outside {
    transfers: Slab<Reply<Result<Vec<u8>, IoError>>>,
    closing: Option<Reply<Result<(), IoError>>>,
}

impl Outside {
    /// Returns whether it got anywhere.
    pub fn poll(&mut self, port: &mut Port<'_>, log: &mut Log) -> bool {
        let mut progress = false;
        while let Some(request) = port.requests.completed_outside.pop_front() {
            let mut data = Vec::new();
            request.data().for_each(|(page, part)| data.extend_from_slice(&page[part]));
            self.transfers.remove(request.token as usize).send(request.result().map(|()| data));
            port.recycle(request);
            progress = true;
        }
        if self.closing.is_some() {
            return self.finish_closing(port, log) || progress;
        }
        while self.transfers.len() < TRANSFERS_MAX
            && log.has_started(port.cx)
            && self.closing.is_none()
            && !port.store().inbox.is_empty()
            && let Some(call) = port.store().inbox.pop()
        {
            match call {
                Call::Transfer(transfer, reply) => self.start(port, transfer, reply),
                Call::Change(change, reply) => log.change(change, reply),
                Call::Task(task) => log.start_task(task),
                Call::Status(reply) => reply.send(Ok(log.status(port.cx))),
                Call::Close(reply) => {
                    // With no volumes there are no limits, so nothing keeps the store waiting.
                    port.requests.throttle.adopt(&Catalog::default());
                    self.closing = Some(reply);
                }
            }
            progress = true;
        }
        progress
    }

    fn start(
        &mut self,
        port: &mut Port<'_>,
        transfer: Transfer,
        reply: Reply<Result<Vec<u8>, IoError>>,
    ) {
        let mut request = port.request(self.transfers.insert(reply) as u64);
        request.outside = true;
        match transfer {
            Transfer::Read(volume, bytes) => return port.read(request, volume, bytes),
            Transfer::Write(volume, offset, data) => {
                port.copy_in(&mut request, volume, offset, &data)
            }
            Transfer::Flush => request.durable = true,
        }
        port.commit(request);
    }

    fn finish_closing(&mut self, port: &mut Port<'_>, log: &mut Log) -> bool {
        if self.transfers.is_empty() {
            log.close();
        }
        if !log.is_closed(port.cx) {
            return false;
        }
        let store = port.store();
        store.stopped.store(true, Ordering::Release);
        store.wake_all();
        let result = store.read_only().map_or(Ok(()), |_| Err(IoError::ReadOnly));
        self.closing.take().expect("closing").send(result);
        true
    }
}
