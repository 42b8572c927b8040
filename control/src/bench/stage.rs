//! Lets threads that make blocking calls share a rig's virtual time. One runs at a time, and time
//! passes only when all wait.

use std::collections::VecDeque;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use skink_client::transport::{Answer, Op, Transport};
use skink_client::{Client, Error, IoError};

use super::rig::{Rig, STEP, Tenant};

const ACTOR_SHIFT: u32 = 48;
type Tagged = (u64, Result<Vec<u8>, IoError>);

struct State {
    rig: Rig,
    /// They work in the background.
    tenants: Vec<Tenant>,
    answers: (Sender<Tagged>, Receiver<Tagged>),
    /// What each actor has yet to take; `None` once it has left.
    arrived: Vec<Option<Vec<(u64, Answer)>>>,
    /// The first is running.
    ready: VecDeque<usize>,
    /// Those that pause, and until when.
    sleeping: Vec<(usize, Duration)>,
    failure: Option<anyhow::Error>,
    epoch: Instant,
}

impl State {
    /// Lets time pass until an actor can go on, if any is left.
    fn hand_over(&mut self) {
        self.ready.pop_front();
        let mut bytes = vec![0; self.tenants.len()];
        while self.ready.is_empty() && self.arrived.iter().any(Option::is_some) {
            if let Err(error) = self.rig.serve(&mut self.tenants, &mut bytes, STEP) {
                self.failure.get_or_insert(error);
            }
            let now = self.rig.now();
            let woken = self.sleeping.extract_if(.., |&mut (_, until)| until <= now);
            self.ready.extend(woken.map(|(actor, _)| actor));
            for (token, answer) in self.answers.1.try_iter() {
                let actor = (token >> ACTOR_SHIFT) as usize;
                let Some(arrived) = &mut self.arrived[actor] else { continue };
                arrived.push((token % (1 << ACTOR_SHIFT), answer.map_err(Error::from)));
                let is_asleep = self.sleeping.iter().any(|it| it.0 == actor);
                self.ready.extend((!is_asleep && !self.ready.contains(&actor)).then_some(actor));
            }
        }
    }
}

#[derive(Clone)]
pub struct Stage(Arc<(Mutex<State>, Condvar)>);

impl Stage {
    pub fn new(rig: Rig, tenants: Vec<Tenant>) -> Self {
        let state = State {
            rig,
            tenants,
            answers: mpsc::channel(),
            arrived: Vec::new(),
            ready: VecDeque::new(),
            sleeping: Vec::new(),
            failure: None,
            epoch: Instant::now(),
        };
        Self(Arc::new((Mutex::new(state), Condvar::new())))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn await_turn(&self, actor: usize) -> MutexGuard<'_, State> {
        let turn = self.0.1.wait_while(self.state(), |state| state.ready.front() != Some(&actor));
        turn.unwrap_or_else(PoisonError::into_inner)
    }

    fn give_way<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        actor: usize,
    ) -> MutexGuard<'a, State> {
        state.hand_over();
        if state.ready.front() == Some(&actor) {
            return state;
        }
        drop(state);
        self.0.1.notify_all();
        self.await_turn(actor)
    }

    pub fn now(&self) -> Duration {
        self.state().rig.now()
    }

    /// Only between plays.
    pub fn with_rig<T>(&self, work: impl FnOnce(&mut Rig) -> T) -> T {
        work(&mut self.state().rig)
    }

    /// Runs `work` on so many threads, each with its number and a client.
    pub fn play<T: Send>(
        &self,
        actors: usize,
        work: impl Fn(usize, Client) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let mut state = self.state();
        let first = state.arrived.len();
        state.arrived.resize_with(first + actors, || Some(Vec::new()));
        state.ready.extend(first..first + actors);
        drop(state);
        let act = |number: usize| {
            let actor = first + number;
            drop(self.await_turn(actor));
            let outcome = work(number, Client::over(Actor(self.clone(), actor)));
            let mut state = self.state();
            state.arrived[actor] = None;
            state.hand_over();
            self.0.1.notify_all();
            outcome
        };
        let outcomes: Result<_> = std::thread::scope(|scope| {
            let threads: Vec<_> =
                (0..actors).map(|number| scope.spawn(move || act(number))).collect();
            threads.into_iter().map(|thread| thread.join().expect("it does not panic")).collect()
        });
        self.state().failure.take().map_or(outcomes, Err)
    }
}

struct Actor(Stage, usize);

impl Transport for Actor {
    fn submit(&mut self, token: u64, op: Op) {
        let state = self.0.state();
        state.rig.handle.submit(op, (self.1 as u64) << ACTOR_SHIFT | token, &state.answers.0);
    }

    fn poll(&mut self, block: bool, answers: &mut Vec<(u64, Answer)>) {
        let Self(stage, actor) = self;
        let mut state = stage.state();
        if block && state.arrived[*actor].as_ref().is_some_and(Vec::is_empty) {
            state = stage.give_way(state, *actor);
        }
        state.arrived[*actor].iter_mut().for_each(|arrived| answers.append(arrived));
    }

    fn now(&self) -> Instant {
        let state = self.0.state();
        state.epoch + state.rig.now()
    }

    fn pause(&mut self, span: Duration) -> Duration {
        let mut state = self.0.state();
        let until = state.rig.now() + span;
        state.sleeping.push((self.1, until));
        drop(self.0.give_way(state, self.1));
        Duration::ZERO
    }

    fn another(&self) -> Result<Box<dyn Transport>, Error> {
        Err(Error::Connection("an actor has one connection".to_owned()))
    }
}
