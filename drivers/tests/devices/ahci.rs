//! The SATA driver against a fake that is strict, and that fails as hardware does.

use std::sync::Arc;

use skink_drivers::ahci::{AhciDevice, Controller};
use skink_drivers::fake::{Ahci, Fake, Medium, SataDisk, SataFault};
use skink_drivers::{Arena, Device, Errno, Operation};

use crate::contract::contract;
use crate::rig::{BLOCKS, HASTY, Rig, eventually};

const PORT: u8 = 3;
const BAD_CRC: SataFault = SataFault::Fail(0x84);

/// Fails the test if the driver has broken a rule.
struct Watched(Arc<Fake<Ahci>>);

impl Drop for Watched {
    fn drop(&mut self) {
        assert!(
            std::thread::panicking() || self.0.board().bus.breaches.is_empty(),
            "{:?}",
            self.0.board().bus.breaches
        );
    }
}

impl Watched {
    fn new(tune: impl FnOnce(&mut SataDisk)) -> Self {
        let [mut disk, other] = [(); 2].map(|()| SataDisk::new(Medium::new(BLOCKS, 512)));
        tune(&mut disk);
        Self(Fake::new(Ahci::new([(PORT, disk), (31, other)])).unwrap())
    }

    fn start(&self) -> Arc<Controller> {
        Controller::start(self.0.clone(), HASTY).unwrap()
    }

    fn device(&self) -> AhciDevice {
        self.start().disk("fake", PORT).unwrap()
    }

    fn with<T>(&self, work: impl FnOnce(&mut SataDisk) -> T) -> T {
        work(self.0.board().model.disks.get_mut(&PORT).unwrap())
    }
}

#[test]
fn it_keeps_the_contract_with_48_bit_addresses_either_sector_and_any_depth() {
    for (sector_bytes, queues, slots, deepest) in
        [(512, true, 32, 32), (4096, true, 8, 8), (512, false, 32, 1)]
    {
        let fake = Watched::new(|it| {
            (it.medium, it.queues) = (Medium::new(1 << 44, sector_bytes), queues)
        });
        fake.0.board().model.slots = slots;
        contract(&fake.device());
        assert_eq!(fake.with(|it| (it.deepest, it.medium.peek((1 << 56) - 4096))), (deepest, 0xff));
    }
}

#[test]
fn a_bad_sector_fails_its_read_alone_with_or_without_the_log() {
    for (has_error_log, queues) in [(true, true), (false, true), (true, false)] {
        let fake = Watched::new(|it| {
            (it.has_error_log, it.queues, it.bad_sector) = (has_error_log, queues, Some(163))
        });
        let mut rig = Rig::new(&fake.device());
        assert_eq!(rig.each(Operation::Write, 0..40), [Ok(()); 40]);
        let expected: Vec<_> =
            (0..40).map(|block| if block == 20 { Err(Errno::EIO) } else { Ok(()) }).collect();
        assert_eq!(rig.each(Operation::Read, 0..40), expected);
        assert_eq!(fake.with(|it| it.resets == 1), has_error_log);
        assert_eq!(rig.flush(), Ok(()));
    }
}

#[test]
fn faults_on_the_cable_and_hangs_are_retried_but_not_for_ever() {
    for (fault, failure) in [(BAD_CRC, Errno::EIO), (SataFault::Hang, Errno::ENODEV)] {
        let fake = Watched::new(|it| it.faults.extend([fault; 2]));
        let mut rig = Rig::new(&fake.device());
        assert_eq!(rig.each(Operation::Write, 0..40), [Ok(()); 40]);
        assert_eq!(rig.each(Operation::Read, 0..40), [Ok(()); 40]);
        assert_eq!(rig.flush(), Ok(()));
        fake.with(|it| it.faults.extend([fault; 3]));
        assert_eq!(rig.write(1), Err(failure));
        assert!(!fake.with(|it| it.is_busy()));
    }
}

#[test]
fn no_flush_vouches_for_a_cache_that_may_have_been_lost() {
    for (is_dirty, fault) in
        [(true, SataFault::Fail(0x04)), (true, SataFault::Blink), (false, SataFault::Blink)]
    {
        let fake = Watched::new(|_| {});
        let mut rig = Rig::new(&fake.device());
        assert_eq!(
            [rig.write(1), rig.flush(), if is_dirty { rig.write(2) } else { rig.read(1) }],
            [Ok(()); 3]
        );
        fake.with(|it| it.faults.push_back(fault));
        assert_eq!([rig.flush().is_err(), rig.flush().is_err()], [is_dirty; 2]);
        assert_eq!(rig.read(1), Ok(()));
    }
}

