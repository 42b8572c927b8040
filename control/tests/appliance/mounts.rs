//! The file system through FUSE. These need /dev/fuse, and root or fusermount3.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Seek, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{MIB, Site, eventually, random_bytes};

struct Mount(Child, PathBuf);

impl Mount {
    fn new(site: &Site, words: &str, name: &str) -> Self {
        fs::create_dir_all(site.path(name)).unwrap();
        let mut process = site
            .command(&format!("fs mount {words} {name}"))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let ready = BufReader::new(process.stdout.take().unwrap()).lines().next();
        assert!(ready.expect("it was not mounted").unwrap().starts_with("mounted on"));
        Self(process, site.path(name))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.1.join(name)
    }

    fn free(&self) -> u64 {
        nix::sys::statvfs::statvfs(&self.1).unwrap().blocks_free() * 4096
    }

    fn stop(mut self) {
        kill(Pid::from_raw(self.0.id() as i32), Signal::SIGTERM).unwrap();
        assert!(self.0.wait().unwrap().success());
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
        let _ = Command::new("fusermount3").arg("-uzq").arg(&self.1).output();
    }
}

fn formatted() -> Site {
    let site = Site::new();
    site.ok("fs format v");
    site
}

#[test]
fn it_behaves_as_a_file_system_with_no_appliance_running() {
    let (site, data) = (formatted(), random_bytes(3 * MIB));
    let mount = Mount::new(&site, "v", "a");
    let empty = mount.free();
    fs::create_dir_all(mount.path("d/e")).unwrap();
    fs::write(mount.path("d/file"), &data).unwrap();
    fs::hard_link(mount.path("d/file"), mount.path("hard")).unwrap();
    std::os::unix::fs::symlink("d/file", mount.path("soft")).unwrap();
    fs::set_permissions(mount.path("hard"), fs::Permissions::from_mode(0o640)).unwrap();
    let file = File::options().read(true).write(true).open(mount.path("soft")).unwrap();
    file.set_len(MIB as u64 + 1).and_then(|()| file.set_len(1 << 40)).unwrap();
    file.set_modified(std::time::UNIX_EPOCH - std::time::Duration::new(5, 7)).unwrap();
    let seen = fs::metadata(mount.path("d/file")).unwrap();
    assert_eq!(
        (seen.mode(), seen.nlink(), seen.blocks(), seen.mtime()),
        (0o100640, 2, 257 * 8, -6)
    );
    assert_eq!(site.text("fs ls v /"), "d\nhard\nsoft");
    assert!(
        fs::rename(mount.path("d"), mount.path("d/e/f")).is_err()
            && fs::remove_dir(mount.path("d")).is_err()
    );

    fs::rename(mount.path("soft"), mount.path("hard")).unwrap();
    fs::remove_dir_all(mount.path("d")).unwrap();
    let mut two = [9; 2];
    file.read_exact_at(&mut two, MIB as u64).and_then(|()| file.write_all_at(b"still", 0)).unwrap();
    assert_eq!((two, file.metadata().unwrap().nlink()), ([data[MIB], 0], 0));
    assert!(mount.free() < empty - MIB as u64);
    drop(file);
    eventually(|| mount.free() == empty - 4096);
    mount.stop();
    assert_eq!(site.json("fs check v")["files"], 2);
    site.ok("snapshot create v@frozen");
    let frozen = Mount::new(&site, "v@frozen", "a");
    assert_eq!(fs::read_link(frozen.path("hard")).unwrap(), Path::new("d/file"));
    assert_eq!(
        fs::write(frozen.path("new"), b"").unwrap_err().kind(),
        std::io::ErrorKind::ReadOnlyFilesystem
    );
}

#[test]
fn two_mounts_stay_consistent() {
    let site = formatted();
    let appliance = site.serve("");
    let mounts = [
        Mount::new(&site, "v", "a"),
        Mount::new(&site, &format!("v --target {}", appliance.address), "b"),
    ];
    fs::write(mounts[0].path("turn"), [0; 20_000]).unwrap();
    let race = |mount: &Mount, own: u8| {
        let mut log = File::options().append(true).create(true).open(mount.path("log")).unwrap();
        let mut won = 0;
        for round in 0..60 {
            log.write_all(&[own; 10]).unwrap();
            won += u32::from(File::create_new(mount.path(&format!("prize{round}"))).is_ok());
            fs::write(mount.path(&format!("draft{own}")), [own; 20_000]).unwrap();
            fs::rename(mount.path(&format!("draft{own}")), mount.path("turn")).unwrap();
            let turn = fs::read(mount.path("turn")).unwrap();
            assert!(turn == [turn[0]; 20_000]);
        }
        won
    };
    let won = std::thread::scope(|scope| {
        let other = scope.spawn(|| race(&mounts[1], 2));
        race(&mounts[0], 1) + other.join().unwrap()
    });
    let log = fs::read(mounts[1].path("log")).unwrap();
    assert_eq!((won, log.len(), log.iter().filter(|&&it| it == 1).count()), (60, 1200, 600));

    let (mut open, mut text) = (File::open(mounts[0].path("log")).unwrap(), String::new());
    fs::write(mounts[1].path("log"), "new")
        .and_then(|()| fs::remove_file(mounts[1].path("log")))
        .unwrap();
    assert!(!mounts[0].path("log").exists());
    open.rewind().and_then(|()| open.read_to_string(&mut text)).unwrap();
    assert_eq!(text, "new");
    site.ok("fs check v");
    // Once their leases have ended, only the open one is left of those that lost their names.
    eventually(|| site.json("fs check v")["files"] == 63);
    assert_eq!(open.metadata().unwrap().len(), 3);
}

