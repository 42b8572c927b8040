//! TLS, against our own host and against `openssl`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use skink_client::TlsKey;
use skink_drivers::nvme::{ConnectData, Status, fabrics, padded};
use skink_nvmf::host::{HostError, Session};
use skink_nvmf::wire::{self, Body, Framing, Initialize};
use skink_service::calls::Base64;
use zerocopy::IntoBytes;

use crate::harness::{Host, MIB, Site, random_bytes, status};

#[test]
fn it_carries_any_load_and_lets_in_only_the_key() {
    let site = Site::new();
    let appliance = site.serve_with_log("--nqn nqn.s");
    let mut options = appliance.options_as("nqn.h");
    let mut plain = Host::connect(&options);
    let key = site.key("tls", "key");
    site.ok("host allow nqn.h --tls-key-file key");
    assert!(plain.try_read(0, 4096).is_err());
    assert_eq!(status(Session::connect(&options)), Status::CONNECT_INVALID_HOST);
    options.keys.tls = Some(TlsKey::generate());
    assert!(matches!(Session::connect(&options), Err(HostError::Tls(_))));
    crate::harness::eventually(|| site.file("log").contains("no TLS"));

    // Handshakes that never end hold up nobody.
    let stall = |_| {
        TcpStream::connect(appliance.address)
            .and_then(|mut it| it.write_all(&[0x16, 3]).map(|()| it))
    };
    let _stalled: Vec<_> = (0..50).map(stall).collect::<Result<_, _>>().unwrap();
    options.keys.tls = Some(key);
    let (client, data) =
        (skink_client::Client::connect(options.clone()).unwrap(), random_bytes(40 * MIB));
    let volume = client.volume("v").unwrap();
    // Enough at once to fill the sockets both ways.
    let parts = || data.chunks(MIB - 13).zip((0..).step_by(MIB - 13));
    let writes: Vec<_> = parts().map(|(part, at)| client.start_write(&volume, at, part)).collect();
    writes.into_iter().for_each(|write| write.wait().unwrap());
    let reads: Vec<_> =
        parts().map(|(part, at)| client.start_read(&volume, at..at + part.len() as u64)).collect();
    client.poll();
    std::thread::sleep(std::time::Duration::from_millis(200));
    assert!(reads.into_iter().flat_map(|read| read.wait().unwrap()).eq(data.iter().copied()));
    assert_eq!(site.json("status")["connected"][0]["encrypted"], true);
    options.framing = Framing::new(3, 0);
    assert_eq!(Host::connect(&options).read(1, 4096), data[4096..8192]);
}

