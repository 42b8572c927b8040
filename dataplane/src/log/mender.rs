//! Reads live blocks from every side of their link, and has the bad copies rewritten from good ones.
//!
//! It serves a read that found a bad copy, and the passes of a scrub, a rescue and a rebuild. The
//! index's checksum alone says which copy is good. What cannot be mended in its place, a dead sector
//! or a lost header, is mended by having the cleaner empty the segment.

use std::collections::VecDeque;

use super::pass::{Findings, Pass, Purpose, Wanted};
use super::repair::Copies;
use super::space::Space;
use crate::chain::{Done, Sides};
use crate::context::Context;
use crate::format::checksum::Choice;
use crate::format::record::{self, ENTRIES_MAX, Header};
use crate::numbers::{Held, Key, MemberId, SegmentId, Slot};
use crate::settings::Safeguard;
use crate::shard::history::Sighting;

const SUSPECTS_MAX: usize = 4096;
/// Dead blocks that a recruit is given too, to save a write.
const GAP_BLOCKS_MAX: usize = 32;

/// One transfer's worth of one segment.
struct Unit {
    copies: Copies,
    wanted: Vec<Wanted>,
    purpose: Purpose,
    stage: Stage,
}

enum Stage {
    Reading,
    Writing,
    ReadingBack,
}

#[derive(Default)]
pub(super) struct Mender {
    suspects: VecDeque<Wanted>,
    pass: Option<Pass>,
    unit: Option<Unit>,
    /// Segments for the log to empty, each with the device that has a dead sector there, if one does.
    pub condemned: Vec<(SegmentId, Option<MemberId>)>,
}

impl Mender {
    pub fn suspect(&mut self, space: &Space, key: Key, slot: Slot) {
        // Its segment cannot have been reused: the read that found it had not yet been fenced.
        if self.suspects.len() < SUSPECTS_MAX {
            self.suspects.push_back(Wanted::new(space, key, slot, None));
        }
    }

    pub fn is_idle(&self) -> bool {
        self.unit.is_none() && self.suspects.is_empty()
    }

    /// The pass before must have been taken.
    pub fn start(&mut self, pass: Pass) {
        self.pass = Some(pass);
    }

    pub fn findings(&mut self) -> Option<&mut Findings> {
        self.pass.as_mut().map(|pass| &mut pass.findings)
    }

    pub fn blocks_done(&self) -> u64 {
        self.pass.as_ref().map_or(0, |pass| pass.findings.blocks)
    }

    /// Ends the pass if it has finished; or, with `abandon`, as soon as nothing is in flight.
    pub fn take_pass(&mut self, abandon: bool) -> Option<Findings> {
        let reading = self.unit.as_ref().is_some_and(|unit| unit.purpose != Purpose::Suspect);
        let over =
            |pass: &mut Pass| !reading && pass.searching == 0 && (abandon || pass.is_finished());
        self.pass.take_if(over).map(|pass| pass.findings)
    }

    pub fn found(&mut self, space: &Space, held: Held, sighting: Option<Sighting>) {
        self.pass
            .as_mut()
            .expect("it outlasts its searches")
            .found(space, held.key, held.slot, sighting);
    }

    pub fn searched(&mut self) {
        self.pass.as_mut().expect("it outlasts its searches").searching -= 1;
    }

    pub fn complete(&mut self, cx: &mut Context, done: Done) {
        self.unit.as_mut().expect("a unit for each transfer").copies.complete(cx, done);
    }

    /// Returns whether it got anywhere.
    pub fn poll(&mut self, cx: &mut Context, space: &mut Space) -> bool {
        let Some(mut unit) = self.unit.take_if(|unit| !unit.copies.is_waiting()) else {
            return self.unit.is_none() && self.begin(cx, space);
        };
        unit.stage = match unit.stage {
            Stage::Reading => {
                self.mend(cx, space, &mut unit);
                Stage::Writing
            }
            Stage::Writing => {
                unit.copies.read_back(cx);
                Stage::ReadingBack
            }
            Stage::ReadingBack => {
                self.count_repairs(cx, &unit);
                self.note_unrescued(space, &unit);
                space.mending = None;
                return true;
            }
        };
        self.unit = Some(unit);
        true
    }

