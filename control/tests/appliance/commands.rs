//! The command line.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{MIB, Site, eventually, random_bytes};

#[test]
fn serve_needs_no_set_up_and_stops_cleanly() {
    let site = Site::empty();
    let appliance = site.serve("");
    let nqn = site.json("status")["serving"]["nqn"].as_str().unwrap().to_owned();
    let port = appliance.address.port();
    assert_eq!(
        appliance.connect_line,
        format!("nvme connect -t tcp -a 127.0.0.1 -s {port} -n {nqn}")
    );
    assert_eq!(site.json("volume list")[0]["size"], 1 << 30);
    assert_eq!(
        site.path("skink-data/control.sock").metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );
    appliance.host().write(1, &[7; 4096]);
    assert_eq!(appliance.terminate(), Some(0));

    std::fs::remove_file(site.path("skink-data/skink.toml")).unwrap();
    assert!(site.serve("").connect_line.ends_with(&nqn));
    assert_eq!(site.ok("read default --offset 4095 --length 2"), [0, 7]);
    let status = site.json("status");
    assert_eq!(status["links"].as_array().unwrap().len(), 2);
    assert_eq!(status["lifetime"]["writes"], 1);
}

#[test]
fn any_byte_range_goes_the_same_by_every_route() {
    let site = Site::new();
    site.ok("volume create sectors --size 64M --block-size 512");
    let mut expected = vec![0; 8 * MIB];
    let mut exercise = |route: &str| {
        for (offset, length) in
            [(5, 1), (4000, 200), (4096, 4096), (777, MIB), (MIB - 3, 3 * MIB + 9), (9, 0)]
        {
            let data = random_bytes(length);
            expected[offset..][..length].copy_from_slice(&data);
            for volume in ["v", "sectors"] {
                site.feed(&format!("write {volume} --offset {offset} {route}"), &data);
                assert!(
                    site.ok(&format!("read {volume} --offset 3 --length 5M {route}"))
                        == expected[3..][..5 * MIB]
                );
            }
        }
        site.fails(&format!("read v --offset 64M --length 1 {route}"), 1, "pass its end");
        site.fails(
            &format!("read nothing --offset 0 --length 1 {route}"),
            1,
            "no volume or snapshot nothing",
        );
        assert_eq!(
            site.run(&format!("write v --offset 62M {route}"), &vec![1; 2 * MIB + 1]).status.code(),
            Some(1)
        );
        assert_eq!(site.ok(&format!("read v --offset 62M --length 1 {route}")), [0]);
    };
    exercise("");
    let appliance = site.serve("");
    exercise("");
    exercise(&format!("--target {}", appliance.address));
}

#[test]
fn local_commands_work_in_a_pipeline() {
    let (site, data) = (Site::new(), random_bytes(3 * MIB));
    site.feed("write v --offset 0", &data);
    for copy in 1..=4 {
        let mut reader =
            site.command("read v --offset 0 --length 3M").stdout(Stdio::piped()).spawn().unwrap();
        let mut writer = site.command(&format!("write v --offset {}M", 4 * copy));
        assert!(writer.stdin(reader.stdout.take().unwrap()).status().unwrap().success());
        assert!(reader.wait().unwrap().success());
        assert!(site.ok(&format!("read v --offset {}M --length 3M", 4 * copy)) == data);
    }
}

#[test]
fn volumes_are_thin_and_shrink_only_by_force() {
    let site = Site::new();
    site.ok("volume create huge --size 100TiB --sync");
    site.feed("write huge --offset 99T", &[1; 8192]);
    let huge = &site.json("volume list")[1];
    assert_eq!(
        (&huge["used"], &huge["sync"], &huge["nsid"]),
        (&8192.into(), &true.into(), &2.into())
    );
    site.fails("volume create huge --size 1M", 1, "already exists");
    site.fails("volume resize huge --size 1M", 1, "--force");
    site.ok("volume resize huge --size 1M --force");
    site.ok("volume resize huge --size 100T");
    site.ok("volume set huge --sync off --name vast");
    assert_eq!(site.ok("read vast --offset 99T --length 1"), [0]);
    assert_eq!(site.json("volume list")[1]["sync"], false);
    site.feed("write vast --offset 0", &[1]);
    site.ok("volume delete vast");
    assert_eq!(site.json("status")["used"], 0);
    for usage in [
        "volume create a/b --size 1M",
        "volume create a --size lots",
        "volume create a --size 1M --block-size 1k",
        "serve --cores 1-0",
    ] {
        site.fails(usage, 2, "invalid value");
    }
    site.fails("serve --cores 250", 1, "not available");
    site.fails("--dir elsewhere status", 1, "there is no store");
}

