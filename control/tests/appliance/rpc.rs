//! The control socket, as another tool would use it.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use crate::harness::{Site, eventually};

pub struct Socket(BufReader<UnixStream>);

impl Socket {
    pub fn new(site: &Site) -> Self {
        let directory = std::fs::File::open(site.path("skink-data")).unwrap();
        Self(BufReader::new(
            UnixStream::connect(format!("/proc/self/fd/{}/control.sock", directory.as_raw_fd()))
                .unwrap(),
        ))
    }

    fn exchange(&mut self, lines: &str) -> Value {
        let mut answer = String::new();
        writeln!(self.0.get_ref(), "{lines}").and_then(|()| self.0.read_line(&mut answer)).unwrap();
        serde_json::from_str(&answer).unwrap()
    }

    /// The result, or the error's code.
    pub fn call(&mut self, method: &str, params: Value) -> Result<Value, i64> {
        let mut answer = self.exchange(
            &json!({ "jsonrpc": "2.0", "id": "x", "method": method, "params": params }).to_string(),
        );
        assert_eq!((&answer["jsonrpc"], &answer["id"]), (&json!("2.0"), &json!("x")));
        answer["error"]["code"].as_i64().map_or(Ok(answer["result"].take()), Err)
    }
}

#[test]
fn it_follows_the_specification() {
    let site = Site::new();
    let _appliance = site.serve("");
    let mut socket = Socket::new(&site);
    for (request, code) in [
        ("{", -32700),
        ("[]", -32600),
        ("7", -32600),
        (r#"{"id": 1, "method": "status"}"#, -32600),
        (r#"{"jsonrpc": "2.0", "id": [], "method": "status"}"#, -32600),
        (r#"{"jsonrpc": "2.0", "method": 1, "params": "bar"}"#, -32600),
    ] {
        assert_eq!(socket.exchange(request)["error"]["code"], code, "{request}");
    }
    assert_eq!(socket.call("volume.melt", json!({ "name": "v" })), Err(-32601));
    for params in
        [json!(null), json!(["v"]), json!({ "name": "a b" }), json!({ "name": "v", "typo": 1 })]
    {
        assert_eq!(socket.call("volume.delete", params), Err(-32602));
    }
    assert_eq!(socket.call("tx.begin", json!({ "isolation": "none" })), Err(-32602));
    assert_eq!(socket.call("volume.delete", json!({ "name": "w" })), Err(1));
    assert_eq!(socket.call("host.allow", json!({ "host": "nqn.h", "volumes": [] })), Err(1));
    assert_eq!(
        socket.call("read", json!({ "volume": "v", "offset": u64::MAX, "length": 5 })),
        Err(1)
    );
    let key = site.text("host key tls");
    let slip =
        json!({ "jsonrpc": "2.0", "id": 1, "method": "host.allow", "params": { "volumes": key } });
    assert!(!socket.exchange(&slip.to_string()).to_string().contains(&key[18..26]));
    let notification =
        r#"{"jsonrpc": "2.0", "method": "volume.create", "params": {"name": "w", "size": 1}}"#;
    let batch = socket.exchange(&format!(
        "[{notification}]\r\n\n[{notification}, 1, {}]",
        json!({ "jsonrpc": "2.0", "id": 5, "method": "volume.list" })
    ));
    assert_eq!(
        (&batch[0]["id"], &batch[1]["result"][1]["name"], batch.get(2)),
        (&json!(null), &json!("w"), None)
    );
    assert_eq!(socket.exchange(&"x".repeat((16 << 20) - 1))["error"]["code"], -32700);
}

#[test]
fn a_call_with_only_a_key_keeps_the_grant_and_a_size_may_be_relative() {
    let site = Site::new();
    let _appliance = site.serve("");
    let mut socket = Socket::new(&site);
    let secret = site.text("host key secret");
    for params in [
        json!({ "host": "nqn.h", "volumes": ["v:RO"] }),
        json!({ "host": "nqn.h", "secret": secret }),
        json!({ "host": "nqn.h", "clear_keys": true }),
    ] {
        assert_eq!(socket.call("host.allow", params), Ok(json!(null)));
        assert_eq!(site.json("host list")[0]["volumes"], json!(["v:ro"]));
    }
    std::thread::scope(|scope| {
        for mut socket in [(); 8].map(|()| Socket::new(&site)) {
            let params = json!({ "name": "v", "size": "+1M" });
            scope.spawn(move || socket.call("volume.resize", params).unwrap());
        }
    });
    assert_eq!(site.json("volume list")[0]["size"], 72 << 20);
    assert_eq!(socket.call("volume.resize", json!({ "name": "v", "size": -1 })), Err(-32602));
}

#[test]
fn a_lost_socket_is_made_again_or_else_commands_say_so() {
    let site = Site::new();
    let appliance = site.serve_with_log("");
    let (path, other) = (site.path("skink-data/control.sock"), site.path("other"));
    std::fs::remove_file(&path).unwrap();
    assert!(site.json("status")["serving"].is_object());
    std::fs::write(&other, "").unwrap();
    std::fs::rename(&other, &path).unwrap();
    assert!(site.json("status")["serving"].is_object());
    assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600);

    eventually(|| std::fs::remove_file(&path).and_then(|()| std::fs::create_dir(&path)).is_ok());
    site.fails("status", 1, "control.sock is lost");
    assert_eq!(site.file("log").matches("cannot be made again").count(), 1);
    std::fs::remove_dir(&path).unwrap();
    site.ok("status");
    assert_eq!(appliance.terminate(), Some(0));
    assert!(!path.exists());
}

#[test]
fn each_method_is_in_the_manual_and_does_what_its_command_does() {
    let (site, replica) = (Site::new(), Site::new());
    let (_appliance, second, mut called) = (site.serve(""), replica.serve(""), Vec::new());
    let mut socket = Socket::new(&site);
    let mut call = |method: &'static str, params: Value| {
        called.push(method);
        socket.call(method, params).unwrap_or_else(|code| json!(code))
    };
    let tx = call("tx.begin", json!({}));
    let done = Value::Null;
    for (method, params, result) in [
        ("tx.abort", json!({ "tx": tx }), &done),
        ("volume.create", json!({ "name": "k", "size": 8 << 20 }), &done),
        ("volume.set", json!({ "name": "k", "keep_versions": 9 }), &done),
        ("volume.resize", json!({ "name": "k", "size": 9 << 20 }), &done),
        ("kv.format", json!({ "volume": "k", "index": "btree" }), &done),
        ("kv.put", json!({ "volume": "k", "key": "gone", "value": "" }), &done),
        ("kv.delete", json!({ "volume": "k", "key": "gone" }), &done),
        ("kv.get", json!({ "volume": "k", "key": "gone", "consistency": "strong" }), &json!(4)),
        ("snapshot.create", json!({ "snapshots": ["v@s"] }), &done),
        ("snapshot.export", json!({ "snapshot": "v@s", "export": true }), &done),
        ("volume.clone", json!({ "snapshot": "v@s", "name": "f" }), &done),
        ("snapshot.rollback", json!({ "snapshot": "v@s" }), &done),
        ("snapshot.delete", json!({ "snapshot": "v@s" }), &done),
        ("snapshot.list", json!([]), &json!([])),
        ("fs.format", json!({ "volume": "f", "force": true }), &done),
        ("fs.put", json!({ "volume": "f", "path": "/gone", "data": "" }), &done),
        ("fs.rm", json!({ "volume": "f", "path": "/gone" }), &done),
        ("fs.ls", json!({ "volume": "f", "path": "/" }), &json!([])),
        (
            "host.allow",
            json!({ "host": "nqn.h", "volumes": ["v:ro"], "secret": site.text("host key secret") }),
            &done,
        ),
        ("host.deny", json!({ "host": "nqn.h" }), &done),
        ("host.denied", json!({}), &json!(["nqn.h"])),
        ("host.list", json!({}), &json!([])),
        ("volume.unreserve", json!({ "name": "v" }), &done),
        ("volume.promote", json!({ "name": "v" }), &json!(1)),
        ("tx.list", json!({}), &json!([])),
    ] {
        assert_eq!(call(method, params), *result, "{method}");
    }
    let [tx, loser] = [(); 2].map(|()| call("tx.begin", json!(null)));
    for (method, params, result) in [
        ("write", json!({ "volume": "v", "offset": 1, "data": "hi", "tx": tx }), &done),
        ("write", json!({ "volume": "v", "offset": 1, "data": "no", "tx": loser }), &done),
        (
            "kv.put",
            json!({ "volume": "k", "key": { "base64": "/w==" }, "value": "hi", "tx": tx }),
            &done,
        ),
        ("fs.put", json!({ "volume": "f", "path": "/a/b", "data": "h", "tx": tx }), &done),
        (
            "fs.put",
            json!({ "volume": "f", "path": "/a/b", "offset": 1, "data": "i", "tx": tx }),
            &done,
        ),
        ("fs.cat", json!({ "volume": "f", "path": "/a/b" }), &json!(4)),
        ("tx.commit", json!({ "tx": tx }), &done),
        ("tx.commit", json!({ "tx": loser }), &json!(3)),
        ("read", json!({ "volume": "v", "offset": 1, "length": 2 }), &json!({ "base64": "aGk=" })),
        ("fs.cat", json!({ "volume": "f", "path": "/a/b" }), &json!({ "base64": "aGk=" })),
        ("kv.scan", json!({ "volume": "k" }), &json!([{ "key_base64": "/w==", "value": "hi" }])),
    ] {
        assert_eq!(call(method, params), *result, "{method}");
    }
    let (etcd, hi) = (crate::cluster::Etcd::start(), json!({ "base64": "aGk=" }));
    let (cluster, workspace) =
        (json!({ "etcd": [etcd.url] }), json!({ "name": "w", "volume": "f", "program": "p" }));
    replica.ok("log create far");
    for (method, params, result) in [
        (
            "program.load",
            json!({ "name": "p", "module": crate::programs::ECHO, "trial": true }),
            &json!("p@1"),
        ),
        ("program.run", json!({ "program": "p" }), &json!(1)),
        ("workspace.create", workspace.clone(), &done),
        ("program.run", json!({ "program": "p", "input": "hi", "workspace": "w" }), &hi),
        ("workspace.delete", json!({ "name": "w" }), &done),
        ("workspace.create", workspace, &done),
        ("workspace.promote", json!({ "name": "w" }), &done),
        ("workspace.list", json!({}), &json!([])),
        ("program.use", json!({ "program": "p@1" }), &done),
        ("program.unload", json!({ "program": "p" }), &done),
        ("program.list", json!({}), &json!([])),
        ("log.create", json!({ "name": "l" }), &done),
        ("log.append", json!({ "name": "l", "data": "hi", "at": 2 }), &json!(2)),
        ("log.fill", json!({ "name": "l", "position": 2 }), &json!(3)),
        ("log.trim", json!({ "name": "l", "position": 2, "before": true }), &done),
        ("log.read", json!({ "name": "l", "position": 2 }), &hi),
        ("log.seal", json!({ "name": "l" }), &json!(2)),
        ("log.tail", json!({ "name": "l", "epoch": 2 }), &json!(3)),
        ("log.status", json!({ "name": "l" }), &json!({ "epoch": 2, "tail": 3 })),
        (
            "log.create",
            json!({ "name": "far", "cluster": cluster, "nodes": [second.address] }),
            &done,
        ),
        ("log.append", json!({ "name": "far", "cluster": cluster, "data": "" }), &json!(0)),
        ("log.repair", json!({ "name": "far", "cluster": cluster }), &done),
    ] {
        assert_eq!(call(method, params), *result, "{method}");
    }
    assert_eq!(call("log.check", json!({ "name": "l" })), site.json("log check l"));
    assert_eq!(call("kv.check", json!({ "volume": "k" })), site.json("kv check k"));
    assert_eq!(call("fs.check", json!({ "volume": "f" })), site.json("fs check f"));
    assert_eq!(call("volume.versions", json!({ "volume": "k" })), site.json("volume versions k"));
    assert_eq!(call("volume.list", json!({})), site.json("volume list"));
    call("write", json!({ "volume": "v", "offset": 0, "data": "h" }));
    assert_eq!(call("traffic", json!({}))["v"]["writes"]["count"], 1);
    assert!(
        call("replicate", json!({ "volume": "k", "to": second.address }))["written"].as_u64()
            > Some(0)
    );
    assert_eq!(replica.json("kv check k")["keys"], 1);
    assert_eq!(call("volume.delete", json!({ "name": "k" })), done);
    let added = call("link.add", json!({ "link": [[{ "device": "b.img", "size": 128 << 20 }]] }));
    let replaced = call(
        "device.replace",
        json!({ "old": { "text": "b.img" }, "new": { "device": "c.img", "size": 128 << 20 } }),
    );
    for report in [
        added,
        replaced,
        call("link.remove", json!({ "link": { "text": "0" } })),
        call("scrub", json!({})),
        call("upgrade", json!({})),
    ] {
        assert_eq!(report["bad"], json!([]), "{report}");
    }
    assert!(call("status", json!({}))["links"][0]["device"].as_str().unwrap().ends_with("c.img"));
    assert!(
        call("doctor", json!({}))["problems"].is_array()
            && call("hello", json!({}))["process"].is_u64()
    );

    let rows = include_str!("../../../docs/control.md")
        .lines()
        .filter_map(|line| line.strip_prefix("| `")?.split_once('|'));
    let mut listed: Vec<_> = rows
        .flat_map(|(first, _)| first.split(['`', ',', ' ']))
        .filter(|it| it.starts_with(char::is_lowercase))
        .collect();
    for list in [&mut listed, &mut called] {
        list.sort_unstable();
        list.dedup();
    }
    assert_eq!(listed, called);
}
