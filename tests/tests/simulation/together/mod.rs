//! Every feature at once, on one store whose power fails at any step.
//!
//! The applications run on volumes that keep older versions. Those are snapshotted, cloned, rolled
//! back, tried in workspaces and replicated, and each copy must agree with its own map. Programs are
//! stored but not called, since they need threads.

pub mod bustle;
mod operator;

use bustle::Bustle;
use fastrand::Rng;
use operator::Operator;
use skink_client::{Client, Error, IoError, Replicator};
use skink_dataplane::{Array, Change, ProgramChange, Promotion, Topology, Tuning};
use skink_tests::name;

use crate::apps::appliance::Shared;
use crate::apps::subject::Life;
use crate::apps::{App, files, keys, log};
use crate::machine::Media;
use crate::tally::Tally;

const STEPS: u32 = 1500;

struct Lodger {
    volume: &'static str,
    app: Box<dyn App>,
    /// Its snapshots, oldest first, by name.
    snapshots: Vec<(String, Box<dyn App>)>,
    /// While it works in its workspace, what its volume holds.
    original: Option<Box<dyn App>>,
}

struct Site {
    rng: Rng,
    operator: Operator,
    client: Client,
    far: Shared,
    names: u32,
}

fn start(rng: &mut Rng, seed: u64) -> Shared {
    let mirror = |blocks: u64| vec![256 + 16 + blocks; 2];
    let links = vec![Array(vec![mirror(32 * 64)]), Array(vec![mirror(16 * 64); 2])];
    let blocks = Topology { links, meta: Some(Array(vec![mirror(6 * 64)])), cache: Some(700) };
    let mut media = Media::format_as(rng, &blocks, Some(64));
    media.devices.iter_mut().for_each(|device| device.deallocates = rng.bool());
    let shared = Shared::start(rng, media, seed);
    let mut appliance = shared.get();
    let machine = &mut appliance.machine;
    machine.create("plain", 96 << 10, false);
    machine.create("limited", 32 << 10, rng.bool());
    let mut tuning = Tuning::default();
    (tuning.max_iops, tuning.share) = (Some(20_000.try_into().ok()), 20.try_into().ok());
    machine.change(Change::Set { name: name("limited"), tuning });
    let volumes = machine.volumes();
    for (volume, size) in [
        ("keys", 1 << 20),
        ("more-keys", 1 << 20),
        ("files", 1 << 20),
        ("log", 1 << 20),
        ("held", 4096),
    ] {
        machine.create(volume, size, false);
    }
    machine.create("ballast", 1 << 30, false);
    for volume in ["plain", "keys", "files"] {
        machine.keep(volume, rng.u32(1..20), rng.u32(..2));
    }
    appliance.bustle = Some(Bustle::new(rng.fork(), volumes));
    drop(appliance);
    shared
}

impl Site {
    fn copy(&self, app: &dyn App, volume: &str) -> Box<dyn App> {
        self.operator
            .appliance
            .calmly(|| app.on(&self.client, &self.client.volume(volume).unwrap()))
    }

    fn verify(&self, app: &dyn App) {
        self.operator.appliance.calmly(|| app.verify());
    }

    fn snapshot(&mut self, lodger: &mut Lodger, tally: &mut Tally) {
        if lodger.snapshots.len() > 1 {
            let (snapshot, copy) = lodger.snapshots.remove(self.rng.usize(..2));
            self.verify(&*copy);
            self.operator.change(Change::DeleteSnapshot { snapshot: name(&snapshot) });
        }
        self.names += 1;
        let snapshot = format!("{}@s{}", lodger.volume, self.names);
        if self.operator.snapshot(&snapshot) {
            lodger.snapshots.push((snapshot.clone(), self.copy(&*lodger.app, &snapshot)));
            tally.add("snapshots", 1);
        }
    }

    fn use_snapshot(&mut self, lodger: &mut Lodger, tally: &mut Tally) {
        let Some((snapshot, copy)) = self.rng.choice(&lodger.snapshots) else { return };
        if self.rng.bool() {
            if self.operator.change(Change::Rollback { snapshot: name(snapshot) }) {
                lodger.app = self.copy(&**copy, lodger.volume);
                tally.add("rollbacks", 1);
            }
        } else if self.operator.change(Change::Clone {
            snapshot: name(snapshot),
            name: name("clone"),
            uuid: self.operator.uuid(),
        }) {
            let mut clone = self.copy(&**copy, "clone");
            (0..20).for_each(|_| clone.step(&mut self.rng, true, tally));
            self.verify(&*clone);
            self.operator.change(Change::Delete { name: name("clone") });
            tally.add("clones", 1);
        }
    }

