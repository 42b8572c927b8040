//! Rebuilds a store's checkpoint from the records in its chain.
//!
//! Each block gets its highest version that no later discard covers. A discard is not copied by the
//! cleaner, so an old one may be gone, and what it discarded may come back.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use serde::Serialize;
use skink_drivers::Device;

use super::check::{BadRange, Damage};
use super::create::{Start, check_shape, ensure_vacant, write_first_checkpoint};
use super::disks::Disks;
use super::editions::Found;
use super::enlist::member_id;
use super::gather::{Edit, Gathered, gather};
use super::maps::Maps;
use super::margins::erase;
use super::rebuild::{VERSIONS_SKIPPED, ensure_headroom};
use super::recognise::{Devices, Recognised};
use super::repack::Repacker;
use crate::catalog::{Catalog, Reach, VolumeName};
use crate::error::OpenError;
use crate::format::checksum::Checksum;
use crate::format::journal::{Manifest, PageKind, Payload};
use crate::format::record::{Entry, Move, Moved};
use crate::format::root::Root;
use crate::log::space::{Space, Use};
use crate::members::Members;
use crate::numbers::{Epoch, MemberId, Place, SegmentId, Sequence, VolumeId};
use crate::settings::{Settings, Witness};
use crate::topology::Array;
use crate::tx::outcomes::Outcomes;
use crate::versions::Point;
use crate::versions::timelines::{Stored, Timelines};

/// How to salvage a store.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct SalvageOptions {
    /// A new metadata device. Without one, a store that has lost its own keeps its checkpoints on
    /// the links from now on.
    pub meta: Option<Array<Arc<dyn Device>>>,
    /// Erase whatever the new device holds.
    pub force: bool,
    /// As for opening.
    pub witness: Option<Witness>,
}

/// What [`salvage`] found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SalvageReport {
    /// How many blocks the volumes hold.
    pub blocks: u64,
    /// Whether the chain had a whole copy of the list of volumes and hosts.
    pub catalog_found: bool,
    /// Whether some recent changes to that list were damaged, and so are left out.
    pub catalog_damaged: bool,
    /// Volumes that such a loss has left with made-up names, and perhaps sizes.
    pub unnamed: Vec<VolumeName>,
    /// The records at the end of the log that were incomplete, and were left out.
    pub torn_records: u64,
    /// Blocks of the chain that could not be read. If one was a header, the blocks that it wrote
    /// have older contents, or none.
    pub unreadable_blocks: u64,
    /// The segments in which records are missing that may have held live blocks. Those blocks have
    /// older contents, or none. A device that was rebuilt lacks dead records, which looks the same.
    pub gaps: u64,
    /// Blocks whose newest version is damaged.
    pub bad: Vec<BadRange>,
}

/// The store's chain, its sound metadata device if that is to stay, and its newest root's counts.
fn recognise(
    devices: &Devices,
    witness: Option<Witness>,
    keep_meta: bool,
) -> Result<(Members, Disks, Start), OpenError> {
    let mut recognised = Recognised::chain(devices)?;
    let members = &mut recognised.members;
    let mut disks = Disks::new(&members.devices)?;
    let mut roots = members.roots(&mut disks, &members.geometry.links).0;
    if recognised.meta_lost.is_none() {
        roots.extend(members.roots(&mut disks, members.geometry.meta.as_slice()).0);
    }
    let most =
        |count: fn(&Root) -> u64| roots.iter().map(|(_, root)| count(root)).max().unwrap_or(0);
    let (generation, opened) =
        (most(|root| root.generation + 1), Epoch(most(|root| root.opened.0)));
    let servings = most(|root| root.servings);
    members.lose_links_older_than(&mut disks, Epoch(most(|root| root.epoch.0)))?;
    if recognised.meta_lost.is_some() || !keep_meta {
        let old = members.geometry.meta.take();
        old.iter()
            .flat_map(|meta| meta.columns.iter())
            .for_each(|side| _ = members.devices.remove(&side.member));
    }
    recognised.heed(witness, opened)?;
    Ok((recognised.members, disks, Start { generation, opened, sequence: Sequence(0), servings }))
}

/// Fails if [`salvage`] would refuse these devices. It writes nothing.
pub fn ensure_salvageable(devices: &Devices, witness: Option<Witness>) -> Result<(), OpenError> {
    recognise(devices, witness, false).map(drop)
}

