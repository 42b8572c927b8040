//! Reads the index journal of a checkpoint.

use std::collections::VecDeque;

use skink_drivers::Page;

use super::disks::{Disks, READ_BLOCKS_MAX};
use crate::catalog::Catalog;
use crate::error::OpenError;
use crate::format::journal::{Delta, Manifest, PageKind, PageView, Pair};
use crate::format::root::Root;
use crate::members::Members;
use crate::numbers::JournalPosition;

pub(super) struct Loaded {
    pub manifest: Manifest<Catalog>,
    /// The journal's segments, up to those of the page after its last.
    pub pairs: VecDeque<Pair>,
    /// Pages that have a bad copy.
    pub degraded: u64,
}

/// Calls `apply` with every change in the journal, in order.
pub(super) fn load(
    members: &Members,
    disks: &mut Disks,
    root: &Root,
    mut apply: impl FnMut(Delta),
) -> Result<Loaded, OpenError> {
    let geometry = &members.geometry;
    let damaged = |position: JournalPosition| {
        OpenError::Damaged(format!("every copy of journal page {position} is bad"))
    };
    let (mut pairs, mut degraded) = (VecDeque::from([root.journal_pair]), 0);
    let (mut position, mut last_checksum) = (root.journal_start, None);
    // The last whole one, and those since.
    let mut manifests: Vec<Vec<u8>> = Vec::new();
    while position < root.journal_end {
        let offset = (position.0 % u64::from(geometry.segment_blocks)) as u32;
        let count =
            (root.journal_end.0 - position.0).min((geometry.segment_blocks - offset).into());
        let count = (count as usize).min(READ_BLOCKS_MAX);
        let pair = *pairs.back().expect("never empty");
        let [first, second] =
            pair.map(|segment| disks.read_at(geometry, geometry.place(segment, offset), count));
        for (first, second) in first.iter().zip(&second) {
            let copies = first.pages().chain(second.pages());
            let intact: Vec<_> = copies.filter_map(|copy| view(members, copy, position)).collect();
            let alike = intact.iter().filter(|page| page.checksum == intact[0].checksum).count();
            degraded += u64::from(alike < first.0.len() + second.0.len());
            // A lost write leaves what an earlier opening put here and never checkpointed.
            let page = intact.into_iter().max_by_key(|page| page.header.epoch);
            let page =
                page.filter(|page| last_checksum.is_none_or(|it| it == page.header.previous));
            let page = page.ok_or_else(|| damaged(position))?;
            match page.kind {
                PageKind::Runs => page
                    .for_each_delta(geometry.places_end(), &mut apply)
                    .ok_or_else(|| damaged(position))?,
                PageKind::WholeManifest => manifests = vec![page.payload.to_vec()],
                _ if manifests.is_empty() => return Err(contradiction()),
                PageKind::AmendingManifest => manifests.push(page.payload.to_vec()),
                PageKind::ManifestRest => {
                    manifests.last_mut().expect("not empty").extend_from_slice(page.payload)
                }
            }
            (position, last_checksum) = (position + 1, Some(page.checksum));
            if position.0.is_multiple_of(geometry.segment_blocks.into()) {
                pairs.push_back(page.header.next);
            }
        }
    }
    if last_checksum != Some(root.journal_checksum) {
        return Err(damaged(position));
    }
    let mut manifests = manifests.iter().map(|json| {
        serde_json::from_slice(json)
            .map_err(|error| OpenError::Damaged(format!("the manifest is malformed: {error}")))
    });
    let whole = manifests.next().transpose()?.and_then(Manifest::restated);
    let manifest = manifests.try_fold(whole.ok_or_else(contradiction)?, |so_far, later| {
        so_far.amended(later?).ok_or_else(contradiction)
    })?;
    if !(root.journal_start..root.journal_end).contains(&manifest.sweep_start) {
        return Err(contradiction());
    }
    Ok(Loaded { manifest, pairs, degraded })
}

fn contradiction() -> OpenError {
    OpenError::Damaged("the manifest contradicts itself or its journal".to_owned())
}

fn view<'a>(members: &Members, copy: &'a Page, position: JournalPosition) -> Option<PageView<'a>> {
    let page = PageView::decode(&members.key, &members.geometry, copy)?;
    (page.header.position == position).then_some(page)
}
