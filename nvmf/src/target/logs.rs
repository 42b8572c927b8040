//! The Get Log Page command.

use std::net::SocketAddr;

use skink_dataplane::Store;
use skink_drivers::nvme::{
    ALL_NAMESPACES, Command, DiscoveryEntry, DiscoveryHeader, ErrorEntry, Health,
    SUBTYPE_CURRENT_DISCOVERY, SUBTYPE_NVM, Status, TRTYPE_TCP, admin, fabrics, log, nvm, padded,
};
use zerocopy::IntoBytes;

use super::admin::{Admin, Reply};
use super::connection::Shared;
use super::controller::ERROR_ENTRIES;
use super::identify::FIRMWARE;
use super::temperature::{Kelvin, Thresholds};
use super::transport::Transport;
use crate::vendor::opcode;

/// The type of security, as the first byte of an address's subtype.
const TLS_1_3: &str = "\x02";
const RETAIN_EVENT: u32 = 1 << 15;
const CHANGED_NAMESPACES_MAX: usize = 1024;

pub(super) fn get_log_page(
    shared: &Shared,
    admin: &mut Admin,
    stream: &Transport,
    command: &Command,
) -> Result<Reply, Status> {
    let dwords = u64::from(command.cdw10.get() >> 16 | command.cdw11.get() << 16) + 1;
    if dwords * 4 != u64::from(command.sgl.length.get()) {
        return Err(Status::SGL_LENGTH_INVALID);
    }
    let id = command.cdw10.get() as u8;
    // Zeros fill a page out to its fixed size, if it has one.
    let (mut page, size) = match (id, admin.controller.is_discovery) {
        (log::DISCOVERY, true) => (discovery(shared, admin, stream)?, 0),
        (log::ERRORS, false) => {
            let errors = admin.controller.state().errors.make_contiguous().as_bytes().to_vec();
            (errors, ERROR_ENTRIES * size_of::<ErrorEntry>())
        }
        // The counts are the whole store's.
        (log::HEALTH, false) if !matches!(command.nsid.get(), 0 | ALL_NAMESPACES) => {
            return Err(Status::INVALID_FIELD);
        }
        (log::HEALTH, false) => {
            (health(&shared.subsystem.store, admin.thresholds).as_bytes().to_vec(), 512)
        }
        (log::FIRMWARE, false) => {
            ([[1, 0, 0, 0, 0, 0, 0, 0], padded(FIRMWARE, b' ')].concat(), 512)
        }
        (log::CHANGED_NAMESPACES, false)
            if admin.changed_namespaces.len() > CHANGED_NAMESPACES_MAX =>
        {
            (vec![0xff; 4], 4096)
        }
        (log::CHANGED_NAMESPACES, false) => {
            (admin.changed_namespaces.iter().flat_map(|id| id.to_le_bytes()).collect(), 4096)
        }
        (log::RESERVATION_NOTICES, false) => {
            admin.notices.is_told &= command.cdw10.get() & RETAIN_EVENT != 0;
            (admin.notices.take(), 0)
        }
        (log::COMMAND_EFFECTS, false) => (command_effects(), 4096),
        _ => return Err(Status::INVALID_LOG_PAGE),
    };
    let offset = u64::from(command.cdw13.get()) << 32 | u64::from(command.cdw12.get());
    if !offset.is_multiple_of(4) || offset > page.len().max(size) as u64 {
        return Err(Status::INVALID_FIELD);
    }
    if matches!(id, log::DISCOVERY | log::CHANGED_NAMESPACES)
        && command.cdw10.get() & RETAIN_EVENT == 0
    {
        admin.changed_namespaces.clear();
        admin.event_handled();
    }
    page.drain(..page.len().min(offset as usize));
    Ok(Reply::Data(page))
}

