//! Runs loads over NVMe/TCP, with a polling thread for each queue.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use skink_dataplane::VolumeName;
use skink_drivers::nvme::{Command, nvm};
use skink_nvmf::host::{Namespace, Queue, Session};

use super::job::{Job, Load, Op, Tally};
use super::{BenchArgs, Subject};
use crate::commands::remote;

pub struct Network {
    _session: Session,
    queues: Vec<Queue>,
    namespace: Namespace,
}

impl Network {
    pub fn connect(
        target: SocketAddr,
        args: &BenchArgs,
        volume: Option<&VolumeName>,
    ) -> Result<Self> {
        let mut options = remote::options(target, &args.remote);
        (options.framing.header_digest, options.framing.data_digest) = (args.digests, args.digests);
        let mut session = remote::connect(&options)?;
        let namespace = match volume {
            Some(name) => remote::find(&mut session, name)?,
            None => session
                .namespaces()?
                .into_iter()
                .find(|namespace| Some(namespace.nsid) == args.nsid)
                .context("the target has no such namespace")?,
        };
        let queues =
            (0..args.queues).map(|_| session.io_queue(args.depth.into())).collect::<Result<_, _>>();
        Ok(Self {
            queues: queues.context("cannot open that many queues of that depth")?,
            namespace,
            _session: session,
        })
    }
}

fn drive(queue: &mut Queue, namespace: &Namespace, mut job: Job, may_spin: bool) -> Result<Tally> {
    let Namespace { nsid, shift, .. } = *namespace;
    let on = |opcode, bytes: std::ops::Range<u64>| {
        Command::on_blocks(
            opcode,
            nsid,
            bytes.start >> shift,
            ((bytes.end - bytes.start) >> shift) as u32,
        )
    };
    while !job.is_done() {
        while let Some((token, op)) = job.next() {
            match op {
                Op::Read(bytes) => queue.submit(token, on(nvm::READ, bytes), &[], job.data.len()),
                Op::Write(bytes) => queue.submit(token, on(nvm::WRITE, bytes), &job.data, 0),
                Op::Flush => queue.submit(token, Command::new(nvm::FLUSH, nsid, [0; 3]), &[], 0),
            }
        }
        if !may_spin && queue.in_flight() > 0 {
            queue.wait();
        }
        let mut outcome = Ok(());
        queue.poll(|answer| {
            job.complete(answer.token);
            outcome = outcome.and(answer.status.ok());
        })?;
        outcome.map_err(skink_nvmf::host::HostError::from)?;
    }
    Ok(job.finish())
}

impl Subject for Network {
    fn shape(&self) -> (u64, u64) {
        (self.namespace.size, 1 << self.namespace.shift)
    }

    fn run(&mut self, load: &Load) -> Result<Tally> {
        let (count, namespace) = (self.queues.len(), &self.namespace);
        let may_spin = count <= skink_dataplane::available_cpus().len();
        std::thread::scope(|scope| {
            let spawn = |(index, queue)| {
                scope
                    .spawn(move || drive(queue, namespace, Job::new(*load, index, count), may_spin))
            };
            let threads: Vec<_> = self.queues.iter_mut().enumerate().map(spawn).collect();
            let mut tallies =
                threads.into_iter().map(|thread| thread.join().expect("it does not panic"));
            tallies.try_fold(Tally::default(), |total, tally| Ok(total.merge(tally?)))
        })
    }
}