#[test]
fn a_flush_may_take_longer_than_a_write_and_so_may_the_last_one() {
    let fake = Watched::new(|it| it.flush_time = HASTY.tick * 55);
    let device = fake.device();
    let mut rig = Rig::new(&device);
    assert_eq!([rig.write(1), rig.flush(), rig.write(2)], [Ok(()); 3]);
    assert_eq!(device.report().unwrap().recoveries, 0);
    drop((rig, device));
    eventually(|| fake.0.board().bus.released);
    assert!(!fake.with(|it| it.medium.is_dirty()));
}

#[test]
fn pages_may_be_larger_than_4_kib() {
    let fake = Watched::new(|_| {});
    fake.0.board().bus.page_bytes = 64 << 10;
    let mut rig = Rig::new(&fake.device());
    assert_eq!([rig.write(1), rig.read(1)], [Ok(()); 2]);
}

#[test]
fn a_drive_that_is_pulled_or_swapped_is_given_up_and_the_other_ports_go_on() {
    let troubles: [fn(&mut SataDisk); 2] = [
        |disk| disk.is_attached = false,
        |disk| {
            disk.serial = "other";
            disk.faults.push_back(SataFault::Blink);
        },
    ];
    for trouble in troubles {
        let fake = Watched::new(|_| {});
        let controller = fake.start();
        let [mut rig, mut other] =
            [PORT, 31].map(|port| Rig::new(&controller.disk("fake", port).unwrap()));
        fake.with(trouble);
        assert_eq!(rig.each(Operation::Write, 0..50), [Err(Errno::ENODEV); 50]);
        assert_eq!([other.write(1), other.flush()], [Ok(()); 2]);
    }
}

#[test]
fn a_controller_that_is_removed_or_recalled_is_given_up() {
    let troubles: [fn(&Fake<Ahci>); 2] = [|fake| fake.board().bus.removed = true, Fake::ask_back];
    for trouble in troubles {
        let fake = Watched::new(|_| {});
        let controller = fake.start();
        let rigs = [PORT, 31].map(|port| Rig::new(&controller.disk("fake", port).unwrap()));
        drop(controller);
        trouble(&fake.0);
        eventually(|| fake.0.board().bus.released);
        rigs.into_iter().for_each(|mut rig| assert_eq!(rig.write(1), Err(Errno::ENODEV)));
    }
}

#[test]
fn it_spins_down_only_when_allowed_and_flushes_at_the_end() {
    let fake = Watched::new(|_| {});
    let device = fake.device();
    let mut rig = Rig::new(&device);
    assert_eq!(rig.write(1), Ok(()));
    std::thread::sleep(HASTY.tick * 40);
    assert!(fake.with(|it| it.is_spinning));
    device.allow_standby(true);
    eventually(|| device.report().unwrap().standby);
    assert!(!fake.with(|it| it.is_spinning));
    device.allow_standby(false);
    assert_eq!([rig.read(1), rig.write(2)], [Ok(()); 2]);
    assert!(!device.report().unwrap().standby);
    drop((rig, device));
    eventually(|| fake.0.board().bus.released);
    assert!(fake.with(|it| it.is_spinning && !it.medium.is_dirty()));
}

#[test]
fn what_cannot_be_used_is_refused_with_its_cause() {
    let fake = Watched::new(|it| it.is_attached = false);
    fake.0.board().model.is_wide = false;
    fake.0.board().bus.next = (1 << 32) - (1 << 20);
    let controller = fake.start();
    let refusal = |port| controller.disk("fake", port).err().unwrap().to_string();
    assert_eq!(
        [refusal(0), refusal(PORT)],
        ["there is no such port; it has 3, 31", "no drive answers on that port"]
    );
    let device = controller.disk("fake", 31).unwrap();
    assert!(
        device.queue(&Arena::new(1).unwrap()).err().unwrap().to_string().contains("only 4 GiB")
    );
}

#[test]
fn a_sector_that_takes_too_long_fails_its_read_alone_even_if_the_link_is_slow_to_return() {
    let fake = Watched::new(|it| (it.bad_sector, it.is_slow_to_fail) = (Some(8), true));
    let mut rig = Rig::new(&fake.device());
    assert_eq!(rig.each(Operation::Write, 0..3), [Ok(()); 3]);
    fake.with(|it| it.deaf_resets = 2);
    assert_eq!(rig.each(Operation::Read, 0..3), [Ok(()), Err(Errno::EIO), Ok(())]);
    assert_eq!([rig.read(1), rig.read(2), rig.flush()], [Err(Errno::EIO), Ok(()), Ok(())]);
}

#[test]
fn a_loss_of_power_during_recovery_is_noticed() {
    let fake = Watched::new(|it| (it.bad_sector, it.blinks_in_recovery) = (Some(8), true));
    let mut rig = Rig::new(&fake.device());
    assert_eq!(
        [rig.write(2), rig.read(1), rig.flush()],
        [Ok(()), Err(Errno::EIO), Err(Errno::EIO)]
    );
}
