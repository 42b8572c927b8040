//! Runs loads over NVMe/TCP, with a polling thread for each queue.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use skink_dataplane::VolumeName;
use skink_drivers::nvme::{Command, nvm};
use skink_nvmf::host::{HostError, Namespace, Queue, Session};

use super::job::{Job, Load, Op, Tally};
use super::{BenchArgs, Subject};
use crate::commands::remote;

pub struct Network {
    _session: Session,
    queues: Vec<Queue>,
    namespaces: Vec<Namespace>,
}

impl Network {
    pub fn connect(target: SocketAddr, args: &BenchArgs, volumes: &[VolumeName]) -> Result<Self> {
        let mut options = remote::options(target, &args.remote.identity)?;
        (options.framing.header_digest, options.framing.data_digest) = (args.digests, args.digests);
        let mut session = remote::connect(&options)?;
        let mut namespaces: Vec<_> =
            volumes.iter().map(|name| remote::find(&mut session, name)).collect::<Result<_>>()?;
        if let Some(nsid) = args.nsid {
            let found = session.namespaces()?.into_iter().find(|namespace| namespace.nsid == nsid);
            namespaces.push(found.context("the target has no such namespace")?);
        }
        let depth = usize::from(args.depth) * namespaces.len().div_ceil(args.queues.into());
        anyhow::ensure!(
            depth < 1024,
            "a queue holds 1023 commands; give a lower --depth or more --queues"
        );
        let queues = (0..args.queues).map(|_| session.io_queue(depth)).collect::<Result<_, _>>();
        Ok(Self {
            queues: queues.context("cannot open that many queues of that depth")?,
            namespaces,
            _session: session,
        })
    }
}

fn drive(
    queue: &mut Queue,
    namespaces: &[Namespace],
    mut job: Job,
    may_spin: bool,
) -> Result<Tally> {
    while !job.is_done() {
        while let Some(Op { token, volume, access }) = job.next() {
            let Namespace { nsid, shift, .. } = namespaces[volume];
            let Some(access) = access else {
                queue.submit(token, Command::new(nvm::FLUSH, nsid, [0; 3]), &[], 0);
                continue;
            };
            let length = access.length() as usize;
            let on = |opcode| {
                Command::on_blocks(
                    opcode,
                    nsid,
                    access.bytes.start >> shift,
                    (length >> shift) as u32,
                )
            };
            match access.write {
                true => queue.submit(token, on(nvm::WRITE), &job.data[..length], 0),
                false => queue.submit(token, on(nvm::READ), &[], length),
            }
        }
        if !may_spin && queue.in_flight() > 0 {
            queue.wait();
        }
        let mut failure = None;
        queue.poll(|answer| {
            let verified = job.complete(answer.token, Some(answer.data));
            let result =
                answer.status.ok().map_err(|status| HostError::from(status).into()).and(verified);
            failure = failure.take().or(result.err());
        })?;
        failure.map_or(Ok(()), Err)?;
    }
    Ok(job.finish())
}

impl Subject for Network {
    fn shape(&self) -> (u64, u64) {
        (self.namespaces[0].size, 1 << self.namespaces[0].shift)
    }

    fn run(&mut self, load: &Load) -> Result<Tally> {
        let (count, namespaces) = (self.queues.len(), &self.namespaces);
        let may_spin = count <= skink_dataplane::available_cpus().len();
        std::thread::scope(|scope| {
            let spawn = |(index, queue)| {
                scope.spawn(move || {
                    drive(queue, namespaces, Job::new(load.clone(), index, count), may_spin)
                })
            };
            let threads: Vec<_> = self.queues.iter_mut().enumerate().map(spawn).collect();
            let mut tallies =
                threads.into_iter().map(|thread| thread.join().expect("it does not panic"));
            tallies.try_fold(Tally::default(), |total, tally| Ok(total.merge(tally?)))
        })
    }
}
