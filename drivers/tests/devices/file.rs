//! Files and the kernel's block devices, over io_uring and over Linux AIO.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::libc::{SYS_io_setup, SYS_io_uring_setup};
use nix::poll::{PollFd, PollFlags};
use skink_drivers::fake::forbid;
use skink_drivers::file::{Cause, FileDevice, Interface, probe};
use skink_drivers::{Arena, Device, DeviceBlock, Errno, Io, Operation, PAGE_BYTES, Queue};

use crate::contract::contract;
use crate::rig::{BLOCKS, Rig, contents, eventually, io, run};

/// Runs `test` as it is, and again where io_uring is forbidden.
fn either_way(test: impl Fn() + Sync) {
    test();
    let confined = || {
        forbid(SYS_io_uring_setup, Errno::EPERM).unwrap();
        assert!(matches!(probe(), Ok(Interface::Aio(_))));
        test();
    };
    std::thread::scope(|scope| scope.spawn(confined).join().unwrap());
}

fn new_file() -> (FileDevice, PathBuf, tempfile::TempDir) {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = dir.path().join("device");
    (FileDevice::create(&path, BLOCKS * PAGE_BYTES as u64).unwrap(), path, dir)
}

fn wakes_within(queue: &dyn Queue, milliseconds: u16) -> bool {
    let mut fds = [PollFd::new(queue.wake_fd().unwrap(), PollFlags::POLLIN)];
    nix::poll::poll(&mut fds, milliseconds) != Ok(0)
}

/// Runs transfers as an idle reactor does: it polls only when it is woken.
fn run_asleep(queue: &mut dyn Queue, ios: Vec<Io>) {
    let (count, mut done) = (ios.len(), Vec::new());
    ios.into_iter().for_each(|io| queue.submit(io));
    queue.poll(&mut done);
    while done.len() < count {
        assert!(wakes_within(queue, 60_000), "it was never woken");
        queue.poll(&mut done);
    }
    assert!(done.iter().all(|io| io.result.is_ok()));
    assert!(!wakes_within(queue, 0), "it could not sleep again");
}

#[test]
fn a_file_keeps_the_contract_and_has_one_holder() {
    either_way(|| {
        let (device, path, dir) = new_file();
        contract(&device);
        assert!(!device.deallocates() && !device.seeks() && device.celsius().is_none());
        assert!(matches!(FileDevice::open(&path).err().unwrap().cause, Cause::InUse));
        drop(device);
        assert_eq!(FileDevice::open(&path).unwrap().blocks(), BLOCKS);
        assert!(matches!(FileDevice::open(dir.path()).err().unwrap().cause, Cause::WrongKind));
    });
}

#[test]
fn a_sleeper_is_woken_for_every_completion_and_for_nothing_else() {
    either_way(|| {
        let (device, _, _dir) = new_file();
        let Rig { arena, mut queue } = Rig::new(&device);
        for round in 0..20 {
            for (operation, count, pages) in
                [(Operation::Write, 300, 1), (Operation::Flush, 1, 0), (Operation::Read, 300, 1)]
            {
                let blocks = round * 50..round * 50 + count;
                run_asleep(
                    &mut *queue,
                    blocks.map(|at| io(&arena, operation, at, pages)).collect(),
                );
            }
        }
    });
}

#[test]
fn a_read_fails_where_a_file_has_been_cut_short() {
    either_way(|| {
        let (device, path, _dir) = new_file();
        let mut rig = Rig::new(&device);
        let file = std::fs::File::options().write(true).open(path).unwrap();
        for bytes in [10 * 4096, 9 * 4096 + 100] {
            file.set_len(bytes).unwrap();
            let reads = [0, 8, 16].map(|at| io(&rig.arena, Operation::Read, at, 4));
            let done = run(&mut *rig.queue, reads.into());
            assert_eq!([0, 1, 2].map(|at| done[at].result.is_ok()), [true, false, false]);
        }
    });
}

