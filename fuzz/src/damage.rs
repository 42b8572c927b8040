//! Changes the structures of a store, and then seals them again, so that only their sense is wrong.
//!
//! The offsets are those of `docs/format.md`.

use std::sync::{Arc, LazyLock};

use siphasher::sip::SipHasher24;
use skink_dataplane::SalvageOptions;
use skink_drivers::Crc;
use twox_hash::XxHash3_64;

use crate::exercise::exercise;
use crate::image::{Block, Image, SALT, SECRET};
use crate::input::Input;
use crate::json;
use crate::sample::SAMPLE;

const LABEL: &[u8; 4] = b"SKNK";
const ROOT: &[u8; 4] = b"ROO2";
const RECORD: &[u8; 4] = b"REC2";
const JOURNAL: &[u8; 4] = b"JNL2";
const CATALOG: &[u8; 4] = b"CTL2";
const MARK: &[u8; 4] = b"MARK";

fn checksum(bytes: &[u8]) -> [u8; 8] {
    static KEY: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let message = |index| [b"checksum", &SALT.to_le_bytes()[..], &[index]].concat();
        let word = |index| SipHasher24::new_with_key(SECRET.as_bytes()).hash(&message(index));
        (0..24).flat_map(|index| word(index).to_le_bytes()).collect()
    });
    XxHash3_64::oneshot_with_secret(&KEY, bytes).unwrap().clamp(1 << 32, u64::MAX - 1).to_le_bytes()
}

/// The same structure as format 1 would seal it, so that its fields meet that format's readers.
fn seal_as_format_1(block: &mut Block, kind: &[u8; 4]) {
    block.copy_within(12.., 8);
    let crc = Crc::of(&block[8..]).0 ^ SALT as u32;
    block[..4].copy_from_slice(&(u32::from_le_bytes(*kind) ^ (SALT >> 32) as u32).to_le_bytes());
    block[4..8].copy_from_slice(&crc.to_le_bytes());
}

fn salt(kind: &[u8; 4]) -> u64 {
    if kind == LABEL { 0 } else { SALT }
}

fn all(image: &Image, kind: &[u8; 4], wanted: impl Fn(&Block) -> bool) -> Vec<Arc<Block>> {
    let magic = (u32::from_le_bytes(*kind) ^ (salt(kind) >> 32) as u32).to_le_bytes();
    image.find(|block| block[..4] == magic && wanted(block))
}

fn number(block: &Block, at: usize, width: usize) -> usize {
    block[at..at + width].iter().rfold(0, |number, &byte| number << 8 | usize::from(byte))
}

/// It also mends the checksums that other blocks have of this one.
fn rewrite(image: &Image, kind: &[u8; 4], old: &Block, change: &mut dyn FnMut(&mut Block)) {
    let mut new = *old;
    change(&mut new);
    if kind == LABEL {
        let crc = Crc::of(&new[8..]);
        new[4..8].copy_from_slice(&crc.0.to_le_bytes());
    } else if new[..4] == old[..4] {
        let checksum = checksum(&new[12..]);
        new[4..12].copy_from_slice(&checksum);
    }
    image.replace(old, new);
    // Where each holder has the halves of the checksum.
    let (from, holders): (_, Vec<(_, [usize; 2])>) = match kind {
        JOURNAL => (12, vec![(JOURNAL, [28, 44]), (ROOT, [84, 96])]),
        CATALOG => (0, vec![(RECORD, [64 + 24, 64 + 28])]),
        _ => return,
    };
    let is_format_1 = new[..4] != old[..4];
    let mut sums = [old, &new].map(|block| checksum(&block[from..]));
    if is_format_1 && kind == JOURNAL {
        sums[1] = (number(&new, 4, 4) as u64).to_le_bytes();
    }
    for (kind, [low, high]) in holders.into_iter().filter(|_| sums[0] != sums[1]) {
        for holder in all(image, kind, |block| block[low..low + 4] == sums[0][..4]) {
            rewrite(image, kind, &holder, &mut |block| {
                block[low..low + 4].copy_from_slice(&sums[1][..4]);
                block[high..high + 4].copy_from_slice(&sums[1][4..]);
            });
        }
    }
}

/// Changes the JSON that starts at `start`, and has its length in two bytes at `length`.
fn change_json(block: &mut Block, length: usize, start: usize, input: &mut Input<'_>) {
    let text = block.get(start..start + number(block, length, 2));
    let text = text.and_then(|text| json::changed(text, input));
    if let Some(text) = text.filter(|text| start + text.len() <= block.len()) {
        block[start..start + text.len()].copy_from_slice(&text);
        block[length..length + 2].copy_from_slice(&(text.len() as u16).to_le_bytes());
    }
}

