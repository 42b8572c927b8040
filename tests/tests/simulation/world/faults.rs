//! What goes wrong with the media, several things at once, and how much of it may show.

use skink_dataplane::Member;
use skink_drivers::sim::{Fault, SimDevice};
use skink_drivers::{Crc, Device, DeviceBlock, Operation};

use super::World;
use crate::machine::Media;
use crate::model::{SELF_CHECKED, bytes_of};
use crate::tally::Tally;

/// Each life has a few, since they stay.
const DEAD_SECTORS_MAX: usize = 3;

/// What the faults so far may do. With none of it, nothing may show.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Damage {
    /// A transfer may fail or lie, and the store turn read-only. The medium stays sound.
    pub passing: bool,
    /// Blocks and records may be lost.
    pub lasting: bool,
    /// So may every copy of a root, a label or a page of the journal.
    pub severe: bool,
}

/// One fault, for judging what they add up to.
pub(super) struct Wound {
    member: Member,
    extent: Extent,
}

#[derive(Clone, Copy, PartialEq)]
enum Extent {
    Transfer,
    Block(DeviceBlock),
    /// One write, which is never both copies of anything.
    Write,
    Anywhere,
}

impl World {
    /// Half of the time, one near what was written lately, or is about to be.
    fn any_block(&mut self, device: &SimDevice) -> u64 {
        let recent: Vec<_> =
            device.take_history().into_iter().filter(|it| it.0 == Operation::Write).collect();
        match self
            .rng
            .choice(&recent[recent.len().saturating_sub(40)..])
            .filter(|_| self.rng.bool())
        {
            Some((_, blocks)) => {
                self.rng.u64(blocks.start..=blocks.end + 8).min(device.blocks() - 1)
            }
            None => self.rng.u64(..device.blocks()),
        }
    }

    fn any_member(&mut self) -> Member {
        let members = self.machine.columns().concat().into_iter().chain(self.machine.dispensable());
        self.rng.choice(members.collect::<Vec<_>>()).unwrap()
    }

    /// Up to four faults, in a store that is running.
    pub(super) fn inject(&mut self, tally: &mut Tally) {
        for _ in 0..[1, 1, 2, 4][self.rng.usize(..4)] {
            let member = self.any_member();
            let device = self.media.device(&member).clone();
            let block = DeviceBlock(self.any_block(&device));
            let armed = |fault, extent| (device.arm(Some(fault)), extent).1;
            let dead_sectors: usize = self.media.devices.iter().map(SimDevice::dead_sectors).sum();
            let extent = match self.rng.u8(..16) {
                0 => armed(Fault::LostWrite, Extent::Write),
                1 => armed(Fault::MisdirectedWrite, Extent::Anywhere),
                2 => armed(Fault::Misread, Extent::Transfer),
                3 => armed(Fault::Error(Operation::Read), Extent::Transfer),
                4 => armed(Fault::Error(Operation::Write), Extent::Transfer),
                5 => armed(Fault::Error(Operation::Flush), Extent::Transfer),
                6 => (device.make_unreadable(block), Extent::Block(block)).1,
                7..10 if dead_sectors < DEAD_SECTORS_MAX => {
                    tally.add("dead sectors", 1);
                    (device.kill_sector(block), Extent::Block(block)).1
                }
                10 | 11 if !self.has_crcs => self.misplace(&device, tally),
                12 => self.lose_range(&device, tally),
                _ => (device.rot(block), Extent::Block(block)).1,
            };
            self.wound(member, extent);
        }
    }

    /// The same for the `media` of one that has stopped, where damage meets the log's replay.
    pub(super) fn inject_at_rest(&mut self, media: &Media, tally: &mut Tally) {
        let member = self.any_member();
        let device = media.device(&member);
        let extent = match self.rng.u8(..4) {
            0 => {
                let block = DeviceBlock(self.any_block(device));
                (device.rot(block), Extent::Block(block)).1
            }
            _ => self.lose_range(device, tally),
        };
        self.wound(member, extent);
    }

    /// Puts some blocks in the places of others that have the same CRC32C.
    fn misplace(&mut self, device: &SimDevice, tally: &mut Tally) -> Extent {
        let crc = Crc::of(&bytes_of(&[SELF_CHECKED; 8]));
        let alike = device.find(|block| block[3] >= 0x80 && Crc::of(block) == crc);
        for _ in 0..alike.len().min(20) {
            let [from, to] = [(); 2].map(|()| *self.rng.choice(&alike).unwrap());
            device.overwrite(to, device.contents(from));
            tally.add("blocks misplaced", 1);
        }
        Extent::Write
    }

    /// A range of any size turns to zeros, or to what it held some rounds ago.
    fn lose_range(&mut self, device: &SimDevice, tally: &mut Tally) -> Extent {
        let most =
            [4, self.segment_blocks, 4 * self.segment_blocks, device.blocks()][self.rng.usize(..4)];
        let (count, within) = (self.rng.u64(1..=most), self.any_block(device));
        let first = within.saturating_sub(self.rng.u64(..count));
        let blocks = first..(first + count).min(device.blocks());
        let earlier = self.earlier.devices.iter().find(|it| it.name() == device.name());
        // With both ends, it would be an old copy of the device, which nothing on it can tell.
        let spares_an_end =
            blocks.start >= 128 || blocks.end + 256 + self.segment_blocks < device.blocks();
        match earlier.filter(|_| spares_an_end && self.rng.bool()) {
            Some(earlier) => {
                blocks.map(DeviceBlock).for_each(|at| device.overwrite(at, earlier.contents(at)))
            }
            None => device.zero(blocks),
        }
        tally.add("ranges lost", 1);
        Extent::Anywhere
    }

    fn wound(&mut self, member: Member, extent: Extent) {
        self.wounds.push(Wound { member, extent });
        let mut lasting = 0;
        for sides in self.machine.columns() {
            let wounds: Vec<_> =
                self.wounds.iter().filter(|it| sides.contains(&it.member)).collect();
            let is_spared = |side: &Member| {
                self.media.device(side).dead_sectors() == 0
                    && wounds.iter().all(|it| it.member != *side)
            };
            let is_alone = |wound: &&Wound| {
                matches!(wound.extent, Extent::Block(_))
                    && wounds.iter().filter(|it| it.extent == wound.extent).count() == 1
            };
            if sides.iter().any(is_spared) || sides.len() > 1 && wounds.iter().all(is_alone) {
                continue;
            }
            let has = |extent| wounds.iter().any(|it| it.extent == extent);
            lasting += wounds.iter().filter(|it| it.extent != Extent::Transfer).count();
            self.damage.passing |= has(Extent::Transfer);
            self.damage.severe |= has(Extent::Anywhere);
        }
        self.damage.lasting |= lasting > 0;
        let has_dead_sectors = self.media.devices.iter().any(|device| device.dead_sectors() > 0);
        self.damage.severe |= lasting > 1
            || lasting > 0 && (has_dead_sectors && self.wounds.len() > 1 || self.damage.passing);
    }
}