#[test]
fn git_clones_onto_it_while_the_appliance_is_killed() {
    let site = formatted();
    let mut appliance = site.serve("");
    let (listen, mount) = (format!("--listen {}", appliance.address), Mount::new(&site, "v", "a"));
    let git = |directory: &Path, words: &str| {
        let mut command = Command::new("git");
        command.env("GIT_CONFIG_GLOBAL", "/dev/null").current_dir(directory);
        command
            .args(["-c", "user.name=test", "-c", "user.email=test@example.com"])
            .args(words.split(' '));
        command
    };
    let origin = site.path("origin");
    for number in 0..300 {
        fs::create_dir_all(origin.join(format!("{}", number % 17))).unwrap();
        fs::write(origin.join(format!("{}/{number}", number % 17)), random_bytes(number * 100))
            .unwrap();
    }
    ["init -q", "add .", "commit -qm all"]
        .iter()
        .for_each(|words| assert!(git(&origin, words).status().unwrap().success()));
    let mut clone = git(&mount.1, "clone -q --no-local ../origin copy").spawn().unwrap();
    for files in [10, 60, 150] {
        eventually(|| site.json("fs check v")["files"].as_u64() > Some(files));
        drop(appliance);
        appliance = site.serve(&listen);
    }
    assert!(clone.wait().unwrap().success());
    drop(mount);
    let mount = Mount::new(&site, "v", "a");
    assert!(git(&mount.path("copy"), "fsck --strict --no-progress").status().unwrap().success());
    assert_eq!(git(&mount.path("copy"), "status --porcelain").output().unwrap().stdout, b"");
    site.ok("fs check v");
}

#[test]
fn an_open_file_outlasts_an_outage_and_an_older_transactions_unlink() {
    let site = formatted();
    let appliance = site.serve("");
    site.feed("fs put v /file", b"kept");
    let tx = site.text("tx begin");
    site.ok(&format!("fs rm v /file --tx {tx}"));
    let mounts = ["a", "b"].map(|name| Mount::new(&site, "v", name));
    let mut file = File::open(mounts[0].path("file")).unwrap();
    site.fails(&format!("tx commit {tx}"), 3, "conflict");

    fs::remove_file(mounts[1].path("file")).unwrap();
    // The first mount comes back last, and finds that all leases have ended.
    let [appliance, first] =
        [&appliance.process, &mounts[0].0].map(|it| Pid::from_raw(it.id() as i32));
    [appliance, first].into_iter().for_each(|process| kill(process, Signal::SIGSTOP).unwrap());
    for (seconds, process) in [(32, appliance), (1, first)] {
        std::thread::sleep(std::time::Duration::from_secs(seconds));
        kill(process, Signal::SIGCONT).unwrap();
        site.feed("fs put v /other", b"");
    }
    assert_eq!(std::io::read_to_string(&mut file).unwrap(), "kept");
}

#[test]
fn replacing_a_file_leaves_the_room_that_deleting_needs() {
    let site = Site::new();
    site.ok("volume create s --size 1M");
    site.ok("fs format s");
    let mount = Mount::new(&site, "s", "a");
    fs::write(mount.path("small"), b"x").unwrap();
    assert!(
        fs::write(mount.path("rest"), vec![1; mount.free() as usize]).is_ok() && mount.free() == 0
    );
    assert!(!site.run("fs put s /small", &[1; 100_000]).status.success());
}

#[test]
fn a_mount_follows_its_appliance_to_another_port_and_can_be_stopped_while_it_waits() {
    let site = formatted();
    let first = site.serve("");
    let mut mount = Mount::new(&site, "v", "a");
    fs::write(mount.path("file"), b"kept").unwrap();
    drop(first);
    let second = site.serve("");
    assert_eq!(fs::read(mount.path("file")).unwrap(), b"kept");
    drop(second);
    kill(Pid::from_raw(mount.0.id() as i32), Signal::SIGTERM).unwrap();
    eventually(|| mount.0.try_wait().unwrap().is_some());
}
