//! A controller's life: its start, its queues, its resets and its end.
//!
//! A reset begins a new *life*. Each queue notices by itself, rewinds its rings, and only then asks
//! to be created again. So a doorbell from before can never start a command that has been answered.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use zerocopy::little_endian::U32;

use super::admin::{Admin, Failure};
use super::rings::{Layout, QueueId, Rings};
use crate::nvme::{Health, IdentifyController, IdentifyNamespace, cns, register};
use crate::pci::{Charge, DriveError, Function, Patience, Supervisor, lock, text_of};
use crate::{DriveReport, Io};

/// The life of a controller that has been given up.
pub(super) const DEAD: u64 = u64::MAX;
/// In `Pair::overdue`, no command.
const NONE: u32 = u32::MAX;
const HEALTH_TICKS: u32 = 60;
const WARNINGS: [&str; 5] = [
    "its spare blocks are running out",
    "it is too hot or too cold",
    "it says that it is no longer reliable",
    "it has turned read-only",
    "its protection against power cuts has failed",
];

#[derive(PartialEq)]
pub(super) struct Identity {
    model: String,
    serial: String,
    /// The most in one command.
    pub pages_max: u16,
    pub deallocates: bool,
    has_cache: bool,
    shutdown_time: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Format {
    pub blocks: u64,
    /// A block is `1 << shift` of the drive's own.
    pub shift: u32,
}

/// What a queue and the supervisor tell each other.
pub(super) struct Pair {
    layout: Arc<Layout>,
    /// The life for which the rings are ready, and that in which the controller has them.
    pub wanted: AtomicU64,
    pub created: AtomicU64,
    /// A command to abort.
    pub overdue: AtomicU32,
    /// The life in which the queue has given up on the controller.
    pub stuck: AtomicU64,
    pub retired: AtomicBool,
}

/// Never locked by a poller.
struct State {
    admin: Admin,
    queues: u16,
    pairs: BTreeMap<QueueId, Arc<Pair>>,
    formats: BTreeMap<u32, Format>,
}

pub(super) struct Shared {
    name: String,
    pub function: Arc<dyn Function>,
    pub supervisor: Arc<Supervisor>,
    pub identity: Identity,
    /// It changes only when the controller has stopped every command.
    pub life: AtomicU64,
    /// The latest life that has begun to end, so that no doorbell should ring in it.
    pub ending: AtomicU64,
    /// How often it may have lost its write cache.
    losses: AtomicU64,
    pub report: Mutex<DriveReport>,
    state: Mutex<State>,
}

fn identify(admin: &mut Admin) -> Result<Identity, Failure> {
    let it: IdentifyController = admin.identify(cns::CONTROLLER, 0)?;
    let most = Io::PAGES_MAX as u16;
    Ok(Identity {
        model: text_of(it.mn),
        serial: text_of(it.sn),
        pages_max: if it.mdts == 0 { most } else { most.min(1 << it.mdts.min(15)) },
        deallocates: it.oncs.get() & 1 << 2 != 0,
        has_cache: it.vwc & 1 != 0,
        shutdown_time: Duration::from_micros(it.rtd3e.get().into()),
    })
}

fn format_of(admin: &mut Admin, nsid: u32) -> Result<Format, DriveError> {
    let it = match admin.identify::<IdentifyNamespace>(cns::NAMESPACE, nsid) {
        Err(Failure::Refused(..)) => IdentifyNamespace::default(),
        result => result?,
    };
    if it.nsze == 0 || it.ncap == 0 {
        let active = admin.identify::<[U32; 1024]>(cns::ACTIVE_NAMESPACES, 0);
        let active: Vec<_> =
            active.iter().flatten().take_while(|id| **id != 0).map(U32::to_string).collect();
        let others = if active.is_empty() { "none".to_owned() } else { active.join(", ") };
        return Err(DriveError::Absent(format!("it has no namespace {nsid}; it has {others}")));
    }
    let high = if it.nlbaf >= 16 { it.flbas >> 5 & 3 } else { 0 };
    let format = it.lbaf[usize::from(high << 4 | it.flbas & 15)];
    if format.ms != 0 || !(9..=12).contains(&format.lbads) {
        return Err(DriveError::Unavailable(
            "its blocks have metadata, or are larger than 4096 bytes; use it through the kernel, or \
             erase it with `nvme format`"
                .to_owned(),
        ));
    }
    let shift = 12 - u32::from(format.lbads);
    Ok(Format { blocks: (it.nsze.get() >> shift).min(1 << 51), shift })
}

impl State {
    /// Deletes the pairs that have lost their queues, and creates those that are ready.
    fn tend_pairs(&mut self, life: u64) -> Result<(), Failure> {
        for pair in self.pairs.clone().into_values() {
            let (id, exists) = (pair.layout.id, pair.created.load(Ordering::Acquire) == life);
            let overdue = pair.overdue.swap(NONE, Ordering::AcqRel);
            if pair.retired.load(Ordering::Acquire) {
                exists.then(|| self.admin.delete(id)).transpose()?;
                self.pairs.remove(&id);
            } else if !exists && pair.wanted.load(Ordering::Acquire) == life {
                self.admin.create(&pair.layout)?;
                pair.created.store(life, Ordering::Release);
            } else if exists && overdue != NONE {
                // A refusal is no worse than an abort that does nothing.
                let _ = self.admin.abort(id, overdue as u16);
            }
        }
        Ok(())
    }
}

impl Shared {
    pub fn start(
        name: &str,
        function: Arc<dyn Function>,
        patience: Patience,
    ) -> Result<Arc<Self>, DriveError> {
        let mut admin = Admin::new(function.clone(), patience)?;
        let started = admin.disable().and_then(|()| Ok((admin.enable()?, identify(&mut admin)?)));
        // Before the rings' memory goes.
        let (queues, identity) = started.inspect_err(|_| function.release())?;
        let (model, serial) = (identity.model.clone(), identity.serial.clone());
        let shared = Arc::new(Self {
            name: name.to_owned(),
            function: function.clone(),
            supervisor: Supervisor::new()?,
            identity,
            life: 1.into(),
            ending: 0.into(),
            losses: 0.into(),
            report: Mutex::new(DriveReport { model, serial, ..DriveReport::default() }),
            state: Mutex::new(State {
                admin,
                queues,
                pairs: BTreeMap::new(),
                formats: BTreeMap::new(),
            }),
        });
        shared.check_health(&mut lock(&shared.state).admin);
        shared.supervisor.start(function, patience, shared.clone())?;
        Ok(shared)
    }

