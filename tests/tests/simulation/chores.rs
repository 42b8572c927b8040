//! The shapes of a store, and what an operator does to them while it serves.

use fastrand::Rng;
use skink_dataplane::{Array, Member, Pending, ScrubReport, TaskError, Topology};
use skink_drivers::sim::SimDevice;
use skink_drivers::{Device, Operation};

use crate::machine::{Machine, Media};
use crate::tally::Tally;

/// The blocks of each device of a link.
fn random_array(rng: &mut Rng, blocks: u64, sides: usize) -> Array<u64> {
    let columns = [1, 1, 1, 2, 3][rng.usize(..5)];
    let mut column = |_| (0..sides).map(|_| 256 + 32 + blocks / columns + rng.u64(..40)).collect();
    Array((0..columns).map(&mut column).collect())
}

pub fn random_topology(rng: &mut Rng, segment_blocks: u64, segments: u64) -> Topology<u64> {
    let (count, sides) = (rng.u64(1..=3), [1, 1, 2, 2, 2, 3][rng.usize(..6)]);
    let mut link = |_| {
        let blocks = (segments / count + 1 + rng.u64(..3)) * segment_blocks;
        random_array(rng, blocks, sides)
    };
    let links = (0..count).map(&mut link).collect();
    let meta = vec![256 + rng.u64(1..12) * segment_blocks; rng.usize(1..=2)];
    Topology {
        links,
        meta: rng.bool().then(|| Array(vec![meta])),
        cache: rng.bool().then(|| 256 + rng.u64(..1000)),
    }
}

/// Kills one side of each mirror, and returns how many that makes.
pub fn kill_sides(rng: &mut Rng, media: &Media, columns: &[Vec<Member>]) -> u64 {
    let mirrors = columns.iter().filter(|sides| sides.len() > 1);
    mirrors.map(|sides| media.device(rng.choice(sides).unwrap()).set_dead(true)).count() as u64
}

pub struct Chore {
    name: &'static str,
    pending: Pending<ScrubReport, TaskError>,
    /// A new device that dies on the way, and after how many steps.
    failing: Option<(SimDevice, u32)>,
    crashes: u32,
}

impl Chore {
    /// It leaves `doomed`, and its mirror, in the store.
    pub fn start(
        rng: &mut Rng,
        media: &mut Media,
        machine: &Machine,
        doomed: Option<&Member>,
        segment_blocks: u64,
    ) -> Self {
        let (topology, handle, mut failing) = (machine.topology(), &machine.handle, None);
        let member = rng.choice(topology.iter().collect::<Vec<_>>()).unwrap();
        let (name, pending) = match rng.u8(..8) {
            0..2 if topology.iter().count() < 20 => {
                let (blocks, sides) =
                    (rng.u64(500..2500).max(4 * segment_blocks), topology.links[0].copies());
                let link = random_array(rng, blocks, sides)
                    .map(|&blocks| media.attach(blocks, rng.u64(..)));
                ("links added", handle.add_link(&link, false))
            }
            0..5 if doomed.is_none() => (
                "links removed",
                handle.remove_link(rng.choice(&topology.links).unwrap().0[0][0].id),
            ),
            0..7 => {
                let member = topology
                    .iter()
                    .find(|it| it.health != skink_dataplane::Health::Good)
                    .unwrap_or(member);
                let largest = media.devices.iter().map(Device::blocks).max().unwrap();
                let new = media.attach(largest, rng.u64(..));
                if rng.u8(..6) == 0 && topology.cache.as_ref() != Some(member) {
                    failing = Some((media.devices.last().unwrap().clone(), rng.u32(..10)));
                }
                ("devices replaced", handle.replace(member.id, new, false))
            }
            _ if rng.bool() => ("upgrades", handle.upgrade()),
            _ => ("scrubs", handle.scrub()),
        };
        media.devices.iter().for_each(|device| drop(device.take_history()));
        Self { name, pending, failing, crashes: 0 }
    }

    /// Mostly while labels are being written.
    pub fn wants_crash(&mut self, rng: &mut Rng, media: &Media) -> bool {
        let is_label = |(operation, blocks): &(Operation, std::ops::Range<u64>)| {
            *operation == Operation::Write && [0, 64].contains(&blocks.start)
        };
        let labelling = media.devices[0].take_history().iter().any(is_label);
        let wanted = labelling || self.crashes < 2 && rng.u16(..1500) == 0;
        self.crashes += u32::from(wanted);
        wanted
    }

    /// Returns whether it has finished.
    pub fn poll(&mut self, tally: &mut Tally) -> bool {
        if let Some((device, steps)) = &mut self.failing {
            *steps = steps.saturating_sub(1);
            device.set_dead(*steps == 0);
        }
        match self.pending.poll() {
            None => return false,
            Some(Ok(report)) => {
                assert_eq!(report.bad, []);
                tally.add(self.name, 1);
            }
            Some(Err(TaskError::NoRoom | TaskError::LastLink)) => tally.add("removals refused", 1),
            Some(Err(TaskError::RecruitFailed { .. })) if self.failing.is_some() => {
                tally.add("recruits failed", 1)
            }
            Some(Err(error)) => panic!("{}: {error}", self.name),
        }
        true
    }
}
