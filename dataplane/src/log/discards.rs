//! The long discards that the shards have yet to finish.
//!
//! A shard treats one as done from the moment of its order, and clears its blocks in the background,
//! so later commits do not wait behind it. Its own answer waits, and so does the next checkpoint.

use std::collections::VecDeque;

use crate::context::Context;
use crate::numbers::Version;
use crate::request::{Edit, Request};

/// Each commit, with the answers that it waits for.
#[derive(Default)]
pub(super) struct LongDiscards(VecDeque<(Version, usize)>);

impl LongDiscards {
    /// The ranges that a commit discards, if it is long, which is over a quarter of a slice; or else 0.
    #[inline]
    pub fn ranges_of(cx: &Context, request: &Request) -> usize {
        let cleared = request.edits.iter().filter(|edit| matches!(edit, Edit::Clear(_)));
        let blocks =
            cleared.clone().fold(0u64, |sum, edit| sum.saturating_add(edit.extent().blocks()));
        if blocks > cx.store.settings.slice_entries as u64 / 4 { cleared.count() } else { 0 }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn has(&self, version: Version) -> bool {
        self.position(version).is_ok()
    }

    fn position(&self, version: Version) -> Result<usize, usize> {
        self.0.binary_search_by_key(&version, |&(version, _)| version)
    }

    pub fn expect(&mut self, version: Version, answers: usize) {
        self.0.extend((answers > 0).then_some((version, answers)));
    }

    /// Returns whether that was the commit's last answer.
    pub fn answered(&mut self, version: Version) -> bool {
        let at = self.position(version).expect("it was expected");
        self.0[at].1 -= 1;
        self.0[at].1 == 0 && self.0.remove(at).is_some()
    }
}
