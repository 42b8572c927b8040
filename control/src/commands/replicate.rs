//! `replicate`.

use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use skink_client::{Client, Error, IoError, Options, Replicator, Sent, Snapshots};
use skink_dataplane::VolumeName;
use skink_service::replicas::{Note, Sender};

use super::remote;
use crate::appliance::Appliance;
use crate::args::ReplicateArgs;
use crate::calls::Call;
use crate::directory::Directory;
use crate::units::Size;
use crate::{hangups, output};

impl Snapshots for Appliance {
    fn create(&mut self, name: &str) -> Result<(), Error> {
        let snapshots = vec![name.parse().map_err(failed)?];
        self.call(Call::Snapshot { snapshots, export: false }).map_err(failed)
    }

    fn delete(&mut self, name: &str) -> Result<(), Error> {
        self.call(Call::DeleteSnapshot { snapshot: name.parse().map_err(failed)? }).map_err(failed)
    }
}

fn failed(error: impl std::fmt::Display) -> Error {
    Error::Setup(format!("{error:#}"))
}

/// A replica's appliance, and the right to feed it.
pub struct Peer {
    client: Client,
    address: SocketAddr,
    volume: VolumeName,
    /// From its store's identity, so that it may move to another address.
    label: String,
    sender: Sender,
}

impl Peer {
    pub fn connect(directory: &Path, volume: &VolumeName, options: Options) -> Result<Self> {
        let serial = remote::connect(&options)?.identity.sn;
        let label: String = serial
            .iter()
            .map(|&it| char::from(it))
            .filter(char::is_ascii_alphanumeric)
            .take(12)
            .collect();
        let sender = Sender::claim(directory, volume, &label)
            .map_err(|error| Error::Unrelated(format!("{error:#}")))?;
        let (address, volume) = (options.address, volume.clone());
        Ok(Self { client: Client::connect(options)?, address, volume, label, sender })
    }

    pub fn update(
        &self,
        directory: &Path,
        appliance: &mut Appliance,
        progress: impl FnMut(u64, u64),
    ) -> Result<Sent> {
        let primary = appliance.fastest_client(directory, Duration::from_secs(30))?;
        let sent = Replicator::new(&primary, &self.client, self.volume.as_str(), &self.label)?
            .update(appliance, progress)
            .map_err(|error| match error {
                Error::Store(IoError::WriteProtected) => {
                    failed("this host may only read the replica; see `skink host list` there")
                }
                error => error,
            })?;
        let (address, snapshot) = (self.address, sent.snapshot.clone());
        self.sender.record(&Note { address, snapshot, current_at: sent.current_at })?;
        Ok(sent)
    }

    fn update_from(&self, directory: &Directory) -> Result<Sent> {
        let mut sent = None;
        Appliance::with(directory, |appliance| {
            let bar = output::progress("replicating", 0);
            let progress = |done, size| {
                bar.set_length(size);
                bar.set_position(done);
            };
            self.update(directory.path(), appliance, progress).map(|update| sent = Some(update))
        })?;
        Ok(sent.expect("the work has run"))
    }
}

/// Whether waiting cannot mend it.
fn is_final(error: &anyhow::Error) -> bool {
    matches!(
        error.downcast_ref(),
        Some(Error::Unrelated(_) | Error::NoVolume(_) | Error::Store(IoError::Diverged))
    )
}

pub fn run(directory: &Directory, args: &ReplicateArgs) -> Result<()> {
    if args.follow {
        hangups::outlive()?;
    }
    Appliance::with(directory, |appliance| appliance.volume(&args.volume).map(drop))?;
    remote::read_keys(&args.identity.keys)?;
    // The files are read each time, so that keys can change under a sender that follows.
    let connect =
        || Peer::connect(directory.path(), &args.volume, remote::options(args.to, &args.identity)?);
    let (mut peer, mut said) = (None, String::new());
    loop {
        let started = Instant::now();
        let connected = peer.take().map_or_else(connect, Ok);
        let updated =
            connected.and_then(|it| it.update_from(directory).inspect(|_| peer = Some(it)));
        match updated.with_context(|| format!("cannot replicate {} to {}", args.volume, args.to)) {
            Ok(Sent { version, written, discarded, .. }) => {
                let state = format!("{} at {} has version {version}", args.volume, args.to);
                if said != state {
                    output::note(format_args!(
                        "{state}: sent {}, discarded {}",
                        Size(written),
                        Size(discarded)
                    ));
                }
                said = state;
            }
            Err(error) if !args.follow || is_final(&error) => return Err(error),
            Err(error) => {
                let trouble = output::printable(&format!("{error:#}; trying again"));
                if said != trouble {
                    output::note(&trouble);
                }
                said = trouble;
            }
        }
        if !args.follow {
            return Ok(());
        }
        // With no appliance, each update opens the store, and others must get their turn.
        let is_served = directory.connect().is_ok_and(|it| it.is_some());
        std::thread::sleep(if is_served {
            args.interval
        } else {
            args.interval.max(started.elapsed())
        });
    }
}
