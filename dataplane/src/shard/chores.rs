//! A shard's long jobs that no order waits behind. They run in turn, a slice at a time.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use super::blocks::Blocks;
use super::discards::Discards;
use crate::context::Context;
use crate::mail::{Seeker, ToLog};
use crate::numbers::{Extent, Key, Place, Version, VolumeId};

pub(super) enum Chore {
    /// Drops blocks that the catalog has cut off.
    Trim(Extent),
    /// Drops the unseen versions of one volume, from this block on, that these commits replaced.
    Prune(Key, RangeInclusive<Version>),
    /// Goes on with the counts of new volumes for so many slices, so that small ones begin exact.
    Count(u32),
    /// Waits for the long discards up to this commit.
    Await(Version),
    Adopted,
    Expire,
    Search(Seeker, Key, Range<Place>),
    /// Counts the blocks that only one snapshot or clone can see.
    Appraise(Key, BTreeMap<VolumeId, u64>),
}

/// Returns what is left to clear.
pub(super) fn clear_slice(
    cx: &mut Context,
    blocks: &mut Blocks,
    mut extent: Extent,
    version: Option<Version>,
) -> Option<Extent> {
    let (stripes, most, mut steps) = (cx.store.stripes(), cx.store.settings.slice_entries, 0);
    blocks.change(cx, |map, report| {
        while steps < most {
            extent.start = map.clear_stripe(stripes, extent, version, &mut |change| {
                steps += 1;
                report(change);
            })?;
            steps += 16;
        }
        Some(extent)
    })
}

fn after(key: Key) -> Key {
    Key { lba: key.lba + 1, ..key }
}

impl Chore {
    /// Returns what is left of it.
    pub fn slice(self, cx: &mut Context, blocks: &mut Blocks, discards: &Discards) -> Option<Self> {
        let entries = cx.store.settings.slice_entries;
        let answer = match self {
            Self::Trim(extent) => return clear_slice(cx, blocks, extent, None).map(Self::Trim),
            Self::Prune(from, replaced) => {
                let next = blocks.change(cx, |map, mut report| {
                    let (keys, next) = map.find_replaced(from, &replaced, entries);
                    keys.into_iter().for_each(|key| map.prune(key, &mut report));
                    next
                });
                return next.map(|next| Self::Prune(next, replaced));
            }
            Self::Count(slices) => {
                return (slices > 0 && blocks.map.references.is_counting())
                    .then(|| Self::Count(slices - 1));
            }
            Self::Await(version) => return discards.has_any_through(version).then_some(self),
            Self::Adopted => ToLog::Adopted,
            Self::Expire if blocks.map.has_expired() => return Some(Self::Expire),
            Self::Expire => ToLog::Expired,
            Self::Search(seeker, from, places) => {
                let next = blocks.map.slice(entries, from, |held| {
                    if places.contains(&held.slot.place) {
                        cx.mail.tell_log(match seeker {
                            Seeker::Cleaner => ToLog::FoundToMove(Box::new((
                                held,
                                blocks.map.first_seen(held),
                                blocks.map.sighting(held),
                            ))),
                            Seeker::Mender => ToLog::FoundToMend(held, blocks.map.sighting(held)),
                        });
                    }
                });
                match next {
                    Some(next) => return Some(Self::Search(seeker, next, places)),
                    None => ToLog::Searched(seeker),
                }
            }
            Self::Appraise(from, mut counts) => {
                let next = |&key: &Key| blocks.map.next_in_history(after(key));
                let mut keys = std::iter::successors(blocks.map.next_in_history(from), next);
                for key in keys.by_ref().take(entries) {
                    blocks.map.appraise(key, |viewer| *counts.entry(viewer).or_default() += 1);
                }
                match keys.next() {
                    Some(next) => return Some(Self::Appraise(next, counts)),
                    None => ToLog::Appraised(counts),
                }
            }
        };
        blocks.publish_sizes(cx);
        cx.mail.tell_log(answer);
        None
    }
}