    fn begin(&mut self, cx: &mut Context, space: &mut Space) -> bool {
        let (first, mut wanted, purpose) = match (self.suspects.pop_front(), &mut self.pass) {
            (Some(suspect), _) => (suspect.slot.place, vec![suspect], Purpose::Suspect),
            (None, Some(pass)) if pass.searching == 0 => match pass.next(space) {
                Some(stretch) => stretch,
                None => return pass.refill(cx),
            },
            (None, _) => return false,
        };
        wanted.retain(|wanted| wanted.is_live(space));
        // Ending at a live block keeps clear of the records that are still being written.
        let Some(last) = wanted.last() else { return true };
        let donor = self.pass.as_ref().and_then(|pass| pass.donor).filter(|donor| match purpose {
            Purpose::Suspect => false,
            Purpose::FirstReading => {
                donor.is_leaving && wanted.iter().any(|it| it.slot.checksum.is_crc())
            }
            Purpose::SecondReading | Purpose::Header => true,
        });
        let copies = Copies::read(cx, first, (last.slot.place.0 - first.0 + 1) as usize, donor);
        space.mending = Some(cx.geometry().segment_of(first));
        self.unit = Some(Unit { copies, wanted, purpose, stage: Stage::Reading });
        true
    }

    /// Finds a good copy of each block that matters, and starts the writes.
    fn mend(&mut self, cx: &mut Context, space: &Space, unit: &mut Unit) {
        let (Unit { copies, wanted, purpose, .. }, mut ambiguous) = (unit, Vec::new());
        let mut pass = self.pass.as_mut().filter(|_| *purpose != Purpose::Suspect);
        if let Some(pass) = &mut pass {
            let later = pass.current.iter_mut().take(ENTRIES_MAX);
            let doubtful = pass
                .doubtful
                .iter_mut()
                .map(|(wanted, _)| wanted)
                .filter(|_| *purpose == Purpose::Header);
            find_headers(cx, copies, wanted.iter_mut().chain(later).chain(doubtful).collect());
            pass.doubtful
                .retain(|(wanted, purpose)| *purpose != Purpose::Header || !wanted.has_header);
        }
        for wanted in wanted.iter() {
            let at = (wanted.slot.place.0 - copies.first.0) as usize;
            let donated = copies.donated(at).filter(|_| wanted.trusts_donor());
            let choice =
                cx.key().choose(copies.of(at).chain(donated).cloned(), wanted.slot.checksum);
            if let Some(pass) = &mut pass {
                let segment = space.geometry.segment_of(wanted.slot.place);
                let Findings { blocks, damage, condemned, .. } = &mut pass.findings;
                let is_headerless =
                    !wanted.has_header && !cx.store.settings.omits(Safeguard::VerifyHeaders);
                match (&choice, *purpose) {
                    _ if !wanted.is_live(space) => {}
                    (_, Purpose::Header) if is_headerless => {
                        condemned.entry(segment).or_insert(1);
                        self.condemned.push((segment, None));
                    }
                    (_, Purpose::Header) => {}
                    (Choice::Good(_), _) => {
                        pass.doubtful.extend(is_headerless.then_some((*wanted, Purpose::Header)))
                    }
                    (Choice::Ambiguous(_), _) => damage.ambiguous.extend(wanted.sighting),
                    (Choice::None, Purpose::FirstReading) => {
                        pass.doubtful.push((*wanted, Purpose::SecondReading));
                        continue;
                    }
                    (Choice::None, _) => {
                        damage.lost.extend(wanted.sighting);
                        cx.counters().media_errors.add(1);
                    }
                }
                *blocks += u64::from(*purpose != Purpose::Header);
            }
            match choice {
                Choice::Good(page) => copies.good[at] = Some(page),
                Choice::Ambiguous(page) => ambiguous.push((at, page)),
                Choice::None => {}
            }
        }
        copies.repair(cx);
        if pass.is_some() && cx.chain.has_recruit() {
            let mut blocks = copies.good.clone();
            ambiguous.into_iter().for_each(|(at, page)| blocks[at] = Some(page));
            let given: Vec<usize> = (0..blocks.len()).filter(|&at| blocks[at].is_some()).collect();
            for pair in given.windows(2).filter(|pair| pair[1] - pair[0] <= GAP_BLOCKS_MAX) {
                // At a live place, the recruit may have the only good copy.
                let dead =
                    (pair[0] + 1..pair[1]).filter(|&at| !space.is_live(copies.first + at as u64));
                dead.for_each(|at| blocks[at] = copies.of(at).next().cloned());
            }
            copies.write(cx, Sides::Recruit, &blocks);
        }
    }

