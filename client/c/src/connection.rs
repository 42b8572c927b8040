//! Connections and volumes.

use std::ffi::{OsStr, c_int};
use std::net::ToSocketAddrs;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use skink_client::{Client, Keys, Options, Store, StoreOptions, Volume, read_key};

use crate::errors::{Failure, status};
use crate::io::Calls;
use crate::raw::{Out, Text, given, produce};

pub struct Connection {
    pub client: Client,
    pub calls: Calls,
    store: Option<Arc<Store>>,
}

impl Connection {
    fn new(client: Client, store: Option<Arc<Store>>) -> Self {
        Self { client, calls: Calls::default(), store }
    }
}

#[unsafe(no_mangle)]
extern "C" fn skink_open(dir: Text, cores: Text, out: Out<'_, Connection>) -> c_int {
    status(|| {
        produce(out, || {
            let mut options = StoreOptions::default();
            options.cores = cores.optional()?.map(str::to_owned);
            let store = Store::open(OsStr::from_bytes(given(dir.bytes())?), &options)?;
            skink_programs::attach(store.handle()).map_err(|error| {
                skink_client::Error::Setup(format!("cannot start a thread: {error}"))
            })?;
            Ok(Connection::new(store.client(), Some(Arc::new(store))))
        })
    })
}

fn connect(target: &str, host: Option<&str>, keys: Keys) -> Result<Client, Failure> {
    if target.starts_with('/') && keys == Keys::default() {
        return Ok(Client::kernel(target.as_ref())?);
    }
    let address = target.to_socket_addrs().ok().and_then(|mut all| all.next());
    let mut options = Options::new(
        address.ok_or(Failure::invalid("a target is like 127.0.0.1:4420, or /dev/ng0n1"))?,
    );
    if let Some(host) = host {
        options.host = host.parse().map_err(Failure::invalid)?;
    }
    options.keys = keys;
    Ok(Client::connect(options)?)
}

#[unsafe(no_mangle)]
extern "C" fn skink_connect(target: Text, host_nqn: Text, out: Out<'_, Connection>) -> c_int {
    status(|| {
        produce(out, || {
            Ok(Connection::new(
                connect(target.get()?, host_nqn.optional()?, Keys::default())?,
                None,
            ))
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn skink_connect_with_keys(
    target: Text,
    host_nqn: Text,
    secret_file: Text,
    controller_secret_file: Text,
    tls_key_file: Text,
    out: Out<'_, Connection>,
) -> c_int {
    status(|| {
        produce(out, || {
            let mut keys = Keys::default();
            keys.secret = secret_file.optional()?.map(read_key).transpose()?;
            keys.controller_secret =
                controller_secret_file.optional()?.map(read_key).transpose()?;
            keys.tls = tls_key_file.optional()?.map(read_key).transpose()?;
            Ok(Connection::new(connect(target.get()?, host_nqn.optional()?, keys)?, None))
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn skink_dup(connection: Option<&Connection>, out: Out<'_, Connection>) -> c_int {
    status(|| {
        let Connection { client, store, .. } = given(connection)?;
        produce(out, || Ok(Connection::new(client.another()?, store.clone())))
    })
}

#[unsafe(no_mangle)]
extern "C" fn skink_close(connection: Option<Box<Connection>>) -> c_int {
    status(|| {
        Ok(connection.and_then(|it| Arc::into_inner(it.store?)).map_or(Ok(()), Store::close)?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn skink_volume_open(
    connection: Option<&Connection>,
    name: Text,
    out: Out<'_, Volume>,
) -> c_int {
    status(|| produce(out, || Ok(given(connection)?.client.volume(name.get()?)?)))
}

#[unsafe(no_mangle)]
extern "C" fn skink_volume_create(
    connection: Option<&Connection>,
    name: Text,
    size: u64,
    out: Out<'_, Volume>,
) -> c_int {
    let remote =
        Failure::invalid("the store is not in this process; run `skink volume create` where it is");
    status(|| {
        produce(out, || {
            Ok(given(connection)?.store.as_ref().ok_or(remote)?.create_volume(name.get()?, size)?)
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn skink_volume_size(volume: Option<&Volume>) -> u64 {
    volume.map_or(0, |volume| volume.size)
}

#[unsafe(no_mangle)]
extern "C" fn skink_volume_close(volume: Option<Box<Volume>>) {
    drop(volume);
}
