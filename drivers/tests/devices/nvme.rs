//! The NVMe driver against a fake that is strict, and that fails as hardware does.

use std::sync::Arc;
use std::time::Duration;

use skink_drivers::fake::{Fake, Medium, Nvme, NvmeFault};
use skink_drivers::nvme::Status;
use skink_drivers::pci::DriveError;
use skink_drivers::ssd::{Controller, NvmeDevice};
use skink_drivers::{Arena, Device, Errno, Operation};

use crate::contract::contract;
use crate::rig::{BLOCKS, HASTY, Rig, eventually, io};

/// Fails the test if the driver has broken a rule.
struct Watched(Arc<Fake<Nvme>>);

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
    fn new(tune: impl FnOnce(&mut Nvme)) -> Self {
        let mut model = Nvme::new(Medium::new(BLOCKS, 512));
        tune(&mut model);
        Self(Fake::new(model).unwrap())
    }

    fn start(&self) -> Result<Arc<Controller>, DriveError> {
        Controller::start("fake", self.0.clone(), HASTY)
    }

    fn device(&self) -> NvmeDevice {
        self.start().unwrap().namespace("fake", 1).unwrap()
    }

    fn with<T>(&self, work: impl FnOnce(&mut Nvme) -> T) -> T {
        work(&mut self.0.board().model)
    }
}

#[test]
fn it_keeps_the_contract_with_either_format_and_with_small_limits() {
    for (sector_bytes, mdts, entries_max) in
        [(512, 0, 1024), (4096, 1, 2), (512, 5, 7), (4096, 9, 64)]
    {
        let fake = Watched::new(|it| {
            it.namespaces.insert(1, Medium::new(1 << 40, sector_bytes));
            (it.mdts, it.entries_max) = (mdts, entries_max);
        });
        contract(&fake.device());
        assert_eq!(fake.with(|it| it.namespaces[&1].peek((1 << 52) - 4096)), 0xff);
        assert_eq!(
            fake.with(|it| [299, 300, 399, 400].map(|at| it.namespaces[&1].peek(at * 4096))),
            [43, 0, 0, 144]
        );
    }
}

#[test]
fn doorbells_may_be_far_apart_and_ring_once_for_a_batch() {
    for stride in [1, 10] {
        let fake = Watched::new(|it| it.stride = stride);
        let mut rig = Rig::new(&fake.device());
        assert_eq!(rig.each(Operation::Write, 0..100), [Ok(()); 100]);
        assert_eq!(fake.with(|it| (it.commands, it.submission_doorbells)), (100, 1));
    }
}

#[test]
fn a_slow_controller_is_waited_for_as_long_as_it_asks() {
    let fake = Watched::new(|it| {
        (it.delay, it.timeout) = (Duration::from_millis(1200), 4);
        it.leave_starting();
    });
    assert_eq!(Rig::new(&fake.device()).write(1), Ok(()));

    let fake = Watched::new(|it| it.delay = Duration::from_secs(1000));
    assert!(fake.start().err().unwrap().to_string().contains("did not become ready"));
    assert!(fake.0.board().bus.released);
}

#[test]
fn it_waits_for_the_longer_of_the_two_times_that_a_controller_gives() {
    for (timeout, ready_timeout) in [(0, 4), (4, 0)] {
        let fake = Watched::new(|it| {
            (it.timeout, it.ready_timeout) = (timeout, Some(ready_timeout));
            it.delay = Duration::from_millis(1200);
        });
        assert_eq!(Rig::new(&fake.device()).write(1), Ok(()));
    }
}

#[test]
fn it_suits_a_controller_that_wants_whole_pages_of_admin_commands() {
    assert_eq!(Rig::new(&Watched::new(|it| it.admin_multiple = 64).device()).write(1), Ok(()));
}

#[test]
fn pages_may_be_larger_than_4_kib() {
    let fake = Watched::new(|_| {});
    fake.0.board().bus.page_bytes = 64 << 10;
    let mut rig = Rig::new(&fake.device());
    assert_eq!([rig.write(1), rig.read(1)], [Ok(()); 2]);
}

