//! How far replicas lag: those in this store, and those that `replicate` has fed from it.

use std::fs::{File, TryLockError};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use skink_dataplane::{Stamp, Volume, VolumeName};

use crate::calls::Service;
use crate::text;
use crate::units::Size;

const FOLDER: &str = "replicas";

#[derive(Clone, Serialize, Deserialize)]
pub struct ReplicaInfo {
    pub volume: VolumeName,
    /// Where the replica is, if not here.
    pub address: Option<SocketAddr>,
    /// What it shows; `None` until it has been filled.
    pub version: Option<Stamp>,
    /// Since that was last known to be the primary's latest.
    pub lag_seconds: Option<f64>,
    /// The offset that an update in progress has saved.
    pub receiving: Option<u64>,
}

/// What a sender last saw. It is only for `status`.
#[derive(Serialize, Deserialize)]
pub struct Note {
    pub address: SocketAddr,
    /// `VOLUME@NAME`.
    pub snapshot: String,
    pub current_at: SystemTime,
}

/// The right to feed one replica.
pub struct Sender {
    note: PathBuf,
    _lock: File,
}

impl Sender {
    pub fn claim(directory: &Path, volume: &VolumeName, label: &str) -> Result<Self> {
        let (folder, name) = (directory.join(FOLDER), format!("{volume}.{label}"));
        let lock = std::fs::create_dir_all(&folder)
            .and_then(|()| File::create(folder.join(format!("{name}.lock"))));
        let lock = lock.with_context(|| format!("cannot write in {}", folder.display()))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another `skink replicate` is sending {volume} there; stop that first")
            }
            locked => locked?,
        }
        Ok(Self { note: folder.join(format!("{name}.json")), _lock: lock })
    }

    pub fn record(&self, note: &Note) -> Result<()> {
        text::replace(&self.note, &serde_json::to_string(note)?)
    }
}

fn seconds_since(time: SystemTime) -> f64 {
    time.elapsed().unwrap_or_default().as_secs_f64()
}

fn here(volume: &Volume) -> Option<ReplicaInfo> {
    let replica = volume.replica.as_ref()?;
    let time = UNIX_EPOCH.checked_add(Duration::from_millis(replica.current_at()));
    Some(ReplicaInfo {
        volume: volume.name.clone(),
        address: None,
        version: replica.snapshot.map(|_| replica.version()),
        lag_seconds: replica.snapshot.and(time).map(seconds_since),
        receiving: replica.round.map(|round| round.done),
    })
}

impl Service {
    pub(crate) fn replicas(&self) -> Vec<ReplicaInfo> {
        let catalog = self.handle.store().catalog();
        let elsewhere = |path: PathBuf| {
            let note: Note = serde_json::from_str(&text::read(&path, Size(4096)).ok()?).ok()?;
            let snapshot = catalog.snapshots().find(|it| it.full_name() == note.snapshot)?;
            Some(ReplicaInfo {
                volume: snapshot.origin.as_ref()?.name.clone(),
                address: Some(note.address),
                version: snapshot.snapshot_version(),
                lag_seconds: Some(seconds_since(note.current_at)),
                receiving: None,
            })
        };
        let entries =
            self.inventory.directory().join(FOLDER).read_dir().into_iter().flatten().flatten();
        let mut notes: Vec<_> = entries.map(|entry| entry.path()).collect();
        notes.retain(|path| path.extension().is_some_and(|it| it == "json"));
        notes.sort();
        catalog.volumes().filter_map(here).chain(notes.into_iter().filter_map(elsewhere)).collect()
    }
}
