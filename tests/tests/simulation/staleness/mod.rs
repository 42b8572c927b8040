//! Older versions, sessions and replication, through the client library. Each answer is checked against
//! the recorded states of the volume.

mod cluster;
mod ledger;

use std::panic::catch_unwind;
use std::time::Duration;

use cluster::{Cluster, PRIMARY, REPLICA, Shared};
use fastrand::Rng;
use ledger::{BLOCKS, Blocks, Ledger};
use skink_client::{
    Bounds, Client, Consistency, Error, IoError, Replicator, Session, Stamp, Volume,
};
use skink_dataplane::Safeguard;

use crate::tally::Tally;

const LEVELS: [Consistency; 7] = [
    Consistency::Strong,
    Consistency::ReadMyWrites,
    Consistency::MonotonicReads,
    Consistency::BoundedAge(Duration::from_millis(20)),
    Consistency::BoundedAge(Duration::from_secs(2)),
    Consistency::BoundedVersions(5),
    Consistency::Eventual,
];

struct Life {
    rng: Rng,
    cluster: Shared,
    client: Client,
    volume: Volume,
    /// Each with the oldest version that it may be shown of each block.
    sessions: Vec<(Consistency, Session, [u64; BLOCKS])>,
    /// How many versions, and seconds; and whether the store has room for them.
    keeps: (u32, u32, bool),
}

impl Life {
    fn new(seed: u64, sabotage: Option<Safeguard>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let cluster = Shared::new(Cluster::new(rng.fork(), sabotage));
        let keeps = [
            (0, 0, true),
            (4, 0, true),
            (60, 0, true),
            (0, 1, true),
            (u32::MAX, 0, false),
            (10, 500, false),
        ][rng.usize(..6)];
        cluster.get().primary().keep("v", keeps.0, keeps.1);
        let client = cluster.client(PRIMARY);
        let volume = client.volume("v").unwrap();
        let mut life = Self { rng, cluster, client, volume, sessions: Vec::new(), keeps };
        life.cluster.get().write_one_in = [3, 50, 500][life.rng.usize(..3)];
        life.replicate().unwrap();
        let kept = life.rng.u32(..3);
        life.cluster.get().nodes[REPLICA].machine.keep("v", kept, 0);
        for level in LEVELS {
            let mut session = Session::new(&life.client, &life.volume, level).unwrap();
            if life.rng.bool() {
                session.add_replica(&life.cluster.client(REPLICA)).unwrap();
            }
            life.sessions.push((level, session, [0; BLOCKS]));
        }
        life.cluster.get().crash_one_in = 4000;
        life
    }

    fn count(&self, event: &'static str, happened: bool) {
        self.cluster.get().tally.add(event, happened.into());
    }

    /// What `check` finds in the ledger, or in one that a crash has undone during the call.
    fn find<T>(&self, check: impl Fn(&Ledger) -> Option<T>) -> Option<T> {
        let mut cluster = self.cluster.get();
        cluster.finish_write();
        cluster.undone.iter().chain([&cluster.ledger]).find_map(check)
    }

    fn some_version(&mut self) -> u64 {
        let ledger = &self.cluster.get().ledger;
        let reach = [3, 70, 700][self.rng.usize(..3)];
        (ledger.behind(self.rng.usize(..reach), false) + self.rng.u64(..3)).saturating_sub(1)
    }

    /// Unless the store is crowded, this version and all later ones must be kept.
    fn kept_from(&self) -> u64 {
        let mut cluster = self.cluster.get();
        cluster.finish_write();
        let (versions, seconds, _) = self.keeps;
        let by_age =
            cluster.ledger.at(cluster.now.saturating_sub(Duration::from_millis(800) * seconds))[1];
        cluster.ledger.behind(versions as usize, false).min(by_age)
    }

    /// Whether the versions may have had to give way, if those from `oldest` on are left.
    fn is_crowded(&self, oldest: u64) -> bool {
        !self.keeps.2
            || self.keeps.1 > 0 && self.cluster.get().ledger.within(oldest..=u64::MAX).len() > 100
    }