#[test]
fn limits_and_shares_are_kept_and_lifted() {
    let site = Site::new();
    let settings = || {
        ["max_iops", "max_bandwidth", "share"].map(|key| site.json("volume list")[0][key].as_u64())
    };
    site.ok("volume set v --max-iops 500 --max-bandwidth 10M --share 7");
    assert_eq!(settings(), [Some(500), Some(10 << 20), Some(7)]);
    site.ok("volume set v --max-iops 0");
    assert_eq!(settings(), [None, Some(10 << 20), Some(7)]);
    site.fails("volume set v --share 0", 2, "from 1 to 10000");
    let data = random_bytes(2 * MIB);
    site.feed("write v", &data);
    assert!(site.ok("read v --length 2M") == data);
}

#[test]
fn a_store_on_modelled_devices_is_served_and_says_so() {
    let site = Site::empty();
    site.ok("format --link model-hdd:128M --link model-ssd:128M");
    site.fails("volume list", 1, "volatile");
    let _appliance = site.serve("");
    site.fails("bench --pattern randrw --size 1M --amount 1M", 0, "modelled");
    let report = site.text("bench --pattern randrw --size 1M --amount 1M");
    assert!(report.lines().count() > 1 && !report.contains('\\'), "{report}");
}

#[test]
fn format_erases_nothing_unless_forced() {
    let site = Site::new();
    site.feed("write v --offset 0", b"precious");
    site.fails("format --link b.img:128M", 1, "already has a store");
    site.fails("--dir other format --link b.img:128M --link a.img:256M", 1, "holds a Skink store");
    assert!(!site.path("b.img").exists());
    assert_eq!(site.path("a.img").metadata().unwrap().len(), 128 << 20);
    site.fails("--dir other format --link b.img:127M", 1, "too small");
    site.fails("--dir other format --link b.img:128M --link ./b.img", 1, "twice");
    site.fails("--dir other format --link b.img", 1, "give its size");
    site.fails("--dir other format --link b.img:128M --link mem:128M", 1, "volatile");
    for (offset, magic, what) in [
        (1080, &b"\x53\xef"[..], "ext4"),
        (510, b"\x55\xaa", "partition table"),
        (9000, b"?", "not recognise"),
    ] {
        let file = std::fs::File::create(site.path("used.img")).unwrap();
        file.set_len(128 << 20).unwrap();
        file.write_all_at(magic, offset).unwrap();
        site.fails("--dir other format --link used.img", 1, what);
    }
    std::fs::write(site.path("notes"), "short").unwrap();
    site.fails("--dir other format --link notes:128M", 1, "not recognise");
    site.fails("--dir other format --link x:128M,x:128M", 1, "given twice");
    assert_eq!(site.ok("read v --offset 0 --length 8"), b"precious");
    site.ok("format --link a.img --link used.img:200M --force");
    assert_eq!(site.json("volume list"), serde_json::json!([]));
}

