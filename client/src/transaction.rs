//! A transaction, in the hands of its owner.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut, Range};

use skink_dataplane::{
    Begun, Intent, IntentKind, Intents, IoError, Isolation, Op, Stamp, TX_BLOCKS_MAX,
    TX_DISCARDS_MAX, TxHandle, Version, VolumeId,
};

use crate::client::{Client, Volume, read_all, transfer};
use crate::error::Error;
use crate::footprint::Footprint;
use crate::pending::Pending;

/// Reads as of one moment, and writes that take effect together or not at all, on any volumes.
/// It reads its own writes, which stay in this process until it commits. Dropping it aborts it.
///
/// Conflicts are by whole 4 KiB blocks, unless [`Self::mark_accessed`] narrows them.
pub struct Transaction {
    client: Client,
    begun: Begun,
    isolation: Isolation,
    volumes: BTreeMap<VolumeId, Footprint>,
    /// Whether the store has yet to be told of its end.
    open: bool,
    doomed: bool,
    caches: bool,
    /// Why a blocking read failed, if another try may do better.
    pub(crate) lost: Option<Error>,
}

impl Transaction {
    pub(crate) fn new(client: Client, begun: Begun, isolation: Isolation) -> Self {
        Self {
            client,
            begun,
            isolation,
            volumes: BTreeMap::new(),
            open: true,
            doomed: false,
            caches: false,
            lost: None,
        }
    }

    pub(crate) fn resume(client: Client, handle: TxHandle, intents: &[u8]) -> Result<Self, Error> {
        let Intents { isolation, version, list, mut data, .. } = Intents::decode(intents)?;
        let mut tx = Self::new(client, Begun { handle, version }, isolation);
        for Intent { kind, volume, bytes } in list {
            tx.volumes.entry(volume).or_default().import(kind, bytes, &mut data);
        }
        Ok(tx)
    }

    /// Its name, for [`Client::resolve`]. Whoever has it can end the transaction.
    pub fn handle(&self) -> TxHandle {
        self.begun.handle
    }

    /// The last commit that it sees.
    pub fn version(&self) -> Version {
        self.begun.version
    }

    /// Whether its reads from now on leave their blocks in the store's RAM cache, as
    /// [`Client::please_cache`] would. Returns whether they did so far.
    pub fn please_cache(&mut self, caches: bool) -> bool {
        std::mem::replace(&mut self.caches, caches)
    }

    /// Makes it serializable, with what it has read so far. A library whose structures cannot bear write
    /// skew calls this before it writes in its caller's transaction.
    pub fn serialize(&mut self) {
        self.isolation = Isolation::Serializable;
    }

    fn footprint(&mut self, volume: &Volume, bytes: &Range<u64>) -> Result<&mut Footprint, Error> {
        match () {
            () if self.doomed => Err(Error::Doomed),
            () if bytes.start > bytes.end || bytes.end > volume.size => {
                Err(IoError::OutOfRange.into())
            }
            () => Ok(self.volumes.entry(self.client.id_of(volume)).or_default()),
        }
    }

    /// Reads any length.
    pub fn read(&mut self, volume: &Volume, bytes: Range<u64>) -> Result<Vec<u8>, Error> {
        self.read_all(volume, bytes, true)
    }

    /// Reads without relying on it: of these bytes, only those that it marks or writes can conflict.
    pub fn peek(&mut self, volume: &Volume, bytes: Range<u64>) -> Result<Vec<u8>, Error> {
        self.read_all(volume, bytes, false)
    }

    fn read_all(
        &mut self,
        volume: &Volume,
        bytes: Range<u64>,
        relies: bool,
    ) -> Result<Vec<u8>, Error> {
        let data = read_all(bytes, |bytes| self.start_reading(volume, bytes, relies).wait());
        data.inspect_err(|error| self.note(error))
    }

    fn note(&mut self, error: &Error) {
        self.lost = self.lost.take().or(error.is_retryable().then(|| error.clone()));
    }

