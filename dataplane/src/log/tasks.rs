//! Scrubs, upgrades, and changes to the store's devices: one at a time, while the store serves.
//!
//! Nothing on disk depends on a task until its last step, which is one change to the labels. A
//! crash before that leaves the store as it was.

use std::sync::Arc;

use skink_drivers::{Device, Queue};

use super::checkpointer::Promise;
use super::pass::{Donor, Findings, Pass};
use super::reclaimer::Fence;
use super::space::Use;
use super::{Log, Parts};
use crate::chain::Queues;
use crate::context::Context;
use crate::error::{IoError, TaskError};
use crate::format::label::Features;
use crate::format::link::{Link, Side};
use crate::handle::{Reply, Turn};
use crate::numbers::{BLOCK_BYTES, MemberId, SegmentId, Sequence};
use crate::offline::check::ScrubReport;
use crate::settings::Safeguard;
use crate::status::TaskStatus;
use crate::topology::Array;

/// A device that has been labelled, with a queue for each core.
pub(crate) struct Newcomer {
    pub member: MemberId,
    pub device: Arc<dyn Device>,
    pub queues: Vec<Box<dyn Queue>>,
}

pub(crate) enum Job {
    Scrub,
    /// A scrub, and then the rewriting of all that format 1 has left.
    Upgrade,
    /// A scrub of one link, with a stale side of it as a further source of good copies.
    Rescue {
        old: MemberId,
        queue: Option<Box<dyn Queue>>,
    },
    Replace {
        old: MemberId,
        new: Newcomer,
        force: bool,
    },
    Add(Array<Newcomer>),
    /// The link that has this device.
    Remove(MemberId),
}

enum Phase {
    Starting,
    /// Waits for the records, of the tail and of the body, that the recruit has missed.
    Settling(Sequence, Sequence),
    Mending,
    /// Waits for the cleaner to empty the segments that the pass has condemned.
    Evacuating,
    /// Waits until the journal has been written anew.
    Sweeping,
    /// After these, no recovery and no read needs a block that the pass found dead.
    Sealing(Promise, Fence),
    /// Whether the journal has been made to shrink to the smaller store's allowance.
    Emptying(bool),
    Labelling,
}

pub(crate) struct Task {
    job: Job,
    phase: Phase,
    findings: Findings,
    total_blocks: u64,
    /// The condemned segments that could not be emptied.
    stuck: u64,
    /// For an upgrade, those that it also has to move.
    old_blocks: u64,
    turn: Turn,
    answer: Reply<Result<ScrubReport, TaskError>>,
}

impl Task {
    pub fn new(job: Job, turn: Turn, answer: Reply<Result<ScrubReport, TaskError>>) -> Self {
        let (phase, findings) = (Phase::Starting, Findings::default());
        Self { job, phase, findings, total_blocks: 0, stuck: 0, old_blocks: 0, turn, answer }
    }

    /// The segments that it has to go through.
    fn scope(&self, cx: &Context) -> std::ops::Range<SegmentId> {
        match self.job {
            Job::Scrub | Job::Upgrade => SegmentId(0)..cx.geometry().end,
            Job::Replace { old: member, .. }
            | Job::Rescue { old: member, .. }
            | Job::Remove(member) => {
                cx.geometry().link_with(member).map(Link::range).unwrap_or_default()
            }
            Job::Add(_) => Default::default(),
        }
    }

    fn donor(&self, cx: &Context) -> Option<Donor> {
        let (old, member, is_leaving) = match &self.job {
            Job::Rescue { old, .. } => (*old, *old, true),
            Job::Replace { old, new, .. } => (*old, new.member, false),
            _ => return None,
        };
        let column = cx.geometry().link_with(old)?.column_of(old)?;
        (!cx.store.settings.omits(Safeguard::RescueFromStaleSides)).then_some(Donor {
            member,
            column,
            is_leaving,
        })
    }

    fn live_blocks(&self, cx: &Context, parts: &Parts) -> u64 {
        parts.space.segments(self.scope(cx)).iter().map(|segment| u64::from(segment.live)).sum()
    }
}

