//! How a command ended.

use std::fmt;

/// A completion's status field: the code, its type above it, and the Do Not Retry bit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Status(pub u16);

const DO_NOT_RETRY: u16 = 1 << 14;

macro_rules! statuses {
    ($($name:ident = $value:expr, $text:literal;)*) => {
        impl Status {
            $(pub const $name: Self = Self($value);)*

            fn text(self) -> &'static str {
                $(if self.code() == Self::$name.code() { return $text; })*
                "an unknown status"
            }
        }
    };
}

statuses! {
    SUCCESS = 0, "success";
    INVALID_OPCODE = DO_NOT_RETRY | 0x01, "Invalid Command Opcode";
    INVALID_FIELD = DO_NOT_RETRY | 0x02, "Invalid Field in Command";
    INTERNAL_ERROR = 0x06, "Internal Error";
    ABORT_REQUESTED = 0x07, "Command Abort Requested";
    QUEUE_DELETED = 0x08, "Command Aborted due to SQ Deletion";
    FUSED_FAILED = DO_NOT_RETRY | 0x09, "Command Aborted due to Failed Fused Command";
    FUSED_MISSING = DO_NOT_RETRY | 0x0a, "Command Aborted due to Missing Fused Command";
    INVALID_NAMESPACE = DO_NOT_RETRY | 0x0b, "Invalid Namespace or Format";
    COMMAND_SEQUENCE_ERROR = DO_NOT_RETRY | 0x0c, "Command Sequence Error";
    SGL_LENGTH_INVALID = DO_NOT_RETRY | 0x0f, "Data SGL Length Invalid";
    SGL_TYPE_INVALID = DO_NOT_RETRY | 0x11, "SGL Descriptor Type Invalid";
    SGL_OFFSET_INVALID = DO_NOT_RETRY | 0x16, "SGL Offset Invalid";
    HOST_IDENTIFIER_FORMAT = DO_NOT_RETRY | 0x18, "Host Identifier Inconsistent Format";
    WRITE_PROTECTED = DO_NOT_RETRY | 0x20, "Namespace is Write Protected";
    INTERRUPTED = 0x21, "Command Interrupted";
    TRANSIENT_TRANSPORT_ERROR = 0x22, "Transient Transport Error";
    LBA_OUT_OF_RANGE = DO_NOT_RETRY | 0x80, "LBA Out of Range";
    CAPACITY_EXCEEDED = DO_NOT_RETRY | 0x81, "Capacity Exceeded";
    NAMESPACE_NOT_READY = 0x82, "Namespace Not Ready";
    RESERVATION_CONFLICT = DO_NOT_RETRY | 0x83, "Reservation Conflict";
    FORMAT_IN_PROGRESS = 0x84, "Format In Progress";
    ASYNC_EVENT_LIMIT = DO_NOT_RETRY | 0x105, "Asynchronous Event Request Limit Exceeded";
    INVALID_LOG_PAGE = DO_NOT_RETRY | 0x109, "Invalid Log Page";
    FEATURE_NOT_SAVEABLE = DO_NOT_RETRY | 0x10d, "Feature Identifier Not Saveable";
    FEATURE_NOT_CHANGEABLE = DO_NOT_RETRY | 0x10e, "Feature Not Changeable";
    CONNECT_INCOMPATIBLE_FORMAT = DO_NOT_RETRY | 0x180, "Connect Incompatible Format";
    CONNECT_BUSY = 0x181, "Connect Controller Busy";
    CONNECT_INVALID_PARAMETERS = DO_NOT_RETRY | 0x182, "Connect Invalid Parameters";
    CONNECT_INVALID_HOST = DO_NOT_RETRY | 0x184, "Connect Invalid Host";
    AUTHENTICATION_REQUIRED = DO_NOT_RETRY | 0x191, "Authentication Required";
    WRITE_FAULT = DO_NOT_RETRY | 0x280, "Write Fault";
    UNRECOVERED_READ_ERROR = DO_NOT_RETRY | 0x281, "Unrecovered Read Error";
    COMPARE_FAILURE = DO_NOT_RETRY | 0x285, "Compare Failure";
    TX_CONFLICT = DO_NOT_RETRY | 0x7c0, "Transaction Conflict";
    TX_ABORTED = DO_NOT_RETRY | 0x7c1, "Transaction Aborted";
    TX_COMMITTED = DO_NOT_RETRY | 0x7c2, "Transaction Committed";
    TX_OUTCOME_UNKNOWN = DO_NOT_RETRY | 0x7c3, "Transaction Outcome Unknown";
    TX_BAD_HANDLE = DO_NOT_RETRY | 0x7c4, "Invalid Transaction Handle";
    TX_OTHER_HANDS = DO_NOT_RETRY | 0x7c5, "Transaction in Other Hands";
    TX_TOO_MANY = DO_NOT_RETRY | 0x7c6, "Too Many Transactions";
    TX_TOO_LARGE = DO_NOT_RETRY | 0x7c7, "Transaction Too Large";
    TX_MALFORMED = DO_NOT_RETRY | 0x7c8, "Malformed Intents";
    VERSION_GONE = DO_NOT_RETRY | 0x7c9, "Version Gone";
    VERSION_NOT_YET = DO_NOT_RETRY | 0x7ca, "Version Not Reached";
    VERSION_SUPERSEDED = DO_NOT_RETRY | 0x7cb, "Version Superseded";
    REPLICA_DIVERGED = DO_NOT_RETRY | 0x7cc, "Replica Diverged";
    PROGRAMS_BUSY = DO_NOT_RETRY | 0x7cd, "Too Many Programs";
    NO_RUNTIME = DO_NOT_RETRY | 0x7ce, "No Runtime";
    NO_INVOCATION = DO_NOT_RETRY | 0x7cf, "No Such Invocation";
    OTHER_TERM = DO_NOT_RETRY | 0x7d0, "Sequencer in Another Term";
}

impl Status {
    /// The code and its type, without the hints.
    pub fn code(self) -> u16 {
        self.0 & 0x7ff
    }

    /// Whether the same command is expected to fail again.
    pub fn forbids_retry(self) -> bool {
        self.0 & DO_NOT_RETRY != 0
    }

    pub fn ok(self) -> Result<(), Self> {
        if self.code() == 0 { Ok(()) } else { Err(self) }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({:#x})", self.text(), self.code())
    }
}

impl fmt::Debug for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
