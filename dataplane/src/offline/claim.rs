//! The writes that begin an opening. For a store of format 1 they are also its migration.
//!
//! Format 2 reads all that format 1 wrote, and its journal and log go on from there. So a migration
//! only has to change the labels, before anything else, and no crash can leave it half done.

use std::collections::BTreeMap;
use std::sync::Arc;

use skink_drivers::Device;

use super::disks::Disks;
use crate::error::OpenError;
use crate::format::checksum::{Checksum, Choice};
use crate::format::root::Root;
use crate::members::Members;
use crate::numbers::{MemberId, Place, SegmentId};

pub(crate) struct Claim {
    pub root: Root,
    /// The replayed blocks that one side of a mirror lacks.
    pub lopsided: Vec<(Place, Checksum)>,
    pub stale: BTreeMap<MemberId, Arc<dyn Device>>,
    pub migrates: bool,
}

impl Claim {
    /// Makes the mirrors agree, records which sides are stale, and claims the epoch before any page
    /// bears it, so that no two openings share one. Returns the dead sectors that it met.
    pub fn make(self, members: &mut Members) -> Result<Vec<(SegmentId, MemberId)>, OpenError> {
        let disks = &mut Disks::new(&members.devices)?;
        if self.migrates {
            tracing::warn!(
                "migrating the store from format 1 to format 2. This is one-way: an older Skink will \
                 refuse it from now on. `skink upgrade` gives the existing data the stronger checksums"
            );
            members.write_labels(disks)?;
        }
        let mut defects = Vec::new();
        for &(place, checksum) in &self.lopsided {
            let copies = disks.read_at(&members.geometry, place, 1).remove(0);
            // If the good copy has just gone bad, the block's reads will fail or find it.
            let Choice::Good(good) = members.key.choose(copies.blocks(), checksum) else {
                continue;
            };
            for bad in
                copies.0.iter().filter(|copy| !copy.page.as_ref().is_ok_and(|page| **page == *good))
            {
                // A device that has failed altogether fails what follows too.
                if disks.write(bad.member, bad.block, good).is_err() {
                    defects.push((members.geometry.segment_of(place), bad.member));
                }
            }
        }
        if !self.lopsided.is_empty() {
            members.flush_all(disks)?;
        }
        members.store_root(disks, &self.root)?;
        members.write_labels(disks)?;
        let generation = members.geometry.generation;
        members.stamp_links(disks, &self.root)?;
        if members.geometry.generation != generation {
            members.write_labels(disks)?;
        }
        members.label_stale(&self.stale);
        Ok(defects)
    }
}
