//! What a transaction has done to one volume, and what that means for its commit.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use rangemap::RangeSet;
use skink_dataplane::{BLOCK_BYTES, FRAGMENT_BYTES, IntentKind, Isolation};

const BLOCK: usize = BLOCK_BYTES as usize;
/// How much of its reads is kept, to see what a write changes.
const SEEN_BYTES_MAX: u64 = 4 << 20;

type Bytes = RangeSet<u64>;
/// A read's data, once it has come.
pub(crate) type Seen = Arc<OnceLock<Vec<u8>>>;

pub(crate) fn widen(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES * BLOCK_BYTES..bytes.end.next_multiple_of(BLOCK_BYTES)
}

/// The whole blocks in `bytes`, and the two ends around them. Any may be empty.
fn divide(bytes: Range<u64>) -> (Range<u64>, [Range<u64>; 2]) {
    let start = bytes.start.next_multiple_of(BLOCK_BYTES).min(bytes.end);
    let end = (bytes.end / BLOCK_BYTES * BLOCK_BYTES).max(start);
    (start..end, [bytes.start..start, end..bytes.end])
}

/// Each block that `bytes` touches: its offset, and the part of it.
fn pieces(bytes: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let blocks = if bytes.is_empty() { 0..0 } else { widen(&bytes) };
    blocks.step_by(BLOCK).map(move |block| {
        (
            block,
            bytes.start.saturating_sub(block) as usize
                ..(bytes.end - block).min(BLOCK_BYTES) as usize,
        )
    })
}

fn add(set: &mut Bytes, bytes: Range<u64>) {
    if !bytes.is_empty() {
        set.insert(bytes);
    }
}

fn within<'a>(set: &'a Bytes, bytes: &'a Range<u64>) -> impl Iterator<Item = Range<u64>> {
    set.overlapping(bytes).map(|it| it.start.max(bytes.start)..it.end.min(bytes.end))
}

#[derive(Clone, Default)]
pub(crate) struct Footprint {
    read_blocks: Bytes,
    read_bytes: Bytes,
    marks: Bytes,
    written: Bytes,
    /// What is written and must be stored, whatever is marked.
    changed: Bytes,
    /// What is written whatever others have written there meanwhile.
    blind: Bytes,
    discarded: Bytes,
    /// By offset. Only what `written` has is valid.
    blocks: BTreeMap<u64, Box<[u8]>>,
    /// By offset: the read that has the block, and where in it.
    seen: BTreeMap<u64, (Seen, usize)>,
    /// A read stays whole for as long as any of its blocks does.
    seen_bytes: u64,
}

impl Footprint {
    /// How many blocks it would have written to, after `bytes` too.
    pub fn blocks_with(&self, bytes: Range<u64>) -> usize {
        self.blocks.len()
            + pieces(bytes).filter(|(block, _)| !self.blocks.contains_key(block)).count()
    }

    pub fn discards(&self) -> usize {
        self.discarded.len()
    }

    /// Returns where to leave the data, if that is worth keeping.
    pub fn read(&mut self, bytes: Range<u64>) -> Option<Seen> {
        let (whole, ends) = divide(bytes.clone());
        ends.into_iter().for_each(|end| add(&mut self.read_bytes, end));
        add(&mut self.read_blocks, whole.clone());
        let seen = (!whole.is_empty() && self.seen_bytes < SEEN_BYTES_MAX).then(Seen::default)?;
        self.seen_bytes += bytes.end - bytes.start;
        self.seen.extend(
            whole
                .step_by(BLOCK)
                .map(|block| (block, (seen.clone(), (block - bytes.start) as usize))),
        );
        Some(seen)
    }

    pub fn mark(&mut self, bytes: Range<u64>) {
        add(&mut self.marks, bytes);
    }

