//! Stored programs.

use skink_apps::kv::{Batch, Index, Kv};
use skink_client::{CALL_BYTES_MAX, Error, Fault, IoError, Isolation, Program};

use crate::harness::{Site, eventually, random_bytes};

/// It opens the volume that its input names, writes `mark` at byte 8 of that, and goes on with `rest`.
pub fn module(mark: &str, rest: &str) -> String {
    format!(
        r#"(module
  (import "skink" "input" (func $input (param i32 i32) (result i32)))
  (import "skink" "output" (func $output (param i32 i32)))
  (import "skink" "fail" (func $fail (param i32 i32 i32)))
  (import "skink" "open" (func $open (param i32 i32) (result i32)))
  (import "skink" "read" (func $read (param i32 i64 i32 i32)))
  (import "skink" "write" (func $write (param i32 i64 i32 i32)))
  (import "skink" "discard" (func $discard (param i32 i64 i64)))
  (memory (export "memory") 9)
  (data (i32.const 0) "{mark}")
  (func $run (export "run") (local $v i32)
    (local.set $v (call $open (i32.const 64) (call $input (i32.const 64) (i32.const 200))))
    (call $write (local.get $v) (i64.const 8) (i32.const 0) (i32.const 4))
    {rest}))"#
    )
}

pub const ECHO: &str = include_str!("../../../programs/examples/echo.wat");
pub const PRINT: &str = "(call $output (i32.const 0) (i32.const 4))";
const LOOP: &str = "(loop (br 0))";

fn program(name: &str) -> Program {
    Program::new(name).unwrap()
}

#[test]
fn versions_are_loaded_while_serving_and_outlast_a_kill() {
    let site = Site::new();
    let appliance = site.serve("");
    assert_eq!(site.feed("program load p -", module("one.", PRINT).as_bytes()), b"p@1\n");
    let utf16 = format!("\u{feff}{}", module("two.", PRINT).replace('\n', "\r\n"));
    let utf16: Vec<_> = utf16.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(site.feed("program load p - --trial", &utf16), b"p@2\n");
    assert_eq!(site.text(&format!("program run p v --target {}", appliance.address)), "one.");
    assert_eq!(site.text("program run p@2 v"), "two.");
    drop(appliance);
    assert_eq!(site.ok("read v --offset 8 --length 4"), b"two.");
    site.ok("program use p");
    assert_eq!(site.feed("program run p", b"v"), b"two.");
    site.fails("program unload p@2", 1, "current version");
    site.ok("program unload p@1");
    site.fails("program run p@1 v", 1, "no program p@1");
    assert_eq!(site.feed("program load p -", module("new.", PRINT).as_bytes()), b"p@3\n");
    assert_eq!(site.text("program run p@2 v") + &site.text("program run p v"), "two.new.");
    let list = site.json("program list");
    assert_eq!((&list[0]["current"], &list[1]["current"]), (&false.into(), &true.into()));
    assert_eq!(site.json("volume list").as_array().unwrap().len(), 1);
    site.ok("check");
    site.ok("program unload p");
    assert_eq!(site.json("program list"), serde_json::json!([]));
    assert_eq!(site.json("status")["used"], 4096);
}

