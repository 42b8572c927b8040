//! Verifies a store that is not running, without writing to it.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use skink_drivers::Crc;

use super::disks::{Disks, READ_BLOCKS_MAX};
use super::rebuild::rebuild;
use super::recognise::{Devices, Recognised};
use crate::catalog::Catalog;
use crate::error::OpenError;
use crate::numbers::{BLOCK_BYTES, Held, Key, Slot};
use crate::settings::{Settings, Witness};
use crate::shard::history::Sighting;
use crate::status::{Health, Member};
use crate::store::Stripes;

/// The entries sorted by place at a time, so that the devices are read in order.
const BATCH_ENTRIES: usize = 1 << 22;
/// Dead blocks worth reading through, to save a transfer.
const GAP_BLOCKS_MAX: u64 = 32;

/// Bytes of a volume that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct BadRange {
    /// `VOLUME`, or `VOLUME@NAME`. Other snapshots and clones may share the damage.
    pub volume: String,
    pub offset: u64,
    pub length: u64,
    /// Whether only an older version that the volume keeps is damaged. What it holds now is not.
    #[serde(default)]
    pub older: bool,
}

/// The ranges that the blocks make up.
pub(crate) fn bad_ranges(catalog: &Catalog, mut bad: Vec<Sighting>) -> Vec<BadRange> {
    bad.sort_unstable();
    bad.dedup();
    let range = |run: &[Sighting]| {
        let Sighting { key, older } = run[0];
        let (volume, length) = (catalog.volume(key.volume)?, run.len() as u64 * BLOCK_BYTES);
        // During an update, a replica shows older versions.
        let older = older && volume.replica.is_none();
        Some(BadRange {
            volume: volume.full_name(),
            offset: key.lba.0 * BLOCK_BYTES,
            length,
            older,
        })
    };
    let follows = |a: &Sighting, b: &Sighting| {
        Sighting { key: Key { lba: a.key.lba + 1, ..a.key }, ..*a } == *b
    };
    bad.chunk_by(follows).filter_map(range).collect()
}

/// What a scrub, or the copying to a new device, found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubReport {
    /// How many blocks were read and compared with their checksums.
    pub blocks: u64,
    /// The bad copies that were rewritten.
    pub repaired: u64,
    /// The blocks that have no good copy.
    pub bad: Vec<BadRange>,
}

/// What [`check`] found.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// How many volumes there are.
    pub volumes: usize,
    /// How many blocks were read and compared with their checksums.
    pub blocks: u64,
    /// Those that have no good copy.
    pub bad: Vec<BadRange>,
    /// Bad copies of labels, of journal pages, and of blocks that were being written in a crash. Each
    /// has a good copy, and opening the store mends it.
    pub bad_copies: u64,
    /// Blocks that are bad on one side of a mirror and good on another. A scrub mends them.
    pub repairable: u64,
    /// The devices that are stale or missing, and so were not read.
    pub unused: Vec<Member>,
}

/// Recovers the store in memory, then reads every live block. Calls `progress` with the blocks done
/// and their total.
pub fn check(
    devices: &Devices,
    witness: Option<Witness>,
    mut progress: impl FnMut(u64, u64),
) -> Result<CheckReport, OpenError> {
    let mut recognised = Recognised::whole(devices)?;
    let mut disks = Disks::new(&recognised.members.devices)?;
    let root = recognised.members.newest_root(&mut disks)?;
    recognised.heed(witness, root.opened)?;
    let members = &recognised.members;
    let rebuilt = rebuild(members, &mut disks, root, &Settings::default())?;
    let catalog = &rebuilt.recovered.manifest.catalog;
    let labels = members
        .devices
        .iter()
        .flat_map(|(&member, device)| members.bad_labels(&mut disks, member, device.blocks()));
    let bad_labels = labels.flatten().count() as u64;
    let mut report = CheckReport {
        unused: members.describe().iter().filter(|it| it.health != Health::Good).cloned().collect(),
        volumes: catalog.volumes().count(),
        bad_copies: rebuilt.degraded_pages + bad_labels,
        ..CheckReport::default()
    };
    let mut entries = rebuilt
        .maps
        .iter()
        .flat_map(|map| map.iter())
        .filter(|held| held.slot.data().is_some())
        .peekable();
    let (mut bad, lopsided) =
        (Vec::new(), HashSet::<_>::from_iter(rebuilt.lopsided.iter().map(|it| it.0)));
    let stripes = Stripes::of(&Settings::default());
    while entries.peek().is_some() {
        let mut batch: Vec<Held> = entries.by_ref().take(BATCH_ENTRIES).collect();
        batch.sort_unstable_by_key(|held| held.slot.place);
        let window = |slot: &Slot| {
            (members.geometry.segment_of(slot.place), slot.place.0 / READ_BLOCKS_MAX as u64)
        };
        for run in batch.chunk_by(|Held { slot: a, .. }, Held { slot: b, .. }| {
            window(a) == window(b) && b.place <= a.place + GAP_BLOCKS_MAX
        }) {
            let (first, last) = (run[0].slot.place, run[run.len() - 1].slot.place);
            let blocks = disks.read_at(&members.geometry, first, (last.0 - first.0 + 1) as usize);
            for &held @ Held { slot, .. } in run {
                let copies = &blocks[(slot.place.0 - first.0) as usize];
                match copies.pages().filter(|page| Crc::of(&page[..]) == slot.crc).count() {
                    0 => bad.extend(rebuilt.maps[stripes.owner(held.key.lba).0].sighting(held)),
                    _ if lopsided.contains(&slot.place) => report.bad_copies += 1,
                    good => report.repairable += u64::from(good < copies.0.len()),
                }
            }
            report.blocks += run.len() as u64;
            progress(report.blocks, rebuilt.recovered.space.live_blocks());
        }
    }
    Ok(CheckReport { bad: bad_ranges(catalog, bad), ..report })
}