    fn check_retention(&mut self) -> Result<(), Error> {
        let (oldest, latest) = self.client.versions(&self.volume)?.into_inner();
        self.count("versions given up", oldest.0 > self.kept_from());
        assert!(
            oldest.0 <= self.kept_from() || self.is_crowded(oldest.0),
            "version {} has gone too soon",
            self.kept_from()
        );
        if self.keeps.1 == 0 && self.cluster.get().undone.is_empty() {
            let states = self.cluster.get().ledger.clone();
            let kept = Ledger(states.within(oldest.0..=latest.0).to_vec());
            assert_eq!(
                kept.behind(self.keeps.0 as usize, true),
                0,
                "more versions are kept than were asked for"
            );
        }
        Ok(())
    }

    fn read_within_bounds(&mut self) -> Result<(), Error> {
        let (a, b) = (self.some_version(), self.some_version());
        let (low, high) = [(a, a), (a.min(b), a.max(b)), (a, u64::MAX)][self.rng.usize(..3)];
        let most = if self.rng.u8(..8) == 0 { BLOCKS } else { 4 };
        let blocks = self.cluster.get().choose_blocks(most);
        let read = self.client.read_cheapest(
            &self.volume,
            blocks.bytes(),
            Bounds { low: Stamp(low), high: Stamp(high) },
        )?;
        let (seen, first, last) = (
            Blocks::parse(blocks.first, &read.data),
            read.versions.start().0,
            read.versions.end().0,
        );
        assert!(first <= high && low <= last, "{first}..={last} is out of bounds");
        let fits = |ledger: &Ledger| {
            ledger.within(first..=last).iter().all(|it| it.holds(&seen)).then_some(())
        };
        assert!(
            self.find(fits).is_some(),
            "a wrong version: {first}..={last} do not have {seen:?}"
        );
        let recent = self.cluster.get().ledger.behind(2, true);
        self.count("older versions read", last < recent);
        Ok(())
    }

    /// Each content is whole, and differs from the next.
    fn check_costs(&mut self) -> Result<(), Error> {
        let blocks = self.cluster.get().choose_blocks(1);
        let costs = self.client.costs(&self.volume, blocks.bytes().start, Bounds::ANY)?;
        assert!(costs.windows(2).all(|pair| pair[1].versions.end() < pair[0].versions.start()));
        let versions = self.rng.choice(&costs).unwrap().versions.clone();
        let seen = Blocks::parse(
            blocks.first,
            &self.client.read_at(&self.volume, *versions.end(), blocks.bytes())?,
        );
        let fits = |ledger: &Ledger| {
            ledger
                .within(versions.start().0..=versions.end().0)
                .iter()
                .all(|it| it.holds(&seen))
                .then_some(())
        };
        assert!(self.find(fits).is_some(), "a wrong version: {versions:?} do not have {seen:?}");
        self.count("costs that differ", costs.iter().any(|it| it.wait != costs[0].wait));
        Ok(())
    }

    fn read_snapshot(&mut self) -> Result<(), Error> {
        let version = self.some_version();
        let mut snapshot = self.client.open_snapshot(&self.volume, Stamp(version))?;
        for _ in 0..if snapshot.is_writable() { 0 } else { 4 } {
            (0..self.rng.u32(..300)).for_each(|_| self.cluster.get().step());
            let blocks = self.cluster.get().choose_blocks(8);
            let read = snapshot.read(blocks.bytes());
            assert!(
                read != Err(IoError::Gone.into()) || self.is_crowded(version),
                "an open snapshot has gone"
            );
            let seen = Blocks::parse(blocks.first, &read?);
            let fits =
                |ledger: &Ledger| ledger.within(version..=version)[0].holds(&seen).then_some(());
            assert!(self.find(fits).is_some(), "a wrong version: {version} does not have {seen:?}");
            self.count("snapshots read", true);
        }
        snapshot.close()
    }

