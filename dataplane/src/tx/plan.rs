//! Turns a transaction's intents into a commit.

use skink_drivers::PAGE_BYTES;

use super::conflicts::Fragments;
use super::intents::{IntentKind, Intents};
use super::{TX_BLOCKS_MAX, TX_DISCARDS_MAX};
use crate::catalog::{Access, Caller, Catalog};
use crate::context::Context;
use crate::error::IoError;
use crate::numbers::{BLOCK_BYTES, Extent, Key, Lba, Serial, Stamp, Version, VolumeId};
use crate::request::{Edit, Request, parts};

/// What makes a commit a transaction's.
pub(crate) struct Plan {
    pub serial: Serial,
    pub began: Version,
    pub guards: Vec<Fragments>,
    pub stamp: Option<(VolumeId, Stamp)>,
    /// The volume that it is charged to.
    pub volume: VolumeId,
    pub bytes: u64,
    /// Its own, and those of the blocks that it merges onto.
    pub pages: usize,
}

/// What is done to each volume.
pub(super) type Reach = Vec<(VolumeId, Access)>;

pub(super) fn reach_of(intents: &Intents<'_>) -> Reach {
    let access = |kind| match kind {
        IntentKind::Write | IntentKind::Overwrite | IntentKind::Discard => Access::Write,
        _ => Access::Read,
    };
    let mut reach: Reach = intents.list.iter().map(|it| (it.volume, access(it.kind))).collect();
    reach.dedup();
    reach.sort_unstable();
    reach.dedup();
    reach
}

/// Fails unless the caller may do all that. It holds for passing a transaction on too, or a host could
/// have its writes committed by another.
pub(super) fn check_reach(
    reach: &Reach,
    catalog: &Catalog,
    caller: &Caller,
) -> Result<(), IoError> {
    reach.iter().try_for_each(|&(id, access)| match catalog.volume(id) {
        Some(volume) => {
            catalog.grant_of(caller).check(volume, access)?;
            let is_barred =
                access == Access::Write && volume.reservations.bar(Some(caller), access);
            (!is_barred).then_some(()).ok_or(IoError::Reserved)
        }
        // What is gone hides nothing from a caller that may do all, and fails the commit later.
        None if caller.grant == Default::default() => Ok(()),
        None => Err(IoError::NoVolume),
    })
}

impl Plan {
    /// `None` if it writes nothing.
    pub(super) fn of(
        intents: &Intents<'_>,
        serial: Serial,
        began: Version,
    ) -> Result<Option<Self>, IoError> {
        let (mut guards, mut first) = (Vec::with_capacity(intents.list.len()), None);
        let (mut blocks, mut discards, mut last) = (0, 0, None);
        for intent in &intents.list {
            match intent.kind {
                IntentKind::Guard => {}
                IntentKind::Discard => discards += 1,
                IntentKind::Write | IntentKind::Overwrite => {
                    let keys =
                        parts(intent.bytes.clone()).map(|(lba, _)| Some((intent.volume, lba)));
                    blocks += keys.filter(|&key| std::mem::replace(&mut last, key) != key).count();
                }
                _ => return Err(IoError::Malformed),
            }
            first = first.or(Some(intent.volume).filter(|_| intent.kind != IntentKind::Guard));
            if intent.kind != IntentKind::Overwrite {
                guards.push(Fragments::covering(intent.volume, intent.bytes.clone()));
            }
        }
        if blocks > TX_BLOCKS_MAX || discards > TX_DISCARDS_MAX {
            return Err(IoError::TooLarge);
        }
        let writes = |volume| {
            intents.list.iter().any(|it| it.volume == volume && it.kind != IntentKind::Guard)
        };
        let stamp = intents.stamp;
        if stamp.is_some_and(|(volume, _)| !writes(volume)) {
            return Err(IoError::Malformed);
        }
        Fragments::normalise(&mut guards);
        let bytes = intents.data.len() as u64;
        Ok(first.map(|volume| Self {
            serial,
            began,
            guards,
            stamp,
            volume,
            bytes,
            pages: 2 * blocks,
        }))
    }
}

/// Fills in the request's edits from the intents in its payload, which have been checked.
pub(super) fn build_edits(cx: &mut Context, request: &mut Request) {
    let Intents { list, mut data, .. } = Intents::decode(&request.payload).expect("it was checked");
    for intent in list.into_iter().filter(|intent| intent.kind != IntentKind::Guard) {
        let (volume, bytes) = (intent.volume, intent.bytes);
        if intent.kind == IntentKind::Discard {
            let (start, end) = (Lba(bytes.start / BLOCK_BYTES), Lba(bytes.end / BLOCK_BYTES));
            request.edits.push(Edit::Clear(Extent { volume, start, end }));
            continue;
        }
        for (lba, part) in parts(bytes) {
            let (key, piece) =
                (Key { volume, lba }, data.split_off(..part.len()).expect("it was checked"));
            let same_block = |edit: &mut Edit| edit.base() == Some(key);
            let (mut page, earlier) = match request.edits.pop_if(same_block) {
                Some(Edit::Patch { page, part, mut earlier, .. }) => {
                    earlier.get_or_insert_default().push(part);
                    (page, earlier)
                }
                _ => (cx.pages.take(), None),
            };
            page.bytes_mut()[part.clone()].copy_from_slice(piece);
            request.edits.push(match part.len() {
                PAGE_BYTES => Edit::Put { key, checksum: cx.key().of(&page), page },
                _ => Edit::Patch { key, page, part, earlier },
            });
        }
    }
}
