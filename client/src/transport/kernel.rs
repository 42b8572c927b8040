//! An appliance that Linux has connected to.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use skink_dataplane::Op;
use skink_drivers::passthrough::Passthrough;
use skink_drivers::{Errno, PAGE_BYTES};
use skink_nvmf::vendor;

use super::lanes::{Lanes, Seat};
use super::{Answer, Transport, answer_of, is_repeatable};
use crate::error::Error;

/// Each command blocks its thread, so this is the depth. One volume gets half of it.
const WORKERS_MAX: usize = 64;
/// The status type of Linux's own errors on the way to the target.
const PATH_ERROR: u16 = 3;

type Job = (Seat, (u64, Op));
type Tagged = (Seat, u64, Answer);
type Jobs = Arc<Mutex<Receiver<Job>>>;

/// An appliance that Linux has connected to.
pub struct Kernel {
    device: Arc<Passthrough>,
    patience: Duration,
    unsent: Lanes<(u64, Op)>,
    jobs: Option<Sender<Job>>,
    waiting: Jobs,
    answers: (Sender<Tagged>, Receiver<Tagged>),
    workers: Vec<JoinHandle<()>>,
    in_flight: usize,
}

/// `Err` if the connection was lost on the way.
fn attempt(device: &Passthrough, op: &Op) -> Result<Answer, String> {
    let mut answer = Ok(Vec::new());
    let mut parts = VecDeque::from(vendor::parts(op));
    // Linux wants all the data that a command has room for, so the first Fetch is a small one.
    if let Op::Invoke { ticket, .. } = *op {
        parts[1] = vendor::fetch(ticket, 4096);
    }
    while let Some(part) = parts.pop_front() {
        let length = part.read_bytes.max(part.data.len());
        let mut room = vec![0; length + PAGE_BYTES];
        let skew = room.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        let data = &mut room[skew..][..length];
        data[..part.data.len()].copy_from_slice(part.data);
        let (status, result) = match device.run(&part.command, data) {
            Ok((status, _)) if status.code() >> 8 == PATH_ERROR => return Err(status.to_string()),
            Ok(answered) => answered,
            Err(error) => match Errno::from_raw(error.raw_os_error().unwrap_or(0)) {
                Errno::EINTR | Errno::EAGAIN | Errno::EIO => return Err(error.to_string()),
                _ => {
                    return Ok(Err(Error::Connection(format!(
                        "Linux refused the command: {error}"
                    ))));
                }
            },
        };
        if let (&Op::Invoke { ticket, .. }, 4096, Ok(()), Err(needed)) =
            (op, part.read_bytes, status.ok(), vendor::fetched(data))
        {
            parts.push_back(vendor::fetch(ticket, needed));
            continue;
        }
        answer = answer_of(op, status, result, &data[..part.read_bytes]);
        if answer.is_err() {
            break;
        }
    }
    Ok(answer)
}

/// Linux reconnects by itself, but never repeats such a command.
fn run(device: &Passthrough, op: &Op, patience: Duration) -> Answer {
    let started = Instant::now();
    loop {
        match attempt(device, op) {
            Ok(answer) => return answer,
            Err(_) if is_repeatable(op) && started.elapsed() < patience => {
                std::thread::sleep(Duration::from_millis(100))
            }
            Err(why) => {
                return Err(Error::Connection(format!("Linux has lost the connection: {why}")));
            }
        }
    }
}

impl Kernel {
    /// Opens a `/dev/ngXnY`. When the connection is lost, it waits for `patience` for another.
    pub fn open(path: &Path, patience: Duration) -> Result<Self, Error> {
        let failed = |error| {
            Error::Connection(format!("{}: {error}; give a /dev/ngXnY, as root", path.display()))
        };
        Ok(Self::on(Arc::new(Passthrough::open(path).map_err(failed)?), patience))
    }

    fn on(device: Arc<Passthrough>, patience: Duration) -> Self {
        let (jobs, waiting) = mpsc::channel();
        let waiting = Arc::new(Mutex::new(waiting));
        Self {
            device,
            patience,
            unsent: Lanes::new(WORKERS_MAX),
            jobs: Some(jobs),
            waiting,
            answers: mpsc::channel(),
            workers: Vec::new(),
            in_flight: 0,
        }
    }

    fn send_unsent(&mut self) {
        while let Some(job) = self.unsent.pop() {
            self.send(job);
        }
    }

    fn send(&mut self, (seat, (token, op)): Job) {
        self.in_flight += 1;
        if self.workers.len() < self.in_flight.min(WORKERS_MAX) {
            let (device, patience) = (self.device.clone(), self.patience);
            let (waiting, answers) = (self.waiting.clone(), self.answers.0.clone());
            let next = move || waiting.lock().unwrap_or_else(PoisonError::into_inner).recv().ok();
            let work = move || {
                std::iter::from_fn(next).for_each(|(seat, (token, op))| {
                    drop(answers.send((seat, token, run(&device, &op, patience))))
                })
            };
            self.workers.extend(std::thread::Builder::new().spawn(work));
        }
        match &self.jobs {
            Some(jobs) if !self.workers.is_empty() => drop(jobs.send((seat, (token, op)))),
            _ => drop(self.answers.0.send((seat, token, run(&self.device, &op, self.patience)))),
        }
    }
}

impl Transport for Kernel {
    fn submit(&mut self, token: u64, op: Op) {
        self.unsent.push(Seat::of(&op, 1), (token, op));
        self.send_unsent();
    }

    fn poll(&mut self, block: bool, answers: &mut Vec<(u64, Answer)>) {
        let arriving = &self.answers.1;
        let first = block.then(|| arriving.recv_timeout(Duration::from_millis(100)).ok());
        for (seat, token, answer) in first.flatten().into_iter().chain(arriving.try_iter()) {
            self.unsent.vacate(seat);
            self.in_flight -= 1;
            answers.push((token, answer));
        }
        self.send_unsent();
    }

    fn another(&self) -> Result<Box<dyn Transport>, Error> {
        Ok(Box::new(Self::on(self.device.clone(), self.patience)))
    }
}

impl Drop for Kernel {
    fn drop(&mut self) {
        self.unsent.drain().collect::<Vec<_>>().into_iter().for_each(|job| self.send(job));
        self.jobs = None;
        self.workers.drain(..).for_each(|worker| drop(worker.join()));
    }
}
