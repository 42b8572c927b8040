//! Limits and fair shares, in simulated time.

use std::num::NonZeroU64;

use fastrand::Rng;
use skink_dataplane::{Change, Settings, Tuning, VolumeId};

use crate::machine::{Machine, Media};

const BLOCKS: u64 = 1024;
/// A tenth of a simulated second.
const STEPS: u32 = 10_000;

fn machine(cores: usize) -> (Machine, [VolumeId; 2]) {
    let mut settings = Settings::default();
    (settings.cores, settings.ram_cache_bytes) = (cores, 0);
    let mut machine =
        Machine::open(&Media::format(&mut Rng::with_seed(1), &[1 << 18], None), settings, 1)
            .unwrap();
    let volumes = ["a", "b"].map(|name| machine.create(name, BLOCKS * 4096, false));
    volumes
        .iter()
        .for_each(|&volume| machine.write(volume, 0, &vec![1; BLOCKS as usize * 4096]).unwrap());
    (machine, volumes)
}

fn tune(machine: &mut Machine, name: &str, change: impl FnOnce(&mut Tuning)) {
    let mut tuning = Tuning::default();
    change(&mut tuning);
    machine.change(Change::Set { name: name.parse().unwrap(), tuning });
}

/// Keeps each tenant's queue full from all cores, and returns how many requests each completed.
fn race(
    machine: &mut Machine,
    tenants: [(VolumeId, usize); 2],
    write: bool,
    steps: u32,
) -> [f64; 2] {
    let (mut rng, mut in_flight, mut completed) = (Rng::with_seed(2), [0; 2], [0.0; 2]);
    for step in 0.. {
        for (tenant, &(volume, depth)) in tenants.iter().enumerate().filter(|_| step < steps) {
            while in_flight[tenant] < depth {
                let core = rng.usize(..machine.cores.len());
                let (mut port, offset) = (machine.cores[core].port(), rng.u64(..BLOCKS) * 4096);
                let mut request = port.request(tenant as u64);
                if write {
                    port.copy_in(&mut request, volume, offset, &[2; 4096]);
                    port.commit(request);
                } else {
                    port.read(request, volume, offset..offset + 4096);
                }
                in_flight[tenant] += 1;
            }
        }
        machine.step();
        for core in &mut machine.cores {
            while let Some(request) = core.port().completion() {
                request.result().unwrap();
                in_flight[request.token as usize] -= 1;
                completed[request.token as usize] += f64::from(step < steps);
            }
        }
        if step >= steps && in_flight == [0; 2] {
            break;
        }
    }
    completed
}

#[test]
fn limits_hold_over_all_cores_and_spare_other_volumes() {
    let (mut machine, [a, b]) = machine(3);
    // Each allows 200 requests in the time, and 40 more that were saved up.
    for (iops, bandwidth, write) in
        [(2000, 0, false), (0, 2000 * 4096, true), (2000, 1 << 30, true)]
    {
        tune(&mut machine, "a", |tuning| {
            (tuning.max_iops, tuning.max_bandwidth) =
                (Some(NonZeroU64::new(iops)), Some(NonZeroU64::new(bandwidth)));
        });
        let [limited, free] = race(&mut machine, [(a, 16), (b, 16)], write, STEPS);
        assert!((180.0..=245.0).contains(&limited) && free > 1000.0, "{limited} {free}");
    }
    tune(&mut machine, "a", |tuning| {
        (tuning.max_iops, tuning.max_bandwidth) = (Some(None), Some(None))
    });
    assert!(race(&mut machine, [(a, 16), (b, 0)], true, STEPS)[0] > 1000.0);
}

#[test]
fn requests_that_a_limit_holds_go_when_it_is_lifted_or_the_store_closes() {
    let (mut machine, [a, _]) = machine(1);
    let hold = |machine: &mut Machine| {
        tune(machine, "a", |tuning| tuning.max_bandwidth = Some(NonZeroU64::new(1)));
        let [_, held] = [(); 2].map(|()| machine.handle.write(a, 0, vec![3; 4096]));
        (0..STEPS).for_each(|_| machine.step());
        assert!(held.poll().is_none());
        held
    };
    let held = hold(&mut machine);
    tune(&mut machine, "a", |tuning| tuning.max_bandwidth = Some(NonZeroU64::new(1 << 30)));
    machine.wait(held).unwrap();
    let held = hold(&mut machine);
    machine.close().unwrap();
    held.poll().unwrap().unwrap();
}

#[test]
fn a_deep_queue_gets_its_share_and_no_more() {
    for (write, shallow, deep) in [(false, 400, 4000), (true, 2500, 12_000)] {
        let (mut machine, [a, b]) = machine(1);
        let steps = if write { 600 } else { 3000 };
        let [few, many] = race(&mut machine, [(a, shallow), (b, deep)], write, steps);
        assert!((0.8..1.25).contains(&(few / many)), "{few} {many}");
        tune(&mut machine, "b", |tuning| tuning.share = 300.try_into().ok());
        let [few, many] = race(&mut machine, [(a, shallow), (b, deep)], write, steps);
        assert!((2.4..3.6).contains(&(many / few)), "{few} {many}");
    }
}
