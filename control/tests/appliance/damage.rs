//! Damage that a store must never pass over in silence, and the ways out of it.

use skink_drivers::nvme::{Command, Status, nvm};

use crate::harness::{MIB, Site, random_bytes, self_checked, status};

fn mirror() -> Site {
    let site = Site::empty();
    site.ok("format --link a.img:128M,b.img:128M --ram-cache 1M");
    site.ok("volume create v --size 64M");
    site
}

/// Makes b.img miss one opening, in which the volume's second block is written.
fn leave_b_behind(site: &Site) {
    std::fs::rename(site.path("b.img"), site.path("away")).unwrap();
    site.feed("write v --offset 4096", &[9; 4096]);
    std::fs::rename(site.path("away"), site.path("b.img")).unwrap();
    assert!(site.text("status").contains("stale"));
}

#[test]
fn a_block_with_the_same_crc_is_neither_served_nor_copied_over_the_good_one() {
    let (right, wrong) = (self_checked(1), self_checked(2));
    let site = Site::new();
    site.feed("write v", &right);
    site.patch("a.img", site.find("a.img", &right), &wrong);
    site.fails("read v --length 4k", 1, "checksum");

    let site = mirror();
    site.feed("write v", &right);
    let offset = site.find("a.img", &right);
    site.patch("a.img", offset, &wrong);
    assert_eq!(site.json("scrub")["repaired"], 1);
    assert_eq!(["a.img", "b.img"].map(|side| site.find(side, &right)), [offset; 2]);
}

#[test]
fn a_lost_part_of_the_flushed_log_is_reported_wherever_it_lies() {
    const SEGMENT: u64 = 512 << 10;
    // One segment early in the log, several, and all of its end.
    for (first, segments) in [(1, 1), (3, 5), (14, 40)] {
        let new = random_bytes(16 * MIB);
        // Again if a checkpoint came, after a stall of a second, and took the writes out of the log.
        let killed = std::iter::repeat_with(|| {
            let site = Site::new();
            site.feed("write v", &vec![1; 16 * MIB]);
            let appliance = site.serve("");
            let mut host = appliance.host();
            for (at, part) in new.chunks(MIB / 4).enumerate() {
                host.write(at as u64 * 64, part);
                let flush = Command::new(nvm::FLUSH, 1, [0; 3]);
                assert_eq!(status(host.queue.run(flush, &[], 0)), Status::SUCCESS);
            }
            (site.json("status")["replay"].as_u64() > Some(16 << 20)).then_some(site)
        });
        let site = killed.flatten().next().unwrap();
        let start = site.find("a.img", &new[first * MIB..][..4096]) / SEGMENT * SEGMENT;
        site.patch("a.img", start, &vec![0; (segments * SEGMENT) as usize]);
        site.fails("check", 1, "the log is damaged");
        site.fails("read v", 1, "--accept-loss");

        let report = site.text("check --accept-loss");
        assert!(report.contains("flushed records that are lost") && !report.contains("all intact"));
        let found = site.ok("read v --length 16M");
        let blocks = || found.chunks(4096).zip(new.chunks(4096));
        let older = blocks()
            .filter(|(found, new)| found != new)
            .inspect(|(it, _)| assert!(**it == [1; 4096]));
        assert!(
            (1..=segments * 128 + 128).contains(&(older.count() as u64)),
            "more than the gap was given up"
        );
    }
}

#[test]
fn a_rebuild_takes_from_the_stale_side_what_only_that_has() {
    for command in ["device replace b.img", "device replace b.img c.img:128M"] {
        let site = mirror();
        site.feed("write v", &[7; 4096]);
        leave_b_behind(&site);
        site.rot("a.img", 7);
        site.fails("link add b.img", 1, "only good copy");
        site.ok(command);
        assert!(site.ok("read v --length 8k") == [[7; 4096], [9; 4096]].concat());
        assert_eq!(site.json("check")["repairable"], 0);
    }
}

#[test]
fn a_rebuild_stops_at_a_block_that_no_side_has() {
    let site = mirror();
    leave_b_behind(&site);
    site.rot("a.img", 9);
    site.fails("device replace b.img", 1, "no good copy");
    assert!(site.text("status").contains("stale"));
    assert!(site.text("device replace b.img --force").contains("damaged: volume v, offset 4096"));
}

#[test]
fn a_command_that_refuses_does_not_give_up_the_newer_side() {
    let site = mirror();
    leave_b_behind(&site);
    std::fs::rename(site.path("a.img"), site.path("away")).unwrap();
    std::fs::write(site.path("blank"), vec![0; 128 * MIB]).unwrap();
    site.fails("salvage --force", 1, "import --force");
    site.fails("import --force b.img blank", 1, "leave it out");
    std::fs::rename(site.path("away"), site.path("a.img")).unwrap();
    assert_eq!(site.ok("read v --offset 4k --length 1"), [9]);
}

#[test]
fn a_stale_side_opens_alone_when_that_is_asked_for() {
    for more in ["", "--link c.img:128M,d.img:128M --meta m.img:128M"] {
        let site = Site::empty();
        site.ok(&format!("format --link a.img:128M,b.img:128M {more} --ram-cache 1M"));
        site.ok("volume create v --size 64M");
        site.feed("write v", &[7; 4096]);
        leave_b_behind(&site);
        std::fs::rename(site.path("a.img"), site.path("dead")).unwrap();
        site.fails("status", 1, "import --force");
        let devices = if more.is_empty() { "b.img" } else { "b.img c.img d.img m.img" };
        site.fails(&format!("import {devices}"), 1, "missed writes");
        assert!(
            site.notes(&format!("import --force {devices}"))
                .contains("since it dropped out is lost")
        );
        assert!(site.ok("read v --length 4k") == [7; 4096]);
        // The other devices know that the block was written, and so it fails instead.
        match more {
            "" => assert!(site.ok("read v --offset 4k --length 4k") == [0; 4096]),
            _ => site.fails("check", 1, "cannot be read"),
        }
        site.feed("write v --offset 4k", &[8; 4096]);
        site.ok("check");
        site.fails(&format!("import dead {devices}"), 1, "went on without the other");
    }
}

#[test]
fn a_rotten_header_is_found_and_mended_or_else_named_by_salvage() {
    for scrubs in [true, false] {
        let site = Site::empty();
        site.ok("format --link a.img:128M --meta m.img:128M --ram-cache 1M");
        site.ok("volume create v --size 64M");
        for byte in [1, 2] {
            site.feed("write v", &[byte; 4096]);
            site.feed("write v --offset 1M", &random_bytes(MIB));
        }
        site.patch("a.img", site.find("a.img", &[2; 4096]) - 4000, b"rot");
        site.fails("check", 1, "record headers");
        if scrubs {
            assert_eq!(site.json("scrub")["segments_moved"], 1);
            site.ok("check");
        }
        std::fs::remove_file(site.path("m.img")).unwrap();
        assert_eq!(site.text("salvage").contains("missing record headers"), !scrubs);
        assert_eq!(site.ok("read v --length 1"), [if scrubs { 2 } else { 1 }]);
    }
}