/// Each core's queues to `newcomers`, which have those of the last cores left.
fn deal_queues<'a>(cx: &Context, newcomers: impl Iterator<Item = &'a mut Newcomer>) -> Vec<Queues> {
    let mut dealt: Vec<Queues> = (0..cx.store.settings.cores).map(|_| Vec::new()).collect();
    for newcomer in newcomers {
        for (queues, queue) in dealt.iter_mut().rev().zip(newcomer.queues.drain(..)) {
            queues.push((newcomer.member, queue));
        }
    }
    dealt
}

type Step = Result<Option<Phase>, TaskError>;

impl Log {
    pub fn start_task(&mut self, task: Box<Task>) {
        self.task = Some(task);
    }

    pub(super) fn task_status(&self, cx: &Context) -> Option<TaskStatus> {
        let task = self.task.as_ref()?;
        let read = task.findings.blocks + self.mender.blocks_done();
        let (name, done) = match task.job {
            Job::Scrub => ("scrub", read),
            Job::Upgrade => (
                "upgrade",
                read + task.old_blocks.saturating_sub(self.parts.space.blocks_with_crcs()),
            ),
            Job::Replace { .. } | Job::Rescue { .. } => ("device replace", read),
            Job::Add(_) => ("link add", 0),
            Job::Remove(_) => {
                ("link remove", task.total_blocks.saturating_sub(task.live_blocks(cx, &self.parts)))
            }
        };
        let (done, total) = (done * BLOCK_BYTES, task.total_blocks.max(done) * BLOCK_BYTES);
        Some(TaskStatus { name: name.to_owned(), done, total })
    }

    /// Returns whether it got anywhere.
    pub(super) fn poll_task(&mut self, cx: &mut Context) -> bool {
        let Some(mut task) = self.task.take() else { return false };
        let result = match (self.objection(cx), &task.phase) {
            (Some(IoError::ReadOnly), _) => Err(IoError::ReadOnly.into()),
            (_, Phase::Labelling) if self.labeller.is_current(cx) => Ok(()),
            (Some(error), Phase::Mending) if self.mender.take_pass(true).is_some() => {
                Err(error.into())
            }
            (Some(error), phase) if !matches!(phase, Phase::Mending | Phase::Labelling) => {
                Err(error.into())
            }
            _ => match self.step(cx, &mut task) {
                Err(error) => Err(error),
                Ok(next) => {
                    let progress = next.map(|phase| task.phase = phase).is_some();
                    self.task = Some(task);
                    return progress;
                }
            },
        };
        cx.chain.dismiss_guests();
        self.plan_for(cx, None);
        let Task {
            findings: Findings { blocks, repaired, damage, condemned },
            stuck,
            job,
            turn,
            answer,
            ..
        } = *task;
        let (bad, segments_moved) =
            (damage.ranges(self.registrar.newest()), condemned.len() as u64 - stuck);
        drop((job, turn));
        answer.send(result.map(|()| ScrubReport {
            blocks,
            repaired,
            bad,
            segments_moved,
            segments_stuck: stuck,
        }));
        true
    }

    fn objection(&self, cx: &Context) -> Option<IoError> {
        let stopped = self.closing.is_some().then_some(IoError::Stopped);
        cx.store.read_only().map(|_| IoError::ReadOnly).or(stopped)
    }

    /// Fits the reserves and the limits to the chain as it is, less the link that is `leaving`.
    fn plan_for(&mut self, cx: &Context, leaving: Option<&Link>) {
        // A link that the labels may never get must not be written to.
        if cx.store.read_only().is_none() {
            self.parts.space.reshape(cx.geometry(), leaving);
            self.checkpointer.resize(cx, &self.parts.space.planned);
            self.cleaner.reshape(cx);
            cx.store.capacity.set(self.parts.space.capacity_blocks() * BLOCK_BYTES);
        }
    }

