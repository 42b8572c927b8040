//! Crowds at a volume's limit.

use std::time::Duration;

use fastrand::Rng;
use skink_dataplane::{Begun, Change, Intent, IntentKind, Intents, Isolation, Op, Settings};
use skink_tests::machine::{Machine, Media};
use skink_tests::name;

use crate::host::{Flood, Habits};
use crate::ledger::Limit;
use crate::queue::DEPTH;
use crate::work::Kind;
use crate::world::{LIMITED, World};

const VOLUME: usize = LIMITED[0];
const BANDWIDTH: u64 = 4 << 20;

fn flooding(kind: Kind, bytes: usize, queues: u32) -> Habits {
    Habits {
        queues,
        flood: Some(Flood { kind, volume: VOLUME, bytes, depth: DEPTH }),
        ..Habits::default()
    }
}

/// Each flood alone is more than a core has pages for. The hosts check their own waits.
#[test]
fn floods_of_every_kind_get_their_limit_and_keep_nobody_waiting() {
    use Kind::*;
    let (works_every, span) = (Some(Duration::from_millis(50)), Duration::from_secs(3));
    for (seed, kind) in (0..).zip([Read, Write, SolicitedWrite, CompareAndWrite, Transaction]) {
        let mut world = World::new(seed, 1);
        world.limit(VOLUME, Limit::Bandwidth(BANDWIDTH));
        (0..3).for_each(|_| world.add_host(Habits { works_every, ..flooding(kind, 128 << 10, 4) }));
        world.add_host(Habits { queues: 1, works_every, ..Habits::default() });
        world.run(span);
        let spent = world.scene.ledgers[VOLUME].spent;
        assert!(spent > span * 9 / 10, "{kind:?} got only {spent:?} of its allowance");
        assert!(world.scene.tally["answers past a flood"] > 100);
        world.dismiss_hosts();
        world.crash(true, 1);
    }
}

#[test]
fn no_core_starves_another_of_a_limit() {
    let mut world = World::new(0, 4);
    world.limit(VOLUME, Limit::Iops(2000));
    (0..6).for_each(|_| world.add_host(flooding(Kind::Read, 4096, 1)));
    world.run(Duration::from_secs(2));
    let answers: Vec<_> = world.hosts.iter().map(|host| host.limited_answers).collect();
    assert!(answers.iter().all(|&count| count > 4000 / 6 / 3), "{answers:?}");
}

#[test]
fn hanging_up_before_the_answers_does_not_defeat_a_limit() {
    for (seed, kind) in (0..).zip([Kind::Write, Kind::Transaction]) {
        let (mut world, bandwidth) = (World::new(seed, 2), 256 << 10);
        world.limit(VOLUME, Limit::Bandwidth(bandwidth));
        let dies_every = Some(Duration::from_millis(50));
        let habits = flooding(kind, 128 << 10, 1);
        world.add_host(Habits { dies_every, has_bad_network: true, has_line: true, ..habits });
        world.run(Duration::from_secs(5));
        // A minute's allowance, one queue's worth beyond it, and the time that has passed, twice.
        let most = 60 * bandwidth + (16 << 20) + 2 * 6 * bandwidth;
        let written = world.machine.handle.store().lifetime().bytes_written;
        assert!((1..most).contains(&written) && world.scene.tally["deaths"] > 50, "{written}");
    }
}

#[test]
fn ops_in_local_mode_that_wait_for_limits_keep_no_other_call_waiting() {
    let media = Media::format(&mut Rng::with_seed(0), &[32 << 10], None);
    let machine = &mut Machine::open(&media, Settings::default(), 0).unwrap();
    let free = machine.create("free", 1 << 20, false);
    let set = |volume, limit: Limit| Change::Set {
        name: name(&format!("v{volume}")),
        tuning: limit.tuning(),
    };
    let (mut held, mut volumes) = (Vec::new(), Vec::new());
    for number in 0..12 {
        let volume = machine.create(&format!("v{number}"), 1 << 20, false);
        machine.change(set(number, Limit::Bandwidth(1)));
        machine.read(volume, 0..1 << 20).unwrap();
        held.extend([(); 3].map(|()| machine.handle.read(volume, 0..1 << 20)));
        volumes.push(volume);
    }
    for _ in 0..6000 {
        held.push(machine.handle.write(volumes[0], 0, vec![1]));
        machine.step();
    }
    for _ in 0..1100 {
        let begun =
            machine.wait(machine.handle.start(Op::Begin { isolation: Isolation::Snapshot }));
        let Begun { handle, version } = Begun::decode(&begun.unwrap()).unwrap();
        let list = vec![Intent { kind: IntentKind::Overwrite, volume: volumes[1], bytes: 0..4096 }];
        let intents = Intents {
            isolation: Isolation::Snapshot,
            version,
            list,
            stamp: None,
            data: &[2; 4096],
        };
        held.push(machine.handle.start(Op::Commit { handle, intents: intents.encode() }));
    }
    machine.write(free, 0, &vec![3; 1 << 20]).unwrap();
    assert!(machine.read(free, 0..1 << 20).unwrap() == vec![3; 1 << 20]);
    assert!(held.iter().all(|call| call.poll().is_none()));
    (0..12).for_each(|number| machine.change(set(number, Limit::None)));
    held.into_iter().for_each(|call| drop(machine.wait(call).unwrap()));
}
