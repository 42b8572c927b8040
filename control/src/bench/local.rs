//! Runs loads in local mode: each reactor generates its own, as a front end.

use std::sync::mpsc::{self, Receiver, Sender};

use anyhow::{Result, ensure};
use skink_dataplane::{BLOCK_BYTES, CoreId, Frontend, Handle, Port, Reactors, Volume, VolumeId};

use super::job::{Job, Load, Op, Report, Tally};
use super::{BenchArgs, Subject};
use crate::appliance::Appliance;
use crate::calls::Service;
use crate::directory::{Directory, Lock};
use crate::inventory::open_store;
use crate::units::Cores;

/// Like a connection, it takes turns with the log and the shard, which other cores wait for.
const STARTS_PER_POLL: usize = 64;

type Outcome = Result<Tally>;

struct Generator {
    orders: Receiver<(Load, Vec<VolumeId>)>,
    outcomes: Sender<Outcome>,
    running: Option<(Job, Vec<VolumeId>, Result<()>)>,
}

impl Frontend for Generator {
    fn receive(&mut self, port: &mut Port<'_>) -> bool {
        let Some((job, volumes, _)) = &mut self.running else {
            let share = |load| Job::new(load, port.core().0, port.store().settings().cores);
            self.running =
                self.orders.try_recv().ok().map(|(load, volumes)| (share(load), volumes, Ok(())));
            return self.running.is_some();
        };
        let mut busy = false;
        for _ in 0..STARTS_PER_POLL {
            let Some(Op { token, volume, access }) = job.next() else { break };
            let mut request = port.request(token);
            busy = true;
            match access {
                Some(access) if access.write => {
                    let data = &job.data[..access.length() as usize];
                    port.copy_in(&mut request, volumes[volume], access.bytes.start, data);
                }
                Some(access) => {
                    port.read(request, volumes[volume], access.bytes);
                    continue;
                }
                None => request.durable = true,
            }
            port.commit(request);
        }
        busy
    }

    fn respond(&mut self, port: &mut Port<'_>) -> bool {
        let Some((job, _, result)) = &mut self.running else { return false };
        let mut busy = false;
        while let Some(request) = port.completion() {
            // An application would take the data, so that copy belongs in the measurement.
            let mut rest = &mut job.data[..];
            for (page, part) in request.data() {
                rest.split_off_mut(..part.len())
                    .expect("a read is as long as the data")
                    .copy_from_slice(&page[part]);
            }
            let verified = job.complete(request.token, None);
            if let Err(error) = request.result().map_err(Into::into).and(verified)
                && result.is_ok()
            {
                job.abandon();
                *result = Err(error);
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
    volumes: Vec<Volume>,
    orders: Vec<Sender<(Load, Vec<VolumeId>)>>,
    outcomes: Receiver<Outcome>,
}

impl Subject for Local {
    fn shape(&self) -> (u64, u64) {
        (self.volumes[0].size, u32::from(self.volumes[0].block_size).into())
    }

    fn run(&mut self, load: &Load) -> Result<Tally> {
        for (core, orders) in self.orders.iter().enumerate() {
            orders.send((load.clone(), self.volumes.iter().map(|volume| volume.id).collect()))?;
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
    let longest =
        args.scripts.iter().map(super::trace::Script::longest).fold(args.block_size.0, u64::max);
    // A transfer may touch one more block than it fills, and fetch the two at its ends.
    settings.port_pages =
        settings.port_pages.max(args.depth_in_all() * (longest / BLOCK_BYTES + 4) as usize);
    settings.populate = true;
    let (cores, inventory) = open_store(directory, lock, &config, settings)?;
    let _watcher = inventory.watch()?;
    let ((finished, outcomes), mut orders) = (mpsc::channel(), Vec::new());
    let reactors = Reactors::start(cores.into_iter().zip(cpus).map(|(core, cpu)| {
        let (sender, receiver) = mpsc::channel();
        orders.push(sender);
        (core, Generator { orders: receiver, outcomes: finished.clone(), running: None }, Some(cpu))
    }))?;
    let handle = reactors.handle().clone();
    let report = args.with_volumes(
        &mut Appliance::Local(Service::new(handle.clone(), inventory)),
        |appliance, names| {
            let volumes = names.iter().map(|name| Ok(appliance.volume(name)?.volume));
            args.measure(&mut Local {
                handle,
                volumes: volumes.collect::<Result<_>>()?,
                orders,
                outcomes,
            })
        },
    )?;
    reactors.stop()?;
    Ok(report)
}
