//! One core's transfers to one SATA drive.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;

use super::Holder;
use super::engine::{Home, Job};
use super::port::Port;
use crate::device::SATA_DEPTH;
use crate::pci::DmaPages;
use crate::{Arena, Errno, Io, Operation, Queue};

pub(super) struct AhciQueue {
    holder: Arc<Holder>,
    home: Arc<Home>,
    waiting: VecDeque<Job>,
    /// How many the engine has.
    sent: usize,
    trivial: Vec<Io>,
}

impl AhciQueue {
    pub fn new(holder: Arc<Holder>, arena: &Arena) -> io::Result<Self> {
        let pages = DmaPages::new(&*holder.0.function, arena)?;
        Port::reaches(holder.0.capabilities, pages.end())?;
        let home = Arc::new(Home { pages, done: ArrayQueue::new(SATA_DEPTH) });
        Ok(Self {
            holder,
            home,
            waiting: VecDeque::with_capacity(SATA_DEPTH),
            sent: 0,
            trivial: Vec::new(),
        })
    }
}

impl Queue for AhciQueue {
    fn submit(&mut self, mut io: Io) {
        if !self.home.pages.admits(&mut io, self.holder.0.identity.blocks) {
            self.trivial.push(Io { result: Err(Errno::EINVAL), ..io });
        } else if matches!(io.operation, Operation::Deallocate(_))
            || io.operation != Operation::Flush && io.pages.is_empty()
        {
            self.trivial.push(Io { result: Ok(()), ..io });
        } else {
            self.waiting.push_back(Job {
                io,
                home: self.home.clone(),
                failures: 0,
                suspect: false,
                tick: 0,
            });
        }
    }

    fn poll(&mut self, done: &mut Vec<Io>) {
        done.append(&mut self.trivial);
        let disk = &self.holder.0;
        while self.sent < SATA_DEPTH
            && let Some(job) = self.waiting.pop_front()
        {
            if let Err(job) = disk.inbox.push(job) {
                self.waiting.push_front(job);
                break;
            }
            self.sent += 1;
        }
        disk.poll();
        let before = done.len();
        done.extend(std::iter::from_fn(|| self.home.done.pop()));
        self.sent -= done.len() - before;
    }
}

impl Drop for AhciQueue {
    fn drop(&mut self) {
        self.waiting.clear();
        while self.sent > 0 {
            self.poll(&mut Vec::new());
            std::thread::yield_now();
        }
    }
}
