//! Verifies a store that is not running, without writing to it.

use serde::Serialize;
use skink_drivers::Crc;

use super::disks::{Disks, READ_BLOCKS_MAX};
use super::members::{Devices, Members};
use super::rebuild::rebuild;
use crate::catalog::VolumeName;
use crate::error::OpenError;
use crate::numbers::{BLOCK_BYTES, Key, Slot};
use crate::settings::Settings;

/// The entries sorted by place at a time, so that the devices are read in order.
const BATCH_ENTRIES: usize = 1 << 22;
/// Dead blocks worth reading through, to save a transfer.
const GAP_BLOCKS_MAX: u64 = 32;

/// Bytes of a volume that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct BadRange {
    pub volume: VolumeName,
    pub offset: u64,
    pub length: u64,
}

/// What [`check`] found.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// How many volumes there are.
    pub volumes: usize,
    /// How many blocks were read and compared with their checksums.
    pub blocks: u64,
    /// Those that failed.
    pub bad: Vec<BadRange>,
    /// Bad copies of labels and journal pages. Each has a good copy, and opening the store mends it.
    pub bad_copies: u64,
}

/// Recovers the store in memory, then reads every live block. Calls `progress` with the blocks done
/// and their total.
pub fn check(
    devices: &Devices,
    mut progress: impl FnMut(u64, u64),
) -> Result<CheckReport, OpenError> {
    let members = Members::recognise(devices)?;
    let mut disks = Disks::new(&members.devices)?;
    let root = members.newest_root(&mut disks)?;
    let rebuilt = rebuild(&members, &mut disks, root, &Settings::default())?;
    let catalog = &rebuilt.recovered.manifest.catalog;
    let mut report = CheckReport {
        volumes: catalog.volumes().len(),
        bad_copies: rebuilt.degraded_pages + members.mend_labels(&mut disks, false)? as u64,
        ..CheckReport::default()
    };
    let mut entries = rebuilt.maps.iter().flat_map(|map| map.iter_from(Key::default())).peekable();
    while entries.peek().is_some() {
        let mut batch: Vec<(Key, Slot)> = entries.by_ref().take(BATCH_ENTRIES).collect();
        batch.sort_unstable_by_key(|(_, slot)| slot.place);
        let mut bad = Vec::new();
        let window = |slot: &Slot| {
            (members.geometry.segment_of(slot.place), slot.place.0 / READ_BLOCKS_MAX as u64)
        };
        for run in batch.chunk_by(|(_, a), (_, b)| {
            window(a) == window(b) && b.place <= a.place + GAP_BLOCKS_MAX
        }) {
            let (first, last) = (run[0].1.place, run[run.len() - 1].1.place);
            let blocks = disks.read_at(&members.geometry, first, (last.0 - first.0 + 1) as usize);
            let intact = |slot: &Slot| {
                blocks[(slot.place.0 - first.0) as usize]
                    .as_ref()
                    .is_ok_and(|page| Crc::of(&page[..]) == slot.crc)
            };
            bad.extend(run.iter().filter(|(_, slot)| !intact(slot)).map(|&(key, _)| key));
            report.blocks += run.len() as u64;
            progress(report.blocks, rebuilt.recovered.space.live_blocks());
        }
        bad.sort_unstable();
        for run in bad.chunk_by(|a, b| (a.volume, a.lba + 1) == (b.volume, b.lba)) {
            let volume =
                catalog.volume(run[0].volume).expect("recovery drops other volumes").name.clone();
            let (offset, length) = (run[0].lba.0 * BLOCK_BYTES, run.len() as u64 * BLOCK_BYTES);
            report.bad.push(BadRange { volume, offset, length });
        }
    }
    Ok(report)
}
