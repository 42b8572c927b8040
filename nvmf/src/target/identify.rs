//! The Identify command.

use skink_dataplane::{BLOCK_BYTES, Grant, TRANSFER_BYTES_MAX, Volume};
use skink_drivers::nvme::{
    ALL_NAMESPACES, Command, IDENTIFY_BYTES, IdentifyController, IdentifyNamespace,
    IdentifyNvmController, Status, cns, fabrics, padded,
};
use zerocopy::IntoBytes;

use super::admin::{Admin, DISCOVERY_EVENTS, EVENT_REQUESTS_MAX, NAMESPACE_EVENTS, Reply, VERSION};
use super::connection::Shared;
use super::controller::ERROR_ENTRIES;
use super::temperature::Kelvin;
use super::{IN_CAPSULE_BYTES, QUEUE_ENTRIES_MAX};
use crate::NAME_TAG;

pub(super) const FIRMWARE: &str = env!("CARGO_PKG_VERSION");
/// The advertised size of a fused pair. Longer ones are atomic too, but SPDK's tests send one of
/// this size and have no buffer for a mebibyte.
const FUSED_BYTES: usize = 128 << 10;
/// What hosts are asked to keep a discard within, since checkpoints wait while it runs.
const DISCARD_BLOCKS: u32 = 1 << 18;

pub(super) fn identify(
    shared: &Shared,
    admin: &Admin,
    grant: &Grant,
    command: &Command,
) -> Result<Reply, Status> {
    if command.sgl.length.get() as usize != IDENTIFY_BYTES {
        return Err(Status::SGL_LENGTH_INVALID);
    }
    let nsid = command.nsid.get();
    let volume = shared.namespaces.ensure_valid(nsid).map(|()| shared.namespaces.get(nsid, grant));
    let is_nvm_command_set = command.cdw11.get() >> 24 == 0;
    let data = match command.cdw10.get() as u8 {
        cns::CONTROLLER => controller(shared, admin).as_bytes().to_vec(),
        _ if admin.controller.is_discovery => return Err(Status::INVALID_FIELD),
        cns::NAMESPACE => {
            volume?.map_or(Vec::new(), |volume| namespace(volume, grant).as_bytes().to_vec())
        }
        cns::ACTIVE_NAMESPACES if nsid >= ALL_NAMESPACES - 1 => {
            return Err(Status::INVALID_NAMESPACE);
        }
        cns::ACTIVE_NAMESPACES => {
            let ids = shared.namespaces.visible(grant).map(|volume| volume.nsid.0);
            ids.filter(|&id| id > nsid).flat_map(u32::to_le_bytes).collect()
        }
        cns::DESCRIPTORS => {
            let uuid = volume?.ok_or(Status::INVALID_NAMESPACE)?.uuid.into_bytes();
            let (nguid_header, uuid_header, nvm_command_set) =
                ([2, 16, 0, 0], [3, 16, 0, 0], [4, 1, 0, 0, 0]);
            [&nguid_header[..], &uuid, &uuid_header, &uuid, &nvm_command_set].concat()
        }
        cns::COMMAND_SET_NAMESPACE if is_nvm_command_set => volume.map(|_| Vec::new())?,
        cns::COMMAND_SET_CONTROLLER if is_nvm_command_set => {
            // Write Zeroes up to 32 MiB, which is all that its count can say of 512-byte blocks.
            IdentifyNvmController { wzsl: 13, dmrsl: DISCARD_BLOCKS.into(), ..Default::default() }
                .as_bytes()
                .to_vec()
        }
        _ => return Err(Status::INVALID_FIELD),
    };
    Ok(Reply::Data(data))
}