#[test]
fn import_knows_devices_by_their_contents() {
    let site = Site::empty();
    site.ok("format --link a.img:128M --link b.img:128M --link c.img:128M");
    site.ok("--dir other format --link foreign.img:128M");
    site.ok("volume create v --size 1M");
    std::fs::copy(site.path("b.img"), site.path("old.img")).unwrap();
    site.ok("host allow nqn.friend --volume v");
    site.feed("write v --offset 0", b"kept");
    std::fs::rename(site.path("a.img"), site.path("z.img")).unwrap();
    site.fails("status", 1, "a.img");
    site.fails("--dir new import z.img c.img", 1, "missing");
    site.fails("--dir new import z.img b.img foreign.img", 1, "different stores");
    site.fails("--dir new import z.img old.img c.img", 1, "older copy");
    site.ok("--dir new import c.img z.img b.img");
    assert_eq!(site.ok("--dir new read v --offset 0 --length 4"), b"kept");
    assert!(
        site.json("--dir new status")["links"][0]["device"].as_str().unwrap().ends_with("z.img")
    );
    assert_eq!(site.json("--dir new host list")[0]["volumes"][0], "v");
}

#[test]
fn two_processes_cannot_open_one_store() {
    let site = Site::new();
    site.ok("--dir twin import a.img");
    let _appliance = site.serve("");
    site.fails("serve --listen 127.0.0.1:0", 1, "already running");
    site.fails("check", 1, "already running");
    site.fails("--dir twin status", 1, "in use");
    site.fails("--dir third format --force --link a.img", 1, "in use");
}

#[test]
fn check_and_read_name_a_rotten_block() {
    let site = Site::new();
    site.feed("write v --offset 4096", &[[1; 4096], [2; 4096], [3; 4096]].concat());
    site.ok("check");
    site.rot("a.img", 2);
    let output = site.run("check", &[]);
    assert_eq!(output.status.code(), Some(1));
    assert!(
        String::from_utf8(output.stdout).unwrap().contains("volume v, offset 8192, length 4096")
    );
    site.fails("read v --offset 8200 --length 1", 1, "byte 8192 fails its checksum");
    assert_eq!(site.ok("read v --offset 12288 --length 1"), [3]);
    site.feed("write v --offset 8192", &[4; 4096]);
    site.ok("check");
}

#[test]
fn bench_runs_locally_and_over_the_network_and_spares_data() {
    let site = Site::new();
    let exercise = || {
        let report = site.json(
            "bench --pattern randrw --size 8M --amount 4M --warm-up 1M --flush-every 16 --digests",
        );
        assert_eq!(report["commands"], 1024);
        assert!(
            report["flushes"].as_u64() > Some(16)
                && report["latency_us"]["p99"].as_f64() > Some(0.0)
        );
        assert_eq!(site.json("volume list").as_array().unwrap().len(), 1);
        site.fails("bench --pattern randwrite --volume v", 1, "--overwrite");
    };
    exercise();
    let _appliance = site.serve("");
    exercise();
    let mut bench = site
        .command("bench --pattern write --size 1M --seconds 1000")
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    eventually(|| site.json("status")["used"] != 0);
    kill(Pid::from_raw(bench.id() as i32), Signal::SIGINT).unwrap();
    assert_eq!(bench.wait().unwrap().code(), Some(1));
    assert_eq!(site.json("status")["used"], 0);
}

#[test]
fn the_control_socket_outlives_bad_requests() {
    let site = Site::new();
    let _appliance = site.serve("");
    let directory = std::fs::File::open(site.path("skink-data")).unwrap();
    let path =
        format!("/proc/self/fd/{}/control.sock", std::os::fd::AsRawFd::as_raw_fd(&directory));
    let mut stream = BufReader::new(std::os::unix::net::UnixStream::connect(path).unwrap());
    let huge = r#"{"jsonrpc":"2.0","id":1,"method":"io","params":{"op":"read","volume":1,"bytes":{"start":18446744073709551614,"end":1}}}"#;
    for request in [
        "?",
        "[1]",
        r#"{"id":1,"method":"nothing"}"#,
        huge,
        &huge.replace(":1}}", ":18446744073709551615}}"),
    ] {
        let mut answer = String::new();
        writeln!(stream.get_ref(), "{request}").unwrap();
        stream.read_line(&mut answer).unwrap();
        assert!(
            answer.contains(if request.contains("read") { r#""Err""# } else { r#""error""# }),
            "{answer}"
        );
    }
    site.ok("status");
}