/// What only a physical drive has, such as wear, stays zero.
fn health(store: &Store, thresholds: Thresholds) -> Health {
    let (lifetime, temperature) = (store.lifetime(), Kelvin::composite(store.temperatures()));
    let wide = |count: u64| u128::from(count).into();
    const DATA_UNIT_BYTES: u64 = 512_000;
    const TEMPERATURE: u8 = 1 << 1;
    const READ_ONLY: u8 = 1 << 3;
    Health {
        critical_warning: store.read_only().map_or(0, |_| READ_ONLY)
            | if thresholds.are_crossed_by(temperature) { TEMPERATURE } else { 0 },
        temperature: temperature.0.into(),
        available_spare: 100,
        data_units_read: wide(lifetime.bytes_read.div_ceil(DATA_UNIT_BYTES)),
        data_units_written: wide(lifetime.bytes_written.div_ceil(DATA_UNIT_BYTES)),
        host_reads: wide(lifetime.reads),
        host_writes: wide(lifetime.writes),
        power_cycles: wide(lifetime.opens),
        power_on_hours: wide(lifetime.seconds_open / 3600),
        unsafe_shutdowns: wide(lifetime.unsafe_shutdowns),
        media_errors: wide(lifetime.media_errors),
        error_entries: wide(lifetime.errors_logged),
        ..Default::default()
    }
}

fn command_effects() -> Vec<u8> {
    use admin::*;
    const SUPPORTED: u8 = 1;
    const CHANGES_BLOCKS: u8 = 2;
    let mut page = vec![0; 2048];
    for opcode in
        [GET_LOG_PAGE, IDENTIFY, ABORT, SET_FEATURES, GET_FEATURES, ASYNC_EVENT, KEEP_ALIVE]
    {
        page[4 * usize::from(opcode)] = SUPPORTED;
    }
    let reserving = [
        nvm::RESERVATION_REGISTER,
        nvm::RESERVATION_REPORT,
        nvm::RESERVATION_ACQUIRE,
        nvm::RESERVATION_RELEASE,
    ];
    for opcode in
        [nvm::FLUSH, nvm::READ, nvm::COMPARE].into_iter().chain(reserving).chain(opcode::OTHERS)
    {
        page[1024 + 4 * usize::from(opcode)] = SUPPORTED;
    }
    for opcode in
        [nvm::WRITE, nvm::WRITE_ZEROES, nvm::DATASET_MANAGEMENT].into_iter().chain(opcode::CHANGING)
    {
        page[1024 + 4 * usize::from(opcode)] = SUPPORTED | CHANGES_BLOCKS;
    }
    page
}

/// The subsystem at each listener, first the one that the host has just used; and this service there.
fn discovery(shared: &Shared, admin: &Admin, stream: &Transport) -> Result<Vec<u8>, Status> {
    let local = stream.local_addr().map_err(|_| Status::INTERNAL_ERROR)?;
    let host = shared.namespaces.catalog.hosts().get(&admin.controller.host);
    let needs_tls = host.is_some_and(|host| host.keys.tls.is_some());
    let (ports, ports_edition) = {
        let ports = shared.subsystem.ports();
        (ports.seen_from(local), ports.edition)
    };
    let entry = |(address, id): (SocketAddr, u16)| DiscoveryEntry {
        trtype: TRTYPE_TCP,
        adrfam: if address.is_ipv4() { 1 } else { 2 },
        subtype: SUBTYPE_NVM,
        // Flow control may be turned off. Even "TLS is not required" would make hosts try that.
        treq: 1 << 2 | u8::from(needs_tls),
        tsas: padded(if needs_tls { TLS_1_3 } else { "" }, 0),
        portid: id.into(),
        cntlid: fabrics::ANY_CONTROLLER.into(),
        asqsz: 32.into(),
        trsvcid: padded(&address.port().to_string(), 0),
        subnqn: padded(shared.subsystem.nqn.as_str(), 0),
        traddr: padded(&address.ip().to_string(), 0),
        ..Default::default()
    };
    let mut entries: Vec<_> = ports.into_iter().filter(|_| admin.admitted).map(entry).collect();
    entries.extend(entries.first().map(|&first| DiscoveryEntry {
        subtype: SUBTYPE_CURRENT_DISCOVERY,
        // It returns this same log, and takes persistent connections.
        eflags: 0b11.into(),
        subnqn: padded(fabrics::DISCOVERY_NQN, 0),
        ..first
    }));
    let genctr = (shared.namespaces.edition + ports_edition).into();
    let numrec = (entries.len() as u64).into();
    Ok([DiscoveryHeader { genctr, numrec, ..Default::default() }.as_bytes(), entries.as_bytes()]
        .concat())
}
