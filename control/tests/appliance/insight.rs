//! Metrics, health, warnings and `top`.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use nix::pty::{Winsize, openpty};
use nix::sys::signal::{Signal, kill};
use nix::sys::termios::tcgetattr;
use nix::unistd::Pid;

use crate::harness::{Host, MIB, Site, eventually};

/// The status code, and the body.
pub fn http(site: &Site, request: &str) -> (u16, String) {
    let mut stream =
        TcpStream::connect(site.json("status")["serving"]["metrics"].as_str().unwrap()).unwrap();
    assert!(stream.peer_addr().unwrap().ip().is_loopback());
    stream.write_all(format!("{request} HTTP/1.1\r\nHost: skink\r\n\r\n").as_bytes()).unwrap();
    let answer = std::io::read_to_string(stream).unwrap();
    (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.to_owned())
}

/// A store whose one device has a name that could break a label, a log or a screen.
fn oddly_named() -> Site {
    let site = Site::empty();
    let mut format = site.command("format --ram-cache 1M --link");
    assert!(format.arg("a\"} 1\n\x1b[2J\\.img:128M").output().unwrap().status.success());
    site.ok("volume create größe --size 1G");
    site
}

#[test]
fn metrics_pass_promtool_and_count_what_happened() {
    let site = oddly_named();
    let appliance = site.serve("");
    let mut host = Host::connect(&appliance.options_as("nqn.\"\\\u{202e}"));
    (0..5).for_each(|block| host.write(block, &[1; 4096]));
    host.read(0, 8192);
    let (code, page) = http(&site, "GET /metrics");
    for line in [
        r#"skink_volume_io_seconds_count{volume="größe",op="write"} 5"#,
        r#"skink_volume_io_seconds_bucket{volume="größe",op="read",le="+Inf"} 1"#,
        r#"skink_volume_io_bytes_total{volume="größe",op="read"} 8192"#,
        r#"skink_host_controllers{host="nqn.\"\\\\u{202e}"} 1"#,
        "skink_used_bytes 20480",
    ] {
        assert!(code == 200 && page.lines().any(|it| it == line), "{line} in {page}");
    }
    let value = |name: &str| {
        page.lines()
            .find_map(|it| it.strip_prefix(name)?.rsplit_once(' ')?.1.parse::<f64>().ok())
            .unwrap()
    };
    let (busy, time) =
        (value("skink_core_busy_seconds_total"), value("skink_volume_io_seconds_sum"));
    assert!(0.0 < busy.min(time) && busy.max(time) < value("skink_uptime_seconds"));
    std::fs::write(site.path("page"), &page).unwrap();
    let mut promtool = crate::harness::tool("promtool");
    promtool.args(["check", "metrics"]).stdin(File::open(site.path("page")).unwrap());
    let verdict = promtool.output().expect("scripts/setup fetches promtool");
    assert!(verdict.status.success(), "{verdict:?}");
    assert!(
        !site.text("status").contains(['\x1b', '\u{202e}'])
            && !site.text("status").contains("} 1\n")
    );
    assert_eq!(["GET /", "POST /health", "\x16"].map(|it| http(&site, it).0), [404, 405, 400]);
    drop(appliance);
    let _appliance = site.serve("--metrics off");
    assert!(site.json("status")["serving"]["metrics"].is_null());
}

#[test]
fn a_store_warns_before_it_fills_and_says_when_it_has_failed() {
    let site = Site::new();
    site.ok("volume resize v --size 1G");
    let appliance = site.serve_with_log("");
    assert_eq!(
        http(&site, "GET /health"),
        (200, "{\"health\":\"good\",\"warnings\":[]}\n".to_owned())
    );
    site.feed(
        "write v",
        &vec![1; site.json("status")["capacity"].as_u64().unwrap() as usize * 85 / 100],
    );
    let (code, health) = http(&site, "GET /health");
    assert!(
        code == 200 && health.contains("\"warning\"") && site.text("status").contains("% full"),
        "{health}"
    );
    eventually(|| site.file("log").matches("% full").count() == 1);

    // From now on the device fails its writes.
    let limit = Command::new("prlimit")
        .args(["--fsize=4096", "--pid", &appliance.process.id().to_string()])
        .status();
    assert!(limit.unwrap().success() && !site.run("write v", &[2; MIB]).status.success());
    let (code, health) = http(&site, "GET /health");
    assert!(code == 503 && health.contains("read-only"), "{health}");
}

#[test]
fn top_draws_in_a_terminal_of_any_size_and_leaves_it_as_it_was() {
    let site = oddly_named();
    site.fails("top", 1, "skink serve");
    let appliance = site.serve("");
    let signal = |it| kill(Pid::from_raw(appliance.process.id() as i32), it).unwrap();
    site.fails("top", 1, "needs a terminal");
    for (ws_col, ws_row, awaited) in [(80, 24, "quit"), (60, 6, "enlarge"), (3, 2, "\x1b[?25l")] {
        let terminal =
            openpty(&Winsize { ws_row, ws_col, ws_xpixel: 0, ws_ypixel: 0 }, None).unwrap();
        let (before, end) = (tcgetattr(&terminal.slave).unwrap(), || {
            Stdio::from(terminal.slave.try_clone().unwrap())
        });
        // In a session of its own, so that it does not find the terminal that the tests run in.
        let mut top = Command::new("setsid");
        top.args(["--ctty", "--wait", env!("CARGO_BIN_EXE_skink"), "top", "--dir"])
            .arg(site.path("skink-data"));
        let mut top = top.stdin(end()).stdout(end()).spawn().unwrap();
        let (mut master, mut screen) = (File::from(terminal.master), Vec::new());
        while !String::from_utf8_lossy(&screen).contains(awaited) {
            let mut bytes = [0; 4096];
            screen.extend(master.read(&mut bytes).map(|count| &bytes[..count]).unwrap());
        }
        signal(Signal::SIGSTOP);
        std::thread::sleep(std::time::Duration::from_millis(300));
        master.write_all(b"\x1b[Bq").unwrap();
        assert!(top.wait().unwrap().success());
        signal(Signal::SIGCONT);
        assert_eq!(tcgetattr(&terminal.slave).unwrap().local_flags, before.local_flags);
        let screen = String::from_utf8_lossy(&screen);
        assert!(
            ws_col < 80 || ["größe", "tail", r"\n\u{1b}[2J"].iter().all(|it| screen.contains(it)),
            "{screen:?}"
        );
    }
}