/// Changes one of `blocks`, or each in the same way.
fn change_some(
    image: &Image,
    kind: &[u8; 4],
    input: &mut Input<'_>,
    wanted: impl Fn(&Block) -> bool,
    change: impl Fn(&mut Block, &mut Input<'_>),
) {
    let mut blocks = all(image, kind, wanted);
    if !(blocks.is_empty() || [LABEL, ROOT].contains(&kind) && input.one_in(2)) {
        blocks = vec![input.pick(&blocks)];
    }
    let rest = input.0;
    for old in blocks {
        *input = Input(rest);
        rewrite(image, kind, &old, &mut |block| change(block, input));
    }
}

/// It must be refused, or work.
fn try_out(bytes: &[u8], damage: impl Fn(&Image, &mut Input<'_>)) {
    let (image, input) = (SAMPLE.copy(), &mut Input(bytes));
    let (how, cores) = (input.below(8), 1 + input.below(2));
    for _ in 0..8 {
        if !input.is_empty() {
            damage(&image, input);
        }
    }
    if how == 5 {
        drop(skink_dataplane::check(&image.devices(), None, |_, _| {}));
    }
    let salvage =
        || skink_dataplane::salvage(&image.devices(), &SalvageOptions::default(), |_, _| {});
    let must_open = how == 6 && salvage().is_ok() || bytes.is_empty();
    match image.open(cores, how == 7) {
        Ok(machine) => exercise(machine, &image),
        Err(error) => assert!(!must_open, "{error}"),
    }
}

pub fn superblocks(bytes: &[u8]) {
    try_out(bytes, |image, input| match input.below(8) {
        0 => {
            change_some(image, LABEL, input, |_| true, |it, input| input.change(&mut it[8..24], 4))
        }
        1..4 => {
            change_some(image, LABEL, input, |_| true, |it, input| change_json(it, 12, 24, input))
        }
        4 => {
            change_some(image, MARK, input, |_| true, |it, input| input.change(&mut it[12..36], 4))
        }
        _ => {
            change_some(image, ROOT, input, |_| true, |it, input| input.change(&mut it[12..108], 4))
        }
    });
}

pub fn records(bytes: &[u8]) {
    let record = |block: &mut Block, input: &mut Input<'_>| {
        let end = 64 + 32 * number(block, 48, 2).min(126);
        let step = input.pick(&[4, 4, 8, 1]);
        input.change(&mut block[12..end], step);
        if input.one_in(8) {
            block.copy_within(64.., 52);
            seal_as_format_1(block, b"RCRD");
        }
    };
    try_out(bytes, |image, input| match input.below(8) {
        0 => {
            change_some(image, CATALOG, input, |_| true, |it, input| change_json(it, 24, 36, input))
        }
        1 => change_some(
            image,
            CATALOG,
            input,
            |_| true,
            |it, input| input.change(&mut it[12..36], 4),
        ),
        _ => change_some(image, RECORD, input, |_| true, record),
    });
}

pub fn checkpoints(bytes: &[u8]) {
    let runs = |block: &mut Block, input: &mut Input<'_>| {
        let end = (48 + number(block, 42, 2)).min(block.len());
        input.change(&mut block[12..end], 1);
        if input.one_in(8) {
            block.copy_within(48.., 44);
            seal_as_format_1(block, b"JRNL");
        }
    };
    try_out(bytes, |image, input| {
        let manifests = all(image, JOURNAL, |page| page[40] == 2);
        let last = manifests.iter().map(|page| number(page, 20, 8)).max();
        // The last whole manifest, and those that amend it.
        let counts = |page: &Block| [2, 4].contains(&page[40]) && Some(number(page, 20, 8)) >= last;
        match input.below(3) {
            0 => change_some(image, JOURNAL, input, |page| page[40] == 1, runs),
            _ => change_some(image, JOURNAL, input, counts, |it, input| {
                change_json(it, 42, 48, input)
            }),
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_manifest_passes_its_checksums() {
        let image = SAMPLE.copy();
        let manifests = all(&image, JOURNAL, |page| page[40] == 2);
        let last = manifests.iter().max_by_key(|page| number(page, 20, 8)).unwrap();
        let at = last.windows(10).position(|text| text == br#""name":"r""#).unwrap();
        serde_json::from_slice::<serde_json::Value>(&last[48..48 + number(last, 42, 2)]).unwrap();
        rewrite(&image, JOURNAL, last, &mut |page| page[at + 8] = b'x');
        assert!(image.open(1, false).unwrap().volumes().iter().any(|it| it.full_name() == "x"));
    }
}
