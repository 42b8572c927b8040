//! Issues random requests from every core at once, and checks what they returned.

use fastrand::Rng;
use skink_dataplane::{IoError, Port, Request, Volume};

use crate::machine::Machine;
use crate::model::{Commit, Model, Run, SECTOR, SELF_CHECKED, Tag, bytes_of, tags_of};

/// The pages that one request may need.
pub const REQUEST_PAGES_MAX: usize = 2 * 82;
pub const DEPTH_MAX: usize = 16;

#[derive(Debug, Default)]
pub struct Op {
    /// What it changes, at once.
    pub edits: Vec<Run>,
    /// What a commit expects to find, or what a read found.
    pub seen: Option<Run>,
    pub is_read: bool,
    /// Whether its zeros are written as data, and not discarded.
    pub writes_zeros: bool,
    pub transactional: bool,
    pub durable: bool,
    /// The newest commit that had been acknowledged when it began.
    pub after: u64,
    /// How many requests had begun when it ended.
    pub before: usize,
    pub version: Option<u64>,
    pub result: Option<Result<(), IoError>>,
}

/// The newest commits that a kill, and a power cut, must keep.
#[derive(Clone, Copy, Debug, Default)]
pub struct Promised {
    pub acknowledged: u64,
    pub durable: u64,
}

pub struct Workload {
    pub rng: Rng,
    pub ops: Vec<Op>,
    pub in_flight: usize,
    pub promised: Promised,
    /// What the volumes would hold if commits took effect in the order of their submission.
    pub guess: Model,
    last_tag: Tag,
    flush_one_in: u32,
    /// Most requests go to this fraction of a volume.
    hot: f64,
    largest_blocks: usize,
    /// How often, in eight writes, the data is zeros, repeats other data, or carries its own CRC.
    pub oddities: [u8; 3],
}

impl Workload {
    pub fn new(mut rng: Rng) -> Self {
        Self {
            flush_one_in: [5, 50, 5000][rng.usize(..3)],
            hot: [0.01, 0.2, 1.0, 1.0][rng.usize(..4)],
            largest_blocks: [2, 12, 80][rng.usize(..3)],
            oddities: [[0, 0, 0], [1, 1, 1], [0, 0, 7], [3, 3, 0]][rng.usize(..4)],
            rng,
            ops: Vec::new(),
            in_flight: 0,
            promised: Promised::default(),
            guess: Model::default(),
            last_tag: 0,
        }
    }

    /// Zeros, over a random range of up to `blocks`.
    pub fn range(&mut self, volume: &Volume, blocks: usize) -> Run {
        let grain = if self.rng.u8(..4) == 0 { 1 } else { 8 };
        let size = (volume.size / SECTOR) as usize / grain;
        let length = self.rng.usize(1..=(blocks * 8 / grain).min(size));
        let reach = if self.rng.u8(..8) == 0 { 1.0 } else { self.hot };
        let first = self.rng.usize(..=((size - length) as f64 * reach) as usize);
        Run { volume: volume.id, first: first * grain, tags: vec![0; length * grain] }
    }

    pub fn tag(&mut self, mut run: Run) -> Run {
        let kind = if self.rng.u8(..8) < self.oddities[2] { SELF_CHECKED } else { 0 };
        run.tags.fill_with(|| {
            self.last_tag += 1;
            self.last_tag | kind
        });
        run
    }

    /// Like `tag`, but it need not be unique.
    fn fill(&mut self, mut run: Run) -> Run {
        match self.rng.u8(..8).checked_sub(self.oddities[0]) {
            None => {}
            Some(rest) if rest < self.oddities[1] => {
                run.tags.fill(SELF_CHECKED - self.rng.u32(1..3))
            }
            Some(_) => return self.tag(run),
        }
        run
    }

    fn choose(&mut self, volumes: &[Volume]) -> Op {
        let mut op = Op { after: self.promised.acknowledged, ..Op::default() };
        op.durable = self.rng.u32(..self.flush_one_in) == 0;
        if op.durable && self.rng.bool() {
            return op;
        }
        let volume = &volumes[self.rng.usize(..volumes.len())];
        let blocks = if self.rng.bool() { 1 } else { self.largest_blocks };
        let run = self.range(volume, blocks);
        match if volume.origin.is_some() { 0 } else { self.rng.u8(..100) } {
            0..30 => return Op { seen: Some(run), is_read: true, durable: false, ..op },
            30..34 => op.edits.push(run),
            34 if self.rng.u8(..8) == 0 => op.edits.push(self.range(volume, 1000)),
            35..41 => {
                let tags = self.guess.get(run.volume, run.sectors()).collect();
                op.seen = Some(Run { tags, ..run.clone() });
                op.seen.as_mut().unwrap().tags[0] ^= Tag::from(self.rng.u8(..4) == 0);
                op.edits.push(self.tag(run));
            }
            41..45 => {
                let writable = volumes.iter().filter(|volume| volume.origin.is_none());
                let runs: Vec<Run> = writable.map(|volume| self.range(volume, 4)).collect();
                op.edits = runs
                    .into_iter()
                    .map(|run| if self.rng.u8(..4) == 0 { run } else { self.tag(run) })
                    .collect();
            }
            _ => (op.edits, op.writes_zeros) = (vec![self.fill(run)], true),
        }
        op
    }

