//! Answers the control socket's methods on data, as the commands of the same names do.

mod log;
pub mod methods;
pub mod programs;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use methods::{Bytes, Method, Spelled};
use serde_json::{Map, Value, json};
use skink_apps::fs::FileSystem;
use skink_apps::kv::{Kv, View};
use skink_client::{Client, Keys, Session, TRANSFER_BYTES_MAX};
use skink_dataplane::Handle;
use skink_service::socket::rpc::{Outcome, Request};

use crate::appliance::Appliance;
use crate::calls::{Base64, Service};
use crate::commands::replicate::Peer;
use crate::commands::tx::within_transaction;
use crate::commands::{doctor, fs, kv, remote, tx, versions};
use crate::directory::Directory;
use crate::inventory::Inventory;

/// The most data in one answer.
const ANSWER_BYTES_MAX: usize = 8 << 20;
const ONE_VERSION: &str =
    "a transaction reads and writes a version of its own; leave one of the two out";

/// One that answers these too, and runs programs on the CPUs that this thread may use.
pub fn service(handle: Handle, inventory: Arc<Inventory>) -> Result<Service> {
    skink_programs::attach(&handle).context("cannot start a thread for programs")?;
    Ok(Service { more: Some(answer), ..Service::new(handle, inventory) })
}

fn answer(service: &Service, request: &Request) -> Outcome {
    let result = match request.method.split('.').next() {
        Some("program" | "workspace") => programs::run(service, request.parse()?),
        Some("log") => log::run(service, request.parse()?),
        _ => run(service, request.parse()?),
    };
    result.map_err(|error| (crate::status_of(&error).into(), format!("{error:#}")))
}

fn encoded(bytes: Vec<u8>) -> Value {
    json!({ "base64": Base64(bytes) })
}

fn as_path(bytes: &Bytes) -> &Path {
    OsStr::from_bytes(bytes.get()).as_ref()
}

fn no_key(key: &Bytes) -> kv::NoKey {
    kv::NoKey(as_path(key).into())
}