    fn write_snapshot(&mut self) -> Result<(), Error> {
        let edits: Vec<_> = (0..2).map(|_| self.cluster.get().choose_blocks(3)).collect();
        self.cluster.get().announce(edits.clone());
        let latest = self.cluster.get().ledger.latest();
        let version = latest + self.rng.u64(..1000).saturating_sub(200);
        let written =
            self.client.open_snapshot(&self.volume, Stamp(version)).and_then(|mut snapshot| {
                edits.iter().try_for_each(|it| snapshot.write(it.bytes().start, &it.data()))?;
                snapshot.close()
            });
        let mut cluster = self.cluster.get();
        cluster.finish_write();
        if written.is_ok() {
            assert!(
                cluster.ledger.latest() == version
                    && (version > latest || !cluster.undone.is_empty())
            );
            cluster.promise();
            cluster.tally.add("versions chosen", 1);
        }
        written
    }

    fn write_in_session(&mut self) -> Result<(), Error> {
        let (level, session, floors) = &mut self.sessions[self.rng.usize(..3)];
        let edit = self.cluster.get().choose_blocks(3);
        self.cluster.get().announce(vec![edit.clone()]);
        let written =
            session.write(edit.bytes().start, &edit.data()).and_then(|()| self.client.flush());
        let mut cluster = self.cluster.get();
        cluster.finish_write();
        // A connection that has seen a crash between a write and its flush fails every later flush.
        match written {
            Err(Error::Unflushed) => {}
            written => written.map(|()| cluster.promise())?,
        }
        if *level == Consistency::ReadMyWrites && cluster.undone.is_empty() {
            floors[edit.range()]
                .fill(cluster.ledger.explain(std::slice::from_ref(&edit), 0).unwrap());
        }
        Ok(())
    }

    fn read_in_session(&mut self) -> Result<(), Error> {
        let at = self.rng.usize(..LEVELS.len());
        let wanted: Vec<_> =
            (0..self.rng.usize(1..4)).map(|_| self.cluster.get().choose_blocks(3)).collect();
        let cluster = self.cluster.get();
        let (latest, low) = (
            cluster.ledger.latest(),
            match LEVELS[at] {
                Consistency::Strong => cluster.ledger.latest(),
                Consistency::BoundedAge(age) => {
                    cluster.ledger.at(cluster.now.saturating_sub(age))[0]
                }
                Consistency::BoundedVersions(count) => cluster.ledger.behind(count as usize, true),
                _ => wanted
                    .iter()
                    .flat_map(Blocks::range)
                    .map(|block| self.sessions[at].2[block])
                    .max()
                    .unwrap(),
            },
        );
        drop(cluster);
        let seen: Vec<_> = self.sessions[at].1.read_together(|reader| {
            wanted
                .iter()
                .map(|it| Ok(Blocks::parse(it.first, &reader.read(it.bytes())?)))
                .collect::<Result<_, Error>>()
        })?;
        // What a power cut has undone is no longer owed to anyone.
        let is_undone =
            !self.cluster.get().undone.is_empty() || self.cluster.get().ledger.latest() < low;
        let found = self.find(|ledger| ledger.explain(&seen, if is_undone { 0 } else { low }));
        let found = found
            .unwrap_or_else(|| panic!("{:?} is broken: none from {low} has {seen:?}", LEVELS[at]));
        self.count(
            "stale reads in sessions",
            self.find(|ledger| ledger.explain(&seen, latest)).is_none(),
        );
        for (block, content) in seen.iter().flat_map(|it| it.range().zip(&it.contents)) {
            let alone = [Blocks { first: block, contents: vec![*content] }];
            if LEVELS[at] == Consistency::MonotonicReads && !is_undone {
                let first = self.find(|ledger| ledger.explain(&alone, self.sessions[at].2[block]));
                self.sessions[at].2[block] = first.unwrap().min(found);
            }
        }
        Ok(())
    }

