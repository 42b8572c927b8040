//! A connection to a store.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use skink_dataplane::{
    Begun, Count, Handle, IoError, Isolation, Listed, Op, TRANSFER_BYTES_MAX, Term, TxHandle,
    VolumeId,
};
use skink_nvmf::host::Options;
use zerocopy::FromBytes;

use crate::error::Error;
use crate::pending::{Line, Pending};
use crate::transaction::Transaction;
use crate::transport::{Kernel, Local, Tcp, Transport};

/// How often [`Client::transact`] tries again after a conflict, and after any other abort.
const CONFLICTS_MAX: u32 = 10_000;
const ABORTS_MAX: u32 = 8;

/// A volume or a snapshot, as it was when it was looked up. After a rollback or a resize, look it up
/// again. It serves every client of its store, and no other.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Volume {
    /// Its identity within the store.
    pub id: VolumeId,
    /// `VOLUME` or `VOLUME@NAME`.
    pub name: String,
    /// Its size in bytes.
    pub size: u64,
    /// Whether it is a snapshot or a replica.
    pub read_only: bool,
    store: [u8; 16],
}

impl Volume {
    fn of(entry: &Listed) -> Result<Self, Error> {
        let name = skink_drivers::nvme::terminated(&entry.name).ok_or_else(Error::bad_answer)?;
        let (id, size, read_only) =
            (VolumeId(entry.id.get()), entry.size.get(), entry.read_only != 0);
        Ok(Self { id, name: name.to_owned(), size, read_only, store: entry.store })
    }
}

/// How a transaction has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// All its writes are durable.
    Committed,
    /// It wrote nothing, and never will.
    Aborted,
}

/// A connection to a store. Offsets and lengths are in bytes, at any alignment.
///
/// Clones share the connection, and threads that share one take turns. For threads that work at
/// once, give each [`Self::another`].
#[derive(Clone)]
pub struct Client {
    pub(crate) line: Line,
}

/// The length of a range that one transfer can carry.
pub(crate) fn transfer(bytes: &Range<u64>) -> Result<usize, Error> {
    match bytes.end.checked_sub(bytes.start) {
        None => Err(IoError::OutOfRange.into()),
        Some(length) if length > TRANSFER_BYTES_MAX as u64 => Err(IoError::TooLarge.into()),
        Some(length) => Ok(length as usize),
    }
}

/// Reads any length, a transfer at a time.
pub(crate) fn read_all(
    bytes: Range<u64>,
    mut read: impl FnMut(Range<u64>) -> Result<Vec<u8>, Error>,
) -> Result<Vec<u8>, Error> {
    let end = |start: u64| bytes.end.min(start.saturating_add(TRANSFER_BYTES_MAX as u64));
    let mut data = read(bytes.start..end(bytes.start))?;
    while let Some(start) = Some(bytes.start + data.len() as u64).filter(|&start| start < bytes.end)
    {
        data.append(&mut read(start..end(start))?);
    }
    Ok(data)
}

impl Client {
    /// To a store that runs in this process.
    #[doc(hidden)]
    pub fn local(store: Handle) -> Self {
        let id = store.store().id().into_bytes();
        let client = Self::over(Local::new(store));
        client.line.calls().store = Some(id);
        client
    }

    /// To an appliance, over NVMe/TCP. If the connection is lost, it connects again and repeats
    /// what was in flight, for 30 s.
    pub fn connect(options: Options) -> Result<Self, Error> {
        Tcp::connect(options, Duration::from_secs(30)).map(Self::over)
    }

    /// To the appliance behind a `/dev/ngXnY`, and all its volumes. It needs `CAP_SYS_ADMIN`.
    /// Writes pass by the page cache of the volumes' block devices.
    pub fn kernel(device: &Path) -> Result<Self, Error> {
        Kernel::open(device, Duration::from_secs(60)).map(Self::over)
    }

    /// Over any transport.
    #[doc(hidden)]
    pub fn over(transport: impl Transport + 'static) -> Self {
        Self { line: Line::new(Box::new(transport)) }
    }

    /// A further connection to the same store.
    pub fn another(&self) -> Result<Self, Error> {
        let calls = self.line.calls();
        let line = Line::new(calls.transport.another()?);
        line.calls().store = calls.store;
        Ok(Self { line })
    }

    /// Sends what has been started and takes in answers, without waiting.
    pub fn poll(&self) {
        self.line.poll();
    }

    /// Like [`Self::poll`], but waits until an answer has come since the last call, if any is due.
    pub fn wait(&self) {
        self.line.wait();
    }