    /// Moves into a workspace, or out of it.
    fn try_out(&mut self, lodger: &mut Lodger, tally: &mut Tally) {
        let workspace = format!("{}-trial", lodger.volume);
        let Some(original) = lodger.original.take() else {
            let (uuid, volume) = (self.operator.uuid(), name(lodger.volume));
            let branch = ProgramChange::Branch {
                name: name(&workspace),
                uuid,
                volume,
                program: name("program"),
            };
            if self.operator.change(Change::Programs(branch)) {
                let copy = self.copy(&*lodger.app, &workspace);
                lodger.original = Some(std::mem::replace(&mut lodger.app, copy));
            }
            return;
        };
        let data = [Promotion::Forced, Promotion::ProgramOnly][self.rng.usize(..2)];
        assert!(
            self.operator
                .change(Change::Programs(ProgramChange::Promote { name: name(&workspace), data }))
        );
        let kept = if data == Promotion::Forced { &*lodger.app } else { &*original };
        lodger.app = self.copy(kept, lodger.volume);
        tally.add("promotions", 1);
    }

    fn replicate(&mut self, lodger: &Lodger, tally: &mut Tally) {
        let far = self.far.client();
        let replicator = Replicator::new(&self.client, &far, lodger.volume, "far").unwrap();
        match replicator.update(&mut self.operator, |_, _| {}) {
            Err(Error::Unflushed | Error::Store(IoError::Full)) => {
                tally.add("updates interrupted", 1)
            }
            result => {
                result.unwrap();
                self.far
                    .calmly(|| lodger.app.on(&far, &far.volume(lodger.volume).unwrap()).verify());
                tally.add("replicas updated", 1);
            }
        }
    }

    fn step(&mut self, lodger: &mut Lodger, grows: bool, tally: &mut Tally) {
        match (self.rng.u8(..100), &lodger.original) {
            (0 | 1, None) => self.snapshot(lodger, tally),
            (2, None) => self.use_snapshot(lodger, tally),
            (3, None) if ["keys", "files"].contains(&lodger.volume) => {
                self.replicate(lodger, tally)
            }
            (4, None) | (0..8, Some(_)) => self.try_out(lodger, tally),
            (8, _) => self.verify(&*lodger.app),
            (9, _) => self.operator.reserve_or_release(tally),
            (10, _) => self.operator.fill_or_empty(tally),
            _ => {
                // `Client::transact` gives up at the ninth abort.
                let cuts = self.operator.appliance.get().cuts;
                self.operator.appliance.get().cuts_max = cuts + 8;
                let given_up = tally.count(log::GIVEN_UP);
                lodger.app.step(&mut self.rng, grows, tally);
                let mut appliance = self.operator.appliance.get();
                appliance.cuts_max = u64::MAX;
                let store = appliance.machine.handle.store();
                let is_full = store.used() + (1 << 20) > store.capacity();
                assert!(tally.count(log::GIVEN_UP) == given_up || is_full, "aborted without cause");
            }
        }
    }
}

fn live(seed: u64, tally: &mut Tally) {
    fastrand::seed(seed);
    let mut rng = Rng::with_seed(seed);
    let (appliance, media) =
        (start(&mut rng, seed), Media::format(&mut rng, &[256 + 40 * 64], Some(64)));
    let (client, far) = (appliance.client(), Shared::start(&mut rng, media, seed));
    let mut lodgers = ["keys", "more-keys", "files", "log"].map(|volume| {
        let (on, rng) = (&client.volume(volume).unwrap(), &mut rng);
        let app: Box<dyn App> = match volume {
            "files" => Box::new(Life::<files::Tree>::new(&client, on, rng)),
            "log" => Box::new(log::Life::new(&client, on, rng)),
            _ => Box::new(Life::<keys::Keys>::new(&client, on, rng)),
        };
        Lodger { volume, app, snapshots: Vec::new(), original: None }
    });
    let operator = Operator::new(appliance.clone(), rng.fork());
    far.get().bustle = Some(Bustle::new(rng.fork(), Vec::new()));
    (appliance.get().crashes, far.get().crashes) = (true, true);
    let mut site = Site { rng, operator, client, far, names: 0 };
    for step in 0..STEPS {
        let lodger = &mut lodgers[site.rng.usize(..4)];
        site.step(lodger, step % 500 < 300, tally);
    }
    for Lodger { app, snapshots, .. } in &lodgers {
        snapshots.iter().map(|it| &it.1).chain([app]).for_each(|it| site.verify(&**it));
    }
    site.operator.verify();
    let appliance = appliance.get();
    tally.merge(&appliance.bustle.as_ref().unwrap().tally);
    tally.merge(&site.operator.tally);
    tally.add("power cuts", appliance.cuts);
    tally.add("power cuts of the replica", site.far.get().cuts);
}

#[test]
fn every_feature_at_once_keeps_its_promises() {
    let events: [&[&str]; 5] = [
        &["power cuts", "power cuts of the replica", "cuts that lost unflushed commits"],
        &["blocks cleaned", "crashes in tasks", "devices lost", "devices replaced"],
        &["snapshots", "clones", "rollbacks", "promotions", "replicas updated"],
        &["changes kept though unanswered", "changes lost in a cut"],
        &["reservations", "stores filled", "store full", "conflicts", "commits beside others"],
    ];
    crate::run(crate::seeds(3), &events.concat(), live);
}
