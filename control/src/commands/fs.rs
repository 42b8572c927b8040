//! `fs`.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{SigSet, Signal};
use serde_json::{Value, json};
use skink_apps::Error;
use skink_apps::fs::{FileSystem, Files, Metadata, mode};
use skink_apps::kv::VALUE_BYTES_MAX;
use skink_client::transport::Tcp;
use skink_client::{Client, TRANSFER_BYTES_MAX, TxHandle};

use super::kv::{input, print_checked};
use super::remote;
use super::tx::within_transaction;
use crate::appliance::{Appliance, with_volume};
use crate::args::Listing;
use crate::args::apps::{FsCommand, Part, Whole};
use crate::directory::Directory;
use crate::{hangups, output};

/// How long a mount waits for an appliance that has gone away, as Linux does for its own.
const PATIENCE: Duration = Duration::from_secs(600);
/// How long one that is stopped waits for its users.
const LINGER: Duration = Duration::from_secs(5);
const TX_READ_BYTES_MAX: usize = 64 << 20;

fn with_path(
    directory: &Directory,
    on: &Part,
    path: &Path,
    work: impl FnOnce(&Client, FileSystem) -> Result<()>,
) -> Result<()> {
    with_volume(directory, &on.whole.remote, &on.whole.volume, |client, volume| {
        work(client, FileSystem::open(client, volume)?)
            .with_context(|| output::escaped(path.as_os_str().as_bytes()))
    })
}

/// Runs `work` in the transaction that was named, or else in one of its own.
pub fn apply<T>(
    client: &Client,
    files: &FileSystem,
    tx: Option<TxHandle>,
    mut work: impl FnMut(&mut Files<'_>) -> Result<T, Error>,
) -> Result<T> {
    match tx {
        Some(handle) => within_transaction(client, handle, |tx| work(&mut files.within(tx))),
        None => Ok(files.transact(work)?),
    }
}

/// It is no part of what was asked, so it fails nothing.
pub fn tidy(files: &FileSystem) {
    files
        .tidy()
        .unwrap_or_else(|error| tracing::warn!("cannot free what deleted files hold: {error}"));
}

fn cat(file_system: &FileSystem, path: &Path) -> Result<()> {
    let mut files = file_system.snapshot()?;
    let (file, mut offset) = (files.resolve(path)?, 0);
    ensure!(file.is_directory() || file.kind() == mode::FILE, "it is not a regular file");
    let bar = output::copying("reading", Some(file.size), true);
    loop {
        let data = match files.read(file.ino, offset, TRANSFER_BYTES_MAX) {
            // It may take longer than a transaction lasts.
            Err(Error::Client(skink_client::Error::Aborted)) => {
                files = file_system.snapshot()?;
                ensure!(
                    files.metadata(file.ino).is_ok_and(|now| now == file),
                    "it changed while it was read; try again, or name a snapshot"
                );
                files.read(file.ino, offset, TRANSFER_BYTES_MAX)?
            }
            data => data?,
        };
        output::bytes(&data)?;
        offset += data.len() as u64;
        bar.set_position(offset);
        if offset >= file.size {
            return Ok(());
        }
    }
}

/// In order of name. Anything but a directory lists itself.
pub fn list(
    files: &mut Files<'_>,
    path: &Path,
    with_metadata: bool,
) -> Result<Vec<(OsString, Option<Metadata>)>, Error> {
    let found = files.resolve(path)?;
    if !found.is_directory() {
        return Ok(vec![(
            path.file_name().unwrap_or_default().into(),
            with_metadata.then_some(found),
        )]);
    }
    let mut entries = files.read_dir(found.ino, 0, usize::MAX)?;
    entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    entries
        .into_iter()
        .map(|it| Ok((it.name, with_metadata.then(|| files.metadata(it.ino)).transpose()?)))
        .collect()
}

fn kind(it: &Metadata) -> &'static str {
    match it.kind() {
        mode::FILE => "file",
        mode::DIRECTORY => "directory",
        mode::SYMLINK => "symlink",
        _ => "special",
    }
}

pub fn as_json(entries: &[(OsString, Option<Metadata>)]) -> Vec<Value> {
    let object = |(name, it): &(OsString, Option<Metadata>)| {
        let (it, (field, name)) = (it.as_ref()?, output::field("name", name.as_bytes()));
        let modified = it
            .modified
            .duration_since(UNIX_EPOCH)
            .map_or_else(|before| -before.duration().as_secs_f64(), |after| after.as_secs_f64());
        Some(
            json!({ field: name, "type": kind(it), "mode": it.mode & 0o7777, "uid": it.uid, "gid": it.gid, "links": it.links, "size": it.size, "modified": modified }),
        )
    };
    entries.iter().filter_map(object).collect()
}