    /// The cleaner reads only trusted sides, so it cannot make up for a repair from a donor that fails.
    fn note_unrescued(&mut self, space: &Space, Unit { copies, wanted, purpose, .. }: &Unit) {
        let is_rescue = |pass: &&mut Pass| pass.donor.is_some_and(|donor| donor.is_leaving);
        let is_reading = matches!(purpose, Purpose::FirstReading | Purpose::SecondReading);
        if let Some(pass) = self.pass.as_mut().filter(is_rescue).filter(|_| is_reading) {
            let unmended = wanted.iter().filter(|it| {
                it.is_live(space) && copies.is_unmended((it.slot.place.0 - copies.first.0) as usize)
            });
            pass.findings.damage.lost.extend(unmended.filter_map(|it| it.sighting));
        }
    }

    fn count_repairs(&mut self, cx: &Context, unit: &Unit) {
        let segment = cx.geometry().segment_of(unit.copies.first);
        let mut pass = self.pass.as_mut().filter(|_| unit.purpose != Purpose::Suspect);
        for (member, repaired, failed) in
            unit.copies.outcomes().filter(|it| cx.members.devices.contains_key(&it.0))
        {
            let before = cx.counters().blocks_repaired.get();
            cx.counters().blocks_repaired.add(repaired);
            // A dying device must not flood the log.
            if (before + repaired).checked_ilog2() != before.checked_ilog2() {
                let name = cx.members.name(member);
                tracing::warn!(
                    "{name}: rewriting bad copies from a mirror; {} so far",
                    before + repaired
                );
            }
            self.condemned.extend((failed > 0).then_some((segment, Some(member))));
            if let Some(Pass { findings, .. }) = &mut pass {
                findings.repaired += repaired;
                if failed > 0 {
                    *findings.condemned.entry(segment).or_default() += failed;
                }
            }
        }
    }
}

/// Takes as good each header that names one of `blocks`, and notes that in those. Any other header
/// may be left from the segment's earlier life.
fn find_headers(cx: &Context, copies: &mut Copies, mut blocks: Vec<&mut Wanted>) {
    blocks.sort_by_key(|wanted| wanted.slot.place);
    let mut entries = Vec::new();
    for at in 0..copies.good.len() {
        let place = copies.first + at as u64;
        let header = copies.of(at).find(|page| {
            let (mut names_one, is_shared) =
                (false, copies.donated(at).is_some_and(|donated| **donated == ***page));
            if Header::decode(cx.key(), cx.geometry(), place, page, &mut entries).is_some() {
                for (entry, place) in record::with_places(place, &entries) {
                    let Ok(at) = blocks.binary_search_by_key(&place, |it| it.slot.place) else {
                        continue;
                    };
                    let Wanted { key, slot, has_header, is_on_donor, .. } = &mut *blocks[at];
                    let is_it =
                        (entry.key(), entry.checksum()) == (Some(*key), Some(slot.checksum));
                    (*has_header, names_one) = (*has_header || is_it, names_one || is_it);
                    *is_on_donor |= is_it && is_shared;
                }
            }
            names_one
        });
        copies.good[at] = header.cloned();
    }
}