    /// Marks the blocks that count whole, so that no later mark narrows them.
    pub fn mark_the_rest(&mut self) {
        let marked: Bytes = self.marks.iter().map(widen).collect();
        for set in [&self.read_blocks, &self.read_bytes, &self.written] {
            set.iter().for_each(|bytes| self.marks.extend(marked.gaps(&widen(bytes))));
        }
    }

    /// Goes back to the writes of `earlier`, and still relies on all that it has read.
    pub fn undo_writes(&mut self, earlier: Self) {
        let Self { read_blocks, read_bytes, marks, .. } = std::mem::take(self);
        *self = Self { read_blocks, read_bytes, marks, ..earlier };
    }

    /// Its own writes within `bytes`: where each lies in them, and its data.
    pub fn overlay(&self, bytes: &Range<u64>) -> Vec<(usize, Vec<u8>)> {
        let at = |range: &Range<u64>| (range.start - bytes.start) as usize;
        let zeros = within(&self.discarded, bytes)
            .map(|range| (at(&range), vec![0; (range.end - range.start) as usize]));
        let written = within(&self.written, bytes).map(|range| {
            let mut data = Vec::new();
            self.copy_out(range.clone(), &mut data);
            (at(&range), data)
        });
        zeros.chain(written).collect()
    }

    pub fn copy_out(&self, bytes: Range<u64>, out: &mut Vec<u8>) {
        pieces(bytes).for_each(|(block, part)| out.extend_from_slice(&self.blocks[&block][part]));
    }

    pub fn write(&mut self, offset: u64, mut data: &[u8]) {
        if !self.blind.is_empty() && !data.is_empty() {
            self.blind.remove(offset..offset + data.len() as u64);
        }
        for (block, part) in pieces(offset..offset + data.len() as u64) {
            let piece = data.split_off(..part.len()).expect("the pieces add up to the data");
            if piece.len() == BLOCK {
                self.blocks.insert(block, piece.into());
            } else {
                self.blocks.entry(block).or_insert_with(|| vec![0; BLOCK].into())[part.clone()]
                    .copy_from_slice(piece);
            }
            let (whole, mut bytes) =
                (block..block + BLOCK_BYTES, block + part.start as u64..block + part.end as u64);
            let mut old =
                self.seen.get(&block).and_then(|(seen, at)| seen.get()?.get(*at..at + BLOCK));
            if self.discarded.contains(&block) {
                self.discarded.remove(whole.clone());
                (bytes, old) = (whole, None);
            }
            self.written.insert(bytes.clone());
            let Some(old) = old.filter(|_| piece.len() == BLOCK) else {
                self.changed.insert(bytes);
                continue;
            };
            let fragments =
                old.as_chunks::<{ FRAGMENT_BYTES as usize }>().0.iter().zip(piece.as_chunks().0);
            for (_, start) in fragments
                .zip(bytes.step_by(FRAGMENT_BYTES as usize))
                .filter(|((old, new), _)| old != new)
            {
                self.changed.insert(start..start + FRAGMENT_BYTES);
            }
        }
    }

    /// Like `write`, but what is written only so does not conflict.
    pub fn overwrite(&mut self, offset: u64, data: &[u8]) {
        let bytes = offset..offset + data.len() as u64;
        if bytes.is_empty() {
            return;
        }
        let fresh: Vec<_> = self.written.gaps(&bytes).chain(within(&self.blind, &bytes)).collect();
        let was_discarded = self.discarded.overlaps(&widen(&bytes));
        self.write(offset, data);
        self.changed.insert(bytes);
        self.blind.extend(fresh.into_iter().filter(|_| !was_discarded));
    }

    /// The ends of a discard, which have to be written instead.
    pub fn ends_of(bytes: Range<u64>) -> [Range<u64>; 2] {
        divide(bytes).1
    }

    pub fn discard(&mut self, bytes: Range<u64>) {
        let (whole, ends) = divide(bytes);
        ends.into_iter()
            .for_each(|end| self.write(end.start, &[0; BLOCK][..(end.end - end.start) as usize]));
        if !whole.is_empty() {
            self.blocks.extract_if(whole.clone(), |_, _| true).for_each(drop);
            self.written.remove(whole.clone());
            self.changed.remove(whole.clone());
            self.blind.remove(whole.clone());
            self.discarded.insert(whole);
        }
    }