    pub(crate) fn run(&self, op: Op) -> Result<Vec<u8>, Error> {
        self.line.start(op, |answer| answer).wait()
    }

    /// Every volume and snapshot that this host may reach.
    pub fn volumes(&self) -> Result<Vec<Volume>, Error> {
        let mut volumes = Vec::<Volume>::new();
        loop {
            let (before, after) =
                (volumes.len(), volumes.last().map_or(VolumeId(0), |last| last.id));
            let answer = self.run(Op::List { after })?;
            let (listed, _) =
                <[Listed]>::ref_from_prefix(&answer).map_err(|_| Error::bad_answer())?;
            for entry in listed.iter().take_while(|entry| entry.id.get() > after.0) {
                volumes.push(Volume::of(entry)?);
                self.line.calls().store = Some(entry.store);
            }
            if volumes.len() - before < Op::LIST_BYTES / size_of::<Listed>()
                || volumes.len() > 1 << 16
            {
                return Ok(volumes);
            }
        }
    }

    /// Identities repeat from store to store, so another's volume gets one that no store has.
    pub(crate) fn id_of(&self, volume: &Volume) -> VolumeId {
        let known = || self.line.calls().store;
        let store = known().or_else(|| self.volumes().ok().and_then(|_| known()));
        if store == Some(volume.store) { volume.id } else { VolumeId(u32::MAX) }
    }

    /// The volume `NAME`, or the snapshot `VOLUME@NAME`.
    pub fn volume(&self, name: &str) -> Result<Volume, Error> {
        let here = self.line.calls().transport.local().map(|store| store.look_up(name));
        let found = match here {
            Some(listed) => listed.as_ref().map(Volume::of).transpose()?,
            None => self.volumes()?.into_iter().find(|volume| volume.name == name),
        };
        found.ok_or_else(|| Error::NoVolume(name.to_owned()))
    }

    /// Whether it holds no block. A clone, or a volume that was rolled back, counts as holding some.
    pub fn is_blank(&self, volume: &Volume) -> Result<bool, Error> {
        self.start_describe(volume).wait().map(|description| description.blank)
    }

    /// Reads outside any transaction. Each mebibyte is from one moment.
    pub fn read(&self, volume: &Volume, bytes: Range<u64>) -> Result<Vec<u8>, Error> {
        read_all(bytes, |bytes| self.start_read(volume, bytes).wait())
    }

    /// Starts a read of up to 1 MiB.
    pub fn start_read(&self, volume: &Volume, bytes: Range<u64>) -> Pending<Vec<u8>> {
        self.start_transfer(
            &bytes.clone(),
            Op::Read { volume: self.id_of(volume), bytes, within: None, keep: false },
            |data| data,
        )
    }

