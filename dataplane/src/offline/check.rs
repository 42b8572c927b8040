//! Verifies a store that is not running, without writing to it.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::disks::{Copies, Disks, READ_BLOCKS_MAX};
use super::rebuild::{Rebuilt, rebuild};
use super::recognise::{Devices, Recognised};
use crate::catalog::Catalog;
use crate::error::OpenError;
use crate::format::checksum::Choice;
use crate::format::record::{self, ENTRIES_MAX, Header};
use crate::log::space::Space;
use crate::members::Members;
use crate::numbers::{BLOCK_BYTES, Held, Key, Place, SegmentId, Slot, VolumeId};
use crate::settings::{Settings, Witness};
use crate::shard::history::Sighting;
use crate::status::{Health, Member};
use crate::store::Stripes;

/// About so many entries are sorted by place at a time, so that the devices are read in order.
const BATCH_ENTRIES: u32 = 1 << 22;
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
    /// Whether it can be read, but the sides of a mirror differ and both match the CRC that format 1
    /// gave it. Both copies are kept.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ambiguous: bool,
}

/// The blocks that have no copy that is known to be good.
#[derive(Default)]
pub(crate) struct Damage {
    pub lost: Vec<Sighting>,
    pub ambiguous: Vec<Sighting>,
}

impl Damage {
    /// Without the log's copy of the catalog, which every pass writes anew.
    pub fn blocks(&self) -> u64 {
        self.lost
            .iter()
            .chain(&self.ambiguous)
            .filter(|it| it.key.volume != VolumeId::CATALOG)
            .count() as u64
    }

    pub fn ranges(self, catalog: &Catalog) -> Vec<BadRange> {
        [ranges(catalog, self.lost, false), ranges(catalog, self.ambiguous, true)].concat()
    }
}

fn ranges(catalog: &Catalog, mut bad: Vec<Sighting>, ambiguous: bool) -> Vec<BadRange> {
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
            ambiguous,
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
    /// The segments whose data was moved, because of a dead sector, a lost header or an old format.
    #[serde(default)]
    pub segments_moved: u64,
    /// Those that should have been, and could not: they have bad blocks, or the store has no room.
    #[serde(default)]
    pub segments_stuck: u64,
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
    /// Good blocks whose record has no good header, so that salvage would miss them. A scrub moves them.
    pub headerless: u64,
    /// For the caller to fill in, if an opening just before gave up flushed records.
    pub lost_records: u64,
    /// Whether the log ends at a sector that cannot be read, past all that is known to be flushed.
    pub log_cut_short: bool,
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
    let rebuilt = rebuild(members, &mut disks, (root, root), &Settings::default())?;
    let catalog = &rebuilt.recovered.manifest.catalog;
    let labels = members
        .devices
        .iter()
        .map(|(&member, device)| members.damaged_labels(&mut disks, member, device.blocks()));
    let bad_labels: u64 = labels.sum();
    let report = CheckReport {
        unused: members.describe().iter().filter(|it| it.health != Health::Good).cloned().collect(),
        volumes: catalog.volumes().count(),
        bad_copies: rebuilt.degraded_pages + bad_labels,
        log_cut_short: rebuilt.replayed.cut_short,
        ..CheckReport::default()
    };
    let lopsided = rebuilt.lopsided.iter().map(|it| it.0).collect();
    let (damage, headers) = Default::default();
    let mut checker = Checker { members, rebuilt: &rebuilt, lopsided, headers, report, damage };
    let all = || rebuilt.maps.iter().flat_map(|map| map.iter());
    let lost =
        all().filter(|held| held.slot == Slot::LOST).filter_map(|held| checker.sighting(held));
    checker.damage.lost = lost.collect();
    let space = &rebuilt.recovered.space;
    for places in batches(space) {
        let mut batch: Vec<Held> = all().filter(|held| places.contains(&held.slot.place)).collect();
        batch.sort_unstable_by_key(|held| held.slot.place);
        let window = |slot: &Slot| {
            (members.geometry.segment_of(slot.place), slot.place.0 / (READ_BLOCKS_MAX / 2) as u64)
        };
        for run in batch.chunk_by(|Held { slot: a, .. }, Held { slot: b, .. }| {
            window(a) == window(b) && b.place <= a.place + GAP_BLOCKS_MAX
        }) {
            checker.read(&mut disks, run);
            progress(checker.report.blocks, space.live_blocks());
        }
    }
    Ok(CheckReport { bad: checker.damage.ranges(catalog), ..checker.report })
}

