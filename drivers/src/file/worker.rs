//! Threads for the calls that a reactor must not wait in.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::Thread;

use crossbeam_queue::ArrayQueue;

/// Starts a thread that takes no signals, and that nobody waits for.
pub(super) fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
    let handle = std::thread::Builder::new().name(name.to_owned()).spawn(move || {
        let _ = nix::sys::signal::SigSet::all().thread_block();
        run();
    })?;
    Ok(handle.thread().clone())
}

struct Inbox<T> {
    jobs: ArrayQueue<T>,
    closed: AtomicBool,
}

/// Does jobs in turn, and ends when it has been dropped.
pub(super) struct Worker<T> {
    inbox: Arc<Inbox<T>>,
    thread: Thread,
}

impl<T: Send + 'static> Worker<T> {
    pub fn start(
        name: &str,
        jobs_max: usize,
        mut work: impl FnMut(T) + Send + 'static,
    ) -> io::Result<Self> {
        let inbox = Arc::new(Inbox { jobs: ArrayQueue::new(jobs_max), closed: false.into() });
        let shared = inbox.clone();
        let thread = spawn(name, move || {
            while !shared.closed.load(Ordering::Acquire) {
                shared.jobs.pop().map_or_else(std::thread::park, &mut work);
            }
        })?;
        Ok(Self { inbox, thread })
    }

    /// Takes no lock. Gives the job back if too many are waiting.
    pub fn give(&self, job: T) -> Result<(), T> {
        self.inbox.jobs.push(job).inspect(|()| self.thread.unpark())
    }
}

impl<T> Drop for Worker<T> {
    fn drop(&mut self) {
        self.inbox.closed.store(true, Ordering::Release);
        self.thread.unpark();
    }
}