#[test]
fn a_module_that_cannot_run_is_refused() {
    let site = Site::new();
    let fit = module("", "");
    for (module, why) in [
        ("\0asm\x01\0\0\0\x01\x7f".to_owned(), "not a program"),
        (String::new(), "not a program"),
        ("(module)".to_owned(), "exports no `memory`"),
        (fit.replace(r#"(export "run")"#, ""), "exports no function `run`"),
        (fit.replace(r#""skink" "fail""#, r#""wasi" "exit""#), "wasi"),
        (fit.replace(") 9)", ") 257)"), "16 MiB"),
        (fit.replace("(memory", "(start $run) (memory"), "start"),
        (module("", "(return_call $run)"), "tail call"),
        (" ".repeat(4 << 20) + &fit, "4 MiB"),
    ] {
        std::fs::write(site.path("m"), module).unwrap();
        site.fails("program load p m", 1, why);
    }
    assert_eq!(site.json("program list"), serde_json::json!([]));
}

#[test]
fn a_call_that_fails_writes_nothing() {
    let site = Site::new();
    let appliance = site.serve("");
    let client = appliance.client();
    let v = client.volume("v").unwrap();
    for (rest, code, why) in [
        ("unreachable", 1, "trapped"),
        ("(drop (i32.load (i32.const -1)))", 1, "out of bounds"),
        ("(call $run)", 1, "stack"),
        (
            "(loop (call $discard (local.get $v) (i64.const 4096) (i64.const 1)) (br 0))",
            1,
            "do less in one call",
        ),
        ("(drop (memory.grow (i32.const 248)))", 1, "too much memory"),
        ("(call $output (i32.const 0) (i32.const 524289))", 1, "512 KiB"),
        (
            "(call $read (local.get $v) (i64.const 0) (i32.const 589823) (i32.const 2))",
            1,
            "outside its memory",
        ),
        ("(call $read (i32.const 7) (i64.const 0) (i32.const 0) (i32.const 2))", 1, "not opened"),
        ("(call $write (local.get $v) (i64.const -1) (i32.const 0) (i32.const 2))", 1, "end"),
        ("(call $fail (i32.const 4) (i32.const 0) (i32.const 4))", 4, r"code 4: \u{1b}[2J"),
    ] {
        site.feed("program load p -", module(r"\1b[2J", rest).as_bytes());
        site.fails(&format!("program run p v --target {}", appliance.address), code, why);
        let mut tx = client.begin(Isolation::Serializable).unwrap();
        tx.write_marked(&v, 100, why.as_bytes()).unwrap();
        assert!(tx.call(&program("p"), b"v").is_err());
        tx.commit().unwrap();
        assert_eq!(client.read(&v, 100..100 + why.len() as u64).unwrap(), why.as_bytes());
        assert_eq!(client.read(&v, 8..12).unwrap(), [0; 4], "{rest}");
    }
    site.feed("program load echo -", ECHO.as_bytes());
    for length in [0, 1, 4092, 4093, 200_000, CALL_BYTES_MAX] {
        let input = random_bytes(length);
        assert!(client.call(&program("echo"), &input).unwrap() == input);
    }
    assert_eq!(client.call(&program("echo"), &[0; CALL_BYTES_MAX + 1]), Err(Fault::Input.into()));
}

#[test]
fn endless_loops_end_and_hold_up_nobody_else() {
    let site = Site::new();
    site.feed("program load loop -", module("loop", LOOP).as_bytes());
    site.feed("program load echo -", ECHO.as_bytes());
    let appliance = site.serve("--cores 0");
    let (client, mut host) = (appliance.client_as("nqn.loops"), appliance.host());
    let loops: Vec<_> = (0..16).map(|_| client.start_call(&program("loop"), b"v")).collect();
    let is_busy = || client.start_call(&program("echo"), b"").wait() == Err(IoError::Busy.into());
    assert!(is_busy());
    (1..50).for_each(|block| host.write(block, &[1; 4096]));
    assert_eq!(appliance.client().call(&program("echo"), b"hi").unwrap(), b"hi");
    assert!(is_busy());
    site.ok("host deny nqn.loops");
    assert!(loops.into_iter().all(|it| it.wait().is_err()));
    eventually(|| site.json("tx list") == serde_json::json!([]));
    let ending = appliance.client().call(&program("loop"), b"v");
    assert!(matches!(ending, Err(Error::Program(Fault::Fuel | Fault::Time))), "{ending:?}");
    assert_eq!(host.read(0, 4096), [0; 4096]);
}

#[test]
fn conflicts_are_retried_and_a_call_joins_its_callers_transaction() {
    let site = Site::new();
    site.load_examples();
    let appliance = site.serve("");
    let count = |client: skink_client::Client| {
        (0..40).map(|_| client.call(&program("counter"), b"v").unwrap()).collect::<Vec<_>>()
    };
    let clients = [(); 5].map(|()| appliance.client());
    let all = std::thread::scope(|scope| {
        clients.map(|it| scope.spawn(|| count(it))).map(|it| it.join().unwrap())
    });
    assert_eq!(std::collections::BTreeSet::from_iter(all.concat()).len(), 200);
    drop(appliance);
    let _appliance = site.serve("");
    let [first, second, third] = [(); 3].map(|()| site.text("tx begin"));
    site.feed(&format!("write v --offset 1 --tx {first}"), &[1]);
    assert_eq!(site.text(&format!("program run counter v --tx {first}")), "457");
    assert_eq!(site.ok(&format!("read v --length 2 --tx {first}")), [201, 1]);
    assert_eq!(site.text(&format!("program run counter v --tx {second}")), "201");
    assert_eq!(site.text(&format!("program run counter v --tx {third}")), "201");
    site.ok(&format!("tx abort {third}"));
    site.ok(&format!("tx commit {first}"));
    site.fails(&format!("tx commit {second}"), 3, "conflict");
    assert_eq!(site.text("program run counter v"), "458");
}

#[test]
fn a_program_reaches_only_what_its_caller_may() {
    let site = Site::new();
    site.load_examples();
    for name in ["seen", "hidden"] {
        site.ok(&format!("volume create {name} --size 1M"));
        site.ok(&format!("snapshot create {name}@s"));
    }
    site.ok("workspace create trial --volume hidden --program counter");
    site.ok("host allow nqn.h --volume v --volume seen:ro");
    let appliance = site.serve("");
    let (client, counter) = (appliance.client_as("nqn.h"), program("counter"));
    assert_eq!(client.call(&counter, b"v").unwrap(), b"1\n");
    assert!(client.call(&program("scan"), b"seen 8 0 1 select 0:8").is_ok());
    assert_eq!(client.call(&counter, b"seen"), Err(IoError::WriteProtected.into()));
    for name in ["hidden", "hidden@s", "trial", "stored-programs"] {
        assert_eq!(client.call(&counter, name.as_bytes()), Err(Error::NoVolume(name.to_owned())));
    }
    let in_trial = client.call(&counter.clone().in_workspace("trial").unwrap(), b"hidden");
    assert!(matches!(in_trial, Err(Error::Program(Fault::NoWorkspace { .. }))));
    let (owner, mut forged) = (appliance.client(), client.volume("v").unwrap());
    forged.id.0 += 1;
    assert_eq!(owner.read(&forged, 0..8), Err(IoError::NoVolume.into()), "that is the shelf");
    let mut tx = owner.begin(Isolation::Serializable).unwrap();
    tx.write(&owner.volume("hidden").unwrap(), 0, b"secret").unwrap();
    let run =
        format!("--target {} --host-nqn nqn.h --tx {}", appliance.address, tx.release().unwrap());
    site.fails(&format!("program run counter hidden {run}"), 1, "volume");
}

#[test]
fn the_lookup_finds_what_the_library_has_stored() {
    let site = Site::new();
    site.load_examples();
    let appliance = site.serve("");
    let client = appliance.client();
    let kv = Kv::format(&client, &client.volume("v").unwrap(), Index::BTree, false).unwrap();
    let length = |number: usize| {
        [0, 40, 3000, 4096, 70_000, CALL_BYTES_MAX].get(number).copied().unwrap_or(9)
    };
    let pairs: Vec<_> = (0..1500)
        .map(|number| (random_bytes(3 + number % 700), random_bytes(length(number))))
        .collect();
    for some in pairs.chunks(20) {
        let mut batch = Batch::default();
        some.iter().for_each(|(key, value)| _ = batch.put(key, value));
        kv.write(&batch).unwrap();
    }
    for (key, value) in &pairs {
        assert!(client.call(&program("lookup"), &[b"v ", &key[..]].concat()).unwrap() == *value);
    }
    let missing = site.run("program run lookup", b"v no");
    assert_eq!((missing.status.code(), missing.stdout.len()), (Some(4), 0));
}

#[test]
fn the_scan_agrees_with_its_client_on_lineitem_and_sends_only_what_it_selects() {
    let site = Site::new();
    site.load_examples();
    let appliance = site.serve("");
    let report = site.json("bench programs . --lookups 5 --rows 60000");
    let rows = [0, 1, 2].map(|at| report["scans"][at]["rows"].as_u64().unwrap());
    assert!((6000..6010).contains(&rows[0]) && rows[1] == rows[0] && rows[2] > 1000, "{report}");
    assert_eq!(site.json("program list").as_array().unwrap().len(), 3);
    site.feed("write v", &[[1, 9], [2, 8], [255, 7], [3, 6]].concat());
    let output =
        appliance.client().call(&program("scan"), b"v 2 0 4 where 0:1 -1 2 select 1:1 sum 0:1*1:1");
    assert_eq!(
        output.unwrap(),
        [&[9, 8, 7][..], [18u64, 3, 4].map(u64::to_le_bytes).as_flattened()].concat()
    );
}

#[test]
fn reads_neither_pile_up_in_memory_nor_hold_up_others_behind_a_limit() {
    let site = Site::new();
    let reads = (0..300).map(|at| {
        format!(
            "(call $read (local.get $v) (i64.const {}) (i32.const 0) (i32.const 1048576))",
            at * 4096
        )
    });
    site.feed(
        "program load slide -",
        module("", &reads.collect::<String>()).replace(") 9)", ") 16)").as_bytes(),
    );
    site.feed("program load p -", module("fast", PRINT).as_bytes());
    site.ok("volume create slow --size 4M");
    site.ok("volume set slow --max-bandwidth 1");
    let appliance = site.serve("");
    let peak = || {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", appliance.process.id())).unwrap();
        status
            .split("VmHWM:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    let (client, before) = (appliance.client(), peak());
    client.call(&program("slide"), b"v").unwrap();
    assert!(peak() - before < 100 << 10);
    let _held: Vec<_> = (0..15).map(|_| client.start_call(&program("slide"), b"slow")).collect();
    client.poll();
    eventually(|| site.json("tx list")[14].is_object());
    assert_eq!(appliance.client().call(&program("p"), b"v").unwrap(), b"fast");
    assert_eq!(appliance.terminate(), Some(0));
}
