//! A machine that runs, and may lose its power, while a client waits for it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fastrand::Rng;
use skink_client::transport::{Answer, Op, Transport};
use skink_client::{Client, IoError};
use skink_dataplane::Pending;

use crate::machine::{Machine, Media};
use crate::together::bustle::Bustle;
use crate::world::settings;

pub struct Appliance {
    rng: Rng,
    pub media: Media,
    pub machine: Machine,
    pub crashes: bool,
    pub cuts: u64,
    /// The power stays on once it has failed so often.
    pub cuts_max: u64,
    /// What else goes on. It says when the power fails, which otherwise is only during commits.
    pub bustle: Option<Bustle>,
    calls: BTreeMap<u64, (Op, Pending<Vec<u8>, IoError>)>,
}

impl Appliance {
    pub fn cut_power(&mut self) {
        let Self { rng, media, machine, cuts, calls, bustle, .. } = self;
        (*media, *cuts) = (media.after_power_cut(), *cuts + 1);
        let promised = bustle.as_mut().map(|bustle| bustle.wind_down(machine));
        *machine = Machine::open(media, settings(rng, None), rng.u64(..)).unwrap();
        if let Some((bustle, promised)) = bustle.as_mut().zip(promised) {
            bustle.recover(media, machine, promised);
        }
        calls.values_mut().for_each(|(op, pending)| *pending = machine.handle.start(op.clone()));
    }

    /// Returns whether the power has failed.
    pub fn step(&mut self) -> bool {
        self.machine.step();
        let store = self.machine.handle.store();
        // Other writers in a full store end a long transaction, by taking the room for what it reads.
        if !self.crashes && store.used() + (1 << 20) > store.capacity() {
            return false;
        }
        let is_due = match &mut self.bustle {
            Some(bustle) => bustle.step(&mut self.media, &mut self.machine) && self.crashes,
            None => {
                self.crashes
                    && self.calls.values().any(|call| matches!(call.0, Op::Commit { .. }))
                    && self.rng.u32(..6000) == 0
            }
        } && self.cuts < self.cuts_max;
        if is_due {
            self.cut_power();
        }
        is_due
    }
}

#[derive(Clone)]
pub struct Shared(Arc<Mutex<Appliance>>);

impl Shared {
    pub fn start(rng: &mut Rng, media: Media, seed: u64) -> Self {
        let machine = Machine::open(&media, settings(rng, None), seed).unwrap();
        let (rng, calls) = (rng.fork(), BTreeMap::new());
        Self(Arc::new(Mutex::new(Appliance {
            rng,
            media,
            machine,
            crashes: false,
            cuts: 0,
            cuts_max: u64::MAX,
            bustle: None,
            calls,
        })))
    }

    pub fn get(&self) -> MutexGuard<'_, Appliance> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// It takes the place of any earlier one.
    pub fn client(&self) -> Client {
        self.get().calls.clear();
        Client::over(self.clone())
    }

    /// Runs `work` while the power stays on and, in a full store, nothing else is begun.
    pub fn calmly<T>(&self, work: impl FnOnce() -> T) -> T {
        let crashes = std::mem::take(&mut self.get().crashes);
        let result = work();
        self.get().crashes = crashes;
        result
    }
}

/// It repeats what a power cut has left unanswered.
impl Transport for Shared {
    fn submit(&mut self, token: u64, op: Op) {
        let appliance = &mut *self.get();
        appliance.calls.insert(token, (op.clone(), appliance.machine.handle.start(op)));
    }

    fn poll(&mut self, block: bool, answers: &mut Vec<(u64, Answer)>) {
        let appliance = &mut *self.get();
        while block && answers.is_empty() {
            appliance.step();
            appliance.calls.retain(|&token, (op, pending)| {
                let Some(answer) = pending.poll() else { return true };
                let is_counted = matches!(
                    op,
                    Op::Write { .. } | Op::Discard { .. } | Op::Fill { .. } | Op::Flush
                );
                let crashes = || appliance.machine.handle.store().crashes().to_le_bytes().to_vec();
                answers.push((
                    token,
                    answer.map(|it| if is_counted { crashes() } else { it }).map_err(Into::into),
                ));
                false
            });
        }
    }

    fn another(&self) -> Result<Box<dyn Transport>, skink_client::Error> {
        unreachable!("one is enough")
    }

    fn pause(&mut self, _: std::time::Duration) -> std::time::Duration {
        std::time::Duration::ZERO
    }
}
