//! Images on a file system that fails every read and write of some sectors.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use fuser::*;

use crate::harness::{MIB, Site, random_bytes};

const NAMES: [&str; 2] = ["a.img", "b.img"];
const BYTES: u64 = 128 << 20;

/// The offsets of each image's dead sectors.
type Dead = Arc<Mutex<[Vec<u64>; 2]>>;

struct Drives {
    files: [File; 2],
    dead: Dead,
}

fn attributes(ino: INodeNo) -> FileAttr {
    let (time, kind) = (
        SystemTime::UNIX_EPOCH,
        if ino.0 == 1 { FileType::Directory } else { FileType::RegularFile },
    );
    let (uid, gid) = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
    FileAttr {
        ino,
        size: BYTES,
        blocks: BYTES / 512,
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind,
        perm: 0o700,
        nlink: 1,
        uid,
        gid,
        rdev: 0,
        blksize: 4096,
        flags: 0,
    }
}

impl Drives {
    fn reach(&self, ino: INodeNo, offset: u64, length: usize) -> Result<&File, Errno> {
        let (drive, bytes) = (ino.0 as usize - 2, offset..offset + length as u64);
        let is_dead = self.dead.lock().unwrap()[drive].iter().any(|sector| bytes.contains(sector));
        if is_dead { Err(Errno::EIO) } else { Ok(&self.files[drive]) }
    }
}

impl Filesystem for Drives {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match NAMES.iter().position(|it| name == *it) {
            Some(at) => {
                reply.entry(&Duration::MAX, &attributes(INodeNo(2 + at as u64)), Generation(0))
            }
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&Duration::from_secs(600), &attributes(ino));
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut data = vec![0; length as usize];
        match self.reach(ino, offset, data.len()) {
            Ok(file) => {
                file.read_exact_at(&mut data, offset).unwrap();
                reply.data(&data)
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.reach(ino, offset, data.len()) {
            Ok(file) => {
                file.write_all_at(data, offset).unwrap();
                reply.written(data.len() as u32)
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }
}

/// The store has the images as `drives/NAME`. `NAME` is the medium behind each.
fn with_drives(link: &str, test: impl FnOnce(&Site, &dyn Fn(usize, u64))) {
    let (site, dead) = (Site::empty(), Dead::default());
    let files = NAMES.map(|name| File::create_new(site.path(name)).unwrap());
    files.iter().for_each(|file| file.set_len(BYTES).unwrap());
    std::fs::create_dir(site.path("drives")).unwrap();
    let drives = Drives { files, dead: dead.clone() };
    let _mount =
        Session::new(drives, site.path("drives"), &Config::default()).unwrap().spawn().unwrap();
    site.ok(&format!("format --link {link} --ram-cache 1M"));
    site.ok("volume create v --size 64M");
    test(&site, &|drive, offset| dead.lock().unwrap()[drive].push(offset));
}

#[test]
fn a_mirror_with_a_dead_sector_on_each_side_loses_no_block_and_no_side() {
    with_drives("drives/a.img,drives/b.img", |site, kill| {
        let data = random_bytes(4 * MIB);
        site.feed("write v", &data);
        kill(0, site.find("a.img", &data[8192..12288]));
        kill(1, site.find("b.img", &data[2 * MIB..][..4096]));
        let report = site.json("scrub");
        assert_eq!((&report["repaired"], &report["segments_moved"]), (&2.into(), &2.into()));
        let status = site.json("status");
        assert_eq!(
            (&status["links"][0]["degraded"], &status["retired_segments"]),
            (&false.into(), &2.into())
        );
        assert_eq!(site.json("check")["repairable"], 0);
        assert!(site.ok("read v --length 4M") == data);
    });
}

#[test]
fn a_dead_sector_ahead_of_the_tail_costs_one_segment() {
    // Under the next header, under data, and under a copy of the root.
    for (ahead, is_killed) in [(2, true), (2, false), (40, true), (0, true)] {
        with_drives("drives/a.img", |site, kill| {
            let (first, data) = (random_bytes(4096), random_bytes(4 * MIB));
            let mut appliance = site.serve("");
            site.feed("write v", &first);
            kill(0, if ahead == 0 { 32 * 4096 } else { site.find("a.img", &first) + ahead * 4096 });
            if is_killed {
                drop(appliance);
                appliance = site.serve("");
            }
            site.feed("write v --offset 4k", &data);
            drop(appliance);
            assert!(site.ok("read v --length 4100k") == [first, data].concat());
            // Often enough for the log to come round again.
            (0..5).for_each(|_| _ = site.feed("write v", &vec![3; 32 * MIB]));
            let status = site.json("status");
            assert!(status["read_only"].is_null());
            assert_eq!(status["retired_segments"], u64::from(ahead > 0));
        });
    }
}

#[test]
fn a_stale_side_is_kept_while_its_block_cannot_be_rescued() {
    with_drives("drives/a.img,b.img", |site, kill| {
        site.feed("write v", &[7; 4096]);
        std::fs::rename(site.path("b.img"), site.path("away")).unwrap();
        site.feed("write v --offset 4k", &[9; 4096]);
        std::fs::rename(site.path("away"), site.path("b.img")).unwrap();
        kill(0, site.find("a.img", &[7; 4096]));
        site.fails("device replace b.img c.img:128M", 1, "no good copy");
        site.ok("device replace b.img --force");
        assert!(site.ok("read v --length 8k") == [[7; 4096], [9; 4096]].concat());
    });
}
