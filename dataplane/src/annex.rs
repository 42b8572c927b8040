//! Work that runs beside the store, on threads of its own. The store passes bytes to it and back.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering, fence};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};

use crate::catalog::{Caller, Nqn};
use crate::error::IoError;
use crate::handle::{Handle, Reply};
use crate::numbers::CoreId;
use crate::store::Store;

/// The errands that may be running, or have answers that nobody has fetched: of one host, and in all.
const HOST_LIMIT: usize = 16;
const STORE_LIMIT: usize = 64;

/// What runs programs.
pub trait Annex: Send + Sync + 'static {
    /// Reactors call this, so it must not block.
    fn start(&self, errand: Errand);
}

#[derive(Default)]
struct Progress {
    answer: OnceLock<Vec<u8>>,
    abandoned: AtomicBool,
    /// The core to wake with the answer.
    waiting: AtomicUsize,
}

/// One call, as the annex gets it.
pub struct Errand {
    /// It has the caller's rights.
    pub store: Handle,
    /// What the caller has sent.
    pub message: Vec<u8>,
    progress: Arc<Progress>,
    lingers: Cell<bool>,
    reply: Option<Reply<Result<Vec<u8>, IoError>>>,
}

impl Errand {
    /// The most that is on its way through an annex at once.
    pub const MOST: usize = STORE_LIMIT;
    /// The longest message, and the longest answer.
    pub const BYTES_MAX: usize = 516 << 10;

    /// Whether nobody waits for it any more.
    pub fn is_abandoned(&self) -> bool {
        self.progress.abandoned.load(Ordering::Relaxed) || self.store.store().is_stopped()
    }

    /// Says that it takes long, so that reactors no longer give way to it.
    pub fn linger(&self) {
        if !self.lingers.replace(true) {
            self.store.store().errands.brief.fetch_sub(1, Ordering::Relaxed);
        }
    }

    /// Ends it.
    pub fn answer(self, answer: Vec<u8>) {
        self.linger();
        if let Some(reply) = self.reply {
            drop(self.progress);
            return reply.send(Ok(answer));
        }
        self.progress.answer.get_or_init(|| answer);
        fence(Ordering::SeqCst);
        self.store.store().wake(CoreId(self.progress.waiting.load(Ordering::Relaxed)));
    }
}

/// An errand, as a front end waits for it. Dropping this abandons it.
pub struct Awaited(Arc<Progress>);

impl Awaited {
    /// Its answer. If there is none yet, `core` is woken when there is.
    pub fn answer(&self, core: CoreId) -> Option<&[u8]> {
        self.0.waiting.store(core.0, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.0.answer.get().map(Vec::as_slice)
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        self.0.abandoned.store(true, Ordering::Relaxed);
    }
}

#[derive(Default)]
pub(crate) struct Errands {
    annex: OnceLock<Box<dyn Annex>>,
    /// The annex's threads never take this, so a reactor cannot wait for one of them.
    started: Mutex<Vec<(Option<Nqn>, Weak<Progress>)>>,
    /// Those that are running, and do not linger.
    brief: AtomicUsize,
}

impl Errands {
    /// For a reactor with nothing to do. An errand may be waiting for its CPU, and would otherwise wait
    /// out its spinning at each step.
    #[inline]
    pub fn give_way(&self) {
        if self.brief.load(Ordering::Relaxed) > 0 {
            std::thread::yield_now();
        }
    }
}

impl Store {
    /// Gives it an annex, unless it has one.
    pub fn attach(&self, annex: impl Annex) {
        self.errands.annex.get_or_init(|| Box::new(annex));
    }

    /// Starts an errand for `caller`.
    pub fn send_errand(
        self: &Arc<Self>,
        caller: Arc<Caller>,
        message: Vec<u8>,
    ) -> Result<Awaited, IoError> {
        let (annex, errand) = self.admit_errand(caller, message)?;
        let awaited = Awaited(errand.progress.clone());
        annex.start(errand);
        Ok(awaited)
    }

    pub(crate) fn send_errand_with(
        self: &Arc<Self>,
        caller: Arc<Caller>,
        message: Vec<u8>,
        reply: Reply<Result<Vec<u8>, IoError>>,
    ) {
        match self.admit_errand(caller, message) {
            Ok((annex, errand)) => annex.start(Errand { reply: Some(reply), ..errand }),
            Err(error) => reply.send(Err(error)),
        }
    }

    fn admit_errand(
        self: &Arc<Self>,
        caller: Arc<Caller>,
        message: Vec<u8>,
    ) -> Result<(&dyn Annex, Errand), IoError> {
        let annex = self.errands.annex.get().ok_or(IoError::NoRuntime)?;
        if message.len() > Errand::BYTES_MAX {
            return Err(IoError::TooLarge);
        }
        let mut started = self.errands.started.lock().unwrap_or_else(PoisonError::into_inner);
        started.retain(|(_, progress)| progress.strong_count() > 0);
        let own = started.iter().filter(|(host, _)| *host == caller.host).count();
        if own >= HOST_LIMIT || started.len() >= STORE_LIMIT {
            return Err(IoError::Busy);
        }
        let progress = Arc::<Progress>::default();
        started.push((caller.host.clone(), Arc::downgrade(&progress)));
        self.errands.brief.fetch_add(1, Ordering::Relaxed);
        let store = Handle::acting_for(self.clone(), caller);
        Ok((&**annex, Errand { store, message, progress, lingers: Cell::new(false), reply: None }))
    }
}
