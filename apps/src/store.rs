//! A formatted volume: its header, and the ways to run an operation on it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use siphasher::sip::SipHasher13;
use skink_client::{Client, IoError, Isolation, Transaction, Volume};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::index::Hints;
use crate::space::{Source, Space};
use crate::{Error, Result, allocator};

/// The version of the layout that this writes, and the newest that it reads.
pub const FORMAT_VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"SKINKAPP";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Hash = 1,
    Tree,
    Files,
    Log,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: U32,
    kind: U32,
    /// The key of its hashes, so that nobody can choose names that collide.
    seed: [u8; 16],
}

impl Header {
    const BYTES: u64 = size_of::<Self>() as u64;

    fn parse(bytes: &[u8]) -> Option<Self> {
        Self::read_from_bytes(bytes).ok().filter(|header| header.magic == MAGIC)
    }

    fn kind(&self) -> Option<Kind> {
        [Kind::Hash, Kind::Tree, Kind::Files, Kind::Log]
            .into_iter()
            .find(|&kind| self.kind == kind as u32)
    }
}

fn describe(kind: Option<Kind>) -> &'static str {
    match kind {
        Some(Kind::Hash | Kind::Tree) => "a key-value store",
        Some(Kind::Files) => "a Skink file system",
        Some(Kind::Log) => "a shared log",
        None => "other data",
    }
}

pub(crate) fn size_now(client: &Client, volume: &Volume) -> Result<u64> {
    let now = client.volumes()?.into_iter().find(|it| it.id == volume.id);
    Ok(now.ok_or(skink_client::Error::Store(IoError::NoVolume))?.size)
}

/// What a format may do away with.
pub(crate) enum Erase {
    Nothing,
    Anything,
    /// What still starts with these bytes.
    Starting(Vec<u8>),
}

impl From<bool> for Erase {
    fn from(force: bool) -> Self {
        if force { Self::Anything } else { Self::Nothing }
    }
}

/// What a consistency check has counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Checked {
    /// Keys; or files, directories and the like.
    pub items: u64,
    /// The bytes of the volume that they and their index take.
    pub used: u64,
}

/// What the threads of a process share. All but the first three are hints.
pub(crate) struct Shared {
    pub volume: Volume,
    pub kind: Kind,
    pub seed: [u8; 16],
    pub size: AtomicU64,
    /// How many groups of blocks are allocated from.
    pub window: AtomicU64,
    pub hints: Hints,
}

impl Shared {
    pub fn hash(&self, bytes: &[u8]) -> u64 {
        SipHasher13::new_with_key(&self.seed).hash(bytes)
    }
}

#[derive(Clone)]
pub(crate) struct Store {
    pub client: Client,
    pub shared: Arc<Shared>,
}

impl Store {
    fn new(client: &Client, volume: &Volume, kind: Kind, seed: [u8; 16]) -> Self {
        let (size, window, hints) =
            (volume.size.into(), allocator::FIRST_WINDOW.into(), Hints::default());
        let shared = Shared { volume: volume.clone(), kind, seed, size, window, hints };
        Self { client: client.clone(), shared: Arc::new(shared) }
    }

    /// `fill` adds to the empty index.
    pub fn format(
        client: &Client,
        volume: &Volume,
        kind: Kind,
        erase: impl Into<Erase>,
        fill: impl Fn(&mut Space<'_>) -> Result<()>,
    ) -> Result<Self> {
        // It may have grown since it was looked up, and all of it must be erased.
        let size = size_now(client, volume)?;
        let (mut volume, seed) = (volume.clone(), fastrand::u128(..).to_le_bytes());
        volume.size = size;
        let volume = &volume;
        let header = Header {
            magic: MAGIC,
            version: FORMAT_VERSION.into(),
            kind: (kind as u32).into(),
            seed,
        };
        let store = Self::new(client, volume, kind, seed);
        if volume.size < allocator::VOLUME_BYTES_MIN {
            return Err(Error::TooSmall);
        }
        let erase = erase.into();
        client.transact(Isolation::Serializable, |tx| {
            // The discard conflicts with any write that this look misses.
            let may_erase = match &erase {
                Erase::Nothing => client.is_blank(volume)?,
                Erase::Anything => true,
                Erase::Starting(bytes) => tx.read(volume, 0..bytes.len() as u64)? == *bytes,
            };
            if !may_erase {
                let found = Header::parse(&tx.read(volume, 0..Header::BYTES)?);
                return Err(Error::InUse(describe(found.and_then(|it| it.kind()))));
            }
            tx.discard(volume, 0..volume.size)?;
            tx.write(volume, 0, header.as_bytes())?;
            let mut space = store.within(tx);
            space.create_index().and_then(|()| fill(&mut space))
        })?;
        Ok(store)
    }

    pub fn open(client: &Client, volume: &Volume, kinds: &[Kind]) -> Result<Self> {
        let wrong = |found| Error::WrongKind(found, describe(Some(kinds[0])));
        let Some(header) = Header::parse(&client.read(volume, 0..Header::BYTES)?) else {
            return Err(wrong(if client.is_blank(volume)? { "nothing" } else { describe(None) }));
        };
        match header.kind() {
            _ if header.version > FORMAT_VERSION => Err(Error::Newer(header.version.get())),
            Some(kind) if kinds.contains(&kind) => Ok(Self::new(client, volume, kind, header.seed)),
            found => Err(wrong(describe(found))),
        }
    }

    pub fn with_client(&self, client: &Client) -> Self {
        Self { client: client.clone(), shared: self.shared.clone() }
    }

    pub fn within<'a>(&'a self, tx: &'a mut Transaction) -> Space<'a> {
        Space::new(self, Source::Callers(tx))
    }

    /// As it is now, for reading.
    pub fn snapshot(&self) -> Result<Space<'_>> {
        // A volume's snapshot never changes, so it needs no transaction, and has no time limit.
        let is_frozen = self.shared.volume.name.contains('@');
        let source = if is_frozen {
            Source::Frozen
        } else {
            Source::Own(Box::new(self.client.begin(Isolation::Snapshot)?))
        };
        Ok(Space::new(self, source))
    }

    /// Runs `work` as one transaction, until that commits.
    pub fn run<T>(&self, mut work: impl FnMut(Space<'_>) -> Result<T>) -> Result<T> {
        self.client.transact(Isolation::Serializable, |tx| work(self.within(tx)))
    }

    /// Runs `work`, which only reads, and is brief.
    pub fn look<T>(&self, mut work: impl FnMut(Space<'_>) -> Result<T>) -> Result<T> {
        self.client.transact(Isolation::Snapshot, |tx| {
            let mut space = self.within(tx);
            space.guards = false;
            work(space)
        })
    }
}
