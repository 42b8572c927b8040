//! More connections on one core than it has pages for.

use std::time::Duration;

use crate::host::{Flood, Habits};
use crate::ledger::Limit;
use crate::work::Kind;
use crate::world::{FREE, LIMITED, World};

fn crowd(kind: Kind, bytes: usize, depth: usize) -> Habits {
    let flood = Some(Flood { kind, volume: FREE[0], bytes, depth });
    Habits { queues: 10, flood, has_line: true, ..Habits::default() }
}

fn bystander(extra_seconds: u64) -> Habits {
    let (works_every, extra_patience) =
        (Some(Duration::from_millis(50)), Duration::from_secs(extra_seconds));
    Habits { queues: 1, works_every, extra_patience, ..Habits::default() }
}

#[test]
fn a_crowd_that_hangs_with_the_pages_is_dropped_and_stops_nobody() {
    let kinds = [
        (Kind::Read, 1 << 20, 8),
        (Kind::SolicitedWrite, 256 << 10, 4),
        (Kind::Write, 128 << 10, 1),
    ];
    for (seed, (kind, bytes, depth)) in (0..).zip(kinds) {
        let mut world = World::new(seed, 1);
        world.limit(LIMITED[0], Limit::Bandwidth(1 << 20));
        let parking = Flood { kind: Kind::Write, volume: LIMITED[0], bytes: 128 << 10, depth: 100 };
        world.add_host(Habits { flood: Some(parking), ..bystander(3) });
        (0..8).for_each(|_| world.add_host(Habits { hangs: true, ..crowd(kind, bytes, depth) }));
        world.run(Duration::from_secs(17));
        assert!(!world.scene.tally.contains_key("hosts dropped"), "the bystander was");
        assert!(world.connections() < 60, "{kind:?}: {} of 90 are left", world.connections());
        world.dismiss_hosts();
    }
}

/// The first halves of the pairs alone could take every page, and so could the writes.
#[test]
fn a_crowd_of_writers_neither_deadlocks_nor_starves_readers() {
    for (seed, (kind, depth)) in (0..).zip([(Kind::CompareAndWrite, 1), (Kind::Write, 2)]) {
        let (mut world, extra_patience) = (World::new(seed, 1), Duration::from_secs(4));
        (0..70).for_each(|_| {
            world.add_host(Habits { extra_patience, ..crowd(kind, 128 << 10, depth) })
        });
        world.run(Duration::from_millis(30));
        let reads = Flood { kind: Kind::Read, volume: FREE[1], bytes: 16 << 10, depth: 1 };
        world.add_host(Habits { queues: 1, flood: Some(reads), ..Habits::default() });
        let has = |world: &World, event, least| {
            world.scene.tally.get(event).is_some_and(|&count| count >= least)
        };
        let written = if kind == Kind::Write { "writes in capsules" } else { "mismatches" };
        while !has(&world, written, 1500) {
            world.run(Duration::from_millis(1));
        }
        assert!(
            has(&world, "reads", 10) && !has(&world, "hosts dropped", 1),
            "{:?}",
            world.scene.tally
        );
        world.dismiss_hosts();
    }
}