fn print(entries: &[(OsString, Option<Metadata>)], long: bool, listing: Listing) -> Result<()> {
    let described =
        entries.iter().filter_map(|(name, metadata)| Some((name.as_bytes(), metadata.as_ref()?)));
    if listing.json {
        return output::json(&as_json(entries));
    }
    if !long {
        return entries
            .iter()
            .try_for_each(|(name, _)| output::line(output::escaped(name.as_bytes())));
    }
    let row = |(name, it): (&[u8], &Metadata)| {
        [
            kind(it).to_owned(),
            format!("{:04o}", it.mode & 0o7777),
            format!("{}:{}", it.uid, it.gid),
            it.size.to_string(),
            output::escaped(name),
        ]
    };
    output::table(["TYPE", "MODE", "OWNER", "BYTES", "NAME"], described.map(row))
}

fn mount(directory: &Directory, on: &Whole, mount_point: &Path) -> Result<()> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    let place = mount_point.display();
    // What a killed mount has left fails in another way, which the remedy below is for.
    let is_no_directory = mount_point
        .metadata()
        .map_or_else(|error| error.kind() == ErrorKind::NotFound, |it| !it.is_dir());
    ensure!(!is_no_directory, "cannot mount on {place}, which is not a directory; make one");
    hangups::outlive()?;
    signals.thread_block()?;
    let serve = |client: Client| {
        let files = FileSystem::open(&client, &client.volume(&on.volume)?)
            .with_context(|| format!("volume {}", on.volume))?;
        let remedy = || {
            format!(
                "cannot mount on {place}, which needs /dev/fuse, and root or fusermount3; after a kill, first run `fusermount3 -u` on it"
            )
        };
        let mut mount = files.mount(mount_point).with_context(remedy)?;
        let mut unmounter = mount.unmounter();
        std::thread::spawn(move || {
            let _ = signals.wait();
            unmounter
                .unmount()
                .unwrap_or_else(|error| output::note(format_args!("cannot unmount: {error}")));
            // Each change is durable, so nothing is lost by not waiting for those who still use it.
            std::thread::sleep(LINGER);
            output::note("leaving those who still use it");
            std::process::exit(1);
        });
        let _ = output::line(format_args!("mounted on {place}"));
        Ok(mount.run()?)
    };
    match on.remote.target()? {
        Some(target) => serve(Client::over(Tcp::connect(
            remote::options(target, &on.remote.identity)?,
            PATIENCE,
        )?)),
        None => Appliance::with_lasting(directory, |appliance| {
            serve(appliance.fastest_client(directory.path(), PATIENCE)?)
        }),
    }
}

pub fn run(directory: &Directory, command: FsCommand) -> Result<()> {
    match command {
        FsCommand::Format { on, force } => {
            with_volume(directory, &on.remote, &on.volume, |client, volume| {
                FileSystem::format(client, volume, force)?;
                output::note(format_args!("made an empty file system on {}", volume.name));
                Ok(())
            })
        }
        FsCommand::Mount { on, mount_point } => mount(directory, &on, &mount_point),
        FsCommand::Put { on, path } => with_path(directory, &on, &path, |client, files| {
            tidy(&files);
            if on.tx.is_none() {
                let bar = output::copying("writing", super::data::input_length(), false);
                return Ok(files.put(&path, bar.wrap_read(std::io::stdin())).map(drop)?);
            }
            let data = input(VALUE_BYTES_MAX)?;
            ensure!(data.len() <= VALUE_BYTES_MAX, "with --tx a file has 1.5 MiB at most");
            apply(client, &files, on.tx, |files| files.put(&path, &data).map(drop))
        }),
        FsCommand::Cat { on, path } => with_path(directory, &on, &path, |client, files| {
            if on.tx.is_none() {
                return cat(&files, &path);
            }
            let data = apply(client, &files, on.tx, |files| {
                files.resolve(&path).and_then(|file| files.read(file.ino, 0, TX_READ_BYTES_MAX + 1))
            })?;
            ensure!(data.len() <= TX_READ_BYTES_MAX, "a read with --tx has 64 MiB at most");
            output::bytes(&data)
        }),
        FsCommand::Ls { on, path, long, listing } => {
            with_path(directory, &on, &path, |client, files| {
                let work = |files: &mut Files<'_>| list(files, &path, long || listing.json);
                let entries = if on.tx.is_some() {
                    apply(client, &files, on.tx, work)?
                } else {
                    work(&mut files.snapshot()?)?
                };
                print(&entries, long, listing)
            })
        }
        FsCommand::Rm { on, path } => with_path(directory, &on, &path, |client, files| {
            apply(client, &files, on.tx, |files| files.remove(&path))?;
            tidy(&files);
            Ok(())
        }),
        FsCommand::Check { on, listing } => {
            with_volume(directory, &on.remote, &on.volume, |client, volume| {
                let files = FileSystem::open(client, volume)?;
                print_checked(output::waiting("checking", || files.check()), "files", listing)
            })
        }
    }
}