    /// Lists `stored` and the discards, in order.
    fn list_changes(&self, stored: &Bytes) -> Vec<(IntentKind, Range<u64>)> {
        let mut list: Vec<_> =
            stored.iter().map(|bytes| (IntentKind::Write, bytes.clone())).collect();
        list.extend(self.discarded.iter().map(|bytes| (IntentKind::Discard, bytes.clone())));
        list.sort_unstable_by_key(|(_, bytes)| bytes.start);
        list
    }

    fn sort_out_blind(&self, kind: IntentKind, bytes: Range<u64>) -> Vec<(IntentKind, Range<u64>)> {
        let blind = within(&self.blind, &bytes).map(|part| (IntentKind::Overwrite, part));
        let mut parts: Vec<_> =
            self.blind.gaps(&bytes).map(|part| (kind, part)).chain(blind).collect();
        parts.sort_unstable_by_key(|(_, part)| part.start);
        parts
    }

    /// The intents of a commit. A block with no mark counts whole. One with marks counts for those,
    /// for the bytes read of it alone, and for what was changed.
    pub fn compile(&self, isolation: Isolation) -> Vec<(IntentKind, Range<u64>)> {
        let marked: Bytes = self.marks.iter().map(widen).collect();
        let mut stored = self.changed.clone();
        for bytes in self.written.iter() {
            stored.extend(marked.gaps(bytes).chain(within(&self.marks, bytes)));
        }
        let (mut list, mut guards) = (self.list_changes(&stored), Bytes::new());
        let mut guarded = self.written.clone();
        if !self.blind.is_empty() {
            self.blind.iter().for_each(|bytes| guarded.remove(bytes.clone()));
            list = list
                .into_iter()
                .flat_map(|(kind, bytes)| self.sort_out_blind(kind, bytes))
                .collect();
        }
        let mut guard_unmarked =
            |set: &Bytes| set.iter().for_each(|bytes| guards.extend(marked.gaps(&widen(bytes))));
        guard_unmarked(&guarded);
        if isolation == Isolation::Serializable {
            [&self.read_blocks, &self.read_bytes].into_iter().for_each(guard_unmarked);
            guards.extend(self.read_bytes.iter().chain(self.marks.iter()).cloned());
        }
        list.extend(guards.into_iter().map(|bytes| (IntentKind::Guard, bytes)));
        list
    }

    /// All that another owner needs.
    pub fn export(&self) -> Vec<(IntentKind, Range<u64>)> {
        let mut list = self.list_changes(&self.written);
        for (kind, set) in [
            (IntentKind::ReadBlocks, &self.read_blocks),
            (IntentKind::ReadBytes, &self.read_bytes),
            (IntentKind::Mark, &self.marks),
            (IntentKind::Changed, &self.changed),
        ] {
            list.extend(set.iter().map(|bytes| (kind, bytes.clone())));
        }
        list
    }

    /// Takes one intent of an export, and its data from the front of `data`.
    pub fn import(&mut self, kind: IntentKind, bytes: Range<u64>, data: &mut &[u8]) {
        match kind {
            IntentKind::Write | IntentKind::Overwrite => {
                let length = (bytes.end - bytes.start) as usize;
                self.write(
                    bytes.start,
                    data.split_off(..length).expect("decoding checks the lengths"),
                );
                self.changed.remove(bytes);
            }
            IntentKind::Discard => self.discard(bytes),
            IntentKind::ReadBlocks => self.read_blocks.insert(bytes),
            IntentKind::ReadBytes | IntentKind::Guard => self.read_bytes.insert(bytes),
            IntentKind::Mark => self.marks.insert(bytes),
            IntentKind::Changed => self.changed.extend(within(&self.written, &bytes)),
        }
    }
}
