//! The thread that handshakes run on, so that no reactor computes or waits for one.

use std::net::TcpStream;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, SyncSender};
use std::sync::{Arc, Weak};

use skink_dataplane::{CoreId, Nqn};
use skink_drivers::nvme::fabrics;
use skink_security::chap::Verifier;
use skink_security::tls::{Names, Stream};

use super::subsystem::Subsystem;
use super::transport::Transport;

/// Each has a thread. Further ones are closed, and their hosts try again.
const HANDSHAKES_MAX: usize = 1024;

/// Each connection has one at most, so the limit on those bounds these.
pub(super) enum Errand {
    /// It counts as a connection, and goes back to its core.
    Encrypt(TcpStream, CoreId),
    Verify {
        verifier: Box<Verifier>,
        message: Vec<u8>,
        back: SyncSender<Box<Verifier>>,
        core: CoreId,
    },
}

pub(super) fn run(subsystem: &Weak<Subsystem>, errands: &Receiver<Errand>) {
    let handshakes = Arc::new(());
    while let Ok(errand) = errands.recv()
        && let Some(subsystem) = subsystem.upgrade()
    {
        match errand {
            Errand::Verify { mut verifier, message, back, core } => {
                verifier.take(&message);
                drop(back.try_send(verifier));
                subsystem.store.wake(core);
            }
            // It waits for its host, so it gets a thread.
            Errand::Encrypt(socket, core) => {
                let (shared, thread) =
                    (subsystem.clone(), std::thread::Builder::new().name("tls".into()));
                let counted = handshakes.clone();
                let shake = move || {
                    encrypt(&shared, socket, core);
                    drop(counted);
                };
                if Arc::strong_count(&handshakes) - 1 > HANDSHAKES_MAX
                    || thread.spawn(shake).is_err()
                {
                    subsystem.connections.fetch_sub(1, Ordering::Relaxed);
                }
            }
        }
    }
}

fn encrypt(subsystem: &Arc<Subsystem>, socket: TcpStream, core: CoreId) {
    let named = std::cell::Cell::new(None);
    let find = |Names { host, subsystem: wanted }: &Names| {
        let is_ours = [subsystem.nqn.as_str(), fabrics::DISCOVERY_NQN].contains(&wanted.as_str());
        let host: Nqn = host.parse().ok().filter(|_| is_ours)?;
        let key = subsystem.store.catalog().hosts().get(&host).and_then(|it| it.keys.tls.clone());
        named.set(Some((host, key.is_some())));
        key
    };
    let peer = socket.peer_addr();
    match (Stream::accept(socket, &find), peer) {
        (Ok(stream), _) => return subsystem.deliver(Transport::Tcp(stream), core),
        (Err(error), Ok(peer)) => match named.take() {
            Some((host, true)) => tracing::warn!(
                "{peer}: no TLS with {host}: {error}; check that both have the same key"
            ),
            Some((host, false)) => tracing::warn!(
                "{peer}: no TLS with {host}, which has no such key; see `skink host list`"
            ),
            None => tracing::warn!(
                "{peer}: no TLS: {error}; it must offer a pre-shared key for this subsystem"
            ),
        },
        _ => {}
    }
    subsystem.connections.fetch_sub(1, Ordering::Relaxed);
}
