//! Changes the structures of a store, and then seals them again, so that only their sense is wrong.
//!
//! The offsets are those of `docs/format.md`.

use std::sync::Arc;

use skink_dataplane::SalvageOptions;
use skink_drivers::Crc;

use crate::exercise::exercise;
use crate::image::{Block, Image, SALT};
use crate::input::Input;
use crate::json;
use crate::sample::SAMPLE;

const LABEL: &[u8; 4] = b"SKNK";
const ROOT: &[u8; 4] = b"ROOT";
const RECORD: &[u8; 4] = b"RCRD";
const JOURNAL: &[u8; 4] = b"JRNL";
const CATALOG: &[u8; 4] = b"CTLG";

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
    let crc = Crc::of(&new[8..]).0 ^ salt(kind) as u32;
    new[4..8].copy_from_slice(&crc.to_le_bytes());
    image.replace(old, new);
    let (from, salt, holders): (_, _, Vec<(_, usize)>) = match kind {
        JOURNAL => (8, SALT as u32, vec![(JOURNAL, 24), (ROOT, 80)]),
        CATALOG => (0, 0, vec![(RECORD, 48 + 12)]),
        _ => return,
    };
    let [old, new] = [old, &new].map(|block| (Crc::of(&block[from..]).0 ^ salt).to_le_bytes());
    for (kind, at) in holders.into_iter().filter(|_| old != new) {
        for holder in all(image, kind, |block| block[at..at + 4] == old) {
            rewrite(image, kind, &holder, &mut |block| block[at..at + 4].copy_from_slice(&new));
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
        _ => change_some(image, ROOT, input, |_| true, |it, input| input.change(&mut it[8..92], 4)),
    });
}

pub fn records(bytes: &[u8]) {
    let record = |block: &mut Block, input: &mut Input<'_>| {
        let end = 48 + 32 * number(block, 44, 2).min(126);
        let step = input.pick(&[4, 4, 8, 1]);
        input.change(&mut block[8..end], step);
    };
    try_out(bytes, |image, input| match input.below(8) {
        0 => {
            change_some(image, CATALOG, input, |_| true, |it, input| change_json(it, 20, 32, input))
        }
        1 => change_some(
            image,
            CATALOG,
            input,
            |_| true,
            |it, input| input.change(&mut it[8..32], 4),
        ),
        _ => change_some(image, RECORD, input, |_| true, record),
    });
}

pub fn checkpoints(bytes: &[u8]) {
    let runs = |block: &mut Block, input: &mut Input<'_>| {
        let end = (40 + number(block, 38, 2)).min(block.len());
        input.change(&mut block[8..end], 1);
    };
    try_out(bytes, |image, input| {
        let manifests = all(image, JOURNAL, |page| page[36] == 2);
        let last = manifests.iter().map(|page| number(page, 16, 8)).max();
        // The last whole manifest, and those that amend it.
        let counts = |page: &Block| [2, 4].contains(&page[36]) && Some(number(page, 16, 8)) >= last;
        match input.below(3) {
            0 => change_some(image, JOURNAL, input, |page| page[36] == 1, runs),
            _ => change_some(image, JOURNAL, input, counts, |it, input| {
                change_json(it, 38, 40, input)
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
        let manifests = all(&image, JOURNAL, |page| page[36] == 2);
        let last = manifests.iter().max_by_key(|page| number(page, 16, 8)).unwrap();
        let at = last.windows(10).position(|text| text == br#""name":"r""#).unwrap();
        serde_json::from_slice::<serde_json::Value>(&last[40..40 + number(last, 38, 2)]).unwrap();
        rewrite(&image, JOURNAL, last, &mut |page| page[at + 8] = b'x');
        assert!(image.open(1, false).unwrap().volumes().iter().any(|it| it.full_name() == "x"));
    }
}
