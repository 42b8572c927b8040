//! Parses a command into what it asks for, or the status that refuses it.

use std::ops::Range;
use std::sync::Arc;

use skink_dataplane::{
    Access, BLOCK_BYTES, Bounds, Caller, Catalog, Charge, Count, Errand, Grant, Listed,
    NamespaceId, Op, Query, TRANSFER_BYTES_MAX, Term, Volume, VolumeId, pages_for,
};
use skink_drivers::nvme::{ALL_NAMESPACES, Command, DsmRange, Sgl, Status, nvm};

use super::reservations;
use crate::vendor::{self, opcode};

/// What data a command that is not I/O may bring.
const CONTROL_BYTES_MAX: usize = 8192;

/// The catalog, by namespace.
pub(super) struct Namespaces {
    pub catalog: Arc<Catalog>,
    pub edition: u64,
}

impl Namespaces {
    #[inline]
    pub fn get(&self, nsid: u32, grant: &Grant) -> Option<&Volume> {
        self.catalog.namespace(NamespaceId(nsid)).filter(|volume| grant.covers(volume))
    }

    /// Fails unless a namespace could have this identifier.
    pub fn ensure_valid(&self, nsid: u32) -> Result<(), Status> {
        (1..=self.catalog.nsid_limit().0)
            .contains(&nsid)
            .then_some(())
            .ok_or(Status::INVALID_NAMESPACE)
    }

    /// In rising order of namespace ID.
    pub fn visible<'a>(&'a self, grant: &'a Grant) -> impl Iterator<Item = &'a Volume> {
        self.catalog.exported().filter(|volume| grant.covers(volume))
    }
}

/// Bytes of a volume, and the size of the blocks in which the host counts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Span {
    pub volume: VolumeId,
    pub bytes: Range<u64>,
    pub shift: u32,
}

impl Span {
    /// `count` blocks from `first`, within this span of a whole volume.
    pub fn part(&self, first: u64, count: u32) -> Result<Self, Status> {
        let end =
            first.checked_add(count.into()).filter(|&end| end <= self.bytes.end >> self.shift);
        let end = end.ok_or(Status::LBA_OUT_OF_RANGE)?;
        Ok(Self { bytes: first << self.shift..end << self.shift, ..*self })
    }

    fn len(&self) -> usize {
        (self.bytes.end - self.bytes.start) as usize
    }

    /// The ends that may fall inside a 4 KiB block.
    fn ragged_ends(&self) -> usize {
        if 1 << self.shift < BLOCK_BYTES { 2 } else { 0 }
    }
}

#[derive(Clone, Debug)]
pub(super) enum Action {
    Read(Span),
    Write(Span),
    Compare(Span),
    Zero(Span),
    /// The span is the whole volume.
    Deallocate(Span, usize),
    Flush,
    /// In the transaction that the command names.
    ReadWithin(Span),
    ReadCheapest(Span),
    Keep(Span),
    List,
    /// A query, or a call on a transaction, with this much data either way.
    Call(usize),
    /// With this much data.
    Invoke(usize),
    Fetch,
    Count(VolumeId, Term, Count),
    Reserve(VolumeId),
    Report(VolumeId),
    /// A hint, which needs no work.
    Nothing,
    /// An admin or Fabrics command.
    Control,
}

/// A command that will be carried out.
#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub action: Action,
    /// The data that the host will send.
    pub incoming: usize,
}

impl Plan {
    /// How far into its first page the incoming data starts.
    pub fn skew(&self) -> usize {
        match &self.action {
            Action::Write(span) | Action::Compare(span) => {
                (span.bytes.start % BLOCK_BYTES) as usize
            }
            _ => 0,
        }
    }

    pub fn incoming_pages(&self) -> usize {
        pages_for(&(self.skew() as u64..(self.skew() + self.incoming) as u64))
    }

    /// What it takes of a volume's allowance.
    pub fn charge(&self) -> Option<Charge> {
        match &self.action {
            Action::Read(span)
            | Action::Write(span)
            | Action::Compare(span)
            | Action::ReadWithin(span)
            | Action::ReadCheapest(span)
            | Action::Keep(span) => Some(Charge { volume: span.volume, bytes: span.len() as u64 }),
            Action::Zero(span) | Action::Deallocate(span, _) => {
                Some(Charge { volume: span.volume, bytes: 0 })
            }
            _ => None,
        }
    }