    fn step(&mut self, cx: &mut Context, task: &mut Task) -> Step {
        if let Job::Replace { new, .. } = &task.job
            && !matches!(task.phase, Phase::Starting | Phase::Labelling)
            && !cx.chain.has_recruit()
        {
            if matches!(task.phase, Phase::Mending) && self.mender.take_pass(true).is_none() {
                return Ok(None);
            }
            return Err(TaskError::RecruitFailed { device: new.device.name().to_owned() });
        }
        let Parts { appender, compactor, sweeper, journal, flusher, rest_flusher, space, .. } =
            &mut self.parts;
        Ok(match task.phase {
            Phase::Starting => return self.begin(cx, task),
            Phase::Settling(tail, body)
                if appender.applied >= tail && compactor.applied >= body =>
            {
                flusher.request_through(tail);
                if appender.flushed < tail {
                    return Ok(None);
                }
                // The recruit will lack dead records. This one tells salvage that the gaps are no tear.
                self.scribe.start(self.registrar.current());
                sweeper.hurry_past(journal.end());
                let mut pass = Pass::new(task.scope(cx), task.donor(cx));
                if matches!(task.job, Job::Scrub | Job::Upgrade) {
                    pass.seek_lost(cx);
                }
                self.mender.start(pass);
                Some(Phase::Mending)
            }
            Phase::Mending => self.mender.take_pass(false).map(|findings| {
                task.findings = findings;
                if matches!(task.job, Job::Upgrade) {
                    for id in space.with_crcs().collect::<Vec<_>>() {
                        space.evacuate(id);
                        task.findings.condemned.entry(id).or_default();
                    }
                    self.cleaner.reshape(cx);
                }
                Phase::Evacuating
            }),
            Phase::Evacuating => self.evacuate(cx, task),
            Phase::Sweeping if !sweeper.is_hurrying() => {
                // So that the checkpoint flushes the recruit, and finds out if it has died meanwhile.
                if let Job::Replace { old, .. } = task.job {
                    rest_flusher.wrote(cx.geometry().link_with(old).map(Link::id));
                }
                Some(Phase::Sealing(self.checkpointer.request(), self.reclaimer.request_fence()))
            }
            Phase::Sealing(promise, fence)
                if self.checkpointer.has_kept(promise) && self.reclaimer.has_passed(fence) =>
            {
                return self.conclude(cx, task);
            }
            Phase::Emptying(swept) => return self.empty(cx, swept),
            _ => None,
        })
    }

    fn begin(&mut self, cx: &mut Context, task: &mut Task) -> Step {
        task.total_blocks = task.live_blocks(cx, &self.parts);
        match &mut task.job {
            Job::Scrub => {}
            Job::Upgrade => {
                task.old_blocks = self.parts.space.blocks_with_crcs();
                task.total_blocks += task.old_blocks;
            }
            Job::Rescue { old, queue } => {
                cx.chain.admit_donor(*old, queue.take().expect("it begins once"))
            }
            Job::Replace { old, .. } if cx.geometry().cache == Some(*old) => {
                return self.conclude(cx, task);
            }
            Job::Replace { old, new, .. } => {
                let link = cx.members.geometry.link_with(*old).ok_or(TaskError::NoMember)?;
                let column = link.column_of(*old).expect("it is in this link");
                let queue = new.queues.pop().expect("one for each core");
                cx.chain.recruit(new.member, queue, link.id(), column);
            }
            Job::Add(devices) => {
                let queues = deal_queues(cx, devices.0.iter_mut().flatten());
                self.labeller.reshape(cx, queues, |members| {
                    devices.iter().for_each(|new| members.admit(new.member, new.device.clone()));
                    let link = members
                        .geometry
                        .new_link(&devices.map(|new| (new.member, new.device.blocks())));
                    members.geometry.links.push(link);
                });
                return Ok(Some(Phase::Labelling));
            }
            Job::Remove(member) => return self.begin_removal(cx, *member),
        }
        Ok(Some(Phase::Settling(self.parts.appender.last(), self.parts.compactor.last())))
    }

    /// Waits while the cleaner can get anywhere with the condemned segments.
    fn evacuate(&mut self, cx: &Context, task: &mut Task) -> Option<Phase> {
        let Parts { appender, space, .. } = &self.parts;
        let is_left = |id: &SegmentId| space.evacuees().contains(id);
        let is_hopeful = |id: &SegmentId| is_left(id) && space.segment(*id).failures < 2;
        let lacks_room = self.cleaner.is_fruitless()
            && space.headroom() < 0
            && space.retiring() == 0
            && appender.is_settled();
        let first_left = space
            .evacuees()
            .iter()
            .find(|id| task.findings.condemned.contains_key(id) && is_hopeful(id));
        if first_left.is_some() && (!lacks_room || self.cleaner.is_working()) {
            return None;
        }
        for (id, &copies) in &task.findings.condemned {
            task.stuck += u64::from(is_left(id));
            let repaired = if is_left(id) { 0 } else { copies };
            task.findings.repaired += repaired;
            cx.counters().blocks_repaired.add(repaired);
        }
        Some(Phase::Sweeping)
    }