/// Ranges of whole segments that cover all places.
fn batches(space: &Space) -> Vec<std::ops::Range<Place>> {
    let (geometry, mut batches) = (&space.geometry, Vec::new());
    let (mut start, mut entries) = (Place(0), 0);
    for id in (0..geometry.end.0).map(SegmentId) {
        entries += space.segment(id).live;
        if entries >= BATCH_ENTRIES || id + 1 == geometry.end {
            let end = geometry.place(id + 1, 0);
            batches.push(std::mem::replace(&mut start, end)..end);
            entries = 0;
        }
    }
    batches
}

struct Checker<'a> {
    members: &'a Members,
    rebuilt: &'a Rebuilt,
    lopsided: HashSet<Place>,
    /// What the headers read lately say of blocks, each with its header's place if that has a bad copy.
    headers: HashMap<(Place, Key, u64), Option<Place>>,
    report: CheckReport,
    damage: Damage,
}

impl Checker<'_> {
    fn sighting(&self, held: Held) -> Option<Sighting> {
        self.rebuilt.maps[Stripes::of(&Settings::default()).owner(held.key.lba).0].sighting(held)
    }

    /// Verifies blocks that lie close together, in order.
    fn read(&mut self, disks: &mut Disks, run: &[Held]) {
        let geometry = &self.members.geometry;
        let name = |held: &Held| (held.slot.place, held.key, held.slot.checksum.0);
        let (mut first, last) = (run[0].slot.place, run[run.len() - 1].slot.place);
        self.headers.retain(|&(place, ..), _| place >= first);
        if !self.headers.contains_key(&name(&run[0])) {
            let start = geometry.place(geometry.segment_of(first), 0);
            first = start.max(Place(first.0.saturating_sub(ENTRIES_MAX as u64)));
        }
        let blocks = disks.read_at(geometry, first, (last.0 - first.0 + 1) as usize);
        blocks
            .iter()
            .zip(first.0..)
            .for_each(|(copies, place)| self.read_header(Place(place), copies));
        for held @ Held { slot, .. } in run {
            let copies = &blocks[(slot.place.0 - first.0) as usize];
            match self.members.key.choose(copies.blocks(), slot.checksum) {
                Choice::None => self.damage.lost.extend(self.sighting(*held)),
                Choice::Ambiguous(_) => self.damage.ambiguous.extend(self.sighting(*held)),
                Choice::Good(_) => {
                    self.count_copies(slot.place, copies.agree());
                    match self.headers.get(&name(held)).copied() {
                        None => self.report.headerless += 1,
                        Some(None) => {}
                        Some(Some(header)) => {
                            self.count_copies(header, false);
                            self.headers
                                .values_mut()
                                .for_each(|it| _ = it.take_if(|it| *it == header));
                        }
                    }
                }
            }
        }
        self.report.blocks += run.len() as u64;
    }

    fn count_copies(&mut self, place: Place, agree: bool) {
        match self.lopsided.contains(&place) {
            true => self.report.bad_copies += 1,
            false => self.report.repairable += u64::from(!agree),
        }
    }

    fn read_header(&mut self, place: Place, copies: &Copies) {
        let (Members { key, geometry, .. }, mut entries) = (self.members, Vec::new());
        for page in copies.pages() {
            if Header::decode(key, geometry, place, page, &mut entries).is_some() {
                let flawed = (!copies.agree()).then_some(place);
                for (entry, place) in record::with_places(place, &entries) {
                    if let Some((key, checksum)) = entry.key().zip(entry.checksum()) {
                        self.headers.entry((place, key, checksum.0)).or_insert(flawed);
                    }
                }
            }
        }
    }
}
