//! The reservation commands, and the notices that tell a host what others have done.

use std::collections::{BTreeMap, VecDeque};

use skink_dataplane::{
    Catalog, NamespaceId, ReservationKey, ReservationKind, ReservationNotice, Reservations, Reserve,
};
use skink_drivers::layout;
use skink_drivers::nvme::{Command, Status, fabrics, nvm};
use zerocopy::IntoBytes;
use zerocopy::little_endian::{U16, U32, U64};

use super::subsystem::Subsystem;

const IGNORE_KEY: u32 = 1 << 3;
const NOTICES_MAX: usize = 256;

layout! {
    struct ReportHeader[64] {
        generation: U32,
        kind: u8,
        registrants: U16,
        reserved7: [u8; 2],
        persists: u8,
        reserved10: [u8; 54],
    }
}

layout! {
    struct ReportEntry[64] {
        controller: U16,
        holds: u8,
        reserved3: [u8; 5],
        key: U64,
        host_id: [u8; 16],
        reserved32: [u8; 32],
    }
}

layout! {
    struct NoticePage[64] {
        count: U64,
        kind: u8,
        further: u8,
        reserved10: [u8; 2],
        nsid: U32,
        reserved16: [u8; 48],
    }
}

/// What a Register, an Acquire or a Release brings.
pub(super) fn data_bytes(command: &Command) -> usize {
    if command.opcode == nvm::RESERVATION_RELEASE { 8 } else { 16 }
}

/// `data` has at least 16 bytes, of which a Release uses 8.
pub(super) fn parse(command: &Command, data: &[u8]) -> Option<Reserve> {
    let (dword, keys) = (command.cdw10.get(), data.as_chunks().0);
    let [key, other] = [0, 1].map(|at| ReservationKey(u64::from_le_bytes(keys[at])));
    let (kind, checked) = (
        ReservationKind::from_id((dword >> 8) as u8),
        Some(key).filter(|_| dword & IGNORE_KEY == 0),
    );
    Some(match (command.opcode, dword & 7) {
        (nvm::RESERVATION_REGISTER, _) if dword >> 30 == 1 => return None,
        (nvm::RESERVATION_REGISTER, 0) => Reserve::Register { new: other },
        (nvm::RESERVATION_REGISTER, 1) => Reserve::Unregister { key: checked },
        (nvm::RESERVATION_REGISTER, 2) => Reserve::Replace { key: checked, new: other },
        (nvm::RESERVATION_ACQUIRE, 0) => Reserve::Acquire { key: checked?, kind: kind? },
        // What the victim has in flight is checked as it enters the log, so there is nothing to abort.
        (nvm::RESERVATION_ACQUIRE, 1 | 2) => {
            Reserve::Preempt { key: checked?, victim: other, kind: kind? }
        }
        (nvm::RESERVATION_RELEASE, 0) => Reserve::Release { key: checked?, kind },
        (nvm::RESERVATION_RELEASE, 1) => Reserve::Clear { key: checked? },
        _ => return None,
    })
}

pub(super) fn report(
    subsystem: &Subsystem,
    state: &Reservations,
    command: &Command,
) -> Result<Vec<u8>, Status> {
    // Host identifiers have 128 bits, which only the extended form has room for.
    if command.cdw11.get() & 1 == 0 {
        return Err(Status::HOST_IDENTIFIER_FORMAT);
    }
    let header = ReportHeader {
        generation: state.generation.into(),
        kind: state.kind.map_or(0, |kind| kind as u8),
        registrants: (state.registrants.len() as u16).into(),
        persists: 1,
        ..Default::default()
    };
    let (mut report, controllers) = (header.as_bytes().to_vec(), subsystem.controllers());
    for registrant in &state.registrants {
        let host_id = registrant.host_id.into_bytes();
        let connected = controllers.iter().find(|it| it.serves(&registrant.host, host_id));
        let entry = ReportEntry {
            controller: connected.map_or(fabrics::ANY_CONTROLLER, |it| it.id).into(),
            holds: registrant.holds.into(),
            key: registrant.key.0.into(),
            host_id,
            ..Default::default()
        };
        report.extend_from_slice(entry.as_bytes());
    }
    Ok(report)
}

/// One controller's.
#[derive(Default)]
pub(super) struct Notices {
    /// By namespace: a bit for each kind that the host does not want.
    masks: BTreeMap<u32, u32>,
    /// For the namespaces that have no mask of their own.
    common_mask: u32,
    unread: VecDeque<NoticePage>,
    count: u64,
    /// The host has had an event, and gets no other until it reads the log.
    pub is_told: bool,
}

impl Notices {
    pub fn mask(&self, nsid: u32) -> u32 {
        self.masks.get(&nsid).copied().unwrap_or(self.common_mask)
    }

    pub fn mask_all(&mut self, mask: u32) {
        self.masks.clear();
        self.common_mask = mask;
    }

    pub fn mask_one(&mut self, catalog: &Catalog, nsid: u32, mask: u32) {
        // Identifiers are not reused, so those of deleted volumes would pile up.
        if self.masks.len() >= 2 * Catalog::VOLUMES_MAX {
            self.masks.retain(|&nsid, _| catalog.namespace(NamespaceId(nsid)).is_some());
        }
        self.masks.insert(nsid, mask);
    }

    pub fn add(&mut self, nsid: u32, notice: ReservationNotice) {
        if self.mask(nsid) >> notice as u8 & 1 == 1 {
            return;
        }
        // The gap in the count tells the host of those that found no room.
        self.count += 1;
        self.unread.truncate(NOTICES_MAX - 1);
        let (count, nsid) = (self.count.into(), nsid.into());
        self.unread.push_back(NoticePage { count, kind: notice as u8, nsid, ..Default::default() });
    }

    pub fn is_due(&self) -> bool {
        !self.is_told && !self.unread.is_empty()
    }

    /// The log page: the oldest, or zeros.
    pub fn take(&mut self) -> Vec<u8> {
        let page = self.unread.pop_front().unwrap_or_default();
        NoticePage { further: self.unread.len() as u8, ..page }.as_bytes().to_vec()
    }
}
