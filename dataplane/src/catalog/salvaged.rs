//! The catalog of a salvaged store, some of whose amendments may be lost.
//!
//! Where the rest contradict each other or the data, both sides stay, one under a made-up name.

use std::collections::{BTreeMap, BTreeSet};

use uuid::Uuid;

use super::family::Retired;
use super::{Amendment, Base, BlockSize, Catalog, Volume, VolumeName};
use crate::numbers::{BLOCK_BYTES, Lba, NamespaceId, Version, VolumeId};
use crate::versions::Point;

/// Where the blocks of a volume end.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reach {
    pub ever: Lba,
    /// Of those that were written after the last edition that is sure of its size.
    pub lately: Lba,
}

impl Catalog {
    /// Adds the amendments that came after a lost one, and a volume for all blocks that lack one.
    /// Returns the volumes whose names it made up; `None` if no loss explains the amendments.
    pub(crate) fn pieced_together(
        &self,
        later: impl IntoIterator<Item = Amendment>,
        written: &BTreeMap<VolumeId, Reach>,
    ) -> Option<(Self, Vec<VolumeName>)> {
        let mut all = later.into_iter().fold(self.whole(), Amendment::then);
        let (volumes, retired, removed) = all.take_family();
        let mut catalog = Self::default().amended(&all)?;
        let reach = |id| written.get(&id).copied().unwrap_or_default();
        let mut nameless = BTreeMap::new();
        // Newest first, since those have the better claim to a name.
        for volume in volumes.iter().rev() {
            let volume = volume.is_sound().then(|| volume.grown_to(reach(volume.id).lately))?;
            match catalog.family.has_rival(&volume) {
                true => _ = nameless.insert(volume.id, volume),
                false => _ = catalog.family.put(volume),
            }
        }
        retired.iter().for_each(|&retired| catalog.family.put_retired(retired));

        let mut needed = BTreeMap::<VolumeId, Lba>::new();
        for base in catalog.lineage().bases().chain(nameless.values().filter_map(|it| it.base)) {
            let end = needed.entry(base.volume).or_default();
            *end = base.end.max(*end);
        }
        let removed: BTreeSet<_> = removed.into_iter().collect();
        let in_use = written.iter().filter(|(id, it)| it.lately.0 > 0 && !removed.contains(id));
        let unlisted = in_use.map(|(id, _)| id).chain(needed.keys());
        let unlisted = unlisted.filter(|&&id| !catalog.lineage().has(id));
        // What rested on one of these is lost, and may need its blocks.
        let bare = retired.iter().filter(|it| !needed.contains_key(&it.id)).copied();
        for Retired { id, base } in unlisted.map(|&id| Retired { id, base: None }).chain(bare) {
            let ends = [needed.get(&id).copied(), base.map(|base| base.end), Some(reach(id).ever)];
            let end = ends.into_iter().flatten().fold(Lba(1), Lba::max).min(Lba::END);
            nameless.entry(id).or_insert_with(|| stranger(id, base, end));
        }
        let mut nameless: Vec<_> = nameless.into_values().collect();
        // Snapshots first, so that they follow their volumes.
        nameless.sort_by_key(Volume::is_ordinary);
        let names = nameless.into_iter().filter_map(|it| catalog.add_nameless(it)).collect();
        Some((Self::default().amended(&catalog.whole())?, names))
    }

    /// Returns its name, unless it is a snapshot.
    fn add_nameless(&mut self, mut volume: Volume) -> Option<VolumeName> {
        // A lost rollback has put this one in its place.
        let is_heir = |it: &&Volume| it.uuid == volume.uuid && it.id > volume.id;
        let heir = self.volumes().find(is_heir).map(|it| it.id).filter(|_| !volume.uuid.is_nil());
        (volume.uuid, volume.nsid, volume.is_shelf) = (Uuid::new_v4(), NamespaceId(0), false);
        volume.name = made_up_name(volume.id, 0);
        for attempt in 1.. {
            if !self.family.has_rival(&volume) && self.unused(volume.name.clone()).is_ok() {
                break;
            }
            volume.name = made_up_name(volume.id, attempt);
        }
        if volume.is_ordinary() {
            volume.nsid = self.next_nsid().unwrap_or(volume.nsid);
        }
        if heir.is_some() {
            self.pass_grants(volume.id, heir);
        }
        let is_its_own = |it: &&Volume| it.origin.as_ref().is_some_and(|it| it.id == volume.id);
        for mut snapshot in self.snapshots().filter(is_its_own).cloned().collect::<Vec<_>>() {
            let origin = snapshot.origin.as_mut().expect("it is a snapshot");
            match heir {
                Some(heir) => origin.id = heir,
                None => origin.name = volume.name.clone(),
            }
            self.family.put(snapshot);
        }
        let name = volume.is_ordinary().then(|| volume.name.clone());
        self.last_id = self.last_id.max(volume.id);
        self.family.put(volume);
        name
    }

    /// Each volume's versions go on above `known`, and above all that it had.
    pub(crate) fn renumber(
        &mut self,
        now: Version,
        known: impl Iterator<Item = (VolumeId, Point)>,
    ) {
        let owner = |volume: &Volume| volume.origin.as_ref().map_or(volume.id, |origin| origin.id);
        let mut all: BTreeMap<_, _> =
            self.volumes_and_snapshots().map(|it| (it.id, it.clone())).collect();
        let starts: Vec<_> = all.values().map(|it| (owner(it), it.start)).collect();
        for (id, point) in known.chain(starts) {
            if let Some(Volume { start, origin: None, .. }) = all.get_mut(&id) {
                *start = Point(now, start.then(now).1.max(point.then(now).1));
            }
        }
        for mut volume in all.into_values() {
            // Old discards may have been undone, so no replica may pass for a copy of a snapshot any more.
            let shown = volume.replica.as_mut().and_then(|replica| replica.snapshot.as_mut());
            for uuid in shown.into_iter().chain(volume.origin.is_some().then_some(&mut volume.uuid))
            {
                *uuid = Uuid::new_v4();
            }
            self.family.put(volume);
        }
    }
}