    /// Starts a read of up to 1 MiB. Wait for it before the commit.
    pub fn start_read(&mut self, volume: &Volume, bytes: Range<u64>) -> Pending<Vec<u8>> {
        self.start_reading(volume, bytes, true)
    }

    /// Starts a [`Self::peek`] of up to 1 MiB.
    pub fn start_peek(&mut self, volume: &Volume, bytes: Range<u64>) -> Pending<Vec<u8>> {
        self.start_reading(volume, bytes, false)
    }

    fn start_reading(
        &mut self,
        volume: &Volume,
        bytes: Range<u64>,
        relies: bool,
    ) -> Pending<Vec<u8>> {
        let (own, seen) = match transfer(&bytes).and_then(|_| self.footprint(volume, &bytes)) {
            Ok(footprint) => {
                (footprint.overlay(&bytes), relies.then(|| footprint.read(bytes.clone())).flatten())
            }
            Err(error) => return Pending::settled(Err(error)),
        };
        let op = Op::Read {
            volume: self.client.id_of(volume),
            bytes: bytes.clone(),
            within: Some(self.handle()),
            keep: self.caches,
        };
        self.client.start_transfer(&bytes, op, move |mut data| {
            seen.inspect(|seen| _ = seen.set(data.clone()));
            own.iter().for_each(|(at, own)| data[*at..][..own.len()].copy_from_slice(own));
            data
        })
    }

    /// Fails, and leaves the transaction as it was, if these writes would pass its limit.
    fn make_room(
        &mut self,
        volume: &Volume,
        bytes: &Range<u64>,
        writes: &[Range<u64>],
    ) -> Result<&mut Footprint, Error> {
        let before: usize = self.volumes.values().map(|it| it.blocks_with(0..0)).sum();
        let footprint = self.footprint(volume, bytes)?;
        let added =
            |bytes: &Range<u64>| footprint.blocks_with(bytes.clone()) - footprint.blocks_with(0..0);
        match () {
            () if volume.read_only => Err(IoError::WriteProtected.into()),
            () if before + writes.iter().map(added).sum::<usize>() > TX_BLOCKS_MAX => {
                Err(IoError::TooLarge.into())
            }
            () => Ok(footprint),
        }
    }

    /// Writes, within the limit of [`TX_BLOCKS_MAX`] blocks in all.
    pub fn write(&mut self, volume: &Volume, offset: u64, data: &[u8]) -> Result<(), Error> {
        let bytes = offset..offset.saturating_add(data.len() as u64);
        self.make_room(volume, &bytes, std::slice::from_ref(&bytes))
            .map(|it| it.write(offset, data))
    }

    /// Writes over whatever others commit there meanwhile, without a conflict. The order is still
    /// serial. Reading, marking or writing those bytes too guards them as usual, and so does a release.
    pub fn overwrite(&mut self, volume: &Volume, offset: u64, data: &[u8]) -> Result<(), Error> {
        let bytes = offset..offset.saturating_add(data.len() as u64);
        self.make_room(volume, &bytes, std::slice::from_ref(&bytes))
            .map(|it| it.overwrite(offset, data))
    }

    /// Zeroes a range of any length, and gives its whole blocks back to the store.
    pub fn discard(&mut self, volume: &Volume, bytes: Range<u64>) -> Result<(), Error> {
        self.footprint(volume, &bytes)?;
        if self.volumes.values().map(Footprint::discards).sum::<usize>() >= TX_DISCARDS_MAX {
            return Err(IoError::TooLarge.into());
        }
        self.make_room(volume, &bytes, &Footprint::ends_of(bytes.clone()))
            .map(|it| it.discard(bytes))
    }