fn run(service: &Service, method: Method) -> Result<Value> {
    let client = &Client::local(service.handle.clone());
    let open_kv = |name: &str| Ok::<_, anyhow::Error>(Kv::open(client, &client.volume(name)?)?);
    let open_fs =
        |name: &str| Ok::<_, anyhow::Error>(FileSystem::open(client, &client.volume(name)?)?);
    Ok(match method {
        Method::Read { volume, offset, length, tx, at } => {
            ensure!(length <= TRANSFER_BYTES_MAX as u64, "a read has 1 MiB at most");
            let end = offset.checked_add(length).ok_or(skink_client::IoError::OutOfRange)?;
            let (volume, bytes) = (&client.volume(&volume)?, offset..end);
            match (tx, at) {
                (None, None) => encoded(client.read(volume, bytes)?),
                (Some(tx), None) => {
                    encoded(within_transaction(client, tx, |tx| tx.read_marked(volume, bytes))?)
                }
                (None, Some(Spelled(bounds))) => {
                    let read = client.read_cheapest(volume, bytes, bounds)?;
                    json!({ "base64": Base64(read.data), "first": read.versions.start(), "last": read.versions.end() })
                }
                _ => bail!(ONE_VERSION),
            }
        }
        Method::Write { volume, offset, data, tx, at } => {
            let (volume, data) = (&client.volume(&volume)?, data.get());
            ensure!(data.len() <= TRANSFER_BYTES_MAX, "a write has 1 MiB at most");
            json!(match (tx, at) {
                (None, None) => client.write(volume, offset, data).and_then(|()| client.flush())?,
                (Some(tx), None) =>
                    within_transaction(client, tx, |tx| tx.write_marked(volume, offset, data))?,
                (None, Some(version)) => client.write_at(volume, version, offset, data)?,
                _ => bail!(ONE_VERSION),
            })
        }
        Method::Versions { volume, offset, at } => {
            versions::describe(client, &client.volume(&volume)?, offset, at.map(|it| it.0))?
        }
        Method::Begin { isolation } => {
            json!(client.begin(isolation.unwrap_or_default())?.release()?)
        }
        Method::Commit { tx } => json!(tx::commit(client, tx)?),
        Method::Abort { tx } => json!(tx::abort(client, tx)?),
        Method::Replicate { volume, to, host, secret, controller_secret, tls_key } => {
            let mut keys = Keys::default();
            (keys.secret, keys.controller_secret, keys.tls) = (secret, controller_secret, tls_key);
            let options = remote::options_as(to.0, host, None, keys);
            let peer = Peer::connect(service.inventory.directory(), &volume, options)?;
            let sent = peer.update(
                service.inventory.directory(),
                &mut Appliance::Local(service.clone()),
                |_, _| (),
            )?;
            json!({ "version": sent.version, "written": sent.written, "discarded": sent.discarded })
        }
        Method::Doctor => json!(doctor::examine(
            &Directory::new(service.inventory.directory().to_owned()).config()?
        )?),
        Method::KvFormat { volume, index, force } => {
            json!(
                Kv::format(client, &client.volume(&volume)?, index.0, force == Some(true))
                    .map(drop)?
            )
        }
        Method::KvPut { volume, key, value, tx } => {
            let (store, key, value) = (open_kv(&volume)?, key.get(), value.get());
            json!(kv::apply(
                client,
                &store,
                tx,
                |view| view.put(key, value),
                || store.put(key, value)
            )?)
        }
        Method::KvGet { volume, key, tx, consistency } => {
            let store = open_kv(&volume)?;
            let value = match (tx, consistency) {
                (_, None) => kv::apply(
                    client,
                    &store,
                    tx,
                    |view| view.get(key.get()),
                    || store.get(key.get()),
                )?,
                (None, Some(level)) => store
                    .session(Session::new(client, &client.volume(&volume)?, level.0)?)
                    .get(key.get())?,
                _ => bail!(ONE_VERSION),
            };
            encoded(value.ok_or_else(|| no_key(&key))?)
        }
        Method::KvDelete { volume, key, tx } => {
            let store = open_kv(&volume)?;
            let had = kv::apply(
                client,
                &store,
                tx,
                |view| view.delete(key.get()),
                || store.delete(key.get()),
            )?;
            json!(had.then_some(()).ok_or_else(|| no_key(&key))?)
        }
        Method::KvScan { volume, from, to, reverse, limit, keys, tx } => {
            let (store, range) =
                (open_kv(&volume)?, [&from, &to].map(|it| it.as_ref().map(Bytes::get)));
            let scan = |view: &mut View<'_>| {
                let entries = kv::entries(view, range, reverse == Some(true))?;
                listed(entries.take(limit.unwrap_or(usize::MAX)), keys == Some(true))
            };
            match tx {
                Some(tx) => within_transaction(client, tx, |tx| scan(&mut store.within(tx)))?,
                None => scan(&mut store.snapshot()?)?,
            }
        }
        Method::KvCheck { volume } => {
            open_kv(&volume)?.check().map(|it| json!({ "keys": it.items, "used": it.used }))?
        }
        Method::FsFormat { volume, force } => {
            json!(
                FileSystem::format(client, &client.volume(&volume)?, force == Some(true))
                    .map(drop)?
            )
        }
        Method::FsPut { volume, path, data, offset, tx } => {
            let (files, path, data) = (open_fs(&volume)?, as_path(&path), data.get());
            json!(match (offset, tx) {
                (None, None) => files.put(path, data).map(drop)?,
                (None, _) => fs::apply(client, &files, tx, |it| it.put(path, data).map(drop))?,
                (Some(offset), _) => fs::apply(client, &files, tx, |it| {
                    it.resolve(path).and_then(|file| it.write(file.ino, offset, data))
                })?,
            })
        }
        Method::FsCat { volume, path, offset, length, tx } => {
            let most = length.unwrap_or(u64::MAX).min(ANSWER_BYTES_MAX as u64 + 1) as usize;
            let data = fs::apply(client, &open_fs(&volume)?, tx, |it| {
                it.resolve(as_path(&path))
                    .and_then(|file| it.read(file.ino, offset.unwrap_or(0), most))
            })?;
            ensure!(
                data.len() <= ANSWER_BYTES_MAX,
                "an answer has 8 MiB at most; give an offset and a length"
            );
            encoded(data)
        }
        Method::FsLs { volume, path, tx } => {
            fs::as_json(&fs::apply(client, &open_fs(&volume)?, tx, |it| {
                fs::list(it, as_path(&path), true)
            })?)
            .into()
        }
        Method::FsRm { volume, path, tx } => {
            let files = open_fs(&volume)?;
            fs::apply(client, &files, tx, |it| it.remove(as_path(&path)))?;
            json!(fs::tidy(&files))
        }
        Method::FsCheck { volume } => {
            open_fs(&volume)?.check().map(|it| json!({ "files": it.items, "used": it.used }))?
        }
    })
}

fn listed(
    entries: impl Iterator<Item = Result<(Vec<u8>, Vec<u8>), skink_apps::Error>>,
    only_keys: bool,
) -> Result<Value> {
    let (mut list, mut bytes) = (Vec::new(), 0);
    for entry in entries {
        let (key, value) = entry?;
        let fields =
            [("key", &key), ("value", &value)].into_iter().take(if only_keys { 1 } else { 2 });
        bytes += fields.clone().map(|(_, it)| 16 + it.len()).sum::<usize>();
        ensure!(bytes <= ANSWER_BYTES_MAX, "an answer has 8 MiB at most; give a range or a limit");
        list.push(fields.map(|(name, it)| crate::output::field(name, it)).collect::<Map<_, _>>());
    }
    Ok(json!(list))
}