impl Volume {
    fn grown_to(&self, end: Lba) -> Self {
        let (mut volume, size) = (self.clone(), end.min(Lba::END).0 * BLOCK_BYTES);
        match volume.replica.as_mut().and_then(|replica| replica.round.as_mut()) {
            Some(round) => round.size = round.size.max(size),
            None => volume.size = volume.size.max(size),
        }
        volume
    }
}

fn made_up_name(id: VolumeId, attempt: u32) -> VolumeName {
    let suffix = if attempt == 0 { String::new() } else { format!("-{attempt}") };
    format!("salvaged-{id}{suffix}").parse().expect("well formed")
}

fn stranger(id: VolumeId, base: Option<Base>, end: Lba) -> Volume {
    let (name, size) = (made_up_name(id, 0), end.0 * BLOCK_BYTES);
    Volume { base, ..Volume::new(id, name, Uuid::nil(), size, BlockSize::default()) }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use serde_json::json;

    use super::*;
    use crate::catalog::amendment::tests::any_change;
    use crate::catalog::{Access, Allowance, Change, Moment, Nqn, SnapshotName};

    /// The catalog after each of some changes, and that change's amendment.
    fn history(rng: &mut Rng) -> Vec<(Catalog, serde_json::Value)> {
        let (mut catalog, mut history) = (Catalog::default(), Vec::new());
        while history.len() < 60 {
            let now = Moment { version: Version(history.len() as u64 + 1), ..Moment::NONE };
            if let Ok((next, amendment, _)) = catalog.changed(any_change(rng, 5), now) {
                history.push((next.clone(), json!(amendment)));
                catalog = next;
            }
        }
        history
    }

    #[test]
    fn whichever_amendments_are_lost_every_block_in_use_keeps_a_volume() {
        let (mut rng, mut made_up) = (Rng::with_seed(1), 0);
        for _ in 0..500 {
            let (history, first_lost) = (history(&mut rng), rng.usize(1..60));
            let truth = &history[59].0;
            let reach = |it: &Volume| (it.id, Reach { ever: it.end(), lately: it.end() });
            let written = truth.volumes().map(reach).collect();
            let (whole, names) = truth.pieced_together(Vec::new(), &written).unwrap();
            assert_eq!((json!(whole.whole()), names), (json!(truth.whole()), Vec::new()));

            let kept = history[first_lost + 1..].iter().filter(|_| rng.u8(..10) > 0);
            let later: Vec<Amendment> =
                kept.map(|(_, it)| serde_json::from_value(it.clone()).unwrap()).collect();
            let stated = later.iter().flat_map(|it| &it.volumes);
            let stated: BTreeSet<_> = stated.map(|it| it.id).collect();
            let (found, names) =
                history[first_lost - 1].0.pieced_together(later, &written).unwrap();
            for volume in truth.volumes() {
                assert!(found.volume(volume.id).unwrap().size >= volume.size);
            }
            for volume in truth.volumes_and_snapshots().filter(|it| stated.contains(&it.id)) {
                let base = |it: &Volume| it.base.map(|base| (base.volume, base.version));
                assert_eq!(base(found.volume(volume.id).unwrap()), base(volume));
            }
            let has_one_side = |host: &Nqn| !found.hosts.contains_key(host);
            assert!(found.denied.iter().all(has_one_side));
            for name in &names {
                let id = found.named(name).unwrap().id;
                let mut origins = found.snapshots().filter_map(|it| it.origin.as_ref());
                assert!(origins.all(|origin| origin.id != id || origin.name == *name));
            }
            made_up += names.len();
        }
        assert!(made_up > 100);
    }

    #[test]
    fn after_a_lost_rollback_the_grants_go_to_the_new_volume() {
        let (name, uuid) = ("a".parse::<VolumeName>().unwrap(), Uuid::new_v4());
        let (snapshot, block_size) = ("a@s".parse::<SnapshotName>().unwrap(), BlockSize::default());
        let (host, volumes) =
            ("nqn.a".parse::<Nqn>().unwrap(), vec![(name.clone(), Access::Write)]);
        let mut before = Catalog::default();
        for change in [
            Change::Create { name: name.clone(), uuid, size: 1, block_size, sync: false },
            Change::Snapshot { snapshots: vec![(snapshot.clone(), uuid)], time: 0, export: false },
            Change::Allow {
                host: host.clone(),
                allowance: Allowance { volumes, ..Allowance::default() },
            },
        ] {
            before = before.changed(change, Moment::NONE).unwrap().0;
        }
        let after = before.changed(Change::Rollback { snapshot }, Moment::NONE).unwrap().0;
        let restated = after.changed(Change::Unreserve { name }, Moment::NONE).unwrap().1;
        let (found, names) = before.pieced_together([restated], &BTreeMap::new()).unwrap();
        assert_eq!(names, [made_up_name(VolumeId(1), 0)]);
        assert_eq!(found.hosts[&host].grant.volumes, Some(vec![VolumeId(3)]));
    }
}