    /// Says that, of the blocks that `bytes` lies in, this is a part that matters. Such a block then
    /// conflicts only in the 16-byte fragments that are marked, read singly or changed, and commits
    /// to its other fragments are merged with this one. Mark all that the transaction relies on.
    pub fn mark_accessed(&mut self, volume: &Volume, bytes: Range<u64>) -> Result<(), Error> {
        self.footprint(volume, &bytes).map(|footprint| footprint.mark(bytes))
    }

    /// Reads, and marks exactly those bytes.
    pub fn read_marked(&mut self, volume: &Volume, bytes: Range<u64>) -> Result<Vec<u8>, Error> {
        self.mark_accessed(volume, bytes.clone())?;
        self.read(volume, bytes)
    }

    /// Writes, and marks exactly those bytes.
    pub fn write_marked(&mut self, volume: &Volume, offset: u64, data: &[u8]) -> Result<(), Error> {
        self.write(volume, offset, data)?;
        self.mark_accessed(volume, offset..offset + data.len() as u64)
    }

    /// Begins a transaction within this one. Nesting is flat: its commit does nothing, and dropping
    /// it aborts the whole.
    pub fn nested(&mut self) -> Nested<'_> {
        Nested { outer: self, committed: false }
    }

    /// Runs `work` in a nested transaction, and commits that if it succeeds.
    pub fn nest<T, E>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, E>) -> Result<T, E> {
        let mut nested = self.nested();
        work(&mut nested).inspect(|_| nested.commit())
    }

    /// Runs `work`, and undoes its writes if it fails. Its marks narrow nothing that came before.
    pub fn try_out<T, E>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, E>) -> Result<T, E> {
        self.volumes.values_mut().for_each(Footprint::mark_the_rest);
        let mut before = self.volumes.clone();
        work(self).inspect_err(|_| {
            for (id, footprint) in &mut self.volumes {
                footprint.undo_writes(before.remove(id).unwrap_or_default());
            }
        })
    }

    /// The intents that `list` gives for each volume, whether they write, and whether they write the
    /// volume of `stamp`.
    fn encode(
        &self,
        list: impl Fn(&Footprint) -> Vec<(IntentKind, Range<u64>)>,
        stamp: Option<(VolumeId, Stamp)>,
    ) -> (Vec<u8>, bool, bool) {
        let mut all = Vec::new();
        for (&volume, footprint) in &self.volumes {
            all.extend(list(footprint).into_iter().map(|(kind, bytes)| Intent {
                kind,
                volume,
                bytes,
            }));
        }
        let mut writes = all.iter().filter(|it| {
            matches!(it.kind, IntentKind::Write | IntentKind::Overwrite | IntentKind::Discard)
        });
        let any = writes.clone().next().is_some();
        let stamp = stamp.filter(|&(volume, _)| writes.any(|it| it.volume == volume));
        let intents = Intents {
            isolation: self.isolation,
            version: self.version(),
            list: all,
            stamp,
            data: &[],
        };
        // The data goes straight to its place, after the rest.
        let mut out = intents.encode();
        let stored = intents
            .list
            .iter()
            .filter(|it| matches!(it.kind, IntentKind::Write | IntentKind::Overwrite));
        out.reserve_exact(stored.clone().map(|it| (it.bytes.end - it.bytes.start) as usize).sum());
        stored.for_each(|it| self.volumes[&it.volume].copy_out(it.bytes.clone(), &mut out));
        (out, any, stamp.is_some())
    }

    /// Makes its writes durable, in one round trip, unless it has lost a conflict. One that wrote
    /// nothing always commits. Returns the commit's version, unless there was no commit to the log
    /// or its first answer was lost.
    pub fn commit(self) -> Result<Option<Version>, Error> {
        self.start_commit().wait()
    }

    /// Starts to commit.
    pub fn start_commit(self) -> Pending<Option<Version>> {
        self.send(None, |receipt, _| Some(Version(receipt)))
    }

    /// Commits as this version of `volume`, which must be above its latest, or with `None` as its next.
    /// Returns that version, unless it wrote nothing there or its first answer was lost.
    pub fn commit_as(
        self,
        volume: &Volume,
        version: Option<Stamp>,
    ) -> Result<Option<Stamp>, Error> {
        if version == Some(Stamp(0)) {
            return Err(IoError::Superseded.into());
        }
        let stamp = (self.client.id_of(volume), version.unwrap_or_default());
        self.send(Some(stamp), |receipt, stamped| stamped.then_some(Stamp(receipt))).wait()
    }

    fn send<T: 'static>(
        mut self,
        stamp: Option<(VolumeId, Stamp)>,
        parse: fn(u64, bool) -> Option<T>,
    ) -> Pending<Option<T>> {
        if self.doomed {
            return Pending::settled(Err(Error::Doomed));
        }
        let (intents, writes, stamped) =
            self.encode(|footprint| footprint.compile(self.isolation), stamp);
        let (handle, line) = (self.handle(), self.client.line.clone());
        self.open = false;
        if !writes {
            line.tell(Op::Commit { handle, intents: Intents::default().encode() });
            return Pending::settled(Ok(None));
        }
        self.client.line.start(Op::Commit { handle, intents }, move |answer| match answer {
            Ok(answer) => Ok(answer
                .first_chunk()
                .map(|it| u64::from_le_bytes(*it))
                .filter(|&it| it > 0)
                .and_then(|it| parse(it, stamped))),
            Err(
                Error::Connection(_) | Error::Store(IoError::OutcomeUnknown | IoError::Stopped),
            ) => Err(Error::InDoubt(handle)),
            Err(error @ Error::Store(_)) => {
                // The intents may have been refused with the transaction still open.
                line.tell(Op::Abort { handle });
                Err(error)
            }
            Err(error) => Err(error),
        })
    }

    /// Ends it, with nothing written. Dropping it does the same.
    pub fn abort(self) {}

    /// Leaves it, with all that it has read and written, for [`Client::take_over`].
    pub fn release(mut self) -> Result<TxHandle, Error> {
        self.hand_in()?;
        self.open = false;
        Ok(self.handle())
    }

    fn hand_in(&self) -> Result<(), Error> {
        if self.doomed {
            return Err(Error::Doomed);
        }
        let intents = self.encode(Footprint::export, None).0;
        self.client.run(Op::Release { handle: self.handle(), intents }).map(drop)
    }

    /// Releases it for as long as `borrow` runs.
    pub(crate) fn lend<T>(
        &mut self,
        borrow: impl FnOnce(&Client, TxHandle) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let lent = self.hand_in().map(|()| borrow(&self.client, self.handle()));
        let back = lent.and_then(|result| match result {
            // The borrower may still be at work, and may or may not have written.
            Err(error @ Error::Connection(_)) => Err(error),
            result => match self.client.take_over(self.handle()) {
                Ok(tx) => Ok((tx, result)),
                Err(error) => Err(result.err().unwrap_or(error)),
            },
        });
        let (mut tx, result) = back.inspect_err(|error| {
            self.doomed = true;
            self.note(error);
        })?;
        (self.volumes, tx.open) = (std::mem::take(&mut tx.volumes), false);
        result
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if self.open {
            self.client.line.tell(Op::Abort { handle: self.handle() });
        }
    }
}

/// A transaction within another. See [`Transaction::nested`].
pub struct Nested<'a> {
    outer: &'a mut Transaction,
    committed: bool,
}

impl Nested<'_> {
    /// Leaves its writes to the outer transaction.
    pub fn commit(mut self) {
        self.committed = true;
    }
}

impl Deref for Nested<'_> {
    type Target = Transaction;

    fn deref(&self) -> &Transaction {
        self.outer
    }
}

impl DerefMut for Nested<'_> {
    fn deref_mut(&mut self) -> &mut Transaction {
        self.outer
    }
}

impl Drop for Nested<'_> {
    fn drop(&mut self) {
        self.outer.doomed |= !self.committed;
    }
}
