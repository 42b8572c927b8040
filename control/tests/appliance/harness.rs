//! A store in a temporary directory, the appliance on it, and a host.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command as Process, Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use skink_drivers::nvme::{Command, ConnectData, Status, fabrics, nvm, padded};
use skink_nvmf::host::{HostError, Options, Queue, Session};

pub const MIB: usize = 1 << 20;

pub struct Site(tempfile::TempDir);

impl Site {
    pub fn empty() -> Self {
        Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    /// One link of the least size, and the 64 MiB volume `v`.
    pub fn new() -> Self {
        let site = Self::empty();
        site.ok("format --link a.img:128M --ram-cache 1M");
        site.ok("volume create v --size 64M");
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, words: &str) -> Process {
        let mut command = Process::new(env!("CARGO_BIN_EXE_skink"));
        command.current_dir(self.0.path()).env_remove("SKINK_DIR").args(words.split_whitespace());
        command
    }

    pub fn run(&self, words: &str, input: &[u8]) -> Output {
        let mut command = self.command(words);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let _ = child.stdin.take().unwrap().write_all(input);
        child.wait_with_output().unwrap()
    }

    #[track_caller]
    pub fn feed(&self, words: &str, input: &[u8]) -> Vec<u8> {
        let output = self.run(words, input);
        assert!(output.status.success(), "{words}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    #[track_caller]
    pub fn ok(&self, words: &str) -> Vec<u8> {
        self.feed(words, &[])
    }

    #[track_caller]
    pub fn text(&self, words: &str) -> String {
        String::from_utf8(self.ok(words)).unwrap().trim().to_owned()
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> serde_json::Value {
        serde_json::from_slice(&self.ok(&format!("{words} --json"))).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, words: &str, code: i32, saying: &str) {
        let output = self.run(words, &[]);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{words}: {message}");
        assert!(message.contains(saying), "{words}: {message}");
    }

    /// What a command that works says on standard error.
    #[track_caller]
    pub fn notes(&self, words: &str) -> String {
        let output = self.run(words, &[]);
        let notes = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{words}: {notes}");
        notes
    }

    /// Starts a command with both its outputs going to `file`.
    pub fn spawn(&self, words: &str, file: &str) -> Background {
        let log = std::fs::File::create(self.path(file)).unwrap();
        let mut command = self.command(words);
        Background(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap())
    }

    #[track_caller]
    pub fn await_text(&self, file: &str, text: &str) {
        eventually(|| self.file(file).contains(text));
    }

    pub fn serve(&self, options: &str) -> Appliance {
        let listen = if options.contains("--listen") { "" } else { "--listen 127.0.0.1:0" };
        Appliance::start(self.command(&format!("serve {listen} {options}")))
    }

    /// Its log goes to the file `log`.
    pub fn serve_with_log(&self, options: &str) -> Appliance {
        let log = std::fs::File::create(self.path("log")).unwrap();
        Appliance::start_with(
            self.command(&format!("serve --listen 127.0.0.1:0 {options}")),
            log.into(),
        )
    }

    pub fn file(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// Makes a file with a new key of this kind.
    pub fn key<K: std::str::FromStr<Err = skink_client::KeyError>>(
        &self,
        kind: &str,
        name: &str,
    ) -> K {
        std::fs::write(self.path(name), self.ok(&format!("host key {kind}"))).unwrap();
        skink_client::read_key(self.path(name)).unwrap()
    }

    /// Builds the example programs here, and loads each under its name.
    pub fn load_examples(&self) {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../programs/examples/build");
        assert!(Process::new(script).arg(self.0.path()).status().unwrap().success());
        for name in ["counter", "lookup", "scan"] {
            assert_eq!(self.text(&format!("program load {name} {name}.wasm")), format!("{name}@1"));
        }
    }

    /// The offset in `file` of the first block that has these bytes.
    #[track_caller]
    pub fn find(&self, file: &str, block: &[u8]) -> u64 {
        let bytes = std::fs::read(self.path(file)).unwrap();
        bytes.chunks(4096).position(|it| it == block).unwrap() as u64 * 4096
    }

    pub fn patch(&self, file: &str, offset: u64, bytes: &[u8]) {
        use std::os::unix::fs::FileExt;
        let file = std::fs::File::options().write(true).open(self.path(file)).unwrap();
        file.write_all_at(bytes, offset).unwrap();
        file.sync_all().unwrap();
    }

    /// Flips a bit of the one block of `file` that is filled with `byte`.
    pub fn rot(&self, file: &str, byte: u8) {
        self.patch(file, self.find(file, &[byte; 4096]) + 100, &[byte ^ 1]);
    }
}

/// A block that ends in its own CRC32C. All such have the same CRC32C.
pub fn self_checked(byte: u8) -> Vec<u8> {
    [&[byte; 4092][..], &skink_drivers::Crc::of(&[byte; 4092]).0.to_le_bytes()].concat()
}

/// A process that is killed when this is dropped.
pub struct Background(pub Child);

impl Drop for Background {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub fn signal(process: &Child, signal: Signal) {
    kill(Pid::from_raw(process.id() as i32), signal).unwrap();
}

/// Runs the calling test again, with a network and mounts of its own, and `body` only there.
pub fn isolated(body: impl FnOnce()) {
    const INSIDE: &str = "SKINK_TEST_IS_ISOLATED";
    if std::env::var_os(INSIDE).is_some() {
        system("ip link set lo up");
        return body();
    }
    let output = Process::new("unshare")
        .args((!nix::unistd::geteuid().is_root()).then_some("--map-root-user"))
        .args(["--net", "--mount"])
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", std::thread::current().name().unwrap()])
        .env(INSIDE, "")
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && report.contains("1 passed"), "{report}");
}

/// Runs one of the system's tools.
#[track_caller]
pub fn system(words: &str) {
    let (program, rest) = words.split_once(' ').unwrap();
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let status = Process::new(program).env("PATH", path).args(rest.split(' ')).status().unwrap();
    assert!(status.success(), "{words}");
}

pub struct Appliance {
    pub process: Child,
    pub address: SocketAddr,
    pub connect_line: String,
}

impl Appliance {
    pub fn start(command: Process) -> Self {
        Self::start_with(command, Stdio::null())
    }

    fn start_with(mut command: Process, log: Stdio) -> Self {
        let mut process = command.stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines().map(Result::unwrap);
        let ready = lines.next().expect("the appliance did not start");
        let address = ready.strip_prefix("listening on ").unwrap().parse().unwrap();
        Self { process, address, connect_line: lines.next().unwrap() }
    }

    pub fn options(&self) -> Options {
        Options::new(self.address)
    }

    pub fn client(&self) -> skink_client::Client {
        skink_client::Client::connect(self.options()).unwrap()
    }

    pub fn options_as(&self, host: &str) -> Options {
        let mut options = self.options();
        options.host = host.parse().unwrap();
        options
    }

    pub fn client_as(&self, host: &str) -> skink_client::Client {
        skink_client::Client::connect(self.options_as(host)).unwrap()
    }

    pub fn host(&self) -> Host {
        Host::connect(&self.options())
    }

    /// Returns the exit status.
    pub fn terminate(mut self) -> Option<i32> {
        signal(&self.process, Signal::SIGTERM);
        self.process.wait().unwrap().code()
    }
}

impl Drop for Appliance {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub struct Host {
    pub session: Session,
    pub queue: Queue,
    pub nsid: u32,
    pub shift: u32,
}

pub fn status<T>(result: Result<T, HostError>) -> Status {
    match result {
        Ok(_) => Status::SUCCESS,
        Err(HostError::Refused(status)) => status,
        Err(HostError::Unwelcome) => Status::CONNECT_INVALID_HOST,
        Err(error) => panic!("{error}"),
    }
}

impl Host {
    pub fn connect(options: &Options) -> Self {
        let mut session = Session::connect(options).unwrap();
        Self { queue: session.io_queue(128).unwrap(), session, nsid: 1, shift: 12 }
    }

    pub fn command(&self, opcode: u8, block: u64, bytes: usize) -> Command {
        Command::on_blocks(opcode, self.nsid, block, (bytes >> self.shift) as u32)
    }

    pub fn send(&mut self, opcode: u8, block: u64, data: &[u8]) -> Status {
        status(self.queue.run(self.command(opcode, block, data.len()), data, 0))
    }

    #[track_caller]
    pub fn write(&mut self, block: u64, data: &[u8]) {
        assert_eq!(self.send(nvm::WRITE, block, data), Status::SUCCESS);
    }

    pub fn try_read(&mut self, block: u64, bytes: usize) -> Result<Vec<u8>, HostError> {
        self.queue.run(self.command(nvm::READ, block, bytes), &[], bytes).map(|(_, data)| data)
    }

    #[track_caller]
    pub fn read(&mut self, block: u64, bytes: usize) -> Vec<u8> {
        self.try_read(block, bytes).unwrap()
    }

    pub fn discard(&mut self, ranges: &[(u64, u32)]) -> Status {
        let range = |&(first, count): &(u64, u32)| {
            [&[0; 4][..], &count.to_le_bytes(), &first.to_le_bytes()].concat()
        };
        let data: Vec<u8> = ranges.iter().flat_map(range).collect();
        let dwords = [ranges.len() as u32 - 1, nvm::DEALLOCATE, 0];
        status(self.queue.run(Command::new(nvm::DATASET_MANAGEMENT, self.nsid, dwords), &data, 0))
    }

    /// Submits the commands together, and returns their statuses in order.
    pub fn together<const N: usize>(&mut self, commands: [(Command, &[u8]); N]) -> [Status; N] {
        for ((command, data), token) in commands.into_iter().zip(0..) {
            self.queue.submit(token, command, data, 0);
        }
        let mut statuses = [Status::INTERNAL_ERROR; N];
        while self.queue.in_flight() > 0 {
            self.queue.wait();
            self.queue.poll(|answer| statuses[answer.token as usize] = answer.status).unwrap();
        }
        statuses
    }

    pub fn compare_and_write(&mut self, block: u64, old: &[u8], new: &[u8]) -> [Status; 2] {
        let first =
            Command { flags: Command::FUSE_FIRST, ..self.command(nvm::COMPARE, block, old.len()) };
        let second =
            Command { flags: Command::FUSE_SECOND, ..self.command(nvm::WRITE, block, new.len()) };
        self.together([(first, old), (second, new)])
    }
}

/// A connection that has sent its Connect and nothing else, and that command's result.
pub fn connect_only(
    mut queue: Queue,
    options: &Options,
    controller: u16,
    queue_id: u32,
) -> (Queue, Result<u64, HostError>) {
    let data = ConnectData {
        hostid: options.host_id.into_bytes(),
        cntlid: controller.into(),
        subnqn: padded(options.subsystem.as_ref().unwrap().as_str(), 0),
        hostnqn: padded(options.host.as_str(), 0),
        ..Default::default()
    };
    let result = queue.run(
        Command::fabrics(fabrics::CONNECT, [queue_id << 16, 31, 0]),
        zerocopy::IntoBytes::as_bytes(&data),
        0,
    );
    (queue, result.map(|it| it.0))
}

/// A program that `scripts/setup` has fetched.
pub fn tool(name: &str) -> Process {
    let (mut command, path) = (Process::new(name), std::env::var("PATH").unwrap());
    command.env("PATH", format!("{path}:{}/../tools", env!("CARGO_TARGET_TMPDIR")));
    command
}

pub fn random_bytes(count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    fastrand::Rng::new().fill(&mut bytes);
    bytes
}

/// The limit is only there so that a failure ends.
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(60), "it never happened");
        std::thread::sleep(Duration::from_millis(20));
    }
}
