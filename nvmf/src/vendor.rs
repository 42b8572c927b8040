//! Skink's own commands, which `docs/protocol.md` specifies.

use std::ops::Range;

use skink_dataplane::{
    Begun, Bounds, Count, Ending, Errand, IoError, Isolation, Op, Query, Stamp, Term, TxCall,
    TxHandle, VolumeId,
};
use skink_drivers::nvme::{ALL_NAMESPACES, Command, Status};
use uuid::Uuid;

/// The opcodes. Their two low bits say which way the data goes.
#[allow(missing_docs, reason = "each is the `Op` or the `Query` of that name")]
pub mod opcode {
    pub const DISCARD: u8 = 0x80;
    pub const WRITE: u8 = 0x81;
    pub const LIST: u8 = 0x82;
    pub const KEEP: u8 = 0x84;
    pub const COMMIT: u8 = 0x85;
    pub const READ: u8 = 0x86;
    pub const ABORT: u8 = 0x88;
    pub const RELEASE: u8 = 0x89;
    pub const BEGIN: u8 = 0x8a;
    pub const FLUSH: u8 = 0x8c;
    pub const TAKE: u8 = 0x8e;
    pub const PIN: u8 = 0x90;
    pub const STEER: u8 = 0x91;
    pub const READ_CHEAPEST: u8 = 0x92;
    pub const VERSIONS: u8 = 0x96;
    pub const COSTS: u8 = 0x9a;
    pub const CHANGES: u8 = 0x9e;
    pub const COUNT: u8 = 0xa0;
    pub const INVOKE: u8 = 0xa1;
    pub const DESCRIBE: u8 = 0xa2;
    /// The second half of an `Invoke`.
    pub const FETCH: u8 = 0xa6;

    pub(crate) const CHANGING: [u8; 5] = [DISCARD, WRITE, COMMIT, STEER, INVOKE];
    pub(crate) const OTHERS: [u8; 16] = [
        COUNT,
        FETCH,
        LIST,
        KEEP,
        READ,
        ABORT,
        RELEASE,
        BEGIN,
        FLUSH,
        TAKE,
        PIN,
        READ_CHEAPEST,
        VERSIONS,
        COSTS,
        CHANGES,
        DESCRIBE,
    ];
}

/// An opcode that no target takes.
const UNKNOWN: u8 = 0xfc;
const STEP_BYTES_MAX: usize = 4096;
const FETCH_BYTES_MAX: usize = 4 + Errand::BYTES_MAX;

const STATUSES: [(IoError, Status); 24] = [
    (IoError::Busy, Status::PROGRAMS_BUSY),
    (IoError::NoRuntime, Status::NO_RUNTIME),
    (IoError::OtherTerm, Status::OTHER_TERM),
    (IoError::Reserved, Status::RESERVATION_CONFLICT),
    (IoError::NoVolume, Status::INVALID_NAMESPACE),
    (IoError::OutOfRange, Status::LBA_OUT_OF_RANGE),
    (IoError::Full, Status::CAPACITY_EXCEEDED),
    (IoError::ReadOnly, Status::WRITE_FAULT),
    (IoError::Mismatch, Status::COMPARE_FAILURE),
    (IoError::Stopped, Status::INTERNAL_ERROR),
    (IoError::WriteProtected, Status::WRITE_PROTECTED),
    (IoError::Conflict, Status::TX_CONFLICT),
    (IoError::Aborted, Status::TX_ABORTED),
    (IoError::Committed, Status::TX_COMMITTED),
    (IoError::OutcomeUnknown, Status::TX_OUTCOME_UNKNOWN),
    (IoError::BadHandle, Status::TX_BAD_HANDLE),
    (IoError::OtherHands, Status::TX_OTHER_HANDS),
    (IoError::TooMany, Status::TX_TOO_MANY),
    (IoError::TooLarge, Status::TX_TOO_LARGE),
    (IoError::Malformed, Status::TX_MALFORMED),
    (IoError::Gone, Status::VERSION_GONE),
    (IoError::NotYet, Status::VERSION_NOT_YET),
    (IoError::Superseded, Status::VERSION_SUPERSEDED),
    (IoError::Diverged, Status::REPLICA_DIVERGED),
];

/// The status of a command that failed so, and the result that goes with it.
pub(crate) fn status_of(error: IoError) -> (Status, u64) {
    match error {
        IoError::Corrupt { offset } | IoError::Unreadable { offset } => {
            (Status::UNRECOVERED_READ_ERROR, offset)
        }
        _ => (
            STATUSES.iter().find(|(it, _)| *it == error).map_or(Status::INTERNAL_ERROR, |it| it.1),
            0,
        ),
    }
}

/// What the store meant by a status and its result, if it was the store's.
pub fn error_of(status: Status, result: u64) -> Option<IoError> {
    let unreadable = status.code() == Status::UNRECOVERED_READ_ERROR.code();
    let listed = STATUSES.iter().find(|(_, it)| it.code() == status.code()).map(|it| it.0);
    listed.or(unreadable.then_some(IoError::Unreadable { offset: result }))
}

