//! The file system, through the commands and as a library.

use skink_apps::Error;
use skink_apps::fs::{Changes, FileSystem, Ino, New, mode};

use crate::harness::{MIB, Site, random_bytes};

#[test]
fn a_file_is_put_whole_or_not_at_all() {
    let (site, data) = (Site::new(), random_bytes(20 * MIB + 5));
    site.ok("fs format v");
    site.feed("fs put v /a/b/large", &data);
    site.feed("fs put v a/\x1b[small", b"hi");
    assert!(site.ok("fs cat v a/b/../b/large") == data);
    assert_eq!(site.text("fs ls v /a"), "\\x1b[small\nb");
    assert_eq!(site.json("fs ls v /a/b")[0]["size"], data.len());
    site.fails("fs cat v /a", 1, "Is a directory");
    site.fails("fs ls v /missing", 4, "/missing: No such file");
    site.fails("fs put v /new/", 1, "Is a directory");
    site.fails("fs mount v a.img", 1, "not a directory");
    site.fails("fs rm v /a", 1, "not empty");
    site.fails("fs format v", 1, "holds a Skink file system");
    let refusal = site.run("fs put v /a/b/large", &vec![1; 50 * MIB]);
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("volume is full"));
    assert!(site.ok("fs cat v /a/b/large") == data);
    site.ok("fs rm v /a/b/large");
    assert_eq!(site.json("fs check v"), serde_json::json!({ "files": 4, "used": 4096 }));
    assert!(site.json("volume list")[0]["used"].as_u64() < Some(100_000));
}

#[test]
fn a_full_file_system_can_still_be_emptied() {
    let site = Site::new();
    site.ok("volume create s --size 2M");
    let appliance = site.serve("");
    let client = appliance.client();
    let files = FileSystem::format(&client, &client.volume("s").unwrap(), false).unwrap();
    let fill = |length: usize| {
        (0..)
            .take_while(|at| files.put(format!("{length}-{at}"), &vec![1; length][..]).is_ok())
            .count()
    };
    assert!(fill(100_000) > 10 && fill(0) > 0);
    assert_eq!(files.put("more", &b"data"[..]), Err(Error::Full));
    for entry in files.snapshot().unwrap().read_dir(Ino::ROOT, 0, usize::MAX).unwrap() {
        files.transact(|files| files.unlink(Ino::ROOT, &entry.name)).unwrap();
    }
    assert_eq!(files.check().unwrap().used, 0);
}

#[test]
fn a_directory_takes_100_000_entries_and_a_file_any_hole() {
    let site = Site::new();
    let store = skink_client::Store::open(site.path("skink-data"), &Default::default()).unwrap();
    let client = store.client();
    let files = FileSystem::format(&client, &client.volume("v").unwrap(), false).unwrap();
    let ino = files
        .transact(|files| files.create(Ino::ROOT, "sparse", New::own(mode::FILE)))
        .unwrap()
        .ino;
    for batch in 0..400 {
        files
            .transact(|files| {
                (0..250).try_for_each(|at| {
                    files.link(ino, Ino::ROOT, format!("{batch}-{at}")).map(drop)
                })
            })
            .unwrap();
    }
    files.transact(|files| files.write(ino, 1 << 60, b"far")).unwrap();
    let mut now = files.snapshot().unwrap();
    let found = now.resolve("/123-45").unwrap();
    assert_eq!((found.links, found.size, found.blocks), (100_001, (1 << 60) + 3, 1));
    assert_eq!(now.read(ino, (1 << 60) - 1, 10).unwrap(), b"\0far");
    assert_eq!(site.text("fs ls v /").lines().count(), 100_001);
    let huge = Changes { size: Some(1 << 63), ..Changes::default() };
    assert_eq!(
        files.transact(|files| files.change(ino, huge)),
        Err(Error::Posix(nix::libc::EFBIG))
    );
    assert_eq!(files.check().unwrap().items, 2);
}

#[test]
fn a_format_erases_what_has_grown_and_a_transaction_that_cannot_finish_ends() {
    let site = Site::new();
    site.ok("volume create s --size 32M");
    let appliance = site.serve("");
    let client = appliance.client();
    let before = client.volume("s").unwrap();
    site.ok("volume resize s --size 200M");
    site.feed("write s --offset 134221824", &[1]);
    let files = FileSystem::format(&client, &before, true).unwrap();
    files.check().unwrap();

    let large = files.put("large", &vec![1; 20 * MIB][..]).unwrap().ino;
    let cut_and_grow = files.transact(|files| {
        let changes = Changes { size: Some(0), ..Changes::default() };
        files.change(large, changes).and_then(|_| files.write(large, 0, b"x"))
    });
    assert_eq!(cut_and_grow, Err(Error::Truncating));
    assert_eq!(files.snapshot().unwrap().metadata(large).unwrap().size, 20 * MIB as u64);
}