    pub(crate) fn start_transfer<T: 'static>(
        &self,
        bytes: &Range<u64>,
        op: Op,
        finish: impl FnOnce(Vec<u8>) -> T + Send + 'static,
    ) -> Pending<T> {
        let is_read = matches!(op, Op::Read { .. });
        match transfer(bytes) {
            Ok(length @ 1..) => self.line.start(op, move |answer| {
                let whole = Some(answer?).filter(|data| !is_read || data.len() == length);
                whole.map(finish).ok_or_else(Error::bad_answer)
            }),
            result => Pending::settled(result.map(|_| finish(Vec::new()))),
        }
    }

    /// Writes up to 1 MiB atomically, outside any transaction. [`Self::flush`] makes it durable.
    pub fn write(&self, volume: &Volume, offset: u64, data: &[u8]) -> Result<(), Error> {
        self.start_write(volume, offset, data).wait()
    }

    /// Starts a write.
    pub fn start_write(&self, volume: &Volume, offset: u64, data: &[u8]) -> Pending<()> {
        let bytes = offset..offset.wrapping_add(data.len() as u64);
        let data = transfer(&bytes).map_or(Vec::new(), |_| data.to_vec());
        self.start_transfer(&bytes, Op::Write { volume: self.id_of(volume), offset, data }, drop)
    }

    /// Zeroes a range atomically, and gives its whole blocks back to the store.
    pub fn discard(&self, volume: &Volume, bytes: Range<u64>) -> Result<(), Error> {
        self.start_discard(volume, bytes).wait()
    }

    /// Starts a discard.
    pub fn start_discard(&self, volume: &Volume, bytes: Range<u64>) -> Pending<()> {
        if bytes.end < bytes.start {
            return Pending::settled(Err(IoError::OutOfRange.into()));
        }
        self.line
            .start(Op::Discard { volume: self.id_of(volume), bytes }, |answer| answer.map(drop))
    }

    /// Makes every completed write durable.
    pub fn flush(&self) -> Result<(), Error> {
        self.start_flush().wait()
    }

    /// Starts a flush.
    pub fn start_flush(&self) -> Pending<()> {
        self.line.start(Op::Flush, |answer| answer.map(drop))
    }

    /// Brings up to 1 MiB into the store's RAM cache, as if it had just been written.
    pub fn please_cache(&self, volume: &Volume, bytes: Range<u64>) -> Result<(), Error> {
        self.start_transfer(&bytes.clone(), Op::Keep { volume: self.id_of(volume), bytes }, drop)
            .wait()
    }

    /// Uses a volume's sequencer: a counter in the store's memory, which a restart loses.
    pub fn count(&self, volume: &Volume, term: Term, count: Count) -> Result<u64, Error> {
        self.start_count(volume, term, count).wait()
    }

    /// Starts to use it.
    pub fn start_count(&self, volume: &Volume, term: Term, count: Count) -> Pending<u64> {
        self.line.start(Op::Count { volume: self.id_of(volume), term, count }, |answer| {
            answer?.first_chunk().map(|it| u64::from_le_bytes(*it)).ok_or_else(Error::bad_answer)
        })
    }

    /// Begins a transaction. It sees every commit that had completed, and none that comes later.
    pub fn begin(&self, isolation: Isolation) -> Result<Transaction, Error> {
        self.start_begin(isolation).wait()
    }

    /// Starts to begin one.
    pub fn start_begin(&self, isolation: Isolation) -> Pending<Transaction> {
        let client = self.clone();
        self.line.start(Op::Begin { isolation }, move |answer| {
            let begun = Begun::decode(&answer?).ok_or_else(Error::bad_answer)?;
            Ok(Transaction::new(client, begun, isolation))
        })
    }

    /// Runs `work` in a transaction and commits that, again and again while it loses conflicts or
    /// the store aborts it. If `work` fails for another reason, nothing is written.
    pub fn transact<T, E: From<Error>>(
        &self,
        isolation: Isolation,
        work: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.retry(isolation, work, Transaction::commit).map(|(value, _)| value)
    }

    pub(crate) fn retry<T, R, E: From<Error>>(
        &self,
        isolation: Isolation,
        mut work: impl FnMut(&mut Transaction) -> Result<T, E>,
        commit: impl Fn(Transaction) -> Result<R, Error>,
    ) -> Result<(T, R), E> {
        let (mut conflicts, mut aborts) = (0u32, 0);
        loop {
            let mut tx = self.begin(isolation)?;
            let error = match (work(&mut tx), tx.lost.take()) {
                (_, Some(lost)) => lost,
                (Err(error), None) => return Err(error),
                (Ok(value), None) => match commit(tx) {
                    Ok(receipt) => return Ok((value, receipt)),
                    Err(error) => error,
                },
            };
            *if error == Error::Conflict { &mut conflicts } else { &mut aborts } += 1;
            if !error.is_retryable() || conflicts > CONFLICTS_MAX || aborts > ABORTS_MAX {
                return Err(error.into());
            }
            // At random, so that those who have just met do not meet again.

            let span = Duration::from_micros(fastrand::u64(..10 << conflicts.min(10)));
            let rest = self.line.calls().transport.pause(span);
            std::thread::sleep(rest);
        }
    }

    /// Goes on with a transaction that any thread, process or host has released.
    pub fn take_over(&self, handle: TxHandle) -> Result<Transaction, Error> {
        let mut intents = Vec::new();
        loop {
            let answer = self.run(Op::Take { handle, offset: intents.len() as u32 })?;
            let (total, part) = answer
                .split_first_chunk()
                .filter(|(_, part)| !part.is_empty())
                .ok_or_else(Error::bad_answer)?;
            let total =
                u64::from_le_bytes(*total).min(skink_dataplane::INTENTS_BYTES_MAX as u64) as usize;
            intents.extend_from_slice(&part[..part.len().min(total.saturating_sub(intents.len()))]);
            if intents.len() >= total {
                return Transaction::resume(self.clone(), handle, &intents);
            }
        }
    }

    /// Says how a transaction has ended, even across a restart. One that is still open is aborted,
    /// so the answer never changes.
    pub fn resolve(&self, handle: TxHandle) -> Result<Outcome, Error> {
        match self.run(Op::Abort { handle }) {
            Ok(_) => Ok(Outcome::Aborted),
            Err(Error::Store(IoError::Committed)) => Ok(Outcome::Committed),
            Err(error) => Err(error),
        }
    }
}