    #[inline]
    pub fn losses(&self) -> u64 {
        self.losses.load(Ordering::Acquire)
    }

    pub fn attach(&self, nsid: u32) -> Result<Format, DriveError> {
        let mut state = lock(&self.state);
        let format = format_of(&mut state.admin, nsid)?;
        state.formats.insert(nsid, format);
        Ok(format)
    }

    /// Rings that the controller will take, now or after the reset that it needs.
    pub fn open_pair(&self) -> Result<(Rings, Arc<Pair>), DriveError> {
        let mut state = lock(&self.state);
        let life = self.life.load(Ordering::Acquire);
        let _ = state.tend_pairs(life);
        let Some(id) = (1..=state.queues).map(QueueId).find(|id| !state.pairs.contains_key(id))
        else {
            return Err(DriveError::Unavailable(format!(
                "it has {} queues, and each core needs one for each namespace; give fewer --cores",
                state.queues
            )));
        };
        let rings = Rings::new(&*self.function, id, state.admin.entries, state.admin.stride)?;
        let pair = Arc::new(Pair {
            layout: rings.layout.clone(),
            wanted: life.into(),
            created: 0.into(),
            overdue: NONE.into(),
            stuck: 0.into(),
            retired: false.into(),
        });
        match state.admin.create(&pair.layout) {
            Ok(()) => pair.created.store(life, Ordering::Release),
            Err(Failure::Silent(_)) => self.supervisor.ring(),
            Err(refusal) => return Err(refusal.into()),
        }
        state.pairs.insert(id, pair.clone());
        Ok((rings, pair))
    }

