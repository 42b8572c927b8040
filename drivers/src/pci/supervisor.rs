//! A thread for each drive, which does what is rare and slow so that no poller has to wait:
//! keeping time, recovering, and shutting down.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::{DriveError, Function};

static RUNNING: Mutex<Vec<(Arc<Supervisor>, JoinHandle<()>)>> = Mutex::new(Vec::new());

/// How long a driver waits. Its limits are counted in ticks, so that tests can hasten them.
#[derive(Clone, Copy, Debug)]
pub struct Patience {
    /// A second, on hardware.
    pub tick: Duration,
}

impl Default for Patience {
    fn default() -> Self {
        Self { tick: Duration::from_secs(1) }
    }
}

impl Patience {
    /// For a command, as in Linux. A disk can spin up within it.
    pub(crate) const COMMAND_TICKS: u32 = 30;

    /// For an NVMe admin command and for a SATA flush, again as in Linux.
    pub(crate) const LONG_COMMAND_TICKS: u32 = 60;

    pub(crate) fn command(self) -> Duration {
        self.tick * Self::COMMAND_TICKS
    }

    pub(crate) fn long_command(self) -> Duration {
        self.tick * Self::LONG_COMMAND_TICKS
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Looks once more after `limit`, since this thread may not have been running.
pub(crate) fn wait_for<T>(limit: Duration, mut look: impl FnMut() -> Option<T>) -> Option<T> {
    let started = Instant::now();
    loop {
        let waited = started.elapsed();
        match look() {
            None if waited <= limit => std::thread::sleep((waited / 4).min(limit / 1000)),
            found => return found,
        }
    }
}

/// A drive, as its supervisor sees it.
pub(crate) trait Charge: Send + 'static {
    /// Does what has been asked, and with `ticked` what is due. Fails if the drive is lost.
    fn attend(&mut self, ticked: bool) -> Result<(), DriveError>;
    /// Shuts the drive down, unless it is `lost`, and fails what is left. `why` says why it is no
    /// longer wanted, if it is still in use.
    fn finish(self, lost: bool, why: Option<String>);
}

pub(crate) struct Supervisor {
    bell: EventFd,
    stopping: AtomicBool,
    ticks: AtomicU32,
}

impl Supervisor {
    pub fn new() -> io::Result<Arc<Self>> {
        let bell = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        Ok(Arc::new(Self { bell, stopping: false.into(), ticks: 0.into() }))
    }

    pub fn start(
        self: &Arc<Self>,
        function: Arc<dyn Function>,
        patience: Patience,
        mut charge: impl Charge,
    ) -> io::Result<()> {
        let supervisor = self.clone();
        let thread = std::thread::Builder::new().name("drive".into()).spawn(move || {
            let _ = nix::sys::signal::SigSet::all().thread_block();
            let (lost, why) = supervisor.run(&*function, patience, &mut charge);
            supervisor.stopping.store(true, Ordering::Release);
            charge.finish(lost, why);
        })?;
        let mut running = lock(&RUNNING);
        running.retain(|(_, thread)| !thread.is_finished());
        running.push((self.clone(), thread));
        Ok(())
    }

    fn run(
        &self,
        function: &dyn Function,
        patience: Patience,
        charge: &mut impl Charge,
    ) -> (bool, Option<String>) {
        let mut next_tick = Instant::now() + patience.tick;
        loop {
            let rest = next_tick.saturating_duration_since(Instant::now());
            let timeout = PollTimeout::try_from(rest + Duration::from_millis(1));
            let mut fds =
                [self.bell.as_fd(), function.recall()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let _ = nix::poll::poll(&mut fds, timeout.unwrap_or(PollTimeout::MAX));
            let _ = self.bell.read();
            if self.is_stopping() {
                return (false, None);
            }
            if fds[1].any() == Some(true) {
                return (false, Some("it is being unplugged or unbound".to_owned()));
            }
            // One tick at most, so that a process that was suspended blames no drive.
            let ticked = Instant::now() >= next_tick;
            if ticked {
                self.ticks.fetch_add(1, Ordering::Relaxed);
                next_tick = Instant::now() + patience.tick;
            }
            if let Err(error) = charge.attend(ticked) {
                return (true, Some(error.to_string()));
            }
        }
    }

    #[inline]
    pub fn ticks(&self) -> u32 {
        self.ticks.load(Ordering::Relaxed)
    }

    /// Has the charge attended to. It does not block.
    #[cold]
    pub fn ring(&self) {
        let _ = self.bell.write(1);
    }

    /// It does not wait, since a reactor may call it.
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Release);
        self.ring();
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Acquire)
    }
}

/// Waits until the drives that are no longer in use have been shut down.
pub fn await_closing() {
    let closing: Vec<_> = lock(&RUNNING).extract_if(.., |(it, _)| it.is_stopping()).collect();
    closing.into_iter().for_each(|(_, thread)| drop(thread.join()));
}

/// Shuts every drive down in order, and waits for that. Later transfers fail.
pub fn shut_down_all() {
    lock(&RUNNING).iter().for_each(|(supervisor, _)| supervisor.stop());
    await_closing();
}

/// The namespaces or ports of one controller that have a holder.
#[derive(Default)]
pub(crate) struct Claims(Arc<Mutex<BTreeSet<u32>>>);

pub(crate) struct Claim(Claims, u32);

impl Claims {
    /// It waits a little for an earlier holder's last transfers.
    pub fn take(&self, unit: u32) -> Result<Claim, DriveError> {
        let try_to = || lock(&self.0).insert(unit).then(|| Claim(Self(self.0.clone()), unit));
        wait_for(Duration::from_secs(2), try_to)
            .ok_or_else(|| DriveError::Unavailable("it is open already; name it once".into()))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        lock(&self.0.0).remove(&self.1);
    }
}