#[test]
fn any_status_that_allows_it_is_retried_but_no_flush_that_may_have_run() {
    const DO_NOT_RETRY: u16 = 1 << 14;
    let fake = Watched::new(|_| {});
    let mut rig = Rig::new(&fake.device());
    let mut attempt = |operation, status, times| {
        fake.with(|it| (it.commands, it.faults) = (0, vec![NvmeFault::Fail(status); times].into()));
        (rig.each(operation, 1..2)[0], fake.with(|it| it.commands))
    };
    // Errors of the transfer, the controller, the media and the path, and one of a vendor's.
    for code in [0x04, 0x06, 0x22, 0x280, 0x281, 0x300, 0x7c0] {
        for operation in [Operation::Write, Operation::Read] {
            assert_eq!(attempt(operation, Status(code), 2), (Ok(()), 3));
            assert_eq!(attempt(operation, Status(code), 3), (Err(Errno::EIO), 3));
            assert_eq!(attempt(operation, Status(code | DO_NOT_RETRY), 1), (Err(Errno::EIO), 1));
        }
        assert_eq!(attempt(Operation::Flush, Status(code), 1), (Err(Errno::EIO), 1));
    }
    for status in [Status::NAMESPACE_NOT_READY, Status::FORMAT_IN_PROGRESS] {
        assert_eq!(attempt(Operation::Flush, status, 1), (Ok(()), 2));
        let lasting = Status(status.0 | DO_NOT_RETRY);
        assert_eq!(attempt(Operation::Read, lasting, 1), (Err(Errno::EIO), 1));
    }
}

#[test]
fn namespaces_are_apart_and_have_one_holder() {
    let fake = Watched::new(|it| {
        it.namespaces.insert(7, Medium::new(100, 4096));
        it.queues_max = 2;
    });
    let controller = fake.start().unwrap();
    let devices = [1, 7].map(|nsid| controller.namespace("fake", nsid).unwrap());
    let mut rigs = [0, 1].map(|at| Rig::new(&devices[at]));
    assert_eq!([rigs[0].write(1), rigs[1].write(2)], [Ok(()); 2]);
    assert_eq!(fake.with(|it| [1, 7].map(|nsid| it.namespaces[&nsid].peek(4096))), [1, 0]);
    let refusal = |nsid| controller.namespace("fake", nsid).err().unwrap().to_string();
    assert_eq!(
        [refusal(2), refusal(7)],
        ["it has no namespace 2; it has 1, 7", "it is open already; name it once"]
    );
    assert!(devices[0].queue(&rigs[0].arena).err().unwrap().to_string().contains("fewer --cores"));

    rigs[0].queue.submit(io(&Arena::new(1).unwrap(), Operation::Write, 0, 1));
    let mut done = Vec::new();
    rigs[0].queue.poll(&mut done);
    assert_eq!(done[0].result, Err(Errno::EINVAL));
}

#[test]
fn a_stalled_command_is_aborted_and_repeated() {
    let fake = Watched::new(|it| it.faults.push_back(NvmeFault::Stall));
    let mut rig = Rig::new(&fake.device());
    assert_eq!([rig.write(1), rig.read(1), rig.flush()], [Ok(()); 3]);
    assert_eq!(fake.with(|it| (it.aborts, it.unanswered.len())), (1, 0));
}

#[test]
fn a_lost_or_wrong_completion_leads_to_a_reset_that_every_queue_survives() {
    for fault in [NvmeFault::LoseCompletion, NvmeFault::Misanswer, NvmeFault::RepeatCompletion] {
        let fake = Watched::new(|_| {});
        let device = fake.device();
        let [mut busy, mut idle] = [(); 2].map(|()| Rig::new(&device));
        assert_eq!([idle.write(50), busy.write(51)], [Ok(()); 2]);
        fake.with(|it| it.faults.push_back(fault));
        assert_eq!(busy.each(Operation::Write, 0..20), [Ok(()); 20]);
        // The pages have come back, so the controller must have forgotten the command.
        assert_eq!(fake.with(|it| (it.resets, it.unanswered.len())), (1, 0));
        assert_eq!([idle.read(0), idle.read(50), idle.flush()], [Ok(()); 3]);
        assert_eq!(device.report().unwrap().recoveries, 1);
    }
}

#[test]
fn a_command_that_is_never_answered_fails_in_the_end() {
    let fake = Watched::new(|it| it.faults.extend([NvmeFault::LoseCompletion; 3]));
    let mut rig = Rig::new(&fake.device());
    assert_eq!(rig.write(1), Err(Errno::ETIMEDOUT));
    assert_eq!(fake.with(|it| it.unanswered.len()), 0);
    assert_eq!(rig.write(1), Ok(()));
}