pub(crate) fn handle(command: &Command) -> TxHandle {
    let dwords = [command.cdw15, command.cdw14, command.cdw13, command.cdw12];
    TxHandle(dwords.iter().fold(0, |handle, dword| handle << 32 | u128::from(dword.get())))
}

/// Whether it is a Read that leaves its blocks in the RAM cache.
#[inline]
pub(crate) fn keeps(command: &Command) -> bool {
    command.opcode == opcode::READ && command.cdw3.get() & 1 != 0
}

/// Whether it is a Fetch whose host takes less data than it has room for.
pub(crate) fn may_be_short(command: &Command) -> bool {
    command.opcode == opcode::FETCH && command.cdw3.get() & 1 != 0
}

/// What a Count asks; `None` if it is malformed.
pub(crate) fn count(command: &Command) -> Option<(Term, Count)> {
    let kind =
        [Count::Take, Count::Reach, Count::Start].into_iter().nth(command.cdw3.get() as usize)?;
    Some((Term(handle(command).0 as u64), kind(command.first_block())))
}

/// The length of a Discard or a Keep.
pub(crate) fn length(command: &Command) -> u64 {
    (handle(command).0 >> 64) as u64
}

pub(crate) fn bounds(command: &Command) -> Bounds {
    Bounds { low: Stamp(handle(command).0 as u64), high: Stamp(length(command)) }
}

/// The query that a command with `length` bytes of data makes; `None` if it is none, or malformed.
pub(crate) fn query(command: &Command, length: usize) -> Option<Query> {
    let (volume, offset) = (VolumeId(command.cdw2.get()), command.first_block());
    let query = match command.opcode {
        opcode::STEER => return (1..=STEP_BYTES_MAX).contains(&length).then_some(Query::Steer),
        opcode::PIN => Query::Pin { volume, handle: handle(command), stamp: Stamp(offset) },
        opcode::VERSIONS => Query::Versions { volume, behind: offset },
        opcode::COSTS => Query::Costs { volume, offset, bounds: bounds(command) },
        opcode::CHANGES => Query::Changes { volume, since: VolumeId(command.cdw3.get()), offset },
        opcode::DESCRIBE => Query::Describe { volume },
        _ => return None,
    };
    (length == query.answer_bytes()).then_some(query)
}

/// The call that a command with `length` bytes of data makes; `None` if it is malformed.
pub(crate) fn call(command: &Command, length: usize) -> Option<TxCall> {
    let (handle, offset, total) = (handle(command), command.cdw10.get(), command.cdw11.get());
    Some(match (command.opcode, length) {
        (opcode::BEGIN, Begun::BYTES..=Op::PART_BYTES) => {
            TxCall::Begin(*[Isolation::Serializable, Isolation::Snapshot].get(offset as usize)?)
        }
        (opcode::COMMIT, 1..) => TxCall::Send { handle, ending: Ending::Commit, offset, total },
        (opcode::RELEASE, 1..) => TxCall::Send { handle, ending: Ending::Release, offset, total },
        (opcode::TAKE, 8..=Op::PART_BYTES) => {
            TxCall::Take { handle, offset, length: length as u32 - 8 }
        }
        (opcode::ABORT, 0) => TxCall::Abort(handle),
        _ => return None,
    })
}

/// One command of an [`Op`].
pub struct Part<'a> {
    /// The command, for any namespace.
    pub command: Command,
    /// What it sends.
    pub data: &'a [u8],
    /// How much it reads.
    pub read_bytes: usize,
}

fn part(
    opcode: u8,
    volume: VolumeId,
    offset: u64,
    handle: u128,
    data: &[u8],
    read_bytes: usize,
) -> Part<'_> {
    let [cdw12, cdw13, cdw14, cdw15] =
        [0, 32, 64, 96].map(|shift| ((handle >> shift) as u32).into());
    let plain = Command::new(opcode, ALL_NAMESPACES, [offset as u32, (offset >> 32) as u32, 0]);
    Part {
        command: Command { cdw2: volume.0.into(), cdw12, cdw13, cdw14, cdw15, ..plain },
        data,
        read_bytes,
    }
}

impl Part<'_> {
    fn with_cdw3(mut self, dword: u32) -> Self {
        self.command.cdw3 = dword.into();
        self
    }
}

/// A Fetch that gets exactly so many bytes. If the answer needs more, it stays for another.
pub fn fetch(ticket: Uuid, bytes: usize) -> Part<'static> {
    part(opcode::FETCH, VolumeId(0), 0, ticket.as_u128(), &[], bytes)
}

/// The answer in what a Fetch has read, or else the bytes that it needs.
pub fn fetched(data: &[u8]) -> Result<&[u8], usize> {
    let (length, rest) = data.split_first_chunk().ok_or(FETCH_BYTES_MAX)?;
    let length = (u32::from_le_bytes(*length) as usize).min(Errand::BYTES_MAX);
    rest.get(..length).ok_or(4 + length)
}

