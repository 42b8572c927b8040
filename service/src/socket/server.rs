//! The answering end. Its threads block, and never run on a reactor.

use std::io::{self, BufReader};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::sys::stat::{Mode, fchmod};
use serde_json::json;
use socket2::{Domain, SockAddr, SockRef, Socket, Type};

use super::rpc::{self, FAILED, METHOD_NOT_FOUND, Outcome, Request};
use super::{Greeting, HELLO, REQUEST_BYTES_MAX, read_line, write_line};
use crate::calls::Service;
use crate::directory::Lock;

const CLIENTS_MAX: usize = 256;

/// Drop the directory's lock only after stopping this.
pub struct Server {
    path: PathBuf,
    listener: Arc<UnixListener>,
    acceptor: JoinHandle<Vec<JoinHandle<()>>>,
}

impl Server {
    pub fn start(lock: &Lock, service: Service) -> Result<Self> {
        let path = lock.socket_path();
        let listen = || -> io::Result<UnixListener> {
            // With the lock held, a socket that is already there was left by a dead process.
            let _ = std::fs::remove_file(&path);
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            // Before binding, so that the file never exists with a wider mode.
            fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
            socket.bind(&SockAddr::unix(&path)?)?;
            socket.listen(CLIENTS_MAX as i32)?;
            Ok(socket.into())
        };
        let listener = Arc::new(listen().context("cannot make the control socket")?);
        let shared = listener.clone();
        let acceptor = std::thread::Builder::new()
            .name("control".into())
            .spawn(move || accept(&shared, &service))?;
        Ok(Self { path, listener, acceptor })
    }

    fn close(self) -> Vec<JoinHandle<()>> {
        let _ = std::fs::remove_file(&self.path);
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
        self.acceptor.join().unwrap_or_default()
    }

    /// Takes no more clients, and waits for those it has; `before_waiting` runs if there are any.
    pub fn stop(self, before_waiting: impl FnOnce()) {
        let clients = self.close();
        if clients.iter().any(|client| !client.is_finished()) {
            before_waiting();
        }
        clients.into_iter().for_each(|client| drop(client.join()));
    }

    /// Takes no more clients, and leaves those it has to find that the store has stopped.
    pub fn abandon(self) {
        self.close();
    }
}

fn accept(listener: &UnixListener, service: &Service) -> Vec<JoinHandle<()>> {
    let mut clients: Vec<JoinHandle<()>> = Vec::new();
    loop {
        let stream = match listener.accept() {
            Ok((stream, _)) => stream,
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => return clients,
            Err(_) => {
                std::thread::sleep(Duration::from_millis(10));
                continue;
            }
        };
        clients.retain(|client| !client.is_finished());
        let owner = getsockopt(&stream, PeerCredentials)
            .is_ok_and(|peer| [0, nix::unistd::geteuid().as_raw()].contains(&peer.uid()));
        if owner && clients.len() < CLIENTS_MAX {
            let service = service.clone();
            clients.extend(
                std::thread::Builder::new().spawn(move || drop(converse(&stream, &service))),
            );
        }
    }
}

fn converse(stream: &UnixStream, service: &Service) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    let refuse = |error: &io::Error| drop(write_line(stream, &rpc::invalid(&error.to_string())));
    while let Some(line) = read_line(&mut reader, REQUEST_BYTES_MAX).inspect_err(refuse)? {
        let response = rpc::respond(&line, &|request| answer(request, service));
        response.iter().try_for_each(|response| write_line(stream, response))?;
    }
    Ok(())
}

fn answer(request: &Request, service: &Service) -> Outcome {
    if request.method == HELLO {
        return Ok(json!(Greeting {
            process: std::process::id(),
            serving: service.serving(),
            program: service.inventory.is_in_program()
        }));
    }
    match (request.parse(), service.more) {
        (Err((METHOD_NOT_FOUND, _)), Some(more)) => more(service, request),
        (Err((METHOD_NOT_FOUND, why)), None) => Err((
            METHOD_NOT_FOUND,
            format!("{why} while a program has the store open in local mode"),
        )),
        (call, _) => service.answer(call?).map_err(|error| (FAILED, format!("{error:#}"))),
    }
}
