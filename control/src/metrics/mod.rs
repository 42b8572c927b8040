//! `/metrics` and `/health`, over HTTP, on threads of their own.

mod text;

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use skink_service::address::Endpoint;

use crate::calls::{Overview, Service};
use crate::config::Metrics;
use crate::ports::Port;

const CLIENTS_MAX: usize = 32;
const REQUEST_BYTES_MAX: usize = 8192;
/// For a client's request, and for the store's answer.
const PATIENCE: Duration = Duration::from_secs(5);
const PLAIN: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn cannot_serve(endpoint: &Endpoint) -> String {
    format!("cannot serve metrics on {endpoint}; choose another with --metrics")
}

/// A second appliance on one machine finds the usual port taken, which must not stop it.
pub fn bind(chosen: Option<Metrics>) -> Result<Option<Port>> {
    let usual = [Metrics::USUAL_PORT, 0].map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    let Some(Metrics(chosen)) = chosen else {
        return Ok(TcpListener::bind(&usual[..]).and_then(|it| Port::of(it, CLIENTS_MAX)).ok());
    };
    let bind = |it: Endpoint| {
        Port::bind(it.clone(), false, CLIENTS_MAX).with_context(|| cannot_serve(&it))
    };
    chosen.map(bind).transpose()
}

/// It lasts as long as the process.
pub fn start(listener: TcpListener, service: Service) -> io::Result<()> {
    let (service, thread) =
        (Arc::new(service), || std::thread::Builder::new().name("metrics".into()));
    let accept = move || {
        for stream in listener.incoming() {
            match (stream, service.clone()) {
                (Ok(stream), service) if Arc::strong_count(&service) <= CLIENTS_MAX + 1 => {
                    drop(thread().spawn(move || drop(converse(stream, &service))))
                }
                _ => std::thread::sleep(Duration::from_millis(10)),
            }
        }
    };
    thread().spawn(accept).map(drop)
}

/// Its method and its path; `None` if it is malformed.
fn read_request(mut stream: &TcpStream) -> io::Result<Option<(String, String)>> {
    let (started, mut bytes, mut filled) = (Instant::now(), [0; REQUEST_BYTES_MAX], 0);
    loop {
        stream.set_read_timeout(Some(
            PATIENCE.checked_sub(started.elapsed()).ok_or(io::ErrorKind::TimedOut)?,
        ))?;
        let count = stream.read(&mut bytes[filled..])?;
        filled += count;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..filled]) {
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|path| path.split('?').next());
                return Ok(request
                    .method
                    .zip(path)
                    .map(|(method, path)| (method.into(), path.into())));
            }
            Ok(httparse::Status::Partial) if count > 0 => {}
            _ => return Ok(None),
        }
    }
}

/// Fails if the store is stuck, where a plain call would wait with it.
fn overview(service: &Service) -> Result<Overview> {
    let (started, probe) = (Instant::now(), service.handle.status());
    while probe.poll().is_none() {
        ensure!(started.elapsed() < PATIENCE, "the store does not answer");
        std::thread::sleep(Duration::from_millis(1));
    }
    service.overview()
}

/// Whether it works, and its state as JSON.
fn health(service: &Service) -> (bool, String) {
    let (state, warnings) = match overview(service) {
        Err(error) => ("failed", vec![error.to_string()]),
        Ok(it) if it.status.read_only.is_some() || it.status.full => ("failed", it.warnings),
        Ok(it) => (if it.warnings.is_empty() { "good" } else { "warning" }, it.warnings),
    };
    (state != "failed", format!("{}\n", json!({ "health": state, "warnings": warnings })))
}

fn converse(mut stream: TcpStream, service: &Service) -> io::Result<()> {
    const UNAVAILABLE: &str = "503 Service Unavailable";
    let request = read_request(&stream)?;
    let request = request.as_ref().map(|(method, path)| (method.as_str(), path.as_str()));
    let (status, kind, body) = match request {
        Some(("GET" | "HEAD", "/metrics")) => match overview(service) {
            Ok(overview) => ("200 OK", PLAIN, text::render(&overview, &service.traffic())),
            Err(error) => (UNAVAILABLE, PLAIN, format!("{error}\n")),
        },
        Some(("GET" | "HEAD", "/health")) => {
            let (works, body) = health(service);
            (if works { "200 OK" } else { UNAVAILABLE }, "application/json", body)
        }
        Some(("GET" | "HEAD", _)) => {
            ("404 Not Found", PLAIN, "try /metrics or /health\n".to_owned())
        }
        Some(_) => ("405 Method Not Allowed", PLAIN, String::new()),
        None => ("400 Bad Request", PLAIN, String::new()),
    };
    let length = body.len();
    let body = if matches!(request, Some(("HEAD", _))) { "" } else { &body };
    let headers = format!(
        "Content-Type: {kind}\r\nContent-Length: {length}\r\nAllow: GET, HEAD\r\nConnection: close"
    );
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.write_all(format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}").as_bytes())
}