fn packed(Bounds { low, high }: Bounds) -> u128 {
    u128::from(high.0) << 64 | u128::from(low.0)
}

fn ask(query: Query, payload: &[u8]) -> Part<'_> {
    let part = |opcode, volume, offset, handle| {
        part(opcode, volume, offset, handle, payload, query.answer_bytes())
    };
    match query {
        Query::Pin { volume, handle, stamp } => part(opcode::PIN, volume, stamp.0, handle.0),
        Query::Steer => part(opcode::STEER, VolumeId(0), 0, 0),
        Query::Versions { volume, behind } => part(opcode::VERSIONS, volume, behind, 0),
        Query::Costs { volume, offset, bounds } => {
            part(opcode::COSTS, volume, offset, packed(bounds))
        }
        Query::Changes { volume, since, offset } => {
            part(opcode::CHANGES, volume, offset, 0).with_cdw3(since.0)
        }
        Query::Describe { volume } => part(opcode::DESCRIBE, volume, 0, 0),
        _ => part(UNKNOWN, VolumeId(0), 0, 0),
    }
}

/// How many [`parts`] `op` has.
pub fn part_count(op: &Op) -> usize {
    match op {
        Op::Commit { intents, .. } | Op::Release { intents, .. } => {
            intents.len().div_ceil(Op::PART_BYTES)
        }
        Op::Invoke { .. } => 2,
        _ => 1,
    }
}

/// The commands that carry `op`, to be sent in order on one queue. The last one's answer is the
/// op's: its data, or for a commit or a count its result.
pub fn parts(op: &Op) -> Vec<Part<'_>> {
    let none = VolumeId(0);
    let length = |bytes: &Range<u64>| bytes.end.saturating_sub(bytes.start);
    let ranged = |opcode, volume, bytes: &Range<u64>| {
        part(opcode, volume, bytes.start, u128::from(length(bytes)) << 64, &[], 0)
    };
    vec![match *op {
        Op::Commit { handle, ref intents } | Op::Release { handle, ref intents } => {
            let opcode = if let Op::Commit { .. } = op { opcode::COMMIT } else { opcode::RELEASE };
            let pieces = intents.chunks(Op::PART_BYTES).zip((0..).step_by(Op::PART_BYTES));
            let total = (intents.len() as u64) << 32;
            return pieces
                .map(|(data, offset)| part(opcode, none, total | offset, handle.0, data, 0))
                .collect();
        }
        Op::Invoke { ticket, ref message } => {
            let invoke = part(opcode::INVOKE, none, 0, ticket.as_u128(), message, 0);
            return vec![invoke, fetch(ticket, FETCH_BYTES_MAX).with_cdw3(1)];
        }
        Op::Count { volume, term, count } => {
            let (kind, number) = match count {
                Count::Take(number) => (0, number),
                Count::Reach(number) => (1, number),
                Count::Start(number) => (2, number),
            };
            part(opcode::COUNT, volume, number, term.0.into(), &[], 0).with_cdw3(kind)
        }
        Op::List { after } => part(opcode::LIST, after, 0, 0, &[], Op::LIST_BYTES),
        Op::Read { volume, ref bytes, within, keep } => part(
            opcode::READ,
            volume,
            bytes.start,
            within.map_or(0, |it| it.0),
            &[],
            length(bytes) as usize,
        )
        .with_cdw3(keep.into()),
        Op::Keep { volume, ref bytes } => ranged(opcode::KEEP, volume, bytes),
        Op::Discard { volume, ref bytes } => ranged(opcode::DISCARD, volume, bytes),
        Op::Write { volume, offset, ref data } => part(opcode::WRITE, volume, offset, 0, data, 0),
        Op::Begin { isolation } => {
            part(opcode::BEGIN, none, isolation as u64, 0, &[], Begun::BYTES)
        }
        Op::Take { handle, offset } => {
            part(opcode::TAKE, none, offset.into(), handle.0, &[], Op::PART_BYTES)
        }
        Op::Abort { handle } => part(opcode::ABORT, none, 0, handle.0, &[], 0),
        Op::Flush => part(opcode::FLUSH, none, 0, 0, &[], 0),
        Op::ReadCheapest { volume, ref bytes, bounds } => {
            let read_bytes = Bounds::BYTES + length(bytes) as usize;
            part(opcode::READ_CHEAPEST, volume, bytes.start, packed(bounds), &[], read_bytes)
        }
        Op::Ask { query, ref payload } => ask(query, payload),
        Op::Fill { volume, round, ref bytes, ref data } => match data.len() {
            0 => ranged(opcode::DISCARD, volume, bytes).with_cdw3(round),
            _ => part(opcode::WRITE, volume, bytes.start, 0, data, 0).with_cdw3(round),
        },
        _ => part(UNKNOWN, none, 0, 0, &[], 0),
    }]
}
