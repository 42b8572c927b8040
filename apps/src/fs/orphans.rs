//! Files with no name. One that a mount may have open is kept under a lease, which such a mount renews.
//! So nobody need know who has what open, and what a dead process leaves is freed in time.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use zerocopy::little_endian::U64;

use super::records::{INODE, MOUNT, NONE, ORPHAN, TRUNCATION, parse, parse_key};
use super::{FileSystem, Files, Ino, Metadata, New, mode};
use crate::Result;

pub(super) const LEASE: Duration = Duration::from_secs(30);
/// For a file that is being written, and gets its name at the end.
const DRAFT_LEASE: Duration = Duration::from_secs(600);

/// After an outage every lease has ended, though its mount may be about to renew it. This is longer
/// than mounts wait for an appliance.
const GRACE: Duration = Duration::from_secs(900);

fn seconds_in(span: Duration) -> u64 {
    (UNIX_EPOCH.elapsed().unwrap_or_default() + span).as_secs()
}

fn has_ended(lease: &[u8], ago: Duration) -> Result<bool> {
    Ok(parse::<U64>(lease)?.get().saturating_add(ago.as_secs()) <= seconds_in(Duration::ZERO))
}

impl Files<'_> {
    pub(super) fn set_lease(
        &mut self,
        letter: u8,
        number: u64,
        span: Option<Duration>,
    ) -> Result<()> {
        let end = span.map(|span| seconds_in(span).to_le_bytes());
        self.note(letter, number, end.as_ref().map(|end| &end[..]))
    }

    /// Sets a record that deleting may need, even in a full volume.
    pub(super) fn note(&mut self, letter: u8, number: u64, value: Option<&[u8]>) -> Result<()> {
        self.space.may_use_reserve = true;
        let result = self.space.set(&NONE.key_with(letter, number), value);
        self.space.may_use_reserve = false;
        result
    }

    /// The numbers that have a record with this letter, and those records.
    pub(super) fn listed(&mut self, letter: u8) -> Result<Vec<(u64, Vec<u8>)>> {
        let records = self
            .space
            .unguarded(|space| space.list(&NONE.key(letter), &NONE.key(letter + 1), usize::MAX))?;
        records.into_iter().map(|(key, value)| Ok((parse_key(&key)?.2, value))).collect()
    }

    pub(super) fn is_mounted_elsewhere(&mut self) -> Result<bool> {
        let others =
            self.listed(MOUNT)?.into_iter().filter(|&(number, _)| Some(number) != self.mount);
        others
            .map(|(_, lease)| has_ended(&lease, Duration::ZERO))
            .try_fold(false, |any, ended| Ok(any || !ended?))
    }

    /// It has lost its last name.
    pub(super) fn abandon(&mut self, mut inode: Metadata) -> Result<()> {
        inode.links = 0;
        if inode.kind() != mode::FILE {
            return self.free(inode);
        } else if self.mount.is_none() && !self.is_mounted_elsewhere()? {
            // It relies on there being none: one that starts meanwhile may open the file.
            self.space.list(&NONE.key(MOUNT), &NONE.key(MOUNT + 1), usize::MAX)?;
            return self.free(inode);
        }
        self.orphaned.push(inode.ino);
        self.set_lease(ORPHAN, inode.ino.0, Some(LEASE))?;
        self.save(&inode)
    }

    fn free(&mut self, mut inode: Metadata) -> Result<()> {
        inode.size = 0;
        if self.trim(&mut inode)? {
            return self.space.set(&inode.ino.key(INODE), None);
        }
        // So that nobody who has it open takes it for an empty file.
        inode.mode = 0;
        self.save(&inode)
    }

    pub(super) fn free_if_nameless(&mut self, ino: Ino) -> Result<()> {
        let Some(inode) = self.find_inode(ino)?.filter(|inode| inode.links == 0) else {
            return Ok(());
        };
        self.set_lease(ORPHAN, ino.0, None)?;
        self.free(inode)
    }

    pub(super) fn create_draft(&mut self) -> Result<Ino> {
        let inode = self.new_inode(New::own(mode::FILE | 0o644))?;
        self.save(&inode)?;
        self.keep_draft(inode.ino).map(|()| inode.ino)
    }

    pub(super) fn keep_draft(&mut self, ino: Ino) -> Result<()> {
        self.set_lease(ORPHAN, ino.0, Some(DRAFT_LEASE))
    }

    pub(super) fn publish(&mut self, draft: Ino, path: &Path) -> Result<Metadata> {
        let mut inode = self.metadata(draft)?;
        let (directory, name) = self.make_way(path, &mut inode)?;
        self.space.set(&NONE.key_with(ORPHAN, draft.0), None)?;
        self.attach(directory, name, inode)
    }

    /// Unless it has been renewed since it was `seen`.
    fn expire(&mut self, letter: u8, number: u64, seen: &[u8]) -> Result<()> {
        if self.space.get(&NONE.key_with(letter, number))?.as_deref() != Some(seen) {
            return Ok(());
        }
        self.set_lease(letter, number, None)?;
        if letter == ORPHAN { self.free_if_nameless(Ino(number)) } else { Ok(()) }
    }

    /// Returns whether more is left.
    fn go_on_truncating(&mut self, ino: Ino) -> Result<bool> {
        match self.find_inode(ino)?.filter(|inode| inode.is_truncating) {
            Some(inode) if inode.mode == 0 => self.free(inode)?,
            Some(mut inode) => self.trim(&mut inode).and_then(|_| self.save(&inode))?,
            None => {}
        }
        Ok(self.is_untidy)
    }
}

impl FileSystem {
    /// Frees the files that dead processes have left, a quarter of an hour after their leases, and the rest
    /// of those that were too long for one transaction. Mounts do it by themselves, and sooner.
    pub fn tidy(&self) -> Result<()> {
        self.expire(GRACE, |_| true).and_then(|()| self.finish_truncations()).map(drop)
    }

    fn listed(&self, letter: u8) -> Result<Vec<(u64, Vec<u8>)>> {
        self.0.look(|space| Files::new(space).listed(letter))
    }

    /// Ends the leases that ran out so long `ago`, of the mounts and files that `may_go` agrees to.
    pub(super) fn expire(&self, ago: Duration, may_go: impl Fn(u64) -> bool) -> Result<()> {
        for letter in [MOUNT, ORPHAN] {
            for (number, lease) in self.listed(letter)? {
                if has_ended(&lease, ago)? && may_go(number) {
                    self.0.run(|space| Files::new(space).expire(letter, number, &lease))?;
                }
            }
        }
        Ok(())
    }

    /// Returns whether there were any.
    pub(super) fn finish_truncations(&self) -> Result<bool> {
        let mut any = false;
        for (number, _) in self.listed(TRUNCATION)? {
            while self.0.run(|space| Files::new(space).go_on_truncating(Ino(number)))? {
                any = true;
            }
        }
        Ok(any)
    }
}
