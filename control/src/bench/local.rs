//! Runs loads in local mode: each reactor generates its own, as a front end.

use std::sync::mpsc::{self, Receiver, Sender};

use anyhow::{Result, ensure};
use skink_dataplane::{
    BLOCK_BYTES, CoreId, Frontend, Handle, IoError, Port, Reactors, Volume, VolumeId,
};

use super::job::{Job, Load, Op, Report, Tally};
use super::{BenchArgs, Subject};
use crate::appliance::{Appliance, open_store};
use crate::calls::Service;
use crate::directory::{Directory, Lock};
use crate::units::Cores;

type Outcome = Result<Tally, IoError>;

struct Generator {
    orders: Receiver<(Load, VolumeId)>,
    outcomes: Sender<Outcome>,
    running: Option<(Job, VolumeId, Result<(), IoError>)>,
}

impl Frontend for Generator {
    fn receive(&mut self, port: &mut Port<'_>) -> bool {
        let Some((job, volume, _)) = &mut self.running else {
            let share = |load| Job::new(load, port.core().0, port.store().settings().cores);
            self.running =
                self.orders.try_recv().ok().map(|(load, volume)| (share(load), volume, Ok(())));
            return self.running.is_some();
        };
        let mut busy = false;
        while let Some((token, op)) = job.next() {
            let mut request = port.request(token);
            busy = true;
            match op {
                Op::Read(bytes) => {
                    port.read(request, *volume, bytes);
                    continue;
                }
                Op::Write(bytes) => port.copy_in(&mut request, *volume, bytes.start, &job.data),
                Op::Flush => request.durable = true,
            }
            port.commit(request);
        }
        busy
    }

    fn respond(&mut self, port: &mut Port<'_>) -> bool {
        let Some((job, _, result)) = &mut self.running else { return false };
        let mut busy = false;
        while let Some(request) = port.completion() {
            job.complete(request.token);
            *result = result.and(request.result()).inspect_err(|_| job.abandon());
            // An application would take the data, so that copy belongs in the measurement.
            let mut rest = &mut job.data[..];
            for (page, part) in request.data() {
                rest.split_off_mut(..part.len())
                    .expect("a read is as long as the data")
                    .copy_from_slice(&page[part]);
            }
            port.recycle(request);
            busy = true;
        }
        if let Some((job, _, result)) = self.running.take_if(|(job, ..)| job.is_done()) {
            let _ = self.outcomes.send(result.map(|()| job.finish()));
        }
        busy
    }
}

struct Local {
    handle: Handle,
    volume: Volume,
    orders: Vec<Sender<(Load, VolumeId)>>,
    outcomes: Receiver<Outcome>,
}

impl Subject for Local {
    fn shape(&self) -> (u64, u64) {
        (self.volume.size, u32::from(self.volume.block_size).into())
    }

    fn run(&mut self, load: &Load) -> Result<Tally> {
        for (core, orders) in self.orders.iter().enumerate() {
            orders.send((*load, self.volume.id))?;
            self.handle.store().wake(CoreId(core));
        }
        let outcomes: Vec<Outcome> = self.outcomes.iter().take(self.orders.len()).collect();
        outcomes.into_iter().try_fold(Tally::default(), |total, tally| Ok(total.merge(tally?)))
    }
}

pub fn run(directory: &Directory, lock: &Lock, args: &BenchArgs) -> Result<Report> {
    let (config, cpus) = (directory.config()?, Cores::resolve(args.cores.clone(), 1)?);
    let mut settings = config.settings(cpus.len())?;
    ensure!(
        args.block_size.0 <= skink_dataplane::TRANSFER_BYTES_MAX as u64,
        "--block-size is at most 1 MiB"
    );
    // A transfer may touch one more block than it fills, and fetch the two at its ends.
    settings.port_pages = settings
        .port_pages
        .max(usize::from(args.depth) * (args.block_size.0 / BLOCK_BYTES + 4) as usize);
    settings.populate = true;
    let cores = open_store(directory, lock, &config, settings)?;
    let ((finished, outcomes), mut orders) = (mpsc::channel(), Vec::new());
    let reactors = Reactors::start(cores.into_iter().zip(cpus).map(|(core, cpu)| {
        let (sender, receiver) = mpsc::channel();
        orders.push(sender);
        (core, Generator { orders: receiver, outcomes: finished.clone(), running: None }, Some(cpu))
    }))?;
    let handle = reactors.handle().clone();
    let report = args.with_volume(
        &mut Appliance::Local(Service { handle: handle.clone(), target: None }),
        |appliance, name| {
            args.measure(&mut Local {
                handle,
                volume: appliance.volume(name)?.volume,
                orders,
                outcomes,
            })
        },
    )?;
    reactors.stop()?;
    Ok(report)
}