/// Gives the store on `devices` a new checkpoint, made from its links alone. Calls `progress` with
/// the blocks read and their total. Scrub the store afterwards, to make its mirrors agree.
pub fn salvage(
    devices: &Devices,
    options: &SalvageOptions,
    mut progress: impl FnMut(u64, u64),
) -> Result<SalvageReport, OpenError> {
    let (mut members, mut disks, start) =
        recognise(devices, options.witness, options.meta.is_none())?;
    for device in options.meta.iter().flat_map(Array::iter).filter(|_| !options.force) {
        ensure_vacant(device)?;
    }
    members.flush_all(&mut disks)?;
    // An older Skink must refuse the store before it can meet anything of the new format.
    let mut as_found = Recognised::chain(devices)?;
    if as_found.is_format_1 {
        as_found.members.write_labels(&mut disks)?;
    }
    let Gathered { edits, gaps, defects, catalog, last, torn_records, unreadable_blocks } = loop {
        let (gathered, generation) =
            (gather(&members, &mut disks, &mut progress), members.geometry.generation);
        members.lose_links_older_than(&mut disks, gathered.last.epoch)?;
        if members.geometry.generation == generation {
            break gathered;
        }
    };
    // An opening that crashed early may have left its epoch only on the lost device.
    let opened = Epoch(start.opened.max(last.epoch).0 + 1024);
    let (catalog_found, written) = (catalog.edition.is_some(), reaches(&edits, &catalog));
    let Found { catalog, has_gap, later, .. } = catalog;
    let catalog_damaged = has_gap || lacks_last_edition(&edits);
    let contradiction = || OpenError::Damaged("the records contradict the list of volumes".into());
    let (mut catalog, unnamed) =
        catalog.pieced_together(later.into_values(), &written).ok_or_else(contradiction)?;
    let chosen = edits.iter().filter_map(|edit| match edit.entry {
        Entry::Stamp { volume, version, stamp } => Some((volume, Point(version, stamp))),
        _ => None,
    });
    let last_version = catalog.last_version().max(last.version) + VERSIONS_SKIPPED;
    ensure_headroom(&[start.generation, opened.0, last.sequence.0, last_version.0, last.serial.0])?;
    catalog.renumber(last_version, chosen);
    let catalog = Catalog::default().amended(&catalog.whole()).ok_or_else(contradiction)?;
    let is_damaged =
        gaps + torn_records > 0 || edits.iter().any(|edit| !edit.intact && !edit.freed);
    let fits = |(maps, _): &(Maps, _)| {
        let space = survey(&members, maps, &defects);
        space.free() > 0 && space.live_blocks() <= space.capacity_blocks()
    };
    let choices = is_damaged.then_some(Freed::All).into_iter().chain([Freed::Newer]);
    let fitting = choices.map(|freed| apply(&catalog, &edits, freed)).find(fits);
    let (mut maps, damaged) = fitting.unwrap_or_else(|| apply(&catalog, &edits, Freed::None));
    let data = || maps.iter().filter(|held| held.slot.data().is_some());
    let lost = data()
        .filter(|held| damaged.contains(&held.slot.place))
        .filter_map(|held| maps.sighting(held));
    let damage = Damage { lost: lost.collect(), ambiguous: Vec::new() };
    let blocks = data().filter(|held| held.key.volume != VolumeId::CATALOG).count() as u64;

    let mut disks = install_meta(&mut members, options, opened)?;
    let mut space = survey(&members, &maps, &defects);
    Repacker {
        members: &mut members,
        disks: &mut disks,
        maps: &mut maps,
        space: &mut space,
        last: &last,
    }
    .run(&edits)?;
    members.erase_marks(&mut disks);
    let manifest = Manifest {
        catalog: Some(catalog.whole()),
        last_version,
        timelines: Stored::new(),
        outcomes: Outcomes::unknown_through(last.serial),
        defects: space.defects(),
        ..Manifest::default()
    };
    let json = serde_json::to_vec(&manifest).expect("a manifest is plain data");
    let pages = index_pages(&maps).chain(Payload::of_manifest(&json, true));
    let start = Start { opened, sequence: last.sequence + 1, ..start };
    write_first_checkpoint(&mut members, &mut disks, &mut space, start, pages)?;
    members.write_labels(&mut disks)?;
    Ok(SalvageReport {
        blocks,
        gaps,
        catalog_found,
        catalog_damaged,
        unnamed,
        torn_records,
        unreadable_blocks,
        bad: damage.ranges(&catalog),
    })
}

/// Whether the newest block of the catalog is damaged, which no later one could reveal.
fn lacks_last_edition(edits: &[Edit]) -> bool {
    let is_catalog = |entry: &Entry| entry.key().is_some_and(|key| key.volume == VolumeId::CATALOG);
    let blocks = edits.iter().filter(|edit| is_catalog(&edit.entry));
    blocks.map(|edit| (edit.entry.version(), edit.intact)).max().is_some_and(|it| !it.1)
}

