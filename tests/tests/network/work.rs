//! What hosts ask for, the commands that carry it, and what their answers must be.

use std::iter::repeat;

use fastrand::Rng;
use skink_dataplane::{Begun, Intent, IntentKind, Intents, Isolation, Op, Tick};
use skink_drivers::nvme::{Command, Status, nvm};
use skink_nvmf::target::IN_CAPSULE_BYTES;
use skink_nvmf::vendor;

use crate::model::{self, Extent, Moment, VOLUMES, WriteId};
use crate::queue::{Answer, Delivery, Queue};
use crate::world::Scene;

/// The most commands that one piece of work has in flight.
pub const COMMANDS_MAX: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    /// With its data in its capsule.
    Write,
    /// With an R2T.
    SolicitedWrite,
    Zero,
    Discard,
    Compare,
    CompareAndWrite,
    Transaction,
    Flush,
}

impl Kind {
    pub fn any(rng: &mut Rng) -> Self {
        use Kind::*;
        let rare = [Zero, Discard, Compare, CompareAndWrite, CompareAndWrite, Transaction, Flush];
        match rng.u8(..10) {
            0..3 => Read,
            3..6 => Write,
            6 => SolicitedWrite,
            _ => rng.choice(rare).unwrap(),
        }
    }

    pub fn bytes_max(self) -> usize {
        match self {
            Self::Write => IN_CAPSULE_BYTES,
            Self::Transaction => IN_CAPSULE_BYTES + (64 << 10),
            _ => 1 << 20,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Work {
    pub kind: Kind,
    pub extent: Extent,
}

impl Work {
    /// Most begin near the volume's start, so that they meet.
    pub fn new(rng: &mut Rng, kind: Kind, volume: usize, bytes: usize) -> Self {
        let (size, blocks) = VOLUMES[volume];
        let count = (bytes.min(kind.bytes_max()).div_ceil(size) as u64).min(blocks);
        let last = if rng.u8(..4) == 0 { blocks - count } else { 40.min(blocks - count) };
        let first = rng.u64(..=last);
        Self { kind, extent: Extent { volume, blocks: first..first + count } }
    }

    pub fn any(rng: &mut Rng, volume: usize) -> Self {
        let most = [4096, 4096, 16 << 10, 16 << 10, 40 << 10, 160 << 10][rng.usize(..6)];
        let most = if rng.u8(..40) == 0 { 1 << 20 } else { most };
        let (kind, bytes) = (Kind::any(rng), rng.usize(1..=most));
        Self::new(rng, kind, volume, bytes)
    }
}

/// Work that has been sent.
#[derive(Debug)]
pub struct Job {
    pub work: Work,
    pub sent_at: Tick,
    pub write: Option<WriteId>,
    token: u64,
    sent: Moment,
    expected: Vec<WriteId>,
    is_damaged: bool,
    /// It is a pair with one half in its capsule, which the target may refuse for now.
    is_mixed: bool,
    unanswered: usize,
    /// The first that tells why it failed.
    status: Status,
}

impl Job {
    pub fn start(scene: &mut Scene, queue: &mut Queue, token: u64, work: Work) -> Self {
        let (Scene { rng, model, .. }, extent) = (&mut *scene, &work.extent);
        let (nsid, first, count) =
            (extent.volume as u32 + 1, extent.blocks.start, extent.blocks.clone().count() as u32);
        let on =
            |opcode, flags| Command { flags, ..Command::on_blocks(opcode, nsid, first, count) };
        let (sent, is_durable) = (model.tick(), rng.u8(..10) == 0);
        let durably = |it: Command| Command {
            cdw12: (it.cdw12.get() | if is_durable { nvm::FUA } else { 0 }).into(),
            ..it
        };
        let is_damaged =
            matches!(work.kind, Kind::Write | Kind::SolicitedWrite | Kind::CompareAndWrite)
                && queue.framing.data_digest
                && rng.u8(..30) == 0;
        let mut any_way = |is_damaged| Delivery {
            in_capsule: extent.len() <= IN_CAPSULE_BYTES && rng.u8(..3) > 0,
            is_damaged,
        };
        let (mut write, mut expected, mut unanswered) = (None, Vec::new(), 1);
        let mut is_mixed = false;
        let plain = Delivery { in_capsule: true, is_damaged: false };
        match work.kind {
            Kind::Read => queue.submit(token, on(nvm::READ, 0), &[], extent.len(), plain),
            Kind::Write | Kind::SolicitedWrite => {
                let id = *write.insert(model.send(extent, false, is_durable));
                let how = Delivery { in_capsule: work.kind == Kind::Write, is_damaged };
                queue.submit(
                    token,
                    durably(on(nvm::WRITE, 0)),
                    &model::data(extent, repeat(id)),
                    0,
                    how,
                );
            }
            Kind::Zero => {
                write = Some(model.send(extent, true, is_durable));
                queue.submit(token, durably(on(nvm::WRITE_ZEROES, 0)), &[], 0, plain);
            }
            Kind::Discard => {
                write = Some(model.send(extent, true, false));
                let range = [&[0; 4][..], &count.to_le_bytes(), &first.to_le_bytes()].concat();
                let command = Command::new(nvm::DATASET_MANAGEMENT, nsid, [0, nvm::DEALLOCATE, 0]);
                queue.submit(token, command, &range, 0, any_way(false));
            }
            Kind::Compare | Kind::CompareAndWrite => {
                expected = model.latest(extent);
                let flags = if work.kind == Kind::Compare { 0 } else { Command::FUSE_FIRST };
                let old = model::data(extent, expected.iter().copied());
                let way = any_way(false);
                queue.submit(token, on(nvm::COMPARE, flags), &old, 0, way);
                if work.kind == Kind::CompareAndWrite {
                    let id = *write.insert(model.send(extent, false, is_durable));
                    let (command, new) =
                        (on(nvm::WRITE, Command::FUSE_SECOND), model::data(extent, repeat(id)));
                    let other_way = any_way(is_damaged);
                    queue.submit(token, durably(command), &new, 0, other_way);
                    is_mixed = way.in_capsule != other_way.in_capsule;
                    unanswered = 2;
                }
            }
            Kind::Transaction => {
                _ = submit_op(queue, token, &Op::Begin { isolation: Isolation::Snapshot })
            }
            Kind::Flush => {
                queue.submit(token, Command::new(nvm::FLUSH, nsid, [0; 3]), &[], 0, plain)
            }
        }
        let (sent_at, status) = (scene.now, Status::SUCCESS);
        Self {
            work,
            sent_at,
            write,
            token,
            sent,
            expected,
            is_damaged,
            is_mixed,
            unanswered,
            status,
        }
    }

    fn commit(&mut self, scene: &mut Scene, queue: &mut Queue, begun: &[u8]) {
        let (Begun { handle, version }, extent) =
            (Begun::decode(begun).unwrap(), &self.work.extent);
        let id = *self.write.insert(scene.model.send(extent, false, true));
        let volume = scene.volumes[extent.volume];
        let list = vec![Intent { kind: IntentKind::Overwrite, volume, bytes: extent.bytes() }];
        let data = &model::data(extent, repeat(id));
        let intents = Intents { isolation: Isolation::Snapshot, version, list, stamp: None, data };
        self.unanswered =
            submit_op(queue, self.token, &Op::Commit { handle, intents: intents.encode() });
    }

    /// Returns whether that was its last answer.
    pub fn take(&mut self, scene: &mut Scene, queue: &mut Queue, answer: &Answer) -> bool {
        if answer.opcode == vendor::opcode::BEGIN {
            assert_eq!(answer.status, Status::SUCCESS);
            self.commit(scene, queue, &answer.data);
            return false;
        }
        if matches!(self.status, Status::SUCCESS | Status::FUSED_FAILED)
            && answer.status != Status::SUCCESS
        {
            self.status = answer.status;
        }
        self.unanswered -= 1;
        if self.unanswered == 0 {
            self.finish(scene, &answer.data);
        }
        self.unanswered == 0
    }

    fn finish(&self, scene: &mut Scene, data: &[u8]) {
        let (Work { kind, extent }, succeeded) = (&self.work, self.status == Status::SUCCESS);
        let has_run = self.status != Status::TRANSIENT_TRANSPORT_ERROR;
        let compares = !self.expected.is_empty() && has_run;
        match self.status {
            Status::SUCCESS if !self.is_damaged => scene.count(kind_name(*kind)),
            Status::TRANSIENT_TRANSPORT_ERROR if self.is_damaged => scene.count("bad digests"),
            Status::TRANSIENT_TRANSPORT_ERROR if self.is_mixed => scene.count("pairs refused"),
            Status::COMPARE_FAILURE if compares => scene.count("mismatches"),
            _ => panic!("a wrong status: {self:?}"),
        }
        let model = &mut scene.model;
        match self.write {
            Some(write) if succeeded => model.acknowledge(write),
            Some(write) => model.fail(write),
            None => {}
        }
        if compares {
            model.compare(extent, self.sent, &self.expected, succeeded);
        }
        match kind {
            Kind::Read => model.read(extent, self.sent, data),
            Kind::CompareAndWrite if succeeded => model.swap(extent, &self.expected),
            Kind::Flush => return model.flush(self.sent),
            _ => {}
        }
        if has_run {
            let bytes = if matches!(kind, Kind::Zero | Kind::Discard) { 0 } else { extent.len() };
            scene.ledgers[extent.volume].answer(bytes, self.sent_at, scene.now);
        }
    }
}

fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Read => "reads",
        Kind::Write => "writes in capsules",
        Kind::SolicitedWrite => "solicited writes",
        Kind::Zero | Kind::Discard => "discards",
        Kind::Compare => "compares",
        Kind::CompareAndWrite => "fused pairs",
        Kind::Transaction => "transactions",
        Kind::Flush => "flushes",
    }
}

/// Returns how many commands it takes.
fn submit_op(queue: &mut Queue, token: u64, op: &Op) -> usize {
    let (parts, how) = (vendor::parts(op), Delivery { in_capsule: true, is_damaged: false });
    parts
        .iter()
        .for_each(|part| queue.submit(token, part.command, part.data, part.read_bytes, how));
    parts.len()
}