    /// The most pages that it holds at once.
    pub fn cost(&self) -> usize {
        self.incoming_pages()
            + match &self.action {
                Action::Read(span)
                | Action::Compare(span)
                | Action::ReadWithin(span)
                | Action::ReadCheapest(span)
                | Action::Keep(span) => pages_for(&span.bytes),
                Action::List => pages_for(&(0..Op::PART_BYTES as u64)),
                Action::Call(length) => pages_for(&(0..(length - self.incoming) as u64)),
                Action::Write(span) => span.ragged_ends(),
                Action::Zero(span) => 2 * span.ragged_ends(),
                Action::Deallocate(span, ranges) => 2 * span.ragged_ends() * ranges,
                Action::Flush
                | Action::Invoke(_)
                | Action::Fetch
                | Action::Count(..)
                | Action::Reserve(_)
                | Action::Report(_)
                | Action::Nothing
                | Action::Control => 0,
            }
    }
}

/// The length of the command's data, after checking that its descriptor fits its capsule.
fn data_length(command: &Command, in_capsule: usize) -> Result<usize, Status> {
    let length = command.sgl.length.get() as usize;
    match command.sgl.kind {
        _ if length == 0 && in_capsule == 0 => Ok(0),
        Sgl::TRANSPORT if in_capsule == 0 => Ok(length),
        Sgl::IN_CAPSULE if !command.sends_data() => Err(Status::SGL_TYPE_INVALID),
        Sgl::IN_CAPSULE if command.sgl.address.get() != 0 => Err(Status::SGL_OFFSET_INVALID),
        Sgl::IN_CAPSULE if length == in_capsule => Ok(length),
        Sgl::IN_CAPSULE => Err(Status::SGL_LENGTH_INVALID),
        _ => Err(Status::SGL_TYPE_INVALID),
    }
}

/// A change meets the reservations later, as it enters the log, so that none passes a preemption.
#[inline]
fn permit(caller: &Caller, volume: &Volume, changes: bool) -> Result<(), Status> {
    match changes {
        true if caller.grant.protects(volume) => Err(Status::WRITE_PROTECTED),
        false if volume.reservations.bar(Some(caller), Access::Read) => {
            Err(Status::RESERVATION_CONFLICT)
        }
        _ => Ok(()),
    }
}

pub(super) fn control(command: &Command, in_capsule: usize) -> Result<Plan, Status> {
    let length = data_length(command, in_capsule)?;
    let incoming = if command.sends_data() { length } else { 0 };
    if incoming > CONTROL_BYTES_MAX
        || length > TRANSFER_BYTES_MAX
        || command.flags & Command::FUSE_MASK != 0
    {
        return Err(Status::INVALID_FIELD);
    }
    Ok(Plan { action: Action::Control, incoming })
}

#[inline]
pub(super) fn io(
    command: &Command,
    in_capsule: usize,
    namespaces: &Namespaces,
    caller: &Caller,
) -> Result<Plan, Status> {
    let named =
        || namespaces.get(command.nsid.get(), &caller.grant).ok_or(Status::INVALID_NAMESPACE);
    let reservable = || {
        named().and_then(|it| if it.is_read_only() { Err(Status::INVALID_OPCODE) } else { Ok(it) })
    };
    let whole = || {
        let volume = named()?;
        permit(caller, volume, !matches!(command.opcode, nvm::READ | nvm::COMPARE))?;
        Ok::<_, Status>(Span {
            volume: volume.id,
            bytes: 0..volume.size,
            shift: volume.block_size.shift(),
        })
    };
    let blocks = || whole()?.part(command.first_block(), command.block_count());
    let transfer = || {
        let span = blocks()?;
        if span.len() > TRANSFER_BYTES_MAX {
            return Err(Status::INVALID_FIELD);
        }
        (data_length(command, in_capsule)? == span.len())
            .then_some(span)
            .ok_or(Status::SGL_LENGTH_INVALID)
    };
    let no_data = || if in_capsule == 0 { Ok(0) } else { Err(Status::SGL_LENGTH_INVALID) };
    let (incoming, action) = match command.opcode {
        nvm::READ => (0, Action::Read(transfer()?)),
        nvm::WRITE => transfer().map(|span| (span.len(), Action::Write(span)))?,
        nvm::COMPARE => transfer().map(|span| (span.len(), Action::Compare(span)))?,
        nvm::WRITE_ZEROES => (no_data()?, Action::Zero(blocks()?)),
        nvm::FLUSH if command.nsid == ALL_NAMESPACES => (no_data()?, Action::Flush),
        nvm::FLUSH if named()?.reservations.bar(Some(caller), Access::Write) => {
            return Err(Status::RESERVATION_CONFLICT);
        }
        nvm::FLUSH => (no_data()?, Action::Flush),
        nvm::RESERVATION_REGISTER | nvm::RESERVATION_ACQUIRE | nvm::RESERVATION_RELEASE => {
            let (volume, length) = (reservable()?, data_length(command, in_capsule)?);
            permit(caller, volume, true)?;
            if !(reservations::data_bytes(command)..=CONTROL_BYTES_MAX).contains(&length) {
                return Err(Status::SGL_LENGTH_INVALID);
            }
            (length, Action::Reserve(volume.id))
        }
        nvm::RESERVATION_REPORT
            if (1..=TRANSFER_BYTES_MAX).contains(&data_length(command, in_capsule)?) =>
        {
            (0, Action::Report(reservable()?.id))
        }
        nvm::RESERVATION_REPORT => return Err(Status::SGL_LENGTH_INVALID),
        nvm::DATASET_MANAGEMENT => {
            let (span, ranges) = (whole()?, usize::from(command.cdw10.get() as u8) + 1);
            // Linux sends a whole page however few ranges it has.
            let length = data_length(command, in_capsule)?;
            if !(ranges * size_of::<DsmRange>()..=CONTROL_BYTES_MAX).contains(&length) {
                return Err(Status::SGL_LENGTH_INVALID);
            }
            let deallocate = command.cdw11.get() & nvm::DEALLOCATE != 0;
            (length, if deallocate { Action::Deallocate(span, ranges) } else { Action::Nothing })
        }
        // A second Connect is out of sequence; of the rest of Fabrics, only authentication belongs here.
        _ if command.is_authentication() || command.fabrics_kind().is_some() && in_capsule > 0 => {
            return control(command, in_capsule);
        }
        _ => return own(command, in_capsule, &namespaces.catalog, caller),
    };
    match (command.flags & Command::FUSE_MASK, &action) {
        (0, _)
        | (Command::FUSE_FIRST, Action::Compare(_))
        | (Command::FUSE_SECOND, Action::Write(_)) => Ok(Plan { action, incoming }),
        _ => Err(Status::INVALID_FIELD),
    }
}

