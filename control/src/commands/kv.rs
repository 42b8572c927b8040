//! `kv`.

use std::ffi::OsString;
use std::io::Read;
use std::ops::Bound;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use anyhow::{Context, Result};
use serde_json::json;
use skink_apps::kv::{Index, Kv, VALUE_BYTES_MAX, View};
use skink_apps::{Checked, Error};
use skink_client::{Client, Session, TxHandle, Volume};

use super::remote;
use super::tx::within_transaction;
use crate::appliance::with_volume;
use crate::args::Listing;
use crate::args::apps::{KvCommand, Scan, Whole};
use crate::directory::Directory;
use crate::output;
use crate::units::Size;

#[derive(Debug)]
pub struct NoKey(pub OsString);

impl std::fmt::Display for NoKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "there is no key {}; see `skink kv scan`", output::escaped(self.0.as_bytes()))
    }
}

impl std::error::Error for NoKey {}

fn with_store(
    directory: &Directory,
    on: &Whole,
    work: impl FnOnce(&Client, &Volume, Kv) -> Result<()>,
) -> Result<()> {
    with_volume(directory, &on.remote, &on.volume, |client, volume| {
        work(client, volume, Kv::open(client, volume)?)
    })
}

/// Runs `work` in the transaction that was named, or else `alone`.
pub fn apply<T>(
    client: &Client,
    kv: &Kv,
    tx: Option<TxHandle>,
    work: impl FnOnce(&mut View<'_>) -> Result<T, Error>,
    alone: impl FnOnce() -> Result<T, Error>,
) -> Result<T> {
    tx.map_or_else(
        || Ok(alone()?),
        |handle| within_transaction(client, handle, |tx| work(&mut kv.within(tx))),
    )
}

/// All of standard input, or more than `most`.
pub fn input(most: usize) -> Result<Vec<u8>> {
    let mut data = Vec::new();
    std::io::stdin()
        .take(most as u64 + 1)
        .read_to_end(&mut data)
        .context("cannot read standard input")?;
    Ok(data)
}

pub fn print_checked(checked: Result<Checked, Error>, what: &str, listing: Listing) -> Result<()> {
    let Checked { items, used, .. } = checked.map_err(outlasted)?;
    match listing.json {
        true => output::json(&json!({ what: items, "used": used })),
        false => {
            output::line(format_args!("{what}: {items}; checked {}: all consistent", Size(used)))
        }
    }
}

fn outlasted(error: Error) -> anyhow::Error {
    match error {
        Error::Client(skink_client::Error::Aborted) => anyhow::Error::from(error)
            .context("to take longer than a transaction may, name a snapshot of it"),
        error => error.into(),
    }
}

type Entries<'a> = Box<dyn Iterator<Item = Result<(Vec<u8>, Vec<u8>), Error>> + 'a>;

pub fn entries<'a>(
    view: &'a mut View<'_>,
    [from, to]: [Option<&[u8]>; 2],
    reverse: bool,
) -> Result<Entries<'a>, Error> {
    let entries = match (from, to, reverse) {
        (None, None, false) => view.all(),
        _ => view.range::<&[u8]>((
            from.map_or(Bound::Unbounded, Bound::Included),
            to.map_or(Bound::Unbounded, Bound::Excluded),
        ))?,
    };
    Ok(if reverse { Box::new(entries.rev()) } else { Box::new(entries) })
}

fn scan(
    view: &mut View<'_>,
    args: &Scan,
    mut print: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let range = [&args.from, &args.to].map(|key| key.as_ref().map(|key| key.as_bytes()));
    let entries = entries(view, range, args.reverse)?;
    let mut separator = "[";
    for entry in entries.take(args.limit.unwrap_or(usize::MAX)) {
        let (key, value) = entry.map_err(outlasted)?;
        let fields =
            [("key", &key), ("value", &value)].into_iter().take(if args.keys { 1 } else { 2 });
        let line = if args.listing.json {
            let object: serde_json::Map<_, _> =
                fields.map(|(name, bytes)| output::field(name, bytes)).collect();
            format!("{}\n  {}", std::mem::replace(&mut separator, ","), json!(object))
        } else {
            fields.map(|(_, bytes)| output::escaped(bytes)).collect::<Vec<_>>().join("\t") + "\n"
        };
        print(line.as_bytes())?;
    }
    if args.listing.json {
        print(if separator == "[" { b"[]\n" } else { b"\n]\n" })
    } else {
        Ok(())
    }
}

pub fn run(directory: &Directory, command: KvCommand) -> Result<()> {
    match command {
        KvCommand::Format { on, index, force } => {
            with_volume(directory, &on.remote, &on.volume, |client, volume| {
                Kv::format(client, volume, index, force)?;
                output::note(format_args!(
                    "made an empty {} on {}",
                    if index == Index::Hash { "hash table" } else { "B-tree" },
                    volume.name
                ));
                Ok(())
            })
        }
        KvCommand::Put { on, key, value } => {
            let (key, value) = (
                key.as_bytes(),
                value.map_or_else(|| input(VALUE_BYTES_MAX), |value| Ok(value.into_vec()))?,
            );
            with_store(directory, &on.whole, |client, _, kv| {
                apply(client, &kv, on.tx, |view| view.put(key, &value), || kv.put(key, &value))
            })
        }
        KvCommand::Get { mut on, key, consistency, replica } => {
            let remote = &mut on.whole.remote;
            let for_replicas = (remote.target.is_none() && !replica.is_empty())
                .then(|| std::mem::take(&mut remote.identity));
            with_store(directory, &on.whole, |client, volume, kv| {
                let value = match consistency {
                    None => apply(
                        client,
                        &kv,
                        on.tx,
                        |view| view.get(key.as_bytes()),
                        || kv.get(key.as_bytes()),
                    )?,
                    Some(level) => {
                        let mut session = Session::new(client, volume, level)?;
                        for address in replica {
                            let added = Client::connect(remote::options(
                                address,
                                for_replicas.as_ref().unwrap_or(&on.whole.remote.identity),
                            )?)
                            .and_then(|it| session.add_replica(&it));
                            added.unwrap_or_else(|error| {
                                output::note(output::printable(&format!(
                                    "passing over {address}: {error}"
                                )))
                            });
                        }
                        kv.session(session).get(key.as_bytes())?
                    }
                };
                output::bytes(&value.ok_or(NoKey(key))?)
            })
        }
        KvCommand::Delete { on, key } => with_store(directory, &on.whole, |client, _, kv| {
            let had = apply(
                client,
                &kv,
                on.tx,
                |view| view.delete(key.as_bytes()),
                || kv.delete(key.as_bytes()),
            )?;
            Ok(had.then_some(()).ok_or(NoKey(key))?)
        }),
        KvCommand::Scan(args) => with_store(directory, &args.on.whole, |client, _, kv| {
            let Some(handle) = args.on.tx else {
                return scan(&mut kv.snapshot()?, &args, output::bytes);
            };
            // Released before anything is printed, since the next in a pipeline may need it.
            let mut text = Vec::new();
            let keep = |line: &[u8]| Ok(std::io::Write::write_all(&mut text, line)?);
            within_transaction(client, handle, |tx| scan(&mut kv.within(tx), &args, keep))?;
            output::bytes(&text)
        }),
        KvCommand::Check { on, listing } => with_store(directory, &on, |_, _, kv| {
            print_checked(output::waiting("checking", || kv.check()), "keys", listing)
        }),
    }
}