    pub fn submit(&mut self, machine: &mut Machine, volumes: &[Volume]) {
        let mut op = self.choose(volumes);
        let core = self.rng.usize(..machine.cores.len());
        let mut port = machine.cores[core].port();
        let mut request = port.request(self.ops.len() as u64);
        request.durable = op.durable;
        if let Some(run) = op.seen.as_ref().filter(|_| op.is_read) {
            port.read(request, run.volume, run.bytes());
        } else {
            op.seen.iter().for_each(|run| expect(&mut port, &mut request, run));
            for run in &op.edits {
                match run.tags[0] {
                    0 if !op.writes_zeros => port.zero(&mut request, run.volume, run.bytes()),
                    _ => port.copy_in(
                        &mut request,
                        run.volume,
                        run.bytes().start,
                        &bytes_of(&run.tags),
                    ),
                }
                op.durable |= volumes.iter().any(|volume| volume.id == run.volume && volume.sync);
            }
            port.commit(request);
            self.guess.apply(&op.edits);
        }
        self.ops.push(op);
        self.in_flight += 1;
    }

    /// `claim` takes the answers to others' requests.
    pub fn collect(&mut self, machine: &mut Machine, mut claim: impl FnMut(&Request) -> bool) {
        for core in &mut machine.cores {
            let mut port = core.port();
            while let Some(request) = port.completion() {
                if !claim(&request) {
                    self.complete(request.token as usize, &request);
                    self.in_flight -= 1;
                }
                port.recycle(request);
            }
        }
    }

    fn complete(&mut self, index: usize, request: &Request) {
        self.finish(index, request.result(), request.version().map(|version| version.0));
        if let Op { is_read: true, result: Some(Ok(())), seen: Some(run), .. } =
            &mut self.ops[index]
        {
            let tags: Vec<_> =
                request.data().flat_map(|(page, part)| tags_of(&page[part])).collect();
            assert_eq!(tags.len(), run.tags.len());
            run.tags = tags;
        }
    }

    pub fn finish(&mut self, index: usize, result: Result<(), IoError>, version: Option<u64>) {
        let before = self.ops.len();
        let op = &mut self.ops[index];
        (op.result, op.before, op.version) = (Some(result), before, version);
        if result.is_ok() && !op.is_read {
            let version = op.version.unwrap_or(op.after);
            assert!(op.edits.is_empty() || version > op.after, "commits are out of order");
            self.promised.acknowledged = self.promised.acknowledged.max(version);
            if op.durable {
                self.promised.durable = self.promised.durable.max(version);
            }
        }
    }
}

fn expect(port: &mut Port<'_>, request: &mut Request, run: &Run) {
    let padded = [vec![0; run.first % 8 * SECTOR as usize], bytes_of(&run.tags)].concat();
    let pages = padded.chunks(4096).map(|chunk| {
        let mut page = port.page();
        page.bytes_mut()[..chunk.len()].copy_from_slice(chunk);
        page
    });
    request.expect(run.volume, run.bytes(), pages);
}

/// Takes `model` through the commits in the order of their versions. Each read, and each failed
/// comparison, must fit one state from while it was in flight. Returns the commits in that order.
pub fn verify(model: &mut Model, ops: &[Op]) -> Vec<Commit> {
    let mut commits: Vec<(usize, &Op)> =
        ops.iter().enumerate().filter(|(_, op)| op.version.is_some()).collect();
    commits.sort_by_key(|(_, op)| op.version);
    let observed =
        |op: &&Op| op.result == Some(if op.is_read { Ok(()) } else { Err(IoError::Mismatch) });
    let mut unexplained = ops.iter().filter(observed).peekable();
    let mut current: Vec<&Op> = Vec::new();
    for next in commits.iter().map(Some).chain([None]) {
        let version = next.and_then(|(_, op)| op.version).unwrap_or(u64::MAX);
        current.extend(std::iter::from_fn(|| unexplained.next_if(|op| op.after < version)));
        current.retain(|op| model.holds(op.seen.as_ref().unwrap()) != op.is_read);
        if let Some(op) =
            current.iter().find(|op| next.is_none_or(|(began, _)| *began >= op.before))
        {
            panic!("no state while it was in flight explains {op:?}");
        }
        if let Some((_, op)) = next {
            assert!(
                op.seen.as_ref().is_none_or(|run| model.holds(run)),
                "a comparison passed wrongly: {op:?}"
            );
            model.apply(&op.edits);
        }
    }
    commits.iter().map(|(_, op)| (op.version.unwrap(), op.edits.clone())).collect()
}