#[test]
fn reads_reach_every_part_of_a_large_arena() {
    let (device, _, _dir) = new_file();
    assert_eq!(Rig::new(&device).each(Operation::Write, 0..100), [Ok(()); 100]);
    let arena = Arena::new(34_000).unwrap();
    arena.populate();
    let (mut queue, mut allocator) = (device.queue(&arena).unwrap(), arena.allocator());
    // Some of these lie across two of the buffers that the ring has been given.
    let read = |_| {
        Io::new(Operation::Read, DeviceBlock(0), (0..100).map(|_| allocator.take()).collect(), 0)
    };
    for done in run(&mut *queue, (0..340).map(read).collect()) {
        assert_eq!(done.result, Ok(()));
        assert!([0, 99].iter().all(|&at| *done.pages[at] == contents(at as u64)));
    }
}

#[test]
fn with_neither_interface_the_error_names_both() {
    let confined = || {
        forbid(SYS_io_uring_setup, Errno::ENOSYS).unwrap();
        forbid(SYS_io_setup, Errno::EAGAIN).unwrap();
        new_file().0.queue(&Arena::new(1).unwrap()).err().unwrap().to_string()
    };
    let error = std::thread::spawn(confined).join().unwrap();
    assert!(error.contains("io_uring_disabled") && error.contains("fs.aio-max-nr"), "{error}");
}

fn named_by(variable: &str) -> PathBuf {
    std::env::var_os(variable).unwrap().into()
}

fn discard_all(device: &dyn Device) {
    let mut rig = Rig::new(device);
    let all = Operation::Deallocate(device.blocks() as u32);
    assert_eq!(rig.each(all, 0..1), [Ok(())]);
}

/// `image` is the file behind the device.
fn discards_end_before_they_are_reported(device: &dyn Device, image: &Path) {
    let stored = || image.metadata().unwrap().blocks() / 8;
    let mut rig = Rig::new(device);
    for _ in 0..5 {
        assert_eq!(rig.each(Operation::Write, 0..400), [Ok(()); 400]);
        assert_eq!([rig.flush(), rig.read(0), rig.read(399)], [Ok(()); 3]);
        let before = stored();
        let discard = |at| io(&rig.arena, Operation::Deallocate(32), at, 0);
        run_asleep(&mut *rig.queue, (32..352).step_by(32).map(discard).collect());
        assert!(stored() + 300 <= before, "{before} blocks, and then {}", stored());
        assert_eq!([rig.read(31), rig.read(352)], [Ok(()); 2]);
    }
    // A queue that is dropped waits for its discard too.
    rig.queue.submit(io(&rig.arena, Operation::Deallocate(device.blocks() as u32), 0, 0));
    rig.queue.poll(&mut Vec::new());
    drop(rig);
    assert!(stored() < 16);
}

#[test]
#[ignore = "runs in the guest"]
fn a_loop_device_keeps_the_contract_and_is_trimmed() {
    either_way(|| {
        let device = FileDevice::open(&named_by("SKINK_LOOP")).unwrap();
        assert!(device.deallocates());
        contract(&device);
        discards_end_before_they_are_reported(&device, &named_by("SKINK_LOOP_IMAGE"));
    });
}

#[test]
#[ignore = "runs in the guest"]
fn a_virtio_disk_keeps_the_contract_and_does_not_seek() {
    either_way(|| {
        let device = FileDevice::open(&named_by("SKINK_VIRTIO")).unwrap();
        assert!(device.deallocates() && !device.seeks());
        contract(&device);
        discard_all(&device);
    });
}

#[test]
#[ignore = "runs in the guest"]
fn the_kernels_drives_are_known_by_their_heat_and_their_spin() {
    let [ssd, disk] =
        ["SKINK_SSD", "SKINK_DISK"].map(|it| FileDevice::open(&named_by(it)).unwrap());
    assert!(disk.seeks() && !ssd.seeks() && ssd.report().is_none());
    eventually(|| ssd.celsius().is_some());
    // QEMU's is always at 323 K.
    assert_eq!(ssd.celsius(), Some(49));
}