#[test]
fn errors_fail_their_transfer_alone_and_only_passing_ones_are_repeated() {
    let fake = Watched::new(|it| it.mdts = 1);
    let mut rig = Rig::new(&fake.device());
    let fail = |status| fake.with(|it| it.faults.push_back(NvmeFault::Fail(status)));
    fail(Status::WRITE_FAULT);
    let ios = vec![io(&rig.arena, Operation::Write, 0, 9), io(&rig.arena, Operation::Write, 9, 9)];
    let done = crate::rig::run(&mut *rig.queue, ios);
    assert_eq!([done[0].result, done[1].result], [Err(Errno::EIO), Ok(())]);
    fail(Status::NAMESPACE_NOT_READY);
    assert_eq!(rig.read(9), Ok(()));
    fail(Status::INTERNAL_ERROR);
    assert_eq!(rig.flush(), Err(Errno::EIO));
}

#[test]
fn after_a_fatal_status_it_works_again_but_no_flush_vouches_for_what_was_cached() {
    let fake = Watched::new(|_| {});
    let controller = fake.start().unwrap();
    let mut rig = Rig::new(&controller.namespace("fake", 1).unwrap());
    assert_eq!([rig.write(1), rig.flush(), rig.write(2)], [Ok(()); 3]);
    fake.with(|it| it.faults.push_back(NvmeFault::Crash));
    assert_eq!([rig.read(1), rig.flush(), rig.flush()], [Ok(()), Err(Errno::EIO), Err(Errno::EIO)]);
    assert_eq!(fake.with(|it| it.namespaces[&1].peek(2 * 4096)), 0);
    drop(rig);
    assert_eq!(Rig::new(&controller.namespace("fake", 1).unwrap()).flush(), Ok(()));
}

#[test]
fn a_drive_that_is_removed_recalled_swapped_or_stuck_is_given_up() {
    let troubles: [fn(&Fake<Nvme>); 4] = [
        |fake| fake.board().bus.removed = true,
        Fake::ask_back,
        |fake| {
            let model = &mut fake.board().model;
            model.serial = "other";
            model.crash();
        },
        |fake| {
            let model = &mut fake.board().model;
            model.leave_starting();
            model.delay = Duration::from_secs(1000);
        },
    ];
    for (number, trouble) in troubles.into_iter().enumerate() {
        let fake = Watched::new(|it| it.faults.extend([NvmeFault::LoseCompletion; 9]));
        let device = fake.device();
        let mut rig = Rig::new(&device);
        rig.queue.submit(io(&rig.arena, Operation::Read, 0, 1));
        let mut done = Vec::new();
        rig.queue.poll(&mut done);
        trouble(&fake.0);
        eventually(|| {
            rig.queue.poll(&mut done);
            !done.is_empty()
        });
        assert!(done[0].result.is_err());
        assert_eq!(rig.write(1), Err(Errno::ENODEV));
        assert!(fake.0.board().bus.released);
        assert_eq!(device.report().unwrap().warnings.len(), 1);
        // Nothing else is left to try on one that is stuck.
        fake.0.board().bus.breaches.retain(|rule| number != 3 || !rule.starts_with("CC.EN"));
    }
}

#[test]
fn it_shuts_down_in_order_when_the_last_holder_goes() {
    let fake = Watched::new(|_| {});
    let mut rig = Rig::new(&fake.device());
    assert_eq!(rig.write(1), Ok(()));
    assert!(fake.with(|it| !it.is_shut_down && it.namespaces[&1].is_dirty()));
    drop(rig);
    eventually(|| fake.0.board().bus.released);
    assert!(fake.with(|it| it.is_shut_down && !it.namespaces[&1].is_dirty()));
}

#[test]
fn its_health_is_read_and_followed() {
    let fake =
        Watched::new(|it| (it.health.temperature, it.health.percentage_used) = (313.into(), 7));
    let device = fake.device();
    let report = device.report().unwrap();
    assert_eq!(
        (report.model.as_str(), report.celsius, report.percent_worn),
        ("Fake NVMe", Some(40), Some(7))
    );
    fake.with(|it| it.health.critical_warning = 1);
    eventually(|| device.report().unwrap().warnings == ["its spare blocks are running out"]);
}

#[test]
fn transfers_fail_while_a_controller_will_not_take_its_queues_back() {
    let fake = Watched::new(|it| it.faults.push_back(NvmeFault::Crash));
    let mut rig = Rig::new(&fake.device());
    fake.with(|it| it.refuses_queues = true);
    assert_eq!(rig.write(1), Err(Errno::ETIMEDOUT));
    fake.with(|it| it.refuses_queues = false);
    assert_eq!(rig.write(1), Ok(()));
}
