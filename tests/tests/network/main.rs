//! The real NVMe/TCP target and data plane, under simulated hosts and networks.
//!
//! `SKINK_SEEDS=17` replays one seed, and `SKINK_SEEDS=0..100000` runs a range.

mod cable;
mod crowds;
mod host;
mod ledger;
mod limits;
mod model;
mod queue;
mod work;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;
use std::time::Duration;

use fastrand::Rng;
use host::{Flood, Habits};
use ledger::Limit;
use queue::DEPTH;
use work::Kind;
use world::{LIMITED, Tally, World};

const OPENINGS: usize = 3;

fn seeds(usual: u64) -> Range<u64> {
    let Ok(text) = std::env::var("SKINK_SEEDS") else { return 0..usual };
    match text.split_once("..") {
        Some((first, end)) => first.parse().unwrap()..end.parse().unwrap(),
        None => text.parse().map(|seed| seed..seed + 1).unwrap(),
    }
}

fn milliseconds(rng: &mut Rng, range: Range<u64>) -> Duration {
    Duration::from_millis(rng.u64(range))
}

fn any_limit(rng: &mut Rng) -> Limit {
    match rng.u8(..8) {
        0..3 => Limit::Iops(rng.u64(20..300)),
        _ => Limit::Bandwidth(rng.u64(2 << 20..8 << 20)),
    }
}

fn any_flood(rng: &mut Rng) -> Flood {
    let kind = std::iter::repeat_with(|| Kind::any(rng))
        .find(|kind| !matches!(kind, Kind::Flush | Kind::Zero | Kind::Discard))
        .unwrap();
    let most = if matches!(kind, Kind::Read) { 1 << 20 } else { 192 << 10 };
    let bytes = rng.choice([16 << 10, 128 << 10, most]).unwrap();
    Flood { kind, volume: LIMITED[rng.usize(..2)], bytes, depth: DEPTH }
}

/// One steady host, up to two that flood a limited volume, and up to three that fail.
fn add_hosts(world: &mut World, rng: &mut Rng) {
    let usual = |rng: &mut Rng| Habits {
        queues: rng.u32(1..=2),
        works_every: Some(milliseconds(rng, 10..60)),
        has_line: rng.bool(),
        ..Habits::default()
    };
    world.add_host(usual(rng));
    for _ in 0..rng.u8(..=2) {
        world.add_host(Habits { flood: Some(any_flood(rng)), ..usual(rng) });
    }
    for _ in 0..rng.u8(1..=3) {
        let has_bad_network = rng.u8(..4) > 0;
        // What these leave unanswered has not run, so it is not held against the volume.
        let kind = rng.choice([Kind::Read, Kind::SolicitedWrite]).unwrap();
        let flood = (rng.u8(..3) == 0).then(|| Flood {
            kind,
            volume: LIMITED[0],
            bytes: 32 << 10,
            depth: DEPTH,
        });
        let dies_every = Some(milliseconds(rng, 50..1000));
        world.add_host(Habits { has_bad_network, flood, dies_every, ..usual(rng) });
    }
}

fn live(seed: u64) -> Tally {
    let rng = &mut Rng::with_seed(!seed);
    let mut world = World::new(seed, rng.usize(1..=4));
    for _ in 0..OPENINGS {
        LIMITED.into_iter().for_each(|volume| world.limit(volume, any_limit(rng)));
        add_hosts(&mut world, rng);
        world.run(milliseconds(rng, 1..1500));
        if rng.bool() {
            world.limit(LIMITED[rng.usize(..2)], any_limit(rng));
            world.run(milliseconds(rng, 1..1000));
        }
        if rng.u8(..3) == 0 {
            world.dismiss_hosts();
        }
        world.crash(rng.u8(..4) > 0, rng.usize(1..=4));
    }
    world.scene.tally
}

#[test]
fn hosts_that_stall_split_and_die_lose_nothing_and_stop_nobody() {
    let mut tally = Tally::new();
    for seed in seeds(100) {
        let run = catch_unwind(|| live(seed));
        let run = run.unwrap_or_else(|_| panic!("failed; replay with SKINK_SEEDS={seed}"));
        run.into_iter().for_each(|(event, count)| *tally.entry(event).or_default() += count);
    }
    println!("{tally:#?}");
    let events: [&[&str]; 5] = [
        &["reads", "writes in capsules", "solicited writes", "discards", "flushes"],
        &["compares", "fused pairs", "mismatches", "transactions", "bad digests"],
        &["stalls", "deaths", "hosts dropped", "late deliveries", "retries"],
        &["answers past a flood", "dismissals"],
        &["kills", "power cuts", "cuts that lost unflushed writes"],
    ];
    if std::env::var("SKINK_SEEDS").is_err() {
        events
            .concat()
            .iter()
            .for_each(|it| assert!(tally.contains_key(it), "no run reached: {it}"));
    }
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(live(3), live(3));
}
