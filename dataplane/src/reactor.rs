//! Runs each core on a pinned thread that spins while there is work and sleeps when there is none.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use nix::poll::{PollFd, PollFlags, PollTimeout};

use crate::core::Core;
use crate::error::IoError;
use crate::handle::Handle;
use crate::numbers::Tick;
use crate::port::Port;

/// Longer than a fast device or a nearby host takes to answer, so that a busy queue never pays for
/// a wake-up.
const SPIN: Duration = Duration::from_micros(300);
const WAKE_FDS_MAX: usize = 128;

/// What a reactor runs beside its core: a network target, or a load generator.
pub trait Frontend: Send + 'static {
    /// Takes in new work, and submits it. Returns whether there was any.
    fn receive(&mut self, port: &mut Port<'_>) -> bool;
    /// Handles completions. Returns whether there were any.
    fn respond(&mut self, port: &mut Port<'_>) -> bool;
    /// Becomes readable when there is new work. A sleeping reactor also wakes every 100 ms.
    fn wake_fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

/// For a store that is used only through handles.
pub struct NoFrontend;

impl Frontend for NoFrontend {
    fn receive(&mut self, _: &mut Port<'_>) -> bool {
        false
    }

    fn respond(&mut self, _: &mut Port<'_>) -> bool {
        false
    }
}

/// The CPUs that this process may use.
pub fn available_cpus() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|cpu| cpu.id).collect()
}

/// The running threads. Dropping this closes the store.
pub struct Reactors {
    handle: Handle,
    threads: Vec<JoinHandle<()>>,
    /// Front ends run while this is zero; then it counts one, plus those that have been dropped.
    retired: Arc<AtomicUsize>,
}

impl Reactors {
    /// Runs each core with its front end, pinned to its CPU if it is given one.
    pub fn start<F: Frontend>(
        cores: impl IntoIterator<Item = (Core, F, Option<usize>)>,
    ) -> io::Result<Self> {
        let (started, retired) =
            ((Instant::now(), SystemTime::now()), Arc::new(AtomicUsize::new(0)));
        let reactor = |(core, frontend, cpu)| (Reactor { core, frontend: Some(frontend) }, cpu);
        let reactors: Vec<_> = cores.into_iter().map(reactor).collect();
        let store = reactors.first().ok_or(io::ErrorKind::InvalidInput)?.0.core.store().clone();
        let mut threads = Vec::new();
        for (index, (reactor, cpu)) in reactors.into_iter().enumerate() {
            let retired = retired.clone();
            let run = move || {
                if cpu
                    .is_some_and(|id| !core_affinity::set_for_current(core_affinity::CoreId { id }))
                {
                    tracing::warn!("reactor {index} could not be pinned, and runs on any CPU");
                }
                reactor.run(started, &retired);
            };
            let spawned = std::thread::Builder::new().name(format!("reactor-{index}")).spawn(run);
            threads.push(spawned.inspect_err(|_| store.stopped.store(true, Ordering::Release))?);
        }
        Ok(Self { handle: Handle::new(store), threads, retired })
    }

    /// A handle on the store.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Drops the front ends, closes the store, and waits for the threads.
    pub fn stop(mut self) -> Result<(), IoError> {
        self.close()
    }

    fn close(&mut self) -> Result<(), IoError> {
        let store = self.handle.store();
        self.retired.store(1, Ordering::Release);
        store.wake_all();
        while self.retired.load(Ordering::Acquire) <= self.threads.len()
            && !store.stopped.load(Ordering::Acquire)
        {
            std::thread::sleep(Duration::from_micros(200));
        }
        let closed = self.handle.close().wait();
        let panicked = self.threads.drain(..).filter_map(|thread| thread.join().err()).count() > 0;
        self.handle.store().let_go_of_devices();
        if panicked { Err(IoError::Stopped) } else { closed }
    }
}

impl Drop for Reactors {
    fn drop(&mut self) {
        if !self.threads.is_empty() {
            let _ = self.close();
        }
    }
}

struct Reactor<F> {
    core: Core,
    frontend: Option<F>,
}

impl<F: Frontend> Reactor<F> {
    #[inline]
    fn poll(&mut self, now: Tick) -> bool {
        let Some(frontend) = &mut self.frontend else {
            while self.core.port().completion().is_some() {}
            return self.core.poll(now);
        };
        self.core.port().cx.now = now;
        frontend.receive(&mut self.core.port())
            | self.core.poll(now)
            | frontend.respond(&mut self.core.port())
    }

    fn run(mut self, (started, wall): (Instant, SystemTime), retired: &AtomicUsize) {
        let store = self.core.store().clone();
        let doorbell = &store.doorbells[self.core.port().core().0];
        // Ticks count from the opening, so that recovery does not set the store's clock back.
        let recovery =
            wall.duration_since(UNIX_EPOCH + store.settings.opened_at).unwrap_or_default();
        let clock = || Tick::default() + (recovery + started.elapsed());
        let (mut last_busy, mut worked) = (clock(), false);
        let busy = &store.busy[self.core.port().core().0].0;
        while !store.stopped.load(Ordering::Acquire) {
            if retired.load(Ordering::Acquire) > 0 && self.frontend.take().is_some() {
                retired.fetch_add(1, Ordering::AcqRel);
            }
            let now = clock();
            if worked {
                busy.add(now.since(last_busy).as_nanos() as u64);
            }
            worked = self.poll(now);
            if worked {
                last_busy = now;
            } else if now.since(last_busy) > SPIN && !self.core.patience().is_zero() {
                doorbell.arm();
                worked = self.poll(clock());
                if worked {
                    last_busy = now;
                } else if !store.stopped.load(Ordering::Acquire) {
                    self.sleep(doorbell.fd());
                    doorbell.silence();
                }
                doorbell.disarm();
            } else {
                store.errands.give_way();
            }
        }
    }

    /// The descriptors are watched only during sleep, so a busy reactor pays nothing for them.
    fn sleep(&self, doorbell: BorrowedFd<'_>) {
        let frontend = self.frontend.as_ref().and_then(Frontend::wake_fd);
        let mut watched = self.core.wake_fds().chain(frontend);
        let mut count = 1;
        let mut fds: [PollFd<'_>; WAKE_FDS_MAX] = std::array::from_fn(|index| {
            let fd = (index > 0).then(|| watched.next()).flatten().inspect(|_| count += 1);
            PollFd::new(fd.unwrap_or(doorbell), PollFlags::POLLIN)
        });
        let patience = if watched.next().is_some() { SPIN } else { self.core.patience() };
        // An interruption is a wake-up like any other.
        let _ = nix::poll::poll(
            &mut fds[..count],
            PollTimeout::try_from(patience).unwrap_or(PollTimeout::ZERO),
        );
    }
}

impl<F> Drop for Reactor<F> {
    /// If this thread panicked, callers must not wait for it.
    fn drop(&mut self) {
        self.core.store().stopped.store(true, Ordering::Release);
    }
}