    fn check_health(&self, admin: &mut Admin) {
        let Ok(Health { critical_warning, temperature, percentage_used, media_errors, .. }) =
            admin.health()
        else {
            return;
        };
        let raised = WARNINGS.iter().zip(0..).filter(|(_, bit)| critical_warning >> bit & 1 == 1);
        let (warnings, mut report): (Vec<_>, _) =
            (raised.map(|(it, _)| it.to_string()).collect(), lock(&self.report));
        for warning in warnings.iter().filter(|it| !report.warnings.contains(it)) {
            tracing::warn!("{}: {warning}", self.name);
        }
        report.celsius = (temperature != 0).then(|| i32::from(temperature.get()) - 273);
        report.media_errors = Some(media_errors.get().try_into().unwrap_or(u64::MAX));
        (report.percent_worn, report.warnings) = (Some(percentage_used), warnings);
    }

    /// A controller that has `crashed` is not trusted to have kept its write cache.
    fn reset(&self, state: &mut State, why: &str, crashed: bool) -> Result<(), DriveError> {
        tracing::warn!("{}: {why}; resetting it", self.name);
        lock(&self.report).recoveries += 1;
        self.losses.fetch_add(u64::from(crashed && self.identity.has_cache), Ordering::AcqRel);
        self.ending.store(self.life.load(Ordering::Acquire), Ordering::Release);
        state.admin.disable()?;
        self.life.fetch_add(1, Ordering::AcqRel);
        let State { admin, queues, formats, .. } = state;
        let is_same = admin.enable()? >= *queues
            && identify(admin)? == self.identity
            && formats
                .iter()
                .all(|(&nsid, format)| format_of(admin, nsid).is_ok_and(|it| it == *format));
        is_same
            .then_some(())
            .ok_or_else(|| DriveError::Broken("it came back as another drive".to_owned()))
    }
}

impl Charge for Arc<Shared> {
    fn attend(&mut self, ticked: bool) -> Result<(), DriveError> {
        let (state, life) = (&mut *lock(&self.state), self.life.load(Ordering::Acquire));
        let has_crashed = |admin: &Admin| {
            admin.status().map(|it| {
                it & (register::CSTS_READY | register::CSTS_FATAL) != register::CSTS_READY
            })
        };
        let mut trouble = None;
        if state.pairs.values().any(|pair| pair.stuck.load(Ordering::Acquire) == life) {
            trouble = Some("a command was not answered, or wrongly".to_owned());
        } else if !has_crashed(&state.admin)? {
            trouble = state.tend_pairs(life).err().map(|failure| failure.to_string());
            if ticked && self.supervisor.ticks().is_multiple_of(HEALTH_TICKS) {
                self.check_health(&mut state.admin);
            }
        }
        match trouble {
            _ if has_crashed(&state.admin)? => self.reset(state, "it has had a fatal error", true),
            Some(why) => self.reset(state, &why, false),
            None if !state.admin.answers => self.reset(state, "its admin queue has failed", false),
            None => Ok(()),
        }
    }

    fn finish(self, lost: bool, why: Option<String>) {
        let (state, life) = (&mut *lock(&self.state), self.life.load(Ordering::Acquire));
        if let Some(why) = why {
            tracing::warn!("{}: {why}; going on without it", self.name);
            lock(&self.report).warnings.push(why);
        }
        self.ending.store(life, Ordering::Release);
        if !lost {
            for pair in
                state.pairs.values().filter(|pair| pair.created.load(Ordering::Acquire) == life)
            {
                let _ = state.admin.delete(pair.layout.id);
            }
            if let Err(error) = state.admin.shut_down(self.identity.shutdown_time) {
                tracing::warn!("{}: {error}", self.name);
            }
        }
        self.function.release();
        state.admin.answers = false;
        state.pairs.clear();
        self.life.store(DEAD, Ordering::Release);
    }
}
