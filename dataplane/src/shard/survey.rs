//! A shard's answers to the log's questions about versions.

use super::blocks::{Blocks, cache_key};
use super::flash::Cached;
use super::map::Map;
use super::reads::Source;
use crate::context::Context;
use crate::numbers::{Extent, Key, Lba, Version, VolumeId};

/// It goes to every shard, and comes back filled in.
#[derive(Clone)]
pub(crate) struct Survey {
    pub inquiry: usize,
    pub subject: Subject,
    pub contents: Vec<Content>,
    /// The reads that wait for each source, or are in flight to it.
    pub reads: Vec<(Source, u64)>,
    /// The blocks that differ, and whether they have data.
    pub changes: Vec<(Lba, bool)>,
    /// Where those are known up to.
    pub reached: Lba,
}

#[derive(Clone)]
pub(crate) enum Subject {
    /// Up to `most` contents of each block, from the one at `high` back to the one at `low`.
    Contents { extent: Extent, low: Version, high: Version, most: usize },
    /// How the snapshot of `extent` differs from `since`. Only blocks that these volumes have older
    /// versions of can, or with `anywhere` any version.
    Changes { extent: Extent, since: Option<VolumeId>, volumes: Vec<VolumeId>, anywhere: bool },
}

/// What one block held from one commit to another, and where that is; `None` for RAM.
#[derive(Clone, Copy)]
pub(crate) struct Content {
    pub lba: Lba,
    pub since: Version,
    pub until: Version,
    pub source: Option<Source>,
}

impl Blocks {
    fn source_of(&self, cx: &Context, key: Key, at: Version) -> Option<Source> {
        let held = self.map.locate(key, at).filter(|&held| {
            held.slot.data().is_some() && self.ram.get(cache_key(held)).is_none()
        })?;
        match self.flash.as_ref().and_then(|flash| Some((flash, flash.get(cache_key(held))?))) {
            Some((_, Cached::Waiting(_))) => None,
            Some((flash, Cached::At(_))) => Some(Source::Cache(flash.member)),
            None => Some(Source::Link(cx.geometry().link_at(held.slot.place).id())),
        }
    }

    fn contents(
        &self,
        cx: &Context,
        key: Key,
        low: Version,
        high: Version,
    ) -> impl Iterator<Item = Content> {
        let mut until =
            Some(self.map.older_from(key, high + 1).next().map_or(Version::NEWEST, |it| it.0));
        let earlier =
            self.map.older.range((key, Version(0))..=(key, high)).rev().map(|(it, _)| it.1);
        earlier.chain([Version(0)]).map_while(move |since| {
            let until = std::mem::replace(&mut until, (since > low).then_some(since))?;
            Some(Content { lba: key.lba, since, until, source: self.source_of(cx, key, since) })
        })
    }

    pub fn survey(&self, cx: &Context, survey: &mut Survey) {
        match survey.subject {
            Subject::Contents { extent, low, high, most } => {
                let blocks = (extent.start.0..extent.end.0).map(Lba);
                for lba in blocks.filter(|&lba| cx.store.stripes().owner(lba) == cx.core) {
                    survey.contents.extend(
                        self.contents(cx, Key { lba, ..extent.first() }, low, high).take(most),
                    );
                }
            }
            Subject::Changes { extent, since, ref volumes, anywhere } => {
                let next = |from| {
                    self.map.next_candidate(volumes, anywhere, from).filter(|&lba| lba < extent.end)
                };
                let mut candidates =
                    std::iter::successors(next(extent.start), |&lba| next(lba + 1));
                for lba in candidates.by_ref().take(cx.store.settings.slice_entries) {
                    let slot = |volume| {
                        self.map.locate(Key { volume, lba }, Version::NEWEST).map(|it| it.slot)
                    };
                    let now = slot(extent.volume);
                    survey
                        .changes
                        .extend((now != since.and_then(slot)).then_some((lba, now.is_some())));
                }
                survey.reached = candidates.next().unwrap_or(Lba::END);
            }
        }
    }
}

impl Map {
    fn next_candidate(&self, volumes: &[VolumeId], anywhere: bool, lba: Lba) -> Option<Lba> {
        let firsts = volumes.iter().flat_map(|&volume| {
            let from = Key { volume, lba };
            let firsts = [
                self.all_older_from(from).next(),
                anywhere.then(|| self.newest_from(from).next()).flatten(),
            ];
            firsts.into_iter().flatten().filter(move |it| it.key.volume == volume)
        });
        firsts.map(|it| it.key.lba).min()
    }
}
