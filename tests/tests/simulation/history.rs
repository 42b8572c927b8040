//! Checks recorded transactions against the order of all commits.
//!
//! That order agrees with real time, which `workload` checks. A serializable transaction that wrote
//! must fit it at its commit, and any other at its beginning.

use std::ops::Range;

use skink_dataplane::{IoError, Isolation, TxHandle};

use crate::model::{Commit, Model, Run};
use crate::tally::Tally;
use crate::workload::Op;

#[derive(Debug)]
pub enum Step {
    Read(Run),
    Write(Run),
}

impl Step {
    pub fn run(&self) -> &Run {
        let (Self::Read(run) | Self::Write(run)) = self;
        run
    }
}

#[derive(Debug)]
pub struct Record {
    pub isolation: Isolation,
    /// Whether it marked all that it touched.
    pub marks: bool,
    pub handle: Option<TxHandle>,
    /// The last commit that it was told it sees.
    pub version: u64,
    /// Of its beginning, as for an [`Op`].
    pub after: u64,
    pub before: usize,
    pub steps: Vec<Step>,
    /// Its commit among the ops, if it had anything to write.
    pub commit: Option<usize>,
    pub result: Result<(), IoError>,
}

fn meet(a: &Run, b: &Run, grain: usize) -> bool {
    let widen = |Range { start, end }: Range<usize>| start / grain..end.div_ceil(grain);
    let (first, second) = (widen(a.sectors()), widen(b.sectors()));
    a.volume == b.volume && first.start < second.end && second.start < first.end
}

impl Record {
    pub fn new(isolation: Isolation, marks: bool, after: u64) -> Self {
        Self {
            isolation,
            marks,
            handle: None,
            version: 0,
            after,
            before: 0,
            steps: Vec::new(),
            commit: None,
            result: Ok(()),
        }
    }

    pub fn writes(&self) -> impl Iterator<Item = &Run> {
        self.steps.iter().filter(|step| matches!(step, Step::Write(_))).map(Step::run)
    }

    /// Whether running it alone on `model` gives the same reads.
    fn fits(&self, model: &Model) -> bool {
        self.steps.iter().enumerate().all(|(at, step)| {
            let Step::Read(read) = step else { return true };
            let own = |sector: usize| {
                self.steps[..at].iter().rev().find_map(|step| match step {
                    Step::Write(run) if run.volume == read.volume => {
                        run.tags.get(sector.checked_sub(run.first)?).copied()
                    }
                    _ => None,
                })
            };
            let stored = read.sectors().zip(model.get(read.volume, read.sectors()));
            stored.map(|(sector, tag)| own(sector).unwrap_or(tag)).eq(read.tags.iter().copied())
        })
    }

    /// Whether `edits` meet what its level guards, in units of `grain` sectors.
    fn meets(&self, edits: &[&Run], reads_too: bool, grain: usize) -> bool {
        let mut guarded =
            self.steps.iter().filter(|step| reads_too || matches!(step, Step::Write(_)));
        guarded.any(|step| edits.iter().any(|edit| meet(step.run(), edit, grain)))
    }
}

/// Something that took effect at `version` began after one commit and ended before some op began.
#[track_caller]
pub fn check_real_time(version: u64, after: u64, later: &[Op]) {
    assert!(version >= after, "version {version} misses commit {after}, which had completed");
    assert!(
        later.iter().filter_map(|op| op.version).all(|it| it > version),
        "version {version} sees the future"
    );
}

pub fn check(start: &Model, commits: &[Commit], ops: &[Op], records: &[Record], tally: &mut Tally) {
    // Whether those after a device's failure took effect is open.
    let in_doubt =
        ops.iter().filter(|op| op.result != Some(Ok(()))).filter_map(|op| op.version).min();
    let mut points = Vec::new();
    for record in records
        .iter()
        .filter(|it| it.handle.is_some() && in_doubt.is_none_or(|first| it.version < first))
    {
        check_real_time(record.version, record.after, &ops[record.before..]);
        points.push((record.version, record));
        let serializable = record.isolation == Isolation::Serializable;
        let end = record.commit.and_then(|index| ops[index].version);
        let meanwhile = commits
            .iter()
            .filter(|(it, _)| (record.version + 1..end.unwrap_or(u64::MAX)).contains(it));
        let meanwhile: Vec<_> = meanwhile.flat_map(|(_, edits)| edits).collect();
        if record.result == Err(IoError::Conflict) {
            assert!(record.commit.is_some(), "one that wrote nothing lost a conflict: {record:?}");
            assert!(
                record.meets(&meanwhile, serializable, if record.marks { 1 } else { 8 }),
                "a false conflict: {record:?}"
            );
        }
        let Some(end) = end else { continue };
        assert!(
            !record.meets(&meanwhile, false, 1),
            "isolation is broken: an update was lost to {record:?}"
        );
        points.extend(serializable.then_some((end - 1, record)));
        tally.add(if serializable { "serializable commits" } else { "snapshot commits" }, 1);
        tally.add("merges", record.meets(&meanwhile, false, 8).into());
        tally.add("old versions read", record.meets(&meanwhile, true, 1).into());
    }
    points.sort_by_key(|&(version, _)| version);
    let (mut model, mut commits) = (start.clone(), commits.iter().peekable());
    for (version, record) in points {
        std::iter::from_fn(|| commits.next_if(|(it, _)| *it <= version))
            .for_each(|(_, edits)| model.apply(edits));
        assert!(
            record.fits(&model),
            "isolation is broken: version {version} does not explain {record:?}"
        );
    }
}
