//! From format 1 to format 2.

use std::os::unix::fs::FileExt;

use sha2::{Digest, Sha256};
use skink_drivers::Crc;

use crate::fixture::{unpack, verify};
use crate::harness::{MIB, Site, self_checked};

/// The format and the feature flags in a device's first label.
fn label(site: &Site, file: &str) -> (u8, u8) {
    let mut bytes = [0; 24];
    std::fs::File::open(site.path(file)).unwrap().read_exact_at(&mut bytes, 0).unwrap();
    (bytes[8], bytes[16])
}

fn digest_of_files(site: &Site) -> Vec<u8> {
    let mut paths: Vec<_> =
        site.path("skink-data").read_dir().unwrap().map(|it| it.unwrap().path()).collect();
    paths.sort();
    let add = |digest: Sha256, path| digest.chain_update(std::fs::read(path).unwrap());
    paths.iter().fold(Sha256::new(), add).finalize().to_vec()
}

#[test]
fn only_a_change_migrates_and_upgrade_finishes_it() {
    let site = unpack("format-1");
    let before = digest_of_files(&site);
    verify(&site);
    for words in ["check", "snapshot list", "tx list", "program list", "volume versions plain"] {
        site.ok(words);
    }
    assert_eq!(site.json("check")["bad_copies"], 0);
    let status = site.json("status");
    assert!(status["format"] == 1 && status["read_only"].is_null());
    assert!(digest_of_files(&site) == before, "reading has changed the store");

    assert!(site.notes("kv put hash new value").contains("one-way"));
    assert_eq!(label(&site, "skink-data/a.img"), (2, 1));
    assert!(site.json("status")["old_format"].as_u64() > Some(0));
    verify(&site);
    site.ok("upgrade");
    assert_eq!(label(&site, "skink-data/meta.img"), (2, 0));
    assert_eq!(site.json("status")["old_format"], 0);
    verify(&site);
    std::fs::remove_file(site.path("skink-data/meta.img")).unwrap();
    site.ok("salvage");
    assert_eq!(site.text("kv get hash new"), "value");
}

#[test]
fn a_new_store_records_no_feature() {
    assert_eq!(label(&Site::new(), "a.img"), (2, 0));
}

#[test]
fn a_full_store_migrates_whole_or_degraded_and_keeps_its_capacity() {
    for is_degraded in [false, true] {
        let site = unpack("format-1-mirror");
        if is_degraded {
            std::fs::remove_file(site.path("skink-data/b.img")).unwrap();
        }
        site.ok("upgrade");
        let status = site.json("status");
        assert!(status["full"] == true && status["old_format"] == 0);
        assert_eq!(status["capacity"], 109_121_536);
        assert!(
            site.ok("read twins --length 8k") == [self_checked(b'A'), self_checked(b'B')].concat()
        );
        assert!(site.ok("read filler --length 100M") == vec![1; 100 * MIB]);
        site.ok("check");
    }
}

#[test]
fn sides_that_differ_under_one_crc_are_reported_and_kept() {
    let (site, right, wrong) = (unpack("format-1-mirror"), self_checked(b'A'), self_checked(b'C'));
    let offset = site.find("skink-data/a.img", &right);
    site.patch("skink-data/a.img", offset, &wrong);
    for words in ["check", "scrub", "upgrade"] {
        site.fails(words, 1, "cannot say which is right");
    }
    site.fails("device replace b.img c.img:128M", 1, "no good copy");
    // The cleaner goes round the whole store meanwhile.
    (0..3).for_each(|_| _ = site.feed("write filler", &vec![2; 50 * MIB]));
    assert_eq!(
        [site.find("skink-data/a.img", &wrong), site.find("skink-data/b.img", &right)],
        [offset; 2]
    );
    assert_eq!(label(&site, "skink-data/a.img"), (2, 1));
    site.feed("write twins", &right);
    site.ok("upgrade");
    assert_eq!(label(&site, "skink-data/a.img"), (2, 0));
}

/// The mirror as format 1 leaves it when b.img has missed an opening.
fn with_stale_side() -> Site {
    let site = unpack("format-1-mirror");
    let file = std::fs::File::open(site.path("skink-data/a.img")).unwrap();
    for offset in [0, 64, 32768 - 16, 32767].map(|block| block * 4096) {
        let mut label = [0; 4096];
        file.read_exact_at(&mut label, offset).unwrap();
        let length = u32::from_le_bytes(label[12..16].try_into().unwrap()) as usize;
        let body = std::str::from_utf8(&label[24..][..length]).unwrap();
        let body = body.replace(r#"{"member":1}"#, r#"{"member":1,"stale":true}"#);
        label[12..16].copy_from_slice(&(body.len() as u32).to_le_bytes());
        label[24..][..body.len()].copy_from_slice(body.as_bytes());
        let crc = Crc::of(&label[8..]);
        label[4..8].copy_from_slice(&crc.0.to_le_bytes());
        site.patch("skink-data/a.img", offset, &label);
    }
    assert!(site.text("status").contains("stale"));
    site
}

#[test]
fn a_stale_side_gives_only_the_blocks_that_it_was_there_for() {
    let (right, older) = (self_checked(b'A'), self_checked(b'C'));
    for (has_missed_it, is_rotten, new) in
        [(false, true, ""), (false, true, "c.img:128M"), (true, false, ""), (true, true, "")]
    {
        let (site, command) = (with_stale_side(), format!("device replace b.img {new}"));
        let offset = site.find("skink-data/a.img", &right);
        if has_missed_it {
            site.patch("skink-data/b.img", offset - 4096, &[&older[..], &older[..]].concat());
        }
        if is_rotten {
            site.patch("skink-data/a.img", offset, b"rot");
        }
        if has_missed_it && is_rotten {
            site.fails(&command, 1, "no good copy");
            site.fails("read twins --length 4k", 1, "checksum");
        } else {
            site.ok(command.trim());
            assert!(site.ok("read twins --length 4k") == right);
            assert_eq!(site.json("check")["repairable"], 0);
        }
    }
}