fn openssl(words: &str, input: &[u8]) -> Vec<u8> {
    let mut command = Command::new("openssl");
    let mut child = command
        .args(words.split(' '))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{words}");
    output.stdout
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn base64(bytes: &[u8]) -> String {
    Base64(bytes.to_vec()).into()
}

/// The identity and the key, by OpenSSL's own functions. The hash is the one of the key's length.
fn derive(text: &str, version: u8) -> (String, Vec<u8>) {
    let fields: Vec<_> = text.split(':').collect();
    let mut key = Base64::try_from(fields[2].to_owned()).unwrap().0;
    key.truncate(key.len() - 4);
    let (length, digest, number) = (key.len(), format!("SHA{}", 8 * key.len()), key.len() / 16 - 1);
    let hmac = |key: &[u8], data: &[u8]| {
        openssl(&format!("mac -binary -digest {digest} -macopt hexkey:{} HMAC", hex(key)), data)
    };
    let expand = |key: &[u8], label: &str, context: &str| {
        let (secret, prefix, context) =
            (hex(&hmac(&[0], key)), hex(b"tls13 "), hex(context.as_bytes()));
        let options = format!(
            "digest:{digest} mode:EXPAND_ONLY hexkey:{secret} hexprefix:{prefix} label:{label} hexdata:{context}"
        );
        openssl(
            &format!(
                "kdf -binary -keylen {length} -kdfopt {} TLS13-KDF",
                options.replace(' ', " -kdfopt ")
            ),
            &[],
        )
    };
    let retained = if fields[1] == "00" { key } else { expand(&key, "HostNQN", "nqn.h") };
    let (identity, sum) = (
        format!("NVMe{version}R0{number} nqn.h nqn.s"),
        base64(&hmac(&retained, b"nqn.h nqn.s NVMe-over-Fabrics")),
    );
    match version {
        0 => (identity.clone(), expand(&retained, "nvme-tls-psk", &identity)),
        _ => (
            format!("{identity} {sum}"),
            expand(&retained, "nvme-tls-psk", &format!("0{number} {sum}")),
        ),
    }
}

/// The status of a Connect as `host` through `s_client`; `None` if the handshake fails.
fn s_client(
    site: &Site,
    address: &str,
    (identity, key): &(String, Vec<u8>),
    host: &str,
) -> Option<Status> {
    // Only a session file can name SHA-384: its version, the protocol, the cipher, no ID, and the key.
    let fields = [
        &[2, 1, 1, 2, 2, 3, 4, 4, 2, 0x13, key.len() as u8 / 16 - 1, 4, 0, 4, key.len() as u8],
        &key[..],
    ]
    .concat();
    let session = base64(&[&[0x30, fields.len() as u8], &fields[..]].concat());
    let lines: Vec<_> = session.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
    let pem = format!(
        "-----BEGIN SSL SESSION PARAMETERS-----\n{}\n-----END SSL SESSION PARAMETERS-----\n",
        lines.join("\n")
    );
    std::fs::write(site.path("session"), pem).unwrap();
    let mut client = Command::new("openssl")
        .args([
            "s_client",
            "-quiet",
            "-connect",
            address,
            "-psk_identity",
            identity,
            "-psk_session",
        ])
        .arg(site.path("session"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let (mut sent, mut answers) = (Vec::new(), [0; 128 + 24]);
    let mut connect = skink_drivers::nvme::Command::fabrics(fabrics::CONNECT, [0, 31, 0]);
    (connect.sgl.kind, connect.sgl.length) = (1, 1024.into());
    let data = ConnectData {
        cntlid: 0xffff.into(),
        subnqn: padded("nqn.s", 0),
        hostnqn: padded(host, 0),
        ..Default::default()
    };
    Framing::default().encode(&mut sent, wire::IC_REQ, 0, &Initialize::default(), 0);
    Framing::default().encode(&mut sent, wire::COMMAND, 0, &connect, 1024);
    let _ = client.stdin.as_mut().unwrap().write_all(&[&sent, data.as_bytes()].concat());
    let answered = client.stdout.as_mut().unwrap().read_exact(&mut answers);
    let _ = (client.kill(), client.wait());
    match answered.ok().and(Framing::default().decode(&answers[128..]).ok())??.body {
        Body::Response(completion) => Some(completion.status()),
        body => panic!("{body:?}"),
    }
}

#[test]
fn openssl_connects_with_both_hashes_and_both_versions_of_identity() {
    let site = Site::new();
    site.ok("host allow nqn.other");
    let appliance = site.serve("--nqn nqn.s");
    let address = appliance.address.to_string();
    for (hash, length) in [(0, 32), (1, 32), (0, 48), (2, 48)] {
        // A gzip file ends with its data's CRC-32, and its length.
        let bytes = random_bytes(length);
        std::fs::write(site.path("raw"), &bytes).unwrap();
        let zipped = Command::new("gzip").arg("-c").arg(site.path("raw")).output().unwrap().stdout;
        let text = format!(
            "NVMeTLSkey-1:0{hash}:{}:",
            base64(&[&bytes, &zipped[zipped.len() - 8..][..4]].concat())
        );
        std::fs::write(site.path("key"), &text).unwrap();
        site.ok("host allow nqn.h --tls-key-file key");
        for version in [0, 1] {
            let mut psk = derive(&text, version);
            assert_eq!(
                s_client(&site, &address, &psk, "nqn.h"),
                Some(Status::SUCCESS),
                "{}",
                psk.0
            );
            assert_eq!(
                s_client(&site, &address, &psk, "nqn.other"),
                Some(Status::CONNECT_INVALID_HOST)
            );
            psk.1[0] ^= 1;
            assert_eq!(s_client(&site, &address, &psk, "nqn.h"), None);
        }
        site.ok(&format!(
            "read v --length 1 --target {address} --host-nqn nqn.h --tls-key-file key"
        ));
    }
}

#[test]
fn a_handshake_is_worth_nothing_once_its_key_is_replaced() {
    let site = Site::new();
    let (old, _): (TlsKey, TlsKey) = (site.key("tls", "old"), site.key("tls", "new"));
    site.ok("host allow nqn.h --tls-key-file old");
    let appliance = site.serve("--nqn nqn.s");
    let mut options = appliance.options_as("nqn.h");
    options.subsystem = "nqn.s".parse().ok();
    options.keys.tls = Some(old);
    let [early, late] =
        [(); 2].map(|()| skink_nvmf::host::Queue::open(&options, "nqn.s", 2).unwrap());
    let connect =
        |queue| status(crate::harness::connect_only(queue, &options, fabrics::ANY_CONTROLLER, 0).1);
    assert_eq!(connect(early), Status::SUCCESS);
    site.ok("host allow nqn.h --tls-key-file new");
    assert_eq!(connect(late), Status::CONNECT_INVALID_HOST);
}