    fn replicate(&mut self) -> Result<(), Error> {
        let (replica, before) = (self.cluster.client(REPLICA), self.cluster.get().ledger.latest());
        let mut replicator = Replicator::new(&self.client, &replica, "v", "sim")?;
        replicator.save_progress_every(self.rng.u64(1..40) * 4096);
        let catalog = self.cluster.get().nodes[REPLICA].machine.handle.store().catalog();
        let round = catalog.volumes().next().and_then(|it| it.replica.as_ref()?.round);
        // Without its snapshot, the round in progress has to be undone.
        let snapshots = self.cluster.get().primary().volumes();
        let sent = snapshots.iter().find(|it| round.is_some_and(|round| round.snapshot == it.uuid));
        if let Some(sent) = sent.filter(|_| self.rng.u8(..4) == 0) {
            skink_client::Snapshots::delete(&mut self.cluster, &sent.full_name())?;
            self.count("rounds abandoned", true);
        }
        self.count("rounds resumed", round.is_some_and(|round| round.done > 0));
        let version = replicator.update(&mut self.cluster.clone(), |_, _| {})?.version;
        let volume = replica.volume("v")?;
        let seen = Blocks::parse(0, &replica.read_at(&volume, version, 0..volume.size)?);
        let cluster = self.cluster.get();
        assert!(version.0 >= before || !cluster.undone.is_empty(), "the replica is not up to date");
        assert!(
            cluster.ledger.within(version.0..=version.0)[0].holds(&seen),
            "the replica differs"
        );
        Ok(())
    }

    fn run(mut self, tally: &mut Tally) {
        for _ in 0..500 {
            self.cluster.get().undone.clear();
            let result = match self.rng.u8(..40) {
                0..3 => self.replicate(),
                3..5 => self.write_snapshot(),
                5..7 => self.read_snapshot(),
                7..10 => self.write_in_session(),
                10..12 => self.check_costs(),
                12..14 => self.check_retention(),
                14 => {
                    self.cluster.get().leap(Duration::from_millis(self.rng.u64(..3000)));
                    continue;
                }
                15..26 => self.read_within_bounds(),
                _ => self.read_in_session(),
            };
            match result {
                Ok(()) | Err(Error::Connection(_) | Error::InDoubt(_) | Error::Aborted) => {}
                Err(Error::Unflushed) => self.count("crashes noticed by a flush", true),
                Err(Error::Store(IoError::Gone)) => self.count("gone", true),
                Err(Error::Store(IoError::NotYet)) => self.count("not yet", true),
                Err(Error::Store(IoError::Superseded)) => self.count("superseded", true),
                Err(error) => panic!("a call failed without cause: {error:?}"),
            }
        }
        tally.merge(&self.cluster.get().tally);
    }
}

#[test]
fn every_guarantee_holds_through_cleaning_and_power_cuts() {
    let mut tally = Tally::default();
    for seed in crate::seeds(24) {
        let run = std::panic::AssertUnwindSafe(|| Life::new(seed, None).run(&mut tally));
        assert!(catch_unwind(run).is_ok(), "failed; replay with SKINK_SEEDS={seed}");
    }
    println!("{tally:#?}");
    if std::env::var("SKINK_SEEDS").is_err() {
        tally.assert_covers(&[
            "blocks cleaned",
            "crashes of the primary",
            "versions undone",
            "versions given up",
        ]);
        tally.assert_covers(&[
            "older versions read",
            "costs that differ",
            "snapshots read",
            "versions chosen",
        ]);
        tally.assert_covers(&[
            "gone",
            "not yet",
            "superseded",
            "stale reads in sessions",
            "reads from the replica",
        ]);
        tally.assert_covers(&[
            "rounds resumed",
            "rounds abandoned",
            "reads during a round",
            "crashes noticed by a flush",
        ]);
    }
}

#[test]
fn dropping_versions_before_a_checkpoint_says_so_is_caught() {
    let attempt = |seed| {
        catch_unwind(|| {
            Life::new(seed, Some(Safeguard::CheckpointBeforeExpiry)).run(&mut Tally::default())
        })
        .err()
    };
    let panic = (0..200).find_map(attempt).expect("the simulator missed it");
    let message = panic.downcast_ref::<String>().unwrap();
    assert!(
        ["after recovery", "a wrong version", "Corrupt"].iter().any(|it| message.contains(it)),
        "{message}"
    );
}
