//! The answering end. Its threads block, and never run on a reactor.

use std::io::{self, BufReader};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use serde_json::json;

use super::listener::Listener;
use super::rpc::{self, FAILED, METHOD_NOT_FOUND, Outcome, Request};
use super::{Greeting, HELLO, REQUEST_BYTES_MAX, read_line, write_line};
use crate::calls::Service;
use crate::directory::Lock;

const CLIENTS_MAX: usize = 256;
/// How often to see that the socket's file is still there.
const CHECK_MILLIS: u8 = 250;

/// Drop the directory's lock only after stopping this.
pub struct Server {
    /// The acceptor ends when this is shut down.
    running: UnixStream,
    acceptor: JoinHandle<Vec<JoinHandle<()>>>,
}

impl Server {
    pub fn start(lock: &Lock, service: Service) -> Result<Self> {
        let listener =
            lock.reopen().and_then(Listener::new).context("cannot make the control socket")?;
        let (running, stopped) = UnixStream::pair()?;
        let acceptor = std::thread::Builder::new()
            .name("control".into())
            .spawn(move || accept(listener, &stopped, &service))?;
        Ok(Self { running, acceptor })
    }

    fn close(self) -> Vec<JoinHandle<()>> {
        let _ = self.running.shutdown(Shutdown::Both);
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

fn accept(mut listener: Listener, stopped: &UnixStream, service: &Service) -> Vec<JoinHandle<()>> {
    let mut clients: Vec<JoinHandle<()>> = Vec::new();
    loop {
        let mut events =
            [stopped.as_fd(), listener.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
        if poll(&mut events, CHECK_MILLIS).is_ok() && events[0].any() == Some(true) {
            return clients;
        }
        let stream = match listener.accept() {
            Ok(stream) => stream,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                listener.restore_if_lost();
                continue;
            }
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
