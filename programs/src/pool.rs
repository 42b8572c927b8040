//! The threads that programs run on. There is always one to spare, so no call waits for another.

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize, fence};
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;
use nix::sys::eventfd::{EfdFlags, EventFd};
use skink_dataplane::{Annex, Errand};

use crate::shelf::Compiled;

/// One thread looks for the next call for so long, since waking it would cost as much as a short call.
const SPIN: Duration = Duration::from_micros(300);
const NICEST: i32 = 19;

thread_local! {
    static HAS_YIELDED: Cell<bool> = const { Cell::new(false) };
}

/// From now on this thread gets only the CPU time that the reactors leave. That cannot be undone, so it
/// ends with its call.
pub(crate) fn yield_priority() {
    if !HAS_YIELDED.replace(true) {
        // On Linux it applies to one thread. If it is refused, the call goes on as it was.
        let _ = rustix::process::setpriority_process(None, NICEST);
    }
}

struct Shared {
    queue: ArrayQueue<Errand>,
    bell: EventFd,
    spinning: AtomicBool,
    idle: AtomicUsize,
    closed: AtomicBool,
    modules: Compiled,
}

pub(crate) struct Pool(Arc<Shared>);

impl Pool {
    pub fn start() -> io::Result<Self> {
        let shared = Arc::new(Shared {
            queue: ArrayQueue::new(Errand::MOST),
            bell: EventFd::from_flags(EfdFlags::EFD_SEMAPHORE | EfdFlags::EFD_CLOEXEC)?,
            spinning: AtomicBool::new(false),
            idle: AtomicUsize::new(0),
            closed: AtomicBool::new(false),
            modules: Compiled::default(),
        });
        shared.spawn().map(|()| Self(shared))
    }
}

impl Annex for Pool {
    fn start(&self, errand: Errand) {
        assert!(self.0.queue.push(errand).is_ok(), "it holds the store's limit");
        self.0.ring();
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.0.closed.store(true, SeqCst);
        let _ = self.0.bell.write(u32::MAX.into());
    }
}

impl Shared {
    fn spawn(self: &Arc<Self>) -> io::Result<()> {
        let (shared, thread) = (self.clone(), std::thread::Builder::new().name("program".into()));
        self.idle.fetch_add(1, SeqCst);
        thread
            .spawn(move || shared.run())
            .map(drop)
            .inspect_err(|_| _ = self.idle.fetch_sub(1, SeqCst))
    }

    /// Sees to it that a thread comes for what is queued.
    fn ring(&self) {
        fence(SeqCst);
        if !self.queue.is_empty() && !self.spinning.load(SeqCst) {
            let _ = self.bell.write(1);
        }
    }

    fn next(&self) -> Option<Errand> {
        let mut found = None;
        if !self.spinning.swap(true, SeqCst) {
            let started = Instant::now();
            while found.is_none() && started.elapsed() < SPIN {
                std::thread::yield_now();
                found = self.queue.pop();
            }
            self.spinning.store(false, SeqCst);
        }
        while !self.closed.load(SeqCst) {
            if let Some(errand) = found.take().or_else(|| self.queue.pop()) {
                self.ring();
                return Some(errand);
            }
            let _ = self.bell.read();
        }
        None
    }

    fn run(self: Arc<Self>) {
        while let Some(errand) = self.next() {
            let is_last = self.idle.fetch_sub(1, SeqCst) == 1 && self.spawn().is_err();
            let answer = crate::call::answer(&self.modules, &errand);
            errand.answer(answer);
            if HAS_YIELDED.get() && !is_last {
                return;
            }
            self.idle.fetch_add(1, SeqCst);
        }
    }
}
