//! Devices that come late or change their names, and signals.

use std::fs;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::{Background, Site, eventually, isolated, signal, system};

const SERVE: &str = "serve --listen 127.0.0.1:0";

fn mirrored() -> Site {
    let site = Site::empty();
    site.ok("format --link a.img:128M,b.img:128M --ram-cache 1M");
    site
}

/// Puts the site's folder `dev` in the place of /dev, for an isolated test.
fn replace_dev(site: &Site) {
    fs::create_dir_all(site.path("dev/disk/by-id")).unwrap();
    fs::write(site.path("dev/null"), "").unwrap();
    system(&format!("mount --bind {} /dev", site.path("dev").display()));
}

#[test]
fn a_side_that_comes_late_stays_in_its_mirror() {
    let site = mirrored();
    fs::rename(site.path("b.img"), site.path("away")).unwrap();
    let run = tempfile::tempdir().unwrap();
    let manager = UnixDatagram::bind(run.path().join("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut serve = site.command(&format!("{SERVE} --device-wait 1min"));
    serve.env("NOTIFY_SOCKET", run.path().join("notify"));
    serve.stdout(std::process::Stdio::null()).stderr(fs::File::create(site.path("log")).unwrap());
    let _appliance = Background(serve.spawn().unwrap());
    let is_told = |start: &str| {
        let mut message = [0; 256];
        manager.recv(&mut message).unwrap();
        message.starts_with(start.as_bytes())
    };
    assert!(is_told("EXTEND_TIMEOUT_USEC=") && is_told("EXTEND_TIMEOUT_USEC="));
    fs::rename(site.path("away"), site.path("b.img")).unwrap();
    while !is_told("READY=1") {}
    assert!(site.file("log").contains("b.img has appeared"));
    assert_eq!(site.json("status")["warnings"], json!([]));
}

/// The most seconds that `serve` says it will wait.
fn patience(site: &Site, options: &str) -> u32 {
    let _appliance = site.spawn(&format!("{SERVE} {options}"), "log");
    site.await_text("log", "to appear");
    let log = site.file("log");
    log.split("waiting up to ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
}

#[test]
fn only_a_drive_that_is_still_trusted_is_waited_for_long() {
    let site = mirrored();
    fs::remove_file(site.path("b.img")).unwrap();
    assert!(patience(&site, "") <= 6);
    symlink("/dev/disk/by-id/never-plugged-in", site.path("b.img")).unwrap();
    assert!((7..=60).contains(&patience(&site, "")));
    let settings = site.file("skink-data/skink.toml") + "device-wait = '1h'\n";
    fs::write(site.path("skink-data/skink.toml"), settings).unwrap();
    assert!(patience(&site, "") > 3000);

    drop(site.serve_with_log("--device-wait 300ms"));
    assert!(site.file("log").contains("b.img did not appear"));
    assert!(site.text("status").contains("degraded"));
    assert!(patience(&site, "") <= 6);
}

#[test]
fn names_that_change_at_a_reboot_get_a_warning() {
    isolated(|| {
        let site = Site::empty();
        replace_dev(&site);
        for name in ["sda", "vdb1", "nvme0n1", "sdc"] {
            fs::File::create(format!("/dev/{name}")).unwrap().set_len(128 << 20).unwrap();
        }
        for (link, name) in [("wwn-0x1", "sda"), ("ata-first", "sda"), ("ata-third", "sdc")] {
            symlink(format!("../../{name}"), format!("/dev/disk/by-id/{link}")).unwrap();
        }
        for (words, stable) in [
            ("format --link /dev/sda", "/dev/disk/by-id/ata-first"),
            ("import /dev/sda", "/dev/disk/by-id/ata-first"),
            ("link add /dev/vdb1", "a name under /dev/disk"),
            ("device replace /dev/vdb1 /dev/nvme0n1", "/dev/nvme0n1 may be another disk"),
        ] {
            let notes = site.notes(words);
            assert!(notes.contains(stable) && notes.matches("reboot").count() == 1, "{notes}");
        }
        assert!(!site.notes("link add /dev/disk/by-id/ata-third").contains("warning"));
    });
}

#[test]
fn a_link_with_fewer_copies_gets_a_warning() {
    let site = mirrored();
    assert!(!site.notes("link add c.img:128M,d.img:128M").contains("warning"));
    assert!(site.notes("link add e.img:128M").contains("link 2 is less redundant"));
    let notes = site.notes("format --force --link a.img+b.img --link c.img,d.img");
    assert!(notes.contains("link 0 is less redundant") && !notes.contains("link 1"));
    assert!(!Site::new().notes("link add b.img:128M").contains("warning"));
}

#[test]
fn a_hangup_ends_neither_the_appliance_nor_a_sender_nor_a_mount() {
    let (site, replica) = (Site::new(), Site::new());
    site.ok("volume create r --size 1M");
    site.ok("fs format v");
    fs::create_dir(site.path("mnt")).unwrap();
    let (appliance, second) = (site.serve_with_log(""), replica.serve(""));
    let sender = site.spawn(&format!("replicate r --to {} --follow", second.address), "sender");
    let mut mount = site.spawn("fs mount v mnt", "mount");
    site.await_text("sender", "has version");
    site.await_text("mount", "mounted on");
    for (process, log) in [(&appliance.process, "log"), (&sender.0, "sender"), (&mount.0, "mount")]
    {
        signal(process, Signal::SIGHUP);
        site.await_text(log, "got SIGHUP");
    }
    fs::write(site.path("mnt/file"), "kept").unwrap();
    assert_eq!(site.ok("fs cat v /file"), b"kept");
    site.feed("write r", b"sent");
    eventually(|| replica.ok("read r --length 4") == b"sent");
    signal(&mount.0, Signal::SIGTERM);
    assert!(mount.0.wait().unwrap().success());
    assert_eq!(appliance.terminate(), Some(0));
}
