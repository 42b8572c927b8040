//! Reads and writes the labels, roots and marks of a store that is not running.
//!
//! A side of a mirror that fails here is lost like one that fails in service.

use std::collections::BTreeMap;
use std::sync::Arc;

use skink_drivers::{Device, DeviceBlock, PAGE_BYTES};

use super::disks::Disks;
use crate::error::OpenError;
use crate::format::geometry::MARGIN_BLOCKS;
use crate::format::label::Label;
use crate::format::link::Link;
use crate::format::mark::Mark;
use crate::format::root::Root;
use crate::members::Members;
use crate::numbers::{Epoch, MemberId};

/// Zeroes both margins of a device of `blocks`, durably.
pub(super) fn erase(disks: &mut Disks, member: MemberId, blocks: u64) -> Result<(), OpenError> {
    disks.zero(member, 0..MARGIN_BLOCKS)?;
    disks.zero(member, blocks - MARGIN_BLOCKS..blocks)?;
    disks.flush(member)
}

impl Members {
    /// Does `work` on a device, or else goes on without the device if it can.
    pub(super) fn on(
        &mut self,
        member: MemberId,
        work: impl FnOnce(&Self) -> Result<(), OpenError>,
    ) -> Result<(), OpenError> {
        match self.devices.contains_key(&member).then(|| work(self)) {
            Some(Err(error)) if !self.lose(member) => return Err(error),
            Some(Err(error)) => tracing::error!("{error}; going on without it"),
            _ => {}
        }
        Ok(())
    }

    fn all(&self) -> Vec<MemberId> {
        self.devices.keys().copied().collect()
    }

    pub(super) fn flush_all(&mut self, disks: &mut Disks) -> Result<(), OpenError> {
        self.all().into_iter().try_for_each(|member| self.on(member, |_| disks.flush(member)))
    }

    /// The copies of the label on a device of `blocks` that are not what they should be, in pairs.
    pub(super) fn bad_labels(
        &self,
        disks: &mut Disks,
        member: MemberId,
        blocks: u64,
    ) -> [Vec<DeviceBlock>; 2] {
        let bytes = self.label(member);
        Label::copies(blocks).map(|pair| {
            let is_bad = |block: &DeviceBlock| {
                !disks.read_one(member, *block).is_ok_and(|page| *page == bytes)
            };
            pair.into_iter().filter(is_bad).collect()
        })
    }

    /// Counts the same, less the sound labels of format 1.
    pub(super) fn damaged_labels(&self, disks: &mut Disks, member: MemberId, blocks: u64) -> u64 {
        let old = Label::decode(&self.label(member)).map(|label| Label { revision: 0, ..label });
        let differing = self.bad_labels(disks, member, blocks).into_iter().flatten();
        let is_old =
            |block| disks.read_one(member, block).is_ok_and(|it| Label::decode(&it) == old);
        differing.map(is_old).filter(|is_old| !is_old).count() as u64
    }

    pub(super) fn write_label(
        &self,
        disks: &mut Disks,
        member: MemberId,
        blocks: u64,
    ) -> Result<(), OpenError> {
        let mut pairs = self.bad_labels(disks, member, blocks);
        // The worse pair first, so that a good copy is left whenever the power fails.
        pairs.sort_by_key(|pair| std::cmp::Reverse(pair.len()));
        for pair in pairs.into_iter().filter(|pair| !pair.is_empty()) {
            disks.write_copies(member, &pair, &self.label(member))?;
            disks.flush(member)?;
        }
        Ok(())
    }

    /// Brings every label up to date, durably.
    pub(super) fn write_labels(&mut self, disks: &mut Disks) -> Result<(), OpenError> {
        loop {
            let generation = self.geometry.generation;
            for member in self.all() {
                self.on(member, |it| it.write_label(disks, member, it.devices[&member].blocks()))?;
            }
            if self.geometry.generation == generation {
                return Ok(());
            }
        }
    }

    /// Tells stale sides that they are, if they can be written, so that they will not pass for
    /// current even alone.
    pub(super) fn label_stale(&self, stale: &BTreeMap<MemberId, Arc<dyn Device>>) {
        for (&member, device) in stale {
            let write = |mut disks| self.write_label(&mut disks, member, device.blocks());
            let _ = Disks::of(member, device).and_then(write);
        }
    }

    /// Each trusted device of `links`, with the size that places its roots.
    fn sides_of(&self, links: &[Link]) -> Vec<(MemberId, u64)> {
        let sides =
            |link| Link::all_trusted(link).map(|it| (it, self.geometry.device_blocks(link)));
        links.iter().flat_map(sides).collect()
    }

    /// The links that get a root only when the store is opened.
    fn bystanders(&self) -> &[Link] {
        if self.geometry.meta.is_some() { &self.geometry.links } else { &[] }
    }

    /// The intact roots on `links`. It fails if no copy of a slot can be read.
    pub(super) fn roots(
        &self,
        disks: &mut Disks,
        links: &[Link],
    ) -> (Vec<(MemberId, Root)>, Option<OpenError>) {
        let (mut roots, mut unreadable) = (Vec::new(), None);
        for slot in [0, 1] {
            let (mut is_readable, mut failure) = (false, None);
            for (member, blocks) in self.sides_of(links) {
                for block in Root::copies(slot, blocks) {
                    match disks.read_one(member, block) {
                        Ok(page) => {
                            is_readable = true;
                            roots.extend(
                                Root::decode(&self.key, &self.geometry, &page)
                                    .map(|root| (member, root)),
                            );
                        }
                        Err(errno) => failure = Some(disks.error(member, "read the root", errno)),
                    }
                }
            }
            unreadable = unreadable.or(failure.filter(|_| !is_readable));
        }
        (roots, unreadable)
    }

