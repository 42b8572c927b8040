//! Chooses the addresses at which controllers see memory.
//!
//! VFIO says which addresses the IOMMU translates, but not which are the windows of other PCI
//! devices. A switch sends a transfer at one of those to that device, before the IOMMU sees it.

use std::io::Read;
use std::ops::Range;
use std::path::Path;

use rangemap::RangeSet;

use super::sysfs::{DEVICES, attribute, names_in};

/// Lets the IOMMU use its large pages.
const ALIGNMENT: u64 = 2 << 20;
const FOUR_GIB: u64 = 1 << 32;
/// Among a resource's flags.
const MEMORY: u64 = 0x200;

fn hexadecimal(word: &str) -> Option<u64> {
    u64::from_str_radix(word.trim().trim_start_matches("0x"), 16).ok()
}

/// A line of a function's `resource`: a BAR, a ROM, or a window of a bridge.
fn resource(line: &str) -> Option<Range<u64>> {
    let mut words = line.split_whitespace().map(hexadecimal);
    let (first, last, flags) = (words.next()??, words.next()??, words.next()??);
    (flags & MEMORY != 0).then_some(first..last.saturating_add(1))
}

/// A line of `/proc/iomem` for a window of a host bridge. Only root is shown the addresses.
fn host_window(line: &str) -> Option<Range<u64>> {
    let (first, last) = line.split_once(" : PCI Bus")?.0.split_once('-')?;
    Some(hexadecimal(first)?..hexadecimal(last)?.saturating_add(1))
}

/// A bridge's two windows as the bus sees them, which on some machines the processor does not.
fn bridge_windows(header: &[u8; 48]) -> [Range<u64>; 2] {
    let word = |at: usize| u64::from(u16::from_le_bytes([header[at], header[at + 1]]));
    let (low, high) = (|at| (word(at) & !15) << 16, |at| word(at) << 32 | word(at + 2) << 48);
    [(low(0x20), low(0x22)), (high(0x28) | low(0x24), high(0x2c) | low(0x26))]
        .map(|(first, last)| first..last.saturating_add(1 << 20))
}

fn windows_of(function: &Path) -> Vec<Range<u64>> {
    let text = |name| attribute(function.join(name)).unwrap_or_default();
    let mut windows: Vec<_> = text("resource").lines().filter_map(resource).collect();
    let mut header = [0; 48];
    let mut read_header = || std::fs::File::open(function.join("config"))?.read_exact(&mut header);
    if text("class").starts_with("0x0604") && read_header().is_ok() {
        windows.extend(bridge_windows(&header));
    }
    windows
}

/// What no mapping may overlap.
pub(super) struct Windows(RangeSet<u64>);

impl Windows {
    pub fn of_this_machine() -> Self {
        let (functions, iomem) = (Path::new(DEVICES), attribute("/proc/iomem").unwrap_or_default());
        let own = names_in(functions).into_iter().flat_map(|it| windows_of(&functions.join(it)));
        Self::new(own.chain(iomem.lines().filter_map(host_window)))
    }

    fn new(windows: impl IntoIterator<Item = Range<u64>>) -> Self {
        // Legacy video lies below, and so does what has no address yet.
        let is_real = |window: &Range<u64>| window.start >= ALIGNMENT && !window.is_empty();
        // Up to 4 GiB the rest belongs to the host bridge and the chipset, and to later hot plugs.
        let widen = |window: Range<u64>| window.start..window.end.max(FOUR_GIB);
        let real = windows.into_iter().filter(is_real).map(widen);
        Self(real.chain(std::iter::once(0..ALIGNMENT)).collect())
    }

    /// The lowest place for `bytes`, which a controller with 32-bit addresses needs.
    pub fn lowest_fit(
        mut self,
        valid: &[Range<u64>],
        used: &RangeSet<u64>,
        bytes: u64,
    ) -> Option<Range<u64>> {
        self.0.extend(used.iter().cloned());
        let fit = |gap: Range<u64>| {
            let start = gap.start.checked_next_multiple_of(ALIGNMENT)?;
            Some(start..start.checked_add(bytes)?).filter(|bus| bus.end <= gap.end)
        };
        valid.iter().filter(|it| !it.is_empty()).flat_map(|it| self.0.gaps(it)).find_map(fit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const GIB: u64 = 1 << 30;
    /// All but the range for interrupts, as VFIO has it on x86.
    const VALID: [Range<u64>; 2] = [0..0xfee0_0000, 0xfef0_0000..1 << 39];

    #[test]
    fn a_mapping_lies_low_if_it_fits_and_never_in_a_window() {
        let resources = "0x0000000090000000 0x0000000090003fff 0x0000000000140204\n\
            0x0000000000400000 0x000000000040001f 0x0000000000040101\n\
            0x00000000000c0000 0x00000000000dffff 0x0000000000000212\n\
            0x0000000000000000 0x0000000000000000 0x0000000000000000\n\
            0x0000000200000000 0x000000020fffffff 0x000000000014220c";
        let iomem = "00000000-00000000 : PCI Bus 0000:00\n00100000-7fffffff : System RAM\n\
            80000000-8fffffff : PCI Bus 0000:00";
        let place = |used: &[Range<u64>], bytes| {
            let own = resources.lines().filter_map(resource);
            let windows = Windows::new(own.chain(iomem.lines().filter_map(host_window)));
            windows.lowest_fit(&VALID, &used.iter().cloned().collect(), bytes).map(|it| it.start)
        };
        assert_eq!(place(&[], GIB), Some(2 * MIB));
        assert_eq!(place(&[2 * MIB..3 * MIB, GIB..GIB + 1], MIB), Some(4 * MIB));
        assert_eq!(place(&[], 2 * GIB), Some(4 * GIB));
        assert_eq!(place(&[0..GIB, GIB..2 * GIB], MIB), Some(4 * GIB));
        assert_eq!(place(&[], 5 * GIB), Some(8 * GIB + 256 * MIB));
        assert_eq!(place(&[], 512 * GIB), None);
    }

    #[test]
    fn a_bridge_gives_its_windows_in_the_addresses_of_the_bus() {
        let mut header = [0; 48];
        header[0x20..].copy_from_slice(b"\x00\xc0\x10\xc0\x01\x00\xf1\x0f\x06\0\0\0\x06\0\0\0");
        assert_eq!(
            bridge_windows(&header),
            [3 * GIB..3 * GIB + 2 * MIB, 24 * GIB..24 * GIB + 256 * MIB]
        );
    }

    #[test]
    fn whatever_a_bridge_says_is_avoided_without_a_panic() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let windows =
                bridge_windows(&std::array::from_fn(|_| [0, 0xff, rng.u8(..)][rng.usize(..3)]));
            let bytes = rng.u64(1..8 * GIB);
            let found = Windows::new(windows.clone()).lowest_fit(&VALID, &RangeSet::new(), bytes);
            for (bus, window) in
                found.iter().flat_map(|bus| windows.iter().map(move |it| (bus, it)))
            {
                let is_apart = bus.end <= window.start || window.end <= bus.start;
                assert!(is_apart || window.is_empty() || window.start < ALIGNMENT);
            }
        }
    }
}
