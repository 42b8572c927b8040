//! What goes on beside the applications: plain I/O from every core, scrubs, changes of devices, and
//! devices that die.

use fastrand::Rng;
use skink_dataplane::{IoError, Member, Volume};
use skink_drivers::Device;

use crate::chores::Chore;
use crate::machine::{Machine, Media};
use crate::model::{Commit, Model, Run, tags_of};
use crate::tally::Tally;
use crate::workload::{Promised, Workload, verify};

pub struct Bustle {
    rng: Rng,
    volumes: Vec<Volume>,
    workload: Workload,
    /// The state at the last recovery, and the commits since, once they have all been answered.
    base: Model,
    commits: Vec<Commit>,
    chore: Option<Chore>,
    doomed: Option<Member>,
    /// Until the power fails.
    steps_left: u32,
    moved_before: u64,
    pub tally: Tally,
}

impl Bustle {
    pub fn new(mut rng: Rng, volumes: Vec<Volume>) -> Self {
        let (base, commits, chore, doomed, moved_before, tally) = Default::default();
        let workload = Workload::new(rng.fork());
        Self {
            rng,
            volumes,
            workload,
            base,
            commits,
            chore,
            doomed,
            steps_left: 1,
            moved_before,
            tally,
        }
    }

    /// Returns whether it is time for the power to fail.
    pub fn step(&mut self, media: &mut Media, machine: &mut Machine) -> bool {
        let Self { rng, workload, chore, doomed, tally, .. } = self;
        if !self.volumes.is_empty() && workload.in_flight < 6 && rng.u8(..40) == 0 {
            workload.submit(machine, &self.volumes);
        }
        workload.collect(machine, |_| false);
        chore.take_if(|chore| chore.poll(tally));
        if chore.is_none() && rng.u32(..4000) == 0 {
            *chore = Some(Chore::start(rng, media, machine, doomed.as_ref(), 64));
        } else if chore.is_none() && doomed.is_none() && rng.u32(..30_000) == 0 {
            *doomed = rng.choice(machine.dispensable());
            doomed.iter().for_each(|member| media.device(member).set_dead(true));
            tally.add("devices lost", doomed.is_some().into());
        }
        self.steps_left = self.steps_left.saturating_sub(1);
        self.steps_left == 0
    }

    /// Lets the machine that has lost its power answer, which tells the order of its commits. Returns
    /// what it had promised before.
    pub fn wind_down(&mut self, machine: &mut Machine) -> Promised {
        let promised = self.workload.promised;
        for step in 0.. {
            assert!(step < 5_000_000, "requests never finished");
            if self.workload.in_flight == 0 {
                break;
            }
            machine.step();
            self.workload.collect(machine, |_| false);
        }
        let ops = std::mem::take(&mut self.workload.ops);
        for result in ops.iter().map(|op| op.result.unwrap()) {
            assert!(
                matches!(result, Ok(()) | Err(IoError::Mismatch | IoError::Full)),
                "{result:?}"
            );
        }
        self.commits = verify(&mut self.base.clone(), &ops);
        self.tally.add("plain requests", ops.len() as u64);
        self.tally.add("crashes in tasks", self.chore.take().is_some().into());
        self.tally.add(
            "blocks cleaned",
            machine.handle.store().lifetime().blocks_moved - self.moved_before,
        );
        promised
    }

    pub fn recover(&mut self, media: &mut Media, machine: &mut Machine, promised: Promised) {
        self.moved_before = machine.handle.store().lifetime().blocks_moved;
        let read = |volume: &Volume| {
            let tags = tags_of(&machine.read(volume.id, 0..volume.size).unwrap()).collect();
            Run { volume: volume.id, first: 0, tags }
        };
        let found: Vec<_> = self.volumes.iter().map(read).collect();
        let (model, version) = self.base.prefix(&self.commits, &found, promised.durable..u64::MAX);
        self.tally
            .add("cuts that lost unflushed commits", (version < promised.acknowledged).into());
        (self.workload.guess, self.base) = (model.clone(), model);
        (self.workload.promised, self.doomed) = Default::default();
        let members = machine.topology();
        media
            .devices
            .retain(|device| members.iter().any(|it| it.name.as_deref() == Some(device.name())));
        let most = [100, 100, 100, 500, 500, 500, 2000, 10_000][self.rng.usize(..8)];
        self.steps_left = self.rng.u32(1..most);
    }
}
