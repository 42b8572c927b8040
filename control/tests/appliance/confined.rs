//! The binary where io_uring is forbidden, or has no memory to lock.

use std::process::Command as Process;

use nix::libc::{SYS_io_setup, SYS_io_uring_setup};
use skink_drivers::Errno;
use skink_drivers::fake::forbid;
use skink_drivers::nvme::{Command, Status, nvm};

use crate::harness::{Appliance, MIB, Site, random_bytes, status};

/// On a thread of its own, since a filter cannot be taken off.
fn without_io_uring(errno: Errno, test: impl FnOnce() + Send + 'static) {
    let confined = move || {
        forbid(SYS_io_uring_setup, errno).unwrap();
        test();
    };
    std::thread::spawn(confined).join().unwrap();
}

fn mirror() -> Site {
    let site = Site::empty();
    site.ok("format --link a.img:128M,b.img:128M --ram-cache 1M");
    site.ok("volume create v --size 64M");
    site
}

/// Dropping an appliance kills it.
fn writes_survive_kills(site: &Site, serve: impl Fn() -> Appliance) {
    let mut data = vec![0; 8 * MIB];
    for flushes in [true, false, true] {
        let appliance = serve();
        let mut host = appliance.host();
        for (chunk, block) in data.chunks_mut(MIB / 4).zip((0..).step_by(64)) {
            assert!(host.read(block, chunk.len()) == chunk);
            chunk.copy_from_slice(&random_bytes(chunk.len()));
            host.write(block, chunk);
        }
        if flushes {
            let flushed = host.queue.run(Command::new(nvm::FLUSH, 1, [0; 3]), &[], 0);
            assert_eq!(status(flushed), Status::SUCCESS);
        }
        drop(appliance);
    }
    assert!(site.ok("read v --length 8M") == data);
    site.ok("check");
}

#[test]
fn it_falls_back_to_linux_aio_and_says_so_once() {
    // The last is the answer of a kernel that counts rings against the memlock limit.
    for errno in [Errno::EPERM, Errno::ENOSYS, Errno::ENOMEM] {
        without_io_uring(errno, || {
            let site = mirror();
            writes_survive_kills(&site, || site.serve_with_log(""));
            assert_eq!(site.file("log").matches("using Linux AIO").count(), 1);
            assert_eq!(site.json("doctor")["io_uring"], false);
            assert!(site.text("doctor").contains("note: using Linux AIO"));
        });
    }
}

#[test]
fn with_linux_aio_forbidden_too_it_names_both() {
    let site = Site::new();
    without_io_uring(Errno::EPERM, move || {
        forbid(SYS_io_setup, Errno::EPERM).unwrap();
        site.fails("serve --listen 127.0.0.1:0", 1, "need io_uring or Linux AIO");
        site.fails("doctor", 1, "problems mended");
    });
}

/// Kernels differ in whether a ring counts against the limit: none, some or all of them may fit.
#[test]
fn it_serves_under_a_low_memlock_limit() {
    for bytes in [0, 64 << 10] {
        let site = mirror();
        writes_survive_kills(&site, || {
            let mut command = Process::new("prlimit");
            command.arg(format!("--memlock={bytes}"));
            if nix::unistd::geteuid().is_root() {
                command.args(["setpriv", "--bounding-set=-ipc_lock", "--inh-caps=-ipc_lock"]);
            }
            command.args([env!("CARGO_BIN_EXE_skink"), "serve", "--listen", "127.0.0.1:0"]);
            command.current_dir(site.path(".")).env_remove("SKINK_DIR");
            Appliance::start(command)
        });
    }
}
