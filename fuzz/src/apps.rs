//! Changes the blocks of a key-value store, a file system or a log, and then uses it.

use std::sync::LazyLock;

use skink_apps::Error;
use skink_apps::fs::{Changes, FileSystem, New, Rename, mode};
use skink_apps::kv::{Index, Kv};
use skink_apps::log::{Log, Position};
use skink_client::{Client, Volume};
use skink_dataplane::Topology;
use skink_tests::machine::Machine;

use crate::image::Image;
use crate::input::Input;
use crate::liar::Liar;

const NAMES: [&str; 4] = ["hash", "tree", "files", "log"];
const VOLUME_BYTES: u64 = 1 << 20;

/// A volume's blocks that have structure: an offset, and the parts of it that are in use.
type Structure = Vec<(u64, Vec<usize>)>;

static SAMPLE: LazyLock<(Image, [Structure; 4])> = LazyLock::new(make);

fn client_of(machine: Machine) -> Client {
    Client::over(Liar { machine, lies: Vec::new(), answers: Vec::new() })
}

/// Its length varies, and so does how much it shares with the others.
fn key(number: usize) -> Vec<u8> {
    format!("{number:0width$}", width = 1 + number % 5 * 60).into_bytes()
}

/// It is zeros, so that it is not taken for structure.
fn value(number: usize) -> Vec<u8> {
    vec![0; [3, 300, 0, 40, 900, 9000, 20][number % 7]]
}

fn fill(client: &Client, [hash, tree, files, log]: &[Volume; 4]) -> Result<(), Error> {
    for kv in [
        Kv::format(client, hash, Index::Hash, false)?,
        Kv::format(client, tree, Index::BTree, false)?,
    ] {
        (0..60).try_for_each(|number| kv.put(&key(number), &value(number)))?;
    }
    let files = FileSystem::format(client, files, false)?;
    files.transact(|it| {
        (0..25).try_for_each(|number| {
            it.put(format!("/d{}/{number}", number % 2), &value(number)).map(drop)
        })?;
        let (directory, file) = (it.resolve("/d0")?.ino, it.resolve("/d1/5")?.ino);
        it.write(file, 1 << 30, b"far")?;
        it.link(file, directory, "link")?;
        it.symlink(directory, "symlink", "../d1/5", New::own(0o777)).map(drop)
    })?;
    let log = Log::format(client, log, false)?;
    (0..40).try_for_each(|number| log.append(&value(number)).map(drop))?;
    log.trim_before(Position(2)).and(log.trim(Position(5))).and(log.fill(Position(45)))
}

fn make() -> (Image, [Structure; 4]) {
    fastrand::seed(1);
    let image = Image::format(&Topology::chain([256 + 80 * 32]));
    let mut machine = image.open(1, false).unwrap();
    NAMES.iter().for_each(|name| _ = machine.create(name, VOLUME_BYTES, false));
    let client = client_of(machine);
    let volumes = NAMES.map(|name| client.volume(name).unwrap());
    fill(&client, &volumes).unwrap();
    let structure = volumes.map(|volume| {
        let bytes = client.read(&volume, 0..VOLUME_BYTES).unwrap();
        let used = |block: &[u8]| {
            (0..block.len())
                .step_by(16)
                .filter(|&at| block[at..at + 16].iter().any(|it| !b"\x000".contains(it)))
                .collect()
        };
        let blocks = (0..).step_by(4096).zip(bytes.chunks(4096).map(used));
        blocks.filter(|(_, used): &(u64, Vec<usize>)| !used.is_empty()).collect()
    });
    drop(client);
    image.open(1, false).unwrap().close().unwrap();
    (image, structure)
}

fn use_keys(kv: &Kv, input: &mut Input<'_>) -> Result<(), Error> {
    let _ = kv.check();
    let _ = kv.snapshot()?.all().find(Result::is_err);
    let _ = kv.snapshot()?.range(key(3)..key(41)).map(|it| it.rev().find(Result::is_err));
    let first = input.below(60);
    for number in first..first + 12 {
        let _ = (
            kv.get(&key(number)),
            kv.put(&key(number + 1), &value(number)),
            kv.delete(&key(number)),
        );
    }
    kv.check().map(drop)
}

fn use_files(files: &FileSystem, input: &mut Input<'_>) -> Result<(), Error> {
    let _ = files.check();
    let number = input.below(25);
    for path in [&format!("/d{}/{number}", number % 2), "/d0/symlink", "/d0/link", "/d1"] {
        let _ = files.transact(|it| {
            let (file, directory) = (it.resolve(path)?, it.resolve("/d0")?.ino);
            let _ = (
                it.read_link(file.ino),
                it.read_dir(file.ino, 0, 100),
                it.read(file.ino, 0, 1 << 16),
            );
            it.append(file.ino, b"more").and(it.write(file.ino, 5000, &[1; 5000]))?;
            it.link(file.ino, directory, "other")?;
            it.change(file.ino, Changes { size: Some(100), ..Changes::default() })
        });
        let _ = files.transact(|it| it.remove(path));
    }
    let _ = files.transact(|it| {
        let [root, directory] = [it.resolve("/")?.ino, it.resolve("/d0")?.ino];
        let new = it.create(directory, "new", New::own(mode::DIRECTORY))?;
        it.rename((root, "d1"), (new.ino, "moved"), Rename::Replace)
    });
    files.tidy().and(files.check()).map(drop)
}

fn use_log(log: &Log, input: &mut Input<'_>) -> Result<(), Error> {
    let first = input.below(50) as u64;
    for at in (first..first + 6).map(Position) {
        let _ = (log.read(at), log.fill(at), log.append(&value(at.0 as usize)), log.trim(at));
    }
    let _ = (log.view(), log.epoch(), log.tail(), log.seal(None));
    log.trim_before(Position(first))
}

pub fn apps(bytes: &[u8]) {
    let ((image, structure), input) = (&*SAMPLE, &mut Input(bytes));
    let (client, kind) = (client_of(image.copy().open(1, false).unwrap()), input.below(4));
    let volume = &client.volume(NAMES[kind]).unwrap();
    let changes = input.below(6);
    for _ in 0..changes {
        let (block, used): (u64, Vec<usize>) = input.pick(&structure[kind]);
        let within: usize = if input.one_in(3) { 0 } else { input.pick(&used) };
        let at = block + within as u64;
        let mut bytes = client.read(volume, at..at + 24).unwrap();
        input.change(&mut bytes, 1);
        client.write(volume, at, &bytes).unwrap();
    }
    let result = match NAMES[kind] {
        "files" => FileSystem::open(&client, volume).and_then(|it| use_files(&it, input)),
        "log" => Log::open(&client, volume)
            .and_then(|it| use_log(&it, input))
            .and(Log::check(&client, volume).map(drop)),
        _ => Kv::open(&client, volume).and_then(|it| use_keys(&it, input)),
    };
    assert!(result.is_ok() || changes > 0, "{result:?}");
}
