//! The newest version of each block that a waiting commit patches or compares.
//!
//! A watch starts from the records in flight, or else from the block's shard, and then follows
//! every commit. So a commit is decided at its own point in the log's order, with no lock and no
//! retry, and plain writes never wait for it.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use skink_drivers::Page;

use super::appender::{Appender, Newest};
use crate::context::Context;
use crate::error::IoError;
use crate::format::checksum::ChecksumKey;
use crate::mail::{Order, Read, Reader};
use crate::numbers::{Extent, Key, Version};
use crate::request::{Edit, Request};

struct Watch {
    /// The edits that need it, and its fetch: a late answer must not meet a later watch.
    users: usize,
    newest: Option<Result<Page, IoError>>,
}

pub(super) struct Watches {
    watches: FxHashMap<Key, Watch>,
    zeros: Page,
    checksums: Arc<ChecksumKey>,
}

impl Watches {
    pub fn new(cx: &mut Context) -> Self {
        Self {
            watches: FxHashMap::default(),
            zeros: cx.pages.take_zeroed(),
            checksums: cx.members.key.clone(),
        }
    }

    pub fn start(&mut self, cx: &mut Context, appender: &Appender, request: &Request) {
        for key in request.edits.iter().filter_map(Edit::base) {
            let watch = self.watches.entry(key).or_insert_with(|| match appender.newest(key) {
                Some(Newest::Data(page)) => Watch { users: 0, newest: Some(Ok(page.clone())) },
                Some(Newest::Zeros) => Watch { users: 0, newest: Some(Ok(self.zeros.clone())) },
                None => {
                    let read = Read {
                        extent: Extent::of(key),
                        reader: Reader::Log(key.volume),
                        at: Version::NEWEST,
                    };
                    cx.mail.order(cx.store.stripes().owner(key.lba), Order::Read(read));
                    Watch { users: 1, newest: None }
                }
            });
            watch.users += 1;
        }
    }

    pub fn fetched(&mut self, key: Key, page: Result<Page, IoError>) {
        self.watches.get_mut(&key).expect("its fetch keeps it").newest.get_or_insert(page);
        self.release(key);
    }

    pub fn is_ready(&self, request: &Request) -> bool {
        request.edits.iter().filter_map(Edit::base).all(|key| self.watches[&key].newest.is_some())
    }

    fn release(&mut self, key: Key) {
        let watch = self.watches.get_mut(&key).expect("each release follows a start");
        watch.users -= 1;
        if watch.users == 0 {
            self.watches.remove(&key);
        }
    }

    /// Forgets a request that will not be committed.
    pub fn abandon(&mut self, request: &Request) {
        request.edits.iter().filter_map(Edit::base).for_each(|key| self.release(key));
    }

    fn newest(&self, key: Key) -> Result<&Page, IoError> {
        self.watches[&key]
            .newest
            .as_ref()
            .expect("the request is ready")
            .as_ref()
            .map_err(|&error| error)
    }

    /// Whether a ready request may commit now.
    pub fn check(&self, request: &Request) -> Result<(), IoError> {
        for edit in &request.edits {
            match edit {
                Edit::Expect { key, page, part }
                    if self.newest(*key)?[part.clone()] != page[part.clone()] =>
                {
                    return Err(IoError::Mismatch);
                }
                Edit::Patch { key, .. } => drop(self.newest(*key)?),
                _ => {}
            }
        }
        Ok(())
    }

    /// Follows one edit of a commit that has passed [`Self::check`], and returns what to log: a
    /// whole block or a discard.
    #[inline]
    pub fn resolve(&mut self, edit: Edit) -> Option<Edit> {
        if self.watches.is_empty() {
            return Some(edit);
        }
        let edit = match edit {
            Edit::Expect { key, .. } => {
                self.release(key);
                return None;
            }
            Edit::Patch { key, mut page, part, earlier } => {
                let (base, bytes, mut from) =
                    (self.newest(key).expect("checked"), page.bytes_mut(), 0);
                for part in earlier.iter().flat_map(|earlier| earlier.iter()).chain([&part]) {
                    bytes[from..part.start].copy_from_slice(&base[from..part.start]);
                    from = part.end;
                }
                bytes[from..].copy_from_slice(&base[from..]);
                self.release(key);
                Edit::Put { key, checksum: self.checksums.of(&page), page }
            }
            whole => whole,
        };
        match &edit {
            Edit::Put { key, page, .. } => {
                self.watches.entry(*key).and_modify(|watch| watch.newest = Some(Ok(page.clone())));
            }
            _ => self.cleared(edit.extent()),
        }
        Some(edit)
    }

    pub fn cleared(&mut self, extent: Extent) {
        for (_, watch) in self.watches.iter_mut().filter(|(key, _)| extent.contains(**key)) {
            watch.newest = Some(Ok(self.zeros.clone()));
        }
    }
}