    /// Rewrites the labels, with the recruit in its seat if there is one.
    fn conclude(&mut self, cx: &mut Context, task: &mut Task) -> Step {
        let Job::Replace { old, new, force } = &mut task.job else {
            let is_upgraded = matches!(task.job, Job::Upgrade) && task.stuck == 0;
            self.labeller.reshape(cx, Vec::new(), |members| {
                if is_upgraded {
                    members.geometry.features.remove(Features::FORMAT_1);
                }
            });
            return Ok(Some(Phase::Labelling));
        };
        // The old device may yet give up those blocks, to patience or to other tools.
        if task.findings.damage.blocks() > 0 && cx.members.devices.contains_key(old) && !*force {
            return Err(TaskError::BadBlocks { blocks: task.findings.damage.blocks() });
        }
        let queues = deal_queues(cx, std::iter::once(&mut *new));
        self.labeller.reshape(cx, queues, |members| {
            match members.geometry.side_mut(*old) {
                Some(side) => *side = Side { member: new.member, stale: false },
                None => members.geometry.cache = Some(new.member),
            }
            members.devices.remove(old);
            members.admit(new.member, new.device.clone());
        });
        Ok(Some(Phase::Labelling))
    }

    fn begin_removal(&mut self, cx: &Context, member: MemberId) -> Step {
        let mut without = cx.geometry().clone();
        let at = without.links.iter().position(|link| link.column_of(member).is_some());
        let link = without.links.remove(at.ok_or(TaskError::NoMember)?);
        let blocks = cx
            .store
            .charged(self.parts.space.live_blocks() + self.parts.appender.undispatched_writes, 0);
        if without.links.is_empty() {
            return Err(TaskError::LastLink);
        }
        if blocks >= without.usable_blocks()
            || self.registrar.newest().encoded_bytes() > without.catalog_bytes_max()
        {
            return Err(TaskError::NoRoom);
        }
        if !without.is_sound() {
            return Err(TaskError::TooLittleLeft);
        }
        self.plan_for(cx, Some(&link));
        Ok(Some(Phase::Emptying(false)))
    }

    /// The cleaner moves the data. This moves the tail and the journal, and sees when all is gone.
    fn empty(&mut self, cx: &mut Context, swept: bool) -> Step {
        let Parts { appender, journal, space, sweeper, compactor, .. } = &mut self.parts;
        let has_room = space.headroom() >= 0;
        let leaves = |ids: &[SegmentId; 2]| ids.iter().any(|&id| space.is_leaving(id));
        let quiet = self.checkpointer.is_idle() && !sweeper.is_hurrying();
        if leaves(&[appender.tail().segment, appender.tail().next]) && has_room {
            if appender.has_room() && space.spare() > 0 {
                appender.skip_segment(cx, space);
                return Ok(Some(Phase::Emptying(swept)));
            }
        } else if journal.pairs().next_back().is_some_and(leaves) && has_room {
            return Ok(journal.pad().then_some(Phase::Emptying(swept)));
        } else if quiet && (!swept || has_room && journal.pairs().any(leaves)) {
            sweeper.hurry_past(journal.end());
            return Ok(Some(Phase::Emptying(true)));
        } else if quiet
            && !self.cleaner.is_working()
            && space.retiring() == 0
            && compactor.is_idle()
        {
            let segments = space.segments(space.leaving());
            if segments.iter().any(|segment| segment.used_as == Use::Sealed && segment.failures > 1)
            {
                return Err(TaskError::StuckLink);
            }
            if !has_room && self.cleaner.is_fruitless() && appender.is_settled() {
                return Err(TaskError::NoRoom);
            }
        }
        let leaving = space.leaving();
        if !swept
            || !has_room
            || space.left_to_empty() > 0
            || space
                .segments(leaving.clone())
                .iter()
                .any(|segment| !matches!(segment.used_as, Use::Free | Use::Defective))
        {
            return Ok(None);
        }
        self.labeller.reshape(cx, Vec::new(), |members| {
            let gone = members.geometry.links.extract_if(.., |link| link.range() == leaving).next();
            gone.iter()
                .flat_map(Link::all_trusted)
                .for_each(|member| _ = members.devices.remove(&member));
        });
        self.plan_for(cx, None);
        Ok(Some(Phase::Labelling))
    }
}