fn controller(shared: &Shared, admin: &Admin) -> IdentifyController {
    let store = &shared.subsystem.store;
    let common = IdentifyController {
        sn: padded(&store.id().simple().to_string(), b' '),
        mn: padded("Skink", b' '),
        fr: padded(FIRMWARE, b' '),
        mdts: (TRANSFER_BYTES_MAX / 4096).ilog2() as u8,
        cntlid: admin.controller.id.into(),
        ver: VERSION.into(),
        // Host identifiers of 128 bits.
        ctratt: 1.into(),
        aerl: EVENT_REQUESTS_MAX as u8 - 1,
        // Offsets into log pages.
        lpa: 1 << 2,
        kas: 1.into(),
        sqes: 0x66,
        cqes: 0x44,
        maxcmd: QUEUE_ENTRIES_MAX.into(),
        // Byte-aligned descriptors, offsets into the capsule, and transport data blocks.
        sgls: (1 | 1 << 20 | 1 << 21).into(),
        ioccsz: ((size_of::<Command>() + IN_CAPSULE_BYTES) as u32 / 16).into(),
        iorcsz: 1.into(),
        msdbd: 1,
        ..Default::default()
    };
    if admin.controller.is_discovery {
        let subnqn = padded(fabrics::DISCOVERY_NQN, 0);
        return IdentifyController {
            cntrltype: 2,
            oaes: DISCOVERY_EVENTS.into(),
            subnqn,
            ..common
        };
    }
    // In blocks of either size, so the larger sets the bound. Each namespace gives its own.
    let atomic = ((TRANSFER_BYTES_MAX as u64 / BLOCK_BYTES - 1) as u16).into();
    IdentifyController {
        cntrltype: 1,
        subnqn: padded(shared.subsystem.nqn.as_str(), 0),
        // Several ports, and several controllers.
        cmic: 0b11,
        oaes: NAMESPACE_EVENTS.into(),
        acl: 3,
        // One read-only firmware slot.
        frmw: 0b11,
        // The command effects log too.
        lpa: common.lpa | 1 << 1,
        elpe: ERROR_ENTRIES as u8 - 1,
        wctemp: Kelvin::WARNING.0.into(),
        cctemp: Kelvin::CRITICAL.0.into(),
        tnvmcap: u128::from(store.capacity()).into(),
        unvmcap: u128::from(store.capacity().saturating_sub(store.used())).into(),
        nn: shared.namespaces.catalog.nsid_limit().0.into(),
        // Compare, Dataset Management, Write Zeroes and reservations.
        oncs: 0b10_1101.into(),
        fuses: 1.into(),
        // There is a cache, and one Flush may cover all namespaces.
        vwc: 0b111,
        awun: atomic,
        awupf: atomic,
        acwu: ((FUSED_BYTES as u64 / BLOCK_BYTES - 1) as u16).into(),
        ..common
    }
}

fn namespace(volume: &Volume, grant: &Grant) -> IdentifyNamespace {
    let shift = volume.block_size.shift();
    let atomic = ((TRANSFER_BYTES_MAX >> shift) as u16 - 1).into();
    let grain = ((BLOCK_BYTES >> shift) as u16 - 1).into();
    let mut namespace = IdentifyNamespace {
        nsze: (volume.size >> shift).into(),
        ncap: (volume.size >> shift).into(),
        // While it is being counted, too much does less harm than too little.
        nuse: (volume.referenced().unwrap_or(volume.size) >> shift).into(),
        // Thin, with its own atomic sizes, an NGUID that is never reused, and preferred sizes.
        nsfeat: 0b1_1011,
        nmic: 1,
        nsattr: (volume.is_read_only() || grant.protects(volume)).into(),
        // Every kind, kept over power cuts.
        rescap: if volume.is_read_only() { 0 } else { 0xff },
        // Deallocated blocks read as zeros, and Write Zeroes deallocates.
        dlfeat: 0b1001,
        nawun: atomic,
        nawupf: atomic,
        nacwu: ((FUSED_BYTES >> shift) as u16 - 1).into(),
        nvmcap: u128::from(volume.size).into(),
        npwg: grain,
        npwa: grain,
        npdg: grain,
        npda: grain,
        nows: grain,
        nguid: volume.uuid.into_bytes(),
        ..Default::default()
    };
    namespace.lbaf[0].lbads = shift as u8;
    let name = [NAME_TAG, volume.full_name().as_bytes()].concat();
    namespace.vs[..name.len()].copy_from_slice(&name);
    namespace
}
