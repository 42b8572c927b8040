//! Makes an empty store.

use std::sync::Arc;

use skink_drivers::{Device, DeviceBlock, PAGE_BYTES};
use uuid::Uuid;

use super::disks::Disks;
use super::margins::erase;
use super::recognise::read_label;
use crate::error::OpenError;
use crate::format::Salt;
use crate::format::geometry::{Geometry, MARGIN_BLOCKS};
use crate::format::journal::{Manifest, PageHeader, Payload};
use crate::format::record::Cursor;
use crate::format::root::Root;
use crate::log::space::Space;
use crate::members::Members;
use crate::numbers::{BLOCK_BYTES, Epoch, JournalPosition, MemberId, SegmentId, Sequence};
use crate::topology::{Array, Topology};

/// The least size of a device.
pub const DEVICE_BYTES_MIN: u64 = 128 << 20;

/// What other software leaves near the start of a device: the offset, the bytes, and what they mean.
const SIGNATURES: [(usize, &[u8], &str); 17] = [
    (512, b"EFI PART", "a GPT partition table"),
    (4096, b"EFI PART", "a GPT partition table"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (0, b"XFSB", "an XFS file system"),
    (65600, b"_BHRfS_M", "a Btrfs file system"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS file system"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (32769, b"CD001", "an ISO 9660 file system"),
    (0, b"hsqs", "a SquashFS file system"),
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
    (512, b"LABELONE", "an LVM volume"),
    (4096, b"\xfc\x4e\x2b\xa9", "a RAID member"),
    (0, b"\xfc\x4e\x2b\xa9", "a RAID member"),
    (4086, b"SWAPSPACE2", "swap space"),
    (0, b"QFI\xfb", "a QCOW image"),
    (510, b"\x55\xaa", "a partition table or a FAT file system"),
];

/// How to make a store.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FormatOptions {
    /// The store's identity.
    pub store: Uuid,
    /// A random secret for its checksums.
    pub salt: u64,
    /// Another, for its transactions' handles.
    pub secret: Uuid,
    /// Erase whatever the devices hold.
    pub force: bool,
    /// For simulation: a segment size in blocks, which also lifts the least size of a device.
    pub segment_blocks: Option<u32>,
}

impl FormatOptions {
    /// Options with a fresh identity and secret.
    pub fn random() -> Self {
        let (high, low) = Uuid::new_v4().as_u64_pair();
        Self {
            store: Uuid::new_v4(),
            salt: high ^ low.rotate_left(32),
            secret: Uuid::new_v4(),
            force: false,
            segment_blocks: None,
        }
    }
}

/// Makes a store with no volumes. Nothing is written unless all of the devices will do.
pub fn format(
    devices: &Topology<Arc<dyn Device>>,
    options: &FormatOptions,
) -> Result<(), OpenError> {
    let link_blocks = |link: &Array<Arc<dyn Device>>| {
        link.iter().map(|device| device.blocks()).min().unwrap_or(0) * link.0.len() as u64
    };
    let total = devices.links.iter().map(link_blocks).sum();
    let segment_blocks = options.segment_blocks.unwrap_or(Geometry::segment_blocks_for(total));
    for device in devices.iter() {
        let (name, bytes) = (device.name().to_owned(), device.blocks() * BLOCK_BYTES);
        if bytes < DEVICE_BYTES_MIN && options.segment_blocks.is_none() {
            return Err(OpenError::TooSmall { device: name, bytes, needed: DEVICE_BYTES_MIN });
        }
        if !options.force {
            ensure_vacant(device)?;
        }
    }
    let (salt, geometry) = (Salt(options.salt), Geometry::empty(segment_blocks));
    let mut members = Members::new(options.store, salt, options.secret, geometry);
    let named = devices.map(|device| {
        let member = MemberId(members.devices.len() as u64);
        members.admit(member, device.clone());
        (member, device.blocks())
    });
    let geometry = &mut members.geometry;
    geometry.links = named.links.iter().map(|link| geometry.new_link(link)).collect();
    geometry.meta = named.meta.map(|meta| geometry.new_link(&meta));
    geometry.cache = named.cache.map(|(member, _)| member);
    check_shape(geometry)?;
    // Labels go first and come last, so that a crash leaves no store rather than half of one.
    let mut disks = Disks::new(&members.devices)?;
    for (&member, device) in &members.devices {
        erase(&mut disks, member, device.blocks())?;
    }
    let manifest: Manifest = Manifest { catalog: Some(Default::default()), ..Manifest::default() };
    let json = serde_json::to_vec(&manifest).expect("it is plain data");
    let mut space = Space::new(&members.geometry);
    let start = Start { generation: 0, opened: Epoch(0), sequence: Sequence(1), servings: 0 };
    write_first_checkpoint(
        &mut members,
        &mut disks,
        &mut space,
        start,
        Payload::of_manifest(&json, true),
    )?;
    members.write_labels(&mut disks)
}

pub(super) fn check_shape(geometry: &Geometry) -> Result<(), OpenError> {
    let (devices, sides) = (Geometry::DEVICES_MAX, Array::<()>::SIDES_MAX);
    geometry.is_sound().then_some(()).ok_or_else(|| {
        OpenError::Unsupported(format!(
            "a store has at least one link, at most {devices} devices and {sides} sides in a \
             mirror, under 4 PiB in all, and at least 1/16384 of all the space that it has had"
        ))
    })
}

/// Fails if the device seems to hold anything.
pub fn ensure_vacant(device: &Arc<dyn Device>) -> Result<(), OpenError> {
    let occupied = |what| Err(OpenError::Occupied { device: device.name().to_owned(), what });
    match read_label(device) {
        Err(OpenError::NotAStore { .. }) => {}
        Err(error @ (OpenError::Device { .. } | OpenError::System(_))) => return Err(error),
        _ => return occupied("a Skink store"),
    }
    let member = MemberId::default();
    let mut disks = Disks::of(member, device)?;
    let (mut ends, count) = (Vec::new(), device.blocks().min(MARGIN_BLOCKS));
    for first in [0, device.blocks() - count] {
        for block in disks.read(member, DeviceBlock(first), count as usize) {
            ends.extend_from_slice(&block.map_err(|errno| disks.error(member, "read", errno))?[..]);
        }
    }
    let known = SIGNATURES
        .iter()
        .find(|(offset, magic, _)| ends.get(*offset..).is_some_and(|at| at.starts_with(magic)));
    // No list knows every format, and most keep something at one end or the other.
    let unknown =
        ends.iter().any(|&byte| byte != ends[0]).then_some("data that Skink does not recognise");
    known.map(|(_, _, what)| *what).or(unknown).map_or(Ok(()), occupied)
}

/// Where the counts of a store that has no history begin.
pub(super) struct Start {
    pub generation: u64,
    pub opened: Epoch,
    pub sequence: Sequence,
    pub servings: u64,
}

/// Writes a journal of `pages` to free segments, and then a root for it.
pub(super) fn write_first_checkpoint(
    members: &mut Members,
    disks: &mut Disks,
    space: &mut Space,
    start: Start,
    pages: impl Iterator<Item = Payload>,
) -> Result<(), OpenError> {
    let full =
        || OpenError::Unsupported("the links have no free segment left to go on in".to_owned());
    let first_pair = space.open_journal_pair().ok_or_else(full)?;
    let segment = space.open_after(SegmentId(0), &Default::default()).ok_or_else(full)?;
    let replay = Cursor {
        segment,
        offset: 0,
        next: space.open_after(segment, &Default::default()).ok_or_else(full)?,
    };
    let (geometry, mut bytes) = (&members.geometry, [0; PAGE_BYTES]);
    let mut header = PageHeader {
        epoch: start.opened,
        position: JournalPosition(0),
        previous: Default::default(),
        next: first_pair,
    };
    for payload in pages {
        let (pair, offset) =
            (header.next, (header.position.0 % u64::from(geometry.segment_blocks)) as u32);
        if offset + 1 == geometry.segment_blocks {
            header.next = space.open_journal_pair().ok_or_else(full)?;
        }
        header.previous = payload.encode(header, &members.key, &mut bytes);
        header.position = header.position + 1;
        for segment in pair {
            disks.write_at(geometry, geometry.place(segment, offset), &bytes)?;
        }
    }
    members.flush_all(disks)?;
    let root = Root {
        generation: start.generation,
        opened: start.opened,
        epoch: Epoch(0),
        replay_sequence: start.sequence,
        replay,
        closed: true,
        journal_start: JournalPosition(0),
        journal_end: header.position,
        journal_pair: first_pair,
        journal_checksum: header.previous,
        previous_end: JournalPosition(0),
        servings: start.servings,
    };
    members.store_root(disks, &root)
}
