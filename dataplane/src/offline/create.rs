//! Makes an empty store.

use std::sync::Arc;

use skink_drivers::{Crc, Device, DeviceBlock, PAGE_BYTES};
use uuid::Uuid;

use super::disks::Disks;
use super::members::{Devices, Members, read_label};
use crate::catalog::Catalog;
use crate::error::OpenError;
use crate::format::Salt;
use crate::format::geometry::{Geometry, MARGIN_BLOCKS};
use crate::format::journal::{Manifest, PageHeader, Payload};
use crate::format::record::Cursor;
use crate::format::root::Root;
use crate::numbers::{BLOCK_BYTES, Epoch, JournalPosition, SegmentId, Sequence};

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
            force: false,
            segment_blocks: None,
        }
    }
}

/// Makes a store with no volumes, with `links` in chain order. Nothing is written unless all of
/// them will do.
pub fn format(links: &Devices, options: &FormatOptions) -> Result<(), OpenError> {
    let total = links.iter().map(|device| device.blocks()).sum();
    let segment_blocks = options.segment_blocks.unwrap_or(Geometry::segment_blocks_for(total));
    let mut disks = Disks::new(links)?;
    for device in links {
        let (name, bytes) = (device.name().to_owned(), device.blocks() * BLOCK_BYTES);
        if bytes < DEVICE_BYTES_MIN && options.segment_blocks.is_none() {
            return Err(OpenError::TooSmall { device: name, bytes, needed: DEVICE_BYTES_MIN });
        }
        if !options.force {
            ensure_vacant(device)?;
        }
    }
    let geometry = Geometry::new(segment_blocks, links.iter().map(|device| device.blocks()));
    if !geometry.is_sound() {
        let most = Geometry::LINKS_MAX;
        return Err(OpenError::Unsupported(format!(
            "a store has 1 to {most} links, and under 4 PiB in all"
        )));
    }
    let members = Members {
        store: options.store,
        salt: Salt(options.salt),
        geometry,
        devices: links.clone(),
    };
    // Labels go first and come last, so that a crash leaves no store rather than half of one.
    for (link, device) in links.iter().enumerate() {
        let margins = (0..MARGIN_BLOCKS).chain(device.blocks() - MARGIN_BLOCKS..device.blocks());
        disks.write(link, margins.map(DeviceBlock), &[0; PAGE_BYTES])?;
    }
    disks.flush_all()?;
    write_first_checkpoint(&members, &mut disks)?;
    members.mend_labels(&mut disks, true)?;
    disks.flush_all()
}

/// Fails if the device seems to hold anything.
pub fn ensure_vacant(device: &Arc<dyn Device>) -> Result<(), OpenError> {
    let occupied = |what| Err(OpenError::Occupied { device: device.name().to_owned(), what });
    let mut disks = Disks::new(std::slice::from_ref(device))?;
    match read_label(&mut disks, 0, &**device) {
        Err(OpenError::NotAStore { .. }) => {}
        Err(error @ OpenError::Device { .. }) => return Err(error),
        _ => return occupied("a Skink store"),
    }
    let (mut ends, count) = (Vec::new(), device.blocks().min(MARGIN_BLOCKS));
    for first in [0, device.blocks() - count] {
        for block in disks.read(0, DeviceBlock(first), count as usize) {
            ends.extend_from_slice(&block.map_err(|errno| disks.error(0, "read", errno))?[..]);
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

fn write_first_checkpoint(members: &Members, disks: &mut Disks) -> Result<(), OpenError> {
    let geometry = &members.geometry;
    let pair = [SegmentId(0), SegmentId(geometry.segments() - 1)];
    let json =
        serde_json::to_vec(&Manifest::<Catalog>::default()).expect("a manifest is plain data");
    let payload = Payload::of_manifest(&json).next().expect("it fills part of one page");
    let header =
        PageHeader { epoch: Epoch(0), position: JournalPosition(0), previous: Crc(0), next: pair };
    let mut bytes = [0; PAGE_BYTES];
    let journal_crc = payload.encode(header, members.salt, &mut bytes);
    for segment in pair {
        let (link, block) = geometry.locate(geometry.place(segment, 0));
        disks.write(link, [block], &bytes)?;
    }
    let root = Root {
        generation: 0,
        opened: Epoch(0),
        epoch: Epoch(0),
        replay_sequence: Sequence(1),
        replay: Cursor { segment: SegmentId(1), offset: 0, next: SegmentId(2) },
        closed: true,
        journal_start: JournalPosition(0),
        journal_end: JournalPosition(1),
        journal_pair: pair,
        journal_crc,
        previous_end: JournalPosition(0),
    };
    members.store_root(disks, &root)
}