/// Skink's own commands name volumes by identity, and count in bytes.
fn own(
    command: &Command,
    in_capsule: usize,
    catalog: &Catalog,
    caller: &Caller,
) -> Result<Plan, Status> {
    use opcode::*;
    if !CHANGING.contains(&command.opcode) && !OTHERS.contains(&command.opcode) {
        return Err(Status::INVALID_OPCODE);
    }
    let length = data_length(command, in_capsule)?;
    let named = || {
        let volume = catalog.volume(VolumeId(command.cdw2.get()));
        volume.filter(|volume| caller.grant.covers(volume)).ok_or(Status::INVALID_NAMESPACE)
    };
    let span = |length: u64| {
        let (volume, start) = (named()?, command.first_block());
        let changes = matches!(command.opcode, WRITE | DISCARD);
        permit(caller, volume, changes)?;
        let fills = changes && command.cdw3 != 0;
        let size = if fills { volume.writable_size() } else { volume.size };
        let end = start.checked_add(length).filter(|&end| end <= size);
        Ok::<_, Status>(Span {
            volume: volume.id,
            bytes: start..end.ok_or(Status::LBA_OUT_OF_RANGE)?,
            shift: 0,
        })
    };
    let action = match (command.opcode, length) {
        _ if length > TRANSFER_BYTES_MAX || command.flags & Command::FUSE_MASK != 0 => {
            return Err(Status::INVALID_FIELD);
        }
        (READ, 1..) if vendor::handle(command).0 == 0 => Action::Read(span(length as u64)?),
        (READ, 1..) => Action::ReadWithin(span(length as u64)?),
        (WRITE, 1..) => Action::Write(span(length as u64)?),
        (DISCARD, 0) => Action::Zero(span(vendor::length(command))?),
        (KEEP, 0) if vendor::length(command) <= TRANSFER_BYTES_MAX as u64 => {
            Action::Keep(span(vendor::length(command))?)
        }
        (READ_CHEAPEST, _)
            if (1..=Query::READ_BYTES_MAX).contains(&length.saturating_sub(Bounds::BYTES)) =>
        {
            Action::ReadCheapest(span((length - Bounds::BYTES) as u64)?)
        }
        (FLUSH, 0) => Action::Flush,
        (INVOKE, 1..=Errand::BYTES_MAX) => Action::Invoke(length),
        (FETCH, 4..) => Action::Fetch,
        (COUNT, 0) => {
            let (volume, (term, count)) =
                (named()?, vendor::count(command).ok_or(Status::INVALID_FIELD)?);
            permit(caller, volume, count.access() == Access::Write)?;
            if volume.reservations.bar(Some(caller), count.access()) {
                return Err(Status::RESERVATION_CONFLICT);
            }
            Action::Count(volume.id, term, count)
        }
        (LIST, _) if (size_of::<Listed>()..=Op::PART_BYTES).contains(&length) => Action::List,
        _ if vendor::call(command, length).is_some()
            || vendor::query(command, length).is_some() =>
        {
            Action::Call(length)
        }
        _ => return Err(Status::INVALID_FIELD),
    };
    Ok(Plan { action, incoming: if command.sends_data() { length } else { 0 } })
}