fn reaches(edits: &[Edit], found: &Found) -> BTreeMap<VolumeId, Reach> {
    let later = found.later.iter();
    let stated: BTreeMap<_, _> =
        later.flat_map(|(&at, it)| it.volumes.iter().map(move |volume| (volume.id, at))).collect();
    let mut reaches = BTreeMap::<VolumeId, Reach>::new();
    for Edit { entry, .. } in edits {
        let Some(key) = entry.key().filter(|key| key.volume != VolumeId::CATALOG) else { continue };
        let reach = reaches.entry(key.volume).or_default();
        reach.ever = reach.ever.max(key.lba + 1);
        if Some(entry.version()) > stated.get(&key.volume).copied().or(found.edition) {
            reach.lately = reach.lately.max(key.lba + 1);
        }
    }
    reaches
}

/// Which blocks to take from segments that had been freed. They were dead, and so are best left.
#[derive(Clone, Copy, PartialEq)]
enum Freed {
    /// After damage, one may be the best that is left of its block.
    All,
    /// Those of blocks that come back anyway. Otherwise a later salvage could choose a newer version.
    Newer,
    /// The store has no room for more.
    None,
}

/// The versions that the catalog's volumes and snapshots see, and the places that are damaged.
fn apply(catalog: &Catalog, edits: &[Edit], freed: Freed) -> (Maps, HashSet<Place>) {
    let (mut maps, mut damaged) = (Maps::new(&Settings::default()), HashSet::new());
    maps.adopt(catalog, &Timelines::load(Stored::new(), catalog));
    let in_use = edits.iter().filter(|edit| freed == Freed::Newer && !edit.freed);
    let in_use: HashSet<_> = in_use.filter_map(|edit| edit.entry.key()).collect();
    let counts = |edit: &&Edit| {
        !edit.freed
            || edit.intact
                && (freed == Freed::All
                    || edit.entry.key().is_some_and(|key| in_use.contains(&key)))
    };
    for commit in edits.chunk_by(|a, b| a.entry.version() == b.entry.version()) {
        let mut written = HashSet::new();
        for &Edit { entry, place, intact, .. } in commit.iter().filter(counts) {
            let is_new = entry.key().is_some_and(|key| written.insert(key));
            let entry = match entry {
                // A copy that was torn or has rotted since does not hide its original.
                Entry::Move(_) if !intact && !is_new => continue,
                // Rotten bytes must go on failing their checksum.
                Entry::Move(Move { key, version, checksum, how, .. }) => {
                    let checksum = if how == Moved::Rotten { Checksum::LOST } else { checksum };
                    Entry::Write { key, version, checksum }
                }
                entry => entry,
            };
            damaged.extend((!intact).then_some(place));
            maps.replay(entry, place, drop);
        }
    }
    maps.trim(catalog, drop);
    (maps, damaged)
}

fn survey(members: &Members, maps: &Maps, defects: &[(SegmentId, MemberId)]) -> Space {
    let mut space = Space::new(&members.geometry);
    maps.iter().filter_map(|held| held.slot.data()).for_each(|place| space.mark_live(place));
    for id in members.geometry.chain() {
        if space.segment(id).live > 0 {
            space.set_use(id, Use::Sealed);
        }
    }
    defects.iter().for_each(|&(id, member)| _ = space.retire(id, member));
    space
}

/// Erases the new metadata device, and puts it in the geometry.
fn install_meta(
    members: &mut Members,
    options: &SalvageOptions,
    opened: Epoch,
) -> Result<Disks, OpenError> {
    let mut count = 0;
    let named = options.meta.as_ref().map(|meta| {
        meta.map(|device| {
            count += 1;
            members.admit(member_id(opened, count), device.clone());
            (member_id(opened, count), device.blocks())
        })
    });
    if let Some(named) = &named {
        members.geometry.meta = Some(members.geometry.new_link(named));
    }
    members.geometry.generation += 1;
    check_shape(&members.geometry)?;
    let mut disks = Disks::new(&members.devices)?;
    for &(member, blocks) in named.iter().flat_map(Array::iter) {
        erase(&mut disks, member, blocks)?;
    }
    Ok(disks)
}

fn index_pages(maps: &Maps) -> impl Iterator<Item = Payload> {
    let mut blocks = maps.iter().peekable();
    std::iter::from_fn(move || {
        let mut page = blocks.peek().map(|_| Payload::new(PageKind::Runs))?;
        while let Some(held) = blocks.next_if(|_| page.has_room()) {
            page.set(held);
        }
        Some(page)
    })
}