    /// Finds it, and loses the devices that are old copies of themselves.
    pub(super) fn newest_root(&mut self, disks: &mut Disks) -> Result<Root, OpenError> {
        let (held, unreadable) = self.roots(disks, self.geometry.root_holders());
        // The other slot may be the older, and would hide all that came after it.
        unreadable.map_or(Ok(()), Err)?;
        let newest =
            held.iter().map(|(_, root)| *root).max_by_key(|root| (root.generation, root.opened));
        let newest =
            newest.ok_or_else(|| OpenError::Damaged("no copy of the root is intact".to_owned()))?;
        let (claims, _) = self.roots(disks, self.bystanders());
        if claims.iter().any(|(_, claim)| claim.opened > newest.opened) {
            return Err(OpenError::OutdatedMeta { device: self.name(held[0].0).to_owned() });
        }
        for member in self.all() {
            let ends = held
                .iter()
                .filter(|(holder, _)| *holder == member)
                .map(|(_, root)| root.journal_end);
            // With fewer intact copies, damage could have hidden the device's newest.
            let is_old = ends.clone().count() > 2 && ends.max() < Some(newest.previous_end);
            self.on(member, |members| if is_old { Err(members.outdated(member)) } else { Ok(()) })?;
        }
        self.lose_links_older_than(disks, newest.epoch)?;
        Ok(newest)
    }

    /// Loses the devices of links that were not there for `epoch`, and so are old copies.
    pub(super) fn lose_links_older_than(
        &mut self,
        disks: &mut Disks,
        epoch: Epoch,
    ) -> Result<(), OpenError> {
        let (roots, _) = self.roots(disks, &self.geometry.links);
        self.all().into_iter().try_for_each(|member| {
            let own =
                roots.iter().filter(|(holder, _)| *holder == member).map(|(_, root)| root.opened);
            let is_old = own.clone().count() > 2 && own.max() < Some(epoch);
            self.on(member, |members| if is_old { Err(members.outdated(member)) } else { Ok(()) })
        })
    }

    fn outdated(&self, member: MemberId) -> OpenError {
        OpenError::Outdated { device: self.name(member).to_owned() }
    }

    /// Writes its slot where roots are held, durably.
    pub(super) fn store_root(&mut self, disks: &mut Disks, root: &Root) -> Result<(), OpenError> {
        let holders = self.sides_of(self.geometry.root_holders());
        self.write_root(disks, holders, root, &[root.generation])
    }

    /// Leaves a stored root in both slots of the other links, to tell them from old copies.
    pub(super) fn stamp_links(&mut self, disks: &mut Disks, root: &Root) -> Result<(), OpenError> {
        self.write_root(disks, self.sides_of(self.bystanders()), root, &[0, 1])
    }

    fn write_root(
        &mut self,
        disks: &mut Disks,
        sides: Vec<(MemberId, u64)>,
        root: &Root,
        slots: &[u64],
    ) -> Result<(), OpenError> {
        let mut bytes = [0; PAGE_BYTES];
        root.encode(&self.key, &mut bytes);
        sides.into_iter().try_for_each(|(member, blocks)| {
            self.on(member, |_| {
                for &slot in slots {
                    disks.write_copies(member, &Root::copies(slot, blocks), &bytes)?;
                }
                disks.flush(member)
            })
        })
    }

    /// Gives sides that have missed roots the newest, so that they no longer count as old copies.
    pub(super) fn catch_up_roots(
        &mut self,
        disks: &mut Disks,
        late: &[MemberId],
    ) -> Result<(), OpenError> {
        let links: Vec<_> = self.geometry.all_links().cloned().collect();
        let roots = self.roots(disks, &links).0.into_iter().map(|(_, root)| root);
        let Some(newest) = roots.max_by_key(|root| (root.opened, root.generation)) else {
            return Ok(());
        };
        let mut sides = self.sides_of(&links);
        sides.retain(|(member, _)| late.contains(member));
        let slots = if self.geometry.meta.is_some() { &[0, 1][..] } else { &[newest.generation] };
        self.write_root(disks, sides, &newest, slots)
    }

    fn mark_slots(&self) -> Vec<(MemberId, DeviceBlock)> {
        let links: Vec<_> = self.geometry.all_links().cloned().collect();
        let slots = |(member, blocks)| Mark::slots(blocks).map(|block| (member, block));
        self.sides_of(&links).into_iter().flat_map(slots).collect()
    }

    /// The latest on any device.
    pub(super) fn newest_mark(&self, disks: &mut Disks) -> Option<Mark> {
        let read = |(member, block)| Mark::decode(&self.key, &*disks.read_one(member, block).ok()?);
        let marks = self.mark_slots().into_iter().filter_map(read);
        marks.max_by_key(|mark| (mark.epoch, mark.generation, mark.flushed))
    }

    /// For a store whose log begins anew. One that cannot be written cannot be read either.
    pub(super) fn erase_marks(&self, disks: &mut Disks) {
        for (member, block) in self.mark_slots() {
            let _ = disks.write(member, block, &[0; _]);
        }
    }
}
