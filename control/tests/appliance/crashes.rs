//! `kill -9`, a full store and a failing device, under load.

use std::time::Duration;

use skink_drivers::nvme::{Command, Status, log, nvm};

use crate::cells::{Cells, kills};
use crate::harness::{Appliance, Host, MIB, Site, status};

#[test]
fn kills_lose_no_acknowledged_write_while_the_log_wraps() {
    let (site, mut rng) = (Site::new(), fastrand::Rng::new());
    site.ok("volume resize v --size 128M");
    let mut cells = Cells::new();
    let first_cpu = format!("--cores {}", skink_dataplane::available_cpus()[0]);
    for _ in 0..kills(30) {
        if rng.u8(..4) == 0 {
            let mut starting = site
                .command("serve --listen 127.0.0.1:0")
                .stdout(std::process::Stdio::null())
                .spawn()
                .unwrap();
            std::thread::sleep(Duration::from_millis(rng.u64(..150)));
            starting.kill().unwrap();
            starting.wait().unwrap();
        }
        let appliance = site.serve(if rng.bool() { &first_cpu } else { "" });
        let mut host = appliance.host();
        cells.verify(&mut host);
        let commands = rng.usize(1000..4000);
        cells.churn(&mut host, &mut rng, commands);
        drop(appliance);
    }
    cells.verify(&mut site.serve("").host());
    site.ok("check");
    let lifetime = &site.json("status")["lifetime"];
    assert!(
        lifetime["device_blocks_written"].as_u64().unwrap() > 3 * 128 * 256
            && lifetime["blocks_moved"] != 0
    );
}

#[test]
fn a_full_store_says_so_and_recovers_by_discard() {
    let site = Site::new();
    site.ok("volume resize v --size 1G");
    let appliance = site.serve("");
    let mut host = appliance.host();
    let refused = (0..128)
        .find(|mebibyte| host.send(nvm::WRITE, mebibyte * 256, &vec![1; MIB]) != Status::SUCCESS)
        .unwrap();
    assert!(refused * 5 >= 128 * 4 - 5);
    assert_eq!(host.send(nvm::WRITE, refused * 256, &vec![1; MIB]), Status::CAPACITY_EXCEEDED);
    drop(appliance);
    let appliance = site.serve("");
    let mut host = appliance.host();
    assert_eq!(host.read(refused * 256 - 1, 8192), [[1; 4096], [0; 4096]].concat());
    assert_eq!(host.discard(&[(0, 256 * 50)]), Status::SUCCESS);
    (0..50).for_each(|mebibyte| host.write((200 + mebibyte) * 256, &vec![2; MIB]));
}

#[test]
fn a_failed_write_turns_the_store_read_only_and_says_why() {
    let site = Site::new();
    let appliance = site.serve("");
    let mut host = appliance.host();
    host.write(0, &[1; 4096]);
    // From now on the kernel fails every write past the first block of the file.
    let limit = std::process::Command::new("prlimit")
        .args(["--fsize=4096", "--pid", &appliance.process.id().to_string()])
        .status();
    assert!(limit.unwrap().success());
    assert_eq!(host.send(nvm::WRITE, 1, &[2; 4096]), Status::WRITE_FAULT);
    assert_eq!(
        status(host.queue.run(Command::new(nvm::FLUSH, 1, [0; 3]), &[], 0)),
        Status::WRITE_FAULT
    );
    assert_eq!(host.read(0, 8192), [[1; 4096], [0; 4096]].concat());
    assert_eq!(host.session.log_page(log::HEALTH, 0, 512).unwrap()[0], 1 << 3);
    assert!(site.json("status")["read_only"].as_str().unwrap().contains("a.img failed a write"));
    site.fails("volume create w --size 1M", 1, "read-only");
    assert_eq!(Appliance::terminate(appliance), Some(1));
    site.serve("").host().write(1, &[2; 4096]);
}

#[test]
fn a_dead_connection_cannot_overwrite_its_retry() {
    let site = Site::new();
    let appliance = site.serve("");
    let options = appliance.options();
    for round in 1..=40 {
        let mut doomed = Host::connect(&options);
        for token in 0..120 {
            doomed.queue.submit(token, doomed.command(nvm::WRITE, 0, 16384), &[0xdd; 16384], 0);
        }
        doomed.queue.poll(|_| {}).unwrap();
        drop(doomed);
        let mut host = Host::connect(&options);
        host.write(0, &[round; 16384]);
        std::thread::sleep(Duration::from_millis(5));
        assert_eq!(host.read(0, 16384), [round; 16384]);
    }
}

#[test]
fn a_full_store_takes_discards_of_parts_of_blocks() {
    let site = Site::new();
    site.ok("volume create sectors --size 1G --block-size 512");
    let appliance = site.serve("");
    let mut host = appliance.host();
    (host.nsid, host.shift) = (2, 9);
    let mut next = 0;
    for bytes in [MIB, 4096] {
        while host.send(nvm::WRITE, next, &vec![1; bytes]) == Status::SUCCESS {
            next += bytes as u64 / 512;
        }
    }
    assert_eq!(host.discard(&[(7, 10)]), Status::SUCCESS);
    assert_eq!(host.read(8, 4096), [0; 4096]);
}

#[test]
fn a_store_on_a_read_only_file_system_can_still_be_read() {
    let site = Site::new();
    site.feed("write v --offset 0", b"kept");
    let script = r#"mount --bind -o ro a.img a.img && "$0" check >&2 && ! echo x | "$0" write v && "$0" read v --length 4"#;
    let mut shell = std::process::Command::new("unshare");
    shell.args([
        "--user",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        script,
        env!("CARGO_BIN_EXE_skink"),
    ]);
    assert_eq!(
        shell.current_dir(site.path("")).env_remove("SKINK_DIR").output().unwrap().stdout,
        b"kept"
    );
}
